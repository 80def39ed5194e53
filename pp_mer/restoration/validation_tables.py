"""A replayed order as the tables ``net.res_plan`` and ``net.res_plan_*``."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pp_mer.case.itinerary import CrewJob, MerTrip, tabulate, whereabouts
from pp_mer.case.steps import (
    SAME_TIME_H,
    names_crews,
    step_table,
)
from pp_mer.common.types import Array
from pp_mer.feeder.view import Feeder
from pp_mer.replay.checks import CheckedSnapshot
from pp_mer.replay.findings import StepViolation
from pp_mer.replay.result import SUPPLIES, ReplayResult, supply_codes
from pp_mer.replay.run import Replay
from pp_mer.restoration.results import MER_COLUMNS

_STATE_COLUMNS = [
    *("live_buses", "microgrids", "demand_mw", "served_mw", "mer_mw"),
    *("min_vm_pu", "max_vm_pu", "max_loading_percent"),
]
_BUS_COLUMNS = {"period": "int64", "bus": "int64", "supply": "object", "served_mw": "float64", "vm_pu": "float64"}
_Rows = tuple[Array, dict[str, Array]]  # by element in one state: a number for its status, and its columns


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


def _extremes(values: Array) -> tuple[float, float]:
    return (values.min(), values.max()) if len(values) else (np.nan, np.nan)


def _state_row(checked: CheckedSnapshot) -> tuple:
    snapshot = checked.snapshot
    case = snapshot.case
    vm_pu = _voltages(checked)
    return (
        np.count_nonzero(supply_codes(snapshot)),
        len(snapshot.state.formers),
        case.timeline.p_mw[snapshot.state.period].sum(),
        snapshot.served_mw.sum(),
        checked.unit_power()[case.index.mobile, 0].sum(),
        *_extremes(vm_pu[~np.isnan(vm_pu)]),
        np.nan if checked.flow is None else _extremes(checked.flow.branch[:, 0])[1],
    )


def _state_table(snapshots: Sequence[CheckedSnapshot]) -> pd.DataFrame:
    """Sum each snapshot up in a row."""
    rows = {key: _state_row(each) for key, each in {id(each): each for each in snapshots}.items()}
    return pd.DataFrame([rows[id(each)] for each in snapshots], columns=_STATE_COLUMNS)


def _element_table(element_type: str, labels: Array, rows: Iterable[_Rows], changes_only: bool) -> pd.DataFrame:
    """Stack one state after the other. With ``changes_only``, an element has a row only where its status changes."""
    parts = defaultdict(list)
    before = None
    for number, (status, columns) in enumerate(rows):
        kept = status != before if changes_only and before is not None else np.ones(len(labels), bool)
        before = status
        parts["period"].append(np.full(np.count_nonzero(kept), number))
        for name, cells in {element_type: labels, **columns}.items():
            parts[name].append(cells[kept])
    return pd.DataFrame({name: np.concatenate(cells) for name, cells in parts.items()})


def _bus_rows(checked: CheckedSnapshot) -> _Rows:
    snapshot = checked.snapshot
    codes = supply_codes(snapshot)
    columns = {"supply": SUPPLIES[codes], "served_mw": snapshot.served_mw[: len(codes)], "vm_pu": _voltages(checked)}
    return 2 * codes + snapshot.supplied_share[: len(codes)], columns


def _bus_table(feeder: Feeder, snapshots: Sequence[CheckedSnapshot], changes_only: bool) -> pd.DataFrame:
    if not snapshots:
        return pd.DataFrame(columns=list(_BUS_COLUMNS)).astype(_BUS_COLUMNS)
    return _element_table("bus", feeder.bus.to_numpy(np.int64), map(_bus_rows, snapshots), changes_only)


def _branch_table(
    feeder: Feeder, snapshots: Sequence[CheckedSnapshot], element_type: str, changes_only: bool
) -> pd.DataFrame:
    ids = feeder.branches.of(element_type)

    def rows(checked: CheckedSnapshot) -> _Rows:
        closed = checked.snapshot.topology.closed[ids]
        damaged = checked.snapshot.state.down[ids]
        return closed + 2 * damaged, {"closed": closed, "damaged": damaged, "loading_percent": _loadings(checked)[ids]}

    return _element_table(element_type, feeder.branches.element[ids], map(rows, snapshots), changes_only)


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


def period_table(result: ReplayResult) -> pd.DataFrame:
    lasting = [interval.lasting for interval in result.replay.intervals]
    service = result.service
    frame = pd.concat([service[["start_h", "end_h"]], _state_table(lasting)], axis=1)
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
    frame = pd.concat([steps, _state_table(after_steps)], axis=1)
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
    time = replay.names.time(time_h)
    return text if at_its_step or time in text else f"from {time}, {text}"


def detail_tables(result: ReplayResult, order: Array, changes_only: bool) -> dict[str, pd.DataFrame]:
    """Return the tables ``res_plan_*``. ``order`` has each replayed step's position as the user gave it."""
    replay = result.replay
    feeder = replay.case.feeder
    after_steps = [replay.history.after(position) for position in range(len(order))]
    lasting = [interval.lasting for interval in replay.intervals]
    by_effect = np.array(sorted(replay.history.of_step, key=replay.history.of_step.__getitem__), int)
    step_buses = _bus_table(feeder, [after_steps[position] for position in by_effect], changes_only)
    step_buses = step_buses.rename(columns={"period": "step"})
    trips = tabulate(replay.movements.trips, MerTrip)
    trips["disconnected_h"] = trips["disconnected_h"].clip(upper=result.end_h)
    jobs = tabulate(replay.movements.jobs, CrewJob)
    jobs["finish_h"] = jobs["finish_h"].replace(np.inf, result.end_h)
    return {
        "step": _step_table(result, after_steps).set_axis(order).sort_index(),
        "step_bus": step_buses.assign(step=order[by_effect[step_buses["step"]]]),
        "problem": _finding_table(result.violations, order),
        "warning": _finding_table(result.warnings, order),
        "island": result.islands.assign(step=result.islands["step"].map(dict(enumerate(order))).astype(float)),
        "bus": _bus_table(feeder, lasting, changes_only),
        "line": _branch_table(feeder, lasting, "line", changes_only),
        "trafo": _branch_table(feeder, lasting, "trafo", changes_only),
        "mer": _mer_table(replay),
        "trip": trips,
        "crew": jobs,
    }
