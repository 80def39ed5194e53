"""Repair crews: their routes in continuous time, and from which period each line is back."""

import numpy as np

from pp_mer.scheduling.model.frame import Frame, Rows
from pp_mer.scheduling.model.names import Role

DEPOT = -1
_MOMENT_H = 1e-4  # the least time that a job takes in the model's order, so that no route closes on itself


def define_crews(frame: Frame) -> None:
    """Give each crew a route, and bring a line back only once its repair is finished."""
    problem, crews = frame.problem, frame.problem.outages.crews
    if crews is None:
        frame.fractions("follows", ("crew", "previous", "job"), [])
        frame.variables("finish_h", ("job",), {})
        frame.fractions("repaired", ("outage", "period"), [])
        return
    horizon, jobs, teams = problem.horizon, range(len(crews.jobs)), range(len(crews.element))
    outage, earliest = crews.jobs.tolist(), problem.outages.repaired_h[crews.jobs]
    # The hours from the end of one job, or from the start, to the end of the next.
    hours = {(c, DEPOT, j): crews.first_h[c, j] + crews.work_h[j] for c in teams for j in jobs}
    hours |= {
        (c, i, j): crews.between_h[c, i, j] + crews.work_h[j] for c in teams for i in jobs for j in jobs if i != j
    }
    hours = {arc: float(h) for arc, h in hours.items() if np.isfinite(h)}
    into = [[arc for arc in hours if arc[2] == j] for j in jobs]
    last = sum(max(hours[arc] for arc in arcs) + _MOMENT_H for arcs in into)
    follows = frame.fractions("follows", ("crew", "previous", "job"), hours, binary=True)
    finish = frame.variables("finish_h", ("job",), {j: (float(earliest[j]), last) for j in jobs})
    periods = [range(horizon.first_from(earliest[j]), horizon.periods) for j in jobs]
    repaired = frame.fractions(
        "repaired", ("outage", "period"), [(outage[j], t) for j in jobs for t in periods[j]], binary=True
    )
    frame.costs += [1e-7 * problem.worth.sum() * (1 - done) for done in repaired.values()]  # no needless delay

    @frame.constraints(Role.ESSENTIAL, ("job",))
    def job_done_once() -> Rows:
        for j in jobs:
            yield j, sum(follows[arc] for arc in into[j]) <= 1

    @frame.constraints(Role.ESSENTIAL, ("crew", "previous"))
    def crew_moves_on() -> Rows:
        for c in teams:
            for i in (DEPOT, *jobs):
                if onward := [follows[c, i, j] for j in jobs if (c, i, j) in hours]:
                    yield (
                        (c, i),
                        sum(onward) <= (1 if i == DEPOT else sum(follows[arc] for arc in into[i] if arc[0] == c)),
                    )

    @frame.constraints(Role.ESSENTIAL, ("crew", "previous", "job"))
    def work_takes_time() -> Rows:
        for (c, i, j), h in hours.items():
            if i == DEPOT:
                yield (c, i, j), finish[j] >= h * follows[c, i, j]
            else:
                h = max(h, _MOMENT_H)
                yield (c, i, j), finish[j] >= finish[i] + h - (last + h) * (1 - follows[c, i, j])

    @frame.constraints(Role.ESSENTIAL, ("job", "period", "part"))
    def repaired_when_finished() -> Rows:
        for j in jobs:
            for t in periods[j]:
                yield (j, t, 0), finish[j] <= t * horizon.period_h + last * (1 - repaired[outage[j], t])
                later = repaired[outage[j], t + 1] if t + 1 in periods[j] else sum(follows[arc] for arc in into[j])
                yield (j, t, 1), repaired[outage[j], t] <= later

    @frame.constraints(Role.ESSENTIAL, ("period",))
    def workload() -> Rows:
        """Implied by the routes, but it gives the relaxation its strength."""
        least = [min(hours[arc] for arc in arcs) for arcs in into]
        for t in range(horizon.periods):
            if work := [least[j] * repaired[outage[j], t] for j in jobs if t in periods[j]]:
                yield t, sum(work) <= len(teams) * t * horizon.period_h
