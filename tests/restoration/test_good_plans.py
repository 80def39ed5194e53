"""A plan is good at once, ends in the normal state, keeps to its time, and says truly how far it is from the best."""

import copy
import signal
import subprocess

import numpy as np
import pandapower as pp
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import pp_mer as pm
from pp_mer.optimization import solver
from pp_mer.restoration import compare
from tests import replay
from tests.conftest import fresh
from tests.nets import add_line, chain, random_net
from tests.restoration.cases import cut_off

KA_PER_MVA = 1 / (20 * np.sqrt(3))


def three_feeders():
    """Feeder B can take A's 1 MW only once C has taken B's own. Line 0 is A's head, and is back after 2 h."""
    net = chain([1.0, 0.0, 1.0, 0.5])
    net.line["from_bus"] = np.array([0, 0, 2, 0], np.uint32)
    net.line.loc[1, "max_i_ka"] = 1.1 * KA_PER_MVA
    pp.create_switch(net, 2, 2, "l")
    add_line(net, 2, 1, tie=True)
    add_line(net, 4, 3, tie=True)
    pm.create_damage(net, 0, repaired_h=2.0)
    return net


def test_the_fleet_does_better_than_switching_alone_on_a_real_net():
    net = fresh("mv_oberrhein")
    pm.create_damages(net, [162, 193, 62, 157], repaired_h=[6, 8, 5, 10])
    pm.create_mers(net, [39, 39], [1.0, 0.5])
    alone = pm.run_restoration(net, 3, 2.0, use_mers=False, unserved_gap=1.0)
    fleet = pm.run_restoration(net, 3, 2.0, unserved_gap=1.0)
    assert fleet.ac_ok
    # The generators are there after one period, and load is shed throughout: 1.5 MW for 4 h.
    assert fleet.energy_not_served_mwh < alone.energy_not_served_mwh - 0.95 * 6.0


def test_with_no_time_at_all_the_plan_still_beats_plain_shedding():
    net = fresh("mv_oberrhein")
    pm.create_damages(net, [66, 70, 99, 183])
    summary = pm.run_restoration(net, 1, 1.0, time_limit_s=0)
    assert summary.energy_not_served_mwh < 2.26  # what closing the ties and then shedding leaves
    replay.check_ac(net)


@pytest.mark.parametrize("ac_feasible", [True, False])
@pytest.mark.parametrize("weak_tie", [False, True])
def test_once_all_is_repaired_all_is_served_in_the_normal_state(weak_tie, ac_feasible):
    net = three_feeders()
    if weak_tie:  # it sheds a trifle, which a gap on all load served would hide
        net.line.loc[5, ["length_km", "r_ohm_per_km", "max_i_ka"]] = 30.0, 0.6, 1.01 * KA_PER_MVA
        pp.create_load(net, 0, 20.0)
    summary = pm.run_restoration(net, 6, 1.0, ac_feasible=ac_feasible)
    assert net.res_restoration.served_percent[2:].min() == pytest.approx(100)
    assert summary.energy_not_served_mwh < 0.1
    states = net.res_restoration_switch.pivot(index="period", columns="switch", values="closed")
    assert (states[2:] == net.switch.closed).all(axis=None)
    assert not any("ends with" in note for note in summary.notes)


def test_what_prevents_the_normal_state_is_named():
    net = three_feeders()
    assert "Not repaired when the last period starts: line 0" in pm.run_restoration(net, 2, 1.0).notes[0]
    assert "max_switch_operations=4" in pm.run_restoration(net, 4, 1.0, max_switch_operations=4).notes[0]
    net.switch.loc[0, "closed"] = False
    assert "no grid feeds bus 3" in pm.run_restoration(net, 4, 1.0).notes[0]


def most_through_a_line(net):
    """Find by pandapower the share of the load at which the net just keeps its limits."""
    plain = copy.deepcopy(net)

    def excess(share):
        plain.load["scaling"] = share
        pp.runpp(plain, numba=False)
        return max(plain.res_line.loading_percent.max() / 100 - 1, 0.9 - plain.res_bus.vm_pu.min())

    return brentq(excess, 0.1, 1.0, xtol=1e-6)


@pytest.mark.parametrize(
    ("ohm", "mva", "vm_pu"),
    [(8.0, 50.0, 1.0), (2.0, 4.0, 1.0), (0.1, 4.0, 1.08)],
    ids=["voltage", "rating and losses", "rating above 1 pu, where the linear model is no bound"],
)
def test_plan_and_bound_enclose_what_a_tie_can_carry(ohm, mva, vm_pu):
    net = chain([6.0])
    net.ext_grid["vm_pu"] = vm_pu
    add_line(net, 0, 1, ohm=ohm, max_i_ka=mva * KA_PER_MVA, tie=True)
    over_the_tie = copy.deepcopy(net)
    over_the_tie.line.loc[0, "in_service"] = False
    over_the_tie.switch["closed"] = True
    least_mwh = 6.0 * (1 - most_through_a_line(over_the_tie))
    pm.create_damage(net, 0)
    summary = pm.run_restoration(net, 1, 1.0)
    bound_mwh = summary.weighted_energy_not_served_bound_mwh
    assert bound_mwh - 1e-4 <= least_mwh <= summary.energy_not_served_mwh + 1e-4
    assert summary.unserved_gap == pytest.approx(1 - bound_mwh / summary.energy_not_served_mwh)
    assert summary.status == "optimal"


def test_the_bound_is_below_every_radial_switching():
    rng = np.random.default_rng(0)
    net = chain(rng.uniform(0.2, 0.6, 4), switches=True, max_i_ka=3 * KA_PER_MVA)
    net.load["q_mvar"] = net.load.p_mw * rng.uniform(0.0, 0.4, 4)
    net.line["c_nf_per_km"] = 300.0
    # Two weak ties make one loop. Failing each of its lines in turn enumerates the radial switchings.
    ties = [
        add_line(net, 0, bus, ohm=rng.uniform(5, 60), max_i_ka=rng.uniform(0.3, 0.8) * KA_PER_MVA, tie=True)
        for bus in (2, 4)
    ]
    pm.create_damage(net, 0)
    pm.create_mer(net, 3, 0.2)
    pm.create_mer_station(net, 3)
    summary = pm.run_restoration(net, 1, 1.0, unserved_gap=0.0)
    replay.check_ac(net)
    for opened in (2, 3, *ties):
        forced = copy.deepcopy(net)
        pm.create_damage(forced, opened)
        other = pm.run_restoration(forced, 1, 1.0, unserved_gap=1.0)
        assert other.ac_ok
        assert summary.weighted_energy_not_served_bound_mwh <= other.energy_not_served_mwh + 1e-6


@settings(max_examples=2)
@given(st.integers(0, 10_000))
def test_a_fleet_never_gives_a_worse_plan_than_switching_alone(seed):
    net = random_net(seed)
    net.line["max_i_ka"] = np.where(net.line.index < 7, 1.0, 0.4 * KA_PER_MVA)
    pm.create_damages(net, [0, 3], [3.0, 2.0])
    pm.create_mer(net, 5, 0.2, "storage")
    alone, fleet = (pm.run_restoration(net, 4, 1.0, use_mers=use_mers) for use_mers in (False, True))
    assert fleet.ac_ok
    assert fleet.weighted_energy_not_served_mwh <= alone.weighted_energy_not_served_mwh + 1e-6


def test_added_constraints_hold_for_the_plan_that_is_returned():
    net = three_feeders()
    model = pm.build_restoration_model(net, periods=3, period_h=1.0)
    model.no_transfer = pyo.Constraint(range(3), rule=lambda m, t: m.line_closed[5, t] == 0)
    summary = pm.solve_restoration_model(net, model)
    assert not net.res_restoration_line.query("line == 5").closed.any()
    assert summary.energy_not_served_mwh == pytest.approx(2 * 0.9, abs=0.01)  # B has 0.1 MW to spare
    assert pyo.value(model.weighted_served_mwh) == pytest.approx(summary.served_mwh)


def test_ctrl_c_ends_all_runs_of_a_comparison():
    stages = []

    def press_once(stage, share):
        if not stages:
            signal.raise_signal(signal.SIGINT)
        stages.append(stage)

    net = pm.networks.restoration33()
    rows = pm.compare_restoration(net, periods=6, progress=press_once, time_limit_s=86_400)
    assert rows.status.iloc[-1] == "interrupted"
    assert rows.ac_ok.all()
    assert "Routing the fleet" not in stages


def test_a_comparison_shares_one_time_limit(monkeypatch):
    limits = []

    def run(net, time_limit_s, **options):
        limits.append(time_limit_s)
        return pm.run_restoration(net, **options)

    monkeypatch.setattr(compare, "run_restoration", run)
    pm.compare_restoration(cut_off([1.0], max_p_mw=0.5), periods=1, time_limit_s=1e6)
    assert limits == pytest.approx([1e5, 1e6 / 3, 1e6], rel=1e-2)  # each run passes on what it does not use


def test_with_no_time_the_crews_still_get_an_order():
    net = pm.networks.case33()
    pm.create_damages(net, net.line.index[1:31], repair_h=1.0)
    pm.create_crews(net, [net.ext_grid.bus.iloc[0]] * 3)
    stages = set()
    summary = pm.run_restoration(net, 6, 4.0, time_limit_s=0, progress=lambda stage, share: stages.add(stage))
    assert summary.ac_ok
    assert len(net.res_restoration_crew) == 30
    assert "Ordering the repairs" not in stages


def test_a_solver_that_overruns_its_limit_still_leaves_a_plan(monkeypatch):
    class Overrunning:
        def solve(self, *_, **__):
            raise subprocess.TimeoutExpired("solver", 1)

    monkeypatch.setattr(solver, "named_solver", lambda name: Overrunning())
    summary = pm.run_restoration(cut_off([1.0], max_p_mw=0.5), 2, solver="appsi_highs", ac_feasible=False)
    assert summary.served_mwh == pytest.approx(1.0, abs=1e-3)
