"""The clock of a play: from one event to the next, until nothing more can be done."""

import numpy as np

from pp_mer.dispatcher.kernel import energy, execution, jobs
from pp_mer.dispatcher.kernel.electrical import holds
from pp_mer.dispatcher.kernel.planning import plan
from pp_mer.dispatcher.kernel.protection import follow_damage
from pp_mer.dispatcher.kernel.records import ACTUAL, AT_ANY_COST, DONE, PATIENT, SOON_H, WITHOUT_TIES, World
from pp_mer.dispatcher.kernel.supply import settle_account, update_supply
from pp_mer.operation.compiling import by_reference, entry, inner
from pp_mer.operation.records import NONE

_MOST_EVENTS = 2_000  # for each damage, and as many again for each 10 sections: a stop for a play that goes in circles


@inner
def _let_cold_load_fade(w: World) -> None:
    """Once cold load has faded, more may fit, and the islands draw less."""
    clock = w.clock[0]
    clock.next_fade_h = clock.cold_until_h if clock.cold_until_h > clock.now_h + SOON_H else np.inf
    clock.fades += 1
    clock.should_plan = True
    for m in range(len(w.mer)):
        mer = w.mer[m]
        is_drawn = mer.node[ACTUAL] != NONE and mer.max_mwh < np.inf
        if is_drawn and holds(w, ACTUAL, w.rules[0].grids + m, clock.now_h, PATIENT, NONE, 0.0):
            energy.note_output(w, mer)


@inner
def _count_abnormal(w: World) -> int:
    count = 0
    for device in w.device:
        count += (device.level[ACTUAL] == 1) != device.normal
    return count


@inner
def _count_undone(w: World) -> int:
    undone = for_good = 0
    for damage in w.damage:
        undone += damage.stage != DONE and damage.work_h < np.inf
        for_good += damage.stage != DONE
    return undone if for_good else _count_abnormal(w)


@inner
def _most_pressing(w: World) -> int:
    """Return how hard a halted play may press on. Only a net that is whole again can do without its ties."""
    if not _count_abnormal(w):
        return PATIENT
    for damage in w.damage:
        if damage.stage != DONE:
            return AT_ANY_COST
    return WITHOUT_TIES


@inner
def _next_for_mers_h(w: World) -> tuple[float, float]:
    """Return when a store next needs seeing to, and when the next MER or crew comes on duty."""
    clock = w.clock[0]
    store_h = duty_h = np.inf
    for mer in w.mer:
        store_h = min(store_h, energy.next_change_h(w, mer))
        if mer.tasks == 0 and mer.charge_node == NONE and mer.free_h - clock.lookahead_h > clock.now_h + SOON_H:
            duty_h = min(duty_h, mer.free_h - clock.lookahead_h)
    for crew in w.crew:
        if crew.tasks == 0 and crew.free_h - clock.lookahead_h > clock.now_h + SOON_H:
            duty_h = min(duty_h, crew.free_h - clock.lookahead_h)
    return store_h, duty_h + SOON_H


@inner
def _end_h(w: World) -> float:
    """Return the end of the horizon: that of the period in which the last step lies, if that is later."""
    rules = w.rules[0]
    return max(rules.horizon_h, np.ceil((w.clock[0].last_step_h - 1e-6) / rules.period_h) * rules.period_h)


@inner
def _run(w: World) -> bool:
    clock = w.clock[0]
    update_supply(w)
    jobs.give_up(w, np.int64(0))  # nothing is given up yet, but this finds the goal
    damage_h = clock.now_h
    for _ in range(_MOST_EVENTS * (len(w.damage) + 1 + len(w.section) // 10)):
        while execution.finish_due(w):
            pass
        if damage_h <= clock.now_h + SOON_H:
            damage_h = follow_damage(w)
        if energy.see_to_stores(w):
            jobs.give_up(w, np.int64(0))
        if clock.next_fade_h <= clock.now_h + SOON_H:
            _let_cold_load_fade(w)
        if clock.should_plan:
            lookahead_h = clock.lookahead_h
            plan(w)
            if clock.lookahead_h > lookahead_h:
                damage_h = clock.now_h
            energy.send_low_batteries(w)
        task_h = execution.start_due(w)
        if task_h <= clock.now_h:  # a repair may have begun, whose end is then to be watched
            damage_h = clock.now_h

        store_h, duty_h = _next_for_mers_h(w)
        next_h = min(damage_h, task_h, duty_h, clock.next_fade_h)
        if next_h == np.inf and clock.pressing < _most_pressing(w):
            clock.pressing += 1
            clock.epoch += 1
            clock.should_plan = True
            continue
        if next_h == np.inf and store_h >= _end_h(w):
            return True
        if next_h == np.inf:
            clock.pressing = PATIENT
        clock.should_plan |= duty_h <= min(next_h, store_h)
        clock.now_h = max(min(next_h, store_h), clock.now_h)
    return False


@entry
def play(world: World) -> bool:
    """Play a damage to its end, and close the accounts. Tell whether it came to an end."""
    w = by_reference(world)
    has_ended = _run(w)
    clock = w.clock[0]
    clock.now_h = max(_end_h(w), clock.now_h) if has_ended else clock.now_h
    clock.left_undone = _count_undone(w)
    for number in range(len(w.node)):
        if w.node[number].load != NONE:
            settle_account(w, number, clock.now_h)
            clock.weighted_lost_mwh += w.node[number].lost_mwh * w.node[number].weight
    for mer in w.mer:
        energy.settle_store(w, mer)
    return has_ended
