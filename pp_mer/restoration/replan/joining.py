"""The past and the plan for the rest as one set of results, over the whole horizon."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.common.types import Array, Net
from pp_mer.restoration.actions import action_list
from pp_mer.restoration.inputs import Incident, read_incident
from pp_mer.restoration.itinerary import whereabouts
from pp_mer.restoration.orders.plant import switch_places
from pp_mer.restoration.replan.past import BY_PERIOD, Past
from pp_mer.restoration.replan.rest import jobs_begun
from pp_mer.restoration.results import critical_load_table
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import SLACK_H, Loads, Problem
from pp_mer.tables.access import has_rows, names
from pp_mer.tables.checks import checked, table
from pp_mer.tables.schema import TABLES


class Joined(NamedTuple):
    """A plan from its first hour on."""

    problem: Problem  # its horizon, demand and damage; it has no fleet and no crews
    by_period: pd.DataFrame
    details: dict[str, pd.DataFrame]
    notes: list[str]


def _stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    if first.empty or second.empty:  # its columns' types would count too
        return (second if first.empty else first).reset_index(drop=True)
    # Column by column, since a column of gaps, which a file reads back as floats, must not settle the other's type.
    return pd.DataFrame({key: np.concatenate([first[key].to_numpy(), second[key].to_numpy()]) for key in second})


def _later(frame: pd.DataFrame, past: Past) -> pd.DataFrame:
    """Count a table's periods and times from the start of the past."""
    shifted = {column: frame[column] + past.hours for column in frame.columns if column.endswith("_h")}
    if "period" in frame:
        shifted["period"] = frame["period"] + past.periods
    return frame.assign(**shifted)


def _trips(past: Past, new: pd.DataFrame) -> pd.DataFrame:
    """Join the MERs' trips. Where the new plan takes up a stay that had begun or was about to, the two are one."""
    old = past.details["trip"].copy()
    taken_up = []
    for row, trip in old.groupby("mer").tail(1).iterrows():
        if trip["disconnected_h"] < past.hours - SLACK_H:
            continue
        was_connected = trip["connected_h"] < past.hours - SLACK_H
        following = new[new["mer"] == trip["mer"]].head(1)
        following = following[following["to_bus"] == trip["to_bus"]]
        if was_connected:
            following = following[following["connected_h"] <= past.hours + SLACK_H]
        if len(following):
            columns = ["disconnected_h"] if was_connected else ["connected_h", "disconnected_h"]
            old.loc[row, columns] = following[columns].iloc[0]
            taken_up.append(following.index[0])
        elif was_connected:
            old.loc[row, "disconnected_h"] = past.hours
        else:  # it ends its drive, and never connects there
            old.loc[row, ["connected_h", "disconnected_h"]] = max(trip["arrive_h"], past.hours)
    return _stacked(old, new.drop(taken_up)).sort_values(["mer", "depart_h"], kind="stable", ignore_index=True)


def _with_whereabouts(mers: pd.DataFrame, trips: pd.DataFrame, period_h: float) -> pd.DataFrame:
    """Show a MER as driving until it has ended a drive of the past, of which the new plan knows nothing."""
    mers = mers.copy()
    for row in mers.itertuples():
        own_trips = trips[trips["mer"] == row.mer]
        mers.loc[row.Index, ["state", "bus"]] = whereabouts(own_trips, row.bus, row.period * period_h, period_h)
    return mers


def _with_damage_left_alone(net: Net, past: Past, whole: Incident, new: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Keep the switches of a branch that is damaged at the start of the new plan as the past left them, until its repair.

    The new plan takes them for normal. One that the past has opened may be all that isolates the damage.
    """
    branches = whole.case.feeder.branches
    periods = past.horizon.periods - past.periods
    damaged = np.zeros((periods, len(branches) + 1), bool)  # the last is for a switch that stands at no branch
    for kind in ("line", "trafo"):
        damaged[:, branches.of(kind)] = new[kind]["damaged"].to_numpy(bool).reshape(periods, -1)
    branch_of, _ = switch_places(net, branches)
    left_alone = np.logical_and.accumulate(damaged)[:, branch_of]
    planned = new["switch"]["closed"].to_numpy(bool).reshape(periods, -1)
    return new["switch"].assign(
        closed=np.where(left_alone, past.last("switch")["closed"].to_numpy(bool), planned).ravel()
    )


def _past_part_shares(past: Past, loads: Loads) -> Array:
    """Return by period the served share of each part of a bus's demand. The weightiest were served first."""
    bus_share = past.details["bus"]["served_share"].to_numpy(float).reshape(past.periods, -1)
    parts = pd.DataFrame({"node": loads.part_node, "weight": loads.part_weight, "rest": loads.part_critical < 0})
    order = parts.sort_values(["weight", "rest"], ascending=[False, True], kind="stable").index
    served_sooner = pd.Series(loads.part_share)[order].groupby(parts["node"]).cumsum().sort_index() - loads.part_share
    return np.clip((bus_share[:, loads.part_node] - served_sooner.to_numpy()) / loads.part_share, 0.0, 1.0)


def _critical_loads(past: Past, whole: Incident, rest: Incident, plan: Plan) -> pd.DataFrame:
    """Tabulate the critical loads' outages over the whole horizon."""
    loads = whole.problem.loads
    rest_loads = rest.problem.loads
    parts = pd.MultiIndex.from_arrays([loads.part_node, loads.part_critical])
    rest_parts = pd.MultiIndex.from_arrays([rest_loads.part_node, rest_loads.part_critical])
    rest_shares = pd.DataFrame(plan.share[:, rest_loads.part_load], columns=rest_parts)
    shares = np.vstack([_past_part_shares(past, loads), rest_shares.reindex(columns=parts, fill_value=1.0)])
    by_part = replace(loads, part_load=np.arange(len(parts)))
    return critical_load_table(replace(whole, problem=replace(whole.problem, loads=by_part)), shares)


def _net_with_past(net: Net, past: Past) -> Net:
    """Return a view of the net that still has the MERs of the past, and the damage that the user has struck off."""
    damage = table(net, "damage")
    struck_off = []
    for kind in ("line", "trafo"):
        rows = past.last(kind)
        labels = rows[kind][rows["damaged"].astype(bool) & ~rows[kind].isin(damage[kind])]
        struck_off += [{kind: label, "repaired_h": past.hours} for label in labels]
    tables = {}
    if struck_off:
        first_label = net.damage.index.max() + 1 if has_rows(net, "damage") else 0
        added = checked(net, "damage", pd.DataFrame(struck_off))[list(TABLES["damage"])]
        tables["damage"] = _stacked(damage, added).set_axis([*damage.index, *(first_label + added.index)])
    if has_rows(net, "mer"):
        tables["mer"] = net.mer.assign(in_service=True)
    return type(net)({**net, **tables})


def _was_down(past: Past, incident: Incident) -> Array:
    """Mark the entries of the damage that the last period of the past keeps out of service."""
    sources = past.last("source")
    feeding = sources["element"][sources["element_type"] == "ext_grid"].tolist()
    damaged = {kind: past.last(kind).set_index(kind)["damaged"] for kind in ("line", "trafo")}
    entries = zip(incident.damage.element_type, incident.damage.element)
    return np.array(
        [label not in feeding if kind == "ext_grid" else damaged[kind][label] for kind, label in entries], bool
    )


def _as_operated(past: Past, incident: Incident) -> Incident:
    """Move what the past did not know of to its end, so that the steps from there start from the state that it left."""
    was_down = _was_down(past, incident)
    damage = incident.damage
    failed_h = np.where(was_down, 0.0, np.maximum(damage.failed_h, past.hours))
    repaired_h = np.where(was_down, np.maximum(damage.repaired_h, past.hours), damage.repaired_h)
    problem = replace(
        incident.problem, outages=replace(incident.problem.outages, failed_h=failed_h, repaired_h=repaired_h)
    )
    return replace(incident, problem=problem, damage=replace(damage, failed_h=failed_h, repaired_h=repaired_h))


def _notes(net: Net, past: Past, whole: Incident, rest: Incident) -> list[str]:
    notes = [f"The last plan is kept until {past.hours:g} h. The status and the bound refer to the plans that keep it."]
    is_down_now = rest.problem.outages.down(rest.problem.horizon)[0]
    failed_before = np.isin(rest.damage.row, whole.damage.row[whole.damage.failed_h < past.hours - SLACK_H])
    overlooked = is_down_now & failed_before & ~_was_down(past, rest)
    if overlooked.any():
        entries = zip(rest.damage.element_type[overlooked], rest.damage.element[overlooked])
        elements = listing(names(net, kind, [label])[0] for kind, label in entries)
        notes.append(f"The figures before {past.hours:g} h are as planned, with no outage of {elements}.")
    return notes


def joined(
    net: Net,
    past: Past,
    rest: Incident,
    plan: Plan,
    by_period: pd.DataFrame,
    details: dict[str, pd.DataFrame],
    ties: str | None,
) -> Joined:
    """Put the results of the ``plan`` for the ``rest`` behind the past, and list the steps of both."""
    known = _net_with_past(net, past)
    isolation = rest.case.feeder.isolation
    whole = read_incident(known, past.horizon, rest.problem.settings, False, False, isolation, ties)

    trips = _trips(past, _later(details["trip"], past))
    new = {detail: _later(details[detail], past) for detail in BY_PERIOD}
    new["mer"] = _with_whereabouts(new["mer"], trips, past.horizon.period_h)
    new["switch"] = _with_damage_left_alone(known, past, whole, new)
    tables = {detail: _stacked(past.details[detail], new[detail]) for detail in BY_PERIOD}
    tables["trip"] = trips
    jobs = _stacked(jobs_begun(net, past), _later(details["crew"], past))
    tables["crew"] = jobs.sort_values(["crew", "depart_h"], kind="stable", ignore_index=True)
    tables["critical_load"] = _critical_loads(past, whole, rest, plan)

    steps = action_list(known, _as_operated(past, whole), tables)
    tables["action"] = _stacked(past.details["action"], steps[steps["time_h"] >= past.hours - SLACK_H])
    by_period = _stacked(past.by_period, _later(by_period, past))
    return Joined(whole.problem, by_period, tables, _notes(net, past, whole, rest))
