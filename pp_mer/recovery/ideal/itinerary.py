"""Where each MER works during one storm.

The crews' schedule is known, so a dispatcher can see how long each part will stay dark. One unit after another takes
the route that serves the most of what is still lacking, by dynamic programming over the storm's intervals. What a
unit serves is first estimated, MW for MW with the heaviest load first, and then put to the delivered model at each stop.
"""

import copy
from collections.abc import Sequence

import numpy as np

from pp_mer.case.sources import Source
from pp_mer.common.types import Array
from pp_mer.operation.records import NONE
from pp_mer.recovery.ideal.play import Duty, PlayedInterval
from pp_mer.recovery.ideal.routes import Roadmap, Route
from pp_mer.recovery.ideal.states import Connection, States

_MOST_PLACES = 10  # that one unit chooses among in one storm
_ROUNDS = 3  # of routing a unit again, where the delivered model finds a stop to serve less than estimated
_AS_ESTIMATED = 0.9  # a stop that gives this share of its estimate is accepted
_TO_HOLD_AN_ISLAND = 0.01  # of its rating: the least ration of a unit that others need for their voltage
_NOTHING = 1e-9  # MW


class _Shortfall:
    """The load that is not served, in entries: by interval, then by island, then the heaviest first.

    A *need* is one island in one interval.
    """

    def __init__(self, states: States, intervals: list[PlayedInterval]) -> None:
        case = states.case
        island = np.array([interval.served.operated.island for interval in intervals])
        self._nowhere = island.size  # the need of a node that cannot be live
        need = np.where(island == NONE, self._nowhere, island + island.shape[1] * np.arange(len(island))[:, None])
        self.need_at = need[:, : len(case.feeder.bus)]  # (intervals, buses)

        by_weight = np.argsort(-case.priority, kind="stable")
        node = case.model.loads.node[by_weight]
        lost_mw = np.array([interval.served.lost_mw for interval in intervals])[:, by_weight]
        interval, load = np.nonzero((lost_mw > _NOTHING) & (need[:, node] != self._nowhere))
        order = np.argsort(need[interval, node[load]], kind="stable")
        self.interval = interval[order]
        self.node = node[load[order]]
        self.need = need[self.interval, self.node]
        self.weight = case.priority[by_weight][load[order]]
        self.mw = lost_mw[self.interval, load[order]]
        self._first_of_need = np.searchsorted(self.need, self.need)

        # A unit that energises a dead island also wakes the generation there, such as PV.
        nodes, mw = states.following_mw([interval.situation.level for interval in intervals])
        dead = np.array([np.isinf(interval.served.operated.price[nodes]) for interval in intervals])
        self.dormant_mw = np.bincount(need[:, nodes].ravel(), (mw * dead).ravel(), self._nowhere + 1)[self.need]

    def taken_mw(self, p_mw: float | Array) -> Array:
        """Return what so many MW in its need would serve of each entry."""
        before_mw = np.cumsum(self.mw) - self.mw
        return np.minimum(np.maximum(p_mw - (before_mw - before_mw[self._first_of_need]), 0.0), self.mw)

    def relief_mw(self, p_mw: float) -> Array:
        """Return the weighted MW that a unit would serve, by interval and bus."""
        by_need = np.bincount(self.need, self.weight * self.taken_mw(p_mw + self.dormant_mw), self._nowhere + 1)
        return by_need[self.need_at]


def estimate_relief(states: States, intervals: list[PlayedInterval], fleet: Sequence[int]) -> Array:
    """Estimate the weighted MW that MERs serve in each of these intervals, if they are at once where they serve most.

    The largest MER chooses first. ``reorder`` uses this to see which repairs can wait.
    """
    case = states.case
    shortfall = _Shortfall(states, intervals)
    # By interval and bus: the weighted MW that one more MW would serve; inf where the bus is dead.
    price = np.array([interval.served.operated.price[: len(case.feeder.bus)] for interval in intervals])
    rows = np.arange(len(intervals))
    total_mw = np.zeros(len(intervals))
    sustained_mw = {mer: case.mers[mer].sustained(intervals[-1].end_h).max_p_mw for mer in fleet}
    for mer, p_mw in sorted(sustained_mw.items(), key=lambda pair: -pair[1]):
        if p_mw < _NOTHING:
            break
        may_connect = np.isfinite(case.mer_connect_h[mer])
        relief_mw = np.clip(price * p_mw, 0.0, shortfall.relief_mw(p_mw)) * may_connect
        bus = relief_mw.argmax(axis=1)
        total_mw += relief_mw[rows, bus]
        visited = (shortfall.need == shortfall.need_at[rows, bus][shortfall.interval]) & (relief_mw[rows, bus] > 0)[
            shortfall.interval
        ]
        shortfall.mw = shortfall.mw - shortfall.taken_mw((p_mw + shortfall.dormant_mw) * visited)
        shortfall.dormant_mw = shortfall.dormant_mw * ~visited
    return total_mw


class FleetRouter:
    """Gives the MERs their duties in one storm."""

    def __init__(self, states: States, intervals: list[PlayedInterval]) -> None:
        self._states = states
        self._case = states.case
        self._intervals = intervals
        self._start_h = np.array([interval.start_h for interval in intervals])
        self._end_h = np.array([interval.end_h for interval in intervals])
        buses = len(self._case.feeder.bus)
        self._price = np.array([interval.served.operated.price[:buses] for interval in intervals])
        self._shortfall_without_mers = _Shortfall(states, intervals)

    def duties(self, fleet: Sequence[int]) -> list[list[Duty]]:
        """Return the duties of these MERs in each interval. Those that can do the most choose first."""
        self._shortfall = copy.copy(self._shortfall_without_mers)
        self._free_connections = np.tile(self._case.stations.capacity, (len(self._intervals), 1))
        self._connected: list[tuple[Connection, ...]] = [()] * len(self._intervals)
        duties: list[list[Duty]] = [[] for _ in self._intervals]
        for number in sorted(fleet, key=self._promise, reverse=True) if len(fleet) > 1 else fleet:
            if (self._shortfall.mw > _NOTHING).any():
                for interval, duty in self._send(number):
                    duties[interval].append(duty)
        return duties

    def _sustained_mw(self, mer: Source) -> float:
        """Return what a unit can feed for as long as any load is lacking."""
        last_lacking = self._shortfall.interval.max(initial=0)
        return mer.sustained(self._end_h[last_lacking]).max_p_mw

    def _estimate(self, p_mw: float) -> Array:
        """Estimate the weighted MW that so many MW serve, by interval and bus."""
        # In a live island, a unit helps only as far as it stands behind the limit that binds.
        return np.minimum(self._shortfall.relief_mw(p_mw), self._price * p_mw) * (self._free_connections > 0)

    def _first_stops(self, number: int, relief_mw: Array) -> tuple[Array, Array, Array]:
        """Return the buses of use to a unit, when it could first be connected at each, and its weighted MWh there."""
        mer = self._case.mers[number]
        assert mer.vehicle is not None
        connect_h = self._case.mer_connect_h[number]
        usable = np.flatnonzero(np.isfinite(connect_h) & (relief_mw > _NOTHING).any(axis=0))
        leaving_h = np.array([mer.vehicle.available_h])
        first_h = self._case.travel.arrival_h(mer.kind, np.array([mer.unit.node]), usable, leaving_h)[0, 0]
        first_h += connect_h[usable]
        hours = np.maximum(self._end_h[:, None] - np.maximum(self._start_h[:, None], first_h), 0.0)
        return usable, first_h, relief_mw[:, usable] * hours

    def _promise(self, number: int) -> tuple[float, float]:
        """Rank a unit by what it serves at its best bus, so that a large but late one displaces no better one."""
        p_mw = self._sustained_mw(self._case.mers[number])
        if p_mw < _NOTHING:
            return 0.0, 0.0
        _, _, gain = self._first_stops(number, self._estimate(p_mw))
        return float(gain.sum(axis=0).max(initial=0.0)), p_mw

    def _send(self, number: int) -> list[tuple[int, Duty]]:
        mer = self._case.mers[number]
        p_mw = self._sustained_mw(mer)
        if p_mw < _NOTHING:
            return []
        estimate = self._estimate(p_mw)
        places, first_h = self._places(number, estimate)
        if not len(places):
            return []
        relief_mw = np.maximum(estimate[:, places], 0.0)
        roads = Roadmap(self._case, number, places, first_h, self._start_h, self._end_h)
        tried: set[int] = set()
        route = roads.best_route(relief_mw)
        for _ in range(_ROUNDS):
            if self._try_stops(number, p_mw, places, route, relief_mw, tried):
                break
            route = roads.best_route(relief_mw)
        return self._commit(number, places[route.place], route)

    def _places(self, number: int, relief_mw: Array) -> tuple[Array, Array]:
        """Pick the buses that a unit chooses among. Return with them when it could first be connected at each."""
        usable, first_h, gain = self._first_stops(number, relief_mw)
        if len(usable) <= _MOST_PLACES:
            chosen = np.flatnonzero(gain.any(axis=0))
            return usable[chosen], first_h[chosen]

        need = self._shortfall.need_at[:, usable]
        picks: list[int] = []
        for _ in range(_MOST_PLACES):  # each time the best bus for the needs that no bus so far stands for
            score = gain.sum(axis=0)
            best = int(score.argmax())
            if score[best] < _NOTHING:
                break
            picks.append(best)
            gain = np.where(need == need[:, [best]], np.maximum(gain - gain[:, [best]], 0.0), gain)
        return usable[picks], first_h[picks]

    def _try_stops(
        self, number: int, p_mw: float, places: Array, route: Route, relief_mw: Array, tried: set[int]
    ) -> bool:
        """Scale each new stop's relief to what the delivered model finds there. Tell whether all were as estimated."""
        as_estimated = True
        gain = relief_mw[route.interval, route.place] * (self._end_h[route.interval] - route.from_h)
        for place in sorted(set(route.place.tolist()) - tried):
            tried.add(place)
            interval = route.interval[np.argmax(gain * (route.place == place))]
            situation = self._intervals[interval].situation._replace(mers=self._connected[interval])
            connection = Connection(number, int(places[place]), p_mw)
            before = self._states.served(situation)
            after = self._states.served(situation._replace(mers=(*situation.mers, connection)))
            ratio = max(before.priority_mw - after.priority_mw, 0.0) / relief_mw[interval, place]
            if ratio < _AS_ESTIMATED:
                relief_mw[:, place] *= ratio
                as_estimated = False
        return as_estimated

    def _commit(self, number: int, nodes: Array, route: Route) -> list[tuple[int, Duty]]:
        """Take what a unit will serve off the shortfall, and return its duties with their intervals."""
        mer = self._case.mers[number]
        shortfall = self._shortfall
        need = np.full(len(self._intervals), NONE)
        need[route.interval] = shortfall.need_at[route.interval, nodes]
        hours = np.zeros(len(self._intervals))
        hours[route.interval] = self._end_h[route.interval] - route.from_h
        visited = shortfall.need == need[shortfall.interval]
        wakes = np.isin(route.interval, shortfall.interval[visited & (shortfall.dormant_mw > 0)])
        shortfall.mw = shortfall.mw - shortfall.taken_mw(shortfall.dormant_mw * visited)
        shortfall.dormant_mw = shortfall.dormant_mw * ~visited

        taken_mw = shortfall.taken_mw(mer.unit.max_p_mw * visited)
        wanted_mwh = taken_mw * hours[shortfall.interval]
        max_p_mw = np.full(len(route.interval), mer.unit.max_p_mw)
        ration_per_h = np.full(len(route.interval), np.inf)
        runs_out = wanted_mwh.sum() > mer.deliverable_mwh
        if runs_out and np.ptp(shortfall.weight[wanted_mwh > 0]) > 0:
            taken_mw = taken_mw * _highest_first(wanted_mwh, shortfall.weight, mer.deliverable_mwh)
            planned_mw = np.bincount(shortfall.interval, taken_mw, len(hours))[route.interval]
            max_p_mw = np.maximum(planned_mw, _TO_HOLD_AN_ISLAND * max_p_mw * wakes)
            still_planned_mwh = np.cumsum((max_p_mw * hours[route.interval])[::-1])[::-1]
            ration_per_h = max_p_mw / np.maximum(still_planned_mwh, _NOTHING)
        elif runs_out:  # all load weighs the same, so the unit runs until it is empty
            taken_mw = taken_mw * _highest_first(wanted_mwh, -shortfall.interval, mer.deliverable_mwh)
        shortfall.mw = shortfall.mw - taken_mw
        self._free_connections[route.interval, nodes] -= 1

        duties = []
        columns = (route.interval, nodes, route.from_h, route.driven_h, ration_per_h, max_p_mw)
        for interval, node, from_h, driven_h, ration, p_mw in zip(*(column.tolist() for column in columns)):
            self._connected[interval] += (Connection(number, node, p_mw),)
            duties.append((interval, Duty(number, node, from_h, driven_h, ration)))
        return duties


def _highest_first(wanted_mwh: Array, rank: Array, energy_mwh: float) -> Array:
    """Return the share of each entry that the energy serves, if it goes to the highest ranks first."""
    _, group = np.unique(-rank, return_inverse=True)
    group_mwh = np.bincount(group, wanted_mwh)
    left_mwh = energy_mwh - (np.cumsum(group_mwh) - group_mwh)
    return np.clip(left_mwh / np.maximum(group_mwh, _NOTHING), 0.0, 1.0)[group]
