"""The MERs between jobs: their drives, their stores, refuelling and recharging."""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel.electrical import holds
from pp_mer.dispatcher.kernel.records import (
    ACTUAL,
    CHARGE,
    DISCONNECT,
    DRIVE_MER,
    GOAL,
    PATIENT,
    REFUEL,
    SOON_H,
    TAKEN,
    World,
)
from pp_mer.dispatcher.kernel.supply import is_on_grid, update_supply, write_log
from pp_mer.dispatcher.kernel.timing import drive_h
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE

LEAST, MOST = np.arange(2)  # of what a store may hold
_EMPTY = 0.002  # of a store stays, for the difference between two power flows
_REFUEL_AT = 0.05  # of a tank
_RECHARGE_BELOW = 0.5  # of what a battery can give
_SPENT = 0.05  # with less, a battery forms no island


@inner
def mer_arrival_h(w: World, mer: Any, node: int) -> float:
    leaving_h = max(mer.free_h, w.clock[0].now_h)
    return leaving_h if node == mer.place else leaving_h + drive_h(w, mer.roads, mer.place, node, leaving_h)


@inner
def cabling_h(w: World, m: int, node: int) -> float:
    """Return how long a MER takes to connect. One that is still cabled there only closes its breaker."""
    connect_h = w.station[m, w.node[node].section].connect_h
    return min(connect_h, w.rules[0].remote_h) if w.mer[m].is_cabled and w.mer[m].place == node else connect_h


@inner
def _is_refuelled(w: World, mer: Any) -> bool:
    """Tell whether a generator's tank is refilled. It must last longer than that takes."""
    return mer.burns_fuel and w.rules[0].replenishes and mer.max_mwh > 2 * w.rules[0].refuel_h * mer.rated_mw


@inner
def usable_mwh(w: World, mer: Any) -> float:
    """Return what a unit can still feed."""
    if mer.max_mwh == np.inf or _is_refuelled(w, mer):
        return np.inf
    return max(mer.stored_mwh[LEAST] - mer.min_mwh - _EMPTY * mer.max_mwh, 0.0) * mer.efficiency


@inner
def lasting_h(w: World, mer: Any, hours: float) -> float:
    """Return for how long a unit could feed a further step, with what its island leaves over in so many hours."""
    return max(usable_mwh(w, mer) - hours * max(mer.drawn_mw[LEAST], mer.step_mw * (mer.tasks > 0)), 0.0) / mer.step_mw


@inner
def is_free(w: World, mer: Any) -> bool:
    """Tell whether a unit can be sent to form an island."""
    is_idle = mer.tasks == 0 and mer.node[GOAL] == NONE and mer.charge_node == NONE and mer.step_mw > 0
    has_energy = mer.max_mwh == np.inf or usable_mwh(w, mer) > _SPENT * (mer.max_mwh - mer.min_mwh)
    return is_idle and has_energy and mer.free_h <= w.clock[0].now_h + w.clock[0].lookahead_h


@inner
def settle_store(w: World, mer: Any) -> None:
    """Count what a store has given or taken since its last change."""
    hours = w.clock[0].now_h - mer.since_h
    for k in range(2):
        mer.stored_mwh[k] = max(mer.stored_mwh[k] - hours * mer.drawn_mw[k], 0.0)
    mer.running_h += hours * (mer.node[ACTUAL] != NONE)
    mer.since_h = w.clock[0].now_h


@inner
def note_output(w: World, mer: Any) -> None:
    """Let a store empty by the last test of its island. As ``EnergyStore.drawn_mwh`` and ``Rules.fuel_mw``."""
    settle_store(w, mer)
    share = w.rules[0].no_load_fuel_share if mer.burns_fuel else 0.0
    mer.drawn_mw[LEAST] = share * mer.rated_mw + (1 - share) * w.clock[0].most_mw / mer.efficiency
    mer.drawn_mw[MOST] = share * mer.rated_mw + (1 - share) * w.clock[0].least_mw / mer.efficiency


@inner
def send_mer(w: World, m: int, node: int) -> None:
    """Let a MER drive to a bus, and note when its cables can be on."""
    mer = w.mer[m]
    leaving_h = max(mer.free_h, w.clock[0].now_h)
    mer.connect_h = cabling_h(w, m, node)
    mer.free_h = mer_arrival_h(w, mer, node)
    if node != mer.place:
        write_log(w, DRIVE_MER, m, NONE, node, leaving_h, mer.free_h, 0.0)
        for k in range(2):
            mer.stored_mwh[k] -= mer.travel_mw * (mer.free_h - leaving_h)
        mer.is_cabled = False
        mer.place = node


@inner
def stop(w: World, m: int, action: int, start_h: float) -> None:
    """Take a unit off its island, or off its charging point."""
    mer, clock = w.mer[m], w.clock[0]
    settle_store(w, mer)
    mer.drawn_mw[LEAST] = mer.drawn_mw[MOST] = mer.standby_mw
    if mer.charge_node != NONE:
        w.node[mer.charge_node].charging_mw -= mer.charging_mw
        mer.charge_node = NONE
        mer.charging_mw = 0.0
    else:
        mer.node[ACTUAL] = mer.node[GOAL] = NONE
        update_supply(w)
    write_log(w, action, m, NONE, mer.place, start_h, clock.now_h, 0.0)
    mer.free_h = clock.now_h
    clock.epoch += 1
    clock.should_plan = True


@inner
def _has_room(w: World, m: int, section: int) -> bool:
    station = w.station[m, section]
    taken = 0
    for other in w.mer:
        taken += other.mobile and station.node in (other.charge_node, other.node[GOAL])
    return taken < station.capacity


@inner
def _send_to_charge(w: World, m: int) -> None:
    """Send a low battery to the nearest bus on the grid, if load will still be dark when it is full."""
    mer, clock = w.mer[m], w.clock[0]
    best, best_h = NONE, np.inf
    for number in range(1, len(w.section)):
        section, node = w.section[number], w.station[m, number].node
        is_fed = is_on_grid(w, section.supply[ACTUAL]) and is_on_grid(w, section.supply[GOAL])
        if node != NONE and is_fed and node != mer.refused_node:
            ready_h = mer_arrival_h(w, mer, node) + cabling_h(w, m, node)
            ready_h += 0.5 * (section.blocker != NONE)  # a tie has little to spare
            if ready_h < best_h and _has_room(w, m, number):
                best, best_h = node, ready_h
    needed_until_h = 0.0
    for damage in w.damage:
        if damage.stage <= TAKEN and damage.waiting_mw > 2 * w.rules[0].trifle_mw:
            needed_until_h = max(needed_until_h, damage.back_h)
    full_h = best_h + (mer.max_mwh - mer.stored_mwh[MOST]) / (mer.charge_mw * mer.efficiency)
    can_get_there = (best_h - clock.now_h) * mer.travel_mw < mer.stored_mwh[LEAST]
    if best != NONE and full_h + (best_h - clock.now_h) + 1.0 < needed_until_h and (can_get_there or not mer.travel_mw):
        send_mer(w, m, best)
        mer.charge_node = best
        mer.free_h += mer.connect_h
    clock.work += len(w.section)


@inner
def _start_charging(w: World, m: int) -> None:
    """Connect a battery that has arrived, at the highest power that the net allows. If it allows none, it moves on."""
    mer, clock = w.mer[m], w.clock[0]
    node = w.node[mer.charge_node]
    supply = w.section[node.section].supply[ACTUAL]
    p_mw = mer.charge_mw
    while is_on_grid(w, supply) and p_mw > mer.charge_mw / 5:
        node.charging_mw += p_mw
        if holds(w, ACTUAL, supply, clock.now_h, PATIENT, NONE, 0.0):
            settle_store(w, mer)
            mer.charging_mw = p_mw
            mer.drawn_mw[LEAST] = mer.drawn_mw[MOST] = -p_mw * mer.efficiency
            mer.is_cabled = True
            write_log(w, CHARGE, m, NONE, mer.place, clock.now_h - mer.connect_h, clock.now_h, -p_mw)
            return
        node.charging_mw -= p_mw
        p_mw /= 2
    mer.refused_node = mer.charge_node
    mer.charge_node = NONE
    mer.charge_epoch = clock.epoch


@inner
def send_low_batteries(w: World) -> None:
    """Look for a charging point for each low battery that has nothing to do, once in each epoch."""
    for m in range(len(w.mer)):
        mer = w.mer[m]
        is_idle = mer.tasks == 0 and mer.node[GOAL] == NONE and mer.charge_node == NONE
        is_low = mer.stored_mwh[MOST] < mer.min_mwh + _RECHARGE_BELOW * (mer.max_mwh - mer.min_mwh)
        if w.rules[0].replenishes and mer.charge_mw > 0 and is_idle and is_low and mer.charge_epoch != w.clock[0].epoch:
            mer.charge_epoch = w.clock[0].epoch
            _send_to_charge(w, m)


@inner
def next_change_h(w: World, mer: Any) -> float:
    """Return when a unit next needs seeing to: it arrives to charge, is full, needs fuel, or is empty."""
    if mer.charge_node != NONE:
        if mer.charging_mw == 0:
            return mer.free_h
        return mer.since_h + (mer.stored_mwh[MOST] - (1 - _EMPTY) * mer.max_mwh) / mer.drawn_mw[MOST]
    if mer.node[ACTUAL] == NONE or mer.max_mwh == np.inf or mer.drawn_mw[LEAST] <= 0:
        return np.inf
    floor_mwh = mer.min_mwh + (_REFUEL_AT if _is_refuelled(w, mer) else _EMPTY) * mer.max_mwh
    return mer.since_h + (mer.stored_mwh[LEAST] - floor_mwh) / mer.drawn_mw[LEAST]


@inner
def see_to_stores(w: World) -> bool:
    """Do what the stores now need. Tell whether an island went dark for it."""
    clock, rules = w.clock[0], w.rules[0]
    has_stopped = False
    for m in range(len(w.mer)):
        mer = w.mer[m]
        is_cut_off = mer.charging_mw > 0 and not is_on_grid(w, w.section[w.node[mer.place].section].supply[ACTUAL])
        if next_change_h(w, mer) > clock.now_h + SOON_H and not is_cut_off:
            continue
        if mer.charge_node != NONE and mer.charging_mw == 0:
            _start_charging(w, m)
        elif _is_refuelled(w, mer):
            settle_store(w, mer)
            mer.stored_mwh[LEAST] = mer.stored_mwh[MOST] = mer.max_mwh
            write_log(w, REFUEL, m, NONE, mer.place, max(clock.now_h - rules.refuel_h, rules.start_h), clock.now_h, 0.0)
        else:
            has_stopped |= mer.charge_node == NONE
            stop(w, m, DISCONNECT, max(clock.now_h - rules.remote_h * (not is_cut_off), mer.since_h))
    return has_stopped
