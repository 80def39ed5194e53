"""Every table's columns, declared once. Creation, checks, file import and the manual all read them here."""

from dataclasses import dataclass
from math import nan
from typing import Any

FORMAT_VERSION = 1
VERSION_KEY = "pp_mer_format_version"
MER_TYPES = ("generator", "storage", "ev")
WIND_KINDS = ("sustained", "gust")
REQUIRED: Any = object()

# rule: (lowest, highest, whether the lowest itself is excluded, in words)
RULES = {
    "any": (-float("inf"), float("inf"), False, "a finite number"),
    "nonnegative": (0.0, float("inf"), False, "a number of 0 or more"),
    "positive": (0.0, float("inf"), True, "a number above 0"),
    "fraction": (0.0, 1.0, False, "a number from 0 to 1"),
    "efficiency": (0.0, 1.0, True, "a number above 0 and at most 1"),
    "percent": (0.0, 100.0, False, "a number from 0 to 100"),
}


@dataclass(frozen=True)
class Column:
    """A column. A number may be empty only if its default is NaN."""

    dtype: str
    doc: str
    default: Any = REQUIRED
    rule: str = "any"
    choices: tuple[str, ...] = ()
    refers: str = ""  # the table whose index it names; "element_type" if that column says which


def _real(doc: str, default: Any = REQUIRED, rule: str = "nonnegative") -> Column:
    return Column("float64", doc, default, rule)


def _count(doc: str, default: Any = REQUIRED, rule: str = "nonnegative") -> Column:
    return Column("int64", doc, default, rule)


def _flag(doc: str, default: bool) -> Column:
    return Column("bool", doc, default)


def _text(doc: str, default: Any = None, choices: tuple[str, ...] = ()) -> Column:
    return Column("object", doc, default, choices=choices)


def _index(table: str, doc: str) -> Column:
    return Column("int64", doc, refers=table)


_NAME = _text("Your own name for it.")
_IN_SERVICE = _flag("False leaves it out of every study.", True)
_ELEMENT = _index("element_type", "Its index in that table.")

TABLES: dict[str, dict[str, Column]] = {
    "critical_load": {
        "name": _NAME,
        "bus": _index("bus", "The bus whose demand it is part of."),
        "p_mw": _real("Its power."),
        "weight": _real("The worth of its MW against other MW.", 1.0),
        "in_service": _IN_SERVICE,
    },
    "fragility": {
        "element_type": _text("The table of the element that can fail.", REQUIRED, ("line", "trafo", "ext_grid")),
        "element": _ELEMENT,
        "curve": _text("The curve's shape.", "linear", ("linear", "lognormal", "table")),
        "p_normal": _real("Linear, lognormal: the failure probability in calm weather.", 0.01, "fraction"),
        "v_critical_m_per_s": _real("Linear: where the probability starts to rise.", 30.0),
        "v_collapse_m_per_s": _real("Linear: where it reaches 1.", 55.0),
        "v_median_m_per_s": _real("Lognormal: the median strength.", nan, "positive"),
        "beta": _real("Lognormal: the standard deviation of the strength's logarithm.", nan, "positive"),
        "curve_id": _count("Table: the curve in fragility_point.", -1, "any"),
        "per_km": _real("The length that the curve describes. Empty: the whole element.", nan, "positive"),
        "wind_kind": _text("The speed that the curve expects. Empty: whichever is given.", None, WIND_KINDS),
    },
    "fragility_point": {
        "curve_id": _count("The curve that the point belongs to."),
        "wind_m_per_s": _real("Wind speed."),
        "probability": _real("Failure probability at that speed.", rule="fraction"),
    },
    "mer": {
        "name": _NAME,
        "bus": _index("bus", "Where it starts."),
        "max_p_mw": _real("Its rating.", rule="positive"),
        "type": _text("What it is.", "generator", MER_TYPES),
        "max_q_mvar": _real("Most reactive output. Empty: 0.75 × max_p_mw.", nan),
        "min_q_mvar": _real("Least reactive output. Empty: −max_q_mvar.", nan, "any"),
        "max_e_mwh": _real("Batteries: capacity. Empty: 2 h at max_p_mw.", nan, "positive"),
        "min_e_mwh": _real("Batteries: the energy that must remain.", 0.0),
        "soc_percent": _real("Batteries: the charge at the start.", 100.0, "percent"),
        "max_charge_mw": _real("Batteries: most charging power. Empty: max_p_mw.", nan),
        "efficiency": _real("Batteries: efficiency each way.", 0.95, "efficiency"),
        "travel_p_mw": _real("Batteries: what driving draws.", 0.0),
        "fuel_mwh": _real("Generators: the energy that their fuel yields. Empty: they are refuelled.", nan),
        "available_h": _real("When it can first leave or connect.", 0.0),
        "connect_h": _real("The time that it takes to connect.", 0.0),
        "travel_cost_per_h": _real("The cost of driving, in weighted MWh.", 0.001),
        "cost_per_mwh": _real("The cost of fuel or battery wear, in weighted MWh.", 0.1),
        "in_service": _IN_SERVICE,
    },
    "mer_station": {
        "name": _NAME,
        "bus": _index("bus", "Where MERs connect."),
        "capacity": _count("How many at once.", 1),
        "generator": _flag("Whether it takes generators.", True),
        "storage": _flag("Whether it takes storage.", True),
        "ev": _flag("Whether it takes EV fleets.", True),
        "connect_h": _real("The time to connect here, on top of the MER's own.", 0.0),
        "in_service": _IN_SERVICE,
    },
    "travel_time": {
        "from_bus": _index("bus", "The start."),
        "to_bus": _index("bus", "The end. A row serves both ways unless the way back has its own."),
        "time_h": _real("Driving time. It takes precedence over the roads."),
        "type": _text("Who it holds for. Empty: everyone.", None, (*MER_TYPES, "crew")),
    },
    "damage": {
        "name": _NAME,
        "line": _index("line", "The damaged line."),
        "repaired_h": _real("When it can carry power again under the given plan. Empty: never.", nan),
        "repair_h": _real("How long a crew works on it. Needed to optimise the order.", nan),
        "in_service": _IN_SERVICE,
    },
    "crew": {
        "name": _NAME,
        "bus": _index("bus", "Its depot."),
        "available_h": _real("When it can leave.", 0.0),
        "travels": _flag("False if repair_h already includes the drive.", True),
        "in_service": _IN_SERVICE,
    },
    "power_profile": {
        "element_type": _text("The element's table.", REQUIRED, ("load", "sgen", "gen")),
        "element": _ELEMENT,
        "time_h": _real("From when the value holds."),
        "p_mw": _real("Demand, or available generation, before `scaling`."),
        "q_mvar": _real("Loads: reactive demand. Empty: the load keeps its power factor.", nan, "any"),
    },
    "candidate_gen": {
        "name": _NAME,
        "bus": _index("bus", "Where it would stand."),
        "max_p_mw": _real("Its rating.", rule="positive"),
        "cost": _real("Its price."),
        "sn_mva": _real("Its apparent power. Empty: max_p_mw / 0.8.", nan, "positive"),
        "grid_forming": _flag("Whether it can be a microgrid's master.", False),
        "in_service": _IN_SERVICE,
    },
    "mer_depot": {
        "name": _NAME,
        "bus": _index("bus", "The bus from which its travel times count."),
        "max_units": _count("How many storage units it has room for."),
        "unit_p_mw": _real("One unit's rating.", rule="positive"),
        "unit_e_mwh": _real("One unit's capacity. It leaves the depot full.", rule="positive"),
        "unit_cost": _real("One unit's price.", 0.0),
        "efficiency": _real("Efficiency each way.", 0.95, "efficiency"),
        "congestion": _real("The factor on its driving times.", 1.0, "positive"),
        "grid_forming": _flag("Whether a unit can be a microgrid's master.", False),
        "in_service": _IN_SERVICE,
    },
    "operating_state": {
        "period": _count("The period, from 0."),
        "probability": _real("Its probability within the period.", rule="fraction"),
        "demand_factor": _real("The factor on every load."),
        "solar_factor": _real("The factor on every sgen whose type says PV.", 1.0),
    },
    "fault": {
        "scenario": _count("The fault scenario. All are equally likely."),
        "line": _index("line", "A line that fails in it."),
    },
    "road_node": {
        "lon": _real("Longitude, WGS 84. Empty for an edge table.", nan, "any"),
        "lat": _real("Latitude.", nan, "any"),
    },
    "road_edge": {
        "name": _text("The street's name."),
        "from_node": _index("road_node", "Its start."),
        "to_node": _index("road_node", "Its end."),
        "length_km": _real("Its length."),
        "speed_km_per_h": _real("Driving speed on a free road.", 30.0, "positive"),
        "oneway": _flag("Whether it leads only from start to end.", False),
        "closed": _flag("Whether it is impassable.", False),
        "congestion": _real("The factor on its driving time.", 1.0, "positive"),
        "wkt": _text("Its course, if it is not straight, as WKT in WGS 84."),
    },
    "road_access": {
        "bus": _index("bus", "A bus that a road leads to."),
        "node": _index("road_node", "Where vehicles stop for it."),
        "snap_km": _real("How far that is from the bus.", 0.0),
    },
    "mer_option": {
        "ties": _text(
            "What may close: open switches, out-of-service lines, both, or nothing. "
            "'auto' takes the switches, and the lines only in a net with no open switch.",
            "auto",
            ("auto", "switches", "lines", "all", "none"),
        ),
        "isolation": _text(
            "What a failed line takes out: itself, or all up to the nearest switches.", "line", ("line", "zone")
        ),
        "crs": _text(
            "The coordinate system of `geo`, such as 'EPSG:31467', or 'schematic'. Empty: degrees if plausible."
        ),
        "wind_m_per_s": _real("The wind speed used when a call gives none.", 38.0),
        "periods": _count("The horizon used when a call gives none.", 12, "positive"),
        "period_h": _real("The length of a period.", 1.0, "positive"),
        "speed_km_per_h": _real("Driving speed where the roads give none, or there are no roads.", 30.0, "positive"),
        "events": _real("Investment: how many storms are expected over the assets' life.", 1.0, "positive"),
        "demand_response": _real("Investment: the band around each load's profile.", 0.1, "fraction"),
        "pv_power_factor": _real("Investment: the lowest power factor of PV, either way.", 0.95, "efficiency"),
    },
    "mer_anchor": {
        "element_type": _text("The table of an element that pp_mer's tables name.", REQUIRED, ("bus", "line")),
        "element": _count("Its index when it was named.", rule="any"),
        "mark": _text("Its name at that time. If the name moves to another index, the net was renumbered."),
    },
}

RESULT_PREFIXES = ("res_sizing", "res_prepositioning", "res_study", "res_restoration", "res_investment")
