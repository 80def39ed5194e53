"""Relaxations of the model, which give the bounds, and the routes that the plans are built on.

Each keeps some integers fractional and drops some rows. Both only admit more plans, so its optimum is a valid bound.
"""

import itertools
import math

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.branching import BranchAndBound, BranchingHints, Root
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.gap import absolute_gap
from pp_mer.optimization.solver import Solution, Task
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.solve.milp.search import FINE_GAP, MilpSearch

# Groups of rows that the branch and bound goes without, if that hardly raises the bound at its root.
_OPTIONAL_ROWS = (
    (Role.VOLTAGE_DROP, Role.MASTER_VOLTAGE, Role.CHARGE_MODE, Role.VEHICLE_ENERGY),
    (Role.OPEN_BRANCH, Role.RADIALITY),
)
# "Hardly": by no more than this share of the allowed gap, and of the bound. More makes nodes faster, but weaker.
_RISE_SHARE_OF_GAP = 0.2
_RISE_SHARE_OF_BOUND = 0.002
# The share of the allowed gap that routing may use up. The rest is left for making the switch states integer.
_ROUTING_SHARE = 0.7

# First guesses at what a branch costs. They order the first branches, until measured costs replace them.
_CONNECTION_COST_SHARE = 2 / 3  # of what a MER could serve in a period
_BATTERY_SHARE = 0.5  # of its rating: a battery cannot run at full power throughout
_REPAIR_COST_SHARE = 0.25  # of a period's demand


def linear_relaxation(search: MilpSearch, task: Task, seconds: float) -> Task:
    """Relax a task: no integers, and none of the rows that slow a relaxation most and tighten it least."""
    dropped = search.matrix.rows_with(Role.ZONE_FEEDING)
    if search.problem.settings.max_switch_operations is None:
        dropped |= search.matrix.rows_with(Role.SWITCH_COUNT)
    return task._replace(integer=np.zeros_like(task.integer), rows=~dropped, seconds=seconds)


def solve_relaxation(search: MilpSearch, task: Task, binary: Array, seconds: float) -> Solution:
    """Solve a task with only the variables marked ``binary`` integer, and bound it.

    If time runs out before any plan is known, the solution has those variables at 0 and the rest as in the root.
    """
    clock = Clock(seconds)
    linear = linear_relaxation(search, task, seconds)
    undecided = binary & (task.low < task.high)
    if not undecided.any():
        return search.solver.solve(linear)

    def tree_on(rows: Array) -> BranchAndBound:
        mixed = linear._replace(integer=undecided, rows=rows, seconds=clock.left_s)
        return BranchAndBound(search.solver, mixed)

    # The fewest rows often do. Their root is solved several times faster, and the tree needs it in any case.
    tree = tree_on(linear.rows & ~search.matrix.rows_with(*itertools.chain(*_OPTIONAL_ROWS)))
    root = _with_all_rows(search, linear, tree.root(), clock)
    needs_more_rows = root.x is None or root.bound > root.value + _allowed_rise(search, root.value)
    if needs_more_rows:
        exact = search.solver.solve(linear._replace(seconds=clock.left_s))
        root = max(exact, root, key=lambda each: each.value)._replace(bound=min(exact.bound, root.bound))
    if root.x is None:
        return root
    if root.bound <= search.best.value + search.allowed_gap:
        # No tree is needed. But a root that has half a MER at each of two stations is only a bound.
        is_integer = np.allclose(root.x[undecided], root.x[undecided].round())
        return root if is_integer else Solution(bound=root.bound)
    if needs_more_rows:
        tree = tree_on(_rows_that_matter(search, linear, root.value, clock))

    gap = _ROUTING_SHARE * search.allowed_gap_at(root.value)
    fine_gap = _ROUTING_SHARE * absolute_gap(FINE_GAP, root.value)
    found = tree.search(branching_hints(search), search.best.value, gap, fine_gap)
    if found.x is None and search.best.x is None:
        found = root._replace(x=np.where(undecided, 0.0, root.x), bound=found.bound)
    # The tree may have fewer rows than the root, so either bound may be the tighter one.
    return found._replace(bound=min(found.bound, root.bound))


def _with_all_rows(search: MilpSearch, linear: Task, lean: Root | None, clock: Clock) -> Solution:
    """Solve a linear relaxation with the decisions of one that has fewer rows. That one gives the bound."""
    if lean is None:
        return Solution()
    low = linear.low.copy()
    high = linear.high.copy()
    low[lean.columns] = high[lean.columns] = lean.values
    found = search.solver.solve(linear._replace(low=low, high=high, seconds=clock.left_s))
    return found._replace(bound=max(lean.bound, found.value))


def _allowed_rise(search: MilpSearch, root_value: float) -> float:
    return min(_RISE_SHARE_OF_GAP * search.allowed_gap_at(root_value), _RISE_SHARE_OF_BOUND * abs(root_value))


def _rows_that_matter(search: MilpSearch, linear: Task, root_value: float, clock: Clock) -> Array:
    """Mark a linear relaxation's rows, less each optional group that its optimum hardly depends on."""
    rows = linear.rows
    assert rows is not None
    for roles in _OPTIONAL_ROWS:
        fewer = rows & ~search.matrix.rows_with(*roles)
        value = search.solver.solve(linear._replace(rows=fewer, seconds=clock.left_s)).value
        if -math.inf < value <= root_value + _allowed_rise(search, root_value):
            rows = fewer
    return rows


def branching_hints(search: MilpSearch) -> BranchingHints:
    """Describe each MER's connection at a station, and each repair, as a series in time, with a guess at its value."""
    problem = search.problem
    n_columns = len(search.low)
    series = np.full(n_columns, -1)
    period = np.zeros(n_columns, int)
    weight = np.full(n_columns, _REPAIR_COST_SHARE * search.all_demand / problem.horizon.periods)

    connections = search.columns.connected
    mean_weight = float(np.average(problem.loads.weight, weights=problem.loads.p_mw.sum(axis=0)))
    value_per_mw = _CONNECTION_COST_SHARE * problem.horizon.period_h * mean_weight
    usable_mw = np.array([each.unit.max_p_mw * (_BATTERY_SHARE if each.battery else 1.0) for each in problem.sources])
    series[connections.at] = connections.axis("source") * n_columns + connections.axis(
        "node"
    )  # one number for each pair
    period[connections.at] = connections.axis("period")
    weight[connections.at] = value_per_mw * usable_mw[connections.axis("source")]

    repaired = search.columns.repaired
    series[repaired.at] = -2 - repaired.axis("outage")  # apart from the connections, and from -1 for all else
    period[repaired.at] = repaired.axis("period")
    return BranchingHints(series, period, weight)
