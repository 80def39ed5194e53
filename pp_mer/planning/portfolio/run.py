"""The steps of a study by played storms, in a row."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.arguments import within_limit
from pp_mer.common.types import Net, Progress
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder
from pp_mer.planning.economics import annuity
from pp_mer.planning.portfolio import outcome, results, screening
from pp_mer.planning.portfolio.build import built, unit_table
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
from pp_mer.recovery.batch import work_of_a_repair
from pp_mer.recovery.case import choose_crews
from pp_mer.tables.checks import table

logger = logging.getLogger(__name__)

# Effort is counted, not timed, so that the answer does not depend on the machine. Its unit is that of work_of_a_repair.
_EFFORT_OF_A_SAMPLE = 7e5
_MOST_EFFORT_OF_A_SAMPLE = 1.6e7  # spent only to have enough storms
_EFFORT_OF_A_SEARCH = 3e8
_FEWEST_STORMS, _ENOUGH_STORMS, _MOST_STORMS = 8, 24, 128
_HEADLINE_TIMES = 5  # the headline compares only two nets, so it can play so many times the storms
_MOST_TIMES_FOR_CHOSEN = 3
_FEWEST_PLAYS = 12
_PLAYS, _PLAYS_PER_ITEM = 40, 3
_PLAYS_OF_A_SMALL_NET = 300
_EFFORT_OF_A_SMALL_NET = 3e6  # and of the search that tries all of its portfolios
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


class Effort(NamedTuple):
    """How much is played."""

    storms: int  # for the choice, and again for the figures of what is not chosen
    plays: int  # portfolios in the search
    is_ample: bool  # every item can be played

    @classmethod
    def for_study(cls, pool: StormPool, n_items: int) -> "Effort":
        """Fit the effort to the net and its storms."""
        of_storm = max(pool.breaks_of_a_played_storm, 1.0) * work_of_a_repair(pool.feeder)
        if of_storm * _FEWEST_STORMS > _MOST_EFFORT_OF_A_SAMPLE:
            logger.warning(
                "Storms of about %.0f breaks on %d buses take a second or more each to play, so this study may take "
                "ten minutes or more, and rests on few storms. A study of one feeder at a time is more precise.",
                pool.breaks_of_a_played_storm,
                len(pool.feeder.bus),
            )
        fewest = np.clip(_MOST_EFFORT_OF_A_SAMPLE / of_storm, _FEWEST_STORMS, _ENOUGH_STORMS)
        storms = int(np.clip(_EFFORT_OF_A_SAMPLE / of_storm, fewest, _MOST_STORMS))
        of_play = of_storm * max(min(storms, len(pool.damaged)), 1)
        wanted = _PLAYS + _PLAYS_PER_ITEM * n_items
        plays = int(np.clip(_EFFORT_OF_A_SEARCH / of_play, _FEWEST_PLAYS, wanted))
        if_small = int(min(_EFFORT_OF_A_SMALL_NET / of_play, _PLAYS_OF_A_SMALL_NET))
        return cls(storms, max(plays, if_small), plays == wanted)

    def times_for_chosen(self, n_chosen: int) -> int:
        """Return on how many times the storms each chosen item is valued. A lone one has the headline's figures."""
        return 1 if n_chosen <= 1 else int(np.clip(self.plays // (n_chosen + 2), 1, _MOST_TIMES_FOR_CHOSEN))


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


def _choose(
    player: PortfolioPlayer, offers: Offers, seen: StormSample, budget: float, effort: Effort, report: Progress
) -> tuple[PortfolioChoice, list[int], dict[int, float]]:
    """Return the choice, the items that took part in it, and the rough benefits of those that screening left out."""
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
    choice = PortfolioSearch(player, seen, shortlist, budget, effort.plays, report).run(start, proposals)
    # The best start need not be the best with measures on top.
    is_proven = choice.exhaustive and not rough and (len(offers.starts) == 1 or not offers.free)
    return choice._replace(exhaustive=is_proven), shortlist, rough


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
    """Choose on storms of their own, and value the choice on those ``unseen``.

    ``draw`` gives further storms, by an offset to the seed and a factor on the damage. ``stage`` gives units their
    buses, beside the chosen measures; until then they start from the node ``depot``. The papers' fleet,
    ``published_mw``, is valued beside the choice.
    """
    feeder, settings = unseen.feeder, request.settings
    offers = _read_offers(net, feeder, request, published_mw)
    without_purchases = type(net)({key: part for key, part in net.items() if not (request.is_owned and key == "mer")})
    player = PortfolioPlayer(without_purchases, offers.items, unseen.outages.breaks, depot, settings)
    pool = draw(1, 1.0)
    effort = Effort.for_study(pool, len(offers.free))
    seen = pool.sample(effort.storms)
    choice, shortlist, rough = _choose(player, offers, seen, request.budget, effort, report)
    chosen = choice.portfolio

    report("Valuing each item", 0.0)
    sample = unseen.sample(effort.storms)
    times = effort.times_for_chosen(len(bought(chosen)))
    for_chosen = unseen.sample(times * effort.storms) if times > 1 else sample
    samples = dict.fromkeys(shortlist, sample) | dict.fromkeys(bought(chosen), for_chosen)
    items = results.item_table(player, chosen, samples, rough)
    order = results.order_of_purchase(items, chosen)
    units = [offers.items[position] for position in order if offers.items[position].kind == UNIT]
    measures = [offers.items[position] for position in bought(chosen) if offers.items[position].kind != UNIT]
    rivals = {} if request.is_owned else choice.rivals
    alternatives = results.alternative_table(player, sample, chosen, rivals | {"published": offers.published})

    report("Varying the assumptions", 0.3)
    is_quick = effort.is_ample and len(bought(chosen)) <= _FEW_ITEMS
    fewer = effort.storms if is_quick else max(effort.storms // 2, _FEWEST_STORMS)

    def varied(assumption: str, factor: float) -> StormSample:
        if assumption == "damage_rate":
            return draw(0, factor).sample(fewer)
        return unseen.sample(fewer).with_repairs_times(factor)

    sensitivity = sensitivity_table(player, chosen, request.ranges, for_chosen, varied, by_item=effort.is_ample)
    curve = results.budget_curve(player, sample, items, order, _CURVE_POINTS if effort.is_ample else 3)
    del player  # on a large net, each case holds hundreds of MB of driving times

    report("Playing the net with its purchases", 0.7)
    own = table(net, "mer").index
    fleet = unit_table(
        units, stage(units, measures), [own[position] for position in order] if request.is_owned else None
    )
    headline = unseen.sample(_HEADLINE_TIMES * effort.storms, by_class=True)
    before = outcome.play_net(without_purchases, headline, [], settings, replay=not order)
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
        "storms_for_choice": len(seen),
        "storms_for_items": len(for_chosen),
        "lost_load_is_assumed": before.cost_is_assumed,
        "assumed_crews": len(choose_crews(net, feeder)[0]) if table(net, "crew").empty else 0,
        "own_mers": len(own),
        "orders_replayed": len(after.verdict["ac_storms"]),
        "order_problems": after.verdict["ac_problems"],
    }
    tables = {
        "item": items,
        "unit": fleet,
        "budget": results.scaled_to(curve, yearly["annual_benefit"]),
        "alternative": alternatives,
        "sensitivity": with_headline(sensitivity, headline, savings, figures["annual_cost"]),
        "class": outcome.class_table(net, headline, before.tally, after.tally, running),
        "line": outcome.line_table(net, feeder, before, after, measures),
    }
    return Advice(units, figures, tables, choice.exhaustive, [*unseen.notes, *before.notes])
