"""Where a net lies: its geodata, and whether that is a place or only a drawing."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.branches import bus_positions
from pp_mer.tables.access import has_rows, values
from pp_mer.tables.checks import option

WGS84 = "EPSG:4326"
EARTH_RADIUS_KM = 6371.009
# The straight distance over a line's length that passes for a map. A wider band takes more drawings for places;
# a narrower one refuses real nets with winding lines or rough lengths.
_MIN_STRAIGHTNESS = 0.1
_MAX_STRAIGHTNESS = 5
_STATE_CRS = "State their coordinate system, as in pp_mer.set_options(net, crs='EPSG:31467') or --crs EPSG:31467."


def _coordinates(cell: Any) -> Array | None:
    """Read a GeoJSON cell as rows of x and y."""
    try:
        geometry = json.loads(cell) if isinstance(cell, str) else cell
        points = np.array(geometry["coordinates"] if isinstance(geometry, Mapping) else geometry, float, ndmin=2)
    except (ValueError, TypeError, KeyError):
        return None
    return points[:, :2] if points.ndim == 2 and points.shape[1] >= 2 and np.isfinite(points).all() else None


def bus_xy(net: Net) -> Array:
    """Return each bus's x and y as stored; NaN where it has none."""
    xy = np.full((len(net.bus), 2), np.nan)
    if has_rows(net, "bus_geodata"):  # pandapower 2
        xy[:] = net.bus_geodata.reindex(net.bus.index)[["x", "y"]].to_numpy(float)
    for row, cell in enumerate(net.bus.get("geo", ())):
        if (point := _coordinates(cell)) is not None:
            xy[row] = point[0]
    return xy


def line_paths(net: Net, xy: Array) -> list[Array]:
    """Return each line's course as stored, or straight between its buses at ``xy``."""
    cells = net.line["geo"] if "geo" in net.line.columns else pd.Series(None, net.line.index, object)
    if has_rows(net, "line_geodata"):
        cells = cells.where(cells.notna(), net.line_geodata["coords"].reindex(net.line.index))
    ends = np.column_stack([bus_positions(net, "line", "from_bus"), bus_positions(net, "line", "to_bus")])
    paths = map(_coordinates, cells)
    return [path if path is not None and len(path) > 1 else xy[pair] for path, pair in zip(paths, ends)]


def distance_km(a: Array, b: Array) -> Array:
    """Great-circle distance between points given as (longitude, latitude) in the last axis."""
    a = np.radians(a)
    b = np.radians(b)
    squared_sines = np.sin((b - a) / 2) ** 2
    haversine = squared_sines[..., 1] + np.cos(a[..., 1]) * np.cos(b[..., 1]) * squared_sines[..., 0]
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1)))


def _plausible_degrees(net: Net, xy: Array) -> bool:
    """Tell whether the distances between buses, read as degrees, match the lines' lengths."""
    apart = distance_km(xy[bus_positions(net, "line", "from_bus")], xy[bus_positions(net, "line", "to_bus")])
    length = values(net.line, "length_km", np.nan)
    usable = (apart > 0) & (length > 0)
    at_sea = np.nanmax(np.abs(xy)) < 3  # drawings gather around the origin, where there is no land
    if at_sea or not usable.any():
        return False
    return bool(_MIN_STRAIGHTNESS < np.median(apart[usable] / length[usable]) < _MAX_STRAIGHTNESS)


def _crs(net: Net, xy: Array) -> str:
    crs = option(net, "crs")
    if np.isnan(xy).all():
        raise InputError(
            "The net has no coordinates: net.bus.geo is empty. Add them, or import the feeder from GIS layers."
        )
    if crs == "schematic":
        raise InputError("The net's coordinates are marked as schematic (the option `crs`), so they are no places.")
    if crs is None and not (np.nanmax(np.abs(xy), axis=0) <= (180, 90)).all():
        raise InputError(f"The net's coordinates are not degrees: they are projected or schematic. {_STATE_CRS}")
    if crs is None and not _plausible_degrees(net, xy):
        raise InputError(
            "The net's coordinates look schematic: read as degrees, they do not match the lines' lengths. "
            f"Are they real places? {_STATE_CRS}"
        )
    return crs or WGS84


def transform(points: Array, source: Any, target: Any) -> Array:
    """Move rows of x and y from one coordinate system to another."""
    from pyproj import Transformer

    return np.column_stack(Transformer.from_crs(source, target, always_xy=True).transform(points[:, 0], points[:, 1]))


def local_crs(lonlat: Array) -> str:
    """Name a projection in metres that is true around these places."""
    lon, lat = np.nanmedian(lonlat, axis=0)
    return f"+proj=aeqd +lon_0={lon} +lat_0={lat} +datum=WGS84 +units=m"


def places(net: Net) -> tuple[Array, list[Array]]:
    """Return the buses and the lines' courses in WGS 84, or say why the net has no place."""
    xy = bus_xy(net)
    crs = _crs(net, xy)
    paths = line_paths(net, xy)
    points = np.vstack([xy, *paths])
    known = ~np.isnan(points).any(axis=1)
    if crs != WGS84:
        points[known] = transform(points[known], crs, WGS84)
    if not (np.abs(points[known]) <= (180, 90)).all():
        raise InputError(f"The net's coordinates do not fit {crs}. {_STATE_CRS}")
    lonlat, *courses = np.split(points, np.cumsum([len(xy), *map(len, paths)])[:-1])
    return lonlat, courses


def why_unplaced(net: Net) -> str:
    """Say why the net's coordinates are no places, or nothing if they are."""
    try:
        places(net)
    except InputError as error:
        return str(error)
    return ""
