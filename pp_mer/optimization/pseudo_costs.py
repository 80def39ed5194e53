"""The choice of a branching variable, for binaries that persist in time.

A relaxed decision that is split stays so for many periods. What a branch on one period reveals therefore holds for its
neighbours too. A general solver cannot know that, and learns each variable's cost anew. Here the pseudo-costs are
shared along time. They steer the search only: no bound depends on them.
"""

from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array

INTEGER_TOLERANCE = 1e-6  # HiGHS's own
DOWN, UP = 0, 1
# Over how many periods an observed cost fades by 1/e. More learns from fewer branches, but blurs the periods.
_SHARING_PERIODS = 1.5
# The same for how far the splits of other periods add to a first guess. More favours long splits over deep ones.
_LASTING_PERIODS = 6
_GUESS_WEIGHT = 0.3  # a first guess counts as this many observations; more is steadier, but slower to learn
_LEAST_SCORE = 1e-4  # of the largest weight, so that a direction that costs nothing does not hide the other


class BranchingHints(NamedTuple):
    """By column: the series that it belongs to, its period there, and a guess at what a branch on it costs."""

    series: Array
    period: Array
    weight: Array


class PseudoCosts:
    """What a branch on each variable has cost, smoothed over the neighbouring periods of its series."""

    def __init__(self, hints: BranchingHints) -> None:
        self._series = np.unique(hints.series, return_inverse=True)[1]
        self._period = hints.period
        self._weight = hints.weight
        periods = np.arange(hints.period.max() + 1)
        apart = np.abs(periods[:, None] - periods)
        self._sharing = np.exp(-apart / _SHARING_PERIODS)
        self._lasting = np.exp(-apart / _LASTING_PERIODS)
        self._shape = self._series.max() + 1, len(periods)
        self._total_cost = np.zeros((2, *self._shape))  # by direction, series and period
        self._observations = np.zeros((2, *self._shape))

    def record(self, variable: int, direction: int, cost: float) -> None:
        """Note what a branch cost for each unit that it moved the variable."""
        cell = direction, self._series[variable], self._period[variable]
        self._total_cost[cell] += cost
        self._observations[cell] += 1

    def choose(self, x: Array) -> int:
        """Return the fractional variable with the largest product of its two branches' expected costs."""
        fraction = np.minimum(x, 1 - x)
        split = np.zeros(self._shape)
        np.add.at(split, (self._series, self._period), fraction)
        guess = self._weight * self._smoothed(split, self._lasting)  # a split that lasts matters more

        least = _LEAST_SCORE * self._weight.max()
        down = np.maximum(self._expected(DOWN, guess) * x, least)
        up = np.maximum(self._expected(UP, guess) * (1 - x), least)
        return int(np.argmax(np.where(fraction > INTEGER_TOLERANCE, down * up, 0.0)))

    def _expected(self, direction: int, guess: Array) -> Array:
        cost = self._smoothed(self._total_cost[direction], self._sharing)
        observations = self._smoothed(self._observations[direction], self._sharing)
        return (cost + _GUESS_WEIGHT * guess) / (observations + _GUESS_WEIGHT)

    def _smoothed(self, table: Array, kernel: Array) -> Array:
        """Smooth a table of series and periods along time, and read it by variable."""
        return (table @ kernel)[self._series, self._period]
