"""The surface wind of a tropical cyclone along its track, by the radial profile of Holland (1980)."""

import numpy as np
import pandas as pd

from pp_mer.common.types import Array
from pp_mer.feeder.geo import EARTH_RADIUS_KM, distance_km

AIR_KG_PER_M3 = 1.15
AMBIENT_HPA = 1013.0
_EARTH_RAD_PER_S = 7.292e-5
_STEP = "5min"
_MOTION_SHARE = 0.5  # of the storm's own speed that adds to the wind on its strong side
_REACH_KM = 800.0


def _offset_km(origin: Array, points: Array) -> Array:
    """East and north of an origin, on the plane that touches the earth there."""
    turn = np.radians(points - origin)
    east = ((turn[..., 0] + np.pi) % (2 * np.pi) - np.pi) * np.cos(np.radians(origin[..., 1]))
    return EARTH_RADIUS_KM * np.stack([east, turn[..., 1]], axis=-1)


def _dense(track: pd.DataFrame) -> pd.DataFrame:
    """Fill in what a fix lacks, and interpolate between the fixes."""
    fixes = (
        track.set_index("time").reindex(columns=["lon", "lat", "wind_m_per_s", "pressure_hpa", "rmax_km"]).astype(float)
    )
    fixes["lon"] = np.unwrap(fixes["lon"], period=360)
    # The regression of Willoughby et al. (2006), scaled to meet the radii that the track does give.
    estimate = 46.4 * np.exp(-0.0155 * fixes["wind_m_per_s"] + 0.0169 * fixes["lat"].abs())
    fixes["rmax_km"] = estimate * (fixes["rmax_km"] / estimate).interpolate("time", limit_direction="both").fillna(1.0)
    times = fixes.index.union(pd.date_range(fixes.index[0], fixes.index[-1], freq=_STEP))
    return fixes.reindex(times).interpolate("time", limit_direction="both")


def peak_wind(track: pd.DataFrame, points: Array, shift_km: Array | tuple[float, float] = (0.0, 0.0)) -> Array:
    """Return the highest sustained wind in m/s at each (longitude, latitude), with the track moved east and north."""
    steps = _dense(track)
    centre, seconds = steps[["lon", "lat"]].to_numpy(), (steps.index - steps.index[0]).total_seconds().to_numpy()
    motion = np.zeros_like(centre)
    if len(centre) > 1:
        motion[:-1] = 1000 * _offset_km(centre[:-1], centre[1:]) / np.diff(seconds)[:, None]
        motion[-1] = motion[-2]
    middle = np.median(points, axis=0)
    apart, peak = distance_km(centre, middle), np.zeros(len(points))
    reach = max(_REACH_KM, apart.min()) + distance_km(points, middle).max()
    for i in np.flatnonzero(apart <= reach):
        _, lat, most, pressure, rmax = steps.iloc[i]
        drift = _MOTION_SHARE * motion[i] * min(1.0, most / max(np.hypot(*motion[i]), 1e-9))
        swirl = most - np.hypot(*drift)  # the track's wind already includes the motion
        shape = AIR_KG_PER_M3 * np.e * swirl**2 / (100 * max(AMBIENT_HPA - pressure, 1.0))
        shape = 1.5 if np.isnan(shape) else np.clip(shape, 1.0, 2.5)
        offset = _offset_km(centre[i], points) - shift_km
        radius, coriolis = np.maximum(np.hypot(*offset.T), 1e-3), 1000 * _EARTH_RAD_PER_S * abs(np.sin(np.radians(lat)))
        near = np.minimum((rmax / radius) ** shape, 500)
        core = swirl * (
            swirl + 2 * coriolis * rmax
        )  # stands for B × pressure drop / (density × e), so that the peak is met
        speed = np.sqrt(core * near * np.exp(1 - near) + (coriolis * radius) ** 2) - coriolis * radius
        around = np.sign(lat or 1.0) * np.column_stack([-offset[:, 1], offset[:, 0]]) / radius[:, None]
        peak = np.maximum(peak, speed / max(swirl, 1e-9) * np.hypot(*(swirl * around + drift).T))
    return peak
