"""Which dark sections a job takes in: what a pickup or an island energises, or what a repair leaves in its work zone.

The dark sections around a root are laid out as a tree. Each is worth its load times the hours that it gains, and each
operation costs the load that waits for it. The best subtree follows by dynamic programming. If it breaks a limit, it is
pruned where that loses least for the relief.
"""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel import choices
from pp_mer.dispatcher.kernel.records import CUT, DARK, GENERATION, GOAL, LOAD, NO, SOON_H, YES, World
from pp_mer.dispatcher.kernel.supply import new_stamp
from pp_mer.dispatcher.kernel.timing import drive_h
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE

_SHARED_DRIVE = 0.5  # a device lies partly on the way to the others
_SIDE_BY_SIDE = 2  # so many crews share the operations of a region, if they are at hand
_BREAK_SWITCHING_H = 0.2  # a break for rejoining a cut lasts so much longer than the work itself


@inner
def is_work_zone(w: World) -> bool:
    return w.terms[0].entry == NONE and w.terms[0].mer == NONE


@inner
def is_off_limits(w: World, section: Any) -> bool:
    """Tell whether a section must stay dark: it is damaged, may be, or has load that is off in normal operation too."""
    is_unsupplied = section.parent == NONE and section.stop_tap > section.first_tap
    return section.faults[GOAL] > 0 or section.suspect_h > w.clock[0].now_h + SOON_H or is_unsupplied


@inner
def hours_gained(w: World, section: Any, time_h: float) -> float:
    """Return how much sooner a section is back at this time than if it waited for the repairs."""
    terms = w.terms[0]
    hours = terms.unblocked_h if section.blocker == NONE else max(w.damage[section.blocker].back_h - time_h, 0.0)
    return max(min(hours, terms.most_h) - terms.undoing_h, 0.0) * terms.worth


@inner
def break_mwh(device: Any) -> float:
    """Return what is lost when the sections around a cut go dark again, for it to be rejoined. 0 for a switch."""
    return device.break_mw * (device.operate_h + _BREAK_SWITCHING_H) if device.kind == CUT else 0.0


@inner
def _work_h(w: World, device: Any) -> float:
    if not device.operable:
        return np.inf
    if device.remote:
        return device.operate_h
    anchor = w.terms[0].anchor
    return device.operate_h + _SHARED_DRIVE * drive_h(w, w.rules[0].crew_roads, anchor, device.node, w.clock[0].now_h)


@inner
def _opening_cost(w: World, number: int) -> float:
    device = w.device[number]
    hours = _work_h(w, device)
    if hours == np.inf:
        return np.inf
    cost = hours * w.terms[0].delay_mw
    if device.normal:  # it must be closed again
        cost += w.rules[0].operation_mwh
    return cost * choices.factor(w, choices.OPENING, number)


@inner
def _closing_cost(w: World, device: Any) -> float:
    """A device must be closed some time anyway. Only a rejoin holds up the region, as it needs both sides dead."""
    hours = _work_h(w, device)
    if hours == np.inf:
        return np.inf
    return hours * w.terms[0].delay_mw if device.kind == CUT else 0.0


@inner
def _price_edges(w: World) -> None:
    """Set what it costs to take each section in, and to keep it out."""
    section, order, count, terms = w.section, w.order, w.clock[0].region, w.terms[0]
    for i in range(count - 1, 0, -1):
        section[section[order[i]].up].healthy_mw += section[order[i]].healthy_mw
    root = section[order[0]]
    terms.delay_mw = (
        w.clock[0].price_mw
        + root.healthy_mw / min(max(w.clock[0].crews_at_hand, 1), _SIDE_BY_SIDE)
        + w.rules[0].trifle_mw
    )
    for i in range(1, count):
        here = section[order[i]]
        device = w.device[here.up_device]
        here.enter_cost = 0.0
        here.leave_cost = break_mwh(device)
        if device.level[GOAL] > 0:
            here.leave_cost += _opening_cost(w, here.up_device)
        elif not here.barred:
            here.enter_cost = _closing_cost(w, device)


@inner
def _is_beyond_switch(w: World, number: int) -> bool:
    """Tell whether a section lies past one of the switches at which a work zone is to end."""
    here = w.section[number]
    if here.up == NONE or w.device[here.up_device].kind == CUT or not w.device[here.up_device].operable:
        return False
    return w.terms[0].opens_behind if here.up_device == here.parent_device else w.terms[0].opens_before


@inner
def lay_out(w: World, root: int, most_mw: float, transformers: int) -> None:
    """List the dark sections around a root, breadth first, and choose the best of them.

    The tree ends at what is off limits, once it holds ``most_mw``, and at fewer ``transformers`` from the grid.
    """
    section, order, terms = w.section, w.order, w.terms[0]
    for_work = is_work_zone(w)
    stamp = new_stamp(w)
    section[root].stamp = stamp
    section[root].up = NONE
    section[root].up_device = NONE
    order[0] = root
    done = 0
    count = 1
    reached_mw = 0.0
    while done < count:
        number = order[done]
        here = section[number]
        done += 1
        here.barred = (
            _is_beyond_switch(w, number)
            if for_work
            else (is_off_limits(w, here) or reached_mw > most_mw or here.transformers < transformers)
        )
        here.pruned_relief = 0.0
        here.own_relief = 0.0
        here.healthy_mw = 0.0 if here.barred else here.weighted_mw - here.off_weighted_mw
        if here.barred:
            continue
        reached_mw += here.mw
        here.worth_h = 0.0 if for_work else hours_gained(w, here, terms.time_h)
        for tap in range(here.first_tap, here.stop_tap):
            is_source = for_work and w.device[tap].kind == GENERATION
            w.device[tap].trial = 0.0 if is_source else w.device[tap].level[GOAL]
            w.device[tap].relief = 0.0
            w.device[tap].is_pruned = False
        for k in range(here.first_end, here.stop_end):
            end = w.incident[k]
            device = w.device[end >> 1]
            beyond = section[device.section[1 - (end & 1)]]
            is_on_the_way = device.normal or here.parent == NONE  # a tie may be open at both its ends
            may_close = not for_work and is_on_the_way and device.blocked[GOAL] == 0 and beyond.supply[GOAL] == DARK
            if beyond.stamp != stamp and (device.level[GOAL] > 0 or may_close):
                beyond.stamp = stamp
                beyond.up = number
                beyond.up_device = end >> 1
                order[count] = device.section[1 - (end & 1)]
                count += 1
    w.clock[0].region = count
    _price_edges(w)
    _choose(w)


@inner
def _choose(w: World) -> None:
    """Find the subtree of the highest value."""
    section, order, count = w.section, w.order, w.clock[0].region
    for i in range(count):
        here = section[order[i]]
        here.value = -np.inf
        here.relief = here.own_relief
        if here.barred:
            continue
        here.value = w.rules[0].trifle_mw * here.worth_h
        for number in range(here.first_tap, here.stop_tap):
            tap = w.device[number]
            here.relief += tap.relief * tap.trial
            if tap.kind == LOAD:
                here.value += tap.trial * w.node[tap.node].weighted_mw * here.worth_h
            if tap.trial < tap.level[GOAL]:
                here.value -= _opening_cost(w, number)
    for i in range(count - 1, 0, -1):
        here = section[order[i]]
        value = here.value - here.enter_cost
        here.included = value > -np.inf and value >= -here.leave_cost
        section[here.up].value += value if here.included else -here.leave_cost
        section[here.up].relief += here.relief if here.included else 0.0
    section[order[0]].included = section[order[0]].value > -np.inf
    for i in range(1, count):
        section[order[i]].included &= section[section[order[i]].up].included
    w.clock[0].work += 2 * count


@inner
def _share_to_drop(tap: Any, needed: float) -> float:
    """Return how much of a tap goes: all, or of a load that is set from afar no more than is needed."""
    return min(tap.trial, 1.001 * needed / tap.relief) if tap.kind == LOAD and tap.remote else tap.trial


@inner
def _drop_cheapest(w: World, needed: float) -> bool:
    """Bar the section, or turn down the tap, that loses least for its part of the relief. Tell whether one was found."""
    section, order, terms = w.section, w.order, w.terms[0]
    least = np.inf
    best = NONE
    is_tap = NO
    for i in range(w.clock[0].region):
        here = section[order[i]]
        if not here.included:
            continue
        if i > 0 and here.relief > 1e-9:
            loss = (here.value - here.enter_cost + here.leave_cost) * choices.factor(w, choices.OPENING, here.up_device)
            if loss < least * min(here.relief, needed):
                least, best, is_tap = loss / min(here.relief, needed), order[i], NO
        for number in range(here.first_tap, here.stop_tap):
            tap = w.device[number]
            feeds_the_former = terms.mer != NONE and not w.mer[terms.mer].mobile and tap.node == terms.anchor
            if tap.relief * tap.trial <= 1e-9 or (tap.kind == GENERATION and feeds_the_former):
                continue
            share = _share_to_drop(tap, needed)
            loss = share * w.node[tap.node].weighted_mw * here.worth_h if tap.kind == LOAD else 0.0
            loss += _opening_cost(w, number) if tap.trial == tap.level[GOAL] else 0.0
            if loss < least * min(share * tap.relief, needed):
                least, best, is_tap = loss / min(share * tap.relief, needed), number, YES
    if is_tap:
        w.device[best].trial -= _share_to_drop(w.device[best], needed)
        w.device[best].is_pruned = not w.device[best].remote
    elif best != NONE:
        section[best].barred = True
        section[best].pruned_relief = section[best].relief
    return best != NONE


@inner
def _take_back(w: World, remaining: float) -> None:
    """Put back what was dropped before a larger drop made that needless, as far as ``remaining`` relief allows."""
    root = w.section[w.order[0]]
    for number in w.order[: w.clock[0].region]:
        here = w.section[number]
        if 0 < here.pruned_relief <= remaining - root.relief and w.section[here.up].included:
            here.barred = False
            _choose(w)
        here.pruned_relief = 0.0
        for tap in w.device[here.first_tap : here.stop_tap]:
            if tap.is_pruned and here.included and root.relief + tap.relief <= remaining:
                tap.trial = 1.0
                _choose(w)
            tap.is_pruned = False


@inner
def prune(w: World) -> bool:
    """Shrink the region until the violation that the last test shared out is gone. Tell whether that is possible."""
    _choose(w)
    root = w.section[w.order[0]]
    if root.relief < 0.9:  # most of it lies outside the region
        return False
    remaining = max(root.relief - 1, 0.0)
    while root.included and root.relief > remaining + 1e-9:
        if not _drop_cheapest(w, root.relief - remaining):
            return False
        _choose(w)
    _take_back(w, remaining)
    return root.included
