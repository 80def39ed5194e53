"""Driving times, while a flood stands and after it has gone."""

import numpy as np

from pp_mer.common.types import Array, Net
from pp_mer.hazard.flood import flooded_buses, has_flood
from pp_mer.roads.routing import Router, travel_hours
from pp_mer.tables.checks import table

_MOST_KEPT_CELLS = 5_000_000  # of driving times, for one kind of vehicle: 40 MB


class Roads:
    """One kind of vehicle on the roads in one condition. A large net's matrix would not fit, so rows come on demand."""

    def __init__(self, net: Net, router: Router, kind: str, fallback: Router | None = None) -> None:
        self._router = router
        self._fallback = fallback
        self._buses = np.arange(len(net.bus))
        stated = table(net, "travel_time")
        self._stated = np.unique(net.bus.index.get_indexer([*stated["from_bus"], *stated["to_bus"]]))
        self._stated_rows = {}
        if len(self._stated):
            hours = travel_hours(net, router, self._stated, self._stated, kind)
            self._stated_rows = dict(zip(self._stated.tolist(), hours))
        self._rows: dict[int, Array] = {}

    def from_bus(self, start: int) -> Array:
        """Return the hours to each bus, by position; inf where no way leads."""
        if start not in self._rows:
            if len(self._rows) * len(self._buses) > _MOST_KEPT_CELLS:
                self._rows.clear()
            self._rows[start] = self._find(start)
        return self._rows[start]

    def _find(self, start: int) -> Array:
        starts = np.array([start])
        hours = self._router.matrix(starts, self._buses, "time")[0]
        if start in self._stated_rows:
            hours[self._stated] = self._stated_rows[start]
        if self._fallback is not None and np.isinf(hours).any():
            along_lines = self._fallback.matrix(starts, self._buses, "time")[0]
            hours = np.where(np.isinf(hours), along_lines, hours)
            hours[np.isinf(hours)] = hours[np.isfinite(hours)].max()  # a part of the net that no line leads to either
        return hours


class Travel:
    """How one kind of vehicle gets about. Until ``dry_h``, it avoids flooded roads and cannot work at flooded buses."""

    def __init__(self, wet: Roads, dry: Roads, flooded: Array, dry_h: float) -> None:
        self.wet = wet
        self.dry = dry
        self.flooded = flooded  # by bus
        self.dry_h = dry_h  # 0 with no flood

    def arrival_h(self, starts: Array, ends: Array, leaving_h: Array) -> Array:
        """Return the time of arrival for each time of leaving, start and end. It may pay to wait for the water to go."""
        leaving_h = leaving_h[:, None, None]
        dry = np.array([self.dry.from_bus(start)[ends] for start in starts.tolist()])
        if not self.dry_h:
            return leaving_h + dry
        wet = np.array([self.wet.from_bus(start)[ends] for start in starts.tolist()])
        arrival_h = np.minimum(leaving_h + wet, np.maximum(leaving_h, self.dry_h) + dry)
        return np.maximum(arrival_h, self.dry_h * self.flooded[ends])


def read_travel(net: Net, kinds: set[str], flood_h: float) -> dict[str, Travel]:
    """Return the travel of each of these kinds of vehicle.

    Every damage must be repaired in the end, so where no road leads to it even without water, crews follow the lines.
    """
    flooded = flooded_buses(net)
    dry_h = flood_h if has_flood(net) else 0.0
    dry = Router(net, dry=True)
    wet = Router(net) if dry_h else dry
    along_lines = dry
    if dry.on_roads:
        along_lines = Router(type(net)({key: value for key, value in net.items() if key != "road_edge"}))
    travel = {}
    for kind in kinds:
        dry_roads = Roads(net, dry, kind, along_lines if kind == "crew" else None)
        wet_roads = Roads(net, wet, kind) if dry_h else dry_roads
        travel[kind] = Travel(wet_roads, dry_roads, flooded, dry_h)
    return travel
