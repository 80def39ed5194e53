"""Tables: a utility's records of past storms and repairs. ``calibrate`` reads them, and the net does not keep them."""

from math import nan

from pp_mer.tables.schema.columns import Column, RowRule, count, real, text
from pp_mer.tables.schema.hazard import REPAIR_KINDS, STRONGEST_M_PER_S

WIND_COLUMNS = ["wind_m_per_s", "gust_m_per_s", "track"]

TABLES: dict[str, dict[str, Column]] = {
    "past_storm": {
        "storm": text("Its name. Rows of one name are left out of the fit together."),
        "wind_m_per_s": real("The peak sustained wind at the net.", nan),
        "gust_m_per_s": real("The peak gust, if the sustained wind is not known.", nan),
        "track": text("A track's file, in place of a speed. A path starts from the table's own folder."),
        "track_id": text("The storm's ID or name in a file of several tracks."),
        "damages": count("The places at which lines broke.", nan),
        "peak_share_out": real("The share of the customers who were without power at the peak.", nan, "fraction"),
        "customer_hours": real("The hours without power, summed over the customers.", nan),
        "customers": count("Those of the area that the row covers, if that is not this net alone.", nan, "positive"),
    },
    "ticket": {
        "on_site_h": real("From the crew's arrival to the repair's end. Empty or 0: the ticket is left out.", nan),
        "kind": text("What was repaired.", "overhead", REPAIR_KINDS),
    },
}

ROW_RULES: dict[str, list[RowRule]] = {
    "past_storm": [
        RowRule(
            "a track and a speed both give the wind. Keep one",
            lambda rows: rows.track.notna() & (rows.wind_m_per_s.notna() | rows.gust_m_per_s.notna()),
        ),
        RowRule(
            f"no storm has a wind above {STRONGEST_M_PER_S:g} m/s. If it is in mph, kt or km/h, say so in the header",
            lambda rows: rows[["wind_m_per_s", "gust_m_per_s"]].max(axis=1) > STRONGEST_M_PER_S,
        ),
        RowRule(
            "nothing is known of the storm. Give damages, peak_share_out or customer_hours",
            lambda rows: rows[["damages", "peak_share_out", "customer_hours"]].isna().all(axis=1),
        ),
    ],
}

RESULT_PREFIXES: tuple[str, ...] = ("res_calibration",)
