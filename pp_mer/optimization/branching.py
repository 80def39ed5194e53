"""Branch and bound on HiGHS's simplex, for binaries that persist in time.

HiGHS presolves the task and solves each node's relaxation. ``tree`` orders the nodes, and ``pseudo_costs`` chooses the
variable to branch on. Inside this module everything is a cost to minimise, as it is in HiGHS.
"""

import logging
import math
import time
from typing import Any, NamedTuple

import highspy
import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.pseudo_costs import DOWN, INTEGER_TOLERANCE, UP, BranchingHints, PseudoCosts
from pp_mer.optimization.solver import HIGHS, Solution, Solver, Task
from pp_mer.optimization.tree import Close, Split, Tree

__all__ = ["BranchingHints", "branch_and_bound"]

logger = logging.getLogger(__name__)

_FINE_NODES = 100  # how many are searched to the fine gap; more give better answers under a generous gap, but later
_MANY_ROWS = 4000  # from here on, the interior point method is the faster way to a first basis
_DEVEX = 1  # HiGHS's code for a pricing rule that starts cheaply from a stored basis
# An infeasible branch has no cost to observe. It counts as at most this many of the largest weight, over a move of at
# least this much. Without the limits, one such branch would outweigh all other observations of its series.
_INFEASIBLE_WEIGHTS = 10
_INFEASIBLE_MOVE = 0.1
_STATUS = highspy.HighsModelStatus


class _Branch(NamedTuple):
    variable: int
    direction: int
    moved: float  # from its value in the parent's relaxation


class _Node(NamedTuple):
    low: Array  # by binary
    high: Array
    basis: Any = None  # the parent's
    branch: _Branch | None = None  # the one that led here


class _Presolved(NamedTuple):
    """A task after HiGHS's presolve."""

    original: Any  # the HiGHS that can turn a solution back into one of the task
    lp: Any
    binaries: Array  # their columns in ``lp``
    columns: Array  # their columns in the task


def branch_and_bound(
    solver: Solver, task: Task, hints: BranchingHints, floor: float, fine: float, up_above: float = 0.4
) -> Solution:
    """Solve a task whose integers are binaries in time. Solutions no better than ``floor`` are not sought.

    The first nodes are searched to the gap ``fine``, so that a generous gap does not end in a poor first answer.
    A dive rounds up what lies above ``up_above``. A task that this search does not suit goes to the solver's own.
    """
    integer = task.integer & (task.low < task.high)
    if solver.name != HIGHS or not integer.any() or task.seconds <= 0:
        return solver.solve(task)
    deadline = time.monotonic() + task.seconds
    presolved = _presolve(solver, task._replace(integer=integer))
    if presolved is None:
        return solver.solve(task)

    search = _BinarySearch(solver, task, presolved, hints, -floor, fine, up_above, deadline)
    bound = -search.run()
    logger.debug("Branch and bound: %d nodes, best %.6g, bound %.6g", search.tree.visits, -search.best_cost, bound)
    if search.best_x is None:
        return Solution(bound=bound)
    x = np.clip(_postsolve(presolved, search.best_x), task.low, task.high)
    return Solution(np.where(integer, np.round(x), x), -search.best_cost, bound)


def _presolve(solver: Solver, task: Task) -> _Presolved | None:
    """Presolve a task. Return None unless what is left has integers, and all are binaries of the task's own."""
    highs = solver.loaded(task)
    for column in np.flatnonzero(task.integer).tolist():
        highs.passColName(column, f"x{column}")  # only its name tells where a presolved column came from
    highs.setOptionValue("time_limit", float(task.seconds))
    highs.presolve()
    if highs.getModelPresolveStatus() != highspy.HighsPresolveStatus.kReduced:
        return None

    lp = highs.getPresolvedLp()
    is_integer = [kind == highspy.HighsVarType.kInteger for kind in lp.integrality_]
    binaries = np.flatnonzero(is_integer).astype(np.int32)
    if not len(binaries):
        return None
    names = np.array(lp.col_names_)[binaries].tolist()
    are_ours = all(name.startswith("x") for name in names)
    are_binary = (np.array(lp.col_lower_)[binaries] == 0).all() and (np.array(lp.col_upper_)[binaries] == 1).all()
    if not (are_ours and are_binary):
        return None
    lp.integrality_ = []
    return _Presolved(highs, lp, binaries, np.array([int(name[1:]) for name in names]))


def _postsolve(presolved: _Presolved, x: list[float]) -> Array:
    solution = highspy.HighsSolution()
    solution.col_value = x
    presolved.original.postsolve(solution)
    return np.array(presolved.original.getSolution().col_value)


class _BinarySearch:
    """The incumbent of one search, and what it does at a node."""

    def __init__(
        self,
        solver: Solver,
        task: Task,
        presolved: _Presolved,
        hints: BranchingHints,
        best_cost: float,
        fine_gap: float,
        up_above: float,
        deadline: float,
    ) -> None:
        self.best_cost = best_cost
        self.best_x: list[float] | None = None
        self.tree = Tree(_Node(np.zeros(len(presolved.binaries)), np.ones(len(presolved.binaries))))
        self._solver = solver
        self._task = task
        self._binaries = presolved.binaries
        self._is_large = presolved.lp.num_row_ > _MANY_ROWS
        self._fine_gap = min(fine_gap, task.gap)
        self._up_above = up_above
        self._deadline = deadline
        self._pseudo_costs = PseudoCosts(BranchingHints(*(part[presolved.columns] for part in hints)))
        self._infeasible_cost = _INFEASIBLE_WEIGHTS * hints.weight.max()

        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
        self._highs.passModel(presolved.lp)

    def run(self) -> float:
        """Search, and return the least cost of any solution: each is open, pruned, or no better than the incumbent."""
        self.tree.search(
            self._visit,
            cutoff=self._cutoff,
            stop=lambda: -self.best_cost >= self._task.target or self._solver.interrupted,
            deadline=self._deadline,
            max_visits=self._task.nodes or math.inf,
        )
        if self.tree.interrupted:  # the solver absorbs a first Ctrl-C, so this one is meant for the caller
            raise KeyboardInterrupt
        return min(self.best_cost, self.tree.bound)

    def _cutoff(self) -> float:
        """Return the cost from which a node is not worth searching."""
        gap = self._fine_gap if self.tree.visits < _FINE_NODES else self._task.gap
        return self.best_cost - gap

    def _visit(self, node: _Node, parent_cost: float) -> Split | Close:
        self._solver.tell()
        cutoff = self._cutoff()
        status, cost = self._relax(node, cutoff)
        if status == _STATUS.kInfeasible:
            self._learn(node, min(self.best_cost - parent_cost, self._infeasible_cost), _INFEASIBLE_MOVE)
            return Close()
        if status not in (_STATUS.kOptimal, _STATUS.kObjectiveBound):  # out of time or in numerical trouble
            self._highs.clearSolver()
            return Close(parent_cost)  # a part costs no less than its whole
        self._learn(node, max(cost - parent_cost, 0.0))
        if status == _STATUS.kObjectiveBound:  # the dual simplex only rises, and it has passed the cutoff
            return Close(cutoff)
        if cost >= cutoff:
            return Close(cost)

        solution = self._highs.getSolution()
        x = np.array(solution.col_value)[self._binaries]
        if np.minimum(x, 1 - x).max() <= INTEGER_TOLERANCE:
            logger.debug("Node %d: a solution of %.6g", self.tree.visits, -cost)
            self.best_cost = cost
            self.best_x = solution.col_value
            return Close()
        return self._split(node, x, np.array(solution.col_dual)[self._binaries], cost, cutoff)

    def _relax(self, node: _Node, cutoff: float) -> tuple[Any, float]:
        """Solve a node's relaxation, and return HiGHS's status and the cost."""
        highs = self._highs
        if node.basis is not None and not self.tree.diving:  # in a dive, HiGHS still holds the parent's
            highs.setBasis(node.basis)
        highs.changeColsBounds(len(self._binaries), self._binaries, node.low, node.high)
        highs.setOptionValue("objective_bound", cutoff)
        left_s = max(self._deadline - time.monotonic(), 0.01)
        highs.setOptionValue("time_limit", highs.getRunTime() + left_s)  # its clock runs on over all nodes
        is_root = node.branch is None
        highs.setOptionValue("solver", "ipm" if is_root and self._is_large else "simplex")
        highs.run()
        return highs.getModelStatus(), highs.getInfo().objective_function_value

    def _learn(self, node: _Node, rise: float, least_move: float = 0.0) -> None:
        if (branch := node.branch) is not None:
            self._pseudo_costs.record(branch.variable, branch.direction, rise / max(branch.moved, least_move))

    def _split(self, node: _Node, x: Array, reduced_cost: Array, cost: float, cutoff: float) -> Split:
        """Fix what the reduced costs allow, and branch on one binary."""
        # Moving a binary off its bound costs at least its reduced cost. Where that passes the cutoff, it stays.
        stays = (np.abs(reduced_cost) > cutoff - cost) & (node.low < node.high)
        low = np.where(stays & (x > 0.5), 1.0, node.low)
        high = np.where(stays & (x < 0.5), 0.0, node.high)
        pruned = cutoff if stays.any() else math.inf

        variable = self._pseudo_costs.choose(x)
        basis = self._highs.getBasis()
        raised = low.copy()
        raised[variable] = 1.0
        lowered = high.copy()
        lowered[variable] = 0.0
        up = _Node(raised, high, basis, _Branch(variable, UP, 1 - x[variable]))
        down = _Node(low, lowered, basis, _Branch(variable, DOWN, x[variable]))
        if x[variable] > self._up_above:
            return Split([(cost, down)], dive=(cost, up), pruned=pruned)
        return Split([(cost, up)], dive=(cost, down), pruned=pruned)
