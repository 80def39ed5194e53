"""The drives of MERs and crews, each with the work that follows it. Elements and buses go by their index labels."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

_SAME_TIME_H = 1e-9


class MerTrip(NamedTuple):
    """A MER's drive, and its connection at the end of it."""

    mer: int
    from_bus: int
    to_bus: int
    depart_h: float
    arrive_h: float
    connected_h: float
    disconnected_h: float


class CrewJob(NamedTuple):
    """A crew's drive, and its repair at the end of it."""

    crew: int
    line: float  # NaN for a transformer
    from_bus: int
    to_bus: int
    depart_h: float
    arrive_h: float
    finish_h: float
    damage: int  # its row in net.damage


def tabulate(rows: Sequence[MerTrip] | Sequence[CrewJob], row_type: type[MerTrip | CrewJob]) -> pd.DataFrame:
    """Tabulate rows with times as floats and labels as integers, even if there are no rows."""
    dtypes = {column: "float64" if column.endswith("_h") else "int64" for column in row_type._fields}
    frame = pd.DataFrame(rows, columns=list(dtypes))
    return frame.astype(dtypes | dict.fromkeys(frame.columns[frame.isna().any()], "float64"))


def whereabouts(trips: Sequence[MerTrip], mer: int, start_bus: int, start_h: float, period_h: float) -> tuple[str, int]:
    """Say what a MER does in the period from ``start_h``, and the bus that it is at or heads for."""

    def has_begun(trip: MerTrip) -> bool:
        departs_before_the_end = trip.depart_h < start_h + period_h - _SAME_TIME_H
        # A trip that needs no time at all, and lies later in the period, does not count yet.
        takes_effect = trip.depart_h <= max(start_h, trip.connected_h - _SAME_TIME_H)
        return departs_before_the_end and takes_effect

    begun = [trip for trip in trips if trip.mer == mer and has_begun(trip)]
    if not begun:
        return "waiting", start_bus
    trip = begun[-1]
    if start_h < trip.connected_h - _SAME_TIME_H:
        return "driving", trip.to_bus
    if start_h < trip.disconnected_h - _SAME_TIME_H:
        return "connected", trip.to_bus
    return "waiting", trip.to_bus
