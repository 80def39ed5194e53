"""Whether those who cut, earth and repair are safe: their conductor is dead, isolated from every source, and earthed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_mer.ac.violation import Violation
from pp_mer.case.steps import SAME_TIME_H, Order, names_crews
from pp_mer.replay.checks import ENERGISED
from pp_mer.replay.findings import Findings
from pp_mer.replay.history import History
from pp_mer.replay.names import ElementNames
from pp_mer.replay.snapshot import Snapshot
from pp_mer.replay.topology import Topology, named_end, trace

NOT_ISOLATED = "not isolated"
BACK_FEED = "back-feed"
NOT_EARTHED = "not earthed"


class Repair(NamedTuple):
    """The work that a step begins."""

    position: int  # of that step
    entry: int  # of the damage
    link: int
    start_h: float
    end_h: float


class _Exposure(NamedTuple):
    """What can reach a link."""

    live_node: int | None  # an end of it that the grid reaches, or a unit that forms an island
    unit: int | None  # a unit in its zone that has not been taken off


def earths_after(history: History, steps: Order) -> list[frozenset[int]]:
    """List the links that are earthed after each event. The earths at each end, and of each crew, come off apart."""
    gear = history.case.switchgear
    earths_of: dict[int, set[tuple[int | None, int | None]]] = {}  # by link: the bus and the crew of each
    found = []
    for event in history.events:
        if event.position is not None and (step := steps[event.position]).action in ("earth", "unearth"):
            earths = earths_of.setdefault(gear.link_of(step.element_type, step.element), set())
            at_bus = {earth for earth in earths if step.bus is not None and earth[0] == step.bus}
            if step.action == "earth":
                earths.add((step.bus, step.crew))
            else:
                earths -= (at_bus & {(step.bus, step.crew)}) or at_bus or set(earths)
        found.append(frozenset(link for link, earths in earths_of.items() if earths))
    return found


class WorkSafety:
    """Checks the work of an order. What an order with no crews leaves unsaid gives warnings only."""

    def __init__(self, history: History, steps: Order, names: ElementNames, findings: Findings) -> None:
        self._history = history
        self._case = history.case
        self._steps = steps
        self._names = names
        self._findings = findings
        self._is_strict = names_crews(steps)
        self._earths = earths_after(history, steps)
        self._held_open: dict[int, Topology] = {}  # by the identity of a snapshot's own topology

    def check(self, repairs: list[Repair]) -> None:
        """Add all that endangers a crew to the findings."""
        for repair in repairs:
            self._check_repair(repair)
        for position, step in enumerate(self._steps):
            if step.action in ("cut", "rejoin"):
                self._check_cut(position)
            elif step.action == "earth" or (step.action == "isolate" and self._is_strict):
                self._check_earth(position)

    def _name(self, link: int) -> str:
        return self._names.of(*self._case.switchgear.link_keys[link])

    def _add(self, position: int, event: int, cause: str, link: int, text: str, *, fails: bool = True) -> None:
        """Count a finding against the step of an event or, if that has none, against the work's own ``position``."""
        found = self._history.events[event]
        violation = Violation(cause, *self._case.switchgear.link_keys[link], text=text)
        blamed = position if found.position is None else found.position
        self._findings.add(blamed, found.time_h, [violation], fails=fails)

    def _add_at_start(self, position: int, cause: str, link: int, text: str, *, fails: bool = True) -> None:
        violation = Violation(cause, *self._case.switchgear.link_keys[link], text=text)
        self._findings.add(position, self._steps[position].time_h, [violation], fails=fails)

    # Sources

    def _exposure(self, snapshot: Snapshot, link: int) -> _Exposure:
        """Find what the order's own steps do not keep off a link.

        Protection that no step holds open may reclose, and another fault may conduct. So neither is isolation.
        """
        state = snapshot.state
        if id(snapshot.topology) not in self._held_open:
            held = state.copy()
            held.down[:] = False
            held.cuts = {cause: ends for cause, ends in state.cuts.items() if cause in state.isolated}
            self._held_open[id(snapshot.topology)] = trace(self._case, held)
        topology = self._held_open[id(snapshot.topology)]
        ends = self._case.switchgear.ends[link][topology.attached[link]].tolist()
        if not ends:
            return _Exposure(None, None)
        live_node = next((node for node in ends if topology.live[node]), None)

        index = self._case.index
        node = index.node.copy()
        is_on = index.passive & (state.generation_share > 0)
        for unit, setting in state.running.items():
            node[unit] = setting.node
            is_on[unit] = True
        inside = np.flatnonzero(is_on & (topology.island[node] == topology.island[ends[0]]))
        return _Exposure(live_node, int(inside[0]) if len(inside) and live_node is None else None)

    def _exposures(self, link: int, events: range) -> Iterator[tuple[int, _Exposure]]:
        """Yield what can reach a link in the first of these events, and in each that lets something new reach it."""
        snapshot = None
        before = _Exposure(None, None)
        for event in events:
            if self._history.events[event].checked.snapshot is snapshot:
                continue
            snapshot = self._history.events[event].checked.snapshot
            now = self._exposure(snapshot, link)
            live_node = now.live_node if before.live_node is None else None
            yield event, _Exposure(live_node, now.unit if before.unit is None else None)
            before = now

    def _check_back_feed(self, position: int, event: int | None, link: int, unit: int, during: str) -> None:
        """Report a unit that could feed the work: from its start, or from an ``event`` on."""
        if self._case.rules.is_automated and not self._is_strict:
            return
        rated = self._case.index.units[unit]
        text = f"{self._names.of(rated.table, rated.element)} can feed back into {self._name(link)} {during}"
        text += "; take it off, or open a point between them"
        if event is None:
            self._add_at_start(position, BACK_FEED, link, text, fails=self._is_strict)
        else:
            self._add(position, event, BACK_FEED, link, text, fails=self._is_strict)

    # Repairs

    def _check_repair(self, repair: Repair) -> None:
        history = self._history
        position, link = repair.position, repair.link
        step = self._steps[position]
        first = history.at_start(position)
        if repair.start_h > step.time_h + SAME_TIME_H:  # the crew waits for damage that is still to come
            first = history.last_until(repair.start_h)
        last = history.of_step[position] if step.is_timed else history.last_until(repair.end_h - 2 * SAME_TIME_H)
        events = range(first, max(first, last) + 1)
        name = self._name(link)
        for event, (node, unit) in self._exposures(link, events):
            if node is not None and event == first:
                text = f"work starts on {name}, which no step has isolated from {self._names.node(node)}"
                self._add_at_start(position, NOT_ISOLATED, link, text)
            elif node is not None:
                text = f"{name} is energised from {self._names.node(node)} while it is being repaired"
                self._add(position, event, ENERGISED, link, text)
            elif unit is not None:
                self._check_back_feed(position, None if event == first else event, link, unit, "during its repair")
        if not self._case.rules.is_automated:
            self._check_earthed(repair, events)

    def _is_earthed(self, event: int, link: int) -> bool:
        """Tell whether a link has an earth of its own, or lies within the isolation of a summary step."""
        isolated = self._history.events[event].checked.snapshot.state.isolated
        return link in self._earths[event] or link in isolated

    def _check_earthed(self, repair: Repair, events: range) -> None:
        link = repair.link
        bare = next((event for event in events if not self._is_earthed(event, link)), None)
        if bare == events[0]:
            text = f"work starts on {self._name(link)}, which no step has earthed"
            self._add_at_start(repair.position, NOT_EARTHED, link, text, fails=self._is_strict)
        elif bare is not None:
            text = f"the earths come off {self._name(link)} while it is being repaired"
            self._add(
                repair.position, bare, NOT_EARTHED, link, text, fails=self._is_strict or link in self._earths[bare - 1]
            )

    # Earths

    def _check_earth(self, position: int) -> None:
        """Check that no source can reach an earth, from when a crew begins to apply it until it is off."""
        history = self._history
        step = self._steps[position]
        if step.element_type == "ext_grid":
            return
        link = self._case.switchgear.link_of(step.element_type, step.element)
        applied = history.of_step[position]
        first = history.at_start(position) if step.action == "earth" else applied
        later = range(applied, len(history.events))
        removed = next((event for event in later if not self._is_earthed(event, link)), len(history.events))
        name = self._name(link)
        for event, (node, unit) in self._exposures(link, range(first, removed)):
            if node is not None and event == first:
                text = f"{name} is earthed, although no step has isolated it from {self._names.node(node)}"
                self._add_at_start(position, NOT_ISOLATED, link, text)
            elif node is not None:
                text = f"{name} is energised from {self._names.node(node)} while it is earthed"
                self._add(position, event, "closed onto an earth", link, text)
            elif unit is not None:
                self._check_back_feed(position, None if event == first else event, link, unit, "while it is earthed")

    # Cuts

    def _check_cut(self, position: int) -> None:
        """Check that the line and the bus are dead while a crew parts or joins them."""
        history = self._history
        step = self._steps[position]
        end = named_end(self._case, step)
        assert end is not None
        link, side = end
        ends = self._case.switchgear.ends[link]
        first = history.at_start(position)
        for event in range(first, history.of_step[position] + 1):
            topology = history.events[event].checked.snapshot.topology
            is_far_end_live = topology.attached[link, 1 - side] and topology.live[ends[1 - side]]
            if not topology.live[ends[side]] and not is_far_end_live:
                continue
            bus = self._names.node(ends[side if topology.live[ends[side]] else 1 - side])
            work = f"{self._name(link)} is being {'cut' if step.action == 'cut' else 'rejoined'}"
            if event == first:
                self._add_at_start(position, "live work", link, f"{bus} is live while {work}")
            else:
                self._add(position, event, "live work", link, f"{bus} is energised while {work}")
            return
