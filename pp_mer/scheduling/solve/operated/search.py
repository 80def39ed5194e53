"""Local search over the decisions. Every plan on the way holds in AC, so it can stop at any time."""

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
from pp_mer.scheduling.solve.operated.dispatch import Decisions, dispatch, standing_still, unlimited
from pp_mer.scheduling.solve.operated.period import PeriodConditions, PeriodModel
from pp_mer.scheduling.solve.operated.starts import Start, first_closed, switch_states

logger = logging.getLogger(__name__)

_MOST_ROUNDS = 8  # through all kinds of move
_PROGRESS = 1e-3  # of the energy not served: a round that gains less is the last
_MOST_ORDERS = 400  # repair orders tried in one round
_RESTARTS = 40  # of branch exchange, for one set of outages in one round
_WEIGHT_BONUSES = (
    0.3,
    3.0,
)  # for a load that an earlier period could serve: a small share of its weight, and a large one


class LocalSearch:
    """The best plan that holds in AC. It begins with switching alone, and never gets worse."""

    def __init__(self, model: PeriodModel, given_h: Array) -> None:
        self.model = model
        self.problem = model.problem
        self._given_h = given_h
        self._rng = np.random.default_rng(0)
        sources = self.problem.sources
        mers = itineraries.movable_sources(self.problem)
        self._mers = sorted(mers, key=lambda i: (sources[i].battery is not None, -sources[i].unit.max_p_mw))

        crews = self.problem.outages.crews
        routes = [] if crews is None else sequences.in_order(crews, np.argsort(given_h[crews.jobs], kind="stable"))
        decisions = standing_still(self.problem, routes)
        self.best = dispatch(model, decisions)
        if self.best.value == -math.inf:  # it breaks the cap on switching
            self.best = dispatch(model, replace(decisions, movable=np.zeros_like(decisions.movable)))

    @property
    def served(self) -> float:
        """The weighted MWh that the best plan serves."""
        return valuation.served(self.problem, self.best.plan.share)

    @property
    def unserved(self) -> float:
        """The weighted MWh that the best plan does not serve."""
        return valuation.served(self.problem, 1 - self.best.plan.share)

    def improve(self, clock: Clock) -> None:
        """Try all kinds of move in turn, until a round gains next to nothing or the time is up."""
        clock.enter_stage("Improving the plan in AC")
        for _ in range(_MOST_ROUNDS):
            before = self.best
            if self._falls_short:
                self._free_switches(clock)
            if self._falls_short:
                self._route_fleet(clock)
            self._order_repairs(clock)  # even if all is served, since earlier repairs end the outage sooner
            if self._falls_short:
                self._restart_switching(clock)
            if not clock.is_up():
                self._keep_early_loads()
            if not self.best.beats(before, by=_PROGRESS * self.unserved):
                break

    def routes_of(self, start: Start) -> sequences.Routes:
        """Return the crews' routes of a start, or else those of the best plan."""
        return self.best.decisions.routes if start.routes is None else start.routes

    def follow(self, start: Start) -> None:
        """Dispatch another plan's decisions in AC, and keep the result if it is the best so far."""
        problem = self.problem
        place = itineraries.drivable(problem, start.place)
        if not itineraries.fits_stations(problem, place):
            return
        incumbent = self.best
        routes = self.routes_of(start)
        battery_mw = batteries.affordable(problem, place, start.p_mw * (place >= 0))
        decisions = replace(self._changed(routes=routes, place=place), battery_mw=battery_mw)
        self.best = dispatch(self.model, decisions)
        if (closed := switch_states(problem, start, routes)) is not None:
            hints = decisions.first_closed | first_closed(problem, routes, closed)
            self._offer(replace(decisions, first_closed=hints, movable=problem.network.switchable))
            # Serving no more than planned leaves the power that the batteries were to charge with.
            self._offer(replace(decisions, closed=closed, most_share=start.share))
        self._offer(replace(self.best.decisions, battery_mw=None))
        if self.best.decisions.most_share is not None:
            self._offer(replace(self.best.decisions, most_share=None))
        self._keep_early_loads()
        if not self.best.beats(incumbent):
            self.best = incumbent

    @property
    def _falls_short(self) -> bool:
        return self.unserved > 0 or self.best.failures > 0

    def _offer(self, decisions: Decisions) -> bool:
        """Dispatch decisions, keep the plan if it is the best so far, and tell whether it is."""
        candidate = dispatch(self.model, decisions)
        if not candidate.beats(self.best, by=valuation.operation_cost(self.problem) / 2):
            return False
        self.best = candidate
        logger.debug("A plan that holds in AC leaves %.6g weighted MWh unserved", self.unserved)
        return True

    def _try(self, options: Iterable[Decisions], clock: Clock) -> bool:
        """Offer decisions while there is time, and tell whether any were kept."""
        any_kept = False
        for decisions in options:
            if clock.is_up():
                break
            clock.tell()
            any_kept |= self._offer(decisions)
        return any_kept

    def _changed(self, **changes: Any) -> Decisions:
        """Return the best decisions with these changes, and without the hints that suited the old ones."""
        return replace(
            self.best.decisions, battery_mw=None, most_share=None, closed=None, weight_factor=None, **changes
        )

    def _free_switches(self, clock: Clock) -> None:
        """Under a cap on switching, let one more tie close at a time: alone, or with any switch to open."""
        network = self.problem.network
        while True:
            movable = self.best.decisions.movable
            held_ties = np.flatnonzero(network.switchable & ~network.normal & ~movable)
            with_ties = [movable | (np.arange(len(movable)) == tie) for tie in held_ties]
            with_openers = [each | (network.switchable & network.normal) for each in (movable, *with_ties)]
            options = [each for each in (*with_ties, *with_openers) if (each != movable).any()]
            if not self._try([self._changed(movable=each) for each in options], clock):
                return

    def _route_fleet(self, clock: Clock) -> None:
        """Give each MER in turn its best itinerary beside the others', and then try them in each other's stead."""
        for mer in self._mers:
            places = itineraries.promising(self.model, self.best, mer, clock.is_up)
            self._try((self._changed(place=place) for place in places), clock)
        places = itineraries.swapped(self.problem, self.best.decisions.place)
        self._try((self._changed(place=place) for place in places), clock)

    def _order_repairs(self, clock: Clock) -> None:
        """Try the orders that a quick estimate finds best, and then the best one's neighbours."""
        if self.problem.outages.crews is None or clock.is_up():
            return
        orders = sequences.good_orders(self.problem, self._given_h, clock.part(0.5).is_up)
        self._try((self._changed(routes=routes) for routes in orders), clock)
        nearby = itertools.islice(sequences.neighbours(self.best.decisions.routes), _MOST_ORDERS)
        self._try((self._changed(routes=routes) for routes in nearby), clock)

    def _restart_switching(self, clock: Clock) -> None:
        """Seek better switch states for each set of outages under which load is shed."""
        shedding = np.flatnonzero((self.best.plan.share < 1).any(axis=1)).tolist()
        for outages, period in {self.best.down[period].tobytes(): period for period in shedding}.items():
            if clock.is_up():
                return
            decisions = self.best.decisions
            hints = decisions.first_closed | {outages: self._best_of_restarts(period, clock)}
            self._try([replace(decisions, first_closed=hints)], clock)

    def _conditions(self, period: int) -> PeriodConditions:
        """Describe a period of the best plan, with every load allowed."""
        conditions = unlimited(self.problem, period, self.best.down[period], self.best.plan.place[period])
        return conditions._replace(battery_mw=self.best.battery_mw[period])

    def _keep_early_loads(self) -> None:
        """Let each period shed last the loads that earlier ones could serve: what it sheds, they may not pick up."""
        if not self._falls_short:
            return
        closed = self.best.plan.closed
        movable = self.best.decisions.movable
        alone = [self.model.operate(self._conditions(t), closed[t], movable).share for t in range(len(closed))]
        served_before = np.maximum.accumulate([np.zeros_like(alone[0]), *alone[:-1]])
        for bonus in _WEIGHT_BONUSES:
            self._offer(replace(self.best.decisions, weight_factor=1 + bonus * served_before))

    def _best_of_restarts(self, period: int, clock: Clock) -> Array:
        """Open a switch at random and let branch exchange settle, again and again. Return the best closed branches.

        Branch exchange alone ends where no single exchange gains, which on a net with many ties can be far from the best.
        """
        movable = self.best.decisions.movable
        conditions = self._conditions(period)
        weighted_mwh = self.problem.weighted_mwh[period]
        best = self.model.operate(conditions, self.best.plan.closed[period], movable)
        for branch in self._rng.permutation(np.flatnonzero(movable & best.closed))[:_RESTARTS]:
            if clock.is_up():
                break
            others = np.arange(len(movable)) != branch
            opened = self.model.operate(conditions, best.closed & others, movable & others)
            settled = self.model.operate(conditions, opened.closed, movable)
            if (settled.holds, weighted_mwh @ settled.share) > (best.holds, weighted_mwh @ best.share):
                best = settled
        return best.closed
