"""Repair crews: their routes in continuous time, and from which period each line is back.

Neither paper has this block. Yang takes the repair plan as given: ``repaired`` decides the beta of (3.23) there.
"""

from typing import Any

import numpy as np

from pp_mer.scheduling.model.frame import Frame, Rows
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.problem import Crews

DEPOT = -1  # stands for the job before a crew's first
# The least time that a job takes, so that no route closes on itself. It must exceed the solver's tolerance, and
# delays a job that takes no time by as much.
_LEAST_JOB_H = 1e-4
# Of the weighted demand, for each period that a repair waits. It rules out needless delay; more would cost load.
DELAY_COST = 1e-7

Arc = tuple[int, int, int]  # a crew, its previous job or DEPOT, and its next job


def _arc_hours(crews: Crews) -> dict[Arc, float]:
    """Return the hours from the end of one job, or from the start, to the end of the next, where a road leads."""
    hours = {}
    for crew, job in np.ndindex(crews.first_h.shape):
        hours[crew, DEPOT, job] = crews.first_h[crew, job] + crews.work_h[job]
    for crew, previous, job in np.ndindex(crews.between_h.shape):
        if previous != job:
            hours[crew, previous, job] = crews.between_h[crew, previous, job] + crews.work_h[job]
    return {arc: float(duration) for arc, duration in hours.items() if np.isfinite(duration)}


def define_crews(frame: Frame) -> None:
    """Give each crew a route, and bring a line back only once its repair is finished."""
    problem = frame.problem
    horizon = problem.horizon
    crews = problem.outages.crews
    outages = [] if crews is None else crews.jobs.tolist()  # by job
    hours = {} if crews is None else _arc_hours(crews)
    n_crews = 0 if crews is None else len(crews.element)
    jobs = range(len(outages))

    arcs_into = [[arc for arc in hours if arc[2] == job] for job in jobs]
    earliest_h = problem.outages.repaired_h[outages].tolist()
    # No job ends later than if one crew did them all after the last failure, each by its longest arc: a valid big M.
    last_failure_h = float(problem.outages.failed_h.max(initial=0.0))
    latest_h = last_failure_h + sum(max(hours[arc] for arc in arcs) + _LEAST_JOB_H for arcs in arcs_into)
    periods = [range(horizon.first_from(earliest_h[job]), horizon.periods) for job in jobs]

    follows = frame.fractions("follows", ("crew", "previous", "job"), hours, binary=True)
    finish_h = frame.variables("finish_h", ("job",), {job: (earliest_h[job], latest_h) for job in jobs})
    repair_keys = [(outages[job], t) for job in jobs for t in periods[job]]
    repaired = frame.fractions("repaired", ("outage", "period"), repair_keys, binary=True)
    frame.costs += [DELAY_COST * problem.weighted_mwh.sum() * (1 - done) for done in repaired.values()]

    def is_done(job: int) -> Any:
        return sum(follows[arc] for arc in arcs_into[job])

    def is_done_by(crew: int, job: int) -> Any:
        return sum(follows[arc] for arc in arcs_into[job] if arc[0] == crew)

    @frame.constraints(Role.ESSENTIAL, ("job",))
    def job_done_once() -> Rows:
        for job in jobs:
            yield job, is_done(job) <= 1

    @frame.constraints(Role.ESSENTIAL, ("crew", "previous"))
    def crew_moves_on() -> Rows:
        """A crew leaves its depot at most once, and a job only if it did that job."""
        for crew in range(n_crews):
            for previous in (DEPOT, *jobs):
                onward = [follows[crew, previous, job] for job in jobs if (crew, previous, job) in hours]
                if onward:
                    was_there = 1 if previous == DEPOT else is_done_by(crew, previous)
                    yield (crew, previous), sum(onward) <= was_there

    @frame.constraints(Role.ESSENTIAL, ("crew", "previous", "job"))
    def work_takes_time() -> Rows:
        for arc, arc_h in hours.items():
            _, previous, job = arc
            if previous == DEPOT:
                yield arc, finish_h[job] >= arc_h * follows[arc]
            else:
                duration_h = max(arc_h, _LEAST_JOB_H)
                waived_h = (latest_h + duration_h) * (1 - follows[arc])
                yield arc, finish_h[job] >= finish_h[previous] + duration_h - waived_h

    @frame.constraints(Role.ESSENTIAL, ("job", "period", "part"))
    def repaired_when_finished() -> Rows:
        """A line is back only if its job ends before the period starts. It stays so, and some crew does the job."""
        for job, outage in enumerate(outages):
            for t in periods[job]:
                yield (job, t, 0), finish_h[job] <= t * horizon.period_h + latest_h * (1 - repaired[outage, t])
                later = repaired[outage, t + 1] if t + 1 in periods[job] else is_done(job)
                yield (job, t, 1), repaired[outage, t] <= later

    @frame.constraints(Role.ESSENTIAL, ("period",))
    def workload() -> Rows:
        """The finished jobs, each by its shortest arc, fit into the crews' hours so far.

        The routes imply this, but it gives the relaxation its strength.
        """
        least_h = [min(hours[arc] for arc in arcs) for arcs in arcs_into]
        for t in range(horizon.periods):
            work_h = [least_h[job] * repaired[outages[job], t] for job in jobs if t in periods[job]]
            if work_h:
                yield t, sum(work_h) <= n_crews * t * horizon.period_h
