"""Which elements of a circuit make one branch of the balanced net, and which of those are switches and ties."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pp_mer.common.arguments import listing
from pp_mer.io.opendss.elements import MOST_LISTED, SWITCH_CONTROLS, TRANSFORMERS, Circuit, Series

_DUMMY_BUS = re.compile(r"(.+?)[_-]?open\d*|open[_-]?(.+)")
_SWITCH_NAME = re.compile(r"(^|[_-])sw(itch)?(\d|[_-]|$)")
_NEGLIGIBLE_OHM = 0.01  # OpenDSS gives a switch 0.0014
_SWITCH_TYPES = {"fuse": "fuse", "recloser": "recloser", "relay": "CB", "swtcontrol": "LBS"}
PLAIN_SWITCH = "LBS"


@dataclass
class Link:
    """Elements between the same buses, each on phases of its own: a bank of transformers, or a line in parts."""

    members: list[Series]
    jumpers: list[Series] = field(default_factory=list)  # they carry the phases that a regulator bank leaves alone
    switches: dict[str, tuple[str, str]] = field(default_factory=dict)  # by bus: the name and the type

    @property
    def first(self) -> Series:
        return self.members[0]

    @property
    def elements(self) -> list[Series]:
        return self.members + self.jumpers

    @cached_property
    def buses(self) -> list[str]:
        return self.first.buses

    @property
    def closed(self) -> bool:
        return self.first.closed

    @property
    def is_transformer(self) -> bool:
        return self.first.kind in TRANSFORMERS

    @property
    def name(self) -> str:
        return self.first.bank if len(self.members) > 1 and self.first.bank else self.first.name

    @cached_property
    def dss_name(self) -> str:
        return " ".join(element.full_name for element in self.elements)

    @cached_property
    def table(self) -> str:
        """The pandapower table that takes it."""
        if self.is_transformer:
            return "trafo" if len(self.buses) == 2 else "trafo3w"
        if self.first.kind != "line":
            return "impedance"
        return "switch" if self.switches and all(map(_is_negligible, self.members)) else "line"

    @property
    def open_buses(self) -> list[str]:
        """The buses at which it is open. A disabled element counts as open at its first."""
        if self.closed:
            return []
        return [self.first.terminals[i].bus for i in self.first.open_terminals] or self.buses[:1]


def _is_negligible(line: Series) -> bool:
    conductors = len(line.admittance) // 2
    return bool(np.abs(line.admittance[0, conductors]) * _NEGLIGIBLE_OHM >= 1)


def _connections(circuit: Circuit) -> Counter[str]:
    """Count the elements at each bus."""
    buses = [bus for element in circuit.series for bus in element.buses]
    return Counter(buses + [device.terminals[0].bus for device in circuit.devices])


def _join_dummy_buses(circuit: Circuit) -> None:
    """Make a tie of each line that ends at a bus such as 300_open, where 300 is a bus and nothing else is connected."""
    connections = _connections(circuit)
    feeding = Counter(bus for line in circuit.series if line.kind == "line" for bus in line.buses)
    ties = []
    for line in circuit.series:
        for position, terminal in enumerate(line.terminals):
            found = _DUMMY_BUS.fullmatch(terminal.bus)
            if line.kind != "line" or found is None or connections[terminal.bus] > feeding[terminal.bus]:
                continue
            real = found[1] or found[2]
            neighbours = {bus for other in circuit.series if terminal.bus in other.buses for bus in other.buses}
            if real in connections and real not in line.buses and len(neighbours) == 2:
                ties.append((line, position, real))
    for line, position, real in ties:
        line.terminals[position].bus = real
        line.dummy_terminal = position
    if ties:
        names = listing(f"{line.full_name} (to {real})" for line, _, real in ties)
        circuit.notes.append(f"Lines that end at a dummy bus are taken as open ties: {names}.")


def _without_loose_ends(circuit: Circuit) -> list[Series]:
    """Drop the disabled elements that lead nowhere. A model cut from a larger one has them at its edge."""
    connections = _connections(circuit)
    kept = circuit.series
    dropped: list[Series] = []
    while loose := [each for each in kept if not each.enabled and min(connections[bus] for bus in each.buses) == 1]:
        connections.subtract(bus for element in loose for bus in element.buses)
        dropped += loose
        gone = {element.full_name for element in loose}
        kept = [element for element in kept if element.full_name not in gone]
    if dropped:
        names = listing((element.full_name for element in dropped), MOST_LISTED)
        circuit.notes.append(f"Left out, since they are disabled and lead nowhere: {names}.")
    return kept


def phases_at(element: Series, bus: str) -> set[int]:
    """Return the phase nodes that an element joins at a bus."""
    return set().union(*(terminal.phases for terminal in element.terminals if terminal.bus == bus))


def _belongs_to(element: Series, link: Link) -> bool:
    """Tell whether an element completes a link, and is not in parallel with it."""
    if element.kind != link.first.kind or element.closed != link.closed:
        return False
    bus = link.buses[0]
    own = phases_at(element, bus)
    if link.is_transformer:  # the units of a delta bank share a phase
        return all(each.n_phases == element.n_phases == 1 and phases_at(each, bus) != own for each in link.members)
    return not any(phases_at(each, bus) & own for each in link.members)


def _links_between(elements: list[Series]) -> list[Link]:
    """Group the elements between the same buses."""
    links: list[Link] = []
    for element in sorted(elements, key=lambda each: each.kind not in TRANSFORMERS):
        banks = [link for link in links if link.is_transformer and link.closed and link.first.n_phases < 3]
        if banks and element.kind == "line" and element.closed and element.n_phases < 3:
            banks[0].jumpers.append(element)
        elif link := next((link for link in links if _belongs_to(element, link)), None):
            link.members.append(element)
        else:
            links.append(Link([element]))
    return links


def _place_switches(circuit: Circuit, links: list[Link]) -> None:
    """Give a switch to each link that is one, has a fuse or the like, or is open."""
    controls = defaultdict(list)
    for control in circuit.controls:
        if control.kind in SWITCH_CONTROLS:
            controls[control.element].append(control)
    for link in links:
        for element in link.members:
            for control in controls[element.full_name]:
                bus = element.terminals[control.terminal].bus
                link.switches.setdefault(bus, (control.name, _SWITCH_TYPES[control.kind]))
        for bus in link.open_buses:
            link.switches.setdefault(bus, (link.name, PLAIN_SWITCH))
        first = link.first
        named_so = first.kind == "line" and _SWITCH_NAME.search(first.name) and _is_negligible(first)
        if not link.switches and (first.is_switch or named_so):
            link.switches[link.buses[0]] = (link.name, PLAIN_SWITCH)


def find_links(circuit: Circuit) -> list[Link]:
    """Group a circuit's series elements, and add to its notes what that assumes or leaves out."""
    _join_dummy_buses(circuit)
    by_buses = defaultdict(list)
    unusable = []
    for element in _without_loose_ends(circuit):
        is_neutral = not all(phases_at(element, bus) for bus in element.buses)
        cannot_be_tie = element.kind in ("reactor", "capacitor") and not element.closed
        if is_neutral or cannot_be_tie:
            unusable.append(element.full_name)
        else:
            by_buses[frozenset(element.buses)].append(element)
    if unusable:
        circuit.notes.append(f"Left out, since they carry no phase: {listing(unusable, MOST_LISTED)}.")
    links = [link for elements in by_buses.values() for link in _links_between(elements)]
    _place_switches(circuit, links)
    return links
