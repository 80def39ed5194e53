"""Solving one fault for given assets.

The whole model is slow, because it holds voltages and losses for every step. So a master problem holds them, and whole
switch states, for a few *critical* periods only. It bounds what can be served, and proposes which zones to pick up
when. A heuristic turns the proposal into a schedule that holds in the whole model. While a gap is left, more periods
become critical, until the master is the whole model.
"""

import logging

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.attempt import Attempt, FaultResult, FaultTask
from pp_mer.investment.heuristics import first_schedule, schedule_from_peak, schedule_from_proposal
from pp_mer.investment.recourse import Recourse
from pp_mer.investment.study import Study
from pp_mer.investment.subproblems import branch_on_zones, detailed_in, single_step
from pp_mer.optimization.solver import Solution
from pp_mer.scheduling.bound import most_served

logger = logging.getLogger(__name__)

# With more switches, the master may propose nothing in time, so a first schedule is made before it. With fewer, that
# would mostly be wasted.
_FEW_SWITCHES = 30
# Shares of the time left. More gives a better bound, and leaves less for turning the proposal into a schedule.
_MASTER_SHARE = 0.8
_FIRST_MASTER_SHARE = 0.3  # less, so that there soon is a schedule
_SINGLE_STEP_SHARE = 1 / 3
_TRANSPORT_SHARE = 0.2  # for the bound on the whole feeder, where the model is lumped inexactly


def solve_fault(study: Study, task: FaultTask, solver: str) -> FaultResult:
    """Seek the best schedule of one fault, and a bound on all. This is what a worker runs."""
    model = Recourse(study, task.fault, np.array(task.counts), task.demand_response, solver, task.seconds)
    attempt = Attempt(model, task)
    if model.problem.exact:
        critical_periods = _search(attempt)
        return attempt.result(critical_periods, attempt.bound_mwh)
    seconds = _TRANSPORT_SHARE * task.seconds if task.first_attempt else 0.0  # a second time it would tell no more
    most_served_mwh = most_served(model.problem, seconds, solver, study.assets.owned(np.array(task.counts)))
    return attempt.result(_search(attempt), most_served_mwh)


def _search(attempt: Attempt) -> set[int]:
    """Alternate between master and heuristics until the attempt ends. Return the critical periods for the next one."""
    model = attempt.model
    critical = set(attempt.task.critical_periods)
    has_many_switches = len(model.switch_columns) > _FEW_SWITCHES
    if attempt.task.first_attempt and has_many_switches:
        first_schedule(attempt)

    carried: dict[bytes, bool] = {}  # by the zones that a proposal serves: whether any switch states carry them
    is_first_master = not critical
    while attempt.is_open and len(critical) < model.problem.horizon.periods:
        proposal = _solve_master(attempt, critical, _FIRST_MASTER_SHARE if is_first_master else _MASTER_SHARE)
        if proposal.x is None and not is_first_master:
            return critical if len(critical) > 1 else set()  # a single period that was too hard is not worth keeping
        is_first_master = False
        if proposal.x is None:
            continue

        zones = (proposal.x[model.zone_columns] > 0.5).tobytes()
        if attempt.is_open and zones not in carried:
            carried[zones] = schedule_from_proposal(attempt, proposal.x)
        first_schedule_is_untried = attempt.task.first_attempt and not has_many_switches and not critical
        if attempt.is_open and attempt.best.x is None and first_schedule_is_untried:
            first_schedule(attempt)
        if attempt.is_open and not carried[zones]:
            _bound_by_single_steps(attempt, peak=model.periods_by_load(proposal.x)[0])

        master_promised_too_much = attempt.best.value < proposal.value - attempt.slack_mwh / 2
        if attempt.is_open and master_promised_too_much:
            critical |= _next_critical_periods(model, proposal.x, critical)

    if attempt.is_open:
        _solve_whole_model(attempt)
    return critical


def _solve_master(attempt: Attempt, critical: set[int], time_share: float) -> Solution:
    """Solve the master problem, take over its bound, and return its proposal if it has one that would matter.

    It gets half of the slack. The other half is what a schedule may fall short of the proposal.
    """
    model = attempt.model
    logger.debug("Fault %d: master problem with critical periods %s.", attempt.task.fault.label, sorted(critical))
    half_slack_mwh = attempt.slack_mwh / 2
    task = detailed_in(model, model.whole_model(), critical)
    task = task._replace(gap=half_slack_mwh, seconds=time_share * attempt.left_s)
    proposal = branch_on_zones(model, task, floor_mwh=attempt.cutoff_mwh - half_slack_mwh)
    attempt.tighten(proposal.bound)
    return proposal


def _next_critical_periods(model: Recourse, proposal: Array, critical: set[int]) -> set[int]:
    """Choose the proposal's heaviest other periods: as many as are critical already, so that few rounds are needed."""
    others = [period for period in model.periods_by_load(proposal) if period not in critical]
    return set(others[: max(1, len(critical))])


def _bound_by_single_steps(attempt: Attempt, peak: int) -> None:
    """Bound the day by one step for all periods up to the peak, and one for each later period. Then try the peak's.

    Each step bounds what its periods can serve (see ``single_step``), and together they cover the day once.
    """
    model = attempt.model
    bound_mwh = 0.0
    at_peak = None
    for period in range(peak, model.problem.horizon.periods):
        first_period = 0 if period == peak else period
        task = single_step(model, model.whole_model(), period, worth_from=first_period)
        found = model.solver.solve(
            task._replace(gap=attempt.slack_mwh / 4, seconds=_SINGLE_STEP_SHARE * attempt.left_s)
        )
        demand_mwh = float(model.problem.worth[first_period : period + 1].sum())
        bound_mwh += min(found.bound, demand_mwh)  # a step that ran out of time may have no bound of its own
        if period == peak:
            at_peak = found.x
    attempt.tighten(bound_mwh)
    if at_peak is not None and attempt.is_open:
        schedule_from_peak(attempt, at_peak, peak)


def _solve_whole_model(attempt: Attempt) -> None:
    """Spend the time that is left on the exact model, starting from the incumbent."""
    task = attempt.model.whole_model()._replace(
        start=attempt.best.x, gap=attempt.slack_mwh, floor=attempt.cutoff_mwh, seconds=attempt.left_s
    )
    found = attempt.model.solver.solve(task)
    attempt.tighten(found.bound)
    attempt.offer(found.x)
