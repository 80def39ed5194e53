"""How sure the choice is: its net benefit, and each chosen item's, with one assumption changed at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, number
from pp_mer.common.types import Array
from pp_mer.errors import InputError
from pp_mer.planning.portfolio.items import Portfolio, annual_cost, with_count
from pp_mer.planning.portfolio.sample import StormSample
from pp_mer.planning.portfolio.valuation import Valuer

# The factors on each assumption, at the low and the high end. They are assumptions themselves.
RANGES = dict.fromkeys(("damage_rate", "storm_rate", "repair_time", "lost_load_cost"), (0.5, 2.0))
ALL_ITEMS = -1  # in place of an item: the whole portfolio
_PLAYED = ("damage_rate", "repair_time")
COLUMNS = ["assumption", "factor", "item", "name", "annual_net_benefit", "error"]


def read_ranges(given: Any) -> dict[str, tuple[float, ...]]:
    """Check the caller's ranges. They replace the default ones by name, and None leaves an assumption out."""
    if not isinstance(given, Mapping | None):
        raise InputError('ranges must map assumptions to their two factors, as {"damage_rate": (0.5, 2)}.')
    ranges = {}
    for name, ends in (RANGES | dict(given or {})).items():
        choice("A key of ranges", name, RANGES)
        if ends is not None:
            if not isinstance(ends, tuple | list) or len(ends) != 2:
                raise InputError(f"The range of {name} is {ends}, but must be two factors, such as (0.5, 2).")
            ranges[name] = tuple(sorted(number(f"A factor of {name}", end, strict=True) for end in ends))
    return ranges


def _scales(assumption: str, factor: float) -> Array:
    """Return the factors on the cost of the lost load, and on that of running the units."""
    return np.array({"storm_rate": (factor, factor), "lost_load_cost": (factor, 1.0)}.get(assumption, (1.0, 1.0)))[
        :, None
    ]


def range_table(
    valuer: Valuer,
    chosen: Portfolio,
    positions: Sequence[int],
    ranges: Mapping[str, tuple[float, ...]],
    sample: StormSample,
    varied: Callable[[str, float], StormSample],
    *,
    by_item: bool,
) -> pd.DataFrame:
    """Value these chosen items, or ``ALL_ITEMS``, at both ends of each range, by what is lost if one is left out.

    The storms' rates and the cost of lost load only scale what ``sample`` gives. The damage and the repair times need
    ``varied`` storms, in which single items are valued only if ``by_item``.
    """
    without = {at: valuer.nothing if at == ALL_ITEMS else with_count(chosen, at, 0) for at in positions}
    rows = []
    for assumption, ends in ranges.items() if any(chosen) else ():
        for factor in ends:
            is_played = assumption in _PLAYED
            storms = varied(assumption, factor) if is_played else sample
            compared = list(without) if by_item or not is_played else [ALL_ITEMS]
            costs = valuer.costs(storms, [chosen, *(without[item] for item in compared)])
            with_all, *others = (costs * _scales(assumption, factor)).sum(axis=1)
            for item, other in zip(compared, others):
                cost = annual_cost(valuer.items, chosen) - annual_cost(valuer.items, without[item])
                name = "all" if item == ALL_ITEMS else valuer.items[item].name
                benefit = other - with_all
                rows.append((assumption, factor, item, name, storms.yearly(benefit) - cost, storms.error(benefit)))
    return pd.DataFrame(rows, columns=COLUMNS)


def with_headline(varied: pd.DataFrame, sample: StormSample, savings: Array, cost: float) -> pd.DataFrame:
    """Let the whole choice's rows that only scale follow from the headline, so that a reader can check them.

    ``savings`` holds by storm the lost load avoided, and minus the running cost. A lone item is the whole choice.
    """
    varied = varied.copy()
    is_whole = (varied["item"] == ALL_ITEMS) | (varied["item"].nunique() == 2)
    for row in varied.index[is_whole & ~varied["assumption"].isin(_PLAYED)]:
        benefit = (savings * _scales(*varied.loc[row, ["assumption", "factor"]])).sum(axis=0)
        varied.loc[row, ["annual_net_benefit", "error"]] = sample.yearly(benefit) - cost, sample.error(benefit)
    return varied
