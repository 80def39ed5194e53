"""The fleet with the greatest yearly net benefit.

The quick estimate finds good fleets by local search, and the delivered model ranks the best of them. Where the net is
small enough, every fleet that a bound cannot rule out is valued too. A fleet is a count for each offer.
"""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pp_mer.common.arguments import LIMITS
from pp_mer.common.types import Array
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.planning.fleet.catalogue import Offer
from pp_mer.planning.fleet.valuation import Estimate, Valuation

Counts = tuple[int, ...]
logger = logging.getLogger(__name__)

# Effort is counted in buses visited, not in seconds, so that the choice is the same on every machine.
# A core visits about 50 million in a second.
_WORK = 4e8
_FLEETS_TO_VALUE = 24  # the outages that rank them are as many as lets the effort pay for this number
_FEWEST_OUTAGES = 60
_BATCH = 6
_MOST_LISTED = 50_000  # fleets; beyond that there is no hope to value all


class FleetChoice(NamedTuple):
    """The best fleet found."""

    units: list[Offer]  # in the order in which to buy them
    net_benefit: float  # on the outages of the choice
    bound: float | None  # no fleet from the catalogue nets more there; None if that is unknown
    exhaustive: bool  # every other fleet was valued, or ruled out by the bound


class FleetSearch:
    """Chooses among the fleets that cost at most ``budget`` a year and, if given, have ``n_equal`` equal units."""

    def __init__(
        self,
        valuation: Valuation,
        outages: ResolvedScenarios,
        offers: Sequence[Offer],
        budget: float = np.inf,
        n_equal: int | None = None,
    ) -> None:
        self._valuation = valuation
        self._outages = outages
        self._offers = offers
        self._budget = budget
        self._n_equal = n_equal
        self._cost = np.array([offer.cost_per_year for offer in offers])
        self._size = np.array([offer.sustained_mw for offer in offers])
        self._estimate = Estimate(valuation, outages)
        self._ceiling = self._estimate.ceiling()
        self._none: Counts = (0,) * len(offers)
        self._estimated: dict[Counts, Array] = {}
        self._valued: dict[Counts, float] = {} if n_equal else {self._none: 0.0}  # the net benefit
        self._calibration = 1.0  # the delivered model's benefit over the estimate, for the best fleet so far
        self._ranking = outages  # those that the delivered model runs on: the first few, or all
        self._affordable = 0  # fleets that the effort still pays for

    def _units(self, counts: Counts) -> list[Offer]:
        return [offer for offer, count in zip(self._offers, counts) for _ in range(count)]

    def _allowed(self, counts: Counts) -> bool:
        if self._n_equal and not max(counts) == sum(counts) == self._n_equal:
            return False
        in_stock = all(0 <= count <= offer.max_units for count, offer in zip(counts, self._offers))
        return in_stock and sum(counts) <= LIMITS["MERs"][0] and self._cost @ counts <= self._budget * (1 + 1e-12)

    def _changed(self, counts: Counts, *changes: tuple[int, int]) -> Counts:
        changed = list(counts)
        for position, change in changes:
            changed[position] += change
        return tuple(changed)

    def _neighbours(self, counts: Counts) -> list[Counts]:
        """List the fleets with a unit more or less, or with one traded for one, or for its size in smaller ones."""
        positions = range(len(counts))
        found = [self._changed(counts, (k, change)) for k in positions for change in (1, -1)]
        for one, other in itertools.permutations(positions, 2):
            ratio = self._size[one] / max(self._size[other], 1e-12)
            for many in {1, 2, int(np.clip(np.floor(ratio), 1, 8)), int(np.clip(np.ceil(ratio), 1, 8))}:
                found.append(self._changed(counts, (one, -1), (other, many)))
                found.append(self._changed(counts, (one, 1), (other, -many)))
        return [fleet for fleet in dict.fromkeys(found) if self._allowed(fleet)]

    def _estimated_by_outage(self, counts: Counts) -> Array:
        if counts not in self._estimated:
            self._estimated[counts] = self._estimate.benefit(self._units(counts)).astype(np.float32)
        return self._estimated[counts]

    def _estimated_benefit(self, counts: Counts) -> float:
        return float(self._outages.probability @ self._estimated_by_outage(counts))

    def _estimated_net(self, counts: Counts) -> float:
        return self._calibration * self._estimated_benefit(counts) - float(self._cost @ counts)

    def _climb(self, counts: Counts, steps: Callable[[Counts], Iterable[Counts]]) -> Counts:
        """Take the step that gains most by the estimate, while one does."""
        while True:
            best = max(filter(self._allowed, steps(counts)), key=self._estimated_net, default=counts)
            if self._estimated_net(best) <= self._estimated_net(counts):
                return counts
            counts = best

    def _equal_fleets(self) -> list[Counts]:
        """Return, for each offer, the best number of it alone by the estimate."""
        if self._n_equal:
            fleets = [self._changed(self._none, (k, self._n_equal)) for k in range(len(self._offers))]
            return list(filter(self._allowed, fleets))
        return [
            self._climb(self._none, lambda counts, k=k: [self._changed(counts, (k, 1))])  # type: ignore[misc]
            for k in range(len(self._offers))
        ]

    def _plan_effort(self, typical: Counts) -> None:
        work = self._valuation.work_per_outage(self._outages, self._units(typical))
        self._ranking = self._outages.first(max(_WORK / work / _FLEETS_TO_VALUE, _FEWEST_OUTAGES))
        self._affordable = max(int(_WORK / work / len(self._ranking.bits)), _FLEETS_TO_VALUE // 2)

    def _value(self, fleets: Iterable[Counts]) -> None:
        """Value fleets in the delivered model.

        If that runs on only some of the outages, the estimate corrects for how these differ from all of them.
        """
        fleets = [fleet for fleet in dict.fromkeys(fleets) if fleet not in self._valued]
        if not fleets:
            return
        most = np.max(fleets, axis=0)
        owned = np.array([np.concatenate([np.arange(n) < count for n, count in zip(most, fleet)]) for fleet in fleets])
        by_outage = self._valuation.value(self._ranking, self._units(tuple(most)), owned).benefit
        for fleet, benefit in zip(fleets, self._ranking.probability @ by_outage):
            if self._ranking is not self._outages:
                on_ranking = self._ranking.probability @ self._estimated_by_outage(fleet)[: len(self._ranking.bits)]
                benefit += self._calibration * (self._estimated_benefit(fleet) - on_ranking)
            self._valued[fleet] = float(benefit - self._cost @ fleet)
        self._affordable -= len(fleets)
        logger.info("%d fleets valued. The best, %s, nets %.0f a year.", len(self._valued), *self._best())

    def _best(self) -> tuple[Counts, float]:
        """Return the best fleet valued; of those that net the same, the cheapest and then the smallest."""
        best = max(self._valued, key=lambda fleet: (round(self._valued[fleet], 6), -self._cost @ fleet, -sum(fleet)))
        return best, self._valued[best]

    def _calibrate(self) -> None:
        best, net = self._best()
        if self._estimated_benefit(best) > 0:
            self._calibration = (net + self._cost @ best) / self._estimated_benefit(best)

    def _improve(self) -> None:
        """Value the neighbours of the best fleet that promise most, while that finds a better one."""
        while self._affordable > 0:
            self._calibrate()
            best = self._best()[0]
            untried = [fleet for fleet in self._neighbours(best) if fleet not in self._valued]
            promising = sorted(untried, key=self._estimated_net, reverse=True)[: _BATCH - 1]
            self._value([self._climb(best, self._neighbours), *promising])
            if self._best()[0] == best:
                return

    def _net_ceiling(self, counts: Counts) -> float:
        return float(np.interp(self._size @ counts, *self._ceiling) - self._cost @ counts)

    def _all_fleets(self, most_cost: float, begun: Counts = ()) -> Iterator[Counts]:
        if len(begun) == len(self._offers):
            yield begun
            return
        for count in range(LIMITS["MERs"][0] + 1):
            fleet = (*begun, count, *self._none[len(begun) + 1 :])
            if self._cost @ fleet > most_cost or count > self._offers[len(begun)].max_units:
                return
            yield from self._all_fleets(most_cost, (*begun, count))

    def _exhaust(self) -> bool:
        """Value every fleet that the bound leaves a chance, if the effort allows. Tell whether none is left."""
        most_cost = min(self._budget * (1 + 1e-12), self._ceiling[1][-1] - self._best()[1])
        listed = list(itertools.islice(self._all_fleets(most_cost), _MOST_LISTED))
        if len(listed) == _MOST_LISTED:
            return False
        hopeful = [fleet for fleet in listed if self._net_ceiling(fleet) > self._best_net() and self._allowed(fleet)]
        hopeful = sorted(set(hopeful) - set(self._valued), key=self._net_ceiling, reverse=True)
        if hopeful and (self._ranking is not self._outages or len(hopeful) > self._affordable):
            return False
        while hopeful:
            self._value(hopeful[:200])
            hopeful = [fleet for fleet in hopeful[200:] if self._net_ceiling(fleet) > self._best_net()]
        return True

    def _best_net(self) -> float:
        return max(self._valued.values())

    def _bound(self) -> float:
        """Bound the net benefit of all fleets: none gets its MW for less than the cheapest offer's price per MW."""
        per_mw = float(np.min(self._cost / np.maximum(self._size, 1e-12)))
        total_mw = self._ceiling[0]
        if per_mw > 0:
            total_mw = np.minimum(total_mw, self._budget / per_mw)
        least_cost = np.maximum(per_mw * total_mw, self._cost.min())
        # With the cost of one unit as a floor, the best MW may also lie where that floor ends.
        floor_mw = self._cost.min() / per_mw if per_mw > 0 else 0.0
        at_floor = np.interp(floor_mw, *self._ceiling) - self._cost.min()
        return float(max(np.max(np.interp(total_mw, *self._ceiling) - least_cost), at_floor, 0.0))

    def in_order(self, units: Sequence[Offer]) -> list[Offer]:
        """Order units so that each adds the most net benefit to those before it, by the estimate."""
        ordered: list[Offer] = []
        left = list(units)
        while left:
            kinds = list(dict.fromkeys(left))
            nets = [self._outages.probability @ self._estimate.benefit([*ordered, k]) - k.cost_per_year for k in kinds]
            ordered.append(kinds[int(np.argmax(nets))])
            left.remove(ordered[-1])
        return ordered

    def run(self, rivals: Sequence[Counts] = ()) -> FleetChoice | None:
        """Search, with the fleets ``rivals`` among those valued. Return None if no fleet is allowed."""
        equal = sorted(self._equal_fleets(), key=self._estimated_net, reverse=True)
        if not equal:
            return None
        start = self._climb(equal[0], self._neighbours)
        self._plan_effort(start)
        self._value(filter(self._allowed, [start, *(equal if self._n_equal else equal[:3]), *rivals]))
        if self._none in (start, self._best()[0]):
            # The estimate knows nothing of what a MER's Mvar and shorter paths save. So nothing is advised only
            # after one unit of each offer has been valued.
            singles = [self._changed(self._none, (k, 1)) for k in range(len(self._offers))]
            self._value(filter(self._allowed, singles))
        self._improve()
        bounded = self._valuation.bounded
        # Every fleet of equal units has been valued by now, but that is a proof only if it saw all the outages.
        exhaustive = self._ranking is self._outages if self._n_equal else bounded and self._exhaust()
        best, net = self._best()
        bound = net if exhaustive else None
        if bounded and not exhaustive:
            bound = max(self._bound(), net)  # ``net`` may be extrapolated from some of the outages
        return FleetChoice(self.in_order(self._units(best)), net, bound, exhaustive)
