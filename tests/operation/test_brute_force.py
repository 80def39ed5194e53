"""The delivered model beside the best of all radial switch states, on random nets that played no part in its design."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import minimize

import pp_mer as pm
from tests.nets import add_line, chain
from tests.operation.judge import assert_holds

BUSES = 9
KV = 20.0


def weak_net(seed):
    """Two feeders and three ties, with a switch in every line. Ratings and voltages both bind after an outage."""
    rng = np.random.default_rng(seed)
    net = chain(rng.uniform(0.3, 0.9, BUSES - 1), switches=True)
    net.load["q_mvar"] = 0.3 * net.load.p_mw
    net.line["from_bus"] = np.array([0, 0, *(i - 2 * rng.integers(1, 2 + (i > 4)) for i in range(3, BUSES))], np.uint32)
    for odd, even in zip(rng.permutation([1, 3, 5, 7])[:3], rng.permutation([2, 4, 6, 8])):
        add_line(net, odd, even, tie=True)
    net.line["r_ohm_per_km"] = rng.uniform(1.5, 4.0, len(net.line))
    net.line["x_ohm_per_km"] = rng.uniform(1.0, 3.0, len(net.line))
    net.line["max_i_ka"] = rng.uniform(0.04, 0.07, len(net.line))
    net.line.loc[:3, "max_i_ka"] = 0.12
    pm.create_critical_loads(net, net.load.bus, net.load.p_mw, rng.integers(1, 4, BUSES - 1))
    return net


def spanning_trees(net, failed):
    lines = net.line.drop(failed)
    for chosen in itertools.combinations(lines.index, BUSES - 1):
        graph = nx.Graph(list(zip(lines.from_bus[list(chosen)], lines.to_bus[list(chosen)])))
        if len(graph) == BUSES and nx.is_tree(graph):
            yield list(chosen)


def best_shares(net, tree, weighted_mw):
    """Shed on one tree by a general optimiser, over the AC equations."""
    lines = net.line.loc[tree]
    incidence = np.zeros((len(tree), BUSES))
    incidence[np.arange(len(tree)), lines.from_bus] = 1
    incidence[np.arange(len(tree)), lines.to_bus] = -1
    path = np.linalg.inv(incidence[:, 1:].T)  # from the buses' currents to the lines'
    z = (lines.r_ohm_per_km + 1j * lines.x_ohm_per_km).to_numpy() / KV**2
    z_bus = path.T @ (z[:, None] * path)
    demand = (net.load.p_mw + 1j * net.load.q_mvar).to_numpy()
    rating = np.sqrt(3) * KV * lines.max_i_ka.to_numpy()

    def headroom(share):
        v = np.ones(BUSES - 1, complex)
        for _ in range(15):
            current = np.conj(share * demand / v)
            v = 1 - z_bus @ current
        return np.append(10 * (np.abs(v) - 0.9), 1 - np.abs(path @ current / rating) ** 2)

    start = np.full(BUSES - 1, 0.3)
    limits = {"type": "ineq", "fun": headroom}
    found = minimize(lambda share: -weighted_mw @ share, start, bounds=[(0, 1)] * len(start), constraints=limits)
    return found.x if headroom(found.x).min() > -1e-5 else 0 * start


def weighted_demand(net):
    return (net.critical_load.p_mw * net.critical_load.weight).to_numpy()


def least_loss(net, trees):
    """Return the least weighted MW not served, in a state that runpp confirms."""
    weighted_mw = weighted_demand(net)
    states = [(tree, best_shares(net, tree, weighted_mw)) for tree in trees]
    tree, share = max(states, key=lambda state: weighted_mw @ state[1])
    best = copy.deepcopy(net)
    best.switch["closed"] = True
    best.line["in_service"] = best.line.index.isin(tree)
    best.load["scaling"] = share
    pp.runpp(best, numba=False)
    assert best.res_bus.vm_pu.min() > 0.9 - 1e-5 and best.res_line.loading_percent.max() < 100.01
    return weighted_mw @ (1 - share)


@pytest.mark.parametrize("seed", range(6))
def test_the_dispatch_is_the_best_for_its_switch_state(seed):
    net = weak_net(seed)
    state = pm.operate(net, [seed % 2])
    plain = assert_holds(net, state)
    tree = plain.line.index[plain.line.in_service].difference(plain.switch.element[~plain.switch.closed])
    best = least_loss(net, [list(tree)])
    # The dispatch aims up to two margins of 0.05 % inside each limit, and may lose that share of the load.
    assert best - 1e-4 <= state.elc_mw <= best + 1e-3 * weighted_demand(net).sum()


@pytest.mark.slow
def test_the_switching_serves_nearly_what_the_best_tree_does():
    ours, best, demand = [], [], []
    for seed in range(12):
        net, failed = weak_net(seed), seed % 2
        ours.append(pm.operate(net, [failed]).elc_mw)
        best.append(least_loss(net, spanning_trees(net, failed)))
        demand.append(weighted_demand(net).sum())
    assert np.count_nonzero(np.array(best) > 0.1) >= 8  # else there would be nothing to choose
    assert (np.array(ours) >= np.array(best) - 1e-4).all()
    # A local search has no guarantee. This is what docs/reference/delivered_model.md tells its readers to allow for.
    assert sum(demand) - sum(ours) >= 0.95 * (sum(demand) - sum(best))
