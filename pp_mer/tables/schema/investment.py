"""Tables: what can be bought, and the states and faults that it is judged on."""

from math import nan

from pp_mer.tables.schema.columns import (
    IN_SERVICE,
    NAME,
    Column,
    RowRule,
    count,
    flag,
    index_of,
    real,
)

TABLES: dict[str, dict[str, Column]] = {
    "candidate_gen": {
        "name": NAME,
        "bus": index_of("bus", "Where it would stand."),
        "max_p_mw": real("Its rating.", rule="positive"),
        "cost": real("Its price."),
        "sn_mva": real("Its apparent power. Empty: max_p_mw / 0.8.", nan, "positive"),
        "grid_forming": flag("Whether it can be a microgrid's master.", False),
        "in_service": IN_SERVICE,
    },
    "mer_depot": {
        "name": NAME,
        "bus": index_of("bus", "The bus from which its travel times count."),
        "max_units": count("How many storage units it has room for."),
        "unit_p_mw": real("One unit's rating.", rule="positive"),
        "unit_e_mwh": real("One unit's capacity. It leaves the depot full.", rule="positive"),
        "unit_cost": real("One unit's price.", 0.0),
        "efficiency": real("Efficiency each way.", 0.95, "efficiency"),
        "congestion": real("The factor on its driving times.", 1.0, "positive"),
        "grid_forming": flag("Whether a unit can be a microgrid's master.", False),
        "in_service": IN_SERVICE,
    },
    "operating_state": {
        "period": count("The period, from 0."),
        "probability": real("Its probability within the period.", rule="fraction"),
        "demand_factor": real("The factor on every load."),
        "solar_factor": real("The factor on every sgen whose type says PV.", 1.0),
    },
    "fault": {
        "scenario": count("The fault scenario. All are equally likely."),
        "line": index_of("line", "A line that fails in it."),
    },
}

ROW_RULES: dict[str, list[RowRule]] = {
    "candidate_gen": [
        RowRule("sn_mva must be at least max_p_mw", lambda rows: rows.sn_mva < rows.max_p_mw),
    ],
}

RESULT_PREFIXES: tuple[str, ...] = ("res_investment",)
