"""The surface wind of a tropical cyclone along its track: by its wind radii, and the radial profile of Holland (1980)."""

import numpy as np
import pandas as pd

from pp_mer.common.types import Array
from pp_mer.feeder.geo import EARTH_RADIUS_KM, distance_km
from pp_mer.hazard.wind_radii import RADIUS_COLUMNS, wind_by_radii

AIR_KG_PER_M3 = 1.15
AMBIENT_HPA = 1013.0
_EARTH_RAD_PER_S = 7.292e-5
_STEP = "5min"  # a shorter step meets the eyewall's passage more closely, and takes longer
_MOTION_SHARE = 0.5  # of the storm's own speed that adds to the wind on its strong side
_REACH_KM = 800.0  # positions farther from the net are skipped, to save time
_HOLLAND_B_RANGE = (1.0, 2.5)
_HOLLAND_B_DEFAULT = 1.5  # for a track without pressures
_PA_PER_HPA = 100


def _offset_km(origin: Array, points: Array) -> Array:
    """East and north of an origin, on the plane that touches the earth there."""
    angle = np.radians(points - origin)
    longitude = (angle[..., 0] + np.pi) % (2 * np.pi) - np.pi  # the short way round, across the date line too
    east = longitude * np.cos(np.radians(origin[..., 1]))
    return EARTH_RADIUS_KM * np.stack([east, angle[..., 1]], axis=-1)


def _interpolated(track: pd.DataFrame) -> pd.DataFrame:
    """Fill in what a fix lacks, and interpolate between the fixes."""
    columns = ["lon", "lat", "wind_m_per_s", "pressure_hpa", "rmax_km"]
    fixes = track.set_index("time").reindex(columns=columns).astype(float)
    fixes["lon"] = np.unwrap(fixes["lon"], period=360)
    # The regression of Willoughby et al. (2006), scaled to meet the radii that the track does give.
    estimate_km = 46.4 * np.exp(-0.0155 * fixes["wind_m_per_s"] + 0.0169 * fixes["lat"].abs())
    correction = (fixes["rmax_km"] / estimate_km).interpolate("time", limit_direction="both").fillna(1.0)
    fixes["rmax_km"] = estimate_km * correction
    times = fixes.index.union(pd.date_range(fixes.index[0], fixes.index[-1], freq=_STEP))
    # Wind radii are not carried on past the last fix that has them, since the storm grows and decays.
    radii = track.set_index("time").reindex(index=times, columns=RADIUS_COLUMNS).astype(float)
    radii = radii.interpolate("time", limit_area="inside")
    return fixes.reindex(times).interpolate("time", limit_direction="both").join(radii)


def _motion_m_per_s(centres: Array, times: pd.DatetimeIndex) -> Array:
    """Return the storm's velocity, east and north, at each position."""
    motion = np.zeros_like(centres)
    if len(centres) > 1:
        seconds = (times - times[0]).total_seconds().to_numpy()
        motion[:-1] = 1000 * _offset_km(centres[:-1], centres[1:]) / np.diff(seconds)[:, None]
        motion[-1] = motion[-2]
    return motion


def _holland_b(rotation_m_per_s: float, pressure_hpa: float) -> float:
    """Return Holland's shape parameter B, from the peak wind and the central pressure."""
    pressure_drop_pa = _PA_PER_HPA * max(AMBIENT_HPA - pressure_hpa, 1.0)
    b = AIR_KG_PER_M3 * np.e * rotation_m_per_s**2 / pressure_drop_pa
    return _HOLLAND_B_DEFAULT if np.isnan(b) else np.clip(b, *_HOLLAND_B_RANGE)


def _radial_profile(fix: dict[str, float], rotation_m_per_s: float, radius_km: Array) -> Array:
    """Return the wind in m/s of a storm at rest, which is ``rotation_m_per_s`` at the radius of maximum wind."""
    rmax_km = fix["rmax_km"]
    coriolis = 1000 * _EARTH_RAD_PER_S * abs(np.sin(np.radians(fix["lat"])))  # half of f, in m/s per km
    b = _holland_b(rotation_m_per_s, fix["pressure_hpa"])
    closeness = np.minimum((rmax_km / radius_km) ** b, 500)  # the cap lies deep in the calm eye
    # This stands for B × pressure drop / (density × e), chosen so that the peak is met.
    strength = rotation_m_per_s * (rotation_m_per_s + 2 * coriolis * rmax_km)
    return np.sqrt(strength * closeness * np.exp(1 - closeness) + (coriolis * radius_km) ** 2) - coriolis * radius_km


def _wind_field(fix: dict[str, float], radii_km: Array, motion: Array, offset_km: Array) -> Array:
    """Return the wind in m/s at points east and north of the storm's centre, at one time."""
    max_wind = fix["wind_m_per_s"]
    # A weak storm that moves fast must not get more wind from its motion than the track states.
    drift = _MOTION_SHARE * motion * min(1.0, max_wind / max(np.hypot(*motion), 1e-9))
    rotation = max_wind - np.hypot(*drift)  # the track's wind already includes the motion
    radius_km = np.maximum(np.hypot(*offset_km.T), 1e-3)
    sense = np.sign(fix["lat"] or 1.0)  # anticlockwise in the north
    tangent = sense * np.column_stack([-offset_km[:, 1], offset_km[:, 0]]) / radius_km[:, None]
    peak = np.hypot(*(rotation * tangent + drift).T)

    def shape(at_km: Array) -> Array:
        # In a weak, wide storm the Coriolis term lifts the profile above its stated peak, just inside that radius.
        return np.minimum(_radial_profile(fix, rotation, at_km) / max(rotation, 1e-9), 1.0)

    return wind_by_radii(radii_km, max_wind, fix["rmax_km"], shape, peak, offset_km)


def closest_approach_km(track: pd.DataFrame, point: Array) -> float:
    """Return how near the storm's centre comes to a (longitude, latitude)."""
    return float(distance_km(_interpolated(track)[["lon", "lat"]].to_numpy(), point).min())


def peak_wind(track: pd.DataFrame, points: Array, shift_km: Array | tuple[float, float] = (0.0, 0.0)) -> Array:
    """Return the highest sustained wind in m/s at each (longitude, latitude), with the track moved east and north."""
    fixes = _interpolated(track)
    centres = fixes[["lon", "lat"]].to_numpy()
    motion = _motion_m_per_s(centres, fixes.index)
    radii_km = fixes[RADIUS_COLUMNS].to_numpy()
    rows = fixes.drop(columns=RADIUS_COLUMNS).to_dict("records")  # far quicker to read than pandas' rows
    middle = np.median(points, axis=0)
    apart_km = distance_km(centres, middle)
    reach_km = max(_REACH_KM, apart_km.min()) + distance_km(points, middle).max()  # the nearest position always counts
    peak = np.zeros(len(points))
    for i in np.flatnonzero(apart_km <= reach_km):
        offset_km = _offset_km(centres[i], points) - shift_km
        peak = np.maximum(peak, _wind_field(rows[i], radii_km[i], motion[i], offset_km))
    return peak
