"""The Benders cuts of the master problem, one for each set of energy prices that the subproblem has found.

At those prices, the energy that the day's trees take costs no more than the units that are sent bring. A tree's
coefficient is that cost. It is first put at its least, as if the tree had no limits, and is computed where it matters.
"""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.trees.catalogue import Catalogue
from pp_mer.investment.trees.dispatch import MOST_CUTS
from pp_mer.investment.trees.subproblem import EnergyPrices, FractionalSolution


class BendersCut:
    """The coefficients of one cut."""

    def __init__(self, catalogue: Catalogue, prices: EnergyPrices) -> None:
        self.catalogue = catalogue
        self.prices = prices
        states = catalogue.problem.horizon.states
        value = prices.control_value[prices.state :: states].T
        control_section = catalogue.equipment.control["section"]
        most_value = np.zeros(prices.section_cost.shape)
        np.add.at(most_value, control_section, np.maximum(value, 0.0))
        has_price = np.zeros(most_value.shape)
        np.add.at(has_price, control_section, value != 0)

        self.coefficient = catalogue.member @ (prices.section_cost - most_value)  # (trees, periods): at least this
        self.is_exact = catalogue.member @ has_price == 0

    def compute(self, trees: Array, periods: Array, enough: Array | float = np.inf, roughly: bool = False) -> None:
        """Raise these coefficients to their true values, or by ``enough`` if that comes first.

        ``roughly`` stops each dispatch at its first cut.
        """
        unknown = ~self.is_exact[trees, periods]
        if not unknown.any():
            return
        trees = trees[unknown]
        periods = periods[unknown]
        catalogue = self.catalogue
        of_sections = (catalogue.member[trees] * self.prices.section_cost.T[periods]).sum(axis=1)
        floors = of_sections - self.coefficient[trees, periods] - np.broadcast_to(enough, unknown.shape)[unknown]
        steps = periods * catalogue.problem.horizon.states + self.prices.state
        value = catalogue.best_value(trees, steps, self.prices.control_value, floors, 1 if roughly else MOST_CUTS)

        holds = value > -np.inf
        catalogue.possible[trees[~holds], periods[~holds]] = False
        found = np.where(holds, of_sections - value, -np.inf)
        self.coefficient[trees, periods] = np.maximum(self.coefficient[trees, periods], found)
        self.is_exact[trees, periods] = ~holds if roughly else ~holds | (value > floors)

    def excess(self, fractional: FractionalSolution) -> float:
        """Return by how much a fractional solution violates the cut."""
        self.compute(fractional.tree, fractional.period)
        taken = self.coefficient[fractional.tree, fractional.period] @ fractional.weight
        return float(taken - self.prices.unit_value @ fractional.sent)
