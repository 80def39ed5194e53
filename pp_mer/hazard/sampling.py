"""Seeded Monte Carlo over the fragility curves."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, counted, number, whole, within_limit
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.hazard.flood import Flood, as_flood, flood_probabilities
from pp_mer.hazard.fragility import Curves
from pp_mer.hazard.scenarios import ELEMENTS, Scenarios, packed
from pp_mer.tables.anchors import check_anchors
from pp_mer.tables.checks import option
from pp_mer.tables.schema import WIND_KINDS

logger = logging.getLogger(__name__)

_CELLS_AT_ONCE = 2_000_000  # random numbers drawn at a time; more take more memory, fewer more calls


@dataclass(frozen=True)
class Wind:
    """The peak wind speed at each element, in m/s.

    Attributes
    ----------
    line, trafo, ext_grid : float or Series by index label
        The speeds in m/s: one for the whole table, or one per element.
    kind : {"sustained", "gust"} or None
        What the speeds are. If None, each fragility curve takes them as they stand.
    gust_factor : float
        Gust over sustained speed, used for curves whose ``wind_kind`` differs from ``kind``.
    members : tuple of Wind
        Equally likely forecasts. If there are any, each scenario draws one of them.
    """

    line: Any = None
    trafo: Any = None
    ext_grid: Any = None
    kind: str | None = None
    gust_factor: float = 1.3
    members: tuple["Wind", ...] = field(default=(), repr=False)


def _element_speeds(net: Net, element_type: str, labels: Array, given: Any) -> Array | float:
    """Read the m/s at these elements from a number, a mapping by label, or a list in the order of the net's table."""
    if given is not None and not pd.api.types.is_list_like(given):
        return number("wind_m_per_s", given)
    if given is not None and not isinstance(given, pd.Series | Mapping):
        index = net[element_type].index
        if len(given) != len(index):
            raise InputError(
                f"wind_m_per_s has {len(given)} values for {len(index)} {element_type}s. Give one for each."
            )
        given = pd.Series(list(given), index)
    by_label = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce")
    speeds = by_label.reindex(labels).to_numpy(float)
    wrong = ~np.isfinite(speeds) | (speeds < 0)
    if wrong.any():
        raise InputError(
            f"The wind at fragile {counted(element_type, labels[wrong])} is missing, NaN or negative. "
            f"Give a speed for each, as in Wind({element_type}=speeds)."
        )
    return speeds


def _speeds(net: Net, curves: Curves, wind: Wind) -> Array:
    """Return the speed that each curve is to be read at, converted to the kind of wind that it expects."""
    speeds = np.empty(len(curves.rows))
    for element_type, positions in curves.rows.groupby("element_type").indices.items():
        labels = curves.rows["element"].to_numpy()[positions]
        speeds[positions] = _element_speeds(net, element_type, labels, getattr(wind, element_type))
    if wind.kind is not None:
        gust_factor = number("gust_factor", wind.gust_factor, low=1.0)
        expected_kind = curves.rows["wind_kind"]
        if choice("kind", wind.kind, WIND_KINDS) == "gust":
            speeds[expected_kind == "sustained"] *= 1 / gust_factor
        else:
            speeds[expected_kind == "gust"] *= gust_factor
    return speeds


def as_wind(net: Net, given: Any) -> Wind:
    """Read any of the forms that ``wind_m_per_s`` may take."""
    if isinstance(given, Wind):
        return given
    if isinstance(given, Mapping) and set(given) <= set(ELEMENTS):
        return Wind(**given)
    if pd.api.types.is_list_like(given):
        return Wind(line=given)
    speed = option(net, "wind_m_per_s", given)
    return Wind(speed, speed, speed)


def _exposed_elements(net: Net, curves: Curves, flood: Flood | None) -> pd.DataFrame:
    """List what wind or water can take out, in the order of the scenarios' columns.

    ``wind_curve`` is the position in ``curves``, or -1. ``by_flood`` is the probability that the water takes it out.
    """
    keys = ["element_type", "element"]
    elements = curves.rows[keys].assign(wind_curve=np.arange(len(curves.rows)))
    if flood is None:
        return elements.assign(by_flood=0.0)
    in_water = flood_probabilities(net, flood).rename(columns={"probability": "by_flood"})
    elements = elements.merge(in_water, on=keys, how="outer")
    elements = elements.fillna({"wind_curve": -1, "by_flood": 0.0}).astype({"wind_curve": np.int64})
    if elements.empty:
        raise InputError("Nothing in this net is fragile: it has no wind curves, transformers or grid connections.")
    rank = elements["element_type"].map(ELEMENTS.index)
    return elements.iloc[np.lexsort((elements["wind_curve"], rank))].reset_index(drop=True)


def failure_probabilities(net: Net, wind_m_per_s: Any = None, *, flood: Any = None) -> pd.DataFrame:
    """Read the fragility curves at a wind, and in a flood.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its fragility curves.
    wind_m_per_s : float, Series by line, or Wind
        One speed in m/s for all, or one per element. The default is the net's option, 38 m/s unless set.
    flood : Flood, or depths in m by bus, optional
        As for :func:`sample_outages`.

    Returns
    -------
    DataFrame
        ``element_type``, ``element``, ``wind_m_per_s`` and ``probability`` on the index of ``net.fragility``. With a
        flood, it has a row for each element with a curve of either kind, a plain index, and ``depth_m``. An element's
        wind or depth is NaN if it has no curve for that hazard.
    """
    flood = as_flood(net, flood)
    curves = Curves(net, may_be_empty=flood is not None)
    speeds = _speeds(net, curves, as_wind(net, wind_m_per_s))
    elements = _exposed_elements(net, curves, flood)
    wind_curve = elements.pop("wind_curve").to_numpy()
    by_flood = elements.pop("by_flood").to_numpy()
    # The appended value serves the elements with no wind curve, whose position is -1.
    by_wind = np.append(curves.probability(speeds), 0.0)[wind_curve]
    return elements.assign(
        wind_m_per_s=np.append(speeds, np.nan)[wind_curve], probability=by_wind + (1 - by_wind) * by_flood
    )


def _draw_failures(curves: Curves, elements: pd.DataFrame, speeds: Array, n: int, sigma: float, seed: int) -> Array:
    """Draw ``n`` rows of failure bits for the exposed ``elements``. ``speeds`` has a row for each forecast member."""
    n_members, n_curves = speeds.shape
    # The weather and the water have their own streams, so that the draws against the wind are the same whatever they are.
    failure_rng = np.random.default_rng(seed)
    weather_rng = np.random.default_rng([seed, 1])
    flood_rng = np.random.default_rng([seed, 2])
    member = weather_rng.integers(n_members, size=n)
    wind_factor = weather_rng.lognormal(-(sigma**2) / 2, sigma, (n, 1))  # of mean 1
    probability_by_member = curves.probability(speeds)
    has_wind_curve = elements["wind_curve"].to_numpy() >= 0
    by_flood = elements["by_flood"].to_numpy()
    wet = np.flatnonzero(by_flood)

    bits = np.empty((n, (len(elements) + 7) // 8), np.uint8)
    rows_at_once = max(1, _CELLS_AT_ONCE // len(elements))
    for start in range(0, n, rows_at_once):
        stop = min(start + rows_at_once, n)
        members = member[start:stop] if n_members > 1 else 0  # one row broadcasts, which saves a copy
        if sigma:
            probability = curves.probability(speeds[members] * wind_factor[start:stop])
        else:
            probability = probability_by_member[members]
        failed = failure_rng.random((stop - start, n_curves)) < probability
        if not has_wind_curve.all():
            by_wind = failed
            failed = np.zeros((stop - start, len(elements)), bool)
            failed[:, has_wind_curve] = by_wind
        failed[:, wet] |= flood_rng.random((stop - start, len(wet))) < by_flood[wet]
        bits[start:stop] = np.packbits(failed, axis=1, bitorder="little")
    return bits


def sample_outages(
    net: Net, wind_m_per_s: Any = None, n: int = 10_000, seed: int = 0, *, wind_sigma: float = 0.0, flood: Any = None
) -> Scenarios:
    """Draw ``n`` equally likely outage scenarios from the net's fragility curves.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its fragility curves.
    wind_m_per_s : float, Series by line, or Wind
        One speed in m/s for all, or one per element. The default is the net's option, 38 m/s unless set.
    n : int
        The number of scenarios.
    seed : int
        The same seed gives the same scenarios.
    wind_sigma : float
        The forecast's uncertainty. Each scenario multiplies all speeds by one lognormal factor of mean 1 whose
        logarithm has this standard deviation, so that failures correlate.
    flood : Flood, or depths in m by bus, optional
        The water, as :func:`flood_from_raster` returns it; by default that of :func:`attach_flood`, if any. Given wind
        and depth, the two hazards strike independently. In a net with no flood curves, every transformer and grid
        connection gets the default one. The wind breaks the same elements with and without a flood.

    Returns
    -------
    Scenarios
        Which of the fragile elements fail in each.
    """
    n = whole("n", n)
    sigma = number("wind_sigma", wind_sigma, high=2.0)
    seed = whole("seed", seed, low=0)
    flood = as_flood(net, flood)
    curves = Curves(net, may_be_empty=flood is not None)
    wind = as_wind(net, wind_m_per_s)
    check_anchors(net)
    elements = _exposed_elements(net, curves, flood)
    within_limit("scenarios", n)
    within_limit("scenario cells", n * len(elements))
    members = wind.members or (wind,)
    speeds = np.array([_speeds(net, curves, member) for member in members])
    logger.info("Sampling %d outage scenarios of %d fragile elements", n, len(elements))
    bits = _draw_failures(curves, elements, speeds, n, sigma, seed)
    groups = elements.groupby("element_type", sort=False)["element"]
    return packed({name: labels.to_numpy() for name, labels in groups}, bits)


def given_or_sampled(net: Net, scenarios: Scenarios | None) -> Scenarios:
    """Return the caller's scenarios, or else the default sample."""
    return sample_outages(net) if scenarios is None else scenarios
