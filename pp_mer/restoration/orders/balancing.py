"""Once the switches stand: units are raised and load is picked up in turns, so that neither gets far ahead."""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.restoration.orders.desk import Desk
from pp_mer.restoration.orders.steps import GENERATION_ACTIONS, LOAD_ACTIONS

USABLE_RATING = 0.97  # while load is picked up in stages; the rest is for the losses
_GRID_BAND = 0.4  # of the largest unit's output, so that it gets there in about three stages
_MOST_STAGES = 4  # in one island at one time; an operator would rather ramp than take more


class _Move(NamedTuple):
    """A change of generation in one island."""

    more_mw: float
    make: Callable[[], None]
    make_part: Callable[[float], None] | None = None  # goes this part of the way, if that is possible


def _whole_percent(shares: Array) -> Array:
    return np.floor(100 * shares) / 100


def largest_that_fit(load_mw: Array, room_mw: float) -> Array:
    """Mark loads that fill a room, taking the largest first."""
    chosen = np.zeros(len(load_mw), bool)
    for node in np.argsort(-load_mw, kind="stable")[: np.count_nonzero(load_mw)]:
        if load_mw[node] <= room_mw:
            chosen[node] = True
            room_mw -= load_mw[node]
    return chosen


class Balancing:
    """Brings the units that follow, the passive generation and the load to their targets."""

    def __init__(self, desk: Desk, load_first: bool, in_stages: bool, grid_in_stages: bool) -> None:
        self._desk = desk
        self._board = desk.board
        self._plant = desk.board.plant
        self._target = desk.target
        self._load_first = load_first
        self._in_stages = in_stages
        self._grid_in_stages = grid_in_stages

    def run(self) -> None:
        """Balance each island."""
        topology = self._board.topology
        for part in np.unique(topology.island[topology.live]):
            self._balance(topology.island == part)
        for move in self._moves(~topology.live):  # a MER may stand by at a dark bus
            move.make()

    def _balance(self, inside: Array) -> None:
        """Change an island's generation and pick up its load in turns, so that its forming unit keeps its range."""
        if self._load_first:
            self._desk.lift(LOAD_ACTIONS, inside)
        stages = _MOST_STAGES if self._in_stages else 0
        while moves := self._moves(inside):
            down_mw, up_mw = self._room(inside, moves)
            fitting = [move for move in moves if min(-up_mw, 0) <= move.more_mw <= max(down_mw, 0)]
            if fitting:
                fitting[0].make()
            elif self._pick_up_what_fits(inside, up_mw):
                continue
            elif stages and self._go_part_way(inside, moves[0], down_mw, up_mw):
                stages -= 1
            else:
                moves[0].make()
        self._desk.lift(LOAD_ACTIONS, inside)

    def _moves(self, inside: Array) -> list[_Move]:
        """List the changes of generation that an island still needs, those that bring most first."""
        board = self._board
        settings = self._target.settings
        moves = []
        resting = [unit for unit, each in settings.items() if inside[each.node] and not any(board.output(unit, each))]
        idled: list[int] = []
        if idling := self._desk.idling([unit for unit in resting if not settings[unit].forms]):
            idled = [unit for unit in board.batteries_of(idling) if any(board.output(unit, board.running[unit]))]
            less_mw = sum(board.output(unit, board.running[unit])[0] for unit in idled)
            moves.append(_Move(-less_mw, partial(self._desk.do, idling)))
        for unit, wanted in settings.items():
            if inside[wanted.node] and unit not in idled and not self._desk.runs_as_planned(unit):
                more_mw = board.output(unit, wanted)[0] - board.output(unit, board.running.get(unit))[0]
                ways = partial(self._desk.run_as_planned, unit), partial(self._run_part_way, unit)
                moves.append(_Move(0.0 if wanted.forms else more_mw, *ways))
        for unit, setting in board.running.items():
            if inside[setting.node] and unit not in settings and self._plant.units[unit].table == "mer":
                moves.append(_Move(-board.output(unit, setting)[0], partial(self._desk.disconnect, unit)))
        now, wanted_share = self._desk.shares(GENERATION_ACTIONS)
        change_mw = self._passive_mw(wanted_share - now)[inside]
        if (change_mw > 0).any():
            ways = partial(self._desk.lift, GENERATION_ACTIONS, inside), partial(self._release_part_way, inside)
            moves.append(_Move(change_mw[change_mw > 0].sum(), *ways))
        if (change_mw < 0).any():
            moves.append(_Move(change_mw[change_mw < 0].sum(), partial(self._desk.lower, GENERATION_ACTIONS, inside)))
        return sorted(moves, key=lambda move: -move.more_mw)

    def _passive_mw(self, shares: Array) -> Array:
        """Return by node what the passive units give at these shares."""
        plant = self._plant
        available_mw = plant.available_mw(self._board.period) * plant.passive
        return np.bincount(plant.unit_node, available_mw, plant.feeder.n_nodes) * np.nan_to_num(shares)

    def _waiting_mw(self, inside: Array) -> Array:
        """Return by node the load of an island that is still to be picked up."""
        now, wanted = self._desk.shares(LOAD_ACTIONS)
        return np.where(inside & (wanted > now), wanted - now, 0.0) * self._plant.timeline.p_mw[self._board.period]

    def _room(self, inside: Array, moves: list[_Move]) -> tuple[float, float]:
        """Return by how many MW an island's forming unit, or its grid, can go down and up, losses aside."""
        board = self._board
        formers = [unit for unit in board.formers if inside[board.running[unit].node]]
        if not formers and not self._grid_in_stages:
            return inf, inf
        if not formers:  # the grid is known to carry what it will in the end, and is kept a little below that
            up_mw = self._waiting_mw(inside).sum() - sum(move.more_mw for move in moves)
            planned_mw = [
                board.output(unit, each)[0] for unit, each in self._target.settings.items() if inside[each.node]
            ]
            return _GRID_BAND * max(planned_mw, default=0.0) - up_mw, up_mw
        passive_mw = self._passive_mw(self._desk.shares(GENERATION_ACTIONS)[0])
        output_mw = (board.demand_on()[0] - passive_mw)[inside].sum()
        for unit, setting in board.running.items():
            if inside[setting.node] and not setting.forms:
                output_mw -= board.output(unit, setting)[0]
        most_mw = USABLE_RATING * self._plant.available_mw(board.period)[formers[0]]
        return output_mw - self._plant.units[formers[0]].min_p_mw, most_mw - output_mw

    def _pick_up_what_fits(self, inside: Array, room_mw: float) -> bool:
        """Fill this room with an island's waiting loads, the largest first. Tell whether any fits."""
        chosen = largest_that_fit(self._waiting_mw(inside), room_mw)
        self._desk.lift(LOAD_ACTIONS, chosen)
        return bool(chosen.any())

    def _go_part_way(self, inside: Array, move: _Move, down_mw: float, up_mw: float) -> bool:
        """Make room for a move that does not fit, with a part of it or of a load. Tell whether there was a way."""
        now, wanted = self._desk.shares(LOAD_ACTIONS)
        divisible_mw = self._waiting_mw(inside) * (wanted < 1)  # what the plan serves whole is not split
        if up_mw > down_mw and divisible_mw.any():
            node = np.argmax(divisible_mw)
            shares = _whole_percent(now + up_mw / divisible_mw[node] * (wanted - now))
            chosen = (np.arange(len(inside)) == node) & (shares > now)
            self._desk.bring("pick up", LOAD_ACTIONS, chosen, shares)
            return bool(chosen.any())
        if move.make_part is None or move.more_mw <= 0 or down_mw < move.more_mw / _MOST_STAGES:
            return False
        move.make_part(USABLE_RATING * down_mw / move.more_mw)
        return True

    def _run_part_way(self, unit: int, part: float) -> None:
        wanted = self._target.settings[unit]
        now = np.array(self._board.output(unit, self._board.running.get(unit)))
        p_mw, q_mvar = now + part * (self._board.output(unit, wanted) - now)
        self._desk.run(unit, wanted._replace(p_mw=p_mw, q_mvar=q_mvar))

    def _release_part_way(self, inside: Array, part: float) -> None:
        now, wanted = self._desk.shares(GENERATION_ACTIONS)
        shares = _whole_percent(now + part * (wanted - now))
        self._desk.bring("release", GENERATION_ACTIONS, inside & (shares > now), shares)
