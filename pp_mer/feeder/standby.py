"""Which standby transformers, those behind an open switch, must stay open."""

import numpy as np

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.feeder.graph import kruskal
from pp_mer.tables.access import values

_SAME_CLOCK_DEGREE = 15.0  # vector groups lie 30 degrees apart
_MOST_OFF_VOLTAGE = 1.25  # no tap changer makes up for a rated voltage that is off its bus's by this factor


def _rated_windings(net: Net, table: Array) -> tuple[Array, Array]:
    """Return, by branch, the rated kV at each end (NaN where there is no winding) and the second end's lag in degrees."""
    rated_kv = np.full((len(table), 2), np.nan)
    lag = np.zeros(len(table))
    rated_kv[table == "trafo"] = np.column_stack([values(net.trafo, f"vn_{side}_kv", np.nan) for side in ("hv", "lv")])
    lag[table == "trafo"] = values(net.trafo, "shift_degree", 0.0)
    # A leg runs from its winding to the star node, which is in phase with the high-voltage side.
    legs = table == "trafo3w"
    sides = ("hv", "mv", "lv")
    rated_kv[legs, 0] = np.concatenate([values(net.trafo3w, f"vn_{side}_kv", np.nan) for side in sides])
    lag[legs] = -np.concatenate([values(net.trafo3w, f"shift_{side}_degree", 0.0) for side in sides])
    return rated_kv, lag


def _out_of_phase(n_nodes: int, ends: Array, lag: Array, closed: Array, standby: Array) -> Array:
    """Mark the standby branches whose phase shift differs from that of another path between their ends."""
    import networkx as nx

    ids = np.append(np.flatnonzero(closed), np.flatnonzero(standby))
    root, in_tree = kruskal(n_nodes, ends[ids])
    tree = nx.DiGraph()
    for branch in ids[in_tree]:
        first, second = ends[branch].tolist()
        tree.add_edge(first, second, lag=lag[branch])
        tree.add_edge(second, first, lag=-lag[branch])
    node_lag = np.zeros(n_nodes)
    for start in set(root[ends[standby, 0]].tolist()) & set(tree):
        for parent, child in nx.bfs_edges(tree, start):
            node_lag[child] = node_lag[parent] + tree[parent][child]["lag"]
    mismatch = node_lag[ends[:, 0]] + lag - node_lag[ends[:, 1]]
    return standby & (np.abs((mismatch + 180) % 360 - 180) > _SAME_CLOCK_DEGREE)


def barred_transformers(
    net: Net, table: Array, element: Array, ends: Array, closed: Array, standby: Array
) -> tuple[Array, list[str]]:
    """Mark those of the ``standby`` branches that their voltage or phase shift forbids to close, and note why."""
    if not standby.any():
        return standby, []
    bus_kv = np.append(values(net.bus, "vn_kv", np.nan), np.ones(len(net.trafo3w)))
    rated_kv, lag = _rated_windings(net, table)
    with np.errstate(all="ignore"):
        off_voltage = standby & (np.abs(np.log(rated_kv / bus_kv[ends])) > np.log(_MOST_OFF_VOLTAGE)).any(axis=1)
    out_of_phase = _out_of_phase(len(bus_kv), ends, lag, closed, standby & ~off_voltage)
    reasons = {
        "its rated voltages are not those of its buses": off_voltage,
        "its phase shift differs from that of the normal supply": out_of_phase,
    }
    notes = []
    for reason, barred in reasons.items():
        for name in np.unique(table[barred]):
            rows = counted("row", np.unique(element[barred & (table == name)]))
            notes.append(f"A transformer behind an open switch stays open, since {reason}: {name} {rows}.")
    return off_voltage | out_of_phase, notes
