"""Radial switch states, and those like a plan's with fewer operations. Arrays of states are by period and branch."""

import itertools
from collections.abc import Iterator

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import kruskal
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import Network, Problem


def _positions(problem: Problem, plan: Plan, closed: Array) -> Array:
    """Return the switches' positions, between a row for those before the plan and one for the normal ones."""
    network = problem.network
    return np.vstack([network.before, np.where(plan.usable, closed, network.normal), network.normal])


def is_radial(network: Network, closed: Array, feeding: Array) -> bool:
    """Tell whether one period's closed branches make no new loop, and no path between two grids that are ``feeding``."""
    upstream = len(network.node)  # one more node, which joins all grids
    to_grid = [(grid.node, upstream) for grid, feeds in zip(network.grids, feeding) if feeds]
    meshed = np.vstack([np.array(to_grid, int).reshape(-1, 2), network.ends[closed & network.on_loop]])
    _, is_in_tree = kruskal(upstream + 1, np.vstack([meshed, network.ends[closed & ~network.on_loop]]))
    return bool(is_in_tree[len(meshed) :].all())


def _without_operations(plan: Plan, positions: Array, period: int, branches: list[int], later: bool) -> Array:
    """Undo the operations at a period's start: hold the earlier positions until one moves again, or else the reverse."""
    changed = positions.copy()
    step, row = (1, period + 1) if later else (-1, period)
    replaced = positions[row, branches]
    while 0 < row < len(positions) - 1 and np.array_equal(positions[row, branches], replaced):
        changed[row, branches] = ~replaced
        row += step
    return changed[1:-1] & plan.usable


def with_fewer_operations(problem: Problem, plan: Plan, period: int) -> Iterator[Array]:
    """Yield radial switch states that save some of the operations at a period's start: all of them, one, or a pair."""
    positions = _positions(problem, plan, plan.closed)
    operations = np.count_nonzero(np.diff(positions, axis=0))
    moved = np.flatnonzero((positions[period] != positions[period + 1]) & problem.network.switchable).tolist()
    opened = [branch for branch in moved if positions[period, branch]]
    pairs = itertools.product(opened, [branch for branch in moved if branch not in opened])
    groups = dict.fromkeys([tuple(moved), *((branch,) for branch in moved), *pairs]) if moved else {}
    for branches, later in itertools.product(groups, (True, False)):
        closed = _without_operations(plan, positions, period, list(branches), later)
        saves = np.count_nonzero(np.diff(_positions(problem, plan, closed), axis=0)) < operations
        changed = np.flatnonzero((closed != plan.closed).any(axis=1))
        if saves and all(is_radial(problem.network, closed[each], plan.feeding[each]) for each in changed):
            yield closed
