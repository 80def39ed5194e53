"""Tables as people type them in, and results out."""
