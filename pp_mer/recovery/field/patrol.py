"""How long crews take to find a storm's damage: they drive along all overhead line that it has left dark."""

from collections.abc import Sequence

import numpy as np

from pp_mer.case.case import Crew
from pp_mer.case.rules import Rules
from pp_mer.common.types import Array
from pp_mer.dispatcher.sections import SectionGraph
from pp_mer.operation.records import NONE


class DarkLines:
    """The overhead km behind each protective device, in normal operation."""

    def __init__(self, graph: SectionGraph, overhead_km: Array) -> None:
        """``overhead_km`` goes by link."""
        parents = graph.section["parent"].tolist()
        is_protected = np.append(graph.device["protective"], True)[graph.section["parent_device"]].tolist()
        km = np.bincount(graph.section_of_link, overhead_km, len(parents))
        size = np.ones(len(parents), int)  # the sections in and beyond each
        for section in reversed(range(len(parents))):
            if parents[section] != NONE:
                km[parents[section]] += km[section]
                size[parents[section]] += size[section]

        # Depth first, all that lies beyond a section follows it in one run of ranks.
        rank = np.zeros(len(parents), int)
        next_rank = np.zeros(len(parents) + 1, int)  # by parent; the last is for sections with none
        head = np.arange(len(parents))  # the first section behind the device that protects each
        for section, parent in enumerate(parents):
            rank[section] = next_rank[parent]
            next_rank[parent] += size[section]
            next_rank[section] = rank[section] + 1
            if not is_protected[section]:
                head[section] = head[parent]
        of_link = head[graph.section_of_link]
        self._first, self._stop, self._km = rank[of_link], (rank + size)[of_link], km[of_link]
        self.total_km = float(overhead_km.sum())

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
