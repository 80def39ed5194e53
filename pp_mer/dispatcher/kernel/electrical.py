"""Whether one source can carry what a view connects to it, and if not, what would help.

The power flow and its limits are those of the delivered model. A state must hold at two corners: the most demand, with
its cold load and before local generation has returned; and the least demand with the most generation.

Where it does not, each tap gets a ``relief``: the share of the worst violation that would go with it.
"""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel import laterals
from pp_mer.dispatcher.kernel.records import ACTUAL, DARK, DESPITE_COLD_LOAD, NO, YES, World
from pp_mer.dispatcher.kernel.timing import excess_left, excess_on_return
from pp_mer.operation import flow, limits, tracing
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import LOCAL, NONE

_COLD_PEAK, _PEAK, _TROUGH = np.arange(3)
_LEAST_V_SQUARED = 0.5  # keeps the sweeps finite where the voltage collapses
_CONVERGED = 4e-4**2  # the error that is left is a small part of the last change, and within what the replay tolerates
_MOST_SWEEPS = 40
_LATE_H = 0.1  # a planned pickup may come so much later than estimated, with a colder load
# The least fault current is estimated with IEC 60909's factors, and a tenth below them, so that the replay agrees.
_HOT_RESISTANCE = 1.3
_TWO_PHASE_FAULT = 0.9 * 0.95 * np.sqrt(3) / 2


@inner
def _attach(w: World, device: Any, closed: bool) -> None:
    """Close or open one end of a branch for the power flow."""
    ends, nodes = w.end[device.branch], w.network.branch[device.branch].node
    for sign in (-1.0, 1.0):  # take off the charging current as the branch stood, and put it on as it stands
        for side in range(2):
            if ends[side].attached and not ends[1 - side].attached:
                w.node[nodes[side]].hanging += sign * ends[side].stub
        ends[device.side].attached = closed
    w.flow_state.closed[device.branch] = ends[0].attached and ends[1].attached


@inner
def _take_over(w: World, device: Any, view: int) -> None:
    """Let the power flow have a device as a view has it."""
    closed = device.level[view] > 0
    if closed != device.in_flow:
        device.in_flow = closed
        if device.grid == NONE:
            _attach(w, device, closed)
        else:
            w.flow_state.source[device.grid].node = device.node if closed else NONE


@inner
def _take_over_island(w: World, view: int, root: int) -> None:
    """Do so only for the devices in and around an island, which is far smaller than the net."""
    clock = w.clock[0]
    clock.flow_stamp += 1
    w.section[root].flow_stamp = clock.flow_stamp
    w.queue[0] = root
    count = 1
    while count:
        count -= 1
        here = w.section[w.queue[count]]
        for k in range(here.first_end, here.stop_end):
            device = w.device[w.incident[k] >> 1]
            beyond = device.section[1 - (w.incident[k] & 1)]
            _take_over(w, device, view)
            if device.in_flow and w.section[beyond].flow_stamp != clock.flow_stamp:
                w.section[beyond].flow_stamp = clock.flow_stamp
                w.queue[count] = beyond
                count += 1


@inner
def _lay_out(w: World, view: int, source: int) -> None:
    """Trace a source's part of the net for the power flow."""
    state, tree, grids = w.flow_state, w.tree, w.rules[0].grids
    if source >= grids:
        _take_over_island(w, view, w.node[w.mer[source - grids].node[view]].section)
    for number in range(w.rules[0].switches if source < grids else 0):
        _take_over(w, w.device[number], view)

    former = state.source[-1]
    former.node = NONE
    slack = source
    if source >= grids:
        mer = w.mer[source - grids]
        slack = len(state.source) - 1
        former.node = mer.node[view]
        former.max_p = mer.max_mw
        former.min_q = mer.min_q
        former.max_q = mer.max_q
        former.max_s = mer.max_s
        former.set_v = island_vm_pu(w, former.node)
    laterals.attach_lumped(w, NO)
    tracing.trace(w.network, state, tree, state.source[slack].node)
    laterals.attach_lumped(w, YES)
    count = tree.count[0]
    count.slack = slack
    count.rows = 0
    flow.connect_slacks(state, tree, state.source[slack].set_v)
    flow.list_xwards(w.network, tree)
    for k in range(count.sources if source < grids else 0):  # in an island, a gen gives no Mvar
        gen = state.source[tree.sources[k]]
        if gen.kind == LOCAL and w.device[w.node[gen.node].generation].level[view] > 0:
            flow.add_regulator(tree, tree.sources[k], gen.node, 0j, gen.set_v.real, gen.min_q, gen.max_q)

    clock = w.clock[0]
    clock.found_transfer = source >= grids
    for i in range(1, count.buses):
        tree.bus[i].shunt += w.node[tree.bus[i].node].hanging
        clock.found_transfer |= w.node[tree.bus[i].node].charging_mw > 0
    for i in range(2, count.edges):
        branch = tree.edge[i].branch
        clock.found_transfer |= branch != NONE and not w.network.branch[branch].normal


@inner
def island_vm_pu(w: World, node: int) -> float:
    """Return the voltage at which a MER forms an island: 1 pu, unless the bus's band lies to one side of that."""
    limit = w.network.node[node]
    return 1.0 if limit.min_vm < 0.99 and limit.max_vm > 1.01 else (limit.min_vm + limit.max_vm) / 2


@inner
def _demand(w: World, view: int, node: Any, corner: int, time_h: float) -> complex:
    """Return what a node's load would draw if all of it were on."""
    if corner != _COLD_PEAK:
        return node.most if corner == _PEAK else node.least
    if node.served > 0:
        return node.most * (1 + excess_left(w, node, time_h))
    if view == ACTUAL:
        return node.most * (1 + excess_on_return(w, node, time_h))
    section = w.section[node.section]
    is_earlier = section.supply[ACTUAL] == DARK and section.supply[view] != DARK
    if not is_earlier or section.ready_h >= time_h:
        return node.most * (1 + excess_on_return(w, node, time_h + _LATE_H))
    left = max(1 - (time_h - section.ready_h) / w.rules[0].cold_fade_h, 0.0)  # an earlier job brings it back
    return node.most * (1 + left * excess_on_return(w, node, section.ready_h))


@inner
def _generation(w: World, node: Any, corner: int, time_h: float) -> complex:
    """Return what a node's own units would feed if they were on."""
    if corner == _TROUGH:
        return node.most_fed
    section = w.section[node.section]
    has_returned = section.supply[ACTUAL] != DARK and time_h >= section.changed_h + w.rules[0].cold_fade_h
    return node.least_fed if has_returned or corner == _PEAK else 0j


@inner
def _clear_relief(w: World) -> None:
    for i in range(1, w.tree.count[0].buses):
        node = w.node[w.tree.bus[i].node]
        w.section[node.section].own_relief = 0.0
        for tap in (node.load, node.generation):
            if tap != NONE:
                w.device[tap].relief = 0.0


@inner
def _find_relief(w: World, view: int, corner: int, time_h: float) -> None:
    """Share the worst broken limit out among what causes it, by the power flow's sensitivities."""
    tree = w.tree
    count = tree.count[0]
    worst = 0
    for r in range(count.broken):
        if tree.row[r].excess > tree.row[worst].excess:
            worst = r
    row = tree.row[worst]
    flow.clear_sensitivities(tree)
    limits.weigh(tree, row, 1 / (row.excess + row.margin))
    flow.sensitivities(tree)
    _clear_relief(w)
    too_high = 0
    for i in range(1, count.buses):
        bus = tree.bus[i]
        node = w.node[bus.node]
        per_power = bus.by_current * bus.per_power
        if node.load != NONE:
            w.device[node.load].relief = (per_power * _demand(w, view, node, corner, time_h).conjugate()).real
        if node.generation != NONE:
            w.device[node.generation].relief = -(per_power * _generation(w, node, corner, time_h).conjugate()).real
        w.section[node.section].own_relief += (bus.by_current * bus.shunt * bus.v).real
        too_high += bus.group == worst
    if row.kind == limits.VOLTAGE and row.direction.real > 0:  # a voltage that is too high also goes with its buses
        for i in range(1, count.buses):
            if tree.bus[i].group == worst:
                w.section[w.node[tree.bus[i].node].section].own_relief += 1 / too_high


@inner
def _holds_at(w: World, view: int, source: int, corner: int, time_h: float) -> bool:
    """Run the power flow of one corner, and look for broken limits."""
    tree, clock = w.tree, w.clock[0]
    for i in range(1, tree.count[0].buses):
        number = tree.bus[i].node
        node = w.node[number]
        drawn = w.network.node[number].ward + (0.0 if corner == _TROUGH else node.charging_mw)
        if node.load != NONE:
            drawn += w.device[node.load].level[view] * _demand(w, view, node, corner, time_h)
            is_to_come = (
                node.served == 0 and w.section[node.section].supply[ACTUAL] < w.section[node.section].supply[view]
            )
            clock.found_cold_load |= is_to_come or (node.served > 0 and excess_left(w, node, time_h) > 0)
        if node.generation != NONE:
            drawn -= w.device[node.generation].level[view] * _generation(w, node, corner, time_h)
        tree.bus[i].drawn = drawn
    if source >= w.rules[0].grids:  # one of the net's own units gives what the island lacks, not its set point
        mer = w.mer[source - w.rules[0].grids]
        if _generation(w, w.node[tree.bus[1].node], corner, time_h) != 0:
            tree.bus[1].drawn += mer.own_most_fed if corner == _TROUGH else mer.own_least_fed
    trough = np.int64(corner == _TROUGH)
    laterals.draw_lumped(w, trough)

    flow.start(tree)
    converged = NO
    for _ in range(_MOST_SWEEPS):
        if flow.sweep(tree, _LEAST_V_SQUARED) < _CONVERGED:
            converged = YES
            break
    limits.find_broken(w.cold_network if corner == _COLD_PEAK else w.network, w.flow_state, tree)
    if tree.count[0].broken:
        _find_relief(w, view, corner, time_h)
    elif not converged:
        _clear_relief(w)
    if not (converged and tree.count[0].holds and laterals.equivalents_hold(w, trough)):
        return False
    if source < w.rules[0].grids:
        laterals.learn(w, trough)
    return True


@inner
def _unit_load(w: World, view: int, node: Any, phase: int, tap: int, time_h: float) -> float:
    """Return what all of a node's load puts on one phase of a unit or, for phase NONE, adds in this step."""
    demand = _demand(w, view, node, _COLD_PEAK, time_h)
    if phase != NONE:
        return node.phase_share[phase] * abs(demand)
    return demand.real if node.load == tap or w.section[node.section].supply[view] == DARK else 0.0


@inner
def _unit_takes_it(w: World, view: int, mer: Any, tap: int, before: float, time_h: float) -> bool:
    """Test the load step, and each phase's load, against an island's unit."""
    tree = w.tree
    for phase in range(NONE, 3):
        excess = -mer.step_mw if phase == NONE else -mer.phase_mva
        for i in range(1, tree.count[0].buses):
            node = w.node[tree.bus[i].node]
            if node.load != NONE:
                already_on = before if phase == NONE and node.load == tap else 0.0
                excess += (w.device[node.load].level[view] - already_on) * _unit_load(w, view, node, phase, tap, time_h)
        if excess > 1e-12:
            _clear_relief(w)
            for i in range(1, tree.count[0].buses):
                node = w.node[tree.bus[i].node]
                if node.load != NONE:
                    w.device[node.load].relief = _unit_load(w, view, node, phase, tap, time_h) / excess
            return False
    return True


@inner
def _protection_sees_faults(w: World, source: int) -> bool:
    """Test that a fault behind each device with a stated setting draws enough current to trip it."""
    tree, path, grids = w.tree, w.fault_path, w.rules[0].grids
    if source < grids:
        path[1, 0] = w.grid_z[source]
    else:
        path[1, 0] = 1j * w.mer[source - grids].source_z
    path[1, 1] = 0j
    path[1, 2] = source >= grids  # whether the supply is other than normal
    blind = 0
    for i in range(2, tree.count[0].buses):
        edge = tree.edge[i]
        path[i, 0] = path[edge.up, 0] * tracing.squared(edge.gain) + complex(_HOT_RESISTANCE * edge.z.real, edge.z.imag)
        path[i, 1] = path[edge.up, 1]
        path[i, 2] = path[edge.up, 2] + (not w.network.branch[edge.branch].normal)
        current = _TWO_PHASE_FAULT / max(abs(path[i, 0]), 1e-12)
        is_blind = NO
        for side in (edge.side, 1 - edge.side):
            end = w.end[edge.branch, side]
            is_blind |= side != edge.side and current < path[i, 1].real  # the far end of the branch itself
            if end.protective:
                path[i, 1] = end.least_fault
        tree.bus[i].group = path[i, 2] != 0 and (is_blind or current < path[i, 1].real)
        blind += tree.bus[i].group
    if blind:
        _clear_relief(w)
        for i in range(2, tree.count[0].buses):
            w.section[w.node[tree.bus[i].node].section].own_relief += tree.bus[i].group / blind
    return blind == 0


@inner
def _has_trough(w: World) -> bool:
    """Tell whether the least demand can break a limit of what the grid feeds."""
    return w.rules[0].has_generation or w.rules[0].checks_low_demand


@inner
def _test(
    w: World, view: int, source: int, time_h: float, despite: int, tap: int, before: float, is_lumped: bool
) -> bool:
    rules, clock, tree = w.rules[0], w.clock[0], w.tree
    _lay_out(w, view, source)
    is_island = source >= rules.grids
    clock.found_cold_load = is_island and clock.cold_until_h > clock.now_h
    clock.most_mw = 0.0
    if is_island and not _unit_takes_it(w, view, w.mer[source - rules.grids], tap, before, time_h):
        return False
    if rules.has_settings and clock.found_transfer and (is_lumped or not _protection_sees_faults(w, source)):
        return False

    with_cold_load = rules.cold_excess > 0 and (despite < DESPITE_COLD_LOAD or is_island)
    for corner in range(_COLD_PEAK if with_cold_load else _PEAK, _TROUGH + 1):
        if corner == _PEAK and with_cold_load and not (rules.has_eased_limits and clock.found_transfer):
            continue
        if corner == _TROUGH and not (is_island or _has_trough(w)):
            continue
        if not _holds_at(w, view, source, corner, time_h):
            return False
        p_mw = flow.end_power(w.network, tree, np.int64(1), YES).real
        clock.most_mw = max(clock.most_mw, p_mw)
        clock.least_mw = p_mw
    return True


@inner
def holds(w: World, view: int, source: int, time_h: float, despite: int, tap: int, before: float) -> bool:
    """Tell whether a source keeps all limits at a time.

    What the view's last trace left dark counts as one load step, and so does the rise of a ``tap`` from ``before``.
    The clock gets the most and the least that the source feeds.
    """
    if source < w.rules[0].grids and laterals.lump(w, _has_trough(w)):
        holds_lumped = _test(w, view, source, time_h, despite, tap, before, YES)
        laterals.unlump(w)
        if holds_lumped:
            return True
    return _test(w, view, source, time_h, despite, tap, before, NO)
