"""A net laid out on a plane: by its places, by its schematic coordinates, or as a tree."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd
import shapely

from pp_mer.common.types import Array, Net
from pp_mer.feeder.geo import EARTH_RADIUS_KM, bus_xy, line_paths, places, why_unplaced
from pp_mer.feeder.view import read_topology
from pp_mer.io.gis.write import road_courses
from pp_mer.roads.geometry import roads_are_placed, stored_shapes

_MOST_ROADS = 20_000


@dataclass(frozen=True)
class Drawing:
    """Coordinates with north up; in km if ``placed``."""

    bus: pd.DataFrame  # x and y by bus
    lines: list[Array]
    tie: Array  # by line: open in normal operation
    links: list[Array]  # transformers and other connections that are no lines
    roads: list[Array]
    origin: Array | None  # longitude and latitude of (0, 0)

    @property
    def placed(self) -> bool:
        return self.origin is not None

    def at(self, buses: object) -> Array:
        return self.bus.loc[buses].to_numpy().reshape(-1, 2)

    def routes(self, net: Net, ways: pd.DataFrame) -> list[Array]:
        """Draw ways along their roads, or straight where the roads have no coordinates."""
        courses = zip(road_courses(net, ways), ways["from_bus"], ways["to_bus"])
        return [
            self.at([a, b]) if c is None or self.origin is None else _flat(shapely.get_coordinates(c), self.origin)
            for c, a, b in courses
        ]


def _flat(lonlat: Array, origin: Array) -> Array:
    return EARTH_RADIUS_KM * np.radians(lonlat - origin) * (np.cos(np.radians(origin[1])), 1)


def _tree(n: int, edges: Array, roots: list[int]) -> Array:
    """Lay each part out from its root: depth to the right, and a row for each end."""
    graph, xy, row = nx.empty_graph(n), np.full((n, 2), np.nan), 0
    graph.add_edges_from(edges.tolist())
    for root in [*roots, *range(n)]:
        if np.isnan(xy[root, 0]):
            xy[root], last = (0, row), root
            for parent, child in nx.dfs_edges(nx.bfs_tree(graph, root), root):
                row -= parent != last
                xy[child], last = (xy[parent, 0] + 1, row), child
            row -= 1
    return xy / np.maximum(np.ptp(xy, axis=0), 1) * (1.6, 1)


def _bowed(path: Array, xy: Array) -> Array:
    """Bend a straight line that runs through other buses, where it would hide the lines between them."""
    way = path[-1] - path[0]
    near = shapely.dwithin(shapely.LineString(path), shapely.points(xy), 0.005 * np.hypot(*way))
    if len(path) > 2 or len(np.unique(xy[near], axis=0)) <= 2:
        return path
    along = np.linspace(0, 1, 13)[:, None]
    return path[0] + along * way + 0.4 * along * (1 - along) * (way[1], -way[0])


def draw(net: Net) -> Drawing:
    """Lay a net out."""
    (active, branches, _), origin, roads = read_topology(net), None, []
    n, ends = len(net.bus), branches.ends
    xy = bus_xy(net)
    paths = line_paths(net, xy)
    if not why_unplaced(net):
        lonlat, courses = places(net)
        origin = np.nanmedian(lonlat, axis=0)
        xy, paths = _flat(lonlat, origin), [_flat(course, origin) for course in courses]
    xy, both = np.vstack([xy, np.full((len(active) - n, 2), np.nan)]), np.vstack([ends, ends[:, ::-1]])
    if np.isnan(xy[:n, 0]).mean() > 0.5 or not np.ptp(xy[~np.isnan(xy[:, 0])], axis=0).any():
        xy, origin = (
            _tree(len(active), ends[branches.closed], net.bus.index.get_indexer(net.ext_grid["bus"]).tolist()),
            None,
        )
        paths = list(xy[ends[: len(net.line)]])
    while (heirs := np.isnan(xy[both[:, 0], 0]) & ~np.isnan(xy[both[:, 1], 0])).any():
        xy[both[heirs, 0]] = xy[both[heirs, 1]]
    xy = np.where(np.isnan(xy), np.nanmin(xy, axis=0), xy)
    if origin is not None and roads_are_placed(net):
        margin, shapes = 0.3 * np.ptp(lonlat[~np.isnan(lonlat[:, 0])], axis=0).max(), stored_shapes(net)
        near = shapes[
            shapely.intersects(
                shapes, shapely.box(*np.nanmin(lonlat, axis=0) - margin, *np.nanmax(lonlat, axis=0) + margin)
            )
        ]
        roads = [
            _flat(shapely.get_coordinates(shape), origin)
            for shape in near[np.argsort(-shapely.length(near))[:_MOST_ROADS]]
        ]
    lines = [xy[pair] if np.isnan(path).any() else path for path, pair in zip(paths, ends)]
    if origin is None:
        lines = [path if closed else _bowed(path, xy) for path, closed in zip(lines, branches.closed)]
    links = list(xy[ends[(branches.table != "line") & branches.closed]])
    return Drawing(
        pd.DataFrame(xy[:n], net.bus.index, ["x", "y"]), lines, ~branches.closed[: len(lines)], links, roads, origin
    )
