"""The courses of roads and of routes."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.roads.routing import Router, positions
from pp_mer.tables.access import designations, has_rows


def edge_shapes(nodes: pd.DataFrame, edges: pd.DataFrame, given: Array) -> Array:
    """Return each edge's course: the ``given`` one, or straight between its nodes."""
    starts = nodes.loc[edges["from_node"], ["lon", "lat"]].to_numpy(float)
    ends = nodes.loc[edges["to_node"], ["lon", "lat"]].to_numpy(float)
    straight = shapely.linestrings(np.stack([starts, ends], axis=1))
    return np.where(pd.isna(given), straight, given)


def roads_are_placed(net: Net) -> bool:
    """Tell whether the net has roads with coordinates."""
    return has_rows(net, "road_edge") and bool(net.road_node["lon"].notna().all())


def stored_shapes(net: Net, rows: Any = slice(None)) -> Array:
    """Return the courses of the net's roads, by position."""
    edges = net.road_edge.iloc[rows]
    wkt = edges["wkt"].where(edges["wkt"].notna(), None)  # Shapely takes None for a missing shape, but not NaN
    return edge_shapes(net.road_node, edges, shapely.from_wkt(wkt.to_numpy()))


def route_shape(net: Net, steps: list[tuple[int, bool]]) -> Any:
    """Join the edges of a route into one line; None if the roads have no coordinates or the route no length."""
    if not steps or not roads_are_placed(net):
        return None
    shapes = stored_shapes(net, [edge for edge, _ in steps])
    parts: list[Array] = []
    for shape, (_, backward) in zip(shapes, steps):
        points = shapely.get_coordinates(shape)
        if backward:
            points = points[::-1]
        parts.append(points[1:] if parts else points)  # an edge begins where the last one ended
    return shapely.linestrings(np.vstack(parts))


def road_route(net: Net, from_bus: int, to_bus: int, *, weight: str = "time") -> Summary:
    """Return the fastest or the shortest route between two buses.

    Parameters
    ----------
    net : pandapowerNet
        The net. With no roads attached, the route runs along the lines.
    from_bus, to_bus : int
        Index labels of ``net.bus``.
    weight : {"time", "length"}
        What the route keeps least.

    Returns
    -------
    Summary
        ``distance_km``, ``time_h``, the ``edges`` of ``net.road_edge`` in order, and the ``geometry``: a Shapely line
        in WGS 84, or None if the roads have no coordinates.
    """
    router = Router(net)
    start, end = positions(net, [from_bus, to_bus], "road_route")
    found = router.route(start, end, weight)
    if found is None:
        origin, destination = designations(net, "bus", [from_bus, to_bus])
        raise InputError(
            f"No open road leads from {origin} to {destination}. road_distances shows what can be reached."
        )
    steps, km, hours = found
    edges = net.road_edge.index[[edge for edge, _ in steps]].tolist() if router.on_roads else []
    return Summary(distance_km=km, time_h=hours, edges=edges, geometry=route_shape(net, steps))
