"""One MER's best route among a few places, by dynamic programming over the intervals of a storm."""

from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.recovery.ideal.case import IdealCase

_LEAST_GAIN_H = 0.05  # a move must gain this many hours of the unit's best work, so that none is made for a trifle


class Route(NamedTuple):
    """A unit's way through a storm. It has an entry for each interval in which the unit works."""

    interval: Array
    place: Array  # among those that it chose from
    from_h: Array  # when it is connected
    driven_h: Array  # since the entry before


class Roadmap:
    """When a unit can be connected where. It leaves its start when it is available, and a place only at an event.

    ``first_h`` is the time at which it is connected at each place if it goes there first.
    """

    def __init__(
        self, case: IdealCase, number: int, places: Array, first_h: Array, start_h: Array, end_h: Array
    ) -> None:
        mer = case.mers[number]
        self._start_h = start_h
        self._end_h = end_h
        self._places = np.arange(len(places))
        self._moves = ~np.eye(len(places), dtype=bool)
        # By interval, place and next place. Staying takes no time.
        connected_h = case.travel.arrival_h(mer.kind, places, places, start_h) + case.mer_connect_h[number][places]
        self._connected_h = np.where(self._moves, connected_h, start_h[:, None, None])
        self._first_h = first_h
        starts = [*places.tolist(), mer.unit.node]
        self._drive_h = np.array([case.travel.hours_from(mer.kind, node, dry=True)[places] for node in starts])

    def _arrival(self, connected_h: Array, relief_mw: Array) -> tuple[Array, Array]:
        """Return the interval of each arrival, and what the unit serves in the rest of it."""
        connected_h = np.minimum(connected_h, self._end_h[-1])
        interval = np.searchsorted(self._start_h, connected_h, side="right") - 1
        return interval, relief_mw[interval, self._places] * (self._end_h[interval] - connected_h)

    def best_route(self, relief_mw: Array) -> Route:
        """Find the route that serves the most. ``relief_mw`` is the weighted MW by interval and place."""
        intervals, places = relief_mw.shape
        arrival, gain = self._arrival(self._connected_h, relief_mw)
        gain -= self._moves * _LEAST_GAIN_H * relief_mw.max()
        afterwards = (arrival + 1) * places + self._places  # where in ``best``

        # What a unit that stands at a place when the interval starts can still serve.
        best = np.zeros((intervals + 1, places))
        total = np.empty_like(gain)
        for interval in range(intervals - 1, -1, -1):
            np.add(gain[interval], best.take(afterwards[interval]), out=total[interval])
            np.maximum.reduce(total[interval], axis=1, out=best[interval])
        next_place = total.argmax(axis=2)

        first_interval, first_gain = self._arrival(self._first_h, relief_mw)
        place = int(np.argmax(first_gain + best[first_interval + 1, self._places]))
        interval = first_interval[place]
        from_h = self._first_h[place]
        driven_h = self._drive_h[-1, place]
        entries = []
        while True:
            if relief_mw[interval, place] > 0 and from_h < self._end_h[interval]:
                entries.append((interval, place, from_h, driven_h))
                driven_h = 0.0
            if interval + 1 == intervals:
                break
            move = (interval + 1, place, next_place[interval + 1, place])
            driven_h += self._drive_h[move[1:]]
            from_h = self._connected_h[move]
            interval = arrival[move]
            place = move[2]
        columns = np.array(entries).reshape(-1, 4).T
        return Route(columns[0].astype(int), columns[1].astype(int), columns[2], columns[3])
