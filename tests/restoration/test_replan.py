"""Planning again from some hour on. The energies are worked out by hand, and the steps are replayed in pandapower."""

import copy
from dataclasses import replace

import pandapower as pp
import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.scheduling.solve import stages
from pp_mer.scheduling.solve.operated.dispatch import dispatch
from pp_mer.scheduling.solve.operated.postprocessing import with_fewer_actions
from tests.nets import add_line, chain, same

BEST = {"unserved_gap": 0.001}


def replan(net, from_h, **options):
    """Plan again, check that the past stands, and return what each period serves."""
    old = copy.deepcopy(net)
    assert pm.run_restoration(net, replan_from_h=from_h, **BEST, **options).ac_ok
    for name, when in [("res_restoration", "start_h"), ("res_restoration_action", "time_h")]:
        kept = [each[name][each[name][when] < from_h] for each in (net, old)]
        pd.testing.assert_frame_equal(*kept, check_dtype=False)
    return pytest.approx(net.res_restoration.served_mw.tolist(), abs=2e-3)


def holds(net):
    return pm.validate_plan(net, net.res_restoration_action).ok


def two_spurs():
    """Loads of 0.2 and 0.3 MW on lines 0 and 1, each with a station that lies an hour from everywhere."""
    net = chain([0.2, 0.3])
    net.line.loc[1, "from_bus"] = 0
    pm.create_mer_stations(net, [1, 2])
    pm.create_travel_times(net, [0, 0, 1], [1, 2, 2], 1.0)
    return net


def test_a_battery_drives_on_with_the_charge_that_it_has_left():
    net = two_spurs()
    pm.create_critical_loads(net, [1, 2], [0.1, 0.3], weight=[2, 10])
    pm.create_mer(net, 0, 0.4, "storage", max_e_mwh=0.8, efficiency=1.0, max_charge_mw=0.0)
    pm.create_damage(net, 0, repaired_h=3.0)
    pm.run_restoration(net, 5, 1.0, **BEST)
    pm.create_damage(net, 1, failed_h=2.0)
    assert replan(net, 2.0) == [0.3, 0.5, 0.0, 0.5, 0.5]
    assert net.res_restoration_mer.energy_mwh.tolist() == pytest.approx([0.8, 0.6, 0.6, 0.3, 0.0], abs=2e-3)
    assert net.res_restoration_mer.state.tolist() == ["driving", "connected", "driving", "connected", "connected"]
    assert net.res_restoration_critical_load.energy_not_served_mwh.tolist() == pytest.approx([0.2, 0.3], abs=2e-3)
    assert holds(net)


@pytest.mark.parametrize("from_h", [1.0, 2.0, 3.0])
def test_with_no_news_a_mer_keeps_its_drive_and_its_connection(from_h):
    net = two_spurs()
    pm.create_mer(net, 0, 0.4, connect_h=0.9)
    pm.create_damage(net, 1)
    pm.run_restoration(net, 4, 1.0, **BEST)
    trips = net.res_restoration_trip
    assert replan(net, from_h) == [0.2, 0.2, 0.5, 0.5]
    pd.testing.assert_frame_equal(net.res_restoration_trip, trips)
    assert net.res_restoration_action.action.tolist().count("connect") == 1 and holds(net)


def test_a_crew_finishes_its_job_though_it_takes_longer():
    net = two_spurs()
    pm.create_crew(net, 0, travels=False)
    pm.create_damages(net, [0, 1], repair_h=[1.0, 1.0])
    pm.run_restoration(net, 5, 1.0, **BEST)
    net.damage.loc[0, "repair_h"] = 3.0
    assert replan(net, 2.0 - 0.5) == [0.0, 0.3, 0.3, 0.3, 0.5]
    assert net.res_restoration_crew[["line", "finish_h"]].to_numpy().tolist() == [[1, 1], [0, 4]]


def test_damage_found_late_is_isolated_from_then_on_and_ties_stay_as_they_are():
    net = chain([0.2, 0.3, 0.1], switches=True)
    add_line(net, 0, 2, tie=True)
    pm.create_power_profiles(net, pd.DataFrame({0: [0.2, 0.2, 0.4]}), step_h=1.0)
    pm.create_damage(net, 0)
    pm.run_restoration(net, 3, 1.0, **BEST)
    pm.create_damage(net, 2)
    assert replan(net, 1.0, periods=4) == [0.6, 0.5, 0.7, 0.7]
    later = net.res_restoration_action.query("time_h >= 1")
    assert "isolate" in later.action.tolist() and "close" not in later.action.tolist()
    assert "no outage of line 2" in " ".join(pm.run_restoration(net, replan_from_h=1.0).notes)
    pp.runpp(plain := pm.restoration_snapshot(net, 3), numba=False)
    assert plain.res_load.p_mw.sum() == pytest.approx(0.7)


def test_a_switch_that_the_past_has_opened_stays_open_while_its_line_is_damaged():
    net = chain([0.2, 0.3, 0.1], switches=True)
    pm.set_options(net, isolation="zone")
    pm.create_damage(net, 1, repaired_h=1.0)
    pm.run_restoration(net, 3, 1.0, **BEST)
    pm.create_damage(net, 2, failed_h=1.0, repaired_h=2.0)
    assert replan(net, 1.0) == [0.2, 0.5, 0.6]
    assert net.res_restoration_switch.query("switch == 2").closed.tolist() == [False, False, True]
    assert holds(net)


def test_a_plan_with_the_linear_models_switch_states_still_ends_in_the_normal_state(monkeypatch):
    """That model saves the operations of the way back, and the search may take its switch states as they are."""
    net = chain([0.0, 1.0], switches=True)
    net.line.loc[0, "max_i_ka"] = 1.1 / 20 / 3**0.5
    cut_off, neighbour = pp.create_buses(net, 2, 20.0)
    head = add_line(net, 0, cut_off)
    add_line(net, 0, neighbour)
    add_line(net, 1, cut_off, tie=True)
    add_line(net, neighbour, 2, tie=True)
    pp.create_load(net, cut_off, 1.0)
    pm.create_damage(net, head, repaired_h=2.0)
    pm.run_restoration(net, 4, 1.0, **BEST)

    def with_no_way_back(model, outcome, *arguments):
        closed = outcome.plan.closed.copy()
        closed[1:, model.problem.network.switchable] = closed[0, model.problem.network.switchable]
        closed[1:, head + 2] = False  # the tie to the repaired line
        held = dispatch(model, replace(outcome.decisions, closed=closed))
        assert (held.plan.closed[-1] != model.problem.network.normal).sum() == 2 and not held.failures
        return with_fewer_actions(model, held, *arguments)

    monkeypatch.setattr(stages, "with_fewer_actions", with_no_way_back)
    assert replan(net, 1.0) == [2.0] * 4
    assert net.res_restoration_switch.query("period == 3").closed.tolist() == net.switch.closed.tolist()


def test_a_mer_may_break_down_and_damage_may_be_struck_off():
    net = two_spurs()
    pm.create_mer(net, 2, 0.4)
    pm.create_damages(net, [0, 1])
    pm.run_restoration(net, 2, 1.0, **BEST)
    net.mer["in_service"] = False
    net.damage = net.damage.drop(0)
    assert replan(net, 1.0) == [0.3, 0.2]
    assert {"disconnect", "return"} <= set(net.res_restoration_action.query("time_h == 1").action)


def test_the_order_after_a_breakdown_can_be_checked_and_the_old_one_cannot():
    net = two_spurs()
    pm.create_mer(net, 2, 0.4)
    pm.create_damages(net, [0, 1])
    pm.run_restoration(net, 3, 1.0, **BEST)
    old_order = net.res_restoration_action
    net.mer["in_service"] = False
    plan = pm.run_restoration(net, replan_from_h=1.0, **BEST)
    check = pm.validate_plan(net, net.res_restoration_action)
    assert check.ok and plan.replanned_from_h == 1
    assert check.energy_not_served_mwh == pytest.approx(plan.energy_not_served_mwh, abs=1e-6)
    with pytest.raises(pm.InputError, match="out of service in the net: MER 0"):
        pm.validate_plan(net, old_order)


def test_a_crew_whose_repair_takes_longer_has_not_driven_on():
    net = two_spurs()
    pm.create_damages(net, [0, 1], repair_h=1.5)
    pm.create_crew(net, 0)
    pm.run_restoration(net, 8, 1.0, **BEST)
    net.damage["repair_h"] = 2.5
    pm.run_restoration(net, replan_from_h=2.0, **BEST)
    assert pm.validate_plan(net, net.res_restoration_action).ok


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"replan_from_h": 2.0}, "Raise periods"),
        ({"replan_from_h": 3.0, "periods": 9}, "ends at 2 h"),
        ({"replan_from_h": 1.0, "period_h": 0.5}, "periods of 1 h"),
        ({"replan_from_h": -1.0}, "replan_from_h"),
    ],
)
def test_what_cannot_be_replanned_is_refused(options, words):
    net = two_spurs()
    with pytest.raises(pm.InputError, match="Call run_restoration first"):
        pm.run_restoration(net, replan_from_h=1.0)
    pm.run_restoration(net, 2, 1.0)
    before = copy.deepcopy(net)
    with pytest.raises(pm.InputError, match=words):
        pm.run_restoration(net, **options)
    assert same(net, before)


def not_served_with_no_news(net, from_h, **options):
    """Plan again with no time to search, and return the weighted energy that is not served."""
    summary = pm.run_restoration(net, replan_from_h=from_h, time_limit_s=0, **options)
    assert summary.ac_ok
    return summary.weighted_energy_not_served_mwh


@pytest.mark.slow
@pytest.mark.parametrize("pickup", ["partial", "whole"])
def test_with_no_news_and_no_time_a_replan_is_no_worse(pickup):
    net = pm.networks.town()
    net.damage = net.damage.iloc[:0]
    pm.create_damages(net, [40, 44, 62, 57, 41, 52], repair_h=[3, 3, 2, 3, 4, 3])
    pm.create_crews(net, [63, 63])
    first = pm.run_restoration(net, periods=16, pickup=pickup, time_limit_s=10).weighted_energy_not_served_mwh
    net = pp.from_json_string(pp.to_json(net))
    for from_h in (0.5, 2.0, 4.0):
        assert not_served_with_no_news(net, from_h, pickup=pickup) <= first * (1 + 1e-4)


def test_a_replan_keeps_the_depot_as_a_station_at_which_to_recharge():
    net = chain([0.0, 0.4])
    pm.create_travel_times(net, [0], [2], 0.5)
    pm.create_power_profiles(net, pd.DataFrame({net.load.index[-1]: [0.0, 0.4, 0.0, 0.0, 0.0, 0.4]}), step_h=1.0)
    pm.create_mer(net, 0, 0.5, "storage", max_e_mwh=0.41, efficiency=1.0)
    pm.create_damage(net, 1)
    spur = add_line(net, 0, pp.create_bus(net, 20.0))
    pm.create_damage(net, spur, failed_h=2.0)  # only with new damage may a MER leave a load that it has picked up
    assert pm.run_restoration(net, 6, 1.0, **BEST).energy_not_served_mwh == pytest.approx(0, abs=2e-3)
    assert net.res_restoration_trip.to_bus.tolist() == [2, 0, 2]
    assert not_served_with_no_news(net, 1.0) == pytest.approx(0, abs=2e-3)


def test_a_crew_keeps_its_work_sites_though_another_end_has_come_nearer():
    net = chain([0.1] * 4)
    pm.create_crew(net, 0)
    # From bus 0, line 1 is nearer at bus 1. From the first job, at bus 3, it is nearer at bus 2.
    hours = {(0, 1): 0.5, (0, 2): 9.0, (0, 3): 0.5, (0, 4): 9.0, (3, 1): 0.5, (3, 2): 0.25}
    pm.create_travel_times(net, *map(list, zip(*hours)), list(hours.values()))
    pm.create_damages(net, [3, 1], repair_h=[0.5, 0.5], failed_h=[0.0, 1.5])
    pm.run_restoration(net, 4, 0.5, **BEST)
    jobs = net.res_restoration_crew
    assert jobs.to_bus.tolist() == [3, 1]
    pm.run_restoration(net, replan_from_h=0.5, **BEST)
    pd.testing.assert_frame_equal(net.res_restoration_crew, jobs)
