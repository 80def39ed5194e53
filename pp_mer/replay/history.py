"""An order played through time: its steps as they take effect, changes of demand, faults, and units that drop out."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from dataclasses import dataclass
from math import isnan
from typing import NamedTuple

import numpy as np

from pp_mer.ac.violation import Violation
from pp_mer.case.case import Case
from pp_mer.case.state import normal_state
from pp_mer.case.steps import FIELD_ACTIONS, SAME_TIME_H, Order, last_effect_h, names_crews
from pp_mer.common.types import Array
from pp_mer.feeder.damage import Damage
from pp_mer.replay.checks import CheckedSnapshot, fingerprint
from pp_mer.replay.cold_load import ColdLoad
from pp_mer.replay.names import ElementNames
from pp_mer.replay.operations import advance, carry_out, drop_out, faulted
from pp_mer.replay.snapshot import Snapshot


class DropOut(NamedTuple):
    """A unit that stops by itself, since its battery or tank is empty, or its battery full."""

    time_h: float
    unit: int
    is_empty: bool


class Event(NamedTuple):
    """A step that takes effect, or the passing of time, with the net after it."""

    time_h: float
    position: int | None  # of the step
    checked: CheckedSnapshot


@dataclass
class SteadyInterval:
    """A stretch of time in which nothing changes, with the steps at its start."""

    start_h: float
    end_h: float
    before: CheckedSnapshot  # as the steps find the net
    after_steps: dict[int, CheckedSnapshot]  # by the position of the step, in the order in which they take effect
    lasting: CheckedSnapshot  # as it stays
    drop_outs: list[Violation]

    @property
    def hours(self) -> float:
        return self.end_h - self.start_h


def draws_cold_load(case: Case, steps: Order) -> bool:
    """Tell whether flows and stored energy count the cold load. If not, it only gives warnings."""
    return names_crews(steps) or "cold_load_factor" in case.rules.stated


def end_of(case: Case, period_h: float, steps: Order) -> float:
    """Return when the replay ends: with the case's timeline, or else with the last step."""
    last_h = last_effect_h(steps)
    horizon_h = len(case.limits) * period_h
    return last_h if last_h > horizon_h + SAME_TIME_H else horizon_h


class History:
    """Plays an order from the net as it stands. It judges no state.

    Attributes
    ----------
    intervals : list of SteadyInterval
        From 0 h to the end. The last has no length if steps lie at the very end.
    events : list of Event
        In the order in which they happen.
    of_step : dict
        By the position of a step: the event in which it takes effect.
    """

    def __init__(
        self, case: Case, damage: Damage, period_h: float, steps: Order, drop_outs: list[DropOut], names: ElementNames
    ) -> None:
        self.case = case
        self._damage = damage
        self._period_h = period_h
        self._steps = steps
        self._names = names
        self._draws_cold_load = draws_cold_load(case, steps)
        self.end_h = end_of(case, period_h, steps)
        self.intervals: list[SteadyInterval] = []
        self.events: list[Event] = []
        self.of_step: dict[int, int] = {}
        cold = ColdLoad.at_start(case.rules, case.timeline.has_demand)
        self._now = CheckedSnapshot(Snapshot(case, normal_state(case)), 0.0, cold)
        self._play(drop_outs)
        self._times_h = [event.time_h for event in self.events]

    @property
    def snapshots(self) -> list[CheckedSnapshot]:
        """The snapshots of all events, each once."""
        return list({id(event.checked): event.checked for event in self.events}.values())

    def last_until(self, time_h: float) -> int:
        """Return the last event that is no later than a time."""
        return max(bisect_right(self._times_h, time_h + SAME_TIME_H) - 1, 0)

    def at_start(self, position: int) -> int:
        """Return the event that left the net as a step finds it when it starts."""
        if self._steps[position].effect_h <= self._steps[position].time_h + SAME_TIME_H:
            return self.of_step[position] - 1
        time_h = self._steps[position].time_h
        last = self.last_until(time_h)
        for event in range(bisect_left(self._times_h, time_h - SAME_TIME_H), last + 1):
            other = self.events[event].position
            if other is not None and other > position:
                return event - 1
        return last

    def in_force(self, time_h: float) -> int | None:
        """Return the position of the last step that has acted on the net by a time."""
        earlier = (self.events[event].checked.position for event in range(self.last_until(time_h), -1, -1))
        return next((position for position in earlier if position is not None), None)

    def before(self, position: int) -> CheckedSnapshot:
        """Return the net just before a step takes effect."""
        return self.events[self.of_step[position] - 1].checked

    def after(self, position: int) -> CheckedSnapshot:
        """Return the net just after it."""
        return self.events[self.of_step[position]].checked

    # Time

    def _times(self, drop_outs: list[DropOut]) -> Array:
        """Return when something is known to happen. Of times that differ by rounding alone, the first stands for all."""
        by_itself = [*self._damage.failed_h, *self._damage.repaired_h, *(each.time_h for each in drop_outs)]
        times = [*np.arange(len(self.case.limits)) * self._period_h, *(each for each in by_itself if each < self.end_h)]
        times += [step.effect_h for step in self._steps if step.effect_h <= self.end_h + SAME_TIME_H]
        ordered = np.unique(times)
        return ordered[np.diff(ordered, prepend=-np.inf) > SAME_TIME_H]

    def _play(self, drop_outs: list[DropOut]) -> None:
        times = self._times(drop_outs).tolist()
        steps_at = defaultdict(list)
        for position, step in enumerate(self._steps):
            steps_at[bisect_right(times, step.effect_h) - 1].append(position)  # work past the end falls into the last
        stopping_at = defaultdict(list)
        for each in drop_outs:
            stopping_at[bisect_right(times, each.time_h) - 1].append(each)

        faded_h = np.inf
        for k, (start_h, end_h) in enumerate(zip(times, [*times[1:], max(self.end_h, times[-1])])):
            self._play_interval(start_h, steps_at[k], stopping_at[k], has_faded=faded_h <= start_h + SAME_TIME_H)
            while (faded_h := self._next_faded_h()) < end_h - SAME_TIME_H:
                self.intervals[-1].end_h = faded_h
                self._play_interval(faded_h, [], [], has_faded=True)
            self.intervals[-1].end_h = end_h

    def _next_faded_h(self) -> float:
        return self._now.cold.next_faded_h(self.intervals[-1].start_h) if self._draws_cold_load else np.inf

    def _play_interval(self, time_h: float, positions: list[int], stopping: list[DropOut], has_faded: bool) -> None:
        trips = [position for position in positions if self._steps[position].action == "trip"]
        snapshot = advance(self._now.snapshot, time_h, self._period_h, self._damage, new_faults=not trips)
        if snapshot is not self._now.snapshot or has_faded or not self.events:
            self._move_to(snapshot, time_h, has_faded=has_faded)
        before = self._now
        self.events.append(Event(time_h, None, before))

        after_steps = {}
        for position in sorted(positions, key=lambda each: trips[0] if each in trips else each):  # trips go together
            if self._steps[position].action not in FIELD_ACTIONS:
                self._take_step(position, time_h, trips)
            after_steps[position] = self._now
            self.of_step[position] = len(self.events)
            self.events.append(Event(time_h, position, self._now))
        if not self._draws_cold_load and self._now.time_h == time_h and (after_steps or before is not self._now):
            self._now.excess = self._now.cold.drawn_at(time_h)  # a warning needs only the state that lasts

        stopped: list[Violation] = []
        for each in stopping:
            stopped += self._blame(each)
            self._move_to(drop_out(self._now.snapshot, each.unit), time_h)
            self.events.append(Event(time_h, None, self._now))
        self.intervals.append(SteadyInterval(time_h, time_h, before, after_steps, self._now, stopped))

    def _move_to(self, snapshot: Snapshot, time_h: float, *, has_faded: bool = False) -> None:
        before = self._now
        cold = before.cold.switched(snapshot.supplied_share, time_h)
        excess = None
        if self._draws_cold_load:
            # Work in the dark changes no flow, and the cold load only falls. So the last flow can stand for this one.
            is_fading = before.excess is not None and cold is before.cold and not has_faded
            is_same = is_fading and fingerprint(snapshot.point) == fingerprint(before.snapshot.point)
            excess = before.excess if is_same else cold.drawn_at(time_h)
        self._now = CheckedSnapshot(snapshot, time_h, cold, excess)

    def _take_step(self, position: int, time_h: float, trips: list[int]) -> None:
        step = self._steps[position]
        after, wrong = carry_out(self._now.snapshot, step, self._names)
        if position in trips[-1:]:  # the faults come last, so that each trip shows whom it cuts off
            after = faulted(after, time_h, self._damage)
        self._move_to(after, time_h)
        self._now.step = step
        self._now.position = position
        self._now.violations = wrong
        self._now.is_judged = position not in trips[:-1]

    def _blame(self, stopping: DropOut) -> list[Violation]:
        """Hold a drop-out against the order, unless the unit is one of the net's own and was left to itself."""
        setting = self._now.snapshot.state.running.get(stopping.unit)
        unit = self.case.index.units[stopping.unit]
        if setting is None or (unit.table != "mer" and not setting.forms and isnan(setting.p_mw)):
            return []
        name = self._names.of(unit.table, unit.element)
        if stopping.is_empty:
            text = f"{name} runs out of energy at {self._names.time(stopping.time_h)}"
            return [Violation("out of energy", unit.table, unit.element, text=text)]
        text = f"{name} is full at {self._names.time(stopping.time_h)}, and cannot go on charging"
        return [Violation("battery full", unit.table, unit.element, text=text)]
