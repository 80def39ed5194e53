"""Switching, pickup and repairs, as an operator would have them."""

import itertools

import numpy as np
import pandapower as pp
import pytest

import pp_mer as pm
from tests import replay
from tests.nets import add_line, chain
from tests.restoration.cases import cut_off, ring


def test_whole_pickup():
    net = cut_off([0.6, 0.5], max_p_mw=1.0)
    assert pm.run_restoration(net, 2, pickup="whole").served_mwh == pytest.approx(1.2)
    assert pm.run_restoration(net, 2).served_mwh == pytest.approx(2.0, abs=1e-3)


def test_no_needless_action_and_a_cap_on_switching():
    net = chain([1.0, 1.0, 1.0], switches=True)
    add_line(net, 0, 3, tie=True)
    pm.create_mer(net, 0, 1.0)
    pm.create_mer_station(net, 2)
    assert pm.run_restoration(net, 3).mer_trips == 0 and net.res_restoration_action.empty
    pm.create_damage(net, 1, 2.0)
    summary = pm.run_restoration(net, 2)
    assert (summary.switch_operations, summary.mer_trips, summary.energy_not_served_mwh) == (1, 0, 0)
    capped = pm.run_restoration(net, 4, use_mers=False, max_switch_operations=1)
    assert (capped.switch_operations, capped.energy_not_served_mwh) == (0, pytest.approx(4.0))


@pytest.mark.parametrize("ac_feasible", [True, False])
@pytest.mark.parametrize("second", ["at the other end", "at the same end", "the line is out of service"])
def test_the_cap_counts_each_open_point_of_a_tie(second, ac_feasible):
    net = ring([0.5])
    net.switch = net.switch.drop(0)
    if second == "the line is out of service":
        net.line.loc[1, "in_service"] = False
    else:
        pp.create_switch(net, int(second == "at the other end"), 1, "l", closed=False)
    pm.create_damage(net, 0)
    one, two = (
        net.run_restoration(2, max_switch_operations=cap, ties="all", ac_feasible=ac_feasible) for cap in (1, 2)
    )
    assert (one.switch_operations, one.served_mwh) == (0, 0)
    assert (two.switch_operations, two.served_mwh) == (2, pytest.approx(1.0))


def test_normal_loops_stay_closed_and_zones_wait_for_their_repair():
    net = chain([1.0, 1.0, 1.0, 1.0], switches=True)
    add_line(net, 0, 1)
    add_line(net, 0, 4, tie=True)
    net.switch = net.switch.drop(2)
    pm.create_damage(net, 2, 1.0)
    assert pm.run_restoration(net, 2).energy_not_served_mwh == 0
    assert pm.run_restoration(net, 2, isolation="zone").energy_not_served_mwh == pytest.approx(2.0)
    assert net.res_restoration_line.query("line in (0, 4)").closed.all()
    replay.check_ac(net)
    net.damage[["repaired_h", "repair_h"]] = np.nan, 1.5
    pm.create_crew(net, 0, travels=False)
    assert pm.run_restoration(net, 3, isolation="zone").energy_not_served_mwh == pytest.approx(4.0)


def test_many_ties_stay_radial():
    net = chain([0.1] * 7, switches=True)
    for a, b in itertools.combinations(range(1, 8), 2):
        add_line(net, a, b, tie=True)
    add_line(net, 0, 7, tie=True)
    pm.create_damages(net, [0, 3], [np.nan, 1.0])
    assert pm.run_restoration(net, 2).energy_not_served_mwh == pytest.approx(0)
    replay.check_ac(net)


@pytest.mark.parametrize("loads", [5, 60])  # few switches, and many
@pytest.mark.parametrize("line", [0, 1, 3])
def test_the_net_ends_in_its_normal_state(loads, line):
    net = ring([0.02] * loads)
    pm.create_damage(net, line, 4.0)
    assert net.run_restoration(8).switch_operations == 2
    assert net.res_restoration_switch.query("period == 7").closed.tolist() == net.switch.closed.tolist()


def test_crews_also_repair_what_a_tie_bypasses_and_idle_mers_disconnect():
    net = ring([0.2] * 4)
    pm.create_damages(net, [0, 2], repair_h=[3.0, 2.0])
    pm.create_crew(net, 0)
    pm.create_mer(net, 1, 1.0)
    pp.create_sgen(net, 2, 0.05)
    assert net.run_restoration(8).energy_not_served_mwh < 0.5
    assert not net.res_restoration_line.query("period == 7").damaged.any()
    connected = net.res_restoration_mer.query("state == 'connected'")
    assert len(connected) and (connected.p_mw > 0).all()
    replay.check_schedule(net)
