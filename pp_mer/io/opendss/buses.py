"""Each bus's nominal voltage, wiring and phases, found by walking out from the sources."""

from collections import defaultdict, deque
from dataclasses import dataclass, replace

import numpy as np

from pp_mer.common.arguments import counted
from pp_mer.io.opendss.elements import PHASE_NODES, Circuit
from pp_mer.io.opendss.links import Link, phases_at
from pp_mer.io.opendss.transformers import is_regulator, side
from pp_mer.io.opendss.voltages import LIVE_ABOVE_PU, SQRT3, LoadConnection, phase_pu, sequence_pu

# A script's voltage base is taken if it is this near to the rated voltage. Bases that it forgot are further off:
# the nearest mistake, 240 V for a centre-tapped 120 V, is 15 %.
_BASE_TOLERANCE = 0.1


@dataclass(frozen=True)
class Bus:
    """A bus of the balanced net."""

    vn_kv: float  # line to line, of the three-phase system that it is or would be part of
    wiring: LoadConnection
    supplied: bool  # in normal operation
    nodes: frozenset[int] = frozenset()
    primary_nodes: frozenset[int] | None = None  # behind a single-phase transformer: the phases that it hangs on
    boost: float = 1.0  # the factor by which controlled regulators upstream raise its voltage
    depth: int = 0  # the number of links on the way to the source
    xy: tuple[float, float] | None = None

    @property
    def is_three_phase(self) -> bool:
        return len(self.nodes) == len(PHASE_NODES)

    @property
    def phases(self) -> str:
        return letters(self.primary_nodes or self.nodes)


def letters(nodes: set[int] | frozenset[int]) -> str:
    """Name phase nodes: "ac" for 1 and 3."""
    return "".join("abc"[node - 1] for node in sorted(nodes))


def solved_pu(circuit: Circuit, name: str, bus: Bus) -> float:
    """Return the voltage that the balanced net should have: the positive sequence, or the mean of fewer phases."""
    volts = circuit.volts.get(name, {})
    if bus.is_three_phase:
        return abs(sequence_pu(volts, bus.vn_kv)[0])
    present = [value for value in phase_pu(volts, set(bus.nodes), bus.wiring, bus.vn_kv) if value >= 0]
    return float(sum(present) / max(len(present), 1))


def _nominal_kv(circuit: Circuit, bus: str, rated_kv: float) -> float:
    base_kv = circuit.base_kv.get(bus, 0.0)
    if np.isclose(circuit.voltage_bases, base_kv).any():
        # OpenDSS took the base nearest to the solved voltage, which at 1.05 pu may be the next one up.
        base_kv = min(circuit.voltage_bases, key=lambda listed_kv: abs(listed_kv - rated_kv))
    return round(base_kv if abs(base_kv / rated_kv - 1) < _BASE_TOLERANCE else rated_kv, 6)


def _across(circuit: Circuit, link: Link, start: str, end: str, known: Bus, controlled: set[str]) -> Bus:
    """Derive a bus from its neighbour on the way to the source."""
    bus = replace(
        known, supplied=known.supplied and link.closed, depth=known.depth + 1, xy=circuit.xy.get(end, known.xy)
    )
    if not link.is_transformer:
        return bus
    near = side(link, start)
    far = side(link, end)
    if any(unit.name in controlled for unit in link.members):
        bus = replace(bus, boost=bus.boost * max(far.tap / near.tap, 1.0))
    if is_regulator(link):
        return replace(bus, wiring=far.wiring)
    is_single_phase = len(link.members) == 1 and link.first.n_phases == 1
    primary_nodes = known.primary_nodes or frozenset(phases_at(link.first, start))
    return replace(
        bus,
        vn_kv=_nominal_kv(circuit, end, far.kv),
        wiring=far.wiring,
        primary_nodes=primary_nodes if is_single_phase else None,
    )


def _walk(circuit: Circuit, links_at: dict[str, list[Link]]) -> dict[str, Bus]:
    """Reach every bus that can be supplied, over closed links where there is such a way."""
    buses = {}
    for source in circuit.devices_of("vsource"):
        name = source.terminals[0].bus
        rated_kv = source.numbers["basekv"] * (SQRT3 if source.n_phases == 1 else 1.0)
        buses[name] = Bus(_nominal_kv(circuit, name, rated_kv), LoadConnection.WYE, True, xy=circuit.xy.get(name))
    controlled = {control.element for control in circuit.controls if control.kind == "regcontrol"}
    steps = deque((name, link) for name in buses for link in links_at[name] if link.closed)
    steps.extend((name, link) for name in buses for link in links_at[name] if not link.closed)
    while steps:
        start, link = steps.popleft()
        for end in link.buses:
            if end in buses:
                continue
            buses[end] = _across(circuit, link, start, end, buses[start], controlled)
            for onward in links_at[end]:
                (steps.appendleft if onward.closed else steps.append)((end, onward))
    return buses


def _nodes(circuit: Circuit, name: str, bus: Bus, links: list[Link]) -> frozenset[int]:
    """Return a bus's phase nodes. Those that only an open or unfed conductor names do not count."""
    volts = circuit.volts.get(name, {})
    feeding = [link for link in links if link.closed] or links
    named = set().union(*(phases_at(element, name) for link in feeding for element in link.elements))
    named = named or set(volts) & set(PHASE_NODES)
    if not bus.supplied or bus.wiring is LoadConnection.DELTA:  # in a delta system, the voltage to ground tells nothing
        return frozenset(named)
    magnitudes = phase_pu(volts, named, bus.wiring, bus.vn_kv)
    return frozenset({node for node in named if magnitudes[node - 1] > LIVE_ABOVE_PU} or named)


def read_buses(circuit: Circuit, links: list[Link]) -> dict[str, Bus]:
    """Describe each bus that a source could supply, and note the others in the circuit."""
    links_at = defaultdict(list)
    for link in links:
        for name in link.buses:
            links_at[name].append(link)
    reached = _walk(circuit, links_at)
    named = dict.fromkeys([*links_at, *(device.terminals[0].bus for device in circuit.devices)])
    if isolated := [name for name in named if name not in reached]:
        circuit.notes.append(
            f"Left out with all on them, since nothing joins them to a source: {counted('bus', isolated)}."
        )
    in_order = [name for name in dict.fromkeys([*circuit.volts, *reached]) if name in reached]
    return {
        name: replace(reached[name], nodes=_nodes(circuit, name, reached[name], links_at[name])) for name in in_order
    }
