"""Tables: what to protect and what can be bought, for the studies of how many MERs and where."""

from math import nan

from pp_mer.tables.schema.columns import (
    ELEMENT,
    IN_SERVICE,
    NAME,
    REQUIRED,
    Column,
    RowRule,
    count,
    flag,
    index_of,
    real,
    text,
)
from pp_mer.tables.schema.restoration import MER_TYPES

# By kind of measure on lines: the share of their breaks that it leaves, unless it states its own. These are assumptions.
DAMAGE_LEFT = {"underground": 0.0, "harden": 0.5, "trim": 0.75}
# By kind of measure: its life, unless it states its own. These are assumptions too.
LIFE_YEARS = {"underground": 40.0, "harden": 40.0, "trim": 4.0, "remote_switch": 15.0, "generator": 20.0, "crew": 10.0}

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
        "capital_cost": real("Its purchase price, unless cost_per_year covers that.", 0.0),
        "life_years": real("How long it lasts.", 15.0, "positive"),
        "rent_per_day": real("What it costs for each day that it is called out.", 0.0),
        "lead_h": real("From the storm until it can leave its site.", 0.0),
        "connect_h": real("The time that it takes to connect. Empty: as for a MER.", nan),
        "in_service": IN_SERVICE,
    },
    "measure": {
        "name": NAME,
        "kind": text("What is done.", REQUIRED, tuple(LIFE_YEARS)),
        "cost": real("What it costs at the start of each life.", 0.0),
        "life_years": real(
            "How long it lasts. Empty: 40 buried or hardened, 4 trimmed, 15 a switch, 20 a generator, 10 a crew.",
            nan,
            "positive",
        ),
        "cost_per_year": real("What it costs each year on top of that: upkeep, or wages.", 0.0),
        "factor": real(
            "Lines: the share of their breaks that is left. Empty: 0 underground, 0.5 hardened, 0.75 trimmed.",
            nan,
            "fraction",
        ),
        "bus": index_of("bus", "Where a generator stands, or crews wait. Empty: with the first crew.", optional=True),
        "p_mw": real("A generator's rating.", nan, "positive"),
        "crews": count("How many crews it adds.", 1, "positive"),
        "assumed": flag("Whether its price is only an assumption.", False),
        "in_service": IN_SERVICE,
    },
    "measure_element": {
        "measure": count("The measure's index.", rule="any"),
        "element_type": text("The table of an element that it changes.", REQUIRED, ("line", "switch")),
        "element": ELEMENT,
    },
}

ROW_RULES: dict[str, list[RowRule]] = {
    "measure": [
        RowRule(
            "a generator needs bus and p_mw",
            lambda rows: (rows.kind == "generator") & (rows.bus.isna() | rows.p_mw.isna()),
        ),
        RowRule(
            "factor is only for measures on lines. Leave it empty",
            lambda rows: rows.factor.notna() & ~rows.kind.isin(DAMAGE_LEFT),
        ),
        RowRule(
            "the wind breaks no buried line. Leave factor empty, or use the kind 'harden'",
            lambda rows: (rows.kind == "underground") & (rows.factor > 0),
        ),
    ],
    "measure_element": [
        RowRule(
            "the measure names the element twice", lambda rows: rows.duplicated(["measure", "element_type", "element"])
        ),
    ],
}

RESULT_PREFIXES: tuple[str, ...] = ("res_sizing", "res_prepositioning", "res_study", "res_fleet_sizing")
