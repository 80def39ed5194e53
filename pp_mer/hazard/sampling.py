"""Seeded Monte Carlo over the fragility curves."""

import logging
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack
from scipy.special import ndtri

from pp_mer.common.arguments import number, whole, within_limit
from pp_mer.common.statistics import Draws
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.hazard.flood import Flood, as_flood, flood_probabilities
from pp_mer.hazard.fragility import Curves
from pp_mer.hazard.keyed_random import Stream, key, poisson_count, uniform
from pp_mer.hazard.notes import hazard_notes
from pp_mer.hazard.scenarios import ELEMENTS, Scenarios, packed
from pp_mer.hazard.wind import Wind, as_wind, curve_speeds
from pp_mer.tables.anchors import check_anchors

logger = logging.getLogger(__name__)

_CELLS_AT_ONCE = 250_000  # random numbers drawn at a time; more take more memory, fewer more calls
_GOLDEN_STEP = (5**0.5 - 1) / 2  # around a circle, this step leaves the most even gaps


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
        ``element_type``, ``element``, ``wind_m_per_s`` and ``probability`` on the index of ``net.fragility``. For a
        rate, that is the probability in the median storm; ``mean_probability`` and ``expected_breaks`` are means over
        all storms, as a sample has them. With a flood, it has a row for each element with a curve of either kind, a
        plain index, and ``depth_m``. An element's wind or depth is NaN if it has no curve for that hazard.
    """
    flood = as_flood(net, flood)
    curves = Curves(net, may_be_empty=flood is not None)
    speeds = curve_speeds(net, curves, as_wind(net, wind_m_per_s))
    elements = _exposed_elements(net, curves, flood)
    wind_curve = elements.pop("wind_curve").to_numpy()
    by_flood = elements.pop("by_flood").to_numpy()
    # The appended value serves the elements with no wind curve, whose position is -1.
    in_median, in_mean, breaks = (
        np.append(read(speeds), 0.0)[wind_curve]
        for read in (curves.probability, curves.mean_probability, curves.expected_breaks)
    )
    return elements.assign(
        wind_m_per_s=np.append(speeds, np.nan)[wind_curve],
        probability=in_median + (1 - in_median) * by_flood,
        mean_probability=in_mean + (1 - in_mean) * by_flood,
        expected_breaks=breaks + (1 - in_mean) * by_flood,
    )


class _Weather(NamedTuple):
    """What is drawn once for each scenario."""

    member: Array  # of the forecast
    wind_factor: Array | None  # a column; None if the wind is certain
    severity: Array  # a column of standard normal draws, for the spread of the rates
    draws: Draws


def _spread_normal(n: int, rng: np.random.Generator) -> Array:
    """Draw standard normal numbers of which any first so many cover the distribution evenly.

    A few severe storms make most of the loss, so their number should not be left to chance. Intervals still take the
    storms as independent, and so err on the wide side.
    """
    return ndtri((rng.random() + _GOLDEN_STEP * np.arange(n)) % 1)


def _draw_weather(wind: Wind, n: int, sigma: float, seed: int) -> _Weather:
    """Draw from streams of their own, so that the luck of each element is the same whatever the weather."""
    rng = np.random.default_rng([seed, 1])
    member = rng.integers(len(wind.members) or 1, size=n)
    wind_factor = rng.lognormal(-(sigma**2) / 2, sigma, (n, 1)) if sigma else None  # of mean 1
    severity = _spread_normal(n, np.random.default_rng([seed, 3]))[:, None]
    draws = Draws.independent(n)
    if wind.member_draws:
        if len(wind.member_draws) != len(wind.members):
            raise InputError("The wind's member_draws must have one entry for each of its members, or none.")
        draws = draws._replace(group=np.array(wind.member_draws)[member])
    return _Weather(member, wind_factor, severity, draws)


def _draw_breaks(curves: Curves, speeds: Array, severity: Array, storm_key: Array) -> tuple[Array, Array, Array]:
    """Draw on the lines that have a rate. Return the scenario, the curve and the breaks of each that fails."""
    lines = np.flatnonzero(curves.by_rate)
    mean = curves.mean_breaks(speeds[..., lines], severity)
    luck = uniform(key(storm_key[:, None], curves.line_positions))
    storm, line = np.nonzero(luck < mean)  # the chance of a break is less than the mean, so no other line has one
    counts = poisson_count(mean[storm, line], luck[storm, line])
    return storm[counts > 0], lines[line[counts > 0]], counts[counts > 0]


def _draw_failures(
    curves: Curves, elements: pd.DataFrame, speeds: Array, weather: _Weather, seed: int
) -> tuple[Array, csr_array | None]:
    """Draw the failure bits of the exposed ``elements``, and the further breaks. ``speeds`` has a row for each member."""
    n = len(weather.member)
    failure_rng = np.random.default_rng(seed)
    flood_rng = np.random.default_rng([seed, 2])
    probability_by_member = curves.stated_probability(speeds)
    column_of_curve = np.flatnonzero(elements["wind_curve"].to_numpy() >= 0)
    by_flood = elements["by_flood"].to_numpy()
    wet = np.flatnonzero(by_flood)

    bits = np.empty((n, (len(elements) + 7) // 8), np.uint8)
    further = []
    rows_at_once = max(1, _CELLS_AT_ONCE // len(elements))
    for start in range(0, n, rows_at_once):
        rows = slice(start, start + rows_at_once)
        failed = np.zeros((len(bits[rows]), len(elements)), bool)
        members = weather.member[rows] if len(speeds) > 1 else 0  # one row broadcasts, which saves a copy
        wind = speeds[members] if weather.wind_factor is None else speeds[members] * weather.wind_factor[rows]
        if not curves.by_rate.all():
            is_certain = weather.wind_factor is None
            probability = probability_by_member[members] if is_certain else curves.stated_probability(wind)
            columns = column_of_curve if len(column_of_curve) < len(elements) else slice(None)  # a slice is quicker
            failed[:, columns] = failure_rng.random((len(failed), len(curves.rows))) < probability
        if curves.by_rate.any():
            storm_key = key(Stream.BREAKS, seed, weather.draws.key[rows])
            storm, curve, counts = _draw_breaks(curves, wind, weather.severity[rows], storm_key)
            column = column_of_curve[curve]
            failed[storm, column] = True
            several = counts > 1
            further.append(csr_array((counts[several] - 1, (storm[several], column[several])), failed.shape))
        failed[:, wet] |= flood_rng.random((len(failed), len(wet))) < by_flood[wet]
        bits[rows] = np.packbits(failed, axis=1, bitorder="little")
    return bits, vstack(further, format="csr") if further else None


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
        The same seed gives the same scenarios. A change to one line's curve leaves the others' damage as it was.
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
        Which of the fragile elements fail in each, and in how many places. Its ``notes`` name the storm.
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
    speeds = np.array([curve_speeds(net, curves, member) for member in members])
    logger.info("Sampling %d outage scenarios of %d fragile elements", n, len(elements))
    weather = _draw_weather(wind, n, sigma, seed)
    bits, further_breaks = _draw_failures(curves, elements, speeds, weather, seed)
    groups = elements.groupby("element_type", sort=False)["element"]
    labels = {name: of_table.to_numpy() for name, of_table in groups}
    scenarios = packed(labels, bits, further_breaks=further_breaks, draws=weather.draws)
    scenarios.notes = hazard_notes(net, curves, wind, sigma, flood)
    return scenarios


def given_or_sampled(net: Net, scenarios: Scenarios | None) -> Scenarios:
    """Return the caller's scenarios, or else the default sample."""
    return sample_outages(net) if scenarios is None else scenarios
