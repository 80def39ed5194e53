"""Giving each bus its stop on the nearest road that vehicles can reach and leave."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from shapely.ops import substring

from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84, distance_km, local_crs, places, transform
from pp_mer.feeder.view import read_topology
from pp_mer.roads.geometry import edge_shapes

_SAME_STOP_M = 0.5  # stops closer than this share a node; less would cut roads into slivers
_MOST_POINTS = 1000  # in one edge's WKT, so that it fits a cell in Excel


def _main_network(nodes: pd.DataFrame, edges: pd.DataFrame) -> Array:
    """Mark the edges of the longest part in which every node reaches every other."""
    ends = np.array([nodes.index.get_indexer(edges[key]) for key in ("from_node", "to_node")], np.int32)
    two_way = ~edges["oneway"].to_numpy()
    arcs = np.hstack([ends, ends[::-1, two_way]])
    graph = coo_array((np.ones(arcs.shape[1]), arcs), (len(nodes), len(nodes)))
    _, part_of_node = connected_components(graph, connection="strong")
    from_part, to_part = part_of_node[ends]
    inside = from_part == to_part
    if not inside.any():
        raise InputError(
            "The roads form no round trip anywhere: all are one-way and lead away. Check the column `oneway`."
        )
    # The small addition lets a part whose roads have no length still beat one with no roads.
    counted_km = np.where(inside, edges["length_km"].to_numpy() + 1e-9, 0.0)
    longest = np.argmax(np.bincount(from_part, counted_km))
    return inside & (from_part == longest)


def located_buses(net: Net) -> Array:
    """Return each bus's longitude and latitude. One with none takes those across a switch or transformer."""
    of_buses = places(net)[0]
    active, branches, _ = read_topology(net)
    lonlat = np.full((len(active), 2), np.nan)  # there are more nodes than buses
    lonlat[: len(of_buses)] = of_buses
    ends = branches.ends[branches.table != "line"]
    node, neighbour = np.vstack([ends, ends[:, ::-1]]).T
    while True:
        unplaced = np.isnan(lonlat[:, 0])
        inherits = unplaced[node] & ~unplaced[neighbour]
        if not inherits.any():
            return lonlat[: len(net.bus)]
        lonlat[node[inherits]] = lonlat[neighbour[inherits]]


def _wkt(shapes: Array) -> Array:
    """Write the courses as text, the longest thinned. A straight edge needs none, as its nodes give its course."""
    counts = shapely.get_num_coordinates(shapes)
    for i in np.flatnonzero(counts > _MOST_POINTS):
        kept = np.linspace(0, counts[i] - 1, _MOST_POINTS).astype(int)
        shapes[i] = shapely.linestrings(shapely.get_coordinates(shapes[i])[kept])
    return shapely.to_wkt(np.where(counts > 2, shapes, np.array(None)), rounding_precision=7)


def _projected(shapes: Array, source: Any, target: Any) -> Array:
    return shapely.transform(shapes, lambda points: transform(points, source, target))


def _far_apart(lonlat: Array, nodes: pd.DataFrame) -> InputError:
    of_net = np.nanmedian(lonlat, axis=0)
    of_roads = nodes[["lon", "lat"]].median().to_numpy()
    return InputError(
        f"The roads lie nowhere near the net: around {of_roads.round(3).tolist()} against {of_net.round(3).tolist()} "
        f"in longitude and latitude, {distance_km(of_net, of_roads):,.0f} km apart. Check the coordinate system of "
        "both (set_options(net, crs=...) or --crs), and whether x and y are swapped. If they are right, raise "
        "max_snap_km."
    )


class _RoadCutter:
    """Cuts edges where buses stop, and collects the pieces and the new nodes. It works in a projection in metres."""

    def __init__(self, first_free_node: int) -> None:
        self.pieces: list[dict[str, Any]] = []
        self.new_nodes: dict[int, Array] = {}
        self._first_free_node = first_free_node

    def cut(self, edge: dict[str, Any], line: Any, along_m: Array) -> Array:
        """Cut one edge at these distances from its start, and return the node at each."""
        stops = np.zeros(len(along_m), np.int64)
        start_m = 0.0
        start_node = edge["from_node"]
        for i in np.argsort(along_m, kind="stable"):
            if line.length - along_m[i] < _SAME_STOP_M:
                stops[i] = edge["to_node"]
                continue
            if along_m[i] - start_m >= _SAME_STOP_M:
                node = self._first_free_node + len(self.new_nodes)
                self.new_nodes[node] = shapely.get_coordinates(line.interpolate(along_m[i]))[0]
                self._add_piece(edge | {"from_node": start_node, "to_node": node}, line, start_m, along_m[i])
                start_m = along_m[i]
                start_node = node
            stops[i] = start_node
        self._add_piece(edge | {"from_node": start_node}, line, start_m, line.length)
        return stops

    def _add_piece(self, edge: dict[str, Any], line: Any, start_m: float, end_m: float) -> None:
        # The stated length is shared out, since it may differ from that of the drawn course.
        share = (end_m - start_m) / line.length if line.length else 1.0
        shape = substring(line, start_m, end_m) if end_m > start_m else line
        self.pieces.append(edge | {"length_km": edge["length_km"] * share, "shape": shape})


def snap(net: Net, nodes: pd.DataFrame, edges: pd.DataFrame, max_snap_km: float) -> dict[str, pd.DataFrame]:
    """Make the road tables, cutting edges where buses stop. A bus farther than ``max_snap_km`` gets no road."""
    lonlat = located_buses(net)
    crs = local_crs(lonlat)
    if not (np.abs(nodes[["lon", "lat"]].to_numpy()) <= (180, 90)).all():
        raise InputError(
            "The roads' coordinates do not fit their coordinate system. State the right one in the graph or layer."
        )
    edges = edges.reset_index(drop=True)
    edges["shape"] = edge_shapes(nodes, edges, edges["shape"].to_numpy())

    # Find each bus's nearest point on the main network, in metres.
    main = np.flatnonzero(_main_network(nodes, edges))
    lines = _projected(edges["shape"].to_numpy()[main], WGS84, crs)
    buses = np.flatnonzero(~np.isnan(lonlat[:, 0]))
    points = shapely.points(transform(lonlat[buses], WGS84, crs))
    (_, nearest), metres = shapely.STRtree(lines).query_nearest(points, all_matches=False, return_distance=True)
    near = metres <= 1000 * max_snap_km
    if not near.any():
        raise _far_apart(lonlat, nodes)
    buses = buses[near]
    nearest = nearest[near]
    along_m = shapely.line_locate_point(lines[nearest], points[near])

    cutter = _RoadCutter(first_free_node=int(nodes.index.max()) + 1)
    stops = np.zeros(len(buses), np.int64)
    with_stops = np.unique(nearest)
    for i in with_stops:
        on_edge = nearest == i
        stops[on_edge] = cutter.cut(edges.iloc[main[i]].to_dict(), lines[i], along_m[on_edge])

    pieces = pd.DataFrame(cutter.pieces)
    pieces["shape"] = _projected(pieces["shape"].to_numpy(), crs, WGS84)
    edges = pd.concat([edges.drop(main[with_stops]), pieces], ignore_index=True)
    if cutter.new_nodes:
        new_lonlat = transform(np.array(list(cutter.new_nodes.values())), crs, WGS84)
        nodes = pd.concat([nodes, pd.DataFrame(new_lonlat, list(cutter.new_nodes), ["lon", "lat"])])
    return {
        "road_node": nodes,
        "road_edge": edges.drop(columns="shape").assign(wkt=_wkt(edges["shape"].to_numpy(copy=True))),
        "road_access": pd.DataFrame({"bus": net.bus.index[buses], "node": stops, "snap_km": metres[near] / 1000}),
    }
