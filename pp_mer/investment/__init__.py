"""The two-stage investment problem, over the restoration blocks."""
