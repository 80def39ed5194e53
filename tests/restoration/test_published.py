"""Yang's cases."""

import pandas as pd
import pytest

import pp_mer as pm
from tests import replay
from tests.conftest import DATA

SWITCHING = dict(enumerate([122.763, 159.156, 176.013, 151.009, 135.191, 114.018], 1))
FLEET = dict(enumerate([163.417, 180.186, 181.015, 180.410, 179.419, 165.449], 1))


@pytest.mark.parametrize("pv", [False, True])
@pytest.mark.parametrize("case", [2, 5])
def test_switching_only_columns(case, pv):
    net = pm.networks.restoration33(case, pv)
    pm.run_restoration(net, use_mers=False, ac_feasible=False)
    published = pd.read_csv(DATA / "yang_recovery.csv").query("case == @case and pv == @pv")
    rate = 100 * net.res_restoration.served_mw / net.res_restoration.demand_mw
    assert rate.to_numpy() == pytest.approx(published.switching_only_percent.to_numpy(), abs=0.01)


@pytest.mark.parametrize("case", [1, 3, 4, 6])
def test_switching_only_optimum(case):
    summary = pm.networks.restoration33(case).run_restoration(use_mers=False, ac_feasible=False)
    assert summary.weighted_served_mwh == pytest.approx(SWITCHING[case], abs=0.002)


@pytest.mark.parametrize(("case", "full_from"), [(1, 22), (3, 20)])
def test_linear_optimum_with_the_fleet(case, full_from):
    net = pm.networks.restoration33(case)
    summary = pm.run_restoration(net, ac_feasible=False)
    assert summary.status == "optimal" and summary.gap <= 0.001
    assert net.res_restoration.weighted_served_mw.sum() * 0.5 == pytest.approx(FLEET[case], rel=0.001)
    assert summary.time_to_recover_h == (full_from - 1) * 0.5
    assert not summary.ac_ok and "does not hold in AC" in summary.notes[-1]  # the linear model knows no losses
    replay.check_schedule(net, energy=False)


@pytest.mark.parametrize("case", FLEET)
def test_every_period_holds_in_ac(case):
    net = pm.networks.restoration33(case)
    summary = pm.run_restoration(net)
    assert summary.ac_ok and net.res_restoration.ac_ok.all()
    assert 0.97 * FLEET[case] <= summary.weighted_served_mwh <= 1.001 * FLEET[case]
    replay.check_ac(net)
    replay.check_schedule(net)
    replay.check_actions(net)


def test_pv_case_with_the_fleet():
    net = pm.networks.restoration33(1, pv=True)
    summary = pm.run_restoration(net)
    assert summary.ac_ok and summary.weighted_served_mwh > FLEET[1]
    replay.check_ac(net, [4, 12, 20])


def test_an_optimised_repair_order_is_better():
    net = pm.networks.restoration33(6)
    summary = pm.run_restoration(net, use_mers=False, optimize_repairs=True, gap=0.01)
    assert summary.given_order_weighted_served_mwh == pytest.approx(SWITCHING[6], rel=0.01)
    assert summary.ac_ok and summary.weighted_served_mwh > FLEET[6]
    replay.check_schedule(net)
    replay.check_actions(net)
