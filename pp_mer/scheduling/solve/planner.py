"""The search for a restoration plan, as stages in a row. ``stages.Stages`` says what each one does."""

from dataclasses import replace

import numpy as np

from pp_mer.optimization.clock import Clock
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.solve import ac_check
from pp_mer.scheduling.solve.correction import Check, CheckedRound, check_and_correct
from pp_mer.scheduling.solve.milp import translation
from pp_mer.scheduling.solve.milp.search import has_few_switches
from pp_mer.scheduling.solve.request import Answer, Correction, Request
from pp_mer.scheduling.solve.stages import MAIN_SHARE, MINOR_SHARE, Stages

_MOST_ROUNDS = 8  # of planning for a further check. Each gets MINOR_SHARE of the time that is left


def find_answer(
    request: Request, clock: Clock, frame: Frame | None = None, check: Check[Answer, Request] | None = None
) -> Answer:
    """Search within the clock's time, and leave enough of it to report the plan.

    A ``frame`` is a model that the user may have changed; its variables get the plan's values. Without one, the plan
    can be put to a further ``check``, and is then corrected until it passes.
    """
    if frame is not None:
        assert check is None
        return _for_own_model(Stages(request, clock), frame)
    if check is not None:
        return _with_check(request, clock, check)
    return _in_ac(Stages(request, clock)) if request.ac_feasible else _in_linear_model(Stages(request, clock))


def _in_ac(stages: Stages, with_proof: bool = True) -> Answer:
    """Find the best plan that holds in AC. The MILP only proposes decisions."""
    stages.take_up_starts()
    stages.search_locally(MAIN_SHARE)
    stages.bound_without_losses()
    stages.follow_milp()
    if with_proof:
        stages.bound_by_transport()
        stages.bound_by_cuts()
    answer = stages.post_process()
    answer = stages.correct_by_milp(answer)
    return stages.conclude(answer)


def _in_linear_model(stages: Stages) -> Answer:
    """Find the best plan of the MILP. Unless that is proven, one that holds in AC stands in if it is better."""
    stages.take_up_starts()
    if stages.request.starts or not has_few_switches(stages.request.problem):
        stages.search_locally(MINOR_SHARE)
    answer = stages.solve_linear_model()
    if answer is None or not stages.milp_is_proven:
        stages.search_locally(MAIN_SHARE)
        stages.bound_without_losses()
        stages.bound_by_transport()
        answer = stages.better_of_linear_and_local(answer)
    return stages.conclude(answer)


def _for_own_model(stages: Stages, frame: Frame) -> Answer:
    """Solve the user's model. A plan of the local search is taken only if that model admits it, and prefers it."""
    stages.search_locally(MINOR_SHARE)
    answer = stages.solve_own_model(frame)
    if stages.request.ac_feasible:
        stages.bound_without_losses()
        stages.bound_by_transport()
        stages.bound_by_cuts()
    return stages.conclude(answer)


def _with_check(request: Request, clock: Clock, check: Check[Answer, Request]) -> Answer:
    """Plan in rounds, each within tighter limits. Return the first plan that passes, or the one that misses least."""

    def solve(tightened: Request, last: Answer | None) -> Answer | None:
        if last is None:
            return find_answer(request, clock.part(MINOR_SHARE) if request.ac_feasible else clock)
        if clock.is_up():
            return None
        start = translation.on_unreduced(last.checked.plan, last.problem, request.unreduced)
        stages = Stages(tightened._replace(starts=(*request.starts, start)), clock.part(MINOR_SHARE))
        answer = _in_ac(stages, with_proof=False)
        # The verdict must name the user's limits, and not the tightened ones.
        problem = request.unreduced if answer.problem is tightened.unreduced else request.problem
        return replace(answer, problem=problem, checked=ac_check.check(problem, request.case, answer.checked.plan))

    def miss(each: CheckedRound[Answer]) -> tuple[bool, bool, float]:
        """Rank a round. A plan that fails in pandapower is no correction."""
        excess = np.nan_to_num([violation.excess for violation in each.violations], nan=np.inf)  # a rule has no value
        return each.plan.checked.failures > 0, bool(each.violations), excess.max(initial=0.0)

    rounds = check_and_correct(request, solve, check, _MOST_ROUNDS if request.ac_feasible else 1, clock)
    first = rounds[0]
    best = min(rounds, key=miss)
    return replace(
        best.plan,
        bound=max(first.plan.bound, best.plan.served),  # only the first round's is a bound on the user's problem
        proven=best is first and first.plan.proven and not (request.ac_feasible and first.violations),
        correction=Correction(first.plan, first.violations, best.violations, len(rounds)),
    )
