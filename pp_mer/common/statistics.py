"""The spread of a mean over scenarios, and the tail of their losses."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from pp_mer.common.types import Array


class Draws(NamedTuple):
    """Where each scenario of a sample comes from."""

    key: Array  # its number in the whole sample, which a selection keeps. Its further random numbers follow from this
    group: Array  # scenarios of one group share a random draw, such as a shifted track
    stratum: Array  # the number of scenarios in each stratum was fixed, not drawn

    @classmethod
    def independent(cls, count: int) -> "Draws":
        """Describe so many scenarios that share nothing."""
        return cls(np.arange(count, dtype=np.uint64), np.arange(count), np.zeros(count, np.int64))

    def take(self, rows: Any) -> "Draws":
        """Select scenarios."""
        return Draws(self.key[rows], self.group[rows], self.stratum[rows])


def _variance_of_sum(losses: Array, probability: Array, group: Array) -> tuple[float, int]:
    """Estimate the variance of one stratum's ``probability @ losses``, and count its independent groups."""
    if (np.diff(group) > 0).all():  # the usual case needs no sorting
        group = np.arange(len(group))
    else:
        group = np.unique(group, return_inverse=True)[1]
    share = np.bincount(group, probability) / probability.sum()
    if len(share) < 2 or share @ share >= 1:
        return np.nan, 1
    deviation = losses - probability @ losses / probability.sum()
    by_group = np.bincount(group, probability * deviation)
    return float(by_group @ by_group / (1 - share @ share)), len(share)


def half_width(losses: Array, probability: Array, level: float = 0.95, *, draws: Draws | None = None) -> float:
    """Return half the confidence interval of a weighted mean; NaN if a single draw leaves the spread unknown.

    For independent draws of equal weight, the standard error is the usual s / sqrt(n). A group of ``draws`` counts as
    one draw, and the differences between strata add no error.
    """
    draws = Draws.independent(len(losses)) if draws is None else draws
    possible = probability > 0
    strata = [possible & (draws.stratum == stratum) for stratum in np.unique(draws.stratum[possible])]
    variances, groups = np.array([_variance_of_sum(losses[s], probability[s], draws.group[s]) for s in strata]).T
    quantile = ndtri((1 + level) / 2)
    if variances.sum() > 0 and (len(strata) > 1 or groups.sum() < possible.sum()):
        # Few draws may then decide the error, so it takes Student's t, with Satterthwaite's degrees of freedom.
        quantile = stdtrit(1 / ((variances / variances.sum()) ** 2 / (groups - 1)).sum(), (1 + level) / 2)
    return float(quantile * np.sqrt(variances.sum()))


def tail_risk(losses: Array, probability: Array, level: float) -> tuple[float, float]:
    """Return the value at risk (VaR), and the mean of the worst ``1 - level`` of the probability (CVaR)."""
    order = np.argsort(losses)
    cumulative = np.cumsum(probability[order])
    # The margin lets a sum that rounding left just short of the level count as reaching it.
    position = int(np.searchsorted(cumulative, level - 1e-12))
    value_at_risk = losses[order][min(position, len(order) - 1)]
    expected_excess = probability @ np.maximum(losses - value_at_risk, 0)
    return float(value_at_risk), float(value_at_risk + expected_excess / (1 - level))
