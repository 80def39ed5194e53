"""Whom a break cuts off: the zones between protective devices, as a tree from the grid."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from pp_mer.case.devices import read_devices
from pp_mer.case.equipment import Switchgear
from pp_mer.case.rules import FIELD
from pp_mer.common.types import Array, Net
from pp_mer.feeder.customers import read_customers
from pp_mer.feeder.graph import components
from pp_mer.feeder.view import read_feeder


class ProtectionZones(NamedTuple):
    """A break darkens its zone, and all zones that are fed through it. A zone comes after the one that feeds it."""

    parent: Array  # by zone; -1 for zone 0, the upstream grid
    customers: Array  # by zone
    of_line: Array  # by position in net.line; -1 for a line that is dead in normal operation
    notes: list[str]


def read_protection_zones(net: Net) -> ProtectionZones:
    """Find the zones of normal operation. Records come from the field, so its devices count whatever the net's rules."""
    feeder = read_feeder(net)
    branches = feeder.branches
    gear = Switchgear(net, feeder)
    devices = read_devices(net, feeder, gear, FIELD)

    # The graph's vertices are the nodes, then the links, then the upstream grid. Each link has an edge to either end.
    link = feeder.n_nodes + np.arange(len(gear.ends))
    grid = link[-1] + 1
    ends = gear.ends.copy()
    ends[len(branches) :, 1] = grid
    edges = np.stack([np.column_stack([link, link]), ends], axis=-1)
    is_joined = np.ones(ends.shape, bool)
    is_joined[: len(branches)] = branches.closed[:, None] | (branches.present[:, None] & ~branches.gap)
    zone = components(grid + 1, edges[is_joined & ~devices.protective])

    borders = np.unique(np.sort(zone[edges[is_joined & devices.protective]], axis=1), axis=0)
    borders = borders[borders[:, 0] != borders[:, 1]]
    graph = coo_array((np.ones(len(borders)), borders.T.astype(np.int32)), (grid + 1, grid + 1)).tocsr()
    order, feeding = breadth_first_order(graph, zone[grid], directed=False)
    number = np.full(grid + 1, -1)
    number[order] = np.arange(len(order))

    of_node = number[zone[: feeder.n_nodes]]
    is_fed = of_node >= 0
    customers, notes = read_customers(net, feeder, is_fed & (feeder.node_demand[0] > 0))
    notes += devices.notes
    if (number[borders[:, 0]] >= 0).sum() >= len(order):
        notes.append("Some zones are fed from two sides. Each counts as fed from one, which overstates who is cut off.")
    return ProtectionZones(
        parent=np.append(-1, number[feeding[order[1:]]]),
        customers=np.bincount(of_node[is_fed], customers[is_fed], len(order)),
        of_line=number[zone[link[: len(net.line)]]],
        notes=notes,
    )
