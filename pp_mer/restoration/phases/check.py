"""The phase check as the planner's loop takes it, and what it adds to a plan's summary."""

from collections.abc import Callable
from typing import Any

from pp_mer.ac.violation import Violation
from pp_mer.restoration.phases.tightening import NormalOperation, Tightening
from pp_mer.restoration.phases.verdict import PhaseVerdict
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.solve.request import Answer, Request

_AMPLE_ROUNDS = 5  # if the time allows fewer further rounds, the margins grow as if the others had already failed


class PhaseCheck:
    """Judges the plans for one request phase by phase, and tightens its limits where a phase fails."""

    def __init__(self, request: Request, judge: Callable[[Answer], PhaseVerdict]) -> None:
        self._judge = judge
        self._normal = NormalOperation(request.case)
        self._fleet = [source.unit for source in request.unreduced.sources if source.vehicle is not None]
        # A verdict spans the whole plan. In a replan the request has only its last periods; the others are past help.
        self._planned = slice(-request.problem.horizon.periods, None)
        self._judged: list[tuple[Plan, PhaseVerdict]] = []

    def verdict(self, answer: Answer) -> PhaseVerdict:
        """Judge a plan, unless that has been done."""
        for plan, verdict in self._judged:
            if plan is answer.checked.plan:
                return verdict
        verdict = self._judge(answer)
        self._judged.append((answer.checked.plan, verdict))
        return verdict

    def violations(self, answer: Answer) -> list[Violation]:
        """List what the plan breaks, period by period, and in each the worst first."""
        return [violation for broken in self.verdict(answer).violations[self._planned] for violation in broken]

    def tightened(self, request: Request, answer: Answer, round_number: int, rounds_left: float) -> Request | None:
        """Return the request with limits that rule this plan out; None if no limit can move."""
        verdict = self.verdict(answer)
        urgency = max(round_number + 1, _AMPLE_ROUNDS - rounds_left)
        tightening = Tightening(request, answer.checked, verdict.intact_value, self._normal, urgency)
        for period, (broken, mers) in enumerate(zip(verdict.violations[self._planned], verdict.mers[self._planned])):
            if broken:
                tightening.correct(period, broken, mers)
        if rounds_left < 2:
            tightening.derate_fleet(self._fleet)
        return tightening.request()


def phase_figures(answer: Answer, verdict: PhaseVerdict, served_before_mwh: float) -> tuple[dict[str, Any], list[str]]:
    """Return what the phase check adds to a summary, and its notes. A replan's past has ``served_before_mwh``."""
    correction = answer.correction
    assert correction is not None
    first_mwh = served_before_mwh + correction.first.served
    cost = max(correction.first.served - answer.served, 0.0) / first_mwh if first_mwh else 0.0
    notes = []
    if answer.checked.plan is not correction.first.checked.plan:
        notes.append(
            f"The first plan failed phase by phase ({correction.first_violations[0]}). Limits were tightened, "
            f"which gives up {100 * cost:.2g} % of the weighted energy served."
        )
    figures = {"phases_ok": verdict.summary.ok, "phase_cost": cost, "phase_rounds": correction.rounds}
    return figures, notes + verdict.summary.notes
