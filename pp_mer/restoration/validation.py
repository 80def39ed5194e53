"""The check of a switching order: from a net and its steps to a summary."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

import numpy as np

from pp_mer.case.case import Case, Crew
from pp_mer.case.steps import (
    ASSUMED_CREW,
    CONTROL_ROOM,
    SAME_TIME_H,
    UNIT_TYPES,
    Order,
    Step,
    last_effect_h,
    names_crews,
)
from pp_mer.common.progress import silent
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, Progress
from pp_mer.errors import InputError
from pp_mer.feeder.damage import read_damage
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.replay.findings import StepViolation
from pp_mer.replay.result import ReplayResult, replay_order
from pp_mer.replay.run import Replay
from pp_mer.replay.workload import workload
from pp_mer.restoration.inputs import case_over, read_horizon
from pp_mer.restoration.validation_tables import detail_tables, period_table
from pp_mer.scheduling.problem import Horizon
from pp_mer.tables.access import designated, has_rows, store_results, stored_summary, values

_MOST_BUS_ROWS = 500_000  # in a table by step or period and bus
_ASSUMED_CREW_NOTE = f"The net has no crews, so crew {ASSUMED_CREW} is taken to wait at the first grid connection."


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
        last_steps: dict[int, Step] = {}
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


def check_in_service(net: Net, case: Case, steps: Order) -> None:
    """Refuse steps on what the net has out of service, or on a switch that stands at no end of its branch."""
    feeder = case.feeder

    def is_there(step: Step) -> bool:
        if step.element_type in UNIT_TYPES:
            return (step.element_type, step.element) in case.index.unit_of
        if step.element_type in ("switch", "ext_grid"):
            return case.switchgear.link_of(step.element_type, step.element) >= 0
        return True

    absent = [(step.element_type, step.element) for step in steps if not is_there(step)]
    crews = {crew.element for crew in case.crews}
    absent += [("crew", label) for step in steps for label in crews_of(step) - crews]
    buses = [step.bus for step in steps if step.bus is not None]
    absent += [("bus", bus) for bus in buses if not feeder.active[feeder.bus.get_loc(bus)]]
    if absent:
        which = ", ".join(designated(net, table, [label]) for table, label in dict.fromkeys(absent))
        raise InputError(
            f"The plan uses what is out of service in the net: {which}. Put it in service, or remove its steps."
        )


def _workload_figures(replay: Replay) -> tuple[dict[str, float | None], list[str]]:
    """Estimate the work of an order that names no crews. Return its figures, and notes."""
    if names_crews(replay.steps) or replay.case.rules.is_automated:
        return {"manual_operations": None, "crews_need_h": None}, []
    work = workload(replay)
    figures = {"manual_operations": work.manual_operations, "crews_need_h": work.end_h if work.end_h < np.inf else None}
    return figures, [] if replay.case.crews or not work.manual_operations else [_ASSUMED_CREW_NOTE]


def _case(net: Net, feeder: Feeder, horizon: Horizon, steps: Order) -> tuple[Case, list[str]]:
    """Read the case that an order acts on, with notes on what that assumes."""
    case = case_over(_before_breakdowns(net, steps), feeder, horizon)
    notes = [*feeder.notes, *case.notes, *case.devices.notes]
    if not has_rows(net, "crew") and any(ASSUMED_CREW in crews_of(step) for step in steps):
        case = replace(case, crews=[Crew(ASSUMED_CREW, feeder.grids[0].node)])
        notes.append(_ASSUMED_CREW_NOTE)
    check_in_service(net, case, steps)
    return case, notes


def check_order(
    net: Net,
    steps: Order,
    periods: int | None,
    period_h: float | None,
    isolation: str | None,
    start: datetime | None = None,
    phase_check: Callable[[ReplayResult], list[StepViolation]] | None = None,
    report: Progress = silent,
) -> Summary:
    """Replay steps in the order of their times, and put the results on the net."""
    feeder = read_feeder(net, isolation=isolation)
    horizon = _horizon(net, steps, periods, period_h)
    case, notes = _case(net, feeder, horizon, steps)
    order = np.argsort([_time(step) for step in steps], kind="stable")  # each step's position as given
    in_order = [steps[position] for position in order]
    report("Replaying the order", 1 / 4)
    result = replay_order(net, case, read_damage(net, feeder), horizon.period_h, in_order, start=start)
    by_phase = []
    if phase_check is not None:
        report("Checking each phase", 1 / 2)
        by_phase = phase_check(result)
        result.add_violations(by_phase)
    report("Making the tables", 3 / 4)
    work, work_notes = _workload_figures(result.replay)
    changes_only = max(len(steps), len(result.replay.intervals)) * len(feeder.bus) > _MOST_BUS_ROWS
    if changes_only:
        notes.append("The order is long for so large a net, so the tables by bus and by branch list only the changes.")

    failed = [position for position, _, _ in result.violations if position is not None]
    summary = Summary(
        ok=result.ok,
        first_failed_step=order[failed[0]] if failed else None,
        steps=len(steps),
        failed_steps=len(set(failed)),
        warnings=len(result.warnings),
        phases_ok=None if phase_check is None else not by_phase,
        **result.figures,
        **work,
        start=None if start is None else start.isoformat(),
        periods=horizon.periods,
        period_h=horizon.period_h,
        changes_only=changes_only,
        notes=notes + work_notes + result.notes,
    )
    store_results(net, "plan", summary, period_table(result), **detail_tables(result, order, changes_only))
    return summary
