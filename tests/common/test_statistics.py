"""Confidence intervals cover as often as they claim, whatever the scenarios share."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pp_mer as pm
from pp_mer.common.statistics import Draws, half_width
from tests.nets import chain


def test_independent_draws_have_the_textbook_error_and_one_draw_has_none():
    losses = np.random.default_rng(0).random(50)
    assert half_width(losses, np.full(50, 0.02)) == pytest.approx(1.959964 * stats.sem(losses))
    assert np.isnan(half_width(losses[:1], np.ones(1)))


def test_scenarios_that_share_a_draw_count_as_one():
    rng = np.random.default_rng(0)
    chance = np.full(400, 1 / 400)
    covered = []
    for _ in range(1000):
        group = rng.integers(16, size=400)
        losses = rng.normal(size=16)[group] + rng.normal(size=400)
        widths = [half_width(losses, chance, draws=d) for d in (Draws.independent(400)._replace(group=group), None)]
        covered.append(abs(losses.mean()) < widths)
    by_group, as_independent = np.mean(covered, axis=0)
    assert 0.93 < by_group < 0.97 and as_independent < 0.5


def test_the_differences_between_strata_add_no_error():
    rng = np.random.default_rng(0)
    stratum = np.repeat([0, 1], [30, 6])
    chance = np.where(stratum, 0.1 / 6, 0.9 / 30)
    draws = Draws.independent(36)._replace(stratum=stratum)
    samples = rng.normal(np.where(stratum, 1000, 0), np.where(stratum, 20, 1), (1000, 36))
    assert 0.93 < np.mean([abs(chance @ each - 100) < half_width(each, chance, draws=draws) for each in samples]) < 0.97


def test_the_interval_of_a_shifted_track_is_as_wide_as_the_seeds_differ():
    net = chain([1.0])
    net.bus["geo"] = [f'{{"type": "Point", "coordinates": [{lon}, 30.0]}}' for lon in (-85.0, -84.99)]
    pm.set_options(net, crs="EPSG:4326")
    pm.create_fragility(net, storm_sigma=0.0)
    track = pd.DataFrame({"time": ["2030-10-10 00:00", "2030-10-10 01:00"], "lon": -85.3, "lat": [29.8, 30.2]})
    risks = []
    for seed in range(12):
        wind = pm.wind_from_track(net, track.assign(wind_m_per_s=50.0), track_error_km=80, seed=seed)
        risks.append(pm.curtailment_risk(net, pm.sample_outages(net, wind, 10_000, seed)))
    claimed = np.mean([risk.ci_high_mw - risk.elc_mw for risk in risks])
    assert 0.6 < claimed / (2.13 * np.std([risk.elc_mw for risk in risks], ddof=1)) < 1.6
