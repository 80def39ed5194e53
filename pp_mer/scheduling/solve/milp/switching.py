"""Integer switch states for the routes of a relaxed plan: by rounding, and then by branch exchange."""

from pp_mer.common.types import Array
from pp_mer.optimization.clock import Clock
from pp_mer.scheduling.plan import read_plan
from pp_mer.scheduling.solve.milp import translation
from pp_mer.scheduling.solve.milp.rounding import radial
from pp_mer.scheduling.solve.milp.search import MilpSearch
from pp_mer.scheduling.solve.operated.period import PeriodModel
from pp_mer.scheduling.solve.operated.starts import after_branch_exchange

SOLVE_SHARE = 0.25  # of the allowed gap: that of one solve. Less gives better plans, more slowly.
LEAST_SOLVE_S = 5.0  # a solve with less time would seldom return a plan


def set_switches(search: MilpSearch, periods: PeriodModel, relaxed: Array, target: float, clock: Clock) -> None:
    """Offer the search plans with the routes and repairs of ``relaxed``, until one reaches ``target``.

    Rounding does not see which open points overload a feeder. The compiled power flow of ``periods`` does.
    """
    rounded = radial(search.frame, search.matrix, relaxed)
    _offer_with_dispatch(search, rounded, clock)
    if search.best.value >= target or clock.is_up():
        return
    unreduced = periods.problem
    plan = read_plan(search.problem, search.columns, rounded, search.low, search.high)
    start = translation.on_unreduced(plan, search.problem, unreduced)
    exchanged = translation.in_model(after_branch_exchange(periods, start), unreduced, search)
    if (exchanged != rounded)[search.switches].any():
        _offer_with_dispatch(search, exchanged, clock)


def _offer_with_dispatch(search: MilpSearch, x: Array, clock: Clock) -> None:
    decisions = search.connections | search.repairs | search.switches
    seconds = max(clock.left_s, LEAST_SOLVE_S)
    search.offer(search.complete(search.fixing(x, decisions, gap=SOLVE_SHARE * search.allowed_gap, seconds=seconds)))
