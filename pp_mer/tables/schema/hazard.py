"""Tables: how likely each element is to fail, and where the water stands."""

from math import nan

from pp_mer.tables.schema.columns import (
    ELEMENT,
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

TABLES: dict[str, dict[str, Column]] = {
    "fragility": {
        "element_type": text("The table of the element that can fail.", REQUIRED, ("line", "trafo", "ext_grid")),
        "element": ELEMENT,
        "curve": text("The curve's shape.", "linear", ("linear", "lognormal", "table")),
        "p_normal": real("Linear, lognormal: the failure probability in calm weather.", 0.01, "fraction"),
        "v_critical_m_per_s": real("Linear: where the probability starts to rise.", 30.0),
        "v_collapse_m_per_s": real("Linear: where it reaches 1.", 55.0),
        "v_median_m_per_s": real("Lognormal: the median strength.", nan, "positive"),
        "beta": real("Lognormal: the standard deviation of the strength's logarithm.", nan, "positive"),
        "curve_id": count("Table: the curve in fragility_point.", -1, "any"),
        "per_km": real("The length that the curve describes. Empty: the whole element.", nan, "positive"),
        "wind_kind": text("The speed that the curve expects. Empty: whichever is given.", None, WIND_KINDS),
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
        RowRule("the element already has a curve. Keep one", lambda rows: rows.duplicated(["element_type", "element"])),
        RowRule(
            "per_km is for lines only. Leave it empty", lambda rows: rows.per_km.notna() & (rows.element_type != "line")
        ),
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
    "flood_bus": [
        RowRule("the bus is listed twice. Keep one row", lambda rows: rows.duplicated("bus")),
    ],
}

RESULT_PREFIXES: tuple[str, ...] = ()
