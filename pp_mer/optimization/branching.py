"""Branch and bound on HiGHS's simplex, for binaries that persist in time.

HiGHS presolves the task and solves each node's relaxation. ``tree`` orders the nodes, and ``pseudo_costs`` chooses the
variable to branch on. Inside this module everything is a cost to minimise, as it is in ``tree``.
"""

import logging
import math
from typing import Any, NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.program import Presolved
from pp_mer.optimization.pseudo_costs import DOWN, INTEGER_TOLERANCE, UP, BranchingHints, PseudoCosts
from pp_mer.optimization.solver import HIGHS, Solution, Solver, Task
from pp_mer.optimization.tree import Close, Split, Tree

__all__ = ["BranchAndBound", "BranchingHints", "Root", "branch_and_bound"]

logger = logging.getLogger(__name__)

_FINE_NODES = 100  # how many are searched to the fine gap; more give better answers under a generous gap, but later
_PATIENCE = 0.2  # of the time. With no solution by then, dives only round, which reaches one several times sooner
_UP_ABOVE = 0.4  # what such a dive rounds up; below a half, since a binary at 1 settles more of the others
_MANY_ROWS = 4000  # from here on, the interior point method is the faster way to a first basis
# An infeasible branch has no cost to observe. It counts as at most this many of the largest weight, over a move of at
# least this much. Without the limits, one such branch would outweigh all other observations of its series.
_INFEASIBLE_WEIGHTS = 10
_INFEASIBLE_MOVE = 0.1


class Root(NamedTuple):
    """The optimum of a task with its integers fractional."""

    bound: float
    columns: Array  # of the integers that presolve has not settled
    values: Array


class _Branch(NamedTuple):
    variable: int
    direction: int
    moved: float  # from its value in the parent's relaxation


class _BinaryNode(NamedTuple):
    low: Array  # by binary
    high: Array
    basis: Any = None  # the parent's
    branch: _Branch | None = None  # the one that led here


class _Fractional(NamedTuple):
    """A node whose relaxation is solved, and is not integer."""

    node: _BinaryNode
    cost: float
    x: Array  # by binary
    reduced_cost: Array
    basis: Any


class BranchAndBound:
    """The search of a task whose integers are binaries in time. Its root may be looked at before it begins.

    A task that this search does not suit goes to the solver's own. The task's time counts from here.
    """

    def __init__(self, solver: Solver, task: Task) -> None:
        self._solver = solver
        self._task = task._replace(integer=task.integer & (task.low < task.high))
        self._clock = Clock(task.seconds)
        self._relaxation = None
        if solver.name == HIGHS and self._task.integer.any() and task.seconds > 0:
            presolved = solver.program(self._task).presolved(task.seconds)
            self._relaxation = None if presolved is None else _Relaxation(presolved, self._clock)

    def root(self) -> Root | None:
        """Solve the task with its integers fractional; None if that fails. The search goes on from there."""
        if self._relaxation is None:
            columns = np.flatnonzero(self._task.integer)
            found = self._solver.solve(self._in_time()._replace(integer=np.zeros_like(self._task.integer)))
            return None if found.x is None else Root(found.value, columns, found.x[columns])
        found = self._relaxation.solve(self._relaxation.root)
        presolved = self._relaxation.presolved
        return None if found.x is None else Root(found.value, presolved.columns, found.x[presolved.binaries].clip(0, 1))

    def search(
        self, hints: BranchingHints, floor: float, gap: float, fine: float, up_above: float | None = None
    ) -> Solution:
        """Search until the bound is within ``gap`` of a solution. Solutions no better than ``floor`` are not sought.

        The first nodes are searched to the gap ``fine``, so that a generous gap does not end in a poor first answer.
        A dive goes into the better half of each node. With ``up_above``, it rounds up what lies above that instead.
        """
        task = self._in_time()._replace(gap=gap)
        if self._relaxation is None:
            return self._solver.solve(task)
        search = _BinarySearch(self._solver, task, self._relaxation, hints, -floor, fine, up_above)
        bound = -search.run()
        logger.debug("Branch and bound: %d nodes, best %.6g, bound %.6g", search.solves, -search.best_cost, bound)
        if search.best_x is None:
            return Solution(bound=bound)
        x = np.clip(self._relaxation.presolved.postsolve(search.best_x), task.low, task.high)
        return Solution(np.where(task.integer, np.round(x), x), -search.best_cost, bound)

    def _in_time(self) -> Task:
        return self._task._replace(seconds=self._clock.limit_s - self._clock.elapsed_s)


def branch_and_bound(
    solver: Solver, task: Task, hints: BranchingHints, floor: float, fine: float, up_above: float | None = None
) -> Solution:
    """Search a task to its own gap, as ``BranchAndBound.search`` does."""
    return BranchAndBound(solver, task).search(hints, floor, task.gap, fine, up_above)


class _Relaxation:
    """The linear program of a presolved task. Each node is solved from its parent's basis."""

    def __init__(self, presolved: Presolved, clock: Clock) -> None:
        self.presolved = presolved
        self.clock = clock
        self.root = _BinaryNode(np.zeros(len(presolved.binaries)), np.ones(len(presolved.binaries)))
        self._wants_interior_point = presolved.n_rows > _MANY_ROWS
        self._basis_in_hand = None  # HiGHS still has its factors, which setting it again would discard
        self.program = presolved.relaxation

    def solve(self, node: _BinaryNode, cutoff: float = math.inf) -> Solution:
        """Solve a node's relaxation. It may give up once the cost is above ``cutoff``."""
        if node.basis is not self._basis_in_hand:
            self.program.start_from(node.basis, rows_were_added=False)
        self._basis_in_hand = None
        self.program.set_bounds(self.presolved.binaries, node.low, node.high)
        left_s = max(self.clock.left_s, 0.01)
        found = self.program.solve_linear(left_s, floor=-cutoff, interior=self._wants_interior_point)
        self._wants_interior_point = False
        return found

    def basis(self) -> Any:
        """Return the basis of the last solve."""
        self._basis_in_hand = self.program.basis()
        return self._basis_in_hand


class _BinarySearch:
    """The incumbent of one search, and what it does at a node."""

    def __init__(
        self,
        solver: Solver,
        task: Task,
        relaxation: _Relaxation,
        hints: BranchingHints,
        best_cost: float,
        fine_gap: float,
        up_above: float | None,
    ) -> None:
        presolved = relaxation.presolved
        self.best_cost = best_cost
        self.best_x: Array | None = None
        self.solves = 0
        self.tree: Tree[_BinaryNode | _Fractional] = Tree(relaxation.root)
        self._solver = solver
        self._task = task
        self._binaries = presolved.binaries
        self._relaxation = relaxation
        self._program = relaxation.program
        self._fine_gap = min(fine_gap, task.gap)
        self._always_rounds = up_above is not None
        self._up_above = _UP_ABOVE if up_above is None else up_above
        self._hurry_from_s = relaxation.clock.elapsed_s + _PATIENCE * task.seconds
        self._pseudo_costs = PseudoCosts(BranchingHints(*(part[presolved.columns] for part in hints)))
        self._infeasible_cost = _INFEASIBLE_WEIGHTS * hints.weight.max()

    def run(self) -> float:
        """Search, and return the least cost of any solution: each is open, pruned, or no better than the incumbent."""
        self.tree.search(
            self._visit,
            cutoff=self._cutoff,
            stop=self._may_stop,
            max_visits=self._task.nodes or math.inf,
        )
        if self.tree.interrupted:  # the solver absorbs a first Ctrl-C, so this one is meant for the caller
            raise KeyboardInterrupt
        return min(self.best_cost, self.tree.bound)

    def _may_stop(self) -> bool:
        return -self.best_cost >= self._task.target or self._solver.interrupted or self._relaxation.clock.is_up()

    def _cutoff(self) -> float:
        """Return the cost from which a node is not worth searching."""
        gap = self._fine_gap if self.solves < _FINE_NODES else self._task.gap
        return self.best_cost - gap

    def _visit(self, node: _BinaryNode | _Fractional, bound: float) -> Split | Close:
        relaxed = node if isinstance(node, _Fractional) else self._relax(node, parent_cost=bound)
        if isinstance(relaxed, Close):
            return relaxed
        likely, other, pruned = self._halves(relaxed)
        is_in_a_hurry = self.best_x is None and self._relaxation.clock.elapsed_s > self._hurry_from_s
        if self._always_rounds or is_in_a_hurry:
            return Split([(relaxed.cost, other)], dive=(relaxed.cost, likely), pruned=pruned)

        # Both halves will mostly need their relaxation. Solving them now teaches the pseudo-costs both directions,
        # puts the queue in its true order, and leads the dive into the better half.
        halves = [self._relax(half, relaxed.cost) for half in (likely, other)]
        pruned = min([pruned, *(half.bound for half in halves if isinstance(half, Close))])
        left = sorted(((half.cost, half) for half in halves if isinstance(half, _Fractional)), key=lambda each: each[0])
        return Split(left[1:], dive=left[0] if left else None, pruned=pruned)

    def _relax(self, node: _BinaryNode, parent_cost: float) -> _Fractional | Close:
        """Solve a node's relaxation. Take it as the incumbent if it is integer, and close the node if it is no better."""
        self._solver.tell()
        cutoff = self._cutoff()
        found = self._relaxation.solve(node, cutoff)
        self.solves += 1
        if self._program.is_infeasible:
            self._learn(node, min(self.best_cost - parent_cost, self._infeasible_cost), _INFEASIBLE_MOVE)
            return Close()
        if found.bound == math.inf:  # out of time or in numerical trouble
            return Close(parent_cost)  # a child costs no less than its parent
        cost = -found.bound
        self._learn(node, max(cost - parent_cost, 0.0))
        if found.x is None or cost >= cutoff:
            return Close(cost)

        x = found.x[self._binaries]
        if np.minimum(x, 1 - x).max() <= INTEGER_TOLERANCE:
            logger.debug("Node %d: a solution of %.6g", self.solves, -cost)
            self.best_cost = cost
            self.best_x = found.x
            return Close()
        return _Fractional(node, cost, x, -self._program.slopes(self._binaries), self._relaxation.basis())

    def _learn(self, node: _BinaryNode, rise: float, least_move: float = 0.0) -> None:
        if (branch := node.branch) is not None:
            self._pseudo_costs.record(branch.variable, branch.direction, rise / max(branch.moved, least_move))

    def _halves(self, relaxed: _Fractional) -> tuple[_BinaryNode, _BinaryNode, float]:
        """Fix what the reduced costs allow, and branch on one binary.

        Return the half that rounding leads to, the other half, and the least cost of what neither covers.
        """
        node, cost, x, reduced_cost, basis = relaxed
        cutoff = self._cutoff()
        # Moving a binary off its bound costs at least its reduced cost. Where that passes the cutoff, it stays.
        stays = (np.abs(reduced_cost) > cutoff - cost) & (node.low < node.high)
        low = np.where(stays & (x > 0.5), 1.0, node.low)
        high = np.where(stays & (x < 0.5), 0.0, node.high)
        pruned = cutoff if stays.any() else math.inf

        variable = self._pseudo_costs.choose(x)
        raised = low.copy()
        raised[variable] = 1.0
        lowered = high.copy()
        lowered[variable] = 0.0
        up = _BinaryNode(raised, high, basis, _Branch(variable, UP, 1 - x[variable]))
        down = _BinaryNode(low, lowered, basis, _Branch(variable, DOWN, x[variable]))
        return (up, down, pruned) if x[variable] > self._up_above else (down, up, pruned)
