"""What the planner is asked, and what it answers."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from pp_mer.ac.violation import Violation
from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve import valuation
from pp_mer.scheduling.solve.ac_check import CheckedPlan
from pp_mer.scheduling.solve.goal import Goal
from pp_mer.scheduling.solve.operated.starts import Start


class Request(NamedTuple):
    """A problem, and what is asked of its plan."""

    problem: Problem  # for the MILP
    unreduced: Problem  # the same with nothing lumped
    case: Case
    given_h: Array  # by outage: the repair time that the user gave, or inf
    goal: Goal
    ac_feasible: bool
    solver: str
    starts: tuple[Start, ...] = ()  # the answer is no worse than any of these that holds


class Correction(NamedTuple):
    """What came of a further check."""

    first: "Answer"  # within the user's own limits
    first_violations: list[Violation]
    violations: list[Violation]  # of the plan that is returned
    rounds: int


@dataclass
class Answer:
    """A plan with its AC check, and what is known of all other plans."""

    problem: Problem  # the form of it that the plan is laid out on
    checked: CheckedPlan
    bound: float = math.inf  # weighted MWh that no plan serves more than
    proven: bool = False
    ac_cost: float = 0.0  # the share of the MILP's weighted MWh that this plan does not serve
    notes: list[str] = field(default_factory=list)
    correction: Correction | None = None

    @property
    def served(self) -> float:
        """The weighted MWh that the plan serves."""
        return valuation.served(self.problem, self.checked.plan.share)

    @property
    def distance(self) -> float:
        """The weighted MWh that another plan might serve beyond this one."""
        return self.bound - self.served
