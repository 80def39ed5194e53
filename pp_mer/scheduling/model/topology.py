"""Switching: no new loop, no tie between live grids, and a grid-forming source in every live part."""

from collections import defaultdict
from typing import Any

import numpy as np

from pp_mer.scheduling.layout import GRID
from pp_mer.scheduling.model.frame import Frame, Rows, is_constant
from pp_mer.scheduling.model.names import Role

SWITCH_COST = 1e-6  # of the weighted demand, for each operation


def define_switches(frame: Frame) -> None:
    """Decide the switchable branches, and count their operations. A repaired line comes back as it normally is."""
    problem, network, gates = frame.problem, frame.problem.network, frame.problem.outages.branch_gate
    keys = [(b, t) for t, layout in enumerate(frame.layouts) for b in layout.decided.tolist()]
    closed = frame.fractions("closed", ("branch", "period"), keys, binary=True)
    cap = problem.settings.max_switch_operations
    counted = [
        key for key in keys if network.switchable[key[0]] and (problem.settings.preference_costs or cap is not None)
    ]
    operated = frame.fractions("operated", ("branch", "period"), counted)
    frame.costs += [SWITCH_COST * problem.worth.sum() * move for move in operated.values()]

    def position(b: int, t: int) -> Any:
        if (b, t) not in closed:
            return int(network.normal[b])
        return closed[b, t] + 1 - frame.cleared(gates[b], t) if network.normal[b] else closed[b, t]

    @frame.constraints(Role.ESSENTIAL, ("branch", "period"))
    def closes_after_repair() -> Rows:
        for b, t in keys:
            if not is_constant(cleared := frame.cleared(gates[b], t)):
                free = network.switchable[b] or frame.layouts[t].loops is None
                yield (b, t), closed[b, t] <= cleared if free else closed[b, t] == cleared

    @frame.constraints(Role.SWITCH_COUNT, ("branch", "period", "sign"))
    def operation_counts() -> Rows:
        for b, t in counted:
            for sign in (1, -1) if (b, t - 1) in closed else (-1,) if network.normal[b] else (1,):
                yield (b, t, sign), operated[b, t] >= sign * (position(b, t) - position(b, t - 1))

    @frame.constraints(Role.ESSENTIAL, ("part",))
    def operation_cap() -> Rows:
        if cap is not None and counted:
            yield 0, sum(operated.values()) <= cap


def define_masters(frame: Frame) -> None:
    """Decide which sources hold a microgrid. A connected MER always does, unless there is one master only."""
    problem = frame.problem
    keys = [
        (s, node, t)
        for t, layout in enumerate(frame.layouts)
        for s, node in layout.masters
        if layout.island[node] in layout.tracked and (problem.settings.one_master or problem.sources[s].vehicle is None)
    ]
    master = frame.fractions("master", ("source", "node", "period"), keys, binary=True)

    @frame.constraints(Role.ESSENTIAL, ("source", "node", "period"))
    def master_is_there() -> Rows:
        for key in keys:
            if not is_constant(there := frame.connected(*key)):
                yield key, master[key] <= there

    @frame.constraints(Role.PERSISTENCE, ("source", "node", "period"))
    def master_stays() -> Rows:
        for s, node, t in keys:
            if problem.settings.one_master and (s, node, t - 1) in master:
                yield (s, node, t), master[s, node, t] == master[s, node, t - 1]


def forms(frame: Frame, source: int, node: int, t: int) -> Any:
    """Return whether a source holds its part of the net."""
    key = source, node, t
    return frame.model.master[key] if key in frame.model.master else frame.connected(*key)


def _edges(frame: Frame, t: int) -> dict[int, tuple[int, int, Any]]:
    """Return the zones that each decided branch joins, and whether it is closed."""
    layout, ends = frame.layouts[t], frame.problem.network.ends
    return {b: (*layout.zone[ends[b]].tolist(), frame.model.closed[b, t]) for b in layout.decided.tolist()}


def define_radiality(frame: Frame) -> None:
    """Leave each loop open somewhere. Where loops are too many to list, grow a forest from roots by a fictitious flow."""
    edges = [_edges(frame, t) for t in range(len(frame.layouts))]

    @frame.constraints(Role.RADIALITY, ("loop", "period"))
    def loop_stays_open() -> Rows:
        for t, layout in enumerate(frame.layouts):
            for i, loop in enumerate(layout.loops or ()):
                yield (i, t), sum(edges[t][name][2] for name in loop) <= len(loop) - 1

    meshed = {
        t: sorted({z for edge in edges[t].values() for z in edge[:2]})
        for t, each in enumerate(frame.layouts)
        if each.loops is None
    }
    root = frame.fractions(
        "root", ("zone", "period"), [(z, t) for t, zones in meshed.items() for z in zones], binary=True
    )
    flow = frame.variables(
        "tree_flow",
        ("branch", "period"),
        {(name, t): (-len(zones), len(zones)) for t, zones in meshed.items() for name in edges[t]},
    )

    @frame.constraints(Role.RADIALITY, ("part", "item", "period"))
    def forest() -> Rows:
        for t, zones in meshed.items():
            inflow = defaultdict(list)
            yield (0, 0, t), sum(on for *_, on in edges[t].values()) + sum(root[z, t] for z in zones) == len(zones)
            for name, (a, b, on) in edges[t].items():
                inflow[a].append(-flow[name, t])
                inflow[b].append(flow[name, t])
                yield (1, name, t), flow[name, t] <= len(zones) * on
                yield (2, name, t), flow[name, t] >= -len(zones) * on
            for z in zones:
                yield (3, z, t), sum(inflow[z]) + len(zones) * root[z, t] >= 1


def define_live_zones(frame: Frame) -> None:
    """Make a zone live exactly if the grid or a forming source reaches it.

    Each live zone holds a source or is fed over a closed switch, and each switch feeds one way only. A tree has one
    switch fewer than zones, so it cannot be live without a source. With one master, each live zone is fed exactly
    once, and switches between dead zones count as open.
    """
    ends, closed = frame.problem.network.ends, frame.model.closed
    zones, switches, holders = [], [], []
    for t, layout in enumerate(frame.layouts):
        tracked = np.isin(layout.island, list(layout.tracked))
        zones.append({int(z): int(i) for z, i in zip(layout.zone[tracked], layout.island[tracked]) if z != GRID})
        switches += [(b, t) for b in layout.decided.tolist() if tracked[ends[b, 0]] and np.ptp(layout.zone[ends[b]])]
        holders.append([(s, node, forms(frame, s, node, t)) for s, node in layout.masters if tracked[node]])
    whole, single = frame.problem.settings.pickup == "section", frame.problem.settings.one_master
    live = frame.fractions(
        "live", ("zone", "period"), [(z, t) for t, each in enumerate(zones) for z in each], binary=whole
    )
    sides = {(b, t): [i for i in (0, 1) if frame.layouts[t].zone[ends[b, i]] != GRID] for b, t in switches}
    feeds = frame.fractions(
        "feeds", ("branch", "side", "period"), [(b, side, t) for (b, t), each in sides.items() for side in each]
    )

    @frame.constraints(Role.ZONE_FEEDING, ("branch", "period", "side", "part"))
    def closed_switch_joins() -> Rows:
        for (b, t), each in sides.items():
            used, on = sum(feeds[b, side, t] for side in each), [frame.live(node, t) for node in ends[b]]
            yield (b, t, 2, 0), used == closed[b, t] if single else used <= closed[b, t]
            for side in each:
                yield (b, t, side, 0), used <= on[side]
                if not single:
                    yield (b, t, side, 1), on[side] >= on[1 - side] + closed[b, t] - 1

    @frame.constraints(Role.ZONE_FEEDING, ("zone", "period"))
    def live_zone_is_fed() -> Rows:
        supply = defaultdict(list)
        for (b, side, t), fed in feeds.items():
            supply[frame.layouts[t].zone[ends[b, side]], t].append(fed)
        for t, layout in enumerate(frame.layouts):
            for _, node, holds in holders[t]:
                supply[layout.zone[node], t].append(holds)
        for key, on in live.items():
            yield key, on == sum(supply[key]) if single else on <= sum(supply[key])

    @frame.constraints(Role.ESSENTIAL, ("part", "item", "node", "period"))
    def live_with_a_source() -> Rows:
        for t, layout in enumerate(frame.layouts):
            held = defaultdict(list)
            for s, node, holds in holders[t]:
                held[layout.island[node]].append(holds)
                yield (0, s, node, t), frame.live(node, t) >= holds
            for z, island in zones[t].items():
                if island != GRID:
                    yield (1, z, 0, t), live[z, t] <= sum(held[island])
