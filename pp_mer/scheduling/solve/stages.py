"""The stages that ``planner`` puts in a row. They share the best plans so far, and a bound on all plans."""

import logging
import math
from contextlib import suppress

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.clock import Clock, OutOfTime
from pp_mer.optimization.gap import BOUND_TOLERANCE, checked_upper_bound
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import Solver
from pp_mer.scheduling.bound import most_served
from pp_mer.scheduling.model.build import build
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.solve import ac_check, valuation
from pp_mer.scheduling.solve.ac_bound.master import RoutingMaster
from pp_mer.scheduling.solve.ac_bound.search import BoundSearch
from pp_mer.scheduling.solve.milp import translation
from pp_mer.scheduling.solve.milp.postprocessing import postprocess
from pp_mer.scheduling.solve.milp.search import FINE_GAP, MilpSearch, has_few_switches
from pp_mer.scheduling.solve.milp.stages import NoPlanError, find_plan
from pp_mer.scheduling.solve.milp.verification import verify
from pp_mer.scheduling.solve.operated.period import PeriodModel
from pp_mer.scheduling.solve.operated.postprocessing import with_fewer_actions
from pp_mer.scheduling.solve.operated.search import LocalSearch
from pp_mer.scheduling.solve.operated.setpoints import check_with_fewer_setpoints
from pp_mer.scheduling.solve.operated.starts import Start, as_it_stands
from pp_mer.scheduling.solve.request import Answer, Request

logger = logging.getLogger(__name__)

# A stage gets one of these shares of the time that is left when it begins, or all if it is the last to search.
MAIN_SHARE = 0.7
MINOR_SHARE = 0.3

# Work that cannot be cut short is allowed for by its size. The rates are twice those of a present-day core.
_FINISH_S = 0.8  # for the AC check, the tables and the switching order
_FINISH_S_PER_BUS_PERIOD = 3e-4
_POST_PROCESS_S_PER_BUS_PERIOD = 1e-3
_MOST_POST_PROCESS_SHARE = 0.1
_MILP_S_PER_BUS_PERIOD = 3e-3  # to build it, and solve its first relaxation
_ROUTES_PER_BUS = 4  # so many pairs of a MER's stations add as many variables as a bus
_LEAST_S = 1.0  # for the first bound and for correcting a plan that fails, however little time is left

_TRANSPORT_AIM = 0.7  # of the allowed gap. That bound may stop a little short of its aim
_CLEAR_GAIN = 0.02  # of the energy not served: what correcting the MILP's plan must promise, and then gain


class Stages:
    """The state of one search, which begins with a plan by switching alone. Each public method is a stage."""

    def __init__(self, request: Request, clock: Clock) -> None:
        self.request = request
        self._clock = clock
        self._unreduced = request.unreduced
        size = len(self._unreduced.network.node) * self._unreduced.horizon.periods
        self._finish_s = min(_FINISH_S + _FINISH_S_PER_BUS_PERIOD * size, MINOR_SHARE * clock.limit_s)
        post_process_s = min(_POST_PROCESS_S_PER_BUS_PERIOD * size, _MOST_POST_PROCESS_SHARE * clock.limit_s)
        self._reserved_s = self._finish_s + post_process_s
        self._all_demand = float(np.maximum(self._unreduced.weighted_mwh, 0.0).sum())
        self._bound = self._all_demand  # on the weighted MWh served

        self._plans = self._first_plans()
        self._has_searched = False
        self._starts: list[Answer] = []  # those of the request's that hold as they stand
        self._corrected: Answer | None = None  # the MILP's plan, made to hold in AC
        self._master: RoutingMaster | None = None
        self._milp: MilpSearch | None = None
        # The MILP as it was solved, before any correction.
        self._milp_served = 0.0
        self._milp_bound = math.inf  # on its objective
        self.milp_is_proven = False  # for the unreduced problem
        # Of the user's own model only:
        self._own_served: float | None = None
        self._own_cost: float | None = None  # what its objective takes off the weighted MWh served

    def _time(self, share: float) -> Clock:
        return self._clock.part(share, less_s=self._reserved_s)

    @property
    def _served(self) -> float:
        """The weighted MWh of the best plan that could be returned."""
        if self._own_served is not None:
            return self._own_served
        others = [*self._starts, self._corrected]
        return max([self._plans.served, *(answer.served for answer in others if answer is not None)])

    @property
    def _allowed_gap(self) -> float:
        return self.request.goal.allowed_gap(self._served, self._all_demand)

    def _gap_exceeds(self, mwh: float) -> bool:
        return self._plans.unserved > 0 and self._bound - self._served > mwh

    # Plans that hold in AC from the start

    def _first_plans(self) -> LocalSearch:
        """Plan with switching alone. That is done however little time there is."""
        self._clock.enter_stage("Finding a first plan")
        model = PeriodModel(self._unreduced, self.request.case)
        started_s = self._clock.elapsed_s
        plans = LocalSearch(model, self.request.given_h)
        if model.was_compiled_now:  # that happens once after installation, and must not cost the first user the plan
            self._clock.limit_s += self._clock.elapsed_s - started_s
        return plans

    def take_up_starts(self) -> None:
        """Check each of the request's starts as it stands, and give its decisions to the local search."""
        for start in self.request.starts:
            self._keep_if_it_holds(start)
            self._plans.follow(start)

    def search_locally(self, time_share: float) -> None:
        """Improve the routes of the MERs and the crews, and under a cap the choice of switches."""
        self._plans.improve(self._time(time_share))
        self._has_searched = True

    def _keep_if_it_holds(self, start: Start) -> None:
        plan = as_it_stands(self._unreduced, start, self._plans.routes_of(start))
        if plan is not None:
            checked = ac_check.check(self._unreduced, self.request.case, plan)
            if not checked.failures and checked.supplies_its_loads(self._unreduced):
                self._starts.append(Answer(self._unreduced, checked))

    def post_process(self) -> Answer:
        """Remove the operator actions that gain little from the best plan, and check it in pandapower."""
        plans = self._plans
        # The MILP's corrected plan keeps such actions, so it must be clearly better.
        if self._corrected is not None and self._corrected.served > plans.served + _CLEAR_GAIN * plans.unserved:
            return self._corrected
        self._clock.enter_stage("Post-processing the plan")
        # This must not undo a proof. Where there is none, it may still use up a small part of the allowed gap.
        allowed_gap = self.request.goal.allowed_gap(plans.served, self._all_demand)
        unused_gap = allowed_gap - (self._bound - plans.served)
        most_loss = min(unused_gap / 2, allowed_gap / 10) if unused_gap >= 0 else allowed_gap / 10
        time = Clock(max(self._clock.left_s - self._finish_s, self._finish_s / 4))
        plan = with_fewer_actions(plans.model, plans.best, most_loss, time.is_up).plan
        self._clock.enter_stage("AC check")
        checked = check_with_fewer_setpoints(self._unreduced, self.request.case, plan, most_loss, time.is_up)
        return Answer(self._unreduced, checked)

    # The MILP

    def follow_milp(self) -> None:
        """Solve the MILP where it helps, dispatch its decisions in AC, and search locally from there.

        If dispatching loses much, its plan is corrected until it holds instead, which also plans the batteries anew.
        """
        # Such a model is solved for the last tenth of a percent, even if the default goal is met.
        fine_gap = (self.request.goal.gap or FINE_GAP) * self._served
        if not (self._milp_helps and self._gap_exceeds(min(self._allowed_gap, fine_gap))):
            return
        if not self._solve_in_time(self._time(MAIN_SHARE)):
            return
        plans = self._plans
        self._dispatch_milp_plan()
        loses_much = plans.served < self._milp_served - _CLEAR_GAIN * plans.unserved
        if loses_much and has_few_switches(self.request.problem):
            corrected = self._correct_in_time(self._time(MAIN_SHARE))
            if corrected is not None:
                self._dispatch_milp_plan()
                ends_normal = valuation.is_normal_once_repaired(corrected.problem, corrected.checked.plan)
                self._corrected = corrected if ends_normal and not corrected.checked.failures else None
        plans.improve(self._time(MINOR_SHARE))

    def correct_by_milp(self, answer: Answer) -> Answer:
        """If pandapower sees a violation that the compiled model does not, let the MILP correct for it."""
        if answer.checked.failures <= self._plans.best.failures:
            return answer
        time = Clock(max(self._clock.left_s - self._finish_s, MINOR_SHARE * self._clock.limit_s, _LEAST_S))
        corrected = self._correct_in_time(time) if self._solve_in_time(time.part(MAIN_SHARE)) else None
        return answer if corrected is None else max(corrected, answer, key=_fewest_failures_then_most_served)

    def solve_linear_model(self) -> Answer | None:
        """Solve the MILP for its own sake, and give its plan an AC verdict. Return None if there is none in time."""
        is_last_to_search = self._has_searched and self.request.problem.exact
        if not self._solve_in_time(self._time(1.0 if is_last_to_search else MAIN_SHARE)):
            return None
        assert self._milp is not None
        self._milp.solver.strict = False
        return self._verify()[0]

    def better_of_linear_and_local(self, linear: Answer | None) -> Answer:
        """Choose between the MILP's plan and that of the local search, by their values."""
        if linear is None or self._plans.best.value > valuation.plan_value(linear.problem, linear.checked.plan):
            return self.post_process()
        return linear

    def solve_own_model(self, frame: Frame) -> Answer:
        """Solve and correct the user's model, and set its variables.

        No other plan is known to keep its constraints, so the time limit yields until it has one.
        """
        request = self.request
        milp = self._solve(frame, self._time(MAIN_SHARE), strict=False)
        self._own_cost = self._milp_served - milp.best.value
        milp.solver.limit_s = milp.solver.elapsed_s + self._time(MAIN_SHARE).left_s
        postprocess(milp)
        if request.ac_feasible:
            self._dispatch_milp_plan()
        answer, x = self._verify()
        if request.ac_feasible:
            local = self.post_process()
            local_x = translation.admitted(local.checked.plan, self._unreduced, milp)
            if local_x is not None:
                gain = milp.matrix.gain @ (local_x - x) + valuation.operation_cost(self._unreduced)
                if (-local.checked.failures, gain) >= (-answer.checked.failures, 0.0):
                    answer = local
                    x = local_x
        milp.matrix.assign(x)
        self._own_served = answer.served
        return answer

    @property
    def _milp_helps(self) -> bool:
        """Whether the problem has few switches, or choices or limits that the local search is weak at."""
        settings = self._unreduced.settings
        has_crews = self._unreduced.outages.crews is not None
        has_hard_choices = has_crews or settings.pickup == "whole" or settings.max_switch_operations is not None
        return has_hard_choices or has_few_switches(self.request.problem)

    def _milp_fits(self, time: Clock) -> bool:
        """Tell whether there is time to build the MILP, which cannot be cut short."""
        problem = self.request.problem
        routes = sum(len(source.places) ** 2 for source in problem.sources if source.vehicle is not None)
        buses = max(len(problem.network.node), routes / _ROUTES_PER_BUS)
        return time.left_s > _MILP_S_PER_BUS_PERIOD * buses * problem.horizon.periods

    def _solve_in_time(self, time: Clock) -> bool:
        """Build and solve the MILP as far as the time allows, and tell whether it has a plan."""
        if not self._milp_fits(time):
            return False
        try:
            milp = self._solve(build(self.request.problem), time, strict=True)
            if not self.request.ac_feasible:
                postprocess(milp)
        except OutOfTime:
            logger.info("The time for the MILP is up")
        except NoPlanError:  # it may lack what AC allows, and the local search always has a plan
            logger.info("The MILP has no plan")
        return self._milp is not None and self._milp.best.x is not None

    def _solve(self, frame: Frame, time: Clock, strict: bool) -> MilpSearch:
        request = self.request
        solver = Solver(Matrix(frame.model), request.solver, time.left_s, time.report, strict=strict)
        # In AC the model only proposes decisions, and need not prove anything about the energy not served.
        unserved_gap = None if request.ac_feasible else request.goal.unserved_gap
        milp = self._milp = MilpSearch(frame, solver, request.goal.gap, unserved_gap)
        first = translation.in_model(self._plans.best.plan, self._unreduced, milp) if self._has_searched else None
        try:
            find_plan(milp, self._plans.model, request.given_h, first)
        except OutOfTime:
            if milp.best.x is None:
                raise
        milp.check_bound()
        self._milp_bound = milp.bound
        self._milp_served = valuation.served(request.problem, milp.best_plan().share)
        self.milp_is_proven = milp.gap_is_closed and not milp.bound_was_invalid and request.problem.exact
        return milp

    def _dispatch_milp_plan(self) -> None:
        assert self._milp is not None
        start = translation.on_unreduced(self._milp.best_plan(), self.request.problem, self._unreduced)
        self._plans.follow(start)

    def _correct_in_time(self, time: Clock) -> Answer | None:
        milp = self._milp
        assert milp is not None
        milp.solver.limit_s = milp.solver.elapsed_s + time.left_s
        try:
            postprocess(milp)
            return self._verify()[0]
        except OutOfTime:
            return None

    def _verify(self) -> tuple[Answer, Array]:
        assert self._milp is not None
        checked, x = verify(self._milp, self.request.case, repair=self.request.ac_feasible)
        return Answer(self.request.problem, checked, notes=list(self._milp.notes)), x

    # Bounds

    def bound_without_losses(self) -> None:
        """Route the fleet, in fractions, over islands with no losses and no limits. That bounds the MILP too."""
        if self._plans.unserved <= 0:
            return
        time = Clock(max(self._time(MINOR_SHARE).left_s, _LEAST_S))
        with suppress(OutOfTime):
            self._master = RoutingMaster(self._unreduced, self._plans.best.plan, time)
            self._bound = min(self._bound, self._master.program.solve_linear(time.left_s).bound)

    def bound_by_transport(self) -> None:
        """Bound by ratings alone, but with crews and whole loads. It is the quicker where routes are the question."""
        request = self.request
        if request.ac_feasible:
            is_due = self._milp_helps and self._gap_exceeds(self._allowed_gap)
            enough_mwh = self._served + _TRANSPORT_AIM * self._allowed_gap
        else:
            is_due = not request.problem.exact  # else the MILP's own bound is tighter
            enough_mwh = None
        time = self._time(MAIN_SHARE)
        if is_due and self._milp_fits(time):
            found_mwh = most_served(request.problem, time.left_s, request.solver, enough_mwh=enough_mwh)
            self._bound = min(self._bound, found_mwh)

    def bound_by_cuts(self) -> None:
        """Add the islands' losses, voltages, ratings and radiality to the first bound, as Benders cuts.

        Its routes are tried in AC on the way. They move several MERs at once, which the local search cannot.
        """
        if self._master is not None and self._gap_exceeds(self._allowed_gap):
            plans = self._plans
            served = max(self._served, plans.served)  # no bound gets below either
            search = BoundSearch(self._master, plans.model, plans.best.plan, served, self._allowed_gap)
            self._bound = min(self._bound, search.run(self._time(1.0), self._bound, self._try_routes))

    def _try_routes(self, place: Array, p_mw: Array) -> tuple[Plan, float]:
        plans = self._plans
        plans.follow(Start(place, p_mw, plans.best.plan.share))
        return plans.best.plan, max(self._served, plans.served)

    # What may be claimed

    def conclude(self, answer: Answer) -> Answer:
        """Return a start in place of an answer that is no better, and add what is known of all other plans."""
        request = self.request
        for start in self._starts:
            if not self._beats(answer, start):
                answer = start
        served = answer.served
        holds = not answer.checked.failures
        if holds:  # a plan that breaks a limit can serve more than any that does not
            self._bound = checked_upper_bound(self._bound, served, trivial=self._all_demand, scale=self._all_demand)
        if request.ac_feasible:
            # The MILP is no relaxation of AC: a rating carries more above 1 pu, cables give more Mvar there, and losses
            # can keep a voltage below its upper limit. So its bound is not used.
            answer.bound = max(self._bound, served)
            answer.proven = holds and request.goal.is_met(served, answer.bound, self._all_demand)
            answer.ac_cost = max(1 - served / self._milp_served, 0.0) if self._milp_served else 0.0
        else:
            answer.bound = max(min(self._bound, self._bound_by_milp(answer)), served)
            # Post-processing may give up a trifle of the objective, which does not undo a proof.
            by_milp = self.milp_is_proven and request.goal.unserved_gap is None
            answer.proven = by_milp or request.goal.is_met(served, answer.bound, self._all_demand)
        return answer

    def _beats(self, answer: Answer, start: Answer) -> bool:
        """Tell whether an answer serves no less than a start, and has the higher value."""
        if self.request.ac_feasible and answer.checked.failures:
            return False
        rounding = valuation.operation_cost(self._unreduced) / 2
        value, start_value = (valuation.plan_value(each.problem, each.checked.plan) for each in (answer, start))
        return answer.served >= start.served - rounding and value > start_value + rounding

    def _bound_by_milp(self, answer: Answer) -> float:
        """Return the MILP's bound on the plans that cost no more than this one; inf where it does not apply."""
        cost = valuation.model_cost(answer.problem, answer.checked.plan) if self._own_cost is None else self._own_cost
        bound = self._milp_bound + cost
        is_beaten = answer.served > bound + BOUND_TOLERANCE * self._all_demand  # by a plan in AC, which may do that
        return bound if self.request.problem.exact and not is_beaten else math.inf


def _fewest_failures_then_most_served(answer: Answer) -> tuple[int, float]:
    return -answer.checked.failures, answer.served
