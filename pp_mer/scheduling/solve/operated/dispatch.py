"""From a schedule, which says who goes where, to a plan that holds in AC.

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
from pp_mer.scheduling.solve.operated.period import PeriodModel, PeriodState, Situation
from pp_mer.scheduling.solve.sequences import Routes

_ENERGY_ROUNDS = 5  # of cutting a battery's output to the charge that it really got


@dataclass(frozen=True)
class Decisions:
    """The decisions that reach over the periods, and hints for the rest. The first axis runs over the periods."""

    routes: Routes
    place: Array  # (periods, sources): its node, or -1
    movable: Array  # by branch: its switch may be operated
    start: dict[bytes, Array]  # by the outages that are down: the closed branches to begin with, if not the normal ones
    battery_mw: Array | None = None  # (periods, sources), as in a Situation; by default an even spread
    favour: Array | None = None  # (periods, loads): a factor on the weights
    most_share: Array | None = None  # (periods, loads)
    closed: Array | None = None  # (periods, branches): the switch states, if they are not to be chosen
    local_mvar: bool = True  # as in a Situation
    steadiness: float = 0.0  # the weighted MWh that it is worth giving up to save a switch operation


class Candidate(NamedTuple):
    """A schedule with its plan."""

    schedule: Decisions
    plan: Plan
    down: Array  # (periods, outages)
    battery_mw: Array  # the limits that the batteries had
    failures: int  # periods that no shedding brings within the limits
    value: float  # -inf if the plan breaks the cap on switching, or a battery's capacity

    def beats(self, other: "Candidate", by: float = 0.0) -> bool:
        """Tell whether fewer periods fail, or as many and the value is higher ``by`` this much."""
        return self.value > -math.inf and (-self.failures, self.value) > (-other.failures, other.value + by)


def standing_still(problem: Problem, routes: Routes) -> Decisions:
    """Return the schedule in which no MER moves, and every switch may."""
    home = np.array([-1 if source.vehicle else source.places[0] for source in problem.sources], int)
    return Decisions(routes, np.tile(home, (problem.horizon.periods, 1)), problem.network.switchable, start={})


def outages_down(problem: Problem, routes: Routes) -> Array:
    """Mark by period the outages that are down if the crews follow these routes."""
    outages = problem.outages
    repaired_h = outages.repaired_h.copy()
    if outages.crews is not None:
        repaired_h[outages.crews.jobs] = outages.crews.finish_h(routes)
    return outages.down(problem.horizon, repaired_h)


def unlimited(problem: Problem, period: int, down: Array, place: Array) -> Situation:
    """Describe a period as if it were the only one: every load may be served, and no battery runs out."""
    every_load = np.ones(len(problem.loads.node))
    return Situation(period, down, place, np.full(len(place), np.inf), every_load, every_load)


def operate_alone(model: PeriodModel, schedule: Decisions, situation: Situation) -> PeriodState:
    """Operate a period with no regard to the switch states of the others."""
    start = model.problem.network.normal
    # With nothing down, only a cap on switching can be a reason to stay out of the normal state.
    if situation.down.any() or model.problem.settings.max_switch_operations is not None:
        start = schedule.start.get(situation.down.tobytes(), start)
    return model.operate(situation, start, schedule.movable)


def dispatch(model: PeriodModel, schedule: Decisions) -> Candidate:
    """Work out a schedule's switch states, outputs and served loads."""
    problem = model.problem
    down = outages_down(problem, schedule.routes)
    battery_mw = schedule.battery_mw
    if battery_mw is None:
        battery_mw = batteries.spread(problem, schedule.place, _needed_mw(model, schedule, down))
    for _ in range(_ENERGY_ROUNDS):
        states = _operate_backward(model, schedule, down, battery_mw)
        plan = _plan_of(model, schedule, down, states)
        workable = batteries.within_capacity(problem, plan.energy_mwh)
        if workable:
            break
        battery_mw = batteries.affordable(problem, schedule.place, plan.p_mw)
    cap = problem.settings.max_switch_operations
    if cap is not None and valuation.switch_operations(problem, plan.closed, plan.usable) > cap:
        workable = False
    failures = sum(not state.holds for state in states)
    value = valuation.plan_value(problem, plan) if workable else -math.inf
    return Candidate(schedule, plan, down, battery_mw, failures, value)


def _needed_mw(model: PeriodModel, schedule: Decisions, down: Array) -> Array:
    """Return what each source would give in each period if no battery ran out."""
    problem = model.problem
    needed_mw = np.zeros(schedule.place.shape)
    has_battery = np.array([source.battery is not None for source in problem.sources], bool)
    for period, place in enumerate(schedule.place):
        if (place[has_battery] >= 0).any():
            situation = unlimited(problem, period, down[period], place)
            needed_mw[period] = operate_alone(model, schedule, situation).power.real
    return needed_mw


def _operate_backward(model: PeriodModel, schedule: Decisions, down: Array, battery_mw: Array) -> list[PeriodState]:
    problem = model.problem
    every_load = np.ones(problem.weighted_mwh.shape)
    favour = every_load if schedule.favour is None else schedule.favour
    allowed = every_load if schedule.most_share is None else schedule.most_share
    states: list[PeriodState] = []
    for period in reversed(range(problem.horizon.periods)):
        situation = Situation(
            period,
            down[period],
            schedule.place[period],
            battery_mw[period],
            allowed[period],
            favour[period],
            schedule.local_mvar,
        )
        goes_on = bool(states) and not problem.new_damage[period + 1]
        if schedule.closed is not None:
            if goes_on:
                situation = situation._replace(most_share=np.minimum(situation.most_share, states[-1].share))
            no_switch = np.zeros_like(schedule.movable)
            states.append(model.operate(situation, schedule.closed[period], no_switch, exchange=False))
        elif goes_on:
            states.append(_operate_before(model, schedule, situation, states[-1]))
        else:
            states.append(operate_alone(model, schedule, situation))
    return states[::-1]


def _operate_before(model: PeriodModel, schedule: Decisions, alone: Situation, later: PeriodState) -> PeriodState:
    """Operate a period so that the next one, ``later``, drops no load and moves few switches."""
    problem = model.problem
    situation = alone._replace(most_share=np.minimum(alone.most_share, later.share))
    worth = problem.weighted_mwh[situation.period]
    usable, _ = model.available(situation.down)
    operation_cost = max(valuation.operation_cost(problem), schedule.steadiness)

    def merit(state: PeriodState) -> tuple[bool, float]:
        # A switch that is out of its normal state now, and not later, must be moved there and back.
        moves = (state.closed != later.closed) & usable
        there_and_back = moves & (state.closed != problem.network.normal)
        operations = np.count_nonzero(moves) + np.count_nonzero(there_and_back)
        return state.holds, (worth * situation.favour) @ state.share - operation_cost * operations

    kept = model.operate(situation, later.closed, schedule.movable, exchange=False)
    if kept.holds and np.array_equal(kept.share, situation.most_share):
        return kept
    fresh = operate_alone(model, schedule, alone)
    if (fresh.share > situation.most_share).any():
        fresh = model.operate(situation, fresh.closed, schedule.movable)
    return max(kept, model.operate(situation, later.closed, schedule.movable), fresh, key=merit)


def _plan_of(model: PeriodModel, schedule: Decisions, down: Array, states: list[PeriodState]) -> Plan:
    problem = model.problem
    power = np.array([state.power for state in states])
    v = np.array([state.vm_pu for state in states]) ** 2
    return Plan(
        repaired=problem.begun & ~down,
        usable=np.array([model.available(each)[0] for each in down]),
        blocked=waiting(problem.outages.node_blockers, down),
        feeding=np.array([model.available(each)[1] for each in down]),
        closed=np.array([state.closed for state in states]),
        place=schedule.place,
        master=np.array([state.slack for state in states]),
        share=np.array([state.share for state in states]),
        p_mw=power.real,
        q_mvar=power.imag,
        energy_mwh=batteries.stored_energy(problem, schedule.place, power.real),
        v=v,
        v_range=np.array([v, v]),
        routes=schedule.routes,
        from_ac=True,
    )
