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
from pp_mer.tables.access import values
from pp_mer.tables.checks import table

_MOST_ROADS = 20_000  # the longest are kept; more would make the page slow to open
_ROAD_MARGIN = 0.3  # how far beyond the net roads are drawn, as a share of its extent
_TREE_ASPECT = (1.6, 1)  # width and height


@dataclass(frozen=True)
class Drawing:
    """Coordinates with north up; in km if ``placed``."""

    bus: pd.DataFrame  # x and y by bus
    lines: list[Array]
    tie: Array  # by line: open in normal operation
    links: list[Array]  # transformers and other connections that are no lines
    roads: list[Array]
    flooded_roads: list[Array]
    water: dict[float, list[Array]]  # by depth in m, the rings around what is deeper; a hole runs the other way round
    origin: Array | None  # longitude and latitude of (0, 0)

    @property
    def placed(self) -> bool:
        """Whether the coordinates are real places."""
        return self.origin is not None

    def at(self, buses: object) -> Array:
        """Return a row of x and y for each bus."""
        return self.bus.loc[buses].to_numpy().reshape(-1, 2)

    def routes(self, net: Net, trips: pd.DataFrame) -> list[Array]:
        """Draw trips along their roads, or straight where the roads have no coordinates."""
        routes = []
        for course, from_bus, to_bus in zip(road_courses(net, trips), trips["from_bus"], trips["to_bus"]):
            if course is None or self.origin is None:
                routes.append(self.at([from_bus, to_bus]))
            else:
                routes.append(_to_km(shapely.get_coordinates(course), self.origin))
        return routes


def _to_km(lonlat: Array, origin: Array) -> Array:
    """Return km east and north of the origin. Over a feeder's extent, the earth is flat enough."""
    return EARTH_RADIUS_KM * np.radians(lonlat - origin) * (np.cos(np.radians(origin[1])), 1)


def _is_drawable(xy: Array) -> bool:
    """Tell whether at least half the buses have coordinates, and not all the same."""
    missing = np.isnan(xy[:, 0])
    return bool(missing.mean() <= 0.5 and np.ptp(xy[~missing], axis=0).any())


def _tree_layout(n_nodes: int, edges: Array, roots: list[int]) -> Array:
    """Lay each part out from its root: depth to the right, and a row for each end."""
    graph = nx.empty_graph(n_nodes)
    graph.add_edges_from(edges.tolist())
    xy = np.full((n_nodes, 2), np.nan)
    row = 0
    for root in [*roots, *range(n_nodes)]:  # a part with no grid starts from its first node
        if not np.isnan(xy[root, 0]):
            continue
        xy[root] = (0, row)
        previous = root
        for parent, child in nx.dfs_edges(nx.bfs_tree(graph, root), root):
            if parent != previous:  # the walk went back, so a new lateral begins
                row -= 1
            xy[child] = (xy[parent, 0] + 1, row)
            previous = child
        row -= 1
    return xy / np.maximum(np.ptp(xy, axis=0), 1) * _TREE_ASPECT


def _fill_from_neighbours(xy: Array, ends: Array) -> Array:
    """Put each node that has no coordinates on a neighbour that has; in a corner if there is none."""
    xy = xy.copy()
    node, neighbour = np.vstack([ends, ends[:, ::-1]]).T
    while True:
        missing = np.isnan(xy[:, 0])
        can_copy = missing[node] & ~missing[neighbour]
        if not can_copy.any():
            return np.where(np.isnan(xy), np.nanmin(xy, axis=0), xy)
        xy[node[can_copy]] = xy[neighbour[can_copy]]


def _nearby_roads(roads: Array, lonlat: Array, origin: Array) -> list[Array]:
    """Return those of the roads that lie around the buses at ``lonlat``, in km."""
    south_west = np.nanmin(lonlat, axis=0)
    north_east = np.nanmax(lonlat, axis=0)
    margin = _ROAD_MARGIN * (north_east - south_west).max()
    area = shapely.box(*(south_west - margin), *(north_east + margin))
    nearby = roads[shapely.intersects(roads, area)]
    longest = nearby[np.argsort(-shapely.length(nearby))[:_MOST_ROADS]]
    return [_to_km(shapely.get_coordinates(road), origin) for road in longest]


def _water(net: Net, origin: Array) -> dict[float, list[Array]]:
    """Return the outlines of the net's flood in km, the shallowest first."""
    water = {}
    for depth_m, rows in table(net, "flood_area").groupby("min_depth_m"):
        polygons = shapely.orient_polygons(shapely.from_wkt(rows["wkt"].to_numpy()))
        water[depth_m] = [_to_km(shapely.get_coordinates(ring), origin) for ring in shapely.get_rings(polygons)]
    return water


def _bowed(path: Array, xy: Array) -> Array:
    """Bend a straight line that runs through other buses, where it would hide the lines between them."""
    chord = path[-1] - path[0]
    touched = shapely.dwithin(shapely.LineString(path), shapely.points(xy), 0.005 * np.hypot(*chord))
    touches_only_its_ends = len(np.unique(xy[touched], axis=0)) <= 2
    if len(path) > 2 or touches_only_its_ends:
        return path
    along = np.linspace(0, 1, 13)[:, None]
    sideways = (chord[1], -chord[0])
    return path[0] + along * chord + 0.4 * along * (1 - along) * sideways  # a parabola


def draw(net: Net) -> Drawing:
    """Lay a net out."""
    active, branches, _ = read_topology(net)
    n_buses = len(net.bus)
    n_nodes = len(active)  # the buses come first
    line_ends = branches.ends[: len(net.line)]  # the lines come first
    tie = ~branches.closed[: len(net.line)]

    xy = bus_xy(net)
    paths = line_paths(net, xy)
    origin = None
    if not why_unplaced(net):
        lonlat, courses = places(net)
        origin = np.nanmedian(lonlat, axis=0)
        xy = _to_km(lonlat, origin)
        paths = [_to_km(course, origin) for course in courses]

    if _is_drawable(xy):
        unplaced_nodes = np.full((n_nodes - n_buses, 2), np.nan)
        xy = _fill_from_neighbours(np.vstack([xy, unplaced_nodes]), branches.ends)
        lines = [xy[ends] if np.isnan(path).any() else path for path, ends in zip(paths, line_ends)]
    else:
        grids = net.bus.index.get_indexer(net.ext_grid["bus"]).tolist()
        xy = _tree_layout(n_nodes, branches.ends[branches.closed], grids)
        lines = list(xy[line_ends])
        origin = None

    roads = []
    flooded_roads = []
    if origin is None:
        lines = [_bowed(path, xy) if is_tie else path for path, is_tie in zip(lines, tie)]
    elif roads_are_placed(net):
        shapes = stored_shapes(net)
        roads = _nearby_roads(shapes, lonlat, origin)
        flooded_roads = _nearby_roads(shapes[values(net.road_edge, "flooded", False)], lonlat, origin)
    is_link = (branches.table != "line") & branches.closed
    return Drawing(
        bus=pd.DataFrame(xy[:n_buses], index=net.bus.index, columns=["x", "y"]),
        lines=lines,
        tie=tie,
        links=list(xy[branches.ends[is_link]]),
        roads=roads,
        flooded_roads=flooded_roads,
        water={} if origin is None else _water(net, origin),
        origin=origin,
    )
