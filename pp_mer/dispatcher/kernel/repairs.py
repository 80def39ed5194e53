"""The job of a repair: parting its place from every source, earthing it, the work, and taking the earths off."""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel import choices, jobs, regions
from pp_mer.dispatcher.kernel.outlook import AROUND_REPAIR_H
from pp_mer.dispatcher.kernel.pickups import set_terms
from pp_mer.dispatcher.kernel.records import EARTH, FAILED, FOURTH, REPAIR, SECOND, THIRD, UNEARTH, World
from pp_mer.dispatcher.kernel.timing import arrival_h
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE


@inner
def _first_there(w: World, number: int) -> tuple[float, int, int]:
    """Return the time, the crew and the end of the damage at which the work could start first."""
    damage = w.damage[number]
    least, best_h, best_crew, best_site = np.inf, np.inf, NONE, NONE
    for k in range(len(w.crew)):
        crew = w.crew[k]
        if not (crew.repairs and jobs.is_at_hand(w, crew)):
            continue
        for side in range(2):
            there_h = arrival_h(w, crew, crew.planned_place, damage.site[side], crew.planned_h)
            cost = there_h - 0.25 * choices.choice(w, choices.CREW_FOR_REPAIR, choices.pair(number, k))
            cost -= 0.25 * side * choices.choice(w, choices.REPAIR_SITE, number)
            if cost < least:
                least, best_h, best_crew, best_site = cost, there_h, k, damage.site[side]
    return best_h, best_crew, best_site


@inner
def repair_score(w: World, number: int) -> float:
    """Return the weighted load that a repair brings back for each hour until it does, counting the drive."""
    damage, now_h = w.damage[number], w.clock[0].now_h
    there_h, _, _ = _first_there(w, number)
    hours = damage.group_h - AROUND_REPAIR_H + there_h - now_h
    if damage.parent != NONE and w.damage[damage.parent].stage != FAILED:  # its load waits for that repair as well
        hours = max(hours, w.damage[damage.parent].back_h - now_h)
    return damage.priority * damage.group_h / max(hours, 1e-6)


@inner
def _add_work(w: World, action: int, number: int, stage: int, hours: float, crew: int) -> Any:
    task = jobs.add_task(w, action, number, stage, w.terms[0].anchor, hours)
    task.is_manual = task.is_line_work = True
    task.crew = crew
    return task


@inner
def draft_repair(w: World, number: int) -> bool:
    """Draft a repair, and tell whether it can be done."""
    damage, rules = w.damage[number], w.rules[0]
    _, crew, site = _first_there(w, number)
    set_terms(w, NONE, NONE, NONE, site, w.clock[0].now_h)
    jobs.begin_draft(w)
    # Protection has already parted it from the grid and the MERs. What is left is local generation.
    sway = choices.choice(w, choices.REPAIR_ISOLATION, number)
    w.terms[0].opens_before = sway > 0 or sway < -2
    w.terms[0].opens_behind = sway < 0 or sway > 2
    if (rules.has_units or sway != 0) and not damage.is_detached:
        regions.lay_out(w, damage.section, np.inf, np.int64(0))
        if not w.section[damage.section].included:
            return False
        jobs.add_region(w)
    _add_work(w, EARTH, number, SECOND, rules.earth_h, crew)
    _add_work(w, REPAIR, number, THIRD, damage.work_h, crew)
    _add_work(w, UNEARTH, number, FOURTH, rules.earth_h, crew)
    return jobs.assign(w, damage.group_mw)
