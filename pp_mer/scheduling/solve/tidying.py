"""Choosing, among plans that serve the same, the one that an operator would."""

import time
from dataclasses import replace

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.solver import Task
from pp_mer.scheduling.model.topology import SWITCH_COST
from pp_mer.scheduling.plan import Plan, StepState
from pp_mer.scheduling.solve import sequences
from pp_mer.scheduling.solve.search import ScheduleSearch

_NORMAL_WORTH = (
    0.9  # of a switch operation, for each switch that ends as it normally is: it breaks ties and adds no move
)
_REPAIR_WORTH = 3.0  # for each period in which a line is back: more than the moves that its return calls for


def _preferences(search: ScheduleSearch) -> tuple[Array, float]:
    """Return the objective with rewards for a normal and repaired net, and the cost of one switch operation."""
    problem, gain, switches = search.frame.problem, search.matrix.gain.copy(), search.matrix["closed"]
    unit, last = SWITCH_COST * float(problem.worth.sum()), switches[switches.keys[:, 1] == problem.horizon.periods - 1]
    gain[last.at] += _NORMAL_WORTH * unit * np.where(problem.network.normal[last.keys[:, 0]], 1, -1)
    gain[search.matrix["repaired"].at] += _REPAIR_WORTH * unit
    return gain, unit


def _all_repaired(search: ScheduleSearch, x: Array) -> Array:
    """Let the crews go on to the jobs that serve no more load, and return each line as soon as it is done."""
    problem = search.frame.problem
    if (crews := problem.outages.crews) is None:
        return x
    routes = sequences.routes_in(crews, search.matrix, x)
    left = [job for job in np.argsort(crews.work_h, kind="stable") if not any(job in route for route in routes)]
    routes = sequences.in_order(crews, np.array(left, int), routes)
    return np.where(search.crew, sequences.following(problem, search.matrix, routes), x)


def unused_stays(search: ScheduleSearch, x: Array) -> Array:
    """Mark all stays of the MERs that a plan never connects."""
    stays, marked = search.matrix["connected"], np.zeros(len(x), bool)
    marked[stays[~np.isin(stays.keys[:, 0], stays.keys[x[stays.at] > 0.5, 0])].at] = True
    return marked


def polish(search: ScheduleSearch, reserves: bool = False) -> None:
    """Drop the switching and driving that a plan within the gap may still hold for nothing.

    With ``reserves``, the MERs that the plan leaves unused may join it.
    """
    x, solver, switches = search.best.x, search.solver, search.matrix["closed"]
    assert x is not None
    solver.stage, (gain, unit) = "Tidying the plan", _preferences(search)
    seconds = max(5.0, 0.5 * (time.monotonic() - solver.started))
    free = (search.route & (x > 0.5)) | (unused_stays(search, x) & reserves)
    # Where switches are many, they only move back toward their normal state.
    free[switches.at] = search.small | (x[switches.at] != search.frame.problem.network.normal[switches.keys[:, 0]])
    held, finished = (search.route | search.crew | search.switch) & ~free, _all_repaired(search, x)
    for start in (x,) if np.array_equal(finished, x) else (finished, x):
        limits = {"gap": unit / 2, "nodes": 50, "seconds": min(seconds, solver.left_s)}
        task = search.fixing(start, held, start=start, gain=gain, **limits)
        if (found := search.complete(task)).x is not None:  # solved again with no integers, to be exact
            exact = search.complete(search.fixing(found.x, task.integer))
            if exact.x is not None and gain @ exact.x >= gain @ x:
                search.best = exact
                break
    search.bound = max(search.bound, search.best.value)


def release_idle(search: ScheduleSearch, x: Array, plan: Plan, step_states: list[StepState]) -> tuple[Array, Plan]:
    """Disconnect each MER after the last period in which it is at work, if all constraints allow that."""
    matrix, stays, place = search.matrix, search.matrix["connected"], plan.place.copy()
    derived = matrix.mask("live", "feeds", "share_by_others", "trip", "charging")
    for s in np.unique(stays.keys[:, 0]).tolist():
        done = 1 + max((t for t, each in enumerate(step_states) if s in each.owner), default=-1)
        trial, columns = x.copy(), stays[(stays.keys[:, 0] == s) & (stays.keys[:, 2] >= done)].at
        if not x[columns].any() or matrix.low[columns].any():
            continue
        trial[columns] = 0.0
        task = Task(np.where(derived, matrix.low, trial), np.where(derived, matrix.high, trial), matrix.integer)
        if (found := search.solver.solve(task).x) is not None:
            x, place[done:, s] = found, -1
    return x, replace(plan, place=place)
