"""A transformer, or a bank of single-phase units, as one balanced three-phase transformer."""

from typing import NamedTuple

import numpy as np

from pp_mer.io.opendss.elements import Series
from pp_mer.io.opendss.links import Link, phases_at
from pp_mer.io.opendss.voltages import SQRT3, LoadConnection

_SAME_KV = 0.02  # rated voltages that differ by a smaller share are those of a regulator


class Side(NamedTuple):
    """The windings at one bus."""

    kv: float  # rated, line to line, of the three-phase system that they would be part of
    tap: float
    wiring: LoadConnection


def _unit_side(unit: Series, bus: str) -> Side:
    at_bus = [(winding, end) for winding, end in zip(unit.windings, unit.terminals) if end.bus == bus]
    winding, terminal = at_bus[0]
    if unit.n_phases > 1:
        return Side(winding.kv, winding.tap, LoadConnection.DELTA if winding.is_delta else LoadConnection.WYE)
    if len(terminal.phases) == 2 and unit.kind != "autotrans":
        return Side(winding.kv, winding.tap, LoadConnection.DELTA)
    return Side(winding.kv * SQRT3, winding.tap, LoadConnection.SPLIT if len(at_bus) > 1 else LoadConnection.WYE)


def side(link: Link, bus: str) -> Side:
    """Return a bank's rated voltage, mean tap and wiring at one of its buses."""
    sides = [_unit_side(unit, bus) for unit in link.members]
    # In a four-wire delta bank, one unit is centre-tapped. The others tell the voltage.
    sides = [each for each in sides if each.wiring is LoadConnection.DELTA] or sides
    taps = [each.tap for each in sides]
    if sides[0].wiring is not LoadConnection.DELTA:
        # A jumper passes its phase on unchanged. In an open delta it is the common phase, which both taps move.
        taps += [1.0] * sum(len(phases_at(jumper, bus)) for jumper in link.jumpers)
    return Side(float(np.mean([each.kv for each in sides])), float(np.mean(taps)), sides[0].wiring)


def is_regulator(link: Link) -> bool:
    """Tell whether a bank joins two buses of one voltage level."""
    rated_kv = [side(link, bus).kv for bus in link.buses]
    return max(rated_kv) < min(rated_kv) * (1 + _SAME_KV)


def short_circuit_percent(unit: Series, first: int, second: int) -> complex:
    """Return the impedance between two windings, on the rating of the unit's first."""
    resistance = unit.windings[first].r_percent + unit.windings[second].r_percent
    return complex(resistance, unit.numbers[f"x{first + 1}{second + 1}"])


def _through_percent(unit: Series) -> complex:
    """Return the impedance between a unit's two buses. Two windings at one bus share the load equally."""
    if len(unit.windings) == 2:
        return short_circuit_percent(unit, 0, 1)
    z12, z13, z23 = (short_circuit_percent(unit, *pair) for pair in ((0, 1), (0, 2), (1, 2)))
    star = [(z12 + z13 - z23) / 2, (z12 + z23 - z13) / 2, (z13 + z23 - z12) / 2]
    buses = [terminal.bus for terminal in unit.terminals]
    return sum(leg / buses.count(bus) ** 2 for leg, bus in zip(star, buses))


def rating(link: Link) -> tuple[float, complex]:
    """Return a two-bus bank's MVA, and its impedance in percent of that."""
    unit_kva = np.array([unit.windings[0].kva for unit in link.members])
    percent = complex(np.average([_through_percent(unit) for unit in link.members], weights=unit_kva))
    mva = unit_kva.sum() / 1000
    wirings = [side(link, bus).wiring for bus in link.buses]
    if len(link.members) == 2 and LoadConnection.DELTA in wirings:
        # Each unit of an open delta carries 1/√3 of the load, not half.
        return mva * SQRT3 / 2, percent * 2 / SQRT3
    if link.jumpers:
        # The jumpers carry their share of the load with no drop.
        phases = set().union(*(phases_at(element, link.buses[0]) for element in link.elements))
        regulated = set().union(*(phases_at(unit, link.buses[0]) for unit in link.members))
        share = len(regulated) / len(phases)
        return mva / share, percent * share
    return mva, percent


def no_load(link: Link, sn_mva: float) -> dict[str, float]:
    """Return pandapower's ``pfe_kw`` and ``i0_percent``."""
    drawn_kva = sum(
        complex(unit.numbers["%noloadloss"], unit.numbers["%imag"]) / 100 * unit.windings[0].kva
        for unit in link.members
    )
    return {"pfe_kw": drawn_kva.real, "i0_percent": abs(drawn_kva) / (10 * sn_mva)}
