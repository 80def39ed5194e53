"""Flood maps on a net: depths against values set by hand, and what the water takes out of use."""

import copy
from functools import cache

import geopandas as gpd
import numpy as np
import pandapower as pp
import pandas as pd
import pyproj
import pytest
import shapely
from scipy import stats
from scipy.io import netcdf_file
from typer.testing import CliRunner

import pp_mer as pm
from pp_mer.cli.app import app
from pp_mer.hazard.flood import flood_notes, flooded_buses
from pp_mer.io.floods import damage_flooded
from pp_mer.roads.routing import Router, high_ground
from tests.conftest import fresh
from tests.nets import chain, same
from tests.roads.test_roads import net_at

rasterio = pytest.importorskip("rasterio")
pytest.importorskip("rasterio.warp")

LONGITUDES = [10.0, 10.01, 10.02, 10.03]
CELL_DEGREES = 0.0005


def street_net():
    return copy.deepcopy(_street_net())


@cache
def _street_net():
    """Four buses on one street, whose section i joins buses i and i + 1."""
    net = net_at([(lon, 50.0) for lon in LONGITUDES])
    sections = [shapely.LineString([(a, 50.0), (b, 50.0)]) for a, b in zip(LONGITUDES, LONGITUDES[1:])]
    pm.attach_roads(net, gpd.GeoDataFrame(geometry=sections, crs=4326))
    return net


def valley_m(lon, _lat=None):
    """0.6 m at bus 0, 0.2 m at bus 1, a ditch of 1.5 m between buses 1 and 2, and dry beyond."""
    return np.select([lon < 10.005, lon < 10.014, lon < 10.016], [0.6, 0.2, 1.5], 0.0)


def write_raster(file, values=valley_m, crs="EPSG:4326", west=9.99, bands=1, tags=None, **profile):
    """Write values, a function of longitude and latitude, around the street."""
    crs_of_grid = crs or "EPSG:4326"
    bounds = rasterio.warp.transform_bounds("EPSG:4326", crs_of_grid, west, 49.9903, west + 0.05, 50.01)
    grid = rasterio.transform.from_bounds(*bounds, 200, 60)
    x, y = np.meshgrid(grid.c + grid.a * (np.arange(200) + 0.5), grid.f + grid.e * (np.arange(60) + 0.5))
    lon, lat = pyproj.Transformer.from_crs(crs_of_grid, 4326, always_xy=True).transform(x, y)
    profile = {"driver": "GTiff", "dtype": "float32", **profile}
    with rasterio.open(file, "w", width=200, height=60, count=bands, crs=crs, transform=grid, **profile) as raster:
        for band in range(bands):
            raster.write(values(lon, lat).astype(profile["dtype"]), band + 1)
        for key, value in (tags or {}).items():
            setattr(raster, key, value)
    return file


@pytest.fixture
def valley(tmp_path):
    return write_raster(tmp_path / "depth.tif")


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ({}, {}),
        ({"crs": "EPSG:31467"}, {}),
        ({"crs": "EPSG:3035", "tiled": True, "compress": "deflate"}, {}),
        ({"crs": None}, {"crs": 4326}),
        ({"values": lambda lon, _: valley_m(lon) / 0.3048}, {"unit": "feet"}),
        ({"values": lambda lon, _: valley_m(lon) / 0.3048, "tags": {"units": ["US survey foot"]}}, {}),
        ({"values": lambda lon, _: np.round(valley_m(lon) * 100), "dtype": "int16", "tags": {"scales": [0.01]}}, {}),
        ({"values": lambda lon, _: np.where(valley_m(lon), valley_m(lon), 9999), "nodata": 9999}, {}),
        *[
            ({"values": lambda lon, _, v=v: np.where(valley_m(lon), valley_m(lon), v)}, {})
            for v in (np.nan, -9999, 3e38)
        ],
        ({"bands": 2}, {"band": 2}),
    ],
)
def test_every_form_of_raster_gives_the_same_depths(written, read, tmp_path):
    net = street_net()
    before = copy.deepcopy(net)
    flood = pm.flood_from_raster(net, write_raster(tmp_path / "depth.tif", **written), **read)
    assert flood.bus.tolist() == pytest.approx([0.6, 0.2, 0, 0], abs=1e-5)
    assert flood.road.tolist() == pytest.approx([0.6, 1.5, 0], abs=1e-5)
    assert same(net, before)


@pytest.mark.parametrize("layout", [{"blockysize": 1}, {"tiled": True, "blockxsize": 16, "blockysize": 16}])
def test_tiles_give_what_rasterio_samples(layout, tmp_path, monkeypatch):
    monkeypatch.setattr("pp_mer.io.gis.depths._TILE", 16)
    rng = np.random.default_rng(0)
    file = write_raster(tmp_path / "noise.tif", lambda lon, _: rng.uniform(0, 2, lon.shape), **layout)
    places = rng.uniform((9.991, 49.991), (10.039, 50.009), (60, 2))
    with rasterio.open(file) as raster:
        expected = [value[0] for value in raster.sample(places)]
    assert pm.flood_from_raster(net_at(places), file).bus.tolist() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ({"crs": None}, "no coordinate system"),
        ({"west": 11.0}, r"misses the net.*7\d km"),
        ({"values": lambda lon, _: 140 + valley_m(lon)}, "water levels"),
        ({"values": lambda lon, _: 100 * valley_m(lon)}, "depths in cm"),
        ({"bands": 2}, "2 bands"),
        ({"bands": 3, "dtype": "uint8"}, "picture"),
        ({"tags": {"units": ["m/s"]}}, "'m/s'"),
    ],
)
def test_a_raster_that_holds_no_depths_of_this_place_is_refused(written, message, tmp_path):
    net = street_net()
    before = copy.deepcopy(net)
    with pytest.raises(pm.InputError, match=message):
        pm.attach_flood(net, write_raster(tmp_path / "depth.tif", **written))
    assert same(net, before)


def test_a_cut_off_raster_is_refused(valley):
    valley.write_bytes(valley.read_bytes()[:20_000])
    with pytest.raises(pm.InputError, match="cannot be read as a raster"):
        pm.attach_flood(street_net(), valley)


def test_a_text_grid_is_read_unless_it_is_cut_off(tmp_path):
    file = tmp_path / "depth.asc"
    grid = "ncols 4\nnrows {}\nxllcorner 9.995\nyllcorner 49.995\ncellsize 0.01\nNODATA_value -9999\n0.6 0.2 -9999 0\n"
    file.write_text(grid.format(1))
    assert pm.flood_from_raster(street_net(), file, crs=4326).bus.tolist() == [0.6, 0.2, 0, 0]
    file.write_text(grid.format(90))
    with pytest.raises(pm.InputError, match="cannot be read as a raster"):
        pm.flood_from_raster(street_net(), file, crs=4326)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ({"west": 10.005}, "taken as dry: bus 0"),
        ({"values": lambda lon, _: 3 + valley_m(lon)}, "may hold water levels"),
        ({"values": lambda lon, _: 0 * lon}, "no water"),
        ({"crs": "+proj=utm +zone=32 +units=us-ft"}, "metres or feet"),
    ],
)
def test_a_doubtful_raster_gets_a_warning(written, message, tmp_path, caplog):
    pm.flood_from_raster(street_net(), write_raster(tmp_path / "depth.tif", **written))
    assert message in caplog.text


def test_the_deepest_polygon_counts(tmp_path, caplog):
    net = street_net()
    zones = [shapely.box(9.99, 49.9, 10.012, 50.1), shapely.box(9.995, 49.9, 10.005, 50.1)]
    layer = gpd.GeoDataFrame({"DEPTH_FT": ["0,5", "2"]}, geometry=zones, crs=4326).to_crs(25832)
    layer.to_file(tmp_path / "zones.shp")
    assert pm.attach_flood(net, tmp_path / "zones.shp").bus.tolist() == pytest.approx([0.6096, 0.1524, 0, 0])
    assert net.road_edge.closed.tolist() == [True, False, False]
    pm.attach_flood(net, layer.set_geometry([layer.geometry[0], None], crs=layer.crs))
    assert "flooded areas 1 have no geometry" in caplog.text
    for wrong, message in (
        (layer.rename(columns={"DEPTH_FT": "BFE"}), "one field for the depth.*BFE"),
        (layer.assign(DEPTH_FT=[1, None]), "row 1"),
        (layer.assign(DEPTH_FT=[410, 412]), "water levels"),
        (layer.set_crs(25833, allow_override=True), "misses the net"),
        (layer.set_geometry(layer.centroid), "only polygons"),
    ):
        with pytest.raises(pm.InputError, match=message):
            pm.attach_flood(net, wrong)


def test_deep_roads_close_until_the_water_goes(valley):
    net = street_net()
    pm.close_roads(net, 2)
    pm.attach_flood(net, valley)
    assert net.road_edge.closed.tolist() == [True, True, True]
    assert flooded_buses(net).tolist() == [True, False, False, False]
    assert np.isfinite(Router(net, dry=True).matrix([0], np.arange(4), "time")).tolist() == [[True, True, True, False]]
    pm.attach_flood(net, valley, max_depth_m=0.6)
    assert net.road_edge.closed.tolist() == [False, True, True] and not flooded_buses(net).any()
    pm.attach_flood(net, None)
    assert net.road_edge.closed.tolist() == [False, False, True] and not flood_notes(net)


def test_vehicles_withdraw_to_the_dry_part_that_needs_them_most(valley):
    net = street_net()
    assert high_ground(net, 0) == 0
    pm.attach_flood(net, valley)
    assert [high_ground(net, bus) for bus in range(4)] == [2, 2, 2, 3]
    pm.create_critical_load(net, 1, 0.05)
    assert high_ground(net, 3) == 1


def test_depth_curves_read_the_water_above_the_plinth():
    net = chain([1.0])
    for _ in range(4):
        pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV")
    pm.create_fragility(net, trafos=[0], hazard="flood")
    pm.create_fragility(net, trafos=[1], hazard="flood", plinth_m=0.75)
    pm.create_fragility(net, trafos=[2], hazard="flood", curve="lognormal", depth_median_m=0.5, beta=0.4)
    pm.create_fragility(net, trafos=[3], ext_grids=[0], hazard="flood", plinth_m=0, points={0: 0.2, 1: 0.6})
    found = pm.failure_probabilities(net, flood={1: 0.75}).set_index(["element_type", "element"]).probability
    assert found["trafo"].tolist() == pytest.approx([0.5, 0, stats.lognorm.cdf(0.45, 0.4, scale=0.5), 0.5])
    assert found["ext_grid", 0] == 0
    with pytest.raises(pm.InputError, match="Lines have no flood curves"):
        pm.create_fragility(net, [0], hazard="flood")


def test_wind_and_water_combine_in_one_sample(tmp_path):
    net = fresh("create_cigre_network_mv")
    pm.create_fragility(net, [3, 1], trafos=[1], points={0: 0.2})
    depths_m = dict.fromkeys(net.trafo.lv_bus, 0.75)
    dry = pm.sample_outages(net, n=20_000)
    wet = pm.sample_outages(net, n=20_000, flood=depths_m)
    assert wet.line.equals(dry.line) and (wet.trafo[1] >= dry.trafo[1]).all()
    assert wet.trafo[[0, 1]].mean().tolist() == pytest.approx([0.5, 1 - 0.5 * 0.8], abs=0.012)
    assert not wet.ext_grid[0].any()
    pm.attach_flood(net, depths_m)
    pm.sample_outages(net, n=20_000).save(tmp_path / "storms.npz")
    assert pm.Scenarios.load(tmp_path / "storms.npz").trafo.equals(wet.trafo)


def test_a_flood_alone_threatens_a_net_of_cables(valley):
    net = street_net()
    net.line["type"] = "cs"
    pm.create_critical_load(net, 3, 0.09)
    storms = pm.sample_outages(net, n=20_000, flood=pm.flood_from_raster(net, valley))
    assert pm.expected_load_curtailment(net, storms) == pytest.approx(0.09 * (0.6 - 0.3) / 0.9, rel=0.03)


def test_what_the_water_likely_takes_becomes_damage_once():
    net = fresh("create_cigre_network_mv")
    pm.attach_flood(net, pd.Series([0.8, 0.5], net.trafo.lv_bus))
    pm.create_mer(net, 1, 0.5, name="Truck")
    lost, spared, stranded = damage_flooded(net)
    assert "Truck" in stranded
    assert "Trafo 0-1 [0]." in lost and "Trafo 0-12 [1]." in spared
    damage_flooded(net)
    assert net.damage.trafo.tolist() == [0] and net.damage.repaired_h.isna().all()


def test_the_water_is_saved_drawn_and_exported(valley):
    net = street_net()
    pm.attach_flood(net, valley)
    net = pp.from_json_string(pp.to_json(net))
    deep = pm.to_geodataframes(net)["flood_area"].query("min_depth_m == 1")
    assert deep.total_bounds[[0, 2]] == pytest.approx([10.014, 10.016], abs=CELL_DEGREES)
    legend = [text.get_text() for text in pm.plot(net).legends[0].get_texts()]
    assert {"Water", "Water over 1 m", "Flooded road"} <= set(legend)


def test_a_ragged_shore_is_stored_in_cells_that_excel_can_hold(tmp_path):
    rng = np.random.default_rng(0)
    file = write_raster(tmp_path / "ragged.tif", lambda lon, _: 0.2 * (rng.random(lon.shape) < 0.7))
    areas = pm.flood_from_raster(net_at([(9.99, 49.991), (10.039, 50.009)]), file).areas
    with rasterio.open(file) as raster:
        wet_area = (raster.read(1) > 0).sum() * np.prod(raster.res)
    assert areas.wkt.str.len().max() < 32_767
    assert shapely.area(shapely.from_wkt(areas.wkt)).sum() == pytest.approx(wet_area, rel=0.01)


def test_a_command_plans_around_the_water(tmp_path):
    """The grid drowns, and so does the station beside it. Only the far one can feed the street."""
    net = street_net()
    pm.create_mer(net, 2, 0.5)
    pm.create_mer_stations(net, [0, 3])
    pp.to_json(net, tmp_path / "net.json")
    feet = write_raster(tmp_path / "depth.tif", lambda lon, _: np.where(lon < 10.005, 4.0, 0.0))
    arguments = ["restore", tmp_path / "net.json", "--flood", feet, "--flood-unit", "ft", "--periods", 2]
    result = CliRunner().invoke(app, [*map(str, arguments), "--out", str(tmp_path / "out")])
    assert result.exit_code == 0, result.output
    assert pd.read_csv(tmp_path / "out" / "restoration_trip.csv").to_bus.tolist() == [3]
    assert "Water over 1 m" in (tmp_path / "out" / "restoration.html").read_text(encoding="utf-8")


def flooded_box(**fields):
    return gpd.GeoDataFrame(fields, geometry=[shapely.box(9.99, 49.99, 10.015, 50.01)] * len(fields["DEPTH"]), crs=4326)


def test_a_field_of_its_own_states_the_unit():
    assert pm.attach_flood(street_net(), flooded_box(DEPTH=[3.0], LEN_UNIT=["Feet"])).bus[0] == pytest.approx(0.9144)
    assert pm.attach_flood(street_net(), flooded_box(DEPTH=[3.0, 50], Units=[None, "cm"])).bus[0] == pytest.approx(0.5)
    assert pm.attach_flood(street_net(), flooded_box(DEPTH=[3.0], unit=["Ward 7"])).bus[0] == 3.0
    with pytest.raises(pm.InputError, match="several units in its field LEN_UNIT: ft and m"):
        pm.attach_flood(street_net(), flooded_box(DEPTH=[3.0, 1.0], LEN_UNIT=["Feet", "Meters"]))


@pytest.mark.parametrize(("zunits", "depth_m"), [("FEET", 0.6096), ("METERS", 2.0), ("NO", 2.0)])
def test_an_esri_grid_states_its_unit_beside_it(zunits, depth_m, tmp_path):
    header = "ncols 5\nnrows 2\nxllcorner 9.985\nyllcorner 49.985\ncellsize 0.01\n"
    (tmp_path / "surge.asc").write_text(header + "2.0 2.0 2.0 2.0 2.0\n" * 2)
    (tmp_path / "surge.prj").write_text(f"Projection GEOGRAPHIC\nDatum WGS84\nZunits {zunits}\nUnits DD\nParameters\n")
    assert pm.flood_from_raster(street_net(), tmp_path / "surge.asc").bus[0] == pytest.approx(depth_m)


def test_where_two_parts_of_one_area_overlap_it_is_wet_and_an_island_stays_dry():
    island = shapely.box(9.998, 49.998, 10.002, 50.002)
    parts = [shapely.box(9.99, 49.99, 10.015, 50.01).difference(island), shapely.box(10.005, 49.995, 10.025, 50.005)]
    layer = gpd.GeoDataFrame({"depth_m": [1.0]}, geometry=[shapely.MultiPolygon(parts)], crs=4326)
    assert pm.attach_flood(street_net(), layer).bus.tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(("code", "unit"), [(9999, "m"), (9999, "mm"), (32767, "cm"), (255, "ft")])
def test_an_undeclared_mark_for_no_data_is_refused_by_its_value(code, unit, tmp_path):
    file = write_raster(tmp_path / "depth.tif", lambda lon, _: np.where(lon < 10.025, 0.5, code))
    with pytest.raises(pm.InputError, match=f"the value {code} .* no data"):
        pm.flood_from_raster(street_net(), file, unit=unit)


def write_netcdf(file, **variables):
    with netcdf_file(file, "w") as data:
        for name, unit, first in (("lat", "degrees_north", 49.98), ("lon", "degrees_east", 9.98)):
            data.createDimension(name, 20)
            axis = data.createVariable(name, "d", (name,))
            axis[:] = first + 0.004 * np.arange(20)
            axis.units = unit
        for name, value in variables.items():
            data.createVariable(name, "f", ("lat", "lon"))[:] = value
    return file


def test_the_depth_is_found_among_netcdf_variables_or_can_be_named(tmp_path):
    file = write_netcdf(tmp_path / "clear.nc", velocity=2.0, water_depth=0.5)
    assert pm.flood_from_raster(street_net(), file, crs=4326).bus.tolist() == [0.5] * 4
    file = write_netcdf(tmp_path / "unclear.nc", vmax=2.0, hmax=0.25)
    with pytest.raises(pm.InputError, match="variables .*hmax"):
        pm.flood_from_raster(street_net(), file, crs=4326)
    assert pm.flood_from_raster(street_net(), file, crs=4326, variable="hmax").bus.tolist() == [0.25] * 4
    assert pm.attach_flood(street_net(), file, crs=4326, column="hmax").bus.tolist() == [0.25] * 4
