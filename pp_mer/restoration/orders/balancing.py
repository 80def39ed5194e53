"""Once the switches stand: outputs and load reach the plan in turns, so that each step holds alone."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pp_mer.common.types import Array
from pp_mer.restoration.orders.desk import Desk
from pp_mer.restoration.orders.lookout import Lookout
from pp_mer.restoration.orders.moves import Move, finer_moves, loads_near, moves_left

_MOST_STAGES = 24  # in one island at one time; an operator would rather ramp than take more
_MOST_LOADS_OFF = 8  # of those nearest to the units, to make room for a move
_HALVINGS = 6  # in the search for the largest part of a move that holds
_LEAST_PROGRESS = 0.02  # of all that is left to move: a smaller stage is not worth a step


def balance(desk: Desk, lookout: Lookout | None) -> None:
    """Bring the units that follow, the passive generation and the load to their targets.

    With no ``lookout``, the steps are not checked.
    """
    topology = desk.board.topology
    for part in np.unique(topology.island[topology.live]):
        inside = topology.island == part
        if lookout is None:
            _make_all(desk, inside)
        else:
            _Island(desk, lookout, inside).balance()
    _make_all(desk, ~topology.live)  # a MER may stand by at a dark bus


def _make_all(desk: Desk, inside: Array) -> None:
    for move in moves_left(desk, inside):
        move.make()


class _Island:
    """Tries moves on the desk, and takes back those that do not hold."""

    def __init__(self, desk: Desk, lookout: Lookout, inside: Array) -> None:
        self._desk = desk
        self._lookout = lookout
        self._inside = inside

    def balance(self) -> None:
        """Go so that each step holds; if there is no such way, in as few steps as may be."""
        desk = self._desk
        start = len(desk.moments)
        # A small move that is made early can take the room that the large ones need, so both ways are tried.
        ways = [(self._make_first, self._make_farthest), (self._make_farthest, self._make_first)]
        for way in ways if self._lookout.holds(desk.moments[-1]) else ():
            if self._go(*way, self._make_finer, self._make_with_load_off):
                return
            desk.take_back(start)
        while moves := moves_left(desk, self._inside):
            if self._lookout.forecast.is_spent or not self._make_first(moves):
                moves[0].make()

    def _go(self, *means: Callable[[list[Move]], bool]) -> bool:
        """Go on by the first of these means that gives a step. Tell whether that reaches the target."""
        moves = moves_left(self._desk, self._inside)
        steps_left = len(moves) + _MOST_STAGES
        while moves and steps_left and not self._lookout.forecast.is_spent:
            if not any(takes_step(moves) for takes_step in means):
                break
            moves = moves_left(self._desk, self._inside)
            steps_left -= 1
        return not moves

    def _make_first(self, moves: list[Move]) -> bool:
        """Make the first move that holds as a whole, and tell whether there is one."""
        return any(map(self._make_if_it_holds, moves))

    def _make_finer(self, _: list[Move]) -> bool:
        """Change the MW alone, the Mvar alone, or a single load: each takes other room than a whole move does."""
        return self._make_farthest(finer_moves(self._desk, self._inside))

    def _make_if_it_holds(self, move: Move) -> bool:
        start = len(self._desk.moments)
        move.make()
        if self._lookout.holds(self._desk.moments[-1]):
            return True
        self._desk.take_back(start)
        return False

    def _make_farthest(self, moves: list[Move]) -> bool:
        """Make as much as holds of the move that gets farthest. Tell whether that is worth a step."""
        best_mva = _LEAST_PROGRESS * sum(move.size_mva for move in moves)
        best = None
        for move in sorted(moves, key=lambda move: -move.size_mva):
            if move.size_mva <= best_mva:
                break
            if self._make_if_it_holds(move):
                return True
            if part := self._largest_part(move, least=best_mva / move.size_mva):
                best_mva = part * move.size_mva
                best = partial(move.make_part, part)
        if best is not None:
            best()
        return best is not None

    def _largest_part(self, move: Move, least: float) -> float:
        """Return the largest part of a move that is a step and holds; 0 if that is less than ``least``."""
        desk = self._desk
        start = len(desk.moments)
        found = 0.0
        low = part = least
        high = 1.0
        for _ in range(1 + _HALVINGS):
            move.make_part(part)
            is_step = len(desk.moments) > start
            # A stage is free to choose, so it does not draw on the tolerance.
            fails = is_step and not self._lookout.holds(desk.moments[-1], tolerance=0.0)
            desk.take_back(start)
            if fails and part == least:
                break
            if fails:
                high = part
            else:
                low = part
                found = part if is_step else found
            part = np.sqrt(low * high)  # the range is wide, and the error counts as a share of the part
        return found

    def _make_with_load_off(self, moves: list[Move]) -> bool:
        """Shed a little load for the time being, if that lets a move hold.

        Where a plan fills a feeder to two limits at once, no unit can move alone.
        """
        desk = self._desk
        start = len(desk.moments)
        changing = [each.node for unit, each in desk.target.settings.items() if not desk.runs_as_planned(unit)]
        nearest = loads_near(desk.board, [node for node in changing if self._inside[node]])[:_MOST_LOADS_OFF]
        for nodes in (*nearest[:, None], *(nearest[:count] for count in range(2, len(nearest) + 1, 2))):
            desk.shed(nodes)
            if self._lookout.holds(desk.moments[-1]) and self._make_first(moves):
                return True
            desk.take_back(start)
        return False
