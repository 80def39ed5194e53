"""Roads with coordinates: OSMnx graphs and line layers, as tables of nodes and edges."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84, distance_km, transform

_NO_CARS = {"footway", "path", "steps", "cycleway", "pedestrian", "bridleway", "corridor", "platform", "elevator"}
_NO_CARS |= {"construction", "proposed", "abandoned", "razed", "raceway", "bus_stop"}
_SAME_PLACE = 7  # decimals of a degree, about a centimetre


def drivable(graph: Any) -> Any:
    """Return the simplified streets of a raw OpenStreetMap graph, without footpaths, buildings and the like."""
    import osmnx as ox

    edges = [(u, v, key) for u, v, key, kind in graph.edges(keys=True, data="highway") if kind and kind not in _NO_CARS]
    if not edges:
        raise InputError("The OpenStreetMap data holds no street for cars. Export an area with highway=* ways.")
    return ox.simplify_graph(graph.edge_subgraph(edges).copy())


def _first(value: Any) -> Any:
    return min(map(str, value)) if isinstance(value, list) else value


def _speeds(graph: Any, fallback: float) -> list[float]:
    """Take a graph's own travel times or speeds. The rest comes from limits as OSMnx imputes it, or ``fallback``."""
    import osmnx as ox

    work = graph.copy()
    for *_, edge in work.edges(data=True):
        edge.setdefault("highway", "road")
    if not all("speed_kph" in edge or "travel_time" in edge for *_, edge in work.edges(data=True)):
        limited = any(pd.notna(_first(edge.get("maxspeed"))) for *_, edge in work.edges(data=True))
        try:
            ox.add_edge_speeds(work, fallback=None if limited else fallback)
        except ValueError:  # no limit was a number
            ox.add_edge_speeds(work, fallback=fallback)
    speeds = []
    for (*_, edge), (*_, imputed) in zip(graph.edges(data=True), work.edges(data=True)):
        timed = edge.get("travel_time", 0) > 0 and edge["length"] > 0
        speed = (
            3.6 * edge["length"] / edge["travel_time"] if timed else edge.get("speed_kph", imputed.get("speed_kph", 0))
        )
        speeds.append(float(speed) if speed > 0 else fallback)
    return speeds


def _moved(shapes: Any, crs: Any) -> Any:
    return shapely.transform(shapes, lambda points: transform(points, crs, WGS84))


def graph_tables(graph: Any, fallback_km_per_h: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a graph's nodes, and its edges with their ``shape``. Two opposite edges that are alike become one."""
    import networkx as nx

    graph = graph if isinstance(graph, nx.MultiDiGraph) else nx.MultiDiGraph(graph)
    if not graph.number_of_edges() or any("x" not in n or "y" not in n for _, n in graph.nodes(data=True)):
        raise InputError("The road graph needs edges, and x and y on every node, as OSMnx gives them.")
    if any("length" not in edge for *_, edge in graph.edges(data=True)):
        raise InputError(
            "The road graph needs a length in metres on every edge. Add it with osmnx.distance.add_edge_lengths."
        )
    crs, labels = graph.graph.get("crs", WGS84), list(graph)
    ids = labels if all(isinstance(label, int | np.integer) for label in labels) else range(len(labels))
    xy, number = np.array([(float(n["x"]), float(n["y"])) for _, n in graph.nodes(data=True)]), dict(zip(labels, ids))
    nodes = pd.DataFrame(transform(xy, crs, WGS84), np.array(ids, np.int64), ["lon", "lat"])
    rows: list[list[Any]] = []
    waiting: dict[tuple[Any, ...], list[int]] = {}
    for (u, v, edge), speed in zip(graph.edges(data=True), _speeds(graph, fallback_km_per_h)):
        alike = round(edge["length"], 3), round(speed, 6)
        if twins := waiting.get((v, u, *alike)):
            rows[twins.pop()][5] = False
        else:
            waiting.setdefault((u, v, *alike), []).append(len(rows))
            name = _first(edge.get("name"))
            rows.append(
                [
                    name if isinstance(name, str) else None,
                    number[u],
                    number[v],
                    edge["length"] / 1000,
                    speed,
                    True,
                    edge.get("geometry"),
                ]
            )
    edges = pd.DataFrame(
        rows, columns=["name", "from_node", "to_node", "length_km", "speed_km_per_h", "oneway", "shape"]
    )
    return nodes, edges.assign(shape=_moved(edges["shape"].to_numpy(), crs))


def _speed(cell: Any) -> float:
    digits = "".join(c for c in str(cell).split(";")[0] if c.isdigit() or c == ".")
    return float(digits) * (1.609344 if "mph" in str(cell) else 1.0) if digits.strip(".") else np.nan


def layer_tables(layer: Any, fallback_km_per_h: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Do the same for a GeoDataFrame of lines. They meet where they share a vertex, so a bridge stays a bridge."""
    layer = layer.rename(columns=lambda key: key if key == layer.geometry.name else str(key).lower())
    layer = layer.to_crs(WGS84).explode(ignore_index=True)
    layer = layer[
        (layer.geom_type == "LineString") & ~layer.is_empty & ~layer.get("highway", layer.geom_type).isin(_NO_CARS)
    ]
    if layer.empty:
        raise InputError("The road layer holds no lines. Choose a layer of streets.")
    points, owner = shapely.get_coordinates(layer.geometry.to_numpy(), return_index=True)
    places, vertex, uses = np.unique(points.round(_SAME_PLACE), axis=0, return_inverse=True, return_counts=True)
    first, last = np.diff(owner, prepend=-1) != 0, np.diff(owner, append=-1) != 0
    cuts = np.flatnonzero(first | last | (uses[vertex] > 1))
    starts, stops = cuts[:-1][~last[cuts[:-1]]], cuts[1:][~last[cuts[:-1]]]
    along = np.append(0, np.cumsum(distance_km(points[:-1], points[1:])))
    source = layer.iloc[owner[starts]].reindex(columns=["name", "oneway", "speed_km_per_h", "speed_kph", "maxspeed"])
    way = source["oneway"].astype(str).str.lower().to_numpy()
    backward = np.isin(way, ["-1", "t", "reverse"])  # T and F are those of Geofabrik's extracts
    speeds = (
        source[["speed_km_per_h", "speed_kph", "maxspeed"]]
        .map(_speed)
        .where(lambda cells: cells > 0)
        .bfill(axis=1)
        .iloc[:, 0]
    )
    edges = pd.DataFrame({"name": [name if isinstance(name, str) else None for name in source["name"]]})
    edges["from_node"], edges["to_node"] = np.where(
        backward, [vertex[stops], vertex[starts]], [vertex[starts], vertex[stops]]
    )
    edges["length_km"], edges["speed_km_per_h"] = (
        along[stops] - along[starts],
        speeds.fillna(fallback_km_per_h).to_numpy(),
    )
    edges["oneway"] = backward | np.isin(way, ["yes", "true", "1", "1.0", "f"])
    edges["shape"] = [
        shapely.linestrings(points[a : b + 1][:: -1 if back else 1]) for a, b, back in zip(starts, stops, backward)
    ]
    used = np.unique(vertex[cuts])
    return pd.DataFrame(places[used], used, ["lon", "lat"]), edges
