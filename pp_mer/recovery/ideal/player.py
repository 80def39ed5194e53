"""One storm under ideal rules, with several sets of crews and MERs."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from pp_mer.case.case import Crew
from pp_mer.recovery.ideal.case import IdealCase
from pp_mer.recovery.ideal.crews import Repairs, schedule, work_sites
from pp_mer.recovery.ideal.itinerary import FleetRouter
from pp_mer.recovery.ideal.measure import measure
from pp_mer.recovery.ideal.order import SupplyGraph, ranking_levels, repair_order
from pp_mer.recovery.ideal.play import PlayedInterval, play_with_mers, play_without_mers
from pp_mer.recovery.ideal.reorder import propose_orders
from pp_mer.recovery.ideal.states import States
from pp_mer.recovery.outcome import StormOutcome
from pp_mer.recovery.storms import Storm
from pp_mer.recovery.variant import Variant, damage_key


class PlayedStorm(NamedTuple):
    """One storm, fought with one variant."""

    repairs: Repairs
    intervals: list[PlayedInterval]
    without_mers: list[PlayedInterval]


class IdealPlayer:
    """Plays storms on one case."""

    def __init__(self, case: IdealCase) -> None:
        self.states = States(case)
        self._case = case
        self._supply_graph = SupplyGraph(case)
        self._levels = ranking_levels(case)
        self._sites = work_sites(case)

    def play(self, storm: Storm, variants: Sequence[Variant]) -> list[PlayedStorm]:
        """Play one storm with each of these variants."""
        order = repair_order(self.states, self._supply_graph, self._levels, storm)
        bare: dict[tuple[Crew, ...], PlayedStorm] = {}
        played = []
        for crews, mers, *_ in variants:
            if crews not in bare:
                bare[crews] = self._without_mers(storm, crews, order)
            best = self._with_mers(bare[crews], mers)
            for other_order in propose_orders(self.states, self._levels[0], storm, order, mers, best.intervals):
                other = self._with_mers(self._without_mers(storm, crews, other_order), mers)
                if _loses_less(other.intervals, best.intervals, bare[crews].intervals):
                    best = other
            played.append(best)
        return played

    def outcomes(self, plays: Sequence[tuple[Variant, Sequence[Storm]]], *, detailed: bool) -> list[list[StormOutcome]]:
        """Play each variant's storms. The variants that meet the same storm share its order of repairs."""
        found: list[list[StormOutcome]] = [[] for _ in plays]
        for number in range(max(len(storms) for _, storms in plays)):
            alike = defaultdict(list)
            for i, (_, storms) in enumerate(plays):
                if number < len(storms):
                    alike[damage_key(storms[number])].append(i)
            for some in alike.values():
                storm = plays[some[0]][1][number]
                for i, played in zip(some, self.play(storm, [plays[i][0] for i in some])):
                    found[i].append(measure(self._case, played.intervals, played.without_mers, detailed=detailed))
        return found

    def _without_mers(self, storm: Storm, crews: tuple[Crew, ...], order: list[int]) -> PlayedStorm:
        repairs = schedule(list(crews), self._case.travel, self._sites, storm, order)
        intervals = play_without_mers(self.states, storm, repairs.done_h)
        return PlayedStorm(repairs, intervals, intervals)

    def _with_mers(self, bare: PlayedStorm, mers: tuple[int, ...]) -> PlayedStorm:
        if not mers or not any(interval.served.total_mw > 0 for interval in bare.intervals):
            return bare
        duties = FleetRouter(self.states, bare.intervals).duties(mers)
        return bare._replace(intervals=play_with_mers(self.states, bare.intervals, duties))


def _loses_less(trial: list[PlayedInterval], best: list[PlayedInterval], without_mers: list[PlayedInterval]) -> bool:
    """Tell whether a play loses less weighted energy than the best, and no more plain energy than with no MERs."""

    def weighted_mwh(intervals: list[PlayedInterval]) -> float:
        return sum((each.end_h - each.start_h) * each.served.priority_mw for each in intervals)

    def plain_mwh(intervals: list[PlayedInterval]) -> float:
        return sum((each.end_h - each.start_h) * each.served.total_mw for each in intervals)

    return weighted_mwh(trial) < weighted_mwh(best) and plain_mwh(trial) <= plain_mwh(without_mers)
