"""The whole search for a restoration plan: a first plan in AC, a bound, the linear model, and the choice among them."""

import logging
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.errors import SolverError
from pp_mer.optimization.clock import Clock, OutOfTime
from pp_mer.optimization.gap import BOUND_TOLERANCE, checked_upper_bound
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import Solver
from pp_mer.scheduling.bound import most_served
from pp_mer.scheduling.model.build import build
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.plan import Plan, read_plan
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve import valuation
from pp_mer.scheduling.solve.ac_bound.search import BoundSearch
from pp_mer.scheduling.solve.ac_check import CheckedPlan
from pp_mer.scheduling.solve.goal import Goal
from pp_mer.scheduling.solve.milp import translation
from pp_mer.scheduling.solve.milp.postprocessing import postprocess
from pp_mer.scheduling.solve.milp.search import FINE_GAP, MilpSearch, has_few_switches
from pp_mer.scheduling.solve.milp.stages import find_plan
from pp_mer.scheduling.solve.milp.verification import verify
from pp_mer.scheduling.solve.operated.period import PeriodModel
from pp_mer.scheduling.solve.operated.postprocessing import simplified
from pp_mer.scheduling.solve.operated.search import OperatedSearch
from pp_mer.scheduling.solve.operated.setpoints import check_with_fewer_setpoints

logger = logging.getLogger(__name__)

# Each part's share of the time that is left when it begins. What it does not use passes to the next.
_FIRST_PLAN_TIME = 0.6
_TRANSPORT_TIME = 0.5
_BOUND_TIME = 0.9
_FIRST_MODEL_TIME = 0.7  # where the linear model is likely to find a better plan
_MODEL_TIME = 0.85
_LAST_PLAN_TIME = 0.15  # with ac_feasible=False: for a plan of the other search, should the model's not be proven
_TIDYING_RESERVE = 0.05  # of the model's time
_AC_LOOP_RESERVE = 0.2
_TRANSPORT_SLACK = 0.7  # of the slack: what that bound aims at. It may stop a little short
_WORTH_THE_LOOP = 0.02  # of the energy not served: what the AC loop must promise, and then gain

# Work that cannot be cut short is allowed for by its size. The rates are twice those of a present-day core.
_FINISH_S = 0.8  # for the AC check, the tables and the switching order
_FINISH_S_PER_BUS_PERIOD = 3e-4
_MOST_FINISH_SHARE = 0.3
_SIMPLIFY_S_PER_BUS_PERIOD = 2e-3
_MOST_SIMPLIFY_SHARE = 0.2
_MODEL_S_PER_BUS_PERIOD = 3e-3  # to build the linear model, and solve its first relaxation


class Request(NamedTuple):
    """A problem, and what is asked of its plan."""

    problem: Problem  # for the linear model
    whole: Problem  # with nothing lumped
    case: Case
    given_h: Array  # by outage: the repair time that the user gave, or inf
    goal: Goal
    ac_feasible: bool
    solver: str


@dataclass
class Answer:
    """A plan with its AC check, and what is known of all other plans."""

    problem: Problem  # the form of it that the plan is laid out on
    checked: CheckedPlan
    bound: float = math.inf  # weighted MWh that no plan serves more than
    proven: bool = False
    ac_cost: float = 0.0  # the share of the linear plan's weighted MWh that this one does not serve
    notes: list[str] = field(default_factory=list)

    @property
    def served(self) -> float:
        """The weighted MWh that the plan serves."""
        return valuation.served(self.problem, self.checked.plan.share)

    @property
    def distance(self) -> float:
        """The weighted MWh that another plan might serve beyond this one."""
        return self.bound - self.served


def find_answer(request: Request, clock: Clock, frame: Frame | None = None) -> Answer:
    """Search within the clock's time, and leave enough of it to report the plan.

    A ``frame`` is a model that the user may have changed. Its variables get the plan's values.
    """
    planner = _Planner(request, clock, has_own_model=frame is not None)
    if frame is not None:
        answer = planner.for_own_model(frame)
    elif request.ac_feasible:
        answer = planner.in_ac()
    else:
        answer = planner.in_linear_model()
    return planner.with_bound(answer)


class _Planner:
    """The searches of one call, each made when it is first needed."""

    def __init__(self, request: Request, clock: Clock, has_own_model: bool) -> None:
        self._request = request
        self._has_own_model = has_own_model
        self._whole = request.whole
        self._clock = clock
        size = len(self._whole.network.node) * self._whole.horizon.periods
        self._finish_s = min(_FINISH_S + _FINISH_S_PER_BUS_PERIOD * size, _MOST_FINISH_SHARE * clock.limit_s)
        self._simplify_s = min(_SIMPLIFY_S_PER_BUS_PERIOD * size, _MOST_SIMPLIFY_SHARE * clock.limit_s)
        self._all_demand = float(np.maximum(self._whole.weighted_mwh, 0.0).sum())
        self._bound = self._all_demand  # on the weighted MWh served
        self._plans: OperatedSearch | None = None
        self._model: MilpSearch | None = None
        self._looped: Answer | None = None  # the model's plan, after the AC loop
        self._linear_served = 0.0  # by the model's plan, before any AC loop
        self._linear_cost = 0.0  # what the objective takes off that
        self._linear_bound = math.inf  # on the model's objective
        # The linear model is no relaxation of AC: a rating carries more above 1 pu, cables give more Mvar there, and
        # losses can keep a voltage below its upper limit. So it bounds only its own plans.
        self._linear_bound_applies = request.problem.exact and not request.ac_feasible
        self._linear_is_proven = False

    def _time(self, share: float) -> Clock:
        return self._clock.part(share, less_s=self._finish_s + self._simplify_s)

    # The three kinds of call

    def in_ac(self) -> Answer:
        """Find the best plan that holds in AC. The linear model only proposes decisions."""
        plans = self._first_plans(_FIRST_PLAN_TIME)
        if plans.unserved > 0:
            self._improve_and_bound(plans)
        answer = self._operated_answer()
        if answer.checked.failures > plans.best.failures:
            # pandapower sees something that the compiled model does not, so let the AC loop correct for it.
            self._solve_model(build(self._request.problem), self._time(1.0), strict=False, reserve=_AC_LOOP_RESERVE)
            return self._better(self._verified()[0], answer)
        # A plan of the AC loop has not been simplified, so it must be clearly better.
        if self._looped is not None and self._looped.served > plans.served + _WORTH_THE_LOOP * plans.unserved:
            return self._looped
        return answer

    def _improve_and_bound(self, plans: OperatedSearch) -> None:
        goal = self._request.goal
        bounds = BoundSearch(plans, lambda: self._slack(plans.served))
        self._bound = bounds.bound

        def served() -> float:
            return plans.served if self._looped is None else max(plans.served, self._looped.served)

        def distance() -> float:
            return self._bound - served()

        def consult_model(time_share: float) -> None:
            self._solve_model_in_time(time_share)
            self._follow_model()
            if plans.served < self._linear_served - _WORTH_THE_LOOP * plans.unserved and has_few_switches(
                self._request.problem
            ):
                self._run_ac_loop()
            plans.improve(self._time(0.5))

        model_first = self._suits_the_model
        # Such a model is worth solving for the last tenth of a percent, even if the default goal is met.
        if model_first and distance() > min(self._slack(plans.served), (goal.gap or FINE_GAP) * plans.served):
            consult_model(_FIRST_MODEL_TIME)
        self._prove(bounds, served())
        if distance() > self._slack(plans.served) and not model_first:
            consult_model(_MODEL_TIME)

    def _prove(self, bounds: BoundSearch, served: float) -> None:
        """Lower the bound in AC until a plan that serves so much is near enough to it."""
        slack = self._slack(served)
        self._bound = min(self._bound, bounds.bound)
        # The transport relaxation knows crews and whole loads, and is the quicker one where the routes are the question.
        if self._bound - served > slack and self._suits_the_model:
            self._bound_by_transport(_TRANSPORT_TIME, enough_mwh=served + _TRANSPORT_SLACK * slack)
        if self._bound - served > slack:
            bounds.tighten(self._time(_BOUND_TIME), known=self._bound)
            self._bound = min(self._bound, bounds.bound)

    def _bound_by_transport(self, time_share: float, enough_mwh: float | None = None) -> None:
        request = self._request
        time = self._time(time_share)
        if self._model_fits(time):
            found_mwh = most_served(request.problem, time.left_s, request.solver, enough_mwh=enough_mwh)
            self._bound = min(self._bound, found_mwh)

    def in_linear_model(self) -> Answer:
        """Find the best plan of the linear model. One that holds in AC stands in if that serves more."""
        problem = self._request.problem
        if not has_few_switches(problem):
            self._first_plans(_FIRST_PLAN_TIME / 2)
        self._solve_model_in_time(1 - _LAST_PLAN_TIME if problem.exact else 0.6)
        linear = None
        if self._model is not None and self._model.best.x is not None:
            self._model.solver.strict = False
            linear, _ = self._verified()
        if not (self._linear_is_proven and problem.exact):
            plans = self._plans or self._first_plans(0.7)
            self._bound = BoundSearch(plans, lambda: 0.0).bound  # with no cuts, it holds for the linear model too
            if not problem.exact:
                self._bound_by_transport(0.7)
            if linear is None or plans.best.value > valuation.plan_value(problem, linear.checked.plan):
                return self._operated_answer()
        assert linear is not None
        return linear

    def for_own_model(self, frame: Frame) -> Answer:
        """Solve the user's model. A plan of the other search is taken only if that model admits it, and prefers it."""
        ac_feasible = self._request.ac_feasible
        self._first_plans(_FIRST_PLAN_TIME / 2)
        reserve = _AC_LOOP_RESERVE if ac_feasible else _TIDYING_RESERVE
        model = self._solve_model(frame, self._time(0.9), strict=False, reserve=reserve)
        if ac_feasible:
            self._follow_model()
        answer, x = self._verified()
        if ac_feasible:
            operated = self._operated_answer()
            admitted = self._admitted(operated.checked.plan)
            if admitted is not None:
                gain = model.matrix.gain @ (admitted - x) + valuation.operation_cost(self._whole)
                if (-operated.checked.failures, gain) >= (-answer.checked.failures, 0.0):
                    answer = operated
                    x = admitted
        model.matrix.assign(x)
        if (plans := self._plans) is not None and ac_feasible and plans.unserved > 0:
            self._prove(BoundSearch(plans, lambda: self._slack(plans.served)), answer.served)
        return answer

    # The plans that hold in AC from the start

    def _first_plans(self, time_share: float) -> OperatedSearch:
        request = self._request
        self._clock.enter_stage("Finding a first plan")
        model = PeriodModel(self._whole, request.case)
        started_s = self._clock.elapsed_s
        self._plans = OperatedSearch(model, request.given_h)
        if model.was_compiled_now:  # that happens once after installation, and must not cost the first user the plan
            self._clock.limit_s += self._clock.elapsed_s - started_s
        self._plans.improve(self._time(time_share))
        return self._plans

    def _follow_model(self) -> None:
        """Dispatch the decisions of the linear model's plan in AC."""
        assert self._plans is not None
        if (plan := self._model_plan()) is not None:
            self._plans.follow(self._time(1.0), *translation.on_unreduced(plan, self._request.problem, self._whole))

    def _operated_answer(self) -> Answer:
        plans = self._plans
        assert plans is not None
        self._clock.enter_stage("Simplifying the plan")
        # Simplifying must not undo a proof. Where there is none, it may still use up a small part of the slack.
        slack = self._slack(plans.served)
        room = slack - (self._bound - plans.served)
        most_loss = min(room / 2, slack / 10) if room >= 0 else slack / 10
        in_time = Clock(max(self._clock.left_s - self._finish_s, self._finish_s / 4))
        outcome = simplified(plans.model, plans.best, most_loss, in_time.is_up)
        self._clock.enter_stage("AC check")
        checked = check_with_fewer_setpoints(self._whole, self._request.case, outcome.plan, most_loss, in_time.is_up)
        return Answer(self._whole, checked)

    # The linear model

    @property
    def _suits_the_model(self) -> bool:
        """Whether the problem has few switches, or choices or limits that the master of the AC bound leaves out."""
        settings = self._whole.settings
        has_crews = self._whole.outages.crews is not None
        has_hidden_choices = has_crews or settings.pickup == "whole" or settings.max_switch_operations is not None
        return has_hidden_choices or has_few_switches(self._request.problem)

    def _model_fits(self, time: Clock) -> bool:
        problem = self._request.problem
        return time.left_s > _MODEL_S_PER_BUS_PERIOD * len(problem.network.node) * problem.horizon.periods

    def _solve_model_in_time(self, time_share: float) -> None:
        """Build and solve the linear model, as far as the time allows."""
        time = self._time(time_share)
        if not self._model_fits(time):
            return
        try:
            self._solve_model(build(self._request.problem), time, strict=True, reserve=_TIDYING_RESERVE)
        except OutOfTime:
            logger.info("The time for the linear model is up")
        except SolverError:  # it may have been cut short, or lack what AC allows. The other search always has a plan
            logger.info("The linear model has no plan to offer")

    def _solve_model(self, frame: Frame, time: Clock, strict: bool, reserve: float) -> MilpSearch:
        request = self._request
        matrix = Matrix(frame.model)
        solver = Solver(matrix, request.solver, time.left_s, time.report, strict=strict)
        # In AC the model only proposes decisions, and need not prove anything about the energy not served.
        unserved_gap = None if request.ac_feasible else request.goal.unserved_gap
        model = self._model = MilpSearch(frame, solver, request.goal.gap, unserved_gap)
        try:
            first = None if self._plans is None else translation.in_model(self._plans.best.plan, self._whole, model)
            find_plan(model, request.given_h, reserve, first)
            self._linear_is_proven = model.gap_is_closed and not model.bound_was_invalid
            if not (request.ac_feasible and strict):
                postprocess(model)
        finally:
            self._linear_bound = model.bound
            if (plan := self._model_plan()) is not None:
                self._linear_served = valuation.served(request.problem, plan.share)
                self._linear_cost = self._linear_served - model.best.value
        return model

    def _model_plan(self) -> Plan | None:
        model = self._model
        if model is None or model.best.x is None:
            return None
        return read_plan(model.problem, model.columns, model.best.x, model.low, model.high)

    def _verified(self) -> tuple[Answer, Array]:
        """Check the model's plan in AC and, if that is asked for, tighten the model until it holds."""
        assert self._model is not None
        checked, x = verify(self._model, self._request.case, repair=self._request.ac_feasible)
        return Answer(self._request.problem, checked, notes=list(self._model.notes)), x

    def _run_ac_loop(self) -> None:
        """Tighten the model until its plan holds. That plans the batteries anew, which dispatching it in AC cannot."""
        model = self._model
        assert model is not None
        model.solver.limit_s = model.solver.elapsed_s + self._time(0.7).left_s
        try:
            postprocess(model)
            answer, _ = self._verified()
        except OutOfTime:
            return
        self._follow_model()
        plan = answer.checked.plan
        ends_normal = not valuation.abnormal(answer.problem, plan)[plan.repaired.all(axis=1)].any()
        if ends_normal and not answer.checked.failures:
            self._looped = answer

    def _admitted(self, plan: Plan) -> Array | None:
        """Return the model's solution with a plan's decisions and shares; None if the user's constraints rule it out."""
        model = self._model
        assert model is not None
        matrix = model.matrix
        x = translation.in_model(plan, self._whole, model)
        held = model.connections | model.repairs | model.switches | model.columns.share.mask()
        if ((x < matrix.low - 1e-9) | (x > matrix.high + 1e-9))[held].any():
            return None
        # The AC check has judged the ratings and the voltages, and may allow more than the linear model does.
        physics = matrix.rows_with(Role.THERMAL_LIMIT, Role.VOLTAGE_DROP)
        task = model.all_open()._replace(low=np.where(held, x, matrix.low), high=np.where(held, x, matrix.high))
        solver = Solver(matrix, self._request.solver)
        found = solver.solve(task).x
        return solver.solve(task._replace(rows=~physics)).x if found is None else found

    # What may be claimed

    def _slack(self, served: float) -> float:
        return self._request.goal.allowed_gap(served, self._all_demand)

    @staticmethod
    def _better(one: Answer, other: Answer) -> Answer:
        return max(one, other, key=lambda answer: (-answer.checked.failures, answer.served))

    def _tightest_bound(self, problem: Problem, plan: Plan) -> float:
        """Return the tightest bound that holds for the user's problem, given its best plan."""
        # The model bounds the energy served less the costs, so this is for plans that cost no more than this one.
        cost = self._linear_cost if self._has_own_model else valuation.model_cost(problem, plan)
        linear_bound = self._linear_bound + cost
        is_beaten = valuation.served(problem, plan.share) > linear_bound + BOUND_TOLERANCE * self._all_demand
        return min(self._bound, linear_bound) if self._linear_bound_applies and not is_beaten else self._bound

    def with_bound(self, answer: Answer) -> Answer:
        """Add to an answer what is known of all other plans."""
        request = self._request
        served = answer.served
        holds = not answer.checked.failures
        if holds:  # a plan that breaks a limit can serve more than any that does not
            self._bound = checked_upper_bound(self._bound, served, trivial=self._all_demand, scale=self._all_demand)
        answer.bound = max(self._tightest_bound(answer.problem, answer.checked.plan), served)
        if request.ac_feasible:
            answer.proven = holds and request.goal.is_met(served, answer.bound, self._all_demand)
            answer.ac_cost = max(1 - served / self._linear_served, 0.0) if self._linear_served else 0.0
        else:
            # Tidying may give up a trifle of the objective, which does not undo a proof.
            by_model = self._linear_is_proven and self._linear_bound_applies and request.goal.unserved_gap is None
            answer.proven = by_model or request.goal.is_met(served, answer.bound, self._all_demand)
        return answer
