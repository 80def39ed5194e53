"""Played storms beside the customers who were observed to be out."""

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid

from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.recovery.outcome import StormTally
from pp_mer.recovery.results import BAND, mean, on_grid, quantiles
from pp_mer.tables.checks import table


def read_observed(net: Net) -> pd.DataFrame:
    """Read ``net.observed_outage``, by time. It may be empty."""
    rows = table(net, "observed_outage").sort_values("time_h")
    if len(rows) == 1:
        raise InputError("observed_outage has one row, and a curve needs two or more. Add the later readings.")
    return rows


def _figures(times_h: Array, out: Array) -> dict[str, float]:
    """Sum up a curve that is known at these times. It may end before 90 % are back."""
    last_above = np.flatnonzero(out > 0.1 * out.max()).max(initial=-1)
    return {
        "customer_hours": float(trapezoid(out, times_h)),
        "peak_out": float(out.max()),
        "time_to_90_percent_h": float(np.append(times_h, np.inf)[last_above + 1]),
    }


def compare(observed: pd.DataFrame, played: StormTally, chance: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return both curves, and their figures. The storms are read at the observed times, so both count alike."""
    times_h, out = observed["time_h"].to_numpy(), observed["customers_out"].to_numpy()
    by_storm, _ = on_grid([course.curve for course in played.courses], times_h)
    low, high = np.array([quantiles(at_time, chance, BAND) for at_time in by_storm.T]).T
    model = (chance[:, None] * by_storm).sum(axis=0)
    curves = pd.DataFrame({"time_h": times_h, "observed": out, "played": model, "low": low, "high": high})

    figures = pd.DataFrame([_figures(times_h, row) for row in by_storm])
    rows = []
    for name, value in _figures(times_h, out).items():
        values = figures[name].to_numpy()
        low_value, median, high_value = quantiles(values, chance, (BAND[0], 0.5, BAND[1]))
        centre = median if name == "time_to_90_percent_h" else mean(values, chance)
        rows.append((name, value, centre, low_value, high_value))
    difference = pd.DataFrame(rows, columns=["figure", "observed", "played", "low", "high"])
    return curves, difference.replace(np.inf, np.nan)
