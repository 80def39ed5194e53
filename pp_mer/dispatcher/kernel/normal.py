"""Jobs that take the net back to normal where both sides of an open device are live.

A transfer is undone by a brief parallel if that holds, and otherwise by a break. An island goes back by a break, since a
pole switch cannot synchronise. So does a cut, which is rejoined only while it is dead.
"""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel import choices, jobs
from pp_mer.dispatcher.kernel.electrical import holds
from pp_mer.dispatcher.kernel.records import (
    ACTUAL,
    CUT,
    DARK,
    DESPITE_COLD_LOAD,
    DISCONNECT,
    FIRST,
    GOAL,
    PATIENT,
    SECOND,
    THIRD,
    UPSTREAM,
    WITHOUT_TIES,
    World,
)
from pp_mer.dispatcher.kernel.regions import is_off_limits
from pp_mer.dispatcher.kernel.supply import is_on_grid, new_stamp, other_side
from pp_mer.dispatcher.kernel.timing import drive_h
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE

_FREED_MER = 0.1  # of a MER's rating counts as load that waits for it
_PARALLEL_MARGIN = 0.99  # of the longest parallel


@inner
def is_settled(w: World, section: int) -> bool:
    """Tell whether a section is already fed as in the goal, with no break or parallel to come on that way."""
    while True:
        here = w.section[section]
        if here.via[ACTUAL] != here.via[GOAL] or here.supply[ACTUAL] != here.supply[GOAL]:
            return False
        if here.via[GOAL] == NONE:
            return True
        for i in range(w.clock[0].tasks):
            if w.task[i].while_live and w.task[i].action != DISCONNECT and w.task[i].target == here.via[GOAL]:
                return False
        section = other_side(w.device[here.via[GOAL]], section)


@inner
def _tie_toward_source(w: World, section: int) -> int:
    """Return the nearest closed tie on the way to a section's source, or NONE."""
    while w.section[section].via[GOAL] != NONE:
        number = w.section[section].via[GOAL]
        if not w.device[number].normal:
            return number
        section = other_side(w.device[number], section)
    return NONE


@inner
def _is_fed_through(w: World, section: int, device: int) -> bool:
    while w.section[section].via[GOAL] not in (NONE, device):
        section = other_side(w.device[w.section[section].via[GOAL]], section)
    return w.section[section].via[GOAL] == device


@inner
def _break_cost(w: World, number: int, cut: Any, load_mw: float) -> float:
    """Estimate the weighted MWh that a break at a switch loses. A crew on its own drives to the cut and back."""
    clock, switch = w.clock[0], w.device[number]
    hours = cut.operate_h + switch.operate_h
    if not switch.remote and clock.crews_at_hand < 2:
        hours += 2 * drive_h(w, w.rules[0].crew_roads, switch.node, cut.node, clock.now_h)
    return (load_mw + w.rules[0].trifle_mw) * hours * choices.factor(w, choices.OPENING, number)


@inner
def add_break(w: World, cut: int, section: int, opening: int, closing: int, ready_h: float) -> int:
    """Add, in these stages, the opening and closing of a switch that makes a cut's section dead. Return it, or NONE.

    It is the nearest toward the grid, unless a remote one further on loses less.
    """
    best, least = NONE, np.inf
    nearest_mw = transferred_mw = 0.0  # beyond a tie, what it feeds comes on top of the load of normal operation
    while is_on_grid(w, w.section[section].supply[GOAL]) and section != UPSTREAM:
        number = w.section[section].via[GOAL]
        switch = w.device[number]
        if switch.kind != CUT and switch.operable and (best == NONE or switch.remote):
            nearest_mw = nearest_mw or switch.break_mw
            cost = _break_cost(w, number, w.device[cut], switch.break_mw + transferred_mw)
            if cost < least:
                best, least = number, cost
            if switch.remote:
                break
        transferred_mw = transferred_mw if switch.normal else nearest_mw
        section = other_side(switch, section)
    if best != NONE:
        task = jobs.add_operation(w, best, 0.0, opening)
        task.while_live = True
        task.ready_h = ready_h
        task = jobs.add_operation(w, best, 1.0, closing)
        task.while_live = task.waits_for_supply = True
    return best


@inner
def _is_drafted(w: World, number: int) -> bool:
    is_drafted = False
    for i in range(w.clock[0].tasks, w.clock[0].drafted):
        is_drafted |= w.task[i].action != DISCONNECT and w.task[i].target == number
    return is_drafted


@inner
def share_break(w: World, switch: int, stage: int) -> None:
    """Let further crews rejoin, in the same break, the other cuts behind a switch whose far sides are sound."""
    clock = w.clock[0]
    spare_crews = clock.crews_at_hand - 1
    for number in range(w.rules[0].switches if spare_crews > 0 and switch != NONE else 0):
        other = w.device[number]
        if other.level[GOAL] > 0 or other.kind != CUT:
            continue
        near, far = w.section[other.section[0]], w.section[other.section[1]]
        is_beside = (
            near.supply[GOAL] != DARK and far.supply[GOAL] == DARK and _is_fed_through(w, other.section[0], switch)
        )
        if not is_beside or _is_drafted(w, number) or (far.stamp == clock.stamp and far.included):
            continue
        if far.blocker == NONE and not is_off_limits(w, far) and spare_crews > 0:
            jobs.add_operation(w, number, 1.0, stage).ready_h = far.ready_h
            spare_crews -= 1


@inner
def pair_up(w: World) -> float:
    """Mark what starts the draft's break or parallel, so that it waits for what follows. Return how long that lasts."""
    clock = w.clock[0]
    first = clock.tasks
    while first < clock.drafted and not w.task[first].while_live:
        first += 1
    if first >= clock.drafted - 1:
        return 0.0
    # Work by other crews follows at once. Only a drive by the same crew makes it longer.
    hours = 0.0
    for i in range(first + 1, clock.drafted):
        if w.task[i].crew != NONE and w.task[i].crew == w.task[i - 1].crew:
            hours += w.task[i].expected_h - w.task[i - 1].expected_h
        elif w.task[i].stage > w.task[i - 1].stage:
            hours += w.task[i].hours
    for i in range(first, clock.drafted):
        if w.task[i].while_live and w.task[i].stage == w.task[first].stage:
            w.task[i].span_h = w.task[i].hours + hours + 1e-9
    return hours


@inner
def _holds_after(w: World, source: int, tasks: int) -> bool:
    """Test the state after the draft's first so many tasks."""
    clock = w.clock[0]
    drafted = clock.drafted
    clock.drafted = min(clock.tasks + tasks, drafted)
    jobs.apply_draft(w)
    is_carried = holds(w, GOAL, source, clock.done_h, w.terms[0].despite, NONE, 0.0)
    jobs.undo_draft(w)
    clock.drafted = drafted
    return is_carried


@inner
def _draft_parallel(w: World, number: int, tie: int, source: int, waiting_mw: float, exact: bool) -> bool:
    """Draft closing a device and then opening the tie. Tell whether that is brief, and holds meanwhile."""
    jobs.begin_draft(w)
    jobs.add_operation(w, number, 1.0, FIRST).while_live = True
    if tie != NONE:
        jobs.add_operation(w, tie, 0.0, SECOND).while_live = True
    if not jobs.assign(w, waiting_mw):
        return False
    is_brief = tie == NONE or pair_up(w) < _PARALLEL_MARGIN * w.rules[0].parallel_h
    return is_brief and (not exact or tie == NONE or _holds_after(w, source, SECOND))


@inner
def _draft_break(w: World, number: int, tie: int, waiting_mw: float) -> bool:
    """Draft taking the far side off its tie or its MER, and then closing the device."""
    device, rules = w.device[number], w.rules[0]
    m = w.section[device.section[1]].supply[GOAL] - rules.grids
    jobs.begin_draft(w)
    if m >= 0:
        jobs.add_task(w, DISCONNECT, m, FIRST, w.mer[m].node[GOAL], rules.remote_h).while_live = True
    elif tie != NONE:
        jobs.add_operation(w, tie, 0.0, FIRST).while_live = True
    elif not (device.kind == CUT and add_break(w, number, device.section[1], FIRST, THIRD, 0.0) != NONE):
        return False
    jobs.add_operation(w, number, 1.0, SECOND)
    if device.kind == CUT:
        switch = add_break(w, number, device.section[0], FIRST, THIRD, 0.0)
        new_stamp(w)  # no region is at hand
        if switch == NONE:
            return False
        share_break(w, switch, SECOND)
    if not jobs.assign(w, waiting_mw):
        return False
    pair_up(w)
    return True


@inner
def draft_normal(w: World, number: int, exact: bool) -> float:
    """Draft closing a device of normal operation between two live sections. Return the score."""
    clock, rules, device = w.clock[0], w.rules[0], w.device[number]
    near, far = device.section[0], device.section[1]
    source = w.section[near].supply[GOAL] if device.grid == NONE else device.grid
    if not (is_on_grid(w, source) and is_settled(w, near) and is_settled(w, far)):
        return 0.0
    waiting_mw = w.section[far].stuck_mw
    tie = _tie_toward_source(w, far)
    if not is_on_grid(w, w.section[far].supply[GOAL]):
        mer = w.mer[w.section[far].supply[GOAL] - rules.grids]
        if mer.tasks:
            return 0.0
        waiting_mw += _FREED_MER * mer.rated_mw
        tie = NONE
    is_idle_move = waiting_mw == 0 and clock.pressing == PATIENT
    if _tie_toward_source(w, near) != NONE and (is_idle_move or (tie != NONE and _is_fed_through(w, near, tie))):
        return 0.0  # it would only move load from one tie to another
    waiting_mw += 0.01 * rules.trifle_mw

    w.terms[0].despite = min(clock.pressing, DESPITE_COLD_LOAD) if w.section[far].blocker == NONE else PATIENT
    may_parallel = device.kind != CUT and is_on_grid(w, w.section[far].supply[GOAL])
    is_drafted = may_parallel and _draft_parallel(w, number, tie, source, waiting_mw, exact)
    # A parallel that cannot be made now may be possible later. Until then, a break is worth it only for dark load.
    may_break = not may_parallel or w.section[far].stuck_mw > 0 or clock.pressing > PATIENT
    if not (is_drafted or (may_break and _draft_break(w, number, tie, waiting_mw))):
        return 0.0
    if exact and not _holds_after(w, source, clock.drafted):
        return 0.0
    return waiting_mw / (clock.done_h - clock.now_h + jobs.LEAST_WORK_H)


@inner
def is_spare_tie(w: World, number: int) -> bool:
    """Tell whether a closed tie carries nothing: it closes a loop, or feeds only what is dead in normal operation.

    Transfers can also block each other's way back. One is then given up, and its load comes back in stages.
    """
    if w.device[number].closes_loop or w.clock[0].pressing == WITHOUT_TIES:
        return True
    first, second = w.section[w.device[number].section[0]], w.section[w.device[number].section[1]]
    if number not in (first.via[GOAL], second.via[GOAL]):
        return False
    group = first.spare_group if first.via[GOAL] == number else second.spare_group
    for other in range(w.rules[0].switches if group != NONE else 0):
        tie = w.device[other]
        touches = group in (w.section[tie.section[0]].spare_group, w.section[tie.section[1]].spare_group)
        if touches and other != number and not tie.normal and tie.level[GOAL] > 0:
            return False
    return group != NONE


@inner
def draft_opening(w: World, number: int) -> float:
    """Draft opening a spare tie. Return the score, which is high for a loop."""
    clock, device = w.clock[0], w.device[number]
    if not (is_settled(w, device.section[0]) and is_settled(w, device.section[1]) and device.level[ACTUAL] > 0):
        return 0.0
    waiting_mw = w.rules[0].trifle_mw * (1e12 if device.closes_loop else 1e-4)
    jobs.begin_draft(w)
    jobs.add_operation(w, number, 0.0, FIRST).while_live = True
    return waiting_mw / (clock.done_h - clock.now_h + jobs.LEAST_WORK_H) if jobs.assign(w, waiting_mw) else 0.0
