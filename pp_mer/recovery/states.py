"""The states that storms pass through, each operated once by the delivered model."""

from typing import NamedTuple

import numpy as np

from pp_mer.ac.operating_point import OperatingPoint
from pp_mer.common.types import Array
from pp_mer.operation.records import NONE
from pp_mer.operation.stepping import Step, Stepper
from pp_mer.recovery.case import RecoveryCase

_MOST_KEPT_CELLS = 1_000_000  # states times nodes; about 40 MB


class Connection(NamedTuple):
    """A MER at work."""

    mer: int  # its position in the case
    node: int
    max_p_mw: float  # less than its rating where it saves its energy for later


class Situation(NamedTuple):
    """All that decides a state."""

    failed: int  # a bit for each column of the scenarios that is still out
    level: int  # of demand
    empty: tuple[int, ...] = ()  # the net's own batteries that have run out, as units of ``States``
    mers: tuple[Connection, ...] = ()


class Served(NamedTuple):
    """What the net does in one situation."""

    step: Step
    lost_mw: Array  # by load
    total_mw: float  # not served
    priority_mw: float  # the same, weighted by priority


class States:
    """Operates situations, and remembers the results. Each worker needs its own."""

    def __init__(self, case: RecoveryCase) -> None:
        self.case = case
        self._stepper = Stepper(case.model, [mer.unit for mer in case.mers], case.breaks)
        self.first_mer = self._stepper.first_mer
        self._priority = np.ascontiguousarray(case.priority)
        self._load_mw = case.load_mva.real.copy()
        self._normal_mva, self._max_p_mw = self._ratings_by_level()
        self._known: dict[Situation, Served] = {}

        # By unit, the MERs last. Only batteries and tanks have a store.
        local = {(source.unit.table, source.unit.element): source.store for source in case.local_sources}
        self.stores = [local.get((unit.table, unit.element)) for unit in self._stepper.units[: self.first_mer]]
        self.stores += [mer.store for mer in case.mers]

    def _ratings_by_level(self) -> tuple[Array, Array]:
        """Scale the units that follow a profile, which the model has at their peak."""
        available_mw = self.case.timeline.available_mw
        varies = np.flatnonzero(np.ptp(available_mw, axis=0) > 0)
        column_of = {(self.case.feeder.units[i].table, self.case.feeder.units[i].element): i for i in varies}
        of_peak = np.ones((len(available_mw), len(self._stepper.units)))
        for position, unit in enumerate(self._stepper.units):
            if (column := column_of.get((unit.table, unit.element))) is not None:
                of_peak[:, position] = available_mw[:, column] / available_mw[:, column].max()
        normal_mva, max_p_mw = self._stepper.ratings()
        return of_peak * normal_mva, of_peak * max_p_mw

    def following_mw(self, levels: list[int]) -> tuple[Array, Array]:
        """Return the nodes of the local units that feed once their island is live, and their MW at these levels."""
        units = self._stepper.units[: self.first_mer]
        follow = [i for i, unit in enumerate(units) if not unit.forming and unit.table != "storage"]
        return np.array([units[i].node for i in follow], int), self._max_p_mw[:, follow][levels]

    def _step(self, situation: Situation) -> Step:
        normal_mva = self._normal_mva[situation.level].copy()
        max_p_mw = self._max_p_mw[situation.level].copy()
        for battery in situation.empty:
            normal_mva[battery] = 0
            max_p_mw[battery] = 0
        nodes = np.full(len(self.case.mers), NONE)
        for connection in situation.mers:
            nodes[connection.mer] = connection.node
            max_p_mw[self.first_mer + connection.mer] = connection.max_p_mw
        return self._stepper.step(situation.failed, self.case.load_mva[situation.level], normal_mva, max_p_mw, nodes)

    def served(self, situation: Situation) -> Served:
        """Switch and dispatch for one situation."""
        if (known := self._known.get(situation)) is not None:
            return known
        if len(self._known) * self.case.feeder.n_nodes > _MOST_KEPT_CELLS:
            self._known.clear()
        step = self._step(situation)
        lost_mw = self._load_mw[situation.level] * (1 - step.share)
        served = Served(step, lost_mw, float(lost_mw.sum()), float((lost_mw * self._priority).sum()))
        self._known[situation] = served
        return served

    def ac_state(self, situation: Situation) -> OperatingPoint:
        """Return one situation's state for pandapower."""
        self._step(situation)
        return self._stepper.last_state()
