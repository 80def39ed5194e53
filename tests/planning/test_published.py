"""The figures of the three Gautam papers, and those recomputed by a separate implementation."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.planning.economics import derivatives
from tests.conftest import DATA, fresh


def one(net, lines):
    return pm.Scenarios(line=net.line.index.isin(lines)[None])


def test_case33_is_pandapowers_feeder(case33):
    source = pn.case33bw()
    pp.runpp(source, numba=False)
    pp.runpp(case33, numba=False)
    assert case33.res_bus.vm_pu.to_numpy() == pytest.approx(source.res_bus.vm_pu.to_numpy(), abs=1e-8)
    assert case33.critical_load.p_mw.sum() == pytest.approx(1.265)


def test_case123_has_its_published_totals():
    net = fresh("case123")
    pp.runpp(net, numba=False)
    assert (net.load.p_mw.sum(), net.critical_load.p_mw.sum()) == pytest.approx((3.49, 0.815))
    assert net.res_bus.vm_pu.min() == pytest.approx(0.9512, abs=1e-4)


def test_wind_curve(case33, reference):
    for wind, chance in {10: 0.01, 30: 0.01, 38: 0.3268, 55: 1.0, 70: 1.0}.items():
        assert pm.failure_probabilities(case33, wind).probability.to_numpy() == pytest.approx(chance)
    assert (pm.sample_outages(case33, 38, seed=1).line.to_numpy() == reference.line.to_numpy()).all()


@pytest.mark.parametrize(
    ("failed", "ties", "mers", "kw"),
    [
        ([3, 6, 15, 19, 25, 30, 32], [33, 36, 37], {20: 1.2}, 225),
        ([3, 6, 15, 19, 25, 30, 32], [33, 36, 37], dict.fromkeys([6, 11, 15, 22], 0.3), 75),
        ([1, 2, 5, 7, 11, 17], [33, 34, 36, 37], dict.fromkeys([7, 8, 9, 21], 0.3), 470),
    ],
)
def test_published_outages(case33, failed, ties, mers, kw):
    assert pm.reconfigure(case33, failed).closed_ties == ties
    assert pm.expected_load_curtailment(case33, one(case33, failed), mers=mers) * 1000 == pytest.approx(kw)


def test_both_criteria_on_the_published_matrix():
    size = pm.choose_size(pd.read_csv(DATA / "gautam_min_elc_mw.csv", index_col=0))
    assert (size.n_mers, size.technical_p_mw, size.total_p_mw, size.on_edge) == (7, 1.2, 1.3, [])
    assert (round(size.total_cost), round(size.technical_cost)) == (95_607, 101_200)


def test_the_derivative_tables_of_the_published_matrix():
    matrix = pd.read_csv(DATA / "gautam_min_elc_mw.csv", index_col=0).rename(columns=int)
    found = derivatives(matrix).set_index(["total_p_mw", "n_mers"])
    assert (1000 * found.slope_mw_per_mer[0.7][:4]).tolist() == pytest.approx([-18.15, -12.08, -5.04, -2.53], abs=0.02)
    # The paper counts kW, and steps of 100 kW.
    assert (10 * found.curvature_per_mw[0.9][:4]).tolist() == pytest.approx([3.18, 3.77, 3.31, 3.83], abs=0.02)


def test_the_worked_outage_on_123_nodes():
    net = fresh("case123")
    ends = [{3, 4}, {57, 60}, {82, 83}, {91, 93}, {101, 105}]
    outage = pm.Scenarios(line=[[{line.from_bus, line.to_bus} in ends for line in net.line.itertuples()]])
    sites = [54, 57, 91, 93, 94]
    for sizes, curtailed_mw in (([0.24] * 5, 0.075), ([0.23, 0.24, 0.25, 0.24, 0.24], 0.065)):
        assert pm.expected_load_curtailment(net, outage, dict(zip(sites, sizes))) == pytest.approx(curtailed_mw)


def test_road_distances(case33):
    km = pm.road_distances(case33, 1)
    assert km.drop(1).nsmallest(4).index.tolist() == [2, 3, 19, 4]
    assert km[9] / 0.0003048 == pytest.approx(3450)
    assert pm.road_distances(case33, 1, weight="time")[9] * 3600 == pytest.approx(115)
    km = pm.road_distances(fresh("case123"), 150)
    assert km.drop(150).nsmallest(5).index.tolist() == [149, 1, 2, 3, 7]
    assert np.isinf(km[[450, 610]]).all()


def test_shapley_values_of_the_published_game():
    game = {7: 102.6, 8: 103.5, 9: 108.0, 21: 103.5, (7, 8): 206.1, (7, 9): 210.7, (7, 21): 206.1, (8, 9): 205.0}
    game |= {(8, 21): 200.5, (9, 21): 205.0, (7, 8, 9): 296.7, (7, 8, 21): 290.3, (7, 9, 21): 296.7}
    game |= {(8, 9, 21): 280.9, (7, 8, 9, 21): 345.8}
    exact, sampled = pm.shapley_values(game), pm.shapley_values(game, samples=400)
    assert exact.value.to_dict() == pytest.approx({7: 90.3, 8: 83.45, 9: 88.6, 21: 83.45}, abs=0.05)
    assert exact.value.sum() == pytest.approx(345.8) == sampled.value.sum()
    assert not exact.in_core
    assert (abs(sampled.value - exact.value) < 4 * sampled.standard_error).all()
    assert pm.shapley_values(lambda members: len(members) ** 2, range(14)).value.sum() == pytest.approx(196)
    assert pm.shapley_values(lambda members: len(members) ** 2, range(5)).in_core


def test_recomputed_elc(case33, reference):
    assert pm.expected_load_curtailment(case33, reference) == pytest.approx(1.0229615)
    assert pm.expected_load_curtailment(case33, reference, dict.fromkeys([7, 8, 9, 21], 0.3)) == pytest.approx(
        0.4151315
    )
    million = pm.curtailment_risk(case33, pm.sample_outages(case33, 38, n=1_000_000))
    assert million.elc_mw == pytest.approx(1.0228, abs=0.0012)


@pytest.mark.parametrize(
    ("n", "total", "kw"),
    [
        *((1, 1.2, 546.798), (2, 1.2, 402.4675), (3, 1.2, 315.675), (4, 1.2, 287.466), (5, 1.2, 241.799)),
        *((5, 1.3, 226.1005), (6, 1.3, 200.647), (7, 1.3, 177.6266), (7, 0.7, 463.2915), (7, 1.9, 123.0527)),
    ],
)
def test_recomputed_placements_are_proven(case33, reference, n, total, kw):
    best = pm.place_mers(case33, reference, n_mers=n, total_p_mw=total)
    assert best.elc_mw * 1000 == pytest.approx(kw, abs=5e-4)
    assert best.optimal and best.bound_mw == best.elc_mw
    assert pm.expected_load_curtailment(case33, reference, best.mers) == pytest.approx(best.elc_mw)
    assert n != 4 or list(best.mers) == [7, 8, 26, 29]


@pytest.mark.parametrize("seed", range(3))
def test_default_reduction_keeps_the_elc(case33, reference, seed):
    few = pm.reduce_scenarios(case33, reference, k=200, seed=seed)
    assert len(few) <= 200
    assert pm.expected_load_curtailment(case33, few) == pytest.approx(1.0229615, rel=0.01)
    assert pm.expected_load_curtailment(case33, few, dict.fromkeys([7, 8, 26, 29], 0.3)) == pytest.approx(
        0.287466, rel=0.05
    )


def test_kmeans_has_the_published_indices_and_a_low_elc(case33, reference):
    row = pm.compare_reductions(case33, reference, methods=["kmeans"]).loc["kmeans"]
    assert row.silhouette == pytest.approx(0.02, abs=0.006)
    assert row.calinski_harabasz == pytest.approx(18, abs=1)
    assert row.davies_bouldin == pytest.approx(2.9, abs=0.15)
    assert row.elc_reduced_mw == pytest.approx(0.771, abs=0.04)
    assert row.elc_error == pytest.approx(row.elc_reduced_mw / 1.0229615 - 1)


def test_other_clusterings_work_and_a_collapse_is_an_error(case33, reference):
    table = pm.compare_reductions(case33, reference[:1500], k=40, methods=["kmedians", "fuzzy"])
    assert (table.scenarios > 30).all() and (table.elc_reduced_mw > 0.3).all()
    with pytest.raises(pm.InputError, match="collapsed.*fuzzifier"):
        pm.reduce_scenarios(case33, reference[:1500], k=40, method="fuzzy", fuzzifier=2)
