"""The best dispatch of one tree in one step, at given prices. Compiled.

It is a small linear program, whose cuts come from ``sweep`` as they are needed. Its value falls with each cut, so a
caller who only needs to know that it is low can stop early. The first cut is the sum of those that held the tree back
the last time.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from pp_mer.common.types import Array
from pp_mer.investment.trees.equipment import GENERATE, TreeEquipment
from pp_mer.investment.trees.sections import NONE
from pp_mer.investment.trees.sweep import Sweep, allocate_sweep, find_cut, load_tree
from pp_mer.operation import simplex
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import Simplex
from pp_mer.operation.workspace import allocate_simplex

MOST_CUTS = 80  # of one dispatch. One that needs more still gives a bound
# Beside prices that are scaled to 1: what a control with no price leans to, and the cost of breaking a cut.
_LEANING = 1e-9
_PENALTY = 1e5
_ROUNDING = 1e-8


class TreeWorkspace(NamedTuple):
    """Working arrays for one dispatch, and what is remembered of all trees."""

    sweep: Sweep
    simplex: Simplex
    cut: Array  # (cuts, controls + 1): the slopes, and then the limit
    first_memory: Array  # by tree: where its part of ``memory`` begins
    memory: Array  # for each tree and step, a cut as above; all 0 if there is none


def tree_workspace(equipment: TreeEquipment, member: Array) -> TreeWorkspace:
    """Allocate the arrays for trees with these sections: ``member`` marks them by tree."""
    n_controls = len(equipment.control)
    memory_sizes = (member @ np.diff(equipment.first_control) + 1) * len(equipment.demand)
    return TreeWorkspace(
        sweep=allocate_sweep(equipment),
        simplex=allocate_simplex(n_controls, MOST_CUTS),
        cut=np.zeros((MOST_CUTS, n_controls + 1)),
        first_memory=np.append(0, np.cumsum(memory_sizes)),
        memory=np.zeros(memory_sizes.sum()),
    )


@inner
def _add_cut(work: TreeWorkspace, excess: float) -> None:
    """Add the cut in the controls' slopes, which their settings exceed by so much, and find the best dispatch again."""
    controls = work.sweep.control[: work.sweep.tree[0].controls]
    row = work.simplex.count[0].rows
    steepest = _ROUNDING
    for control in controls:
        steepest = max(steepest, abs(control.slope))
    limit = -excess / steepest
    for j, control in enumerate(controls):
        control.slope /= steepest
        work.cut[row, j] = control.slope
        limit += control.slope * control.setting
    work.cut[row, len(controls)] = limit

    simplex.add_row(work.simplex, controls, _PENALTY)
    simplex.allow(work.simplex, row, -excess / steepest)
    simplex.solve(work.simplex)
    for j, control in enumerate(controls):
        if not control.is_held:
            control.setting = work.simplex.variable[j].value


@inner
def _start(equipment: TreeEquipment, work: TreeWorkspace, k: int, price: Array, memory: Array) -> None:
    """Set each control that is not held where it gains most, and add the cut that is remembered."""
    controls = work.sweep.control[: work.sweep.tree[0].controls]
    count = work.simplex.count[0]
    count.controls = len(controls)
    count.rows = 0
    count.columns = 0
    dearest = _ROUNDING
    for control in controls:
        dearest = max(dearest, abs(price[control.position]))
    excess = -memory[len(controls)]
    is_remembered = excess != 0
    for j, control in enumerate(controls):
        # With no price, a generator runs and all else rests, which seldom breaks a limit.
        generates = (
            equipment.control[control.position].kind == GENERATE and equipment.power[k, control.position].real >= 0
        )
        leaning = _LEANING if generates else -_LEANING
        simplex.add_column(
            work.simplex, j, price[control.position] / dearest + leaning, 0.0 if control.is_held else 1.0
        )
        if not control.is_held:
            control.setting = work.simplex.variable[j].value
        control.slope = memory[j]
        excess += control.slope * control.setting
        is_remembered |= control.slope != 0
    if is_remembered:
        _add_cut(work, excess)


@inner
def _remember(work: TreeWorkspace, memory: Array) -> None:
    """Add up the cuts by their shadow prices. The sum is a cut too, and holds the dispatch back as much as they do."""
    rows = work.simplex.count[0].rows
    highest = 0.0
    for row in range(rows):
        highest = max(highest, simplex.shadow_price(work.simplex, row))
    if highest > 0:
        memory[:] = 0.0
        for row in range(rows):
            weight = max(simplex.shadow_price(work.simplex, row), 0.0) / highest
            for j in range(len(memory)):
                memory[j] += weight * work.cut[row, j]


@inner
def _shortfall(work: TreeWorkspace, cut: Array) -> float:
    """Return by how much a cut is exceeded at the least, whatever the controls do that are not held."""
    least = -cut[-1]
    for j, control in enumerate(work.sweep.control[: work.sweep.tree[0].controls]):
        least += cut[j] * control.setting if control.is_held else min(cut[j], 0.0)
    return least


@njit(inline="always")  # an inner function cannot return a slice
def _memory(work: TreeWorkspace, tree: int, k: int) -> Array:
    size = work.sweep.tree[0].controls + 1
    first = work.first_memory[tree] + k * size
    return work.memory[first : first + size]


@inner
def _dispatch(
    equipment: TreeEquipment, work: TreeWorkspace, memory: Array, k: int, price: Array, floor: float, most_cuts: int
) -> float:
    """Return the best value of the loaded tree's controls; -inf if no settings keep its limits.

    The search ends early, with a value that may be too high, once that is down to ``floor`` or has ``most_cuts``.
    """
    controls = work.sweep.control[: work.sweep.tree[0].controls]
    _start(equipment, work, k, price, memory)
    count = work.simplex.count[0]
    remembered_cuts = count.rows
    while True:
        value = 0.0
        for control in controls:
            value += price[control.position] * control.setting
        is_stuck = count.rows >= most_cuts
        for row in range(count.rows):
            is_stuck |= simplex.overshoot(work.simplex, row) > _ROUNDING
        if is_stuck or value <= floor:
            break
        excess = find_cut(equipment, work.sweep, k)
        if excess == 0:
            break
        _add_cut(work, excess)
    if count.rows > remembered_cuts:
        _remember(work, memory)
    return -np.inf if is_stuck and _shortfall(work, memory) > _ROUNDING else value


@njit(cache=True, nogil=True, error_model="numpy")
def best_value(
    equipment: TreeEquipment,
    work: TreeWorkspace,
    trees: Array,
    cases: Array,
    steps: Array,
    prices: Array,
    floors: Array,
    most_cuts: int,
) -> Array:
    """Return for each of the trees ``cases``, in its step, the best value of its controls at that step's prices.

    It is -inf for a tree that cannot keep its limits. One that is down to its floor, or ran out of cuts, may be too high.
    """
    value = np.empty(len(cases))
    for case, tree in enumerate(cases):
        load_tree(equipment, work.sweep, trees[tree])
        k = steps[case]
        value[case] = _dispatch(equipment, work, _memory(work, tree, k), k, prices[k], floors[case], most_cuts)
    return value


@njit(cache=True, nogil=True, error_model="numpy")
def broken_limits(
    equipment: TreeEquipment,
    work: TreeWorkspace,
    trees: Array,
    cases: Array,
    steps: Array,
    settings: Array,
    most_cuts: int,
) -> Array:
    """Hold each case's loads and stores at its ``settings``, and see whether the generators can make the tree hold.

    Return a row for each case: all 0 if they can, and else a cut on the held controls, with its limit in the last column.
    """
    cuts = np.zeros((len(cases), len(equipment.control) + 1))
    for case, tree in enumerate(cases):
        load_tree(equipment, work.sweep, trees[tree])
        controls = work.sweep.control[: work.sweep.tree[0].controls]
        for control in controls:
            control.is_held = equipment.control[control.position].kind != GENERATE
            control.setting = settings[case, control.position]
        k = steps[case]
        memory = _memory(work, tree, k)
        cut = cuts[case]
        no_prices = np.zeros(len(cut))
        if _dispatch(equipment, work, memory, k, no_prices, -np.inf, most_cuts) == -np.inf:
            for j, control in enumerate(controls):
                cut[control.position] = memory[j] if control.is_held else 0.0
                control.is_held = False
            # The tightest limit for these slopes.
            cut[-1] = _dispatch(equipment, work, memory, k, cut, -np.inf, most_cuts)
    return cuts


@njit(cache=True, nogil=True)
def carry_least_load(equipment: TreeEquipment, trees: Array, least_mw: Array, mobile_mw: Array, max_mw: Array) -> Array:
    """Mark the trees whose branches and sources suffice for the least active power that their nodes ever draw.

    That is ``least_mw`` by node, less what storage can give there: ``mobile_mw``, within the fleet's power.
    """
    carries = np.ones(len(trees), np.bool_)
    for tree, entries in enumerate(trees):
        drawn_mw = least_mw.copy()
        relief_mw = mobile_mw.copy()
        for position in entries[entries != NONE][::-1]:
            entry = equipment.entry[position]
            for link in equipment.link[entry.first_link : entry.stop_link][::-1]:
                if (
                    drawn_mw[link.child] - min(relief_mw[link.child], equipment.fleet_mw)
                    > max_mw[link.branch] + _ROUNDING
                ):
                    carries[tree] = False
                drawn_mw[link.parent] += drawn_mw[link.child]
                relief_mw[link.parent] += relief_mw[link.child]
        root = equipment.entry[entries[0]]
        if (
            root.is_slack
            and drawn_mw[root.source_node] - min(relief_mw[root.source_node], equipment.fleet_mw) > _ROUNDING
        ):
            carries[tree] = False
    return carries
