"""pp_mer's own switching orders, carried out on the user's net with nothing but pandapower."""

import re

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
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
    assert steps.action.tolist() == ["disconnect", "return", "connect", "pick up"]
    assert steps.text.iloc[2].startswith("Synchronise and connect MER 0 at bus 2: it follows the grid at")
    assert steps.p_mw.iloc[2] >= 0.3  # what the line cannot bring
    replay.check_actions(net)


def test_two_mers_take_up_their_island_in_turns():
    net = cut_off([0.3, 0.25, 0.2, 0.15])
    pm.create_mers(net, [1, 1], 0.4)
    pm.create_mer_station(net, 1, capacity=2)
    pm.run_restoration(net, 1)
    assert net.res_restoration.mer_mw[0] > 0.7
    assert not net.res_restoration_action.with_next.any()
    for _, plain in replay.carried_out(net):
        assert plain.res_gen.p_mw.between(-1e-4, 0.4004).all()
    replay.check_actions(net)


def test_a_load_that_is_too_large_for_either_mer_goes_on_in_parts():
    net = cut_off([0.7])
    pm.create_mers(net, [1, 1], 0.4)
    pm.create_mer_station(net, 1, capacity=2)
    pm.run_restoration(net, 1)
    assert not net.res_restoration_action.with_next.any()
    for _, plain in replay.carried_out(net):
        assert plain.res_gen.p_mw.between(-1e-4, 0.4004).all()
    assert plain.res_load.p_mw.sum() == pytest.approx(0.7)


def test_such_a_load_that_must_stay_whole_goes_on_as_the_second_mer_is_raised():
    net = cut_off([0.7])
    pm.create_mers(net, [1, 1], 0.4)
    pm.create_mer_station(net, 1, capacity=2)
    pm.run_restoration(net, 1, pickup="whole")
    steps = net.res_restoration_action
    assert steps.action.tolist()[:3] == ["isolate", "shed", "connect"]
    assert steps.with_next.tolist() == [False, False, False, True, False]
    assert pm.validate_plan(net, steps).ok
    assert pm.validate_plan(net, steps.drop(columns="with_next")).first_failed_step == 3


def behind_a_weak_line(**mer):
    """A MER of 0.9 MW with eight loads of 0.12 MW, which a line of 0.1 MVA joins to the grid from 1 h on."""
    net = cut_off([0.12] * 8, max_p_mw=0.9, **mer)
    weak = add_line(net, 0, 1, max_i_ka=0.1 / 20 / 3**0.5)
    net.line.loc[weak, "length_km"] = 20.0  # so that it carries little in the intact net
    pm.create_damage(net, weak, 1.0)
    return net


def test_an_island_is_synchronised_where_the_grid_could_not_carry_it():
    net = behind_a_weak_line()
    pm.run_restoration(net, 2)
    steps = net.res_restoration_action
    assert steps.query("time_h == 1").action.tolist()[:2] == ["synchronise", "return"]
    assert len(steps.query("time_h == 1")) <= 4 and not steps.with_next.any()
    replay.check_actions(net)
    assert not pm.validate_plan(net, steps[steps.action != "synchronise"]).ok


def test_output_and_load_rise_in_turns_behind_a_weak_line():
    net = behind_a_weak_line(available_h=1.0)
    pm.run_restoration(net, 2)
    assert not net.res_restoration_action.with_next.any()
    for step, plain in replay.carried_out(net):
        assert step.time_h == 0 or not (plain.res_line.loading_percent > 100.1).any()
    assert plain.res_load.p_mw.sum() == pytest.approx(0.96)


def test_pandapower_judges_the_steps_where_the_quick_power_flow_differs(caplog):
    net = chain([0.0, 0.7])
    pp.set_user_pf_options(net, trafo_loading="power")  # the quick one goes by the current
    net.ext_grid["bus"] = high = pp.create_bus(net, 110.0)
    net.ext_grid["vm_pu"] = 1.05
    pp.create_transformer_from_parameters(net, high, 0, 1.0, 110, 20, 0.5, 6, 0, 0)
    pm.create_damages(net, [1, add_line(net, 0, 2)], [1.0, 1.0])
    with caplog.at_level("INFO", "pp_mer"):
        pm.run_restoration(net, 2)
    assert "pandapower checks each step" in caplog.text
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


def test_an_island_of_cables_starts_with_some_load_on():
    net = cut_off([0.19] * 4)
    net.load["q_mvar"] = 0.05
    net.line["c_nf_per_km"] = 930.0  # 0.35 Mvar in the island, of which a MER takes up 0.3
    pm.create_mers(net, [1, 1], 0.4)
    pm.create_mer_station(net, 1, capacity=2)
    assert pm.run_restoration(net, 1).energy_not_served_mwh == pytest.approx(0, abs=1e-6)
    assert not net.res_restoration_action.with_next.any()
    for _, plain in replay.carried_out(net):
        assert plain.res_gen.p_mw.between(-1e-4, 0.4004).all() and (plain.res_gen.q_mvar > -0.3003).all()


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


def test_a_long_run_of_stages_is_printed_as_one_row():
    net = behind_a_weak_line(available_h=1.0)
    pm.create_damages(net, [add_line(net, 0, 1) for _ in range(20)])
    pm.run_restoration(net, 2)
    account = RUNS["restoration"].account(net)
    ((_, in_full),) = account.page_tables
    first, last = map(int, re.search(r"take steps (\d+) to (\d+)", account.table.Action.iloc[-1]).groups())
    assert last == len(in_full) and len(account.table) <= 8
    assert in_full.set_index("Step").Action.loc[first:].str.match("Set|Pick up").all()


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


@settings(max_examples=2)
@given(st.integers(0, 1000))
def test_the_order_of_any_plan_passes_the_check(seed):
    rng = np.random.default_rng(seed)
    net = random_net(seed, n=6, ties=1)
    pm.create_damages(net, rng.choice(5, 2, replace=False), [1.0, 2.0])
    pm.create_mer(net, 0, 0.4)
    pm.create_mer(net, 3, 0.2, "storage")
    net, _, _ = relabelled(net, seed)
    pm.run_restoration(net, 3, gap=0.05)
    replay.check_actions(net)
