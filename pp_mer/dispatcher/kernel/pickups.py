"""Jobs that energise: reclosing, a transfer through a tie, a further stage of either, and the forming of an island."""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel import choices, jobs, regions
from pp_mer.dispatcher.kernel.electrical import holds
from pp_mer.dispatcher.kernel.energy import cabling_h, lasting_h, mer_arrival_h
from pp_mer.dispatcher.kernel.normal import add_break, is_settled, pair_up, share_break
from pp_mer.dispatcher.kernel.records import (
    ACTUAL,
    AT_ANY_COST,
    CLOSE,
    CONNECT,
    CUT,
    DARK,
    DESPITE_COLD_LOAD,
    FOURTH,
    GOAL,
    LOAD,
    OPEN,
    PATIENT,
    THIRD,
    World,
)
from pp_mer.dispatcher.kernel.supply import is_on_grid, other_side
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE

_LEAD_H = 0.4  # from the decision to the supply, as far as the choice of a region goes
_NORMAL_GAIN_H = 2.0  # a section that waits for no repair is dark until someone comes
_STAGING_GAIN_H = 0.3  # a tie or a MER would gain it only the wait for cold load to fade
_ANY_GAIN_H = 1e9
_MOST_TESTS = 10
_LEAST_RISE = 0.02  # of a load that is raised in part


@inner
def set_terms(w: World, entry: int, mer: int, source: int, anchor: int, time_h: float) -> None:
    """Start a region with no limit on its energy, at face value."""
    terms = w.terms[0]
    terms.entry = entry
    terms.mer = mer
    terms.source = source
    terms.anchor = anchor
    terms.time_h = time_h
    terms.unblocked_h = _STAGING_GAIN_H
    # An island ends with a break, and as much again stands for the drive to it.
    terms.undoing_h = 0.0 if is_on_grid(w, source) else 2 * w.rules[0].manual_h
    terms.most_h = np.inf
    terms.worth = 1.0
    terms.despite = PATIENT


@inner
def _add_entry(w: World, ready_h: float) -> bool:
    """Add the task that energises the region, and tell whether there is one."""
    terms = w.terms[0]
    if terms.mer != NONE:
        mer = w.mer[terms.mer]
        connect_h = cabling_h(w, terms.mer, terms.anchor)
        task = jobs.add_task(w, CONNECT, terms.mer, THIRD, terms.anchor, min(connect_h, w.rules[0].remote_h))
        task.not_before_h = mer_arrival_h(w, mer, terms.anchor) + connect_h - task.hours
        task.ready_h = max(ready_h, task.not_before_h)
        return True
    device = w.device[terms.entry]
    live = device.section[0] + device.section[1] - w.order[0]
    ready_h = max(ready_h, w.section[live].ready_h)
    if device.kind == CUT:
        jobs.add_operation(w, terms.entry, 1.0, FOURTH).ready_h = ready_h
        switch = add_break(w, terms.entry, live, THIRD, FOURTH + 1, ready_h) if is_settled(w, live) else NONE
        share_break(w, switch, FOURTH)
        return switch != NONE
    task = jobs.add_operation(w, terms.entry, 1.0, THIRD)
    task.ready_h = ready_h
    task.waits_for_supply = True
    return True


@inner
def _freed_mw(w: World) -> float:
    """Return the dark load that waits for a transfer to be undone, which this region's normal supply makes possible."""
    terms, section = w.terms[0], w.section
    if terms.entry == NONE or not (w.device[terms.entry].normal and is_on_grid(w, terms.source)):
        return 0.0
    freed_mw = 0.0
    for number in w.order[: w.clock[0].region]:
        here = section[number]
        for k in range(here.first_end, here.stop_end if here.included else 0):
            beyond = section[other_side(w.device[w.incident[k] >> 1], number)]
            if beyond.parent == number and beyond.supply[GOAL] != DARK:
                freed_mw += beyond.stuck_mw
    return freed_mw


@inner
def _draft_region(w: World) -> tuple[float, float]:
    """Draft the job for the chosen region. Return its score, which is 0 unless it is worth the work, and its load."""
    clock, rules, section, order = w.clock[0], w.rules[0], w.section, w.order
    if not section[order[0]].included:
        return 0.0, 0.0
    load_mw = 0.0
    ready_h = 0.0
    for i in range(clock.region):
        here = section[order[i]]
        if here.included:
            here.healthy_mw = 0.0
            for tap in range(here.first_tap, here.stop_tap):
                if w.device[tap].kind == LOAD:
                    here.healthy_mw += w.device[tap].trial * w.node[w.device[tap].node].weighted_mw
            load_mw += here.healthy_mw
            ready_h = max(ready_h, here.ready_h)
    jobs.begin_draft(w)
    jobs.add_region(w)
    if not (_add_entry(w, ready_h) and jobs.assign(w, load_mw + rules.trifle_mw)):
        return 0.0, load_mw
    pair_up(w)

    # What only brings the net nearer to normal must be done anyway. Anything else must pay for itself and its undoing,
    # unless it is a stage of a pickup that no repair would ever make needless.
    cost = 0.0
    for i in range(clock.tasks, clock.drafted):
        task = w.task[i]
        is_away = task.action == CONNECT or w.device[task.target].normal == (task.action == OPEN)
        if is_away and not task.while_live:
            cost += rules.operation_mwh
    gain = 0.0
    for i in range(clock.region):
        here = section[order[i]]
        if here.included:
            gain += here.healthy_mw * regions.hours_gained(w, here, clock.done_h)
        elif section[here.up].included:
            cost += regions.break_mwh(w.device[here.up_device])
    is_due = load_mw > 0 and section[order[0]].blocker == NONE and w.terms[0].unblocked_h >= _NORMAL_GAIN_H
    if cost > 0 and not is_due and gain <= cost + clock.crew_h * max(clock.price_mw - load_mw / len(w.crew), 0.0):
        return 0.0, load_mw
    work_h = clock.crew_h / len(w.crew) + clock.done_h - max(ready_h, clock.now_h)
    clock.freed_mw = _freed_mw(w)
    return (load_mw + clock.freed_mw + rules.trifle_mw) / (work_h / 2 + jobs.LEAST_WORK_H), load_mw


@inner
def fit_region(w: World, exact: bool) -> float:
    """Draft the job for the region that is laid out, and return its score.

    If ``exact``, the region is pruned until it holds. The score is then -1 if none of its load can be carried.
    """
    terms = w.terms[0]
    for test in range(_MOST_TESTS):
        score, load_mw = _draft_region(w)
        if test > 0 and load_mw == 0:
            return -1.0
        if score == 0 or not exact:
            return score
        jobs.apply_draft(w)
        is_carried = holds(w, GOAL, terms.source, w.clock[0].done_h, terms.despite, NONE, 0.0)
        jobs.undo_draft(w)
        if is_carried:
            return score
        if not regions.prune(w):
            return -1.0
    return -1.0


@inner
def _only_cold_load_is_in_the_way(w: World) -> bool:
    """Tell whether the last test failed on normal supply, with no earlier cold load that waiting would end.

    A feeder that is full in normal operation could then never take its last load. An assumed factor gives way.
    """
    clock, rules = w.clock[0], w.rules[0]
    return rules.cold_excess > 0 and not (rules.cold_is_stated or clock.found_cold_load or clock.found_transfer)


@inner
def _set_pickup_terms(w: World, number: int, source: int, dark: Any) -> None:
    clock, terms, device = w.clock[0], w.terms[0], w.device[number]
    anchor = device.node
    if device.remote:  # the work starts from wherever a crew is
        for crew in w.crew:
            if crew.tasks == 0:
                anchor = crew.planned_place
    set_terms(w, number, NONE, source, anchor, clock.now_h + _LEAD_H)
    terms.worth = choices.priority(w, choices.PICKUP_WORTH, number)
    if not is_on_grid(w, source):
        terms.most_h = lasting_h(w, w.mer[source - w.rules[0].grids], regions.hours_gained(w, dark, clock.now_h))
    elif device.normal:
        terms.unblocked_h = _ANY_GAIN_H if clock.pressing >= AT_ANY_COST else _NORMAL_GAIN_H
        terms.despite = min(clock.pressing, DESPITE_COLD_LOAD) if dark.blocker == NONE else PATIENT


@inner
def draft_pickup(w: World, number: int, exact: bool) -> float:
    """Draft the closing of a device between a live and a dark section. Return the score."""
    device, terms = w.device[number], w.terms[0]
    side = 1 if w.section[device.section[1]].supply[GOAL] == DARK else 0
    root = device.section[side]
    source = w.section[device.section[1 - side]].supply[GOAL] if device.grid == NONE else device.grid
    if regions.is_off_limits(w, w.section[root]):
        return 0.0
    _set_pickup_terms(w, number, source, w.section[root])
    most_mw = np.inf
    transformers = np.int64(0)
    if not is_on_grid(w, source):
        mer = w.mer[source - w.rules[0].grids]
        most_mw = 2 * mer.step_mw
        transformers = w.node[mer.node[GOAL]].transformers
        if terms.most_h == 0 or (not device.normal and w.node[device.node].transformers != transformers):
            return 0.0
    while True:
        regions.lay_out(w, root, most_mw, transformers)
        score = fit_region(w, exact)
        if score >= 0 or terms.despite >= DESPITE_COLD_LOAD or not _only_cold_load_is_in_the_way(w):
            return max(score, 0.0)
        terms.despite = DESPITE_COLD_LOAD


@inner
def draft_tap(w: World, number: int, exact: bool) -> float:
    """Draft putting a live bus's load or generation back on. Return the score."""
    clock, terms, tap = w.clock[0], w.terms[0], w.device[number]
    section = w.section[tap.section[0]]
    before = tap.level[GOAL]
    if tap.kind != LOAD and not is_on_grid(w, section.supply[GOAL]):
        return 0.0
    if before > w.device[number].level[ACTUAL]:  # one rise at a time, so that each is a step of its own
        return 0.0
    _set_pickup_terms(w, number, section.supply[GOAL], section)
    weighted_mw = w.node[tap.node].weighted_mw if tap.kind == LOAD else 0.0
    if terms.most_h == 0:
        return 0.0
    level = 1.0
    for _ in range(_MOST_TESTS):
        jobs.begin_draft(w)
        task = jobs.add_operation(w, number, level, THIRD)
        task.action = CLOSE
        task.ready_h = section.ready_h
        task.waits_for_supply = True
        load_mw = (level - before) * weighted_mw + w.rules[0].trifle_mw
        if not jobs.assign(w, load_mw):
            return 0.0
        score = load_mw / (clock.done_h - clock.now_h + jobs.LEAST_WORK_H)
        if not exact:
            return score
        jobs.apply_draft(w)
        is_carried = holds(w, GOAL, terms.source, clock.done_h, terms.despite, number, before)
        jobs.undo_draft(w)
        if is_carried:
            return score
        if tap.kind == LOAD and tap.remote and tap.relief > 0 and level - 1.001 / tap.relief > before + _LEAST_RISE:
            level -= 1.001 / tap.relief
        elif terms.despite < DESPITE_COLD_LOAD and _only_cold_load_is_in_the_way(w):
            terms.despite = DESPITE_COLD_LOAD
            level = 1.0
        else:
            break
    return 0.0
