"""An order's result tables, its figures, and the assumptions that it rests on."""

import numpy as np
import pandas as pd

from pp_mer.case.sources import capacity_notes, storage_notes
from pp_mer.case.steps import CONTROL_ROOM, FORM, Order, step_table
from pp_mer.common.arguments import listing
from pp_mer.common.units import minutes
from pp_mer.hazard.flood import flood_notes
from pp_mer.replay.findings import StepViolation
from pp_mer.replay.run import Replay
from pp_mer.replay.work import earths_after
from pp_mer.restoration.field.correction import JudgedOrder
from pp_mer.restoration.field.incident import FieldIncident
from pp_mer.restoration.field.waits import wait_table
from pp_mer.tables.access import designations
from pp_mer.tables.checks import table

_OPERATIONS = ("open", "close", "cut", "rejoin", "shed", "pick up", "curtail", "release", "earth", "unearth")
_LINE_STATES = np.array(["earthed", "damaged", "open", "grid", "microgrid", "dead"], object)


def order_table(order: JudgedOrder) -> pd.DataFrame:
    """Tabulate the steps with their words, and the customers off and back at each."""
    result = order.result
    frame = step_table(order.steps, result.texts, timed=True)
    return frame.assign(customers_off=result.customers_off, customers_back=result.customers_back)


def _finding_table(found: list[StepViolation]) -> pd.DataFrame:
    rows = [(np.nan if step is None else step, time_h, *each.subject, str(each)) for step, time_h, each in found]
    return pd.DataFrame(rows, columns=["step", "time_h", "cause", "element_type", "element", "text"])


def _bus_table(incident: FieldIncident, supply: pd.DataFrame, end_h: float) -> pd.DataFrame:
    """Tabulate when each bus that goes dark first has power again, when for good, and when from the grid for good."""
    feeder, graph = incident.case.feeder, incident.dispatcher.graph
    until_h = supply.groupby("bus")["time_h"].shift(-1).fillna(np.inf)
    is_out = supply["supply"].isin(["dead", "shed"])

    def end_of_last(marked: pd.Series) -> pd.Series:
        return until_h[marked].groupby(supply["bus"]).max().replace(np.inf, np.nan)

    restored_h = end_of_last(is_out)
    was_out = is_out.groupby(supply["bus"]).shift(fill_value=False)
    first_restored_h = supply["time_h"][was_out & ~is_out].groupby(supply["bus"]).min()
    nodes = feeder.bus.get_indexer(restored_h.index)
    columns = {
        "bus": restored_h.index.to_numpy(),
        "section": graph.section_of_node[nodes],
        "customers": incident.dispatcher.customers[nodes],
        "dark_h": (until_h.clip(upper=end_h) - supply["time_h"])[is_out].groupby(supply["bus"]).sum().to_numpy(),
        "outages": (is_out & ~was_out).groupby(supply["bus"]).sum()[restored_h.index].to_numpy(),
        "first_restored_h": first_restored_h.reindex(restored_h.index).to_numpy(),
        "restored_h": restored_h.to_numpy(),
        "on_grid_h": end_of_last(supply["supply"] != "grid")[restored_h.index].to_numpy(),
    }
    return pd.DataFrame(columns)


def _line_table(incident: FieldIncident, buses: pd.DataFrame) -> pd.DataFrame:
    """Give each line that is normally closed the times of the later of its two buses, so that a map shows sections."""
    feeder = incident.case.feeder
    branches = feeder.branches
    lines = np.flatnonzero((branches.table == "line") & branches.closed)
    ends = pd.DataFrame({"line": branches.element[lines].repeat(2), "bus": feeder.bus[branches.ends[lines].ravel()]})
    times = ["first_restored_h", "restored_h", "on_grid_h"]
    rows = ends.merge(buses, on="bus").sort_values(times).drop_duplicates("line", keep="last")
    return rows.sort_values("line", ignore_index=True)[["line", "section", *times]]


def _line_state_table(replay: Replay) -> pd.DataFrame:
    """Tabulate each line's state before the first step, and each change by the step after which it is found."""
    history, branches = replay.history, replay.case.feeder.branches
    lines = branches.of("line")
    node = branches.ends[lines, 0]
    earths = earths_after(history, replay.steps)
    before = np.full(len(lines), -1)
    parts = []
    for number, event in enumerate(history.events):
        if event.position is None and number:
            continue
        state, topology = event.checked.snapshot.state, event.checked.snapshot.topology
        is_earthed = np.isin(lines, list(earths[number]))
        conditions = [is_earthed, state.down[lines], ~topology.closed[lines], topology.fed[node], topology.live[node]]
        now = np.select(conditions, range(len(conditions)), len(conditions))
        changed = np.flatnonzero(now != before)
        step = np.nan if event.position is None else float(event.position)
        parts.append((np.full(len(changed), step), branches.element[lines[changed]], _LINE_STATES[now[changed]]))
        before = now
    return pd.DataFrame({name: np.concatenate(cells) for name, cells in zip(("step", "line", "state"), zip(*parts))})


def _damage_table(incident: FieldIncident, order: JudgedOrder) -> pd.DataFrame:
    """Tabulate when each damage is repaired, and by which crew."""
    damage = incident.damage
    crew_of = {(step.element_type, step.element): step.crew for step in order.steps if step.action == "repair"}
    repaired_h = order.result.situation_at(order.result.end_h).repaired_h
    columns = {
        "damage": damage.row,
        "element_type": damage.element_type.astype(object),
        "element": damage.element,
        "failed_h": damage.failed_h,
        "crew": np.array([crew_of.get(key) for key in zip(damage.element_type, damage.element)], float),
        "repaired_h": np.where(np.isinf(repaired_h), np.nan, repaired_h),
    }
    return pd.DataFrame(columns)


def detail_tables(incident: FieldIncident, order: JudgedOrder) -> dict[str, pd.DataFrame]:
    """Return the tables ``res_order_*``."""
    result = order.result
    buses = _bus_table(incident, result.supply, result.end_h)
    return {
        "service": result.service,
        "supply": result.supply,
        "bus": buses,
        "line": _line_table(incident, buses),
        "line_state": _line_state_table(result.replay),
        "damage": _damage_table(incident, order),
        "wait": wait_table(result.replay),
        "island": result.islands,
        "problem": _finding_table([*order.past_violations, *order.violations]),
        "warning": _finding_table(result.warnings),
    }


def count_work(steps: Order) -> dict[str, int]:
    """Count the operations by crews and from afar, the repairs, and the islands."""
    crews = [step.crew for step in steps if step.action in _OPERATIONS]
    return {
        "field_operations": sum(crew != CONTROL_ROOM for crew in crews),
        "remote_operations": crews.count(CONTROL_ROOM),
        "repairs": sum(step.action == "repair" for step in steps),
        "islands": sum(step.action == "connect" and step.mode == FORM for step in steps),
    }


def _assumed_numbers(incident: FieldIncident, steps: Order) -> list[str]:
    """Name each number of the rules that the order rests on, and the user has not stated."""
    rules, net = incident.case.rules, incident.net
    if rules.is_automated:
        return ['The rules are "ideal": no operation takes time, and every switch and load is set from afar.']
    actions = {step.action for step in steps}
    last_h = max((step.effect_h for step in steps), default=0.0)
    has_islands = any(step.mode == FORM for step in steps)
    numbers = {
        "patrol_h": (True, "each damage is known at once"),
        "cut_h": ("cut" in actions, f"a cut takes {minutes(rules.cut_h)}, and its rejoin as long"),
        "earth_h": ("earth" in actions, f"earthing takes {minutes(rules.earth_h)} each way"),
        "load_switch_h": (
            bool(actions & {"shed", "curtail"}),
            f"taking a bus off takes {minutes(rules.load_switch_h)}",
        ),
        "shift_h": (last_h > rules.shift_h, f"crews work {rules.shift_h:g} h and rest {rules.rest_h:g}"),
        "cold_load_factor": (
            True,
            f"demand is {rules.cold_load_factor:g} times normal after {rules.cold_after_h:g} h off",
        ),
        "reserve_percent": (has_islands, f"an island keeps {rules.reserve_percent:g} % in reserve"),
        "refuel_h": ("refuel" in actions, f"a tanker refuels a running generator in {minutes(rules.refuel_h)}"),
    }
    assumed = [f"{words} ({key})" for key, (matters, words) in numbers.items() if matters and key not in rules.stated]
    notes = [f"Assumed, until you set the option named: {'; '.join(assumed)}."] if assumed else []
    if "operate_h" not in net.switch or net.switch["operate_h"].isna().any():
        notes.append(
            f'Without switch["operate_h"], a manual switch takes {minutes(rules.manual_h)}, '
            f"and a remote one {minutes(rules.remote_h)}."
        )
    return notes


def _fleet_notes(incident: FieldIncident) -> list[str]:
    net, case = incident.net, incident.case
    rows, rules = table(net, "mer"), case.rules
    if rows.empty:
        return []
    has_time = rows["connect_h"].notna() | case.stations.connect_h.any() | rules.is_automated
    step = f"{rules.generator_step_percent:g} % of a generator's rating, or {rules.inverter_step_percent:g} % of an inverter's"
    assumptions = {
        f"no connect_h, so connected in {rules.connect_h:g} h": ~has_time,
        f"no max_step_percent, so one step adds at most {step}": rows["max_step_percent"].isna()
        & (not rules.is_automated),
        "no fuel_mwh, so refuelled without a step": (rows["type"] == "generator") & rows["fuel_mwh"].isna(),
        "not used, since a unit that forms an island must give its earth reference": ~rows["earthing"],
    }
    notes = [
        f"{listing(designations(net, 'mer', rows.index[marked]))}: {words}."
        for words, marked in assumptions.items()
        if marked.any()
    ]
    if not case.stations.is_stated:
        notes.append("No stations are given, so MERs can connect at any three-phase bus up to medium voltage.")
    return notes + capacity_notes(net, rows)


def assumptions(incident: FieldIncident, order: JudgedOrder) -> list[str]:
    """Say all that an order rests on and the net does not state."""
    net, case = incident.net, incident.case
    notes = [*incident.notes, *case.devices.notes, *_assumed_numbers(incident, order.steps), *_fleet_notes(incident)]
    if case.notes and case.rules.cold_load_factor > 1:
        notes.append("Cold load is not held against a limit that the intact net already breaks.")
    notes += [*order.result.notes, *incident.dispatcher.notes, *case.feeder.notes, *case.notes, *flood_notes(net)]
    if any(unit.table == "storage" and unit.forming for unit in case.feeder.units):
        notes += storage_notes(net)
    return list(dict.fromkeys(notes))
