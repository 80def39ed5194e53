"""A line of one, two or three phases as a balanced three-phase line.

The balanced line carries the same total power with the same losses and the same drop in per unit, provided that the
real line's phases share the load equally.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pp_mer.common.types import Array
from pp_mer.io.opendss.buses import Bus
from pp_mer.io.opendss.elements import PHASE_NODES, Series
from pp_mer.io.opendss.links import Link
from pp_mer.io.opendss.voltages import SQRT3, TURN, LoadConnection


class BalancedLine(NamedTuple):
    """Of the whole length."""

    ohm: complex
    charging_siemens: float
    max_i_ka: float


def used_conductors(element: Series, buses: dict[str, Bus]) -> list[int]:
    """List the conductors that join a phase at both ends, and that are not open on their own."""
    start, end = element.terminals
    phases = [i for i, nodes in enumerate(zip(start.nodes, end.nodes)) if set(nodes) <= set(PHASE_NODES)]
    present = [i for i in phases if start.nodes[i] in buses[start.bus].nodes and end.nodes[i] in buses[end.bus].nodes]
    unbroken = [i for i in present if not any(start.is_open[i : i + 1] + end.is_open[i : i + 1])]
    return unbroken or present or phases


def _phase_matrices(element: Series, conductors: list[int]) -> tuple[Array, Array]:
    """Return the series impedance and the shunt admittance of these conductors, with any neutral at ground."""
    count = len(element.admittance) // 2
    series = -element.admittance[:count, count:]
    shunt = 2 * (element.admittance[:count, :count] - series)
    neutrals = [i for i, node in enumerate(element.terminals[0].nodes) if node not in PHASE_NODES]
    # A phase that is not used carries no current, so it leaves the impedance matrix. A neutral has no voltage, so it
    # leaves the admittance matrix: that is Kron's reduction.
    wires = np.ix_(conductors + neutrals, conductors + neutrals)
    phases = slice(len(conductors))
    reduced = np.linalg.inv(np.linalg.inv(series)[wires])[phases, phases]
    return np.linalg.inv(reduced), shunt[np.ix_(conductors, conductors)]


def _pattern(count: int, wiring: LoadConnection) -> tuple[Array, Array]:
    """Return the conductors' voltages in per unit, and their currents for an even load."""
    if count == 2 and wiring is LoadConnection.SPLIT:
        return np.array([1.0, -1.0]), np.array([1.0, -1.0])
    if count == 2 and wiring is LoadConnection.DELTA:
        return np.array([1.0, -1.0]) * SQRT3 / 2, np.array([1.0, -1.0])
    rotating = TURN ** -np.arange(count)
    return rotating, rotating


def balanced_line(link: Link, buses: dict[str, Bus]) -> BalancedLine:
    """Reduce a line, or a series reactor or capacitor. A single phase gets three times its impedance."""
    impedances, admittances = zip(*(_phase_matrices(each, used_conductors(each, buses)) for each in link.members))
    impedance = block_diag(*impedances) if len(impedances) > 1 else impedances[0]
    admittance = block_diag(*admittances) if len(admittances) > 1 else admittances[0]
    voltage, current = _pattern(len(impedance), buses[link.buses[0]].wiring)
    # The balanced current that carries the same power as one ampere in each conductor.
    balanced_amps = abs(np.vdot(current, voltage)) / 3
    return BalancedLine(
        ohm=complex(np.vdot(current, impedance @ current)) / (3 * balanced_amps**2),
        charging_siemens=float(np.vdot(voltage, admittance @ voltage).imag) / 3,
        max_i_ka=min(each.normal_amps for each in link.members) * balanced_amps / 1000,
    )
