"""Seeded Monte Carlo over the fragility curves."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, counted, number, whole, within_limit
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.hazard.fragility import Curves
from pp_mer.hazard.scenarios import ELEMENTS, Scenarios, packed
from pp_mer.tables.anchors import check_anchors
from pp_mer.tables.checks import option
from pp_mer.tables.schema import WIND_KINDS

_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Wind:
    """The peak wind speed at each element, in m/s.

    Attributes
    ----------
    line, trafo, ext_grid : float or Series by index label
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


def _speeds(net: Net, curves: Curves, wind: Wind) -> Array:
    """Return the speed that each curve is to be read at."""
    speeds = np.empty(len(curves.rows))
    for name, positions in curves.rows.groupby("element_type").indices.items():
        given, labels = getattr(wind, name), curves.rows["element"].to_numpy()[positions]
        if not pd.api.types.is_list_like(given) and given is not None:
            speeds[positions] = number("wind_m_per_s", given)
            continue
        if given is not None and not isinstance(given, pd.Series | Mapping):
            if len(given) != len(net[name]):
                raise InputError(
                    f"wind_m_per_s has {len(given)} values for {len(net[name])} {name}s. Give one for each."
                )
            given = pd.Series(list(given), net[name].index)
        found = pd.to_numeric(pd.Series(given, dtype=object), errors="coerce").reindex(labels).to_numpy(float)
        if (wrong := ~np.isfinite(found) | (found < 0)).any():
            raise InputError(
                f"The wind at fragile {counted(name, labels[wrong])} is missing, NaN or negative. "
                f"Give a speed for each, as in Wind({name}=speeds)."
            )
        speeds[positions] = found
    if wind.kind is not None:
        factor = number("gust_factor", wind.gust_factor, low=1.0)
        gusts = choice("kind", wind.kind, WIND_KINDS) == "gust"
        speeds[curves.rows["wind_kind"] == ("sustained" if gusts else "gust")] *= 1 / factor if gusts else factor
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


def failure_probabilities(net: Net, wind_m_per_s: Any = None) -> pd.DataFrame:
    """Read the fragility curves at a wind in m/s, given as for :func:`sample_outages`.

    Returns ``element_type``, ``element``, ``wind_m_per_s`` and ``probability`` on the index of ``net.fragility``.
    """
    curves = Curves(net)
    speeds = _speeds(net, curves, as_wind(net, wind_m_per_s))
    return curves.rows[["element_type", "element"]].assign(wind_m_per_s=speeds, probability=curves.probability(speeds))


def sample_outages(
    net: Net, wind_m_per_s: Any = None, n: int = 10_000, seed: int = 0, *, wind_sigma: float = 0.0
) -> Scenarios:
    """Draw ``n`` equally likely outage scenarios from the net's fragility curves.

    Parameters
    ----------
    wind_m_per_s : float, Series by line, or Wind
        One speed for all, or one per element. The default is the net's option, 38 m/s unless set.
    seed : int
        The same seed gives the same scenarios.
    wind_sigma : float
        The forecast's uncertainty. Each scenario multiplies all speeds by one lognormal factor of mean 1 whose
        logarithm has this standard deviation, so that failures correlate.
    """
    n, sigma, seed = whole("n", n), number("wind_sigma", wind_sigma, high=2.0), whole("seed", seed, low=0)
    curves, wind = Curves(net), as_wind(net, wind_m_per_s)
    check_anchors(net)
    width = len(curves.rows)
    within_limit("scenarios", n)
    within_limit("scenario cells", n * width)
    speeds = np.array([_speeds(net, curves, member) for member in wind.members or (wind,)])
    chances = curves.probability(speeds)
    failures, weather = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    member, factor = weather.integers(len(speeds), size=n), weather.lognormal(-(sigma**2) / 2, sigma, (n, 1))
    bits, step = np.empty((n, (width + 7) // 8), np.uint8), max(1, _CELLS_AT_ONCE // width)
    for start in range(0, n, step):
        rows = slice(start, min(start + step, n))
        which = member[rows] if len(speeds) > 1 else 0
        chance = curves.probability(speeds[which] * factor[rows]) if sigma else chances[which]
        bits[rows] = np.packbits(failures.random((rows.stop - start, width)) < chance, axis=1, bitorder="little")
    groups = curves.rows.groupby("element_type", sort=False)["element"]
    return packed({name: labels.to_numpy() for name, labels in groups}, bits)


def given_or_sampled(net: Net, scenarios: Scenarios | None) -> Scenarios:
    """Return the caller's scenarios, or else the default sample."""
    return sample_outages(net) if scenarios is None else scenarios
