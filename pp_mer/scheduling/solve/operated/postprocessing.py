"""Making a plan easier to carry out: fewer switch operations and setpoints, and no MER connected for nothing."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve import valuation
from pp_mer.scheduling.solve.operated.dispatch import Candidate, dispatch
from pp_mer.scheduling.solve.operated.itineraries import without_idle_ends
from pp_mer.scheduling.solve.operated.period import PeriodModel
from pp_mer.scheduling.solve.operated.switch_states import with_fewer_operations

# Shares of the energy not served that may be given up: for each action that the operator is spared, and in all.
_LOSS_PER_ACTION = 1e-3
_MOST_LOSS = 5e-3


def with_fewer_actions(
    model: PeriodModel, candidate: Candidate, most_loss: float, out_of_time: Callable[[], bool]
) -> Candidate:
    """Spare the operator actions, for a trifle of the energy served and at most ``most_loss`` weighted MWh."""
    unserved = valuation.served(model.problem, 1 - candidate.plan.share)
    floor = candidate.value - min(_MOST_LOSS * unserved, most_loss)
    remover = _ActionRemover(model, candidate, floor, _LOSS_PER_ACTION * unserved, out_of_time)
    remover.return_to_normal()
    remover.release_idle_mers()
    remover.drop_local_mvar()
    remover.drop_operations()
    remover.release_idle_mers()
    return remover.best


class _ActionRemover:
    """Keeps a change that loses at most ``action_cost`` for each action spared, while the value is above ``floor``."""

    def __init__(
        self, model: PeriodModel, first: Candidate, floor: float, action_cost: float, out_of_time: Callable[[], bool]
    ) -> None:
        self.best = first
        self._model = model
        self._problem = model.problem
        self._floor = floor
        self._action_cost = action_cost
        self._out_of_time = out_of_time

    def _dispatch(self, **changes: Any) -> Candidate:
        """Dispatch the best plan again, with its switch states and batteries' limits but for these changes."""
        kept: dict[str, Any] = {"battery_mw": self.best.battery_mw, "closed": self.best.plan.closed}
        return dispatch(self._model, replace(self.best.decisions, **(kept | changes)))

    def _offer(self, least_spared: int = 1, **changes: Any) -> bool:
        """Dispatch the plan with these changes to its decisions, and tell whether that is kept."""
        best = self.best
        other = self._dispatch(**changes)
        spared = _operator_actions(self._problem, best.plan) - _operator_actions(self._problem, other.plan)
        least_value = max(best.value - spared * self._action_cost, self._floor)
        rounding = valuation.operation_cost(self._problem) / 2
        if spared < least_spared or other.value < least_value - rounding or other.failures > best.failures:
            return False
        all_repaired = ~best.down.any(axis=1)
        abnormal_before, abnormal_now = (valuation.abnormal(self._problem, each.plan) for each in (best, other))
        if (abnormal_now & ~abnormal_before)[all_repaired].any():
            return False
        self.best = other
        return True

    def return_to_normal(self) -> None:
        """Put each switch back once the last repair is done. The MILP's plans save those operations."""
        best = self.best
        is_over = np.logical_and.accumulate(~best.down[::-1].any(axis=1))[::-1]
        if not valuation.abnormal(self._problem, best.plan)[is_over].any():
            return
        other = self._dispatch(closed=np.where(is_over[:, None], self._problem.network.normal, best.plan.closed))
        if other.value >= self._floor and other.failures <= best.failures:
            self.best = other

    def release_idle_mers(self) -> None:
        """Connect each MER only from its first period of work to its last."""
        place = without_idle_ends(self._problem, self.best.plan)
        if (place != self.best.plan.place).any():
            self._offer(least_spared=0, place=place)

    def drop_local_mvar(self) -> None:
        """Leave the net's own units at their normal reactive power."""
        if _has_mvar_setpoint(self._problem).any() and not self._out_of_time():
            self._offer(local_mvar=False)

    def drop_operations(self) -> None:
        """Leave out switch operations, period by period."""
        for period in range(self._problem.horizon.periods):
            while not self._out_of_time():
                options = with_fewer_operations(self._problem, self.best.plan, period)
                in_time = itertools.takewhile(lambda _: not self._out_of_time(), options)
                if not any(self._offer(closed=closed) for closed in in_time):
                    break


def _has_mvar_setpoint(problem: Problem) -> Array:
    """Mark the net's own units whose reactive power can be set."""
    return np.array([source.vehicle is None and source.q_ratio is None for source in problem.sources], bool)


def _operator_actions(problem: Problem, plan: Plan) -> int:
    """Count the switch operations, the partial pickups, and the new reactive setpoints of the net's own units."""
    partial_pickups = (np.diff(plan.share, axis=0, prepend=0) > 0) & (plan.share < 1)
    new_mvar = (np.diff(plan.q_mvar, axis=0, prepend=0) != 0) & ~plan.master & _has_mvar_setpoint(problem)
    return valuation.switch_operations(problem, plan.closed, plan.usable) + int(partial_pickups.sum() + new_mvar.sum())
