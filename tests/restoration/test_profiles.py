"""Demand that changes in time, and the figures that measure a plan."""

import pandas as pd
import pytest

import pp_mer as pm
from tests.nets import add_line, chain


def test_profiles_metrics_and_comparisons():
    net = chain([1.0, 3.0])
    add_line(net, 0, 2, tie=True, max_i_ka=1.0 / 20 / 3**0.5)
    pm.create_damage(net, 1, 2.0)
    pm.create_critical_load(net, 2, 0.75, 10.0)
    pm.create_power_profiles(net, pd.DataFrame({1: [2.0, 4.0] * 4}), step_h=0.5)
    pm.create_mer(net, 0, 1.0)
    table = pm.compare_restoration(net, periods=4)
    assert table.energy_not_served_mwh.tolist() == pytest.approx([6, 4, 3], abs=0.01)
    assert table.weighted_energy_not_served_mwh.tolist() == pytest.approx([19.5, 4, 3], abs=0.01)
    idle = table.loc["no action"]
    assert (idle.time_to_recover_h, idle.lambda_percent, idle.epsilon_h, idle.pi_percent_per_h) == (2, 75, 2, 75)
    assert net.res_restoration_critical_load.outage_h.tolist() == [0]
    plans = pm.compare_repair_plans(
        net, {"late": {1: 3.0}, "early": {1: 1.0}}, periods=4, max_switch_operations=0, use_mers=False
    )
    assert plans.energy_not_served_mwh.tolist() == pytest.approx([9, 3]) and net.damage.repaired_h.tolist() == [2]
    assert net.res_restoration_critical_load.outage_h.tolist() == [1]


def test_simbench_profiles():
    simbench = pytest.importorskip("simbench")
    net = simbench.get_simbench_net("1-LV-rural1--1-sw")
    absolute = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    pm.create_damage(net, net.line.index[3], 1.0)
    for given_profiles in (None, absolute):
        pm.create_power_profiles(net, given_profiles, start=40, steps=8)
        assert pm.run_restoration(net, 2).ac_ok
        assert net.res_restoration.demand_mw[1] == pytest.approx(
            absolute["load", "p_mw"].iloc[44:48].sum(axis=1).mean()
        )
