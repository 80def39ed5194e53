"""Good orders, spoilt by dropping, swapping or hastening a step. Each that a plain judge finds unsafe must fail."""

import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pytest

import pp_mer as pm
from tests.nets import add_line, chain

DRIVE_H = 0.2  # between any two buses
EPS = 1e-5
LEAST_H = {"cut": 0.5, "rejoin": 0.5, "drive": DRIVE_H}  # all other work by hand takes 10 minutes


def stormy_ring(seed):
    """Two overhead feeders of four spans, with a tie, some manual switches, PV, two crews, a MER and three damages."""
    rng = np.random.default_rng(seed)
    net = chain(rng.uniform(0.05, 0.2, 8).round(2))
    net.line.loc[4, "from_bus"] = 0
    add_line(net, 4, 8, tie=True)
    pp.create_switches(net, [0, 0], [0, 4], "l", type="CB")
    for line in rng.choice([1, 2, 3, 5, 6, 7], 4, replace=False):
        pp.create_switch(net, net.line.from_bus[line], line, "l")
    pp.create_sgens(net, rng.choice(np.arange(1, 9), 2, replace=False), 0.02, controllable=False)
    for line in rng.choice(8, 3, replace=False):
        pm.create_damage(net, line, repair_h=float(rng.integers(2, 6)))
    pm.create_crews(net, rng.integers(0, 9, 2))
    pm.create_mer(net, 0, 1.5)
    pairs = np.array(list(itertools.combinations(net.bus.index, 2)))
    pm.create_travel_times(net, pairs[:, 0], pairs[:, 1], DRIVE_H)
    return net


class Judge:
    """Follows an order on a graph, in which each line is a node between its buses. It knows nothing of pp_mer."""

    def __init__(self, net):
        self.net = net
        self.apart = {(each.element, each.bus, "switch") for each in net.switch.itertuples() if not each.closed}
        self.damaged = set(net.damage.line.astype(int))
        self.earthed = set()
        self.pv_buses = set(net.sgen.bus)
        self.mer_bus = None

    def apply(self, step):
        if step.element_type == "switch":
            end = *self.net.switch.loc[step.element, ["element", "bus"]], "switch"
            (self.apart.discard if step.action == "close" else self.apart.add)(end)
        elif step.action in ("cut", "rejoin"):
            (self.apart.add if step.action == "cut" else self.apart.discard)((step.element, step.bus, "cut"))
        elif step.action in ("earth", "unearth"):
            (self.earthed.add if step.action == "earth" else self.earthed.discard)(step.element)
        elif step.action in ("curtail", "release") and step.element in set(self.net.sgen.bus):
            (self.pv_buses.add if step.action == "release" else self.pv_buses.discard)(step.element)
        elif step.action in ("connect", "disconnect"):
            self.mer_bus = step.bus if step.action == "connect" else None
        elif step.action == "repair":
            self.damaged.discard(step.element)

    def graph(self):
        graph = nx.Graph()
        graph.add_nodes_from(self.net.bus.index)
        apart = {end[:2] for end in self.apart}
        for line in self.net.line.itertuples():
            graph.add_node(name := ("line", line.Index))
            graph.add_edges_from((name, bus) for bus in (line.from_bus, line.to_bus) if (line.Index, bus) not in apart)
        return graph

    def dangers(self, graph, under_way):
        live = nx.node_connected_component(graph, 0)
        if self.mer_bus in live:
            yield "the grid meets the generator"
        if self.mer_bus is not None:
            live = live | nx.node_connected_component(graph, self.mer_bus)
        worked_on = {step.element for step in under_way if step.action in ("earth", "repair")}
        for line in self.damaged | self.earthed | worked_on:
            if ("line", line) in live:
                yield "a damaged or earthed line is live"
        for line in self.earthed | worked_on:
            if nx.node_connected_component(graph, ("line", line)) & self.pv_buses:
                yield "PV can feed the work"
        for step in under_way:
            if step.action == "repair" and step.element not in self.earthed:
                yield "a repair has no earth"
            if step.action in ("cut", "rejoin") and {step.bus, ("line", step.element)} & live:
                yield "a live conductor is handled"


def unsafe_states(net, steps):
    judge = Judge(net)
    events = sorted(
        event for k, step in enumerate(steps) for event in ((round(step.time_h, 6), k, 0), (round(step.end_h, 6), k, 1))
    )
    last_trip = max(k for k, step in enumerate(steps) if step.action == "trip")
    under_way = {}
    meshed_since_h = None
    for time_h, k, ends in events:
        if ends:
            judge.apply(under_way.pop(k))
        else:
            under_way[k] = steps[k]
        if (time_h, k, ends) < (0, last_trip, 1):
            continue
        graph = judge.graph()
        yield from judge.dangers(graph, under_way.values())
        if meshed_since_h is not None and time_h - meshed_since_h >= 1:
            yield "a loop lasts"
        if nx.is_tree(graph.subgraph(nx.node_connected_component(graph, 0))):
            meshed_since_h = None
        elif meshed_since_h is None:
            meshed_since_h = time_h
    if meshed_since_h is not None:
        yield "a loop stays"


def impossible_work(net, steps):
    for crew in net.crew.itertuples():
        bus, free_h = crew.bus, 0.0
        for step in (step for step in steps if step.crew == crew.Index):
            site = net.switch.bus[step.element] if step.element_type == "switch" else step.bus
            if step.time_h < free_h + DRIVE_H * (site != bus and step.action != "drive") - EPS:
                yield "a crew cannot be there"
            least_h = LEAST_H.get(step.action, 1 / 6) * (step.action != "drive" or site != bus)
            if step.action == "repair":
                least_h = net.damage.set_index("line").repair_h[step.element]
            if step.end_h - step.time_h < least_h - EPS:
                yield "a crew is too quick"
            bus, free_h = site, step.end_h


def is_unsafe(net, order):
    steps = list(order.itertuples())
    return any(itertools.chain(impossible_work(net, steps), unsafe_states(net, steps)))


def spoilt(order, rng):
    """Drop a step, swap the times of two that lie near each other, or let one begin or end sooner. Trips stay."""
    order = order.copy()
    rows = order.index[order.action != "trip"]
    at = rng.integers(len(rows))
    row, other = rows[at], rows[max(at - rng.integers(1, 4), 0)]
    hours = order.end_h - order.time_h
    match rng.integers(4):
        case 0:
            return order.drop(row).reset_index(drop=True)
        case 1:
            order.loc[[row, other], "time_h"] = order.time_h[[other, row]].to_numpy()
        case 2:
            order.loc[row, "time_h"] = max(order.time_h[row] - rng.choice([0.05, 0.3, 2.0]), 0.0)
        case 3:
            hours[row] *= rng.uniform(0.3, 0.9)
    return order.assign(end_h=order.time_h + hours).sort_values("time_h", kind="stable").reset_index(drop=True)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_each_spoilt_order_that_is_unsafe_fails(seed):
    net = stormy_ring(seed)
    pm.run_switching_order(net, time_limit_s=0, ideal=False)
    good = net.res_order
    assert pm.validate_plan(net, good).ok and not is_unsafe(net, good)
    rng = np.random.default_rng(seed)
    unsafe = [order for order in (spoilt(good, rng) for _ in range(20)) if is_unsafe(net, order)]
    assert len(unsafe) >= 8
    for order in unsafe:
        assert not pm.validate_plan(net, order).ok, order.to_string()
