"""What a replay finds: violations, which fail an order, and warnings, which rest on an assumption."""

from collections.abc import Iterable
from typing import NamedTuple

from pp_mer.ac.violation import Violation


class StepViolation(NamedTuple):
    """A violation, with the step that it counts against; None if the net is like that before the first."""

    position: int | None
    time_h: float
    violation: Violation


class Findings:
    """Gathers violations and warnings. Each counts once against a step."""

    def __init__(self) -> None:
        self._failing: dict[tuple, StepViolation] = {}
        self._warning: dict[tuple, StepViolation] = {}

    def add(self, position: int | None, time_h: float, found: Iterable[Violation], *, fails: bool = True) -> None:
        """Count these against a step: as violations, or else as warnings."""
        known = self._failing if fails else self._warning
        for violation in found:
            known.setdefault((position, violation.subject), StepViolation(position, time_h, violation))

    @property
    def violations(self) -> list[StepViolation]:
        """What fails the order, by time."""
        return sorted(self._failing.values(), key=_time_and_step)

    @property
    def warnings(self) -> list[StepViolation]:
        """What may be wrong, by time."""
        return sorted((each for key, each in self._warning.items() if key not in self._failing), key=_time_and_step)


def _time_and_step(found: StepViolation) -> tuple[float, int]:
    return round(found.time_h, 6), -1 if found.position is None else found.position
