"""One storm, event by event. Between two events the net stands still, in one state of the delivered model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.recovery.ideal.states import Connection, Served, Situation, States
from pp_mer.recovery.storms import Storm

INSTANT_H = 1e-9  # events that are closer than this are one
_EMPTY_MWH = 1e-9


class PlayedInterval(NamedTuple):
    """The time from one event to the next."""

    start_h: float
    end_h: float
    situation: Situation
    served: Served


class Duty(NamedTuple):
    """What a MER is to do in one interval of the storm without MERs."""

    mer: int
    node: int
    from_h: float  # when it is connected
    driven_h: float  # on its way here; 0 if it was here before
    # To spare energy for heavier load later, it feeds at most this many MW per MWh that it has left. Otherwise inf.
    ration_per_h: float


class _Tanks:
    """The energy that is left in each battery and tank. None is charged during a storm."""

    def __init__(self, states: States) -> None:
        self._stores = {unit: store for unit, store in enumerate(states.stores) if store is not None}
        self._stored_mwh = {unit: store.initial_mwh for unit, store in self._stores.items()}
        self._local = [unit for unit in self._stores if unit < states.first_mer]

    def left_mwh(self, unit: int) -> float:
        """Return what a unit can still deliver."""
        return float(self._stores[unit].deliverable_mwh(self._stored_mwh[unit])) if unit in self._stores else np.inf

    def empty_batteries(self) -> tuple[int, ...]:
        """List those of the net's own batteries that have run out."""
        return tuple(unit for unit in self._local if self.left_mwh(unit) < _EMPTY_MWH)

    def drive(self, unit: int, hours: float) -> None:
        """Take what a drive uses."""
        if hours and unit in self._stores:
            self._stored_mwh[unit] -= self._stores[unit].drawn_mwh(0.0, 0.0, hours)

    def draw(self, unit_mw: Array, hours: float) -> float:
        """Feed for so many hours, or until the first unit runs out. Return the hours that it lasted."""
        feeding = [unit for unit in self._stores if unit_mw[unit] > 0 and self.left_mwh(unit) >= _EMPTY_MWH]
        for unit in feeding:
            hours = min(hours, self.left_mwh(unit) / unit_mw[unit])
        for unit in feeding:
            self._stored_mwh[unit] -= self._stores[unit].drawn_mwh(unit_mw[unit], hours)
        return float(hours)


def play_without_mers(states: States, storm: Storm, done_h: Array) -> list[PlayedInterval]:
    """Play a storm whose jobs are done at these times, up to the last of them."""
    case = states.case
    last_h = done_h.max(initial=0.0)
    flood_ends_h = min(case.travel.dry_h, last_h)  # no state changes then, but MERs may want to move
    times_h = np.unique(np.concatenate([[0.0, flood_ends_h], done_h, case.calendar.changes_before(last_h)]))
    repairs = sorted(zip(done_h.tolist(), storm.column.tolist()), reverse=True)
    failed = sum(1 << column for _, column in repairs)

    tanks = _Tanks(states)
    intervals = []
    for now_h, end_h, level in zip(times_h.tolist(), times_h[1:].tolist(), case.calendar.level_at(times_h).tolist()):
        while repairs[-1][0] <= now_h:
            failed -= 1 << repairs.pop()[1]
        while now_h < end_h - INSTANT_H:
            situation = Situation(failed, level, tanks.empty_batteries())
            served = states.served(situation)
            until_h = now_h + tanks.draw(served.operated.unit_mva.real, end_h - now_h)
            intervals.append(PlayedInterval(now_h, until_h, situation, served))
            now_h = until_h
    return intervals


def _better(states: States, with_mers: Situation, bare: PlayedInterval) -> tuple[Situation, Served]:
    """Leave the MERs idle where the net serves more without them, as can happen since switching is a heuristic."""
    without_mers = with_mers._replace(mers=())
    alone = bare.served if without_mers == bare.situation else states.served(without_mers)
    if not with_mers.mers:
        return without_mers, alone
    helped = states.served(with_mers)
    no_worse = helped.total_mw <= alone.total_mw and helped.operated.holds >= alone.operated.holds
    if no_worse and helped.priority_mw < alone.priority_mw:
        return with_mers, helped
    return without_mers, alone


def _connections(
    states: States, tanks: _Tanks, duties: Sequence[Duty], most_mw: list[float], now_h: float
) -> tuple[Connection, ...]:
    """List the MERs that are connected now. An empty battery stays on for its Mvar; a generator with no fuel cannot."""
    connections = []
    for duty, max_p_mw in zip(duties, most_mw):
        if duty.from_h > now_h + INSTANT_H:
            continue
        if tanks.left_mwh(states.first_mer + duty.mer) >= _EMPTY_MWH:
            connections.append(Connection(duty.mer, duty.node, max_p_mw))
        elif not states.case.mers[duty.mer].burns_fuel:
            connections.append(Connection(duty.mer, duty.node, 0.0))
    return tuple(connections)


def play_with_mers(
    states: States, without_mers: list[PlayedInterval], duties: Sequence[Sequence[Duty]]
) -> list[PlayedInterval]:
    """Play the same repairs again, with the MERs' duties in each interval."""
    mers = states.case.mers
    tanks = _Tanks(states)
    intervals = []
    for bare, on_duty in zip(without_mers, duties):
        now_h, end_h, (failed, level, _, _), _ = bare
        most_mw = []
        for duty in on_duty:
            mer = mers[duty.mer]
            tanks.drive(states.first_mer + duty.mer, duty.driven_h)
            left_mwh = max(tanks.left_mwh(states.first_mer + duty.mer), _EMPTY_MWH)
            most_mw.append(min(mer.unit.max_p_mw, duty.ration_per_h * left_mwh))
        while now_h < end_h - INSTANT_H:
            connections = _connections(states, tanks, on_duty, most_mw, now_h)
            situation, served = _better(states, Situation(failed, level, tanks.empty_batteries(), connections), bare)
            next_h = min([end_h, *(duty.from_h for duty in on_duty if duty.from_h > now_h + INSTANT_H)])
            until_h = now_h + tanks.draw(served.operated.unit_mva.real, next_h - now_h)
            intervals.append(PlayedInterval(now_h, until_h, situation, served))
            now_h = until_h
    return intervals
