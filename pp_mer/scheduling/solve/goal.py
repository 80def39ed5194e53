"""How near to a bound a plan must come."""

import math
from dataclasses import dataclass

UNSERVED_GAP = 0.05  # the default
_ROUNDING = 1e-7  # of all demand: so little between plan and bound is the solvers' tolerance


@dataclass(frozen=True)
class Goal:
    """The gaps that the user asked for: on the energy served, and on that not served. None asks for nothing."""

    gap: float | None
    unserved_gap: float | None

    def allowed_gap(self, served: float, all_demand: float) -> float:
        """Return by how many weighted MWh a plan that serves so much may stay below the bound."""
        on_served = math.inf if self.gap is None else self.gap * abs(served)
        on_unserved = math.inf if self.unserved_gap is None else self.unserved_gap * (all_demand - served)
        return max(min(on_served, on_unserved), _ROUNDING * all_demand)

    def is_met(self, served: float, bound: float, all_demand: float) -> bool:
        """Tell whether a plan that serves so much is near enough to the bound."""
        return bound - served <= self.allowed_gap(served, all_demand)


def gap_figures(served: float, unserved: float, distance: float) -> dict[str, float]:
    """Return a summary's figures for a plan whose ``distance`` from the bound is this. All are weighted MWh."""
    distance = min(distance, unserved)
    if distance <= _ROUNDING * (served + unserved):
        return {"gap": 0.0, "unserved_gap": 0.0, "weighted_energy_not_served_bound_mwh": unserved}
    return {
        "gap": distance / (served + distance),
        "unserved_gap": distance / unserved,
        "weighted_energy_not_served_bound_mwh": unserved - distance,
    }
