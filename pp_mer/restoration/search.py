"""From the arguments of a restoration to the planner's request, and from its answer to a plan."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from pp_mer.common.arguments import choice, whole
from pp_mer.common.types import Net
from pp_mer.optimization.clock import Clock
from pp_mer.restoration.inputs import Incident, given_plan_is_workable, read_horizon, read_incident, wants_crews
from pp_mer.restoration.phases.check import PhaseCheck
from pp_mer.restoration.phases.verdict import PhaseModel, PhaseVerdict
from pp_mer.restoration.plan import RestorationPlan
from pp_mer.restoration.replan.joining import joined
from pp_mer.restoration.replan.past import Past
from pp_mer.restoration.replan.rest import net_from, read_rest
from pp_mer.restoration.replan.start import last_plan_as_start
from pp_mer.restoration.solution import restoration_plan
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.problem import Settings
from pp_mer.scheduling.solve.goal import Goal
from pp_mer.scheduling.solve.planner import find_answer
from pp_mer.scheduling.solve.request import Answer, Request

# The share of the time limit for a given repair plan. Optimising the order is the harder problem, and gets the rest.
_GIVEN_ORDER_SHARE = 0.3


@dataclass(frozen=True)
class ModelOptions:
    """The arguments of ``run_restoration`` that shape the model."""

    periods: int | None
    period_h: float | None
    use_mers: bool
    optimize_repairs: bool | None
    pickup: str
    max_switch_operations: int | None
    isolation: str | None
    ties: str | None
    past: Past | None = None  # what is kept of the last plan


class SearchOptions(NamedTuple):
    """The arguments that shape the search."""

    goal: Goal
    ac_feasible: bool
    solver: str
    phase_model: PhaseModel | None = None


class FoundPlan(NamedTuple):
    """A plan, with what the search knows of it."""

    plan: RestorationPlan  # from hour 0, and with no switching order yet
    incident: Incident  # in a replan, this and the answer begin where the past ends
    answer: Answer
    phase_verdict: PhaseVerdict | None
    given_order_served_mwh: float | None = None  # weighted, by the plan for the given repair times


def pose_incident(net: Net, options: ModelOptions) -> Incident:
    """Read the problem to solve: all of the horizon, or what the past has left of it."""
    cap = options.max_switch_operations
    if cap is not None:
        cap = whole("max_switch_operations", cap, low=0)
    settings = Settings(pickup=choice("pickup", options.pickup, ("partial", "whole")), max_switch_operations=cap)
    horizon = read_horizon(net, options.periods, options.period_h)
    if (past := options.past) is not None:
        return read_rest(
            net, past, horizon, settings, options.use_mers, options.optimize_repairs, options.isolation, options.ties
        )
    with_crews = wants_crews(net) if options.optimize_repairs is None else options.optimize_repairs
    return read_incident(net, horizon, settings, options.use_mers, with_crews, options.isolation, options.ties)


def solve_incident(
    net: Net, incident: Incident, past: Past | None, options: SearchOptions, clock: Clock, frame: Frame | None = None
) -> FoundPlan:
    """Run the planner. A ``frame`` is a model of the incident that the user may have changed."""
    goal, ac_feasible, solver, phase_model = options
    starts = () if past is None else (last_plan_as_start(past, incident),)
    given_h = incident.damage.repaired_h
    request = Request(incident.problem, incident.unreduced, incident.case, given_h, goal, ac_feasible, solver, starts)

    def plan_of(answer: Answer) -> RestorationPlan:
        plan = restoration_plan(net, replace(incident, problem=answer.problem), answer.checked)
        return plan if past is None else joined(net, incident.case.feeder.branches, past, plan)

    check = None if phase_model is None else PhaseCheck(request, lambda answer: phase_model(plan_of(answer)))
    answer = find_answer(request, clock, frame, check=check)
    verdict = None if check is None else check.verdict(answer)
    return FoundPlan(plan_of(answer), replace(incident, problem=answer.problem), answer, verdict)


def find_restoration(net: Net, model: ModelOptions, options: SearchOptions, clock: Clock) -> FoundPlan:
    """Find the best plan. Given repair times that the crews could keep are tried too, so that it is never worse."""
    past = model.past
    incident = pose_incident(net, model)
    orders_repairs = model.optimize_repairs and incident.problem.outages.crews is not None
    if not (orders_repairs and given_plan_is_workable(net if past is None else net_from(net, past))):
        return solve_incident(net, incident, past, options, clock)

    given_incident = pose_incident(net, replace(model, optimize_repairs=False))
    given = solve_incident(net, given_incident, past, options, clock.part(_GIVEN_ORDER_SHARE))
    found = solve_incident(net, incident, past, options, clock)

    def merit(answer: Answer) -> tuple[bool, bool, float]:
        fails_by_phase = answer.correction is not None and answer.correction.violations
        counts = options.ac_feasible
        return not (counts and answer.checked.failures), not (counts and fails_by_phase), answer.served

    if merit(given.answer) >= merit(found.answer):
        # Only the search over all orders has a bound on the problem that was asked.
        notes = [*given.answer.notes, "No repair order was found that beats the given plan, so that is kept."]
        bound = max(found.answer.bound, given.answer.served)
        found = given._replace(answer=replace(given.answer, bound=bound, proven=found.answer.proven, notes=notes))
    return found._replace(given_order_served_mwh=given.answer.served)
