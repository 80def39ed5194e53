"""Figures of played storms as text."""

import numpy as np


def _decimals(value: float) -> int:
    """Return the decimals that leave a figure about three digits."""
    return int(np.clip(2 - np.floor(np.log10(max(abs(value), 1e-9))), 0, 2))


def figure(value: float) -> str:
    """Write a figure to about three digits."""
    return f"{value:,.{_decimals(value)}f}" if abs(value) >= 0.005 else "0"


def with_error(value: float, error: float) -> str:
    """Write a mean with half its confidence interval, if that is known."""
    if np.isnan(error):
        return figure(value)
    decimals = _decimals(max(abs(value), error))
    return f"{figure(value)} ± {error:,.{decimals}f}" if round(error, decimals) else figure(value)


def span(low: float, high: float) -> str:
    """Write a range."""
    return f"{figure(low)} to {figure(high)}"
