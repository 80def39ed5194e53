"""How long crews take to find a storm's damage: they drive along all overhead line that it has left dark."""

from collections.abc import Sequence

import numpy as np

from pp_mer.case.case import Case, Crew
from pp_mer.case.rules import Rules
from pp_mer.common.types import Array, Net
from pp_mer.dispatcher.sections import SectionGraph, read_subtrees
from pp_mer.tables.access import values


def overhead_km(net: Net, case: Case) -> Array:
    """Return by link the length of an overhead line, and 0 for anything else."""
    overhead = np.flatnonzero(case.devices.overhead)
    km = np.zeros(len(case.devices.overhead))
    km[overhead] = values(net.line, "length_km", 0.0)[case.feeder.branches.row[overhead]]
    return km


class DarkLines:
    """The overhead km behind each protective device, in normal operation."""

    def __init__(self, graph: SectionGraph, km_by_link: Array) -> None:
        subtrees = read_subtrees(graph)
        km = subtrees.totals(np.bincount(graph.section_of_link, km_by_link, len(graph.section)))
        head = subtrees.head[graph.section_of_link]
        self._first, self._stop, self._km = subtrees.first[head], subtrees.stop[head], km[head]
        self.total_km = float(km_by_link.sum())

    def km(self, links: Array) -> float:
        """Return the overhead km that faults on these branches leave dark."""
        total_km, counted_until = 0.0, 0
        for first, stop, km in sorted(zip(*(each[links].tolist() for each in (self._first, self._stop, self._km)))):
            if first >= counted_until:
                total_km += km
                counted_until = stop
        return total_km


class Patrol:
    """Some crews who share the dark lines evenly, each from when it is available, and within its shifts."""

    def __init__(self, lines: DarkLines, crews: Sequence[Crew], rules: Rules) -> None:
        self._lines = lines
        self._stated_h = rules.patrol_h
        starts_h, counts = np.unique([crew.available_h for crew in crews], return_counts=True)
        day_h = rules.shift_h + rules.rest_h
        days = np.arange(lines.total_km / (rules.patrol_km_per_h * rules.shift_h) + 1)  # enough for one crew alone
        shifts_h = (starts_h[:, None] + day_h * days).ravel()
        self._times_h = np.unique([shifts_h, shifts_h + rules.shift_h])
        whole_days, today_h = np.divmod(np.maximum(self._times_h[:, None] - starts_h, 0.0), day_h)
        worked_h = whole_days * rules.shift_h + np.minimum(today_h, rules.shift_h)
        self._covered_km = rules.patrol_km_per_h * (worked_h * counts).sum(axis=1)

    def end_h(self, links: Array) -> float:
        """Return when the faults on these branches are found."""
        if not np.isnan(self._stated_h):
            return self._stated_h
        km = self._lines.km(links)
        return float(np.interp(km, self._covered_km, self._times_h)) if km > 0 else 0.0
