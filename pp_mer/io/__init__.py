"""Users' tables, nets, GIS layers and storm tracks in; tables and GIS layers out."""
