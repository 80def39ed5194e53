"""The past and the plan for the rest as one plan, over the whole horizon."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.equipment import switch_places
from pp_mer.case.itinerary import MerTrip, whereabouts
from pp_mer.common.arguments import listing
from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import Branches
from pp_mer.restoration.actions import action_list
from pp_mer.restoration.inputs import Incident, read_horizon, read_incident
from pp_mer.restoration.plan import MerStatus, PlannedPeriod, RestorationPlan
from pp_mer.restoration.replan.past import Past
from pp_mer.scheduling.problem import SLACK_H
from pp_mer.tables.access import designations, has_rows
from pp_mer.tables.checks import checked, table
from pp_mer.tables.schema import TABLES

# The plan


def _later(drive: Any, hours: float) -> Any:
    """Move all times of a trip or a job."""
    return drive._replace(**{field: getattr(drive, field) + hours for field in drive._fields if field.endswith("_h")})


def _joined_trips(old: list[MerTrip], new: list[MerTrip], hours: float) -> list[MerTrip]:
    """Join one MER's trips. Where the new plan takes up a connection that was made or about to be, the two are one."""
    if not old or old[-1].disconnected_h < hours - SLACK_H:
        return old + new
    *earlier, trip = old
    goes_on = bool(new) and new[0].to_bus == trip.to_bus
    if trip.connected_h < hours - SLACK_H:
        goes_on = goes_on and new[0].connected_h <= hours + SLACK_H
        trip = trip._replace(disconnected_h=new[0].disconnected_h if goes_on else hours)
    elif goes_on:
        trip = trip._replace(connected_h=new[0].connected_h, disconnected_h=new[0].disconnected_h)
    else:  # it ends its drive, and never connects there
        end_h = max(trip.arrive_h, hours)
        trip = trip._replace(connected_h=end_h, disconnected_h=end_h)
    return [*earlier, trip, *(new[1:] if goes_on else new)]


def _trips(past: Past, rest: RestorationPlan) -> Iterator[MerTrip]:
    for mer in sorted({trip.mer for trip in past.trips + rest.trips}):
        old = [trip for trip in past.trips if trip.mer == mer]
        new = [_later(trip, past.hours) for trip in rest.trips if trip.mer == mer]
        yield from _joined_trips(old, new, past.hours)


def _with_whereabouts(status: MerStatus, trips: list[MerTrip], start_h: float, period_h: float) -> MerStatus:
    """Show a MER as driving until it has ended a drive of the past, of which the new plan knows nothing."""
    state, bus = whereabouts(trips, status.mer, status.bus, start_h, period_h)
    return status._replace(state=state, bus=bus)


def _new_periods(past: Past, rest: RestorationPlan, trips: list[MerTrip], branch_of: Array) -> Iterator[PlannedPeriod]:
    # The new plan takes the switches of a damaged branch for normal. But one that the past has opened may be all that
    # isolates the damage, so they stay as they are until the repair.
    left_alone = np.ones(len(branch_of), bool)
    for number, period in enumerate(rest.periods):
        left_alone &= np.isin(branch_of, np.flatnonzero(period.damaged))
        switch_closed = np.where(left_alone, past.periods[-1].switch_closed, period.switch_closed)
        start_h = past.hours + number * rest.period_h
        mers = [_with_whereabouts(status, trips, start_h, rest.period_h) for status in period.mers]
        yield replace(period, switch_closed=switch_closed, mers=mers)


def joined(net: Net, branches: Branches, past: Past, rest: RestorationPlan) -> RestorationPlan:
    """Put the plan for the rest behind the past."""
    trips = list(_trips(past, rest))
    jobs = past.jobs + [_later(job, past.hours) for job in rest.jobs]
    branch_of, _ = switch_places(net, branches)
    periods = [*past.periods, *_new_periods(past, rest, trips, branch_of)]
    return RestorationPlan(rest.period_h, periods, trips, sorted(jobs, key=lambda job: (job.crew, job.depart_h)))


# Its switching order


def _stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    if first.empty or second.empty:  # its columns' types would count too
        return (second if first.empty else first).reset_index(drop=True)
    # Column by column, since a column of gaps, which a file reads back as floats, must not settle the other's type.
    return pd.DataFrame({key: np.concatenate([first[key].to_numpy(), second[key].to_numpy()]) for key in second})


def _net_with_past(net: Net, past: Past, branches: Branches) -> Net:
    """Return a view of the net that still has the MERs of the past, and the damage that the user has struck off."""
    damage = table(net, "damage")
    struck_off = []
    for branch in np.flatnonzero(past.periods[-1].damaged):
        kind = branches.table[branch]
        if not (damage[kind] == branches.element[branch]).any():
            struck_off.append({kind: branches.element[branch], "repaired_h": past.hours})
    tables = {}
    if struck_off:
        first_label = net.damage.index.max() + 1 if has_rows(net, "damage") else 0
        added = checked(net, "damage", pd.DataFrame(struck_off))[list(TABLES["damage"])]
        tables["damage"] = _stacked(damage, added).set_axis([*damage.index, *(first_label + added.index)])
    if has_rows(net, "mer"):
        tables["mer"] = net.mer.assign(in_service=True)
    return type(net)({**net, **tables})


def _as_operated(past: Past, incident: Incident) -> Incident:
    """Move what the past did not know of to its end, so that the steps from there start from the state that it left."""
    damage = incident.damage
    was_down = past.periods[-1].is_down(damage)
    failed_h = np.where(was_down, 0.0, np.maximum(damage.failed_h, past.hours))
    repaired_h = np.where(was_down, np.maximum(damage.repaired_h, past.hours), damage.repaired_h)
    outages = replace(incident.problem.outages, failed_h=failed_h, repaired_h=repaired_h)
    damage = replace(damage, failed_h=failed_h, repaired_h=repaired_h)
    return replace(incident, problem=replace(incident.problem, outages=outages), damage=damage)


def with_order(
    net: Net, past: Past, rest: Incident, plan: RestorationPlan, ties: str | None
) -> tuple[Incident, RestorationPlan]:
    """Add the steps after the past to a joined plan. Return first the incident over its whole horizon, with no fleet."""
    feeder = rest.case.feeder
    known = _net_with_past(net, past, feeder.branches)
    horizon = read_horizon(net, len(plan.periods), plan.period_h)
    throughout = read_incident(known, horizon, rest.problem.settings, False, False, feeder.isolation, ties)
    steps = action_list(known, _as_operated(past, throughout), plan)
    return throughout, replace(plan, order=_stacked(past.steps, steps[steps["time_h"] >= past.hours - SLACK_H]))


def past_notes(net: Net, past: Past, rest: Incident) -> list[str]:
    """Say what is kept, and name the damage that the kept periods do not show."""
    notes = [f"The last plan is kept until {past.hours:g} h. The status and the bound refer to the plans that keep it."]
    damage = rest.damage
    is_down_now = rest.problem.outages.down(rest.problem.horizon)[0]
    failed_before = table(net, "damage")["failed_h"][damage.row].to_numpy() < past.hours - SLACK_H
    overlooked = is_down_now & failed_before & ~past.periods[-1].is_down(damage)
    if overlooked.any():
        entries = zip(damage.element_type[overlooked], damage.element[overlooked])
        elements = listing(designations(net, kind, [label])[0] for kind, label in entries)
        notes.append(f"The figures before {past.hours:g} h are as planned, with no outage of {elements}.")
    return notes
