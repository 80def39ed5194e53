"""The changes of output and of load that an island still needs once its switches stand."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from pp_mer.common.types import Array
from pp_mer.restoration.orders.board import Board
from pp_mer.restoration.orders.desk import Desk
from pp_mer.restoration.orders.steps import GENERATION_ACTIONS, LOAD_ACTIONS

_SETPOINT_DIGITS = 6  # batteries whose MW and Mvar agree so far make one step
_MOST_SINGLE_LOADS = 4  # that are tried on their own


class Move(NamedTuple):
    """One step toward the plan."""

    size_mva: float
    make: Callable[[], None]
    make_part: Callable[[float], None]  # goes up to this part of the way, and may take no step at all


def largest_that_fit(load_mw: Array, room_mw: float) -> Array:
    """Mark loads that fill a room, taking the largest first."""
    chosen = np.zeros(len(load_mw), bool)
    for node in np.argsort(-load_mw, kind="stable")[: np.count_nonzero(load_mw)]:
        if load_mw[node] <= room_mw:
            chosen[node] = True
            room_mw -= load_mw[node]
    return chosen


def loads_near(board: Board, nodes: list[int]) -> Array:
    """List the nodes with load on that the closed branches connect to these, the nearest first, the critical last."""
    plant = board.plant
    size = plant.feeder.n_nodes
    start = size  # one more node, next to all of these
    closed_ends = plant.ends[np.flatnonzero(board.topology.closed[: plant.n_branches])]
    ends = np.vstack([closed_ends, *([start, node] for node in nodes)]).T.astype(np.int32)
    graph = coo_array((np.ones(ends.shape[1]), ends), (size + 1, size + 1)).tocsr()
    nearest = breadth_first_order(graph, start, directed=False, return_predecessors=False)[1:]
    nearest = nearest[board.demand_on()[0][nearest] > 0]
    is_critical = np.isin(nearest, plant.feeder.critical.node) & plant.feeder.critical.given
    return np.asarray(nearest[np.argsort(is_critical, kind="stable")])


def moves_left(desk: Desk, inside: Array) -> list[Move]:
    """List what the marked nodes still need, in the order that mostly holds: more supply, less supply, more load."""
    of_supply = [*_unit_moves(desk, inside), *_share_moves(desk, GENERATION_ACTIONS, inside)]
    of_supply.sort(key=lambda each: -each[0])
    return [move for _, move in (*of_supply, *_share_moves(desk, LOAD_ACTIONS, inside))]


def finer_moves(desk: Desk, inside: Array) -> list[Move]:
    """List moves that change only a unit's MW or its Mvar, or pick up one of the largest loads."""
    board = desk.board
    moves = []
    for unit, setting in desk.target.settings.items():
        if inside[setting.node] and not setting.forms and not desk.runs_as_planned(unit):
            now_mw, now_mvar = board.output(unit, board.running.get(unit))
            wanted_mw, wanted_mvar = board.output(unit, setting)
            for setpoint in ((wanted_mw, now_mvar), (now_mw, wanted_mvar)):
                make = partial(desk.run_together, [unit], *setpoint)
                moves.append(_output_move(desk, [unit], complex(*setpoint), make)[1])
    now, wanted = desk.shares(LOAD_ACTIONS)
    waiting_mw = np.where(inside & (wanted > now), (wanted - now) * desk.full_mw(LOAD_ACTIONS), 0.0)
    for node in np.argsort(-waiting_mw, kind="stable")[:_MOST_SINGLE_LOADS]:
        moves += [move for _, move in _share_moves(desk, LOAD_ACTIONS, inside & (np.arange(len(inside)) == node))]
    return moves


# Units. Each move comes with the MW that it adds


def _unit_moves(desk: Desk, inside: Array) -> Iterator[tuple[float, Move]]:
    board = desk.board
    settings = desk.target.settings
    changing = [unit for unit, each in settings.items() if inside[each.node] and not desk.runs_as_planned(unit)]
    for unit in changing:
        if settings[unit].forms:  # only its voltage can change
            yield 0.0, Move(0.0, partial(desk.run_as_planned, unit), lambda _: None)
    for units in _alike(desk, [unit for unit in changing if not settings[unit].forms]):
        wanted = settings[units[0]]
        make = partial(desk.run_together, units, wanted.p_mw, wanted.q_mvar)
        yield _output_move(desk, units, complex(*board.output(units[0], wanted)), make)
    for unit, setting in board.running.items():
        if inside[setting.node] and unit not in settings and board.plant.units[unit].table == "mer":
            yield _output_move(desk, [unit], 0j, partial(desk.disconnect, unit))


def _alike(desk: Desk, units: list[int]) -> Iterator[list[int]]:
    """Group the stationary batteries that get the same setpoint. Each other unit is a group of its own."""
    by_setpoint = defaultdict(list)
    for unit in units:
        wanted = desk.target.settings[unit]
        setpoint = np.round([wanted.p_mw, wanted.q_mvar], _SETPOINT_DIGITS) + 0.0  # which makes 0 of -0
        by_setpoint[setpoint.tobytes()].append(unit)
    for group in by_setpoint.values():
        together = desk.settable_together(group)
        if together:
            yield together
        yield from ([unit] for unit in group if unit not in together)


def _output_move(desk: Desk, units: list[int], wanted_mva: complex, make: Callable[[], None]) -> tuple[float, Move]:
    board = desk.board
    now_mva = complex(*np.mean([board.output(unit, board.running.get(unit)) for unit in units], axis=0))

    def make_part(part: float) -> None:
        between = now_mva + part * (wanted_mva - now_mva)
        desk.run_together(units, between.real, between.imag)

    change_mva = len(units) * (wanted_mva - now_mva)
    return change_mva.real, Move(abs(change_mva), make, make_part)


# Load and passive generation


def _share_moves(desk: Desk, actions: tuple[str, str], inside: Array) -> Iterator[tuple[float, Move]]:
    """Yield a move for the nodes that go down to each share, and one for those that go up to it."""
    now, wanted = desk.shares(actions)
    for action, sign in zip(actions, (-1, 1)):
        moving = inside & (sign * (wanted - now) > 0)
        for share in sorted(set(wanted[moving].tolist()), reverse=True):
            nodes = moving & (wanted == share)
            change_mw = np.where(nodes, np.abs((wanted - now) * desk.full_mw(actions)), 0.0)
            make = partial(desk.bring, action, actions, nodes, wanted)
            make_part = partial(_bring_part, desk, action, actions, change_mw)
            yield sign * change_mw.sum(), Move(change_mw.sum(), make, make_part)


def _bring_part(desk: Desk, action: str, actions: tuple[str, str], change_mw: Array, part: float) -> None:
    """Bring some nodes all the way. If none is small enough, bring the smallest a part of its way."""
    now, wanted = desk.shares(actions)
    room_mw = part * change_mw.sum()
    chosen = largest_that_fit(change_mw, room_mw)
    if chosen.any():
        desk.bring(action, actions, chosen, wanted)
    elif change_mw.any() and (actions == GENERATION_ACTIONS or desk.target.loads_divide):
        node = np.argmin(np.where(change_mw > 0, change_mw, np.inf))
        whole_percent = np.trunc(100 * (wanted - now) * room_mw / change_mw[node])
        chosen[node] = whole_percent[node] != 0
        desk.bring(action, actions, chosen, now + whole_percent / 100)
