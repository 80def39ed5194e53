"""Making the MILP's plan hold in AC: check each step, tighten the variables' bounds by its errors, and solve again."""

from dataclasses import replace
from typing import NamedTuple

from pp_mer.ac.violation import Violation
from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.optimization.solver import Solution
from pp_mer.scheduling.solve.ac_check import CheckedPlan, check
from pp_mer.scheduling.solve.correction import check_and_correct
from pp_mer.scheduling.solve.milp.margins import tightened_limits
from pp_mer.scheduling.solve.milp.postprocessing import postprocess, release_idle, spare_mer_connections
from pp_mer.scheduling.solve.milp.rounding import radial
from pp_mer.scheduling.solve.milp.search import MilpSearch
from pp_mer.scheduling.solve.milp.switching import LEAST_SOLVE_S

_MOST_ROUNDS = 15  # by the last, the overshoot is over ten times the violation
# A broken limit is corrected by this share too much, and by more in each round. Less sheds less, but takes more rounds.
_FIRST_OVERSHOOT = 0.03
_OVERSHOOT_GROWTH = 1.6
_REDECIDING_ROUNDS = 3  # later rounds keep the decisions if they can, since each new one brings new errors to correct
# Shares of the objective that a round must lose before other switch states are tried, and a spare MER.
_LOSS_FOR_SWITCHING = 0.003
_LOSS_FOR_A_MER = 1e-4
_MOST_NODES = 500  # of one solve, so that it ends even with no time limit
_TIME_SHARE = 1 / 3  # of what is left, for a solve that decides anew; later rounds need the rest

_Bounds = tuple[Array, Array]  # the variables' lower and upper


class _Verified(NamedTuple):
    """A solution, with the AC power flows of its plan."""

    x: Array
    checked: CheckedPlan


def verify(search: MilpSearch, case: Case, repair: bool) -> tuple[CheckedPlan, Array]:
    """Check the best plan in AC and, to ``repair`` it, tighten and solve until it holds.

    Return the plan with the fewest failing steps, and its solution.
    """
    loop = _PowerFlowCheck(search, case)
    rounds = check_and_correct(
        (search.low, search.high), loop.solve, loop, _MOST_ROUNDS if repair else 1, search.solver
    )
    x, checked = min((each.plan for each in rounds), key=lambda verified: verified.checked.failures)
    x, plan = release_idle(search, x, checked.plan, checked.step_states)
    return replace(checked, plan=plan), x


class _PowerFlowCheck:
    """pandapower as the ``correction.Check`` of the MILP's incumbent, and the solve between two checks."""

    def __init__(self, search: MilpSearch, case: Case) -> None:
        self._search = search
        self._case = case
        self._checks = 0

    def violations(self, plan: _Verified) -> list[Violation]:
        return [violation for of_step in plan.checked.broken for violation in of_step]

    def tightened(self, bounds: _Bounds, plan: _Verified, round_number: int, _: float) -> _Bounds | None:
        overshoot = _FIRST_OVERSHOOT * _OVERSHOOT_GROWTH**round_number
        low, high = tightened_limits(self._search, self._case, plan.checked, overshoot)
        return (low, high) if (low > bounds[0]).any() or (high < bounds[1]).any() else None

    def solve(self, bounds: _Bounds, last: _Verified | None) -> _Verified | None:
        search = self._search
        if last is not None:
            search.tighten(*bounds)
            if not _replace_incumbent(search, may_redecide=self._checks <= _REDECIDING_ROUNDS):
                return None
        self._checks += 1
        search.enter_stage(f"AC check, round {self._checks}")
        search.solver.tell()
        assert search.best.x is not None
        return _Verified(search.best.x, check(search.problem, self._case, search.best_plan()))


def _replace_incumbent(search: MilpSearch, may_redecide: bool) -> bool:
    """Replace the incumbent by one within the tightened bounds, and tell whether there is one."""
    before = search.best
    assert before.x is not None
    corrected = _solve_again(search, before.x)
    if corrected.x is None:
        return False
    search.replace_best(corrected)

    lost = before.value - corrected.value
    size = abs(corrected.value)
    try_spare_mers = lost > _LOSS_FOR_A_MER * size and bool(spare_mer_connections(search, corrected.x).any())
    try_switching = search.few_switches and lost > max(search.allowed_gap, _LOSS_FOR_SWITCHING * size)
    if may_redecide and (try_switching or try_spare_mers):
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
