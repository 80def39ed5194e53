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

# Shares of the time left. Each lets its step finish on most faults, and keeps a hard one from starving the next steps.
_ONE_TREE_SHARE = 0.4
_FREE_SWITCHING_SHARE = 0.65
_LATER_SHARE = 0.7
_SHIFTING_SHARE = 0.7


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
    _serve_all_day(attempt, switches.mask() & ~switches.mask(branch=closed), attempt.left_s)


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
        task = _without(single_step(model, period, range(last + 1)), barred)._replace(
            gap=attempt.allowed_gap_mwh / 2, relative=(attempt.task.gap / 2, model.total_mwh), seconds=seconds
        )
        found = model.solver.solve(task)
        if is_bound and period == peak:
            attempt.tighten(found.bound)
        if found.x is None or found.value <= attempt.best.value:
            return found.x is not None
        schedule = _repeated(model, found.x, found.x, period, range(last + 1))
        if attempt.offer(schedule):
            return True
        barred |= _zones_and_switches(model) & (schedule < 0.5)
    return False


def serve_more_later(attempt: Attempt, x: Array) -> None:
    """Add zones to a schedule once each peak has passed, and in the last period with all the stored energy."""
    model = attempt.model
    columns = model.columns
    by_load = model.periods_by_load()
    periods = len(by_load)
    for first in range(1, periods):
        peak = next(period for period in by_load if period >= first)
        follows_a_peak = by_load.index(first - 1) < by_load.index(peak)
        is_last = first == periods - 1
        if not attempt.is_open or not (follows_a_peak or is_last):
            continue
        task = single_step(model, peak, range(first, periods))
        if not is_last:
            task = _without(task, columns.connected.mask())
        held = columns.master.mask() | (_zones_and_switches(model) & (x > 0.5))
        task = task._replace(
            low=np.where(held, np.round(x), task.low),
            high=np.where(held, np.round(x), task.high),
            integer=task.integer | model.final_stations,
            gap=attempt.allowed_gap_mwh / 4,
            seconds=_LATER_SHARE * attempt.left_s,
        )
        found = model.solver.solve(task)
        if found.x is not None and (found.x - x)[model.columns.live.where(period=peak).at].sum() > 0.5:
            extended = _repeated(model, x, found.x, peak, range(first, periods))
            if attempt.offer(extended):
                x = extended


def shift_load_and_storage(attempt: Attempt, x: Array) -> None:
    """Search the whole day for more to serve, with the slacks of a schedule and without opening its switches."""
    model = attempt.model
    if not model.can_shift_energy:
        return
    held = model.columns.master.mask() | (_zones_and_switches(model) & (x > 0.5))
    task = model.search.fixing(x, held)._replace(
        integer=model.decisions & ~model.columns.root.mask(),  # the dispatch that follows makes the roots integer
        gap=attempt.allowed_gap_mwh / 2,
        nodes=_MOST_NODES,
        seconds=_SHIFTING_SHARE * attempt.left_s,
    )
    attempt.offer(branch_on_zones(model, task, attempt.best.value).x)


def _repeated(model: Recourse, x: Array, step: Array, period: int, periods: range) -> Array:
    """Give some ``periods`` of a schedule the zones and switches that the solution ``step`` has in one period.

    Slacks and storage are those of that solution too. A unit is connected as early as it can be.
    """
    columns = model.columns
    x = x.copy()
    x[model.topology_columns[:, periods]] = step[model.topology_columns[:, [period]]]
    last = model.problem.horizon.periods - 1
    for variable, chosen_in in ((columns.master, period), (columns.connected, last)):
        options = variable.where(period=chosen_in)
        chosen = set(options[step[options.at] > 0.5].tuples("source", "node"))
        x[variable.at] = [place in chosen for place in variable.tuples("source", "node")]
    return x


def _without(task: Task, barred: Array) -> Task:
    return task._replace(high=np.where(barred, 0.0, task.high))


def _zones_and_switches(model: Recourse) -> Array:
    return model.columns.live.mask() | model.columns.closed.mask()
