"""Closed and congested roads."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.arguments import number
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84
from pp_mer.roads.geometry import roads_are_placed, stored_shapes
from pp_mer.tables.checks import table
from pp_mer.tables.edit import replace


def _inside(net: Net, area: Any) -> Array:
    """Mark the roads that touch an area."""
    if not roads_are_placed(net):
        raise InputError("The roads have no coordinates, so an area cannot select any. List the roads instead.")
    if hasattr(area, "crs"):
        if area.crs is None:
            raise InputError("The area has no coordinate system. Give it one with set_crs.")
        area = area.to_crs(WGS84).geometry.make_valid().union_all()
    if not area.is_empty and not (np.abs(shapely.bounds(area)) <= (180, 90, 180, 90)).all():
        raise InputError("The area is not in longitude and latitude. Pass a GeoDataFrame with its coordinate system.")
    return shapely.intersects(area, stored_shapes(net))


def _matching(edges: pd.DataFrame, names: Array, road: Any) -> Array:
    """Mark the edges that one road stands for: a pair of nodes in either order, a street name, or an index."""
    if isinstance(road, tuple | list):
        between = edges["from_node"].isin(road) & edges["to_node"].isin(road)
        is_loop = edges["from_node"] == edges["to_node"]
        return (between & ~is_loop).to_numpy()
    if isinstance(road, str):
        return names == road.strip().casefold()
    return edges.index == road


def _selected(net: Net, roads: Any) -> Array:
    """Mark the edges that ``roads`` names, in any of the forms that :func:`close_roads` takes."""
    edges = table(net, "road_edge")
    if edges.empty:
        raise InputError("The net has no roads. Attach some with attach_roads.")
    if roads is None:
        return np.ones(len(edges), bool)
    if isinstance(roads, shapely.Geometry) or hasattr(roads, "crs"):
        return _inside(net, roads)
    if isinstance(roads, str) or not isinstance(roads, Iterable):
        roads = [roads]
    names = edges["name"].astype(str).str.casefold().to_numpy()
    chosen = np.zeros(len(edges), bool)
    for road in roads:
        found = _matching(edges, names, road)
        if not found.any():
            raise InputError(f"No road {road!r} in net.road_edge. Give its index, its name, or the pair of its nodes.")
        chosen |= found
    return chosen


def _set_columns(net: Net, roads: Any, **values: Any) -> Array:
    chosen = _selected(net, roads)
    edges = table(net, "road_edge")
    cells = {column: np.where(chosen, value, edges[column]) for column, value in values.items()}
    replace(net, {"road_edge": edges.assign(**cells)})
    return edges.index[chosen].to_numpy()


def close_roads(net: Net, roads: Any = None, *, closed: bool = True) -> Array:
    """Close roads to all vehicles, or open them again.

    Parameters
    ----------
    net : pandapowerNet
        The net with its roads, which is changed in place.
    roads : list, GeoDataFrame, Shapely geometry or None
        A list of indices, street names or node pairs; an area, as a GeoDataFrame or as a Shapely
        geometry in WGS 84; or None for all.
    closed : bool
        False opens the roads.

    Returns
    -------
    array of int
        Their indices in ``net.road_edge``.
    """
    return _set_columns(net, roads, closed=closed, flooded=False)  # the user's word outlasts a flood


def congest_roads(net: Net, factor: float, roads: Any = None) -> Array:
    """Set the factor on the driving hours of roads.

    Parameters
    ----------
    net : pandapowerNet
        The net with its roads, which is changed in place.
    factor : float
        Above 0. With 2 a drive takes twice as long as on the free road. It replaces any earlier factor.
    roads : list, GeoDataFrame, Shapely geometry or None
        As for :func:`close_roads`; None for all.

    Returns
    -------
    array of int
        Their indices in ``net.road_edge``.
    """
    return _set_columns(net, roads, congestion=number("factor", factor, strict=True))
