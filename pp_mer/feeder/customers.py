"""How many customers each bus has."""

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder


def _customers_by_row(net: Net) -> tuple[Array, list[str]]:
    """Read ``net.load["customers"]``."""
    if "customers" not in net.load:
        return np.ones(len(net.load)), ['The net has no load["customers"], so each load counts as one customer.']
    given = net.load["customers"]
    counts = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    empty = given.isna().to_numpy()
    wrong = ~empty & ~(np.isfinite(counts) & (counts >= 0))
    if wrong.any():
        raise InputError(f"load {counted('row', net.load.index[wrong])}: customers must be a number of 0 or more.")
    notes = []
    if empty.any():
        notes.append(f"load {counted('row', net.load.index[empty])}: customers is empty, so each counts as one.")
    return np.where(empty, 1.0, counts), notes


def read_customers(net: Net, feeder: Feeder, has_demand: Array) -> tuple[Array, list[str]]:
    """Return the customers by node, and notes. Only the nodes marked ``has_demand`` can have any."""
    by_row, notes = _customers_by_row(net)
    demand = feeder.demand
    is_load = demand.table == "load"
    by_node = np.bincount(demand.node[is_load], by_row[demand.row[is_load]], feeder.n_nodes)
    if not by_node[has_demand].any():
        note = "No load that draws power has customers, so each bus with demand counts as one."
        return has_demand.astype(float), [note]
    if (left_out := by_node[~has_demand].sum()) > 1e-6:
        notes.append(f"Customers whose buses draw no power ({left_out:,.0f}) are left out.")
    return by_node * has_demand, notes
