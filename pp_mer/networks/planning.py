"""The planning cases of Gautam and Benidris (2023)."""

import pandapower as pp
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.hazard.fragility import create_fragility
from pp_mer.networks.parts import add_lines, add_roads, baran_wu, data, start
from pp_mer.tables.create import create_critical_loads


def _complete(net: Net, buses: pd.DataFrame, roads: str) -> Net:
    critical = buses[buses["critical_mw"] > 0]
    create_critical_loads(net, critical["bus"], critical["critical_mw"])
    create_fragility(net)
    add_roads(net, roads)
    return net


def case33() -> Net:
    """Return the 33-node feeder with 1.265 MW of critical load, its roads, and the wind curve on all 37 lines."""
    net, lines = baran_wu("case33")
    add_lines(net, lines)
    net.line["in_service"] = lines["tie"].to_numpy() == 0
    return _complete(net, data("buses33"), "roads33")


def case123() -> Net:
    """Return the IEEE 123-node feeder, balanced, with 0.815 MW of critical load, its roads, and the wind curve."""
    buses, switches = data("buses123"), data("switches123")
    net = start("case123", buses, 4.16)
    pp.create_ext_grid(net, 150, name="Substation")
    add_lines(net, data("lines123"))
    for a, b, closed in switches.itertuples(index=False):
        pp.create_switch(net, a, b, "b", closed=bool(closed), name=f"S{a}-{b}")
    for bus, q_mvar in buses.loc[buses["capacitor_mvar"] > 0, ["bus", "capacitor_mvar"]].itertuples(index=False):
        pp.create_shunt(net, bus, -q_mvar)
    return _complete(net, buses, "roads123")
