"""Fragility curves, sampling and stored scenarios."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pp_mer as pm
from tests.conftest import fresh
from tests.nets import chain


def chances(net, wind):
    return pm.failure_probabilities(net, wind).probability.to_numpy()


def test_curve_shapes():
    net = chain([1, 1, 1, 1])
    net.line["length_km"] = 3.0
    pm.create_fragility(net, [0], curve="lognormal", v_median_m_per_s=50, beta=0.2)
    pm.create_fragility(net, [1], points={20: 0.0, 60: 0.8})
    pm.create_fragility(net, [2], per_km=1.5)
    pm.create_fragility(net, [3], curve="temoatools_distribution")
    assert chances(net, 38.2) == pytest.approx(
        [stats.lognorm.cdf(38.2, 0.2, scale=50), 0.364, 1 - (1 - 0.33472) ** 2, 1 - (1 - 0.013) ** 3]
    )


def test_a_new_curve_replaces_the_old(case33):
    pm.create_fragility(case33, [5], p_normal=0.5)
    assert len(case33.fragility) == 37
    assert pm.failure_probabilities(case33, 0).set_index("element").probability[5] == 0.5


def test_cables_are_spared_unless_asked():
    net = fresh("mv_oberrhein")
    assert len(pm.create_fragility(net)) == 10
    assert len(pm.create_fragility(net, lines=net.line.index)) == len(net.fragility) == 181


def test_wind_by_element_and_all_kinds_of_element():
    net = fresh("create_cigre_network_mv")
    pm.create_fragility(net, [3, 1], trafos=[1], ext_grids=[0])
    wind = pm.Wind(line=pd.Series({1: 60.0, 3: 38.0}), trafo=0.0, ext_grid=42.5)
    drawn = pm.sample_outages(net, wind, n=20_000)
    means = [drawn.line[1].mean(), drawn.line[3].mean(), drawn.trafo[1].mean(), drawn.ext_grid[0].mean()]
    assert means == pytest.approx([1, 0.3268, 0.01, 0.505], abs=0.012)
    with pytest.raises(pm.InputError, match="fragile ext_grid 0 is missing"):
        pm.sample_outages(net, wind.line)


def test_sustained_wind_is_converted_for_a_gust_curve():
    net = chain([1, 1])
    pm.create_fragility(net, wind_kind=["gust", "sustained"])
    assert pm.failure_probabilities(net, pm.Wind(30.0, kind="sustained", gust_factor=1.5)).wind_m_per_s.tolist() == [
        45,
        30,
    ]
    assert pm.failure_probabilities(net, pm.Wind(30.0, kind="gust", gust_factor=1.5)).wind_m_per_s.tolist() == [30, 20]


def test_forecast_uncertainty_correlates_failures(case33):
    def correlation(sigma):
        return np.corrcoef(pm.sample_outages(case33, 38, wind_sigma=sigma).line[[1, 20]].T)[0, 1]

    assert abs(correlation(0.0)) < 0.03 < 0.15 < correlation(0.2)


def test_scenarios_are_saved_and_loaded(case33, reference, tmp_path):
    few = pm.reduce_scenarios(case33, reference[:500], k=20)
    few.save(tmp_path / "few.npz")
    back = pm.Scenarios.load(tmp_path / "few.npz")
    assert back.line.equals(few.line) and dict(back.reduction) == dict(few.reduction)
    assert pm.expected_load_curtailment(case33, back) == pytest.approx(few.reduction.elc_reduced_mw)
    np.savez(tmp_path / "new.npz", format_version=99)
    with pytest.raises(pm.InputError, match="newer"):
        pm.Scenarios.load(tmp_path / "new.npz")
