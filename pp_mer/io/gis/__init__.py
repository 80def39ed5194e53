"""GIS layers and roads in, and layers out."""
