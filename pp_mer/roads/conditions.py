"""Closed and congested roads."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import shapely

from pp_mer.common.arguments import number
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84
from pp_mer.roads.geometry import roads_are_placed, stored_shapes
from pp_mer.tables.checks import table
from pp_mer.tables.edit import replace


def _inside(net: Net, area: Any) -> Array:
    if not roads_are_placed(net):
        raise InputError("The roads have no coordinates, so an area cannot select any. List the roads instead.")
    if hasattr(area, "crs"):
        if area.crs is None:
            raise InputError("The area has no coordinate system. Give it one with set_crs.")
        area = area.to_crs(WGS84).geometry.make_valid().union_all()
    if not area.is_empty and not (np.abs(shapely.bounds(area)) <= (180, 90, 180, 90)).all():
        raise InputError("The area is not in longitude and latitude. Pass a GeoDataFrame with its coordinate system.")
    return shapely.intersects(area, stored_shapes(net))


def _selected(net: Net, roads: Any) -> Array:
    edges = table(net, "road_edge")
    if edges.empty:
        raise InputError("The net has no roads. Attach some with attach_roads.")
    if roads is None:
        return np.ones(len(edges), bool)
    if isinstance(roads, shapely.Geometry) or hasattr(roads, "crs"):
        return _inside(net, roads)
    chosen, names = np.zeros(len(edges), bool), edges["name"].astype(str).str.casefold().to_numpy()
    for road in roads if isinstance(roads, Iterable) and not isinstance(roads, str) else [roads]:
        if isinstance(road, tuple | list):
            found = (
                edges["from_node"].isin(road) & edges["to_node"].isin(road) & (edges["from_node"] != edges["to_node"])
            ).to_numpy()
        else:
            found = names == road.strip().casefold() if isinstance(road, str) else edges.index == road
        if not found.any():
            raise InputError(f"No road {road!r} in net.road_edge. Give its index, its name, or the pair of its nodes.")
        chosen |= found
    return chosen


def _set(net: Net, roads: Any, column: str, value: Any) -> Array:
    chosen, edges = _selected(net, roads), table(net, "road_edge")
    replace(net, {"road_edge": edges.assign(**{column: np.where(chosen, value, edges[column])})})
    return edges.index[chosen].to_numpy()


def close_roads(net: Net, roads: Any = None, *, closed: bool = True) -> Array:
    """Close roads to all vehicles, or with ``closed=False`` open them again. Return their indices in ``net.road_edge``.

    ``roads`` is a list of indices, street names or node pairs; an area such as a flood, as a GeoDataFrame or as a
    Shapely geometry in WGS 84; or None for all.
    """
    return _set(net, roads, "closed", closed)


def congest_roads(net: Net, factor: float, roads: Any = None) -> Array:
    """Set the factor on the driving hours of ``roads``, given as for :func:`close_roads`. Return their indices."""
    return _set(net, roads, "congestion", number("factor", factor, strict=True))
