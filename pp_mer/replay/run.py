"""The stages of a replay, in a row: movements, states through time, power flows, stored energy, and the rules."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from pp_mer.ac.violation import Violation
from pp_mer.case.case import Case
from pp_mer.case.steps import FIELD_ACTIONS, SAME_TIME_H, Order, names_crews
from pp_mer.common.types import Net
from pp_mer.feeder.damage import Damage
from pp_mer.replay.checks import CheckedSnapshot, SnapshotCheck, held_against_steps, limit_of
from pp_mer.replay.earthing import EarthReferences
from pp_mer.replay.feeding import Feeding, VoltageLevels
from pp_mer.replay.findings import Findings
from pp_mer.replay.history import DropOut, History, SteadyInterval, draws_cold_load
from pp_mer.replay.islands import IslandCheck
from pp_mer.replay.movements import Movements
from pp_mer.replay.names import ElementNames
from pp_mer.replay.parallels import allow_brief_parallels
from pp_mer.replay.stores import Stores
from pp_mer.replay.tasks import unfit_equipment, unprotective_trip, without_effect
from pp_mer.replay.wording import StepWording
from pp_mer.replay.work import WorkSafety


class Replay:
    """Carries out an order over the case's timeline, whose rows last ``period_h`` each, and judges it."""

    def __init__(
        self, net: Net, case: Case, damage: Damage, period_h: float, steps: Order, start: datetime | None
    ) -> None:
        self.net = net
        self.case = case
        self.steps = steps
        self.period_h = period_h
        self.listed_damage = damage
        self.names = ElementNames(net, start)
        self.findings = Findings()
        self.wording = StepWording(case, damage, self.names)
        self.movements = Movements(net, case, damage, steps, self.wording, self.findings)
        self.damage = replace(damage, repaired_h=self.movements.repaired_h)
        self._is_strict = names_crews(steps)
        connected_at = self.movements.connected_at
        self._placed = [step._replace(bus=connected_at.get(k, step.bus)) for k, step in enumerate(steps)]

        self.history, self.stores = self._play()
        allow_brief_parallels(net, self.history.snapshots, self.names)
        self._count_states()
        self._check_equipment()
        self._check_trips_written()
        self._check_no_load_fuel()
        WorkSafety(self.history, steps, self.names, self.findings).check(self.movements.repairs)
        self.levels = VoltageLevels(net, case)
        self.earth_references = EarthReferences(net, case)
        self._feedings: dict[int, Feeding] = {}  # by the identity of a topology
        islands = IslandCheck(
            self.history, self.names, self.levels, self.earth_references, self.feeding, self._is_strict
        )
        islands.check(self.findings)

    @property
    def intervals(self) -> list[SteadyInterval]:
        return self.history.intervals

    @property
    def lasting_intervals(self) -> list[SteadyInterval]:
        """The intervals that are no part of a brief parallel."""
        return [interval for interval in self.intervals if not interval.lasting.is_parallel]

    def feeding(self, checked: CheckedSnapshot) -> Feeding:
        """Return which way power flows in a snapshot."""
        snapshot = checked.snapshot
        if id(snapshot.topology) not in self._feedings:
            self._feedings[id(snapshot.topology)] = Feeding(snapshot, self.levels)
        return self._feedings[id(snapshot.topology)]

    def text(self, position: int) -> str:
        """Word a step."""
        step = self._placed[position]
        if position in self.movements.texts:
            return self.movements.texts[position]
        if step.action in FIELD_ACTIONS:
            return self.wording.field_work(step)
        return self.wording.step(self.history.before(position).snapshot, step)

    def _play(self) -> tuple[History, Stores]:
        """Play the order. A unit that runs out changes all that follows, so it is played again for each such unit."""
        check = SnapshotCheck(self.net, self.case, self.names, draws_cold_load(self.case, self.steps))
        drop_outs: list[DropOut] = []
        while True:
            history = History(self.case, self.damage, self.period_h, self._placed, drop_outs, self.names)
            check.run(history.snapshots)
            stores = Stores(history, self.steps, self.movements.drives, burns_at_no_load=self._is_strict)
            if not stores.drop_outs:
                return history, stores
            # A battery of the net's own that is never in an island changes nothing for the others, nor they for it.
            topologies = {id(each.snapshot.topology): each.snapshot.topology for each in history.snapshots}.values()
            in_island = np.any([each.live & ~each.fed for each in topologies], axis=0)[self.case.index.node]
            is_apart = self.case.index.stationary_battery & ~in_island
            drop_outs += {min(stores.drop_outs), *(each for each in stores.drop_outs if is_apart[each.unit])}
            drop_outs.sort()

    def _count_steps(self, interval: SteadyInterval) -> None:
        """Count what is wrong after each step of one time. The trips among them leave the net as the later ones find it."""
        acting = [each for k, each in interval.after_steps.items() if each.position == k and each.is_judged]
        tripped = next((k for k, each in enumerate(acting) if each.step and each.step.action == "trip"), len(acting))
        for before, after_steps in ((interval.before, acting[:tripped]), (None, acting[tripped:])):
            if after_steps:
                for each, violations in zip(after_steps, held_against_steps(before or after_steps[0], after_steps)):
                    self.findings.add(each.position, interval.start_h, violations)

    def _count_states(self) -> None:
        """Count each state against its step.

        What goes wrong between steps counts against the last one that changed the net, since its state does not last.
        """
        warned: set[tuple] = set()
        counted: CheckedSnapshot | None = None
        for interval in self.intervals:
            self._count_steps(interval)
            in_force = self.history.in_force(interval.start_h)
            self.findings.add(in_force, interval.start_h, interval.drop_outs)
            lasting = interval.lasting
            if lasting is counted:
                continue
            if lasting.step is None:
                self.findings.add(in_force, interval.start_h, lasting.violations)
            new = [each for each in lasting.warnings if limit_of(each) not in warned]
            self.findings.add(in_force, interval.start_h, new, fails=False)
            warned = set(map(limit_of, lasting.warnings))
            counted = lasting

    def _check_equipment(self) -> None:
        for position, step in enumerate(self.steps):
            before = self.history.before(position).snapshot
            unfit = unfit_equipment(self.net, before, step, self.names)
            self.findings.add(position, step.time_h, unfit, fails=self._is_strict)
            self.findings.add(position, step.time_h, unprotective_trip(self.case, step, self.names), fails=False)
            if step.crew is not None:
                needless = without_effect(before.state, self.history.after(position).snapshot.state, step, self.names)
                self.findings.add(position, step.time_h, needless, fails=False)

    def _check_trips_written(self) -> None:
        """Warn an order that names its crews of each fault that is taken to clear where no device would trip."""
        if not self._is_strict or self.case.rules.is_automated:
            return
        for link, failed_h in zip(self.damage.broken.tolist(), self.damage.failed_h.tolist()):
            interval = next((each for each in self.intervals if abs(each.start_h - failed_h) <= SAME_TIME_H), None)
            cleared = () if interval is None else interval.before.snapshot.state.cuts.get(link, ())
            if not all(self.case.devices.protective[end] for end in cleared):
                table, label = self.case.switchgear.link_keys[link]
                text = f"no trip is written for {self.names.of(table, label)}, so less is taken to go dark than really would"
                position = self.history.in_force(failed_h - 2 * SAME_TIME_H) if failed_h > 0 else None
                self.findings.add(position, failed_h, [Violation("no trip", table, label, text=text)], fails=False)

    def _check_no_load_fuel(self) -> None:
        """Warn an order with no crews of each generator that lasts only if it burns no fuel at no load."""
        has_tank = any(mer.burns_fuel and mer.store is not None for mer in self.case.mers)
        if self._is_strict or not has_tank or not self.case.rules.no_load_fuel_share:
            return
        for each in Stores(self.history, self.steps, self.movements.drives, burns_at_no_load=True).drop_outs:
            unit = self.case.index.units[each.unit]
            name = self.names.of(unit.table, unit.element)
            text = f"with the fuel that it burns at no load, {name} runs out at {self.names.time(each.time_h)}"
            violation = Violation("out of energy", unit.table, unit.element, text=text)
            self.findings.add(self.history.in_force(each.time_h), each.time_h, [violation], fails=False)
