"""A storm's wind, and the speed at which each fragility curve reads it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, counted, number
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.hazard.fragility import Curves
from pp_mer.hazard.scenarios import ELEMENTS
from pp_mer.tables.checks import option
from pp_mer.tables.schema import WIND_KINDS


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
    member_draws : tuple of int
        If the members are themselves a random sample: the independent draw that each comes from.
    along_lines : DataFrame or None
        How the wind varies along the lines: for each stretch, its ``line``, its ``share_of_length``, and its wind as a
        ``share_of_peak``. A rate of breaks is summed over the stretches.
    name : str
        What reports call the storm.
    """

    line: Any = None
    trafo: Any = None
    ext_grid: Any = None
    kind: str | None = None
    gust_factor: float = 1.3
    members: tuple["Wind", ...] = field(default=(), repr=False)
    member_draws: tuple[int, ...] = field(default=(), repr=False)
    along_lines: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    name: str = ""


def element_speeds(net: Net, element_type: str, labels: Array, given: Any) -> Array | float:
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


def speeds_at(net: Net, curves: Curves, wind: Wind) -> Array:
    """Return the peak speed at each element that has a curve, as it is given."""
    speeds = np.empty(len(curves.rows))
    for element_type, positions in curves.rows.groupby("element_type").indices.items():
        labels = curves.rows["element"].to_numpy()[positions]
        speeds[positions] = element_speeds(net, element_type, labels, getattr(wind, element_type))
    return speeds


def _even_share_of_peak(rows: pd.DataFrame, stretches: pd.DataFrame) -> Array:
    """Return for lines with a rate the even wind that does as much damage as theirs, as a share of their peak."""
    line = pd.Index(rows["element"]).get_indexer(stretches["line"])
    stretches, line = stretches[line >= 0], line[line >= 0]
    exponent = rows["exponent"].to_numpy()
    damage = stretches["share_of_length"] * stretches["share_of_peak"] ** exponent[line]
    length = np.bincount(line, stretches["share_of_length"], len(rows))
    mean = np.divide(np.bincount(line, damage, len(rows)), length, out=np.ones(len(rows)), where=length > 0)
    return mean ** (1 / exponent)


def curve_speeds(net: Net, curves: Curves, wind: Wind) -> Array:
    """Return the speed that each curve is to be read at, converted to the kind of wind that it expects."""
    speeds = speeds_at(net, curves, wind)
    if wind.along_lines is not None:
        speeds[curves.by_rate] *= _even_share_of_peak(curves.rows[curves.by_rate], wind.along_lines)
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
