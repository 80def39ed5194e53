"""Switching: which branches are closed, which sources are masters, and no new loop or tie between live grids."""

from collections import defaultdict
from typing import Any

from pp_mer.scheduling.model.frame import Frame, Rows, is_constant
from pp_mer.scheduling.model.names import Role

# Of the weighted demand, for each operation. It rules out needless switching; more would leave small loads dark.
SWITCH_COST = 1e-6


def define_switches(frame: Frame) -> None:
    """Decide the switchable branches, and count their operations: Yang (3.23)-(3.24).

    ``closed`` is Yang's alpha and Home-Ortiz's y, but only a branch with a choice has one. Neither paper counts
    operations. A repaired line comes back as it normally is.
    """
    problem = frame.problem
    network = problem.network
    blockers = problem.outages.branch_blockers
    cap = problem.settings.max_switch_operations
    keys = [(b, t) for t, layout in enumerate(frame.layouts) for b in layout.decided.tolist()]
    closed = frame.fractions("closed", ("branch", "period"), keys, binary=True)

    operations_matter = problem.settings.preference_costs or cap is not None
    counted = [(b, t) for b, t in keys if operations_matter and network.switchable[b]]
    operated = frame.fractions("operated", ("branch", "period"), counted)
    operations = [int(network.operations[b]) * operated[b, t] for b, t in counted]
    frame.costs += [SWITCH_COST * problem.weighted_mwh.sum() * each for each in operations]

    def position(b: int, t: int) -> Any:
        """Return whether a branch's switch counts as closed. While it waits for a repair, it counts as normal."""
        if t < 0:
            return int(network.before[b])
        if (b, t) not in closed:
            return int(network.normal[b])
        if network.normal[b]:
            return closed[b, t] + 1 - frame.cleared(blockers[b], t)
        return closed[b, t]

    def directions(b: int, t: int) -> tuple[int, ...]:
        """Return the ways that a switch can move: 1 to close, -1 to open. At first it can only leave its state."""
        if (b, t - 1) in closed:
            return (1, -1)
        return (-1,) if position(b, t - 1) else (1,)

    @frame.constraints(Role.ESSENTIAL, ("branch", "period"))
    def closes_after_repair() -> Rows:
        """Yang (3.23), and (3.24) for a line with no switch, unless the spanning forest may need it open."""
        for b, t in keys:
            cleared = frame.cleared(blockers[b], t)
            if is_constant(cleared):
                continue
            if network.switchable[b] or frame.layouts[t].loops is None:
                yield (b, t), closed[b, t] <= cleared
            else:
                yield (b, t), closed[b, t] == cleared

    @frame.constraints(Role.SWITCH_COUNT, ("branch", "period", "sign"))
    def operation_counts() -> Rows:
        for b, t in counted:
            for sign in directions(b, t):
                yield (b, t, sign), operated[b, t] >= sign * (position(b, t) - position(b, t - 1))

    @frame.constraints(Role.ESSENTIAL, ("part",))
    def operation_cap() -> Rows:
        if cap is not None and counted:
            yield 0, sum(operations) <= cap


def define_masters(frame: Frame) -> None:
    """Decide which sources hold a microgrid. A connected MER always does, unless there is one master only.

    ``master`` stands for the fictitious branch to a generator in Home-Ortiz (37)-(38). Yang has no masters.
    """
    one_master = frame.problem.settings.one_master
    keys = []
    for t, layout in enumerate(frame.layouts):
        for s, node in layout.masters:
            has_choice = one_master or frame.problem.sources[s].vehicle is None
            if has_choice and layout.island[node] in layout.tracked:
                keys.append((s, node, t))
    master = frame.fractions("master", ("source", "node", "period"), keys, binary=True)

    @frame.constraints(Role.ESSENTIAL, ("source", "node", "period"))
    def master_is_there() -> Rows:
        for key in keys:
            if not is_constant(connected := frame.connected(*key)):
                yield key, master[key] <= connected

    @frame.constraints(Role.PERSISTENCE, ("source", "node", "period"))
    def master_stays() -> Rows:
        """Home-Ortiz (38)."""
        for s, node, t in keys:
            if one_master and (s, node, t - 1) in master:
                yield (s, node, t), master[s, node, t] == master[s, node, t - 1]


def define_radiality(frame: Frame) -> None:
    """Leave each loop open somewhere. All grids are one zone, so a path between two of them is a loop too.

    Yang (3.19)-(3.22) span each island with a fictitious flow. Here that serves only where the loops are too many to
    list. Unlike there, an island may fall into parts, and a loop of normal operation may stay closed.
    """
    closed = frame.model.closed

    @frame.constraints(Role.RADIALITY, ("loop", "period"))
    def loop_stays_open() -> Rows:
        for t, layout in enumerate(frame.layouts):
            for position, loop in enumerate(layout.loops or ()):
                yield (position, t), sum(closed[b, t] for b in loop) <= len(loop) - 1

    _define_forest(frame, [t for t, layout in enumerate(frame.layouts) if layout.loops is None])


def _define_forest(frame: Frame, periods: list[int]) -> None:
    """Make the closed branches a forest on the zones: Yang (3.19)-(3.22), with roots that the model chooses.

    Each zone takes a unit of flow from a root, so each part has a root. With one branch for each zone that is no root,
    none is left to close a loop. No flow exceeds the number of zones, which is therefore the big M.
    """
    closed = frame.model.closed
    joins = {}  # by period and branch: the zones at its ends
    zones = {}
    flow_bounds: dict[tuple[int, int], tuple[float, float]] = {}
    for t in periods:
        layout = frame.layouts[t]
        zones_at_ends = layout.zone[frame.problem.network.ends[layout.decided]]
        joins[t] = dict(zip(layout.decided.tolist(), zones_at_ends.tolist()))
        zones[t] = sorted(set(zones_at_ends.ravel().tolist()))
        flow_bounds |= {(b, t): (-len(zones[t]), len(zones[t])) for b in joins[t]}
    root = frame.fractions("root", ("zone", "period"), [(zone, t) for t in periods for zone in zones[t]], binary=True)
    flow = frame.variables("tree_flow", ("branch", "period"), flow_bounds)

    @frame.constraints(Role.RADIALITY, ("part", "branch_or_zone", "period"))
    def forest() -> Rows:
        for t in periods:
            n_zones = len(zones[t])
            n_closed = sum(closed[b, t] for b in joins[t])
            n_roots = sum(root[zone, t] for zone in zones[t])
            yield (0, 0, t), n_closed + n_roots == n_zones
            inflow = defaultdict(list)
            for b, (first, second) in joins[t].items():
                inflow[first].append(-flow[b, t])
                inflow[second].append(flow[b, t])
                yield (1, b, t), flow[b, t] <= n_zones * closed[b, t]
                yield (2, b, t), flow[b, t] >= -n_zones * closed[b, t]
            for zone in zones[t]:
                yield (3, zone, t), sum(inflow[zone]) + n_zones * root[zone, t] >= 1
