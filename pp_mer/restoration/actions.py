"""A plan as a switching order, in which every step leaves a state that holds."""

import logging
from collections.abc import Iterator
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.itinerary import CrewJob
from pp_mer.common.types import Array, Net
from pp_mer.restoration.inputs import Incident
from pp_mer.restoration.orders.board import Board, Setting
from pp_mer.restoration.orders.desk import Target
from pp_mer.restoration.orders.judge import Judge, at_fault
from pp_mer.restoration.orders.lookout import Forecast
from pp_mer.restoration.orders.plant import Plant
from pp_mer.restoration.orders.steps import FIELD_ACTIONS, SAME_TIME_H, Step, step_table
from pp_mer.restoration.orders.transition import Way, transition
from pp_mer.restoration.orders.wording import describe, describe_drive, describe_repair
from pp_mer.restoration.plan import RestorationPlan

logger = logging.getLogger(__name__)

_SAME_OUTPUT_MW = 1e-7  # a unit that is so near its normal output needs no setpoint
_SHARE_DIGITS = 6  # loads whose shares agree so far make one step
_LEAST_SHARE_CHANGE = 1e-4  # less is a solver's rounding, and no step for an operator
# Two power flows that agree so far differ by less than half the judge's tolerance.
_SAME_VM_PU = 4e-5
_SAME_PERCENT = 0.04


# What the plan wants in each period


def _by_node(plant: Plant, by_bus: Array, star_value: float | bool) -> Array:
    """Give the star nodes of three-winding transformers, which follow the buses, a value too."""
    return np.pad(by_bus, (0, plant.feeder.n_nodes - len(by_bus)), constant_values=star_value)


def _damage_by_period(plant: Plant, incident: Incident, plan: RestorationPlan) -> Array:
    """Mark, by period and entry of the damage, what the plan keeps out of service."""
    by_the_clock = incident.problem.outages.down(incident.problem.horizon)
    planned = [period.is_down(plant.damage) for period in plan.periods]
    return np.where(plant.damage.element_type == "ext_grid", by_the_clock, planned)


def _dispatch(
    plant: Plant, period: int, live: Array, mers: list[Any], sources: list[Any]
) -> tuple[dict[int, Setting], Array]:
    """Return the setting of each unit that is connected, and by node the share of its passive generation.

    ``mers`` and ``sources`` are the period's rows of the connected MERs, and of the running sources but the grids.
    """
    # A unit that the source table leaves out is idle.
    idle = np.flatnonzero(~plant.passive[: len(plant.feeder.units)] & live[plant.unit_node[: len(plant.feeder.units)]])
    settings = {unit: Setting(plant.units[unit].node, p_mw=0.0, q_mvar=0.0) for unit in idle.tolist()}
    for row in mers:
        settings[plant.unit_of["mer", row.mer]] = Setting(plant.node(row.bus), p_mw=0.0, q_mvar=0.0)

    available_mw = plant.available_mw(period)
    offers = plant.passive & (available_mw > 0) & live[plant.unit_node]
    generation_share = np.full(plant.feeder.n_nodes, nan)
    generation_share[plant.unit_node[offers]] = 0.0

    for row in sources:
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


def _targets(plant: Plant, incident: Incident, plan: RestorationPlan) -> Iterator[Target]:
    branches = plant.feeder.branches
    isolated = _damage_by_period(plant, incident, plan)
    spare_lines = [line for line in branches.of("line").tolist() if not branches.present[line]]

    load_share = np.ones(plant.feeder.n_nodes)
    generation_share = np.ones(plant.feeder.n_nodes)
    for period, planned in enumerate(plan.periods):
        time_h = period * plant.period_h
        live = _by_node(plant, planned.supply != "dead", False)
        served = np.where(live & plant.has_demand, _by_node(plant, planned.served_share, nan), nan)
        mers = [mer for mer in planned.mers if mer.state == "connected"]
        sources = [source for source in planned.sources if not source.grid]
        settings, generated = _dispatch(plant, period, live, mers, sources)
        load_share = _steadied(served, load_share)
        generation_share = _steadied(generated, generation_share)
        yield Target(
            time_h=time_h,
            down=isolated[period] & (plant.damage.failed_h <= time_h + SAME_TIME_H),
            isolated=isolated[period],
            switch_closed=planned.switch_closed,
            spare_closed={line: planned.closed[line] for line in spare_lines},
            live=live,
            fed=_by_node(plant, planned.supply == "grid", False),
            load_share=load_share,
            generation_share=generation_share,
            settings=_left_to_themselves(plant, period, settings),
            loads_divide=incident.problem.settings.pickup == "partial",
        )


# An order that holds


def _estimate_is_exact(plant: Plant, forecast: Forecast, ways: list[Way], plan: RestorationPlan) -> bool:
    """Tell whether the quick power flow finds what pandapower has for the plan, wherever it has checked steps."""
    branches = plant.feeder.branches
    planned_vm = [period.vm_pu for period in plan.periods]
    planned_percent = np.full((plant.periods, len(branches)), nan)
    planned_percent[:, : len(plan.periods[0].closed)] = [period.loading_percent for period in plan.periods]
    for period, way in enumerate(ways):
        if len(way.moments) <= 2:
            continue
        last = way.moments[-1]
        flow = forecast.flow(last)
        if flow is None:
            return False
        vm_error = flow.vm_pu - _by_node(plant, planned_vm[period], nan)[last.state.nodes]
        percent_error = flow.branch[:, 0] - planned_percent[period, last.state.closed]
        if (np.abs(vm_error) > _SAME_VM_PU).any() or (np.abs(percent_error) > _SAME_PERCENT).any():
            return False
    return True


def _judged_by_pandapower(plant: Plant, ways: list[Way]) -> Iterator[Way]:
    """Find anew which steps break a limit that their period's own state keeps."""
    Judge(plant).examine([moment for way in ways if len(way.moments) > 2 for moment in way.moments])
    for way in ways:
        before, *after_steps = way.moments
        has_choice = len(after_steps) > 1 and not after_steps[-1].findings
        findings = at_fault(before, after_steps) if has_choice else []
        yield Way(way.moments, [i for i, found in enumerate(findings, 1) if found])


def _switching(plant: Plant, incident: Incident, plan: RestorationPlan) -> Iterator[tuple[Step, str]]:
    """Yield the steps that act on the net. One that holds in no order goes together with the next."""
    forecast = Forecast(plant)
    board = Board(plant)
    ways = []
    for target in _targets(plant, incident, plan):
        ways.append(transition(board, target, forecast))
        board = ways[-1].moments[-1].board
    if not _estimate_is_exact(plant, forecast, ways, plan):
        logger.info("The net has more to it than the quick power flow knows, so pandapower checks each step")
        ways = list(_judged_by_pandapower(plant, ways))
    for moments, failing in ways:
        for i in range(1, len(moments)):
            step = moments[i].step
            assert step is not None
            step = step._replace(with_next=i in failing)
            yield step, describe(moments[i - 1].board, step)


# Drives and repairs


def _drives(plant: Plant, kind: str, trips: list[Any]) -> Iterator[tuple[Step, str]]:
    """Yield the drives of the MERs or the crews, but for those that take no time."""
    for trip in trips:
        if trip.from_bus == trip.to_bus or trip.arrive_h <= trip.depart_h:
            continue
        label = getattr(trip, kind)
        text = describe_drive(plant, kind, label, trip.from_bus, trip.to_bus, trip.arrive_h - trip.depart_h)
        yield Step(trip.depart_h, "drive", kind, label, trip.to_bus), text


def _repairs(plant: Plant, jobs: list[CrewJob]) -> Iterator[tuple[Step, str]]:
    for job in jobs:
        for entry in np.flatnonzero(plant.damage.row == job.damage).tolist():
            step = Step(job.arrive_h, "repair", "crew", job.crew, job.to_bus, damage=job.damage)
            yield step, describe_repair(plant, job.crew, entry, job.finish_h)


def action_list(net: Net, incident: Incident, plan: RestorationPlan) -> pd.DataFrame:
    """List all steps in the order in which to take them."""
    plant = Plant(net, incident.case, incident.damage, incident.problem.horizon.period_h)
    worded = [
        *_switching(plant, incident, plan),
        *_drives(plant, "mer", plan.trips),
        *_drives(plant, "crew", plan.jobs),
        *_repairs(plant, plan.jobs),
    ]
    # Times are rounded so that floating-point noise cannot send a MER off before it is disconnected.
    worded.sort(key=lambda each: (round(each[0].time_h, 9), each[0].action in FIELD_ACTIONS))
    frame = step_table([step for step, _ in worded], [text for _, text in worded])
    frame.insert(0, "period", ((frame["time_h"] + SAME_TIME_H) / plant.period_h).astype("int64"))
    return frame
