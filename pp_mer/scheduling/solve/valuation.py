"""The value of a plan, however it was found."""

import itertools
from collections.abc import Iterator

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.model.crews import DELAY_COST
from pp_mer.scheduling.model.fleet import STOP_H
from pp_mer.scheduling.model.generation import REACTIVE_COST
from pp_mer.scheduling.model.topology import SWITCH_COST
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import Problem, Resource

_LEFT_ABNORMAL = 1.5  # in switch operations, for a switch that ends out of its normal state: more than its return
_EARLY_REPAIR = 3.0  # in switch operations, for each period in which a line is back: more than its return calls for


def served(problem: Problem, share: Array) -> float:
    """Return the weighted MWh that these shares, by period and load, serve."""
    return float((problem.weighted_mwh * share).sum())


def operation_cost(problem: Problem) -> float:
    """Return what one switch operation costs, in weighted MWh."""
    return SWITCH_COST * float(problem.weighted_mwh.sum())


def switch_operations(problem: Problem, closed: Array, usable: Array) -> int:
    """Count the operations as the model does: while a branch waits for a repair, its switch counts as normal."""
    network = problem.network
    position = np.where(usable, closed, network.normal)
    moves = np.diff(position, axis=0, prepend=[network.before])
    return int((moves * network.operations)[:, network.switchable].sum())


def keeps_switching_cap(problem: Problem, plan: Plan) -> bool:
    """Tell whether a plan has no more switch operations than the user allows."""
    cap = problem.settings.max_switch_operations
    return cap is None or switch_operations(problem, plan.closed, plan.usable) <= cap


def abnormal(problem: Problem, plan: Plan) -> Array:
    """Mark by period the branches whose switches are out of their normal state, and not in order to isolate a fault."""
    return plan.usable & (plan.closed != problem.network.normal)


def is_normal_once_repaired(problem: Problem, plan: Plan) -> bool:
    """Tell whether every switch is in its normal state in the periods in which all is repaired."""
    return not abnormal(problem, plan)[plan.repaired.all(axis=1)].any()


def drives(source: Resource, node_by_period: Array) -> Iterator[tuple[int, float]]:
    """Yield for each of a vehicle's connection intervals its first period, and the hours of driving that lead there."""
    vehicle = source.vehicle
    if vehicle is None:
        return
    origin = None
    for node, periods in itertools.groupby(range(len(node_by_period)), node_by_period.__getitem__):
        if node >= 0:
            place = source.places.index(node)
            yield next(periods), float(vehicle.first_h[place] if origin is None else vehicle.between_h[origin, place])
            origin = place


def model_cost(problem: Problem, plan: Plan) -> float:
    """Return the model's costs of fuel, wear, curtailment, reactive power, driving and switching, in weighted MWh."""
    period_h = problem.horizon.period_h
    cost = switch_operations(problem, plan.closed, plan.usable) * operation_cost(problem)
    for i, source in enumerate(problem.sources):
        cost += source.cost_per_mwh * np.abs(plan.p_mw[:, i] - source.normal_mw).sum() * period_h
        if source.q_ratio is None:
            cost += REACTIVE_COST * np.abs(plan.q_mvar[:, i]).sum() * period_h
        if source.vehicle is not None:
            cost += source.vehicle.cost_per_h * sum(hours + STOP_H for _, hours in drives(source, plan.place[:, i]))
    if (crews := problem.outages.crews) is not None:
        earliest = np.array([problem.horizon.first_from(hours) for hours in problem.outages.repaired_h[crews.jobs]])
        cost += DELAY_COST * problem.weighted_mwh.sum() * ((~plan.repaired[:, crews.jobs]).sum(axis=0) - earliest).sum()
    return float(cost)


def plan_value(problem: Problem, plan: Plan) -> float:
    """Return the weighted MWh served, less the model's costs and less what an operator would not like."""
    dislikes = _LEFT_ABNORMAL * abnormal(problem, plan)[-1].sum() + _EARLY_REPAIR * (~plan.repaired).sum()
    return served(problem, plan.share) - model_cost(problem, plan) - float(dislikes) * operation_cost(problem)
