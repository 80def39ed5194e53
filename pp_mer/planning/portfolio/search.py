"""The portfolio with the greatest yearly net benefit on one sample of storms.

Where there are few portfolios, each is played. Otherwise this is a heuristic: greedy searches over all items, over the
units alone and over the measures alone, and a ranking of the items one at a time. They build on any proposed line work.
The best of those is then improved by drops, additions and swaps, and confirmed on more storms.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array, Progress
from pp_mer.planning.portfolio.items import MOST_MERS, UNIT, Portfolio, annual_cost, bought, with_count
from pp_mer.planning.portfolio.sample import StormSample
from pp_mer.planning.portfolio.valuation import Valuer

_SURE_ENOUGH = 0.5  # the level of an interval that lies above 0 if a gain is three times as likely as a loss
_NEAR = 0.5  # an item that saves this share of its cost may pay on more storms
_FURTHER_UNITS = (2, 4, 8, 16)
_KINDS_GROWN = 3


class PortfolioChoice(NamedTuple):
    """What a search found."""

    portfolio: Portfolio
    exhaustive: bool  # no admissible portfolio nets more on these storms
    rivals: dict[str, Portfolio]  # the best that simpler ways of choosing found


class PortfolioSearch:
    """Adds the items at the positions ``free`` to a start. It plays about ``most_plays`` portfolios."""

    def __init__(
        self,
        player: Valuer,
        sample: StormSample,
        free: Sequence[int],
        budget: float,
        most_plays: int,
        report: Progress,
    ) -> None:
        self._player, self._sample, self._budget, self._most_plays = player, sample, budget, most_plays
        self._items = player.items
        self._free = list(free)
        self._report = report
        self._benefit: dict[Portfolio, Array] = {}
        self._loss = sample.yearly(player.costs(sample, [player.nothing])[0, 0])

    def _play(self, portfolios: Sequence[Portfolio]) -> None:
        if new := [each for each in portfolios if each not in self._benefit]:
            self._benefit.update(zip(new, self._player.benefits(self._sample, new)))
            self._report("Choosing what to buy", min(len(self._benefit) / self._most_plays, 1.0))

    def _can_play(self, portfolio: Portfolio) -> bool:
        return portfolio in self._benefit or len(self._benefit) < self._most_plays

    def _yearly_benefit(self, portfolio: Portfolio) -> float:
        self._play([portfolio])
        return self._sample.yearly(self._benefit[portfolio])

    def _loss_left(self, portfolio: Portfolio) -> float:
        return max(self._loss - self._yearly_benefit(portfolio), 1e-300)

    def _net_benefit(self, portfolio: Portfolio) -> float:
        return self._yearly_benefit(portfolio) - annual_cost(self._items, portfolio)

    def _is_admissible(self, portfolio: Portfolio) -> bool:
        n_units = sum(count for item, count in zip(self._items, portfolio) if item.kind == UNIT)
        is_on_offer = all(count <= item.most for item, count in zip(self._items, portfolio))
        return is_on_offer and n_units <= MOST_MERS and annual_cost(self._items, portfolio) <= self._budget

    def _may_pay(self, portfolio: Portfolio, instead_of: Portfolio) -> bool:
        extra_cost = annual_cost(self._items, portfolio) - annual_cost(self._items, instead_of)
        return self._is_admissible(portfolio) and extra_cost < self._loss_left(instead_of)

    def _is_clearly_better(self, portfolio: Portfolio, than: Portfolio) -> bool:
        """Ask for a gain beyond the sampling error, or else a cheap item would be bought for the dispatcher's noise."""
        gain = self._net_benefit(portfolio) - self._net_benefit(than)
        return gain > 0 and gain > self._sample.error(self._benefit[portfolio] - self._benefit[than], _SURE_ENOUGH)

    def _is_better(self, portfolio: Portfolio, than: Portfolio) -> bool:
        """Let any gain do for one that costs less, unless it drops line work, which rests on more storms than these."""
        drops_line_work = any(item.lines and new < old for item, new, old in zip(self._items, portfolio, than))
        if drops_line_work or annual_cost(self._items, portfolio) >= annual_cost(self._items, than):
            return self._is_clearly_better(portfolio, than)
        return self._net_benefit(portfolio) > self._net_benefit(than)

    def _priority(self, position: int, benefit: float, *, by_ratio: bool = True) -> float:
        """Rank by the net benefit or, within a budget, by that for each unit of money."""
        cost = self._items[position].annual_cost
        return (benefit - cost) / max(cost, 1e-9) if by_ratio and np.isfinite(self._budget) else benefit - cost

    def _added(self, portfolio: Portfolio, position: int) -> Portfolio:
        return with_count(portfolio, position, portfolio[position] + 1)

    def _all_that_may_pay(self, start: Portfolio) -> list[Portfolio] | None:
        """List the admissible portfolios that add less cost than there is loss, or None if they are too many to play."""
        dearest = annual_cost(self._items, start) + self._loss
        found = [start]
        for position in self._free:
            counts = range(1, self._items[position].most + 1)
            more = (with_count(portfolio, position, count) for portfolio in found for count in counts)
            found += [each for each in more if self._is_admissible(each) and annual_cost(self._items, each) <= dearest]
            if len(found) > self._most_plays:
                return None
        return found

    def _alone(self, start: Portfolio) -> dict[int, float]:
        """Return the benefit of one of each item, added to the start."""
        singles = {position: self._added(start, position) for position in self._free}
        singles = {position: each for position, each in singles.items() if self._is_admissible(each)}
        self._play([start, *singles.values()])
        return {key: self._yearly_benefit(each) - self._yearly_benefit(start) for key, each in singles.items()}

    def _ranked(self, start: Portfolio, alone: dict[int, float]) -> Portfolio:
        """Buy one of each item that pays on its own, the best first, as far as the budget goes."""
        portfolio = start
        for position in sorted(alone, key=lambda position: -self._priority(position, alone[position])):
            more = self._added(portfolio, position)
            if alone[position] > self._items[position].annual_cost and self._is_admissible(more):
                portfolio = more
        return portfolio

    def _greedy(
        self, start: Portfolio, alone: dict[int, float], base: Portfolio, *, by_ratio: bool = True
    ) -> Portfolio:
        """Add the best item to a base, again and again. Only the most promising is played anew (lazy evaluation).

        An item is expected to save the same share of the loss that is left as it did when it was last played.
        """
        share = {position: benefit / self._loss_left(start) for position, benefit in alone.items()}
        portfolio, left = base, self._loss_left(base)
        is_fresh = set(alone) if base == start else set()
        while share:
            position = max(
                share, key=lambda position: self._priority(position, share[position] * left, by_ratio=by_ratio)
            )
            more = self._added(portfolio, position)
            if share[position] * left <= self._items[position].annual_cost:
                break
            if not (self._is_admissible(more) and self._can_play(more)):
                del share[position]
            elif position not in is_fresh:
                share[position] = (self._yearly_benefit(more) - self._yearly_benefit(portfolio)) / left
                is_fresh.add(position)
            elif self._is_clearly_better(more, portfolio):
                portfolio, left = more, self._loss_left(more)
                is_fresh = set()
            else:
                del share[position]
        return portfolio

    def _are_substitutes(self, first: int, second: int) -> bool:
        one, other = self._items[first], self._items[second]
        if one.lines or other.lines:
            return not set(one.lines).isdisjoint(other.lines)
        return one.kind == other.kind and one.kind in (UNIT, "crew")

    def _moved(self, portfolio: Portfolio, old: int | None, new: int | None) -> Portfolio | None:
        """Drop one item, add one, or both. None if that is not possible, or cannot be expected to pay."""
        if old is not None and (not portfolio[old] or old == new):
            return None
        moved = portfolio if old is None else with_count(portfolio, old, portfolio[old] - 1)
        if new is None:
            return moved
        moved = self._added(moved, new)
        if not self._may_pay(moved, portfolio):
            return None
        has_no_room = annual_cost(self._items, self._added(portfolio, new)) > self._budget
        return moved if old is None or has_no_room or self._are_substitutes(old, new) else None

    def _improved(self, portfolio: Portfolio, ranked: Sequence[int]) -> Portfolio:
        """Go through the additions, drops and swaps, and take each that is better, until a round brings none."""
        while True:
            before, held = portfolio, [position for position in bought(portfolio) if position in self._free]
            moves = itertools.chain(
                ((None, new) for new in ranked), ((old, None) for old in held), itertools.product(held, ranked)
            )
            for old, new in moves:
                other = self._moved(portfolio, old, new)
                if other is not None and self._can_play(other) and self._is_better(other, portfolio):
                    portfolio = other
            if portfolio == before:
                return portfolio

    def _grown(self, portfolio: Portfolio, position: int) -> Portfolio:
        """Add 2, 4, 8 or 16 of a unit, until that is clearly worse. What one more adds is lost in the noise."""
        best = portfolio
        for further in _FURTHER_UNITS:
            more = with_count(portfolio, position, min(portfolio[position] + further, self._items[position].most))
            if not self._may_pay(more, best) or self._is_clearly_better(best, more):
                break
            if self._is_clearly_better(more, best):
                best = more
        return best

    def _with_more_units(self, portfolio: Portfolio, alone: dict[int, float]) -> Portfolio:
        """Try larger numbers of the units that pay best on their own."""
        units = [at for at in alone if self._items[at].kind == UNIT and alone[at] > self._items[at].annual_cost]
        for position in sorted(units, key=lambda at: -self._priority(at, alone[at]))[:_KINDS_GROWN]:
            portfolio = self._grown(portfolio, position)
        return portfolio

    def confirmed(self, portfolio: Portfolio, additions: Sequence[int]) -> Portfolio:
        """Test another search's choice on these storms: buy more units, drop what does not pay, and try these additions.

        That search has favoured what was lucky in its own storms.
        """
        held = [position for position in bought(portfolio) if position in self._free]
        units = [position for position in held if self._items[position].kind == UNIT]
        for position in sorted(units, key=lambda position: self._items[position].annual_cost):
            portfolio = self._grown(portfolio, position)
        fewer = {position: with_count(portfolio, position, portfolio[position] - 1) for position in held}
        self._play([portfolio, *fewer.values()])
        doubtful = [position for position in held if self._is_better(fewer[position], portfolio)]
        for position in sorted(doubtful, key=lambda position: -self._net_benefit(fewer[position])):
            less = with_count(portfolio, position, portfolio[position] - 1)
            if self._is_better(less, portfolio):
                portfolio = less
        for position in additions:
            more = self._moved(portfolio, None, position)
            if more is not None and self._is_clearly_better(more, portfolio):
                portfolio = more
        return portfolio

    def unless_beaten(self, portfolio: Portfolio, other: Portfolio) -> Portfolio:
        """Return a portfolio, unless the other is clearly better."""
        return other if self._is_clearly_better(other, portfolio) else portfolio

    def runners_up(self, portfolio: Portfolio, count: int) -> list[int]:
        """List the items that this search has played on top of a portfolio, and that came nearest to paying."""
        added = {position: self._added(portfolio, position) for position in self._free}
        benefit = {
            position: self._yearly_benefit(more) - self._yearly_benefit(portfolio)
            for position, more in added.items()
            if more in self._benefit
        }
        near = [position for position in benefit if benefit[position] > _NEAR * self._items[position].annual_cost]
        return sorted(near, key=lambda position: -self._priority(position, benefit[position]))[:count]

    def _has_only(self, portfolio: Portfolio, start: Portfolio, *, units: bool) -> bool:
        added = [item for item, count, before in zip(self._items, portfolio, start) if count > before]
        return all((item.kind == UNIT) == units for item in added)

    def run(
        self, start: Portfolio, proposals: Sequence[Portfolio] = (), estimated: Mapping[int, float] | None = None
    ) -> PortfolioChoice:
        """Search from a portfolio that is bought in any case.

        ``proposals`` add line work to it, which need not be free. ``estimated`` gives that work's benefits one by one.
        """
        alone = self._alone(start)
        rivals = {"ranked": self._ranked(start, {**(estimated or {}), **alone})}
        everything = self._all_that_may_pay(start)
        if everything is not None and set(proposals) <= set(everything):
            self._play(everything)
            for name, units in (("units", True), ("measures", False)):
                pure = [each for each in everything if self._has_only(each, start, units=units)]
                rivals[name] = max(pure, key=self._net_benefit)
            return PortfolioChoice(max(everything, key=self._net_benefit), True, rivals)

        bases = [each for each in proposals if self._is_clearly_better(each, start)] or [start]
        together = [self._greedy(start, alone, base) for base in bases]
        of_units = {position: benefit for position, benefit in alone.items() if self._items[position].kind == UNIT}
        of_measures = {position: benefit for position, benefit in alone.items() if position not in of_units}
        rivals["units"] = self._with_more_units(self._greedy(start, of_units, start), alone)
        rivals["measures"] = self._greedy(start, of_measures, max(bases, key=self._net_benefit))
        # Within a budget, a few large items may beat all the small ones that rank before them.
        others = [*rivals.values(), self._greedy(start, alone, start, by_ratio=False)]
        self._play(others)
        best = max(
            [*together, *(each for each in others if self._is_clearly_better(each, start))], key=self._net_benefit
        )
        best = self._with_more_units(best, alone)
        self._most_plays = max(self._most_plays, len(self._benefit) + math.ceil(self._most_plays / 4))
        ranked = sorted(alone, key=lambda position: -self._priority(position, alone[position]))
        return PortfolioChoice(self._improved(best, ranked), False, rivals)
