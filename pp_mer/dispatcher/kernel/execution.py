"""Carrying the tasks out: crews drive to them, start each once it is safe, and it takes effect if it still is."""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel import jobs
from pp_mer.dispatcher.kernel.electrical import holds, island_vm_pu
from pp_mer.dispatcher.kernel.energy import note_output, settle_store, stop
from pp_mer.dispatcher.kernel.guards import is_safe
from pp_mer.dispatcher.kernel.laterals import note_change
from pp_mer.dispatcher.kernel.protection import end_repair
from pp_mer.dispatcher.kernel.records import (
    ACTUAL,
    CLOSE,
    CONNECT,
    DARK,
    DESPITE_COLD_LOAD,
    DISCONNECT,
    DRIVE,
    OPEN,
    REPAIR,
    SOON_H,
    UNEARTH,
    World,
)
from pp_mer.dispatcher.kernel.supply import update_after_closing, update_supply, write_log
from pp_mer.dispatcher.kernel.timing import arrival_h, finish_h, unbroken_start_h
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE

_PATIENCE_H = 1.0  # a task that is still not safe so long after it was expected ends its job
_RETRY_H = 0.15  # a pickup that the limits refuse is tried again after this, as cold load fades
_MOST_RETRIES = 4


@inner
def _give_up(w: World, task: Any) -> None:
    prospect = w.prospect[task.prospect]
    prospect.failures += 1
    jobs.give_up(w, task.job)


@inner
def _supply_at(w: World, device: Any) -> int:
    """Return the source that closing a device would put more on; DARK if both its sides are."""
    if device.grid != NONE:
        return device.grid
    return max(w.section[device.section[0]].supply[ACTUAL], w.section[device.section[1]].supply[ACTUAL])


@inner
def _energise(w: World, task: Any) -> bool:
    """Close a device or connect a MER, if the limits hold with that. Tell whether they do."""
    grids = w.rules[0].grids
    before = 0.0
    if task.action == CONNECT:
        source = grids + task.target
        settle_store(w, w.mer[task.target])
        w.mer[task.target].node[ACTUAL] = task.node
    else:
        source = _supply_at(w, w.device[task.target])
        before = w.device[task.target].level[ACTUAL]
        w.device[task.target].level[ACTUAL] = task.level
    if source == DARK:
        return True
    if not holds(
        w, ACTUAL, source, w.clock[0].now_h, task.despite, task.target if task.action == CLOSE else NONE, before
    ):
        if task.action == CONNECT:
            w.mer[task.target].node[ACTUAL] = NONE
        else:
            w.device[task.target].level[ACTUAL] = before
        return False
    if source >= grids:
        note_output(w, w.mer[source - grids])
    if task.action == CONNECT:
        update_supply(w)
    else:
        update_after_closing(w, task.target)
    return True


@inner
def _take_effect(w: World, task: Any) -> bool:
    """Let a task change the net, and log it. Tell whether the limits allowed that."""
    clock = w.clock[0]
    start_h, value = task.start_h, task.level
    if task.action in (CLOSE, CONNECT) and not _energise(w, task):
        return False
    if task.action in (OPEN, CLOSE):
        note_change(w, w.device[task.target].lateral)
    if task.action == OPEN:
        w.device[task.target].level[ACTUAL] = task.level
        w.device[task.target].closes_loop = False
        if task.while_live:
            update_supply(w)
            clock.epoch += 1
            clock.should_plan = True
    elif task.action == CONNECT:  # its cables went on while the crews were switching
        mer = w.mer[task.target]
        start_h = clock.now_h - mer.connect_h
        value = island_vm_pu(w, task.node)
        mer.is_cabled = True
    elif task.action == UNEARTH:
        end_repair(w, w.damage[task.target])
    if task.action == DISCONNECT:
        stop(w, task.target, DISCONNECT, start_h)
    else:
        write_log(w, task.action, task.target, task.crew, task.node, start_h, clock.now_h, value)
    return True


@inner
def _follows_relief(w: World, position: int) -> bool:
    """Tell whether an earlier job is still to move load, which may make room."""
    is_to_come = False
    for i in range(position):
        is_to_come |= w.task[i].while_live
    return is_to_come


@inner
def _finish(w: World, position: int) -> None:
    """End a task. One that may not take effect is not logged: its crew has only stood by."""
    clock, task = w.clock[0], w.task[position]
    if task.crew != NONE:
        w.crew[task.crew].free_h = clock.now_h
    if is_safe(w, position, task.start_h) and _take_effect(w, task):
        is_last = position + 1 == clock.tasks or w.task[position + 1].job != task.job
        clock.should_plan |= is_last and (clock.idle_crews > 0 or task.while_live or task.level < 1)
        clock.manual_operations += task.is_manual
        clock.despite_cold_load += task.action == CLOSE and task.despite == DESPITE_COLD_LOAD
        jobs.remove_task(w, position)
    elif task.retries < _MOST_RETRIES and (clock.found_cold_load or _follows_relief(w, position)):
        task.retries += 1
        task.end_h = np.inf
        task.not_before_h = clock.now_h + _RETRY_H
    else:
        _give_up(w, task)


@inner
def _send_crews(w: World) -> None:
    """Let each crew drive to its next task."""
    clock = w.clock[0]
    clock.turn += 1
    for i in range(clock.tasks):
        task = w.task[i]
        if task.crew == NONE:
            task.arrive_h = 0.0
            continue
        crew = w.crew[task.crew]
        if crew.turn != clock.turn and task.arrive_h == np.inf:
            leaving_h = max(crew.free_h, clock.now_h)
            if crew.place != task.node:
                leaving_h = unbroken_start_h(w, crew, leaving_h, 1e-6)
            task.arrive_h = crew.free_h = arrival_h(w, crew, crew.place, task.node, leaving_h)
            if task.arrive_h > leaving_h:
                write_log(w, DRIVE, task.crew, task.crew, task.node, leaving_h, task.arrive_h, 0.0)
            crew.place = task.node
        crew.turn = clock.turn


@inner
def _earliest_start_h(w: World, position: int) -> float:
    """Return when a task's crew can start it. A break or a parallel waits until the next stage can follow at once."""
    task = w.task[position]
    start_h = max(w.clock[0].now_h, task.arrive_h, task.not_before_h)
    following = position + 1
    while task.span_h > 0 and following < w.clock[0].tasks and w.task[following].job == task.job:
        other = w.task[following]
        if other.stage > task.stage + 1:
            break
        if other.stage > task.stage:
            is_first_of_its_crew = other.crew != NONE
            for i in range(position, following):
                is_first_of_its_crew &= w.task[i].crew != other.crew
            if is_first_of_its_crew:
                start_h = max(start_h, other.arrive_h - task.hours)
            if other.crew != NONE and start_h < np.inf:
                start_h = unbroken_start_h(w, w.crew[other.crew], start_h, min(task.span_h, w.rules[0].shift_h))
        following += 1
    if task.crew == NONE or start_h == np.inf:
        return start_h
    return unbroken_start_h(w, w.crew[task.crew], start_h, 1e-6 if task.action == REPAIR else task.hours)


@inner
def _start(w: World, task: Any) -> None:
    now_h = w.clock[0].now_h
    task.start_h = now_h
    if jobs.may_overlap(task):  # but never while earths may still be on
        crew = w.crew[task.crew]
        since_h = max(now_h - task.hours, crew.free_h, task.not_before_h, w.clock[0].last_repair_h, task.handed_out_h)
        task.start_h = min(unbroken_start_h(w, crew, since_h, task.hours), now_h)
    task.end_h = task.start_h + task.hours
    if task.action == REPAIR:
        crew, damage, earth_h = w.crew[task.crew], w.damage[task.target], w.rules[0].earth_h
        task.end_h = finish_h(w, crew, now_h, task.hours)
        damage.done_h = unbroken_start_h(w, crew, task.end_h, earth_h) + earth_h
        damage.is_under_way = True


@inner
def finish_due(w: World) -> bool:
    """End the first task that is due, and tell whether there was one."""
    for i in range(w.clock[0].tasks):
        if w.task[i].end_h <= w.clock[0].now_h + SOON_H:
            _finish(w, i)
            return True
    return False


@inner
def start_due(w: World) -> float:
    """Start all tasks that can be, and return when the next one starts, ends or is given up."""
    clock = w.clock[0]
    _send_crews(w)
    next_h = np.inf
    job = stage = NONE
    for i in range(clock.tasks):
        task = w.task[i]
        if task.job != job:
            job, stage = task.job, task.stage
        if task.end_h == np.inf and task.stage == stage:
            start_h = _earliest_start_h(w, i)
            last_h = max(task.expected_h, task.arrive_h, task.not_before_h) + _PATIENCE_H
            if start_h > clock.now_h + SOON_H:
                next_h = min(next_h, start_h)
            elif is_safe(w, i, clock.now_h):
                _start(w, task)
                if task.action == REPAIR:  # its end is now known, and may be near
                    next_h = clock.now_h
            elif clock.now_h + SOON_H >= last_h:
                _give_up(w, task)
                return clock.now_h
            else:
                next_h = min(next_h, last_h)
        next_h = min(next_h, task.end_h)
    clock.work += clock.tasks
    return next_h
