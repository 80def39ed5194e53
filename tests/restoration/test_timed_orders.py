"""Orders that name their crews, on a net small enough to work each figure out by hand."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_mer as pm
from pp_mer.feeder.damage import read_damage
from pp_mer.feeder.view import read_feeder
from pp_mer.io.plans import read_steps
from pp_mer.replay.result import replay_order
from pp_mer.restoration.inputs import case_over, read_horizon
from pp_mer.restoration.stored import element_rows_in
from tests.nets import add_line, chain

COLUMNS = ["time_h", "end_h", "crew", "action", "element_type", "element", "bus", "p_mw", "mode", "share"]
# Times in minutes. The crew waits at bus 1, and each line takes 2 minutes to drive along.
GOOD = {
    "trip": (0, 0, -1, "trip", "line", 0, 0),
    "open near": (0, 10, 0, "open", "switch", 0),
    "reclose": (10, 11, -1, "close", "line", 0, 0),
    "drive": (10, 12, 0, "drive", "crew", 0, 2),
    "cut": (12, 42, 0, "cut", "line", 1, 2),
    "tie": (42, 43, -1, "close", "switch", 1),
    "earth": (42, 52, 0, "earth", "line", 1, 2),
    "repair": (52, 172, 0, "repair", "line", 1, 2),
    "unearth": (172, 182, 0, "unearth", "line", 1, 2),
    "break": (182, 183, -1, "open", "switch", 1),
    "rejoin": (183, 213, 0, "rejoin", "line", 1, 2),
    "tie again": (213, 214, -1, "close", "switch", 1),
    "parallel": (215, 225, 0, "close", "switch", 0),
    "radial": (225, 226, -1, "open", "switch", 1),
}


def order(rows):
    frame = pd.DataFrame([dict(zip(COLUMNS, row)) for row in rows.values() if row], columns=COLUMNS)
    frame[["time_h", "end_h"]] /= 60
    return frame


def found(net, rows, table="problem"):
    """Return the step's key and the cause of each problem, or of each warning."""
    pm.validate_plan(net, order(rows))
    keys = [key for key, row in rows.items() if row]
    frame = net[f"res_plan_{table}"]
    return [(keys[int(step)], cause) for step, cause in zip(frame.step, frame.cause)]


def replayed(net, rows):
    feeder = read_feeder(net)
    case = case_over(net, feeder, read_horizon(net, None, None))
    return replay_order(net, case, read_damage(net, feeder), 1.0, read_steps(net, order(rows)))


@pytest.fixture(scope="module")
def ring():
    """Line 1, from bus 1 to 2, is down. Switch 0 is manual, at its near end. Switch 1 is a remote tie to bus 3."""
    net = chain([0.1, 0.2, 0.3])
    net.load["customers"] = 10, 20, 30
    pp.create_switch(net, 1, 1, "l")
    add_line(net, 0, 3, tie=True)
    net.switch["remote"] = False, True
    pm.create_damage(net, 1, repair_h=2.0)
    pm.create_crew(net, 1)
    pm.set_options(net, periods=2, speed_km_per_h=30.0)
    return net


@pytest.fixture
def net(ring):
    return copy.deepcopy(ring)


def test_a_whole_order_with_its_breaks_and_its_customers(net):
    summary = pm.validate_plan(net, order(GOOD))
    assert summary.ok and net.res_plan_warning.empty
    assert summary.energy_not_served_mwh == pytest.approx((0.1 * 11 + 0.5 * (43 + 31)) / 60)
    assert summary.customer_hours == pytest.approx((10 * 11 + 50 * (43 + 31)) / 60)
    assert summary.time_to_recover_h == pytest.approx(214 / 60) and summary.periods == 4
    steps = net.res_plan_step.set_axis(list(GOOD))
    assert steps.customers_off[steps.customers_off > 0].to_dict() == {"trip": 60, "break": 50}
    assert steps.customers_back[steps.customers_back > 0].to_dict() == {"reclose": 10, "tie": 50, "tie again": 50}
    assert steps.text["trip"] == "Protection trips the feeder breaker on line 0 at bus 0"
    assert steps.text["parallel"].endswith("this makes a parallel")


@pytest.mark.parametrize(
    ("changes", "first"),
    [
        ({"trip": (0, 0, -1, "trip", "line", 2, 2)}, ("trip", "damaged element energised")),
        ({"reclose": (0, 1, -1, "close", "line", 0, 0)}, ("reclose", "damaged element energised")),
        ({"open near": (0, 10, -1, "open", "switch", 0)}, ("open near", "needs a crew")),
        ({"open near": (0, 5, 0, "open", "switch", 0)}, ("open near", "too quick")),
        ({"open near": (0, 10, 0, "open", "line", 0, 1)}, ("open near", "no device")),
        ({"drive": (5, 12, 0, "drive", "crew", 0, 2)}, ("drive", "still at work")),
        ({"drive": (10, 11, 0, "drive", "crew", 0, 2)}, ("drive", "too quick")),
        ({"drive": (10, 12, 0, "drive", "crew", 0, 0)}, ("cut", "not arrived")),
        ({"tie": (30, 31, -1, "close", "switch", 1)}, ("tie", "damaged element energised")),
        ({"earth": (40, 52, 0, "earth", "line", 1, 2)}, ("earth", "still at work")),
        ({"earth": None}, ("repair", "not earthed")),
        ({"repair": (52, 170, 0, "repair", "line", 1, 2)}, ("repair", "too quick")),
        ({"unearth": None}, ("tie again", "closed onto an earth")),
        ({"break": None}, ("rejoin", "live work")),
        ({"tie again": (200, 201, -1, "close", "switch", 1)}, ("tie again", "live work")),
        ({"parallel": (213, 225, 0, "close", "switch", 0)}, ("parallel", "not arrived")),
        ({"radial": None}, ("parallel", "closed loop")),
        ({"radial": (284, 285, -1, "open", "switch", 1)}, ("parallel", "closed loop")),
    ],
)
def test_each_mistake_is_found_at_its_step(net, changes, first):
    assert found(net, GOOD | changes)[0] == first


def test_a_crew_does_only_its_kind_of_work(net):
    net.crew["switches"] = False
    assert found(net, GOOD) == [("open near", "wrong crew"), ("parallel", "wrong crew")]
    net.crew[["switches", "repairs"]] = True, False
    assert [step for step, _ in found(net, GOOD)] == ["cut", "earth", "repair", "unearth", "rejoin"]


def test_each_earth_comes_off_by_a_step_of_its_own(net):
    pm.create_crew(net, 1)
    both = GOOD | {"second": (42, 52, 1, "earth", "line", 1, 1)}
    assert found(net, both)[0] == ("tie again", "closed onto an earth")
    assert found(net, both | {"second off": (172, 182, 1, "unearth", "line", 1, 1)}) == []


def test_an_order_with_crews_and_no_trip_is_warned(net):
    assert pm.validate_plan(net, order({"open": GOOD["open near"]})).ok
    assert net.res_plan_warning.cause.tolist() == ["no trip"]


def test_a_step_that_changes_nothing_is_warned_of(net):
    assert found(net, GOOD | {"again": (230, 231, -1, "open", "switch", 1)}, "warning") == [("again", "no effect")]


def test_a_cable_is_not_cut(net):
    net.line["type"] = "cs"
    assert found(net, GOOD) == [("cut", "cannot cut")]


def test_work_waits_until_the_damage_is_found(net):
    pm.set_options(net, patrol_h=0.5)
    assert found(net, GOOD) == [("cut", "not found")]


def test_a_repair_across_the_end_of_a_shift_includes_the_rest(net):
    pm.set_options(net, shift_h=2.0, rest_h=0.5)
    rows = dict(list(GOOD.items())[:8])
    assert found(net, rows) == [("repair", "no rest")]
    assert found(net, rows | {"repair": (52, 202, 0, "repair", "line", 1, 2)}) == []


def test_the_angle_across_a_parallel(net):
    net.line.loc[3, "from_bus"] = net.switch.loc[1, "bus"] = other = pp.create_bus(net, 20.0)
    net.line["x_ohm_per_km"] = 10.0  # so that the loop current holds
    net.load["p_mw"] /= 100
    pp.create_ext_grid(net, other, va_degree=9.0)
    assert found(net, GOOD) == []
    net.ext_grid.loc[1, "va_degree"] = 11.0
    assert found(net, GOOD) == [("parallel", "parallel angle")]


def test_a_parallel_holds_its_limits_in_the_meshed_flow(net):
    net.line.loc[3, "from_bus"] = net.switch.loc[1, "bus"] = other = pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, other, va_degree=5.0)  # 1 kV across 0.57 ohm
    assert set(found(net, GOOD)) == {("parallel", "overload")}


TAIL = {key: GOOD[key] for key in ("trip", "open near", "reclose", "drive")} | {
    "take off": (12, 22, 0, "curtail", "bus", 2, 2),
    "battery off": (12, 22, 0, "disconnect", "storage", 0, 2),
    "earth": (22, 32, 0, "earth", "line", 1, 2),
    "repair": (32, 152, 0, "repair", "line", 1, 2),
}


def test_each_source_in_the_work_zone_is_taken_off_even_at_no_output(net):
    pp.create_sgen(net, 2, 0.0)
    pp.create_storage(net, 2, 0.0, 1.0, max_p_mw=0.1, min_p_mw=-0.1)
    pm.create_mer(net, 3, 0.5, connect_h=0.0)
    assert found(net, TAIL) == []
    for left_on in ("take off", "battery off"):
        assert found(net, TAIL | {left_on: None}) == [("earth", "back-feed"), ("repair", "back-feed")]
    assert found(net, TAIL | {"mer": (60, 61, -1, "connect", "mer", 0, 3, 0.0, "follow")}) == [("mer", "back-feed")]
    assert found(net, TAIL | {"take off": (12, 22, -1, "curtail", "bus", 2, 2)}) == [("take off", "needs a crew")]


def test_an_order_with_no_crews_is_only_warned_of_what_it_leaves_unsaid(net):
    pp.create_sgen(net, 3, 0.05)
    rows = {"open": (0, np.nan, None, "open", "switch", 0), "repair": (10, np.nan, None, "repair", "line", 1)}
    assert found(net, rows) == []
    assert found(net, rows, "warning") == [("repair", "back-feed"), ("repair", "not earthed")]
    assert found(net, rows | {"open": (0, np.nan, None, "isolate", "line", 1)}, "warning") == []


def test_only_a_controllable_load_is_set_from_afar_or_in_part(net):
    def shedding(crew, share):
        return {"trip": GOOD["trip"], "shed": (0, 10, crew, "shed", "bus", 1, 1, None, None, share)}

    assert found(net, shedding(0, 0.0)) == []
    assert found(net, shedding(-1, 0.0)) == [("shed", "needs a crew")]
    assert found(net, shedding(0, 0.5)) == [("shed", "not controllable")]
    net.load["controllable"] = True
    assert found(net, shedding(-1, 0.5)) == []


def test_cold_load_warns_while_it_is_assumed_and_fails_once_it_is_stated(net):
    net.line.loc[3, "max_i_ka"] = 0.55 / 20 / 3**0.5  # 0.5 MW come back after 43 minutes, at 1 + 0.5 * 43 / 120
    assert found(net, GOOD) == []
    assert found(net, GOOD, "warning")[0] == ("tie", "overload")
    assert net.res_plan_step.max_loading_percent[5] == pytest.approx(100 * 0.5 * (1 + 43 / 240) / 0.55, rel=1e-3)
    pm.set_options(net, cold_load_factor=1.5)
    assert found(net, GOOD)[0] == ("tie", "overload")
    pm.set_options(net, cold_load_factor=1.2)
    assert found(net, GOOD) == []


def test_cold_load_is_not_held_against_a_limit_that_the_intact_net_breaks(net):
    net.line.loc[2, "max_i_ka"] = 0.1 / 20 / 3**0.5
    net.load["p_mw"] = 0.1, 0.3, 0.3
    net.bus["min_vm_pu"] = 0.999
    pm.set_options(net, cold_load_factor=1.5)
    assert found(net, dict(list(GOOD.items())[:8])) == []


ISLAND = {key: GOOD[key] for key in ("trip", "open near", "reclose", "drive", "cut")} | {
    "connect": (0, 120, -1, "connect", "mer", 0, 3, None, "form"),
}


def test_a_generator_burns_fuel_at_no_load_and_with_the_cold_load_until_it_is_refuelled(net):
    pm.create_mer(net, 3, 2.0, fuel_mwh=1.5)
    pm.set_options(net, periods=4)
    no_load = 0.08145 / (0.08145 + 0.246)
    burn_mw = 2.0 * no_load + 0.5 * (1 - no_load)
    cold_mwh = 0.5 * 0.5 * 0.5 / 2 * (1 - no_load)
    assert found(net, ISLAND) == [("connect", "out of energy")]
    assert net.res_plan_problem.time_h[0] == pytest.approx(2 + (1.5 - cold_mwh) / burn_mw, abs=1e-3)
    assert found(net, ISLAND | {"refuel": (165, 180, -1, "refuel", "mer", 0, 3)}) == []
    assert net.res_plan_mer.energy_mwh.iloc[-1] == pytest.approx(1.5 - burn_mw, abs=1e-3)


def test_a_mer_takes_an_hour_to_cable_and_a_minute_to_reconnect(net):
    pm.create_mer(net, 3, 2.0)
    assert found(net, ISLAND | {"connect": (0, 59, -1, "connect", "mer", 0, 3)}) == [("connect", "too quick")]
    early = {"off": (60, 61, -1, "disconnect", "mer", 0, 3)}
    assert found(net, ISLAND | early) == [("off", "still at work")]
    again = {"off": (130, 131, -1, "disconnect", "mer", 0, 3), "on": (131, 132, -1, "connect", "mer", 0, 3)}
    assert found(net, ISLAND | again) == []
    assert pm.validate_plan(net, order(ISLAND | again)).energy_not_served_mwh == pytest.approx((1.1 + 0.5 * 121) / 60)


def test_the_situation_in_the_middle_of_an_order(net):
    result = replayed(net, GOOD)
    assert not any(key.startswith("res_plan") for key in net)
    now = result.situation_at(58 / 60)
    assert now.state.cut_ends == {(1, 1)} and not now.state.open_ends and now.earths == {1}
    assert now.state.switch_closed.tolist() == [False, True]
    assert now.under_way == [7] and now.repaired_h == pytest.approx([172 / 60])
    assert now.crews[0][:2] == pytest.approx((2, 172 / 60))
    assert now.cold_excess == pytest.approx([0, 0, 43 / 480, 43 / 480])
    early = result.situation_at(0.1)
    assert early.state.open_ends == {(0, 0)} and early.off_since_h[1:].tolist() == [0, 0, 0]
    assert early.repaired_h == [np.inf]
    changes = result.supply.query("bus == 3")
    assert changes.supply.tolist() == ["dead", "grid", "dead", "grid"]
    assert (60 * changes.time_h).tolist() == pytest.approx([0, 43, 183, 214])


def test_a_net_with_no_crews_is_taken_to_have_one_at_the_grid(net, tmp_path):
    del net["crew"]
    rows = GOOD | {"open near": (2, 12, 0, "open", "switch", 0), "reclose": (12, 13, -1, "close", "line", 0, 0)}
    order(dict(list(rows.items())[:3])).assign(customers_off=1, text="a remark").to_csv(tmp_path / "o.csv", index=False)
    summary = pm.validate_plan(net, tmp_path / "o.csv")
    assert summary.ok and any("crew 0" in note for note in summary.notes)
    assert found(net, GOOD)[0] == ("open near", "not arrived")


def test_tables_of_changes_tell_the_same_as_whole_ones(net, monkeypatch, tmp_path):
    def supplies():
        return [element_rows_in(net, "bus", "plan", period).supply.tolist() for period in net.res_plan.index]

    pm.validate_plan(net, order(GOOD))
    whole = supplies()
    monkeypatch.setattr("pp_mer.restoration.validation._MOST_BUS_ROWS", 10)
    assert pm.validate_plan(net, order(GOOD)).changes_only
    assert supplies() == whole and len(net.res_plan_bus) == 4 + 1 + 2 + 2 + 2
    pm.write_report(net, tmp_path / "plan.html")
    assert "Islands and back-feeds" in (tmp_path / "plan.html").read_text(encoding="utf-8")
