"""A restoration plan on the whole feeder. The result tables, the switching order, the snapshots, a replan and the
phase check are all made from it.

The solvers' ``scheduling.plan.Plan`` counts in the nodes, loads and sources of one problem. This type counts in the
net's own rows and labels, so it stays valid when the damage or the fleet changes, and outlives the problem.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.case.itinerary import CrewJob, MerTrip
from pp_mer.common.types import Array
from pp_mer.feeder.damage import Damage
from pp_mer.scheduling.problem import Loads

_SHARE_ROUNDING = 1e-8  # of a bus's demand: a saved net keeps ten digits
# The arrays of a period that the result tables show under the same names, with their types.
BUS_FIELDS = {"supply": object} | dict.fromkeys(
    ("demand_mw", "served_mw", "served_mvar", "served_share", "vm_pu"), float
)
BRANCH_FIELDS = {"closed": bool, "damaged": bool, "in_service": bool, "loading_percent": float}


class SourceOutput(NamedTuple):
    """A running source, with its output in the AC power flow; with the planned one if that did not converge."""

    element_type: str
    element: int
    bus: int
    p_mw: float
    q_mvar: float
    slack: bool
    grid: bool
    vm_pu: float
    energy_mwh: float  # at the period's end; NaN if it has no store


class MerStatus(NamedTuple):
    """What a MER does in a period, whether it runs or not."""

    mer: int
    state: str  # "waiting", "driving" or "connected"
    bus: int  # where it is, or heads for
    p_mw: float
    q_mvar: float
    energy_mwh: float  # at the period's end; NaN if it has no store
    soc_percent: float


@dataclass(frozen=True)
class PlannedPeriod:
    """How the net stands in one period, and what the AC power flow finds there."""

    # By bus. These are the feeder's first nodes.
    supply: Array  # "grid", "microgrid" or "dead"
    demand_mw: Array
    served_mw: Array
    served_mvar: Array
    served_share: Array
    vm_pu: Array

    # By line, and then by transformer. These are the feeder's first branches.
    closed: Array
    damaged: Array
    in_service: Array
    loading_percent: Array

    switch_closed: Array  # by row of net.switch
    sources: list[SourceOutput]
    mers: list[MerStatus]

    weighted_demand_mw: float
    weighted_served_mw: float
    max_loading_percent: float  # of all kinds of branch
    ac_problem: str | None  # the worst violations, in words
    # The served share of each of the feeder's critical loads. None for a stored plan, whose tables keep only the buses'.
    critical_share: Array | None = None

    def is_down(self, damage: Damage) -> Array:
        """Mark the entries of a damage that are out of service. A grid connection is so unless it feeds."""
        feeding = {source.element for source in self.sources if source.element_type == "ext_grid"}
        entries = zip(damage.element_type, damage.element, damage.broken)
        down = [label not in feeding if kind == "ext_grid" else self.damaged[branch] for kind, label, branch in entries]
        return np.array(down, bool)


@dataclass(frozen=True)
class RestorationPlan:
    """The state of the net in each period, and who drives where."""

    period_h: float
    periods: list[PlannedPeriod]
    trips: list[MerTrip]  # each MER's in order
    jobs: list[CrewJob]  # each crew's in order
    order: pd.DataFrame | None = None  # the switching order, once it is written


def served_parts(periods: list[PlannedPeriod], loads: Loads) -> Array:
    """Return by period the served share of each part of a bus's demand. Where a plan does not say, priority decides."""
    parts = pd.DataFrame({"node": loads.part_node, "weight": loads.part_weight, "rest": loads.part_critical < 0})
    by_priority = parts.sort_values(["weight", "rest"], ascending=[False, True], kind="stable").index
    with_own = pd.Series(loads.part_share)[by_priority].groupby(parts["node"]).cumsum().sort_index()
    ahead = with_own.to_numpy() - loads.part_share  # the share of its bus's demand that has a higher priority

    left = np.array([period.served_share[loads.part_node] for period in periods]) - ahead
    served = np.where(left < loads.part_share - _SHARE_ROUNDING, left / loads.part_share, 1.0)
    served[left < _SHARE_ROUNDING] = 0.0
    is_critical = loads.part_critical >= 0
    for shares, period in zip(served, periods):
        if period.critical_share is not None:
            shares[is_critical] = period.critical_share[loads.part_critical[is_critical]]
    return served


def switch_operations(order: pd.DataFrame) -> int:
    """Count the steps of a switching order that open or close a switch."""
    return int(order["action"].isin(["open", "close"]).sum())
