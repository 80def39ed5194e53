"""On tiny nets, the order is within 2% of the best of all sequences of operations.

Every drive along a line, manual operation and earthing takes one slot of 10 min, and the head breakers take no time.
No limit binds, and a crew stays from earthing a line until its earths are off.
So the best sequence is a shortest path through the states of the switches, the damage and the crews.
"""

import heapq
import itertools
from functools import cache
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pp_mer as pm
from tests.dispatcher.referee import searched_order
from tests.nets import chain

SLOT_H = 1 / 6
CUT_SLOTS = 3
BROKEN, EARTHED, REPAIRED, CLEAR = range(4)


class Tiny(NamedTuple):
    loads_mw: tuple  # at buses 1, 2 and so on. The grid is at bus 0
    lines: tuple  # each (bus, bus)
    switches: tuple  # each (line, bus); manual
    tie: tuple  # the switches that are open
    cuts: tuple  # each (line, bus)
    damage: tuple  # each (line, slots of repair)
    crews: tuple  # their buses


def draw(seed, crews, damages):
    rng = np.random.default_rng(seed)
    n_buses = int(rng.integers(3, 6 if crews * damages < 4 else 5))
    lines = [(int(rng.integers(max(bus - 2, 0), bus)), bus) for bus in range(1, n_buses)]
    damage = [(int(line), int(rng.choice([3, 12, 30]))) for line in rng.choice(len(lines), damages, replace=False)]
    switches = [(line, bus) for line, ends in enumerate(lines) for bus in ends if bus and rng.random() < 0.5]
    overhead = [line for line, _ in damage[:1] if rng.random() < 0.4]
    cuts = [(line, bus) for line in overhead for bus in lines[line] if bus and (line, bus) not in switches]
    tie = []
    if rng.random() < 0.6 and (0, n_buses - 1) not in lines:
        tie = [(len(lines), n_buses - 1)]
        lines.append((0, n_buses - 1))
    loads_mw = rng.choice([0.1, 0.3, 1.0], n_buses - 1).tolist()
    return Tiny(*map(tuple, (loads_mw, lines, switches + tie, tie, cuts, damage, rng.choice(n_buses, crews).tolist())))


def build(tiny):
    net = chain(tiny.loads_mw)
    net.line = net.line.iloc[:0]
    pp.create_lines_from_parameters(net, *zip(*tiny.lines), 30 * SLOT_H, 0.01, 0.01, 0.0, 1.0, type="cs")
    net.line.loc[[line for line, _ in tiny.cuts], "type"] = "ol"
    for line, bus in tiny.switches:
        pp.create_switch(net, bus, line, "l", closed=(line, bus) not in tiny.tie, type="LBS")
    for line in net.line.index[net.line.from_bus == 0]:
        pp.create_switch(net, 0, line, "l", type="CB")
    net.switch["operate_h"] = np.where(net.switch.type == "CB", 0.0, SLOT_H)
    pm.create_damages(net, [line for line, _ in tiny.damage], repair_h=[SLOT_H * slots for _, slots in tiny.damage])
    pm.create_crews(net, tiny.crews)
    pm.set_options(net, shift_h=100)
    return net


def best_sequence(tiny):
    """Return the least MWh lost, and what the crews do for it.

    A head breaker is closed whenever nothing behind it is damaged, earthed or being cut.
    """
    roads = nx.Graph(tiny.lines)

    @cache
    def zones(parted):
        graph = nx.Graph()
        graph.add_nodes_from([*roads, *(("line", line) for line in range(len(tiny.lines)))])
        ends = [(line, bus) for line, buses in enumerate(tiny.lines) for bus in buses]
        graph.add_edges_from((("line", line), bus) for line, bus in ends if bus and (line, bus) not in parted)
        return list(nx.connected_components(graph))

    @cache
    def dark(parted, kept_dead):
        heads = {("line", line) for line, buses in enumerate(tiny.lines) if 0 in buses}
        live = [zone for zone in zones(parted) if zone & heads and not zone & kept_dead]
        return frozenset(roads).difference({0}, *live)

    def choices(crew, stages):
        """A crew is (bus, task, slots left). One that is free may wait a slot, drive or begin any task at its bus."""
        bus, task, left = crew
        if left:
            return [crew]
        if task:  # it has earths on, and stays until they are off
            return [(bus, task, tiny.damage[task[1]][1] if stages[task[1]] == EARTHED else 1)]
        found = [(place, (), 1) for place in (bus, *roads[bus])]
        found += [(bus, ("switch", end), 1) for end in tiny.switches if end[1] == bus]
        found += [(bus, ("cut", end), CUT_SLOTS) for end in tiny.cuts if end[1] == bus]
        for each, (line, _) in enumerate(tiny.damage):
            if bus in tiny.lines[line] and stages[each] == BROKEN:
                found.append((bus, ("work", each), 1))
        return found

    start = frozenset(tiny.tie), (BROKEN,) * len(tiny.damage), tuple(sorted((bus, (), 0) for bus in tiny.crews))
    queue, least, count = [(0.0, 0, start, ())], {start: 0.0}, itertools.count(1)
    while True:
        cost, _, state, sequence = heapq.heappop(queue)
        if cost > least[state]:
            continue
        parted, stages, crews = state
        blocked = frozenset(("line", line) for (line, _), stage in zip(tiny.damage, stages) if stage != CLEAR)
        is_cutting = any(task[:1] == ("cut",) for _, task, _ in crews)
        if not (dark(parted, blocked) or is_cutting or parted & set(tiny.cuts)):
            return cost * SLOT_H, sequence  # the rest is work on dead lines, and brief parallels
        for chosen in itertools.product(*(choices(crew, stages) for crew in crews)):
            tasks = [task for _, task, _ in chosen if task]
            if len(set(tasks)) < len(tasks):
                continue
            at_cuts = {vertex for kind, end in tasks if kind == "cut" for vertex in (("line", end[0]), end[1])}
            slots = min(left for *_, left in chosen)
            ended = [task for _, task, left in chosen if task and left == slots]
            stages_after = tuple(stage + (("work", each) in ended) for each, stage in enumerate(stages))
            earthed = [("work", each) for each, stage in enumerate(stages_after) if stage in (EARTHED, REPAIRED)]
            crews_after = (
                (bus, task if left > slots or task in earthed else (), left - slots) for bus, task, left in chosen
            )
            after = parted ^ {end for kind, end in ended if kind != "work"}, stages_after, tuple(sorted(crews_after))
            # Nobody closes toward a damage or an earth, not even between dead parts, or works on a rejoin toward one.
            closing = (parted - after[0]) | (parted & {end for kind, end in tasks if kind == "cut"})
            closed = {("line", line) for line, _ in closing}
            if any(zone & closed and zone & blocked for zone in zones(after[0] - closing)):
                continue
            off = dark(parted, blocked | at_cuts)
            total = cost + slots * sum(tiny.loads_mw[bus - 1] for bus in off)
            if total < least.get(after, np.inf) - 1e-9:
                least[after] = total
                heapq.heappush(queue, (total, next(count), after, (*sequence, chosen)))


def test_the_search_of_all_sequences_finds_a_case_worked_out_by_hand():
    """Drive 1, open 1: the first load is back. Earth 1, repair 12, unearth 1, close 1: the second is."""
    tiny = Tiny((1.0, 0.3), ((0, 1), (1, 2)), ((1, 1),), (), (), ((1, 12),), (0,))
    assert best_sequence(tiny)[0] == pytest.approx((1.0 * 2 + 0.3 * 17) * SLOT_H)


def excess(tiny):
    """Return the share by which the order loses more than the best sequence."""
    summary, (best_mwh, _) = searched_order(build(tiny), effort=1), best_sequence(tiny)
    assert summary.ac_ok
    assert summary.energy_not_served_mwh >= 0.9999 * best_mwh
    return summary.energy_not_served_mwh / best_mwh - 1


@pytest.mark.parametrize("crews", [1, 2])
@settings(max_examples=4, phases=[Phase.generate])  # a seed does not shrink
@given(seed=st.integers(0, 10_000))
def test_the_order_for_one_damage_is_within_2_percent_of_the_best(crews, seed):
    assert excess(draw(seed, crews, 1)) <= 0.02


def test_the_far_damage_is_repaired_first_where_a_tie_can_then_feed_the_load():
    tiny = Tiny((1.0, 1.0), ((0, 1), (1, 2), (0, 2)), ((0, 1), (2, 2)), ((2, 2),), (), ((0, 12), (1, 30)), (2,))
    assert excess(tiny) == pytest.approx(0.0, abs=1e-4)


@pytest.mark.slow
def test_orders_for_two_damages_are_within_2_percent_of_the_best_in_the_mean_and_in_nine_cases_of_ten():
    """The others need a step that no job has, such as opening a switch on the way to a repair, for a later transfer."""
    excesses = np.array([excess(draw(seed, crews, 2)) for crews in (1, 2) for seed in range(40)])
    assert excesses.mean() <= 0.02
    assert (excesses <= 0.02).mean() >= 0.9
