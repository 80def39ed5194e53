"""Each step in words, with the user's own names."""

from math import isnan

import numpy as np

from pp_mer.common.arguments import listing
from pp_mer.common.types import Array
from pp_mer.common.units import clock, power
from pp_mer.restoration.orders.board import Board
from pp_mer.restoration.orders.plant import Plant
from pp_mer.restoration.orders.steps import GENERATION_ACTIONS, LOAD_ACTIONS, UNIT_TYPES, Step

_MOST_LETTERS = 400  # of a list of buses: five printed lines


def _several(plant: Plant, kind: str, labels: list[int]) -> str:
    """Name some buses or switches, and say their kind once if each name begins with it."""
    if len(labels) == 1:
        return plant.name(kind, labels[0])
    found = [plant.own_name(kind, label) for label in labels]
    noun = f"{kind}es "
    if all(name.lower().startswith(f"{kind} ") for name in found):
        noun = f"{found[0][: len(kind)]}es "  # as the names spell it, since their numbers need not be the indices
        found = [name[len(kind) + 1 :] for name in found]
    elif all(kind in name.lower() for name in found):
        noun = ""
    shown = int(np.searchsorted(np.cumsum([len(name) + 2 for name in found]), _MOST_LETTERS)) + 1
    rest = " that the column `buses` lists" if kind == "bus" and shown < len(found) else ""
    return f"{noun}{listing(found, shown if rest else len(found))}{rest}"


def _devices(board: Board, ends: frozenset[tuple[int, int]], switch_verb: str, cut_verb: str) -> str:
    """Say what takes these ends apart or joins them: a switch, the grid's breaker, or else the conductor itself."""
    plant = board.plant
    switches = []
    cut_buses = []
    parts = []
    for link, side in sorted(ends):
        there = plant.switches_at(link, side)
        node = plant.ends[link, side]
        if link >= plant.n_branches:
            parts.append(f"{switch_verb} the grid's breaker at {plant.node_name(node)}")
        elif not board.in_service[link]:
            continue
        elif not len(there):
            cut_buses.append(plant.feeder.bus[node])
        elif board.switch_closed[there].all():  # one that is open anyway stays so
            switches.append(plant.net.switch.index[there[0]])
    if switches:
        parts.append(f"{switch_verb} {_several(plant, 'switch', switches)}")
    if cut_buses:
        parts.append(f"{cut_verb} at {_several(plant, 'bus', cut_buses)}")
    return ", and ".join(parts)


def _isolation(board: Board, step: Step) -> str:
    plant = board.plant
    link = board.link_of(step)
    name = plant.name(step.element_type, step.element)
    failed_h = plant.damage.failed_h[plant.damage.broken == link]
    if board.down[link]:
        name = f"{'lost' if step.element_type == 'ext_grid' else 'damaged'} {name}"
    elif len(failed_h) and failed_h[0] > step.time_h:
        name = f"{name}, which fails at {clock(failed_h[0])}"
    devices = _devices(board, frozenset(plant.boundary(link)), "open", "cut it clear")
    return f"Isolate {name}: {devices or 'keep it open'}"


def _return(board: Board, step: Step) -> str:
    link = board.link_of(step)
    held_by_others = [ends for cause, ends in board.cuts.items() if cause != link]
    ends = board.cuts.get(link, frozenset()).difference(*held_by_others)
    devices = _devices(board, ends, "close", "rejoin it")
    text = f"Return {board.plant.name(step.element_type, step.element)} to service"
    return f"{text}: {devices}" if devices else text


def _operation(board: Board, step: Step) -> str:
    plant = board.plant
    verb = "Synchronise and close" if step.action == "synchronise" else step.action.capitalize()
    name = plant.name(step.element_type, step.element)
    link = board.link_of(step)
    if step.element_type != "switch":
        is_tie = link < plant.n_branches and not plant.feeder.branches.closed[link]
        return f"{verb} tie {name}" if is_tie else f"{verb} {name}"
    position = plant.net.switch.index.get_loc(step.element)
    switch = plant.net.switch.iloc[position]
    if switch["et"] == "b":
        other = f"to {plant.name('bus', switch['element'])}"
    else:
        other = f"on {plant.name({'l': 'line', 't': 'trafo', 't3': 'trafo3w'}[switch['et']], switch['element'])}"
    where = f"(at {plant.name('bus', switch['bus'])}, {other})"
    is_cut = any((link, plant.switch_side[position]) in ends for ends in board.cuts.values())
    return f"Keep {name} open {where}" if step.action == "open" and is_cut else f"{verb} {name} {where}"


def _setpoint(p_mw: float, q_mvar: float) -> str:
    active = power(abs(p_mw)) + (" charging" if p_mw < 0 else "")
    if abs(q_mvar) < 5e-5:  # it would print as 0.0 kvar
        return active
    return f"{active} and {power(abs(q_mvar)).removesuffix('W')}var" + (" absorbing" if q_mvar < 0 else "")


def _unit_step(board: Board, step: Step) -> str:
    plant = board.plant
    unit = plant.unit_of[step.element_type, step.element]
    name = plant.name(step.element_type, step.element)
    setting = board.setting_for(step)
    if step.action == "synchronise":
        if unit not in board.formers or isnan(step.p_mw):
            return f"Synchronise {name}"
        setpoint = _setpoint(*board.output(unit, setting))
        return f"Synchronise the island of {name} with the grid: once they are joined, it follows at {setpoint}"
    bus = plant.node_name(setting.node)
    if step.action == "disconnect":
        goes_dark = "; its island goes dark" if unit in board.formers else ""
        return f"Disconnect {name} at {bus}{goes_dark}"
    if setting.forms:
        if step.action == "set":
            return f"Set {name} to {setting.vm_pu:.4f} pu"
        load = "" if isnan(setting.p_mw) else f", and is to carry {power(max(setting.p_mw, 0.0))}"
        return f"Connect {name} at {bus}: it forms the island at {setting.vm_pu:.3f} pu{load}"
    setpoint = _setpoint(*board.output(unit, setting))
    if step.action == "set":
        return f"Set {name} to {setpoint}" + (", as in normal operation" if isnan(step.p_mw) else "")
    if not board.topology.live[setting.node]:
        return f"Connect {name} at {bus}: it follows at {setpoint} once the bus is live"
    leader = "grid" if board.topology.fed[setting.node] else "island"
    return f"Synchronise and connect {name} at {bus}: it follows the {leader} at {setpoint}"


def _full_mw(board: Board, step: Step) -> tuple[float, float]:
    """Return the MW that a step on load or generation has within its reach, and how much of that is on before it."""
    plant = board.plant
    if step.element_type == "load":
        demand = plant.feeder.demand
        chosen: Array = (demand.table == "load") & (demand.row == plant.net.load.index.get_loc(step.element))
        full_mw = plant.timeline.element_mw[board.period, chosen]
        return full_mw.sum(), full_mw @ board.load_share[chosen]
    if step.action in LOAD_ACTIONS:
        nodes = board.nodes_of(step)
        return plant.timeline.p_mw[board.period, nodes].sum(), board.demand_on()[0][nodes].sum()
    if step.element_type == "sgen":
        chosen = np.arange(len(plant.units)) == plant.unit_of["sgen", step.element]
    else:
        chosen = board.nodes_of(step)[plant.unit_node] & plant.passive
    full_mw = plant.available_mw(board.period)[chosen]
    return full_mw.sum(), full_mw @ board.generation_share[chosen]


def _place(board: Board, step: Step) -> str:
    """Say where a step on buses or on an island acts."""
    plant = board.plant
    if step.element_type == "bus":
        return f"at {_several(plant, 'bus', list(dict.fromkeys([step.element, *step.buses])))}"
    node = plant.node(step.element)
    if not board.topology.live[node]:
        return f"in the dark section around {plant.node_name(node)}"
    return f"{'on the grid with' if board.topology.fed[node] else 'in the island of'} {plant.node_name(node)}"


def _battery_step(board: Board, step: Step) -> str:
    if step.action == "idle":
        setpoint = "0 kW"
    elif isnan(step.p_mw):
        setpoint = "their normal output"
    else:
        setpoint = f"{_setpoint(step.p_mw, np.nan_to_num(step.q_mvar))} each"
    return f"Set all stationary batteries {_place(board, step)} to {setpoint} ({len(board.batteries_of(step))} of them)"


def _level_step(board: Board, step: Step) -> str:
    plant = board.plant
    noun = "load" if step.action in LOAD_ACTIONS else "generation"
    if step.element_type == "island":
        remaining = "remaining " if step.level == 1 else ""
        what = f"all {remaining}{noun} {_place(board, step)}"
    elif step.element_type == "bus":
        what = f"{'all ' if step.level == 0 else ''}{noun} {_place(board, step)}"
    else:
        what = plant.name(step.element_type, step.element)
    full_mw, before_mw = _full_mw(board, step)
    if step.level in (0, 1):
        return f"{step.action.capitalize()} {what} ({power(abs(step.level * full_mw - before_mw))})"
    percent = f"{round(100 * step.level, 1):g} %"
    return f"{step.action.capitalize()} {what} to {percent} ({power(step.level * full_mw)} of {power(full_mw)})"


def describe(board: Board, step: Step) -> str:
    """Word a step that acts on the net. The board stands as the step finds it."""
    if step.action in (*LOAD_ACTIONS, *GENERATION_ACTIONS):
        text = _level_step(board, step)
    elif step.is_on_batteries:
        text = _battery_step(board, step)
    elif step.element_type in UNIT_TYPES:
        text = _unit_step(board, step)
    elif step.action == "isolate":
        text = _isolation(board, step)
    elif step.action == "return":
        text = _return(board, step)
    else:
        text = _operation(board, step)
    return f"{text}, together with the next step" if step.with_next else text


def describe_drive(plant: Plant, kind: str, label: int, from_bus: int, to_bus: int, hours: float) -> str:
    """Word the drive of a MER or a crew."""
    way = f"from {plant.name('bus', from_bus)} to {plant.name('bus', to_bus)}"
    minutes = np.ceil(60 * hours - 1e-9)  # rounding noise must not add a minute
    duration = f"{minutes:.0f} min" if np.isfinite(hours) else "no road"
    return f"Drive {plant.name(kind, label)} {way} ({duration})"


def describe_repair(plant: Plant, crew: int | None, entry: int, finish_h: float) -> str:
    """Word the repair of an entry of the damage."""
    name = plant.name(plant.damage.element_type[entry], plant.damage.element[entry])
    work = "Repair" if crew is None else f"{plant.name('crew', crew)} repairs"
    return f"{work} {name} until {clock(finish_h)}" if np.isfinite(finish_h) else f"{work} {name}"
