"""Resilience metrics of a plan."""

import numpy as np
import pandas as pd

from pp_mer.common.types import Array
from pp_mer.scheduling.model.demand import unaffected
from pp_mer.scheduling.problem import Problem

FULL_PERCENT = 99.99  # what lacks to 100 is the solver's tolerance, not an outage


def _percent_unaffected(problem: Problem) -> float:
    """Return the percent of the first period's demand that the grid still reaches before any action."""
    demand_mw = problem.loads.p_mw[0]
    if not demand_mw.any():
        return 100.0
    reached = unaffected(problem)[problem.loads.node]
    return 100 * demand_mw[reached].sum() / demand_mw.sum()


def _energies(periods: pd.DataFrame, period_h: float) -> dict[str, float | None]:
    unserved_mw = periods["demand_mw"] - periods["served_mw"]
    weighted_unserved_mw = periods["weighted_demand_mw"] - periods["weighted_served_mw"]
    return {
        "served_mwh": periods["served_mw"].sum() * period_h,
        "weighted_served_mwh": periods["weighted_served_mw"].sum() * period_h,
        # Rounding can take these a hair below zero.
        "energy_not_served_mwh": max(unserved_mw.sum() * period_h, 0.0),
        "weighted_energy_not_served_mwh": max(weighted_unserved_mw.sum() * period_h, 0.0),
    }


def _trapezoid(served_percent: Array, lowest_percent: float, period_h: float) -> dict[str, float | None]:
    """Measure the resilience trapezoid: how fast (Φ) and how far (Λ) service falls, for how long (Ε), how fast it rises (Π)."""
    n_periods = len(served_percent)
    short = np.flatnonzero(served_percent < FULL_PERCENT)
    is_above = served_percent > lowest_percent + 100 - FULL_PERCENT
    # The lowest point lies before the plan starts, unless later damage brings a period down to it.
    fall = int(np.argmin(is_above))
    improved = fall + np.flatnonzero(is_above[fall:])
    recovered = short.max(initial=-1) + 1  # the period from which all is served for good

    if len(improved):
        periods_at_lowest = improved[0] - fall
        top = min(recovered, n_periods - 1)
        rise_h = (top - improved[0] + 1) * period_h
        rise_percent_per_h = (served_percent[top] - lowest_percent) / rise_h
    else:  # service either never fell, or never rises
        periods_at_lowest = n_periods - fall if len(short) else 0
        rise_percent_per_h = 0.0
    return {
        "time_to_recover_h": recovered * period_h if recovered < n_periods else None,
        "phi_percent_per_h": (lowest_percent - 100) / period_h,
        "lambda_percent": 100 - lowest_percent,
        "epsilon_h": periods_at_lowest * period_h,
        "pi_percent_per_h": rise_percent_per_h,
    }


def resilience(problem: Problem, periods: pd.DataFrame) -> dict[str, float | None]:
    """Measure a plan from its row for each period.

    The ΦΛΕΠ set follows the percent of demand that is served. The damage is taken to build up over one period
    before the plan starts, down to what the grid still reaches.
    """
    period_h = problem.horizon.period_h
    served_percent = periods["served_percent"].to_numpy()
    lowest_percent = min(_percent_unaffected(problem), served_percent.min())  # shedding or later damage can go deeper
    return _energies(periods, period_h) | _trapezoid(served_percent, lowest_percent, period_h)
