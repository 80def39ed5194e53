"""One attempt at one fault: what is asked, and the best schedule and bound so far."""

import logging
import math
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.recourse import Recourse
from pp_mer.investment.study import Fault
from pp_mer.optimization.gap import absolute_gap, checked_upper_bound
from pp_mer.optimization.solver import Solution

logger = logging.getLogger(__name__)

_ROUNDING = 1e-7  # of all demand: a smaller gap is the solver's noise, and cannot be closed


class FaultTask(NamedTuple):
    """A fault to solve with given assets. All energies are weighted MWh that are shed."""

    fault: Fault
    counts: tuple[int, ...]  # the units of each asset that are there
    demand_response: float
    gap: float  # relative
    seconds: float
    tolerance_mwh: float = 0.0  # an absolute gap that is enough too
    known_shed_mwh: float = math.inf  # of the best schedule so far
    known_bound_mwh: float = 0.0  # the best bound so far
    sufficient_bound_mwh: float = math.inf  # with a bound this high, the first stage needs to know no more
    first_attempt: bool = True  # at this fault with these assets
    switching: tuple[int, ...] = ()  # for ``adapt_switching``: the branches that another schedule closes


class FaultResult(NamedTuple):
    """What an attempt has found."""

    bound_mwh: float  # no schedule of the fault's model sheds less
    proven_mwh: float  # nor any on the unreduced feeder
    shed_mwh: float
    used: Array  # the units of each asset that the schedule needs
    x: Array  # empty if no schedule beats the known one
    closed: Array  # the branches that it has closed at the end, of those that the model decides on


class Attempt:
    """The incumbent and the bound of one task. Like the model, and unlike the task, it counts the MWh served."""

    def __init__(self, model: Recourse, task: FaultTask) -> None:
        self.model = model
        self.task = task
        self.best = Solution(value=model.total_mwh - task.known_shed_mwh)  # has an x once the known one is beaten
        self.bound_mwh = model.total_mwh - task.known_bound_mwh
        self._no_action_mwh = model.served_mwh(model.no_action())

    @property
    def left_s(self) -> float:
        return self.model.solver.left_s

    @property
    def allowed_gap_mwh(self) -> float:
        """How far the incumbent may stay below the bound. The gap is a share of what must be shed."""
        return self.allowed_gap_at(self.bound_mwh)

    def allowed_gap_at(self, bound_mwh: float) -> float:
        """Return the gap that would be allowed with this bound."""
        total_mwh = self.model.total_mwh
        at_least = max(self.task.tolerance_mwh, _ROUNDING * total_mwh)
        return absolute_gap(self.task.gap, total_mwh - bound_mwh, at_least)

    @property
    def sufficient_mwh(self) -> float:
        """With a bound this low, the first stage needs to know no more."""
        return self.model.total_mwh - self.task.sufficient_bound_mwh

    @property
    def cutoff_mwh(self) -> float:
        """A bound this low ends the attempt."""
        return max(self.best.value + self.allowed_gap_mwh, self.sufficient_mwh)

    @property
    def has_gap(self) -> bool:
        """Whether more is to be known."""
        return self.bound_mwh > self.cutoff_mwh + 1e-9

    @property
    def is_open(self) -> bool:
        """Whether there is a gap to close, and time to do so."""
        return self.has_gap and self.left_s > 0

    @property
    def beats_no_action(self) -> bool:
        """Whether any schedule is known that serves more than taking no action."""
        return self.best.value > self._no_action_mwh + _ROUNDING * self.model.total_mwh

    def offer(self, x: Array | None) -> bool:
        """Dispatch a set of decisions in the full model, and keep it if it is the best. Tell whether it holds."""
        if x is None:
            return False
        found = self.model.dispatch(x)
        if found.value > self.best.value:
            self.best = found
            logger.debug("Fault %d: a schedule serves %.6g weighted MWh.", self.task.fault.label, found.value)
        return found.x is not None

    def tighten(self, relaxation_mwh: float) -> None:
        """Take over the bound of a relaxation, if it is lower."""
        if relaxation_mwh == -math.inf and self._knows_a_solution():
            logger.debug("Fault %d: the solver wrongly finds a relaxation infeasible.", self.task.fault.label)
            return
        # Taking no action is always open to the operator, even where it breaks a limit and the model is infeasible.
        bound_mwh = self._checked(max(relaxation_mwh, self._no_action_mwh))
        if bound_mwh < self.bound_mwh:
            self.bound_mwh = bound_mwh
            logger.debug("Fault %d: no schedule serves over %.6g weighted MWh.", self.task.fault.label, bound_mwh)

    def result(self, most_served_mwh: float) -> FaultResult:
        """Return the incumbent and the bounds as energy shed. ``most_served_mwh`` holds for the unreduced feeder."""
        total_mwh = self.model.total_mwh
        x = self.best.x
        return FaultResult(
            bound_mwh=max(total_mwh - self._checked(self.bound_mwh), 0.0),
            proven_mwh=max(total_mwh - self._checked(max(most_served_mwh, self._no_action_mwh)), 0.0),
            shed_mwh=max(total_mwh - self.best.value, 0.0),
            used=np.zeros(len(self.task.counts), int) if x is None else self.model.counts_in_use(x),
            x=np.zeros(0) if x is None else x,
            closed=np.zeros(0, int) if x is None else self.model.closed_at_end(x),
        )

    def _knows_a_solution(self) -> bool:
        """Tell whether the model is known to be feasible: by a schedule, or because taking no action holds."""
        return self.beats_no_action or self.model.dispatch(self.model.no_action()).x is not None

    def _checked(self, bound_mwh: float) -> float:
        total_mwh = self.model.total_mwh
        return checked_upper_bound(bound_mwh, self.best.value, trivial=total_mwh, scale=total_mwh)
