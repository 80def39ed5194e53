"""Wind that varies over the feeder: from a hurricane's track, or from a forecast layer."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.arguments import choice, counted, listing, number, whole
from pp_mer.common.types import Array, Net, PathLike
from pp_mer.errors import InputError
from pp_mer.feeder.branches import bus_positions
from pp_mer.feeder.geo import WGS84, distance_km, local_crs, places, transform
from pp_mer.hazard.cyclone import closest_approach_km, peak_wind
from pp_mer.hazard.wind import Wind
from pp_mer.hazard.wind_radii import KNOT_M_PER_S, RADIUS_COLUMNS
from pp_mer.io.gis.layers import read_layer, with_geometry
from pp_mer.io.tracks.advisory import advisory_fixes, is_advisory
from pp_mer.io.tracks.read import read_hurdat2 as read_hurdat2
from pp_mer.io.tracks.read import usable_fixes
from pp_mer.roads.snapping import located_buses
from pp_mer.tables.access import check_format
from pp_mer.tables.schema import WIND_KINDS

logger = logging.getLogger(__name__)

_UNITS = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "kt": KNOT_M_PER_S}
_SPACING_KM = 0.25  # between the points along a line at which the wind is found: closer is finer, and slower
_MOST_STEPS = 2000  # along one line, so that a stray coordinate cannot exhaust the memory
_MEMBERS = 32  # shifted tracks: more trace the track's error better, and each costs a wind field
_NEIGHBOURS = 4  # forecast points that one speed is interpolated from
_FAR_KM = 100.0  # a forecast with no point nearer than this is for another place
_STORM_REACH_KM = 1000.0  # a track that stays farther away brings no wind to speak of


def _points_along(course: Array) -> Array:
    """Return a line's vertices, and evenly spaced points between its ends, as longitude and latitude."""
    vertex_km = np.append(0, np.cumsum(distance_km(course[:-1], course[1:])))
    length_km = vertex_km[-1]
    steps = int(min(np.nan_to_num(length_km) / _SPACING_KM, _MOST_STEPS))
    point_km = np.linspace(0, length_km, steps + 2)
    lon = np.interp(point_km, vertex_km, course[:, 0])
    lat = np.interp(point_km, vertex_km, course[:, 1])
    return np.vstack([course, np.column_stack([lon, lat])])


def _shares_of_length(n_vertices: int, n_points: int) -> Array:
    """Return the share of a line that each of ``_points_along`` stands for, by the trapezoid rule."""
    spaced = np.ones(n_points - n_vertices)
    spaced[[0, -1]] = 0.5
    return np.append(np.zeros(n_vertices), spaced / spaced.sum())


class _Exposure:
    """The points at which the wind meets a net: all buses, then points along each line."""

    def __init__(self, net: Net) -> None:
        check_format(net)
        _, courses = places(net)
        along_lines = [_points_along(course) for course in courses]
        all_points = np.vstack([located_buses(net), *along_lines])
        self._net = net
        self._line_of_point = np.repeat(np.arange(len(along_lines)), [len(points) for points in along_lines])
        shares = [_shares_of_length(len(course), len(points)) for course, points in zip(courses, along_lines)]
        self._share_of_length = np.concatenate([np.zeros(0), *shares])
        self._placed = ~np.isnan(all_points).any(axis=1)
        self.points = all_points[self._placed]  # longitude and latitude

    def wind(self, speeds_m_per_s: Array, kind: str, gust_factor: float) -> Wind:
        """Turn the speeds at ``points`` into each element's wind. A line takes the highest along it."""
        net = self._net
        at_point = np.full(len(self._placed), np.nan)
        at_point[self._placed] = speeds_m_per_s
        at_line = np.full(len(net.line), np.nan)
        on_lines = at_point[len(net.bus) :]
        np.fmax.at(at_line, self._line_of_point, on_lines)
        counts = (self._share_of_length > 0) & (at_line[self._line_of_point] > 0) & ~np.isnan(on_lines)
        line = self._line_of_point[counts]
        stretches = {
            "line": net.line.index[line],
            "share_of_length": self._share_of_length[counts],
            "share_of_peak": on_lines[counts] / at_line[line],
        }
        return Wind(
            line=pd.Series(at_line, net.line.index),
            trafo=pd.Series(at_point[bus_positions(net, "trafo", "lv_bus")], net.trafo.index),
            ext_grid=pd.Series(at_point[bus_positions(net, "ext_grid", "bus")], net.ext_grid.index),
            kind=kind,
            gust_factor=gust_factor,
            along_lines=pd.DataFrame(stretches),
        )


def _track_shifts_km(error_km: float, seed: int) -> list[Array]:
    """Draw shifts east and north. They come in opposite pairs, so that their mean is the given track."""
    if error_km == 0:
        return []
    shifts_km = np.random.default_rng(seed).normal(0, error_km, (_MEMBERS // 2, 2))
    return [*shifts_km, *-shifts_km]


def wind_from_track(
    net: Net,
    track: PathLike | pd.DataFrame,
    *,
    track_error_km: float = 0.0,
    gust_factor: float = 1.3,
    seed: int = 0,
    wind_radii: bool = True,
) -> Wind:
    """Return the peak sustained wind along each line as a cyclone passes.

    The wind is that over open terrain. It keeps the track's wind radii, and else follows the profile of Holland (1980).

    Parameters
    ----------
    net : pandapowerNet
        A net with real coordinates.
    track : path or DataFrame
        One storm: a file that :func:`read_hurdat2` reads, or a table as it returns; or the forecast points of an
        advisory of the US National Hurricane Center, as its zip file or as a layer.
    track_error_km : float
        The standard deviation of the track's position in km, east and north. Each scenario then draws one of 32
        shifted tracks, and confidence intervals allow for that.
    gust_factor : float
        The ratio of gust to sustained wind. A fragility curve for gusts reads the wind times this.
    seed : int
        The seed of the shifts.
    wind_radii : bool
        False ignores the track's wind radii, and follows Holland's profile alone.

    Returns
    -------
    Wind
        The speed in m/s at each line, transformer and grid connection, for :func:`sample_outages`.
    """
    fixes = usable_fixes(track)
    if not wind_radii:
        fixes = fixes.drop(columns=RADIUS_COLUMNS, errors="ignore")
    exposure = _Exposure(net)
    nearest_km = closest_approach_km(fixes, np.median(exposure.points, axis=0))
    if nearest_km > _STORM_REACH_KM:
        logger.warning("The track comes no nearer to the net than %.0f km. Check that it is the right one.", nearest_km)
    shifts_km = _track_shifts_km(number("track_error_km", track_error_km), whole("seed", seed, low=0))
    # The wind does not change within 100 m, so points that close share one calculation.
    distinct, distinct_of_point = np.unique(exposure.points.round(3), axis=0, return_inverse=True)

    def shifted_wind(shift_km: Any) -> Wind:
        speeds_m_per_s = peak_wind(fixes, distinct, shift_km)[distinct_of_point]
        return exposure.wind(speeds_m_per_s, "sustained", gust_factor)

    called = "a track" if not isinstance(track, str | Path) else f"the track in {Path(track).name}"
    return replace(
        shifted_wind((0.0, 0.0)),
        members=tuple(map(shifted_wind, shifts_km)),
        member_draws=tuple(range(len(shifts_km) // 2)) * 2,  # a shift and its opposite are one draw
        name=f"{called}, which passes {nearest_km:.0f} km from the net",
    )


def _forecast_speeds(layer: Any, column: str, unit: str) -> Array:
    """Return each feature's speed in m/s."""
    cells = layer[choice("column", column, list(layer.columns))]
    speeds = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    wrong = ~np.isfinite(speeds) | (speeds < 0)
    if wrong.any():
        raise InputError(
            f"The forecast's {counted('row', layer.index[wrong])}: {column} must be a number of 0 or more."
        )
    return speeds * _UNITS[choice("unit", unit, _UNITS)]


def _speeds_in_zones(zones: Array, zone_speeds: Array, points: Array) -> Array | None:
    """Give each point the highest speed of its zones, or 0. None if no point lies in a zone."""
    point, zone = shapely.STRtree(zones).query(shapely.points(points), "intersects")
    if not len(point):
        return None
    speeds = np.zeros(len(points))
    np.maximum.at(speeds, point, zone_speeds[zone])
    return speeds


def _speeds_between_stations(stations: Array, station_speeds: Array, points: Array) -> Array | None:
    """Interpolate by inverse squared distance. None if all stations are far away."""
    from scipy.spatial import KDTree

    metric_crs = local_crs(points)
    tree = KDTree(transform(shapely.get_coordinates(stations), WGS84, metric_crs))
    ranks = list(range(1, min(_NEIGHBOURS, len(stations)) + 1))  # as a list, even one rank keeps its axis
    distance_m, nearest = tree.query(transform(points, WGS84, metric_crs), ranks)
    if distance_m.min() >= 1000 * _FAR_KM:
        return None
    weights = 1 / np.maximum(distance_m, 1e-3) ** 2  # a point on a station takes its speed
    return (weights * station_speeds[nearest]).sum(axis=1) / weights.sum(axis=1)


def wind_from_forecast(
    net: Net, forecast: Any, column: str = "wind_m_per_s", *, kind: str, unit: str = "m/s", gust_factor: float = 1.3
) -> Wind:
    """Return the peak wind along each line from a layer of forecast points or zones.

    Between points, the speed is the mean of the nearest four by inverse squared distance. Where zones overlap, the
    highest counts; outside all zones it is calm. The forecast points of a hurricane advisory are read as a track.

    Parameters
    ----------
    net : pandapowerNet
        A net with real coordinates.
    forecast : GeoDataFrame or GIS file
        Only points, or only polygons.
    column : str
        The field with the speed.
    kind : {"sustained", "gust"}
        What the speeds are.
    unit : {"m/s", "km/h", "mph", "kt"}
        The unit of the speeds.
    gust_factor : float
        The ratio of gust to sustained wind, by which a fragility curve of the other kind converts the speeds.

    Returns
    -------
    Wind
        The speed in m/s at each line, transformer and grid connection, for :func:`sample_outages`.
    """
    choice("kind", kind, WIND_KINDS)
    layer = read_layer(forecast, "forecast").to_crs(WGS84)
    exposure = _Exposure(net)
    layer = with_geometry(layer, "forecast's features").explode()
    forecast_speeds = _forecast_speeds(layer, column, unit)
    if is_advisory(layer):
        logger.warning("The forecast's points are a storm's centres at the hours TAU, so they are read as its track.")
        track = advisory_fixes(layer).assign(wind_m_per_s=forecast_speeds)
        return replace(wind_from_track(net, track, gust_factor=gust_factor), kind=kind)
    geometry_types = set(layer.geom_type)
    if geometry_types == {"Polygon"}:
        speeds = _speeds_in_zones(layer.geometry.to_numpy(), forecast_speeds, exposure.points)
    elif geometry_types == {"Point"}:
        speeds = _speeds_between_stations(layer.geometry.to_numpy(), forecast_speeds, exposure.points)
    else:
        raise InputError(
            f"The forecast must hold only points or only zones, but has {listing(sorted(geometry_types)) or 'nothing'}."
        )
    if speeds is None:
        raise InputError("The forecast lies nowhere near the net. Check the coordinate system of both.")
    return replace(exposure.wind(speeds, kind, gust_factor), name="a forecast")
