"""An order carried out through time: its steps, the changes of demand, new faults, and batteries that run out."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import isnan
from typing import NamedTuple

import numpy as np

from pp_mer.ac.violation import Violation
from pp_mer.case.case import Case
from pp_mer.case.energy import EnergyStore
from pp_mer.case.state import normal_state
from pp_mer.case.steps import FIELD_ACTIONS, SAME_TIME_H, Order
from pp_mer.common.types import Array, Net
from pp_mer.common.units import clock
from pp_mer.feeder.damage import Damage
from pp_mer.replay.checks import TOLERANCE, CheckedSnapshot, SnapshotCheck, held_against_steps
from pp_mer.replay.movements import Movements
from pp_mer.replay.names import ElementNames
from pp_mer.replay.operations import advance, carry_out, trip
from pp_mer.replay.snapshot import Snapshot
from pp_mer.replay.wording import StepWording
from pp_mer.replay.work import live_work


class StepViolation(NamedTuple):
    """A violation, with the step that it counts against; None if the net is like that before the first."""

    position: int | None
    time_h: float
    violation: Violation


class _DropOut(NamedTuple):
    """A unit that stops by itself, since its battery or tank is empty, or its battery full."""

    time_h: float
    unit: int
    is_empty: bool


@dataclass
class SteadyInterval:
    """A stretch of time in which nothing changes, with the steps at its start."""

    start_h: float
    end_h: float
    before: CheckedSnapshot  # as the steps find the net
    after_steps: dict[int, CheckedSnapshot]  # by the position of the step
    lasting: CheckedSnapshot  # as it stays
    drop_outs: list[Violation]

    @property
    def hours(self) -> float:
        return self.end_h - self.start_h


class Replay:
    """Carries out an order over the case's timeline, whose rows last ``period_h`` each.

    Attributes
    ----------
    intervals : list of SteadyInterval
        From 0 h to ``end_h``. The last has no length if steps lie at the very end.
    energy_mwh : array
        By interval and unit: the charge or fuel at the interval's end; NaN where there is no limit.
    texts : dict
        By the position of a step: its words.
    """

    def __init__(self, net: Net, case: Case, damage: Damage, period_h: float, steps: Order) -> None:
        self.case = case
        self.steps = steps
        self.period_h = period_h
        self.end_h = len(case.limits) * period_h
        self._names = ElementNames(net)
        self._wording = StepWording(case, damage, self._names)
        self.movements = Movements(case, damage, steps, self._wording)
        self.damage = replace(damage, repaired_h=self.movements.repaired_h)
        self.texts = dict(self.movements.texts)

        # A unit that runs out changes all that follows, so the order is played again from each such time.
        check = SnapshotCheck(net, case, self._names)
        drop_outs: list[_DropOut] = []
        while True:
            self.intervals = self._play(drop_outs)
            check.run(self._snapshots())
            self.energy_mwh, drop_out = self._follow_energy()
            if drop_out is None:
                break
            drop_outs.append(drop_out)

    # The steps

    def _times(self, drop_outs: list[_DropOut]) -> Array:
        """Return when something happens. Of times that differ by rounding alone, the first stands for all."""
        by_itself = [*self.damage.failed_h, *self.damage.repaired_h, *(each.time_h for each in drop_outs)]
        times = [*np.arange(len(self.case.limits)) * self.period_h, *(each for each in by_itself if each < self.end_h)]
        times += [step.time_h for step in self.steps if step.time_h <= self.end_h + SAME_TIME_H]
        ordered = np.unique(times)
        return ordered[np.diff(ordered, prepend=-np.inf) > SAME_TIME_H]

    def _play(self, drop_outs: list[_DropOut]) -> list[SteadyInterval]:
        times = self._times(drop_outs)

        def interval_at(time_h: float) -> int:
            return int(np.searchsorted(times, time_h, side="right")) - 1

        steps_in = defaultdict(list)
        for position, step in enumerate(self.steps):
            steps_in[interval_at(step.time_h)].append(position)  # a drive or repair past the end falls into the last

        now = CheckedSnapshot(Snapshot(self.case, normal_state(self.case)))
        intervals = []
        for k, (start_h, end_h) in enumerate(zip(times, [*times[1:], max(self.end_h, times[-1])])):
            before = now = CheckedSnapshot(advance(now.snapshot, start_h, self.period_h, self.damage))
            after_steps = {}
            for position in steps_in[k]:
                if self.steps[position].action not in FIELD_ACTIONS:
                    now = self._take_step(now.snapshot, position)
                after_steps[position] = now
            stopped: list[Violation] = []
            for drop_out in drop_outs:
                if interval_at(drop_out.time_h) == k:
                    stopped += self._blame(now.snapshot, drop_out)
                    now = CheckedSnapshot(trip(now.snapshot, drop_out.unit))
            intervals.append(SteadyInterval(start_h, end_h, before, after_steps, now, stopped))
        return intervals

    def _take_step(self, before: Snapshot, position: int) -> CheckedSnapshot:
        step = self.steps[position]
        if step.element_type == "mer" and step.action == "connect":
            step = step._replace(bus=self.movements.connected_at[position])
        if position not in self.texts:
            self.texts[position] = self._wording.step(before, step)
        after, wrong = carry_out(before, step, self._names)
        return CheckedSnapshot(after, step, wrong)

    def _snapshots(self) -> list[CheckedSnapshot]:
        """List the snapshots that must be checked, each once."""
        found = {}
        for interval in self.intervals:
            for each in (interval.before, *interval.after_steps.values(), interval.lasting):
                found[id(each)] = each
        return list(found.values())

    # Stored energy

    def _follow_energy(self) -> tuple[Array, _DropOut | None]:
        """Return the stored energy by interval and unit, and the first unit to pass one of its limits."""
        hours = np.array([interval.hours for interval in self.intervals])
        p_mw = np.array([interval.lasting.unit_power()[:, 0] for interval in self.intervals])
        driving_h = self._driving_h()
        energy_mwh = np.full(p_mw.shape, np.nan)
        drop_outs: list[_DropOut] = []
        for unit, source in enumerate(self.case.sources):
            if source.store is not None:
                drawn_mwh = source.store.drawn_mwh(p_mw[:, unit], hours, driving_h[:, unit])
                energy_mwh[:, unit] = source.store.initial_mwh - np.cumsum(drawn_mwh)
                drop_outs += self._first_drop_out(unit, source.store, p_mw[:, unit] * hours, energy_mwh[:, unit])
        return energy_mwh, min(drop_outs, default=None)

    def _driving_h(self) -> Array:
        """Return by interval and unit the hours of the drives that end in it."""
        starts = [interval.start_h - SAME_TIME_H for interval in self.intervals]
        driving_h = np.zeros((len(starts), len(self.case.index.units)))
        for arrive_h, mer, hours in self.movements.drives:
            driving_h[np.searchsorted(starts, arrive_h, "right") - 1, self.case.index.unit_of["mer", mer]] += hours
        return driving_h

    def _first_drop_out(self, unit: int, store: EnergyStore, fed_mwh: Array, stored_mwh: Array) -> Iterator[_DropOut]:
        """Find when a store passes a limit while its unit is at work. The arrays go by interval."""
        past_limit_mwh = np.where(fed_mwh > 0, store.min_mwh - stored_mwh, stored_mwh - store.max_mwh)
        failing = (past_limit_mwh > TOLERANCE * store.max_mwh + 1e-9) & (fed_mwh != 0)
        for k in np.flatnonzero(failing)[:1]:
            interval = self.intervals[k]
            drawn_mwh = store.drawn_mwh(fed_mwh[k] / interval.hours, interval.hours)
            too_long_h = interval.hours * past_limit_mwh[k] / abs(drawn_mwh)
            yield _DropOut(max(interval.end_h - too_long_h, interval.start_h), unit, drawn_mwh > 0)

    def _blame(self, before: Snapshot, drop_out: _DropOut) -> list[Violation]:
        """Hold a drop-out against the order, unless the unit is one of the net's own and was left to itself."""
        setting = before.state.running.get(drop_out.unit)
        unit = self.case.index.units[drop_out.unit]
        if setting is None or (unit.table != "mer" and not setting.forms and isnan(setting.p_mw)):
            return []
        name = self._names.of(unit.table, unit.element)
        if drop_out.is_empty:
            text = f"{name} runs out of energy at {clock(drop_out.time_h)}"
            return [Violation("out of energy", unit.table, unit.element, text=text)]
        text = f"{name} is full at {clock(drop_out.time_h)}, and cannot go on charging"
        return [Violation("battery full", unit.table, unit.element, text=text)]

    # The verdict

    def _live_work(self) -> dict[int, list[Violation]]:
        """Return, by the position of a step, how it endangers those who repair."""
        after_steps = [each.snapshot for interval in self.intervals for each in interval.after_steps.values()]
        found = defaultdict(list)
        for repair in self.movements.repairs:
            for position, violation in live_work(repair, self.steps, after_steps, self._names):
                found[position].append(violation)
        return found

    def violations(self) -> list[StepViolation]:
        """List all that is wrong, in the order of time.

        What goes wrong between steps counts against the last one that changed the net, since its state does not last.
        """
        found: dict[tuple, StepViolation] = {}

        def count(position: int | None, time_h: float, violations: list[Violation]) -> None:
            for violation in violations:
                found.setdefault((position, violation.subject), StepViolation(position, time_h, violation))

        on_crews = self._live_work()
        in_force = None
        for interval in self.intervals:
            acting = [each for each in interval.after_steps if self.steps[each].action not in FIELD_ACTIONS]
            checked = [interval.after_steps[position] for position in acting]
            of_step = dict(zip(acting, held_against_steps(interval.before, checked))) if acting else {}
            for position in interval.after_steps:
                violations = (
                    self.movements.violations[position] + of_step.get(position, []) + on_crews.get(position, [])
                )
                count(position, self.steps[position].time_h, violations)
            in_force = acting[-1] if acting else in_force
            count(in_force, interval.start_h, interval.drop_outs)
            if interval.lasting.step is None:
                count(in_force, interval.start_h, interval.lasting.violations)
        return list(found.values())
