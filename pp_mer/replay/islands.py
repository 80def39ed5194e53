"""What an island's units can take: load steps, reserve and reverse power; and its transformers and its earth."""

from collections.abc import Callable, Iterator
from math import isnan

import numpy as np

from pp_mer.ac.violation import Violation
from pp_mer.common.arguments import listing
from pp_mer.common.types import Array
from pp_mer.common.units import power
from pp_mer.replay.checks import TOLERANCE, CheckedSnapshot
from pp_mer.replay.earthing import EarthReferences
from pp_mer.replay.feeding import Feeding, VoltageLevels
from pp_mer.replay.findings import Findings
from pp_mer.replay.history import History
from pp_mer.replay.names import ElementNames

_Finding = tuple[Violation, bool]  # and whether it fails the order


class _FormedIsland:
    """The island of one unit in one snapshot."""

    def __init__(self, checked: CheckedSnapshot, former: int) -> None:
        snapshot = checked.snapshot
        index = snapshot.case.index
        island = snapshot.topology.island
        self.checked = checked
        self.former = former
        self.nodes = island == island[snapshot.state.running[former].node]
        inside = [unit for unit, each in snapshot.feeding if unit >= 0 and self.nodes[each.unit.node]]
        self.running = [unit for unit in inside if not index.passive[unit]]
        self.subject = index.units[former].table, index.units[former].element
        self.rated_mw = snapshot.available_mw[self.running]
        self.excess = checked.cold.excess_at(checked.time_h)
        self.p_mw = checked.unit_power()[:, 0]  # by unit, at the normal demand
        if checked.flow_excess is not None:
            self.p_mw[former] -= self.total(snapshot.served_mw * checked.flow_excess)
        self.uncontrolled = [unit for unit in inside if unit != former and self._runs_by_itself(unit)]

    def _runs_by_itself(self, unit: int) -> bool:
        snapshot = self.checked.snapshot
        index = snapshot.case.index
        is_controlled = index.mobile[unit] or snapshot.case.devices.remote_generation[index.node[unit]]
        return not is_controlled and self.p_mw[unit] > 0

    def total(self, by_node: Array) -> float:
        return float(by_node[self.nodes].sum())


class IslandCheck:
    """Checks each island. An order with no crews fails only by a number that the user has stated."""

    def __init__(
        self,
        history: History,
        names: ElementNames,
        levels: VoltageLevels,
        earths: EarthReferences,
        feeding: Callable[[CheckedSnapshot], Feeding],
        is_strict: bool,
    ) -> None:
        self._history = history
        self._case = history.case
        self._rules = history.case.rules
        self._names = names
        self._levels = levels
        self._earths = earths
        self._feeding = feeding
        self._is_strict = is_strict

    def check(self, findings: Findings) -> None:
        """Add to the findings what is wrong, where it begins."""
        known: set[tuple] = set()
        snapshots = [each for each in self._history.snapshots if each.is_judged]
        for before, checked in zip([snapshots[0], *snapshots], snapshots):
            islands = [_FormedIsland(checked, former) for former in checked.snapshot.state.formers]
            found = [each for island in islands for each in self._of_state(island)]
            is_half_done = checked.step is not None and checked.step.with_next
            new = [] if is_half_done else [each for each in found if (each[0].subject, each[1]) not in known]
            if not is_half_done:
                known = {(violation.subject, fails) for violation, fails in found}
            if checked.step is not None:
                new += [each for island in islands for each in self._load_step(before, island)]
            for violation, fails in new:
                position = self._history.in_force(checked.time_h) if checked.step is None else checked.position
                findings.add(position, checked.time_h, [violation], fails=fails)

    def _of_state(self, island: _FormedIsland) -> Iterator[_Finding]:
        if self._rules.reserve_percent > 0:
            yield from self._reserve(island)
        if not self._rules.is_automated:
            yield from self._reverse_power(island)
            yield from self._transformers(island)
        yield from self._earth_reference(island)

    def _over(
        self, normal_mw: float, cold_mw: float, most_mw: float, is_stated: bool
    ) -> tuple[float, str, bool] | None:
        """Judge a power against its limit. Return the one that breaks it, words for that, and whether the order fails."""
        holds_to_it = self._is_strict or is_stated
        if normal_mw > most_mw * (1 + TOLERANCE) + 1e-9:
            return normal_mw, power(normal_mw), holds_to_it
        if cold_mw <= most_mw * (1 + TOLERANCE) + 1e-9:
            return None
        is_cold_stated = "cold_load_factor" in self._rules.stated
        words = f"{power(cold_mw)} with the {'' if is_cold_stated else 'assumed '}cold load"
        return cold_mw, words, holds_to_it and is_cold_stated

    def _load_step(self, before: CheckedSnapshot, island: _FormedIsland) -> Iterator[_Finding]:
        """Check the load that a step puts on an island. Generation in the dark comes back only later, so it is gross."""
        sources = [self._case.sources[unit] for unit in island.running]
        is_stated = any(not isnan(source.max_step_percent) for source in sources)
        if self._rules.is_automated and not is_stated:
            return
        after = island.checked.snapshot
        gained_mw = np.maximum(after.served_mw - before.snapshot.served_mw, 0.0)
        step_mw = island.total(gained_mw)
        for unit, setting in before.snapshot.state.running.items():  # a MER that stops leaves its load to the others
            if self._case.index.mobile[unit] and unit not in after.state.running and island.nodes[setting.node]:
                step_mw += max(before.unit_power()[unit, 0], 0.0)
        most_mw = float(island.rated_mw @ [source.step_percent(self._rules) for source in sources]) / 100
        if over := self._over(step_mw, step_mw + island.total(gained_mw * island.excess), most_mw, is_stated):
            value, words, fails = over
            text = (
                f"the island of {self._names.of(*island.subject)} takes {words} in one step, against {power(most_mw)}"
            )
            yield (
                Violation("load step", *island.subject, value, most_mw, value / max(most_mw, 1e-3) - 1, text=text),
                fails,
            )

    def _reserve(self, island: _FormedIsland) -> Iterator[_Finding]:
        percent = self._rules.reserve_percent
        most_mw = float(island.rated_mw.sum()) * (1 - percent / 100)
        output_mw = float(island.p_mw[island.running].sum())
        cold_mw = output_mw + island.total(island.checked.snapshot.served_mw * island.excess)
        if over := self._over(output_mw, cold_mw, most_mw, "reserve_percent" in self._rules.stated):
            value, words, fails = over
            name = self._names.of(*island.subject)
            text = f"the island of {name} draws {words}, against {power(most_mw)} with {percent:g} % in reserve"
            yield (
                Violation("reserve", *island.subject, value, most_mw, value / max(most_mw, 1e-3) - 1, text=text),
                fails,
            )

    def _reverse_power(self, island: _FormedIsland) -> Iterator[_Finding]:
        """Find a battery that generation out of anyone's control charges. A generator's own minimum catches that."""
        rated = self._case.index.units[island.former]
        reverse_mw = -float(island.p_mw[island.former])
        if island.uncontrolled and rated.min_p_mw < 0 and reverse_mw > TOLERANCE * rated.max_p_mw:
            text = f"generation that nobody controls drives {self._names.of(*island.subject)} into reverse"
            yield Violation("reverse power", *island.subject, text=f"{text}, by {power(reverse_mw)}"), self._is_strict

    def _transformers(self, island: _FormedIsland) -> Iterator[_Finding]:
        """Find the transformers that an island energises from the side that they normally feed."""
        gear = self._case.switchgear
        topology = island.checked.snapshot.topology
        links = np.flatnonzero(self._levels.steps_voltage)
        links = links[(island.nodes[gear.ends[links]] & topology.attached[links]).any(axis=1)]
        if not len(links):
            return
        ends = gear.ends[links]
        grid_side = self._case.devices.upstream_side[links]
        grid_side = np.where(grid_side >= 0, grid_side, self._levels.kv[ends].argmax(axis=1))
        depth = np.where(
            island.nodes[ends] & topology.attached[links], self._feeding(island.checked).depth[ends], np.inf
        )
        for link in links[depth.argmin(axis=1) != grid_side][:1].tolist():
            text = (
                f"{self._names.of(*island.subject)} energises {self._names.of(*gear.link_keys[link])} toward the grid"
            )
            table, label = gear.link_keys[link]
            yield Violation("transformer back-fed", table, label, text=text), self._is_strict

    def _earth_reference(self, island: _FormedIsland) -> Iterator[_Finding]:
        running = island.checked.snapshot.state.running
        is_stated = any(running[unit].earthing is not None for unit in island.running)
        if self._rules.is_automated and not is_stated:
            return
        references = self._earths.of(self._feeding(island.checked), island.former)
        name = self._names.of(*island.subject)
        fails = self._is_strict or is_stated
        if not references:
            yield (
                Violation("no earth reference", *island.subject, text=f"the island of {name} has no earth reference"),
                fails,
            )
        elif len(references) > 1:
            earthed = listing([self._names.of(*each) for each in references])
            text = f"the island of {name} has more than one earth reference: {earthed}"
            yield Violation("two earth references", *island.subject, text=text), fails
