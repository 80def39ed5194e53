"""What is live in each view, what that costs the customers, and the log of operations."""

from typing import Any

from pp_mer.dispatcher.kernel.records import ACTUAL, DARK, GOAL, LOAD, UPSTREAM, World
from pp_mer.dispatcher.kernel.timing import excess_left, excess_on_return
from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE

_MOMENTARY_H = 5 / 60  # IEEE 1366 counts no shorter break as an interruption


@inner
def other_side(device: Any, section: int) -> int:
    return device.section[0] + device.section[1] - section


@inner
def is_on_grid(w: World, supply: int) -> bool:
    return DARK < supply < w.rules[0].grids


@inner
def new_stamp(w: World) -> int:
    """Return a mark that no section bears yet."""
    w.clock[0].stamp += 1
    return w.clock[0].stamp


@inner
def set_level(w: World, view: int, number: int, level: float) -> None:
    """Open or close a device in one view."""
    device = w.device[number]
    if view == GOAL and device.kind == LOAD:
        w.section[device.section[0]].off_weighted_mw += (device.level[GOAL] - level) * w.node[device.node].weighted_mw
    device.level[view] = level


@inner
def _spread(w: World, view: int, root: int, supply: int) -> tuple[bool, int]:
    """Give a source's number to all that is connected to a section, and still dark.

    Return whether that is radial, with no loop and no other source, and how many sections it lists in ``order``.
    """
    section, device, order = w.section, w.device, w.order
    section[root].supply[view] = supply
    order[0] = root
    done = 0
    count = 1
    is_radial = True
    while done < count:
        here = section[order[done]]
        done += 1
        for k in range(here.first_end, here.stop_end):
            end = w.incident[k]
            between = device[end >> 1]
            if between.level[view] == 0:
                continue
            beyond = between.section[1 - (end & 1)]
            if section[beyond].supply[view] == DARK:
                section[beyond].supply[view] = here.supply[view] if between.grid == NONE else between.grid
                section[beyond].via[view] = end >> 1
                order[count] = beyond
                count += 1
            else:
                is_radial &= end >> 1 == here.via[view]
    w.clock[0].work += count
    return is_radial, count


@inner
def extend_supply(w: World, view: int, number: int) -> tuple[bool, int]:
    """Trace only what a device that has closed energises, which on a large net is far less than all of it.

    Return whether that will do, and how many sections it lists in ``order``. After a loop, all must be traced anew.
    """
    device = w.device[number]
    first, second = w.section[device.section[0]], w.section[device.section[1]]
    if number >= w.rules[0].switches or first.supply[view] == second.supply[view] == DARK:
        return True, 0
    if first.supply[view] != DARK and second.supply[view] != DARK:
        return number in (first.via[view], second.via[view]), 0
    root = device.section[0] if first.supply[view] == DARK else device.section[1]
    w.section[root].via[view] = number
    return _spread(w, view, root, max(first.supply[view], second.supply[view]) if device.grid == NONE else device.grid)


@inner
def trace(w: World, view: int) -> None:
    """Find what feeds each section."""
    for section in w.section:
        section.supply[view] = DARK
        section.via[view] = NONE
    _spread(w, view, UPSTREAM, UPSTREAM)
    for m in range(len(w.mer)):
        node = w.mer[m].node[view]
        if node != NONE:
            _spread(w, view, w.node[node].section, w.rules[0].grids + m)
    w.clock[0].work += len(w.section)
    w.clock[0].all_may_be_affected |= view == GOAL


@inner
def connected(w: World, root: int) -> int:
    """Stamp all that is now connected to a section, list it in ``order``, and count it."""
    stamp = new_stamp(w)
    w.section[root].stamp = stamp
    w.order[0] = root
    done = 0
    count = 1
    while done < count:
        here = w.section[w.order[done]]
        done += 1
        for k in range(here.first_end, here.stop_end):
            end = w.incident[k]
            between = w.device[end >> 1]
            beyond = between.section[1 - (end & 1)]
            if between.level[ACTUAL] > 0 and w.section[beyond].stamp != stamp:
                w.section[beyond].stamp = stamp
                w.order[count] = beyond
                count += 1
    w.clock[0].work += count
    return count


@inner
def _demand_until_mwh(w: World, node: int, time_h: float) -> float:
    rules, table = w.rules[0], w.demand_mwh
    periods = len(table) - 1
    position = time_h / rules.period_h
    whole_mwh = 0.0
    if rules.repeats:
        rounds = int(position / periods)
        whole_mwh = rounds * table[periods, node]
        position -= rounds * periods
    period = min(int(position), periods - 1)
    return whole_mwh + table[period, node] + (position - period) * (table[period + 1, node] - table[period, node])


@inner
def settle_account(w: World, number: int, time_h: float) -> None:
    """Count what a node has lost, or drawn from a MER, since its last change."""
    node = w.node[number]
    demand_mwh = _demand_until_mwh(w, number, time_h) - _demand_until_mwh(w, number, node.since_h)
    node.lost_mwh += (1 - node.served) * demand_mwh
    node.dark_h += (1 - node.served) * (time_h - node.since_h)
    if time_h - (node.off_h if node.served == 0 else node.since_h) > _MOMENTARY_H:
        node.interrupted = max(node.interrupted, 1 - node.served)
    if node.supply >= w.rules[0].grids:
        w.mer[node.supply - w.rules[0].grids].fed_mwh += node.served * demand_mwh
    node.since_h = time_h


@inner
def _serve(w: World, number: int, share: float, supply: int) -> None:
    clock, node = w.clock[0], w.node[number]
    now_h = clock.now_h
    settle_account(w, number, now_h)
    if node.served == 0 and share > 0:
        node.excess = excess_on_return(w, node, now_h)
        node.on_h = now_h
        if node.excess > 0:
            clock.cold_until_h = now_h + w.rules[0].cold_fade_h
            clock.next_fade_h = min(clock.next_fade_h, clock.cold_until_h)
    elif node.served > 0 and share == 0:
        node.excess = excess_left(w, node, now_h)
        node.off_h = now_h
    clock.customers_out += (node.served - share) * node.customers
    clock.lost_mw += (node.served - share) * node.mean_mw
    node.served = share
    node.supply = supply


@inner
def _follow_tap(w: World, tap: Any) -> None:
    """Start or end the outage of a bus's load, if its supply has changed."""
    if tap.kind == LOAD:
        supply = w.section[tap.section[0]].supply[ACTUAL]
        share = 0.0 if supply == DARK else tap.level[ACTUAL]
        if share != w.node[tap.node].served or supply != w.node[tap.node].supply:
            _serve(w, tap.node, share, supply)


@inner
def update_supply(w: World) -> None:
    """Trace the actual net after a change, and start or end the outages that follow."""
    stamp = new_stamp(w)
    for section in w.section:
        if section.supply[ACTUAL] == DARK:
            section.stamp = stamp
    trace(w, ACTUAL)
    for section in w.section:
        if (section.supply[ACTUAL] == DARK) != (section.stamp == stamp):
            section.changed_h = w.clock[0].now_h
    for number in range(w.rules[0].switches, len(w.device)):
        _follow_tap(w, w.device[number])


@inner
def update_after_closing(w: World, number: int) -> None:
    """Do the same after one device has closed."""
    device = w.device[number]
    _follow_tap(w, device)
    is_radial, count = extend_supply(w, ACTUAL, number)
    for i in range(count):
        section = w.section[w.order[i]]
        section.changed_h = w.clock[0].now_h
        for tap in range(section.first_tap, section.stop_tap):
            _follow_tap(w, w.device[tap])
    if not is_radial:
        update_supply(w)


@inner
def write_log(
    w: World, action: int, target: int, crew: int, node: int, start_h: float, end_h: float, value: float
) -> None:
    """Log an operation. The count goes on past the log's end, so that the caller can play again with a longer one."""
    clock = w.clock[0]
    if clock.entries < len(w.log):
        entry = w.log[clock.entries]
        entry.action = action
        entry.target = target
        entry.crew = crew
        entry.node = node
        entry.start_h = start_h
        entry.end_h = end_h
        entry.value = value
        entry.customers_out = clock.customers_out
        entry.lost_mw = clock.lost_mw
    clock.entries += 1
    clock.last_step_h = max(clock.last_step_h, end_h)
