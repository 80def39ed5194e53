"""A plan's result tables as a switching order, in which every step leaves a state that holds."""

import logging
from collections.abc import Iterator
from math import nan

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.restoration.inputs import Case
from pp_mer.restoration.orders.board import Board, Setting
from pp_mer.restoration.orders.desk import Target
from pp_mer.restoration.orders.judge import Judge, Moment, at_fault
from pp_mer.restoration.orders.plant import Plant
from pp_mer.restoration.orders.steps import BRANCH_TYPES, FIELD_ACTIONS, FORM, SAME_TIME_H, Step, step_table
from pp_mer.restoration.orders.transition import Tactic, transition
from pp_mer.restoration.orders.wording import describe, describe_drive, describe_repair

logger = logging.getLogger(__name__)

# For a period in which the plain way does not hold.
_OTHER_TACTICS = (
    Tactic(load_first=True),
    Tactic(in_stages=True),
    Tactic(in_stages=True, grid_in_stages=True),
    Tactic(unload=False),
    Tactic(unload=True),
    Tactic(unload=True, in_stages=True, grid_in_stages=True),
    Tactic(relieve=True),
    Tactic(unload=True, relieve=True),
    Tactic(lighten=True),
    Tactic(set_first=True),
    Tactic(unload=False, preload=True, in_stages=True),
)
_SAME_OUTPUT_MW = 1e-7  # a unit that is so near its normal output needs no setpoint
_SHARE_DIGITS = 6  # loads whose shares agree so far make one step
_LEAST_SHARE_CHANGE = 1e-4  # less is a solver's rounding, and no step for an operator


# What the plan wants in each period


def _by_period(plant: Plant, frame: pd.DataFrame, column: str, dtype: type) -> Array:
    return frame[column].to_numpy(dtype).reshape(plant.periods, -1)


def _by_node(plant: Plant, by_bus: Array, star_value: float | bool) -> Array:
    """Give the star nodes of three-winding transformers, which follow the buses, a value too."""
    return np.pad(by_bus, (0, plant.feeder.n_nodes - len(by_bus)), constant_values=star_value)


def _damage_by_period(plant: Plant, case: Case, details: dict[str, pd.DataFrame]) -> Array:
    """Mark, by period and entry of the damage, what the plan keeps out of service."""
    isolated = case.problem.outages.down(case.problem.horizon)  # for a crew's job, only up to the earliest repair
    for entry, (kind, element) in enumerate(zip(plant.damage.element_type, plant.damage.element)):
        if kind in details:
            rows = details[kind]
            isolated[:, entry] = rows["damaged"][rows[kind] == element]
    return isolated


def _dispatch(
    plant: Plant, period: int, live: Array, details: dict[str, pd.DataFrame]
) -> tuple[dict[int, Setting], Array]:
    """Return the setting of each unit that is connected, and by node the share of its passive generation."""
    # A unit that the source table leaves out is idle.
    idle = np.flatnonzero(~plant.passive[: len(plant.feeder.units)] & live[plant.unit_node[: len(plant.feeder.units)]])
    settings = {unit: Setting(plant.units[unit].node, p_mw=0.0, q_mvar=0.0) for unit in idle.tolist()}
    fleet = details["mer"]
    for row in fleet[(fleet["period"] == period) & (fleet["state"] == "connected")].itertuples():
        settings[plant.unit_of["mer", row.mer]] = Setting(plant.node(row.bus), p_mw=0.0, q_mvar=0.0)

    available_mw = plant.available_mw(period)
    offers = plant.passive & (available_mw > 0) & live[plant.unit_node]
    generation_share = np.full(plant.feeder.n_nodes, nan)
    generation_share[plant.unit_node[offers]] = 0.0

    sources = details["source"]
    for row in sources[(sources["period"] == period) & ~sources["grid"].astype(bool)].itertuples():
        unit = plant.unit_of[row.element_type, row.element]
        if not plant.passive[unit]:
            settings[unit] = Setting(plant.node(row.bus), row.slack, row.p_mw, row.q_mvar, row.vm_pu)
        elif offers[unit]:
            generation_share[plant.unit_node[unit]] = row.p_mw / available_mw[unit]
    return settings, generation_share


def _left_to_themselves(plant: Plant, period: int, settings: dict[int, Setting]) -> dict[int, Setting]:
    """Drop the setpoints of those of the net's own units that run just as they would with none."""
    normal_units = plant.timeline.units(plant.feeder, period) if settings else []
    found = dict(settings)
    for unit, setting in settings.items():
        if unit >= len(normal_units) or setting.forms or normal_units[unit].table == "gen":  # a gen holds a voltage
            continue
        normal = normal_units[unit]
        if np.hypot(setting.p_mw - normal.p_mw, setting.q_mvar - normal.q_mvar) <= _SAME_OUTPUT_MW:
            found[unit] = Setting(setting.node)
    return found


def _steadied(shares: Array, before: Array) -> Array:
    """Round shares, and give those that are next to 0, to 1 or to what they were before that value."""
    shares = shares.clip(0, 1).round(_SHARE_DIGITS)
    for settled in (before, 0.0, 1.0):
        shares = np.where(np.abs(shares - settled) < _LEAST_SHARE_CHANGE, settled, shares)
    return shares


def _targets(plant: Plant, case: Case, details: dict[str, pd.DataFrame]) -> Iterator[Target]:
    branches = plant.feeder.branches
    isolated = _damage_by_period(plant, case, details)
    switch_closed = _by_period(plant, details["switch"], "closed", bool)
    line_closed = _by_period(plant, details["line"], "closed", bool)
    supply = _by_period(plant, details["bus"], "supply", object)
    served_share = _by_period(plant, details["bus"], "served_share", float)
    spare_lines = [line for line in branches.of("line").tolist() if not branches.present[line]]

    load_share = np.ones(plant.feeder.n_nodes)
    generation_share = np.ones(plant.feeder.n_nodes)
    for period in range(plant.periods):
        time_h = period * plant.period_h
        live = _by_node(plant, supply[period] != "dead", False)
        served = np.where(live & plant.has_demand, _by_node(plant, served_share[period], nan), nan)
        settings, generated = _dispatch(plant, period, live, details)
        load_share = _steadied(served, load_share)
        generation_share = _steadied(generated, generation_share)
        yield Target(
            time_h=time_h,
            down=isolated[period] & (plant.damage.failed_h <= time_h + SAME_TIME_H),
            isolated=isolated[period],
            switch_closed=switch_closed[period],
            spare_closed={line: line_closed[period, line] for line in spare_lines},
            live=live,
            fed=_by_node(plant, supply[period] == "grid", False),
            load_share=load_share,
            generation_share=generation_share,
            settings=_left_to_themselves(plant, period, settings),
        )


# An order that holds


def _failing(moments: list[Moment]) -> list[int]:
    """List the moments of one period whose steps break a limit that the period's own state keeps."""
    if len(moments) <= 2:  # a single step leads straight to that state
        return []
    before, *after_steps = moments
    if after_steps[-1].findings:  # no order mends a plan that does not hold
        return []
    return [i for i, findings in enumerate(at_fault(before, after_steps), 1) if findings]


def _is_abrupt(step: Step | None) -> bool:
    """Tell whether a step moves a switch or starts an island. Unlike a change of output, that cannot be ramped."""
    assert step is not None
    return step.element_type in ("switch", *BRANCH_TYPES) or (step.action == "connect" and step.mode == FORM)


def _badness(moments: list[Moment]) -> tuple[int, bool, int]:
    """Rank the ways through one period. It is worst if an abrupt step has to go together with another."""
    failing = _failing(moments)
    return sum(_is_abrupt(moments[i].step) for i in failing), bool(failing), len(moments)


def _examined(judge: Judge, by_period: list[list[Moment]]) -> list[list[Moment]]:
    """Run the power flows of all these periods' steps at once."""
    judge.examine([moment for moments in by_period if len(moments) > 2 for moment in moments])
    return by_period


def _safe_order(plant: Plant, targets: list[Target]) -> list[list[Moment]]:
    """Return the moments of each period, under the shortest tactic that holds there, or else the least bad."""
    judge = Judge(plant)

    def go_through(tactics: list[Tactic]) -> list[list[Moment]]:
        board = Board(plant)
        return _examined(judge, [transition(board, *pair) for pair in zip(targets, tactics)])

    chosen = [Tactic()] * len(targets)
    plain = go_through(chosen)
    troubled = [period for period, moments in enumerate(plain) if _failing(moments)]
    if not troubled:
        return plain
    ways = {(period, Tactic()): plain[period] for period in troubled}
    trials = {
        (period, tactic): transition(plain[period][0].board.copy(), targets[period], tactic)
        for period in troubled
        for tactic in _OTHER_TACTICS
    }
    _examined(judge, list(trials.values()))
    ways |= trials
    for period in troubled:
        chosen[period] = min((Tactic(), *_OTHER_TACTICS), key=lambda tactic: _badness(ways[period, tactic]))
    # A tactic may leave the dark parts otherwise than the plain way did, so the periods are joined anew.
    return go_through(chosen)


def _switching(plant: Plant, targets: list[Target]) -> Iterator[tuple[Step, str]]:
    """Yield the steps that act on the net. One that holds in no order goes together with the next."""
    for moments in _safe_order(plant, targets):
        failing = _failing(moments)
        for i in range(1, len(moments)):
            step = moments[i].step
            assert step is not None
            if i in failing:
                logger.info("At %g h, a step alone would not hold: %s", step.time_h, moments[i].findings[0].text)
                step = step._replace(with_next=True)
            yield step, describe(moments[i - 1].board, step)


# Drives and repairs


def _drives(plant: Plant, kind: str, trips: pd.DataFrame) -> Iterator[tuple[Step, str]]:
    """Yield the drives of the MERs or the crews, but for those that take no time."""
    for trip in trips[(trips["from_bus"] != trips["to_bus"]) & (trips["arrive_h"] > trips["depart_h"])].itertuples():
        label = getattr(trip, kind)
        text = describe_drive(plant, kind, label, trip.from_bus, trip.to_bus, trip.arrive_h - trip.depart_h)
        yield Step(trip.depart_h, "drive", kind, label, trip.to_bus), text


def _repairs(plant: Plant, jobs: pd.DataFrame) -> Iterator[tuple[Step, str]]:
    for job in jobs.itertuples():
        for entry in np.flatnonzero(plant.damage.row == job.damage).tolist():
            step = Step(job.arrive_h, "repair", "crew", job.crew, job.to_bus, damage=job.damage)
            yield step, describe_repair(plant, job.crew, entry, job.finish_h)


def action_list(net: Net, case: Case, details: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """List all steps in the order in which to take them. ``details`` are the plan's result tables, by name."""
    plant = Plant(net, case.baseline, case.damage, case.problem.horizon.period_h)
    worded = [
        *_switching(plant, list(_targets(plant, case, details))),
        *_drives(plant, "mer", details["trip"]),
        *_drives(plant, "crew", details["crew"]),
        *_repairs(plant, details["crew"]),
    ]
    # Times are rounded so that floating-point noise cannot send a MER off before it is disconnected.
    worded.sort(key=lambda each: (round(each[0].time_h, 9), each[0].action in FIELD_ACTIONS))
    frame = step_table([step for step, _ in worded], [text for _, text in worded])
    frame.insert(0, "period", ((frame["time_h"] + SAME_TIME_H) / plant.period_h).astype("int64"))
    return frame
