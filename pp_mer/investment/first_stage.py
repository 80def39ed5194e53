"""The first stage of one case: what a choice of assets costs, and which faults to solve to know that better.

The cost is (1) of Home-Ortiz et al.: the price of the assets plus that of the expected load shed. It departs from the
paper in that storage has a price too, and faults are weighted by their probability.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_mer.common.parallel import workers
from pp_mer.common.types import Array, Progress
from pp_mer.investment.archive import Archive, FaultSchedule
from pp_mer.investment.attempt import FaultTask
from pp_mer.investment.second_stage import adapt_switching, solve_fault
from pp_mer.investment.study import Fault
from pp_mer.optimization.gap import absolute_gap, checked_lower_bound, relative_gap

# Faults solved between two looks at the bound. More keep more workers busy, but may solve what is no longer needed.
# It does not follow the number of workers, so that their number changes no result.
_BATCH_SIZE = 4
_MOST_RETRIES = 4  # of a fault with the same assets. More may close a hard gap, while other choices wait
# Each attempt at a fault aims at this share of the gap of the one before, and the first at this share of the user's.
# Smaller means fewer attempts, but slower ones.
_GAP_SHRINK = 0.4
# A fault that sheds little may keep the gap of one that sheds this share of the mean: closing it would gain nothing.
_SMALL_FAULT_SHARE = 0.3
_ROUNDING = 1e-7  # relative; a smaller gap is the solver's noise
# A first attempt leaves time for this many further rounds, but gets a few seconds at least, in which to find a schedule.
_SPARE_ROUNDS = 4
_LEAST_SECONDS = 5.0
_ADAPTING_SECONDS = 2.0  # to add to a schedule whose switching was taken from a richer case
_TIME_GROWTH = 1.8  # by attempt, since each starts over and must get further than the last
_BOUND_MARGIN = 1.05  # a fault is asked for a little more bound than is needed, lest it fall just short


@dataclass(frozen=True)
class Terms:
    """The user's prices and limits, which all cases share."""

    voll_per_mwh: float
    events: float
    life_years: float  # over which those events are expected
    budget: float
    gap: float  # relative

    @property
    def price_per_mwh(self) -> float:
        """The cost of shedding one weighted MWh in every event."""
        return self.voll_per_mwh * self.events


class Purchase(NamedTuple):
    """Units by asset, and their total cost with the schedules known; infinite if they are over the budget."""

    counts: Array
    cost: float


class Decision(NamedTuple):
    """The best choice that a search found, and a lower bound on the cost of all."""

    counts: Array
    cost: float
    bound: float
    interrupted: bool

    @property
    def gap(self) -> float:
        """The share of the cost that a better choice might still save."""
        return relative_gap(self.bound, self.cost)


class FirstStage:
    """One case: its faults, what may be bought, and at what prices."""

    def __init__(
        self, archive: Archive, faults: list[Fault], max_units: Array, demand_response: float, terms: Terms
    ) -> None:
        self.archive = archive
        self.faults = _distinct(faults)
        self.records = [archive.record(fault) for fault in self.faults]
        self.max_units = max_units  # by asset
        self.demand_response = demand_response
        self.terms = terms
        self.unit_cost = archive.study.assets.unit_cost
        # By fault: what one weighted MWh that it sheds adds to the expected cost.
        self.cost_per_mwh = terms.price_per_mwh * np.array([fault.probability for fault in self.faults])

    @property
    def cost_of_all_demand(self) -> float:
        """The expected cost if every fault shed everything."""
        return float(self.cost_per_mwh @ [record.total_mwh for record in self.records])

    @property
    def is_exact(self) -> bool:
        """Whether the bounds of all faults' models hold for the unreduced feeder."""
        return all(record.exact for record in self.records)

    def investment(self, counts: Array) -> float:
        """Return the price of these units."""
        return float(self.unit_cost @ counts)

    def schedules(self, counts: Array) -> list[FaultSchedule]:
        """Return by fault the best known schedule with these units."""
        return [record.best_schedule(counts, self.demand_response) for record in self.records]

    def shed_mwh(self, counts: Array) -> Array:
        """Return by fault what the best known schedule with these units sheds."""
        return np.array([schedule.shed_mwh for schedule in self.schedules(counts)])

    def shed_bound_mwh(self, counts: Array) -> Array:
        """Return by fault a lower bound on what any schedule of its model sheds with these units."""
        return np.array([record.shed_bound_mwh(counts, self.demand_response) for record in self.records])

    def proven_shed_mwh(self, counts: Array) -> Array:
        """Return the same for any schedule on the unreduced feeder."""
        return np.array([record.proven_shed_mwh(counts, self.demand_response) for record in self.records])

    def closable_gap(self, counts: Array) -> float:
        """Return what the faults' gaps cost with these units. Each attempt that has left one open halves its part."""
        gap_mwh = self.shed_mwh(counts) - self.shed_bound_mwh(counts)
        return float(self.cost_per_mwh @ (gap_mwh / 2.0 ** self._attempts(counts)))

    def _attempts(self, counts: Array) -> Array:
        return np.array([record.attempts[tuple(counts.tolist()), self.demand_response] for record in self.records])

    def shedding_cost(self, counts: Array) -> float:
        """Return the expected cost of lost load under the best known schedules with these units."""
        return float(self.cost_per_mwh @ self.shed_mwh(counts))

    def priced(self, counts: Array) -> Purchase:
        """Drop the units that no fault's schedule needs, and return the rest with their total cost, (1)."""
        needed = np.max([schedule.used for schedule in self.schedules(counts)], axis=0)
        if self.investment(needed) > self.terms.budget:
            return Purchase(needed, math.inf)
        return Purchase(needed, self.investment(needed) + self.shedding_cost(needed))

    def decision(self, best: Purchase, bound: float, interrupted: bool) -> Decision:
        """End a search with its incumbent and its bound, after checking the one against the other."""
        bound = checked_lower_bound(bound, best.cost, trivial=0.0, scale=self.cost_of_all_demand)
        return Decision(best.counts, best.cost, bound, interrupted)

    def within_budget(self, counts: Array) -> Array:
        """Drop units one by one until the budget holds, each time that which leaves the least shedding per price."""
        while self.investment(counts) > self.terms.budget:
            shedding_per_price = np.full(len(counts), math.inf)
            for asset in np.flatnonzero((counts > 0) & (self.unit_cost > 0)).tolist():
                shedding_per_price[asset] = self.shedding_cost(one_fewer(counts, asset)) / self.unit_cost[asset]
            counts = one_fewer(counts, int(np.argmin(shedding_per_price)))
        return counts

    def refine(
        self,
        counts: Array,
        left_s: float,
        report: Progress,
        stage: str,
        *,
        needed_rise: float = math.inf,
        retry: bool = False,
    ) -> bool:
        """Solve, with these units, the faults whose gap costs most. Tell whether there was any to solve.

        ``needed_rise`` is the rise in the bound on the total cost after which the caller needs to know no more. If it
        is infinite, all faults with a gap are solved. Those tried before with these units are left out unless ``retry``.
        """
        units = tuple(counts.tolist())
        attempts = self._attempts(counts)
        bound_mwh = self.shed_bound_mwh(counts)
        shed_mwh = self.shed_mwh(counts)
        tolerance_mwh = self._tolerance_mwh(bound_mwh, shed_mwh, attempts)

        may_try = attempts <= (_MOST_RETRIES if retry else 0)
        batch = self._by_priority(may_try & (shed_mwh - bound_mwh > tolerance_mwh), shed_mwh - bound_mwh, attempts)
        if math.isfinite(needed_rise):
            never_solved = [i for i in batch if not self.records[i].bounds]
            batch = never_solved or batch[:_BATCH_SIZE]

        rounds = math.ceil(len(batch) / workers(self.archive.pool.n_jobs))
        tasks = [
            FaultTask(
                fault=self.faults[i],
                counts=units,
                demand_response=self.demand_response,
                gap=self.terms.gap * _GAP_SHRINK ** (attempts[i] + 1),
                seconds=_seconds_for_attempt(left_s, rounds, attempts[i]),
                tolerance_mwh=float(tolerance_mwh[i]),
                known_shed_mwh=float(shed_mwh[i]),
                known_bound_mwh=float(bound_mwh[i]),
                sufficient_bound_mwh=float(bound_mwh[i] + _BOUND_MARGIN * needed_rise / self.cost_per_mwh[i]),
                first_attempt=not attempts[i],
            )
            for i in batch
        ]
        self.archive.solve(tasks, report, stage, solve_fault)
        return bool(tasks)

    def adopt_switching(self, richer: list[FaultSchedule], report: Progress, stage: str) -> None:
        """Where a fault has a gap, try the switching of its schedule in a richer case, if that sheds less."""
        counts = self.max_units
        units = tuple(counts.tolist())
        gap = self.terms.gap * _GAP_SHRINK
        known = zip(self.faults, richer, self.shed_mwh(counts), self.shed_bound_mwh(counts))
        tasks = []
        for fault, other, shed_mwh, bound_mwh in known:
            if shed_mwh - max(bound_mwh, other.shed_mwh) > gap * shed_mwh + _ROUNDING * (1 + shed_mwh):
                task = FaultTask(fault, units, self.demand_response, gap, _ADAPTING_SECONDS)
                tasks.append(task._replace(known_shed_mwh=shed_mwh, known_bound_mwh=bound_mwh, switching=other.closed))
        self.archive.solve(tasks, report, stage, adapt_switching)

    def _tolerance_mwh(self, bound_mwh: Array, shed_mwh: Array, attempts: Array) -> Array:
        """Share the user's gap out: return by fault the gap in MWh at which its next attempt may stop."""
        mean_bound_mwh = float(self.cost_per_mwh @ bound_mwh) / self.cost_per_mwh.sum()
        least_mwh = _SMALL_FAULT_SHARE * absolute_gap(self.terms.gap, mean_bound_mwh)
        allowed_mwh = np.array([absolute_gap(self.terms.gap, mwh, at_least=least_mwh) for mwh in bound_mwh])
        return allowed_mwh * _GAP_SHRINK ** (attempts + 1) + _ROUNDING * (1 + shed_mwh)

    def _by_priority(self, wanted: Array, gap_mwh: Array, attempts: Array) -> list[int]:
        """List the wanted faults by what their gap costs. Each attempt that has left it open halves a fault's claim."""
        priority = self.cost_per_mwh * gap_mwh / 2.0**attempts
        faults = np.flatnonzero(wanted)
        return faults[np.argsort(-priority[faults], kind="stable")].tolist()


def one_fewer(counts: Array, asset: int) -> Array:
    """Return a choice with one unit less of this asset."""
    fewer = counts.copy()
    fewer[asset] -= 1
    return fewer


def _distinct(faults: list[Fault]) -> list[Fault]:
    """Merge the faults that break the same elements, under the label of the first."""
    alike: dict[tuple[int, ...], list[Fault]] = defaultdict(list)
    for fault in faults:
        alike[fault.broken].append(fault)
    return [Fault(group[0].label, sum(f.probability for f in group), broken) for broken, group in alike.items()]


def _seconds_for_attempt(left_s: float, rounds: int, earlier_attempts: int) -> float:
    """Return the time limit of one fault, when each worker has ``rounds`` faults to solve in ``left_s``."""
    first_attempt_s = max(left_s / (rounds + _SPARE_ROUNDS), _LEAST_SECONDS)
    return min(left_s / rounds, first_attempt_s * _TIME_GROWTH**earlier_attempts)
