"""The one notion of travel: how long a MER or a crew drives between two buses.

A time in ``net.travel_time`` comes first. Otherwise the drive takes the fastest open road. A net with no roads has its
lines in their place, and between parts of it that no line joins, the drive goes across country.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.feeder.geo import distance_km, places, why_unplaced
from pp_mer.hazard.flood import flooded_buses, has_flood
from pp_mer.roads.routing import NO_ROADS, Router
from pp_mer.tables.access import has_rows
from pp_mer.tables.checks import option, table
from pp_mer.tables.schema import MER_TYPES

CREW = "crew"  # the kind of vehicle beside those of the MERs
_MOST_KEPT_CELLS = 10_000_000  # of driving times: 80 MB


def _stated_hours(net: Net, rows: pd.DataFrame, kind: str) -> dict[int, dict[int, float]]:
    """Return the times that these rows of ``net.travel_time`` state for one kind of vehicle, by start and end."""
    stated: dict[int, dict[int, float]] = {}
    # Later entries win: this kind's own rows over those for all kinds, and a stated direction over its reverse.
    for some in (rows[rows["type"].isna()], rows[rows["type"] == kind]):
        from_buses = net.bus.index.get_indexer(some["from_bus"]).tolist()
        to_buses = net.bus.index.get_indexer(some["to_bus"]).tolist()
        for starts, ends in ((to_buses, from_buses), (from_buses, to_buses)):
            for start, end, time_h in zip(starts, ends, some["time_h"]):
                stated.setdefault(start, {})[end] = time_h
    return stated


class _AlongLines:
    """Drives with no roads: along the lines, and across country where no line leads."""

    def __init__(self, net: Net) -> None:
        self.router = Router(net, along_lines=True)
        self._buses = np.arange(len(net.bus))
        self._speed_km_per_h = option(net, "speed_km_per_h")
        self._lonlat = np.full((len(net.bus), 2), np.nan)
        if np.ptp(self.router.parts()) > 0 and not why_unplaced(net):
            self._lonlat, _ = places(net)

    def hours(self, starts: Array, ends: Array) -> Array:
        hours = self.router.matrix(starts, ends, "time")
        for row in np.flatnonzero(np.isinf(hours).any(axis=1)):
            apart = np.isinf(hours[row])
            hours[row, apart] = self._across_country_h(starts[row], ends[apart])
        return hours

    def _across_country_h(self, start: int, ends: Array) -> Array:
        """Drive straight. Without coordinates, take the end to be as far as the farthest bus of the start's part."""
        straight_h = distance_km(self._lonlat[start], self._lonlat[ends]) / self._speed_km_per_h
        if not np.isnan(straight_h).any():
            return straight_h
        own_part_h = self.router.matrix(np.array([start]), self._buses, "time")
        return np.where(np.isnan(straight_h), own_part_h[np.isfinite(own_part_h)].max(), straight_h)


class Travel:
    """Driving times between buses, which are given by position. It holds no net, so it is cheap to send to a worker.

    The net's flood closes roads and buses for ``flood_h`` hours; by default for good. With ``crews_off_road``, crews
    follow the lines to where no road leads even without water, for a study that must repair every damage in the end.
    """

    def __init__(self, net: Net, flood_h: float = np.inf, *, crews_off_road: bool = False) -> None:
        self.on_roads = has_rows(net, "road_edge")
        self.flooded = flooded_buses(net)
        self.dry_h = flood_h if has_flood(net) else 0.0  # when the water has gone
        self._along_lines = _AlongLines(net) if crews_off_road or not self.on_roads else None
        self._wet = self._along_lines.router if self._along_lines and not self.on_roads else Router(net)
        self._dry = Router(net, dry=True) if self.on_roads and has_flood(net) else self._wet
        rows = table(net, "travel_time")
        self._stated = {kind: _stated_hours(net, rows, kind) for kind in (*MER_TYPES, CREW)} if len(rows) else {}
        self._kept: dict[tuple[str, bool, int], Array] = {}

    @cached_property
    def buses(self) -> Array:
        """The positions of all buses."""
        return np.arange(len(self.flooded))

    @property
    def notes(self) -> list[str]:
        """What a study in which someone drives should tell its reader."""
        return [] if self.on_roads or self._stated else [NO_ROADS]

    def hours(self, kind: str, starts: Array, ends: Array, *, dry: bool = False) -> Array:
        """Return the drive from each start to each end, inf where none leads: at the start, or once it is ``dry``."""
        dry = dry or not self.dry_h
        if self._along_lines and not self.on_roads:
            hours = self._along_lines.hours(starts, ends)
        else:
            hours = (self._dry if dry else self._wet).matrix(starts, ends, "time")
        stated = self._stated.get(kind, {})
        for row, start in enumerate(starts.tolist()):
            if start in stated:
                hours[row] = [stated[start].get(end, by_road) for end, by_road in zip(ends.tolist(), hours[row])]
        if kind == CREW and dry and self._along_lines and np.isinf(hours).any():
            hours = np.where(np.isinf(hours), self._along_lines.hours(starts, ends), hours)
        return hours

    def route_key(self, kind: str, dry: bool) -> tuple[str, bool]:
        """Return what is equal for two calls of ``hours`` just if they give the same."""
        dry = dry or not self.dry_h
        goes_off_road = kind == CREW and dry and self.on_roads and self._along_lines is not None
        return kind if goes_off_road or self._stated.get(kind) else "", dry

    def km(self, starts: Array, ends: Array) -> Array:
        """Return the length of the shortest open road, or of the way along the lines; inf where none leads."""
        return self._wet.matrix(starts, ends, "length")

    def hours_from(self, kind: str, start: int, *, dry: bool = False) -> Array:
        """Return the drive to every bus, and keep it. A large net's matrix would not fit, so rows come on demand."""
        key = kind, dry or not self.dry_h, start
        if key not in self._kept:
            if len(self._kept) * len(self.buses) > _MOST_KEPT_CELLS:
                self._kept.clear()
            self._kept[key] = self.hours(kind, np.array([start]), self.buses, dry=dry)[0]
        return self._kept[key]

    def arrival_h(self, kind: str, starts: Array, ends: Array, leaving_h: Array) -> Array:
        """Return the time of arrival for each time of leaving, start and end. It may pay to wait for the water to go."""
        leaving_h = leaving_h[:, None, None]
        dry_drive_h = np.array([self.hours_from(kind, start, dry=True)[ends] for start in starts.tolist()])
        if not self.dry_h:
            return leaving_h + dry_drive_h
        wet_drive_h = np.array([self.hours_from(kind, start)[ends] for start in starts.tolist()])
        arrival_h = np.minimum(leaving_h + wet_drive_h, np.maximum(leaving_h, self.dry_h) + dry_drive_h)
        return np.maximum(arrival_h, np.where(self.flooded[ends], self.dry_h, 0.0))


def read_travel(net: Net) -> Travel:
    """Read a net's travel under its options. Unless they say when its flood goes, it never does."""
    flood_h = option(net, "flood_h")
    return Travel(net, np.inf if np.isnan(flood_h) else flood_h, crews_off_road=option(net, "crews_off_road"))
