"""Damage by the kilometre: its distribution, its common random numbers, and which calls get it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pp_mer as pm
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.keyed_random import poisson_count
from pp_mer.hazard.scenarios import resolve
from pp_mer.hazard.thinning import thin
from pp_mer.recovery.storms import default_crews, draw_storms
from tests.nets import chain, relabelled


def route(segments, km=6.0, **curve):
    net = chain([0.1] * segments)
    net.line["length_km"] = km / segments
    pm.create_fragility(net, **curve)
    return net


def work_by_break(net, outages, repair_h=None):
    """Map each storm and column to its breaks and their work."""
    storms, _ = draw_storms(net, read_feeder(net), outages, repair_h, 0)
    return {(k, column): (n, h) for k, storm in enumerate(storms) for column, h, n in zip(*storm[:3])}


def sampled(net, wind=35.0, n=300):
    return resolve(net, read_feeder(net), pm.sample_outages(net, wind, n))


@pytest.mark.parametrize("mean", [1e-6, 0.3, 7.0, 900.0])
def test_the_count_is_the_poisson_quantile(mean):
    chance = np.append(np.random.default_rng(0).random(500), [1e-7, 1 - 1e-7])
    assert np.array_equal(poisson_count(np.full(len(chance), mean), chance), stats.poisson.isf(chance, mean))


@pytest.mark.parametrize("segments", [1, 10, 100])
def test_breaks_are_poisson_by_the_km_however_the_route_is_drawn(segments):
    net = route(segments, storm_sigma=0.0)
    mean = 6 * 0.2 * (36 / 30) ** 5.5
    assert pm.failure_probabilities(net, 36).expected_breaks.sum() == pytest.approx(mean)
    totals = pm.sample_outages(net, 36, 20_000).line_breaks.sum(axis=1)
    assert np.bincount(totals)[:8] / 20_000 == pytest.approx(stats.poisson.pmf(range(8), mean), abs=0.01)


def test_one_draw_sets_the_severity_of_a_whole_storm():
    net = route(2, km=4000.0, storm_sigma=0.8)
    logs = np.log(pm.sample_outages(net, 28, 3000).line_breaks)
    assert logs[0].std() == pytest.approx(0.8, abs=0.03) and logs[0].corr(logs[1]) > 0.98
    assert logs[0].median() == pytest.approx(np.log(2000 * 0.2 * (28 / 30) ** 5.5), abs=0.05)


def test_a_small_sample_has_its_share_of_severe_storms_whatever_the_seed():
    net = chain([1.0])
    pm.create_fragility(net, rate_per_km=1.0, storm_sigma=1.0)
    net.line["length_km"] = 1000.0  # so that the breaks show the severity
    for seed in range(10):
        breaks = pm.sample_outages(net, 30.0, 100, seed).line_breaks.to_numpy()
        assert abs((breaks > 1000 * np.e).sum() - 16) <= 2  # independent draws would be off by 3.7 on average


def test_the_probability_is_the_median_storms_and_the_means_are_over_the_spread():
    found = pm.failure_probabilities(route(1, factor=0.5), 25).iloc[0]
    median = 6 * 0.5 * 0.2 * (25 / 30) ** 5.5
    fails = integrate.quad(lambda z: stats.norm.pdf(z) * -np.expm1(-median * np.exp(1.2 * z)), -9, 9)[0]
    assert found.probability == pytest.approx(1 - np.exp(-median))
    assert (found.mean_probability, found.expected_breaks) == pytest.approx((fails, median * np.exp(0.72)), rel=1e-3)


def test_calm_breaks_nothing_and_no_wind_breaks_more_than_every_span():
    net = route(3)
    assert not pm.sample_outages(net, 0.0, 100).line.any(axis=None)
    assert pm.sample_outages(net, 500.0, 400).line_breaks.sum(axis=1).mean() == pytest.approx(6 * 20, rel=0.02)


def test_a_wind_that_varies_along_a_line_is_summed_along_it():
    track = pd.DataFrame({"time": ["2030-10-10 00:00", "2030-10-11 00:00"], "lon": -85.0, "lat": [28.0, 32.0]})
    expected = []
    for segments in (1, 10):
        net = route(segments, km=40.0, storm_sigma=0.0)
        lons = np.linspace(-84.6, -84.2, segments + 1)
        net.bus["geo"] = [f'{{"type": "Point", "coordinates": [{lon}, 30.0]}}' for lon in lons]
        pm.set_options(net, crs="EPSG:4326")
        wind = pm.wind_from_track(net, track.assign(wind_m_per_s=40.0))
        expected.append(pm.failure_probabilities(net, wind).expected_breaks.sum())
    assert expected[0] == pytest.approx(expected[1], rel=0.002)
    assert pm.failure_probabilities(net, replace(wind, along_lines=None)).expected_breaks.sum() > 1.03 * expected[1]


@pytest.mark.parametrize(
    ("rules", "arguments", "curve"),
    [
        ("field", {}, "rate"),
        ("field", {"lines": [0], "factor": 2.0}, "rate"),
        ("field", {"p_normal": 0.02}, "linear"),
        ("field", {"per_km": 1.0}, "linear"),
        ("field", {"ext_grids": [0]}, "linear"),
        ("field", {"curve": "gautam_line"}, "linear"),
        ("ideal", {}, "linear"),
        ("ideal", {"rate_per_km": 0.1}, "rate"),
    ],
)
def test_which_curve_a_call_gets(rules, arguments, curve):
    net = chain([1, 1])
    pm.set_options(net, rules=rules)
    pm.create_fragility(net, **arguments)
    assert set(net.fragility.curve) == {curve}


def test_a_rate_is_for_lines():
    with pytest.raises(pm.InputError, match="a rate is for each km of a line"):
        pm.create_fragility(chain([1]), ext_grids=[0], curve="rate")


@pytest.mark.parametrize("curve", ["rate", "gautam_line"])
def test_default_curves_follow_the_type_and_named_lines_do_not(curve):
    net = chain([1, 1, 1, 1])
    net.line.loc[3, "type"] = "cs"
    pm.create_fragility(net, curve=curve)
    pm.create_fragility(net, [1], curve=curve)
    before = pm.failure_probabilities(net, 38).probability.iloc[0]
    net.line["type"] = ["cs", "cs", "ol", "ol"]
    after = pm.failure_probabilities(net, 38).set_index("element").probability
    assert after.to_dict() == pytest.approx({0: 0, 1: before, 2: before, 3: before})
    notes = " ".join(pm.sample_outages(net, 38, 1).notes)
    assert "38 m/s" in notes and "2.0 of 4.0 km of line count as overhead" in notes and "1.0 km of cable can" in notes


def test_a_change_to_one_line_leaves_the_breaks_and_the_work_on_the_others():
    net = route(4)
    before = work_by_break(net, sampled(net))
    net.fragility.loc[1, "factor"] = 0.4
    net.line.loc[2, "type"] = "cs"
    after = work_by_break(net, sampled(net))
    assert {at: job for at, job in before.items() if at[1] in (0, 3)} == {a: j for a, j in after.items() if a[1] != 1}
    assert all(job == before[at] or np.less(job, before[at]).all() for at, job in after.items())

    drawn = pm.sample_outages(net, 35, 50).line_breaks
    del net["fragility"]
    pm.create_fragility(net, [3, 0], factor=[1.0, 3.0])
    assert pm.sample_outages(net, 35, 20).line_breaks[3].equals(drawn[3][:20])


def test_renumbering_the_lines_changes_no_draw():
    net = route(5)
    other, _, _ = relabelled(net, 0)
    assert work_by_break(other, sampled(other)) == work_by_break(net, sampled(net))


def test_thinning_is_sampling_at_the_lower_rate_and_keeps_the_work():
    net = route(10, km=20.0, storm_sigma=0.0)
    feeder, outages = read_feeder(net), sampled(net, n=4000)
    mild, strong = (thin(feeder, outages, {9: factor, 2: 0.0, 4: 1.0}) for factor in (0.6, 0.3))
    full, some, few, twice = (
        work_by_break(net, each) for each in (outages, mild, strong, thin(feeder, mild, {9: 0.5}))
    )
    for jobs in (few, twice):
        counts = [jobs.get((storm, 9), (0,))[0] for storm in range(4000)]
        assert np.bincount(counts)[:3] / 4000 == pytest.approx(stats.poisson.pmf(range(3), 0.3 * 0.934), abs=0.02)
    for less, more in ((few, some), (some, full)):
        assert all(job == more[at] or np.less(job, more[at]).all() for at, job in less.items())
    assert {at: job for at, job in full.items() if at[1] not in (2, 9)} == {a: j for a, j in few.items() if a[1] != 9}
    with pytest.raises(pm.InputError, match="line 3 must be from 0 to 1"):
        thin(feeder, outages, {3: 1.5})


def test_breaks_and_their_work_survive_selection_files_and_reduction(tmp_path):
    net = route(12, km=20.0)
    feeder, scenarios = read_feeder(net), pm.sample_outages(net, 35, 300)
    whole = work_by_break(net, resolve(net, feeder, scenarios))
    scenarios[[7, 3]].save(tmp_path / "two.npz")
    back = pm.Scenarios.load(tmp_path / "two.npz")
    assert back.notes == scenarios.notes and np.array_equal(back.line_breaks, scenarios.line_breaks.loc[[7, 3]])
    expected = {(k, column): job for k, old in enumerate([7, 3]) for (at, column), job in whole.items() if at == old}
    assert work_by_break(net, resolve(net, feeder, back)) == expected
    assert work_by_break(net, resolve(net, feeder, scenarios).first(10).take([7, 3])) == expected
    kept = pm.reduce_scenarios(net, scenarios, 20).line_breaks
    assert kept.max(axis=None) > 1 and set(map(tuple, kept.values)) <= set(map(tuple, scenarios.line_breaks.values))


def test_each_break_draws_its_own_time_with_a_long_tail():
    net = route(1, km=10.0, storm_sigma=0.0)
    outages = sampled(net, 30.0, 20_000)
    n_breaks, work_h = np.array(list(work_by_break(net, outages).values())).T
    assert np.quantile(work_h[n_breaks == 1], [0.5, 0.9]) == pytest.approx([3.8, 18.2], rel=0.06)
    n_breaks, work_h = np.array(list(work_by_break(net, outages, (4, 2)).values())).T
    assert (work_h[n_breaks == 4].mean(), work_h[n_breaks == 4].std()) == pytest.approx((16, 4), rel=0.05)


def test_ideal_rules_draw_the_times_of_release_0_2_0(case33):
    failed = pm.Scenarios(line=pd.DataFrame([[True, False, True], [True, True, False]], columns=[1, 6, 20]))
    jobs = work_by_break(case33, resolve(case33, read_feeder(case33), failed))
    assert [hours for _, hours in jobs.values()] == pytest.approx([5.353743, 3.1679017, 3.970671, 6.3105977])


def test_the_nets_repair_times_replace_the_default_and_the_callers_replace_those():
    net = route(2)
    net["repair_time"] = pd.DataFrame({"kind": ["overhead"], "mean_h": 3.0})
    for repair_h, hours in ((None, 3.0), (2.0, 2.0)):
        assert all(h == pytest.approx(n * hours) for n, h in work_by_break(net, sampled(net), repair_h).values())


def test_one_storm_with_random_repair_times_has_an_unknown_error(case33):
    pm.run_recovery(case33, pm.Scenarios(line=pd.DataFrame(True, [0], [1, 6])), n_jobs=1)
    assert case33.res_recovery.without_mers_error.isna().all()


def test_cables_count_toward_the_default_crews_once_they_are_made_fragile():
    net = route(2, 200)
    net.line["type"] = "cs"
    assert default_crews(net)[0] == 1
    del net["fragility"]
    pm.create_fragility(net, net.line.index[:1])
    assert default_crews(net)[0] == 5


def test_default_crews_grow_with_the_overhead_km():
    assert [default_crews(route(segments, km))[0] for segments, km in ((1, 2), (1, 200), (50, 200))] == [1, 10, 10]
    net = route(1, 200)
    pm.set_options(net, rules="ideal")
    assert default_crews(net)[0] == 1
