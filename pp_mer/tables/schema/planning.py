"""Tables: what to protect and what can be bought, for the studies of how many MERs and where."""

from math import nan

from pp_mer.tables.schema.columns import (
    IN_SERVICE,
    NAME,
    Column,
    RowRule,
    index_of,
    real,
    text,
)
from pp_mer.tables.schema.restoration import MER_TYPES

TABLES: dict[str, dict[str, Column]] = {
    "critical_load": {
        "name": NAME,
        "bus": index_of("bus", "The bus whose demand it is part of."),
        "p_mw": real("Its power."),
        "weight": real("The worth of its MW against other MW.", 1.0),
        "in_service": IN_SERVICE,
    },
    "mer_type": {
        "name": NAME,
        "max_p_mw": real("Its rating.", rule="positive"),
        "cost_per_year": real("What one unit costs a year: capital and upkeep, or rent."),
        "type": text("What it is.", "generator", MER_TYPES),
        "max_q_mvar": real("Most reactive output or intake. Empty: 0.75 × max_p_mw.", nan),
        "max_e_mwh": real("Batteries: capacity. Empty: 2 h at max_p_mw.", nan, "positive"),
        "efficiency": real("Batteries: efficiency of discharging.", 0.95, "efficiency"),
        "fuel_mwh": real("Generators: the energy that their fuel yields. Empty: they are refuelled.", nan),
        "running_cost_per_mwh": real("The cost of fuel or battery wear, in money.", 0.0),
        "max_units": real("How many can be had. Empty: any number.", nan),
        "in_service": IN_SERVICE,
    },
}

ROW_RULES: dict[str, list[RowRule]] = {}

RESULT_PREFIXES: tuple[str, ...] = ("res_sizing", "res_prepositioning", "res_study", "res_fleet_sizing")
