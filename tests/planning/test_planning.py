"""Curtailment, placement, sizing and pre-positioning against brute force and their properties."""

import copy
import itertools

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pp_mer as pm
from tests.nets import chain, random_net, relabelled

seeds = st.integers(0, 10_000)


@given(seeds, st.integers(1, 4), st.floats(0.1, 1.5))
def test_placement_agrees_with_brute_force(seed, n, total):
    net = random_net(seed)
    scenarios = pm.sample_outages(net, 36, n=40, seed=seed)
    fleets = (dict.fromkeys(buses, total / n) for buses in itertools.combinations(net.bus.index, n))
    least = min(pm.expected_load_curtailment(net, scenarios, fleet) for fleet in fleets)
    best = pm.place_mers(net, scenarios, n, total)
    assert best.optimal and len(best.mers) == n
    assert best.elc_mw == pytest.approx(least, abs=1e-6)


@given(seeds, st.sampled_from([(0.3, 0.3), (0.1, 0.5)]))
def test_moved_fleet_agrees_with_brute_force(seed, sizes):
    net = random_net(seed, n=6)
    scenario = pm.sample_outages(net, 44, n=1, seed=seed)
    fleets = (pd.Series(sizes, buses) for buses in itertools.product(net.bus.index, repeat=2))
    least = min(pm.expected_load_curtailment(net, scenario, fleet) for fleet in fleets)
    assert pm.expected_load_curtailment(net, scenario, dict(zip([0, 1], sizes)), moved=True) == pytest.approx(least)


@given(seeds, st.floats(0, 1), st.floats(0, 1), st.booleans())
def test_more_capacity_never_raises_the_elc(seed, size, extra, moved):
    net = random_net(seed, n=12)
    scenarios = pm.sample_outages(net, 38, n=100, seed=seed)
    small, large = (
        pm.expected_load_curtailment(net, scenarios, {3: 0.2, 9: p}, moved=moved) for p in (size, size + extra)
    )
    assert large <= small + 1e-12 <= pm.expected_load_curtailment(net, scenarios) + 2e-12


@given(seeds)
def test_relabelling_changes_nothing(seed):
    net = random_net(seed, n=12)
    other, buses, _ = relabelled(net, seed)
    a, b = (pm.sample_outages(each, 38, n=100, seed=seed) for each in (net, other))
    assert pm.expected_load_curtailment(net, a, {5: 0.4}) == pytest.approx(
        pm.expected_load_curtailment(other, b, {buses[5]: 0.4})
    )
    assert pm.place_mers(net, a, 2, 0.5).elc_mw == pytest.approx(pm.place_mers(other, b, 2, 0.5).elc_mw, abs=1e-6)


@given(seeds)
def test_the_number_of_cores_changes_nothing(seed):
    net, results = random_net(seed, n=10), []
    for threads in (1, 3):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
            patch.setattr(numba.config, "reload_config", lambda: None)
            summary = pm.run_sizing(
                net, pm.sample_outages(net, 38, n=6000, seed=seed), n_mers=[1, 3], total_p_mw=[0.3, 0.6]
            )
            results.append((dict(summary), net.res_sizing.to_dict()))
    assert results[0] == results[1]


def test_risk_figures():
    net = chain([1, 3])
    failed = [[False, False]] * 90 + [[False, True]] * 8 + [[True, False]] * 2
    risk, losses = pm.curtailment_risk(net, pm.Scenarios(line=failed)), np.array([0] * 90 + [3] * 8 + [4] * 2)
    assert (risk.elc_mw, risk.var_mw, risk.cvar_mw) == pytest.approx((0.32, 3, (3 * 3 + 2 * 4) / 5))
    assert risk.ci_high_mw - risk.elc_mw == pytest.approx(1.959964 * losses.std(ddof=1) / 10)
    assert risk.loads.probability_off_grid.tolist() == pytest.approx([0.02, 0.1])
    helped = pm.curtailment_risk(net, pm.Scenarios(line=failed), {2: 3.0})
    assert helped.loads.probability_curtailed.tolist() == pytest.approx([0.02, 0.02])


def test_candidates_and_a_time_limit(case33, reference):
    assert set(pm.place_mers(case33, reference, 2, 1.2, candidates=[2, 3, 20]).mers) < {2, 3, 20}
    hurried = pm.place_mers(case33, reference, 4, 1.2, time_limit_s=0)
    assert hurried.bound_mw <= 0.287466 + 1e-9 <= hurried.elc_mw + 2e-9
    assert hurried.optimal == (hurried.gap == 0)


def test_sizing(case33, reference):
    summary = case33.run_sizing(
        reference, n_mers=range(1, 6), total_p_mw=[0.4, 0.8, 1.2], voll_per_mwh={24: 500, 168: 20_000}
    )
    matrix = case33.res_sizing.pivot(index="total_p_mw", columns="n_mers", values="elc_mw")
    assert matrix.loc[1.2].to_numpy() == pytest.approx([0.546798, 0.4024675, 0.315675, 0.287466, 0.241799], rel=0.005)
    assert (matrix.diff().dropna() <= 0).all(axis=None)
    assert {"n_mers", "total_p_mw"} <= set(summary.on_edge)
    assert summary.total_cost == pytest.approx(summary.elc_mw * 72 * 7000 + 1.2 * 72 * 600)
    by_duration = case33.res_sizing_sensitivity.query("varied == 'outage_h'").total_p_mw
    assert (by_duration.iloc[0], by_duration.iloc[-1]) == (0, 1.2)


def test_levelized_cost():
    assert pm.levelized_cost(1000, 10, years=2, discount_rate=0, variable_per_mwh=7) == pytest.approx(57)
    discounted = 1 / 1.1 + 1 / 1.21
    expected = (1000 + 30 * discounted) / (10 * discounted)
    assert pm.levelized_cost(1000, 10, years=2, discount_rate=0.1, fixed_per_mw_year=30) == pytest.approx(expected)


def test_prepositioning(case33, reference):
    before = copy.deepcopy(case33)
    summary = pm.run_prepositioning(case33, reference, n_mers=4, total_p_mw=1.2)
    methods = case33.res_prepositioning_method.set_index("method")
    for method, rows in case33.res_prepositioning.groupby("method"):
        assert rows.p_mw.sum() == pytest.approx(1.2)
        assert pm.expected_load_curtailment(case33, reference, rows) == pytest.approx(methods.elc_mw[method])
        equal = pm.expected_load_curtailment(case33, reference, dict.fromkeys(rows.bus, 0.3))
        assert rows.shapley_mw.sum() == pytest.approx(1.0229615 - equal)
    assert summary.method == "joint" and summary.elc_mw < 0.287466 < summary.published_elc_mw
    assert summary.response_km < summary.depot_response_km
    site = case33.res_prepositioning_site.set_index("bus").loc[9]
    alone = pm.expected_load_curtailment(case33, reference, {9: 1.2})
    assert site.published_cost == pytest.approx(0.9 * 1000 * alone + 0.1 * 3450)
    assert all(case33[key].equals(before[key]) for key in ("bus", "line", "load", "critical_load"))


def test_without_roads_distance_runs_along_the_lines():
    net = chain([1, 1, 1])
    pm.create_fragility(net)
    assert pm.road_distances(net, 1).tolist() == [1, 0, 1, 2]
    assert any("along the lines" in note for note in pm.run_prepositioning(net, n_mers=1, total_p_mw=1).notes)
