"""Tables: the fleet, the damage, the crews, and demand over time."""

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

MER_TYPES = ("generator", "storage", "ev")
DAMAGED_TYPES = ("line", "trafo", "ext_grid")  # each is a column of the damage table

TABLES: dict[str, dict[str, Column]] = {
    "mer": {
        "name": NAME,
        "bus": index_of("bus", "Where it starts."),
        "max_p_mw": real("Its rating.", rule="positive"),
        "type": text("What it is.", "generator", MER_TYPES),
        "max_q_mvar": real("Most reactive output. Empty: 0.75 × max_p_mw.", nan),
        "min_q_mvar": real("Least reactive output. Empty: −max_q_mvar.", nan, "any"),
        "max_e_mwh": real("Batteries: capacity. Empty: 2 h at max_p_mw.", nan, "positive"),
        "min_e_mwh": real("Batteries: the energy that must remain.", 0.0),
        "soc_percent": real("Batteries: the charge at the start.", 100.0, "percent"),
        "max_charge_mw": real("Batteries: most charging power. Empty: max_p_mw.", nan),
        "efficiency": real("Batteries: efficiency each way.", 0.95, "efficiency"),
        "travel_p_mw": real("Batteries: what driving draws.", 0.0),
        "fuel_mwh": real("Generators: the energy that their fuel yields. Empty: they are refuelled.", nan),
        "available_h": real("When it can first leave or connect.", 0.0),
        "connect_h": real(
            "The time that it takes to connect. Empty: its station's, or else 1 h under field rules.", nan
        ),
        "travel_cost_per_h": real("The cost of driving, in weighted MWh.", 0.001),
        "cost_per_mwh": real("The cost of fuel or battery wear, in weighted MWh.", 0.1),
        "max_step_percent": real(
            "The most load that it takes in one step, of its rating. Empty: 50 for a generator, 100 for a battery.",
            nan,
            "percent",
        ),
        "earthing": flag("Whether it can give its island an earth reference.", True),
        "in_service": IN_SERVICE,
    },
    "mer_station": {
        "name": NAME,
        "bus": index_of("bus", "Where MERs connect."),
        "capacity": count("How many at once.", 1),
        "generator": flag("Whether it takes generators.", True),
        "storage": flag("Whether it takes storage.", True),
        "ev": flag("Whether it takes EV fleets.", True),
        "connect_h": real("The time to connect here, on top of the MER's own.", 0.0),
        "in_service": IN_SERVICE,
    },
    "travel_time": {
        "from_bus": index_of("bus", "The start."),
        "to_bus": index_of("bus", "The end. A row serves both ways unless the way back has its own."),
        "time_h": real("Driving time. It takes precedence over the roads."),
        "type": text("Who it holds for. Empty: everyone.", None, (*MER_TYPES, "crew")),
    },
    "damage": {
        "name": NAME,
        "line": index_of("line", "The damaged line. A row names one line, trafo or ext_grid.", optional=True),
        "trafo": index_of("trafo", "The damaged transformer.", optional=True),
        "ext_grid": index_of("ext_grid", "The lost connection to the upstream grid.", optional=True),
        "failed_h": real("When it fails.", 0.0),
        "repaired_h": real("When it can carry power again under the given plan. Empty: never.", nan),
        "repair_h": real("How long a crew works on it. Needed to optimise the order.", nan),
        "in_service": IN_SERVICE,
    },
    "crew": {
        "name": NAME,
        "bus": index_of("bus", "Its depot."),
        "available_h": real("When it can leave.", 0.0),
        "travels": flag("False if repair_h already includes the drive.", True),
        "switches": flag("False if it operates no switch, and takes no load off.", True),
        "repairs": flag("False if it does no line work: cuts, earths and repairs.", True),
        "in_service": IN_SERVICE,
    },
    "observed_outage": {
        "time_h": real("Of the reading, since the storm struck."),
        "customers_out": real("The customers without power then."),
    },
    "power_profile": {
        "element_type": text("The element's table.", REQUIRED, ("load", "sgen", "gen")),
        "element": ELEMENT,
        "time_h": real("From when the value holds."),
        "p_mw": real("Demand, or available generation, before `scaling`."),
        "q_mvar": real("Loads: reactive demand. Empty: the load keeps its power factor.", nan, "any"),
    },
}

ROW_RULES: dict[str, list[RowRule]] = {
    "mer": [
        RowRule(
            "the charge at the start is below min_e_mwh. Raise soc_percent or max_e_mwh",
            lambda rows: (
                (rows.type != "generator")
                & (rows.max_e_mwh.fillna(2 * rows.max_p_mw) * rows.soc_percent / 100 < rows.min_e_mwh - 1e-12)
            ),
        ),
        RowRule("min_q_mvar must be 0 or less, so that the unit can idle", lambda rows: rows.min_q_mvar > 0),
    ],
    "mer_station": [
        RowRule(
            "the bus already has a station. Raise that one's capacity",
            lambda rows: rows.in_service & rows.duplicated(["bus", "in_service"]),
        ),
    ],
    "travel_time": [
        RowRule("the trip is listed twice. Keep one row", lambda rows: rows.duplicated(["from_bus", "to_bus", "type"])),
    ],
    "observed_outage": [
        RowRule("the time is listed twice. Keep one row", lambda rows: rows.duplicated(["time_h"])),
    ],
    "damage": [
        RowRule(
            "a row must name exactly one of line, trafo and ext_grid. Give each damaged element a row of its own",
            lambda rows: rows[list(DAMAGED_TYPES)].notna().sum(axis=1) != 1,
        ),
        RowRule(
            "the element is listed twice. Keep one row",
            lambda rows: rows.in_service & rows.duplicated([*DAMAGED_TYPES, "in_service"]),
        ),
        RowRule(
            "repaired_h lies before failed_h. Count both from the start of the plan",
            lambda rows: rows.repaired_h < rows.failed_h,
        ),
        RowRule(
            "the crews do not repair the upstream grid. Leave repair_h empty, and give repaired_h",
            lambda rows: rows.ext_grid.notna() & rows.repair_h.notna(),
        ),
    ],
    "crew": [
        RowRule(
            "the crew neither switches nor repairs. Allow one, or take it out of service",
            lambda rows: rows.in_service & ~rows.switches & ~rows.repairs,
        ),
    ],
    "power_profile": [
        RowRule(
            "the element has two values at one time",
            lambda rows: rows.duplicated(["element_type", "element", "time_h"]),
        ),
    ],
}

RESULT_PREFIXES: tuple[str, ...] = ("res_restoration", "res_order", "res_plan", "res_recovery")
