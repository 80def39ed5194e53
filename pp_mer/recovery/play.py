"""One storm, event by event. Between two events the net stands still, in one state of the delivered model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.recovery.states import Connection, Served, Setting, States
from pp_mer.recovery.storms import Storm

INSTANT_H = 1e-9  # events that are closer than this are one
_EMPTY_MWH = 1e-9


class Interval(NamedTuple):
    """The time from one event to the next."""

    start_h: float
    end_h: float
    setting: Setting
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
    """The energy that is left in each battery and tank."""

    def __init__(self, states: States) -> None:
        self.left_mwh = states.energy_mwh.copy()
        self._limited = np.flatnonzero(np.isfinite(self.left_mwh)).tolist()
        self._local = [unit for unit in self._limited if unit < states.first_mer]

    def empty_batteries(self) -> tuple[int, ...]:
        """List those of the net's own batteries that have run out."""
        return tuple(unit for unit in self._local if self.left_mwh[unit] < _EMPTY_MWH)

    def draw(self, unit_mw: Array, hours: float) -> float:
        """Feed for so many hours, or until the first unit runs out. Return the hours that it lasted."""
        feeding = [unit for unit in self._limited if unit_mw[unit] > 0 and self.left_mwh[unit] >= _EMPTY_MWH]
        for unit in feeding:
            hours = min(hours, self.left_mwh[unit] / unit_mw[unit])
        for unit in feeding:
            self.left_mwh[unit] -= hours * unit_mw[unit]
        return float(hours)


def play_without_mers(states: States, storm: Storm, done_h: Array) -> list[Interval]:
    """Play a storm whose jobs are done at these times, up to the last of them."""
    case = states.case
    last_h = done_h.max(initial=0.0)
    flood_ends_h = min(case.travel["crew"].dry_h, last_h)  # no state changes then, but MERs may want to move
    times_h = np.unique(np.concatenate([[0.0, flood_ends_h], done_h, case.clock.changes_before(last_h)]))
    repairs = sorted(zip(done_h.tolist(), storm.column.tolist()), reverse=True)
    failed = sum(1 << column for _, column in repairs)

    tanks = _Tanks(states)
    intervals = []
    for now_h, end_h, level in zip(times_h.tolist(), times_h[1:].tolist(), case.clock.level_at(times_h).tolist()):
        while repairs[-1][0] <= now_h:
            failed -= 1 << repairs.pop()[1]
        while now_h < end_h - INSTANT_H:
            setting = Setting(failed, level, tanks.empty_batteries())
            served = states.served(setting)
            until_h = now_h + tanks.draw(served.step.unit_mw, end_h - now_h)
            intervals.append(Interval(now_h, until_h, setting, served))
            now_h = until_h
    return intervals


def _better(states: States, with_mers: Setting, bare: Interval) -> tuple[Setting, Served]:
    """Leave the MERs idle where the net serves more without them, as can happen since switching is a heuristic."""
    without_mers = with_mers._replace(mers=())
    alone = bare.served if without_mers == bare.setting else states.served(without_mers)
    if not with_mers.mers:
        return without_mers, alone
    helped = states.served(with_mers)
    no_worse = helped.total_mw <= alone.total_mw and helped.step.holds >= alone.step.holds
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
        if tanks.left_mwh[states.first_mer + duty.mer] >= _EMPTY_MWH:
            connections.append(Connection(duty.mer, duty.node, max_p_mw))
        elif states.case.mers[duty.mer].kind != "generator":
            connections.append(Connection(duty.mer, duty.node, 0.0))
    return tuple(connections)


def play_with_mers(states: States, without_mers: list[Interval], duties: Sequence[Sequence[Duty]]) -> list[Interval]:
    """Play the same repairs again, with the MERs' duties in each interval."""
    mers = states.case.mers
    tanks = _Tanks(states)
    intervals = []
    for bare, on_duty in zip(without_mers, duties):
        now_h, end_h, (failed, level, _, _), _ = bare
        most_mw = []
        for duty in on_duty:
            mer = mers[duty.mer]
            tanks.left_mwh[states.first_mer + duty.mer] -= mer.driving_mw * duty.driven_h
            left_mwh = max(float(tanks.left_mwh[states.first_mer + duty.mer]), _EMPTY_MWH)
            most_mw.append(min(mer.unit.max_p_mw, duty.ration_per_h * left_mwh))
        while now_h < end_h - INSTANT_H:
            connections = _connections(states, tanks, on_duty, most_mw, now_h)
            setting, served = _better(states, Setting(failed, level, tanks.empty_batteries(), connections), bare)
            next_h = min([end_h, *(duty.from_h for duty in on_duty if duty.from_h > now_h + INSTANT_H)])
            until_h = now_h + tanks.draw(served.step.unit_mw, next_h - now_h)
            intervals.append(Interval(now_h, until_h, setting, served))
            now_h = until_h
    return intervals
