"""The stages of the search: repair order, routes on a relaxation, switches, and the whole model if a gap is left.

Every bound comes from a relaxation of the whole model, and every plan satisfies all of it.
"""

import math

import numpy as np

from pp_mer.common.types import Array
from pp_mer.errors import SolverError
from pp_mer.optimization.clock import Clock, OutOfTime
from pp_mer.optimization.solver import Task
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.solve import sequences
from pp_mer.scheduling.solve.milp.relaxation import linear_relaxation, solve_relaxation
from pp_mer.scheduling.solve.milp.rounding import radial
from pp_mer.scheduling.solve.milp.search import MilpSearch
from pp_mer.scheduling.solve.milp.switching import SOLVE_SHARE, set_switches
from pp_mer.scheduling.solve.operated.period import PeriodModel

# Each stage's share of the time that is left when it begins. What it does not use passes to the next.
_REPAIR_ORDER_TIME = 0.35
_FIXED_ORDER_TIME = 0.7  # routes and switches for that one order
_ANY_ORDER_TIME = 0.9  # routes, repairs and switches together
_ROUTING_TIME = 0.75  # of each of those two; the rest is for the switches
_ORDER_TRIAL_TIME = 0.25  # for valuing one repair order
_POST_PROCESSING_TIME = 0.05  # is left over

_TARGET_SHARE = 0.99  # of the gap: a plan this near to the bound is inside the gap, whatever the rounding
_FALLBACK_NODES = 100  # the fallback has no time limit, so a count of nodes ends it
_ANY_VALUE = -1e300  # as a target: the first plan will do


class NoPlanError(SolverError):
    """The model has no solution."""


def find_plan(search: MilpSearch, periods: PeriodModel, given_h: Array, first: Array | None = None) -> None:
    """Search until the gap is closed or the time is nearly up. Only a strict solver may end with no plan.

    ``given_h`` holds the repair times that the user gave, by outage. Their order is one of those tried.
    ``periods`` moves the open points. ``first`` holds the decisions of a plan to begin with.
    """
    reserved_s = _POST_PROCESSING_TIME * search.solver.left_s

    def left_s() -> float:
        return search.solver.left_s - reserved_s

    search.offer_bound(search.all_demand)
    if first is not None:
        decisions = search.connections | search.repairs | search.switches
        search.offer(search.complete(search.fixing(first, decisions, gap=search.allowed_gap / 2, seconds=left_s() / 2)))
    repairs_only = np.zeros(len(search.low))  # a plan in which no MER moves
    if search.problem.outages.crews is not None:
        repairs_only = _order_repairs(search, given_h, _REPAIR_ORDER_TIME * left_s())
        # This gives a good plan early. Its bound holds for one order only, and is not kept.
        _route_and_switch(search, periods, search.fixing(repairs_only, search.repairs), _FIXED_ORDER_TIME * left_s())
    if not search.gap_is_closed:
        bound = _route_and_switch(search, periods, search.all_open(), _ANY_ORDER_TIME * left_s())
        search.offer_bound(bound)
    if not search.gap_is_closed and search.bound > -math.inf:
        _close_gap(search, left_s())
    if search.best.x is None or (first is None and not search.gap_is_closed and not search.solver.is_up()):
        _fall_back(search, repairs_only)


def _target(search: MilpSearch, bound: float) -> float:
    """Return the value from which a plan is within the gap of this bound."""
    return bound - _TARGET_SHARE * search.allowed_gap_at(bound - search.allowed_gap_at(bound))


def _order_repairs(search: MilpSearch, given_h: Array, seconds: float) -> Array:
    """Choose a repair order with the fleet relaxed, and return an ``x`` in which only the crews act."""
    search.enter_stage("Ordering the repairs")
    problem = search.problem
    orders = sequences.good_orders(problem, given_h, search.solver.part(_REPAIR_ORDER_TIME / 2).is_up)
    candidates = [sequences.repair_values(problem, search.columns, routes) for routes in orders]
    relaxed = solve_relaxation(search, search.all_open(), search.columns.repaired.mask(), seconds)
    search.offer_bound(relaxed.bound)  # valid, since nothing was fixed
    if relaxed.x is not None:
        candidates.append(_with_crew_routes(search, relaxed.x) * search.repairs)

    def relaxed_value(x: Array) -> float:
        task = search.fixing(x, search.repairs)
        return search.solver.solve(linear_relaxation(search, task, _ORDER_TRIAL_TIME * search.solver.left_s)).value

    return max(candidates, key=relaxed_value)


def _with_crew_routes(search: MilpSearch, relaxed: Array) -> Array:
    """Give the crews real routes, which take the jobs in the order of their repair times in a relaxed plan."""
    outages = search.problem.outages
    assert outages.crews is not None
    periods_in_service = search.columns.repaired.table(relaxed, outage=len(outages.branch))[outages.crews.jobs]
    routes = sequences.in_order(outages.crews, np.argsort(-periods_in_service, kind="stable"))
    return np.where(search.repairs, sequences.repair_values(search.problem, search.columns, routes), relaxed)


def _route_and_switch(search: MilpSearch, periods: PeriodModel, task: Task, seconds: float) -> float:
    """Route the fleet with the switches relaxed, then set the switches. Return a bound on the plans of this task."""
    clock = Clock(seconds)
    search.enter_stage("Routing the fleet")
    binary = search.connections | search.columns.repaired.mask()
    relaxed = solve_relaxation(search, task, binary, _ROUTING_TIME * seconds)
    if relaxed.x is None or relaxed.value <= search.best.value:
        return relaxed.bound

    search.enter_stage("Setting the switches")
    routed = relaxed
    if (task.low < task.high)[search.repairs].any():  # the crews' real routes may be slower than the relaxed ones
        with_routes = search.fixing(_with_crew_routes(search, relaxed.x), search.connections | search.repairs)
        routed = search.solver.solve(linear_relaxation(search, with_routes, seconds))
    if routed.x is not None:
        # Stop at a plan that closes the gap, or that is about all that these routes can give.
        closes_gap = _target(search, min(relaxed.bound, search.bound))
        target = min(closes_gap, routed.value - SOLVE_SHARE * search.allowed_gap)
        set_switches(search, periods, routed.x, target, clock)
    return relaxed.bound


def _close_gap(search: MilpSearch, seconds: float) -> None:
    """Hand the whole model to the solver, starting from the incumbent."""
    search.enter_stage("Closing the gap")
    task = search.all_open(
        start=search.best.x, seconds=seconds, gap=search.allowed_gap, target=_target(search, search.bound)
    )
    found = search.complete(task)
    search.offer(found)
    search.offer_bound(found.bound)  # valid, since nothing was fixed


def _fall_back(search: MilpSearch, repairs_only: Array) -> None:
    """Offer the plan in which only the crews act. If no plan at all keeps the voltage limits, lift them."""
    x = radial(search.frame, search.matrix, repairs_only, ties=False)
    decisions = search.connections | search.repairs | search.switches | search.columns.master.mask()
    no_action = search.fixing(x, decisions, gap=search.allowed_gap, nodes=_FALLBACK_NODES)
    search.offer(search.complete(no_action))
    if search.best.x is None:  # a constraint of the user's may rule that plan out
        search.offer(search.complete(search.all_open(target=_ANY_VALUE)))
    if search.best.x is None and search.lift_voltage_limits():
        rows = ~search.matrix.rows_with(Role.VOLTAGE_DROP)
        search.offer(search.complete(search.fixing(x, no_action.low == no_action.high, rows=rows)))
    if search.best.x is None and search.solver.is_up() and search.solver.strict:
        raise OutOfTime
    if search.best.x is None:
        raise NoPlanError(
            "The model has no solution, not even that of doing nothing. Check constraints that you added, "
            "and the lower limits on net.ext_grid (min_p_mw, min_q_mvar)."
        )
