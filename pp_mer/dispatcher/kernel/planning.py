"""The quick rule: of all jobs that are worth their work, hand out the one that brings back the most for each hour."""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel import choices, jobs
from pp_mer.dispatcher.kernel.energy import is_free, send_mer
from pp_mer.dispatcher.kernel.islands import draft_island
from pp_mer.dispatcher.kernel.normal import draft_normal, draft_opening, is_spare_tie
from pp_mer.dispatcher.kernel.outlook import look_ahead
from pp_mer.dispatcher.kernel.pickups import draft_pickup, draft_tap
from pp_mer.dispatcher.kernel.records import DARK, FAILED, GOAL, NO, PATIENT, SOON_H, TAKEN, WITHOUT_TIES, YES, World
from pp_mer.dispatcher.kernel.repairs import draft_repair, repair_score
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE

MOST_FAILURES = 6  # a job that was given up so often is not tried again
_NEAR_ENOUGH = 0.8  # a job that holds is taken if it scores this share of what an untested one promises
_ISLAND_WORK_H = 0.7  # the least that an island takes, for the estimate of its score
_REPAIRS_COMPARED = 12  # past the first so many by priority, a shorter drive makes up for little


@inner
def _draft_at_device(w: World, number: int, exact: bool) -> float:
    """Draft the job that moves a device, by what is live on its sides. Return the score."""
    device = w.device[number]
    if device.level[GOAL] == 1:
        return draft_opening(w, number)
    if number >= w.rules[0].switches:
        return draft_tap(w, number, exact) * choices.priority(w, choices.PICKUP_PRIORITY, number)
    if w.section[device.section[0]].supply[GOAL] == DARK or w.section[device.section[1]].supply[GOAL] == DARK:
        return draft_pickup(w, number, exact) * choices.priority(w, choices.PICKUP_PRIORITY, number)
    return draft_normal(w, number, exact) * choices.priority(w, choices.NORMAL_PRIORITY, number)


@inner
def _cap(w: World, number: int) -> float:
    """Return the most that a job can score, by the last test of its limits and while little has changed since."""
    prospect, clock = w.prospect[number], w.clock[0]
    if prospect.failures >= MOST_FAILURES:
        return 0.0
    is_same_net = prospect.cap_epoch == clock.epoch and prospect.cap_fades in (NONE, clock.fades)
    is_same_work = clock.price_mw >= prospect.cap_price_mw / 2 and (prospect.cap_had_crews or not clock.idle_crews)
    return prospect.cap if is_same_net and is_same_work else np.inf


@inner
def _list(w: World, count: int, number: int, score: float) -> int:
    w.prospect[number].score = score
    w.candidates[count] = number
    return count + (score > 0)


@inner
def _list_candidates(w: World) -> int:
    """Score each job that might be done, as if no limit stood in its way. Return how many there are."""
    clock, section = w.clock[0], w.section
    count: Any = np.int64(0)
    for number in range(len(w.device)):
        device = w.device[number]
        if (device.level[GOAL] == 1 and device.normal) or device.blocked[GOAL] or not device.operable:
            continue
        dark_sides = (section[device.section[0]].supply[GOAL] == DARK) + (
            section[device.section[1]].supply[GOAL] == DARK
        )
        has_hands = device.remote or clock.idle_crews > 0
        may_move = (
            is_spare_tie(w, number)
            if device.level[GOAL] == 1
            else dark_sides == 1 or (dark_sides == 0 and device.normal)
        )
        if has_hands and may_move and _cap(w, number) > 0:
            count = _list(w, count, number, min(_draft_at_device(w, number, NO), _cap(w, number)))

    for m in range(len(w.mer)):
        if is_free(w, w.mer[m]):
            number = len(w.device) + m
            estimate = w.mer[m].step_mw * w.rules[0].heaviest_weight / _ISLAND_WORK_H
            priority = choices.priority(w, choices.ISLAND_PRIORITY, choices.pair(m, w.mer[m].trips))
            count = _list(w, count, number, min(estimate * priority, _cap(w, number)))

    compared = 0
    for k in w.by_priority:
        if not clock.idle_crews or compared == _REPAIRS_COMPARED or w.damage[k].stage != FAILED:
            break
        number = len(w.device) + len(w.mer) + k
        if w.damage[k].found_h <= clock.now_h + SOON_H and _cap(w, number) > 0:
            score = repair_score(w, k)
            compared += score > 0
            count = _list(w, count, number, score)
    clock.work += len(w.device) // 4
    return count


@inner
def _draft(w: World, number: int) -> float:
    """Draft a job so that it holds, and return its score."""
    m = number - len(w.device)
    if m < 0:
        return _draft_at_device(w, number, YES)
    if m < len(w.mer):
        return draft_island(w, m) * choices.priority(w, choices.ISLAND_PRIORITY, choices.pair(m, w.mer[m].trips))
    return w.prospect[number].score if draft_repair(w, m - len(w.mer)) else 0.0


@inner
def _hand_out(w: World, number: int) -> None:
    """Hand the drafted job out, and note what it leads one to expect."""
    clock = w.clock[0]
    m = number - len(w.device)
    section = w.section
    for k in w.affected[: clock.affected]:
        section[k].included = section[k].supply[GOAL] == DARK
    jobs.hand_out(w, number)
    for k in w.affected[: clock.affected]:
        if section[k].included and section[k].supply[GOAL] != DARK:
            section[k].ready_h = clock.done_h
    if clock.pressing == WITHOUT_TIES and m < 0 and not w.device[number].normal:
        w.prospect[number].failures = MOST_FAILURES  # so that it is not closed again
    clock.pressing = PATIENT
    w.prospect[number].cap_epoch = NONE
    if m < 0:
        choices.mark_used(w, choices.PICKUP_PRIORITY, number)
        choices.mark_used(w, choices.PICKUP_WORTH, number)
        choices.mark_used(w, choices.NORMAL_PRIORITY, number)
    elif m < len(w.mer):
        for decision in (choices.ISLAND_PRIORITY, choices.ISLAND_WORTH, choices.ISLAND_SITE):
            choices.mark_used(w, decision, choices.pair(m, w.mer[m].trips))
        w.mer[m].trips += 1
        send_mer(w, m, w.terms[0].anchor)
    else:
        k = m - len(w.mer)
        w.damage[k].stage = TAKEN
        w.damage[k].done_h = clock.done_h
        choices.mark_used(w, choices.REPAIR_PRIORITY, k)
        choices.mark_used(w, choices.REPAIR_SITE, k)
        choices.mark_used(w, choices.REPAIR_ISOLATION, k)
        for crew in range(len(w.crew) if clock.crews_at_hand > 1 else 0):
            choices.mark_used(w, choices.CREW_FOR_REPAIR, choices.pair(k, crew))


@inner
def _hand_out_best(w: World) -> bool:
    """Test the candidates from the most promising down, until one that holds beats the rest. Tell whether one did."""
    clock, prospect = w.clock[0], w.prospect
    count = _list_candidates(w)
    while True:
        best = NONE
        best_score = next_score = 0.0
        for number in w.candidates[:count]:
            if prospect[number].score > best_score:
                best, best_score, next_score = number, prospect[number].score, best_score
            else:
                next_score = max(next_score, prospect[number].score)
        if best == NONE:
            return False
        clock.found_cold_load = False
        score = _draft(w, best)
        if score > 0 and score >= _NEAR_ENOUGH * next_score:
            _hand_out(w, best)
            return True
        prospect[best].score = prospect[best].cap = score
        prospect[best].cap_epoch = clock.epoch
        prospect[best].cap_fades = clock.fades if clock.found_cold_load else NONE
        prospect[best].cap_price_mw = clock.price_mw
        prospect[best].cap_had_crews = clock.idle_crews > 0


@inner
def plan(w: World) -> None:
    """Hand out jobs until no crew is idle, or none is worth its work."""
    clock = w.clock[0]
    clock.should_plan = False
    while clock.tasks < w.rules[0].most_tasks:
        look_ahead(w)
        if not _hand_out_best(w):
            break
        # A transfer can be undone only once the control room has closed. No crew should be lost to a repair before.
        if clock.freed_mw > 0 and clock.crew_h == 0 and clock.idle_crews:
            break
