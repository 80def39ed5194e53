"""The check of a switching order, as the tables ``net.res_plan`` and ``net.res_plan_*``."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pp_mer.case.itinerary import CrewJob, MerTrip, tabulate, whereabouts
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.common.units import clock
from pp_mer.errors import InputError
from pp_mer.feeder.damage import read_damage
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.restoration.inputs import case_over, read_horizon
from pp_mer.restoration.metrics import FULL_PERCENT
from pp_mer.restoration.orders.judge import Moment
from pp_mer.restoration.orders.plant import Plant
from pp_mer.restoration.orders.replay import Problem, Replay, unit_power
from pp_mer.restoration.orders.steps import FIELD_ACTIONS, SAME_TIME_H, UNIT_TYPES, Step, step_table
from pp_mer.restoration.results import MER_COLUMNS, by_period_and_element
from pp_mer.roads.routing import NO_ROADS
from pp_mer.tables.access import has_rows, store_results, stored_summary
from pp_mer.tables.checks import table

_STATE_COLUMNS = [
    *("live_buses", "microgrids", "demand_mw", "served_mw", "mer_mw"),
    *("min_vm_pu", "max_vm_pu", "max_loading_percent"),
]


def _read_plant(
    net: Net, steps: Sequence[Step], periods: int | None, period_h: float | None, isolation: str | None
) -> Plant:
    """Read the net over the horizon: the one given, else that of its own plan, else its options'; and to the last step."""
    feeder = read_feeder(net, isolation=isolation)
    if has_rows(net, "res_restoration_summary"):
        planned = stored_summary(net, "restoration")
        if period_h is None:
            period_h = planned.period_h
        if periods is None and period_h == planned.period_h:
            periods = planned.periods
    horizon = read_horizon(net, periods, period_h)
    last_h = max((step.time_h for step in steps if step.action not in FIELD_ACTIONS), default=0.0)
    needed = math.ceil((last_h - SAME_TIME_H) / horizon.period_h)
    horizon = read_horizon(net, max(horizon.periods, needed), horizon.period_h)
    return Plant(net, case_over(net, feeder, horizon), read_damage(net, feeder), horizon.period_h)


def _check_in_service(plant: Plant, steps: Sequence[Step]) -> None:
    """Refuse steps on what the net has out of service, or on a switch that stands at no end of its branch."""
    crews = table(plant.net, "crew").index

    def is_there(step: Step) -> bool:
        key = step.element_type, step.element
        if step.element_type in UNIT_TYPES:
            return key in plant.unit_of
        if step.element_type == "switch":
            return plant.switch_link[plant.net.switch.index.get_loc(step.element)] >= 0
        if step.element_type == "crew":
            return step.element in crews
        return step.element_type != "ext_grid" or key in plant.link_of

    absent = [f"{step.element_type} {step.element}" for step in steps if not is_there(step)]
    dead_ends = [step.bus for step in steps if step.bus is not None and not plant.feeder.active[plant.node(step.bus)]]
    absent += [f"bus {bus}" for bus in dead_ends]
    if absent:
        raise InputError(
            f"The plan uses what is out of service in the net: {', '.join(dict.fromkeys(absent))}. "
            "Put it in service, or remove its steps."
        )


def _supply(moment: Moment) -> Array:
    """Say by bus what feeds it."""
    topology = moment.board.topology
    supply = np.where(topology.fed, "grid", np.where(topology.live, "microgrid", "dead")).astype(object)
    return supply[: len(moment.board.plant.feeder.bus)]


def _voltages(moment: Moment) -> Array:
    feeder = moment.board.plant.feeder
    vm_pu = np.full(feeder.n_nodes, np.nan)
    if moment.flow is not None:
        vm_pu[moment.state.nodes] = moment.flow.vm_pu
    return vm_pu[: len(feeder.bus)]


def _loadings(moment: Moment) -> Array:
    loading_percent = np.full(moment.board.plant.n_branches, np.nan)
    if moment.flow is not None:
        loading_percent[moment.state.closed] = moment.flow.branch[:, 0]
    return loading_percent


def _state_table(plant: Plant, moments: Sequence[Moment]) -> pd.DataFrame:
    """Sum each moment up in a row."""
    rows = []
    for moment in moments:
        vm_pu = pd.Series(_voltages(moment))
        rows.append(
            (
                np.count_nonzero(_supply(moment) != "dead"),
                len(moment.board.formers),
                plant.timeline.p_mw[moment.board.period].sum(),
                moment.served_mw.sum(),
                unit_power(moment)[len(plant.feeder.units) :, 0].sum(),
                vm_pu.min(),
                vm_pu.max(),
                pd.Series(_loadings(moment)).max(),
            )
        )
    return pd.DataFrame(rows, columns=_STATE_COLUMNS)


def _bus_table(plant: Plant, moments: Sequence[Moment]) -> pd.DataFrame:
    shape = len(moments), len(plant.feeder.bus)
    return by_period_and_element(
        "bus",
        plant.feeder.bus,
        supply=np.array([_supply(moment) for moment in moments], object).reshape(shape),
        served_mw=np.reshape([moment.served_mw[: shape[1]] for moment in moments], shape),
        vm_pu=np.reshape([_voltages(moment) for moment in moments], shape),
    )


def _branch_table(plant: Plant, moments: Sequence[Moment], element_type: str) -> pd.DataFrame:
    ids = plant.feeder.branches.of(element_type)
    return by_period_and_element(
        element_type,
        plant.feeder.branches.element[ids],
        closed=np.array([moment.board.topology.closed[ids] for moment in moments]),
        damaged=np.array([moment.board.down[ids] for moment in moments]),
        loading_percent=np.array([_loadings(moment)[ids] for moment in moments]),
    )


def _mer_table(replay: Replay) -> pd.DataFrame:
    plant = replay.plant
    rows = []
    for period, interval in enumerate(replay.intervals):
        power = unit_power(interval.lasting)
        for mer, start_bus in plant.fleet["bus"].items():
            unit = plant.unit_of["mer", mer]
            state, bus = whereabouts(replay.travel.trips, mer, start_bus, interval.start_h, interval.hours)
            energy_mwh = replay.energy_mwh[period, unit]
            capacity_mwh = plant.batteries[unit].max_mwh if unit in plant.batteries else 0.0
            soc_percent = 100 * energy_mwh / capacity_mwh if capacity_mwh else np.nan
            rows.append((period, mer, state, bus, *power[unit], energy_mwh, soc_percent))
    return pd.DataFrame(rows, columns=MER_COLUMNS)


def _weighted_mw(feeder: Feeder, demand_mw: Array, served_mw: Array) -> float:
    """Weigh what is served. At each bus it goes to the weightiest part of the demand first."""
    critical = feeder.critical
    if not critical.given:
        return float(served_mw.sum())
    nominal_mw = feeder.node_demand[0]
    scale = np.divide(demand_mw, nominal_mw, out=np.zeros(len(demand_mw)), where=nominal_mw > 0)
    critical_mw = critical.p_mw * scale[critical.node]
    parts = pd.DataFrame(
        {
            "node": np.append(critical.node, np.arange(feeder.n_nodes)),
            "p_mw": np.append(critical_mw, demand_mw - np.bincount(critical.node, critical_mw, feeder.n_nodes)),
            "weight": np.append(critical.weight, np.ones(feeder.n_nodes)),
        }
    ).sort_values("weight", ascending=False)
    ahead_mw = parts.groupby("node")["p_mw"].cumsum() - parts["p_mw"]
    return float((served_mw[parts["node"]] - ahead_mw).clip(0, parts["p_mw"]) @ parts["weight"])


def _period_table(replay: Replay, problems: list[Problem]) -> pd.DataFrame:
    plant = replay.plant
    moments = [interval.lasting for interval in replay.intervals]
    demand_mw = [plant.timeline.p_mw[moment.board.period] for moment in moments]
    frame = _state_table(plant, moments)
    frame.insert(0, "start_h", [interval.start_h for interval in replay.intervals])
    frame.insert(1, "end_h", [interval.end_h for interval in replay.intervals])
    frame["served_percent"] = (100 * frame["served_mw"] / frame["demand_mw"]).fillna(100.0)  # no demand, no outage
    frame["weighted_demand_mw"] = [_weighted_mw(plant.feeder, each, each) for each in demand_mw]
    frame["weighted_served_mw"] = [_weighted_mw(plant.feeder, d, m.served_mw) for d, m in zip(demand_mw, moments)]
    ok = np.array([not moment.findings for moment in moments])
    problem_times = [problem.time_h + SAME_TIME_H for problem in problems]
    ok[np.searchsorted(frame["start_h"], problem_times) - 1] = False  # also where only a step at its start fails
    frame["ac_ok"] = ok
    return frame


def _step_table(replay: Replay, moments: Sequence[Moment], problems: list[Problem]) -> pd.DataFrame:
    """Tabulate the steps in the order in which they were carried out."""
    words = defaultdict(list)
    for position, time_h, finding in problems:
        words[position].append(_problem_text(replay, position, time_h, finding.text))
    positions = range(len(replay.steps))
    steps = step_table(replay.steps, [replay.texts[position] for position in positions])
    frame = pd.concat([steps, _state_table(replay.plant, moments)], axis=1)
    frame["ok"] = np.array([position not in words for position in positions], bool)
    frame["problem"] = pd.Series(["; ".join(words.get(position, [])) or None for position in positions], dtype=object)
    return frame


def _problem_text(replay: Replay, position: int | None, time_h: float, text: str) -> str:
    """Add the time to the words of a problem that comes later than its step, unless they give it."""
    at_its_step = position is not None and time_h <= replay.steps[position].time_h + SAME_TIME_H
    return text if at_its_step or clock(time_h) in text else f"from {clock(time_h)}, {text}"


def _figures(periods: pd.DataFrame) -> dict[str, float | None]:
    hours = periods["end_h"] - periods["start_h"]
    weighted_unserved_mw = periods["weighted_demand_mw"] - periods["weighted_served_mw"]
    short = periods["served_percent"] < FULL_PERCENT
    return {
        "served_mwh": hours @ periods["served_mw"],
        "energy_not_served_mwh": max(hours @ (periods["demand_mw"] - periods["served_mw"]), 0.0),
        "weighted_energy_not_served_mwh": max(hours @ weighted_unserved_mw, 0.0),
        "time_to_recover_h": None if short.iloc[-1] else max(periods["end_h"][short], default=0.0),
    }


def _notes(replay: Replay) -> list[str]:
    plant = replay.plant
    notes = [*plant.feeder.notes, *plant.case.notes]
    if not len(plant.damage):
        notes.append("net.damage is empty, so the plan acts on an intact net.")
    has_drives = replay.travel.drives or replay.travel.jobs
    if has_drives and not has_rows(plant.net, "road_edge") and not has_rows(plant.net, "travel_time"):
        notes.append(NO_ROADS)
    if together := sum(step.with_next for step in replay.steps):
        notes.append(f"Steps that go together with the next ({together}) are held to the limits only after that one.")
    return notes


def check_order(
    net: Net, steps: Sequence[Step], periods: int | None, period_h: float | None, isolation: str | None
) -> Summary:
    """Replay steps in the order of their times, and put the results on the net."""
    plant = _read_plant(net, steps, periods, period_h, isolation)
    _check_in_service(plant, steps)
    order = np.argsort([round(step.time_h, 9) for step in steps], kind="stable")  # each step's position as given
    replay = Replay(plant, [steps[position] for position in order])
    problems = replay.problems()

    after_steps = [moment for interval in replay.intervals for moment in interval.after_steps.values()]
    lasting = [interval.lasting for interval in replay.intervals]
    step_buses = _bus_table(plant, after_steps).rename(columns={"period": "step"})
    trips = tabulate(replay.travel.trips, MerTrip)
    trips["disconnected_h"] = trips["disconnected_h"].clip(upper=replay.end_h)
    jobs = tabulate(replay.travel.jobs, CrewJob)
    jobs["finish_h"] = jobs["finish_h"].replace(np.inf, replay.end_h)
    problem_rows = [
        (np.nan if position is None else order[position], time_h, *finding[:4])
        for position, time_h, finding in problems
    ]
    details = {
        "step": _step_table(replay, after_steps, problems).set_axis(order).sort_index(),
        "step_bus": step_buses.assign(step=order[step_buses["step"]]),
        "problem": pd.DataFrame(problem_rows, columns=["step", "time_h", "cause", "element_type", "element", "text"]),
        "bus": _bus_table(plant, lasting),
        "line": _branch_table(plant, lasting, "line"),
        "trafo": _branch_table(plant, lasting, "trafo"),
        "mer": _mer_table(replay),
        "trip": trips,
        "crew": jobs,
    }
    by_period = _period_table(replay, problems)
    failed = [position for position, _, _ in problems if position is not None]
    summary = Summary(
        ok=not problems,
        first_failed_step=order[min(failed)] if failed else None,
        steps=len(steps),
        failed_steps=len(set(failed)),
        **_figures(by_period),
        periods=plant.periods,
        period_h=plant.period_h,
        notes=_notes(replay),
    )
    store_results(net, "plan", summary, by_period, **details)
    return summary
