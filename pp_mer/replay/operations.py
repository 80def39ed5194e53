"""What changes the net: time, with its faults and repairs, and each kind of step."""

from math import isnan, nan

import numpy as np

from pp_mer.ac.violation import Violation
from pp_mer.case.case import Case
from pp_mer.case.state import LinkEnd, State
from pp_mer.case.steps import FORM, GENERATION_ACTIONS, LOAD_ACTIONS, SAME_TIME_H, UNIT_TYPES, Step
from pp_mer.common.types import Array
from pp_mer.common.units import power
from pp_mer.feeder.damage import Damage, broken_masks
from pp_mer.replay.checks import ENERGISED, JOINED, TOLERANCE, misstep
from pp_mer.replay.names import ElementNames
from pp_mer.replay.snapshot import Snapshot
from pp_mer.replay.topology import isolation_points, named_end, operated_end, trace

# What happens by itself


def advance(before: Snapshot, time_h: float, period_h: float, damage: Damage, *, new_faults: bool = True) -> Snapshot:
    """Move on to a time, with its demand and its damage. The demand of the last period goes on.

    Each new fault is cleared at its own ends. Without ``new_faults`` they wait for ``faulted``.
    """
    case = before.case
    period = min(int((time_h + SAME_TIME_H) / period_h), len(case.limits) - 1)
    down = _down_at(before.state, time_h, damage)
    if not new_faults:
        down &= before.state.down
    is_same_damage = np.array_equal(down, before.state.down)
    if is_same_damage and period == before.state.period:
        return before
    state = before.state.copy()
    state.period = period
    state.down = down
    if is_same_damage:
        return Snapshot(case, state, before.topology)
    if (failing := down & ~before.state.down).any():
        _clear_faults(case, state, np.flatnonzero(failing).tolist())
    return Snapshot(case, state)


def faulted(before: Snapshot, time_h: float, damage: Damage) -> Snapshot:
    """Add the faults of a time, which the order's own trips have to clear."""
    state = before.state.copy()
    state.down = _down_at(state, time_h, damage)
    return Snapshot(before.case, state)


def _down_at(state: State, time_h: float, damage: Damage) -> Array:
    now_h = time_h + SAME_TIME_H
    down = np.zeros_like(state.down)
    down[damage.broken[(damage.failed_h <= now_h) & (damage.repaired_h > now_h)]] = True
    return down


def _clear_faults(case: Case, state: State, links: list[int]) -> None:
    """Let protection open toward whatever still feeds. On its dead side, a fault hangs on until a step isolates it."""
    in_faulted_zone = case.feeder.blocked(broken_masks(case.feeder, np.array(links, int))[0])
    for unit in state.formers:
        if in_faulted_zone[state.running[unit].node]:  # no switch lies between it and the fault, so it trips itself
            _disconnect(state, unit)

    points = {link: isolation_points(case, link) for link in links}
    all_open = state.copy()
    all_open.cuts |= {link: frozenset(ends) for link, ends in points.items()}
    live = trace(case, all_open).live
    for link, ends in points.items():
        tripped = {end for end, outside in ends.items() if outside is None or live[outside]}
        state.cuts[link] = state.cuts.get(link, frozenset()) | tripped


def drop_out(before: Snapshot, unit: int) -> Snapshot:
    """Let a unit drop out."""
    state = before.state.copy()
    _disconnect(state, unit)
    return Snapshot(before.case, state)


# What the operator does


def carry_out(before: Snapshot, step: Step, names: ElementNames) -> tuple[Snapshot, list[Violation]]:
    """Carry out a step that acts on the net. Return the net after it, and what was wrong in doing so.

    What is wrong with the new state is for ``checks`` to find.
    """
    case = before.case
    state = before.state.copy()
    if step.action in (*LOAD_ACTIONS, *GENERATION_ACTIONS) or step.is_on_batteries:
        _adjust(before, state, step)
        return Snapshot(case, state, before.topology), []
    operate = _operate_unit if step.element_type in UNIT_TYPES else _operate_link
    wrong = operate(before, state, step, names)
    wrong += _leave_one_former(case, state, step, names)
    after = Snapshot(case, state)
    return after, wrong + _generators_left_on(before, after, names)


def _generators_left_on(before: Snapshot, after: Snapshot, names: ElementNames) -> list[Violation]:
    """Find the mobile generators that are set to feed a dark bus as it is energised. Unlike PV, none restarts alone."""
    wrong = []
    for unit, setting in before.state.running.items():
        source = before.case.sources[unit]
        is_energised = after.topology.live[setting.node] and not before.topology.live[setting.node]
        if source.burns_fuel and setting.p_mw > 0 and is_energised and after.state.running.get(unit) is setting:
            name = names.of("mer", source.unit.element)
            text = f"{name} is still connected, and set to {power(setting.p_mw)}, as its dark bus is energised"
            wrong.append(Violation("still connected", "mer", source.unit.element, text=f"{text}; disconnect it first"))
    return wrong


def _adjust(before: Snapshot, state: State, step: Step) -> None:
    """Change load, passive generation, or the output of stationary batteries."""
    case = before.case
    if step.is_on_batteries:
        p_mw, q_mvar = (0.0, 0.0) if step.action == "idle" else (step.p_mw, step.q_mvar)
        for unit in before.batteries_of(step):
            state.running[unit] = state.running[unit]._replace(p_mw=p_mw, q_mvar=q_mvar)
    elif step.element_type == "load":
        state.load_share[before.load_of(step)] = step.level
    elif step.element_type == "sgen":
        state.generation_share[case.index.unit_of["sgen", step.element]] = step.level
    elif step.action in LOAD_ACTIONS:
        nodes = before.nodes_of(step)
        state.bus_share[nodes] = step.level
        state.load_share[nodes[case.feeder.demand.node]] = step.level
    else:
        state.generation_share[before.nodes_of(step)[case.index.node]] = step.level


def _disconnect(state: State, unit: int) -> None:
    state.running.pop(unit, None)
    state.synchronised.discard(unit)


def _operate_unit(before: Snapshot, state: State, step: Step, names: ElementNames) -> list[Violation]:
    index = before.case.index
    unit = index.unit_of[step.element_type, step.element]
    stops = step.action in ("disconnect", "trip")
    if index.passive[unit] and step.mode != FORM:
        available_mw = before.available_mw[unit]
        share = min(step.p_mw / available_mw, 1.0) if available_mw > 0 and not isnan(step.p_mw) else 1.0
        state.generation_share[unit] = 0.0 if stops else share
        return []
    if stops:
        _disconnect(state, unit)
        return []
    if step.action != "connect" and unit not in state.running:
        # One synchronises a unit before connecting it.
        return [] if step.action == "synchronise" else [misstep(step, "not connected", "is not connected", names)]
    setting = before.setting_for(step)
    rated = index.units[unit]
    if setting.forms and not rated.forming:
        return [misstep(step, "cannot form", "cannot form an island, since it is not grid_forming", names)]
    if step.action == "synchronise":
        state.synchronised.add(unit)
    if (former := before.relieved_by(step)) is not None:
        state.running[former] = state.running[former]._replace(forms=False, p_mw=nan, q_mvar=nan)
    state.running[unit] = setting
    if setting.forms and setting.p_mw > (1 + TOLERANCE) * rated.max_p_mw:  # a follower's shows in the power flow
        words = f"is to give {power(setting.p_mw)}, and is rated {power(rated.max_p_mw)}"
        return [misstep(step, "source P rating", words, names)]
    return []


def _operate_link(before: Snapshot, state: State, step: Step, names: ElementNames) -> list[Violation]:
    case = before.case
    gear = case.switchgear
    link = gear.link_of(step.element_type, step.element)
    closes = step.action in ("close", "synchronise")
    if step.element_type == "switch":
        switch = gear.switches.get_loc(step.element)
        state.switch_closed[switch] = closes
        _take_over(state, (link, int(gear.switch_side[switch])))
    elif step.action in ("cut", "rejoin"):
        return _cut_or_rejoin(case, state, step, names)
    elif step.action == "isolate":
        state.cuts[link] = frozenset(isolation_points(case, link))
        state.isolated.add(link)
    elif step.action == "return":
        _end_isolation(state, link)
        if state.down[link]:
            return [misstep(step, ENERGISED, "is returned before it is repaired", names)]
    elif end := operated_end(case, step):
        _operate_end(case, state, end, closes)
    elif closes:
        _end_isolation(state, link)
        state.open_ends -= {(link, 0), (link, 1)}
        state.in_service[link] = True
        state.switch_closed[gear.switches_at(link)] = True
    else:
        _open_link(case, state, link)
    return []


def _take_over(state: State, end: LinkEnd) -> None:
    """Let the device at an end say how it stands, in place of the protection or the isolation that held it open."""
    state.cuts = {cause: ends - {end} for cause, ends in state.cuts.items()}


def _operate_end(case: Case, state: State, end: LinkEnd, closes: bool) -> None:
    _take_over(state, end)
    if (switch := case.devices.switch[end]) >= 0:
        state.switch_closed[switch] = closes
    elif closes:
        state.open_ends.discard(end)
    else:
        state.open_ends.add(end)


def _cut_or_rejoin(case: Case, state: State, step: Step, names: ElementNames) -> list[Violation]:
    end = named_end(case, step)
    assert end is not None
    _take_over(state, end)
    if step.action == "rejoin":
        state.cut_ends.discard(end)
        return []
    state.cut_ends.add(end)
    if case.devices.overhead[end[0]]:
        return []
    return [misstep(step, "cannot cut", "is no overhead line in service, so it cannot be cut", names)]


def _end_isolation(state: State, link: int) -> None:
    state.cuts.pop(link, None)
    state.isolated.discard(link)


def _open_link(case: Case, state: State, link: int) -> None:
    """Open a link at its first switch. One that has none, or is normally out of service, is taken out."""
    gear = case.switchgear
    switches = gear.switches_at(link)
    if len(switches) and case.feeder.branches.present[link]:
        state.switch_closed[switches[np.argmin(gear.switch_side[switches])]] = False
    else:
        state.in_service[link] = False


def _leave_one_former(case: Case, state: State, step: Step, names: ElementNames) -> list[Violation]:
    """Let each unit follow that now shares its island with the grid, or with another that forms it."""
    if not state.formers:
        return []
    topology = trace(case, state)
    former_of: dict[int, int] = {}  # by island
    wrong = []
    for unit in sorted(state.formers, key=lambda unit: unit in state.synchronised):
        setting = state.running[unit]
        former = former_of.setdefault(topology.island[setting.node], unit)
        on_grid = topology.fed[setting.node]
        if former == unit and not on_grid:
            continue
        if unit not in state.synchronised and step.action != "synchronise":
            wrong.append(_out_of_step(case, step, unit, None if on_grid else former, names))
        state.running[unit] = setting._replace(forms=False)
        state.synchronised.discard(unit)
    return wrong


def _out_of_step(case: Case, step: Step, unit: int, former: int | None, names: ElementNames) -> Violation:
    """Word the joining of a unit's island to that of another ``former``, or to the grid."""
    units = case.index.units
    name = names.of(units[unit].table, units[unit].element)
    other = "the grid" if former is None else names.of(units[former].table, units[former].element)
    if step.element_type in UNIT_TYPES:
        text = f"{name} would form an island where {other} holds the voltage; give it a p_mw to follow with"
    else:
        text = f"{other} closes onto the live island of {name}; disconnect or synchronise that first"
    return Violation(JOINED, units[unit].table, units[unit].element, text=text)
