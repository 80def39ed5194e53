"""How long the net's crews would need for an order that names none."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Crew
from pp_mer.case.devices import CUT, SWITCH
from pp_mer.case.steps import ASSUMED_CREW, GENERATION_ACTIONS, LOAD_ACTIONS, SAME_TIME_H
from pp_mer.case.travel import CREW
from pp_mer.replay.run import Replay
from pp_mer.replay.tasks import FieldTask, finish_h, task_of
from pp_mer.replay.topology import isolation_points
from pp_mer.replay.travellers import Traveller


class Workload(NamedTuple):
    """An estimate of an order's work in the field."""

    manual_operations: int
    crews: int
    end_h: float  # when the last step is done; inf if no crew can do one


def _visits(replay: Replay, position: int) -> Iterator[FieldTask]:
    """Yield a visit for each bus whose load or generation a step changes, and that is not controllable."""
    case = replay.case
    before, after = replay.history.before(position).snapshot, replay.history.after(position).snapshot
    if replay.steps[position].action in LOAD_ACTIONS:
        changed = (before.state.bus_share != after.state.bus_share) & case.timeline.has_demand
        nodes = np.flatnonzero(changed & ~case.devices.remote_load)
    else:
        is_changed = (before.state.generation_share != after.state.generation_share) & case.index.passive
        units = [unit for unit, setting in after.state.running.items() if before.state.running.get(unit) != setting]
        nodes = np.union1d(case.index.node[is_changed], case.index.node[units]).astype(int)
        nodes = nodes[~case.devices.remote_generation[nodes]]
    for node in nodes.tolist():
        yield FieldTask([node], case.rules.load_switch_h, is_remote=False)


def _isolation(replay: Replay, link: int) -> Iterator[FieldTask]:
    """Yield the operations that the summary steps ``isolate`` and ``return`` stand for."""
    case = replay.case
    devices = case.devices
    for end in isolation_points(case, link):
        hours = devices.operate_h[end] if devices.kind[end] >= CUT else case.rules.cut_h
        yield FieldTask(
            [case.switchgear.ends[end]], hours, devices.remote[end], is_line_work=devices.kind[end] < SWITCH
        )
    if link < case.switchgear.n_branches:
        yield FieldTask(case.switchgear.ends[link].tolist(), case.rules.earth_h, is_remote=False, is_line_work=True)


def _operations(replay: Replay, position: int) -> list[FieldTask]:
    step = replay.steps[position]
    if step.action in ("drive", "repair", "trip") or step.element_type == "mer":
        return []
    if step.element_type in ("bus", "island") and (
        step.action in (*LOAD_ACTIONS, *GENERATION_ACTIONS) or step.is_on_batteries
    ):
        return list(_visits(replay, position))
    if step.action in ("isolate", "return"):
        return list(_isolation(replay, replay.case.switchgear.link_of(step.element_type, step.element)))
    return [task_of(replay.net, replay.case, step)]


class _Crews:
    """Gives each operation to the crew that ends it first."""

    def __init__(self, replay: Replay) -> None:
        self._case = case = replay.case
        crews = case.crews or [Crew(ASSUMED_CREW, case.feeder.grids[0].node)]
        self.all = [(crew, Traveller(CREW if crew.travels else None, crew.depot, crew.available_h)) for crew in crews]

    def do(self, task: FieldTask, earliest_h: float) -> float:
        """Return when a task is done. A crew drives ahead, and waits at the site until it may start."""
        if task.is_remote:
            return earliest_h + task.hours
        rules = self._case.rules
        options = []
        for i, (crew, traveller) in enumerate(self.all):
            for node in task.sites if (crew.repairs if task.is_line_work else crew.switches) else ():
                drive_h = traveller.hours_to(self._case.travel, node, traveller.free_h)
                start_h = max(finish_h(rules, crew, traveller.free_h, drive_h), earliest_h)
                options.append((finish_h(rules, crew, start_h, task.hours), i, node))
        end_h, i, node = min(options, default=(np.inf, 0, 0))
        self.all[i][1].node = node
        self.all[i][1].free_h = end_h
        return end_h


def workload(replay: Replay) -> Workload:
    """Give the steps to the crews in their written order. None starts before its time, or before the last is done.

    Only a repair lets later steps pass: those that the order has before its end.
    """
    crews = _Crews(replay)
    repairs = {
        each.position: each for each in replay.movements.repairs if np.isfinite(replay.damage.repair_h[each.entry])
    }
    under_way: list[tuple[float, float]] = []  # each repair's end: as written, and as the crews reach it
    count = 0
    now_h = 0.0
    for position, step in enumerate(replay.steps):
        awaited_h = [end_h for written_h, end_h in under_way if written_h <= step.time_h + SAME_TIME_H]
        now_h = max(now_h, step.time_h, *awaited_h)
        if repair := repairs.get(position):
            sites = replay.damage.ends[repair.entry].tolist()
            task = FieldTask(sites, replay.damage.repair_h[repair.entry], is_remote=False, is_line_work=True)
            under_way.append((repair.end_h, crews.do(task, max(now_h, repair.start_h))))
        operations = _operations(replay, position)
        count += sum(not task.is_remote for task in operations)
        now_h = max([now_h, *(crews.do(task, now_h) for task in operations)])
    return Workload(int(count), len(crews.all), float(max([now_h, *(end_h for _, end_h in under_way)])))
