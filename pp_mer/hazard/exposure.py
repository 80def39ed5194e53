"""Which lines the wind can reach."""

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.tables.access import designated, values

# A cable's surge impedance lies below 100 ohms, and an overhead line's above 250. It needs no unit of length.
_CABLE_BELOW_OHM = 120.0


def has_cable_impedance(reactance: Array | float, susceptance: Array | float) -> Array | bool:
    """Tell a cable by its surge impedance, from the ohms and siemens of any one length."""
    return (reactance > 0) & (reactance < _CABLE_BELOW_OHM**2 * susceptance)


def _line_types(net: Net) -> pd.Series:
    """Return each line's type, or else that of its standard type."""
    std_types = net.std_types.get("line", {})
    kinds = net.line.get("type", pd.Series(None, net.line.index, object))
    standard_kinds = [std_types.get(name, {}).get("type") for name in net.line.get("std_type", kinds)]
    return kinds.where(kinds.notna(), standard_kinds)


def overhead_lines(net: Net) -> pd.Index:
    """List the lines that are no cables: neither their type nor their standard type says ``cs``."""
    return net.line.index[_line_types(net) != "cs"]


def overhead_km(net: Net) -> float:
    """Return the length of the lines that count as overhead."""
    return float(values(net.line, "length_km", 0.0)[net.line.index.isin(overhead_lines(net))].sum())


def overhead_notes(net: Net) -> list[str]:
    """Say how many km count as overhead, and why."""
    km = values(net.line, "length_km", 0.0)
    kinds = _line_types(net).to_numpy()
    note = (
        f"{overhead_km(net):,.1f} of {km.sum():,.1f} km of line count as overhead: "
        f"{km[kinds == 'ol'].sum():,.1f} km have the type 'ol', and {km[kinds == 'cs'].sum():,.1f} km are cables ('cs')."
    )
    return [note, *_untyped_notes(net)]


def _untyped_notes(net: Net) -> list[str]:
    """Say how much counts as overhead only for want of a type, and which of that looks like cable."""
    untyped = ~_line_types(net).isin(["ol", "cs"]).to_numpy()
    if not untyped.any():
        return []
    km = values(net.line, "length_km", 0.0)
    note = f"{km[untyped].sum():,.1f} km of line have neither the type 'ol' nor 'cs', and count as overhead."
    susceptance = 2 * np.pi * net.f_hz * values(net.line, "c_nf_per_km", 0.0) * 1e-9
    cables = untyped & has_cable_impedance(values(net.line, "x_ohm_per_km", 0.0), susceptance)
    if cables.any():
        note += (
            f" Of these, {km[cables].sum():,.1f} km have the impedances of a cable: "
            f"{designated(net, 'line', net.line.index[cables])}. Give them the type 'cs' to spare them the wind."
        )
    return [note]
