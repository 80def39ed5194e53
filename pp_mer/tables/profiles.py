"""Demand and generation over time: profiles for restoration, and operating states for investment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, counted, number, whole, within_limit
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.tables.access import check_format, has_rows
from pp_mer.tables.edit import extended, replace, set_options
from pp_mer.tables.schema import TABLES

_ELEMENTS = TABLES["power_profile"]["element_type"].choices


def _simbench(net: Net, window: slice) -> dict[tuple[str, str], pd.DataFrame]:
    """Turn SimBench's relative profiles into MW and Mvar."""
    if not isinstance(net.get("profiles"), Mapping):
        raise InputError("No profile is given, and the net has no SimBench profiles. Pass p_mw, a column per element.")
    shapes = pd.concat([frame.iloc[window] for frame in net.profiles.values() if len(frame)], axis=1)
    shapes, found = shapes.loc[:, ~shapes.columns.duplicated()], {}
    wanted = [("load", "p_mw", "_pload"), ("load", "q_mvar", "_qload"), ("sgen", "p_mw", ""), ("gen", "p_mw", "")]
    for table, column, suffix in (item for item in wanted if "profile" in net[item[0]]):
        rows = net[table][(net[table]["profile"].astype(str) + suffix).isin(shapes.columns)]
        within_limit("profile values", len(shapes) * len(rows))
        cells = shapes[[name + suffix for name in rows["profile"]]].to_numpy(float) * rows[column].to_numpy(float)
        found[table, column] = pd.DataFrame(cells, columns=rows.index)
    return found


def _long(table: str, p_mw: pd.DataFrame, q_mvar: pd.DataFrame | None, step_h: float | None) -> pd.DataFrame:
    within_limit("profile values", p_mw.size)
    if step_h is None and isinstance(p_mw.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        hours = ((p_mw.index - p_mw.index[0]) / pd.Timedelta(hours=1)).to_numpy()
    elif step_h is None:
        raise InputError("The profile's index holds no times. Give step_h, the hours from one row to the next.")
    else:
        hours = np.arange(len(p_mw)) * number("step_h", step_h, strict=True)
    rows = pd.DataFrame({"element_type": table, "element": np.tile(p_mw.columns, len(p_mw))})
    rows["time_h"], rows["p_mw"] = np.repeat(hours, p_mw.shape[1]), p_mw.to_numpy().ravel()
    if table != "load":  # a turbine at a standstill draws a little
        rows["p_mw"] = pd.to_numeric(rows["p_mw"], errors="coerce").clip(lower=0)
    elif q_mvar is not None:
        if len(q_mvar) != len(p_mw) or len(extra := q_mvar.columns.difference(p_mw.columns)):
            culprit = (
                "other rows than p_mw" if len(q_mvar) != len(p_mw) else f"{counted('column', extra)}, which p_mw lacks"
            )
            raise InputError(f"q_mvar has {culprit}. Give both the same shape.")
        rows["q_mvar"] = q_mvar.reindex(columns=p_mw.columns).to_numpy().ravel()
    return rows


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
    p_mw, q_mvar : DataFrame or DFData
        A row per time step and a column per index label, in MW and Mvar before ``scaling``, as pandapower's time
        series use them. ``p_mw`` may also be the result of ``simbench.get_absolute_values``. With no ``p_mw``, the
        net's own SimBench profiles are taken, by default for one day.
    element : {"load", "sgen", "gen"}
    step_h : float
        Hours from row to row. Not needed for an index of times, or for SimBench's quarter hours.
    start, steps : int
        The row at which the restoration begins, and how many rows to keep.
    """
    check_format(net)
    first, simbench = whole("start", start, low=0), p_mw is None or isinstance(p_mw, Mapping)
    count = whole("steps", steps) if steps is not None else 96 if simbench else None
    window = slice(first, None if count is None else first + count)
    if p_mw is None:
        given = _simbench(net, window)
    else:
        named = (
            p_mw if simbench else {(choice("element", element, _ELEMENTS), "p_mw"): p_mw, (element, "q_mvar"): q_mvar}
        )
        given = {key: getattr(frame, "df", frame) for key, frame in named.items() if frame is not None}
        if not all(isinstance(frame, pd.DataFrame) for frame in given.values()):
            raise InputError("A profile must be a DataFrame with a row per time step and a column per element.")
        given = {key: frame.iloc[window] for key, frame in given.items()}
    parts = [
        _long(table, given[table, "p_mw"], given.get((table, "q_mvar")), step_h or (0.25 if simbench else None))
        for table in _ELEMENTS
        if (table, "p_mw") in given and given[table, "p_mw"].size
    ]
    if not parts:
        raise InputError(f"The profile has no values from row {first} on. Check `start` and the profile's columns.")
    rows, keep = pd.concat(parts, ignore_index=True), None
    if has_rows(net, "power_profile"):
        old, new = (pd.MultiIndex.from_frame(frame[["element_type", "element"]]) for frame in (net.power_profile, rows))
        keep = ~old.isin(new)
    replace(net, {"power_profile": extended(net, "power_profile", rows, keep)})


def create_operating_states(
    net: Net, history: pd.DataFrame, *, periods: int = 12, k: int = 2, step_h: float | None = None, seed: int = 0
) -> None:
    """Reduce a history to ``k`` states of demand and sun for each period of a day, in ``net.operating_state``.

    Parameters
    ----------
    history : DataFrame
        The columns ``demand`` and optionally ``solar``: factors on the net's loads and PV. Its index holds times, or
        its rows are ``step_h`` hours apart and start at midnight.
    periods : int
        The day is cut into so many. The net's options ``periods`` and ``period_h`` are set to match.
    k, seed : int
        The clusters that k-means forms in each period, and its seed.
    """
    from sklearn.cluster import KMeans

    periods, k = whole("periods", periods), whole("k", k)
    if not isinstance(history, pd.DataFrame) or "demand" not in history:
        raise InputError("history must be a DataFrame with the column 'demand', and optionally 'solar'.")
    cells = (
        history.reindex(columns=["demand", "solar"], fill_value=1.0).apply(pd.to_numeric, errors="coerce").to_numpy()
    )
    if (wrong := ~(np.isfinite(cells) & (cells >= 0)).all(axis=1)).any():
        raise InputError(f"history {counted('row', history.index[wrong])}: the factors must be numbers of 0 or more.")
    if isinstance(history.index, pd.DatetimeIndex):
        hours = (history.index.hour + history.index.minute / 60).to_numpy()
    else:
        hours = np.arange(len(history)) * number("step_h", step_h, strict=True) % 24
    period, rows = (hours * periods / 24 + 1e-9).astype(int), []
    for t in range(periods):
        if not len(points := cells[period == t]):
            raise InputError(
                f"The history has no value in period {t} of the day. Use fewer periods, or a finer history."
            )
        labels = KMeans(min(k, len(np.unique(points, axis=0))), n_init=3, random_state=seed).fit_predict(points)
        states = [(t, np.mean(labels == label), *points[labels == label].mean(axis=0)) for label in np.unique(labels)]
        rows += sorted(states, key=lambda state: state[2])
    replace(net, {"operating_state": pd.DataFrame(rows, columns=list(TABLES["operating_state"]))})
    set_options(net, periods=periods, period_h=24 / periods)
