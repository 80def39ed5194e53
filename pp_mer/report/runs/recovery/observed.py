"""How played storms differ from what was observed, in words."""

import numpy as np
import pandas as pd

from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.report.runs.recovery.numbers import figure
from pp_mer.tables.access import has_rows

_NAMES = {
    "customer_hours": "Customer-hours",
    "peak_out": "Most customers out",
    "time_to_90_percent_h": "Hours until 90 % are back",
}


def sentences(net: Net, summary: Summary) -> list[str]:
    """State the difference, if customers out were observed."""
    if not has_rows(net, "res_recovery_observed"):
        return []
    curves = net.res_recovery_observed
    hours = net.res_recovery_difference.set_index("figure").loc["customer_hours"]
    played, seen = hours["played"], hours["observed"]
    percent = f": {100 * abs(played / seen - 1):.0f} % {'more' if played > seen else 'fewer'}" if seen else ""
    apart = (curves["played"] - curves["observed"]).abs()
    found = [
        f"Read at the observed times, the play gives {figure(played)} customer-hours, against {figure(seen)}{percent}.",
        f"The curves lie {figure(apart.mean())} customers apart on average, and at most {figure(apart.max())}, "
        f"at hour {curves['time_h'][apart.idxmax()]:.3g}.",
    ]
    if curves["observed"].max() > summary.customers:
        found.append(
            f"More customers were out than the {summary.customers:,.0f} that the net has. Give their true counts."
        )
    return found


def _or_later(value: float) -> str:
    return "later" if np.isnan(value) else figure(value)


def tables(net: Net, summary: Summary) -> list[tuple[str, pd.DataFrame]]:
    """Return the figures of both curves, if customers out were observed."""
    if not has_rows(net, "res_recovery_observed"):
        return []
    rows = net.res_recovery_difference
    columns = {"At the observed times": rows["figure"].map(_NAMES)}
    columns |= {"Observed": rows["observed"].map(_or_later), "Played": rows["played"].map(_or_later)}
    if summary.storms > 1:
        columns["9 plays in 10"] = rows["low"].map(_or_later) + " to " + rows["high"].map(_or_later)
    return [("Observed and played", pd.DataFrame(columns))]
