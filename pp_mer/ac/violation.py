"""What a check finds. The power flow, the phase check and the replay of an order all report in this one form."""

from math import nan
from typing import NamedTuple

from pp_mer.common.types import Net
from pp_mer.tables.access import designated

NO_SOLUTION = "no AC solution"
VOLTAGE_SCALE_PU = 0.1  # a voltage this far out ranks like a branch at twice its rating


class Violation(NamedTuple):
    """A broken limit, which has a value, or a broken rule, which has only words."""

    cause: str
    element_type: str
    element: int
    value: float = nan
    limit: float = nan
    excess: float = nan  # in units that compare across causes: a share of the limit, or of 0.1 pu
    phase: str = ""  # where only one phase breaks it
    text: str = ""  # all of its wording, in place of the cause and the figures
    remark: str = ""  # where the limit comes from, to follow the figures

    @property
    def subject(self) -> tuple[str, str, int]:
        """What tells this violation from others, however large it is."""
        return self.cause, self.element_type, self.element

    def worded(self, net: Net) -> str:
        """Say it with the element's name too, as a command prints it."""
        return self._sentence(designated(net, self.element_type, [self.element]))

    def __str__(self) -> str:
        return self._sentence(f"{self.element_type} {self.element}")

    def _sentence(self, element: str) -> str:
        if self.text:
            return self.text
        if self.cause == NO_SOLUTION:
            return self.cause
        phase = f", phase {self.phase}" if self.phase else ""
        figures = f"{self.value:.5g} against {self.limit:.5g}{self.remark}"
        return f"{self.cause} at {element}{phase}: {figures}"
