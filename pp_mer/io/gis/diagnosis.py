"""What is odd about a net that was made from GIS layers, with its likely cause."""

import networkx as nx
import numpy as np
from pandapower.topology import create_nxgraph, unsupplied_buses
from scipy.spatial import KDTree

from pp_mer.common.arguments import listing
from pp_mer.common.types import Array, Net
from pp_mer.tables.access import designations

_MUCH_DARK = 0.1  # of the buses; less is usually stray features, which net.gis_unconnected lists


def _open_switches(net: Net, dark: set[int]) -> str:
    """Name the open switches that have supply on one side only."""
    bordering = []
    for switch in net.switch[~net.switch["closed"]].itertuples():
        sides = [switch.bus, switch.element]
        if switch.et == "l":
            sides = net.line.loc[switch.element, ["from_bus", "to_bus"]].tolist()
        if (sides[0] in dark) != (sides[1] in dark):
            bordering.append(switch.Index)
    which = listing(designations(net, "switch", bordering)) or "none that is next to a supplied bus"
    return f"Open switches cut most of them off: {which}. Check their field `closed` or `open`."


def _gap(net: Net, graph: nx.Graph, apart: set[int], xy: Array, tolerance_m: float) -> str:
    """Say what lies between the largest part that nothing joins to a source, and the rest."""
    largest = max(nx.connected_components(graph.subgraph(apart)), key=len)
    placed = np.flatnonzero(~np.isnan(xy).any(axis=1))
    inside = placed[np.isin(placed, list(largest))]
    outside = placed[~np.isin(placed, list(largest))]
    if not len(inside) or not len(outside):
        return "No line leads to them."
    apart_m, nearest = KDTree(xy[outside]).query(xy[inside])
    pair = [inside[apart_m.argmin()], outside[nearest[apart_m.argmin()]]]
    where = f"The largest part ends at {' beside '.join(designations(net, 'bus', pair))}"
    kv = net.bus.loc[pair, "vn_kv"].tolist()
    if apart_m.min() > tolerance_m:
        return f"{where}, {apart_m.min():.1f} m away. If they should meet, raise tolerance_m; or else add its source."
    if kv[0] != kv[1]:
        return f"{where}, at {kv[0]:g} and {kv[1]:g} kV. A transformer is missing there, or a voltage is wrong."
    return f"{where}, at one place, but their node IDs differ or the line is out of service. A switch may be missing."


def why_dark(net: Net, xy: Array, tolerance_m: float) -> list[str]:
    """Name the main cause if much of the net has no supply. ``xy`` holds the buses' places in metres."""
    dark = unsupplied_buses(net)
    if len(dark) < _MUCH_DARK * len(net.bus):
        return []
    all_closed = create_nxgraph(net, respect_switches=False)
    apart = unsupplied_buses(net, mg=all_closed)
    cause = _open_switches(net, dark) if len(apart) < len(dark) / 2 else _gap(net, all_closed, apart, xy, tolerance_m)
    return [f"{len(dark):,} of {len(net.bus):,} buses have no supply. {cause}"]


def joined_circuits(net: Net) -> list[str]:
    """Warn of what circuits on shared poles leave if they are welded together: twin lines, and sources in parallel."""
    found = []
    graph = create_nxgraph(net)
    ends = np.sort(net.line[["from_bus", "to_bus"]].to_numpy(), axis=1)
    twins = net.line.assign(low=ends[:, 0], high=ends[:, 1]).duplicated(["low", "high"], keep=False)
    if twins.any():
        found.append(
            f"Lines run in parallel between the same two buses: {listing(designations(net, 'line', twins.index[twins]))}."
        )
    for part in nx.connected_components(graph):
        sources = net.ext_grid[net.ext_grid["bus"].isin(part)]
        if sources["bus"].nunique() > 1:
            found.append(f"These sources are joined: {listing(designations(net, 'ext_grid', sources.index))}.")
    advice = "If they are circuits that share poles, give the lines `feeder`, or `from_node` and `to_node`."
    return [" ".join([*found, advice])] if found else []
