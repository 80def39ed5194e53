"""What planning expects: which load waits for which repair, in what order the repairs go, and when each is done.

The order is by weighted load for each hour of work, where a repair counts together with those behind it that pay
better than it does (Horn's rule for jobs on a tree, in one pass).
"""

import numpy as np

from pp_mer.dispatcher.kernel import choices
from pp_mer.dispatcher.kernel.jobs import is_at_hand
from pp_mer.dispatcher.kernel.records import DARK, FAILED, GOAL, SOON_H, TAKEN, World
from pp_mer.dispatcher.kernel.timing import finish_h
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE

AROUND_REPAIR_H = 0.3  # an estimate of the drive to a repair, and again of the switching after it
_CREW_PRICE = 0.6  # of the load that waits for a crew's next repair: other jobs, too, will bring some of it back
_LOOKAHEAD_H = 0.5
_BEHIND = 0.9  # a repair ranks this far below one toward the grid that it needs


@inner
def _set_lookahead(w: World) -> None:
    """Let crews stand by for what is about to end, but only once no repair waits for them."""
    has_open_repairs = False
    for damage in w.damage:
        has_open_repairs |= damage.stage == FAILED
    sway = choices.choice(w, choices.LOOKAHEAD, np.int64(has_open_repairs))
    w.clock[0].lookahead_h = _LOOKAHEAD_H * max(sway + (not has_open_repairs), 0.0)


@inner
def _note_crews(w: World) -> None:
    """Find where and when each crew is free."""
    clock = w.clock[0]
    clock.idle_crews = clock.crews_at_hand = 0
    for crew in w.crew:
        crew.planned_place = crew.place
        crew.planned_h = max(crew.free_h, clock.now_h)
        clock.idle_crews += crew.tasks == 0 and crew.free_h <= clock.now_h + clock.lookahead_h + SOON_H
    for i in range(clock.tasks):
        task = w.task[i]
        if task.crew != NONE:
            crew = w.crew[task.crew]
            crew.planned_place = task.node
            crew.planned_h = task.end_h if task.end_h < np.inf else max(task.expected_h, crew.planned_h + task.hours)
    for crew in w.crew:
        clock.crews_at_hand += is_at_hand(w, crew)


@inner
def _list_all_as_affected(w: World) -> None:
    clock = w.clock[0]
    clock.all_may_be_affected = False
    clock.affected = len(w.section)
    for number in range(len(w.section)):
        w.affected[number] = number


@inner
def _drop_unaffected(w: World) -> None:
    """Take what is back for good off the list. Only a new trace of the goal can make it dark again."""
    count = 0
    for number in w.affected[: w.clock[0].affected]:
        if w.section[number].is_affected:
            w.affected[count] = number
            count += 1
        else:
            w.section[number].beyond_mw = -1.0
    w.clock[0].affected = count


@inner
def _find_blockers(w: World) -> None:
    """Give each section the damage that it waits for, and each damage the load that waits for it."""
    section, damage = w.section, w.damage
    for each in damage:
        each.waiting_mw = w.rules[0].trifle_mw
        each.parent = NONE
    numbers = w.affected[: w.clock[0].affected]
    for number in numbers:
        section[number].blocker = NONE
        section[number].stuck_mw = 0.0
    # Load before a damage waits for it too, as long as nothing parts them.
    for number in numbers[::-1]:
        here = section[number]
        for k in range(here.first_damage, here.stop_damage):
            if damage[k].is_in_the_way:
                here.blocker = k
        if here.blocker != NONE and here.parent != NONE and w.device[here.parent_device].level[GOAL] > 0:
            section[here.parent].blocker = here.blocker

    for number in numbers:
        here = section[number]
        here.is_behind = False
        if here.parent != NONE:
            parent = section[here.parent]
            is_joined = w.device[here.parent_device].level[GOAL] > 0
            if parent.is_behind or (here.blocker == NONE and is_joined):
                here.blocker = parent.blocker
                here.is_behind = parent.is_behind
        for k in range(here.first_damage, here.stop_damage):
            if damage[k].is_in_the_way:
                damage[k].parent = here.blocker if here.is_behind else NONE
                here.blocker = k
                here.is_behind = True

        waiting_mw = here.weighted_mw if here.supply[GOAL] == DARK else here.off_weighted_mw
        if here.blocker == NONE:
            here.stuck_mw = waiting_mw
        else:
            damage[here.blocker].waiting_mw += waiting_mw
        here.is_affected = here.blocker != NONE or here.supply[GOAL] == DARK or waiting_mw != 0
    for number in numbers[::-1]:
        here = section[number]
        if here.parent != NONE:
            section[here.parent].stuck_mw += here.stuck_mw
            section[here.parent].is_affected |= here.is_affected
    w.clock[0].work += 2 * len(numbers)


@inner
def _rank(w: World) -> None:
    """Give each repair that is not yet taken its priority, and sort them by it."""
    damage, by_priority = w.damage, w.by_priority
    for each in damage:
        each.group_mw = each.waiting_mw
        each.group_h = each.work_h + 2 * w.rules[0].earth_h + AROUND_REPAIR_H
    for k in range(len(damage) - 1, -1, -1):
        each = damage[k]
        if each.stage == FAILED and each.parent != NONE and damage[each.parent].stage == FAILED:
            parent = damage[each.parent]
            if each.group_mw * parent.group_h > parent.group_mw * each.group_h:
                parent.group_mw += each.group_mw
                parent.group_h += each.group_h
    for k in range(len(damage)):
        each = damage[k]
        each.priority = 0.0
        if each.stage == FAILED:
            each.priority = each.group_mw / each.group_h
            if each.parent != NONE and damage[each.parent].stage == FAILED:
                each.priority = min(each.priority, _BEHIND * damage[each.parent].priority)
            # A search may put it before that one all the same, as a tie may then feed its load from behind.
            each.priority *= choices.factor(w, choices.REPAIR_PRIORITY, k)
    for i in range(1, len(by_priority)):  # by insertion, since the order changes little from one time to the next
        moved = by_priority[i]
        j = i
        while j > 0 and damage[by_priority[j - 1]].priority < damage[moved].priority:
            by_priority[j] = by_priority[j - 1]
            j -= 1
        by_priority[j] = moved


@inner
def _estimate_repairs(w: World) -> None:
    """Let the crews take the repairs in their order, and find the price of a crew's hour."""
    clock, rules, damage = w.clock[0], w.rules[0], w.damage
    line_crews = spare_crews = 0
    for crew in w.crew:
        crew.trial_h = crew.planned_h if crew.repairs else np.inf
        line_crews += crew.repairs
        spare_crews += crew.tasks == 0 and crew.free_h <= clock.now_h + SOON_H
    open_repairs = 0
    waiting_mw = 0.0
    last_h = max(rules.horizon_h, clock.now_h)
    for k in w.by_priority:
        each = damage[k]
        if each.stage == FAILED:
            first = w.crew[0]
            for crew in w.crew:
                if crew.trial_h < first.trial_h:
                    first = crew
            hours = each.work_h + 2 * rules.earth_h + AROUND_REPAIR_H
            first.trial_h = each.done_h = finish_h(w, first, max(first.trial_h, each.found_h), hours)
            open_repairs += 1
            waiting_mw += each.waiting_mw
        if each.stage >= FAILED and each.done_h < np.inf:
            last_h = max(last_h, each.done_h)
    for each in damage:
        each.back_h = min(each.done_h, last_h) + AROUND_REPAIR_H
        if each.parent != NONE:
            each.back_h = max(each.back_h, damage[each.parent].back_h)
            if each.stage == TAKEN and damage[each.parent].stage == FAILED:
                waiting_mw += each.waiting_mw

    clock.price_mw = 0.0
    if open_repairs and open_repairs >= spare_crews:
        clock.price_mw = (
            _CREW_PRICE * waiting_mw / min(line_crews, open_repairs) * choices.factor(w, choices.PRICE, np.int64(0))
        )
    clock.work += len(damage) * (4 + len(w.crew) // 4)


@inner
def look_ahead(w: World) -> None:
    """Bring all estimates up to date with the goal."""
    _set_lookahead(w)
    _note_crews(w)
    if w.clock[0].all_may_be_affected:
        _list_all_as_affected(w)
    _find_blockers(w)
    _drop_unaffected(w)
    _rank(w)
    _estimate_repairs(w)
