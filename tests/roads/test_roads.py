"""Roads, against OSMnx's own routing."""

import bz2
import gzip
import json
import threading
from functools import cache
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import geopandas as gpd
import networkx as nx
import numpy as np
import osmnx as ox
import pandapower as pp
import pandas as pd
import pytest
import shapely

import pp_mer as pm
from tests.conftest import PUBLIC, fresh, needs_public
from tests.nets import chain, same
from tests.streets import SAMPLES, street_graph


def net_at(lonlat):
    net = chain([0.1] * (len(lonlat) - 1))
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": list(map(float, xy))}) for xy in lonlat]
    pm.set_options(net, crs="EPSG:4326")
    return net


@cache
def junctions(name):
    """Twelve junctions that all reach each other."""
    graph = street_graph(name)
    nodes = sorted(max(nx.strongly_connected_components(graph), key=len))
    nodes = np.random.default_rng(0).choice(nodes, 12, replace=False).tolist()
    return nodes, [(graph.nodes[n]["x"], graph.nodes[n]["y"]) for n in nodes]


@needs_public
@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize(("weight", "field", "unit"), [("length", "length", 1000), ("time", "travel_time", 3600)])
def test_routes_agree_with_osmnx_in_both_directions(name, weight, field, unit):
    graph, (nodes, lonlat) = street_graph(name), junctions(name)
    net = net_at(lonlat)
    assert pm.attach_roads(net, PUBLIC / "roads" / name).max_snap_km < 1e-4
    paths = [[ox.shortest_path(graph, a, b, weight=field) for b in nodes] for a in nodes]
    expected = np.array([[nx.path_weight(graph, path, field) for path in row] for row in paths]) / unit
    assert pm.road_matrix(net, net.bus.index, weight=weight).to_numpy() == pytest.approx(expected, rel=1e-6)
    assert not np.allclose(expected, expected.T)  # one-way streets count


@needs_public
@pytest.mark.parametrize("form", ["graph", "projected", "graphml", "gz", "osm", "layer"])
def test_every_form_of_roads_gives_the_same_distances(form, tmp_path):
    name = SAMPLES[1]
    graph, net, file = street_graph(name), net_at(junctions(name)[1]), PUBLIC / "roads" / name
    pm.attach_roads(net, file)
    expected, xml = pm.road_matrix(net, net.bus.index).to_numpy(), bz2.decompress(file.read_bytes())
    ox.save_graphml(graph, tmp_path / "graphml.graphml")
    (tmp_path / "gz.osm.gz").write_bytes(gzip.compress(xml))
    (tmp_path / "osm.osm").write_bytes(xml)
    ox.graph_to_gdfs(graph, nodes=False)[["geometry", "oneway"]].to_crs(3857).to_file(tmp_path / "layer.gpkg")
    given = {"graph": graph, "projected": ox.project_graph(graph)}
    pm.attach_roads(net, given[form] if form in given else next(tmp_path.glob(f"{form}.*")))
    assert pm.road_matrix(net, net.bus.index).to_numpy() == pytest.approx(expected, rel=1e-3)


def test_a_bus_snaps_to_mid_road_and_never_to_a_stray_piece():
    net = net_at([(10.0, 50.0), (10.005, 50.001), (10.01, 50.0), (10.2, 50.2)])
    lines = [shapely.LineString(c) for c in ([(10, 50), (10.01, 50)], [(10.005, 50.001), (10.0051, 50.001)])]
    summary = pm.attach_roads(net, gpd.GeoDataFrame(geometry=lines, crs=4326))
    assert summary.buses_without_road == [3]
    assert net.road_access.snap_km.tolist() == pytest.approx([0, 0.1112, 0], abs=1e-3)
    assert pm.road_distances(net, 0).tolist() == pytest.approx([0, 0.3574, 0.7147, np.inf], abs=1e-3)
    assert pm.road_distances(net, 0, weight="time")[2] == pytest.approx(0.7147 / 30, rel=1e-3)


def test_roads_elsewhere_suggest_the_coordinate_system():
    net, before = fresh("town"), fresh("town")
    swapped = pm.networks.town_layers()["roads"].set_crs(32617, allow_override=True)
    with pytest.raises(pm.InputError, match=r"nowhere near.*coordinate system"):
        pm.attach_roads(net, swapped)
    assert same(net, before)


def test_schematic_coordinates_are_no_places():
    for name in ("case33bw", "create_cigre_network_mv", "case123"):
        with pytest.raises(pm.InputError, match="schematic"):
            pm.attach_roads(fresh(name), pm.networks.town_layers()["roads"])


def test_closures_floods_and_congestion():
    net = fresh("town")
    depot, hospital = net.ext_grid.bus[0], net.critical_load.bus[0]
    free = pm.road_route(net, depot, hospital)
    assert net.road_edge.length_km[free.edges].sum() == pytest.approx(free.distance_km)
    drawn_km = gpd.GeoSeries([free.geometry], crs=4326).to_crs(32616).length[0] / 1000
    assert drawn_km == pytest.approx(free.distance_km, rel=0.01)
    pm.congest_roads(net, 2.0)
    assert pm.road_route(net, depot, hospital).time_h == pytest.approx(2 * free.time_h)
    pm.close_roads(net, "ridge bridge")
    assert pm.road_route(net, depot, hospital).distance_km > free.distance_km
    pm.close_roads(net, pm.networks.town_layers()["roads"].query("name == 'Market Bridge'").centroid.buffer(20))
    assert np.isinf(pm.road_distances(net, depot)[hospital])
    with pytest.raises(pm.InputError, match="No open road"):
        pm.road_route(net, depot, hospital)


def test_no_mer_goes_where_no_road_leads():
    net = chain([0.1, 0.2])
    pm.attach_roads(net, pd.DataFrame({"from_node": [0, 1], "to_node": [1, 2], "length_km": 1.0}))
    storm = pm.Scenarios(line=[[False, True]])
    pm.create_damage(net, 1)
    pm.create_mer(net, 0, 0.3)
    for closed, lost_mw in ((False, 0.0), (True, 0.2)):
        pm.close_roads(net, [(1, 2)], closed=closed)
        assert pm.expected_load_curtailment(net, storm, {0: 0.3}, moved=True) == pytest.approx(lost_mw)
        assert pm.place_mers(net, storm, 1, 0.3).elc_mw == pytest.approx(lost_mw)
        net.run_restoration(periods=3)
        assert net.res_restoration.served_mw.iloc[-1] == pytest.approx(0.3 - lost_mw)


def test_roads_are_saved_with_the_net():
    net = fresh("town")
    loaded = pp.from_json_string(pp.to_json(net))
    assert pm.road_distances(loaded, 5).to_numpy() == pytest.approx(pm.road_distances(net, 5).to_numpy())


@pytest.fixture
def overpass(monkeypatch):
    """A server on loopback that knows one street, with its ``reply`` and the list of its ``requests``."""
    requests = []
    elements = [{"type": "node", "id": i + 1, "lon": 10 + 0.005 * i, "lat": 50.0} for i in range(3)]
    elements.append({"type": "way", "id": 9, "nodes": [1, 2, 3], "tags": {"highway": "residential"}})
    reply = {"elements": elements}

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(ox.settings, "overpass_url", f"http://127.0.0.1:{server.server_port}/api")
        monkeypatch.setattr(ox.settings, "overpass_rate_limit", False)
        monkeypatch.setattr(ox.settings, "doh_url_template", None)
        yield SimpleNamespace(requests=requests, reply=reply)
        server.shutdown()


def test_a_download_covers_the_net_and_is_cached(overpass, tmp_path):
    net = net_at([(10.0, 50.0), (10.01, 50.0)])
    for _ in range(2):
        pm.attach_roads(net, pm.download_roads(net, cache_dir=tmp_path))
    assert len(overpass.requests) == 1
    assert b"highway" in overpass.requests[0]
    assert pm.road_distances(net, 0)[1] == pytest.approx(0.7147, abs=1e-3)


def test_a_cut_off_reply_is_refused_and_not_cached(overpass, tmp_path):
    net = net_at([(10.0, 50.0), (10.01, 50.0)])
    overpass.reply["remark"] = "runtime error: Query ran out of memory"
    with pytest.raises(pm.InputError, match="only a part.*out of memory"):
        pm.download_roads(net, cache_dir=tmp_path)
    assert not list(tmp_path.iterdir()) and "hooks" not in ox.settings.requests_kwargs


def test_a_download_outlives_a_cache_that_cannot_be_written(overpass, tmp_path, caplog):
    overpass.reply["elements"][-1]["tags"]["remark"] = "only a tag"
    (tmp_path / "cache").write_text("a file in the folder's place")
    graph = pm.download_roads(net_at([(10.0, 50.0), (10.01, 50.0)]), cache_dir=tmp_path / "cache")
    assert graph.number_of_edges() == 2 and "not cached" in caplog.text
