"""What gives an island its earth reference."""

import re
from functools import cached_property

from pp_mer.case.case import Case
from pp_mer.common.types import Net
from pp_mer.replay.feeding import Feeding

_WINDING = re.compile(r"yn|zn|y|z|d")


def _earthed_windings(vector_group: str) -> list[int]:
    """List the windings that are a source of earth current: an earthed zigzag, or an earthed star facing a delta."""
    windings = _WINDING.findall(vector_group.lower())
    return [i for i, winding in enumerate(windings) if winding == "zn" or (winding == "yn" and "d" in windings)]


class EarthReferences:
    """Finds the earth references at the voltage level of a unit that forms an island."""

    def __init__(self, net: Net, case: Case) -> None:
        self._net = net
        self._case = case

    @cached_property
    def _windings(self) -> list[tuple[int, int]]:
        """The link ends with an earthed winding, by the transformers' ``vector_group``."""
        branches = self._case.feeder.branches
        found = []
        for table in ("trafo", "trafo3w"):
            groups = self._net[table].get("vector_group", ())
            legs = branches.of(table)
            for row, group in enumerate(groups):
                own = legs[branches.row[legs] == row].tolist()
                ends = [(own[0], 0), (own[0], 1)] if table == "trafo" else [(leg, 0) for leg in own]
                found += [ends[i] for i in _earthed_windings(str(group)) if i < len(ends)]
        return found

    def of(self, feeding: Feeding, former: int) -> list[tuple[str, int]]:
        """List them by table and label. The net's own windings count as one, as they do in normal operation.

        Unless the order says otherwise, a unit is earthed only if nothing else is: the one that forms, or else another.
        """
        snapshot = feeding.snapshot
        running = snapshot.state.running
        gear = self._case.switchgear
        level = feeding.level_of(running[former].node)
        windings = [end for end in self._windings if level[gear.ends[end]] and snapshot.topology.attached[end]]
        found = [gear.link_keys[link] for link, _ in windings[:1]]

        sources = self._case.sources
        mers = [unit for unit in running if unit != former and self._case.index.mobile[unit]]
        able = [unit for unit in (former, *mers) if level[running[unit].node] and sources[unit].earthing]
        earthed = [unit for unit in able if running[unit].earthing]
        if not found and not earthed:
            earthed = [unit for unit in able if running[unit].earthing is None][:1]
        return found + [(sources[unit].unit.table, sources[unit].unit.element) for unit in earthed]
