"""The part of the last plan that counts as carried out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_mer.case.itinerary import CrewJob, MerTrip
from pp_mer.common.arguments import counted, number
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.restoration.inputs import read_horizon
from pp_mer.restoration.plan import PlannedPeriod, RestorationPlan
from pp_mer.restoration.stored import stored_plan
from pp_mer.scheduling.problem import SLACK_H, Horizon
from pp_mer.tables.access import has_rows, stored_summary
from pp_mer.tables.checks import table


@dataclass(frozen=True)
class Past:
    """The last plan up to the hour from which to plan again."""

    plan: RestorationPlan  # all of the last plan
    hours: float  # when the new part begins
    periods: list[PlannedPeriod]  # those that are kept; at least one
    trips: list[MerTrip]  # those that have begun
    jobs: list[CrewJob]  # those that have begun, with their ends as now known
    steps: pd.DataFrame  # the rows of the switching order that have been carried out

    @property
    def weighted_served_mwh(self) -> float:
        """The weighted energy that the kept periods serve."""
        return sum(period.weighted_served_mw for period in self.periods) * self.plan.period_h


def replan_horizon(net: Net, periods: int | None, period_h: float | None) -> Horizon:
    """Return the horizon of the new plan, from the start of the last one. By default it is the last one's."""
    last = stored_summary(net, "restoration")
    horizon = read_horizon(
        net, last.periods if periods is None else periods, last.period_h if period_h is None else period_h
    )
    if abs(horizon.period_h - last.period_h) > SLACK_H:
        raise InputError(f"The last plan has periods of {last.period_h:g} h, which it must keep. Leave period_h out.")
    return horizon


def _check_still_there(net: Net, name: str, used: list[int]) -> None:
    """Refuse a net that has lost a MER or a crew of the last plan."""
    gone = np.setdiff1d(used, net[name].index if has_rows(net, name) else [])
    if len(gone):
        raise InputError(
            f"The last plan uses {counted(name, gone)}, which net.{name} no longer has. "
            "To plan again without, keep the row and set in_service to False."
        )


def _as_now_known(net: Net, begun: list[CrewJob], hours: float) -> list[CrewJob]:
    """Let each job take the ``repair_h`` as now known. Drop one that is unfinished, and has lost its crew or damage."""
    repair_h = table(net, "damage")["repair_h"].dropna()
    in_service = table(net, "crew").index
    jobs = []
    still_busy = set()
    for job in begun:
        if job.crew in still_busy:  # it cannot have set out for the next job after all
            continue
        is_done = job.finish_h <= hours + SLACK_H
        if job.damage in repair_h:
            job = job._replace(finish_h=job.arrive_h + repair_h[job.damage])
        if job.finish_h > hours + SLACK_H:
            still_busy.add(job.crew)
        if is_done or (job.damage in repair_h and job.crew in in_service):
            jobs.append(job)
    return jobs


def read_past(net: Net, from_h: float, horizon: Horizon) -> Past | None:
    """Cut the net's last plan at the first start of a period from ``from_h`` on. None if nothing is done by then."""
    from_h = number("replan_from_h", from_h)
    end_h = stored_summary(net, "restoration").periods * horizon.period_h
    if from_h > end_h + SLACK_H:
        raise InputError(f"replan_from_h is {from_h:g}, but the last plan ends at {end_h:g} h. Give no more.")
    kept = horizon.first_from(from_h)
    if kept == horizon.periods:
        raise InputError(f"replan_from_h is {from_h:g}, which leaves none of {kept} periods to plan. Raise periods.")
    if not kept:
        return None
    plan = stored_plan(net)
    if plan.order is None or "p_mw" not in plan.order:
        raise InputError("The last plan was made by release 0.1.0, and lacks setpoints. Call run_restoration again.")

    hours = kept * horizon.period_h
    periods = plan.periods[:kept]
    trips = [trip for trip in plan.trips if trip.depart_h < hours - SLACK_H]
    jobs = [job for job in plan.jobs if job.depart_h < hours - SLACK_H]
    steps = plan.order[plan.order["time_h"] < hours - SLACK_H]
    _check_still_there(net, "mer", [status.mer for period in periods for status in period.mers])
    _check_still_there(net, "crew", [job.crew for job in jobs])
    jobs = _as_now_known(net, jobs, hours)
    for job in jobs:  # a crew whose repair takes longer than planned has not gone on to the next
        is_its_own = (steps["element_type"] == "crew") & (steps["element"] == job.crew)
        steps = steps[~(is_its_own & steps["time_h"].between(job.arrive_h + SLACK_H, job.finish_h - SLACK_H))]
    return Past(plan, hours, periods, trips, jobs, steps)
