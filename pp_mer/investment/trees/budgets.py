"""What every tree needs of demand response and storage, at each set of prices that ``shifting`` has found.

Each set gives the master one row, a *budget*: the trees of the day need no more than the units that are sent bring.
A need is first put at its least, as if the tree had no limits, and is worked out only where that matters.
"""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.trees.catalogue import Catalogue
from pp_mer.investment.trees.dispatch import MOST_CUTS
from pp_mer.investment.trees.shifting import Blend, Prices


class Budget:
    """The needs at one set of prices."""

    def __init__(self, catalogue: Catalogue, prices: Prices) -> None:
        self.catalogue = catalogue
        self.prices = prices
        states = catalogue.problem.horizon.states
        worth = prices.control_worth[prices.state :: states].T
        control_section = catalogue.plant.control["section"]
        most_worth = np.zeros(prices.section_need.shape)
        np.add.at(most_worth, control_section, np.maximum(worth, 0.0))
        has_price = np.zeros(most_worth.shape)
        np.add.at(has_price, control_section, worth != 0)

        self.need = catalogue.member @ (prices.section_need - most_worth)  # (trees, periods): at least this
        self.is_exact = catalogue.member @ has_price == 0

    def work_out(self, trees: Array, periods: Array, enough: Array | float = np.inf, roughly: bool = False) -> None:
        """Raise these needs to their true values, or by ``enough`` if that comes first. ``roughly`` takes one cut only."""
        unknown = ~self.is_exact[trees, periods]
        if not unknown.any():
            return
        trees = trees[unknown]
        periods = periods[unknown]
        catalogue = self.catalogue
        of_sections = (catalogue.member[trees] * self.prices.section_need.T[periods]).sum(axis=1)
        floors = of_sections - self.need[trees, periods] - np.broadcast_to(enough, unknown.shape)[unknown]
        steps = periods * catalogue.problem.horizon.states + self.prices.state
        worth = catalogue.most_worth(trees, steps, self.prices.control_worth, floors, 1 if roughly else MOST_CUTS)

        holds = worth > -np.inf
        catalogue.possible[trees[~holds], periods[~holds]] = False
        self.need[trees, periods] = np.maximum(self.need[trees, periods], np.where(holds, of_sections - worth, -np.inf))
        self.is_exact[trees, periods] = ~holds if roughly else ~holds | (worth > floors)

    def excess(self, blend: Blend) -> float:
        """Return by how much a blend's needs exceed what its units bring."""
        self.work_out(blend.tree, blend.period)
        return float(self.need[blend.tree, blend.period] @ blend.weight - self.prices.unit_worth @ blend.sent)
