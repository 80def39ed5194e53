"""Having the dispatcher's order judged, and writing it anew with more caution where it fails."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from pp_mer.case.state import normal_state
from pp_mer.case.steps import SAME_TIME_H, Order, Step, last_effect_h
from pp_mer.dispatcher import caution, search
from pp_mer.dispatcher.dispatcher import Team
from pp_mer.dispatcher.steps import write_steps
from pp_mer.optimization.clock import Clock
from pp_mer.replay.findings import StepViolation
from pp_mer.replay.result import ReplayResult
from pp_mer.restoration.field.done import FieldLog, not_among, team_after
from pp_mer.restoration.field.incident import FieldIncident

logger = logging.getLogger(__name__)

PhaseCheck = Callable[[ReplayResult], list[StepViolation]]

_MOST_ROUNDS = 8
_LEAST_ROUNDS = 3  # of correction, even past the time limit: an order that fails is of no use
_CORRECTION_EFFORT = 0.08  # of the search's, for each round


class JudgedOrder(NamedTuple):
    """An order with the replay's verdict."""

    steps: list[Step]  # the log of what is done, and then the rest
    done: int  # how many of them are the log's
    result: ReplayResult
    violations: list[StepViolation]  # of what is still to do, by the replay and by phase
    past_violations: list[StepViolation]  # of what the field has done
    checked_by_phase: bool
    promised_mwh: float | None  # the dispatcher's own count of the energy not served, if it wrote the whole order

    @property
    def ends_normal(self) -> bool:
        """Whether it leaves the net whole, free of earths, and switched as in normal operation."""
        end = self.result.situation_at(self.result.end_h)
        state, normal = end.state, normal_state(self.result.replay.case)
        is_switched_back = (state.switch_closed == normal.switch_closed).all() and (
            state.in_service == normal.in_service
        ).all()
        is_left = state.down.any() or (state.bus_share < 1).any() or state.open_ends or state.cut_ends or end.earths
        return bool(is_switched_back and not is_left)

    @property
    def rank(self) -> tuple[int, bool, float]:
        """The better of two orders has the lower."""
        return len({each.violation.subject for each in self.violations}), not self.ends_normal, self.weighted_mwh

    @property
    def weighted_mwh(self) -> float:
        return float(self.result.figures["weighted_energy_not_served_mwh"] or 0.0)


def judge(incident: FieldIncident, log: FieldLog | None, rest: Order, phase_check: PhaseCheck | None) -> JudgedOrder:
    """Replay a log and the steps that follow it. The check by phase is spared an order that has already failed."""
    done = [] if log is None else log.steps
    steps = [*done, *not_among(rest, done)]
    result = incident.replay(steps)

    def is_past(each: StepViolation) -> bool:
        is_of_log = each.position is not None and each.position < len(done)
        return log is not None and is_of_log and each.time_h <= log.now_h + SAME_TIME_H

    found = list(result.violations)
    checks_phases = phase_check is not None and all(map(is_past, found))
    if phase_check is not None and checks_phases:
        found += phase_check(result)
    to_come = [each for each in found if not is_past(each)]
    return JudgedOrder(steps, len(done), result, to_come, list(filter(is_past, found)), checks_phases, None)


def _write(incident: FieldIncident, team: Team, log: FieldLog | None, phase_check: PhaseCheck | None) -> JudgedOrder:
    played = team.outcome()
    order = judge(incident, log, write_steps(team, incident.damage, played), phase_check)
    return order if log else order._replace(promised_mwh=float(played.lost_mwh.sum()))


def _take_care(team: Team, order: JudgedOrder, urgency: int) -> bool:
    """Tighten what each violation of an order points to. Tell whether anything could be."""
    has_changed = False
    for position, time_h, violation in order.violations:
        step = None if position is None else order.steps[position]
        history = order.result.replay.history
        checked = history.events[history.last_until(time_h)].checked if position is None else history.after(position)
        has_changed |= caution.tighten(team, violation, checked.snapshot.point, checked.flow, urgency) or (
            step is not None and caution.forbid(team, step)
        )
    return has_changed


def _finished(
    incident: FieldIncident, team: Team, log: FieldLog | None, order: JudgedOrder, phase_check: PhaseCheck | None
) -> JudgedOrder:
    """Go on from the end of the team's order with the net's own limits, since tightened ones may bar its normal state."""
    end_h = last_effect_h(order.steps)
    untightened = team_after(incident, FieldLog(order.steps, end_h, []))
    untightened.run()
    before, after = team.outcome(), untightened.outcome()
    rest = not_among(write_steps(untightened, incident.damage, after), order.steps)
    finished = judge(incident, log, [*order.steps, *rest], phase_check)
    if order.promised_mwh is None:
        return finished
    counted_twice_mwh = before.log["lost_mw"][-1] * (before.end_h - end_h)
    return finished._replace(promised_mwh=float(order.promised_mwh - counted_twice_mwh + after.lost_mwh.sum()))


def write_judged_order(
    incident: FieldIncident,
    team: Team,
    log: FieldLog | None,
    effort: float,
    clock: Clock,
    phase_check: PhaseCheck | None,
) -> JudgedOrder:
    """Write the order that the team's choices lead to, and correct it until it holds. Else return the one that fails least."""
    best = order = _write(incident, team, log, phase_check)
    for urgency in range(1, _MOST_ROUNDS):
        if not order.violations or (urgency > _LEAST_ROUNDS and clock.is_up()) or not _take_care(team, order, urgency):
            break
        logger.info("The order fails, and is written anew: %s", order.violations[0].violation)
        search.improve(team, _CORRECTION_EFFORT * effort, clock, seed=urgency)
        order = _write(incident, team, log, phase_check)
        if order.steps and not order.violations and not order.ends_normal:
            order = min(order, _finished(incident, team, log, order, phase_check), key=lambda each: each.rank)
        best = min(best, order, key=lambda each: each.rank)
    return best
