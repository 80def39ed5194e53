"""Tables: how likely each element is to fail."""

from math import nan

from pp_mer.tables.schema.columns import (
    ELEMENT,
    REQUIRED,
    Column,
    RowRule,
    count,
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
}

RESULT_PREFIXES: tuple[str, ...] = ()
