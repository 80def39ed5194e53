"""pp_mer's tables on a net: their schema, creation, checks and upkeep."""
