"""Many storms, each with several sets of crews and MERs: on all cores, or through joblib on a cluster."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Crew
from pp_mer.common.parallel import fan_out
from pp_mer.common.types import Array, Progress
from pp_mer.errors import LimitError
from pp_mer.recovery.case import RecoveryCase
from pp_mer.recovery.crews import Repairs, schedule, work_sites
from pp_mer.recovery.itinerary import FleetRouter
from pp_mer.recovery.order import SupplyGraph, ranking_levels, repair_order
from pp_mer.recovery.outcome import StormOutcome, StormTally, joined, measure, tally
from pp_mer.recovery.play import PlayedInterval, play_with_mers, play_without_mers
from pp_mer.recovery.reorder import propose_orders
from pp_mer.recovery.states import States
from pp_mer.recovery.storms import Storm

# Tasks depend on the storms alone, so that sums do not depend on the number of workers.
_TASKS = 20
_SMALLEST_TASK = 5
# Work is counted in repairs times nodes, and 100,000 of it take about a second.
_NODES_FOR_PYTHON = 100  # what is not compiled takes about as long as this many more nodes would
_WORK_OF_A_TASK = 500_000  # more would leave the progress bar standing
_WORTH_WORKERS = 400_000  # below this, starting worker processes takes longer than it saves
_LARGEST_STORM = 10_000_000  # all its states are in memory at once, about 1.5 GB


class Means(NamedTuple):
    """What a storm is fought with."""

    crews: tuple[Crew, ...]
    mers: tuple[int, ...]  # positions in the case
    storms: int | None = None  # only the first so many are played with these


class Played(NamedTuple):
    """One storm, fought with one set of means."""

    repairs: Repairs
    intervals: list[PlayedInterval]
    without_mers: list[PlayedInterval]


class Player:
    """Plays storms on one case."""

    def __init__(self, case: RecoveryCase) -> None:
        self.states = States(case)
        self._case = case
        self._supply_graph = SupplyGraph(case)
        self._levels = ranking_levels(case)
        self._sites = work_sites(case)

    def play(self, storm: Storm, variants: Sequence[Means]) -> list[Played]:
        """Play one storm with each of these means."""
        order = repair_order(self.states, self._supply_graph, self._levels, storm)
        bare: dict[tuple[Crew, ...], Played] = {}
        played = []
        for crews, mers, _ in variants:
            if crews not in bare:
                bare[crews] = self._without_mers(storm, crews, order)
            best = self._with_mers(bare[crews], mers)
            for other_order in propose_orders(self.states, self._levels[0], storm, order, mers, best.intervals):
                other = self._with_mers(self._without_mers(storm, crews, other_order), mers)
                if _loses_less(other.intervals, best.intervals, bare[crews].intervals):
                    best = other
            played.append(best)
        return played

    def _without_mers(self, storm: Storm, crews: tuple[Crew, ...], order: list[int]) -> Played:
        repairs = schedule(list(crews), self._case.travel, self._sites, storm, order)
        intervals = play_without_mers(self.states, storm, repairs.done_h)
        return Played(repairs, intervals, intervals)

    def _with_mers(self, bare: Played, mers: tuple[int, ...]) -> Played:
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


def _play_task(
    case: RecoveryCase, variants: Sequence[Means], first: int, storms: list[Storm], chance: Array
) -> list[StormTally]:
    player = Player(case)
    outcomes: list[list[StormOutcome]] = [[] for _ in variants]
    for number, storm in enumerate(storms, first):
        playing = [i for i, means in enumerate(variants) if means.storms is None or number < means.storms]
        for i, played in zip(playing, player.play(storm, [variants[i] for i in playing])):
            outcomes[i].append(measure(case, played.intervals, played.without_mers))
    return [tally(case, some, chance[: len(some)]) for some in outcomes]


def play_storms(
    case: RecoveryCase,
    storms: list[Storm],
    chance: Array,
    variants: Sequence[Means],
    n_jobs: int | None,
    report: Progress,
) -> list[StormTally]:
    """Play the storms, and return a tally for each of the variants."""
    work = np.array([len(storm.column) for storm in storms]) * (case.feeder.n_nodes + _NODES_FOR_PYTHON)
    if work.max() > _LARGEST_STORM:
        raise LimitError(
            f"A storm with {len(storms[work.argmax()].column):,} repairs is too large to play on "
            f"{len(case.feeder.bus):,} buses. Check the wind and the fragility curves, or play one feeder at a time."
        )
    even_size = max(-(-len(storms) // _TASKS), _SMALLEST_TASK)
    size = max(min(even_size, int(_WORK_OF_A_TASK / max(work.mean(), 1.0))), 1)
    starts = range(0, len(storms), size)
    tasks = [(case, variants, start, storms[start : start + size], chance[start : start + size]) for start in starts]
    large = bool(work.sum() > _WORTH_WORKERS)
    stage = f"Playing {len(storms):,} storms"
    report(stage, 0.0)
    if large:
        States(case)  # compiles the model once, if it must be, and not in every worker
    done = {}
    for position, tallies in fan_out(_play_task, tasks, n_jobs, large):
        done[position] = tallies
        report(stage, len(done) / len(tasks))
    return [joined([done[position][i] for position in range(len(tasks))]) for i in range(len(variants))]
