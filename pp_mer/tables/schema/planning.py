"""Tables: what to protect, for the studies of how many MERs and where."""

from pp_mer.tables.schema.columns import (
    IN_SERVICE,
    NAME,
    Column,
    RowRule,
    index_of,
    real,
)

TABLES: dict[str, dict[str, Column]] = {
    "critical_load": {
        "name": NAME,
        "bus": index_of("bus", "The bus whose demand it is part of."),
        "p_mw": real("Its power."),
        "weight": real("The worth of its MW against other MW.", 1.0),
        "in_service": IN_SERVICE,
    },
}

ROW_RULES: dict[str, list[RowRule]] = {}

RESULT_PREFIXES: tuple[str, ...] = ("res_sizing", "res_prepositioning", "res_study")
