"""Restoration on small random nets, against brute force."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import pp_mer as pm
from tests import replay
from tests.nets import random_net, relabelled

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


@settings(max_examples=8)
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


@settings(max_examples=6)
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


@settings(max_examples=4)
@given(st.integers(0, 10_000))
def test_relabelling_changes_nothing(seed):
    net = random_net(seed, n=9)
    pm.create_damages(net, [1, 4], [2.0, np.nan])
    pm.create_mer(net, 0, 0.3, "storage")
    pm.create_mer_stations(net, [3, 7])
    first, second = (pm.run_restoration(each, 3, **EXACT) for each in (net, relabelled(net, seed)[0]))
    assert first.weighted_served_mwh == pytest.approx(second.weighted_served_mwh, abs=1e-3)
