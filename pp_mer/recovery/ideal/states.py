"""The states that storms pass through, each operated once by the delivered model."""

from typing import NamedTuple

import numpy as np

from pp_mer.ac.operating_point import OperatingPoint
from pp_mer.common.types import Array
from pp_mer.operation.model import Fleet
from pp_mer.operation.operator import Operated, Operator
from pp_mer.operation.records import NONE
from pp_mer.recovery.ideal.case import IdealCase

_MOST_KEPT_CELLS = 1_000_000  # states times nodes; about 60 MB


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

    operated: Operated
    lost_mw: Array  # by load
    total_mw: float  # not served
    priority_mw: float  # the same, weighted by priority


class States:
    """Operates situations, and remembers the results. Each worker needs its own."""

    def __init__(self, case: IdealCase) -> None:
        self.case = case
        self._operator = Operator(case.model, Fleet([mer.unit for mer in case.mers]), all_load=True)
        self.first_mer = self._operator.first_mer
        self._load_mw = case.load_mva.real.copy()
        self._normal_mva, self._max_p_mw = self._ratings_by_level()
        self._known: dict[Situation, Served] = {}

        # By unit, the MERs last. Only batteries and tanks have a store.
        self.stores = [*(None for _ in case.feeder.grids), *(source.store for source in case.sources)]

    def _ratings_by_level(self) -> tuple[Array, Array]:
        """Scale the units that follow a profile, which the model has at their peak."""
        available_mw = self.case.timeline.available_mw
        varies = np.flatnonzero(np.ptp(available_mw, axis=0) > 0)
        of_peak = np.ones((len(available_mw), len(self._operator.units)))
        of_peak[:, len(self.case.feeder.grids) + varies] = available_mw[:, varies] / available_mw[:, varies].max(axis=0)
        normal_mva, max_p_mw = self._operator.ratings()
        return of_peak * normal_mva, of_peak * max_p_mw

    def following_mw(self, levels: list[int]) -> tuple[Array, Array]:
        """Return the nodes of the local units that feed once their island is live, and their MW at these levels."""
        units = self._operator.units[: self.first_mer]
        follow = [i for i, unit in enumerate(units) if not unit.forming and unit.table != "storage"]
        return np.array([units[i].node for i in follow], int), self._max_p_mw[:, follow][levels]

    def _operate(self, situation: Situation) -> Operated:
        normal_mva = self._normal_mva[situation.level].copy()
        max_p_mw = self._max_p_mw[situation.level].copy()
        for battery in situation.empty:
            normal_mva[battery] = 0
            max_p_mw[battery] = 0
        nodes = np.full(len(self.case.mers), NONE)
        for connection in situation.mers:
            nodes[connection.mer] = connection.node
            max_p_mw[self.first_mer + connection.mer] = connection.max_p_mw
        self._operator.set_demand(self.case.load_mva[situation.level])
        self._operator.set_sources(setpoint_mva=normal_mva, max_p_mw=max_p_mw)
        self._operator.place_mers(nodes)
        breaks = self.case.breaks
        packed = np.frombuffer(situation.failed.to_bytes(len(breaks) // 8 + 1, "little"), np.uint8)
        return self._operator.operate(breaks[np.unpackbits(packed, count=len(breaks), bitorder="little").view(bool)])

    def served(self, situation: Situation) -> Served:
        """Switch and dispatch for one situation."""
        if (known := self._known.get(situation)) is not None:
            return known
        if len(self._known) * self.case.feeder.n_nodes > _MOST_KEPT_CELLS:
            self._known.clear()
        operated = self._operate(situation)
        lost_mw = self._load_mw[situation.level] * (1 - operated.share)
        served = Served(operated, lost_mw, float(lost_mw.sum()), float((lost_mw * self.case.priority).sum()))
        self._known[situation] = served
        return served

    def ac_state(self, situation: Situation) -> OperatingPoint:
        """Return one situation's state for pandapower."""
        self._operate(situation)
        return self._operator.operating_point()
