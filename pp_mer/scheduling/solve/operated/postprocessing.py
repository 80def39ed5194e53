"""Making a plan easier to carry out: fewer switch operations, whole loads, and no MER connected for nothing."""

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
from pp_mer.scheduling.solve.operated.fewer_switches import with_fewer_operations
from pp_mer.scheduling.solve.operated.itineraries import AWAY, without_idle_ends
from pp_mer.scheduling.solve.operated.period import PeriodModel

# Shares of the energy not served that may be given up: for each step that the operator is spared, and in all.
_LOSS_PER_STEP = 1e-3
_MOST_LOSS = 5e-3
_STEPS_PER_STAY = 3  # to drive, to connect and to disconnect
_SMALL_STEPS = (1.0, 0.2, 0.02)  # of a load. Partial pickups below each are dropped in turn, if that costs little


def simplified(model: PeriodModel, outcome: Candidate, most_loss: float, out_of_time: Callable[[], bool]) -> Candidate:
    """Spare the operator steps, for a trifle of the energy served and at most ``most_loss`` weighted MWh."""
    unserved = valuation.served(model.problem, 1 - outcome.plan.share)
    simplifier = _Simplifier(model, outcome, outcome.value - min(_MOST_LOSS * unserved, most_loss), out_of_time)
    simplifier.return_to_normal()
    simplifier.release_idle()
    # First what costs next to nothing, so that what may be given up is left for where it is needed.
    for share in (0.1, 1.0):
        simplifier.step_cost = share * _LOSS_PER_STEP * unserved
        simplifier.drop_local_mvar()
        simplifier.drop_stays()
        simplifier.drop_operations()
        simplifier.drop_small_pickups()
        simplifier.drop_single_pickups()
    simplifier.release_idle()
    return simplifier.best


class _Simplifier:
    """Keeps a change if the steps that it spares make up for what it loses, and the value stays above ``floor``."""

    def __init__(self, model: PeriodModel, outcome: Candidate, floor: float, out_of_time: Callable[[], bool]) -> None:
        self.best = outcome
        self.step_cost = 0.0  # weighted MWh
        self._model = model
        self._problem = model.problem
        self._floor = floor
        self._out_of_time = out_of_time

    def _offer(self, least_spared: int = 1, **changes: Any) -> bool:
        """Dispatch the plan with these changes to its schedule, and tell whether that is kept."""
        best = self.best
        kept: dict[str, Any] = {"battery_mw": best.battery_mw, "closed": best.plan.closed}
        other = dispatch(self._model, replace(best.schedule, **(kept | changes)))
        spared = _operator_actions(self._problem, best.plan) - _operator_actions(self._problem, other.plan)
        least_value = max(best.value - spared * self.step_cost, self._floor)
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
        """Put each switch back once the last repair is done. The linear model's plans save those operations."""
        best = self.best
        is_over = np.logical_and.accumulate(~best.down[::-1].any(axis=1))[::-1]
        if not valuation.abnormal(self._problem, best.plan)[is_over].any():
            return
        closed = np.where(is_over[:, None], self._problem.network.normal, best.plan.closed)
        other = dispatch(self._model, replace(best.schedule, battery_mw=best.battery_mw, closed=closed))
        if other.value >= self._floor and other.failures <= best.failures:
            self.best = other

    def release_idle(self) -> None:
        """Connect each MER only from its first period of work to its last."""
        place = without_idle_ends(self._problem, self.best.plan)
        if (place != self.best.plan.place).any():
            self._offer(least_spared=0, place=place)

    def drop_local_mvar(self) -> None:
        """Leave the net's own units at their normal reactive power."""
        if not self._out_of_time():
            self._offer(local_mvar=False)

    def drop_stays(self) -> None:
        """Leave out each MER's last stay, again and again."""
        for mer, source in enumerate(self._problem.sources):
            for first, _ in reversed(list(valuation.drives(source, self.best.plan.place[:, mer]))):
                place = self.best.plan.place.copy()
                place[first:, mer] = AWAY
                if self._out_of_time() or not self._offer(place=place):
                    break

    def drop_operations(self) -> None:
        """Choose all switch states anew with a price on each operation, then leave out operations one by one."""
        if not self._out_of_time():
            self._offer(closed=None, steadiness=self.step_cost)
        for period in range(self._problem.horizon.periods):
            while not self._out_of_time():
                options = with_fewer_operations(self._problem, self.best.plan, period)
                in_time = itertools.takewhile(lambda _: not self._out_of_time(), options)
                if not any(self._offer(closed=closed) for closed in in_time):
                    break

    def drop_small_pickups(self) -> None:
        """Let loads wait until they can take a larger step, or be served in full."""
        for least_step in _SMALL_STEPS:
            most_share = _without_small_steps(self.best.plan.share, least_step)
            if (most_share < self.best.plan.share).any() and not self._out_of_time():
                self._offer(most_share=most_share)

    def drop_single_pickups(self) -> None:
        """Leave out each pickup to a part that serves less than a step costs, the least first."""
        share = self.best.plan.share
        periods, loads = np.nonzero((np.diff(share, axis=0, prepend=0) > 0) & (share < 1))

        def loss(pickup: tuple[int, int]) -> float:
            share = self.best.plan.share
            return valuation.served(self._problem, share - _without_pickup(share, *pickup))

        for pickup in sorted(zip(periods.tolist(), loads.tolist()), key=loss):
            if 0 < loss(pickup) <= self.step_cost and not self._out_of_time():
                self._offer(most_share=_without_pickup(self.best.plan.share, *pickup))


def _operator_actions(problem: Problem, plan: Plan) -> int:
    """Count what costs an operator a step: a switch that moves, a load set to a part, a MER's stay, a unit's new Mvar."""
    to_a_part = (np.diff(plan.share, axis=0, prepend=0) > 0) & (plan.share < 1)
    stays = sum(len(list(valuation.drives(source, nodes))) for source, nodes in zip(problem.sources, plan.place.T))
    operations = valuation.switch_operations(problem, plan.closed, plan.usable)
    is_local = [source.vehicle is None and source.q_ratio is None for source in problem.sources]
    new_mvar = (np.diff(plan.q_mvar, axis=0, prepend=0) != 0) & ~plan.master & np.array(is_local, bool)
    return operations + int(to_a_part.sum() + new_mvar.sum()) + _STEPS_PER_STAY * stays


def _without_small_steps(share: Array, least_step: float) -> Array:
    """Hold each load at its last share until it can take a step of this size, or be served in full."""
    held = share.copy()
    before = np.zeros(share.shape[1])
    for row in held:
        is_small = (row > before) & (row < before + least_step) & (row < 1)
        row[is_small] = before[is_small]
        before = row
    return held


def _without_pickup(share: Array, period: int, load: int) -> Array:
    """Hold a load at its earlier share, from this period to its next change."""
    held = share.copy()
    is_same = np.logical_and.accumulate(share[period:, load] == share[period, load])
    held[period:, load][is_same] = min(share[period - 1, load] if period else 0.0, share[period, load])
    return held
