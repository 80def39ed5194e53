"""From a minimum-ELC matrix to a number and size of MERs: the technical and the techno-economic criterion."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pp_mer.common.arguments import number, whole
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array
from pp_mer.common.units import DAY_H
from pp_mer.errors import InputError

ValueOfLostLoad: TypeAlias = float | Mapping[float, float] | Callable[[float], float]

DISCOUNT_RATE = 0.05  # an assumption
_HOURS_IN_LEAP_YEAR = 8784
_FLAT_SLOPE = 1e-9  # of the largest ELC, per MER; a fall below it is rounding


def annuity(rate: float, years: float) -> float:
    """Return the present value of 1 at the end of each of so many years."""
    return float(-np.expm1(-years * np.log1p(rate)) / rate) if rate else years


def levelized_cost(
    capital_per_mw: float,
    hours_per_year: float,
    *,
    fixed_per_mw_year: float = 0.0,
    variable_per_mwh: float = 0.0,
    years: int = 20,
    discount_rate: float = 0.05,
) -> float:
    """Return the levelized cost of electricity: discounted costs over discounted energy.

    This is eq. (17) of Gautam and Ben-Idris (Electronics 2023), with the capital spent at once and all years alike.

    Parameters
    ----------
    capital_per_mw : float
        The purchase price per MW of rating.
    hours_per_year : float
        The hours a year that the unit runs at its rating.
    fixed_per_mw_year : float
        Upkeep per MW and year.
    variable_per_mwh : float
        Fuel and wear per MWh.
    years : int
        The unit's life, in years.
    discount_rate : float
        Per year; 0.05 is 5%.

    Returns
    -------
    float
        The cost per MWh, in the currency of the arguments.
    """
    discount_rate = number("discount_rate", discount_rate)
    year = np.arange(1.0, whole("years", years) + 1)
    annuity_factor = np.sum((1 + discount_rate) ** -year)
    capital_per_mw_year = number("capital_per_mw", capital_per_mw) / annuity_factor
    cost_per_mw_year = capital_per_mw_year + number("fixed_per_mw_year", fixed_per_mw_year)
    hours = number("hours_per_year", hours_per_year, high=_HOURS_IN_LEAP_YEAR, strict=True)
    return float(cost_per_mw_year / hours + number("variable_per_mwh", variable_per_mwh))


class Prices(NamedTuple):
    """The terms on which a fleet is costed; see :func:`choose_size`."""

    voll_per_mwh: ValueOfLostLoad
    lcoe_per_mwh: float
    outage_h: float
    backup_h: float | None  # None: as long as the outage


def voll_at(voll: ValueOfLostLoad, outage_h: float) -> float:
    """Return the value of lost load per MWh for an outage of this length."""
    if callable(voll):
        return number("voll_per_mwh", voll(outage_h))
    if isinstance(voll, Mapping | pd.Series) and len(voll):
        points = []
        for hours, value in voll.items():
            points.append((number("a duration in voll_per_mwh", hours), number("voll_per_mwh", value)))
        durations_h, values = np.array(sorted(points)).T
        return float(np.interp(outage_h, durations_h, values))
    return number("voll_per_mwh", voll)


def cost_curve(elc_mw: pd.Series, prices: Prices) -> pd.DataFrame:
    """Cost each total size from its ELC: the outage by eq. (15) of Electronics 2023, the MERs by eq. (16)."""
    outage_h = number("outage_h", prices.outage_h, strict=True)
    backup_h = outage_h if prices.backup_h is None else number("backup_h", prices.backup_h)
    curve = pd.DataFrame({"total_p_mw": elc_mw.index.to_numpy(float), "elc_mw": elc_mw.to_numpy(float)})
    curve["outage_cost"] = curve["elc_mw"] * outage_h * voll_at(prices.voll_per_mwh, outage_h)
    curve["mer_cost"] = curve["total_p_mw"] * backup_h * number("lcoe_per_mwh", prices.lcoe_per_mwh)
    return curve.assign(total_cost=curve["outage_cost"] + curve["mer_cost"])


def _slope_by_number(matrix: pd.DataFrame) -> Array:
    """Return the ELC's first derivative by the number of MERs, table 3 of CIGRE 2022. It takes two numbers."""
    if len(matrix.columns) < 2:
        return np.full(matrix.shape, np.nan)
    return np.gradient(matrix.to_numpy(), matrix.columns.to_numpy(float), axis=1)


def _curvature_by_size(matrix: pd.DataFrame) -> Array:
    """Return the ELC's second derivative by the total size, table 4 of CIGRE 2022. It takes three sizes."""
    if len(matrix) < 3:
        return np.full(matrix.shape, np.nan)
    sizes = matrix.index.to_numpy(float)
    return np.gradient(np.gradient(matrix.to_numpy(), sizes, axis=0), sizes, axis=0)


def derivatives(matrix: pd.DataFrame) -> pd.DataFrame:
    """Tabulate, with a row for each cell, the two derivatives on which the technical criterion rests."""
    cells = pd.MultiIndex.from_product([matrix.index, matrix.columns], names=["total_p_mw", "n_mers"])
    columns = {
        "slope_mw_per_mer": _slope_by_number(matrix).ravel(),
        "curvature_per_mw": _curvature_by_size(matrix).ravel(),
    }
    return pd.DataFrame(columns, cells).reset_index()


def _last_useful_number(matrix: pd.DataFrame) -> int:
    """Return the column of the last number of MERs at which the ELC, averaged over the sizes, still falls."""
    falling = _slope_by_number(matrix).mean(axis=0) < -_FLAT_SLOPE * matrix.to_numpy().max()
    if falling.all():
        return len(falling) - 1
    first_flat = int(np.argmin(falling))
    return max(first_flat - 1, 0)


def _knee_size(matrix: pd.DataFrame) -> int:
    """Return the row of the size at which the ELC, averaged over the numbers of MERs, bends most."""
    return int(np.argmax(np.nan_to_num(_curvature_by_size(matrix)).mean(axis=1)))


def _checked_matrix(min_elc_mw: pd.DataFrame) -> pd.DataFrame:
    try:
        matrix = min_elc_mw.rename(index=float, columns=int).sort_index().sort_index(axis=1).astype(float)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            "min_elc_mw must be a DataFrame of numbers, with sizes in MW as rows and counts as columns."
        ) from error
    if matrix.empty or matrix.isna().any(axis=None) or not (matrix.index.is_unique and matrix.columns.is_unique):
        raise InputError("min_elc_mw is empty, has gaps, or names a size or count twice. Fill each cell once.")
    return matrix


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
        The cost of MER energy per MWh; see :func:`levelized_cost`.
    outage_h, backup_h : float
        The hours that the outage lasts, and that the MERs must be able to run (by default the same).

    Returns
    -------
    Summary
        ``n_mers`` and ``technical_p_mw`` with its ``technical_cost`` by the first criterion; ``total_p_mw``, ``elc_mw``
        and ``total_cost`` by the second; and ``on_edge``, which names those that lie on the edge of their range.
    """
    matrix = _checked_matrix(min_elc_mw)
    column = _last_useful_number(matrix)
    knee = _knee_size(matrix)
    curve = cost_curve(matrix.iloc[:, column], Prices(voll_per_mwh, lcoe_per_mwh, outage_h, backup_h))
    cheapest = int(curve["total_cost"].idxmin())

    on_edge = []
    fewer_untried = column == 0 and matrix.columns[0] > 1
    if fewer_untried or column == len(matrix.columns) - 1:
        on_edge.append("n_mers")
    outer_rows = (0, len(curve) - 1)
    if knee in outer_rows:
        on_edge.append("technical_p_mw")
    if cheapest in outer_rows:
        on_edge.append("total_p_mw")
    return Summary(
        n_mers=matrix.columns[column],
        technical_p_mw=matrix.index[knee],
        technical_cost=curve.at[knee, "total_cost"],
        **curve.loc[cheapest, ["total_p_mw", "elc_mw", "total_cost"]],
        on_edge=on_edge,
    )


def sensitivities(elc_mw: pd.Series, prices: Prices) -> pd.DataFrame:
    """Find the cheapest size for outages of 1 to 7 days, and for a tenth to twice the value of lost load."""

    def cheapest(varied: str, outage_h: float, voll: float) -> dict[str, Any]:
        curve = cost_curve(elc_mw, prices._replace(voll_per_mwh=voll, outage_h=outage_h))
        best = curve.loc[curve["total_cost"].idxmin(), ["total_p_mw", "total_cost"]]
        return {"varied": varied, "outage_h": outage_h, "voll_per_mwh": voll, **best}

    stated_voll = voll_at(prices.voll_per_mwh, prices.outage_h)
    rows = []
    for days in range(1, 8):
        hours = DAY_H * days
        rows.append(cheapest("outage_h", hours, voll_at(prices.voll_per_mwh, hours)))
    for tenths in range(1, 21):
        rows.append(cheapest("voll_per_mwh", prices.outage_h, stated_voll * tenths / 10))
    return pd.DataFrame(rows)
