"""An order carried out through time: its steps, the changes of demand, new faults, and batteries that run out."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import isnan
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.common.units import clock
from pp_mer.restoration.orders.board import Board
from pp_mer.restoration.orders.judge import TOLERANCE, Judge, Moment, at_fault
from pp_mer.restoration.orders.plant import Plant
from pp_mer.restoration.orders.steps import FIELD_ACTIONS, SAME_TIME_H, Finding, Step
from pp_mer.restoration.orders.travel import Travel
from pp_mer.restoration.orders.wording import describe


class Problem(NamedTuple):
    """A finding, with the step that it counts against; None if the net is like that before the first."""

    position: int | None
    time_h: float
    finding: Finding


class _DropOut(NamedTuple):
    """A unit that stops by itself, since its battery or tank is empty, or its battery full."""

    time_h: float
    unit: int
    is_empty: bool


@dataclass
class Interval:
    """A stretch of time in which nothing changes, with the steps at its start."""

    start_h: float
    end_h: float
    before: Moment  # as the steps find the net
    after_steps: dict[int, Moment]  # by the position of the step
    lasting: Moment  # as it stays
    drop_outs: list[Finding]

    @property
    def hours(self) -> float:
        return self.end_h - self.start_h


def unit_power(moment: Moment) -> Array:
    """Return the MW and Mvar of each unit; its setpoint where the power flow has no solution."""
    found = np.zeros((len(moment.board.plant.units), 2))
    for i, (owner, source) in enumerate(zip(moment.owners, moment.state.sources)):
        if owner >= 0:
            found[owner] = (source.p_mw, source.q_mvar) if moment.flow is None else moment.flow.source[i]
    return found


class Replay:
    """Carries out steps, which must be in the order of their times.

    Attributes
    ----------
    intervals : list of Interval
        From 0 h to the end of the plant's periods. The last has no length if steps lie at the very end.
    energy_mwh : array
        By interval and unit: the charge or fuel at the interval's end; NaN where there is no limit.
    """

    def __init__(self, plant: Plant, steps: Sequence[Step]) -> None:
        self.plant = plant
        self.steps = steps
        self.end_h = plant.periods * plant.period_h
        self.travel = Travel(plant, steps)
        self.texts = dict(self.travel.texts)

        # A unit that runs out changes all that follows, so the order is played again from each such time.
        judge = Judge(plant)
        drop_outs: list[_DropOut] = []
        while True:
            self.intervals = self._play(drop_outs)
            judge.examine(self._moments())
            self.energy_mwh, drop_out = self._follow_energy()
            if drop_out is None:
                break
            drop_outs.append(drop_out)

    def _moments(self) -> list[Moment]:
        """List the moments that must be judged, each once."""
        found = {}
        for interval in self.intervals:
            for moment in (interval.before, *interval.after_steps.values(), interval.lasting):
                found[id(moment)] = moment
        return list(found.values())

    def _times(self, drop_outs: list[_DropOut]) -> Array:
        """Return when something happens. Of times that differ by rounding alone, the first stands for all."""
        plant = self.plant
        by_itself = [*plant.damage.failed_h, *self.travel.repaired_h, *(each.time_h for each in drop_outs)]
        times = [*np.arange(plant.periods) * plant.period_h, *(each for each in by_itself if each < self.end_h)]
        times += [step.time_h for step in self.steps if step.time_h <= self.end_h + SAME_TIME_H]
        ordered = np.unique(times)
        return ordered[np.diff(ordered, prepend=-np.inf) > SAME_TIME_H]

    def _play(self, drop_outs: list[_DropOut]) -> list[Interval]:
        times = self._times(drop_outs)

        def slot(time_h: float) -> int:
            return int(np.searchsorted(times, time_h, side="right")) - 1

        steps_at = defaultdict(list)
        for position, step in enumerate(self.steps):
            steps_at[slot(step.time_h)].append(position)  # a drive or repair past the end falls into the last

        board = Board(self.plant)
        damage = self.plant.damage
        intervals = []
        for k, (start_h, end_h) in enumerate(zip(times, [*times[1:], max(self.end_h, times[-1])])):
            now_h = start_h + SAME_TIME_H
            board.advance(start_h, (damage.failed_h <= now_h) & (self.travel.repaired_h > now_h))
            before = lasting = Moment(board.copy(), None, [])
            after_steps = {}
            for position in steps_at[k]:
                if self.steps[position].action not in FIELD_ACTIONS:
                    lasting = self._carry_out(board, position)
                after_steps[position] = lasting
            stopping = [each for each in drop_outs if slot(each.time_h) == k]
            findings = [finding for each in stopping for finding in self._stop(board, each)]
            if stopping:
                lasting = Moment(board.copy(), None, [])
            intervals.append(Interval(start_h, end_h, before, after_steps, lasting, findings))
        return intervals

    def _carry_out(self, board: Board, position: int) -> Moment:
        step = self.steps[position]
        if step.element_type == "mer" and step.action == "connect":
            step = step._replace(bus=self.travel.connected_at[position])
        if position not in self.texts:
            self.texts[position] = describe(board, step)
        findings = board.apply(step)
        return Moment(board.copy(), step, findings)

    def _stop(self, board: Board, drop_out: _DropOut) -> list[Finding]:
        """Take a unit off. That is the order's fault unless it is one of the net's own, and was left to itself."""
        setting = board.running.get(drop_out.unit)
        board.drop_out(drop_out.unit)
        unit = self.plant.units[drop_out.unit]
        if setting is None or (unit.table != "mer" and not setting.forms and isnan(setting.p_mw)):
            return []
        name = self.plant.name(unit.table, unit.element)
        if drop_out.is_empty:
            text = f"{name} runs out of energy at {clock(drop_out.time_h)}"
            return [Finding("out of energy", unit.table, unit.element, text)]
        text = f"{name} is full at {clock(drop_out.time_h)}, and cannot go on charging"
        return [Finding("battery full", unit.table, unit.element, text)]

    def _driven_mwh(self, unit: int) -> Array:
        """Return what a unit's drives have taken from its battery, by the interval in which each ends."""
        rated = self.plant.units[unit]
        starts = [interval.start_h - SAME_TIME_H for interval in self.intervals]
        driven_mwh = np.zeros(len(starts))
        for arrive_h, mer, hours in self.travel.drives:
            if (rated.table, rated.element) == ("mer", mer):
                driven_mwh[np.searchsorted(starts, arrive_h, "right") - 1] += (
                    self.plant.batteries[unit].travel_mw * hours
                )
        return driven_mwh

    def _follow_energy(self) -> tuple[Array, _DropOut | None]:
        """Return the stored energy by interval and unit, and the first unit to pass one of its limits."""
        hours = np.array([interval.hours for interval in self.intervals])
        p_mw = np.array([unit_power(interval.lasting)[:, 0] for interval in self.intervals])
        energy_mwh = np.full(p_mw.shape, np.nan)
        drop_outs = []
        for unit, battery in self.plant.batteries.items():
            output_mw = p_mw[:, unit]
            drain_mw = np.where(output_mw > 0, output_mw / battery.efficiency, output_mw * battery.efficiency)
            stored_mwh = battery.initial_mwh - np.cumsum(drain_mw * hours + self._driven_mwh(unit))
            energy_mwh[:, unit] = stored_mwh
            past_limit_mwh = np.where(drain_mw > 0, battery.min_mwh - stored_mwh, stored_mwh - battery.max_mwh)
            failing = (past_limit_mwh > TOLERANCE * battery.max_mwh + 1e-9) & (drain_mw * hours != 0)
            for k in np.flatnonzero(failing)[:1]:
                interval = self.intervals[k]
                time_h = max(interval.end_h - past_limit_mwh[k] / abs(drain_mw[k]), interval.start_h)
                drop_outs.append(_DropOut(time_h, unit, drain_mw[k] > 0))
        return energy_mwh, min(drop_outs, default=None)

    def problems(self) -> list[Problem]:
        """List all that is wrong, in the order of time.

        What goes wrong between steps counts against the last one that changed the net, since its state does not last.
        """
        found: dict[tuple, Problem] = {}

        def count(position: int | None, time_h: float, findings: list[Finding]) -> None:
            for finding in findings:
                found.setdefault((position, finding.subject), Problem(position, time_h, finding))

        in_force = None
        for interval in self.intervals:
            acting = [each for each in interval.after_steps if self.steps[each].action not in FIELD_ACTIONS]
            moments = [interval.after_steps[position] for position in acting]
            of_step = dict(zip(acting, at_fault(interval.before, moments))) if acting else {}
            for position in interval.after_steps:
                count(position, self.steps[position].time_h, self.travel.findings[position] + of_step.get(position, []))
            in_force = acting[-1] if acting else in_force
            count(in_force, interval.start_h, interval.drop_outs)
            if interval.lasting.step is None:
                count(in_force, interval.start_h, interval.lasting.findings)
        return list(found.values())
