"""The losses that unbalance adds on three-phase branches, which a balanced net does not have."""

import numpy as np
import pandapower as pp

from pp_mer.common.types import Array, Net
from pp_mer.io.opendss.elements import PHASE_NODES
from pp_mer.io.opendss.links import Link
from pp_mer.io.opendss.model import Model
from pp_mer.io.opendss.voltages import TURN

SHUNT_NAME = "losses of unbalance"
_LEAST_MVA = 1e-5  # less gets no shunt


def _phase_phasors(model: Model, link: Link) -> dict[str, Array]:
    """Return, by bus, the volts of the three phases and the amperes that flow into the link there."""
    phasors = {bus: np.zeros((2, 3), complex) for bus in link.buses}
    for element in link.elements:
        conductors = [(terminal.bus, node) for terminal in element.terminals for node in terminal.nodes]
        volts = np.array([model.circuit.volts[bus].get(node, 0j) for bus, node in conductors])
        for (bus, node), voltage, current in zip(conductors, volts, element.admittance @ volts):
            if node in PHASE_NODES:
                phasors[bus][0, node - 1] = voltage
                phasors[bus][1, node - 1] += current
    return phasors


def _unbalance_mva(volts: Array, amps: Array) -> complex:
    """Return the power of the negative and the zero sequence: all but that of the strongest."""
    rotation = max((TURN ** np.arange(3), TURN ** -np.arange(3)), key=lambda turns: abs(turns @ volts))
    positive = (rotation @ volts) * np.conj(rotation @ amps) / 3
    return complex(np.vdot(amps, volts) - positive) / 1e6


def add_unbalance_losses(net: Net, model: Model) -> float:
    """Put each three-phase branch's losses of unbalance into a shunt at its far end. Return their MW."""
    label = dict(zip(net.bus["dss_name"], net.bus.index))
    drawn_mva: dict[int, complex] = {}
    for link in model.links:
        ends = [model.buses[bus] for bus in link.buses]
        if not link.closed or not all(bus.is_three_phase and bus.supplied for bus in ends):
            continue
        loss = sum(_unbalance_mva(*phasors) for phasors in _phase_phasors(model, link).values())
        # The loads downstream draw this power through the branch in the positive sequence.
        downstream = label[max(link.buses, key=lambda bus: model.buses[bus].depth)]
        drawn_mva[downstream] = drawn_mva.get(downstream, 0j) + loss
    for bus, drawn in drawn_mva.items():
        if abs(drawn) > _LEAST_MVA:
            at_1_pu = drawn / net.bus.at[bus, "dss_vm_pu"] ** 2
            pp.create_shunt(net, bus, q_mvar=at_1_pu.imag, p_mw=at_1_pu.real, name=SHUNT_NAME)
    return sum(drawn.real for drawn in drawn_mva.values())
