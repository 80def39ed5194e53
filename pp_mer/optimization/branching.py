"""Branch and bound on HiGHS's simplex, for decisions that persist in time.

A relaxed vehicle splits itself between stations and stays so for many periods. What a branch on one period reveals
therefore holds for its neighbours too. HiGHS's own search cannot know that, and learns each variable's cost anew.
This one shares pseudo-costs along time, and closes the published cases in a few hundred nodes.
"""

import heapq
import itertools
import math
import time
from typing import Any, NamedTuple

import highspy
import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.solver import HIGHS, Solution, Solver, Task

_WHOLE = 1e-6
_FINE_NODES = 100
_MANY_ROWS = 4000  # from here on, the interior point method is the faster way to a first basis
_STATUS = highspy.HighsModelStatus


class BranchingHints(NamedTuple):
    """By column: the series that it belongs to, its period there, and a guess at what a branch on it costs."""

    series: Array
    period: Array
    weight: Array


class _Node(NamedTuple):
    cost: float  # the parent's
    order: int
    low: Array
    high: Array
    basis: Any = None
    branch: tuple[int, int, float] | None = None  # the variable, up or down, and how far it moved


class _PseudoCosts:
    """What a branch on each variable has cost, smoothed over the neighbouring periods of its series."""

    def __init__(self, kin: BranchingHints) -> None:
        self._at, self._weight = (np.unique(kin.series, return_inverse=True)[1], kin.period), kin.weight
        self._shape = self._at[0].max() + 1, kin.period.max() + 1
        apart = np.abs(np.arange(self._shape[1])[:, None] - np.arange(self._shape[1]))
        self._near, self._far = np.exp(-apart / 1.5), np.exp(-apart / 6)
        self._cost, self._count = np.zeros((2, 2, *self._shape))

    def record(self, variable: int, up: int, cost: float) -> None:
        cell = up, self._at[0][variable], self._at[1][variable]
        self._cost[cell] += cost
        self._count[cell] += 1

    def choose(self, x: Array) -> int:
        part, split = np.minimum(x, 1 - x), np.zeros(self._shape)
        np.add.at(split, self._at, part)
        guess = self._weight * (split @ self._far)[self._at]  # a split that lasts matters more
        down, up = (
            ((self._cost[i] @ self._near)[self._at] + 0.3 * guess) / ((self._count[i] @ self._near)[self._at] + 0.3)
            for i in (0, 1)
        )
        floor = 1e-4 * self._weight.max()
        return int(np.argmax(np.maximum(down * x, floor) * np.maximum(up * (1 - x), floor) * (part > _WHOLE)))


def branch_and_bound(
    solver: Solver, task: Task, kin: BranchingHints, floor: float, fine: float, up_above: float = 0.4
) -> Solution:
    """Solve a task whose integers are binaries in time. Solutions no better than ``floor`` are not sought.

    The first nodes are searched to the gap ``fine``, so that a generous gap does not end in a poor first answer.
    A dive rounds up what lies above ``up_above``.
    """
    integer = task.integer & (task.low < task.high)
    if solver.name != HIGHS or not integer.any() or task.seconds <= 0:
        return solver.solve(task)
    deadline, whole = time.monotonic() + task.seconds, solver.loaded(task._replace(integer=integer))
    for column in np.flatnonzero(integer).tolist():
        whole.passColName(column, f"x{column}")
    whole.setOptionValue("time_limit", float(task.seconds))
    whole.presolve()
    small = whole.getPresolvedLp()
    names, kinds = small.col_names_, small.integrality_
    at = np.array([i for i, kind in enumerate(kinds) if kind == highspy.HighsVarType.kInteger], np.int32)
    low, high = np.array(small.col_lower_)[at], np.array(small.col_upper_)[at]
    named = (
        all(names[i].startswith("x") for i in at)
        and whole.getModelPresolveStatus() == highspy.HighsPresolveStatus.kReduced
    )
    if not len(at) or not named or (low != 0).any() or (high != 1).any():
        return solver.solve(task)
    costs = _PseudoCosts(BranchingHints(*(part[[int(names[i][1:]) for i in at]] for part in kin)))
    small.integrality_ = []
    highs = highspy.Highs()
    for key, value in {"output_flag": False, "presolve": "off", "simplex_dual_edge_weight_strategy": 1}.items():
        highs.setOptionValue(key, value)
    highs.passModel(small)

    best, solution, cut_off = -floor, None, math.inf  # HiGHS minimises; cut_off is the least cost of a pruned node
    order, queue, diving = itertools.count(1), [_Node(-math.inf, 0, low, high)], None
    for count in range(task.nodes or 2**62):
        if not (queue or diving) or -best >= task.target or solver.interrupted or time.monotonic() > deadline:
            break
        solver.tell()
        node, warm, diving = diving or heapq.heappop(queue), diving is not None, None
        enough = best - (min(fine, task.gap) if count < _FINE_NODES else task.gap)
        if node.cost >= enough:
            cut_off = min(cut_off, node.cost)
            continue
        if node.basis is not None and not warm:
            highs.setBasis(node.basis)
        highs.changeColsBounds(len(at), at, node.low, node.high)
        highs.setOptionValue("objective_bound", enough)
        highs.setOptionValue("time_limit", highs.getRunTime() + max(deadline - time.monotonic(), 0.01))
        cold = count == 0 and small.num_row_ > _MANY_ROWS
        highs.setOptionValue("solver", "ipm" if cold else "simplex")
        highs.run()
        status, cost = highs.getModelStatus(), highs.getInfo().objective_function_value
        if status == _STATUS.kInfeasible:
            if node.branch is not None:
                costs.record(*node.branch[:2], min(best - node.cost, 10 * kin.weight.max()) / max(node.branch[2], 0.1))
            continue
        if status not in (_STATUS.kOptimal, _STATUS.kObjectiveBound):  # out of time or in numerical trouble
            cut_off = min(cut_off, node.cost)
            highs.clearSolver()
            continue
        if node.branch is not None:
            costs.record(*node.branch[:2], max(cost - node.cost, 0.0) / node.branch[2])
        if status == _STATUS.kObjectiveBound or cost >= enough:
            cut_off = min(cut_off, enough if status == _STATUS.kObjectiveBound else cost)
            continue
        found = highs.getSolution()
        x = np.array(found.col_value)[at]
        if np.minimum(x, 1 - x).max() <= _WHOLE:
            best, solution = cost, found.col_value
            continue
        reduced = np.array(found.col_dual)[at]
        ruled_out = (np.abs(reduced) > enough - cost) & (node.low < node.high)
        cut_off = min(cut_off, enough) if ruled_out.any() else cut_off
        low, high = np.where(ruled_out & (x > 0.5), 1.0, node.low), np.where(ruled_out & (x < 0.5), 0.0, node.high)
        j, basis = costs.choose(x), highs.getBasis()
        taken, barred = low.copy(), high.copy()
        taken[j], barred[j] = 1.0, 0.0
        up = _Node(cost, next(order), taken, high, basis, (j, 1, 1 - x[j]))
        down = _Node(cost, next(order), low, barred, basis, (j, 0, x[j]))
        diving, later = (up, down) if x[j] > up_above else (down, up)
        heapq.heappush(queue, later)
    bound = -min(best, cut_off, *(node.cost for node in [*queue, *([diving] if diving else [])]), math.inf)
    if solution is None:
        return Solution(bound=bound)
    reduced_solution = highspy.HighsSolution()
    reduced_solution.col_value = solution
    whole.postsolve(reduced_solution)
    x = np.clip(whole.getSolution().col_value, task.low, task.high)
    return Solution(np.where(integer, np.round(x), x), -best, bound)
