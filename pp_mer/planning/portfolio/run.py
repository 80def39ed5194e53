"""The steps of a study by played storms, in a row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.common.types import Net, Progress
from pp_mer.planning.economics import annuity
from pp_mer.planning.portfolio import outcome, results, screening
from pp_mer.planning.portfolio.build import built, unit_table
from pp_mer.planning.portfolio.effort import FEWEST_STORMS, PLAYS_PER_ITEM, Effort
from pp_mer.planning.portfolio.items import (
    UNIT,
    Item,
    Portfolio,
    annual_cost,
    bought,
)
from pp_mer.planning.portfolio.offers import Offers, StudyTerms, read_offers
from pp_mer.planning.portfolio.sample import StormPool, StormSample
from pp_mer.planning.portfolio.search import PortfolioChoice, PortfolioSearch
from pp_mer.planning.portfolio.sensitivity import ALL_ITEMS, range_table, with_headline
from pp_mer.planning.portfolio.valuation import PortfolioEstimator, PortfolioPlayer, running_cost
from pp_mer.recovery.case import choose_crews
from pp_mer.tables.checks import table

_MOST_RUNNERS_UP = 8
_FEW_ITEMS = 3  # with more, each end of a range is played on half the storms
_CURVE_POINTS = 12


class Advice(NamedTuple):
    """What a study by played storms hands on."""

    units: list[Item]  # in the order in which to buy them
    figures: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    exhaustive: bool
    notes: list[str]


class _Selection(NamedTuple):
    """The choice, and how the other items fared."""

    choice: PortfolioChoice
    shortlist: list[int]  # the items that were played one by one
    estimated: list[int]  # the line work that was played only as a whole
    rough: dict[int, float]  # the rough benefits of the rest, which screening left out
    storms: int  # on which it was made


def _screen(
    player: PortfolioPlayer, seen: StormSample, free: list[int], budget: float, most: int
) -> tuple[list[int], list[int], dict[int, float]]:
    """Let at most so many items be played one by one. Return those, the line work among the others, and the rest."""
    if len(free) <= most:
        return free, [], {}
    lines = [position for position in free if player.items[position].lines]
    rough = screening.rough_benefits(player, seen, [position for position in free if position not in lines])
    shortlist = screening.shortlist(player.items, rough, budget, most)
    return shortlist, lines, {position: benefit for position, benefit in rough.items() if position not in shortlist}


def _search_on_line_work(
    search: PortfolioSearch, line_work: screening.LineWork, start: Portfolio, budget: float, *, plays_lines: bool
) -> PortfolioChoice:
    """Run a search on top of the line work that the estimate proposes."""
    # Line work that takes the whole budget may crowd out units that pay better.
    proposals = [line_work.programme(start, most) for most in dict.fromkeys([budget, budget / 2])]
    choice = search.run(start, proposals, None if plays_lines else line_work.alone(start))
    if choice.exhaustive:
        return choice
    beside_units = line_work.programme(choice.portfolio, budget)  # less of it may pay now
    return choice._replace(portfolio=search.unless_beaten(beside_units, choice.portfolio))


def _choose(
    player: PortfolioPlayer, offers: Offers, pool: StormPool, budget: float, effort: Effort, report: Progress
) -> _Selection:
    """Screen the items, search among the rest, and confirm that on more of the same pool's storms."""
    report("Screening the items", 0.0)
    seen = pool.sample(effort.storms)
    starts = player.benefits(seen, offers.starts)
    gains = [seen.yearly(benefit) - annual_cost(offers.items, each) for benefit, each in zip(starts, offers.starts)]
    start = offers.starts[int(np.argmax(gains))]
    shortlist, estimated, rough = _screen(player, seen, offers.free, budget, effort.plays // PLAYS_PER_ITEM)
    search = PortfolioSearch(player, seen, shortlist, budget, effort.plays, report)
    if lines := [position for position in offers.free if offers.items[position].lines]:
        line_work = screening.LineWork(player, seen, effort.for_estimate(pool), lines)
        choice = _search_on_line_work(search, line_work, start, budget, plays_lines=not estimated)
    else:
        choice = search.run(start)

    n_chosen = len(bought(choice.portfolio))
    if effort.is_ample and not (choice.exhaustive or seen.is_whole):
        seen = pool.sample(effort.times_for(n_chosen) * effort.storms)
        additions = search.runners_up(choice.portfolio, _MOST_RUNNERS_UP)
        again = PortfolioSearch(player, seen, offers.free, budget, n_chosen + len(additions) + 1, report)
        choice = choice._replace(portfolio=again.confirmed(choice.portfolio, additions))
    # The best start need not be the best with measures on top.
    is_proven = choice.exhaustive and shortlist == offers.free and (len(offers.starts) == 1 or not offers.free)
    return _Selection(choice._replace(exhaustive=is_proven), shortlist, estimated, rough, len(seen))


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
    played = [position for position in bought(chosen) if position not in selection.estimated]
    study.report("Valuing each item", 0.0)
    sample = unseen.sample(effort.storms)
    # A lone item gets the headline's figures.
    times = effort.times_for(len(played)) if effort.is_ample and len(played) > 1 else 1
    for_chosen = unseen.sample(times * effort.storms) if times > 1 else sample
    samples = dict.fromkeys(selection.shortlist, sample) | dict.fromkeys(played, for_chosen)
    rows = results.played_items(player, chosen, samples) | results.unplayed_items(player.items, chosen, selection.rough)
    rivals = {} if request.is_owned else selection.choice.rivals
    alternatives = results.alternative_table(player, sample, chosen, rivals | {"published": study.offers.published})

    study.report("Varying the assumptions", 0.3)
    is_quick = effort.is_ample and len(played) <= _FEW_ITEMS
    fewer = effort.storms if is_quick else max(effort.storms // 2, FEWEST_STORMS)
    with_damage = cache(partial(study.draw, 0))

    def varied(count: int, assumption: str, factor: float) -> StormSample:
        if assumption == "damage_rate":
            return with_damage(factor).sample(count)
        return unseen.sample(count).with_repairs_times(factor)

    ranges, compared = request.ranges, [ALL_ITEMS, *played]
    ends = range_table(player, chosen, compared, ranges, for_chosen, partial(varied, fewer), by_item=effort.is_ample)

    if selection.estimated:
        estimator, many = PortfolioEstimator(player.items), effort.for_estimate(unseen)
        estimator.fit(player, sample, chosen)
        rows |= results.estimated_items(estimator, chosen, selection.estimated, many)
        if lines := [position for position in selection.estimated if chosen[position]]:
            of_lines = range_table(estimator, chosen, lines, ranges, many, partial(varied, len(many)), by_item=True)
            ends = pd.concat([ends, of_lines.assign(error=np.nan)], ignore_index=True)

    items = results.item_table(rows)
    order = results.order_of_purchase(items, chosen)
    curve = results.budget_curve(player, sample, items, order, _CURVE_POINTS if effort.is_ample else 3)
    return {"item": items, "alternative": alternatives, "sensitivity": ends, "budget": curve}, len(for_chosen)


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
    headline = unseen.sample(effort.headline_storms, by_class=True)
    before = outcome.play_net(study.without_purchases, headline, [], settings, replay=not order)
    after = (
        outcome.play_net(built(net, fleet, measures), headline, measures, settings, replay=True) if order else before
    )
    as_played = after.tally.figure("cost")
    after = after._replace(tally=outcome.without_luck(headline, after.tally, measures))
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
        **outcome.rare_year_figures(headline, before.tally.figure("cost"), as_played),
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
    draw: Callable[[int, float], StormPool],
    stage: Callable[[list[Item], list[Item]], list[int]],
    report: Progress,
) -> Advice:
    """Choose on storms of their own, and value the choice on others, which it has not seen. One that loses there is not made.

    ``draw`` gives storms, by an offset to the seed and a factor on the damage. ``stage`` gives units their
    buses, beside the chosen measures; until then they start from the node ``depot``. The papers' fleet,
    ``published_mw``, is valued beside the choice.
    """
    report("Sampling storms", 0.0)
    unseen = draw(0, 1.0)
    offers = read_offers(net, unseen.feeder, request, published_mw)
    study = _Study(net, request, offers, depot, unseen, draw, stage, report)
    pool = draw(1, 1.0)
    player = study.player()
    effort = Effort.for_study(player, pool, len(offers.free), request.effort)
    selection = _choose(player, offers, pool, request.budget, effort, report)
    del player, pool  # they hold much memory
    advice = _appraise(study, selection, effort)
    if advice.figures["annual_net_benefit"] >= 0 or any(offers.starts[0]):
        return advice
    names = listing(offers.items[position].name for position in bought(selection.choice.portfolio))
    note = f"The search chose {names}, but that does not pay in the storms of the final figures, so nothing is bought."
    nothing = selection.choice._replace(portfolio=offers.starts[0], exhaustive=False)
    advice = _appraise(study, selection._replace(choice=nothing), effort)
    return advice._replace(notes=[note, *advice.notes])
