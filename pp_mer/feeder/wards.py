"""Wards, the equivalents of nets beyond the border: a constant power, a shunt, and for an xward a voltage source."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import bus_positions
from pp_mer.tables.access import has_rows, values


class Wards(NamedTuple):
    """The wards and xwards in service, per unit on 1 MVA."""

    constant_mva: Array  # by node: the complex power that they draw at any voltage
    shunt_mva: Array  # by node: what their impedances draw at 1 pu
    # By xward: a source that holds its voltage with Mvar alone, behind an impedance.
    source_node: Array
    source_z: Array
    source_vm_pu: Array

    def drawn_mva(self, vm_pu: Array) -> Array:
        """Return by node what they draw besides their shunts. Where a voltage is NaN, an xward's source is left out."""
        z, inner_pu = self.source_z, self.source_vm_pu
        # The source's reactive current i solves vm^2 = (inner - x i)^2 + (r i)^2. This is the smaller root.
        rise = inner_pu**2 - vm_pu[self.source_node] ** 2
        with np.errstate(all="ignore"):
            current = rise / (inner_pu * z.imag + np.sqrt((inner_pu * z.imag) ** 2 - np.abs(z) ** 2 * rise))
        current = np.where(np.isfinite(current), current, 0.0)
        drawn = self.constant_mva.copy()
        np.add.at(drawn, self.source_node, z * current**2 - 1j * inner_pu * current)
        return drawn


def _complex(frame: pd.DataFrame, real: str, imaginary: str) -> Array:
    return values(frame, real, 0.0) + 1j * values(frame, imaginary, 0.0)


def read_wards(net: Net, node_kv: Array) -> Wards:
    """Read ``net.ward`` and ``net.xward``."""
    wards = Wards(
        constant_mva=np.zeros(len(node_kv), complex),
        shunt_mva=np.zeros(len(node_kv), complex),
        source_node=np.zeros(0, np.int64),
        source_z=np.zeros(0, complex),
        source_vm_pu=np.zeros(0),
    )
    for table in ("ward", "xward"):
        if not has_rows(net, table):
            continue
        in_service = values(net[table], "in_service", True)
        rows = net[table][in_service]
        nodes = bus_positions(net, table, "bus")[in_service]
        np.add.at(wards.constant_mva, nodes, _complex(rows, "ps_mw", "qs_mvar"))
        np.add.at(wards.shunt_mva, nodes, _complex(rows, "pz_mw", "qz_mvar"))
        if table == "xward":
            z = _complex(rows, "r_ohm", "x_ohm") / node_kv[nodes] ** 2
            wards = wards._replace(source_node=nodes, source_z=z, source_vm_pu=values(rows, "vm_pu", 1.0))
    return wards
