"""What is left to plan, as a restoration of its own whose clock starts where the past ends."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import Branches
from pp_mer.restoration.inputs import Incident, read_incident, wants_crews
from pp_mer.restoration.plan import PlannedPeriod, switch_operations
from pp_mer.restoration.replan.past import Past
from pp_mer.scheduling.problem import SLACK_H, Horizon, Problem, Resource, Settings
from pp_mer.tables.checks import table


def _damage_from(net: Net, past: Past) -> pd.DataFrame:
    """Give each repair that is done or begun its time, and leave the crews nothing to do there."""
    damage = table(net, "damage").copy()
    finish_h = pd.Series({job.damage: job.finish_h for job in past.jobs}, dtype=float).reindex(damage.index)
    begun = finish_h.notna() & damage["repair_h"].notna()
    damage.loc[begun, "repaired_h"] = np.maximum(finish_h, damage["failed_h"])[begun]
    # Where the last plan chose the order, a given time is not what has happened.
    done_as_given = (damage["repaired_h"] <= past.hours + SLACK_H) & (not past.plan.jobs)
    damage.loc[begun | done_as_given, "repair_h"] = np.nan
    for column in ("failed_h", "repaired_h"):
        damage[column] = (damage[column] - past.hours).clip(lower=0.0)
    return damage


def _moved_on(units: pd.DataFrame, drives: list[tuple[int, int, float]], hours: float) -> pd.DataFrame:
    """Start the MERs or the crews where their last drives end. Each drive gives who, the bus, and when it is free."""
    units = units.copy()
    for label, bus, free_h in drives:
        if label in units.index:
            units.at[label, "bus"] = bus
            units.at[label, "available_h"] = max(units.at[label, "available_h"], free_h)
    return units.assign(available_h=(units["available_h"] - hours).clip(lower=0.0))


def _profile_from(profile: pd.DataFrame, hours: float) -> pd.DataFrame:
    """Keep each element's value that holds at this hour, and its later ones."""
    shifted = profile.sort_values("time_h", kind="stable")
    shifted["time_h"] = (shifted["time_h"] - hours).clip(lower=0.0)
    return shifted.drop_duplicates(["element_type", "element", "time_h"], keep="last")


def net_from(net: Net, past: Past) -> Net:
    """Return a view of the net in which all times count from the end of the past."""
    mer_drives = [(trip.mer, trip.to_bus, trip.arrive_h) for trip in past.trips]
    crew_drives = [(job.crew, job.to_bus, job.finish_h) for job in past.jobs]
    tables = {
        "damage": _damage_from(net, past),
        "mer": _moved_on(table(net, "mer"), mer_drives, past.hours),
        "crew": _moved_on(table(net, "crew"), crew_drives, past.hours),
        "power_profile": _profile_from(table(net, "power_profile"), past.hours),
    }
    return type(net)({**net, **tables})


def switched_closed(period: PlannedPeriod, branches: Branches) -> Array:
    """Mark the feeder's branches whose switches a period has closed, whether they are damaged or not."""
    switch_closed = np.append(period.switch_closed, True)  # the last is for an end with none
    in_service = branches.present.copy()
    in_service[: len(period.closed)] |= period.closed  # a spare line that was closed
    return in_service & switch_closed[branches.operator].all(axis=1)


def _stored_mwh(past: Past, source: Resource) -> float | None:
    """Return the energy that the past leaves in a battery or a tank; None if it has not used it."""
    for period in reversed(past.periods):
        stored_mwh = {(each.element_type, each.element): each.energy_mwh for each in period.sources}
        stored_mwh |= {("mer", each.mer): each.energy_mwh for each in period.mers}
        found_mwh = stored_mwh.get((source.unit.table, source.unit.element), np.nan)
        if not np.isnan(found_mwh):
            return found_mwh
    return None


def _source_under_way(past: Past, source: Resource, problem: Problem) -> Resource:
    """Give a source the energy that it has left, and a MER the connection that it has or is about to make."""
    vehicle = source.vehicle
    driving_h = 0.0
    trips = [trip for trip in past.trips if trip.mer == source.unit.element]
    if vehicle is not None and trips:
        trip = trips[-1]
        if trip.connected_h > past.hours + SLACK_H:  # a plan books a drive's energy just before the connection
            driving_h = trip.arrive_h - trip.depart_h
        here = problem.network.anchor[source.unit.node]
        has_left = trip.disconnected_h < past.hours - SLACK_H
        is_held_up = vehicle.available_h > max(trip.arrive_h - past.hours, 0.0) + SLACK_H  # by a new available_h
        if here in source.places and not (has_left or is_held_up):
            place = source.places.index(here)
            ready_h = np.clip(trip.connected_h - past.hours, 0.0, vehicle.ready_h[place])
            source = replace(source, vehicle=replace(vehicle, head_start=(place, float(ready_h))))

    store = source.battery
    if store is None or (stored_mwh := _stored_mwh(past, source)) is None:
        return source
    left_mwh = stored_mwh - store.drawn_mwh(p_mw=0.0, hours=0.0, driving_h=driving_h)
    return replace(source, battery=replace(store, initial_mwh=float(np.clip(left_mwh, store.min_mwh, store.max_mwh))))


def _under_way(past: Past, problem: Problem, closed_before: Array) -> Problem:
    network = problem.network
    before = np.where(network.switchable, closed_before[network.branch], network.normal)
    sources = [_source_under_way(past, source, problem) for source in problem.sources]
    return replace(problem, network=replace(network, before=before), sources=sources)


def read_rest(
    net: Net,
    past: Past,
    horizon: Horizon,
    settings: Settings,
    use_mers: bool,
    schedule: bool | None,
    isolation: str | None,
    ties: str | None,
) -> Incident:
    """Gather what is left of a horizon, as ``read_incident`` does. With ``schedule`` None, the damage decides on crews."""
    rest = net_from(net, past)
    if schedule is None:
        schedule = wants_crews(rest)
    schedule = schedule and bool(rest.damage["repair_h"].notna().any())
    if (cap := settings.max_switch_operations) is not None:
        settings = replace(settings, max_switch_operations=max(cap - switch_operations(past.steps), 0))
    periods = horizon.periods - len(past.periods)
    left = Horizon(periods, horizon.period_h, np.ones(periods))

    incident = read_incident(rest, left, settings, use_mers, schedule, isolation, ties, past.plan)
    closed_before = switched_closed(past.periods[-1], incident.case.feeder.branches)
    problem = _under_way(past, incident.problem, closed_before)
    unreduced = (
        problem if incident.unreduced is incident.problem else _under_way(past, incident.unreduced, closed_before)
    )
    return replace(incident, problem=problem, unreduced=unreduced)
