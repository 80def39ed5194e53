"""Every schedule and every bound that has been found for a fault, and the assets for which each holds.

It rests on one fact: more assets, or more demand response, never shed more load, because they may be left idle.
So a schedule serves every choice that includes what it uses, and a bound holds for every choice with no more.
"""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array, Progress
from pp_mer.investment.attempt import FaultResult, FaultTask
from pp_mer.investment.checkpoint import WorkerPool
from pp_mer.investment.study import Fault
from pp_mer.optimization.gap import checked_lower_bound
from pp_mer.scheduling.model.demand import unaffected

logger = logging.getLogger(__name__)


class FaultSchedule(NamedTuple):
    """A way to restore one fault."""

    shed_mwh: float
    used: Array  # the units of each asset that it needs
    demand_response: float
    x: Array | None = None  # the solution of the fault's model; None for taking no action
    closed: tuple[int, ...] = ()  # as in ``FaultResult``


class ShedBound(NamedTuple):
    """With these units and this demand response, or with less, no schedule sheds under ``shed_mwh``."""

    counts: Array
    demand_response: float
    shed_mwh: float  # in the fault's model
    proven_mwh: float  # on the unreduced feeder


@dataclass
class FaultRecord:
    """What is known of one fault."""

    no_action: FaultSchedule
    total_mwh: float  # all demand, which is the scale of rounding errors
    exact: bool  # a bound of its model holds for the unreduced feeder
    schedules: list[FaultSchedule] = field(default_factory=list)
    bounds: list[ShedBound] = field(default_factory=list)
    attempts: Counter[tuple[tuple[int, ...], float]] = field(default_factory=Counter)  # by counts and demand response

    def best_schedule(self, counts: Array, demand_response: float) -> FaultSchedule:
        """Return the schedule that sheds least with no more than this. Among equals, that with the fewest units."""
        possible = [self.no_action]
        for schedule in self.schedules:
            if (schedule.used <= counts).all() and schedule.demand_response <= demand_response:
                possible.append(schedule)
        return min(possible, key=lambda schedule: (round(schedule.shed_mwh, 9), schedule.used.sum()))

    def _bounds_for(self, counts: Array, demand_response: float) -> list[ShedBound]:
        return [
            each for each in self.bounds if demand_response <= each.demand_response and (counts <= each.counts).all()
        ]

    def shed_bound_mwh(self, counts: Array, demand_response: float) -> float:
        """Return the highest known lower bound on what any schedule of the fault's model sheds with these units."""
        return max((bound.shed_mwh for bound in self._bounds_for(counts, demand_response)), default=0.0)

    def proven_shed_mwh(self, counts: Array, demand_response: float) -> float:
        """Return the same for any schedule on the unreduced feeder."""
        return max((bound.proven_mwh for bound in self._bounds_for(counts, demand_response)), default=0.0)

    def add_result(self, task: FaultTask, result: FaultResult) -> None:
        """Enter what solving a task has found."""
        self.attempts[task.counts, task.demand_response] += 1
        self.bounds.append(ShedBound(np.array(task.counts), task.demand_response, result.bound_mwh, result.proven_mwh))
        if len(result.x):
            closed = tuple(result.closed.tolist())
            self.schedules.append(FaultSchedule(result.shed_mwh, result.used, task.demand_response, result.x, closed))
        self._check_bounds()

    def add_schedule(self, schedule: FaultSchedule) -> None:
        """Enter a schedule that was found another way."""
        self.schedules.append(schedule)
        self._check_bounds()

    def _check_bounds(self) -> None:
        """Hold each bound against the best schedule that it covers, which may come from another attempt or case."""
        for position, bound in enumerate(self.bounds):
            best_mwh = self.best_schedule(bound.counts, bound.demand_response).shed_mwh
            self.bounds[position] = bound._replace(
                shed_mwh=checked_lower_bound(bound.shed_mwh, best_mwh, trivial=0.0, scale=self.total_mwh),
                proven_mwh=checked_lower_bound(bound.proven_mwh, best_mwh, trivial=0.0, scale=self.total_mwh),
            )


class Archive:
    """The records of all faults. The cases of a comparison share one, so a richer case starts from the poorer ones."""

    def __init__(self, pool: WorkerPool) -> None:
        self.pool = pool
        self.study = pool.study
        self.earlier_choices: list[Array] = []  # what the cases solved so far have bought
        self._records: dict[tuple[int, ...], FaultRecord] = {}

    def record(self, fault: Fault) -> FaultRecord:
        """Return a fault's record. Faults that break the same elements share one."""
        if fault.broken not in self._records:
            problem = self.study.problem(fault, demand_response=0.0)
            cut_off = ~unaffected(problem)[problem.loads.node]
            no_units = np.zeros(len(self.study.assets.table), int)
            no_action = FaultSchedule(float(problem.weighted_mwh[:, cut_off].sum()), no_units, demand_response=0.0)
            self._records[fault.broken] = FaultRecord(no_action, float(problem.weighted_mwh.sum()), problem.exact)
        return self._records[fault.broken]

    def solve(self, tasks: list[FaultTask], report: Progress, stage: str, work: Callable[..., FaultResult]) -> None:
        """Have the workers do this work on each task, and enter the results."""
        keys = [self._checkpoint_key(task) for task in tasks]
        results: dict[int, FaultResult] = {}
        report(stage, 0.0)
        try:
            for position, result in self.pool.run(work, FaultResult, tasks, keys):
                results[position] = result
                report(stage, len(results) / len(tasks))
        finally:
            # Ctrl-C keeps what is finished. The order is the tasks', so that the workers' speed changes no result.
            for position, result in sorted(results.items()):
                task = tasks[position]
                self.record(task.fault).add_result(task, result)
                logger.info(
                    "Fault %d with units %s sheds %.6g weighted MWh; the bound is %.6g.",
                    task.fault.label,
                    list(task.counts),
                    result.shed_mwh,
                    result.bound_mwh,
                )

    def _checkpoint_key(self, task: FaultTask) -> tuple[object, ...]:
        """Tell a task from the others of its fault. Its time limit is left out, since that differs in every run."""
        attempt = self.record(task.fault).attempts[task.counts, task.demand_response]
        known_mwh = round(task.known_shed_mwh, 6)
        return task.counts, task.demand_response, task.gap, attempt, known_mwh, task.switching
