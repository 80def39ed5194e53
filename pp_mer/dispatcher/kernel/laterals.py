"""Equivalents for the laterals in which nothing is happening, so that the power flow of a large net stays small.

A lateral is *at rest* once no task touches it and its cold load has faded. The next power flow then finds what it
draws, and how far the voltage at its root may move before a limit in it is reached. Later ones take it as that load.

The load errs toward the worse side of each corner. So a state that holds with equivalents holds without them, and
only one that fails is tested again in full.
"""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel.records import ACTUAL, CLOSE, DARK, NO, OPEN, SOON_H, World
from pp_mer.operation import flow
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE
from pp_mer.operation.tracing import squared

_MOST_SHIFT_PU = 0.01  # of the root's voltage
_LEAST_SHIFT_PU = 0.003  # an equivalent that allows less would fail too often to be of use
_SHIFT_GAIN = 1.5  # a shift at the root grows by less than this, in a voltage or in a current
_MOST_CHANGE = 2 * _SHIFT_GAIN * _MOST_SHIFT_PU  # of losses and shunts, which go with the square of those
_RATING_SHARE = 0.995  # as for cold load


@inner
def note_change(w: World, number: int) -> None:
    """Forget a lateral's equivalent, if there is such a lateral, and learn none until its cold load has faded."""
    if number != NONE:
        lateral = w.lateral[number]
        lateral.rest_h = w.clock[0].now_h + w.rules[0].cold_fade_h + SOON_H
        lateral.shift_pu[0] = lateral.shift_pu[1] = 0.0


@inner
def lump(w: World, has_trough: bool) -> bool:
    """Mark the laterals that are at rest, and of those the ones whose equivalents are known. Tell whether any is."""
    clock = w.clock[0]
    for task in w.task[: max(clock.tasks, clock.drafted)]:
        if task.action in (OPEN, CLOSE):
            note_change(w, w.device[task.target].lateral)
    for mer in w.mer:
        if mer.charge_node != NONE:
            note_change(w, w.node[mer.charge_node].lateral)
    is_any = NO
    for lateral in w.lateral:
        root = w.section[lateral.section]
        rest_h = max(lateral.rest_h, root.changed_h + w.rules[0].cold_fade_h)
        lateral.is_at_rest = root.supply[ACTUAL] != DARK and clock.now_h >= rest_h
        is_known = min(lateral.shift_pu[0], lateral.shift_pu[1] if has_trough else np.inf) >= _LEAST_SHIFT_PU
        lateral.is_lumped = lateral.is_at_rest and is_known
        is_any |= lateral.is_lumped
    return is_any


@inner
def unlump(w: World) -> None:
    for lateral in w.lateral:
        lateral.is_lumped = False


@inner
def attach_lumped(w: World, closed: bool) -> None:
    """Keep a trace out of the lumped laterals, or undo that."""
    for lateral in w.lateral:
        if lateral.is_lumped:
            w.flow_state.closed[lateral.branch] = closed


@inner
def draw_lumped(w: World, trough: int) -> None:
    """Put the equivalents on the buses of the power flow. ``trough`` is 1 at that corner, and 0 at a peak."""
    for lateral in w.lateral:
        if lateral.is_lumped and w.tree.position[lateral.node]:
            w.tree.bus[w.tree.position[lateral.node]].drawn += lateral.drawn[trough]


@inner
def equivalents_hold(w: World, trough: int) -> bool:
    """Tell whether the power flow has left each lumped lateral's root near enough to the voltage that it had."""
    for lateral in w.lateral:
        if lateral.is_lumped and w.tree.position[lateral.node]:
            vm = np.sqrt(squared(w.tree.bus[w.tree.position[lateral.node]].v))
            if abs(vm - lateral.vm_pu[trough]) > lateral.shift_pu[trough]:
                return False
    return True


@inner
def _margin_pu(w: World, bus: Any, edge: Any) -> float:
    """Return how far a bus's voltage is from its limits, or the current that feeds it from its rating."""
    limit, vm = w.network.node[bus.node], np.sqrt(squared(bus.v))
    safe_squared = max(w.network.branch[edge.branch].safe_current_squared, 0.0)
    current_margin = _RATING_SHARE * np.sqrt(safe_squared / (squared(edge.current) + 1e-30)) - 1
    return min(vm - limit.min_vm, limit.max_vm - vm, current_margin)


@inner
def learn(w: World, trough: int) -> None:
    """Take from a power flow the equivalent of each lateral that is at rest in it."""
    tree = w.tree
    for i in range(2, tree.count[0].buses if len(w.lateral) else 0):
        bus, edge = tree.bus[i], tree.edge[i]
        number = w.node[bus.node].lateral
        if number == NONE or not w.lateral[number].is_at_rest:
            continue
        lateral = w.lateral[number]
        if edge.branch == lateral.branch:  # it comes before the rest of the lateral
            lateral.drawn[trough] = flow.end_power(w.network, tree, i, NO)
            lateral.vm_pu[trough] = np.sqrt(squared(tree.bus[edge.up].v))
            lateral.shift_pu[trough] = _MOST_SHIFT_PU
        varying_mva = np.sqrt(squared(edge.z)) * squared(edge.current) + np.sqrt(squared(bus.shunt))
        lateral.drawn[trough] += (-1 if trough else 1) * _MOST_CHANGE * varying_mva * (1 + 1j)
        lateral.shift_pu[trough] = min(lateral.shift_pu[trough], _margin_pu(w, bus, edge) / _SHIFT_GAIN)
