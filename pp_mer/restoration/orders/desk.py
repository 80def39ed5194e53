"""The single moves by which a board is brought toward the state of a period, each noted down as steps."""

from dataclasses import dataclass
from math import isnan

import numpy as np

from pp_mer.common.types import Array
from pp_mer.restoration.orders.board import Board, Setting
from pp_mer.restoration.orders.judge import Moment
from pp_mer.restoration.orders.steps import FOLLOW, FORM, LOAD_ACTIONS, Step

# Smaller changes get no step. They are so far within the judge's tolerance that a day of them empties no battery.
_LEAST_CHANGE = 5e-5  # of a unit's rating
_LEAST_VM_CHANGE_PU = 2e-5
_MOST_LISTED = 3  # buses; beyond that, a step that could name their whole island does so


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
    loads_divide: bool  # a load can be on in part


class Desk:
    """Takes steps on a board. ``moments`` has the net as it was found, and then after each step.

    Load and passive generation are switched alike. ``actions`` tells which is meant: it is ``LOAD_ACTIONS`` or
    ``GENERATION_ACTIONS``.
    """

    def __init__(self, board: Board, target: Target) -> None:
        self.board = board
        self.target = target
        self._plant = board.plant
        board.advance(target.time_h, target.down)
        self.moments = [Moment(board.copy(), None, [])]

    def do(self, step: Step) -> None:
        """Carry out a step, and note it down."""
        findings = self.board.apply(step)
        self.moments.append(Moment(self.board.copy(), step, findings))

    def take_back(self, kept: int) -> None:
        """Undo all steps but those that lead to the first ``kept`` moments."""
        if len(self.moments) > kept:
            del self.moments[kept:]
            self.board.restore(self.moments[-1].board)

    def disconnect(self, unit: int) -> None:
        """Take a unit off."""
        rated = self._plant.units[unit]
        bus = self._plant.feeder.bus[self.board.running[unit].node]
        self.do(Step(self.target.time_h, "disconnect", rated.table, rated.element, bus))

    def run(self, unit: int, setting: Setting) -> None:
        """Connect a unit with this setting, or give it the setting if it is connected."""
        rated = self._plant.units[unit]
        step = Step(
            self.target.time_h,
            "set" if unit in self.board.running else "connect",
            rated.table,
            rated.element,
            bus=self._plant.feeder.bus[setting.node],
            p_mw=setting.p_mw,
            q_mvar=setting.q_mvar,
            vm_pu=setting.vm_pu if setting.forms else np.nan,
            mode=FORM if setting.forms else FOLLOW,
        )
        self.do(step)

    def synchronise(self, unit: int, p_mw: float, q_mvar: float) -> None:
        """Bring a unit's island into step with the grid. It follows with this setpoint once the two are joined."""
        rated = self._plant.units[unit]
        bus = self._plant.feeder.bus[self.board.running[unit].node]
        self.do(Step(self.target.time_h, "synchronise", rated.table, rated.element, bus, p_mw=p_mw, q_mvar=q_mvar))

    def run_as_planned(self, unit: int) -> None:
        """Connect a unit, or set it, as the target has it."""
        self.run(unit, self.target.settings[unit])

    def settable_together(self, units: list[int]) -> list[int]:
        """Return those of these units that one step can set: stationary batteries, if it leaves none out at a bus."""
        plant = self._plant
        following = {unit for unit, each in self.board.running.items() if plant.stationary[unit] and not each.forms}
        other_nodes = {plant.units[unit].node for unit in following.difference(units)}
        found = [unit for unit in units if unit in following and plant.units[unit].node not in other_nodes]
        return found if len(found) > 1 else []

    def run_together(self, units: list[int], p_mw: float, q_mvar: float) -> None:
        """Let one unit follow with this setpoint, or several that are ``settable_together``."""
        board = self.board
        if len(units) == 1:
            node = (self.target.settings.get(units[0]) or board.running[units[0]]).node
            self.run(units[0], Setting(node, p_mw=p_mw, q_mvar=q_mvar))
            return
        buses = self._plant.feeder.bus[np.unique(self._plant.unit_node[units])]
        step = Step(self.target.time_h, "idle", "island", buses[0])
        if p_mw != 0 or q_mvar != 0:
            step = step._replace(action="set", p_mw=p_mw, q_mvar=q_mvar)
        in_island = board.batteries_of(step)
        others = set(in_island).difference(units)
        changes_others = any(board.output(unit, board.running[unit]) != (p_mw, q_mvar) for unit in others)
        if changes_others or not set(units) <= set(in_island):
            step = step._replace(element_type="bus", buses=tuple(buses))
        self.do(step)

    def runs_as_planned(self, unit: int) -> bool:
        """Tell whether a unit needs no further step."""
        board = self.board
        rated = self._plant.units[unit]
        wanted = self.target.settings[unit]
        now = board.running.get(unit)
        if now is None and rated.table == "mer":
            return False
        if now is not None and now.forms:
            return abs(now.vm_pu - wanted.vm_pu) <= _LEAST_VM_CHANGE_PU
        if now is not None and rated.table == "gen" and isnan(now.p_mw) and not isnan(wanted.p_mw):
            return False  # left to itself it holds a voltage, whereas the plan gives it Mvar
        now_mw, now_mvar = board.output(unit, now)
        wanted_mw, wanted_mvar = board.output(unit, wanted)
        return bool(max(abs(now_mw - wanted_mw), abs(now_mvar - wanted_mvar)) <= _LEAST_CHANGE * rated.max_p_mw)

    def shares(self, actions: tuple[str, str]) -> tuple[Array, Array]:
        """Return by node the share of load or of generation that is on, and the share that is wanted."""
        if actions == LOAD_ACTIONS:
            return self.board.bus_share, self.target.load_share
        now = np.ones(self._plant.feeder.n_nodes)
        passive = self._plant.passive
        now[self._plant.unit_node[passive]] = self.board.generation_share[passive]  # those at a bus go alike
        return now, self.target.generation_share

    def full_mw(self, actions: tuple[str, str]) -> Array:
        """Return by node the load, or the passive generation, at a share of 1."""
        plant = self._plant
        if actions == LOAD_ACTIONS:
            return plant.timeline.p_mw[self.board.period]
        return np.bincount(plant.unit_node, plant.available_mw(self.board.period) * plant.passive, plant.feeder.n_nodes)

    def _anchor(self, nodes: Array) -> int:
        """Choose the bus by which an island is named: that of the unit that forms it, or else one of these."""
        island = self.board.topology.island
        for setting in self.target.settings.values():
            if setting.forms and island[setting.node] == island[nodes[0]]:
                return setting.node
        return int(nodes[0])

    def bring(self, action: str, actions: tuple[str, str], nodes: Array, shares: Array) -> None:
        """Bring the marked nodes to their shares, with one step for each island and share."""
        if not nodes.any():
            return
        board = self.board
        buses = self._plant.feeder.bus
        island = board.topology.island
        for part in np.unique(island[nodes]):
            for share in np.unique(shares[nodes & (island == part)])[::-1].tolist():
                chosen = np.flatnonzero(nodes & (island == part) & (shares == share))
                now, wanted = self.shares(actions)
                differing = (island == part) & (now != share) & ~np.isnan(wanted)
                step = Step(self.target.time_h, action, "bus", buses[chosen[0]], share=share)
                most_listed = _MOST_LISTED if share else 1
                if len(chosen) > most_listed and np.array_equal(chosen, np.flatnonzero(differing)):
                    step = step._replace(element_type="island", element=buses[self._anchor(chosen)])
                elif len(chosen) > 1:
                    step = step._replace(buses=tuple(buses[chosen]))
                self.do(step)

    def shed(self, nodes: Array) -> None:
        """Take all load off these nodes, which are given by number or by a mask."""
        chosen = np.zeros(self._plant.feeder.n_nodes, bool)
        chosen[nodes] = True
        self.bring("shed", LOAD_ACTIONS, chosen, np.zeros(len(chosen)))

    def lower(self, actions: tuple[str, str], nodes: Array, to_zero: bool = False) -> None:
        """Shed or curtail the marked nodes to what the target leaves on, or to nothing."""
        now, wanted = self.shares(actions)
        shares = 0 * wanted if to_zero else wanted
        self.bring(actions[0], actions, nodes & (shares < now), shares)
