"""What storms are fought with."""

from collections.abc import Sequence
from typing import NamedTuple

from pp_mer.case.case import Crew
from pp_mer.recovery.storms import Storm


class Variant(NamedTuple):
    """One set of crews, MERs and measures on a prepared case."""

    crews: tuple[Crew, ...]
    mers: tuple[int, ...] = ()  # positions in case.mers
    first: int | None = None  # only the first so many storms are played
    storms: Sequence[Storm] | None = None  # in place of the common ones, and as many: the same storms, thinned
    remote_switches: tuple[int, ...] = ()  # positions in net.switch of manual switches that are made remote
    absent_units: tuple[int, ...] = ()  # positions in case.local_sources of standby generators that are not built


def damage_key(storm: Storm) -> tuple[bytes, bytes, int]:
    """Return what is equal for two storms just if they play alike."""
    return storm.column.tobytes(), storm.work_h.tobytes(), storm.key
