"""What the cheap models say before items are played: which line work to do, and which other items are worth playing."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pp_mer.common.progress import silent
from pp_mer.planning.portfolio.items import RATING_PER_LOAD, UNIT, Item, Portfolio, with_count, without_line_work
from pp_mer.planning.portfolio.sample import StormSample
from pp_mer.planning.portfolio.search import PortfolioSearch
from pp_mer.planning.portfolio.valuation import PortfolioEstimator, PortfolioPlayer

_ESTIMATES, _ESTIMATES_PER_ITEM = 64, 6  # portfolios in one search for line work
_SWITCHING_H = 0.5  # that a remote switch saves: the drive, and the operation


class LineWork:
    """Chooses among the line measures at these ``positions`` by the estimate of ``many`` storms, scaled to those ``played``.

    One of them changes a storm's loss by less than the dispatcher's noise, so it takes far more storms than can be played.
    """

    def __init__(
        self, player: PortfolioPlayer, played: StormSample, many: StormSample, positions: Sequence[int]
    ) -> None:
        self._player, self._played, self._many, self._positions = player, played, many, positions
        self._estimator = PortfolioEstimator(player.items)

    def alone(self, start: Portfolio) -> dict[int, float]:
        """Return each measure's yearly benefit on top of a portfolio that has no line work."""
        self._estimator.fit(self._player, self._played, start)
        singles = [with_count(start, position, 1) for position in self._positions]
        of_start, *of_singles = map(self._many.yearly, self._estimator.benefits(self._many, [start, *singles]))
        return {position: benefit - of_start for position, benefit in zip(self._positions, of_singles)}

    def programme(self, portfolio: Portfolio, budget: float) -> Portfolio:
        """Replace a portfolio's line work by that which pays best beside the rest of it."""
        self._estimator.fit(self._player, self._played, portfolio)
        most = _ESTIMATES + _ESTIMATES_PER_ITEM * len(self._positions)
        search = PortfolioSearch(self._estimator, self._many, self._positions, budget, most, silent)
        return search.run(without_line_work(self._player.items, portfolio)).portfolio


def rough_benefits(player: PortfolioPlayer, sample: StormSample, positions: Sequence[int]) -> dict[int, float]:
    """Estimate the benefit of each of these items on its own, from one play with nothing bought. None is line work.

    Crews save the share of the loss that they take over. A generator saves the load that it can pick up. A remote
    switch saves half an hour for the load between two switches.
    """
    case = player.case
    tally = player.tally_of_nothing(sample)
    loss = sample.yearly(tally.figure("cost"))
    load_mw = case.loads.mva.real
    by_load = tally.dark.mean * load_mw * case.weight
    by_load *= loss / max(by_load.sum(), 1e-300)
    worst_first = np.argsort(-tally.dark.mean * case.weight, kind="stable")
    summed_mw, summed_loss = (np.cumsum([0.0, *each[worst_first]]) for each in (load_mw, by_load))
    mean_dark_h = max(float(tally.dark.mean.sum()) / max(float(tally.dark.chance.sum()), 1e-300), _SWITCHING_H)
    n_switches = max(int(np.count_nonzero(case.devices.switch >= 0)), 1)

    benefits = {}
    for position in positions:
        item = player.items[position]
        if item.kind == UNIT:
            picked_up_mw = item.p_mw / RATING_PER_LOAD
            benefit = float(np.interp(picked_up_mw, summed_mw, summed_loss))
            benefit *= min(item.source.deliverable_mwh / (picked_up_mw * mean_dark_h), 1.0)
        elif item.kind == "generator":
            benefit = by_load[case.feeder.bus[case.loads.node] == item.bus].sum()
        elif item.kind == "crew":
            benefit = loss * item.crews / (item.crews + len(case.crews))
        else:
            benefit = loss * _SWITCHING_H / mean_dark_h * len(item.switches) / n_switches
        benefits[position] = float(benefit)
    return benefits


def shortlist(items: Sequence[Item], benefit: dict[int, float], budget: float, count: int) -> list[int]:
    """Pick so many items, first those that seem to pay. The kinds take turns, since their estimates err differently.

    Items rank by their rough net benefit or, within a budget, by their rough benefit-cost ratio.
    """

    def promise(position: int) -> float:
        cost = items[position].annual_cost
        if np.isinf(budget):
            return benefit[position] - cost
        return benefit[position] / (cost + 1e-9) if cost <= budget else -np.inf

    seen: Counter[str] = Counter()
    turn = {}
    for position in sorted(benefit, key=promise, reverse=True):
        item = items[position]
        turn[position] = (benefit[position] <= item.annual_cost, seen[item.kind])
        seen[item.kind] += 1
    return sorted(sorted(turn, key=lambda position: turn[position])[:count])
