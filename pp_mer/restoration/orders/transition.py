"""The steps from the state of one period to that of the next, in an order that breaks before it makes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf, isnan
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.restoration.orders.board import Board, Setting
from pp_mer.restoration.orders.judge import Moment
from pp_mer.restoration.orders.steps import FOLLOW, FORM, GENERATION_ACTIONS, LOAD_ACTIONS, Step

# Smaller changes get no step. They are so far within the judge's tolerance that a day of them empties no battery.
_LEAST_CHANGE = 5e-5  # of a unit's rating
_LEAST_VM_CHANGE_PU = 2e-5
_MOST_LISTED = 3  # buses; beyond that, a step that could name their whole island does so
_USABLE_RATING = 0.97  # while load is picked up in stages; the rest is for the losses
_GRID_BAND = 0.4  # of the largest unit's output, so that it gets there in about three stages
_MOST_STAGES = 4  # in one island at one time; an operator would rather ramp than take more


@dataclass(frozen=True)
class Target:
    """How the net is to stand in one period."""

    time_h: float
    down: Array  # by entry of the damage: it has failed by this time, and is not repaired
    isolated: Array  # the same, with what fails within the period
    switch_closed: Array
    spare_closed: dict[int, bool]  # by link, for the lines that the net has out of service
    live: Array  # by node
    fed: Array
    load_share: Array  # by node; NaN where it does not matter
    generation_share: Array  # likewise
    settings: dict[int, Setting]  # of the units that are to be connected


class Tactic(NamedTuple):
    """The choices that an order leaves. Which of them hold depends on the net, so the power flow decides."""

    unload: bool | None = None  # whether a dark section sheds all load first; None takes the shorter order
    load_first: bool = False  # load is picked up before the units that follow are raised
    in_stages: bool = False  # units and loads may go part of their way first
    relieve: bool = False  # before switches move, their island is shut down, or their feeder's units are turned down


class _Move(NamedTuple):
    """A change of generation in one island."""

    more_mw: float
    make: Callable[[], None]
    make_part: Callable[[float], None] | None = None  # goes this part of the way, if that is possible


def _whole_percent(shares: Array) -> Array:
    return np.floor(100 * shares) / 100


class Transition:
    """Moves a board to a target. ``moments`` has the net as it was found, and then after each step."""

    def __init__(self, board: Board, target: Target, tactic: Tactic) -> None:
        self._board = board
        self._plant = board.plant
        self._target = target
        self._tactic = tactic
        board.advance(target.time_h, target.down)
        self.moments = [Moment(board.copy(), None, [])]

        self._isolate(target.down)
        self._stop_units()
        self._lower(LOAD_ACTIONS, self._board.topology.live & target.live)
        self._isolate(target.isolated)
        if tactic.relieve:
            self._relieve_feeders()
        for step in self._openings():
            self._do(step)
        self._stop_dark_followers()
        energising = self._close_in_the_dark()
        self._prepare_dark_sections()
        for step in energising:
            self._do(step)
        self._start_formers()
        self._balance_islands()

    def _do(self, step: Step) -> None:
        findings = self._board.apply(step)
        self.moments.append(Moment(self._board.copy(), step, findings))

    # Switches

    def _link_step(self, action: str, link: int) -> Step:
        return Step(self._target.time_h, action, *self._plant.link_keys[link])

    def _isolate(self, entries: Array) -> None:
        for link in self._plant.damage.broken[entries].tolist():
            if link not in self._board.isolated:
                self._do(self._link_step("isolate", link))

    def _switch_steps(self, action: str, moving: Array) -> list[Step]:
        return [Step(self._target.time_h, action, "switch", label) for label in self._plant.net.switch.index[moving]]

    def _openings(self) -> list[Step]:
        board = self._board
        spares = [link for link, closed in self._target.spare_closed.items() if board.in_service[link] and not closed]
        steps = [self._link_step("open", link) for link in spares]
        return steps + self._switch_steps("open", board.switch_closed & ~self._target.switch_closed)

    def _closings(self) -> list[Step]:
        board = self._board
        target = self._target
        damaged = self._plant.damage.broken[target.isolated]
        steps = [self._link_step("return", link) for link in sorted(board.isolated.difference(damaged))]
        steps += self._switch_steps("close", ~board.switch_closed & target.switch_closed)
        spares = [link for link, closed in target.spare_closed.items() if closed and not board.in_service[link]]
        return steps + [self._link_step("close", link) for link in spares]

    def _close_in_the_dark(self) -> list[Step]:
        """Make the closings that energise no bus, and return the others."""
        energising = []
        for step in self._closings():
            trial = self._board.copy()
            trial.apply(step)
            if np.array_equal(trial.topology.live, self._board.topology.live):
                self._do(step)
            else:
                energising.append(step)
        return energising

    # Units

    def _disconnect(self, unit: int) -> None:
        rated = self._plant.units[unit]
        bus = self._plant.feeder.bus[self._board.running[unit].node]
        self._do(Step(self._target.time_h, "disconnect", rated.table, rated.element, bus))

    def _run_as_planned(self, unit: int) -> None:
        self._run(unit, self._target.settings[unit])

    def _run_part_way(self, unit: int, part: float) -> None:
        wanted = self._target.settings[unit]
        now = np.array(self._board.output(unit, self._board.running.get(unit)))
        p_mw, q_mvar = now + part * (self._board.output(unit, wanted) - now)
        self._run(unit, wanted._replace(p_mw=p_mw, q_mvar=q_mvar))

    def _run(self, unit: int, setting: Setting) -> None:
        rated = self._plant.units[unit]
        step = Step(
            self._target.time_h,
            "set" if unit in self._board.running else "connect",
            rated.table,
            rated.element,
            bus=self._plant.feeder.bus[setting.node],
            p_mw=setting.p_mw,
            q_mvar=setting.q_mvar,
            vm_pu=setting.vm_pu if setting.forms else np.nan,
            mode=FORM if setting.forms else FOLLOW,
        )
        self._do(step)

    def _runs_as_planned(self, unit: int) -> bool:
        board = self._board
        rated = self._plant.units[unit]
        wanted = self._target.settings[unit]
        now = board.running.get(unit)
        if now is None and rated.table == "mer":
            return False
        if now is not None and now.forms:
            return abs(now.vm_pu - wanted.vm_pu) <= _LEAST_VM_CHANGE_PU
        if now is not None and rated.table == "gen" and isnan(now.p_mw):
            return False  # left to itself it holds a voltage, whereas the plan gives it Mvar
        change = np.subtract(board.output(unit, now), board.output(unit, wanted))
        return bool(np.abs(change).max() <= _LEAST_CHANGE * rated.max_p_mw)

    def _stop_units(self) -> None:
        """Shut down each island that gets another source, and take off the MERs whose place is needed."""
        board = self._board
        settings = self._target.settings
        links = [board.link_of(step) for step in self._openings() + self._closings()]
        island = board.topology.island
        switched = set(island[self._plant.ends[links]].ravel().tolist())
        # The unit that forms goes first: alone, it could not carry what the others do.
        for unit in board.formers:
            node = board.running[unit].node
            goes_on = unit in settings and settings[unit].forms and settings[unit].node == node
            if not goes_on or (self._tactic.relieve and island[node] in switched):
                self._disconnect(unit)

        def stays(unit: int) -> bool:
            return unit in settings and unit in board.running and settings[unit].node == board.running[unit].node

        arrivals = {setting.node for unit, setting in settings.items() if not stays(unit)}
        for unit, setting in list(board.running.items()):
            is_in_the_way = unit in settings or setting.node in arrivals
            if self._plant.units[unit].table == "mer" and not stays(unit) and is_in_the_way:
                self._disconnect(unit)

    def _relieve_feeders(self) -> None:
        """Shed what the openings will drop, and turn its feeder's units down as much, so that none feeds back."""
        board = self._board
        opened = board.copy()
        for step in self._openings():
            opened.apply(step)
        load_mw = board.demand_on()[0]
        dropped = board.topology.fed & ~opened.topology.live & (load_mw > 0)
        closed = np.flatnonzero(board.topology.closed[: self._plant.n_branches])
        _, feeder_of = self._plant.feeder.parts(closed, self._plant.grid_nodes.tolist())
        for part in np.unique(feeder_of[dropped]):
            nodes = dropped & (feeder_of == part)
            surplus_mw = load_mw[nodes].sum()
            staying = opened.topology.live & (feeder_of == part)
            outputs = {unit: board.output(unit, each) for unit, each in board.running.items() if staying[each.node]}
            total_mw = sum(max(p_mw, 0.0) for p_mw, _ in outputs.values())
            if not total_mw:
                continue
            kept = max(1 - surplus_mw / total_mw, 0.0)
            for unit, (p_mw, q_mvar) in outputs.items():
                if p_mw > 0:
                    self._run(unit, board.running[unit]._replace(p_mw=kept * p_mw, q_mvar=kept * q_mvar))
            self._bring("shed", LOAD_ACTIONS, nodes, np.zeros(len(nodes)))

    def _stop_dark_followers(self) -> None:
        """Take off the units on dark buses that leave, or that must not start by themselves when power is back."""
        board = self._board
        target = self._target
        for unit, setting in list(board.running.items()):
            if board.topology.live[setting.node]:
                continue
            wanted = target.settings.get(unit)
            if self._plant.units[unit].table == "mer":
                must_stop = wanted is None or wanted.forms or any(board.output(unit, setting))
            elif wanted is None:  # it stays dark
                must_stop = False
            else:
                may_resume = target.fed[setting.node] and not self._tactic.unload and self._runs_as_planned(unit)
                must_stop = not may_resume and not wanted.forms and any(board.output(unit, setting))
            if must_stop:
                self._disconnect(unit)

    def _start_formers(self) -> None:
        for unit, setting in self._target.settings.items():
            if setting.forms and unit not in self._board.formers:
                self._board.drop_out(unit)  # one of the net's own that stood idle is started like any other
                self._run_as_planned(unit)

    # Load and passive generation

    def _shares(self, actions: tuple[str, str]) -> tuple[Array, Array]:
        """Return by node the share of load or of generation that is on, and the share that is wanted."""
        if actions == LOAD_ACTIONS:
            return self._board.bus_share, self._target.load_share
        now = np.ones(self._plant.feeder.n_nodes)
        passive = self._plant.passive
        now[self._plant.unit_node[passive]] = self._board.generation_share[passive]  # those at a bus go alike
        return now, self._target.generation_share

    def _anchor(self, nodes: Array) -> int:
        """Choose the bus by which an island is named: that of the unit that forms it, or else one of these."""
        island = self._board.topology.island
        for setting in self._target.settings.values():
            if setting.forms and island[setting.node] == island[nodes[0]]:
                return setting.node
        return int(nodes[0])

    def _bring(self, action: str, actions: tuple[str, str], nodes: Array, shares: Array) -> None:
        """Bring the marked nodes to their shares, with one step for each island and share."""
        board = self._board
        buses = self._plant.feeder.bus
        island = board.topology.island
        for part in np.unique(island[nodes]):
            for share in np.unique(shares[nodes & (island == part)])[::-1].tolist():
                chosen = np.flatnonzero(nodes & (island == part) & (shares == share))
                now, wanted = self._shares(actions)
                differing = (island == part) & (now != share) & ~np.isnan(wanted)
                step = Step(self._target.time_h, action, "bus", buses[chosen[0]], share=share)
                most_listed = _MOST_LISTED if share else 1
                if len(chosen) > most_listed and np.array_equal(chosen, np.flatnonzero(differing)):
                    step = step._replace(element_type="island", element=buses[self._anchor(chosen)])
                elif len(chosen) > 1:
                    step = step._replace(buses=tuple(buses[chosen]))
                self._do(step)

    def _lower(self, actions: tuple[str, str], nodes: Array, to_zero: bool = False) -> None:
        now, wanted = self._shares(actions)
        shares = 0 * wanted if to_zero else wanted
        self._bring(actions[0], actions, nodes & (shares < now), shares)

    def _raise(self, actions: tuple[str, str], nodes: Array) -> None:
        now, wanted = self._shares(actions)
        self._bring(actions[1], actions, nodes & (wanted > now), wanted)

    def _release_part_way(self, inside: Array, part: float) -> None:
        now, wanted = self._shares(GENERATION_ACTIONS)
        shares = _whole_percent(now + part * (wanted - now))
        self._bring("release", GENERATION_ACTIONS, inside & (shares > now), shares)

    def _prepare_dark_sections(self) -> None:
        """Take off each section that is about to be energised whatever its source could not carry."""
        topology = self._board.topology
        for part in np.unique(topology.island[self._target.live & ~topology.live]):
            section = topology.island == part
            unload = self._is_better_unloaded(section) if self._tactic.unload is None else self._tactic.unload
            self._lower(LOAD_ACTIONS, section, to_zero=unload)
            self._lower(GENERATION_ACTIONS, section, to_zero=unload)

    def _is_better_unloaded(self, section: Array) -> bool:
        """Tell whether a section's first source cannot carry its load alone, or fewer loads stay on than go off."""
        target = self._target
        if not target.fed[section].any():
            for unit, setting in target.settings.items():
                if section[setting.node] and not setting.forms and self._board.output(unit, setting)[0] > 0:
                    return True
        now, wanted = self._shares(LOAD_ACTIONS)
        return bool(np.count_nonzero(section & (wanted > 0)) < np.count_nonzero(section & (wanted < now)))

    # Balancing

    def _passive_mw(self, shares: Array) -> Array:
        """Return by node what the passive units give at these shares."""
        plant = self._plant
        available_mw = plant.available_mw(self._board.period) * plant.passive
        return np.bincount(plant.unit_node, available_mw, plant.feeder.n_nodes) * np.nan_to_num(shares)

    def _moves(self, inside: Array) -> list[_Move]:
        """List the changes of generation that an island still needs, those that bring most first."""
        board = self._board
        settings = self._target.settings
        moves = []
        for unit, wanted in settings.items():
            if inside[wanted.node] and not self._runs_as_planned(unit):
                more_mw = board.output(unit, wanted)[0] - board.output(unit, board.running.get(unit))[0]
                ways = partial(self._run_as_planned, unit), partial(self._run_part_way, unit)
                moves.append(_Move(0.0 if wanted.forms else more_mw, *ways))
        for unit, setting in board.running.items():
            if inside[setting.node] and unit not in settings and self._plant.units[unit].table == "mer":
                moves.append(_Move(-board.output(unit, setting)[0], partial(self._disconnect, unit)))
        now, wanted_share = self._shares(GENERATION_ACTIONS)
        change_mw = self._passive_mw(wanted_share - now)[inside]
        if (change_mw > 0).any():
            ways = partial(self._raise, GENERATION_ACTIONS, inside), partial(self._release_part_way, inside)
            moves.append(_Move(change_mw[change_mw > 0].sum(), *ways))
        if (change_mw < 0).any():
            moves.append(_Move(change_mw[change_mw < 0].sum(), partial(self._lower, GENERATION_ACTIONS, inside)))
        return sorted(moves, key=lambda move: -move.more_mw)

    def _waiting_mw(self, inside: Array) -> Array:
        """Return by node the load of an island that is still to be picked up."""
        now, wanted = self._shares(LOAD_ACTIONS)
        return np.where(inside & (wanted > now), wanted - now, 0.0) * self._plant.timeline.p_mw[self._board.period]

    def _room(self, inside: Array, moves: list[_Move]) -> tuple[float, float]:
        """Return by how many MW an island's forming unit, or its grid, can go down and up, losses aside."""
        board = self._board
        formers = [unit for unit in board.formers if inside[board.running[unit].node]]
        if not formers and not self._tactic.in_stages:
            return inf, inf
        if not formers:  # the grid is known to carry what it will in the end, and is kept a little below that
            up_mw = self._waiting_mw(inside).sum() - sum(move.more_mw for move in moves)
            planned_mw = [
                board.output(unit, each)[0] for unit, each in self._target.settings.items() if inside[each.node]
            ]
            return _GRID_BAND * max(planned_mw, default=0.0) - up_mw, up_mw
        passive_mw = self._passive_mw(self._shares(GENERATION_ACTIONS)[0])
        output_mw = (board.demand_on()[0] - passive_mw)[inside].sum()
        for unit, setting in board.running.items():
            if inside[setting.node] and not setting.forms:
                output_mw -= board.output(unit, setting)[0]
        most_mw = _USABLE_RATING * self._plant.available_mw(board.period)[formers[0]]
        return output_mw - self._plant.units[formers[0]].min_p_mw, most_mw - output_mw

    def _pick_up_what_fits(self, inside: Array, room_mw: float) -> bool:
        """Fill this room with an island's waiting loads, the largest first. Tell whether any fits."""
        waiting_mw = self._waiting_mw(inside)
        chosen = np.zeros(len(inside), bool)
        for node in np.argsort(-waiting_mw, kind="stable")[: np.count_nonzero(waiting_mw)]:
            if waiting_mw[node] <= room_mw:
                chosen[node] = True
                room_mw -= waiting_mw[node]
        self._raise(LOAD_ACTIONS, chosen)
        return bool(chosen.any())

    def _go_part_way(self, inside: Array, move: _Move, down_mw: float, up_mw: float) -> bool:
        """Make room for a move that does not fit, with a part of it or of a load. Tell whether there was a way."""
        now, wanted = self._shares(LOAD_ACTIONS)
        divisible_mw = self._waiting_mw(inside) * (wanted < 1)  # what the plan serves whole is not split
        if up_mw > down_mw and divisible_mw.any():
            node = np.argmax(divisible_mw)
            shares = _whole_percent(now + up_mw / divisible_mw[node] * (wanted - now))
            chosen = (np.arange(len(inside)) == node) & (shares > now)
            self._bring("pick up", LOAD_ACTIONS, chosen, shares)
            return bool(chosen.any())
        if move.make_part is None or move.more_mw <= 0 or down_mw < move.more_mw / _MOST_STAGES:
            return False
        move.make_part(_USABLE_RATING * down_mw / move.more_mw)
        return True

    def _balance(self, inside: Array) -> None:
        """Change an island's generation and pick up its load in turns, so that its forming unit keeps its range."""
        if self._tactic.load_first:
            self._raise(LOAD_ACTIONS, inside)
        stages = _MOST_STAGES if self._tactic.in_stages else 0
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
        self._raise(LOAD_ACTIONS, inside)

    def _balance_islands(self) -> None:
        topology = self._board.topology
        for part in np.unique(topology.island[topology.live]):
            self._balance(topology.island == part)
        for move in self._moves(~topology.live):  # a MER may stand by at a dark bus
            move.make()
