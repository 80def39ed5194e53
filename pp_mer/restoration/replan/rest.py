"""What is left to plan, as a restoration of its own whose clock starts where the past ends."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import Branches
from pp_mer.restoration.inputs import Incident, read_incident, wants_crews
from pp_mer.restoration.replan.past import Past
from pp_mer.scheduling.problem import SLACK_H, Horizon, Problem, Resource, Settings
from pp_mer.tables.checks import table


def jobs_begun(net: Net, past: Past) -> pd.DataFrame:
    """Return the jobs that the crews have set out for. Each is finished, and takes the ``repair_h`` as now known."""
    damage = table(net, "damage")
    jobs = past.details["crew"].copy()
    work_h = jobs["damage"].map(damage["repair_h"]).astype(float)
    is_done = jobs["finish_h"] <= past.hours + SLACK_H
    jobs["finish_h"] = (jobs["arrive_h"] + work_h).fillna(jobs["finish_h"])

    # A crew that turns out to be still at one job cannot have set out for the next.
    busy_until_h = jobs.groupby("crew")["finish_h"].shift(fill_value=0.0)
    never_left = (busy_until_h > past.hours + SLACK_H).groupby(jobs["crew"]).cummax().astype(bool)
    goes_on = work_h.notna() & jobs["crew"].isin(table(net, "crew").index)
    return jobs[(is_done | goes_on) & ~never_left]


def _damage_from(net: Net, past: Past, jobs: pd.DataFrame) -> pd.DataFrame:
    """Give each repair that is done or begun its time, and leave the crews nothing to do there."""
    damage = table(net, "damage").copy()
    finish_h = jobs.groupby("damage")["finish_h"].last().reindex(damage.index)
    begun = finish_h.notna() & damage["repair_h"].notna()
    damage.loc[begun, "repaired_h"] = np.maximum(finish_h, damage["failed_h"])[begun]
    # Where the last plan chose the order, a given time is not what has happened.
    done_as_given = (damage["repaired_h"] <= past.hours + SLACK_H) & (not past.had_crews)
    damage.loc[begun | done_as_given, "repair_h"] = np.nan
    for column in ("failed_h", "repaired_h"):
        damage[column] = (damage[column] - past.hours).clip(lower=0.0)
    return damage


def _moved_on(units: pd.DataFrame, drives: pd.DataFrame, key: str, free_h: str, hours: float) -> pd.DataFrame:
    """Start the MERs or the crews where their last drives end, once the time in the column ``free_h`` has come."""
    last = drives.groupby(key).last().reindex(units.index)
    available_h = np.fmax(units["available_h"], last[free_h].astype(float))
    return units.assign(
        bus=last["to_bus"].astype(float).fillna(units["bus"]).astype(int),
        available_h=(available_h - hours).clip(lower=0.0),
    )


def _profile_from(profile: pd.DataFrame, hours: float) -> pd.DataFrame:
    """Keep each element's value that holds at this hour, and its later ones."""
    shifted = profile.sort_values("time_h", kind="stable")
    shifted["time_h"] = (shifted["time_h"] - hours).clip(lower=0.0)
    return shifted.drop_duplicates(["element_type", "element", "time_h"], keep="last")


def net_from(net: Net, past: Past) -> Net:
    """Return a view of the net in which all times count from the end of the past."""
    jobs = jobs_begun(net, past)
    tables = {
        "damage": _damage_from(net, past, jobs),
        "mer": _moved_on(table(net, "mer"), past.details["trip"], "mer", "arrive_h", past.hours),
        "crew": _moved_on(table(net, "crew"), jobs, "crew", "finish_h", past.hours),
        "power_profile": _profile_from(table(net, "power_profile"), past.hours),
    }
    return type(net)({**net, **tables})


def _closed_before(past: Past, branches: Branches) -> Array:
    """Mark the feeder's branches whose switches the past leaves closed."""
    switch_closed = np.append(past.last("switch")["closed"].to_numpy(bool), True)  # the last is for an end with none
    in_service = branches.present.copy()
    in_service[branches.of("line")] |= past.last("line")["closed"].to_numpy(bool)  # a spare line that was closed
    return in_service & switch_closed[branches.operator].all(axis=1)


def _stored_mwh(past: Past, source: Resource) -> float | None:
    """Return the energy that the past leaves in a battery or a tank; None if it has not used it."""
    unit = source.unit
    if source.vehicle is None:
        rows = past.details["source"]
        rows = rows[(rows["element_type"] == unit.table) & (rows["element"] == unit.element)]
    else:
        rows = past.details["mer"][past.details["mer"]["mer"] == unit.element]
    stored_mwh = rows["energy_mwh"].dropna()
    return float(stored_mwh.iloc[-1]) if len(stored_mwh) else None


def _source_under_way(past: Past, source: Resource, problem: Problem) -> Resource:
    """Give a source the energy that it has left, and a MER the connection that it has or is about to make."""
    vehicle = source.vehicle
    driving_h = 0.0
    trips = past.details["trip"]
    trips = trips[trips["mer"] == source.unit.element]
    if vehicle is not None and len(trips):
        trip = trips.iloc[-1]
        if trip["connected_h"] > past.hours + SLACK_H:  # a plan books a drive's energy just before the connection
            driving_h = trip["arrive_h"] - trip["depart_h"]
        here = problem.network.anchor[source.unit.node]
        has_left = trip["disconnected_h"] < past.hours - SLACK_H
        is_held_up = vehicle.available_h > max(trip["arrive_h"] - past.hours, 0.0) + SLACK_H  # by a new available_h
        if here in source.places and not (has_left or is_held_up):
            place = source.places.index(here)
            ready_h = np.clip(trip["connected_h"] - past.hours, 0.0, vehicle.ready_h[place])
            source = replace(source, vehicle=replace(vehicle, head_start=(place, float(ready_h))))

    battery = source.battery
    stored_mwh = _stored_mwh(past, source)
    if battery is None or stored_mwh is None:
        return source
    left_mwh = np.clip(stored_mwh - battery.travel_mw * driving_h, battery.min_mwh, battery.max_mwh)
    return replace(source, battery=replace(battery, initial_mwh=float(left_mwh)))


def _under_way(past: Past, problem: Problem, closed_before: Array) -> Problem:
    network = problem.network
    before = np.where(network.switchable, closed_before[network.branch], network.normal)
    sources = [_source_under_way(past, source, problem) for source in problem.sources]
    return replace(problem, network=replace(network, before=before), sources=sources)


def read_rest(
    net: Net,
    past: Past,
    settings: Settings,
    use_mers: bool,
    schedule: bool | None,
    isolation: str | None,
    ties: str | None,
) -> Incident:
    """Gather what is left to plan, as ``read_incident`` does. With ``schedule`` None, the damage decides on the crews."""
    rest = net_from(net, past)
    if schedule is None:
        schedule = wants_crews(rest)
    schedule = schedule and bool(rest.damage["repair_h"].notna().any())
    if (cap := settings.max_switch_operations) is not None:
        made = int(past.details["action"]["action"].isin(["open", "close"]).sum())
        settings = replace(settings, max_switch_operations=max(cap - made, 0))
    periods = past.horizon.periods - past.periods
    horizon = Horizon(periods, past.horizon.period_h, np.ones(periods))

    incident = read_incident(rest, horizon, settings, use_mers, schedule, isolation, ties)
    closed_before = _closed_before(past, incident.case.feeder.branches)
    problem = _under_way(past, incident.problem, closed_before)
    whole = problem if incident.whole is incident.problem else _under_way(past, incident.whole, closed_before)
    return replace(incident, problem=problem, whole=whole)
