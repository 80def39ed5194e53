"""The spread of a mean over scenarios, and the tail of their losses."""

import numpy as np
from scipy.special import ndtri

from pp_mer.common.types import Array


def half_width(losses: Array, probability: Array, level: float = 0.95) -> float:
    """Return half the confidence interval of a weighted mean of independent draws.

    With equal weights, the standard error is the usual s / sqrt(n).
    """
    sum_of_squares = float(probability @ probability)
    if sum_of_squares >= 1:  # one scenario holds all the probability, so there is no spread to estimate
        return 0.0
    deviation = losses - probability @ losses
    standard_error = np.sqrt(probability**2 @ deviation**2 / (1 - sum_of_squares))
    return float(ndtri((1 + level) / 2) * standard_error)


def tail_risk(losses: Array, probability: Array, level: float) -> tuple[float, float]:
    """Return the value at risk (VaR), and the mean of the worst ``1 - level`` of the probability (CVaR)."""
    order = np.argsort(losses)
    cumulative = np.cumsum(probability[order])
    # The margin lets a sum that rounding left just short of the level count as reaching it.
    position = int(np.searchsorted(cumulative, level - 1e-12))
    value_at_risk = losses[order][min(position, len(order) - 1)]
    expected_excess = probability @ np.maximum(losses - value_at_risk, 0)
    return float(value_at_risk), float(value_at_risk + expected_excess / (1 - level))
