"""The equivalent circuits of a net's branches and shunts, as pandapower itself builds them.

No tap changer is modelled here. pandapower converts a copy of the equipment, with every branch closed, to its matrix
form, and the impedances, ratios and phase shifts are read from that. So they cannot differ from those of ``runpp``.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from pandapower.converter.pypower import to_ppc
from pandapower.pypower import idx_brch, idx_bus

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.branches import ENDS, Branches, bus_positions
from pp_mer.feeder.pf_options import calculates_angles, pf_option
from pp_mer.feeder.scratch import blank_net, copied_rows, net_settings, new_rows
from pp_mer.tables.access import has_rows, values

_PPC_ORDER = ("line", "trafo", "trafo3w", "impedance", "switch")  # of the rows in pandapower's matrix of branches
_WINDINGS = ("hv", "mv", "lv")
# The columns that a power flow cannot do without: those that must be above 0, and those that must be numbers.
_POSITIVE = {
    "line": ("parallel",),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "parallel", "df"),
    "trafo3w": tuple(column for side in _WINDINGS for column in (f"sn_{side}_mva", f"vn_{side}_kv")),
    "impedance": ("sn_mva",),
}
_FINITE = {
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"),
    "trafo": ("vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
    "trafo3w": (*(f"{key}_{side}_percent" for side in _WINDINGS for key in ("vk", "vkr")), "pfe_kw", "i0_percent"),
    "impedance": ("rft_pu", "xft_pu"),
}
_ALPHA_PER_KELVIN = 4e-3  # pandapower's, for lines that have no column alpha


class Circuits(NamedTuple):
    """Per unit on 1 MVA, and by branch unless marked. See ``Electrical``."""

    z: Array
    ratio: Array
    shift: Array
    shunt: Array
    node_shunt: Array


def _refuse(branches: Branches, wrong: Array) -> None:
    if wrong.any():
        table = branches.table[wrong][0]
        rows = counted("row", np.unique(branches.element[wrong & (branches.table == table)]))
        raise InputError(
            f"{table} {rows}: a length, impedance or rated value is NaN, negative or zero where a power flow needs "
            "it. Correct the rows."
        )


def _complete(net: Net, branches: Branches) -> Array:
    """Mark the branches whose rows hold all that a power flow needs."""
    complete = np.ones(len(branches), bool)
    for table in _FINITE:
        frame = net[table]
        checks = [values(frame, column, np.nan) > 0 for column in _POSITIVE[table]]
        checks += [np.isfinite(values(frame, column, np.nan)) for column in _FINITE[table]]
        checks.append(values(frame, "length_km", 0.0) >= 0)
        ids = branches.of(table)
        complete[ids] = np.all(checks, axis=0)[branches.row[ids]]
    return complete


def _apply_options(net: Net, copy: Net) -> None:
    """Write those of the user's options into the copy's tables for which the conversion has no argument."""
    if pf_option(net, "consider_line_temperature") or pf_option(net, "tdpf"):
        alpha = values(copy.line, "alpha", 0.0) if "alpha" in copy.line else _ALPHA_PER_KELVIN
        warming = values(copy.line, "temperature_degree_celsius", 20.0) - 20.0
        copy.line["r_ohm_per_km"] *= 1 + alpha * warming
    side = pf_option(net, "trafo3w_losses", "hv").lower()
    if "loss_side" not in copy.trafo3w and side in _WINDINGS:
        copy.trafo3w["loss_side"] = side


def _all_closed(net: Net, branches: Branches, chosen: Array, bus_kv: Array) -> Net:
    """Copy the ``chosen`` branches, all in service, and the shunts. The copy's buses are the nodes."""
    copy = blank_net(net_settings(net))
    copy.bus = new_rows("bus", len(bus_kv), vn_kv=bus_kv)
    # With a grid at every bus, none is dropped as isolated, and all keep their places.
    copy.ext_grid = new_rows("ext_grid", len(bus_kv), bus=np.arange(len(bus_kv)))
    for table, columns in ENDS.items():
        rows = np.unique(branches.row[chosen & (branches.table == table)])
        if len(rows):
            ends = {column: bus_positions(net, table, column, rows) for column in columns}
            state = {"closed" if table == "switch" else "in_service": True}
            copy[table] = copied_rows(net[table], rows, **ends, **state)
    if has_rows(net, "shunt"):
        copy.shunt = copied_rows(net.shunt, np.arange(len(net.shunt)), bus=bus_positions(net, "shunt", "bus"))
    _apply_options(net, copy)
    return copy


def _converted(net: Net, copy: Net) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return to_ppc(
                copy,
                calculate_voltage_angles=calculates_angles(net),
                trafo_model=pf_option(net, "trafo_model", "t"),
                switch_rx_ratio=pf_option(net, "switch_rx_ratio", 2),
                check_connectivity=False,
                init="flat",
                mode="pf",
            )
    except (UserWarning, ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"pandapower cannot model this net's branches or shunts: {error}\n"
            "Check their impedances, tap changers and characteristics, until pandapower.runpp solves the net."
        ) from error


def _admittances(ppc: dict[str, Any]) -> Array:
    """Return each branch's admittance to earth, both ends together."""
    # The conversion leaves out what is 0 throughout. An "asym" is what the second end has beyond the first.
    g = ppc.get("branch_g", 0.0) + ppc.get("branch_g_asym", 0.0) / 2
    b = ppc["branch"][:, idx_brch.BR_B].real + ppc.get("branch_b_asym", 0.0) / 2
    return g + 1j * b


def _turn_legs(circuits: Circuits, legs: Array) -> None:
    """pandapower runs the medium- and low-voltage legs from the star node; a feeder runs them toward it."""
    ratio = circuits.ratio[legs]
    circuits.z[legs] *= ratio**2
    circuits.shunt[legs] /= ratio**2
    circuits.ratio[legs] = 1 / ratio
    circuits.shift[legs] *= -1


def read_circuits(net: Net, branches: Branches, bus_kv: Array) -> Circuits:
    """Read the circuits, or name the rows that a power flow cannot use."""
    may_conduct = branches.closed | branches.tie | branches.barred
    complete = _complete(net, branches)
    _refuse(branches, may_conduct & ~complete)

    chosen = complete & (may_conduct | branches.present)
    legs = branches.of("trafo3w").reshape(3, -1)
    chosen[legs] = chosen[legs].any(axis=0)
    switches = branches.of("switch")
    chosen[switches] &= values(net.switch, "z_ohm", 0.0)[branches.row[switches]] > 0  # the others have no impedance
    ppc = _converted(net, _all_closed(net, branches, chosen, bus_kv))

    count = len(branches)
    circuits = Circuits(
        z=np.zeros(count, complex),
        ratio=np.ones(count),
        shift=np.zeros(count),
        shunt=np.zeros(count, complex),
        node_shunt=np.zeros(len(bus_kv) + len(net.trafo3w), complex),
    )
    ids = np.concatenate([np.flatnonzero(chosen & (branches.table == table)) for table in _PPC_ORDER])
    matrix = ppc["branch"].real
    circuits.z[ids] = (matrix[:, idx_brch.BR_R] + 1j * matrix[:, idx_brch.BR_X]) / net.sn_mva
    circuits.ratio[ids] = matrix[:, idx_brch.TAP]
    circuits.shift[ids] = np.radians(matrix[:, idx_brch.SHIFT])
    circuits.shunt[ids] = np.conj(_admittances(ppc)) * net.sn_mva
    _turn_legs(circuits, legs[1:].ravel())
    buses = ppc["bus"][: len(bus_kv)]
    circuits.node_shunt[: len(bus_kv)] += buses[:, idx_bus.GS] - 1j * buses[:, idx_bus.BS]
    _refuse(branches, may_conduct & ~np.isfinite(circuits.z + circuits.ratio + circuits.shift + circuits.shunt))
    return circuits
