"""What happens to damage by itself: it fails and trips protection, is found, and may be mended by others."""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel import jobs
from pp_mer.dispatcher.kernel.electrical import holds
from pp_mer.dispatcher.kernel.energy import note_output, stop
from pp_mer.dispatcher.kernel.laterals import note_change
from pp_mer.dispatcher.kernel.records import (
    ACTUAL,
    AS_GOOD_AS_DONE,
    DARK,
    DONE,
    FAILED,
    GOAL,
    LOAD,
    MENDED,
    PATIENT,
    SOON_H,
    TAKEN,
    TO_COME,
    TRIP,
    TRIP_MER,
    UPSTREAM,
    World,
)
from pp_mer.dispatcher.kernel.supply import connected, new_stamp, other_side, update_supply, write_log
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE

_MOST_OVERLOAD_TRIPS = 50


@inner
def count_fault(w: World, damage: Any, view: int, change: int) -> None:
    """Let a damage begin or cease to keep its section dark, or its device open, in one view."""
    if damage.is_detached:
        w.device[damage.keeps_open].blocked[view] += change
    else:
        w.section[damage.section].faults[view] += change


@inner
def _trip(w: World, number: int) -> None:
    device, now_h = w.device[number], w.clock[0].now_h
    if device.level[ACTUAL] > 0:
        device.level[ACTUAL] = 0.0
        note_change(w, device.lateral)
        write_log(w, TRIP, number, NONE, device.node, now_h, now_h, 0.0)


@inner
def _trip_toward_source(w: World, section: int) -> None:
    """Open the nearest protective device on the way to a section's source. In an island with none, the unit trips."""
    m = w.section[section].supply[ACTUAL] - w.rules[0].grids
    while w.section[section].via[ACTUAL] != NONE:
        number = w.section[section].via[ACTUAL]
        if w.device[number].protective:
            _trip(w, number)
            return
        section = other_side(w.device[number], section)
    stop(w, m, TRIP_MER, w.clock[0].now_h)


@inner
def _suspect_zone(w: World, damage: Any) -> None:
    """Until a damage is found, it may lie anywhere between the protective devices around it."""
    stamp = new_stamp(w)
    w.order[0] = damage.section
    w.section[damage.section].stamp = stamp
    done = 0
    count = 1
    while done < count:
        here = w.section[w.order[done]]
        done += 1
        here.suspect_h = max(here.suspect_h, damage.found_h)
        for k in range(here.first_end, here.stop_end):
            device = w.device[w.incident[k] >> 1]
            beyond = device.section[1 - (w.incident[k] & 1)]
            if device.level[ACTUAL] > 0 and not device.protective and w.section[beyond].stamp != stamp:
                w.section[beyond].stamp = stamp
                w.order[count] = beyond
                count += 1


@inner
def _best_to_trip(w: World, source: int) -> int:
    """Return the breaker that loses least for its part in relieving what the last test found, or NONE."""
    count = connected(w, UPSTREAM)
    for i in range(count):
        here = w.section[w.order[i]]
        is_tested = here.supply[ACTUAL] == source
        here.relief = here.own_relief * is_tested
        here.healthy_mw = w.rules[0].trifle_mw
        for number in range(here.first_tap, here.stop_tap):
            tap = w.device[number]
            here.relief += tap.relief * tap.level[ACTUAL] * is_tested
            here.healthy_mw += w.node[tap.node].weighted_mw * (tap.kind == LOAD)
    least, best = np.inf, NONE
    for i in range(count - 1, 0, -1):
        here = w.section[w.order[i]]
        device = w.device[here.via[ACTUAL]]
        before = w.section[other_side(device, w.order[i])]
        before.relief += here.relief
        before.healthy_mw += here.healthy_mw
        if device.protective and device.remote and here.healthy_mw < least * min(here.relief, 1.0):
            least, best = here.healthy_mw / min(here.relief, 1.0), here.via[ACTUAL]
    return best


@inner
def _clear_overloads(w: World) -> None:
    """Trip what the net can no longer carry, such as the feeders behind the one transformer that is left."""
    now_h, grids = w.clock[0].now_h, w.rules[0].grids
    for source in range(grids + len(w.mer)):
        for _ in range(_MOST_OVERLOAD_TRIPS):
            if source >= grids:
                is_running = w.mer[source - grids].node[ACTUAL] != NONE
            else:  # the grids' connections are the first devices
                is_running = w.rules[0].trips_can_overload and w.device[source].level[ACTUAL] > 0
            if not is_running or holds(w, ACTUAL, source, now_h, PATIENT, NONE, 0.0):
                if is_running and source >= grids:
                    note_output(w, w.mer[source - grids])
                break
            number = _best_to_trip(w, source) if source < grids else NONE
            if source >= grids:
                stop(w, source - grids, TRIP_MER, now_h)
            if number == NONE:
                break
            _trip(w, number)
            update_supply(w)


@inner
def _fail(w: World, damage: Any) -> None:
    damage.stage = FAILED if damage.work_h < np.inf and not damage.is_taken else TAKEN
    if not damage.is_taken:
        damage.done_h = damage.mended_h
    if damage.keeps_open != NONE:
        device = w.device[damage.keeps_open]
        damage.is_detached = device.grid != NONE or device.level[ACTUAL] == 0
        if device.grid != NONE:
            _trip(w, damage.keeps_open)
    damage.is_in_the_way = not damage.is_detached or w.device[damage.keeps_open].grid != NONE
    count_fault(w, damage, ACTUAL, np.int64(1))
    count_fault(w, damage, GOAL, np.int64(1))


@inner
def _clear_faults(w: World) -> None:
    """Trip until no damage is live. Faults of one instant each trip their own device, and a mesh takes several rounds."""
    clock = w.clock[0]
    first_entry = clock.entries
    is_live = True
    while is_live:
        is_live = False
        for damage in w.damage:
            is_down = TO_COME < damage.stage < DONE and not damage.is_detached
            if is_down and w.section[damage.section].supply[ACTUAL] != DARK:
                _trip_toward_source(w, damage.section)
                is_live = True
        update_supply(w)
    _clear_overloads(w)
    for i in range(first_entry, min(clock.entries, len(w.log))):
        w.log[i].customers_out = clock.customers_out
        w.log[i].lost_mw = clock.lost_mw
    for damage in w.damage:
        is_unfound = TO_COME < damage.stage < DONE and damage.found_h > clock.now_h + SOON_H
        if is_unfound and not damage.is_detached and w.section[damage.section].suspect_h < damage.found_h:
            _suspect_zone(w, damage)
    jobs.give_up(w, np.int64(0))


@inner
def expect_repair(w: World, damage: Any) -> None:
    """Let planning count on a repair, so that crews can be at the switches when it ends."""
    if damage.stage < AS_GOOD_AS_DONE:
        damage.stage = AS_GOOD_AS_DONE
        damage.is_in_the_way = False
        count_fault(w, damage, GOAL, NONE)
        section = w.section[damage.section]
        section.ready_h = max(section.ready_h, damage.done_h)
        for m in range(len(w.mer)):  # it may make room for an island, but it frees no capacity
            w.prospect[len(w.device) + m].cap_epoch = NONE
        w.clock[0].should_plan = True


@inner
def end_repair(w: World, damage: Any) -> None:
    damage.done_h = w.clock[0].last_repair_h = w.clock[0].now_h
    expect_repair(w, damage)
    damage.stage = DONE
    count_fault(w, damage, ACTUAL, NONE)
    w.clock[0].should_plan = True


@inner
def follow_damage(w: World) -> float:
    """Let all happen that is now due. Return when the next thing is."""
    clock = w.clock[0]
    due_h = clock.now_h + SOON_H
    next_h = np.inf
    has_failed = False
    for number in range(len(w.damage)):
        damage = w.damage[number]
        if damage.stage == TO_COME and damage.failed_h <= due_h:
            _fail(w, damage)
            has_failed = True
        if damage.stage == TO_COME:
            next_h = min(next_h, damage.failed_h)
            continue
        if damage.stage == DONE:
            continue
        if damage.found_h > due_h:
            next_h = min(next_h, damage.found_h)
        elif damage.found_h > clock.now_h - SOON_H:
            clock.last_repair_h = clock.now_h
            clock.epoch += 1
            clock.should_plan = True
        if damage.mended_h <= due_h and not has_failed:
            end_repair(w, damage)
            write_log(w, MENDED, number, NONE, damage.site[0], clock.now_h, clock.now_h, 0.0)
            continue
        next_h = min(next_h, damage.mended_h)
        if damage.stage == TAKEN and (damage.is_under_way or damage.mended_h < np.inf):
            if damage.done_h - clock.lookahead_h <= due_h:
                expect_repair(w, damage)
            else:
                next_h = min(next_h, damage.done_h - clock.lookahead_h)
    if has_failed:
        _clear_faults(w)
        clock.epoch += 1
    return next_h
