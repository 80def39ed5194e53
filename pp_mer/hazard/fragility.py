"""Fragility curves: putting them on a net, and reading rates and failure probabilities off them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pp_mer.common.arguments import choice, counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.hazard.curves import DEFAULT_RATE, MOST_BREAKS_PER_KM, NAMED_CURVES, REFERENCE_M_PER_S
from pp_mer.hazard.exposure import overhead_lines
from pp_mer.hazard.flood import floodable_elements, has_flood
from pp_mer.tables.access import check_format, has_rows, values
from pp_mer.tables.checks import option, table
from pp_mer.tables.edit import extended, new_rows, replace


class _Hazard(NamedTuple):
    """Where the curves of one hazard are kept."""

    curves: str  # the table
    points: str  # the table of the points of its tabulated curves
    intensity: str  # the column there that a curve is read at
    intensity_words: str


_HAZARDS = {
    "wind": _Hazard("fragility", "fragility_point", "wind_m_per_s", "a wind speed in m/s"),
    "flood": _Hazard("flood_fragility", "flood_fragility_point", "depth_m", "a depth in m"),
}
_SHAPES = ("linear", "lognormal", "table")
_LINEAR_COLUMNS = {"p_normal", "v_critical_m_per_s", "v_collapse_m_per_s", "per_km"}
# Gauss-Hermite quadrature, for a mean over the spread between storms.
_SEVERITIES, _SEVERITY_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


def _default_elements(net: Net, hazard: str) -> list[tuple[str, int]]:
    """List the elements that the hazard threatens, each as its table and index label."""
    if hazard == "flood":
        return floodable_elements(net)
    lines = overhead_lines(net)
    if lines.empty and not has_flood(net):
        raise InputError(
            "Nothing in this net is fragile: net.line has only cables (type 'cs'), which wind does not break. "
            "To let them fail, use create_fragility(net, lines=net.line.index), or --fragile all."
        )
    return [("line", label) for label in lines]


def _named_elements(lines: Any, trafos: Any, ext_grids: Any) -> list[tuple[str, int]]:
    """List the chosen elements, each as its table and index label."""
    elements = []
    for element_type, labels in (("line", lines), ("trafo", trafos), ("ext_grid", ext_grids)):
        if isinstance(labels, Iterable):
            elements += [(element_type, label) for label in labels]
        elif labels is not None:
            elements.append((element_type, labels))
    if not elements:
        raise InputError("lines, trafos and ext_grids are empty. Name at least one element.")
    return elements


def _unnamed_curve(net: Net, hazard: str, elements: list[tuple[str, int]], columns: Mapping[str, Any]) -> str:
    """Choose the curve of a call that names none and gives no points: that of its parameters, else the rules'."""
    given = {column for column, value in columns.items() if value is not None}
    if hazard == "wind" and given & set(DEFAULT_RATE):
        return "rate"
    only_lines = all(element_type == "line" for element_type, _ in elements)
    return "rate" if only_lines and not given & _LINEAR_COLUMNS and option(net, "rules") == "field" else "linear"


def _named_columns(curve: str, elements: list[tuple[str, int]]) -> dict[str, Any]:
    """Return the shape and the parameters that a named curve stands for. Only lines have a length."""
    columns = dict(NAMED_CURVES[curve])
    if "per_km" in columns:
        columns["per_km"] = [columns["per_km"] if kind == "line" else np.nan for kind, _ in elements]
    return columns


def create_fragility(
    net: Net,
    lines: Iterable[int] | None = None,
    *,
    trafos: Iterable[int] | None = None,
    ext_grids: Iterable[int] | None = None,
    hazard: str = "wind",
    curve: str | None = None,
    points: Mapping[float, float] | Iterable[tuple[float, float]] | None = None,
    **columns: Any,
) -> Array:
    """Give elements a fragility curve for wind or flood, in place of any that they had for that hazard.

    Parameters
    ----------
    net : pandapowerNet
        The net, which is changed in place.
    lines, trafos, ext_grids : iterable of int, optional
        Index labels. With none of the three, for wind, every line that is no cable (type ``cs``), and the
        curves follow a later change of a line's type; for flood, every transformer and grid connection. Lines have no
        flood curves.
    hazard : {"wind", "flood"}
        An element may have a curve for each, and fails if either takes it out.
    curve : str
        ``"rate"``: a km of line breaks ``rate_per_km`` × (wind / 30 m/s) ^ ``exponent`` times in the median storm, with
        a lognormal spread of ``storm_sigma`` between storms; 0.2, 5.5 and 1.2 are assumptions. It is the default,
        unless the net's rules are ``"ideal"``, or the call names a transformer or grid connection, or gives ``per_km``
        or a parameter of the linear curve. Then the default is the papers' curve,
        ``"linear"``: ``p_normal`` below ``v_critical_m_per_s``, rising to 1 at ``v_collapse_m_per_s``;
        0.01, 30 m/s and 55 m/s as published. ``"lognormal"``: needs ``v_median_m_per_s`` and ``beta``.
        ``"table"``: needs ``points``. Or the name of a curve that ships with pp_mer.
        A flood curve reads the water above ``plinth_m``. There ``"linear"`` rises from 0 to 1 at ``depth_collapse_m``;
        the defaults of 0.3 m and 0.9 m are assumptions. ``"lognormal"`` needs ``depth_median_m`` and ``beta``.
    points : {m/s or m: probability} or iterable of pairs
        Pairs of a wind speed in m/s, or a depth in m, and a probability. Between them the curve is linear, beyond them
        level.
    **columns
        Further columns, each one value or one per element. ``factor`` multiplies the rate or the probability, for
        trees and age. With ``per_km``, a probability describes that many km of line, and a longer line fails more
        often. ``wind_kind`` says whether it expects ``"sustained"`` wind or a ``"gust"``.

    Returns
    -------
    array of int
        The index labels of the new rows of ``net.fragility``, or of ``net.flood_fragility``.
    """
    check_format(net)
    kept_in = _HAZARDS[choice("hazard", hazard, _HAZARDS)]
    if hazard == "flood" and lines is not None:
        raise InputError("Lines have no flood curves. Name trafos or ext_grids.")
    is_default = lines is None and trafos is None and ext_grids is None
    elements = _default_elements(net, hazard) if is_default else _named_elements(lines, trafos, ext_grids)
    if not elements:  # a net of cables, which only its flood threatens
        return np.zeros(0, np.int64)

    if not curve:
        curve = _unnamed_curve(net, hazard, elements, columns) if points is None else "table"
    named_curves = NAMED_CURVES if hazard == "wind" else {}
    curve = choice("curve", curve, (*_SHAPES, *named_curves))
    columns = (_named_columns(curve, elements) if curve in named_curves else {"curve": curve}) | columns
    points = columns.pop("points", points)
    if (columns["curve"] == "table") != (points is not None):
        raise InputError("points and curve='table' go together. Give both, or neither.")
    tables = {}
    if points is not None:
        columns["curve_id"] = int(net[kept_in.points]["curve_id"].max()) + 1 if has_rows(net, kept_in.points) else 0
        tables[kept_in.points] = extended(net, kept_in.points, _point_rows(kept_in, points, columns["curve_id"]))
    if hazard == "wind" and columns["curve"] != "linear":
        columns.setdefault("p_normal", 0.0)  # the default failure rate in calm weather belongs to the published curve
    if hazard == "wind" and is_default:
        columns.setdefault("overhead_only", True)
        tables["spared_cable"] = pd.DataFrame({"line": net.line.index.difference(overhead_lines(net))})
    element_types = [element_type for element_type, _ in elements]
    labels = [label for _, label in elements]
    rows = new_rows(kept_in.curves, {"element_type": element_types, "element": labels, **columns})

    old = net[kept_in.curves] if has_rows(net, kept_in.curves) else rows[:0]
    replaced = set(elements)
    keep = np.array([element not in replaced for element in zip(old["element_type"], old["element"])], bool)
    tables[kept_in.curves] = extended(net, kept_in.curves, rows, keep)
    replace(net, tables)
    return tables[kept_in.curves].index[-len(rows) :].to_numpy()


def _point_rows(kept_in: _Hazard, points: Any, curve_id: int) -> pd.DataFrame:
    try:
        intensities, probabilities = zip(*(points.items() if hasattr(points, "items") else points))
    except (TypeError, ValueError) as error:
        raise InputError(f"points must be pairs of {kept_in.intensity_words} and a probability.") from error
    columns = {"curve_id": curve_id, kept_in.intensity: intensities, "probability": probabilities}
    return new_rows(kept_in.points, columns)


def _line_sections(net: Net, rows: pd.DataFrame) -> Array:
    """Return how many times each element holds the length that its curve describes; 1 if it describes the whole."""
    sections = np.ones(len(rows))
    per_km = np.where(rows["curve"] == "rate", 1.0, rows["per_km"])
    by_length = ~np.isnan(per_km)
    if by_length.any():
        lines = rows["element"][by_length]
        length_km = values(net.line, "length_km", np.nan)[net.line.index.get_indexer(lines)]
        wrong = ~(length_km >= 0)  # NaN too
        if wrong.any():
            raise InputError(f"line {counted('row', lines[wrong])}: length_km must be 0 or more.")
        sections[by_length] = length_km / per_km[by_length]
    return sections


def present_curves(net: Net) -> pd.DataFrame:
    """Return the rows of ``net.fragility`` for the types that the lines have now.

    A line that has been buried keeps its row with a factor of 0, so that the draws of the others stay the same.
    """
    rows = table(net, "fragility")
    follows = rows["overhead_only"] & (rows["element_type"] == "line")
    if not follows.any():
        return rows
    overhead = overhead_lines(net)
    with_curve = rows["element"][rows["element_type"] == "line"]
    raised = overhead.intersection(table(net, "spared_cable")["line"]).difference(with_curve)
    typical = rows[follows].sort_values("factor", kind="stable").iloc[[follows.sum() // 2] * len(raised)]
    added = typical.assign(element=raised).set_axis(rows.index.max() + 1 + np.arange(len(raised)))
    rows = rows.assign(factor=rows["factor"].mask(follows & ~rows["element"].isin(overhead), 0.0))
    return pd.concat([rows, added]) if len(added) else rows


def breaks_per_km(rate_per_km: Any, exponent: Any, wind: Any) -> Array:
    """Return the mean breaks in a km of line, in a storm that has this rate at 30 m/s."""
    return np.minimum(rate_per_km * (wind / REFERENCE_M_PER_S) ** exponent, MOST_BREAKS_PER_KM)


def _one_if_equal(numbers: Array) -> Array:
    """Shorten equal numbers to one, which broadcasts and so saves the work of a power for each line."""
    return numbers[:1] if (numbers == numbers[:1]).all() else numbers


class Curves:
    """The checked wind curves of a net: lines first, then transformers, then grid connections."""

    def __init__(self, net: Net, *, may_be_empty: bool = False) -> None:
        rows = present_curves(net)
        if rows.empty and not (may_be_empty or has_flood(net)):
            raise InputError(
                "Nothing in this net is fragile: net.fragility is empty. Call create_fragility(net) for the overhead "
                "lines, or create_fragility(net, lines=net.line.index) for cables too."
            )
        rank = rows["element_type"].map({"line": 0, "trafo": 1, "ext_grid": 2}).to_numpy()
        rows = rows.iloc[np.argsort(rank, kind="stable")]
        self.rows = rows
        points = table(net, "fragility_point").sort_values("wind_m_per_s")
        self._points = dict(iter(points.groupby("curve_id")))
        without_points = (rows["curve"] == "table") & ~rows["curve_id"].isin(list(self._points))
        if without_points.any():
            raise InputError(
                f"fragility {counted('row', rows.index[without_points])}: curve_id is not in fragility_point. "
                "Add its points."
            )
        self._sections = _line_sections(net, rows)
        self.by_rate = (rows["curve"] == "rate").to_numpy()
        # Draws are keyed by these, and not by the labels, so that renumbering the lines changes nothing.
        self.line_positions = net.line.index.get_indexer(rows["element"][self.by_rate])
        self._rate_per_km = (rows["rate_per_km"] * rows["factor"]).to_numpy()[self.by_rate]
        self._exponent = rows["exponent"].to_numpy()[self.by_rate]
        self._storm_sigma = rows["storm_sigma"].to_numpy()[self.by_rate]

    def mean_breaks(self, wind: Array, severity: Array | float) -> Array:
        """Return the Poisson mean of each line that has a rate; the last axis of ``wind`` (m/s) runs over those.

        ``severity`` is the storm's standard normal draw, which is 0 in the median storm.
        """
        rate_per_km = self._rate_per_km * np.exp(_one_if_equal(self._storm_sigma) * severity)
        return self._sections[self.by_rate] * breaks_per_km(rate_per_km, self._exponent, wind)

    def _over_storms(self, wind: Array, figure: Callable[[Array], Array]) -> Array:
        """Average a function of the Poisson mean over the spread between storms, for the lines that have a rate."""
        wind = wind[..., self.by_rate]
        terms = (weight * figure(self.mean_breaks(wind, z)) for z, weight in zip(_SEVERITIES, _SEVERITY_WEIGHTS))
        return sum(terms) / _SEVERITY_WEIGHTS.sum()

    def probability(self, wind: Array) -> Array:
        """Return each element's failure probability in the median storm; the last axis of ``wind`` (m/s) runs over them."""
        probability = self.stated_probability(wind)
        probability[..., self.by_rate] = -np.expm1(-self.mean_breaks(wind[..., self.by_rate], 0.0))
        return probability

    def mean_probability(self, wind: Array) -> Array:
        """Return the share of all storms of this wind in which each element fails."""
        probability = self.stated_probability(wind)
        probability[..., self.by_rate] = self._over_storms(wind, lambda mean: -np.expm1(-mean))
        return probability

    def expected_breaks(self, wind: Array) -> Array:
        """Return each element's mean number of damages. One with no rate has at most one."""
        expected = self.stated_probability(wind)
        expected[..., self.by_rate] = self._over_storms(wind, lambda mean: mean)
        return expected

    def stated_probability(self, wind: Array) -> Array:
        """Read the curves that state a probability. The lines that have a rate get 0.

        The linear curve is eq. (1) of Gautam et al. (CIGRE 2022), eq. (2) of Electronics 2023 and (8) of SEGAN 2023.
        """
        rows = self.rows
        shape = rows["curve"].to_numpy()
        p_normal = rows["p_normal"].to_numpy()
        v_critical = rows["v_critical_m_per_s"].to_numpy()
        v_collapse = rows["v_collapse_m_per_s"].to_numpy()
        rise = np.clip((wind - v_critical) / (v_collapse - v_critical), 0.0, 1.0)
        lognormal = shape == "lognormal"
        if lognormal.any():
            speed = np.maximum(wind[..., lognormal], 1e-9)  # calm has no logarithm
            ratio = speed / rows["v_median_m_per_s"].to_numpy()[lognormal]
            rise[..., lognormal] = ndtr(np.log(ratio) / rows["beta"].to_numpy()[lognormal])
        probability = p_normal + (1 - p_normal) * rise
        for curve_id, points in self._points.items():
            tabulated = (shape == "table") & (rows["curve_id"].to_numpy() == curve_id)
            probability[..., tabulated] = np.interp(wind[..., tabulated], points["wind_m_per_s"], points["probability"])
        # A line stands only if all its sections do, and they fail independently.
        scaled = self._sections != 1
        probability[..., scaled] = 1 - (1 - probability[..., scaled]) ** self._sections[scaled]
        return np.minimum(probability * np.where(self.by_rate, 0.0, rows["factor"]), 1.0)
