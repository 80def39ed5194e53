"""A store of energy, and the one balance that every study keeps on it outside the MILPs."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class EnergyStore:
    """A battery, or a generator's fuel, which is a store that cannot be charged.

    Power is measured at the terminals, and is positive when it feeds the net. The methods take numbers or arrays.
    """

    initial_mwh: float
    min_mwh: float
    max_mwh: float
    efficiency: float = 1.0  # one way
    travel_mw: float = 0.0  # drawn from the store while its vehicle drives

    def drawn_mwh(self, p_mw: Any, hours: Any, driving_h: Any = 0.0) -> Any:
        """Return what leaves the store while it feeds for ``hours`` and drives for ``driving_h``. Charging adds."""
        feeding_mw = np.maximum(p_mw, 0.0)
        charging_mw = np.maximum(-p_mw, 0.0)
        return (feeding_mw / self.efficiency - charging_mw * self.efficiency) * hours + self.travel_mw * driving_h

    def deliverable_mwh(self, stored_mwh: Any) -> Any:
        """Return what it can feed into the net before it is down to its minimum."""
        return np.maximum(stored_mwh - self.min_mwh, 0.0) * self.efficiency

    def absorbable_mwh(self, stored_mwh: Any) -> Any:
        """Return what it can take from the net before it is full."""
        return np.maximum(self.max_mwh - stored_mwh, 0.0) / self.efficiency
