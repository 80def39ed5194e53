"""Storm tracks in each format, against the same fixes written out by hand. The storm is invented."""

import random
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import pp_mer as pm
from tests.io.mutation import mutated
from tests.roads.test_roads import net_at

FUZZ = 20
HURDAT2 = f"""AL092031, EXAMPLE, 3,
20310914, 0000,  , HU, 28.1N, 86.4W,  95, 962, {"-999, " * 12}20
20310914, 0600,  , HU, 29.2N, 86.0W, 105, 951, {"-999, " * 12}15
20310914, 1130,  , HU, 30.3N, 85.5W, 100, 956, {"-999, " * 12}15
"""
BEST = """\
AL, 09, 2031091400,   , BEST, 0, 281N, 864W,  95, 962, HU, 34, NEQ, 90, 90, 60, 60, 1010, 200, 20, 115, 0, L, 0, , 0, 0, NINE
AL, 09, 2031091406,   , BEST, 0, 292N, 860W, 105, 951, HU, 34, NEQ, 90, 90, 60, 60
AL, 09, 2031091406,   , BEST, 0, 292N, 860W, 105, 951, HU, 50, NEQ, 50, 50, 30, 30, 1010, 200, 15, 125, 0, L, 0, , 0, 0, EXAMPLE
AL, 09, 2031091411, 30, BEST, 0, 303N, 855W, 100, 956, HU, 34, NEQ, 90, 90, 60, 60, 1010, 200, 15,
"""
AIDS = """\
AL, 09, 2031091400, 03, OFCL,  12, 300N, 870W,  80, 0
AL, 09, 2031091406, 03, OFCL,   0, 292N, 860W, 105, 0
AL, 09, 2031091406, 03, OFCL,  12, 314N, 848W,  70, 0
AL, 09, 2031091406, 03, AVNO,  12, 320N, 850W,  60, 980
"""
RADII = ",".join(f"USA_R{knots}_{quadrant}" for knots in (34, 50) for quadrant in ("NE", "SE", "SW", "NW"))
IBTRACS = f"""\
SID,BASIN,NAME,ISO_TIME,LAT,LON,WMO_WIND,WMO_PRES,TRACK_TYPE,USA_WIND,USA_PRES,USA_RMW,{RADII}
 , , , ,degrees_north,degrees_east,kts,mb, ,kts,mb,nmile,{"nmile," * 7}nmile
2031257N28274,NA,EXAMPLE,2031-09-14 00:00:00,28.1,-86.4,93,960,main,95,962,20,90,90,60,60, , , ,
2031257N28274,NA,EXAMPLE,2031-09-14 06:00:00,29.2,-86.0, , ,main,105,951,15,90,90,60,60,50,50,30,30
2031257N28274,NA,EXAMPLE,2031-09-14 09:00:00,20.0,-80.0, , ,spur-other,30,999, , , , , , , , ,
2031257N28274,NA,EXAMPLE,2031-09-14 11:30:00,30.3,-85.5,93,955,main,100,956,15,90,90,60,60, , , ,
"""


@pytest.fixture
def file_of(tmp_path):
    def write(text):
        (tmp_path / "storm.dat").write_text(text, encoding="utf-8")
        return tmp_path / "storm.dat"

    return write


@pytest.fixture(scope="module")
def net():
    return net_at([(-85.60, 30.15), (-85.55, 30.18)])


def test_a_best_track_reads_the_same_in_both_formats(file_of, net):
    expected = pm.read_hurdat2(file_of(HURDAT2))
    assert expected.iloc[2, 2:].tolist() == pytest.approx([-85.5, 30.3, 51.444, 956, 27.78], abs=1e-3)
    pd.testing.assert_frame_equal(pm.read_hurdat2(file_of(BEST))[expected.columns], expected)
    assert pm.wind_from_track(net, file_of(BEST), wind_radii=False).line.equals(pm.wind_from_track(net, expected).line)


def test_the_latest_official_forecast_continues_the_best_track(file_of):
    forecast = pm.read_hurdat2(file_of(AIDS))
    assert forecast.time.dt.hour.tolist() == [6, 18] and forecast.lat.tolist() == [29.2, 31.4]
    assert forecast.pressure_hpa.isna().all()
    assert pm.read_hurdat2(file_of(AIDS + BEST)).lat.tolist() == [28.1, 29.2, 30.3, 31.4]
    with pytest.raises(pm.InputError, match="AVNO and HWRF"):
        pm.read_hurdat2(file_of(AIDS.replace("OFCL", "HWRF")))


def test_a_forecast_counts_only_after_the_best_track(file_of):
    early = "AL, 09, 2031091406, 03, OFCL, 3, 296N, 850W, 70, 0\n"
    assert pm.read_hurdat2(file_of(BEST + AIDS + early)).lat.tolist() == [28.1, 29.2, 30.3, 31.4]


def test_wind_radii_read_the_same_in_all_formats(file_of):
    atcf = pm.read_hurdat2(file_of(BEST))
    assert atcf.loc[1, ["r34_ne_km", "r34_sw_km", "r50_nw_km"]].tolist() == pytest.approx([166.68, 111.12, 55.56])
    assert atcf.r50_ne_km.isna().tolist() == [True, False, True] and atcf.r64_ne_km.isna().all()
    unknown = "-999, " * 12
    hurdat2 = HURDAT2.replace(f"951, {unknown}", f"951, 90, 90, 60, 60, 50, 50, 30, 30, {'-999, ' * 4}")
    hurdat2 = hurdat2.replace(unknown, f"90, 90, 60, 60, {'-999, ' * 8}")
    pd.testing.assert_frame_equal(pm.read_hurdat2(file_of(hurdat2)), atcf)
    pd.testing.assert_frame_equal(pm.read_hurdat2(file_of(IBTRACS)), atcf)
    circle = pm.read_hurdat2(file_of(BEST.replace("NEQ, 90, 90, 60, 60", "AAA, 90, 0, 0, 0")))
    assert circle.r34_sw_km.tolist() == pytest.approx([166.68] * 3)


def test_ibtracs_may_have_its_headers_as_words(file_of):
    header, body = IBTRACS.split("\n", 1)
    expected = pm.read_hurdat2(file_of(IBTRACS))
    pd.testing.assert_frame_equal(pm.read_hurdat2(file_of(f"{header.replace('_', ' ').title()}\n{body}")), expected)


def test_ibtracs_with_several_storms_or_only_a_ten_minute_wind(file_of, caplog):
    other = "2031300S15170,SP,OTHER,2031-10-27 00:00:00,-15,170,93,960,main, , , , , , , , , , ,\n"
    file = file_of(IBTRACS + other)
    with pytest.raises(pm.InputError, match="2031257N28274 EXAMPLE and 2031300S15170 OTHER"):
        pm.read_hurdat2(file)
    assert pm.read_hurdat2(file, "other").wind_m_per_s.tolist() == pytest.approx([100 * 1852 / 3600])
    assert "10-minute" in caplog.text


@pytest.fixture
def advisory():
    fields = {"TAU": [0, 12, 24], "MAXWIND": [95, 105, 70], "GUST": [115, 130, 85], "MSLP": [962, 9999, 9999]}
    return gpd.GeoDataFrame(fields, geometry=gpd.points_from_xy([-86.6, -86.0, -85.5], [28.1, 29.6, 31.3]), crs=4326)


def test_an_advisory_is_a_track_as_a_layer_and_as_its_zip_file(advisory, net, tmp_path):
    track = pd.DataFrame({"lon": advisory.geometry.x, "lat": advisory.geometry.y, "pressure_hpa": 962})
    track["time"] = ["2031-09-14 00:00", "2031-09-14 12:00", "2031-09-15 00:00"]
    expected = pm.wind_from_track(net, track.assign(wind_m_per_s=advisory.MAXWIND * 1852 / 3600)).line[0]
    advisory.to_file(tmp_path / "al092031-012_5day_pts.shp")
    advisory.assign(geometry=advisory.to_crs(3857).buffer(1e5)).to_file(tmp_path / "al092031-012_5day_pgn.shp")
    with zipfile.ZipFile(tmp_path / "advisory.zip", "w") as packed:
        for file in tmp_path.glob("al*"):
            packed.write(file, file.name)
    for source in (advisory, advisory.to_crs(3857), tmp_path / "advisory.zip", tmp_path / "al092031-012_5day_pts.shp"):
        assert pm.wind_from_track(net, source).line[0] == pytest.approx(expected)
    as_forecast = pm.wind_from_forecast(net, advisory, "MAXWIND", kind="sustained", unit="kt")
    assert as_forecast.line[0] == pytest.approx(expected)
    gusts = pm.wind_from_forecast(net, advisory, "GUST", kind="gust", unit="kt")
    assert gusts.kind == "gust" and gusts.line[0] > 1.1 * expected
    with pytest.raises(pm.InputError, match="forecast points, with the fields TAU"):
        pm.wind_from_track(net, tmp_path / "al092031-012_5day_pgn.shp")
    with pytest.raises(pm.InputError, match="one storm and one advisory"):
        pm.wind_from_track(net, pd.concat([advisory, advisory]))


def test_a_deck_of_several_storms_and_one_that_crosses_the_new_year(file_of):
    southern = "SH, 05, 2030123118, , BEST, 0, 150S, 1795E, 60\nSH, 05, 2031010100, , BEST, 0, 155S, 1798W, 70\n"
    file = file_of(BEST + southern)
    with pytest.raises(pm.InputError, match="AL092031 EXAMPLE and SH052030"):
        pm.read_hurdat2(file)
    assert len(pm.read_hurdat2(file, "example")) == 3
    assert pm.read_hurdat2(file, "sh052030")[["lon", "lat"]].to_numpy().tolist() == [[179.5, -15], [-179.8, -15.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,lon,lat\n", "holds no track"),
        (IBTRACS.replace("2031-09-14 06:00:00", "9/14/2031 6:00"), "line 4 is no IBTrACS fix"),
        (IBTRACS.replace(",", ";").replace("29.2", "29,2"), "line 4 is no IBTrACS fix"),
        (BEST.replace("303N", "3030N"), "line 4: lat is 303"),
        (HURDAT2.replace("20310914, 1130", "N/A, 1130"), "line 4 has a position"),
        (BEST.replace("303N", "303"), "line 4 is no ATCF fix"),
        (HURDAT2.replace("20310914, 1130", "20410914, 1130"), "longer than a storm lasts"),
        (HURDAT2.replace("20310914, 1130", "2031914, 1130"), "line 4 is no HURDAT2 fix"),
    ],
)
def test_a_slip_in_a_track_is_named(text, message, file_of, net):
    with pytest.raises(pm.InputError, match=message):
        pm.wind_from_track(net, file_of(text))


def test_a_track_that_is_cut_off_or_far_away_gets_a_warning(file_of, net, caplog):
    pm.read_hurdat2(file_of(HURDAT2.replace("EXAMPLE, 3", "EXAMPLE, 30")))
    assert "announces 30 fixes and holds 3" in caplog.text
    pm.wind_from_track(net, file_of(HURDAT2.replace("W,", "E,")))
    assert "no nearer" in caplog.text


def test_a_table_of_fixes_is_checked_too(file_of, net):
    track = pm.read_hurdat2(file_of(HURDAT2))
    local = track.assign(time=track.time.dt.tz_localize("UTC").dt.tz_convert("Etc/GMT+5"), lat=track.lat.astype(str))
    assert pm.wind_from_track(net, local).line.equals(pm.wind_from_track(net, track).line)
    for change, message in (({"time": [0, 6, 12]}, "such as 2030"), ({"wind_m_per_s": 190}, "Check its unit")):
        with pytest.raises(pm.InputError, match=message):
            pm.wind_from_track(net, track.assign(**change))


@pytest.mark.parametrize("text", [HURDAT2, BEST + AIDS, IBTRACS], ids=["hurdat2", "atcf", "ibtracs"])
def test_a_damaged_track_gives_a_wind_or_a_message(text, file_of, net):
    rng = random.Random(0)
    refused = 0
    for _ in range(FUZZ):
        try:
            wind = pm.wind_from_track(net, file_of(mutated(text, rng)))
            assert np.isfinite(wind.line).all() and wind.line.between(0, 115).all()
        except pm.InputError:
            refused += 1
    assert 0 < refused < FUZZ
