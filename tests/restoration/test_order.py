"""pp_mer's own switching orders, carried out on the user's net with nothing but pandapower."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pp_mer as pm
from pp_mer.report.runs import RUNS
from tests import replay
from tests.nets import add_line, chain, random_net, relabelled
from tests.restoration.cases import cut_off, ring


def texts(net, action):
    return net.res_restoration_action.query("action == @action").text.tolist()


def test_load_is_shed_before_a_mer_picks_up_its_island():
    net = cut_off([0.4, 0.7, 0.9], max_p_mw=0.5)
    pm.run_restoration(net, 2)
    steps = net.res_restoration_action
    actions = steps.action.tolist()
    assert actions.index("shed") < actions.index("connect")
    connect = steps.iloc[actions.index("connect")]
    assert (connect.bus, connect["mode"], connect.vm_pu) == (1, "form", pytest.approx(1.0))
    assert "forms the island" in connect.text
    outputs_mw = [plain.res_gen.p_mw.sum() for _, plain in replay.carried_out(net)]
    assert max(outputs_mw) == pytest.approx(0.5, abs=0.005)
    replay.check_actions(net)


def test_the_grid_does_not_close_onto_a_live_island():
    net = chain([0.0, 1.0])
    weak = add_line(net, 0, 1, max_i_ka=0.7 / 20 / 3**0.5)
    pm.create_damages(net, [0, weak], repaired_h=[24, 2])
    pm.create_mer(net, 2, 0.5)
    pm.create_mer_station(net, 2)
    pm.run_restoration(net, 4)
    steps = net.res_restoration_action.query("time_h == 2")
    assert steps.action.tolist() == ["disconnect", "shed", "return", "connect", "pick up"]
    assert steps.text.iloc[3].startswith("Synchronise and connect MER 0 at bus 2: it follows the grid at")
    assert steps.p_mw.iloc[3] >= 0.3  # what the line cannot bring
    replay.check_actions(net)


def together(net):
    """The actions of the steps that are marked, and of the one after each."""
    steps = net.res_restoration_action
    return steps.action[steps.with_next | steps.with_next.shift(fill_value=False)].tolist()


@pytest.mark.parametrize("pickup", ["partial", "whole"])
def test_a_load_that_is_too_large_for_either_mer_comes_on_with_the_second(pickup):
    net = cut_off([0.7])
    pm.create_mers(net, [1, 1], 0.4)
    pm.create_mer_station(net, 1, capacity=2)
    pm.run_restoration(net, 1, pickup=pickup)
    steps = net.res_restoration_action
    assert steps.action.tolist() == ["isolate", "shed", "connect", "connect", "pick up"]
    assert steps.with_next.tolist() == [False, False, False, True, False]
    replay.check_steps(net)
    assert pm.validate_plan(net, steps).ok
    assert pm.validate_plan(net, steps.drop(columns="with_next")).first_failed_step == 3


def behind_a_weak_line(**mer):
    """A MER of 0.9 MW with eight loads of 0.12 MW, which a line of 0.1 MVA joins to the grid from 1 h on."""
    net = cut_off([0.12] * 8, max_p_mw=0.9, **mer)
    weak = add_line(net, 0, 1, max_i_ka=0.1 / 20 / 3**0.5)
    net.line.loc[weak, "length_km"] = 20.0  # so that it carries little in the intact net
    pm.create_damage(net, weak, 1.0)
    return net


@pytest.mark.parametrize("available_h", [0.0, 1.0])
def test_a_weak_line_is_closed_with_no_load_and_the_load_comes_on_with_the_mer(available_h):
    net = behind_a_weak_line(available_h=available_h)
    pm.run_restoration(net, 2)
    assert net.res_restoration_action.query("time_h == 1").action.tolist()[-4:] == [
        "shed",
        "return",
        "connect",
        "pick up",
    ]
    assert together(net) == ["connect", "pick up"]
    assert net.res_restoration.served_mw[1] == pytest.approx(0.96)
    replay.check_steps(net)
    replay.check_actions(net)


def test_a_generator_on_the_grid_is_raised_before_its_feeder_takes_on_more_load():
    net = ring([0.3, 0.3], max_i_ka=0.7 / 20 / 3**0.5)
    net.line.loc[2, "max_i_ka"] = 0.4 / 20 / 3**0.5
    net.switch["closed"] = [True, False, True]  # each load has a line of its own
    pp.create_gen(net, 2, 0.0, min_p_mw=0.0, max_p_mw=0.3)
    pm.create_damage(net, 0)
    assert pm.run_restoration(net, 1).energy_not_served_mwh == pytest.approx(0, abs=1e-6)
    assert net.res_restoration_action.action.tolist() == ["isolate", "set", "close"] and not together(net)
    replay.check_steps(net)


def test_the_steps_are_held_to_the_nets_own_power_flow_options():
    net = chain([0.0, 0.7])
    pp.set_user_pf_options(net, trafo_loading="power")
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    net.ext_grid["vm_pu"] = 1.05
    pp.create_transformer_from_parameters(net, high, 0, 1.0, 110, 20, 0.5, 6, 0, 0)
    pm.create_damages(net, [1, add_line(net, 0, 2)], [1.0, 1.0])
    assert pm.run_restoration(net, 2).ac_ok
    replay.check_actions(net)


def test_a_setpoint_does_not_follow_each_small_change_of_demand():
    net = chain([1.0])
    net.line["max_i_ka"] = 1.05 / 20 / 3**0.5
    pm.create_damage(net, add_line(net, 0, 1))
    pm.create_power_profiles(net, pd.DataFrame({0: [1.3, 1.32, 1.35, 1.33]}), step_h=1.0)
    pm.create_mer(net, 1, 0.5)
    assert pm.run_restoration(net, 4).energy_not_served_mwh == pytest.approx(0, abs=1e-6)
    assert net.res_restoration_action.action.tolist() == ["isolate", "connect"]
    assert net.res_restoration_mer.p_mw.tolist() == pytest.approx([0.3] * 4, abs=2e-3)
    replay.check_actions(net)


def test_one_step_sets_all_batteries_at_some_buses():
    net = chain([0.1] * 3)
    net.line["max_i_ka"] = 0.35 / 20 / 3**0.5
    for bus in (1, 2, 3):
        pp.create_storage(net, bus, 0.0, 10.0, soc_percent=50, max_p_mw=0.2, min_p_mw=-0.2)
    step = {"time_h": [0.0], "action": "set", "element_type": "bus", "element": 2, "buses": "2, 3", "p_mw": 0.05}
    assert pm.validate_plan(net, pd.DataFrame(step), periods=1).ok
    assert net.res_plan_step.text[0] == "Set all stationary batteries at buses 2 and 3 to 50 kW each (2 of them)"
    assert net.res_plan_step.max_loading_percent[0] == pytest.approx(100 * 0.2 / 0.35, abs=0.1)


def test_an_island_of_cables_starts_together_with_its_load():
    net = cut_off([0.19] * 4)
    net.load["q_mvar"] = 0.05
    net.line["c_nf_per_km"] = 930.0  # 0.35 Mvar in the island, of which a MER takes up 0.3
    pm.create_mers(net, [1, 1], 0.4)
    pm.create_mer_station(net, 1, capacity=2)
    assert pm.run_restoration(net, 1).energy_not_served_mwh == pytest.approx(0, abs=1e-6)
    assert together(net) == ["connect", "connect", "pick up"]
    replay.check_steps(net)
    replay.check_actions(net)


def test_pv_is_curtailed_before_a_generator_starts_its_island():
    net = cut_off([0.3, 0.3], max_p_mw=0.5)
    pp.create_sgen(net, 2, 1.0)
    pm.run_restoration(net, 1)
    actions = net.res_restoration_action.action.tolist()
    assert actions.index("curtail") < actions.index("connect")
    replay.check_actions(net)


@pytest.mark.parametrize(
    ("switch_buses", "isolation", "devices"),
    [
        ([], "line", "cut it clear at buses 1 and 2"),
        ([1], "line", "open switch 2, and cut it clear at bus 2"),
        ([1, 2], "line", "open switches 2 and 3"),
        ([], "zone", "open switches 0 and 1"),
    ],
)
def test_isolation_names_its_switches_or_its_cuts(switch_buses, isolation, devices):
    net = chain([0.1, 0.1, 0.1])
    pp.create_switches(net, [0, 2], [0, 2], "l")
    for bus in switch_buses:
        pp.create_switch(net, bus, 1, "l")
    pm.set_options(net, isolation=isolation)
    pm.create_damage(net, 1, 1.0)
    pm.run_restoration(net, 2)
    assert texts(net, "isolate") == [f"Isolate damaged line 1: {devices}"]
    replay.check_actions(net)


def test_forty_loads_are_picked_up_in_a_few_steps():
    net = cut_off([0.05] * 40, max_p_mw=0.52)
    net.damage["repaired_h"] = 2.0
    summary = pm.run_restoration(net, 3)
    assert summary.time_to_recover_h == 2.0
    assert len(net.res_restoration_action) <= 8
    assert texts(net, "pick up")[-1].startswith("Pick up all remaining load")
    replay.check_actions(net)


def test_a_long_order_is_printed_in_brief_and_reported_in_full(tmp_path):
    net = chain([0.1] * 16, switches=True)
    pm.create_damages(net, range(16), 1.0)
    pm.run_restoration(net, 2)
    account = RUNS["restoration"].account(net)
    ((_, in_full),) = account.page_tables
    assert (len(account.table), len(in_full)) == (2, 32)
    assert all(text in " ".join(account.table.Action) for text in in_full.Action)
    pm.write_report(net, tmp_path / "page.html")
    assert "Step by step" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_many_batteries_are_idled_in_one_step():
    net = ring([0.1] * 6)
    for bus in range(2, 7):
        pp.create_storage(net, bus, -0.05, 0.1, soc_percent=0)  # set to discharge, but empty
    pm.create_damage(net, 3)
    pm.run_restoration(net, 2)
    assert not texts(net, "disconnect") and 1 <= len(texts(net, "idle")) <= 2
    replay.check_actions(net)


def test_a_tie_with_two_open_switches_at_one_end_closes_both():
    net = ring([0.1, 0.1])
    pp.create_switch(net, 0, 2, "l", closed=False)
    pm.create_damage(net, 0)
    assert pm.run_restoration(net, 1).switch_operations == 2
    replay.check_actions(net)


def test_a_standby_transformer_takes_over_and_a_crew_repairs_the_other():
    net = chain([0.5])
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    for _ in range(2):
        pp.create_transformer(net, high, 0, "25 MVA 110/20 kV")
    pp.create_switches(net, [0, 0], [0, 1], "t", closed=[True, False])
    pm.create_damage(net, trafo=0, repair_h=1.0)
    pm.create_crew(net, 1, travels=False)
    assert pm.run_restoration(net, 3).energy_not_served_mwh == 0
    assert texts(net, "isolate") == ["Isolate damaged trafo 0: open switch 0, and cut it clear at bus 2"]
    assert texts(net, "repair") == ["crew 0 repairs trafo 0 until 1:00"]
    assert "trafo 0" in [text.get_text() for text in pm.plot(net, "timeline").axes[0].texts]
    replay.check_actions(net)


def test_damage_that_comes_later_and_a_lost_grid():
    net = ring([0.2, 0.2, 0.2])
    pm.create_damage(net, 1, repaired_h=3.0, failed_h=1.5)
    pm.create_damage(net, ext_grid=0, repaired_h=4.0, failed_h=2.0)
    pm.create_mer(net, 1, 0.5)
    pm.run_restoration(net, 5)
    assert texts(net, "isolate") == [
        "Isolate line 1, which fails at 1:30: open switch 1, and cut it clear at bus 2",
        "Isolate lost grid connection 0: open the grid's breaker at bus 0",
    ]
    replay.check_actions(net)


def test_a_fault_in_the_zone_of_a_mer_trips_it():
    net = chain([0.1, 0.1, 0.1])
    pp.create_switch(net, 1, 0, "l")
    pm.set_options(net, isolation="zone")
    pm.create_damage(net, ext_grid=0)
    pm.create_damage(net, 2, failed_h=1.0)
    pm.create_mer(net, 1, 0.5)
    pm.create_mer_station(net, 1)
    assert pm.run_restoration(net, 2).served_mwh == pytest.approx(0.3)
    replay.check_actions(net)


def random_storm(seed, plain):
    """A small net with a generator and a battery on wheels, and perhaps its own too.

    Unless it is to be ``plain``, it may have later faults, zones, profiles and weak lines.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.integers(5, 9))
    net = random_net(seed, n=n, ties=int(rng.integers(0, 3)))
    net.load["q_mvar"] = rng.choice([0, 0.3]) * net.load.p_mw
    net.line["c_nf_per_km"] = rng.choice([0.0, 300.0])
    net.line.loc[n - 1 :, "max_i_ka"] = rng.choice([0.02, 1.0])  # of the ties
    switched = np.flatnonzero(rng.random(n - 1) < 0.6)
    for line in switched:
        pp.create_switch(net, net.line.from_bus[line], line, "l")
    if rng.random() < 0.5:
        pp.create_gen(net, rng.integers(1, n), rng.choice([0.0, 0.1]), min_p_mw=0.0, max_p_mw=0.3)
    if rng.random() < 0.5:
        p_mw, soc_percent = rng.choice([-0.1, 0.0, 0.1]), rng.choice([0, 50, 100])
        pp.create_storage(net, rng.integers(1, n), p_mw, 0.2, soc_percent=soc_percent, min_p_mw=-0.2, max_p_mw=0.2)
    pm.create_mer(net, rng.integers(n), 0.4, fuel_mwh=rng.choice([0.3, 9.0]), connect_h=rng.choice([0.0, 0.3]))
    battery = {"max_e_mwh": rng.choice([0.05, 0.6]), "travel_p_mw": rng.choice([0.0, 0.1])}
    pm.create_mer(net, rng.integers(n), 0.3, "storage", soc_percent=rng.choice([0, 100]), **battery)
    if rng.random() < 0.5:
        pm.create_mer_stations(net, rng.choice(n, 3, replace=False), capacity=rng.integers(1, 3))
    if rng.random() < 0.5:
        pm.create_travel_times(net, *np.triu_indices(n, 1), rng.choice([0.0, 0.5], n * (n - 1) // 2))
    for line in rng.choice(n - 1, 2, replace=False):
        failed_h = 0.0 if plain else rng.choice([0.0, 1.0, 1.5])
        pm.create_damage(net, line, failed_h + rng.choice([1.0, 2.0, 9.0]), failed_h=failed_h)
    if plain:
        return net
    net.line["max_i_ka"] = rng.choice([0.03, 1.0], len(net.line))
    pm.set_options(net, isolation=rng.choice(["line", "zone"]))
    if rng.random() < 0.3:
        pm.create_power_profiles(net, pd.DataFrame(rng.uniform(0.1, 0.5, (4, n - 1))), step_h=1.0)
    if rng.random() < 0.3:
        pm.create_damage(net, ext_grid=0, repaired_h=3.0, failed_h=rng.choice([0.0, 1.0]))
    return relabelled(net, seed)[0]


@settings(max_examples=4)
@given(st.integers(0, 10_000))
@example(111)  # the relaxation's root, with half a MER in each of two islands, is within the gap
def test_the_order_of_any_plan_passes_the_check(seed):
    net = random_storm(seed, plain=False)
    assert pm.run_restoration(net, 4, gap=0.2).ac_ok
    replay.check_actions(net)


@settings(max_examples=3)
@given(st.integers(0, 10_000))
def test_each_step_of_any_plan_holds_in_plain_pandapower(seed):
    net = random_storm(seed, plain=True)
    assert pm.run_restoration(net, 3, gap=0.2).ac_ok
    replay.check_steps(net)
    replay.check_actions(net)


def test_a_zone_is_isolated_at_its_switches_between_buses():
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_switches(net, [0, 3], [1, 4], "b", name=["FEED", "END"])
    add_line(net, 1, 2)
    add_line(net, 2, 3)
    pp.create_load(net, 4, 0.1)
    pm.create_damage(net, 1, repaired_h=2.0)
    plan = pm.run_restoration(net, 4, isolation="zone")
    assert net.res_restoration_action.text[0] == "Isolate damaged line 1: open switches FEED [0] and END [1]"
    assert not net.res_restoration_action.text.str.contains("rejoin").any()
    check = pm.validate_plan(net, net.res_restoration_action, isolation="zone")
    assert check.ok and check.energy_not_served_mwh == pytest.approx(plan.energy_not_served_mwh) == 0.2
