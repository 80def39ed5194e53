"""Linear bounds on what an island serves, in terms of what the master decides for it.

Those decisions are the island's *inputs*: an array with a column for each port. More of any never serves less.
"""

from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array

GIVEN_MW, CHARGED_MW, GIVEN_MVAR = range(3)  # the inputs' rows. Charging counts as negative
GIVEN = [GIVEN_MW, GIVEN_MVAR]  # the order of all totals and prices


class Reach(NamedTuple):
    """The inputs that are possible in one period."""

    ports: Array  # marks those at which a source can be
    totals: Array  # the most MW and Mvar that they give together


class Cut(NamedTuple):
    """The weighted MWh served are at most ``level`` plus ``slopes`` times the inputs."""

    level: float
    slopes: Array

    def at(self, inputs: Array) -> float:
        """Return the most that is served with these inputs."""
        return self.level + float((self.slopes * inputs).sum())

    def margins(self, prices: Array, reach: Reach) -> Array:
        """Return by how much a MW, and a Mvar, is worth more than its price at the best port within reach."""
        return (self.slopes[GIVEN] - prices[:, None]).max(axis=1, initial=0.0, where=reach.ports)

    def profit(self, prices: Array, reach: Reach) -> float:
        """Return the most that is served with inputs within reach, less their price."""
        return self.level + float(self.margins(prices, reach) @ reach.totals)


def covering(cuts: list[Cut], prices: Array, reach: Reach) -> Cut:
    """Return one cut that is below none of these, for any inputs within reach. No slope of it exceeds the price.

    Its level is the highest profit. Each cut's own profit allows for slopes that are higher by its margins, and what it
    has to spare allows for still higher ones. So a port that is of no use in any of them gets no slope.
    """
    profits = [cut.profit(prices, reach) for cut in cuts]
    level = max(profits)
    needed = []
    for cut, profit in zip(cuts, profits):
        spare = np.array([(level - profit) / max(reach.totals[0], 1e-9), 0.0])
        needed.append(cut.slopes[GIVEN] - (cut.margins(prices, reach) + spare)[:, None])
    slopes = np.min([cut.slopes for cut in cuts], axis=0)  # for charging, which is negative
    slopes[GIVEN] = np.maximum(np.max(needed, axis=0), 0.0) * reach.ports
    return Cut(level, slopes)
