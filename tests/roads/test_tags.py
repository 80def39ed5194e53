"""Which ways a truck takes, which way and how fast, in each form in which roads come."""

import random

import geopandas as gpd
import networkx as nx
import numpy as np
import osmnx as ox
import pytest
import shapely

import pp_mer as pm
from pp_mer.roads import tags
from tests.io.mutation import mutated
from tests.roads.test_roads import net_at

# Way 1 is a street of 5.40 km from node 1 to node 2. Way 2 cuts it short, in 1.11 km.
NODES = {1: (8.0, 50.0), 2: (8.0, 50.01), 3: (8.03, 50.0), 4: (8.03, 50.01), 5: (7.99, 50.0), 6: (7.99, 50.01)}
STREET = [5, 1, 3, 4, 2, 6]
FUZZ = 20
STREET_KM = pytest.approx(5.40, abs=0.01)
SHORTCUT_KM = pytest.approx(1.11, abs=0.01)


def osm_text(shortcut):
    lines = [f'<node id="{i}" lon="{lon}" lat="{lat}"/>' for i, (lon, lat) in NODES.items()]
    for number, (nodes, its_tags) in enumerate([(STREET, {"highway": "residential"}), ([1, 2], shortcut)], 1):
        lines.append(f'<way id="{number}">')
        lines += [f'<nd ref="{node}"/>' for node in nodes]
        lines += [f'<tag k="{key}" v="{value}"/>' for key, value in its_tags.items()]
        lines.append("</way>")
    return "\n".join(['<osm version="0.6">', *lines, "</osm>"])


def line_layer(shortcut):
    courses = [shapely.LineString([NODES[node] for node in nodes]) for nodes in (STREET, [1, 2])]
    return gpd.GeoDataFrame([{}, shortcut], geometry=courses, crs=4326)


def street_graph(shortcut):
    graph = nx.MultiDiGraph(crs="EPSG:4326")
    graph.add_nodes_from((node, {"x": lon, "y": lat}) for node, (lon, lat) in NODES.items())
    for way, its_tags in ((STREET, {"highway": "residential"}), ([1, 2], shortcut)):
        for path in (way, way[::-1]):
            nx.add_path(graph, path, **{"osmid": len(way), "oneway": False} | its_tags)
    return ox.distance.add_edge_lengths(graph)


@pytest.fixture(scope="module")
def net():
    return net_at([NODES[1], NODES[2]])


def there_and_back(net, roads, weight="length"):
    pm.attach_roads(net, roads)
    matrix = pm.road_matrix(net, [0, 1], weight=weight)
    return [matrix.at[0, 1], matrix.at[1, 0]]


@pytest.mark.parametrize(
    ("shortcut", "km"),
    [
        *[({"highway": kind}, STREET_KM) for kind in ("planned", "escalator", "bus_guideway", "no", "track")],
        *[({"highway": "residential", key: "no"}, STREET_KM) for key in ("hgv", "motor_vehicle", "motorcar", "access")],
        ({"highway": "residential", "motor_vehicle": "yes", "hgv": "no"}, STREET_KM),
        ({"highway": "residential", "motor_vehicle": "no", "hgv": "delivery"}, SHORTCUT_KM),
        ({"route": "ferry"}, STREET_KM),
        ({"aeroway": "runway"}, STREET_KM),
        ({"highway": "residential", "access": "private"}, STREET_KM),
        ({"highway": "service", "service": "parking_aisle"}, STREET_KM),
        ({"railway": "rail"}, STREET_KM),
        ({"highway": "residential", "access": "no", "motor_vehicle": "yes"}, SHORTCUT_KM),
        ({"highway": "service", "access": "destination"}, SHORTCUT_KM),
    ],
)
def test_a_file_a_layer_and_a_graph_bar_the_same_ways(net, shortcut, km, tmp_path):
    (tmp_path / "town.osm").write_text(osm_text(shortcut))
    settings = dict(vars(ox.settings))
    for roads in (tmp_path / "town.osm", line_layer(shortcut), street_graph(shortcut)):
        assert there_and_back(net, roads) == [km, km]
    assert vars(ox.settings) == settings


@pytest.mark.parametrize(
    ("fields", "km"),
    [
        ({"fclass": "steps", "oneway": "B"}, [STREET_KM, STREET_KM]),
        ({"FCLASS": "track_grade4"}, [STREET_KM, STREET_KM]),
        ({"fclass": "tertiary", "oneway": "F"}, [SHORTCUT_KM, STREET_KM]),
        ({"fclass": "tertiary", "oneway": "T"}, [STREET_KM, SHORTCUT_KM]),
        ({"ONEWAY": "TF"}, [STREET_KM, SHORTCUT_KM]),
        ({"oneway": -1}, [STREET_KM, SHORTCUT_KM]),
        ({"junction": "roundabout"}, [SHORTCUT_KM, STREET_KM]),
        ({"highway": "['residential', 'steps']"}, [STREET_KM, STREET_KM]),
        ({"motor_vehi": "no"}, [STREET_KM, STREET_KM]),
        ({"highway": "primary", "other_tags": '"lanes"=>"2","oneway"=>"yes"'}, [SHORTCUT_KM, STREET_KM]),
    ],
)
def test_the_fields_of_other_peoples_layers(net, fields, km):
    assert there_and_back(net, line_layer(fields)) == km


def test_t_and_f_alone_have_two_readings(net):
    with pytest.raises(pm.InputError, match="true and false or.*against and along"):
        pm.attach_roads(net, line_layer({"oneway": "T"}))


@pytest.mark.parametrize(
    ("cell", "km_per_h"),
    [
        *[(cell, 40) for cell in (40, "40 km/h", ["30", "50"], "['30', '50']", "30;50", "50|30", np.array([30, 50]))],
        ("['25 mph', '35 mph']", 48.28032),
        ("7,5", 7.5),
        ("DE:zone:30", 30),
        *[(cell, None) for cell in ("none", "signals", 0, -1, 999, ".", np.nan, [])],
    ],
)
def test_speed_limits(cell, km_per_h):
    assert tags.stated_speed({"maxspeed": cell}) == pytest.approx(km_per_h)


def test_osmnxs_own_geopackage_gives_the_times_of_its_graph(net, tmp_path):
    graph = street_graph({"highway": "primary", "maxspeed": ["30", "50"]})
    graph.remove_edge(1, 2)  # it now leads against the order of its nodes
    graph.edges[2, 1, 0]["oneway"] = True
    for *_, edge in graph.edges(data=True):
        edge.setdefault("maxspeed", "30")
    ox.save_graph_geopackage(graph, tmp_path / "streets.gpkg")
    for roads in (graph, ox.graph_to_gdfs(graph, nodes=False), tmp_path / "streets.gpkg"):
        assert there_and_back(net, roads, "time") == pytest.approx([5.40 / 30, 1.112 / 40], rel=1e-3)


def test_a_bridge_stays_open_over_the_water(net, tmp_path):
    bridge = {"highway": "primary", "bridge": "yes"}
    (tmp_path / "town.osm").write_text(osm_text(bridge))
    river = gpd.GeoDataFrame({"depth_m": [3.0]}, geometry=[shapely.box(7.9, 50.004, 8.1, 50.006)], crs=4326)
    for roads in (tmp_path / "town.osm", line_layer({"bridge": "T"}), street_graph(bridge)):
        pm.attach_roads(net, roads)
        pm.attach_flood(net, river)
        assert net.road_edge.closed.sum() == 1 and pm.road_distances(net, 0)[1] == SHORTCUT_KM
        pm.attach_flood(net, None)


@pytest.mark.parametrize("ending", ["osm", "graphml", "geojson"])
def test_a_damaged_road_file_gives_roads_or_a_message(net, ending, tmp_path):
    way = {"highway": "primary", "maxspeed": "50", "oneway": True}
    file = tmp_path / f"roads.{ending}"
    ox.save_graphml(street_graph(way), tmp_path / "whole.graphml")
    texts = {
        "osm": osm_text(way),
        "graphml": (tmp_path / "whole.graphml").read_text(),
        "geojson": line_layer(way).to_json(indent=1),
    }
    rng = random.Random(0)
    refused = 0
    for _ in range(FUZZ):
        file.write_text(mutated(texts[ending], rng), encoding="utf-8")
        try:
            assert min(there_and_back(net, file, "time")) >= 0
        except pm.InputError:
            refused += 1
    assert 0 < refused < FUZZ


@pytest.mark.parametrize(
    ("shortcut", "km"),
    [
        ({"highway": "motorway"}, [SHORTCUT_KM, STREET_KM]),
        ({"highway": "motorway", "oneway": "no"}, [SHORTCUT_KM, SHORTCUT_KM]),
        ({"highway": "motorway", "oneway": "-1"}, [STREET_KM, SHORTCUT_KM]),
        ({"highway": "primary", "junction": "circular"}, [SHORTCUT_KM, STREET_KM]),
        ({"leisure": "slipway"}, [STREET_KM, STREET_KM]),
    ],
)
def test_an_osm_file_and_gdals_layer_of_it_imply_the_same(net, shortcut, km, tmp_path):
    (file := tmp_path / "town.osm").write_text(osm_text(shortcut))
    assert there_and_back(net, file) == km
    assert there_and_back(net, gpd.read_file(file, layer="lines")) == km
