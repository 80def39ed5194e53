"""Whether a task is safe as the net now stands. Nothing here rests on what was planned."""

from typing import Any

from pp_mer.dispatcher.kernel.records import (
    ACTUAL,
    CLOSE,
    CONNECT,
    CUT,
    DARK,
    EARTH,
    GENERATION,
    OPEN,
    SOON_H,
    World,
)
from pp_mer.dispatcher.kernel.supply import connected, is_on_grid
from pp_mer.operation.compiling import inner


@inner
def _is_dark(w: World, section: int) -> bool:
    return w.section[section].supply[ACTUAL] == DARK


@inner
def _may_energise(w: World, section: int, position: int) -> bool:
    """Tell whether all that is connected to a dark section is sound, and no earlier task still needs it dead."""
    for i in range(connected(w, section)):
        here = w.section[w.order[i]]
        if here.faults[ACTUAL] > 0 or here.suspect_h > w.clock[0].now_h + SOON_H:
            return False
    stamp = w.clock[0].stamp
    for i in range(position):
        task = w.task[i]
        if task.action in (OPEN, CLOSE) and not task.while_live and task.job != w.task[position].job:
            device = w.device[task.target]
            needs_it_dead = task.action == OPEN or device.kind == CUT
            if needs_it_dead and stamp in (w.section[device.section[0]].stamp, w.section[device.section[1]].stamp):
                return False
    return True


@inner
def _is_isolated(w: World, section: int) -> bool:
    """Tell whether no source at all is connected to a section."""
    if not _is_dark(w, section):
        return False
    for i in range(connected(w, section) if w.rules[0].has_units else 0):
        here = w.section[w.order[i]]
        for tap in range(here.first_tap, here.stop_tap):
            if w.device[tap].kind == GENERATION and w.device[tap].level[ACTUAL] > 0:
                return False
    return True


@inner
def _has_been_dead(w: World, device: Any, since_h: float) -> bool:
    for side in range(2):
        if not _is_dark(w, device.section[side]) or w.section[device.section[side]].changed_h > since_h + SOON_H:
            return False
    return True


@inner
def _may_close(w: World, position: int) -> bool:
    task = w.task[position]
    device = w.device[task.target]
    first, second = w.section[device.section[0]], w.section[device.section[1]]
    if task.target >= w.rules[0].switches:
        return first.supply[ACTUAL] != DARK
    if device.blocked[ACTUAL]:
        return False
    if first.supply[ACTUAL] != DARK and second.supply[ACTUAL] != DARK:
        is_planned_parallel = task.while_live and task.stage == 0
        return is_planned_parallel and is_on_grid(w, first.supply[ACTUAL]) and is_on_grid(w, second.supply[ACTUAL])
    if first.supply[ACTUAL] == DARK and second.supply[ACTUAL] == DARK and task.waits_for_supply:
        return False
    for side in range(2):
        if _is_dark(w, device.section[side]) and not _may_energise(w, device.section[side], position):
            return False
    return True


@inner
def is_safe(w: World, position: int, since_h: float) -> bool:
    """Tell whether a task that began at ``since_h`` may go on, as far as connections go. Limits are tested apart."""
    task = w.task[position]
    if task.action in (OPEN, CLOSE):
        device = w.device[task.target]
        if device.kind == CUT and not _has_been_dead(w, device, since_h):
            return False
        if task.action == CLOSE:
            return _may_close(w, position)
        return task.while_live or (_is_dark(w, device.section[0]) and _is_dark(w, device.section[1]))
    if task.action == CONNECT:
        section = w.node[task.node].section
        return _is_dark(w, section) and _may_energise(w, section, position)
    if task.action == EARTH:
        damage = w.damage[task.target]
        return damage.is_detached or _is_isolated(w, damage.section)
    return True
