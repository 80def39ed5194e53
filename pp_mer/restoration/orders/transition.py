"""The steps from the state of one period to that of the next, in an order that breaks before it makes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.restoration.orders.balancing import balance
from pp_mer.restoration.orders.board import Board, Setting
from pp_mer.restoration.orders.desk import Desk, Target
from pp_mer.restoration.orders.judge import Moment
from pp_mer.restoration.orders.lookout import Forecast, Lookout
from pp_mer.restoration.orders.moves import largest_that_fit, loads_near
from pp_mer.restoration.orders.steps import BRANCH_TYPES, FORM, GENERATION_ACTIONS, LOAD_ACTIONS, Step

_USABLE_RATING = 0.97  # of the unit that starts an island; the rest is for the losses
_HELD_OUTPUT = 1.02  # covers the change of losses when an island takes on the grid's voltage
_LOADS_OFF = (1, 2, 4, 8, 16, 32)  # so many are tried, to lighten a feeder


class _Tactic(NamedTuple):
    """The choices that the switching leaves. Which of them hold depends on the net, so the power flow decides."""

    unload: bool | None = None  # whether a dark section sheds all load first; None takes the shorter order
    keep_parts: bool = False  # if it does, the loads that are on in part stay so, since each would need a step again
    relieve: bool = False  # before switches move, their island is shut down, or their feeder's units are turned down
    set_first: bool = False  # the units that follow get their setpoints, and PV is curtailed, before any switch moves
    preload: bool = False  # an island starts with the load that its first unit carries, which offsets its cables
    lighten: bool = False  # load beside a switch that opens, or a unit that goes, is off meanwhile
    synchronise: bool = False  # an island stays live while the grid closes onto it, if its forming unit stays on
    hold_output: bool = False  # that unit then goes on with what it carried, not yet with its planned output


# These may be shorter than the plain way.
_SHEDDING_TACTICS = (_Tactic(), _Tactic(unload=False), _Tactic(unload=True), _Tactic(unload=True, keep_parts=True))
# These are for where that does not hold. Of ways that are as good, the first is taken.
_OTHER_TACTICS = (
    _Tactic(set_first=True),
    _Tactic(unload=True, set_first=True),
    _Tactic(unload=False, preload=True),
    _Tactic(synchronise=True),
    _Tactic(synchronise=True, hold_output=True),
    _Tactic(relieve=True),
    _Tactic(unload=True, relieve=True),
    _Tactic(lighten=True),
    _Tactic(unload=True, lighten=True),
    _Tactic(unload=True, lighten=True, relieve=True),
)


class Way(NamedTuple):
    """The steps of one time."""

    moments: list[Moment]  # the net as it was found, and then after each step
    failing: list[int]  # the positions of those that break a limit which the plan keeps

    @property
    def badness(self) -> tuple[int, bool, int]:
        """It is worst if an abrupt step has to go together with another, and best if the way is short."""
        return sum(_is_abrupt(self.moments[i].step) for i in self.failing), bool(self.failing), len(self.moments)


def _is_abrupt(step: Step | None) -> bool:
    """Tell whether a step moves a switch or starts an island. Unlike a change of output, that cannot be ramped."""
    assert step is not None
    return step.element_type in ("switch", *BRANCH_TYPES) or (step.action == "connect" and step.mode == FORM)


def _switched(board: Board, target: Target, tactic: _Tactic, lookout: Lookout | None) -> Desk:
    desk = Desk(board.copy(), target)
    _Switching(desk, tactic, lookout).run()
    return desk


def transition(board: Board, target: Target, forecast: Forecast) -> Way:
    """Find the shortest way from a board to a target on which each step holds, or else the least bad."""
    plain = _switched(board, target, _Tactic(), lookout=None)
    balance(plain, lookout=None)
    if len(plain.moments) <= 2:  # a single step leads straight to the plan's state
        return Way(plain.moments, [])
    lookout = Lookout(forecast, plain.moments[0], plain.moments[-1])
    best = Way(plain.moments, lookout.failing(plain.moments))
    tried = set()
    sheds = any(moment.step is not None and moment.step.action == "shed" for moment in plain.moments)
    # No order mends a plan that does not hold, so that gets only the first.
    for tactic in (*_SHEDDING_TACTICS, *_OTHER_TACTICS) if lookout.plan_holds else _SHEDDING_TACTICS[:1]:
        is_plain_enough = not best.failing and len(best.moments) <= len(plain.moments)
        may_be_shorter = sheds and lookout.plan_holds and tactic in _SHEDDING_TACTICS
        if forecast.is_spent or (is_plain_enough and not may_be_shorter):
            break
        desk = _switched(board, target, tactic, lookout)
        steps = repr([moment.step for moment in desk.moments])
        if steps in tried:
            continue
        tried.add(steps)
        so_far = Way(desk.moments, lookout.failing([*desk.moments, plain.moments[-1]]))
        if so_far.badness < best.badness:  # further steps can only make it worse
            balance(desk, lookout)
            best = min(best, Way(desk.moments, lookout.failing(desk.moments)), key=lambda way: way.badness)
    return best if lookout.plan_holds else best._replace(failing=[])


class _Switching:
    """Brings the switches to their targets, and starts the units that form islands."""

    def __init__(self, desk: Desk, tactic: _Tactic, lookout: Lookout | None) -> None:
        self._desk = desk
        self._board = desk.board
        self._plant = desk.board.plant
        self._target = desk.target
        self._tactic = tactic
        self._lookout = lookout

    def run(self) -> None:
        """Take away all that must go, and only then bring power."""
        self._isolate(self._target.down)
        self._stop_units()
        self._shed_early()
        self._isolate(self._target.isolated)
        if self._tactic.relieve:
            self._relieve_feeders()
        if self._tactic.set_first:
            self._set_followers()
        for step in sorted(self._openings(), key=self._load_left_mw):
            self._take_away(partial(self._desk.do, step), self._plant.ends[self._board.link_of(step)].tolist())
        self._stop_dark_followers()

        energising = self._close_in_the_dark()
        self._prepare_dark_sections()
        for step in energising:
            self._close(step)
        self._start_formers()

    # Switches

    def _link_step(self, action: str, link: int) -> Step:
        return Step(self._target.time_h, action, *self._plant.link_keys[link])

    def _isolate(self, entries: Array) -> None:
        for link in self._plant.damage.broken[entries].tolist():
            if link not in self._board.isolated:
                self._desk.do(self._link_step("isolate", link))

    def _switch_steps(self, action: str, moving: Array) -> list[Step]:
        return [Step(self._target.time_h, action, "switch", label) for label in self._plant.net.switch.index[moving]]

    def _openings(self) -> list[Step]:
        board = self._board
        spares = [link for link, closed in self._target.spare_closed.items() if board.in_service[link] and not closed]
        steps = [self._link_step("open", link) for link in spares]
        return steps + self._switch_steps("open", board.switch_closed & ~self._target.switch_closed)

    def _load_left_mw(self, opening: Step) -> float:
        """Return what is still served after one opening. If the least goes first, the others mostly move dead."""
        trial = self._board.copy()
        trial.apply(opening)
        return float(trial.demand_on()[0] @ trial.topology.live)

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
                self._close(step)
            else:
                energising.append(step)
        return energising

    def _close(self, step: Step) -> None:
        """Make a closing, and first synchronise each island that it joins to the grid."""
        board = self._board
        if self._tactic.synchronise:
            trial = board.copy()
            trial.apply(step)
            for unit in sorted(set(board.formers).difference(trial.formers)):
                planned = board.output(unit, self._target.settings[unit])
                self._desk.synchronise(unit, *(self._carried(unit) if self._tactic.hold_output else planned))
        self._desk.do(step)

    def _carried(self, former: int) -> tuple[float, float]:
        """Return a little more than the MW and Mvar that a unit gives to its island, since the grid's side may be full."""
        assert self._lookout is not None
        moment = self._desk.moments[-1]
        flow = self._lookout.forecast.flow(moment)
        p_mw, q_mvar = (0.0, 0.0) if flow is None else _HELD_OUTPUT * flow.source[moment.owners.index(former)]
        rated = self._plant.units[former]
        return np.clip(p_mw, rated.min_p_mw, rated.max_p_mw), np.clip(q_mvar, rated.min_q_mvar, rated.max_q_mvar)

    # Before switches open

    def _relieve_feeders(self) -> None:
        """Shed what the openings will drop, and turn its feeder's units down as much, so that none feeds back."""
        board = self._board
        opened = self._after_openings()
        load_mw = board.demand_on()[0]
        dropped = board.topology.fed & ~opened.topology.live
        closed = np.flatnonzero(board.topology.closed[: self._plant.n_branches])
        _, feeder_of = self._plant.feeder.parts(closed, self._plant.grid_nodes.tolist())
        settings = dict(board.running)
        shares = board.bus_share.copy()
        for part in np.unique(feeder_of[dropped]):
            nodes = dropped & (feeder_of == part)
            leaving = {unit: board.output(unit, each) for unit, each in board.running.items() if nodes[each.node]}
            surplus_mw = load_mw[nodes].sum() - sum(p_mw for p_mw, _ in leaving.values())
            staying = opened.topology.live & (feeder_of == part)
            outputs = {unit: board.output(unit, each) for unit, each in board.running.items() if staying[each.node]}
            total_mw = sum(max(p_mw, 0.0) for p_mw, _ in outputs.values())
            if not total_mw and not leaving:
                continue
            for unit, (p_mw, q_mvar) in outputs.items():
                if p_mw > 0 and surplus_mw > 0:
                    kept = max(1 - surplus_mw / total_mw, 0.0)
                    settings[unit] = settings[unit]._replace(p_mw=kept * p_mw, q_mvar=kept * q_mvar)
            if surplus_mw < 0:  # what is dropped has fed load that stays
                nearest = loads_near(board, np.flatnonzero(nodes).tolist())
                nearest = nearest[staying[nearest]]
                shares[nearest[: np.searchsorted(np.cumsum(load_mw[nearest]), -surplus_mw) + 1]] = 0.0
            settings |= {unit: settings[unit]._replace(p_mw=0.0, q_mvar=0.0) for unit in leaving}
            shares[nodes & (load_mw > 0)] = 0.0
        self._go_by_way_of(settings, shares, np.full(len(shares), np.nan))

    def _shed_early(self) -> None:
        """Shed what the target does not serve on buses that stay live. What would not hold yet is left for later."""
        desk = self._desk
        now, wanted = desk.shares(LOAD_ACTIONS)
        falling = self._board.topology.live & self._target.live & (wanted < now)
        for share in sorted(set(wanted[falling].tolist()), reverse=True):
            start = len(desk.moments)
            desk.lower(LOAD_ACTIONS, falling & (wanted == share))
            if not self._holds_since(start):
                desk.take_back(start)

    def _holds_since(self, start: int) -> bool:
        return self._lookout is None or all(map(self._lookout.holds, self._desk.moments[start:]))

    def _take_away(self, make: Callable[[], None], nodes: list[int]) -> None:
        """Open a switch or disconnect a unit at these nodes. What goes may have held up the load beside it."""
        desk = self._desk
        start = len(desk.moments)
        make()
        if not self._tactic.lighten or self._holds_since(start):
            return
        nearest = loads_near(self._board, [node for node in nodes if self._board.topology.live[node]])
        for count in _LOADS_OFF:
            desk.take_back(start)
            desk.shed(nearest[:count])
            make()
            if self._holds_since(start):
                return
        desk.take_back(start)
        make()

    def _set_followers(self) -> None:
        """Give the units that follow, and stay live, their new setpoints, and curtail what the target does."""
        live = self._after_openings().topology.live
        settings = dict(self._board.running)
        for unit, wanted in self._target.settings.items():
            if unit in settings and live[wanted.node] and not (wanted.forms or settings[unit].forms):
                settings[unit] = wanted
        now, wanted_share = self._desk.shares(GENERATION_ACTIONS)
        curtailed = np.where(live & (wanted_share < now), wanted_share, np.nan)
        self._go_by_way_of(settings, self._board.bus_share.copy(), curtailed)

    def _go_by_way_of(self, settings: dict[int, Setting], load_share: Array, generation_share: Array) -> None:
        """Bring output and load to a state on the way, with the switches as they stand."""
        self._desk.target = replace(
            self._target, settings=settings, load_share=load_share, generation_share=generation_share
        )
        balance(self._desk, self._lookout)
        self._desk.target = self._target

    def _after_openings(self) -> Board:
        opened = self._board.copy()
        for step in self._openings():
            opened.apply(step)
        return opened

    # Units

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
            is_kept = unit in settings and settings[unit].node == node
            goes_on = is_kept and (settings[unit].forms or (self._tactic.synchronise and self._target.fed[node]))
            if not goes_on or (self._tactic.relieve and island[node] in switched):
                self._desk.disconnect(unit)

        def stays(unit: int) -> bool:
            return unit in settings and unit in board.running and settings[unit].node == board.running[unit].node

        arrivals = {setting.node for unit, setting in settings.items() if not stays(unit)}
        for unit, setting in list(board.running.items()):
            is_in_the_way = unit in settings or setting.node in arrivals
            if self._plant.units[unit].table == "mer" and not stays(unit) and is_in_the_way:
                self._take_away(partial(self._desk.disconnect, unit), [setting.node])

    def _stop_dark_followers(self) -> None:
        """Take off the units on dark buses that leave, or that must not start by themselves when power is back."""
        board = self._board
        target = self._target
        dark = [unit for unit, setting in board.running.items() if not board.topology.live[setting.node]]
        changing = [unit for unit in dark if unit in target.settings and not self._desk.runs_as_planned(unit)]
        at_work = [unit for unit in changing if any(board.output(unit, board.running[unit]))]
        if batteries := self._desk.settable_together(at_work):
            self._desk.run_together(batteries, p_mw=0.0, q_mvar=0.0)
        for unit in dark:
            setting = board.running[unit]
            wanted = target.settings.get(unit)
            if self._plant.units[unit].table == "mer":
                must_stop = wanted is None or wanted.forms or any(board.output(unit, setting))
            elif wanted is None:  # it stays dark
                must_stop = False
            else:
                may_resume = target.fed[setting.node] and not self._tactic.unload and self._desk.runs_as_planned(unit)
                must_stop = not may_resume and not wanted.forms and any(board.output(unit, setting))
            if must_stop:
                self._desk.disconnect(unit)

    def _start_formers(self) -> None:
        for unit, setting in self._target.settings.items():
            if setting.forms and unit not in self._board.formers:
                self._board.drop_out(unit)  # one of the net's own that stood idle is started like any other
                self._desk.run_as_planned(unit)

    # Dark sections

    def _prepare_dark_sections(self) -> None:
        """Take off each section that is about to be energised whatever its source could not carry."""
        topology = self._board.topology
        for part in np.unique(topology.island[self._target.live & ~topology.live]):
            section = topology.island == part
            if self._tactic.preload and not self._target.fed[section].any():
                self._shed_beyond_the_first_unit(section)
            unload = self._is_better_unloaded(section) if self._tactic.unload is None else self._tactic.unload
            now, wanted = self._desk.shares(LOAD_ACTIONS)
            stays_in_part = (now == wanted) & (now < 1) & self._tactic.keep_parts
            self._desk.lower(LOAD_ACTIONS, section & ~stays_in_part, to_zero=unload)
            self._desk.lower(GENERATION_ACTIONS, section, to_zero=unload)

    def _shed_beyond_the_first_unit(self, section: Array) -> None:
        """Leave on, of a section's planned load, what the unit that forms it can carry alone."""
        period = self._board.period
        formers = [unit for unit, each in self._target.settings.items() if each.forms and section[each.node]]
        room_mw = _USABLE_RATING * self._plant.available_mw(period)[formers].sum()
        now, wanted = self._desk.shares(LOAD_ACTIONS)
        planned_mw = np.nan_to_num(wanted) * self._plant.timeline.p_mw[period] * section
        stays_on = largest_that_fit(planned_mw, room_mw)
        self._desk.shed(section & ~stays_on & (0 * wanted < now))

    def _is_better_unloaded(self, section: Array) -> bool:
        """Tell whether a section's first source cannot carry its load alone, or fewer loads stay on than go off."""
        target = self._target
        if not target.fed[section].any():
            for unit, setting in target.settings.items():
                if section[setting.node] and not setting.forms and self._board.output(unit, setting)[0] > 0:
                    return True
        now, wanted = self._desk.shares(LOAD_ACTIONS)
        return bool(np.count_nonzero(section & (wanted > 0)) < np.count_nonzero(section & (wanted < now)))
