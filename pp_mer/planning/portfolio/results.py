"""The tables on a choice: each item, the curve of benefit against budget, and the alternatives."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.types import Array
from pp_mer.planning.economics import annuity
from pp_mer.planning.portfolio.items import UNIT, Item, Portfolio, annual_cost, bought, with_count
from pp_mer.planning.portfolio.sample import StormSample
from pp_mer.planning.portfolio.valuation import Valuer

ItemRows = dict[int, dict[str, Any]]  # by the item's position

_STEPS_BEYOND = 2  # the curve goes on past the choice, to show what more money would buy


def item_row(item: Item, count: int, benefit: float, error: float, *, is_played: bool = True) -> dict[str, Any]:
    """Set an item's yearly benefit against its prices: of all that are bought, or else of one."""
    n = max(count, 1)
    years = annuity(item.discount_rate, item.life_years)
    return {
        "name": item.name,
        "kind": item.kind,
        "measure": item.measure,
        "count": count,
        "capital_cost": n * item.capital_cost,
        "life_years": item.life_years,
        "annual_cost": n * item.annual_cost,
        "annual_benefit": benefit,
        "annual_benefit_error": error,
        "benefit_cost_ratio": benefit / (n * item.annual_cost) if item.annual_cost else np.nan,
        "net_present_value": (benefit - n * item.annual_cost) * years,
        "break_even_cost": max(benefit - n * item.cost_per_year, 0.0) * years if item.capital_cost else np.nan,
        "played": is_played,
        "assumed_price": item.is_assumed,
    }


def _added(valuer: Valuer, sample: StormSample, chosen: Portfolio, position: int) -> Array:
    """Value an item beside the choice, by storm: a chosen one by leaving all of it out, and another by adding one."""
    with_choice, other = valuer.benefits(sample, [chosen, with_count(chosen, position, 0 if chosen[position] else 1)])
    return with_choice - other if chosen[position] else other - with_choice


def played_items(player: Valuer, chosen: Portfolio, samples: Mapping[int, StormSample]) -> ItemRows:
    """Value each of these items on its storms."""
    rows = {}
    for position, sample in samples.items():
        benefit = _added(player, sample, chosen, position)
        item, count = player.items[position], chosen[position]
        rows[position] = item_row(item, count, sample.yearly(benefit), sample.error(benefit))
    return rows


def estimated_items(estimator: Valuer, chosen: Portfolio, positions: Sequence[int], sample: StormSample) -> ItemRows:
    """Value these items by the estimate. Its error is unknown."""
    benefits = {position: sample.yearly(_added(estimator, sample, chosen, position)) for position in positions}
    return unplayed_items(estimator.items, chosen, benefits)


def unplayed_items(items: Sequence[Item], chosen: Portfolio, benefits: Mapping[int, float]) -> ItemRows:
    """Describe the items that have only these rough benefits."""
    return {at: item_row(items[at], chosen[at], benefit, np.nan, is_played=False) for at, benefit in benefits.items()}


def item_table(rows: ItemRows) -> pd.DataFrame:
    """Put the items in their order."""
    columns = list(item_row(Item("", UNIT), 0, 0.0, 0.0))
    return pd.DataFrame(rows.values(), index=list(rows), columns=columns).sort_index()


def order_of_purchase(items: pd.DataFrame, chosen: Portfolio) -> list[int]:
    """List the position of each thing bought, the highest benefit-cost ratio first."""
    ratio = items["benefit_cost_ratio"].fillna(np.inf)
    return [at for at in sorted(bought(chosen), key=lambda at: -ratio[at]) for _ in range(chosen[at])]


def budget_curve(
    player: Valuer, sample: StormSample, items: pd.DataFrame, order: list[int], most_plays: int
) -> pd.DataFrame:
    """Buy one thing after another in this order, and then the best of the rest. Return a row for each step.

    Steps that are not played lie on a line between those that are.
    """
    rest = items[(items["count"] == 0) & (items["annual_benefit"] > 0)]
    steps = [*order, *rest.nlargest(_STEPS_BEYOND, "benefit_cost_ratio").index] if len(rest) else order
    portfolios = [player.nothing]
    for position in steps:
        portfolios.append(with_count(portfolios[-1], position, portfolios[-1][position] + 1))
    number = np.arange(len(portfolios))
    played = np.union1d(np.linspace(0, len(order), most_plays).round().astype(int), number[len(order) :])
    benefits = np.array([sample.yearly(each) for each in player.benefits(sample, [portfolios[k] for k in played])])
    benefits = np.interp(number, played, benefits)
    costs = np.array([annual_cost(player.items, each) for each in portfolios])
    return pd.DataFrame(
        {
            "name": ["nothing", *(player.items[position].name for position in steps)],
            "kind": ["", *(player.items[position].kind for position in steps)],
            "chosen": number <= len(order),
            "played": np.isin(number, played),
            "capital_cost": np.cumsum([0.0, *(player.items[position].capital_cost for position in steps)]),
            "annual_cost": costs,
            "annual_benefit": benefits,
        }
    )


def scaled_to(curve: pd.DataFrame, benefit: float) -> pd.DataFrame:
    """Let the curve pass through the whole choice's benefit, which rests on more storms."""
    benefits = curve["annual_benefit"].to_numpy().copy()
    whole_choice = curve["chosen"].sum() - 1
    if benefits[whole_choice] * benefit > 0:
        benefits *= benefit / benefits[whole_choice]
    benefits[whole_choice] = benefit
    return curve.assign(annual_benefit=benefits, annual_net_benefit=benefits - curve["annual_cost"])


def benefit_by_units(curve: pd.DataFrame) -> Array:
    """Return what none, the first, the first two and so on of the chosen units add along the curve."""
    steps = curve["annual_benefit"].diff()[curve["chosen"] & (curve["kind"] == UNIT)]
    return np.cumsum([0.0, *steps])


def alternative_table(
    player: Valuer, sample: StormSample, chosen: Portfolio, rivals: Mapping[str, Portfolio]
) -> pd.DataFrame:
    """Set other ways of choosing beside the choice. ``lead`` is how much more the choice nets, on the same storms."""
    items: Sequence[Item] = player.items
    with_choice, *with_rivals = player.benefits(sample, [chosen, *rivals.values()])
    rows = []
    for (name, rival), benefit in zip(rivals.items(), with_rivals):
        cost = annual_cost(items, rival)
        lead = sample.yearly(with_choice - benefit) - annual_cost(items, chosen) + cost
        rows.append((name, sum(rival), cost, sample.yearly(benefit), lead, sample.error(with_choice - benefit)))
    return pd.DataFrame(rows, columns=["alternative", "items", "annual_cost", "annual_benefit", "lead", "lead_error"])
