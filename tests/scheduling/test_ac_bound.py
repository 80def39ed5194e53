"""The bound in AC, against every radial switching of small nets."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from pandapower.topology import create_nxgraph
from scipy.optimize import linprog

import pp_mer as pm
from pp_mer.optimization.clock import Clock
from pp_mer.scheduling.solve.ac_bound.cuts import Reach
from pp_mer.scheduling.solve.ac_bound.folding import fold
from pp_mer.scheduling.solve.ac_bound.island import IslandRelaxation
from pp_mer.scheduling.solve.ac_bound.master import islands_by_period
from pp_mer.scheduling.solve.ac_bound.switchings import Switchings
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


class ByPandapower:
    """What a net of ``cable_net`` serves in ``runpp``, for x: each load's share, and then the MER's MW and Mvar."""

    def __init__(self, net):
        plain = self.plain = copy.deepcopy(net)
        plain.line.loc[4, "in_service"] = False
        # The critical load becomes a row of its own.
        critical_mvar = 0.2 * plain.load.q_mvar[1] / plain.load.p_mw[1]
        plain.load.loc[1, ["p_mw", "q_mvar"]] -= 0.2, critical_mvar
        pp.create_load(plain, 2, 0.2, critical_mvar)
        self.weighted_mw = plain.load.p_mw.to_numpy() * np.append(np.ones(len(net.load)), 3.0)
        pp.create_sgen(plain, 0, 0.0)

    def radial_switchings(self):
        """Set the switches in each way that feeds every bus over one path."""
        for states in itertools.product((False, True), repeat=len(self.plain.switch)):
            self.plain.switch["closed"] = states
            if nx.is_tree(create_nxgraph(self.plain)):
                yield states

    def excess(self, x):
        """Return by how much each line and each bus is beyond its limit."""
        plain = self.plain
        plain.load["scaling"] = x[:-2]
        plain.sgen.loc[0, ["p_mw", "q_mvar"]] = x[-2:]
        pp.runpp(plain, numba=False)
        return np.append(plain.res_line.loading_percent.fillna(0) / 100 - 1, 10 * (0.9 - plain.res_bus.vm_pu))

    def most_profit(self, bus, prices, most_inputs):
        """Return an x that holds, found by successive linear programs on the power flow's differences; or None."""
        self.plain.sgen.loc[0, "bus"] = bus
        high = np.append(np.ones(len(self.weighted_mw)), most_inputs)
        x = 0.7 * high
        excess = self.excess(x)
        slopes = np.column_stack([(self.excess(x + step) - excess) / 0.01 for step in 0.01 * np.eye(len(x))])
        cost = np.append(-self.weighted_mw, prices)
        for _ in range(4):
            x = linprog(cost, slopes, slopes @ x - excess - 2e-3, bounds=np.column_stack([0 * high, high])).x
            excess = self.excess(x)
            if -4e-3 < excess.max() <= 0 or (excess.max() <= 0 and x[:-2].min() == 1):
                break
        return x if excess.max() <= 0 else None


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "padding_mw", "price"), [(0, 0.0, 0.3), (1, 0.02, 1.2)])
def test_no_switching_serves_more_in_pandapower_than_a_cut_allows(seed, padding_mw, price):
    net = cable_net(seed, padding_mw)
    incident = case_of(net, 1)
    problem = incident.unreduced
    (island,) = islands_by_period(problem, 1)[0]
    records = PeriodModel(problem, incident.case).branch_records(0)
    relaxation = IslandRelaxation(problem, fold(problem, island, records), records)
    (mer,) = problem.sources
    reach = Reach(np.ones(2, bool), np.array([mer.unit.max_p_mw, mer.unit.max_q_mvar]))
    prices = np.array([price, 0.1])
    switchings = Switchings(relaxation)
    switchings.search(prices, reach, reached=0.0, tolerance=0.0, clock=Clock())
    radial_cut = switchings.cut(prices, reach)
    convex_cut = relaxation.cut_at(np.zeros((3, 2)), Clock())

    reference = ByPandapower(net)
    best_profit = 0.0
    for _ in reference.radial_switchings():
        for port, bus in enumerate(island.ports):
            if (x := reference.most_profit(bus, prices, reach.totals)) is None:
                continue
            inputs = np.zeros((3, 2))
            inputs[[0, 2], port] = x[-2:]
            served = reference.weighted_mw @ x[:-2]
            assert served <= min(radial_cut.at(inputs), convex_cut.at(inputs)) + 1e-5
            best_profit = max(best_profit, served - prices @ x[-2:])
    assert best_profit < 0.98 * reference.weighted_mw.sum()  # so the limits bind
    assert radial_cut.level <= 1.02 * best_profit  # and a cut that was 2 % too low would fail above
