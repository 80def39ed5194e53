"""A wind profile through a track's wind radii: how far winds of 34, 50 and 64 kt reach in each quadrant."""

from collections.abc import Callable

import numpy as np

from pp_mer.common.types import Array

KNOT_M_PER_S = 1852 / 3600
THRESHOLDS_KT = (34, 50, 64)
QUADRANTS = ("ne", "se", "sw", "nw")
_THRESHOLDS_M_PER_S = np.array(THRESHOLDS_KT) * KNOT_M_PER_S
_MOST_RMAX_SHARE = 0.9  # of the innermost wind radius. The peak must lie inside it, whatever was estimated


def radius_column(knots: int, quadrant: str) -> str:
    """Name a track's column."""
    return f"r{knots}_{quadrant}_km"


RADIUS_COLUMNS = [radius_column(knots, quadrant) for knots in THRESHOLDS_KT for quadrant in QUADRANTS]


def _quadrant_wind(
    radii_km: Array, speeds: Array, rmax_km: float, shape: Callable[[Array], Array], peak: Array, radius_km: Array
) -> Array:
    """Return the wind by one quadrant's radii of the threshold ``speeds``. They run from the outermost inward."""
    # A radius of 0 says that the wind in this quadrant stays below that speed.
    peak = np.minimum(peak, speeds[radii_km == 0].min(initial=np.inf))
    reached = np.flatnonzero(radii_km > 0)[::-1]  # the speeds that it does reach, the highest and innermost first
    if not len(reached):
        return peak * shape(radius_km)
    peak = np.maximum(peak, speeds[reached[0]])
    inner_km = min(rmax_km, _MOST_RMAX_SHARE * radii_km[reached[0]])
    # The distances at which the wind is known: that of the peak, and then each radius.
    marks_km = np.maximum.accumulate(np.append(inner_km, radii_km[reached]))

    # Between two radii the wind falls by a power law, as in a modified Rankine vortex.
    def between(at_marks: Array) -> Array:
        return np.interp(np.log(radius_km), np.log(marks_km), at_marks)

    # The peak differs from point to point, so its part of the interpolation is worked out apart from the speeds'.
    share_of_peak = between(np.append(1.0, np.zeros(len(reached))))
    wind = peak**share_of_peak * np.exp(between(np.append(0.0, np.log(speeds[reached]))))

    # In the eye and beyond the last radius, the record says nothing. The shape takes over, scaled to the peak's radius.
    scale = rmax_km / inner_km
    nearest_km = np.clip(radius_km, inner_km, marks_km[-1])
    return wind * np.minimum(shape(scale * radius_km) / shape(scale * nearest_km), 1.0)


def wind_by_radii(
    radii_km: Array, max_wind: float, rmax_km: float, shape: Callable[[Array], Array], peak: Array, offset_km: Array
) -> Array:
    """Return the wind in m/s at points east and north of the centre. It meets each radius in its quadrant's middle.

    ``radii_km`` follow ``RADIUS_COLUMNS``, with NaN for unknown. ``shape`` gives a radial profile as a share of its peak,
    which lies at ``rmax_km``. ``peak`` is the wind there, in the direction of each point.
    """
    radius_km = np.maximum(np.hypot(*offset_km.T), 1e-3)
    by_threshold = radii_km.reshape(len(THRESHOLDS_KT), len(QUADRANTS))
    # Records also write zeros all round where nothing was measured.
    stated = (max_wind > _THRESHOLDS_M_PER_S) & (by_threshold > 0).any(axis=1)
    if not stated.any():
        return peak * shape(radius_km)
    bearing = np.arctan2(*offset_km.T) / (np.pi / 2)  # in quadrants, clockwise from north
    wind = np.zeros(len(radius_km))
    for quadrant, own_km in enumerate(by_threshold[stated].T):
        # A point blends the two quadrants whose middles lie on either side of it, by its angle from each.
        apart = np.abs((bearing - quadrant - 0.5 + 2) % 4 - 2)
        near = apart < 1
        if near.any():
            speeds = _THRESHOLDS_M_PER_S[stated]
            own = _quadrant_wind(own_km, speeds, rmax_km, shape, peak[near], radius_km[near])
            wind[near] += (1 - apart[near]) * own
    return wind
