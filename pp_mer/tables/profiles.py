"""Demand and generation over time: profiles for restoration, and operating states for investment."""

import logging
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, counted, number, whole, within_limit
from pp_mer.common.types import Array, Net
from pp_mer.common.units import power
from pp_mer.errors import InputError
from pp_mer.tables.access import check_format, designations, has_rows, values
from pp_mer.tables.edit import extended, replace, set_options
from pp_mer.tables.schema import TABLES

logger = logging.getLogger(__name__)
MOST_FACTOR = 10.0  # on the net's own loads or PV; a larger one is a power or a percentage
_OTHER_UNIT = 100  # a profile this many times above or below the net's own value is likely off by a thousand
_ELEMENTS = TABLES["power_profile"]["element_type"].choices
_SIMBENCH_STEP_H = 0.25
_SIMBENCH_STEPS_PER_DAY = 96
# The columns that SimBench has profiles for, each with the ending of those profiles' names.
_SIMBENCH_COLUMNS = (
    ("load", "p_mw", "_pload"),
    ("load", "q_mvar", "_qload"),
    ("sgen", "p_mw", ""),
    ("gen", "p_mw", ""),
)


def _simbench(net: Net, window: slice) -> dict[tuple[str, str], pd.DataFrame]:
    """Turn SimBench's relative profiles into MW and Mvar."""
    if not isinstance(net.get("profiles"), Mapping):
        raise InputError("No profile is given, and the net has no SimBench profiles. Pass p_mw, a column per element.")
    shapes = pd.concat([frame.iloc[window] for frame in net.profiles.values() if len(frame)], axis=1)
    shapes = shapes.loc[:, ~shapes.columns.duplicated()]
    found = {}
    for table, column, suffix in _SIMBENCH_COLUMNS:
        if "profile" not in net[table]:
            continue
        rows = net[table][(net[table]["profile"].astype(str) + suffix).isin(shapes.columns)]
        within_limit("profile values", len(shapes) * len(rows))
        cells = shapes[[name + suffix for name in rows["profile"]]].to_numpy(float) * rows[column].to_numpy(float)
        found[table, column] = pd.DataFrame(cells, columns=rows.index)
    return found


def _long(table: str, p_mw: pd.DataFrame, q_mvar: pd.DataFrame | None, step_h: float | None) -> pd.DataFrame:
    """Turn a column per element into rows of ``net.power_profile``."""
    within_limit("profile values", p_mw.size)
    if step_h is None and isinstance(p_mw.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        hours = ((p_mw.index - p_mw.index[0]) / pd.Timedelta(hours=1)).to_numpy()
    elif step_h is None:
        raise InputError("The profile's index holds no times. Give step_h, the hours from one row to the next.")
    else:
        hours = np.arange(len(p_mw)) * number("step_h", step_h, strict=True)
    rows = pd.DataFrame({"element_type": table, "element": np.tile(p_mw.columns, len(p_mw))})
    rows["time_h"] = np.repeat(hours, p_mw.shape[1])
    rows["p_mw"] = p_mw.to_numpy().ravel()
    if table != "load":  # a turbine at a standstill draws a little
        rows["p_mw"] = pd.to_numeric(rows["p_mw"], errors="coerce").clip(lower=0)
    elif q_mvar is not None:
        if len(q_mvar) != len(p_mw):
            raise InputError("q_mvar has other rows than p_mw. Give both the same shape.")
        if len(extra := q_mvar.columns.difference(p_mw.columns)):
            raise InputError(f"q_mvar has {counted('column', extra)}, which p_mw lacks. Give both the same shape.")
        rows["q_mvar"] = q_mvar.reindex(columns=p_mw.columns).to_numpy().ravel()
    return rows


def _given_frames(p_mw: Any, q_mvar: Any, element: str, window: slice) -> dict[tuple[str, str], pd.DataFrame]:
    """Return the caller's profiles by table and column, cut to the window."""
    if isinstance(p_mw, Mapping):
        named = p_mw
    else:
        choice("element", element, _ELEMENTS)
        named = {(element, "p_mw"): p_mw, (element, "q_mvar"): q_mvar}
    given: dict[tuple[str, str], Any] = {key: frame for key, frame in named.items() if frame is not None}
    frames = {key: getattr(frame, "df", frame) for key, frame in given.items()}  # DFData has .df
    if not all(isinstance(frame, pd.DataFrame) for frame in frames.values()):
        raise InputError("A profile must be a DataFrame with a row per time step and a column per element.")
    return {key: frame.iloc[window] for key, frame in frames.items()}


def _of_other_elements(net: Net, rows: pd.DataFrame) -> Array | None:
    """Mark the stored rows whose element gets no new profile."""
    if not has_rows(net, "power_profile"):
        return None
    key = ["element_type", "element"]
    return ~pd.MultiIndex.from_frame(net.power_profile[key]).isin(pd.MultiIndex.from_frame(rows[key]))


def warn_of_scale(net: Net, rows: pd.DataFrame, source: str, refuse: Collection[int] = ()) -> None:
    """Warn of profiles that are out of all proportion to their elements, as when kW is given as MW.

    For the elements in ``refuse``, whose unit was only assumed, that is an error.
    """
    for table, of_table in rows.groupby("element_type"):
        peak_mw = of_table.groupby("element")["p_mw"].max()
        own_mw = pd.Series(values(net[table].loc[peak_mw.index], "p_mw", 0.0), peak_mw.index)
        too_high = peak_mw.index[(own_mw > 0) & (peak_mw > _OTHER_UNIT * own_mw)]
        if len(too_high):
            first = too_high[0]
            more = f", and so do {len(too_high) - 1} more" if len(too_high) > 1 else ""
            problem = (
                f"{source}: {designations(net, table, [first])[0]} has {power(own_mw[first])} in the net but peaks at "
                f"{power(peak_mw[first])}{more}. The values could be in kW or in MW."
            )
            if too_high.isin(refuse).any():
                raise InputError(f"{problem} State the unit in each header, as in 'School (kW)'.")
            logger.warning("%s They are read as MW.", problem)
        elif table == "load" and 0 < _OTHER_UNIT * peak_mw.sum() < own_mw.sum():
            logger.warning(
                "%s: loads that have %s in the net peak at only %s. Check whether MW is given as kW.",
                source,
                power(own_mw.sum()),
                power(peak_mw.sum()),
            )


def create_power_profiles(
    net: Net,
    p_mw: Any = None,
    q_mvar: Any = None,
    *,
    element: str = "load",
    step_h: float | None = None,
    start: int = 0,
    steps: int | None = None,
) -> None:
    """Store demand or available generation over time in ``net.power_profile``, in place of what these elements had.

    Parameters
    ----------
    net : pandapowerNet
        The net to store them on. A call that fails leaves it as it was.
    p_mw, q_mvar : DataFrame or DFData
        A row per time step and a column per index label, in MW and Mvar before ``scaling``, as pandapower's time
        series use them. ``p_mw`` may also be the result of ``simbench.get_absolute_values``. With no ``p_mw``, the
        net's own SimBench profiles are taken, by default for one day.
    element : {"load", "sgen", "gen"}
        The table whose index labels the columns are.
    step_h : float
        Hours from row to row. Not needed for an index of times, or for SimBench's quarter hours.
    start, steps : int
        The row at which the restoration begins, and how many rows to keep.
    """
    check_format(net)
    first = whole("start", start, low=0)
    from_simbench = p_mw is None or isinstance(p_mw, Mapping)
    if steps is not None:
        window = slice(first, first + whole("steps", steps))
    elif from_simbench:
        window = slice(first, first + _SIMBENCH_STEPS_PER_DAY)
    else:
        window = slice(first, None)
    if not step_h:
        step_h = _SIMBENCH_STEP_H if from_simbench else None

    given = _simbench(net, window) if p_mw is None else _given_frames(p_mw, q_mvar, element, window)
    parts = []
    for table in _ELEMENTS:
        if (table, "p_mw") in given and given[table, "p_mw"].size:
            parts.append(_long(table, given[table, "p_mw"], given.get((table, "q_mvar")), step_h))
    if not parts:
        raise InputError(f"The profile has no values from row {first} on. Check `start` and the profile's columns.")
    rows = pd.concat(parts, ignore_index=True)
    replace(net, {"power_profile": extended(net, "power_profile", rows, keep=_of_other_elements(net, rows))})
    warn_of_scale(net, net.power_profile.tail(len(rows)), "The profile")


def _factors(history: pd.DataFrame) -> Array:
    """Return a history's checked factors on demand and on PV, a row for each time."""
    if not isinstance(history, pd.DataFrame) or "demand" not in history:
        raise InputError("history must be a DataFrame with the column 'demand', and optionally 'solar'.")
    columns = history.reindex(columns=["demand", "solar"], fill_value=1.0)
    factors = columns.apply(pd.to_numeric, errors="coerce").to_numpy()
    if (wrong := ~(np.isfinite(factors) & (factors >= 0)).all(axis=1)).any():
        raise InputError(f"history {counted('row', history.index[wrong])}: the factors must be numbers of 0 or more.")
    if factors.max(initial=0) > MOST_FACTOR:
        raise InputError(
            f"history reaches {factors.max():,g}, but must hold factors on the net's own loads and PV, near 1. "
            "If it is in kW or MW, divide it by the net's total; if in percent, by 100."
        )
    return factors


def _clusters(factors: Array, k: int, seed: int) -> list[tuple[float, float, float]]:
    """Return each cluster's probability and its mean factors on demand and PV, the lowest demand first."""
    from sklearn.cluster import KMeans

    distinct = len(np.unique(factors, axis=0))
    labels = KMeans(min(k, distinct), n_init=3, random_state=seed).fit_predict(factors)
    clusters = []
    for label in np.unique(labels):
        demand, solar = factors[labels == label].mean(axis=0)
        clusters.append((float(np.mean(labels == label)), demand, solar))
    return sorted(clusters, key=lambda cluster: cluster[1])


def create_operating_states(
    net: Net, history: pd.DataFrame, *, periods: int = 12, k: int = 2, step_h: float | None = None, seed: int = 0
) -> None:
    """Reduce a history to ``k`` states of demand and sun for each period of a day, in ``net.operating_state``.

    Parameters
    ----------
    net : pandapowerNet
        The net to store them on. A call that fails leaves it as it was.
    history : DataFrame
        The columns ``demand`` and optionally ``solar``: factors on the net's loads and PV. Its index holds times, or
        its rows are ``step_h`` hours apart and start at midnight.
    periods : int
        The day is cut into so many. The net's options ``periods`` and ``period_h`` are set to match.
    k : int
        The clusters that k-means forms in each period.
    step_h : float
        Hours from row to row. Not needed for an index of times.
    seed : int
        The seed of k-means.
    """
    periods = whole("periods", periods)
    k = whole("k", k)
    factors = _factors(history)
    if isinstance(history.index, pd.DatetimeIndex):
        hours = (history.index.hour + history.index.minute / 60).to_numpy()
    else:
        hours = np.arange(len(history)) * number("step_h", step_h, strict=True) % 24
    period_of = (hours * periods / 24 + 1e-9).astype(int)  # the nudge keeps a period's first instant inside it
    rows = []
    for period in range(periods):
        in_period = factors[period_of == period]
        if not len(in_period):
            raise InputError(
                f"The history has no value in period {period} of the day. Use fewer periods, or a finer history."
            )
        rows += [(period, *cluster) for cluster in _clusters(in_period, k, seed)]
    replace(net, {"operating_state": pd.DataFrame(rows, columns=list(TABLES["operating_state"]))})
    set_options(net, periods=periods, period_h=24 / periods)
