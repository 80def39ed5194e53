"""AC in the loop: check each step of a plan, tighten the model's limits by what it got wrong, and solve again."""

import logging
from dataclasses import replace

from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.optimization.solver import Solution
from pp_mer.scheduling.plan import read_plan
from pp_mer.scheduling.solve.ac_check import CheckedPlan, check
from pp_mer.scheduling.solve.milp.margins import tightened_limits
from pp_mer.scheduling.solve.milp.postprocessing import postprocess, release_idle, spare_mer_connections
from pp_mer.scheduling.solve.milp.rounding import radial
from pp_mer.scheduling.solve.milp.search import MilpSearch
from pp_mer.scheduling.solve.milp.switching import LEAST_SOLVE_S

logger = logging.getLogger(__name__)

ROUNDS = 14  # of tightening; by the last, the overshoot is over ten times the violation
# A broken limit is corrected by this share too much, and by more in each round. Less sheds less, but takes more rounds.
_FIRST_OVERSHOOT = 0.03
_OVERSHOOT_GROWTH = 1.6
_REDECIDING_ROUNDS = 3  # later rounds keep the decisions if they can, since each new one brings new errors to correct
# Shares of the objective that a round must lose to be worth a try with other switch states, and with a spare MER.
_WORTH_SWITCHING = 0.003
_WORTH_A_MER = 1e-4
_MOST_NODES = 500  # of one solve, so that it ends even with no time limit
_TIME_SHARE = 1 / 3  # of what is left, for a solve that decides anew; later rounds need the rest


def verify(search: MilpSearch, case: Case, repair: bool) -> tuple[CheckedPlan, Array]:
    """Check the best plan in AC and, to ``repair`` it, tighten and solve until it holds.

    Return the plan with the fewest failing steps, and its solution.
    """
    tried = []
    for round_number in range(ROUNDS + 1):
        x = search.best.x
        assert x is not None
        search.enter_stage(f"AC check, round {round_number + 1}")
        search.solver.tell()
        plan = read_plan(search.problem, search.columns, x, search.low, search.high)
        checked = check(search.problem, case, plan)
        logger.info("%d of %d steps break a limit in AC", checked.failures, len(checked.broken))
        tried.append((checked, x))
        if not checked.failures or not repair or round_number == ROUNDS:
            break
        if not _correct(search, case, checked, round_number):
            break
    checked, x = min(tried, key=lambda attempt: attempt[0].failures)
    x, plan = release_idle(search, x, checked.plan, checked.step_states)
    return replace(checked, plan=plan), x


def _correct(search: MilpSearch, case: Case, checked: CheckedPlan, round_number: int) -> bool:
    """Tighten the limits as a check calls for, and replace the incumbent. Tell whether that gave a new plan."""
    before = search.best
    assert before.x is not None
    overshoot = _FIRST_OVERSHOOT * _OVERSHOOT_GROWTH**round_number
    low, high = tightened_limits(search, case, checked, overshoot)
    if not search.tighten(low, high):
        return False
    corrected = _solve_again(search, before.x)
    if corrected.x is None:
        return False
    search.replace_best(corrected)

    lost = before.value - corrected.value
    size = abs(corrected.value)
    try_spare_mers = lost > _WORTH_A_MER * size and bool(spare_mer_connections(search, corrected.x).any())
    try_switching = search.few_switches and lost > max(search.allowed_gap, _WORTH_SWITCHING * size)
    if round_number < _REDECIDING_ROUNDS and (try_switching or try_spare_mers):
        postprocess(search, try_spare_mers)
    return True


def _solve_again(search: MilpSearch, x: Array) -> Solution:
    """Solve within tightened limits, keeping as many of the decisions in ``x`` as still work."""
    decisions = search.connections | search.repairs | search.switches
    effort = {"gap": search.allowed_gap / 2, "nodes": _MOST_NODES}
    found = search.complete(search.fixing(x, decisions | search.columns.master.mask(), **effort))
    if search.problem.settings.pickup == "section":  # there, any other switching changes what is served
        return found
    # Free the switches; then the MERs too.
    for held in (search.connections | search.repairs, search.repairs):
        if found.x is None:
            seconds = max(_TIME_SHARE * search.solver.left_s, LEAST_SOLVE_S)
            found = search.complete(search.fixing(x, held, seconds=seconds, **effort))
    if found.x is None:
        repairs_only = radial(search.frame, search.matrix, x * search.repairs, ties=False)
        found = search.complete(search.fixing(repairs_only, decisions, **effort))
    return found
