"""What a per-phase power flow finds in a plan."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from pp_mer.ac.violation import Violation
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.restoration.plan import RestorationPlan
from pp_mer.tables.access import store_results

RUN = "restoration_phase"  # the word after ``res_`` in the names of its tables

# The causes of its violations.
DEAD_PHASE = "dead phase"
UNDERVOLTAGE = "undervoltage"
OVERVOLTAGE = "overvoltage"
OVERLOAD = "overload"
SOURCE_PHASE = "phase rating"
SOURCE_POWER = "power rating"
DIVERGED = "no solution"


class MerPhases(NamedTuple):
    """The load on each phase of a running MER."""

    mer: int
    slack_bus: int  # the same for all MERs of one island
    s_mva: Array  # by phase
    sn_mva: float  # its rating, over all three phases


@dataclass(frozen=True)
class PhaseVerdict:
    """The lists run over the plan's periods."""

    violations: list[list[Violation]]  # the worst first
    mers: list[list[MerPhases]]
    intact_value: Callable[[Violation], float]  # of the same quantity, in the undamaged feeder
    summary: Summary
    by_period: pd.DataFrame
    details: dict[str, pd.DataFrame]

    def store(self, net: Net) -> None:
        """Fill ``net.res_restoration_phase`` and its details."""
        store_results(net, RUN, self.summary, self.by_period, **self.details)


PhaseModel = Callable[[RestorationPlan], PhaseVerdict]  # runs a plan phase by phase
