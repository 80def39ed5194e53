"""The one rule for where a MER may connect.

A bus must be in service, have three phases and be dry. If ``net.mer_station`` has rows, it must also be a station that
takes this kind of MER and has a free connection. If not, any bus up to medium voltage takes any number.
"""

from dataclasses import dataclass, replace

import numpy as np

from pp_mer.common.types import Array, Net
from pp_mer.feeder.phases import check_three_phase, three_phase_buses
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.flood import flooded_buses
from pp_mer.tables.access import has_rows, values
from pp_mer.tables.checks import table
from pp_mer.tables.schema import MER_TYPES

_MEDIUM_VOLTAGE_KV = 52.0  # a trailer's step-up transformer reaches no higher
_ANY_NUMBER = 1000  # of MERs at one bus


@dataclass(frozen=True)
class Stations:
    """Where MERs may connect. All arrays go by position in ``net.bus``."""

    listed: Array  # the buses of the stations in service, in the order of net.mer_station
    is_stated: bool  # net.mer_station has rows
    capacity: Array  # how many MERs at once
    connect_h: Array  # the time to connect there, on top of the MER's own
    takes: dict[str, Array]  # by kind of MER
    in_service: Array
    three_phase: Array
    distribution_voltage: Array  # up to medium voltage or, in a net with loads above that, up to theirs
    flooded: Array

    @property
    def sound(self) -> Array:
        """Mark the buses that are in service, three-phase and dry, be they stations or not."""
        return self.in_service & self.three_phase & ~self.flooded

    def _rules(self, kind: str) -> list[tuple[Array, str]]:
        """List each condition as the buses that meet it, and the words for a bus that does not."""
        return [
            (self.in_service, "which is out of service"),
            (self.three_phase, "which has fewer than three phases"),
            (~self.flooded, "which is under water"),
            (self.distribution_voltage | self.is_stated, "which is above medium voltage"),
            (self.takes[kind] & (self.capacity > 0), "where net.mer_station has no station that takes it"),
        ]

    def open_to(self, kind: str) -> Array:
        """Mark the buses at which this kind of MER may connect."""
        return np.logical_and.reduce([met for met, _ in self._rules(kind)])

    def refusal(self, node: int, kind: str, connected: int = 0) -> str | None:
        """Say why a MER may not join so many others at a bus, as a clause to follow its name. None if it may."""
        for met, words in self._rules(kind):
            if not met[node]:
                return words
        return "whose station is full" if connected >= self.capacity[node] else None

    def dry(self) -> "Stations":
        """Return the stations as they are once the flood has gone."""
        return replace(self, flooded=np.zeros_like(self.flooded))


def read_stations(net: Net, feeder: Feeder) -> Stations:
    """Read ``net.mer_station``, and what the buses themselves allow."""
    rows = table(net, "mer_station")
    check_three_phase(net, rows["bus"], "mer_station")
    is_stated = has_rows(net, "mer_station")
    listed = feeder.bus.get_indexer(rows["bus"])

    def by_bus(column: str, elsewhere: float | bool) -> Array:
        cells = np.full(len(feeder.bus), elsewhere)
        cells[listed] = rows[column]
        return cells

    kv = values(net.bus, "vn_kv", 0.0)
    return Stations(
        listed=listed,
        is_stated=is_stated,
        capacity=by_bus("capacity", 0 if is_stated else _ANY_NUMBER),
        connect_h=by_bus("connect_h", 0.0),
        takes={kind: by_bus(kind, not is_stated) for kind in MER_TYPES},
        in_service=feeder.active[: len(feeder.bus)],
        three_phase=three_phase_buses(net),
        distribution_voltage=kv <= kv[feeder.critical.node].max(initial=_MEDIUM_VOLTAGE_KV),
        flooded=flooded_buses(net),
    )
