"""Relaxations of the model, which give the bounds, and the routes that the plans are built on.

Each keeps some integers fractional and drops some rows. Both only admit more plans, so its optimum is a valid bound.
"""

import math
import time

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.branching import BranchingHints, branch_and_bound
from pp_mer.optimization.gap import allowed_slack
from pp_mer.optimization.solver import Solution, Task
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.solve.search import FINE_GAP, ScheduleSearch

# Groups of rows that the branch and bound goes without, if that hardly raises the bound at its root.
_OPTIONAL_ROWS = (
    (Role.VOLTAGE_DROP, Role.MASTER_VOLTAGE, Role.CHARGE_MODE),
    (Role.OPEN_BRANCH, Role.RADIALITY),
)
# "Hardly": by no more than this share of the allowed slack, and of the bound. More makes nodes faster, but weaker.
_RISE_SHARE_OF_SLACK = 0.2
_RISE_SHARE_OF_BOUND = 0.002
# The share of the allowed slack that routing may use up. The rest is left for making the switch states whole.
_ROUTING_SHARE = 0.7

# First guesses at what a branch costs. They order the first branches, until measured costs replace them.
_STAY_COST_SHARE = 2 / 3  # of what a MER could serve in a period
_BATTERY_SHARE = 0.5  # of its rating: a battery cannot run at full power throughout
_REPAIR_COST_SHARE = 0.25  # of a period's demand


def linear_relaxation(search: ScheduleSearch, task: Task, seconds: float) -> Task:
    """Relax a task: no integers, and none of the rows that slow a relaxation most and tighten it least."""
    dropped = search.matrix.rows_with(Role.ZONE_FEEDING)
    if search.problem.settings.max_switch_operations is None:
        dropped |= search.matrix.rows_with(Role.SWITCH_COUNT)
    return task._replace(integer=np.zeros_like(task.integer), rows=~dropped, seconds=seconds)


def solve_relaxation(search: ScheduleSearch, task: Task, whole: Array, seconds: float) -> Solution:
    """Solve a task with only the variables marked ``whole`` integer, and bound it.

    If time runs out before any plan is known, the solution has those variables at 0 and the rest as in the root.
    """
    deadline = time.monotonic() + seconds
    linear = linear_relaxation(search, task, seconds)
    root = search.solver.solve(linear)
    undecided = whole & (task.low < task.high)
    if root.x is None or not undecided.any() or root.value <= search.best.value + search.slack:
        return root

    slack = search.slack_at(root.value)
    rows = _rows_that_matter(search, linear, root.value, deadline)
    mixed = linear._replace(
        integer=undecided, rows=rows, gap=_ROUTING_SHARE * slack, seconds=deadline - time.monotonic()
    )
    fine_slack = _ROUTING_SHARE * allowed_slack(FINE_GAP, root.value)
    found = branch_and_bound(search.solver, mixed, branching_hints(search), search.best.value, fine_slack)
    if found.x is None and search.best.x is None:
        found = root._replace(x=np.where(undecided, 0.0, root.x), bound=found.bound)
    # The tree has fewer rows than the root, so either bound may be the tighter one.
    return found._replace(bound=min(found.bound, root.value))


def _rows_that_matter(search: ScheduleSearch, linear: Task, root_value: float, deadline: float) -> Array:
    """Mark a linear relaxation's rows, less each optional group that its optimum hardly depends on."""
    allowed_rise = min(_RISE_SHARE_OF_SLACK * search.slack_at(root_value), _RISE_SHARE_OF_BOUND * abs(root_value))
    rows = linear.rows
    assert rows is not None
    for roles in _OPTIONAL_ROWS:
        fewer = rows & ~search.matrix.rows_with(*roles)
        value = search.solver.solve(linear._replace(rows=fewer, seconds=deadline - time.monotonic())).value
        if -math.inf < value <= root_value + allowed_rise:
            rows = fewer
    return rows


def branching_hints(search: ScheduleSearch) -> BranchingHints:
    """Describe each MER's stay at a station, and each repair, as a series in time, with a guess at its worth."""
    problem = search.problem
    n_columns = len(search.low)
    series = np.full(n_columns, -1)
    period = np.zeros(n_columns, int)
    weight = np.full(n_columns, _REPAIR_COST_SHARE * search.all_demand / problem.horizon.periods)

    stays = search.columns.connected
    mean_weight = float(np.average(problem.loads.weight, weights=problem.loads.p_mw.sum(axis=0)))
    worth_per_mw = _STAY_COST_SHARE * problem.horizon.period_h * mean_weight
    usable_mw = np.array([each.unit.max_p_mw * (_BATTERY_SHARE if each.battery else 1.0) for each in problem.sources])
    series[stays.at] = stays.axis("source") * n_columns + stays.axis("node")  # one number for each pair
    period[stays.at] = stays.axis("period")
    weight[stays.at] = worth_per_mw * usable_mw[stays.axis("source")]

    repaired = search.columns.repaired
    series[repaired.at] = -2 - repaired.axis("outage")  # apart from the stays, and from -1 for all else
    period[repaired.at] = repaired.axis("period")
    return BranchingHints(series, period, weight)
