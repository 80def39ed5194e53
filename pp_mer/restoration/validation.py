"""The check of a switching order, as the tables ``net.res_plan`` and ``net.res_plan_*``."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_mer.case.case import Case, Crew
from pp_mer.case.itinerary import CrewJob, MerTrip, tabulate, whereabouts
from pp_mer.case.steps import (
    ASSUMED_CREW,
    CONTROL_ROOM,
    SAME_TIME_H,
    UNIT_TYPES,
    Order,
    Step,
    last_effect_h,
    names_crews,
    step_table,
)
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.common.units import clock
from pp_mer.errors import InputError
from pp_mer.feeder.damage import read_damage
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.replay.checks import CheckedSnapshot
from pp_mer.replay.findings import StepViolation
from pp_mer.replay.result import ReplayResult, replay_order
from pp_mer.replay.run import Replay
from pp_mer.restoration.inputs import case_over, read_horizon
from pp_mer.restoration.results import MER_COLUMNS, by_period_and_element
from pp_mer.scheduling.problem import Horizon
from pp_mer.tables.access import has_rows, store_results, stored_summary, values

_STATE_COLUMNS = [
    *("live_buses", "microgrids", "demand_mw", "served_mw", "mer_mw"),
    *("min_vm_pu", "max_vm_pu", "max_loading_percent"),
]


def _horizon(net: Net, steps: Order, periods: int | None, period_h: float | None) -> Horizon:
    """Return the horizon that is given, else that of the net's own plan, else its options'; extended to the last step."""
    if has_rows(net, "res_restoration_summary"):
        planned = stored_summary(net, "restoration")
        if period_h is None:
            period_h = planned.period_h
        if periods is None and period_h == planned.period_h:
            periods = planned.periods
    horizon = read_horizon(net, periods, period_h)
    last_h = last_effect_h(steps)
    needed = math.ceil((last_h - SAME_TIME_H) / horizon.period_h)
    return read_horizon(net, max(horizon.periods, needed), horizon.period_h)


def _before_breakdowns(net: Net, steps: Order) -> Net:
    """Return a view of the net that still has the MERs and crews whose steps all lie before its last replan."""
    summaries = [stored_summary(net, run) for run in ("restoration", "order") if has_rows(net, f"res_{run}_summary")]
    replans_h = [each["replanned_from_h"] for each in summaries if each.get("replanned_from_h") is not None]
    if not replans_h:
        return net
    tables = {}
    for kind in ("mer", "crew"):
        last_steps = {}
        for step in sorted(steps, key=_time):
            labels = crews_of(step) if kind == "crew" else {step.element} if step.element_type == "mer" else set()
            last_steps |= dict.fromkeys(labels, step)
        has_stopped = [
            label
            for label, step in last_steps.items()
            if step.time_h <= max(replans_h) + SAME_TIME_H and (kind == "crew" or step.action not in ("connect", "set"))
        ]
        if has_stopped and has_rows(net, kind):
            in_service = values(net[kind], "in_service", True) | net[kind].index.isin(has_stopped)
            tables[kind] = net[kind].assign(in_service=in_service)
    return type(net)({**net, **tables})


def _time(step: Step) -> float:
    return round(step.time_h, 9)  # rounding noise must not reorder the steps of one time


def crews_of(step: Step) -> set[int]:
    """Return the crews that a step names."""
    named = {step.crew, step.element if step.element_type == "crew" else None}
    return {label for label in named if label is not None and label != CONTROL_ROOM}


def check_in_service(case: Case, steps: Order) -> None:
    """Refuse steps on what the net has out of service, or on a switch that stands at no end of its branch."""
    feeder = case.feeder

    def is_there(step: Step) -> bool:
        if step.element_type in UNIT_TYPES:
            return (step.element_type, step.element) in case.index.unit_of
        if step.element_type in ("switch", "ext_grid"):
            return case.switchgear.link_of(step.element_type, step.element) >= 0
        return True

    absent = [f"{step.element_type} {step.element}" for step in steps if not is_there(step)]
    crews = {crew.element for crew in case.crews}
    absent += [f"crew {label}" for step in steps for label in crews_of(step) - crews]
    buses = [step.bus for step in steps if step.bus is not None]
    absent += [f"bus {bus}" for bus in buses if not feeder.active[feeder.bus.get_loc(bus)]]
    if absent:
        raise InputError(
            f"The plan uses what is out of service in the net: {', '.join(dict.fromkeys(absent))}. "
            "Put it in service, or remove its steps."
        )


def _supply(checked: CheckedSnapshot) -> Array:
    """Say by bus what feeds it."""
    topology = checked.snapshot.topology
    supply = np.where(topology.fed, "grid", np.where(topology.live, "microgrid", "dead")).astype(object)
    return supply[: len(checked.snapshot.case.feeder.bus)]


def _voltages(checked: CheckedSnapshot) -> Array:
    feeder = checked.snapshot.case.feeder
    vm_pu = np.full(feeder.n_nodes, np.nan)
    if checked.flow is not None:
        vm_pu[checked.snapshot.point.nodes] = checked.flow.vm_pu
    return vm_pu[: len(feeder.bus)]


def _loadings(checked: CheckedSnapshot) -> Array:
    loading_percent = np.full(len(checked.snapshot.case.feeder.branches), np.nan)
    if checked.flow is not None:
        loading_percent[checked.snapshot.point.closed] = checked.flow.branch[:, 0]
    return loading_percent


def _state_table(case: Case, snapshots: Sequence[CheckedSnapshot]) -> pd.DataFrame:
    """Sum each snapshot up in a row."""
    rows = []
    for checked in snapshots:
        state = checked.snapshot.state
        vm_pu = pd.Series(_voltages(checked))
        rows.append(
            (
                np.count_nonzero(_supply(checked) != "dead"),
                len(state.formers),
                case.timeline.p_mw[state.period].sum(),
                checked.snapshot.served_mw.sum(),
                checked.unit_power()[case.index.mobile, 0].sum(),
                vm_pu.min(),
                vm_pu.max(),
                pd.Series(_loadings(checked)).max(),
            )
        )
    return pd.DataFrame(rows, columns=_STATE_COLUMNS)


def _bus_table(feeder: Feeder, snapshots: Sequence[CheckedSnapshot]) -> pd.DataFrame:
    shape = len(snapshots), len(feeder.bus)
    return by_period_and_element(
        "bus",
        feeder.bus,
        supply=np.array([_supply(each) for each in snapshots], object).reshape(shape),
        served_mw=np.reshape([each.snapshot.served_mw[: shape[1]] for each in snapshots], shape),
        vm_pu=np.reshape([_voltages(each) for each in snapshots], shape),
    )


def _branch_table(feeder: Feeder, snapshots: Sequence[CheckedSnapshot], element_type: str) -> pd.DataFrame:
    ids = feeder.branches.of(element_type)
    return by_period_and_element(
        element_type,
        feeder.branches.element[ids],
        closed=np.array([each.snapshot.topology.closed[ids] for each in snapshots]),
        damaged=np.array([each.snapshot.state.down[ids] for each in snapshots]),
        loading_percent=np.array([_loadings(each)[ids] for each in snapshots]),
    )


def _mer_table(replay: Replay) -> pd.DataFrame:
    case = replay.case
    rows = []
    for period, interval in enumerate(replay.intervals):
        power = interval.lasting.unit_power()
        for unit, mer in enumerate(case.mers, len(case.local_sources)):
            label = mer.unit.element
            start_bus = case.feeder.bus[mer.unit.node]
            state, bus = whereabouts(replay.movements.trips, label, start_bus, interval.start_h, interval.hours)
            energy_mwh = replay.stores.stored_mwh[period, unit]
            capacity_mwh = mer.store.max_mwh if mer.store else 0.0
            soc_percent = 100 * energy_mwh / capacity_mwh if capacity_mwh else np.nan
            rows.append((period, label, state, bus, *power[unit], energy_mwh, soc_percent))
    return pd.DataFrame(rows, columns=MER_COLUMNS)


def _period_table(result: ReplayResult) -> pd.DataFrame:
    lasting = [interval.lasting for interval in result.replay.intervals]
    service = result.service
    frame = pd.concat([service[["start_h", "end_h"]], _state_table(result.replay.case, lasting)], axis=1)
    frame["served_percent"] = (100 * frame["served_mw"] / frame["demand_mw"]).fillna(100.0)  # no demand, no outage
    frame[["weighted_demand_mw", "weighted_served_mw"]] = service[["weighted_demand_mw", "weighted_served_mw"]]
    ok = np.array([not each.violations for each in lasting])
    problem_times = [problem.time_h + SAME_TIME_H for problem in result.violations]
    ok[np.searchsorted(frame["start_h"], problem_times) - 1] = False  # also where only a step at its start fails
    frame["ac_ok"] = ok
    frame["customers_out"] = service["customers_out"]
    return frame


def _words_by_step(replay: Replay, found: list[StepViolation]) -> pd.Series:
    words = defaultdict(list)
    for position, time_h, violation in found:
        words[position].append(_problem_text(replay, position, time_h, violation.text))
    return pd.Series(["; ".join(words[position]) or None for position in range(len(replay.steps))], dtype=object)


def _step_table(result: ReplayResult, after_steps: Sequence[CheckedSnapshot]) -> pd.DataFrame:
    """Tabulate the steps in the order of their starts."""
    replay = result.replay
    is_timed = names_crews(replay.steps) or any(step.is_timed for step in replay.steps)
    steps = step_table(replay.steps, result.texts, timed=is_timed)
    frame = pd.concat([steps, _state_table(replay.case, after_steps)], axis=1)
    problems = _words_by_step(replay, result.violations)
    frame["ok"] = problems.isna()
    frame["problem"] = problems
    frame["warning"] = _words_by_step(replay, result.warnings)
    frame["customers_off"] = result.customers_off
    frame["customers_back"] = result.customers_back
    return frame


def _finding_table(found: list[StepViolation], order: Array) -> pd.DataFrame:
    rows = [
        (np.nan if position is None else order[position], time_h, *violation.subject, violation.text)
        for position, time_h, violation in found
    ]
    return pd.DataFrame(rows, columns=["step", "time_h", "cause", "element_type", "element", "text"])


def _problem_text(replay: Replay, position: int | None, time_h: float, text: str) -> str:
    """Add the time to the words of a problem that comes later than its step, unless they give it."""
    at_its_step = position is not None and time_h <= replay.steps[position].effect_h + SAME_TIME_H
    return text if at_its_step or clock(time_h) in text else f"from {clock(time_h)}, {text}"


def check_order(net: Net, steps: Order, periods: int | None, period_h: float | None, isolation: str | None) -> Summary:
    """Replay steps in the order of their times, and put the results on the net."""
    feeder = read_feeder(net, isolation=isolation)
    horizon = _horizon(net, steps, periods, period_h)
    case = case_over(_before_breakdowns(net, steps), feeder, horizon)
    notes = [*feeder.notes, *case.notes]
    if not has_rows(net, "crew") and any(ASSUMED_CREW in crews_of(step) for step in steps):
        case = replace(case, crews=[Crew(ASSUMED_CREW, feeder.grids[0].node)])
        notes.append("The net has no crews, so crew 0 is taken to wait at the first grid connection.")
    if names_crews(steps):
        notes += case.devices.notes
    damage = read_damage(net, feeder)
    check_in_service(case, steps)
    order = np.argsort([_time(step) for step in steps], kind="stable")  # each step's position as given
    result = replay_order(net, case, damage, horizon.period_h, [steps[position] for position in order])
    replay = result.replay
    problems = result.violations

    after_steps = [replay.history.after(position) for position in range(len(steps))]
    lasting = [interval.lasting for interval in replay.intervals]
    step_buses = _bus_table(feeder, after_steps).rename(columns={"period": "step"})
    trips = tabulate(replay.movements.trips, MerTrip)
    trips["disconnected_h"] = trips["disconnected_h"].clip(upper=result.end_h)
    jobs = tabulate(replay.movements.jobs, CrewJob)
    jobs["finish_h"] = jobs["finish_h"].replace(np.inf, result.end_h)
    details = {
        "step": _step_table(result, after_steps).set_axis(order).sort_index(),
        "step_bus": step_buses.assign(step=order[step_buses["step"]]),
        "problem": _finding_table(problems, order),
        "warning": _finding_table(result.warnings, order),
        "bus": _bus_table(feeder, lasting),
        "line": _branch_table(feeder, lasting, "line"),
        "trafo": _branch_table(feeder, lasting, "trafo"),
        "mer": _mer_table(replay),
        "trip": trips,
        "crew": jobs,
    }
    by_period = _period_table(result)
    failed = [position for position, _, _ in problems if position is not None]
    summary = Summary(
        ok=not problems,
        first_failed_step=order[failed[0]] if failed else None,
        steps=len(steps),
        failed_steps=len(set(failed)),
        warnings=len(result.warnings),
        **result.figures,
        periods=horizon.periods,
        period_h=horizon.period_h,
        notes=notes + result.notes,
    )
    store_results(net, "plan", summary, by_period, **details)
    return summary
