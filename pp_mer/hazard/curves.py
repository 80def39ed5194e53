"""The fragility curves that ship with pp_mer. docs/prepare/hazard.md names their sources."""

from typing import Any

REFERENCE_M_PER_S = 30.0  # the wind at which a rate is stated
MOST_BREAKS_PER_KM = 20.0  # every span of 50 m is down
# Assumptions, in the range that the outage records of counties allow: see docs/data/calibration.md.
DEFAULT_RATE = {"rate_per_km": 0.2, "exponent": 5.5, "storm_sigma": 1.2}

# Points are (m/s, probability), thinned and rounded from the tables in temoatools (Trevisan and Bennett).
NAMED_CURVES: dict[str, dict[str, Any]] = {
    "rate": {"curve": "rate", "wind_kind": "sustained", **DEFAULT_RATE},
    "gautam_line": {"curve": "linear"},
    "temoatools_distribution": {
        "curve": "table",
        "per_km": 1.0,  # an assumption
        "points": [
            (34.4, 0.0),
            (38.2, 0.013),
            (42.3, 0.053),
            (45.4, 0.102),
            (48.3, 0.173),
            (52.0, 0.284),
            (57.4, 0.471),
            (62.5, 0.636),
            (67.4, 0.773),
            (72.2, 0.862),
            (77.7, 0.938),
            (83.2, 0.982),
            (96.9, 1.0),
        ],
    },
    "temoatools_transmission": {
        "curve": "table",
        "per_km": 0.23,
        "points": [
            (43.4, 0.0),
            (47.6, 0.008),
            (53.8, 0.039),
            (58.7, 0.089),
            (64.7, 0.171),
            (72.2, 0.311),
            (80.8, 0.484),
            (90.4, 0.660),
            (100.6, 0.806),
            (111.2, 0.900),
            (122.6, 0.955),
            (147.4, 1.0),
        ],
    },
}
