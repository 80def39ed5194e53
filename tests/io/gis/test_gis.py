"""Feeders from layers, storms from tracks and forecasts, and layers out."""

import geopandas as gpd
import numpy as np
import pandapower as pp
import pandas as pd
import pyproj
import pytest
import shapely
from shapely import LineString, Point

import pp_mer as pm
from tests import replay
from tests.conftest import PUBLIC, fresh, needs_public
from tests.roads.test_roads import net_at
from tests.streets import SAMPLES, feeder_layers

GEOD = pyproj.Geod(ellps="WGS84")


def layer(shapes, **fields):
    moved = [shapely.transform(shape, lambda xy: xy + (500_000, 5_500_000)) for shape in shapes]
    return gpd.GeoDataFrame(fields, geometry=moved, crs=32632)


@needs_public
def test_from_layers_and_streets_to_a_plan_that_holds(tmp_path):
    layers, files = feeder_layers(SAMPLES[0]), {"lines": "l.gpkg", "transformers": "t.geojson", "loads": "c.shp"}
    for key, file in files.items():
        layers[key].to_file(tmp_path / file)
    columns = {"lines": {"name": "ID", "std_type": "COND"}, "loads": {"p_kw": "KW"}}
    net = pm.net_from_gis(**{key: tmp_path / file for key, file in files.items()}, columns=columns, vn_kv=10)
    assert net.gis_unconnected.empty
    assert net.line.length_km.sum() == pytest.approx(layers["lines"].length.sum() * 0.3048e-3, rel=1e-3)
    assert pm.create_critical_facilities(net, layers["facilities"]).weight.tolist() == [10, 2, 6]
    pm.attach_roads(net, PUBLIC / "roads" / SAMPLES[0])
    pm.create_fragility(net, per_km=1.0)

    track = pd.DataFrame({"time": ["2030-01-01 00:00", "2030-01-01 12:00"], "lon": -122.5, "lat": [36.8, 38.8]})
    storm = pm.sample_outages(net, pm.wind_from_track(net, track.assign(wind_m_per_s=42.0)), n=500)
    staged = pm.run_prepositioning(net, storm, 2, 0.2)
    assert staged.elc_mw < pm.expected_load_curtailment(net, storm) / 2
    assert pm.validate_islands(net, storm, staged.mers, max_scenarios=50).ok_probability > 0.9

    depot, hospital = net.ext_grid.bus[0], net.critical_load.bus[0]
    pm.create_damages(net, net.line.index[(net.line.from_bus == hospital) | (net.line.to_bus == hospital)])
    pm.create_mer(net, depot, 0.2)
    pm.create_mer_station(net, hospital)
    plans = []
    for _ in range(2):
        route, summary = pm.road_route(net, depot, hospital), net.run_restoration(periods=40, period_h=1 / 120)
        replay.check_ac(net, periods=[0, 39])
        replay.check_schedule(net)
        trip = net.res_restoration_trip.iloc[0]
        assert summary.ac_ok and trip.arrive_h - trip.depart_h == pytest.approx(route.time_h)
        plans.append((route, trip.connected_h, summary.served_mwh))
        pm.close_roads(net, route.edges[len(route.edges) // 3 : 2 * len(route.edges) // 3])
    (before, early_h, more_mwh), (after, late_h, less_mwh) = plans
    assert before.edges != after.edges and early_h < late_h and more_mwh > less_mwh


def test_junctions_tolerance_switches_and_what_stays_unconnected():
    courses = [[(0, 0), (1000, 0)], [(400, 0.6), (400, 300)], [(700, -100), (700, 100)], [(1000.5, 0), (1200, 0)]]
    net = pm.net_from_gis(
        layer(map(LineString, courses), name=["main", "tee", "crossing", "tail"]),
        loads=layer(
            [Point(400, 300), Point(200, 0.3), Point(50, 50)], name=list("abc"), p_kw=[100, 50, 10], Customers=[7, 3, 1]
        ),
        switches=layer([Point(1100, 0)], name=["tie"], closed=["open"]),
        sources=layer([Point(0, 0)]),
        columns={"lines": {"std_type": "48-AL1/8-ST1A 20.0"}},
        vn_kv=20,
    )
    assert sorted(net.line.length_km[net.line.name == "main"]) == pytest.approx([0.2, 0.2, 0.6], abs=1e-3)
    assert {"crossing", "c"} <= set(net.gis_unconnected.name) <= {"crossing", "c", "tail"}
    assert net.switch.closed.tolist() == [False]
    assert net.load.customers.tolist() == [7, 3]
    pp.runpp(net)
    assert net.res_load.p_mw.tolist() == pytest.approx([0.1, 0.05])
    assert net.res_bus.vm_pu.isna().sum() == 4  # the crossing line, the switch and the tail


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no vn_kv"),
        ({"vn_kv": 20, "columns": {"lines": {"std_type": "unheard of"}}}, "no standard type"),
        ({"vn_kv": 20, "columns": {"lines": {"max_i_ka": "AMPS"}}}, "no field 'AMPS'"),
        ({"vn_kv": 20, "columns": {"lines": {"std_type": "48-AL1/8-ST1A 20.0"}}}, "no source"),
    ],
)
def test_what_a_layer_lacks_is_named(options, message):
    with pytest.raises(pm.InputError, match=message):
        pm.net_from_gis(layer([LineString([(0, 0), (100, 0)])]), **options)


@needs_public
@pytest.mark.parametrize("storm", ["michael", "maria"])
def test_the_peak_wind_at_landfall_is_the_tracks_own(storm):
    file = next(path for path in (PUBLIC / "storms").iterdir() if storm in path.name.lower())
    track = pm.read_hurdat2(file)
    for fix in track[track.landfall].itertuples():
        km = np.array([*range(-60, 61, 4), 100, 200, 400])
        places = [GEOD.fwd(fix.lon, fix.lat, 60, 1000 * each)[:2] for each in km for _ in range(2)]
        near = track[abs(track.time - fix.time) <= pd.Timedelta(hours=6)]
        wind = pm.wind_from_track(net_at(places), near)
        at_places = wind.line.to_numpy()[::2]
        assert wind.kind == "sustained"
        assert at_places.max() == pytest.approx(fix.wind_m_per_s, rel=0.1)
        assert (np.diff(at_places[-4:]) < 0).all() and at_places[-1] < 0.3 * fix.wind_m_per_s
        assert (wind.line.to_numpy()[1::2] >= np.maximum(at_places[1:], at_places[:-1]) - 1e-9).all()


def test_an_uncertain_track_makes_failures_correlate():
    net = fresh("town")
    pm.create_fragility(net, curve="gautam_line")
    track = pd.DataFrame({"time": ["2030-01-01 00:00", "2030-01-01 12:00"], "lon": -86.0, "lat": [29.0, 31.0]})
    spread = []
    for error_km in (0, 40):
        wind = pm.wind_from_track(net, track.assign(wind_m_per_s=48.0), track_error_km=error_km)
        spread.append(pm.sample_outages(net, wind, n=1000).line.sum(axis=1).std())
    assert spread[1] > 2 * spread[0]


def test_wind_from_forecast_points_and_zones():
    net = net_at([(10.0, 50.0), (10.1, 50.0), (10.2, 50.0), (10.3, 50.0)])
    zones = gpd.GeoDataFrame(
        {"kmh": [72, 144]}, geometry=[shapely.box(9, 49, 10.15, 51), shapely.box(10.12, 49, 10.14, 51)], crs=4326
    )
    wind = pm.wind_from_forecast(net, zones.to_crs(3857), "kmh", kind="gust", unit="km/h")
    assert wind.line.tolist() == pytest.approx([20, 40, 0]) and wind.kind == "gust"
    points = gpd.GeoDataFrame({"wind_m_per_s": [10, 30]}, geometry=[Point(10, 50), Point(10.2, 50)], crs=4326)
    assert pm.wind_from_forecast(net, points, kind="sustained").line.tolist() == pytest.approx([20, 30, 30], abs=0.01)
    with pytest.raises(pm.InputError, match="nowhere near"):
        pm.wind_from_forecast(net, points.set_geometry(points.translate(20)), kind="gust")


@needs_public
def test_a_projected_net_needs_its_projection_and_then_lands_in_place():
    old = pp.from_json(str(PUBLIC / "nets" / "old_mv_oberrhein.json"))
    with pytest.raises(pm.InputError, match="State their coordinate system"):
        pm.to_geodataframes(old)
    pm.set_options(old, crs="EPSG:31467")
    ours, theirs = (
        pm.to_geodataframes(net)["bus"].set_index("bus").to_crs(32632) for net in (old, fresh("mv_oberrhein"))
    )
    assert len(ours) == 179 and ours.distance(theirs).max() < 5


def test_every_result_reaches_the_geopackage(tmp_path):
    net = fresh("town")
    pm.create_mer_depot(net, net.ext_grid.bus[0], 1, 0.3, 1.0, grid_forming=True)
    pm.run_study(net, n_scenarios=100, n_mers=2)
    net.run_restoration(periods=4)
    net.run_investment(pm.sample_outages(net, 32, n=2), periods=2, fresh_scenarios=0, n_jobs=1)
    pm.to_geopackage(net, tmp_path / "all.gpkg")
    results = {
        key[4:]
        for key in net
        if key.startswith(("res_study", "res_sizing", "res_prep", "res_rest", "res_inv")) and len(net[key])
    }
    assert results | {"bus", "line", "road"} <= set(gpd.list_layers(tmp_path / "all.gpkg").name)
    trip = gpd.read_file(tmp_path / "all.gpkg", layer="restoration_trip").iloc[0]
    assert trip.geometry.equals_exact(pm.road_route(net, trip.from_bus, trip.to_bus).geometry, 1e-9)


def test_a_geopackage_keeps_columns_whose_names_it_reserves(tmp_path):
    net = net_at([(10.0, 50.0), (10.1, 50.0)])
    pm.create_critical_loads(net, [1, 1], 0.01, name=["clinic", "pump"])
    own = ["FID", "fid", "geom", "Name", "name_1", "index", "geometry", 7]
    for key in own:
        net.critical_load[key] = f"my {key}"
    pm.create_damage(net, ext_grid=0)
    pm.to_geopackage(net, tmp_path / "net.gpkg")
    row = gpd.read_file(tmp_path / "net.gpkg", layer="critical_load").iloc[1]
    assert {f"my {key}" for key in own} <= set(row)
    assert (row["name"], row["index"], row["name_1"], row.geometry) == ("pump", 1, "my name_1", Point(10.1, 50))
    assert gpd.read_file(tmp_path / "net.gpkg", layer="damage").geometry[0] == Point(10, 50)


@pytest.mark.parametrize("room", [0, 20_000, 100_000])
def test_a_full_disk_keeps_the_earlier_geopackage(room, tmp_path):
    resource = pytest.importorskip("resource")
    net = net_at([(10.0, 50.0), (10.1, 50.0)])
    file = tmp_path / "net.gpkg"
    pm.to_geopackage(net, file)
    earlier = file.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(pm.InputError, match="Cannot write"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            pm.to_geopackage(net, file)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert file.read_bytes() == earlier and list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("field", ["kind", "fclass", "AMENITY"])
def test_facilities_that_are_left_out_are_named(field, caplog):
    net = net_at([(10.0, 50.0), (10.1, 50.0)])
    kinds = ["Hospital", "Water treatment", "school;police", "shelter", "shelter", None]
    places = gpd.GeoDataFrame({field: kinds}, geometry=[Point(10.1, 50)] * 6, crs=4326)
    assert pm.create_critical_facilities(net, places).weight.tolist() == [10, 8, 6]
    assert "shelter (2) and no kind (1)" in caplog.text
