"""From a minimum-ELC matrix to a number and size of MERs: the technical and the techno-economic criterion."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from pp_mer.common.arguments import number, whole
from pp_mer.common.summary import Summary
from pp_mer.errors import InputError

ValueOfLostLoad: TypeAlias = float | Mapping[float, float] | Callable[[float], float]


def levelized_cost(
    capital_per_mw: float,
    hours_per_year: float,
    *,
    fixed_per_mw_year: float = 0.0,
    variable_per_mwh: float = 0.0,
    years: int = 20,
    discount_rate: float = 0.05,
) -> float:
    """Return the levelized cost of electricity per MWh: discounted costs over discounted energy.

    The capital is spent at once. In each of the following ``years``, the unit runs ``hours_per_year`` at its rating.
    ``variable_per_mwh`` covers fuel and wear.
    """
    annuity = np.sum((1 + number("discount_rate", discount_rate)) ** -np.arange(1.0, whole("years", years) + 1))
    yearly = number("capital_per_mw", capital_per_mw) / annuity + number("fixed_per_mw_year", fixed_per_mw_year)
    hours = number("hours_per_year", hours_per_year, high=8784, strict=True)
    return float(yearly / hours + number("variable_per_mwh", variable_per_mwh))


def value_at(voll: ValueOfLostLoad, outage_h: float) -> float:
    """Return the value of lost load per MWh for an outage of this length."""
    if callable(voll):
        return number("voll_per_mwh", voll(outage_h))
    if isinstance(voll, Mapping | pd.Series) and len(voll):
        points = sorted((number("a duration in voll_per_mwh", h), number("voll_per_mwh", v)) for h, v in voll.items())
        return float(np.interp(outage_h, *np.array(points).T))
    return number("voll_per_mwh", voll)


def cost_curve(
    elc_mw: pd.Series, voll: ValueOfLostLoad, lcoe: float, outage_h: float, backup_h: float | None
) -> pd.DataFrame:
    """Cost each total size, from its ELC. The backup lasts as long as the outage unless ``backup_h`` says."""
    outage_h = number("outage_h", outage_h, strict=True)
    backup_h = outage_h if backup_h is None else number("backup_h", backup_h)
    curve = pd.DataFrame({"total_p_mw": elc_mw.index.to_numpy(float), "elc_mw": elc_mw.to_numpy(float)})
    curve["outage_cost"] = curve["elc_mw"] * outage_h * value_at(voll, outage_h)
    curve["mer_cost"] = curve["total_p_mw"] * backup_h * number("lcoe_per_mwh", lcoe)
    return curve.assign(total_cost=curve["outage_cost"] + curve["mer_cost"])


def _technical(matrix: pd.DataFrame) -> tuple[int, int]:
    """Return the positions of the size where the ELC bends most, and of the last number that still lowers it."""
    elc, (sizes, numbers) = matrix.to_numpy(), (axis.to_numpy(float) for axis in matrix.axes)
    column = row = 0
    if len(numbers) > 1:
        falling = np.gradient(elc, numbers, axis=1).mean(axis=0) < -1e-9 * elc.max()
        column = len(numbers) - 1 if falling.all() else max(int(np.argmin(falling)) - 1, 0)
    if len(sizes) > 2:
        row = int(np.argmax(np.gradient(np.gradient(elc, sizes, axis=0), sizes, axis=0).mean(axis=1)))
    return row, column


def choose_size(
    min_elc_mw: pd.DataFrame,
    *,
    voll_per_mwh: ValueOfLostLoad = 10_000.0,
    lcoe_per_mwh: float = 600.0,
    outage_h: float = 72.0,
    backup_h: float | None = None,
) -> Summary:
    """Apply the technical and the techno-economic criterion to a minimum-ELC matrix.

    Parameters
    ----------
    min_elc_mw : DataFrame
        The least ELC in MW, by total size in MW (rows) and number of MERs (columns).
    voll_per_mwh : float, {hours: value} or function of hours
        The value of lost load per MWh, which may vary with the outage's duration.
    lcoe_per_mwh : float
        The cost of MER energy; see :func:`levelized_cost`.
    outage_h, backup_h : float
        How long the outage lasts, and how long the MERs must be able to run (by default the same).

    Returns
    -------
    Summary
        ``n_mers`` and ``technical_p_mw`` with its ``technical_cost`` by the first criterion; ``total_p_mw``, ``elc_mw``
        and ``total_cost`` by the second; and ``on_edge``, which names those that lie on the edge of their range.
    """
    try:
        matrix = min_elc_mw.rename(index=float, columns=int).sort_index().sort_index(axis=1).astype(float)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            "min_elc_mw must be a DataFrame of numbers, with sizes in MW as rows and counts as columns."
        ) from error
    if matrix.empty or matrix.isna().any(axis=None) or not (matrix.index.is_unique and matrix.columns.is_unique):
        raise InputError("min_elc_mw is empty, has gaps, or names a size or count twice. Fill each cell once.")
    row, column = _technical(matrix)
    curve = cost_curve(matrix.iloc[:, column], voll_per_mwh, lcoe_per_mwh, outage_h, backup_h)
    best, last = int(curve["total_cost"].idxmin()), len(curve) - 1
    edges = {
        "n_mers": column == matrix.shape[1] - 1 or (column == 0 and matrix.columns[0] > 1),
        "technical_p_mw": row in (0, last),
        "total_p_mw": best in (0, last),
    }
    return Summary(
        n_mers=matrix.columns[column],
        technical_p_mw=matrix.index[row],
        technical_cost=curve.at[row, "total_cost"],
        **curve.loc[best, ["total_p_mw", "elc_mw", "total_cost"]],
        on_edge=[name for name, flagged in edges.items() if flagged],
    )


def sensitivities(
    elc_mw: pd.Series, voll: ValueOfLostLoad, lcoe: float, outage_h: float, backup_h: float | None
) -> pd.DataFrame:
    """Find the cheapest size for outages of 1 to 7 days, and for a tenth to twice the value of lost load."""
    value = value_at(voll, outage_h)
    cases = [("outage_h", hours, value_at(voll, hours)) for hours in np.arange(24.0, 169.0, 24.0)]
    cases += [("voll_per_mwh", outage_h, value * tenths / 10) for tenths in range(1, 21)]
    rows = []
    for varied, hours, worth in cases:
        curve = cost_curve(elc_mw, worth, lcoe, hours, backup_h)
        best = curve.loc[curve["total_cost"].idxmin(), ["total_p_mw", "total_cost"]]
        rows.append({"varied": varied, "outage_h": hours, "voll_per_mwh": worth, **best})
    return pd.DataFrame(rows)
