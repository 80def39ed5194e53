"""Resilience metrics of a plan."""

import numpy as np
import pandas as pd

from pp_mer.scheduling.model.demand import unaffected
from pp_mer.scheduling.problem import Problem

_FULL_PERCENT = 99.99


def resilience(problem: Problem, periods: pd.DataFrame) -> dict[str, float | None]:
    """Measure a plan from its row for each period.

    The ΦΛΕΠ set follows the percent of demand that is served. The damage is taken to build up over one period
    before the plan starts, down to what the grid still reaches.
    """
    period_h, served = problem.horizon.period_h, periods["served_percent"].to_numpy()
    demand = problem.loads.p_mw[0]
    lowest = min(
        100 * demand[unaffected(problem)[problem.loads.node]].sum() / demand.sum() if demand.any() else 100.0, served[0]
    )
    short, better = np.flatnonzero(served < _FULL_PERCENT), np.flatnonzero(served > lowest + 100 - _FULL_PERCENT)
    recovered = short.max(initial=-1) + 1
    begins = better[0] if len(better) else len(served) * bool(len(short))
    ends = min(recovered, len(served) - 1)
    return {
        "served_mwh": periods["served_mw"].sum() * period_h,
        "weighted_served_mwh": periods["weighted_served_mw"].sum() * period_h,
        "energy_not_served_mwh": max((periods["demand_mw"] - periods["served_mw"]).sum() * period_h, 0.0),
        "weighted_energy_not_served_mwh": max(
            (periods["weighted_demand_mw"] - periods["weighted_served_mw"]).sum() * period_h, 0.0
        ),
        "time_to_recover_h": recovered * period_h if recovered < len(served) else None,
        "phi_percent_per_h": (lowest - 100) / period_h,
        "lambda_percent": 100 - lowest,
        "epsilon_h": begins * period_h,
        "pi_percent_per_h": (served[ends] - lowest) / ((ends - begins + 1) * period_h) if len(better) else 0.0,
    }
