"""A script's circuit, sorted into the buses and branches of the balanced net."""

from dataclasses import dataclass

from pp_mer.common.types import PathLike
from pp_mer.errors import InputError
from pp_mer.io.opendss.buses import Bus, read_buses
from pp_mer.io.opendss.elements import Circuit, Device, read_circuit
from pp_mer.io.opendss.links import Link, find_links


@dataclass(frozen=True)
class Model:
    """What the import builds a net from, and what the replay maps a net back to."""

    circuit: Circuit
    buses: dict[str, Bus]
    links: list[Link]

    def links_in(self, table: str) -> list[Link]:
        return [link for link in self.links if link.table == table]

    def devices(self, *kinds: str) -> list[Device]:
        """List the devices of these kinds that are in the net. A reactor that only grounds a neutral is not."""
        candidates = self.circuit.devices_of(*kinds)
        return [each for each in candidates if each.terminals[0].bus in self.buses and each.terminals[0].phases]

    def is_supplied(self, device: Device) -> bool:
        return self.buses[device.terminals[0].bus].supplied

    def normal_mva(self, device: Device) -> complex:
        """Return what a device draws in the solution. A load that is cut off there counts with its rated power."""
        if device.kind != "load" or self.is_supplied(device):
            return device.drawn_mva
        multiplier = self.circuit.load_multiplier if device.follows_load_multiplier else 1.0
        return complex(device.numbers["kw"], device.numbers["kvar"]) / 1000 * multiplier


def read_model(path: PathLike) -> Model:
    """Run a script, and sort its circuit."""
    circuit = read_circuit(path)
    if not circuit.devices_of("vsource"):
        raise InputError(f"{circuit.path} has no enabled Vsource between a bus and the ground. Enable or add one.")
    links = find_links(circuit)
    buses = read_buses(circuit, links)
    return Model(circuit, buses, [link for link in links if link.buses[0] in buses])
