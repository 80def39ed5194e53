"""The one loop that checks a plan, tightens the limits that it breaks, and plans again.

The loop knows neither plans nor limits. ``milp.verification`` runs it with pandapower as the check and the MILP's
variable bounds as the limits. ``planner.find_answer`` runs it with any further check, such as that of each phase.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from pp_mer.ac.violation import Violation
from pp_mer.optimization.clock import Clock

logger = logging.getLogger(__name__)

PlanT = TypeVar("PlanT")
LimitsT = TypeVar("LimitsT")
CheckedT = TypeVar("CheckedT", contravariant=True)


class Check(Protocol[CheckedT, LimitsT]):
    """Judges a plan, and says within which limits the next one should be sought."""

    def violations(self, plan: CheckedT, /) -> list[Violation]:
        """Return what the plan breaks; nothing if it holds."""

    def tightened(self, limits: LimitsT, plan: CheckedT, round_number: int, rounds_left: float, /) -> LimitsT | None:
        """Return limits that rule out the plan that has just been checked; None if no limit can move.

        ``round_number`` counts from 0. ``rounds_left`` is how many more rounds like this one the time allows.
        """


@dataclass(frozen=True)
class CheckedRound(Generic[PlanT]):
    """A plan of the loop, with its verdict."""

    plan: PlanT
    violations: list[Violation]


def check_and_correct(
    limits: LimitsT,
    solve: Callable[[LimitsT, PlanT | None], PlanT | None],
    check: Check[PlanT, LimitsT],
    most_rounds: int,
    clock: Clock,
) -> list[CheckedRound[PlanT]]:
    """Solve and check in turn, until a plan holds or no correction is left. Return all rounds.

    ``solve`` gets the limits and the last round's plan. It returns None if it finds no plan, or has no time for one.
    """
    rounds: list[CheckedRound[PlanT]] = []
    plan = None
    for number in range(most_rounds):
        started_s = clock.elapsed_s
        plan = solve(limits, plan)
        if plan is None:
            break
        violations = check.violations(plan)
        rounds.append(CheckedRound(plan, violations))
        logger.info("Plan %d breaks %d limits", len(rounds), len(violations))
        if not violations or len(rounds) == most_rounds:
            break
        round_s = clock.elapsed_s - started_s
        tightened = check.tightened(limits, plan, number, clock.left_s / round_s if round_s else math.inf)
        if tightened is None:
            break
        limits = tightened
    return rounds
