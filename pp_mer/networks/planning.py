"""The planning cases of Gautam and Benidris (2023)."""

import pandapower as pp
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.hazard.fragility import create_fragility
from pp_mer.networks.parts import add_lines, add_roads, baran_wu, net_of_buses, read_data
from pp_mer.tables.create import create_critical_loads


def _add_planning_tables(net: Net, buses: pd.DataFrame, roads: str) -> Net:
    """Add the critical loads, the wind curve and the roads."""
    critical = buses[buses["critical_mw"] > 0]
    create_critical_loads(net, critical["bus"], critical["critical_mw"])
    create_fragility(net, curve="gautam_line")
    add_roads(net, roads)
    return net


def case33() -> Net:
    """Return the 33-node planning case of Gautam and Benidris (2023).

    Returns
    -------
    pandapowerNet
        The feeder with 1.265 MW of critical load, its roads, and the wind curve on all 37 lines.
    """
    net, lines = baran_wu("case33")
    add_lines(net, lines)
    net.line["in_service"] = lines["tie"].to_numpy() == 0
    return _add_planning_tables(net, read_data("buses33"), "roads33")


def case123() -> Net:
    """Return the 123-node planning case of Gautam and Benidris (2023).

    Returns
    -------
    pandapowerNet
        The IEEE feeder, balanced, with 0.815 MW of critical load, its roads, and the wind curve.
    """
    buses = read_data("buses123")
    net = net_of_buses("case123", buses, 4.16)
    pp.create_ext_grid(net, 150, name="Substation")
    add_lines(net, read_data("lines123"))
    for from_bus, to_bus, closed in read_data("switches123").itertuples(index=False):
        pp.create_switch(net, from_bus, to_bus, "b", closed=bool(closed), name=f"S{from_bus}-{to_bus}")
    for capacitor in buses[buses["capacitor_mvar"] > 0].itertuples():
        pp.create_shunt(net, capacitor.bus, q_mvar=-capacitor.capacitor_mvar)  # pandapower counts consumption
    return _add_planning_tables(net, buses, "roads123")
