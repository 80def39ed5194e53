"""Tables: how likely each element is to fail, how long its repair takes, which storms come, and where the water stands."""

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

WIND_KINDS = ("sustained", "gust")
STRONGEST_M_PER_S = 115.0  # beyond all that was ever observed
REPAIR_KINDS = ("overhead", "cable", "trafo", "ext_grid")

TABLES: dict[str, dict[str, Column]] = {
    "fragility": {
        "element_type": text("The table of the element that can fail.", REQUIRED, ("line", "trafo", "ext_grid")),
        "element": ELEMENT,
        "curve": text("The curve's shape.", "linear", ("linear", "lognormal", "table", "rate")),
        "p_normal": real("Linear, lognormal: the failure probability in calm weather.", 0.01, "fraction"),
        "v_critical_m_per_s": real("Linear: where the probability starts to rise.", 30.0),
        "v_collapse_m_per_s": real("Linear: where it reaches 1.", 55.0),
        "v_median_m_per_s": real("Lognormal: the median strength.", nan, "positive"),
        "beta": real("Lognormal: the standard deviation of the strength's logarithm.", nan, "positive"),
        "curve_id": count("Table: the curve in fragility_point.", -1, "any"),
        "per_km": real("The length that the curve describes. Empty: the whole element.", nan, "positive"),
        "wind_kind": text("The speed that the curve expects. Empty: whichever is given.", None, WIND_KINDS),
        "rate_per_km": real("Rate: the breaks in a km of line at 30 m/s, in the median storm.", nan),
        "exponent": real("Rate: the power of the wind with which it rises.", nan, "positive"),
        "storm_sigma": real("Rate: the standard deviation of its logarithm between storms.", nan),
        "factor": real("Multiplies the rate, or else the probability: for trees, age or hardening.", 1.0),
        "overhead_only": flag("The curve holds only while the line is no cable.", False),
    },
    "spared_cable": {
        "line": index_of("line", "A cable that got no curve. Once it is overhead, it gets that of the overhead lines."),
    },
    "repair_time": {
        "kind": text("What is repaired.", REQUIRED, REPAIR_KINDS),
        "mean_h": real("The mean of one crew's work on one damage, which is lognormal.", rule="positive"),
        "std_h": real("Its standard deviation.", 0.0),
        "tickets": count("How many tickets it was fitted to.", 0),
    },
    "fragility_point": {
        "curve_id": count("The curve that the point belongs to."),
        "wind_m_per_s": real("Wind speed."),
        "probability": real("Failure probability at that speed.", rule="fraction"),
    },
    "flood_fragility": {
        "element_type": text("The table of the element that water can take out.", REQUIRED, ("trafo", "ext_grid")),
        "element": ELEMENT,
        "curve": text("The curve's shape.", "linear", ("linear", "lognormal", "table")),
        "plinth_m": real("How high it stands. The curve reads the water above this.", 0.3),
        "depth_collapse_m": real("Linear: the water above the plinth at which it is sure to fail.", 0.9, "positive"),
        "depth_median_m": real("Lognormal: the water above the plinth at which half fail.", nan, "positive"),
        "beta": real("Lognormal: the standard deviation of that depth's logarithm.", nan, "positive"),
        "curve_id": count("Table: the curve in flood_fragility_point.", -1, "any"),
    },
    "flood_fragility_point": {
        "curve_id": count("The curve that the point belongs to."),
        "depth_m": real("Water above the plinth."),
        "probability": real("Failure probability at that depth.", rule="fraction"),
    },
    "flood_bus": {
        "bus": index_of("bus", "A bus."),
        "depth_m": real("The peak depth of water above the ground there."),
        "flooded": flag("Whether that is too deep for a MER.", False),
    },
    "storm_class": {
        "name": NAME,
        "wind_m_per_s": real("The peak wind at all elements. Empty: that in storm_class_wind, or else calm.", nan),
        "wind_kind": text("What the speeds are. Empty: whichever each curve expects.", None, WIND_KINDS),
        "per_year": real("How many storms of this class come in a year.", nan, "positive"),
        "return_period_years": real(
            "In place of that: the mean years between storms at least this severe.", nan, "positive"
        ),
        "in_service": IN_SERVICE,
    },
    "storm_class_wind": {
        "storm_class": count("The class's index.", rule="any"),
        "element_type": text("The table of the element.", REQUIRED, ("line", "trafo", "ext_grid")),
        "element": ELEMENT,
        "wind_m_per_s": real("The class's peak wind there."),
    },
    "storm_class_flood": {
        "storm_class": count("The class's index.", rule="any"),
        "bus": index_of("bus", "A bus."),
        "depth_m": real("The class's peak depth of water there."),
    },
    "flood_area": {
        "min_depth_m": real("The water in this area is deeper than that."),
        "wkt": text("Its outline for maps, as WKT in WGS 84."),
    },
}

ROW_RULES: dict[str, list[RowRule]] = {
    "fragility": [
        RowRule(
            "v_collapse_m_per_s must exceed v_critical_m_per_s",
            lambda rows: rows.v_collapse_m_per_s <= rows.v_critical_m_per_s,
        ),
        RowRule(
            "a lognormal curve needs v_median_m_per_s and beta",
            lambda rows: (rows.curve == "lognormal") & (rows.v_median_m_per_s.isna() | rows.beta.isna()),
        ),
        RowRule(
            "a rate needs rate_per_km, exponent and storm_sigma",
            lambda rows: (rows.curve == "rate") & rows[["rate_per_km", "exponent", "storm_sigma"]].isna().any(axis=1),
        ),
        RowRule(
            "a rate is for each km of a line. Give a trafo or ext_grid another curve, and leave per_km empty",
            lambda rows: (rows.curve == "rate") & ((rows.element_type != "line") | rows.per_km.notna()),
        ),
        RowRule("the element already has a curve. Keep one", lambda rows: rows.duplicated(["element_type", "element"])),
        RowRule(
            "per_km is for lines only. Leave it empty", lambda rows: rows.per_km.notna() & (rows.element_type != "line")
        ),
    ],
    "repair_time": [
        RowRule("the kind is listed twice. Keep one row", lambda rows: rows.duplicated("kind")),
    ],
    "fragility_point": [
        RowRule("a curve has two points at one speed", lambda rows: rows.duplicated(["curve_id", "wind_m_per_s"])),
    ],
    "flood_fragility": [
        RowRule(
            "a lognormal curve needs depth_median_m and beta",
            lambda rows: (rows.curve == "lognormal") & (rows.depth_median_m.isna() | rows.beta.isna()),
        ),
        RowRule("the element already has a curve. Keep one", lambda rows: rows.duplicated(["element_type", "element"])),
    ],
    "flood_fragility_point": [
        RowRule("a curve has two points at one depth", lambda rows: rows.duplicated(["curve_id", "depth_m"])),
    ],
    "storm_class": [
        RowRule(
            "per_year and return_period_years each say how often it comes. Give exactly one",
            lambda rows: rows.per_year.isna() == rows.return_period_years.isna(),
        ),
        RowRule(
            f"no storm has a wind above {STRONGEST_M_PER_S:g} m/s. If it is in mph, kt or km/h, convert it",
            lambda rows: rows.wind_m_per_s > STRONGEST_M_PER_S,
        ),
    ],
    "storm_class_wind": [
        RowRule(
            "the element is listed twice", lambda rows: rows.duplicated(["storm_class", "element_type", "element"])
        ),
    ],
    "flood_bus": [
        RowRule("the bus is listed twice. Keep one row", lambda rows: rows.duplicated("bus")),
    ],
}

RESULT_PREFIXES: tuple[str, ...] = ()
