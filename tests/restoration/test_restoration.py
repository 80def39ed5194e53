"""Restoration on small nets, against brute force and by its rules."""

import copy
import itertools
import os
import signal

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import pp_mer as pm
from benchmarks.cases import damaged
from tests import replay
from tests.conftest import fresh
from tests.nets import add_line, chain, random_net, relabelled, same

EXACT = {"gap": 0.0, "ac_feasible": False}


def islands(net, down):
    """Label the buses by what could be connected; ratings and voltages are ample in these nets."""
    graph = nx.empty_graph(net.bus.index)
    graph.add_edges_from(net.line.drop(down)[["from_bus", "to_bus"]].to_numpy().tolist())
    return {bus: min(part) for part in nx.connected_components(graph) for bus in part}


def best_service(net, labels, stays, p_mw):
    """The most weighted MWh for one generator's itinerary, by a linear program over the loads' shares."""
    loads, periods = net.critical_load, len(stays)
    size, rows, limits = len(loads), [], []
    for t, label in enumerate(labels):
        for island in set(label.values()) - {0}:
            rows.append(np.kron(np.eye(periods)[t], loads.p_mw * (loads.bus.map(label) == island)))
            limits.append(p_mw * (stays[t] is not None and label[stays[t]] == island))
    never_falls = np.kron(np.eye(periods)[:-1] - np.eye(periods)[1:], np.eye(size))
    gain = np.tile(loads.p_mw * loads.weight, periods)
    return -linprog(-gain, np.vstack([*rows, never_falls]), [*limits, *[0] * len(never_falls)], bounds=(0, 1)).fun


def small_case(seed):
    net, rng = random_net(seed, n=7, ties=1), np.random.default_rng(seed)
    net.sgen = net.sgen[:0]
    del net["critical_load"]
    pm.create_critical_loads(net, net.load.bus, net.load.p_mw, rng.integers(1, 6, 6))
    return net, rng


@settings(max_examples=12)
@given(st.integers(0, 10_000))
def test_routing_and_switching_agree_with_brute_force(seed):
    net, rng = small_case(seed)
    lines, back = rng.choice(6, 3, replace=False), rng.integers(1, 6, 3)
    pm.create_damages(net, lines, back.astype(float))
    pm.create_mer(net, 0, 0.4, travel_cost_per_h=0.0, cost_per_mwh=0.0)
    a, b = stations = rng.choice(np.arange(1, 7), 2, replace=False).tolist()
    pm.create_mer_stations(net, stations)
    hours = rng.integers(0, 3, 3)
    pm.create_travel_times(net, [0, 0, a], [a, b, b], hours.astype(float))
    labels = [islands(net, lines[back > t]) for t in range(4)]
    between = {(a, a): 0, (b, b): 0, (a, b): hours[2], (b, a): hours[2]}
    options = replay.itineraries(stations, 4, {a: hours[0], b: hours[1]}, between)
    most = max(best_service(net, labels, stays, 0.4) for stays in options)
    assert pm.run_restoration(net, 4, 1.0, **EXACT).weighted_served_mwh == pytest.approx(most, abs=1e-3)
    replay.check_schedule(net)
    replay.check_actions(net)


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.integers(1, 2))
def test_repair_order_agrees_with_brute_force(seed, crews):
    net, rng = small_case(seed)
    lines, work = rng.choice(6, 3, replace=False), rng.uniform(0.4, 2.5, 3).round(1)
    pm.create_damages(net, lines, repair_h=work)
    pm.create_crews(net, [0] * crews)
    pm.set_options(net, speed_km_per_h=4.0)
    hours = pm.road_matrix(net, net.bus.index, weight="time")
    sites = [min(net.line.loc[line, ["from_bus", "to_bus"]], key=hours[0].get) for line in lines]
    most = 0.0
    for order, team in itertools.product(itertools.permutations(range(3)), itertools.product(range(crews), repeat=3)):
        at, clock, finish = [0] * crews, [0.0] * crews, np.zeros(3)
        for job, crew in zip(order, team):
            clock[crew] += hours.at[at[crew], sites[job]] + work[job]
            at[crew], finish[job] = sites[job], clock[crew]
        most = max(most, best_service(net, [islands(net, lines[finish > t + 1e-9]) for t in range(6)], [None] * 6, 0.0))
    assert pm.run_restoration(net, 6, 1.0, **EXACT).weighted_served_mwh == pytest.approx(most, abs=1e-3)
    replay.check_schedule(net)


@settings(max_examples=6)
@given(st.integers(0, 10_000))
def test_relabelling_changes_nothing(seed):
    net = random_net(seed, n=9)
    pm.create_damages(net, [1, 4], [2.0, np.nan])
    pm.create_mer(net, 0, 0.3, "storage")
    pm.create_mer_stations(net, [3, 7])
    first, second = (pm.run_restoration(each, 3, **EXACT) for each in (net, relabelled(net, seed)[0]))
    assert first.weighted_served_mwh == pytest.approx(second.weighted_served_mwh, abs=1e-3)


def cut_off(loads, **mer):
    net = chain(loads)
    pm.create_damage(net, 0)
    if mer:
        pm.create_mer(net, 1, **mer)
        pm.create_mer_station(net, 1)
    return net


def test_batteries_and_fuel_run_out():
    battery = cut_off([1.0], max_p_mw=1.0, type="storage", max_e_mwh=1.2, min_e_mwh=0.2, efficiency=0.9)
    assert pm.run_restoration(battery, 4).served_mwh == pytest.approx(0.9, abs=1e-3)
    assert pm.run_restoration(cut_off([1.0], max_p_mw=1.0, fuel_mwh=1.5), 4).served_mwh == pytest.approx(1.5, abs=1e-3)
    replay.check_schedule(battery)


def test_time_to_connect_and_energy_for_travel():
    net = cut_off([1.0])
    pm.create_mer(net, 0, 1.0, "ev", max_e_mwh=1.0, efficiency=1.0, travel_p_mw=0.2, connect_h=0.3)
    pm.create_mer_station(net, 1, connect_h=0.3)
    pm.create_travel_time(net, 0, 1, 1.5)
    assert pm.run_restoration(net, 5).served_mwh == pytest.approx(0.7, abs=1e-4)
    assert net.res_restoration.served_mw[:3].sum() == 0
    replay.check_schedule(net)


def test_whole_pickup():
    net = cut_off([0.6, 0.5], max_p_mw=1.0)
    assert pm.run_restoration(net, 2, pickup="whole").served_mwh == pytest.approx(1.2)
    assert pm.run_restoration(net, 2).served_mwh == pytest.approx(2.0, abs=1e-3)


def test_only_a_grid_forming_source_brings_a_part_to_life():
    net = cut_off([1.0, 1.0])
    pp.create_sgen(net, 2, 0.5)
    assert pm.run_restoration(net, 1).served_mwh == 0
    pp.create_storage(net, 1, 0.0, 1.0, soc_percent=50.0, min_p_mw=-0.3, max_p_mw=0.3)
    assert pm.run_restoration(net, 1).served_mwh == 0
    net.storage["grid_forming"] = True
    assert pm.run_restoration(net, 1).served_mwh == pytest.approx(0.8, abs=1e-3)
    replay.check_ac(net)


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


@pytest.mark.parametrize("name", ["case123", "create_cigre_network_mv", "mv_oberrhein"])
def test_real_nets(name):
    net = damaged(fresh(name), 4, 2, 1.0, seed=1)
    before = copy.deepcopy(net)
    summary = pm.run_restoration(net, 4, 2.0, time_limit_s=60)
    assert summary.ac_ok and summary.gap < 0.02
    assert all(net[key].equals(before[key]) for key in ("bus", "line", "switch", "load", "sgen", "mer"))
    replay.check_schedule(net)
    replay.check_actions(net)
    if name != "create_cigre_network_mv":  # whose transformer is overloaded from the start
        replay.check_ac(net)


def test_the_linear_model_is_close_to_ac_across_voltage_levels():
    net = fresh("example_multivoltage")
    pm.create_damage(net, 10, 1.0)
    assert pm.run_restoration(net, 2).ac_ok
    plain = pm.restoration_snapshot(net, 1)
    pp.runpp(plain, numba=False)
    assert plain.res_bus.vm_pu.to_numpy() == pytest.approx(
        net.res_restoration_bus.query("period == 1").vm_pu, abs=1e-5, nan_ok=True
    )
    assert net.res_restoration.served_percent[1] > 99


def test_a_large_net_is_lumped_around_the_damage():
    net = chain([0.002] * 450, ohm=0.01)
    net.line["from_bus"] = np.where(
        net.line.index % 15 == 0, np.maximum(net.line.index - 14, 0), net.line.index
    ).astype(np.uint32)
    pm.create_damage(net, 225, 1.0)
    pm.create_mer(net, 0, 0.2, available_h=0.0)
    pm.create_travel_time(net, 0, 226, 0.0)
    pm.create_mer_station(net, 226)
    summary = pm.run_restoration(net, 2)
    assert summary.energy_not_served_mwh == pytest.approx(0.45 - 0.2, abs=1e-3) and "lumps" in " ".join(summary.notes)
    replay.check_ac(net)


def test_a_user_adds_a_constraint():
    net = cut_off([1.0, 1.0], max_p_mw=0.5)
    model = pm.build_restoration_model(net, periods=3)
    model.late = pyo.Constraint(expr=model.mer_connected[0, 1, 0] == 0)
    model.first = pyo.Constraint(expr=model.served_mw[2, 2] >= 0.4)
    assert pm.solve_restoration_model(net, model).served_mwh == pytest.approx(1.0, abs=1e-3)
    assert pyo.value(model.served_mw[2, 2]) >= 0.4 - 1e-9 and pyo.value(model.line_closed[1, 2]) == 1
    model.impossible = pyo.Constraint(expr=model.served_mw[1, 2] >= 0.4)
    with pytest.raises(pm.SolverError, match="constraints that you added"):
        pm.solve_restoration_model(net, model)


def test_another_pyomo_solver():
    assert pm.run_restoration(cut_off([1.0], max_p_mw=0.5), 2, solver="appsi_highs").served_mwh == pytest.approx(
        1.0, abs=1e-3
    )
    with pytest.raises(pm.SolverError, match="no solver named 'nonesuch'"):
        pm.run_restoration(cut_off([1.0]), solver="nonesuch")


def test_there_is_a_plan_with_no_time_and_after_ctrl_c():
    net = pm.networks.restoration33(5)
    hurried = pm.run_restoration(net, time_limit_s=0)
    assert hurried.status == "feasible" and hurried.ac_ok and hurried.weighted_served_mwh / (1 - hurried.gap) >= 179.4
    calls = itertools.count()
    stopped = pm.run_restoration(net, progress=lambda *_: next(calls) == 60 and os.kill(os.getpid(), signal.SIGINT))
    assert (
        stopped.status == "interrupted" and stopped.ac_ok and stopped.weighted_served_mwh > hurried.weighted_served_mwh
    )
    replay.check_schedule(net)


def test_a_period_that_cannot_hold_is_named():
    net = chain([0.0, 6.0], ohm=2.0)
    net.ext_grid["vm_pu"], net.bus["max_vm_pu"] = 1.08, [1.1, 1.06, 1.1]
    pm.create_damage(net, 1, 1.0)
    summary = pm.run_restoration(net, 2)
    assert net.res_restoration.ac_ok.tolist() == [False, True] and "overvoltage at bus 1" in summary.notes[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimize_repairs": True}, "net.crew is empty"),
        ({"periods": 0}, "periods is 0"),
        ({"periods": 5000}, "limit"),
        ({"pickup": "all"}, "pickup"),
    ],
)
def test_inconsistent_data_is_named_before_solving(options, message):
    net = cut_off([1.0], max_p_mw=1.0)
    before = copy.deepcopy(net)
    with pytest.raises(pm.InputError, match=message):
        pm.run_restoration(net, **options)
    assert same(net, before)


def ring(loads, **options):
    net = chain(loads, switches=True, **options)
    add_line(net, 0, len(loads), tie=True)
    return net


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


def test_an_unused_mer_joins_before_ac_sheds_load():
    net = chain([0.0, 7.2], ohm=2.5)  # 0.906 pu in the linear model, and less than 0.9 in AC
    net.line.loc[0, "length_km"] = 0.1
    add_line(net, 0, 1, ohm=2.5, tie=True)
    pm.create_damage(net, 0)
    pm.create_mer(net, 2, 0.5)
    pm.create_mer_station(net, 2)
    assert net.run_restoration(2, ac_feasible=False).mer_trips == 0 and not net.res_restoration.ac_ok.any()
    assert net.run_restoration(2).energy_not_served_mwh == pytest.approx(0, abs=1e-6)
    replay.check_ac(net)


def test_hours_of_work_without_a_crew_are_refused():
    net = chain([1.0])
    pm.create_damage(net, 0, repair_h=2.0)
    with pytest.raises(pm.InputError, match="line 0, but net.crew is empty.*repaired_h"):
        net.run_restoration()


def test_assumed_and_odd_ratings_are_named():
    notes = " ".join(cut_off([1.0], max_p_mw=500.0, type="storage", name="Truck").run_restoration(1).notes)
    assert "Truck: no max_e_mwh" in notes and "Truck: rated at over ten times" in notes
