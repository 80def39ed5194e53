"""How long each bus's load has been off, and by how much it is above normal once it is back."""

from dataclasses import dataclass

import numpy as np

from pp_mer.case.rules import Rules
from pp_mer.case.steps import SAME_TIME_H
from pp_mer.common.types import Array


@dataclass(frozen=True)
class ColdLoad:
    """Each array goes by node. A load is off while its bus is dark, and while it is shed whole."""

    rules: Rules
    has_demand: Array
    is_on: Array
    since_h: Array  # when it last went off or came back
    excess: Array  # the share above normal at that time

    @classmethod
    def at_start(cls, rules: Rules, has_demand: Array) -> "ColdLoad":
        """Return a net whose load has long been on."""
        zeros = np.zeros(len(has_demand))
        return cls(rules, has_demand, has_demand, zeros, zeros)

    def excess_at(self, time_h: float) -> Array:
        """Return the share above normal. For a load that is off, it is what was left when it went off."""
        has_faded = self.is_on & (self.since_h + self.rules.cold_fade_h <= time_h + SAME_TIME_H)
        excess = np.where(has_faded, 0.0, self.excess)
        fading = self.is_on & (excess > 0)
        for back_h in np.unique(self.since_h[fading]).tolist():
            excess[fading & (self.since_h == back_h)] *= self.rules.faded(1.0, time_h - back_h)
        return excess

    def drawn_at(self, time_h: float) -> Array | None:
        """Return the share above normal of the load that is on; None if all that is normal."""
        excess = self.excess_at(time_h) * self.is_on
        return excess if excess.any() else None

    def switched(self, supplied_share: Array, time_h: float) -> "ColdLoad":
        """Return how it stands once this share of each node's load has power."""
        is_on = self.has_demand & (supplied_share > 0)
        changed = is_on != self.is_on
        if not changed.any():
            return self
        excess = np.where(changed, self.excess_at(time_h), self.excess)
        for node in np.flatnonzero(changed & is_on).tolist():
            excess[node] = self.rules.cold_excess(time_h - self.since_h[node], excess[node])
        return ColdLoad(self.rules, self.has_demand, is_on, np.where(changed, time_h, self.since_h), excess)

    def next_faded_h(self, time_h: float) -> float:
        """Return the next time at which some load is back to normal."""
        faded_h = self.since_h[self.is_on & (self.excess > 0)] + self.rules.cold_fade_h
        return float(faded_h[faded_h > time_h + SAME_TIME_H].min(initial=np.inf))
