"""Local search over schedules. Every plan on the way holds in AC, so it can stop at any time."""

import itertools
import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.clock import Clock
from pp_mer.scheduling.solve import sequences, valuation
from pp_mer.scheduling.solve.operated import batteries, itineraries
from pp_mer.scheduling.solve.operated.dispatch import (
    Decisions,
    dispatch,
    outages_down,
    standing_still,
    unlimited,
)
from pp_mer.scheduling.solve.operated.period import PeriodModel

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 8  # through all kinds of move
_PROGRESS = 1e-3  # of the energy not served: a round that gains less is the last
_MOST_ORDERS = 400  # repair orders tried in one round
_KICKS = 40  # for one set of outages, in one round
_FAVOURS = (0.3, 3.0)  # added to the weight of a load that an earlier period could serve: a nudge, and a push


class OperatedSearch:
    """The best plan that holds in AC. It begins with switching alone, and never gets worse."""

    def __init__(self, model: PeriodModel, given_h: Array) -> None:
        self.model = model
        self.problem = model.problem
        self._clock = Clock()  # that of the work at hand
        self._given_h = given_h
        self._rng = np.random.default_rng(0)
        sources = self.problem.sources
        mers = [i for i, source in enumerate(sources) if source.vehicle and source.places]
        self.mers = sorted(mers, key=lambda i: (sources[i].battery is not None, -sources[i].unit.max_p_mw))

        crews = self.problem.outages.crews
        routes = [] if crews is None else sequences.in_order(crews, np.argsort(given_h[crews.jobs], kind="stable"))
        schedule = standing_still(self.problem, routes)
        self.best = dispatch(model, schedule)
        if self.best.value == -math.inf:  # it breaks the cap on switching
            self.best = dispatch(model, replace(schedule, movable=np.zeros_like(schedule.movable)))

    @property
    def served(self) -> float:
        """The weighted MWh that the best plan serves."""
        return valuation.served(self.problem, self.best.plan.share)

    @property
    def unserved(self) -> float:
        """The weighted MWh that the best plan does not serve."""
        return valuation.served(self.problem, 1 - self.best.plan.share)

    def offer(self, schedule: Decisions) -> bool:
        """Dispatch a schedule, keep it if it is the best so far, and tell whether it is."""
        self._clock.tell()
        outcome = dispatch(self.model, schedule)
        if not outcome.beats(self.best, by=valuation.operation_cost(self.problem) / 2):
            return False
        self.best = outcome
        logger.debug("A plan that holds in AC leaves %.6g weighted MWh unserved", self.unserved)
        return True

    def improve(self, clock: Clock) -> None:
        """Try all kinds of move in turn, until a round gains next to nothing or the time is up."""
        clock.enter_stage("Improving the plan in AC")
        self._clock = clock
        moves = self._free_switches, self._route_fleet, self._order_repairs, self._kick_switches, self._share_out
        for _ in range(_MOST_ROUNDS):
            before = self.best
            for move in moves:
                if not clock.is_up() and (self.unserved > 0 or self.best.failures or move == self._order_repairs):
                    move()
            if not self.best.beats(before, by=_PROGRESS * self.unserved):
                break

    def follow(
        self,
        clock: Clock,
        place: Array,
        p_mw: Array,
        share: Array,
        routes: sequences.Routes | None = None,
        closed: Array | None = None,
    ) -> None:
        """Try in AC what another model has planned. It may leave the crews' routes and the switches as they are."""
        self._clock = clock
        incumbent = self.best
        schedule = self._changed(routes=incumbent.schedule.routes if routes is None else routes)
        drivable = schedule.place.copy()
        for mer in self.mers:
            drivable[:, mer] = itineraries.DriveTimes(self.problem, mer).drivable(place[:, mer].tolist())
        if not itineraries.fits_stations(self.problem, drivable):
            return
        battery_mw = batteries.affordable(self.problem, drivable, p_mw * (drivable >= 0))
        schedule = replace(schedule, place=drivable, battery_mw=battery_mw)
        self.best = dispatch(self.model, schedule)
        if closed is not None:
            start = {down.tobytes(): each for down, each in zip(outages_down(self.problem, schedule.routes), closed)}
            self.offer(replace(schedule, start=schedule.start | start, movable=self.problem.network.switchable))
            # Serving no more than planned leaves the power that the batteries were to charge with.
            self._try([replace(schedule, closed=closed, most_share=share, favour=1 + share)])
        self._try(replace(self.best.schedule, favour=1 + favour * share) for favour in _FAVOURS)
        self._try([replace(self.best.schedule, battery_mw=None)])
        if self.best.schedule.most_share is not None:
            self._try([replace(self.best.schedule, most_share=None)])
        if not clock.is_up():
            self._share_out()
        if not self.best.beats(incumbent):
            self.best = incumbent

    def try_switchings(self, clock: Clock, period: int, branches: Array, proposals: list[Array]) -> None:
        """Begin branch exchange from other switch states, wherever the outages are those of a period.

        Each proposal lists those of the ``branches`` that are open.
        """
        self._clock = clock
        for opened in proposals:
            schedule = self.best.schedule
            closed = self.best.plan.closed[period].copy()
            closed[branches] = np.where(schedule.movable[branches], ~np.isin(branches, opened), closed[branches])
            start = schedule.start | {self.best.down[period].tobytes(): closed}
            self._try([replace(schedule, start=start, closed=None, most_share=None)])

    def _try(self, schedules: Iterable[Decisions]) -> bool:
        """Offer schedules while there is time, and tell whether any was kept."""
        in_time = itertools.takewhile(lambda _: not self._clock.is_up(), schedules)
        return sum(map(self.offer, in_time)) > 0

    def _changed(self, **changes: Any) -> Decisions:
        """Return the best schedule with other decisions, and without the hints that suited the old ones."""
        return replace(self.best.schedule, battery_mw=None, favour=None, most_share=None, closed=None, **changes)

    def _free_switches(self) -> None:
        """Under a cap on switching, let one more tie close at a time: alone, or with any switch to open."""
        network = self.problem.network
        while True:
            movable = self.best.schedule.movable
            held_ties = np.flatnonzero(network.switchable & ~network.normal & ~movable)
            with_ties = [movable | (np.arange(len(movable)) == tie) for tie in held_ties]
            with_openers = [each | (network.switchable & network.normal) for each in (movable, *with_ties)]
            options = [each for each in (*with_ties, *with_openers) if (each != movable).any()]
            if not self._try([self._changed(movable=each) for each in options]):
                return

    def _route_fleet(self) -> None:
        """Give each MER in turn its best itinerary beside the others', then try them in each other's stead."""
        for mer in self.mers:
            places = itineraries.promising(self.model, self.best, mer, self._clock.is_up)
            self._try(self._changed(place=place) for place in places)
        places = itineraries.swapped(self.problem, self.best.schedule.place, self.mers)
        self._try(self._changed(place=place) for place in places)

    def _order_repairs(self) -> None:
        """Try the orders that a quick estimate finds best, and then the best one's neighbours."""
        if self.problem.outages.crews is None:
            return
        orders = sequences.good_orders(self.problem, self._given_h, self._clock.part(0.5).is_up)
        self._try(self._changed(routes=routes) for routes in orders)
        nearby = itertools.islice(sequences.neighbours(self.best.schedule.routes), _MOST_ORDERS)
        self._try(self._changed(routes=routes) for routes in nearby)

    def _kick_switches(self) -> None:
        """Seek better switch states for each set of outages under which load is shed."""
        plan = self.best.plan
        shedding = np.flatnonzero((plan.share < 1).any(axis=1))
        for period in {self.best.down[period].tobytes(): period for period in shedding.tolist()}.values():
            schedule = self.best.schedule
            start = schedule.start | {self.best.down[period].tobytes(): self._best_kick(period)}
            self._try([replace(schedule, start=start)])

    def _best_kick(self, period: int) -> Array:
        """Open a switch at random and let branch exchange settle, again and again. Return the best closed branches.

        Branch exchange alone ends where no single exchange gains, which can be far from the best.
        """
        plan = self.best.plan
        movable = self.best.schedule.movable
        situation = unlimited(self.problem, period, self.best.down[period], plan.place[period])
        situation = situation._replace(battery_mw=self.best.battery_mw[period])
        worth = self.problem.weighted_mwh[period]
        best = self.model.operate(situation, plan.closed[period], movable)
        candidates = self._rng.permutation(np.flatnonzero(movable & best.closed))
        for branch in candidates[:_KICKS]:
            if self._clock.is_up():
                break
            others = np.arange(len(movable)) != branch
            kicked = self.model.operate(situation, best.closed & others, movable & others)
            settled = self.model.operate(situation, kicked.closed, movable)
            if (settled.holds, worth @ settled.share) > (best.holds, worth @ best.share):
                best = settled
        return best.closed

    def _share_out(self) -> None:
        """Mend what the backward pass gives away: loads that it drops for earlier periods too, and unused energy."""
        outcome = self.best
        alone = [
            self.model.operate(
                unlimited(self.problem, period, down, place)._replace(battery_mw=outcome.battery_mw[period]),
                outcome.plan.closed[period],
                outcome.schedule.movable,
            ).share
            for period, (down, place) in enumerate(zip(outcome.down, outcome.plan.place))
        ]
        served_before = np.maximum.accumulate([np.zeros_like(alone[0]), *alone[:-1]])
        self._try(replace(outcome.schedule, favour=1 + favour * served_before) for favour in _FAVOURS)

        plan = self.best.plan
        if (plan.p_mw[:, ~np.isnan(plan.energy_mwh[0])] > 0).any():
            at_limit = (plan.p_mw > 0.99 * self.best.battery_mw) & (plan.p_mw > 0)
            ratings_mw = np.array([source.available_mw for source in self.problem.sources]).T
            battery_mw = batteries.spread(self.problem, plan.place, np.where(at_limit, ratings_mw, 1.01 * plan.p_mw))
            self._try([replace(self.best.schedule, battery_mw=battery_mw)])
