"""Giving each bus its stop on the nearest road that vehicles can reach and leave."""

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

_SAME_STOP_M = 0.5
_MOST_POINTS = 1000  # in one edge's WKT, so that it fits a cell in Excel


def _main_network(nodes: pd.DataFrame, edges: pd.DataFrame) -> Array:
    """Mark the edges of the longest part in which every node reaches every other."""
    ends = np.array([nodes.index.get_indexer(edges[key]) for key in ("from_node", "to_node")], np.int32)
    arcs = np.hstack([ends, ends[::-1, ~edges["oneway"].to_numpy()]])
    label = connected_components(coo_array((np.ones(arcs.shape[1]), arcs), (len(nodes),) * 2), connection="strong")[1][
        ends
    ]
    inside = label[0] == label[1]
    if not inside.any():
        raise InputError(
            "The roads form no round trip anywhere: all are one-way and lead away. Check the column `oneway`."
        )
    return inside & (
        label[0] == np.argmax(np.bincount(label[0], edges["length_km"].to_numpy() * inside + 1e-9 * inside))
    )


def located_buses(net: Net) -> Array:
    """Return each bus's longitude and latitude. One with none takes those across a switch or transformer."""
    lonlat, (active, branches, _) = places(net)[0], read_topology(net)
    lonlat, ends = (
        np.vstack([lonlat, np.full((len(active) - len(lonlat), 2), np.nan)]),
        branches.ends[branches.table != "line"],
    )
    ends = np.vstack([ends, ends[:, ::-1]])
    while (heirs := np.isnan(lonlat[ends[:, 0], 0]) & ~np.isnan(lonlat[ends[:, 1], 0])).any():
        lonlat[ends[heirs, 0]] = lonlat[ends[heirs, 1]]
    return lonlat[: len(net.bus)]


def _wkt(shapes: Array) -> Array:
    counts = shapely.get_num_coordinates(shapes)
    for i in np.flatnonzero(counts > _MOST_POINTS):
        shapes[i] = shapely.linestrings(
            shapely.get_coordinates(shapes[i])[np.linspace(0, counts[i] - 1, _MOST_POINTS).astype(int)]
        )
    return shapely.to_wkt(np.where(counts > 2, shapes, np.array(None)), rounding_precision=7)


def snap(net: Net, nodes: pd.DataFrame, edges: pd.DataFrame, max_snap_km: float) -> dict[str, pd.DataFrame]:
    """Make the road tables, cutting edges where buses stop. A bus farther than ``max_snap_km`` gets no road."""
    lonlat, edges = located_buses(net), edges.reset_index(drop=True)
    buses, crs = np.flatnonzero(~np.isnan(lonlat[:, 0])), local_crs(lonlat)
    if not (np.abs(nodes[["lon", "lat"]].to_numpy()) <= (180, 90)).all():
        raise InputError(
            "The roads' coordinates do not fit their coordinate system. State the right one in the graph or layer."
        )
    shapes, main = edge_shapes(nodes, edges, edges["shape"].to_numpy()), np.flatnonzero(_main_network(nodes, edges))
    flat = shapely.transform(shapes[main], lambda points: transform(points, WGS84, crs))
    points = shapely.points(transform(lonlat[buses], WGS84, crs))
    (_, nearest), metres = shapely.STRtree(flat).query_nearest(points, all_matches=False, return_distance=True)
    if not (near := metres <= 1000 * max_snap_km).any():
        here, there = np.nanmedian(lonlat, axis=0), nodes[["lon", "lat"]].median().to_numpy()
        raise InputError(
            f"The roads lie nowhere near the net: around {there.round(3).tolist()} against {here.round(3).tolist()} in longitude "
            f"and latitude, {distance_km(here, there):,.0f} km apart. Check the coordinate system of both (set_options(net, "
            "crs=...) or --crs), and whether x and y are swapped. If they are right, raise max_snap_km."
        )
    buses, nearest, along = buses[near], nearest[near], shapely.line_locate_point(flat[nearest[near]], points[near])
    stops, pieces, added, following = np.zeros(len(buses), np.int64), [], dict[int, Array](), int(nodes.index.max()) + 1
    for which in np.unique(nearest):
        row, line = edges.iloc[main[which]].to_dict(), flat[which]
        cuts = [(0.0, row["from_node"])]
        for i in sorted(np.flatnonzero(nearest == which), key=along.__getitem__):
            if line.length - along[i] < _SAME_STOP_M:
                stops[i] = row["to_node"]
                continue
            if along[i] - cuts[-1][0] >= _SAME_STOP_M:
                cuts.append((along[i], following + len(added)))
                added[cuts[-1][1]] = shapely.get_coordinates(line.interpolate(along[i]))[0]
            stops[i] = cuts[-1][1]
        for (a, start), (b, end) in zip(cuts, [*cuts[1:], (line.length, row["to_node"])]):
            share = (b - a) / line.length if line.length else 1.0
            pieces.append(
                row
                | {
                    "from_node": start,
                    "to_node": end,
                    "length_km": row["length_km"] * share,
                    "shape": substring(line, a, b) if b > a else line,
                }
            )
    cut = pd.DataFrame(pieces)
    cut["shape"] = shapely.transform(cut["shape"].to_numpy(), lambda points: transform(points, crs, WGS84))
    edges = pd.concat([edges.assign(shape=shapes).drop(main[np.unique(nearest)]), cut], ignore_index=True)
    if added:
        nodes = pd.concat(
            [nodes, pd.DataFrame(transform(np.array(list(added.values())), crs, WGS84), list(added), ["lon", "lat"])]
        )
    return {
        "road_node": nodes,
        "road_edge": edges.drop(columns="shape").assign(wkt=_wkt(edges["shape"].to_numpy(copy=True))),
        "road_access": pd.DataFrame({"bus": net.bus.index[buses], "node": stops, "snap_km": metres[near] / 1000}),
    }
