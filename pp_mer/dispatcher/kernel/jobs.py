"""Drafting a job as tasks, giving them to the crews, and handing the job out or giving it up.

``task[:clock.tasks]`` are handed out, in the order of their jobs; ``task[clock.tasks:clock.drafted]`` is the draft.
Each crew takes its tasks in that order, and a task waits only for earlier ones, so no two wait for each other.
"""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel import choices
from pp_mer.dispatcher.kernel.records import (
    ACTUAL,
    CLOSE,
    CONNECT,
    CUT,
    DISCONNECT,
    EARTH,
    FAILED,
    FIRST,
    GOAL,
    OPEN,
    REPAIR,
    SECOND,
    SOON_H,
    THIRD,
    World,
)
from pp_mer.dispatcher.kernel.supply import extend_supply, set_level, trace
from pp_mer.dispatcher.kernel.timing import arrival_h, finish_h, unbroken_start_h
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE

_LEAST_PRICE = 0.05  # of a job's own load: a crew's time is never quite free
LEAST_WORK_H = 0.02  # keeps the score of a remote operation finite


@inner
def begin_draft(w: World) -> None:
    w.clock[0].drafted = w.clock[0].tasks
    w.clock[0].freed_mw = 0.0


@inner
def add_task(w: World, action: int, target: int, stage: int, node: int, hours: float) -> Any:
    """Add a task that needs no crew to the draft, and return it."""
    clock = w.clock[0]
    task = w.task[clock.drafted]
    clock.drafted += 1
    task.action = action
    task.target = target
    task.stage = stage
    task.node = node
    task.hours = hours
    task.level = 1.0
    task.is_manual = task.is_line_work = task.while_live = task.waits_for_supply = False
    task.span_h = task.ready_h = task.not_before_h = 0.0
    task.despite = w.terms[0].despite
    task.crew = NONE
    task.arrive_h = task.end_h = np.inf
    task.retries = 0
    return task


@inner
def add_operation(w: World, number: int, level: float, stage: int) -> Any:
    """Add the operation of a device to the draft, and return it."""
    device = w.device[number]
    action = CLOSE if level == 1 or level > device.level[GOAL] else OPEN
    task = add_task(w, action, number, stage, device.node, device.operate_h if device.operable else np.inf)
    task.level = level
    task.is_manual = not device.remote
    task.is_line_work = device.kind == CUT
    return task


@inner
def add_region(w: World) -> None:
    """Add what bounds the chosen region, then what rejoins cuts in it, and then what closes its switches."""
    section, order, count = w.section, w.order, w.clock[0].region
    stamp = section[order[0]].stamp
    has_closed_tie = False
    for i in range(count):
        for k in range(section[order[i]].first_end, section[order[i]].stop_end if section[order[i]].included else 0):
            device = w.device[w.incident[k] >> 1]
            has_closed_tie |= device.level[GOAL] > 0 and not device.normal
    for i in range(count):
        here = section[order[i]]
        if not here.included:
            continue
        for k in range(here.first_end, here.stop_end):
            number, side = w.incident[k] >> 1, w.incident[k] & 1
            device = w.device[number]
            beyond = section[device.section[1 - side]]
            is_inside = beyond.stamp == stamp and beyond.included
            if device.level[GOAL] == 0:
                if is_inside and beyond.up_device == number:
                    add_operation(w, number, 1.0, SECOND if device.kind == CUT else THIRD).ready_h = beyond.ready_h
                continue
            closes_loop = is_inside and side == 0 and number != beyond.up_device and number != here.up_device
            if not is_inside or (closes_loop and has_closed_tie):  # a loop of normal operation may stay
                add_operation(w, number, 0.0, FIRST)
        for tap in range(here.first_tap, here.stop_tap):
            if w.device[tap].trial < w.device[tap].level[GOAL]:
                add_operation(w, tap, w.device[tap].trial, FIRST)


@inner
def apply_to_goal(w: World, task: Any) -> None:
    if task.action in (OPEN, CLOSE):
        task.before = w.device[task.target].level[GOAL]
        set_level(w, GOAL, task.target, task.level)
    elif task.action in (CONNECT, DISCONNECT):
        w.mer[task.target].node[GOAL] = task.node if task.action == CONNECT else NONE


@inner
def apply_draft(w: World) -> None:
    for i in range(w.clock[0].tasks, w.clock[0].drafted):
        apply_to_goal(w, w.task[i])


@inner
def undo(w: World, task: Any) -> None:
    if task.action in (OPEN, CLOSE):
        set_level(w, GOAL, task.target, task.before)
    elif task.action in (CONNECT, DISCONNECT):
        w.mer[task.target].node[GOAL] = NONE if task.action == CONNECT else task.node


@inner
def undo_draft(w: World) -> None:
    for i in range(w.clock[0].drafted - 1, w.clock[0].tasks - 1, -1):
        undo(w, w.task[i])


@inner
def is_at_hand(w: World, crew: Any) -> bool:
    """Tell whether a crew is free soon enough to be given more."""
    return crew.planned_h <= w.clock[0].now_h + w.clock[0].lookahead_h + SOON_H


@inner
def _end_by(w: World, task: Any, crew: Any, earliest_h: float) -> float:
    """Return when a crew would end a task, after what it has been given so far."""
    start_h = max(arrival_h(w, crew, crew.trial_place, task.node, crew.trial_h), earliest_h)
    if start_h == np.inf or task.action == REPAIR:
        return finish_h(w, crew, start_h, task.hours)
    return unbroken_start_h(w, crew, start_h, task.hours) + task.hours


@inner
def may_overlap(task: Any) -> bool:
    """Tell whether a crew can set a switch up while others still open theirs, and close it on their word."""
    return task.is_manual and task.waits_for_supply


@inner
def _best_crew(w: World, task: Any, earliest_h: float, waiting_mw: float) -> tuple[float, int, float]:
    """Return the cost, the crew and the end of the best way to have a task done."""
    clock = w.clock[0]
    least, best, best_end_h = np.inf, NONE, np.inf
    for number in range(len(w.crew)):
        crew = w.crew[number]
        may = crew.repairs if task.is_line_work else crew.switches
        if task.crew != number and not (task.crew == NONE and may and is_at_hand(w, crew)):
            continue
        end_h = _end_by(w, task, crew, earliest_h)
        price_mw = clock.price_mw * crew.repairs + _LEAST_PRICE * waiting_mw
        cost = (end_h - clock.now_h) * waiting_mw + (end_h - crew.trial_h) * price_mw
        if task.crew == NONE:
            subject = choices.pair(task.target + task.action * len(w.device), number)
            cost -= 0.25 * choices.choice(w, choices.CREW_FOR_DEVICE, subject) * (waiting_mw + price_mw)
        if cost < least:
            least, best, best_end_h = cost, number, end_h
    return least, best, best_end_h


@inner
def _swap(w: World, first: int, second: int) -> None:
    w.task[-1] = w.task[first]
    w.task[first] = w.task[second]
    w.task[second] = w.task[-1]


@inner
def assign(w: World, waiting_mw: float) -> bool:
    """Give each task of the draft a crew, and put them in order. Tell whether crews at hand can do them all.

    Stage by stage, the pair of a task and a crew goes next that keeps the least load waiting: this job's own
    ``waiting_mw`` until the task ends, and that of other repairs for as long as the crew is used.
    """
    clock = w.clock[0]
    for crew in w.crew:
        crew.trial_place = crew.planned_place
        crew.trial_h = crew.planned_h
    clock.crew_h = 0.0
    clock.done_h = clock.now_h
    stage = NONE
    stage_start_h = clock.now_h
    for i in range(clock.tasks, clock.drafted):
        next_stage = w.task[i].stage
        for j in range(i, clock.drafted):
            next_stage = min(next_stage, w.task[j].stage)
        if next_stage != stage:
            stage, stage_start_h = next_stage, clock.done_h

        least, best, best_crew, best_end_h = np.inf, NONE, NONE, np.inf
        for j in range(i, clock.drafted):
            task = w.task[j]
            earliest_h = max(stage_start_h - task.hours * may_overlap(task), task.ready_h)
            if task.stage != stage or task.hours == np.inf:
                continue
            if not task.is_manual:
                best, best_crew, best_end_h = j, NONE, earliest_h + task.hours
                break
            cost, crew_number, end_h = _best_crew(w, task, earliest_h, waiting_mw)
            if cost < least:
                least, best, best_crew, best_end_h = cost, j, crew_number, end_h
        if best_end_h == np.inf:
            return False

        if best != i:
            _swap(w, i, best)
        w.task[i].crew = best_crew
        w.task[i].expected_h = best_end_h
        clock.done_h = max(clock.done_h, best_end_h)
        if best_crew != NONE:
            crew = w.crew[best_crew]
            clock.crew_h += best_end_h - crew.trial_h
            crew.trial_h = best_end_h
            crew.trial_place = w.task[i].node
    clock.work += (clock.drafted - clock.tasks) ** 2 * len(w.crew)
    return True


@inner
def _extend_goal(w: World) -> bool:
    """Trace what the draft energises. Tell whether that is all it changes, as with a pickup or a repair."""
    for i in range(w.clock[0].tasks, w.clock[0].drafted):
        task = w.task[i]
        stays_open = task.action == OPEN and task.while_live and w.device[task.target].level[GOAL] == 0
        if stays_open or task.action in (CONNECT, DISCONNECT):
            return False
        if task.action == CLOSE and not extend_supply(w, GOAL, task.target)[0]:
            return False
    return True


@inner
def hand_out(w: World, prospect: int) -> None:
    """Make the draft a job."""
    clock = w.clock[0]
    apply_draft(w)
    clock.jobs += 1
    for i in range(clock.tasks, clock.drafted):
        task = w.task[i]
        task.job = clock.jobs
        task.prospect = prospect
        task.handed_out_h = clock.now_h
        if task.action == OPEN:
            choices.mark_used(w, choices.OPENING, task.target)
        if task.crew != NONE:
            w.crew[task.crew].tasks += 1
        if task.action in (CONNECT, DISCONNECT):
            w.mer[task.target].tasks += 1
        if task.crew != NONE and task.action in (OPEN, CLOSE) and clock.crews_at_hand > 1:
            for crew in range(len(w.crew)):
                subject = choices.pair(task.target + task.action * len(w.device), crew)
                choices.mark_used(w, choices.CREW_FOR_DEVICE, subject)
    if not _extend_goal(w):
        trace(w, GOAL)
    clock.tasks = clock.drafted


@inner
def remove_task(w: World, position: int) -> None:
    """Take a task off the list, done or not."""
    clock, task = w.clock[0], w.task[position]
    if task.crew != NONE:
        w.crew[task.crew].tasks -= 1
        clock.should_plan |= w.crew[task.crew].tasks == 0
    if task.action in (CONNECT, DISCONNECT):
        w.mer[task.target].tasks -= 1
    clock.tasks -= 1
    for i in range(position, clock.tasks):
        w.task[i] = w.task[i + 1]


@inner
def _remove_job(w: World, job: int) -> None:
    for i in range(w.clock[0].tasks - 1, -1, -1):
        if w.task[i].job == job:
            if w.task[i].action == EARTH:
                w.damage[w.task[i].target].stage = FAILED
            remove_task(w, i)


@inner
def give_up(w: World, job: int) -> None:
    """Drop a job, and all later ones that would still energise something, since they may rest on it.

    Job 0 is none, so that all of those go. The goal is then what the remaining tasks lead to.
    """
    clock = w.clock[0]
    _remove_job(w, job)
    i = 0
    while i < clock.tasks:
        if w.task[i].job > job and w.task[i].action in (CLOSE, CONNECT):
            _remove_job(w, w.task[i].job)
            i = 0
        else:
            i += 1
    for number in range(len(w.device)):
        set_level(w, GOAL, number, w.device[number].level[ACTUAL])
    for mer in w.mer:
        mer.node[GOAL] = mer.node[ACTUAL]
    for i in range(clock.tasks):
        apply_to_goal(w, w.task[i])
    trace(w, GOAL)
    clock.should_plan = True
