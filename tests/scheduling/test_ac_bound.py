"""The bound in AC, against every radial switching of small nets."""

import itertools

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_mer as pm
from pp_mer.feeder.graph import kruskal
from pp_mer.optimization.clock import Clock
from pp_mer.scheduling.solve.ac_bound.cuts import Reach
from pp_mer.scheduling.solve.ac_bound.folding import fold
from pp_mer.scheduling.solve.ac_bound.island import IslandRelaxation
from pp_mer.scheduling.solve.ac_bound.master import islands_by_period
from pp_mer.scheduling.solve.ac_bound.switchings import Switchings
from pp_mer.scheduling.solve.operated.dispatch import unlimited
from pp_mer.scheduling.solve.operated.period import PeriodModel
from tests.nets import add_line, chain
from tests.scheduling.test_reduction import KA_PER_MVA, case_of, pad


def two_ties_to_one_load():
    """Bus 3 has lost its feeder, line 2. Each of two others has 1 MW to spare for its 2 MW, and only one can feed it."""
    net = chain([1.0, 1.0, 2.0], ohm=0.01, max_i_ka=2 * KA_PER_MVA)
    net.line["from_bus"] = np.zeros(3, np.uint32)
    for bus in (1, 2):
        add_line(net, bus, 3, ohm=0.01, tie=True)
    pm.create_damage(net, 2)
    return net


@pytest.mark.parametrize(("buses", "p_mw", "at"), [(1, 0.0, 0), (420, 0.0, 3), (420, 0.001, 0)])
def test_a_load_is_not_shared_out_among_ties(buses, p_mw, at):
    summary = pm.run_restoration(pad(two_ties_to_one_load(), buses, p_mw, at), 1, 1.0)
    assert summary.status == "optimal"
    assert 0.95 <= summary.weighted_energy_not_served_bound_mwh <= 1.0002  # losses take 0.0001
    assert summary.energy_not_served_mwh == pytest.approx(1.0, abs=0.002)


def test_whole_loads_are_proven_in_ac():
    net = chain([0.0, 0.6, 0.5])
    add_line(net, 0, 1, tie=True, max_i_ka=0.7 * KA_PER_MVA)
    pm.create_damage(net, 0)
    summary = pm.run_restoration(net, 1, 1.0, pickup="whole")
    assert summary.status == "optimal"  # though 0.4 MW is the least if loads can be served in part
    assert 0.475 <= summary.weighted_energy_not_served_bound_mwh <= summary.energy_not_served_mwh == pytest.approx(0.5)


def cable_net(seed, padding_mw):
    """Three weak feeders, with ties among them, a light lateral of cables, and two stations."""
    rng = np.random.default_rng(seed)
    net = chain(rng.uniform(0.3, 1.2, 6))
    net.load["q_mvar"] = net.load.p_mw * rng.uniform(0.0, 0.5, 6)
    net.line["from_bus"] = np.array([0, 1, 0, 3, 0, 5], np.uint32)
    pp.create_switches(net, [1, 3], [1, 3], "l")
    for a, b in ((2, 4), (2, 6), (1, 6), (4, 6)):
        add_line(net, a, b, tie=True)
    net.line["r_ohm_per_km"], net.line["x_ohm_per_km"] = rng.uniform(0.5, 8.0, (2, len(net.line)))
    net.line["max_i_ka"] = rng.uniform(2.2, 3.0, len(net.line)) * KA_PER_MVA
    net.line["c_nf_per_km"] = 300.0
    pad(net, 3, padding_mw, at=rng.integers(1, 7))
    net.line.loc[net.line.type == "cs", ["length_km", "c_nf_per_km"]] = 3.0, 300.0
    pm.create_critical_loads(net, [2], [0.2], [3.0])
    pm.create_damage(net, 4)
    pm.create_mer(net, 0, 0.4)
    pm.create_mer_stations(net, rng.choice(7, 2, replace=False))
    return net


@settings(max_examples=3)
@given(st.integers(0, 10_000), st.sampled_from([0.0, 0.02]), st.floats(0.0, 1.5))
def test_no_switching_serves_more_than_a_cut_allows(seed, padding_mw, price):
    incident = case_of(cable_net(seed, padding_mw), 1)
    problem = incident.whole
    network = problem.network
    model = PeriodModel(problem, incident.case)
    (island,) = islands_by_period(problem, 1)[0]
    records = model.branch_records(0)
    relaxation = IslandRelaxation(problem, fold(problem, island, records), records)
    (mer,) = problem.sources
    reach = Reach(np.ones(2, bool), np.array([mer.unit.max_p_mw, mer.unit.max_q_mvar]))
    prices = np.array([price, 0.1])
    switchings = Switchings(relaxation)
    switchings.search(prices, reach, reached=0.0, tolerance=0.0, clock=Clock())
    radial_cut = switchings.cut(prices, reach)
    convex_cut = relaxation.cut_at(np.zeros((3, 2)), Clock())

    down = np.ones(1, bool)
    switches = np.flatnonzero(network.switchable)
    best_profit = 0.0
    for port, states in itertools.product((None, 0, 1), itertools.product((False, True), repeat=len(switches))):
        closed = model.available(down)[0].copy()
        closed[switches] = states
        if not kruskal(len(network.node), network.ends[closed])[1].all():
            continue  # it has a loop
        place = np.array([-1 if port is None else island.ports[port]])
        state = model.operate(unlimited(problem, 0, down, place), closed, np.zeros_like(closed), exchange=False)
        inputs = np.zeros((3, 2))
        if port is not None:
            inputs[[0, 2], port] = np.maximum([state.power[0].real, state.power[0].imag], 0.0)
        served = problem.weighted_mwh[0] @ state.share * state.holds
        assert served <= min(radial_cut.at(inputs), convex_cut.at(inputs)) + 1e-5
        best_profit = max(best_profit, served - prices @ inputs[[0, 2]].sum(axis=1))
    assert radial_cut.level <= 1.05 * best_profit  # and it is a bound worth having
