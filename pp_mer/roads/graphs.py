"""Roads with coordinates: OSMnx graphs and line layers, as tables of nodes and edges."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.types import Array
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84, distance_km, transform

_NO_CARS = {"footway", "path", "steps", "cycleway", "pedestrian", "bridleway", "corridor", "platform", "elevator"}
_NO_CARS |= {"construction", "proposed", "abandoned", "razed", "raceway", "bus_stop"}
_SAME_PLACE = 7  # decimals of a degree, about a centimetre
_KM_PER_MILE = 1.609344
_KM_PER_H_PER_M_PER_S = 3.6
_SPEED_COLUMNS = ["speed_km_per_h", "speed_kph", "maxspeed"]  # of a layer; the first with a value counts
# Values of a layer's column `oneway`. T and F are those of Geofabrik's extracts.
_ONEWAY_FORWARD = ["yes", "true", "1", "1.0", "f"]
_ONEWAY_BACKWARD = ["-1", "t", "reverse"]


class _Edge(NamedTuple):
    """A row of the edge table."""

    name: str | None
    from_node: int
    to_node: int
    length_km: float
    speed_km_per_h: float
    oneway: bool
    shape: Any


def drivable(graph: Any) -> Any:
    """Return the simplified streets of a raw OpenStreetMap graph, without footpaths, buildings and the like."""
    import osmnx as ox

    edges = [(u, v, key) for u, v, key, kind in graph.edges(keys=True, data="highway") if kind and kind not in _NO_CARS]
    if not edges:
        raise InputError("The OpenStreetMap data holds no street for cars. Export an area with highway=* ways.")
    return ox.simplify_graph(graph.edge_subgraph(edges).copy())


def _single_tag(value: Any) -> Any:
    """Pick one value, the same each time, where OSMnx merged several ways into a list."""
    return min(map(str, value)) if isinstance(value, list) else value


def _street_name(value: Any) -> str | None:
    return value if isinstance(value, str) else None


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
    if any("length" not in edge for edge in _edge_data(graph)):
        raise InputError(
            "The road graph needs a length in metres on every edge. Add it with osmnx.distance.add_edge_lengths."
        )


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
        length_km = edge["length"] / 1000
        rows.append(_Edge(name, node_id[start], node_id[end], length_km, speed, True, edge.get("geometry")))
    return pd.DataFrame(rows)


def graph_tables(graph: Any, fallback_km_per_h: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a graph's nodes, and its edges with their ``shape``, in WGS 84."""
    import networkx as nx

    if not isinstance(graph, nx.MultiDiGraph):
        graph = nx.MultiDiGraph(graph)
    _check_graph(graph)
    crs = graph.graph.get("crs", WGS84)
    labels = list(graph)
    numbered = all(isinstance(label, int | np.integer) for label in labels)
    ids = labels if numbered else range(len(labels))
    xy = np.array([(float(node["x"]), float(node["y"])) for _, node in graph.nodes(data=True)])
    nodes = pd.DataFrame(transform(xy, crs, WGS84), np.array(ids, np.int64), ["lon", "lat"])
    edges = _graph_edges(graph, dict(zip(labels, ids)), fallback_km_per_h)
    shapes = shapely.transform(edges["shape"].to_numpy(), lambda points: transform(points, crs, WGS84))
    return nodes, edges.assign(shape=shapes)


def _parse_speed(cell: Any) -> float:
    """Read km/h from a cell such as 50, "30 mph" or "50;70"; NaN if it holds no number."""
    text = str(cell)
    first_value = text.split(";")[0]
    digits = "".join(character for character in first_value if character.isdigit() or character == ".")
    if not digits.strip("."):
        return np.nan
    return float(digits) * (_KM_PER_MILE if "mph" in text else 1.0)


def _layer_speeds(attributes: pd.DataFrame, fallback_km_per_h: float) -> Array:
    speeds = attributes[_SPEED_COLUMNS].map(_parse_speed)
    first_stated = speeds.where(speeds > 0).bfill(axis=1).iloc[:, 0]
    return first_stated.fillna(fallback_km_per_h).to_numpy()


def _street_lines(layer: Any) -> Any:
    """Return a layer's single lines that cars may use, in WGS 84 and with lower-case column names."""
    geometry_column = layer.geometry.name
    layer = layer.rename(columns=lambda key: key if key == geometry_column else str(key).lower())
    layer = layer.to_crs(WGS84).explode(ignore_index=True)
    usable = (layer.geom_type == "LineString") & ~layer.is_empty
    if "highway" in layer:
        usable &= ~layer["highway"].isin(_NO_CARS)
    if not usable.any():
        raise InputError("The road layer holds no lines. Choose a layer of streets.")
    return layer[usable]


def _segments(line_of: Array, shared: Array) -> tuple[Array, Array]:
    """Cut the lines at the points that they share. Return the first and the last point of each piece."""
    begins_line = np.diff(line_of, prepend=-1) != 0
    ends_line = np.diff(line_of, append=-1) != 0
    cuts = np.flatnonzero(begins_line | ends_line | shared)
    same_line = ~ends_line[cuts[:-1]]
    return cuts[:-1][same_line], cuts[1:][same_line]


def layer_tables(layer: Any, fallback_km_per_h: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the nodes and edges of a GeoDataFrame of lines. They meet at shared vertices, so a bridge stays a bridge."""
    layer = _street_lines(layer)
    points, line_of = shapely.get_coordinates(layer.geometry.to_numpy(), return_index=True)
    places, node_of, uses = np.unique(points.round(_SAME_PLACE), axis=0, return_inverse=True, return_counts=True)
    starts, stops = _segments(line_of, shared=uses[node_of] > 1)
    along_km = np.append(0, np.cumsum(distance_km(points[:-1], points[1:])))
    attributes = layer.iloc[line_of[starts]].reindex(columns=["name", "oneway", *_SPEED_COLUMNS])
    oneway = attributes["oneway"].astype(str).str.lower().to_numpy()
    backward = np.isin(oneway, _ONEWAY_BACKWARD)  # such a street is turned round, to run the way that cars do
    shapes = []
    for start, stop, turned in zip(starts, stops, backward):
        course = points[start : stop + 1]
        shapes.append(shapely.linestrings(course[::-1] if turned else course))
    columns = {
        "name": [_street_name(name) for name in attributes["name"]],
        "from_node": node_of[np.where(backward, stops, starts)],
        "to_node": node_of[np.where(backward, starts, stops)],
        "length_km": along_km[stops] - along_km[starts],
        "speed_km_per_h": _layer_speeds(attributes, fallback_km_per_h),
        "oneway": backward | np.isin(oneway, _ONEWAY_FORWARD),
        "shape": shapes,
    }
    used = np.union1d(node_of[starts], node_of[stops])
    return pd.DataFrame(places[used], used, ["lon", "lat"]), pd.DataFrame(columns)
