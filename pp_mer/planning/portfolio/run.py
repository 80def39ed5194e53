"""The steps of a study by played storms, in a row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.arguments import listing, within_limit
from pp_mer.common.types import Net, Progress
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder
from pp_mer.planning.economics import annuity
from pp_mer.planning.portfolio import outcome, results, screening
from pp_mer.planning.portfolio.build import built, unit_table
from pp_mer.planning.portfolio.effort import FEWEST_STORMS, Effort
from pp_mer.planning.portfolio.items import (
    MOST_OF_A_UNIT,
    UNIT,
    Item,
    Portfolio,
    annual_cost,
    bought,
    generator_of_size,
    read_measures,
    read_owned_units,
    read_units,
    with_count,
)
from pp_mer.planning.portfolio.sample import StormPool, StormSample
from pp_mer.planning.portfolio.search import PortfolioChoice, PortfolioSearch
from pp_mer.planning.portfolio.sensitivity import sensitivity_table, with_headline
from pp_mer.planning.portfolio.valuation import PlaySettings, PortfolioPlayer, running_cost
from pp_mer.recovery.case import choose_crews
from pp_mer.tables.checks import table

_HEADLINE_TIMES = 5  # the headline compares only two nets, so it can play so many times the storms
_MOST_RUNNERS_UP = 8
_FEW_ITEMS = 3  # with more, each end of a range is played on half the storms
_CURVE_POINTS = 12
_MOST_PARTS = 10  # into which a given total is divided


@dataclass(frozen=True)
class StudyTerms:
    """What the caller asks of a study."""

    is_owned: bool  # the fleet of net.mer is valued, and nothing is bought
    n_mers: int | None
    total_p_mw: float | None
    budget: float
    discount_rate: float
    ranges: dict[str, tuple[float, ...]]
    settings: PlaySettings


class Offers(NamedTuple):
    """The items, and what the search may do with them."""

    items: list[Item]
    free: list[int]  # the positions that the search may add
    starts: list[Portfolio]  # one of which is bought in any case
    published: Portfolio


class Advice(NamedTuple):
    """What a study by played storms hands on."""

    units: list[Item]  # in the order in which to buy them
    figures: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    exhaustive: bool
    notes: list[str]


def _fixed_fleets(catalogue: list[Item], request: StudyTerms) -> list[Item]:
    """Return the kinds of equal units that the caller's number and total allow. ``most`` is how many are bought."""
    n = request.n_mers or 0
    within_limit("MERs", n)
    if request.total_p_mw is None:
        return [replace(unit, most=n) for unit in catalogue if unit.most >= n]
    numbers = [request.n_mers] if request.n_mers else range(1, _MOST_PARTS + 1)
    return [generator_of_size(catalogue, request.total_p_mw / n, n) for n in numbers]


def _read_offers(net: Net, feeder: Feeder, request: StudyTerms, published_mw: Sequence[float]) -> Offers:
    catalogue = read_units(net, feeder, request.discount_rate)
    is_fixed = bool(request.n_mers or request.total_p_mw)
    if request.is_owned:
        units, measures = read_owned_units(net), []
    else:
        capped = [replace(unit, most=min(unit.most, MOST_OF_A_UNIT)) for unit in catalogue]
        units = _fixed_fleets(catalogue, request) if is_fixed else capped
        measures = read_measures(net, request.discount_rate)
    items = [*units, *measures, *(generator_of_size(catalogue, p_mw, 1) for p_mw in published_mw)]
    offered = len(units) + len(measures)
    nothing = (0,) * len(items)
    published = nothing[:offered] + (1,) * len(published_mw)
    if request.is_owned:
        return Offers(items, [], [(1,) * offered + nothing[offered:]], published)
    if not is_fixed:
        return Offers(items, [position for position in range(offered) if items[position].most], [nothing], published)
    fleets = [with_count(nothing, position, unit.most) for position, unit in enumerate(units)]
    starts = [fleet for fleet in fleets if annual_cost(items, fleet) <= request.budget]
    if not starts and request.total_p_mw:
        raise InputError(
            f"{request.total_p_mw:g} MW cost more than the budget of {request.budget:,.0f} a year. Change one of them."
        )
    if not starts:
        raise InputError(
            f"The budget and max_units allow no {request.n_mers} equal units. Raise them, or lower n_mers."
        )
    return Offers(items, list(range(len(units), offered)), starts, published)


class _Selection(NamedTuple):
    """The choice, and how the other items fared."""

    choice: PortfolioChoice
    shortlist: list[int]  # the items that took part in the search
    rough: dict[int, float]  # the rough benefits of those that screening left out
    storms: int  # on which it was made


def _choose(
    player: PortfolioPlayer, offers: Offers, pool: StormPool, budget: float, effort: Effort, report: Progress
) -> _Selection:
    """Screen the items, search among the rest, and confirm that on more of the same pool's storms."""
    seen = pool.sample(effort.storms)
    starts = player.benefits(seen, offers.starts)
    gains = [seen.yearly(benefit) - annual_cost(offers.items, each) for benefit, each in zip(starts, offers.starts)]
    start = offers.starts[int(np.argmax(gains))]
    shortlist, rough, proposals = offers.free, {}, []
    if len(shortlist) > effort.plays // 3:
        benefit = screening.rough_benefits(player, seen)
        ranked = screening.by_promise(offers.items, offers.free, benefit, budget)
        shortlist = screening.shortlist(offers.items, ranked, benefit, effort.plays // 3)
        rough = {position: float(benefit[position]) for position in offers.free if position not in shortlist}
        proposals = [screening.line_programme(offers.items, ranked, benefit, start, budget)]
    search = PortfolioSearch(player, seen, shortlist, budget, effort.plays, report)
    choice = search.run(start, proposals)

    n_chosen = len(bought(choice.portfolio))
    if effort.is_ample and not (choice.exhaustive or seen.is_whole):
        seen = pool.sample(effort.times_for(n_chosen) * effort.storms)
        additions = search.runners_up(choice.portfolio, _MOST_RUNNERS_UP)
        again = PortfolioSearch(player, seen, offers.free, budget, n_chosen + len(additions) + 1, report)
        choice = choice._replace(portfolio=again.confirmed(choice.portfolio, additions))
    # The best start need not be the best with measures on top.
    is_proven = choice.exhaustive and not rough and (len(offers.starts) == 1 or not offers.free)
    return _Selection(choice._replace(exhaustive=is_proven), shortlist, rough, len(seen))


def _money(items: Sequence[Item], chosen: Portfolio, benefit: float, discount_rate: float) -> dict[str, float]:
    """Over the longest life among the purchases, each shorter-lived one is renewed at the same yearly cost."""
    cost = annual_cost(items, chosen)
    years = max((items[position].life_years for position in bought(chosen)), default=0.0)
    return {
        "annual_cost": cost,
        "annual_net_benefit": benefit - cost,
        "capital_cost": float(sum(count * item.capital_cost for item, count in zip(items, chosen))),
        "net_present_value": (benefit - cost) * annuity(discount_rate, years) if cost else np.nan if years else 0.0,
        "horizon_years": float(years),
        "benefit_cost_ratio": benefit / cost if cost else np.nan,
    }


@dataclass(frozen=True)
class _Study:
    """What the steps of one study share. ``advise`` describes the fields."""

    net: Net
    request: StudyTerms
    offers: Offers
    depot: int
    unseen: StormPool
    draw: Callable[[int, float], StormPool]
    stage: Callable[[list[Item], list[Item]], list[int]]
    report: Progress

    @property
    def without_purchases(self) -> Net:
        net = self.net
        return type(net)({key: part for key, part in net.items() if not (self.request.is_owned and key == "mer")})

    def player(self) -> PortfolioPlayer:
        """Make a player. No step keeps one: on a large net, each holds hundreds of MB of driving times."""
        breaks = self.unseen.outages.breaks
        return PortfolioPlayer(self.without_purchases, self.offers.items, breaks, self.depot, self.request.settings)


def _tabulate(study: _Study, selection: _Selection, effort: Effort) -> tuple[dict[str, pd.DataFrame], int]:
    """Value the items, the alternatives, the ranges and the budgets. Return with them each chosen item's storms."""
    player, unseen, request = study.player(), study.unseen, study.request
    chosen = selection.choice.portfolio
    n_chosen = len(bought(chosen))
    study.report("Valuing each item", 0.0)
    sample = unseen.sample(effort.storms)
    times = effort.times_for(n_chosen) if n_chosen > 1 else 1  # a lone item gets the headline's figures
    for_chosen = unseen.sample(times * effort.storms) if times > 1 else sample
    samples = dict.fromkeys(selection.shortlist, sample) | dict.fromkeys(bought(chosen), for_chosen)
    items = results.item_table(player, chosen, samples, selection.rough)
    rivals = {} if request.is_owned else selection.choice.rivals
    alternatives = results.alternative_table(player, sample, chosen, rivals | {"published": study.offers.published})

    study.report("Varying the assumptions", 0.3)
    is_quick = effort.is_ample and n_chosen <= _FEW_ITEMS
    fewer = effort.storms if is_quick else max(effort.storms // 2, FEWEST_STORMS)

    def varied(assumption: str, factor: float) -> StormSample:
        if assumption == "damage_rate":
            return study.draw(0, factor).sample(fewer)
        return unseen.sample(fewer).with_repairs_times(factor)

    sensitivity = sensitivity_table(player, chosen, request.ranges, for_chosen, varied, by_item=effort.is_ample)
    order = results.order_of_purchase(items, chosen)
    curve = results.budget_curve(player, sample, items, order, _CURVE_POINTS if effort.is_ample else 3)
    return {"item": items, "alternative": alternatives, "sensitivity": sensitivity, "budget": curve}, len(for_chosen)


def _appraise(study: _Study, selection: _Selection, effort: Effort) -> Advice:
    """Value a choice on the storms that it has not seen."""
    net, request, offers, unseen = study.net, study.request, study.offers, study.unseen
    feeder, settings, chosen = unseen.feeder, request.settings, selection.choice.portfolio
    tables, storms_for_items = _tabulate(study, selection, effort)
    items = tables["item"]
    order = results.order_of_purchase(items, chosen)
    units = [offers.items[position] for position in order if offers.items[position].kind == UNIT]
    measures = [offers.items[position] for position in bought(chosen) if offers.items[position].kind != UNIT]

    study.report("Playing the net with its purchases", 0.7)
    own = table(net, "mer").index
    fleet = unit_table(
        units, study.stage(units, measures), [own[position] for position in order] if request.is_owned else None
    )
    headline = unseen.sample(_HEADLINE_TIMES * effort.storms, by_class=True)
    before = outcome.play_net(study.without_purchases, headline, [], settings, replay=not order)
    after = (
        outcome.play_net(built(net, fleet, measures), headline, measures, settings, replay=True) if order else before
    )
    running = running_cost(after.tally, 0 if request.is_owned else len(own), units, range(len(units)))
    yearly = outcome.yearly_figures(headline, before.tally, after.tally, running)
    savings = np.array([before.tally.figure("cost") - after.tally.figure("cost"), -running])
    if len(bought(chosen)) == 1:  # a lone item is the whole choice, and has its figures
        benefit = yearly["annual_benefit"], yearly["annual_benefit_error"]
        items.loc[order[0]] = pd.Series(results.item_row(offers.items[order[0]], len(order), *benefit))

    figures = {
        **outcome.storm_figures(headline, before.tally, after.tally),
        "scenarios_valued": len(headline),
        "measures": [measure.name for measure in measures],
        **yearly,
        **_money(offers.items, chosen, yearly["annual_benefit"], request.discount_rate),
        "discount_rate": request.discount_rate,
        "storms_for_choice": selection.storms,
        "storms_for_items": storms_for_items,
        "lost_load_is_assumed": before.cost_is_assumed,
        "assumed_crews": len(choose_crews(net, feeder)[0]) if table(net, "crew").empty else 0,
        "own_mers": len(own),
        "orders_replayed": len(after.verdict["ac_storms"]),
        "order_problems": after.verdict["ac_problems"],
    }
    tables |= {
        "unit": fleet,
        "budget": results.scaled_to(tables["budget"], yearly["annual_benefit"]),
        "sensitivity": with_headline(tables["sensitivity"], headline, savings, figures["annual_cost"]),
        "class": outcome.class_table(net, headline, before.tally, after.tally, running),
        "line": outcome.line_table(net, feeder, before, after, measures),
    }
    return Advice(units, figures, tables, selection.choice.exhaustive, [*unseen.notes, *before.notes])


def advise(
    net: Net,
    request: StudyTerms,
    depot: int,
    published_mw: Sequence[float],
    unseen: StormPool,
    draw: Callable[[int, float], StormPool],
    stage: Callable[[list[Item], list[Item]], list[int]],
    report: Progress,
) -> Advice:
    """Choose on storms of their own, and value the choice on those ``unseen``. One that loses there is not made.

    ``draw`` gives further storms, by an offset to the seed and a factor on the damage. ``stage`` gives units their
    buses, beside the chosen measures; until then they start from the node ``depot``. The papers' fleet,
    ``published_mw``, is valued beside the choice.
    """
    offers = _read_offers(net, unseen.feeder, request, published_mw)
    study = _Study(net, request, offers, depot, unseen, draw, stage, report)
    pool = draw(1, 1.0)
    effort = Effort.for_study(pool, len(offers.free))
    selection = _choose(study.player(), offers, pool, request.budget, effort, report)
    advice = _appraise(study, selection, effort)
    if advice.figures["annual_net_benefit"] >= 0 or any(offers.starts[0]):
        return advice
    names = listing(offers.items[position].name for position in bought(selection.choice.portfolio))
    note = f"The search chose {names}, but that does not pay in the storms of the final figures, so nothing is bought."
    nothing = selection.choice._replace(portfolio=offers.starts[0], exhaustive=False)
    advice = _appraise(study, selection._replace(choice=nothing), effort)
    return advice._replace(notes=[note, *advice.notes])
