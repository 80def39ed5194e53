"""Tables: the net's settings, and the names by which a renumbering is caught."""

from math import nan

from pp_mer.tables.schema.columns import (
    REQUIRED,
    Column,
    RowRule,
    count,
    flag,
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
        "rules": text(
            "What crews and equipment can do. 'ideal' takes the papers' assumptions: no operation takes time.",
            "field",
            ("field", "ideal"),
        ),
        "patrol_h": real(
            "Until a damage is found. Empty: 0 for listed damage; in a sampled storm, by patrol_km_per_h.", nan
        ),
        "patrol_km_per_h": real("How fast one crew patrols dark overhead line. Empty: 10.", nan, "positive"),
        "cut_h": real("To cut an overhead line clear at a bus, and again to rejoin it. Empty: 0.5.", nan),
        "earth_h": real("To earth a work site, and again to take the earths off. Empty: 10 minutes.", nan),
        "load_switch_h": real(
            "To take one bus's load or generation off by hand, and again to put it back. Empty: 10 minutes.", nan
        ),
        "shift_h": real("How long a crew works before it rests. Empty: 16.", nan, "one_or_more"),
        "rest_h": real("How long it then rests. Empty: 8.", nan),
        "parallel_h": real("A parallel must last less than this. Empty: 1.", nan),
        "cold_load_factor": real(
            "Demand after a long outage, as a multiple of normal. Empty: 1.5.", nan, "one_or_more"
        ),
        "cold_after_h": real("The outage after which cold load is at its full. Empty: 2.", nan, "positive"),
        "cold_fade_h": real("How long cold load takes to fade. Empty: 0.5.", nan, "positive"),
        "reserve_percent": real("Of the rating of an island's units, what stays unused. Empty: 10.", nan, "percent"),
        "refuel_h": real("To refill a generator's tank while it runs. Empty: 0.25.", nan),
        "start_failure_percent": real("The storms in which a generator fails to start. Empty: 1.4.", nan, "percent"),
        "flood_h": real("Plans and orders: when the net's flood has gone. Empty: never.", nan),
        "crews_off_road": flag("Crews follow the lines to where no road leads, as they do in a played storm.", False),
    },
    "mer_anchor": {
        "element_type": text("The table of an element that pp_mer's tables name.", REQUIRED, ("bus", "line")),
        "element": count("Its index when it was named.", rule="any"),
        "mark": text("Its name at that time. If the name moves to another index, the net was renumbered."),
    },
}

ROW_RULES: dict[str, list[RowRule]] = {}

RESULT_PREFIXES: tuple[str, ...] = ()
