"""What a step asks of whoever does it: where to be, for how long, and whether the control room can."""

from collections.abc import Iterator
from math import isfinite
from typing import NamedTuple

import numpy as np

from pp_mer.ac.violation import Violation
from pp_mer.case.case import Case, Crew
from pp_mer.case.devices import CUT, SWITCH
from pp_mer.case.rules import Rules
from pp_mer.case.state import State
from pp_mer.case.steps import CONTROL_ROOM, GENERATION_ACTIONS, LOAD_ACTIONS, UNIT_TYPES, Step
from pp_mer.common.types import Net
from pp_mer.replay.checks import misstep
from pp_mer.replay.names import ElementNames
from pp_mer.replay.snapshot import Snapshot
from pp_mer.replay.topology import isolation_points, named_end, operated_end
from pp_mer.tables.access import values

NEEDS_CREW = "needs a crew"


class FieldTask(NamedTuple):
    """The work in one step."""

    sites: list[int]  # a crew does it at any one of these nodes; anywhere, if there are none
    hours: float
    is_remote: bool  # the control room can do it
    is_line_work: bool = False  # it takes a crew that repairs, and not one that switches


def _device_task(case: Case, link: int, side: int, sites: list[int]) -> FieldTask:
    devices = case.devices
    hours = float(devices.operate_h[link, side]) if devices.kind[link, side] >= SWITCH else 0.0
    return FieldTask(sites, hours, bool(devices.remote[link, side]))


def _switching_task(case: Case, step: Step) -> FieldTask:
    gear = case.switchgear
    devices = case.devices
    link = gear.link_of(step.element_type, step.element)
    ends = gear.ends[link].tolist()
    if step.element_type == "switch":
        switch = gear.switches.get_loc(step.element)
        sites = ends if gear.link_keys[link][0] == "switch" else [ends[gear.switch_side[switch]]]
        return FieldTask(sites, float(devices.switch_operate_h[switch]), bool(devices.switch_remote[switch]))
    if end := operated_end(case, step):
        return _device_task(case, *end, [ends[end[1]]])
    return _device_task(case, link, int(np.argmax(devices.kind[link] >= SWITCH)), ends)


def _line_task(case: Case, step: Step) -> FieldTask:
    rules = case.rules
    link = case.switchgear.link_of(step.element_type, step.element)
    ends = case.switchgear.ends[link].tolist()
    end = named_end(case, step)
    hours = rules.cut_h if step.action in ("cut", "rejoin") else rules.earth_h
    if step.action in ("isolate", "return"):
        devices = case.devices
        points = [point for point in isolation_points(case, link) if not devices.remote[point]]
        hours += sum(devices.operate_h[point] if devices.kind[point] >= CUT else rules.cut_h for point in points)
    return FieldTask([ends[end[1]]] if end else ends, hours, rules.is_automated, is_line_work=True)


def _local_task(net: Net, case: Case, step: Step) -> FieldTask:
    """Return the work of a step on the net's own loads or units."""
    feeder = case.feeder
    if step.element_type in ("bus", "island"):
        node = feeder.bus.get_loc(step.element)
        remote = case.devices.remote_load if step.action in LOAD_ACTIONS else case.devices.remote_generation
        is_remote = bool(remote[node])
    else:
        row = net[step.element_type].loc[[step.element]]
        node = feeder.bus.get_loc(row["bus"].iloc[0])
        unit = case.index.unit_of.get((step.element_type, step.element))
        is_forming = unit is not None and case.index.units[unit].forming  # it has controls of its own
        is_remote = bool(values(row, "controllable", False)[0]) or is_forming or case.rules.is_automated
    return FieldTask([node], 0.0 if is_remote else case.rules.load_switch_h, is_remote)


def task_of(net: Net, case: Case, step: Step) -> FieldTask:
    """Return the work in any step but a drive, a repair or a trip. A MER's own times are not part of it."""
    if step.element_type == "mer":
        return FieldTask([] if step.bus is None else [case.feeder.bus.get_loc(step.bus)], 0.0, is_remote=True)
    if step.element_type in ("bus", "island", "load", *UNIT_TYPES):
        return _local_task(net, case, step)
    if step.action in ("open", "close", "synchronise") or step.element_type == "ext_grid":
        return _switching_task(case, step)
    return _line_task(case, step)


def is_on_generation(step: Step) -> bool:
    """Tell whether a step takes some of a bus's own generation off, or puts it back. One visit does for all of it."""
    return step.action in GENERATION_ACTIONS or step.element_type in ("gen", "sgen", "storage")


# Shifts


def worked_h(rules: Rules, crew: Crew, start_h: float, end_h: float) -> float:
    """Return how much of a stretch of time lies within a crew's shifts."""
    if not isfinite(rules.shift_h):
        return end_h - start_h

    def since_available_h(time_h: float) -> float:
        shifts, into_h = divmod(time_h - crew.available_h, rules.shift_h + rules.rest_h)
        return shifts * rules.shift_h + min(into_h, rules.shift_h)

    return since_available_h(end_h) - since_available_h(start_h)


def finish_h(rules: Rules, crew: Crew, start_h: float, hours: float) -> float:
    """Return when a crew ends so many hours of work, with its rests."""
    if not isfinite(rules.shift_h) or not isfinite(start_h + hours) or hours == 0:
        return start_h + hours
    total_h = worked_h(rules, crew, crew.available_h, start_h) + hours
    rests = np.ceil(total_h / rules.shift_h - 1e-9) - 1
    return float(crew.available_h + total_h + rests * rules.rest_h)


# What the equipment cannot do


def _fixed_nodes(before: Snapshot, step: Step) -> list[int]:
    """List the nodes of a step on buses whose load, or generation, is not controllable."""
    case = before.case
    if step.action in LOAD_ACTIONS:
        fixed = case.timeline.has_demand & ~case.devices.remote_load
    else:
        fixed = ~case.devices.remote_generation
    return np.flatnonzero(before.nodes_of(step) & fixed).tolist()


def unfit_equipment(net: Net, before: Snapshot, step: Step, names: ElementNames) -> Iterator[Violation]:
    """Find what a step asks of a load, a unit or a device that it cannot do under the rules."""
    case = before.case
    if step.action in ("open", "close", "synchronise") and step.element_type in ("line", "trafo"):
        link = case.switchgear.link_of(step.element_type, step.element)
        end = operated_end(case, step)
        if (case.devices.kind[end or link] < SWITCH).all() and not case.rules.is_automated:
            place = f" at {names.node(case.switchgear.ends[end])}" if end else ""
            yield misstep(step, "no device", f"has no switch{place}", names)
    is_level = step.action in (*LOAD_ACTIONS, *GENERATION_ACTIONS)
    if step.element_type in ("bus", "island"):
        fixed = _fixed_nodes(before, step)
        if not fixed:
            return
        what = f"the {'load' if step.action in LOAD_ACTIONS else 'generation'} at {names.node(fixed[0])}"
        subject = "bus", case.feeder.bus[fixed[0]]
        if step.crew == CONTROL_ROOM:
            yield Violation(NEEDS_CREW, *subject, text=f"{what} is not controllable, so it needs a crew")
        elif step.crew is not None and fixed != [case.feeder.bus.get_loc(step.element)]:
            text = f"a crew switches one bus at a time, and {what} needs a step of its own"
            yield Violation(NEEDS_CREW, *subject, text=text)
        if is_level and 0 < step.level < 1:
            yield Violation("not controllable", *subject, text=f"{what} is not controllable, so it is on or off whole")
    elif is_level and 0 < step.level < 1 and not task_of(net, case, step).is_remote:
        yield misstep(step, "not controllable", "is not controllable, so it is on or off whole", names)


def unprotective_trip(case: Case, step: Step, names: ElementNames) -> Iterator[Violation]:
    """Find a trip of a device that, as far as the net says, opens on no fault."""
    if step.action != "trip" or step.element_type in UNIT_TYPES:
        return
    gear = case.switchgear
    link = gear.link_of(step.element_type, step.element)
    if step.element_type == "switch":
        protects = case.devices.protective[link, gear.switch_side[gear.switches.get_loc(step.element)]]
    else:
        protects = case.devices.protective[operated_end(case, step) or link].any()
    if not protects:
        yield misstep(step, "cannot trip", "is not known to have a breaker, a recloser or a fuse that trips", names)


def without_effect(before: State, after: State, step: Step, names: ElementNames) -> Iterator[Violation]:
    """Find an operation that changes nothing. Its writer takes the net to stand otherwise than it does."""
    if step.action not in ("open", "close", "cut", "rejoin"):
        return
    same_ends = (before.open_ends, before.cut_ends, before.cuts) == (after.open_ends, after.cut_ends, after.cuts)
    same_switches = np.array_equal(before.switch_closed, after.switch_closed)
    if same_ends and same_switches and np.array_equal(before.in_service, after.in_service):
        yield misstep(step, "no effect", "already stands as this step would leave it", names)
