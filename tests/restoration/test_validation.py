"""The check of an operator's own plan: each kind of mistake at its step, and figures that were worked out by hand."""

import copy

import pandapower as pp
import pandas as pd
import pytest

import pp_mer as pm
from tests.nets import add_line, chain, same

COLUMNS = ["time_h", "action", "element_type", "element", "bus", "share", "p_mw"]
GOOD = [
    (0, "isolate", "line", 0),
    (0, "drive", "mer", 0, 1),
    (0, "shed", "bus", 3),
    (0, "shed", "bus", 2, None, 0.25),
    (1, "connect", "mer", 0, 1),
    (3, "disconnect", "mer", 0),
    (3, "return", "line", 0),
    (3.5, "pick up", "island", 1),
]


@pytest.fixture(scope="module")
def storm():
    """0.3, 0.4 and 0.9 MW behind line 0, which is back at 3 h. A 0.5 MW MER is 45 minutes away. Switch 3 is a weak tie."""
    net = chain([0.3, 0.4, 0.9], switches=True)
    add_line(net, 0, 3, tie=True, max_i_ka=1.0 / 20 / 3**0.5)
    pm.create_damage(net, 0, 3.0)
    pm.create_mer(net, 0, 0.5)
    pm.create_travel_time(net, 0, 1, 0.75)
    pm.set_options(net, periods=4)
    return net


@pytest.fixture
def net(storm):
    return copy.deepcopy(storm)


def order(rows):
    return pd.DataFrame([dict(zip(COLUMNS, row)) for row in rows], columns=COLUMNS)


def changed(position, *rows):
    """The good order, with these rows in the place of one."""
    return order([*GOOD[:position], *rows, *GOOD[position + 1 :]])


def first_problem(net, steps):
    summary = pm.validate_plan(net, steps)
    assert not summary.ok and not net.res_plan_step.ok[summary.first_failed_step]
    return summary.first_failed_step, net.res_plan_problem.cause[0]


def test_a_good_plan_with_its_energy_and_its_power_flows(net):
    pm.create_critical_load(net, 2, 0.2, weight=5)
    summary = pm.validate_plan(net, order(GOOD))
    assert summary.ok and summary.first_failed_step is None
    assert summary.energy_not_served_mwh == pytest.approx(1.6 * 1 + 1.2 * 2.5)
    assert summary.weighted_energy_not_served_mwh == pytest.approx(
        summary.energy_not_served_mwh + 4 * (0.2 + 0.1 * 2.5)
    )
    assert summary.time_to_recover_h == 3.5
    steps = net.res_plan_step
    assert steps.live_buses.tolist() == [1, 1, 1, 1, 4, 1, 4, 4]
    assert net.res_plan_step_bus.query("step == 4").supply.tolist() == ["grid", "microgrid", "microgrid", "microgrid"]

    island = chain([0.3, 0.1, 0.0])
    island.line.loc[0, "in_service"] = False
    pp.create_gen(island, 1, 0.0, slack=True)
    for position, plain in ((4, island), (7, chain([0.3, 0.4, 0.9]))):
        pp.runpp(plain, numba=False)
        assert steps.min_vm_pu[position] == pytest.approx(plain.res_bus.vm_pu.min())
        assert steps.max_loading_percent[position] == pytest.approx(plain.res_line.loading_percent.max(), rel=1e-4)
        assert steps.mer_mw[position] == pytest.approx(plain.res_gen.p_mw.sum())


@pytest.mark.parametrize(
    ("steps", "position", "cause"),
    [
        (changed(2), 3, "source P rating"),
        (changed(4, GOOD[4], (1, "pick up", "load", 1), (1, "shed", "bus", 2)), 5, "source P rating"),
        (changed(4, (0.5, "connect", "mer", 0, 1)), 4, "not arrived"),
        (changed(1, (0.5, "drive", "mer", 0, 1)), 4, "not arrived"),
        (changed(0), 3, "damaged element energised"),
        (changed(4, (1, "close", "switch", 0)), 4, "damaged element energised"),
        (changed(4, (2, "return", "line", 0)), 4, "damaged element energised"),
        (changed(5), 5, "two sources joined"),
        (changed(5, (2, "close", "switch", 3)), 5, "two sources joined"),
        (changed(7, (3, "connect", "mer", 0, 1)), 7, "two sources joined"),
        (changed(7, (3, "close", "switch", 3)), 7, "closed loop"),
        (order([GOOD[0], (0, "close", "switch", 3)]), 1, "overload"),
        (changed(5, (2, "drive", "mer", 0, 0)), 5, "still connected"),
        (changed(4, (1, "set", "mer", 0, None, None, 0.1)), 4, "not connected"),
    ],
)
def test_each_mistake_is_found_at_its_step(net, steps, position, cause):
    assert first_problem(net, steps) == (position, cause)


@pytest.mark.parametrize(
    "steps",
    [
        changed(1),  # with no drive, the MER leaves as early as it can
        changed(5, (3, "synchronise", "mer", 0, None, None, 0.2)),
        changed(7, (3, "connect", "mer", 0, 1, None, 0.5), GOOD[7]),
        order([GOOD[7], *GOOD[:7]]),  # times count before rows
    ],
)
def test_other_good_ways(net, steps):
    summary = pm.validate_plan(net, steps)
    assert summary.ok and summary.energy_not_served_mwh == pytest.approx(4.6)


def test_opening_both_its_switches_isolates_a_line(net):
    pp.create_switch(net, 1, 0, "l")
    assert pm.validate_plan(net, order([(0, "open", "switch", 0), (0, "open", "switch", 4), *GOOD[1:5]])).ok


def test_a_battery_runs_out_and_its_island_goes_dark(net):
    net.mer[["type", "max_e_mwh", "efficiency", "travel_p_mw"]] = "storage", 0.8, 0.8, 0.2 / 3
    assert first_problem(net, order(GOOD)) == (4, "out of energy")
    empty_h = 1 + (0.8 - 0.05) * 0.8 / 0.4
    assert net.res_plan_problem.time_h[0] == pytest.approx(empty_h, abs=1e-3)
    summary = pm.validate_plan(net, order(GOOD))
    assert summary.energy_not_served_mwh == pytest.approx(4.6 + 0.4 * (3 - empty_h), abs=1e-3)


def test_low_voltage_and_a_second_substation(net):
    net.bus["min_vm_pu"] = 0.99
    net.line.loc[3, ["r_ohm_per_km", "max_i_ka"]] = 5.0, 1.0
    close_tie = order([GOOD[0], (0, "close", "switch", 3)])
    assert first_problem(net, close_tie) == (1, "undervoltage")
    net.damage = net.damage.iloc[:0]
    net.line.loc[3, "from_bus"] = net.switch.loc[3, "bus"] = other = pp.create_bus(net, 20.0)
    pp.create_ext_grid(net, other)
    assert first_problem(net, close_tie.tail(1)) == (0, "two sources joined")


def test_demand_that_rises_later_counts_against_the_step_in_force(net):
    pm.import_table(net, "power_profile", pd.DataFrame({"time_h": [0, 2], "element": 0, "p_mw": [0.3, 0.45]}))
    assert first_problem(net, order(GOOD)) == (4, "source P rating")
    assert net.res_plan_step.problem[4].startswith("from 2:00, MER 0 gives 550 kW")


def test_an_overload_from_the_damage_is_no_fault_of_the_steps_that_end_it():
    net = chain([1.5], max_i_ka=1.0 / 20 / 3**0.5)
    pm.create_damage(net, add_line(net, 0, 1, max_i_ka=1.0 / 20 / 3**0.5))
    steps = order([(0, "isolate", "line", 1), (0, "shed", "bus", 1, None, 0.6)])
    assert pm.validate_plan(net, steps).ok
    assert first_problem(net, steps.head(1)) == (0, "overload")
    summary = pm.validate_plan(net, steps.head(0))
    assert not summary.ok and summary.first_failed_step is None


def test_a_line_that_is_overloaded_anyway_may_carry_more_mw_at_less_current():
    net = chain([1.0, 0.2], max_i_ka=0.03)  # about 1 MVA
    net.load.loc[0, "q_mvar"] = 1.0
    pp.create_sgen(net, 2, 0.2)
    pm.create_mer(net, 1, 1.0)
    pm.set_options(net, periods=1)
    gives_mvar = {"time_h": 0, "action": "connect", "element_type": "mer", "element": 0, "p_mw": 0, "q_mvar": 0.7}
    curtail = {"time_h": 0, "action": "curtail", "element_type": "sgen", "element": 0}
    assert pm.validate_plan(net, pd.DataFrame([gives_mvar, curtail])).ok  # 1.24 MVA, and 1.41 in the intact net
    assert first_problem(net, pd.DataFrame([curtail])) == (0, "overload")  # 1.56 MVA


def test_a_crew_must_arrive_and_finish(net):
    net.damage[["repaired_h", "repair_h"]] = None, 2.0
    pm.create_crew(net, 3)
    pm.create_travel_times(net, [3, 3], [0, 1], [2.0, 1.0])

    def with_repair(start_h):
        return order([*GOOD, (start_h, "repair", "crew", 0, 1)])

    assert pm.validate_plan(net, with_repair(1.0)).ok
    assert first_problem(net, with_repair(0.5)) == (8, "not arrived")
    assert first_problem(net, with_repair(1.5)) == (6, "damaged element energised")


def test_only_stations_take_a_mer(net):
    pm.create_mer_station(net, 2)
    assert first_problem(net, order(GOOD)) == (4, "no station")


def test_files_with_names_clock_times_and_kw(net, tmp_path):
    net.mer["name"] = "Big diesel"
    net.bus["name"] = ["Station", "School", "Farm", "Mill"]
    lines = [
        "Time (h);Action;Element type;Element;Bus;Share;P (kW);Buses",
        "0:00;Isolate;Line;0",
        "0:00;Shed;Bus;Farm;;;;Mill",
        "1:00;Connect;MER;Big diesel;School;;300",
        "1:30;Pick up;Bus;Farm;;0,5",
    ]
    (tmp_path / "order.csv").write_text("\n".join(lines))
    summary = pm.validate_plan(net, tmp_path / "order.csv")
    assert summary.energy_not_served_mwh == pytest.approx(4 * 1.6 - 3 * 0.3 - 2.5 * 0.2)
    order(GOOD).to_excel(tmp_path / "order.xlsx", index=False)
    assert pm.validate_plan(net, tmp_path / "order.xlsx").energy_not_served_mwh == pytest.approx(4.6)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ((0, "explode", "line", 0), "row 2: 'explode' is none of"),
        ((0, "connect", "line", 0), "'connect' does not act on a line"),
        ((0, "open", "switch", 77), "no switch"),
        ((0, "drive", "mer", 0), "needs its destination"),
        ((0, "drive", "crew", 0, 1), "the net has none"),
        ((-1, "open", "switch", 0), "time_h is -1"),
        ((0, "shed", "bus", 1, None, 30), "share is 30"),
        ((0, "shed", "bus", 1, None, None, 0.1), "takes no p_mw"),
        ((1e6, "open", "switch", 0), "limit"),
    ],
)
def test_bad_rows_are_named_and_the_net_stays(net, row, words):
    before = copy.deepcopy(net)
    with pytest.raises(pm.MerError, match=words):
        pm.validate_plan(net, changed(2, row))
    assert same(net, before)
