"""The spread of a mean over scenarios, and the tail of their losses."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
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


def _variances_of_sums(losses: Array, probability: Array, draws: Draws) -> tuple[Array, Array]:
    """Estimate by stratum the variance of its ``probability @ losses``, and count its independent groups."""
    stratum, _ = pd.factorize(draws.stratum)
    group, _ = pd.factorize(stratum * len(stratum) + pd.factorize(draws.group)[0])
    stratum_of_group = np.zeros(group.max() + 1, int)
    stratum_of_group[group] = stratum

    total = np.bincount(stratum, probability)
    mean = np.bincount(stratum, probability * losses) / total
    deviation = np.bincount(group, probability * (losses - mean[stratum]))
    share = np.bincount(group, probability) / total[stratum_of_group]
    unbiasing = 1 - np.bincount(stratum_of_group, share**2)  # (n - 1) / n for groups of equal weight
    groups = np.bincount(stratum_of_group)
    is_known = (groups > 1) & (unbiasing > 0)
    return np.bincount(stratum_of_group, deviation**2) / np.where(is_known, unbiasing, np.nan), groups


def half_width(losses: Array, probability: Array, level: float = 0.95, *, draws: Draws | None = None) -> float:
    """Return half the confidence interval of a weighted mean; NaN if a single draw leaves the spread unknown.

    For independent draws of equal weight, the standard error is the usual s / sqrt(n). A group of ``draws`` counts as
    one draw, and the differences between strata add no error.
    """
    draws = Draws.independent(len(losses)) if draws is None else draws
    possible = probability > 0
    variances, groups = _variances_of_sums(losses[possible], probability[possible], draws.take(possible))
    quantile = ndtri((1 + level) / 2)
    if variances.sum() > 0 and (len(groups) > 1 or groups.sum() < possible.sum()):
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
