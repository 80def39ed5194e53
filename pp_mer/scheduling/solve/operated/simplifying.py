"""Making a plan easier to carry out: fewer switch operations, whole loads, and no MER connected for nothing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve import valuation
from pp_mer.scheduling.solve.operated.dispatch import Outcome, Schedule, dispatch
from pp_mer.scheduling.solve.operated.itineraries import AWAY, without_idle_ends
from pp_mer.scheduling.solve.operated.period import PeriodModel

# Shares of the energy not served that may be given up: for each step that the operator is spared, and in all.
_LOSS_PER_STEP = 1e-3
_MOST_LOSS = 5e-3
_STEPS_PER_STAY = 3  # to drive, to connect and to disconnect
_SMALL_STEPS = (1.0, 0.2, 0.02)  # of a load. Partial pickups below each are dropped in turn, if that costs little


def simplified(model: PeriodModel, outcome: Outcome, most_loss: float, out_of_time: Callable[[], bool]) -> Outcome:
    """Spare the operator steps, for a trifle of the energy served and at most ``most_loss`` weighted MWh."""
    problem = model.problem
    unserved = valuation.served(problem, 1 - outcome.plan.share)
    rounding = valuation.operation_cost(problem) / 2
    floor = outcome.value - min(_MOST_LOSS * unserved, most_loss) - rounding
    step_cost = _LOSS_PER_STEP * unserved

    def better(best: Outcome, schedule: Schedule) -> Outcome:
        other = dispatch(model, replace(schedule, battery_mw=best.battery_mw))
        spared = _steps(problem, best.plan) - _steps(problem, other.plan)
        pays = other.value + spared * step_cost >= best.value - rounding
        return other if pays and other.value >= floor and other.failures <= best.failures else best

    outcome = better(outcome, replace(outcome.schedule, place=without_idle_ends(problem, outcome.plan)))
    for steadiness in (step_cost, step_cost / 5):
        if not out_of_time():
            outcome = better(outcome, replace(outcome.schedule, steadiness=steadiness))
    for tie in np.flatnonzero(outcome.plan.closed.any(axis=0) & ~problem.network.normal):
        if not out_of_time():
            outcome = better(outcome, _with_tie_held_open(outcome.schedule, tie))
    for mer, source in enumerate(problem.sources):
        for first, _ in reversed(list(valuation.drives(source, outcome.plan.place[:, mer]))):
            place = outcome.plan.place.copy()
            place[first:, mer] = AWAY
            if out_of_time() or (shorter := better(outcome, replace(outcome.schedule, place=place))) is outcome:
                break
            outcome = shorter
    for least_step in _SMALL_STEPS:
        if not out_of_time():
            most_share = _without_small_steps(outcome.plan.share, least_step)
            outcome = better(outcome, replace(outcome.schedule, most_share=most_share))
    return better(outcome, replace(outcome.schedule, place=without_idle_ends(problem, outcome.plan)))


def _steps(problem: Problem, plan: Plan) -> int:
    """Count what costs an operator a step: a switch that moves, a load that is set to a part, and a MER's stay."""
    to_a_part = (np.diff(plan.share, axis=0, prepend=0) > 0) & (plan.share < 1)
    stays = sum(len(list(valuation.drives(source, nodes))) for source, nodes in zip(problem.sources, plan.place.T))
    operations = valuation.switch_operations(problem, plan.closed, plan.usable)
    return operations + int(to_a_part.sum()) + _STEPS_PER_STAY * stays


def _with_tie_held_open(schedule: Schedule, tie: int) -> Schedule:
    others = np.arange(len(schedule.movable)) != tie
    start = {down: closed & others for down, closed in schedule.start.items()}
    return replace(schedule, movable=schedule.movable & others, start=start)


def _without_small_steps(share: Array, least_step: float) -> Array:
    """Hold each load at its last share until it can take a step of this size, or be served in full."""
    held = share.copy()
    before = np.zeros(share.shape[1])
    for row in held:
        is_small = (row > before) & (row < before + least_step) & (row < 1)
        row[is_small] = before[is_small]
        before = row
    return held
