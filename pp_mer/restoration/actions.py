"""The plan as an ordered list of actions, in the user's own names."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.common.units import clock, power
from pp_mer.restoration.inputs import Case
from pp_mer.restoration.results import part_power
from pp_mer.scheduling.model.demand import unaffected
from pp_mer.scheduling.plan import Plan
from pp_mer.tables.access import names, values

# At any one time, all that takes power away comes before all that brings it.
ORDER = ("isolate", "shed", "disconnect", "open", "return", "close", "drive", "repair", "connect", "pick up")
Action = tuple[float, str, str, int, str]  # the time, the kind, the element's table and index, the words


def _name(net: Net, table: str, label: int) -> str:
    """Name an element, with its kind unless the name already says it."""
    name = names(net, table, [label])[0]
    return name if table in ("mer", "crew") or table in name.lower() else f"{table} {name}"


def _switching(net: Net, case: Case, details: dict[str, pd.DataFrame]) -> Iterator[Action]:
    period_h, periods = case.problem.horizon.period_h, case.problem.horizon.periods
    states = details["switch"]["closed"].to_numpy().reshape(periods, -1)
    for t, row in np.argwhere(states != np.vstack([values(net.switch, "closed", True), states[:-1]])):
        label, switch, kind = net.switch.index[row], net.switch.iloc[row], "close" if states[t, row] else "open"
        table = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "bus"}[switch["et"]]
        where = f"{_name(net, 'bus', switch['bus'])}, {'to' if table == 'bus' else 'on'} {_name(net, table, switch['element'])}"
        yield t * period_h, kind, "switch", label, f"{kind.capitalize()} {_name(net, 'switch', label)} (at {where})"
    damaged, on = (details["line"][key].to_numpy().reshape(periods, -1) for key in ("damaged", "closed"))
    for t, row in np.argwhere(damaged != np.vstack([np.zeros(len(net.line), bool), damaged[:-1]])):
        line = _name(net, "line", label := net.line.index[row])
        words = (
            ("isolate", f"Isolate damaged {line}")
            if damaged[t, row]
            else ("return", f"Return repaired {line} to service")
        )
        yield t * period_h, words[0], "line", label, words[1]
    spare = ~values(net.line, "in_service", True)  # a tie that is a line out of service
    for t, row in np.argwhere((on != np.vstack([np.zeros(len(spare), bool), on[:-1]])) & spare):
        kind, label = "close" if on[t, row] else "open", net.line.index[row]
        yield t * period_h, kind, "line", label, f"{kind.capitalize()} tie {_name(net, 'line', label)}"


def _driving(net: Net, case: Case, details: dict[str, pd.DataFrame]) -> Iterator[Action]:
    end_h = case.problem.horizon.periods * case.problem.horizon.period_h

    def drive(table: str, label: int, trip: pd.Series) -> Iterator[Action]:
        if trip.from_bus != trip.to_bus and trip.arrive_h > trip.depart_h:
            way = f"from {_name(net, 'bus', trip.from_bus)} to {_name(net, 'bus', trip.to_bus)}"
            minutes = np.ceil(60 * (trip.arrive_h - trip.depart_h) - 1e-9)
            yield trip.depart_h, "drive", table, label, f"Drive {_name(net, table, label)} {way} ({minutes:.0f} min)"

    for trip in details["trip"].itertuples():
        unit, bus = _name(net, "mer", trip.mer), _name(net, "bus", trip.to_bus)
        yield from drive("mer", trip.mer, trip)
        yield trip.connected_h, "connect", "mer", trip.mer, f"Connect {unit} at {bus}"
        if trip.disconnected_h < end_h - 1e-9:
            yield trip.disconnected_h, "disconnect", "mer", trip.mer, f"Disconnect {unit} at {bus}"
    for job in details["crew"].itertuples():
        yield from drive("crew", job.crew, job)
        words = f"{_name(net, 'crew', job.crew)} repairs {_name(net, 'line', job.line)} until {clock(job.finish_h)}"
        yield job.arrive_h, "repair", "crew", job.crew, words


def _pickup(net: Net, case: Case, plan: Plan) -> Iterator[Action]:
    """Name each change of a served share. A lumped part goes by the bus that it hangs from."""
    problem, feeder = case.problem, case.baseline.feeder
    loads, nodes = problem.loads, len(problem.network.node)
    node, (demand, served) = loads.node[loads.part_load], part_power(case, plan.share)
    nominal = demand.mean(axis=0)
    total = np.bincount(node, nominal, nodes)
    share = np.array([np.bincount(node, nominal * row[loads.part_load], nodes) for row in plan.share]) / np.maximum(
        total, 1e-300
    )
    lumped = np.bincount(node, problem.network.node[node] != loads.part_node, nodes) > 0
    for t, row in enumerate(share):
        before = share[t - 1] if t else unaffected(problem).astype(float)
        for at in np.flatnonzero((np.abs(row - before) > 5e-4) & (total > 0)):
            bus = feeder.bus[min(problem.network.node[at], len(feeder.bus) - 1)]
            kind, where = "pick up" if row[at] > before[at] else "shed", "at and behind" if lumped[at] else "at"
            amount = f"{round(100 * row[at], 1):g} % ({power(served[t, node == at].sum())})"
            words = f"{kind.capitalize()} load {where} {_name(net, 'bus', bus)} to {amount}"
            yield t * problem.horizon.period_h, kind, "bus", bus, words


def action_list(net: Net, case: Case, plan: Plan, details: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """List all actions in the order in which to take them."""
    found = [*_switching(net, case, details), *_driving(net, case, details), *_pickup(net, case, plan)]
    found.sort(key=lambda action: (round(action[0], 9), ORDER.index(action[1])))
    frame = pd.DataFrame(found, columns=["time_h", "action", "element_type", "element", "text"])
    frame.insert(0, "period", (frame["time_h"].astype(float) / case.problem.horizon.period_h + 1e-9).astype(int))
    return frame
