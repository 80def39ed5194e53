"""The plan as an ordered list of actions, in the user's own names."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.common.units import clock, power
from pp_mer.restoration.inputs import Case
from pp_mer.restoration.results import part_power
from pp_mer.scheduling.model.demand import unaffected
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import SLACK_H, Horizon, Loads
from pp_mer.tables.access import names, values

# At any one time, all that takes power away comes before all that brings it.
ORDER = ("isolate", "shed", "disconnect", "open", "return", "close", "drive", "repair", "connect", "pick up")
_SWITCHED_TABLE = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "bus"}  # by net.switch's "et"
_LEAST_SHARE_CHANGE = 5e-4  # less would not show in a percentage with one decimal


class Action(NamedTuple):
    """One row of ``net.res_restoration_action``."""

    time_h: float
    action: str  # one of ORDER
    element_type: str
    element: int
    text: str


def _name(net: Net, table: str, label: int) -> str:
    """Name an element, with its kind unless the name already says it."""
    name = names(net, table, [label])[0]
    if table in ("mer", "crew") or table in name.lower():
        return name
    return f"{table} {name}"


def _changes(states: pd.Series, initial: Array, horizon: Horizon) -> Iterator[tuple[float, int, bool]]:
    """Yield the time, the element's position and its new state, for each change in a column of a result table."""
    by_period = states.to_numpy().reshape(horizon.periods, -1)
    before = np.vstack([initial, by_period[:-1]])
    for period, row in np.argwhere(by_period != before):
        yield period * horizon.period_h, row, by_period[period, row]


def _switch_operations(net: Net, horizon: Horizon, switches: pd.DataFrame) -> Iterator[Action]:
    for time_h, row, closed in _changes(switches["closed"], values(net.switch, "closed", True), horizon):
        label = net.switch.index[row]
        switch = net.switch.iloc[row]
        table = _SWITCHED_TABLE[switch["et"]]
        preposition = "to" if table == "bus" else "on"
        where = f"at {_name(net, 'bus', switch['bus'])}, {preposition} {_name(net, table, switch['element'])}"
        verb = "close" if closed else "open"
        yield Action(time_h, verb, "switch", label, f"{verb.capitalize()} {_name(net, 'switch', label)} ({where})")


def _isolations_and_returns(net: Net, horizon: Horizon, lines: pd.DataFrame) -> Iterator[Action]:
    none_damaged = np.zeros(len(net.line), bool)
    for time_h, row, damaged in _changes(lines["damaged"], none_damaged, horizon):
        label = net.line.index[row]
        line = _name(net, "line", label)
        if damaged:
            yield Action(time_h, "isolate", "line", label, f"Isolate damaged {line}")
        else:
            yield Action(time_h, "return", "line", label, f"Return repaired {line} to service")


def _tie_line_operations(net: Net, horizon: Horizon, lines: pd.DataFrame) -> Iterator[Action]:
    """Name the operations of ties that the net holds as lines out of service."""
    in_service = values(net.line, "in_service", True)
    for time_h, row, closed in _changes(lines["closed"], in_service, horizon):
        if not in_service[row]:
            label = net.line.index[row]
            verb = "close" if closed else "open"
            yield Action(time_h, verb, "line", label, f"{verb.capitalize()} tie {_name(net, 'line', label)}")


def _drive(net: Net, table: str, label: int, trip: Any) -> Iterator[Action]:
    """Name the drive of a MER or a crew, unless it stays where it is or needs no time."""
    if trip.from_bus != trip.to_bus and trip.arrive_h > trip.depart_h:
        way = f"from {_name(net, 'bus', trip.from_bus)} to {_name(net, 'bus', trip.to_bus)}"
        minutes = np.ceil(60 * (trip.arrive_h - trip.depart_h) - 1e-9)  # rounding noise must not add a minute
        text = f"Drive {_name(net, table, label)} {way} ({minutes:.0f} min)"
        yield Action(trip.depart_h, "drive", table, label, text)


def _mer_actions(net: Net, horizon: Horizon, trips: pd.DataFrame) -> Iterator[Action]:
    end_h = horizon.periods * horizon.period_h
    for trip in trips.itertuples():
        mer_at_bus = f"{_name(net, 'mer', trip.mer)} at {_name(net, 'bus', trip.to_bus)}"
        yield from _drive(net, "mer", trip.mer, trip)
        yield Action(trip.connected_h, "connect", "mer", trip.mer, f"Connect {mer_at_bus}")
        if trip.disconnected_h < end_h - SLACK_H:  # a stay that lasts to the horizon's end goes on
            yield Action(trip.disconnected_h, "disconnect", "mer", trip.mer, f"Disconnect {mer_at_bus}")


def _crew_actions(net: Net, jobs: pd.DataFrame) -> Iterator[Action]:
    for job in jobs.itertuples():
        yield from _drive(net, "crew", job.crew, job)
        text = f"{_name(net, 'crew', job.crew)} repairs {_name(net, 'line', job.line)} until {clock(job.finish_h)}"
        yield Action(job.arrive_h, "repair", "crew", job.crew, text)


def _share_by_node(loads: Loads, load_share: Array, part_mw: Array, n_nodes: int) -> tuple[Array, Array]:
    """Return the served share of each model node's demand, by period; and which nodes have demand.

    The parts of a node's demand count by ``part_mw``, the same in all periods, so that a load profile alone moves no share.
    """
    node_of_part = loads.node[loads.part_load]
    demand_mw = np.bincount(node_of_part, part_mw, n_nodes)
    served_mw = [np.bincount(node_of_part, part_mw * share[loads.part_load], n_nodes) for share in load_share]
    return np.array(served_mw) / np.maximum(demand_mw, 1e-300), demand_mw > 0


def _load_actions(net: Net, case: Case, plan: Plan) -> Iterator[Action]:
    """Name each change of a served share. A lumped part goes by the bus that it hangs from."""
    problem = case.problem
    loads = problem.loads
    buses = case.baseline.feeder.bus
    feeder_node = problem.network.node  # by node of the model
    node_of_part = loads.node[loads.part_load]
    demand_mw, served_mw = part_power(case, plan.share)
    shares, has_demand = _share_by_node(loads, plan.share, demand_mw.mean(axis=0), len(feeder_node))
    part_is_lumped = feeder_node[node_of_part] != loads.part_node

    before = unaffected(problem).astype(float)  # what the grid still reaches needs no pickup
    for period, share in enumerate(shares):
        changed = np.abs(share - before) > _LEAST_SHARE_CHANGE
        for node in np.flatnonzero(changed & has_demand):
            parts = node_of_part == node
            bus = buses[min(feeder_node[node], len(buses) - 1)]  # a transformer's star node is no bus
            verb = "pick up" if share[node] > before[node] else "shed"
            where = "at and behind" if part_is_lumped[parts].any() else "at"
            amount = f"{round(100 * share[node], 1):g} % ({power(served_mw[period, parts].sum())})"
            text = f"{verb.capitalize()} load {where} {_name(net, 'bus', bus)} to {amount}"
            yield Action(period * problem.horizon.period_h, verb, "bus", bus, text)
        before = share


def action_list(net: Net, case: Case, plan: Plan, details: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """List all actions in the order in which to take them. ``details`` are the plan's result tables, by name."""
    horizon = case.problem.horizon
    actions = [
        *_switch_operations(net, horizon, details["switch"]),
        *_isolations_and_returns(net, horizon, details["line"]),
        *_tie_line_operations(net, horizon, details["line"]),
        *_mer_actions(net, horizon, details["trip"]),
        *_crew_actions(net, details["crew"]),
        *_load_actions(net, case, plan),
    ]
    # Times are rounded so that floating-point noise cannot upset ORDER.
    actions.sort(key=lambda each: (round(each.time_h, 9), ORDER.index(each.action)))
    frame = pd.DataFrame(actions, columns=list(Action._fields))
    period = frame["time_h"].astype(float) / horizon.period_h + SLACK_H
    frame.insert(0, "period", period.astype(int))
    return frame
