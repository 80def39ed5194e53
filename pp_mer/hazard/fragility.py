"""Fragility curves: putting them on a net, and reading failure probabilities off them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pp_mer.common.arguments import choice, counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.hazard.curves import NAMED_CURVES
from pp_mer.tables.access import check_format, has_rows, values
from pp_mer.tables.checks import table
from pp_mer.tables.edit import extended, new_rows, replace


def overhead_lines(net: Net) -> pd.Index:
    """List the lines that are no cables: neither their type nor their standard type says ``cs``."""
    known = net.std_types.get("line", {})
    kinds = net.line.get("type", pd.Series(None, net.line.index, object))
    standard = [known.get(name, {}).get("type") for name in net.line.get("std_type", kinds)]
    return net.line.index[kinds.where(kinds.notna(), standard) != "cs"]


def create_fragility(
    net: Net,
    lines: Iterable[int] | None = None,
    *,
    trafos: Iterable[int] | None = None,
    ext_grids: Iterable[int] | None = None,
    curve: str | None = None,
    points: Mapping[float, float] | Iterable[tuple[float, float]] | None = None,
    **columns: Any,
) -> Array:
    """Give elements a wind fragility curve, in place of any that they had, and return the rows in ``net.fragility``.

    Parameters
    ----------
    lines, trafos, ext_grids
        Index labels. With none of the three, every line that is no cable (type ``cs``).
    curve : str
        ``"linear"`` (the default): ``p_normal`` below ``v_critical_m_per_s``, rising to 1 at ``v_collapse_m_per_s``;
        0.01, 30 m/s and 55 m/s as published. ``"lognormal"``: needs ``v_median_m_per_s`` and ``beta``.
        ``"table"``: needs ``points``. Or the name of a curve that ships with pp_mer.
    points
        Pairs of wind speed in m/s and probability. Between them the curve is linear, beyond them level.
    **columns
        Further columns, each one value or one per element. With ``per_km``, the curve describes that many km of line,
        and a longer line fails more often. ``wind_kind`` says whether it expects ``"sustained"`` wind or a ``"gust"``.
    """
    check_format(net)
    if lines is None and trafos is None and ext_grids is None:
        lines = list(overhead_lines(net))
        if not lines:
            raise InputError(
                "Nothing in this net is fragile: net.line has only cables (type 'cs'), which wind does not break. "
                "To let them fail, use create_fragility(net, lines=net.line.index), or --fragile all."
            )
    chosen = {"line": lines, "trafo": trafos, "ext_grid": ext_grids}
    pairs = [
        (kind, label)
        for kind, v in chosen.items()
        if v is not None
        for label in (v if isinstance(v, Iterable) else [v])
    ]
    if not pairs:
        raise InputError("lines, trafos and ext_grids are empty. Name at least one element.")
    shape = choice(
        "curve", curve or ("linear" if points is None else "table"), ("linear", "lognormal", "table", *NAMED_CURVES)
    )
    columns = {"curve": shape, **NAMED_CURVES.get(shape, {}), **columns}
    points = columns.pop("points", points)
    if (columns["curve"] == "table") != (points is not None):
        raise InputError("points and curve='table' go together. Give both, or neither.")
    tables = {}
    if points is not None:
        columns["curve_id"] = int(net.fragility_point["curve_id"].max()) + 1 if has_rows(net, "fragility_point") else 0
        tables["fragility_point"] = extended(net, "fragility_point", _point_rows(points, columns["curve_id"]))
    if columns["curve"] != "linear":
        columns.setdefault("p_normal", 0.0)
    rows = new_rows("fragility", {"element_type": [p[0] for p in pairs], "element": [p[1] for p in pairs], **columns})
    old, again = net.fragility if has_rows(net, "fragility") else rows[:0], set(pairs)
    keep = np.array([pair not in again for pair in zip(old["element_type"], old["element"])], bool)
    tables["fragility"] = extended(net, "fragility", rows, keep)
    replace(net, tables)
    return tables["fragility"].index[-len(rows) :].to_numpy()


def _point_rows(points: Any, curve_id: int) -> pd.DataFrame:
    try:
        speeds, chances = zip(*(points.items() if hasattr(points, "items") else points))
    except (TypeError, ValueError) as error:
        raise InputError("points must be pairs of a wind speed in m/s and a probability.") from error
    return new_rows("fragility_point", {"curve_id": curve_id, "wind_m_per_s": speeds, "probability": chances})


class Curves:
    """The checked curves of a net: lines first, then transformers, then grid connections."""

    def __init__(self, net: Net) -> None:
        rows = table(net, "fragility")
        if rows.empty:
            raise InputError(
                "Nothing in this net is fragile: net.fragility is empty. Call create_fragility(net) for the overhead "
                "lines, or create_fragility(net, lines=net.line.index) for cables too."
            )
        rank = rows["element_type"].map({"line": 0, "trafo": 1, "ext_grid": 2}).to_numpy()
        self.rows = rows = rows.iloc[np.argsort(rank, kind="stable")]
        self._points = dict(iter(table(net, "fragility_point").sort_values("wind_m_per_s").groupby("curve_id")))
        if (lost := (rows["curve"] == "table") & ~rows["curve_id"].isin(list(self._points))).any():
            raise InputError(
                f"fragility {counted('row', rows.index[lost])}: curve_id is not in fragility_point. Add its points."
            )
        self._spans = np.ones(len(rows))
        if (scaled := rows["per_km"].notna().to_numpy()).any():
            length = values(net.line, "length_km", np.nan)[net.line.index.get_indexer(rows["element"][scaled])]
            if (wrong := ~(length >= 0)).any():
                raise InputError(f"line {counted('row', rows['element'][scaled][wrong])}: length_km must be 0 or more.")
            self._spans[scaled] = length / rows["per_km"].to_numpy()[scaled]

    def probability(self, wind: Array) -> Array:
        """Return each element's failure probability; the last axis of ``wind`` (m/s) runs over the elements."""
        rows, shape = self.rows, self.rows["curve"].to_numpy()
        calm, low, high = (rows[key].to_numpy() for key in ("p_normal", "v_critical_m_per_s", "v_collapse_m_per_s"))
        rise = np.clip((wind - low) / (high - low), 0.0, 1.0)
        if (mask := shape == "lognormal").any():
            ratio = np.maximum(wind[..., mask], 1e-9) / rows["v_median_m_per_s"].to_numpy()[mask]
            rise[..., mask] = ndtr(np.log(ratio) / rows["beta"].to_numpy()[mask])
        chance = calm + (1 - calm) * rise
        for curve_id, points in self._points.items():
            mask = (shape == "table") & (rows["curve_id"].to_numpy() == curve_id)
            chance[..., mask] = np.interp(wind[..., mask], points["wind_m_per_s"], points["probability"])
        scaled = self._spans != 1
        chance[..., scaled] = 1 - (1 - chance[..., scaled]) ** self._spans[scaled]
        return chance
