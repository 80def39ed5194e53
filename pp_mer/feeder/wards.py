"""Wards, the equivalents of nets beyond the border, as shunts."""

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import bus_positions
from pp_mer.tables.access import has_rows, values

WARD_TABLES = ("ward", "xward")


def _power(frame: pd.DataFrame, part: str) -> Array:
    return values(frame, f"p{part}_mw", 0.0) + 1j * values(frame, f"q{part}_mvar", 0.0)


def _drawn_by_source(xward: pd.DataFrame, bus_kv: Array, vm_pu: Array) -> Array:
    """Return the MVA that flows from the bus toward an xward's inner source, which holds its voltage with Mvar alone."""
    z = (values(xward, "r_ohm", 0.0) + 1j * values(xward, "x_ohm", 0.0)) / bus_kv**2
    inner_pu = values(xward, "vm_pu", 1.0)
    # The source's reactive current i solves vm^2 = (inner - x i)^2 + (r i)^2. This is the smaller root.
    rise = inner_pu**2 - vm_pu**2
    with np.errstate(all="ignore"):
        current = rise / (inner_pu * z.imag + np.sqrt((inner_pu * z.imag) ** 2 - np.abs(z) ** 2 * rise))
    current = np.where(np.isfinite(current), current, 0.0)
    return z * current**2 - 1j * inner_pu * current


def ward_shunts(net: Net, n_nodes: int, vm_pu: Array | None = None) -> Array:
    """Return by node, as MVA at 1 pu, the shunts that draw what the wards do at these voltages.

    Where a node's voltage is unknown (NaN, or None for all), it is taken as 1 pu, and an xward's source is left out.
    """
    shunts = np.zeros(n_nodes, complex)
    for table in WARD_TABLES:
        if not has_rows(net, table):
            continue
        frame = net[table]
        nodes = bus_positions(net, table, "bus")
        bus_vm = np.full(len(nodes), np.nan) if vm_pu is None else vm_pu[nodes]
        drawn = _power(frame, "s")
        if table == "xward":
            drawn += _drawn_by_source(frame, values(net.bus, "vn_kv", np.nan)[nodes], bus_vm)
        shunt = _power(frame, "z") + drawn / np.nan_to_num(bus_vm, nan=1.0) ** 2
        np.add.at(shunts, nodes, shunt * values(frame, "in_service", True))
    return shunts
