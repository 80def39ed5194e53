"""From decisions, which say who goes where, to a plan that holds in AC.

A load that is picked up stays on. So the periods are operated from the last to the first, and each may serve no more
of a load than the next one does.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import Problem, waiting
from pp_mer.scheduling.solve import valuation
from pp_mer.scheduling.solve.operated import batteries
from pp_mer.scheduling.solve.operated.period import PeriodConditions, PeriodModel, PeriodState
from pp_mer.scheduling.solve.sequences import Routes

_ENERGY_ROUNDS = 5  # of cutting a battery's output to the charge that it really got


@dataclass(frozen=True)
class Decisions:
    """The decisions that reach over the periods, and hints for the rest. The first axis runs over the periods."""

    routes: Routes
    place: Array  # (periods, sources): its node, or -1
    movable: Array  # by branch: its switch may be operated
    first_closed: dict[bytes, Array]  # by the outages that are down: where branch exchange begins, if not as normal
    battery_mw: Array | None = None  # (periods, sources), as in a PeriodConditions; by default an even spread
    most_share: Array | None = None  # (periods, loads)
    closed: Array | None = None  # (periods, branches): the switch states, if they are not to be chosen
    local_mvar: bool = True  # as in a PeriodConditions
    weight_factor: Array | None = None  # (periods, loads), as in a PeriodConditions


class Candidate(NamedTuple):
    """Decisions with their plan."""

    decisions: Decisions
    plan: Plan
    down: Array  # (periods, outages)
    battery_mw: Array  # the limits that the batteries had
    failures: int  # periods that no shedding brings within the limits
    value: float  # -inf if the plan breaks the cap on switching, or a battery's capacity

    def beats(self, other: "Candidate", by: float = 0.0) -> bool:
        """Tell whether fewer periods fail, or as many and the value is higher ``by`` this much."""
        return self.value > -math.inf and (-self.failures, self.value) > (-other.failures, other.value + by)


def standing_still(problem: Problem, routes: Routes) -> Decisions:
    """Return the decisions by which no MER moves, and every switch may."""
    home = np.array([-1 if source.vehicle else source.places[0] for source in problem.sources], int)
    return Decisions(routes, np.tile(home, (problem.horizon.periods, 1)), problem.network.switchable, first_closed={})


def outages_down(problem: Problem, routes: Routes) -> Array:
    """Mark by period the outages that are down if the crews follow these routes."""
    outages = problem.outages
    repaired_h = outages.repaired_h.copy()
    if outages.crews is not None:
        repaired_h[outages.crews.jobs] = outages.crews.finish_h(routes)
    return outages.down(problem.horizon, repaired_h)


def unlimited(problem: Problem, period: int, down: Array, place: Array) -> PeriodConditions:
    """Describe a period as if it were the only one: every load may be served, and no battery runs out."""
    every_load = np.ones(len(problem.loads.node))
    return PeriodConditions(period, down, place, np.full(len(place), np.inf), every_load)


def operate_alone(model: PeriodModel, decisions: Decisions, conditions: PeriodConditions) -> PeriodState:
    """Operate a period with no regard to the switch states of the others."""
    start = model.problem.network.normal
    # With nothing down, only a cap on switching can be a reason to stay out of the normal state.
    if conditions.down.any() or model.problem.settings.max_switch_operations is not None:
        start = decisions.first_closed.get(conditions.down.tobytes(), start)
    return model.operate(conditions, start, decisions.movable)


def dispatch(model: PeriodModel, decisions: Decisions) -> Candidate:
    """Work out the switch states, outputs and served loads that follow from decisions."""
    problem = model.problem
    down = outages_down(problem, decisions.routes)
    battery_mw = decisions.battery_mw
    if battery_mw is None:
        battery_mw = batteries.spread(problem, decisions.place, _needed_mw(model, decisions, down))
    for _ in range(_ENERGY_ROUNDS):
        states = _operate_backward(model, decisions, down, battery_mw)
        plan = _plan_of(model, decisions, down, states)
        workable = batteries.within_capacity(problem, plan.energy_mwh)
        if workable:
            break
        battery_mw = batteries.affordable(problem, decisions.place, plan.p_mw)
    workable = workable and valuation.keeps_switching_cap(problem, plan)
    failures = sum(not state.holds for state in states)
    value = valuation.plan_value(problem, plan) if workable else -math.inf
    return Candidate(decisions, plan, down, battery_mw, failures, value)


def _needed_mw(model: PeriodModel, decisions: Decisions, down: Array) -> Array:
    """Return what each source would give in each period if no battery ran out."""
    problem = model.problem
    needed_mw = np.zeros(decisions.place.shape)
    has_battery = np.array([source.battery is not None for source in problem.sources], bool)
    for period, place in enumerate(decisions.place):
        if (place[has_battery] >= 0).any():
            conditions = unlimited(problem, period, down[period], place)
            needed_mw[period] = operate_alone(model, decisions, conditions).power.real
    return needed_mw


def _operate_backward(model: PeriodModel, decisions: Decisions, down: Array, battery_mw: Array) -> list[PeriodState]:
    problem = model.problem
    every_load = np.ones(problem.weighted_mwh.shape)
    allowed = every_load if decisions.most_share is None else decisions.most_share
    states: list[PeriodState] = []
    for period in reversed(range(problem.horizon.periods)):
        conditions = PeriodConditions(
            period,
            down[period],
            decisions.place[period],
            battery_mw[period],
            allowed[period],
            decisions.local_mvar,
            1.0 if decisions.weight_factor is None else decisions.weight_factor[period],
        )
        goes_on = bool(states) and not problem.new_damage[period + 1]
        if decisions.closed is not None:
            if goes_on:
                conditions = conditions._replace(most_share=np.minimum(conditions.most_share, states[-1].share))
            no_switch = np.zeros_like(decisions.movable)
            states.append(model.operate(conditions, decisions.closed[period], no_switch, exchange=False))
        elif goes_on:
            states.append(_operate_before(model, decisions, conditions, states[-1]))
        else:
            states.append(operate_alone(model, decisions, conditions))
    return states[::-1]


def _operate_before(
    model: PeriodModel, decisions: Decisions, alone: PeriodConditions, later: PeriodState
) -> PeriodState:
    """Operate a period so that the next one, ``later``, drops no load and moves few switches."""
    problem = model.problem
    conditions = alone._replace(most_share=np.minimum(alone.most_share, later.share))
    weighted_mwh = problem.weighted_mwh[conditions.period] * conditions.weight_factor
    usable, _ = model.available(conditions.down)
    operation_cost = valuation.operation_cost(problem)

    def merit(state: PeriodState) -> tuple[bool, float]:
        # A switch that is out of its normal state now, and not later, must be moved there and back.
        moves = (state.closed != later.closed) & usable
        there_and_back = moves & (state.closed != problem.network.normal)
        operations = np.count_nonzero(moves) + np.count_nonzero(there_and_back)
        return state.holds, weighted_mwh @ state.share - operation_cost * operations

    kept = model.operate(conditions, later.closed, decisions.movable, exchange=False)
    if kept.holds and np.array_equal(kept.share, conditions.most_share):
        return kept
    fresh = operate_alone(model, decisions, alone)
    if (fresh.share > conditions.most_share).any():
        fresh = model.operate(conditions, fresh.closed, decisions.movable)
    return max(kept, model.operate(conditions, later.closed, decisions.movable), fresh, key=merit)


def _plan_of(model: PeriodModel, decisions: Decisions, down: Array, states: list[PeriodState]) -> Plan:
    problem = model.problem
    power = np.array([state.power for state in states])
    v = np.array([state.vm_pu for state in states]) ** 2
    return Plan(
        repaired=problem.begun & ~down,
        usable=np.array([model.available(each)[0] for each in down]),
        blocked=waiting(problem.outages.node_blockers, down),
        feeding=np.array([model.available(each)[1] for each in down]),
        closed=np.array([state.closed for state in states]),
        place=decisions.place,
        master=np.array([state.slack for state in states]),
        share=np.array([state.share for state in states]),
        p_mw=power.real,
        q_mvar=power.imag,
        energy_mwh=batteries.stored_energy(problem, decisions.place, power.real),
        v=v,
        v_range=np.array([v, v]),
        routes=decisions.routes,
        from_ac=True,
    )
