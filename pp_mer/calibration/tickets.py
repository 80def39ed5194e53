"""Repair times from the hours that crews spent on site."""

import numpy as np
import pandas as pd
from scipy.stats import lognorm

from pp_mer.case.rules import Rules
from pp_mer.common.types import Array
from pp_mer.errors import InputError
from pp_mer.recovery.storms import DEFAULT_REPAIR_H

FEWEST_FOR_TAIL = 10  # tickets of one kind; fewer only scale the default


def _work_h(on_site_h: Array, rules: Rules) -> Array:
    """Take out the crew's rests, which a played storm adds again. The work is taken to start with a shift."""
    shifts, hours = np.divmod(on_site_h, rules.shift_h + rules.rest_h)
    return on_site_h - shifts * rules.rest_h - np.maximum(hours - rules.shift_h, 0.0)


def _fit_kind(kind: str, work_h: Array, rules: Rules) -> dict[str, object]:
    default_mean_h, default_std_h = DEFAULT_REPAIR_H[rules.name][kind]
    sigma = np.sqrt(np.log1p((default_std_h / default_mean_h) ** 2))
    if len(work_h) >= FEWEST_FOR_TAIL:
        sigma = max(np.log(work_h).std(ddof=1), 1e-9)
    fitted = lognorm(*lognorm.fit(work_h, fs=sigma, floc=0))
    return {
        "kind": kind,
        "mean_h": fitted.mean(),
        "std_h": fitted.mean() * np.sqrt(np.expm1(sigma**2)),
        "tickets": len(work_h),
        "median_h": fitted.median(),
        "recorded_median_h": np.median(work_h),
        "p90_h": fitted.ppf(0.9),
        "recorded_p90_h": np.quantile(work_h, 0.9),
    }


def fit_repair_times(tickets: pd.DataFrame, rules: Rules) -> tuple[pd.DataFrame, list[str]]:
    """Fit a lognormal time of work to each kind of ticket. Return a row for each kind, and notes."""
    timed = tickets[tickets["on_site_h"] > 0]
    if timed.empty:
        raise InputError("No ticket has on_site_h above 0. Give the hours from the crew's arrival to the repair's end.")
    rows = [
        _fit_kind(kind, _work_h(of_kind.to_numpy(), rules), rules)
        for kind, of_kind in timed.groupby("kind")["on_site_h"]
    ]
    notes = ["Each ticket counts as one break, although tickets split and merge."]
    if len(timed) < len(tickets):
        notes.append(f"Tickets with no time on site ({len(tickets) - len(timed):,}) are left out.")
    if (timed["on_site_h"] > rules.shift_h).any():
        notes.append(f"Of the time on site, {rules.rest_h:g} h after each {rules.shift_h:g} h count as rest, not work.")
    return pd.DataFrame(rows), notes
