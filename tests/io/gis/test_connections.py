"""How features of GIS layers connect: by ID, at regulators, and on shared poles."""

import geopandas as gpd
import networkx as nx
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.topology import create_nxgraph, unsupplied_buses
from shapely import LineString, MultiLineString, Point

import pp_mer as pm
from pp_mer.feeder.geo import bus_xy, distance_km
from tests.conftest import PUBLIC, needs_public

WIRE = {"vn_kv": 13.8, "r_ohm_per_km": 0.3, "x_ohm_per_km": 0.4, "max_i_ka": 0.3}
REGULATOR = {"sn_mva": 5.0, "vn_hv_kv": 13.8, "vn_lv_kv": 13.8, "vk_percent": 2.0, "vkr_percent": 0.2}


def layer(shapes, **fields):
    places = gpd.GeoSeries(shapes, crs="EPSG:32722").translate(400_000, 6_900_000)
    return gpd.GeoDataFrame(geometry=places).assign(**fields)


def spans(*points):
    return [LineString(pair) for pair in zip(points, points[1:])]


@settings(max_examples=6)
@given(st.lists(st.booleans(), min_size=3, max_size=3))
def test_ids_connect_lines_whichever_way_they_are_drawn(flips):
    drawn = spans((0, 0), (100, 0), (200, 0), (300, 0))
    drawn[1] = LineString([(103, 0), (197, 0)])  # it misses both neighbours
    drawn = [line.reverse() if flip else line for line, flip in zip(drawn, flips)]
    lines = layer(drawn, from_node=[1, 2, 3], to_node=[2.0, 3.0, 4.0], **WIRE)
    loads = pd.DataFrame({"node": ["4"], "p_kw": [100.0]})
    net = pm.net_from_gis(lines, loads=loads, sources=pd.DataFrame({"node": [1]}))
    assert net.gis_unconnected.empty and len(net.bus) == 4
    xy = dict(zip(net.bus.name, bus_xy(net)))
    assert [distance_km(xy["1"], xy[node]) for node in "234"] == pytest.approx([0.1, 0.2, 0.3], abs=0.005)


def test_ids_part_what_touches_and_lead_through_switches_and_a_regulator():
    pieces = MultiLineString([[(100, 0), (140, 0)], [(150, 0), (200, 0)]])
    lines = layer([LineString([(0, 0), (100, 0)]), pieces], from_node=["a", "c"], to_node=["b", "d"], **WIRE)
    switches = layer(
        [Point(0, 0), Point(100, 0), Point(100, 0), Point(100, 0), Point(0, 0), Point(0, 0)],
        from_node=["busbar", "b", "out", "b", "breaker", "x"],
        to_node=["breaker", "in", "c", "c", "a", "y"],
        closed=[True, True, True, False, True, True],
    )
    regulator = layer([Point(100, 0)], hv_node="in", lv_node="out", **REGULATOR)
    loads = layer([Point(200, 0), Point(50, 0)], p_kw=100.0, node=["d", None])  # the second goes by its position
    net = pm.net_from_gis(
        lines, switches=switches, transformers=regulator, loads=loads, sources=pd.DataFrame({"node": ["busbar"]})
    )
    assert net.gis_unconnected[["layer", "feature"]].to_numpy().tolist() == [["switches", 5]]
    pp.runpp(net, numba=False)
    assert net.res_trafo.p_hv_mw[0] == pytest.approx(0.1, rel=0.01)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize(
    "drawn",
    [
        spans((0, 0), (900, 0), (1800, 0)),
        spans((1800, 0), (900, 0), (0, 0)),
        spans((0, 0), (1800, 0)),
        [*spans((900, 500), (900, 0), (1800, 0)), *spans((0, 0), (900, 0))],
    ],
)
def test_a_regulator_stands_in_its_line_beside_its_bypass(drawn):
    net = pm.net_from_gis(
        layer(drawn, **WIRE),
        transformers=layer([Point(900, 0)], **REGULATOR),
        switches=layer([Point(900, 0)], name=["bypass"], closed=False),
        loads=layer([Point(1800, 0)], p_kw=[400.0]),
        sources=layer([Point(0, 0)]),
    )
    pp.runpp(net, numba=False)
    assert net.gis_unconnected.empty and net.res_trafo.p_hv_mw[0] == pytest.approx(0.4, rel=0.01)
    net.trafo["in_service"] = False
    net.switch["closed"] = True
    assert not unsupplied_buses(net)


@pytest.mark.parametrize("south_in_one_piece", [False, True])
@pytest.mark.parametrize("named", [False, True])
def test_circuits_on_shared_poles_stay_apart_or_get_a_warning(named, south_in_one_piece, caplog):
    north, south = [(0, 6), (40, 0), (90, 0), (600, 400)], [(0, -6), (40, 0), (90, 0), (600, -400)]
    south_lines = [LineString(south)] if south_in_one_piece else spans(*south)
    fields = {"feeder": ["north"] * 3 + ["south"] * len(south_lines)} if named else {}
    sources = layer([Point(north[0]), Point(south[0])])
    net = pm.net_from_gis(layer(spans(*north) + south_lines, **fields, **WIRE), sources=sources)
    assert nx.has_path(create_nxgraph(net), *net.ext_grid.bus) != named
    assert ("share poles" in caplog.text) != named


def test_feeders_still_meet_at_their_source_and_at_a_tie():
    drawn = spans((0, 0), (100, 50), (200, 0)) + spans((0, 0), (100, -50), (200, 0))
    tie = layer([Point(200, 0)], closed=False)
    net = pm.net_from_gis(layer(drawn, feeder=list("aabb"), **WIRE), switches=tie, sources=layer([Point(0, 0)]))
    assert len(net.bus) == 4 and net.gis_unconnected.empty


@pytest.mark.parametrize(
    ("start", "fields", "devices", "words"),
    [
        (103, {}, {}, "3.0 m away. If they should meet, raise tolerance_m"),
        (100, {"vn_kv": [13.8, 0.4]}, {}, "0.4 and 13.8 kV"),
        (100, {"from_node": ["a", "c"], "to_node": ["b", "d"]}, {}, "node IDs differ"),
        (
            100,
            {},
            {"switches": layer([Point(100, 0)], name="S7", closed=False)},
            "Open switches cut most of them off: switch S7 [0]",
        ),
    ],
)
def test_the_cause_of_a_dark_part_is_named(start, fields, devices, words, caplog):
    lines = layer([*spans((0, 0), (100, 0)), *spans((start, 0), (200, 0))], **WIRE | fields)
    pm.net_from_gis(lines, sources=layer([Point(0, 0)]), **devices)
    assert words in caplog.text


@needs_public
def test_a_utilitys_own_layers_feed_all_their_transformers():
    file = PUBLIC / "gis" / "bdgd" / "mux_energia_mv.gpkg"
    regulators, stations = (gpd.read_file(file, layer=name) for name in ("UNREMT", "UNTRMT"))
    transformers = pd.concat([regulators.assign(POT_NOM=10_000.0, TEN_LIN_SE=13.8), stations], ignore_index=True)
    ends = {"name": "COD_ID", "from_node": "PAC_1", "to_node": "PAC_2"}
    columns = {
        "lines": ends | WIRE,
        "switches": ends | {"closed": lambda rows: rows.P_N_OPE == "F"},
        "transformers": {"hv_node": "PAC_1", "lv_node": "PAC_2", "sn_kva": "POT_NOM", "vn_lv_kv": "TEN_LIN_SE"},
        "loads": {"node": "PAC_2", "p_kw": lambda rows: 0.2 * rows.POT_NOM},
        "sources": {"node": "PAC_INI"},
    }
    columns["transformers"]["vn_hv_kv"] = 13.8
    net = pm.net_from_gis(
        (file, "SSDMT"),
        switches=(file, "UNSEMT"),
        transformers=transformers,
        loads=stations,
        sources=(file, "CTMT"),
        columns=columns,
    )
    assert len(net.load) == 273 and not net.load.bus.isin(unsupplied_buses(net)).any()
    assert pm.check_net(net).normal_loops == 0


def test_a_field_called_node_means_nothing_if_the_lines_have_no_ids():
    loads = layer([Point(100, 0)], p_kw=10.0, node="T-17")
    net = pm.net_from_gis(layer(spans((0, 0), (100, 0)), **WIRE), loads=loads, sources=layer([Point(0, 0)]))
    assert net.load.bus.tolist() == [1]
