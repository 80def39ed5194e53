"""Wind that varies over the feeder: from a hurricane's track, or from a forecast layer."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.arguments import choice, counted, listing, number, whole
from pp_mer.common.files import readable
from pp_mer.common.types import Array, Net, PathLike
from pp_mer.errors import InputError
from pp_mer.feeder.branches import bus_positions
from pp_mer.feeder.geo import WGS84, distance_km, local_crs, places, transform
from pp_mer.hazard.cyclone import peak_wind
from pp_mer.hazard.sampling import Wind
from pp_mer.io.gis.layers import read_layer
from pp_mer.io.tables.sheets import decode
from pp_mer.roads.snapping import located_buses
from pp_mer.tables.access import check_format
from pp_mer.tables.schema import WIND_KINDS

KNOT_M_PER_S, NAUTICAL_MILE_KM = 1852 / 3600, 1.852
_UNITS = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "kt": KNOT_M_PER_S}
_SPACING_KM = 0.25
_MEMBERS = 32
_FAR_KM = 100.0


def _fix(cells: list[str]) -> tuple[Any, ...]:
    time = pd.to_datetime(cells[0] + cells[1].zfill(4), format="%Y%m%d%H%M")
    lat, lon = (
        float(cell[:-1]) * {plus: 1, minus: -1}[cell[-1].upper()] for cell, plus, minus in zip(cells[4:6], "NE", "SW")
    )
    wind, pressure, radius = (
        float(cell) if cell and float(cell) > 0 else np.nan for cell in (cells[6], cells[7], (cells + [""] * 21)[20])
    )
    return time, cells[2].upper() == "L", lon, lat, wind * KNOT_M_PER_S, pressure, radius * NAUTICAL_MILE_KM


def read_hurdat2(path: PathLike, storm: str | None = None) -> pd.DataFrame:
    """Read a storm's track from a HURDAT2 file. In a file of several, ``storm`` is an ID such as ``"AL142018"``, or a name.

    Returns a row per fix: ``time`` (UTC), ``landfall``, ``lon``, ``lat``, ``wind_m_per_s`` (the highest 1-minute
    sustained wind at 10 m), ``pressure_hpa``, and ``rmax_km``, the radius of that wind. NaN stands for unknown.
    """
    file, key = readable(path, "MB in a table file"), ("", "")
    storms: dict[tuple[str, str], list[tuple[int, list[str]]]] = {}
    for line, text in enumerate(decode(file.read_bytes(), str(file)).splitlines(), 1):
        cells = [cell.strip(' \t"\ufeff\xa0\x1a') for cell in re.split("[,;\t]", text)]
        if re.fullmatch(r"[A-Za-z]{2}\d{6}", cells[0]):
            key = cells[0].upper(), "".join(cells[1:2]).upper()
        elif re.match(r"\d", cells[0]):
            storms.setdefault(key, []).append((line, cells))
    chosen = [key for key in storms if storm is None or storm.upper() in key]
    if len(chosen) != 1:
        known = listing(" ".join(key) for key in chosen or storms) or "none"
        raise InputError(f"{file} must give exactly one HURDAT2 storm; it has {known}. Choose by ID with `storm`.")
    rows = []
    for line, cells in storms[chosen[0]]:
        try:
            rows.append(_fix(cells))
        except (ValueError, KeyError, IndexError) as error:
            raise InputError(
                f"{file} line {line} is no HURDAT2 fix: date, time, mark, status, 30.0N, 85.5W, knots, hPa."
            ) from error
    return pd.DataFrame(rows, columns=["time", "landfall", "lon", "lat", "wind_m_per_s", "pressure_hpa", "rmax_km"])


def _sampler(net: Net) -> tuple[Array, Callable[[Array, str], Wind]]:
    """Return points along all lines and at all buses, and a function from their speeds to each element's peak."""
    check_format(net)
    courses, buses, parts = places(net)[1], located_buses(net), []
    for course in courses:
        along = np.append(0, np.cumsum(distance_km(course[:-1], course[1:])))
        stops = np.linspace(0, along[-1], int(min(np.nan_to_num(along[-1]) / _SPACING_KM, 2000)) + 2)
        parts.append(np.vstack([course, np.column_stack([np.interp(stops, along, axis) for axis in course.T])]))
    points, owner = np.vstack([buses, *parts]), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    known = ~np.isnan(points).any(axis=1)

    def peaks(speeds: Array, kind: str) -> Wind:
        everywhere, line = np.full(len(points), np.nan), np.full(len(parts), np.nan)
        everywhere[known] = speeds
        np.fmax.at(line, owner, everywhere[len(buses) :])
        at_bus = (
            pd.Series(everywhere[bus_positions(net, t, column)], net[t].index)
            for t, column in (("trafo", "lv_bus"), ("ext_grid", "bus"))
        )
        return Wind(pd.Series(line, net.line.index), *at_bus, kind=kind)  # type: ignore[misc]

    return points[known], peaks


def wind_from_track(
    net: Net, track: PathLike | pd.DataFrame, *, track_error_km: float = 0.0, gust_factor: float = 1.3, seed: int = 0
) -> Wind:
    """Return the peak sustained wind in m/s along each line as a cyclone passes, for :func:`sample_outages`.

    The wind follows the profile of Holland (1980), over open terrain. A fragility curve for gusts reads it times
    ``gust_factor``.

    Parameters
    ----------
    track
        A HURDAT2 file of one storm, or a table as :func:`read_hurdat2` returns it.
    track_error_km : float
        The standard deviation of the track's position, east and north. Each scenario then draws one of 32 shifted
        tracks (``seed``).
    """
    fixes = track if isinstance(track, pd.DataFrame) else read_hurdat2(track)
    if lacking := [key for key in ("time", "lon", "lat", "wind_m_per_s") if key not in fixes]:
        raise InputError(f"The track has no {counted('column', lacking)}. See read_hurdat2 for its form.")
    fixes = fixes.assign(time=pd.to_datetime(fixes["time"])).dropna(subset=["time", "lon", "lat", "wind_m_per_s"])
    fixes = fixes.sort_values("time").drop_duplicates("time")
    if fixes.empty:
        raise InputError("The track has no fix with a time, a place and a wind speed.")
    (points, peaks), error = _sampler(net), number("track_error_km", track_error_km)
    points, inverse = np.unique(points.round(3), axis=0, return_inverse=True)  # the wind does not change within 100 m
    shifts = np.random.default_rng(whole("seed", seed, low=0)).normal(0, error, (_MEMBERS // 2 * (error > 0), 2))
    winds = [
        replace(peaks(peak_wind(fixes, points, shift)[inverse], "sustained"), gust_factor=gust_factor)
        for shift in [(0.0, 0.0), *shifts, *-shifts]
    ]
    return replace(winds[0], members=tuple(winds[1:]))


def wind_from_forecast(
    net: Net, forecast: Any, column: str = "wind_m_per_s", *, kind: str, unit: str = "m/s", gust_factor: float = 1.3
) -> Wind:
    """Return the peak wind in m/s along each line from a layer of forecast points or zones, for :func:`sample_outages`.

    Between points, the speed is the mean of the nearest four by inverse squared distance. Where zones overlap, the
    highest counts; outside all zones it is calm.

    Parameters
    ----------
    forecast : GeoDataFrame or GIS file
    column, unit
        The field with the speed, and its unit: ``"m/s"``, ``"km/h"``, ``"mph"`` or ``"kt"``.
    kind : {"sustained", "gust"}
        What the speeds are. A fragility curve of the other kind converts them by ``gust_factor``.
    """
    from scipy.spatial import KDTree

    choice("kind", kind, WIND_KINDS)
    layer, (points, peaks) = read_layer(forecast, "forecast").to_crs(WGS84), _sampler(net)
    layer = layer[layer.geometry.notna() & ~layer.is_empty].explode()
    speeds = pd.to_numeric(layer[choice("column", column, list(layer.columns))], errors="coerce").to_numpy(float)
    if (wrong := ~(speeds >= 0) | np.isinf(speeds)).any():
        raise InputError(
            f"The forecast's {counted('row', layer.index[wrong])}: {column} must be a number of 0 or more."
        )
    speeds, kinds, found = speeds * _UNITS[choice("unit", unit, _UNITS)], set(layer.geom_type), np.zeros(len(points))
    if kinds == {"Polygon"}:
        point, zone = shapely.STRtree(layer.geometry.to_numpy()).query(shapely.points(points), "intersects")
        np.maximum.at(found, point, speeds[zone])
        touches = len(point) > 0
    elif kinds == {"Point"}:
        stations, targets = (
            transform(each, WGS84, local_crs(points)) for each in (shapely.get_coordinates(layer.geometry), points)
        )
        metres, nearest = KDTree(stations).query(targets, list(range(1, min(4, len(stations)) + 1)))
        weights = 1 / np.maximum(metres, 1e-3) ** 2
        found, touches = (weights * speeds[nearest]).sum(axis=1) / weights.sum(axis=1), metres.min() < 1000 * _FAR_KM
    else:
        raise InputError(
            f"The forecast must hold only points or only zones, but has {listing(sorted(kinds)) or 'nothing'}."
        )
    if not touches:
        raise InputError("The forecast lies nowhere near the net. Check the coordinate system of both.")
    return replace(peaks(found, kind), gust_factor=gust_factor)
