"""The sample streets as OSMnx reads them, and a feeder laid along them."""

from functools import cache
from unittest import mock

import geopandas as gpd
import networkx as nx
import numpy as np
import osmnx as ox
import shapely

from tests.conftest import PUBLIC

SAMPLES = ("piedmont_ca.osm.bz2", "West-Oakland.osm.bz2")


@cache
def street_graph(name):
    with mock.patch.object(ox.settings, "useful_tags_way", [*ox.settings.useful_tags_way, "motor_vehicle"]):
        raw = ox.graph_from_xml(PUBLIC / "roads" / name, simplify=False, retain_all=True)
    barred = {  # all that the samples hold
        "highway": (None, "footway", "path", "steps", "cycleway", "pedestrian", "track"),
        "access": ("private",),
        "motor_vehicle": ("no", "private"),
        "service": ("parking_aisle",),
    }
    ways = raw.edges(keys=True, data=True)
    streets = [edge[:3] for edge in ways if not any(edge[3].get(tag) in barred[tag] for tag in barred)]
    graph = ox.simplify_graph(raw.edge_subgraph(streets).copy(), edge_attrs_differ=["bridge"])
    limited = any(limit for *_, limit in graph.edges(data="maxspeed"))
    return ox.add_edge_travel_times(ox.add_edge_speeds(graph, fallback=None if limited else 30))


def feeder_layers(name, loads=14):
    """Lines along the shortest ways from a substation to some loads, in a state plane's feet."""
    graph = ox.convert.to_undirected(ox.truncate.largest_component(street_graph(name), strongly=True))
    root, *ends = np.random.default_rng(3).choice(sorted(graph), loads + 1, replace=False).tolist()
    paths = nx.single_source_dijkstra_path(graph, root, weight="length")
    spans = sorted({span for end in ends for span in nx.utils.pairwise(paths[end])})
    courses = [min(graph[a][b].values(), key=lambda edge: edge["length"])["geometry"] for a, b in spans]

    def layer(shapes, **fields):
        return gpd.GeoDataFrame(fields, geometry=shapes, crs=4326).to_crs(2227)

    def points(nodes):
        return [shapely.Point(graph.nodes[n]["x"], graph.nodes[n]["y"]) for n in nodes]

    return {
        "lines": layer(courses, ID=[f"L{i}" for i in range(len(spans))], COND=["94-AL1/15-ST1A 10.0"] * len(spans)),
        "transformers": layer(points([root]), std_type=["25 MVA 110/10 kV"]),
        "loads": layer(points(ends), KW=[60.0] * loads),
        "facilities": layer(points(ends[:4]), amenity=["hospital", "school", "police", "cafe"]),
    }
