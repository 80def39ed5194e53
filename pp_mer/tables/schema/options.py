"""Tables: the net's settings, and the names by which a renumbering is caught."""

from pp_mer.tables.schema.columns import (
    REQUIRED,
    Column,
    RowRule,
    count,
    real,
    text,
)

TABLES: dict[str, dict[str, Column]] = {
    "mer_option": {
        "ties": text(
            "What may close: open switches, out-of-service lines, both, or nothing. "
            "'auto' takes the switches, and the lines only in a net with no open switch.",
            "auto",
            ("auto", "switches", "lines", "all", "none"),
        ),
        "isolation": text(
            "What a failed line takes out: itself, or all up to the nearest switches.", "line", ("line", "zone")
        ),
        "crs": text(
            "The coordinate system of `geo`, such as 'EPSG:31467', or 'schematic'. Empty: degrees if plausible."
        ),
        "wind_m_per_s": real("The wind speed used when a call gives none.", 38.0),
        "periods": count("The horizon used when a call gives none.", 12, "positive"),
        "period_h": real("The length of a period.", 1.0, "positive"),
        "speed_km_per_h": real("Driving speed where the roads give none, or there are no roads.", 30.0, "positive"),
        "events": real("Investment: how many storms are expected over the assets' life.", 1.0, "positive"),
        "demand_response": real("Investment: the band around each load's profile.", 0.1, "fraction"),
        "pv_power_factor": real("Investment: the lowest power factor of PV, either way.", 0.95, "efficiency"),
    },
    "mer_anchor": {
        "element_type": text("The table of an element that pp_mer's tables name.", REQUIRED, ("bus", "line")),
        "element": count("Its index when it was named.", rule="any"),
        "mark": text("Its name at that time. If the name moves to another index, the net was renumbered."),
    },
}

ROW_RULES: dict[str, list[RowRule]] = {}

RESULT_PREFIXES: tuple[str, ...] = ()
