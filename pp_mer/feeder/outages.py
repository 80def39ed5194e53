"""A feeder contracted to what a set of outages can change, and Kruskal's reconfiguration on it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numba import njit

from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.graph import components, join, peel
from pp_mer.feeder.view import Feeder, read_feeder

GRID = 0  # the block, and the island, that holds every live connection to the upstream grid
BLOCKED = -1


class Graph(NamedTuple):
    """Blocks of nodes that no outage divides, and the edges between them: closed ones first, then ties."""

    ends: Array
    column: Array  # by edge: the bit of a scenario that breaks it, or -1
    block_zone: Array  # by block: its zone between switches if an outage can drop it, or -1
    column_zone: Array  # by bit: the zone that it drops, or -1; empty unless isolation is by zone


@dataclass(frozen=True)
class Contraction:
    """A graph, and how it relates to its feeder."""

    graph: Graph
    block: Array  # by node
    branch: Array  # by edge; numbers past the feeder's branches stand for its grid connections

    @property
    def n_blocks(self) -> int:
        return len(self.graph.block_zone)


def failing(feeder: Feeder, columns: dict[str, Array], what: str) -> Array:
    """Return what each bit of a scenario breaks: a branch, or past these a grid connection, or -1."""
    grids = {grid.element: len(feeder.branches) + i for i, grid in enumerate(feeder.grids) if grid.table == "ext_grid"}
    parts = [
        [grids.get(label, -1) for label in labels] if table == "ext_grid" else feeder.find(table, labels, what)
        for table, labels in columns.items()
    ]
    return np.concatenate([np.zeros(0), *parts]).astype(np.int64)


def contract(feeder: Feeder, breaks: Array, keep: Array | None = None) -> Contraction:
    """Merge nodes that always stay together, and drop dangling parts with no node in ``keep`` (None keeps all)."""
    branches, n = feeder.branches, feeder.n_nodes + 1  # node 0 is the upstream grid, so all others move up by one
    ends = np.vstack([branches.ends + 1, [[GRID, grid.node + 1] for grid in feeder.grids]])
    column = np.full(len(ends), -1)
    column[breaks[breaks >= 0]] = np.flatnonzero(breaks >= 0)
    zone, column_zone = np.full(n, -1), np.zeros(0, np.int64)
    if feeder.isolation == "zone":
        node_zone, branch_zone = feeder.zones
        column_zone = np.append(branch_zone, np.full(len(feeder.grids) + 1, -1))[breaks]
        fragile = pd.Index(np.intersect1d(node_zone, column_zone))
        zone[1:], column_zone = fragile.get_indexer(node_zone), fragile.get_indexer(column_zone)
    closed = np.append(branches.closed, np.ones(len(feeder.grids), bool))
    fixed = closed & (column < 0) & (zone[ends[:, 0]] == zone[ends[:, 1]])
    first, block = np.unique(components(n, ends[fixed]), return_inverse=True)
    order = np.concatenate([np.flatnonzero(closed & ~fixed), np.flatnonzero(branches.tie)])
    if keep is not None:
        wanted = np.zeros(len(first), bool)
        wanted[np.append(block[keep + 1], GRID)] = True
        order = order[peel(len(first), block[ends[order]], wanted)[0]]
        wanted[block[ends[order]]] = True
        first, block = first[wanted], np.where(wanted[block], np.cumsum(wanted)[block] - 1, -1)
    return Contraction(Graph(block[ends[order]], column[order], zone[first], column_zone), block[1:], order)


@njit(cache=True, nogil=True)
def _bit(bits: Array, column: int) -> bool:
    return column >= 0 and (bits[column >> 3] >> (column & 7)) & 1 == 1


@njit(cache=True, nogil=True)
def connect(graph: Graph, bits: Array, island: Array, taken: Array) -> None:
    """Reconfigure for one scenario. Fill ``island`` by block, and ``taken`` for the edges that join two parts."""
    ends, column, block_zone, column_zone = graph
    for block in range(len(island)):
        island[block] = block
    if len(column_zone):
        dropped = np.zeros(len(column_zone) + 1, np.int64)  # no more zones than bits; the last stands for -1
        for bit in range(len(column_zone)):
            if column_zone[bit] >= 0 and _bit(bits, bit):
                dropped[column_zone[bit]] = 1
        for block in range(len(island)):
            if dropped[block_zone[block]]:
                island[block] = BLOCKED
    for edge in range(len(ends)):
        a, b = ends[edge, 0], ends[edge, 1]
        taken[edge] = not _bit(bits, column[edge]) and island[a] >= 0 and island[b] >= 0 and join(island, a, b)
    for block in range(len(island)):  # a parent always has the lower number, so one pass finds all roots
        if island[block] >= 0:
            island[block] = island[island[block]]


class Reconfigured(NamedTuple):
    """The feeder after one scenario's outages and the reconfiguration."""

    fed: Array  # by node: the grid reaches it
    blocked: Array  # by node
    failed: Array  # by branch
    closed: Array  # by branch
    grids: Array  # by grid connection: it is live


def outcome(feeder: Feeder, whole: Contraction, breaks: Array, bits: Array) -> Reconfigured:
    """Reconfigure an unpruned contraction for one scenario."""
    island, taken = np.empty(whole.n_blocks, np.int64), np.empty(len(whole.branch), np.int64)
    connect(whole.graph, bits, island, taken)
    count = len(feeder.branches)
    broken, joined = np.zeros((2, count + len(feeder.grids) + 1), bool)
    broken[breaks[np.unpackbits(bits, count=len(breaks), bitorder="little").view(bool)]] = True
    joined[whole.branch[taken > 0]] = True
    blocked = (island[whole.block] == BLOCKED) | ~feeder.active
    closed = (feeder.branches.closed | joined[:count]) & ~broken[:count] & ~blocked[feeder.branches.ends].any(axis=1)
    grids = ~broken[count:-1] & ~blocked[[grid.node for grid in feeder.grids]]
    return Reconfigured(island[whole.block] == GRID, blocked, broken[:count], closed, grids)


@dataclass(frozen=True)
class Reconfiguration:
    """A net after outages, with every tie closed that joins two parts without a loop or a second grid.

    Attributes
    ----------
    island : Series by bus
        Buses with the same number are connected. -1 marks those out of service or dropped with a failed zone.
    supply : Series by bus
        ``"grid"``, ``"microgrid"`` or ``"dead"``.
    closed_ties : list of int
        The lines that close.
    closed_switches : list of int
        The switches that close: those of these lines, and bus-bus switches.
    """

    island: pd.Series
    supply: pd.Series
    closed_ties: list[int]
    closed_switches: list[int]


def reconfigure(
    net: Net,
    failed_lines: Iterable[int],
    *,
    failed_trafos: Iterable[int] = (),
    failed_ext_grids: Iterable[int] = (),
    mers: Iterable[int] = (),
    isolation: str | None = None,
    ties: str | None = None,
) -> Reconfiguration:
    """Split a damaged net into grid-fed parts, microgrids and dead islands, closing ties by Kruskal's algorithm.

    Parameters
    ----------
    failed_lines, failed_trafos, failed_ext_grids
        Index labels.
    mers
        The buses at which MERs stand, or ``{bus: p_mw}``. They and ``grid_forming`` units make an island a microgrid.
    isolation, ties
        Override the net's options; see :func:`set_options`.
    """
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    given = {"line": failed_lines, "trafo": failed_trafos, "ext_grid": failed_ext_grids}
    columns = {
        table: pd.unique(np.array(list(v) if isinstance(v, Iterable) else [v], object)) for table, v in given.items()
    }
    if unknown := [label for label in columns["ext_grid"] if label not in net.ext_grid.index]:
        raise InputError(f"failed_ext_grids: no {unknown} in net.ext_grid. Use the labels of its index.")
    breaks = failing(feeder, columns, "The failed elements")
    state = outcome(
        feeder, contract(feeder, breaks), breaks, np.packbits(np.ones(len(breaks), bool), bitorder="little")
    )
    label, n = feeder.islands(state.closed), len(feeder.bus)
    sites = feeder.nodes(mers.index if isinstance(mers, pd.Series) else mers, "mers")
    formed = np.isin(
        label, label[[*sites, *(unit.node for unit in feeder.units if unit.forming and unit.max_p_mw > 0)]]
    )
    supply = np.where(state.fed, "grid", np.where(formed & ~state.blocked, "microgrid", "dead"))[:n]
    number = np.full(n, -1)
    usable = np.flatnonzero(~state.blocked[:n])
    usable = usable[np.argsort(~state.fed[usable], kind="stable")]
    number[usable] = pd.factorize(label[usable])[0]
    branches = feeder.branches
    made = state.closed & branches.tie
    switches = np.unique(branches.operator[made][branches.gap[made]])
    switches = net.switch.iloc[switches[switches >= 0]]
    return Reconfiguration(
        pd.Series(number, feeder.bus, name="island"),
        pd.Series(supply, feeder.bus, name="supply", dtype=object),
        branches.element[made & (branches.table == "line")].tolist(),
        switches.index[~switches["closed"].astype(bool)].tolist(),
    )
