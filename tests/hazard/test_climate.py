"""A climate's rates, its stratified sample, and its files."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

import pp_mer as pm
from pp_mer.cli.app import app
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.climate import yearly_rates
from pp_mer.hazard.scenarios import resolve
from tests.nets import chain, same

WINDS, RATES = np.array([12.0, 25.0, 50.0]), np.array([5.0, 0.2, 0.005])
FAILS = 1 - np.exp(-0.2 * (WINDS / 30) ** 5.5)  # one km, with no spread between storms


def one_line():
    net = chain([1.0])
    net.bus["geo"] = [f'{{"type": "Point", "coordinates": [{lon}, 30.0]}}' for lon in (-85.0, -84.99)]
    pm.set_options(net, crs="EPSG:4326")
    pm.create_fragility(net, storm_sigma=0.0)
    return net


@pytest.fixture
def net():
    net = one_line()
    pm.create_storm_classes(net, WINDS, RATES, index=[7, 3, 9])
    return net


def test_a_rare_class_gets_its_share_and_the_weights_undo_that(net):
    storms = pm.sample_climate(net, 20_000)
    assert pd.Series(storms.per_year).groupby(storms.storm_class).sum()[[7, 3, 9]].tolist() == pytest.approx(RATES)
    assert (
        len(storms) == 20_000 and (storms.storm_class == 9).mean() > 0.2 and "50 m/s (0.005 a year)" in storms.notes[0]
    )
    assert storms.storms_per_year * pm.expected_load_curtailment(net, storms) == pytest.approx(RATES @ FAILS, rel=0.15)
    for label, fails in zip([3, 9], FAILS[1:]):
        assert storms[storms.storm_class == label].line[0].mean() == pytest.approx(fails, abs=0.01)


def test_the_interval_is_that_of_a_stratified_mean(net):
    storms = pm.sample_climate(net, 3000)
    by_class = storms.line[0].groupby(storms.storm_class).sem()[[7, 3, 9]]
    risk = pm.curtailment_risk(net, storms)
    assert risk.ci_high_mw - risk.elc_mw == pytest.approx(
        1.96 * np.linalg.norm(by_class * RATES / RATES.sum()), rel=0.005
    )


def test_a_part_a_file_and_a_reduction_keep_the_rates(net, tmp_path):
    storms = pm.sample_climate(net, 300)
    outages = resolve(net, read_feeder(net), storms)
    for part in (outages.first(1), outages.first(50), outages.take(slice(150, None))):
        assert len(part.bits) <= 150
        assert part.storms_per_year * np.bincount(part.draws.stratum, part.probability)[[7, 3, 9]] == pytest.approx(
            RATES
        )
    assert storms[storms.storm_class == 3].storms_per_year == pytest.approx(0.2)
    storms.save(tmp_path / "storms.npz")
    back = pm.Scenarios.load(tmp_path / "storms.npz")
    assert back.per_year == pytest.approx(storms.per_year) and np.array_equal(back.storm_class, storms.storm_class)
    few = pm.reduce_scenarios(net, storms, 2)
    assert few.per_year @ few.line[0] == pytest.approx(storms.per_year @ storms.line[0]) and few.storm_class is None


def test_a_class_keeps_its_storms_when_another_goes(net):
    before = pm.sample_climate(net, 300)
    net.storm_class.loc[7, "in_service"] = False
    after = pm.sample_climate(net, 300)
    assert after.storms_per_year == pytest.approx(0.205)
    assert np.array_equal(*(each[each.storm_class == 9].line_breaks[:40] for each in (before, after)))


def test_return_periods_count_the_storms_at_least_as_severe():
    net = one_line()
    pm.create_storm_classes(net, [45, 32, 38], return_period_years=[100, 10, 50])
    pm.create_storm_class(net, flood={0: 2.0}, return_period_years=20)
    pm.create_storm_class(net, 20, 3)
    assert yearly_rates(net).tolist() == pytest.approx([0.01, 0.08, 0.01, 0.05, 3])


def test_floods_and_winds_by_line_survive_a_file_and_a_renumbering(tmp_path):
    net = chain([1, 1])
    pm.create_fragility(net, points={0: 0.0, 50: 1.0})
    pm.create_storm_class(net, pd.Series([0.0, 60.0]), 1.0)
    pm.create_storm_class(net, flood={0: 2.0}, per_year=0.1, name="Surge")
    pp.to_json(net, tmp_path / "net.json")
    net = pp.from_json(tmp_path / "net.json")
    pm.reindex_lines(net, {0: 5, 1: 6})
    storms = pm.sample_climate(net, 20)
    assert not storms.line[5].any() and "Surge (2 m of water, 0.1 a year)" in storms.notes[0]
    assert np.array_equal(storms.line[6], storms.storm_class == 0)
    assert np.array_equal(storms.ext_grid[0], storms.storm_class == 1)


def archive(folder):
    """Three invented storms in 20 years, of which two pass the net."""
    lines = []
    for year, name, lon in ((2001, "ADA", 85.5), (2010, "BEN", 70.0), (2020, "CLEO", 86.5)):
        lines.append(f"AL01{year}, {name}, 2,")
        lines += [
            f"{year}0901, {hour}, , HU, {lat}N, {lon}W, 100, 960," for hour, lat in (("0000", 28.0), ("1800", 32.0))
        ]
    (folder / "past.txt").write_text("\n".join(lines))
    return folder / "past.txt"


def test_an_archive_gives_a_class_for_each_track_that_came_near(net, tmp_path):
    pm.import_climate(net, archive(tmp_path))
    assert net.storm_class.set_index("name").per_year.to_dict() == {"AL012001 ADA": 0.05, "AL012020 CLEO": 0.05}
    stored = net.storm_class_wind.query("storm_class == 0 and element_type == 'line'").wind_m_per_s
    assert stored.tolist() == pm.wind_from_track(net, pm.read_hurdat2(archive(tmp_path), "ADA")).line.tolist()
    pm.import_climate(net, archive(tmp_path), years=50, within_km=100)
    assert net.storm_class.per_year.tolist() == [0.02] and set(net.storm_class_wind.storm_class) == {0}


def test_the_command_plays_a_table_of_classes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(one_line(), "net.json")
    archive(tmp_path)
    rows = (
        "Name;Wind (mph);Track;Track ID;Storms per year;Return period (years)\nGale;50;;;1,5;\nBig;;past.txt;ADA;;100\n"
    )
    (tmp_path / "climate.csv").write_text(rows)
    result = CliRunner().invoke(app, "recover net.json --climate climate.csv --scenarios 12 --jobs 1 --json --out out")
    assert (
        result.exit_code == 0 and "climate has 1.51 storms a year: Gale (22.4 m/s, 1.5 a year) and Big" in result.stdout
    )
    assert CliRunner().invoke(app, "recover net.json --climate climate.csv --wind 30").exit_code == 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda net: pm.create_storm_class(net, 30), "exactly one"),
        (lambda net: pm.create_storm_class(net, 30, 1, return_period_years=5), "exactly one"),
        (lambda net: pm.create_storm_class(net, per_year=1), "needs wind_m_per_s"),
        (lambda net: pm.create_storm_class(net, 30, [1, 2]), "create_storm_classes"),
        (lambda net: pm.create_storm_class(net, {5: 30.0}, 1), "names no element"),
        (lambda net: pm.create_storm_class(net, 30, 1, index=7), "used twice"),
        (lambda net: pm.create_storm_classes(net, [30, 40], [1, 2, 3]), "differ in length"),
        (lambda net: pm.import_climate(net, pd.DataFrame({"track": ["absent.txt"], "per_year": 1})), "row .*absent"),
        (lambda net: pm.import_climate(net, pd.DataFrame({"wind_m_per_s": [30]})), "no column for per_year"),
        (lambda net: pm.sample_climate(net, 11), "at least 12"),
        (lambda _: pm.sample_climate(one_line()), "no climate"),
    ],
)
def test_a_bad_climate_names_the_cause_and_leaves_the_net(net, call, cause):
    before = copy.deepcopy(net)
    with pytest.raises(pm.InputError, match=cause):
        call(net)
    assert same(net, before)
