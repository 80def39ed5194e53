"""Roads with coordinates: OSMnx graphs and line layers, as tables of nodes and edges."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.files import reading
from pp_mer.common.types import Array
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84, distance_km, transform
from pp_mer.roads import tags

_SAME_PLACE = 7  # decimals of a degree, about a centimetre
_KM_PER_H_PER_M_PER_S = 3.6
_NO_STREET = "The road data holds no street that a truck can use. Export an area with highway=* ways for cars."


class _Edge(NamedTuple):
    """A row of the edge table."""

    name: str | None
    from_node: int
    to_node: int
    length_km: float
    speed_km_per_h: float
    oneway: bool
    bridge: bool
    shape: Any


@contextmanager
def osmnx_settings(**settings: Any) -> Iterator[None]:
    """Have OSMnx keep the tags that say who may drive and which way, and use these settings, for the time of a block."""
    import osmnx as ox

    settings["useful_tags_way"] = sorted({*ox.settings.useful_tags_way, *tags.ACCESS_TAGS})
    settings["all_oneway"] = True  # leaves the tag as it is, and the way back to ``drivable``
    before = {key: getattr(ox.settings, key) for key in settings}
    vars(ox.settings).update(settings)
    try:
        yield
    finally:
        vars(ox.settings).update(before)


def drivable(graph: Any) -> Any:
    """Return the simplified streets of a graph read under ``osmnx_settings``, without footpaths and the like."""
    import osmnx as ox

    ways = graph.edges(keys=True, data=True)
    streets = [(start, end, key) for start, end, key, way in ways if way.get("highway") and tags.is_drivable(way)]
    if not streets:
        raise InputError(_NO_STREET)
    graph = graph.edge_subgraph(streets).copy()
    for start, end, way in list(graph.edges(data=True)):
        way["oneway"] = tags.direction(way) != 0  # OSMnx has turned round a way that runs against its nodes
        if not way["oneway"]:
            graph.add_edge(end, start, **(way | {"reversed": True}))
    # A bridge stays an edge of its own, so that a flood can close the road on either side of it.
    return ox.simplify_graph(graph, edge_attrs_differ=["bridge"])


def _single_tag(value: Any) -> Any:
    """Pick one value, the same each time, where OSMnx merged several ways into a list."""
    return min(map(str, value), default=None) if isinstance(value, list) else value


def _street_name(value: Any) -> str | None:
    return value if isinstance(value, str) and value else None


def _edge_data(graph: Any) -> list[dict[str, Any]]:
    return [edge for *_, edge in graph.edges(data=True)]


def _with_imputed_speeds(graph: Any, fallback_km_per_h: float) -> Any:
    """Return a copy in which OSMnx has derived ``speed_kph`` from the speed limits, if any edge needs that."""
    import osmnx as ox

    copy = graph.copy()
    edges = _edge_data(copy)
    if all("speed_kph" in edge or "travel_time" in edge for edge in edges):
        return copy
    for edge in edges:
        edge.setdefault("highway", "road")  # OSMnx imputes by this class
    has_limits = any(pd.notna(_single_tag(edge.get("maxspeed"))) for edge in edges)
    try:
        ox.add_edge_speeds(copy, fallback=None if has_limits else fallback_km_per_h)
    except ValueError:  # no limit was a number
        ox.add_edge_speeds(copy, fallback=fallback_km_per_h)
    return copy


def _graph_speeds(graph: Any, fallback_km_per_h: float) -> list[float]:
    """Take a graph's own travel times or speeds. The rest comes from limits as OSMnx imputes it, or the fallback."""
    speeds = []
    for edge, imputed in zip(_edge_data(graph), _edge_data(_with_imputed_speeds(graph, fallback_km_per_h))):
        if edge.get("travel_time", 0) > 0 and edge["length"] > 0:
            speed = _KM_PER_H_PER_M_PER_S * edge["length"] / edge["travel_time"]
        else:
            speed = edge.get("speed_kph", imputed.get("speed_kph", 0))
        speeds.append(float(speed) if speed > 0 else fallback_km_per_h)
    return speeds


def _check_graph(graph: Any) -> None:
    placed = all("x" in node and "y" in node for _, node in graph.nodes(data=True))
    if not graph.number_of_edges() or not placed:
        raise InputError("The road graph needs edges, and x and y on every node, as OSMnx gives them.")
    if not all(isinstance(edge.get("length"), Real) for edge in _edge_data(graph)):
        raise InputError(
            "The road graph needs a length in metres on every edge. Add it with osmnx.distance.add_edge_lengths."
        )


def _only_streets(graph: Any) -> Any:
    """Return a graph without the ways that a truck cannot use. OSMnx's networks "all" and "walk" have such."""
    ways = graph.edges(keys=True, data=True)
    barred = [(start, end, key) for start, end, key, way in ways if not tags.is_drivable(way)]
    if len(barred) == graph.number_of_edges():
        raise InputError(_NO_STREET)
    if barred:
        graph = graph.copy()
        graph.remove_edges_from(barred)
    return graph


def _graph_edges(graph: Any, node_id: dict[Any, int], fallback_km_per_h: float) -> pd.DataFrame:
    """Tabulate a directed graph's edges. Two opposite ones of equal length and speed become one two-way road."""
    rows: list[_Edge] = []
    unpaired: dict[tuple[Any, ...], list[int]] = {}
    for (start, end, edge), speed in zip(graph.edges(data=True), _graph_speeds(graph, fallback_km_per_h)):
        length_and_speed = (round(edge["length"], 3), round(speed, 6))
        opposites = unpaired.get((end, start, length_and_speed))
        if opposites:
            row = opposites.pop()
            rows[row] = rows[row]._replace(oneway=False)
            continue
        unpaired.setdefault((start, end, length_and_speed), []).append(len(rows))
        name = _street_name(_single_tag(edge.get("name")))
        bridge = tags.is_bridge(edge)
        length_km = edge["length"] / 1000
        rows.append(_Edge(name, node_id[start], node_id[end], length_km, speed, True, bridge, edge.get("geometry")))
    return pd.DataFrame(rows)


def graph_tables(graph: Any, fallback_km_per_h: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a graph's nodes, and its edges with their ``shape``, in WGS 84."""
    import networkx as nx

    if not isinstance(graph, nx.MultiDiGraph):
        graph = nx.MultiDiGraph(graph)
    _check_graph(graph)
    graph = _only_streets(graph)
    crs = graph.graph.get("crs", WGS84)
    labels = list(graph)
    numbered = all(isinstance(label, int | np.integer) for label in labels)
    ids = labels if numbered else range(len(labels))
    xy = np.array([(float(node["x"]), float(node["y"])) for _, node in graph.nodes(data=True)])
    with reading("The road graph", f"a map in the coordinate system {crs}"):
        lonlat = transform(xy, crs, WGS84)
    nodes = pd.DataFrame(lonlat, np.array(ids, np.int64), ["lon", "lat"])
    edges = _graph_edges(graph, dict(zip(labels, ids)), fallback_km_per_h)
    shapes = shapely.transform(edges["shape"].to_numpy(), lambda points: transform(points, crs, WGS84))
    return nodes, edges.assign(shape=shapes)


def _street_lines(layer: Any) -> tuple[Array, list[dict[str, Any]]]:
    """Return a layer's single lines that trucks can use, in WGS 84, and the tags of each."""
    fields = pd.DataFrame(layer).drop(columns=layer.geometry.name)
    lines, feature_of = shapely.get_parts(layer.geometry.to_crs(WGS84).to_numpy(), return_index=True)
    is_line = (shapely.get_type_id(lines) == shapely.GeometryType.LINESTRING) & ~shapely.is_empty(lines)
    if not is_line.any():
        raise InputError("The road layer holds no lines. Choose a layer of streets.")
    lines = lines[is_line]
    if not np.isfinite(shapely.get_coordinates(lines)).all():
        raise InputError("The roads' coordinates do not fit their coordinate system. State the right one in the layer.")
    ways = tags.layer_tags(fields.iloc[feature_of[is_line]])
    usable = [position for position, way in enumerate(ways) if tags.is_drivable(way)]
    if not usable:
        raise InputError(_NO_STREET)
    return lines[usable], [ways[position] for position in usable]


def _segments(line_of: Array, shared: Array) -> tuple[Array, Array]:
    """Cut the lines at the points that they share. Return the first and the last point of each piece."""
    begins_line = np.diff(line_of, prepend=-1) != 0
    ends_line = np.diff(line_of, append=-1) != 0
    cuts = np.flatnonzero(begins_line | ends_line | shared)
    same_line = ~ends_line[cuts[:-1]]
    return cuts[:-1][same_line], cuts[1:][same_line]


def layer_tables(layer: Any, fallback_km_per_h: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the nodes and edges of a GeoDataFrame of lines. They meet at shared vertices, so a bridge stays a bridge."""
    lines, ways = _street_lines(layer)
    points, line_of = shapely.get_coordinates(lines, return_index=True)
    places, node_of, uses = np.unique(points.round(_SAME_PLACE), axis=0, return_inverse=True, return_counts=True)
    starts, stops = _segments(line_of, shared=uses[node_of] > 1)
    along_km = np.append(0, np.cumsum(distance_km(points[:-1], points[1:])))
    way_of_edge = line_of[starts]
    direction = np.array(tags.directions(ways))[way_of_edge]
    speeds = np.array([tags.stated_speed(way) or fallback_km_per_h for way in ways])
    backward = direction < 0  # such a street is turned round, to run the way that cars do
    shapes = []
    for start, stop, turned in zip(starts, stops, backward):
        course = points[start : stop + 1]
        shapes.append(shapely.linestrings(course[::-1] if turned else course))
    columns = {
        "name": [_street_name(_single_tag(ways[way].get("name"))) for way in way_of_edge],
        "from_node": node_of[np.where(backward, stops, starts)],
        "to_node": node_of[np.where(backward, starts, stops)],
        "length_km": along_km[stops] - along_km[starts],
        "speed_km_per_h": speeds[way_of_edge],
        "oneway": direction != 0,
        "bridge": np.array([tags.is_bridge(way) for way in ways])[way_of_edge],
        "shape": shapes,
    }
    used = np.union1d(node_of[starts], node_of[stops])
    return pd.DataFrame(places[used], used, ["lon", "lat"]), pd.DataFrame(columns)
