"""Ways to a good schedule for a fault with many sections. Most solve a single step, which is quick.

A *zone* is the model's word for a section.
"""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.attempt import Attempt
from pp_mer.investment.recourse import Recourse
from pp_mer.investment.subproblems import branch_on_zones, single_step
from pp_mer.optimization.solver import Task
from pp_mer.scheduling.solve.milp.rounding import radial

_MOST_NODES = 300  # of a heuristic's branch and bound. More find a little more load, and take longer
_LEAST_FIRST_SCHEDULE_S = 3.0  # may overrun the time limit, since else a short run could end with no schedule at all
_GIVEN_SWITCHING_S = 10.0  # at most, whatever time is left. With the feeders given, it mostly takes about one

# Shares of the time left. Each lets its step finish on most faults, and keeps a hard one from starving the next steps.
_ONE_TREE_SHARE = 0.4
_FREE_SWITCHING_SHARE = 0.65
_WHOLE_DAY_SHARE = 0.7


def first_schedule(attempt: Attempt) -> None:
    """Find a schedule on a tree that reaches as many zones as it can. That is quick on any net."""
    model = attempt.model
    flow_in_every_branch = model.columns.p_mw.mask().astype(float)  # so that every tie is worth closing
    off_the_tree = _off_the_tree(model, flow_in_every_branch)
    seconds = max(_ONE_TREE_SHARE * attempt.left_s, _LEAST_FIRST_SCHEDULE_S)
    if not _serve_all_day(attempt, off_the_tree, seconds):
        # That tree cannot carry what must stay served. The normal one can, if any can.
        ties = np.flatnonzero(~model.problem.network.normal)
        _serve_all_day(attempt, off_the_tree & model.columns.closed.mask(branch=ties), seconds)


def follow_relaxation(attempt: Attempt, relaxed: Array) -> None:
    """Find a schedule on the tree that carries the most of a relaxed solution's flows."""
    _serve_all_day(attempt, _off_the_tree(attempt.model, relaxed), _ONE_TREE_SHARE * attempt.left_s)


def follow_switching(attempt: Attempt, closed: tuple[int, ...]) -> None:
    """Find a schedule that closes no branches but these."""
    switches = attempt.model.columns.closed
    _serve_all_day(attempt, switches.mask() & ~switches.mask(branch=closed), _GIVEN_SWITCHING_S)


def _off_the_tree(model: Recourse, flows: Array) -> Array:
    """Mark the switches that Kruskal's algorithm on these flows, and branch exchange, leave open."""
    return model.columns.closed.mask() & (radial(model.frame, model.matrix, flows) < 0.5)


def switch_freely(attempt: Attempt) -> None:
    """Let the solver choose among all switch states."""
    nothing = np.zeros_like(attempt.model.decisions)
    _serve_all_day(attempt, nothing, _FREE_SWITCHING_SHARE * attempt.left_s)


def _serve_all_day(attempt: Attempt, barred: Array, seconds: float) -> bool:
    """Serve all day what can be served at the peak, without storage, demand response and the ``barred`` switches.

    Tell whether that gave a schedule.
    """
    model = attempt.model
    peak = model.periods_by_load()[0]
    last = model.problem.horizon.periods - 1
    # Whatever any period serves, the last one must carry. If nothing eases that, its step bounds the day.
    is_bound = peak == last and not barred.any() and not model.can_shift_energy
    barred = barred | model.columns.connected.mask()

    # What just fits at the peak can fail at another time, with less sun or other losses. Then it is trimmed there.
    for period in dict.fromkeys([peak, 0, last]):
        task = _without(single_step(model, period), barred)._replace(
            gap=attempt.allowed_gap_mwh / 2, relative=(attempt.task.gap / 2, model.total_mwh), seconds=seconds
        )
        found = model.solver.solve(task)
        if is_bound and period == peak:
            attempt.tighten(found.bound)
        if found.x is None or found.value <= attempt.best.value:
            return found.x is not None
        schedule = _repeated(model, found.x, period)
        if attempt.offer(schedule):
            return True
        barred |= _zones_and_switches(model) & (schedule < 0.5)
    return False


def serve_more(attempt: Attempt) -> None:
    """Search the whole day for more to serve: after the peak, or with storage and demand response.

    The incumbent keeps its slacks, and none of its switches opens.
    """
    x = attempt.best.x
    if x is None or not attempt.is_open:
        return
    model = attempt.model
    held = model.columns.master.mask() | (_zones_and_switches(model) & (x > 0.5))
    task = model.search.fixing(x, held)._replace(
        integer=model.decisions & ~model.columns.root.mask(),  # the dispatch that follows makes the roots integer
        gap=attempt.allowed_gap_mwh / 2,
        nodes=_MOST_NODES,
        seconds=_WHOLE_DAY_SHARE * attempt.left_s,
    )
    attempt.offer(branch_on_zones(model, task, attempt.best.value).x)


def _repeated(model: Recourse, step: Array, period: int) -> Array:
    """Give all periods the zones, switches and slacks that the solution ``step`` has in one."""
    x = step.copy()
    x[model.topology_columns] = step[model.topology_columns[:, [period]]]
    slacks = model.columns.master
    options = slacks.where(period=period)
    chosen = set(options[step[options.at] > 0.5].tuples("source", "node"))
    x[slacks.at] = [place in chosen for place in slacks.tuples("source", "node")]
    return x


def _without(task: Task, barred: Array) -> Task:
    return task._replace(high=np.where(barred, 0.0, task.high))


def _zones_and_switches(model: Recourse) -> Array:
    return model.columns.live.mask() | model.columns.closed.mask()
