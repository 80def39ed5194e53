"""A climate: classes of storms with their yearly rates, and one sample that stands for them all."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import vstack

from pp_mer.common.arguments import listing, whole, within_limit
from pp_mer.common.statistics import Draws
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.hazard.flood import Flood, as_flood
from pp_mer.hazard.fragility import Curves
from pp_mer.hazard.keyed_random import key
from pp_mer.hazard.notes import damage_notes
from pp_mer.hazard.sampling import failure_probabilities, sample_outages
from pp_mer.hazard.scenarios import ELEMENTS, Scenarios, packed
from pp_mer.hazard.wind import Wind, as_wind, element_speeds
from pp_mer.tables.access import check_format, completed, has_rows, names
from pp_mer.tables.checks import table
from pp_mer.tables.edit import extended, new_rows, replace

FEWEST_OF_A_CLASS = 4  # storms, so that either half of a sample can still estimate the class's spread
_MOST_NAMED = 5  # classes, in a note


class StormClass(NamedTuple):
    """A class that is to be added to a net."""

    columns: Mapping[str, Any]  # of storm_class, but for the wind
    wind: Any = None  # as for sample_outages
    flood: Any = None


def _wind_rows(net: Net, wind: Wind, label: int) -> pd.DataFrame:
    """Tabulate the speed at each element for which the wind states one."""
    parts = []
    for element_type in ELEMENTS:
        given = getattr(wind, element_type)
        labels = net[element_type].index
        if isinstance(given, pd.Series | Mapping):
            labels = labels.intersection(pd.Series(given).dropna().index)
        if given is not None and len(labels):
            speeds = element_speeds(net, element_type, labels.to_numpy(), given)
            parts.append(pd.DataFrame({"element_type": element_type, "element": labels, "wind_m_per_s": speeds}))
    if not parts:
        raise InputError("The storm class's wind names no element of this net. Give a speed for each line.")
    return pd.concat(parts).assign(storm_class=label)


def add_storm_classes(net: Net, classes: Sequence[StormClass], index: Any = None, *, keep: bool = True) -> Array:
    """Put classes on the net, with their winds and depths, and return their labels. Unless ``keep``, the old ones go."""
    check_format(net)
    if not classes:
        raise InputError("There is no storm class to add. Give at least one.")
    if any(each.wind is None and each.flood is None for each in classes):
        raise InputError("A storm class needs wind_m_per_s, a track or a flood. Give one.")
    varies = [isinstance(each.wind, Wind) or pd.api.types.is_list_like(each.wind) for each in classes]
    rows = []
    for each, by_element in zip(classes, varies):
        wind = {"wind_kind": as_wind(net, each.wind).kind} if by_element else {"wind_m_per_s": each.wind}
        stated = {column: value for column, value in each.columns.items() if value is not None}
        rows.append(completed("storm_class", new_rows("storm_class", wind | stated)))
    if any(len(row) > 1 for row in rows):
        raise InputError("A storm class has one name and one rate. For several, use create_storm_classes.")
    others = net if keep else {name: part for name, part in net.items() if not name.startswith("storm_class")}
    frame = extended(others, "storm_class", pd.concat(rows), index=index)
    labels = frame.index[-len(classes) :]

    details: dict[str, list[pd.DataFrame]] = {"storm_class_wind": [], "storm_class_flood": []}
    for label, each, by_element in zip(labels, classes, varies):
        if by_element:
            details["storm_class_wind"].append(_wind_rows(net, as_wind(net, each.wind), label))
        if each.flood is not None and (flood := as_flood(net, each.flood)) is not None:
            depths = {"storm_class": label, "bus": flood.bus.index, "depth_m": flood.bus.to_numpy()}
            details["storm_class_flood"].append(pd.DataFrame(depths))
    tables = {"storm_class": frame}
    for name, parts in details.items():
        old = table(others, name)
        kept = old[old["storm_class"].isin(frame.index.difference(labels))]  # a class may have been dropped by hand
        if parts or has_rows(net, name):
            tables[name] = pd.concat([kept, *parts], ignore_index=True)
    replace(net, tables)
    return labels.to_numpy()


def yearly_rates(net: Net) -> pd.Series:
    """Return how many storms a year each class in service stands for.

    A return period counts all storms that are at least as severe. So each such class stands for the storms between it
    and the next rarer one. Classes of wind, of flood, and of both are three separate series.
    """
    rows = table(net, "storm_class")
    has_wind = rows["wind_m_per_s"].notna() | rows.index.isin(table(net, "storm_class_wind")["storm_class"])
    has_flood = pd.Series(rows.index.isin(table(net, "storm_class_flood")["storm_class"]), rows.index)
    if not (has_wind | has_flood).all():
        raise InputError(f"storm_class row {(has_wind | has_flood).idxmin()} has neither a wind nor a flood. Give one.")
    rates = rows["per_year"].copy()
    for _, periods in rows["return_period_years"].dropna().groupby([has_wind, has_flood]):
        distinct, level, counts = np.unique(periods, return_inverse=True, return_counts=True)
        rates[periods.index] = (-np.diff(1 / distinct, append=0.0) / counts)[level]
    return rates


def class_hazards(net: Net) -> list[tuple[Wind, Flood | None]]:
    """Return each class's wind and flood. If any has a flood, all have one, so that their scenarios have the same columns."""
    speeds = dict(iter(table(net, "storm_class_wind").groupby("storm_class")))
    depths = dict(iter(table(net, "storm_class_flood").groupby("storm_class")))
    classes = table(net, "storm_class")
    without_own = as_flood(net, None) or (as_flood(net, {}) if classes.index.isin(depths).any() else None)
    hazards = []
    for row in classes.itertuples():
        by_table = dict.fromkeys(ELEMENTS, np.nan_to_num(row.wind_m_per_s))
        if row.Index in speeds and np.isnan(row.wind_m_per_s):
            by_table = dict(iter(speeds[row.Index].set_index("element").groupby("element_type")["wind_m_per_s"]))
        wind = Wind(**by_table, kind=None if pd.isna(row.wind_kind) else row.wind_kind)
        own = as_flood(net, depths[row.Index].set_index("bus")["depth_m"]) if row.Index in depths else None
        hazards.append((wind, own or without_own))
    return hazards


def _allocation(n: int, rates: Array, damages: Array) -> Array:
    """Share the storms out: half evenly, so that each class has its own figures, and half by the damage done in a year.

    The second half is Neyman's allocation, if the spread of a class's losses grows as its damage does.
    """
    spare = n - FEWEST_OF_A_CLASS * len(rates)
    if spare < 0:
        raise InputError(f"A climate of {len(rates)} classes needs at least {n - spare} storms, not {n}. Draw more.")
    yearly = rates * damages if (rates * damages).any() else rates
    shares = (1 / len(rates) + yearly / yearly.sum()) / 2
    return FEWEST_OF_A_CLASS + np.diff(np.round(spare * np.cumsum(shares)), prepend=0).astype(int)


def _climate_note(net: Net, rates: pd.Series, hazards: list[tuple[Wind, Flood | None]]) -> str:
    named = table(net, "storm_class")["name"].notna()
    words = []
    for name, is_named, rate, (wind, flood) in zip(names(net, "storm_class", rates.index), named, rates, hazards):
        peak = max(np.max(getattr(wind, kind)) for kind in ELEMENTS if getattr(wind, kind) is not None)
        parts = [f"{peak:.3g} m/s"] * bool(peak > 0)
        if flood is not None and flood.bus.max() > 0:
            parts.append(f"{flood.bus.max():.2g} m of water")
        what = " with ".join(parts) or "calm"
        words.append(f"{name} ({what}, {rate:.2g} a year)" if is_named else f"{what} ({rate:.2g} a year)")
    return f"The climate has {rates.sum():.3g} storms a year: {listing(words, _MOST_NAMED)}."


def sample_climate(net: Net, n: int = 10_000, seed: int = 0, *, wind_sigma: float = 0.0) -> Scenarios:
    """Draw ``n`` storms from the classes of ``net.storm_class``. Rare, severe classes get more than their frequency.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its fragility curves and storm classes.
    n : int
        The number of storms in all; at least 4 for each class.
    seed : int
        The same seed gives the same storms.
    wind_sigma : float
        The spread of the wind within a class; see :func:`sample_outages`.

    Returns
    -------
    Scenarios
        Weighted so that a mean over them is that of one storm of this climate. Times ``storms_per_year`` it is that of
        a year. ``storm_class`` and ``per_year`` give each storm's class, and the yearly rate that it stands for.
    """
    n = whole("n", n)
    seed = whole("seed", seed, low=0)
    within_limit("scenarios", n)
    rates = yearly_rates(net)
    if rates.empty:
        raise InputError("The net has no climate: no row of net.storm_class is in service. Call create_storm_class.")
    hazards = class_hazards(net)
    exposed = [failure_probabilities(net, wind, flood=flood) for wind, flood in hazards]
    within_limit("scenario cells", n * len(exposed[0]))
    counts = _allocation(n, rates.to_numpy(), np.array([each["expected_breaks"].sum() for each in exposed]))
    parts = [
        sample_outages(net, wind, count, int(key(seed, label)[0] >> np.uint64(16)), wind_sigma=wind_sigma, flood=flood)
        for label, count, (wind, flood) in zip(rates.index, counts, hazards)
    ]

    storm_class = np.repeat(rates.index.to_numpy(np.int64), counts)
    number = np.concatenate([np.arange(count) for count in counts])
    further = None if parts[0]._further_breaks is None else vstack([part._further_breaks for part in parts], "csr")
    scenarios = packed(
        parts[0]._labels,
        np.vstack([part._bits for part in parts]),
        np.repeat(rates.to_numpy() / counts, counts),
        further_breaks=further,
        draws=Draws(key(storm_class, number), np.arange(n), storm_class),
    )
    scenarios.storms_per_year = float(rates.sum())
    scenarios.notes = [_climate_note(net, rates, hazards), *damage_notes(net, Curves(net, may_be_empty=True))]
    if has_rows(net, "storm_class_flood"):
        scenarios.notes.append("A class's own flood takes out equipment, but closes no road and keeps no MER away.")
    # The classes take turns, so that the first so many storms are a sample of the climate too.
    return scenarios[np.argsort((number + 0.5) / np.repeat(counts, counts), kind="stable")]
