"""A feeder contracted to what a set of outages can change, and Kruskal's reconfiguration on it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numba import njit

from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.graph import components, join, peel
from pp_mer.feeder.view import Feeder, read_feeder

GRID = 0  # the block, and the island, that holds every live connection to the upstream grid
BLOCKED = -1  # the island of a block that is dropped with its zone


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
    parts: list[Any] = [np.zeros(0)]
    for table, labels in columns.items():
        if table == "ext_grid":
            parts.append([grids.get(label, -1) for label in labels])
        else:
            parts.append(feeder.find(table, labels, what))
    return np.concatenate(parts).astype(np.int64)


def _fragile_zones(feeder: Feeder, breaks: Array) -> tuple[Array, Array]:
    """Number the zones that an outage can drop. Return the zone of the grid and each node, and of each bit; or -1."""
    zone = np.full(feeder.n_nodes + 1, -1)
    if feeder.isolation != "zone":
        return zone, np.zeros(0, np.int64)
    node_zone, branch_zone = feeder.zones
    no_zone = np.full(len(feeder.grids) + 1, -1)  # for the grid connections, and for a bit that breaks nothing
    column_zone = np.append(branch_zone, no_zone)[breaks]
    fragile = pd.Index(np.intersect1d(node_zone, column_zone))
    zone[1:] = fragile.get_indexer(node_zone)
    return zone, fragile.get_indexer(column_zone)


def contract(feeder: Feeder, breaks: Array, keep: Array | None = None) -> Contraction:
    """Merge nodes that always stay together, and drop dangling parts with no node in ``keep`` (None keeps all)."""
    branches = feeder.branches
    # Node 0 is the upstream grid, so all others move up by one.
    ends = np.vstack([branches.ends + 1, [[GRID, grid.node + 1] for grid in feeder.grids]])
    column = np.full(len(ends), -1)
    column[breaks[breaks >= 0]] = np.flatnonzero(breaks >= 0)
    zone, column_zone = _fragile_zones(feeder, breaks)
    closed = np.append(branches.closed, np.ones(len(feeder.grids), bool))
    always_closed = closed & (column < 0) & (zone[ends[:, 0]] == zone[ends[:, 1]])
    first_node, block = np.unique(components(len(zone), ends[always_closed]), return_inverse=True)
    # Kruskal's algorithm takes the edges in this order, so a tie closes only where the closed branches leave a gap.
    edges = np.concatenate([np.flatnonzero(closed & ~always_closed), np.flatnonzero(branches.tie)])
    if keep is not None:
        wanted = np.zeros(len(first_node), bool)
        wanted[np.append(block[keep + 1], GRID)] = True
        remaining, _ = peel(len(first_node), block[ends[edges]], wanted)
        edges = edges[remaining]
        wanted[block[ends[edges]]] = True
        first_node = first_node[wanted]
        block = np.where(wanted[block], np.cumsum(wanted)[block] - 1, -1)
    return Contraction(Graph(block[ends[edges]], column[edges], zone[first_node], column_zone), block[1:], edges)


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
        a = ends[edge, 0]
        b = ends[edge, 1]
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
    island = np.empty(whole.n_blocks, np.int64)
    taken = np.empty(len(whole.branch), np.int64)
    connect(whole.graph, bits, island, taken)
    count = len(feeder.branches)
    broken = np.zeros(count + len(feeder.grids) + 1, bool)  # the last cell takes the bits that break nothing
    is_set = np.unpackbits(bits, count=len(breaks), bitorder="little").view(bool)
    broken[breaks[is_set]] = True
    joined = np.zeros(len(broken), bool)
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


def _labels(given: Any) -> Array:
    """Read one index label or several, each once."""
    labels = list(given) if isinstance(given, Iterable) else [given]
    return pd.unique(np.array(labels, object))


def named_outages(net: Net, feeder: Feeder, lines: Any, trafos: Any, ext_grids: Any) -> Array:
    """Return what the elements with these labels break, as ``failing`` does."""
    failed = {"line": _labels(lines), "trafo": _labels(trafos), "ext_grid": _labels(ext_grids)}
    if unknown := [label for label in failed["ext_grid"] if label not in net.ext_grid.index]:
        raise InputError(f"failed_ext_grids: no {unknown} in net.ext_grid. Use the labels of its index.")
    return failing(feeder, failed, "The failed elements")


def _supply(feeder: Feeder, state: Reconfigured, island: Array, mer_nodes: Array) -> Array:
    """Say what feeds each bus."""
    forming_nodes = [unit.node for unit in feeder.units if unit.forming and unit.max_p_mw > 0]
    formed = np.isin(island, island[[*mer_nodes, *forming_nodes]]) & ~state.blocked
    return np.select([state.fed, formed], ["grid", "microgrid"], "dead")[: len(feeder.bus)]


def _island_numbers(feeder: Feeder, state: Reconfigured, island: Array) -> Array:
    """Number the buses' islands from 0, those on the grid first."""
    number = np.full(len(feeder.bus), -1)
    usable = np.flatnonzero(~state.blocked[: len(feeder.bus)])
    usable = usable[np.argsort(~state.fed[usable], kind="stable")]
    number[usable] = pd.factorize(island[usable])[0]
    return number


def _switches_to_close(net: Net, feeder: Feeder, ties: Array) -> list[int]:
    operators = np.unique(feeder.branches.operator[ties][feeder.branches.gap[ties]])
    switches = net.switch.iloc[operators[operators >= 0]]
    return switches.index[~switches["closed"].astype(bool)].tolist()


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
    net : pandapowerNet
        It is not changed.
    failed_lines, failed_trafos, failed_ext_grids : iterable of int
        Index labels in ``net.line``, ``net.trafo`` and ``net.ext_grid``.
    mers : iterable of int, or mapping
        The buses at which MERs stand, or ``{bus: p_mw}``. They and ``grid_forming`` units make an island a microgrid.
    isolation, ties : str, optional
        Override the net's options; see :func:`set_options`.

    Returns
    -------
    Reconfiguration
        Each bus's ``island`` and ``supply``, the ``closed_ties`` and the ``closed_switches``. This is connectivity
        alone: no rating or voltage is checked.
    """
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    breaks = named_outages(net, feeder, failed_lines, failed_trafos, failed_ext_grids)
    all_fail = np.packbits(np.ones(len(breaks), bool), bitorder="little")
    state = outcome(feeder, contract(feeder, breaks), breaks, all_fail)

    island = feeder.islands(state.closed)
    mer_nodes = feeder.nodes(mers.index if isinstance(mers, pd.Series) else mers, "mers")
    branches = feeder.branches
    closed_ties = state.closed & branches.tie
    return Reconfiguration(
        island=pd.Series(_island_numbers(feeder, state, island), feeder.bus, name="island"),
        supply=pd.Series(_supply(feeder, state, island, mer_nodes), feeder.bus, name="supply", dtype=object),
        closed_ties=branches.element[closed_ties & (branches.table == "line")].tolist(),
        closed_switches=_switches_to_close(net, feeder, closed_ties),
    )
