"""A plan's switching order, in words: the table ``net.res_restoration_action``."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_mer.case.itinerary import CrewJob, MerTrip
from pp_mer.case.steps import FIELD_ACTIONS, SAME_TIME_H, Step, step_table
from pp_mer.common.types import Array, Net
from pp_mer.feeder.damage import Damage
from pp_mer.replay.names import ElementNames
from pp_mer.replay.wording import StepWording
from pp_mer.restoration.inputs import Incident
from pp_mer.restoration.orders.sequence import ideal_order
from pp_mer.restoration.plan import RestorationPlan


def _out_of_service(incident: Incident, plan: RestorationPlan) -> Array:
    """Mark, by period, the entries of the damage that the plan does without."""
    planned = [period.is_down(incident.damage) for period in plan.periods]
    # A grid connection that is back may still not feed, since it lies in the zone of another fault.
    by_the_clock = incident.problem.outages.down(incident.problem.horizon)
    return np.where(incident.damage.element_type == "ext_grid", by_the_clock, planned)


def _as_repaired(damage: Damage, jobs: list[CrewJob]) -> Damage:
    repaired_h = damage.repaired_h.copy()
    for job in jobs:
        repaired_h[damage.row == job.damage] = job.finish_h
    return replace(damage, repaired_h=repaired_h)


def _drive(wording: StepWording, kind: str, label: int, trip: MerTrip | CrewJob) -> Iterator[tuple[Step, str]]:
    """Yield the drive of a MER or a crew, unless it takes no time."""
    if trip.from_bus != trip.to_bus and trip.arrive_h > trip.depart_h:
        text = wording.drive(kind, label, trip.from_bus, trip.to_bus, trip.arrive_h - trip.depart_h)
        yield Step(trip.depart_h, "drive", kind, label, trip.to_bus), text


def _field_steps(wording: StepWording, damage: Damage, plan: RestorationPlan) -> Iterator[tuple[Step, str]]:
    for trip in plan.trips:
        yield from _drive(wording, "mer", trip.mer, trip)
    for job in plan.jobs:
        yield from _drive(wording, "crew", job.crew, job)
    for job in plan.jobs:
        for entry in np.flatnonzero(damage.row == job.damage).tolist():
            step = Step(job.arrive_h, "repair", "crew", job.crew, job.to_bus, damage=job.damage)
            yield step, wording.repair(job.crew, entry, job.finish_h)


def action_list(net: Net, incident: Incident, plan: RestorationPlan) -> pd.DataFrame:
    """List all steps in the order in which to take them."""
    damage = _as_repaired(incident.damage, plan.jobs)
    steps = ideal_order(incident.case, damage, plan, _out_of_service(incident, plan))
    wording = StepWording(incident.case, damage, ElementNames(net))
    worded = [*zip(steps, wording.order(steps, plan.period_h)), *_field_steps(wording, damage, plan)]
    # Times are rounded so that floating-point noise cannot send a MER off before it is disconnected.
    worded.sort(key=lambda each: (round(each[0].time_h, 9), each[0].action in FIELD_ACTIONS))
    frame = step_table([step for step, _ in worded], [text for _, text in worded])
    frame.insert(0, "period", ((frame["time_h"] + SAME_TIME_H) / plan.period_h).astype("int64"))
    return frame
