"""The compiled loop from outages to curtailed critical load."""

from typing import NamedTuple

import numpy as np
from numba import njit

from pp_mer.common.parallel import threaded
from pp_mer.common.types import Array
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.outages import BLOCKED, GRID, Contraction, Graph, connect, contract
from pp_mer.feeder.view import Feeder

# Scenarios per task: more cost less overhead, fewer share out better. Fixed, so that sums do not depend on the cores.
CHUNK = 2500
# Up to this many moved units, every assignment to islands is weighed. Each further unit triples that work.
EXACT_FLEET = 8


class Blocks(NamedTuple):
    """Critical loads, the heaviest first, and local generation, by block."""

    load_block: Array
    load_mw: Array
    load_weight: Array
    unit_block: Array
    forming_mw: Array
    following_mw: Array


class Curtailed(NamedTuple):
    """The outcome of all scenarios."""

    weighted_mw: Array  # by scenario
    cut_off_mw: Array  # by scenario: critical load that has lost the grid, unweighted
    loads: Array  # by critical load: the chance to lose the grid, the chance to be curtailed, the expected MW


def island_capacity(feeder: Feeder) -> tuple[Array, Array, Array]:
    """Return the nodes with local generation, and the MW there that can form an island and that only follows."""
    nodes = np.array([unit.node for unit in feeder.units], np.int64)
    forming = np.array([unit.max_p_mw * unit.forming for unit in feeder.units], float)
    following = np.array([_following_mw(unit) for unit in feeder.units], float)
    used = forming + following > 0
    return nodes[used], forming[used], following[used]


def _following_mw(unit: Unit) -> float:
    """Return what a unit adds to an island that another one forms."""
    if unit.forming:
        return 0.0
    if unit.table == "storage":  # it counts with what it is set to feed, since its charge is unknown
        return max(unit.p_mw, 0.0)
    return unit.max_p_mw


def by_block(
    feeder: Feeder, breaks: Array, sites: Array, site_mw: Array, also: Array
) -> tuple[Contraction, Blocks, Array]:
    """Contract a feeder with MERs at ``sites``, keeping the nodes ``also``. The array orders the critical loads."""
    critical = feeder.critical
    nodes, forming, following = island_capacity(feeder)
    nodes = np.append(nodes, sites).astype(np.int64)
    contraction = contract(feeder, breaks, np.concatenate([nodes, critical.node, also]).astype(np.int64))
    order = np.argsort(-critical.weight, kind="stable")
    blocks = Blocks(
        load_block=contraction.block[critical.node[order]],
        load_mw=critical.p_mw[order],
        load_weight=critical.weight[order],
        unit_block=contraction.block[nodes],
        forming_mw=np.append(forming, site_mw),
        following_mw=np.append(following, np.zeros(len(site_mw))),
    )
    return contraction, blocks, order


# The compiled functions use plain loops throughout: NumPy's conveniences would triple the time to compile them.
# An island is known by its root, the lowest of its blocks.


class _Needy(NamedTuple):
    """The islands that have critical load, no grid, and a MER that can reach them."""

    roots: Array
    allowed: Array  # by root: a bit for each unit that can drive there
    first_load: Array  # by root: its heaviest load
    next_load: Array  # by load: the next of its island, or -1


@njit(cache=True, nogil=True)
def _needy_islands(blocks: Blocks, island: Array, reach: Array) -> _Needy:
    roots = np.zeros(len(island), np.int64)
    allowed = np.zeros(len(island), np.int64)
    first_load = np.zeros(len(island), np.int64)
    next_load = np.zeros(len(blocks.load_mw), np.int64)
    for block in range(len(island)):
        first_load[block] = -1
        if island[block] > GRID:
            allowed[island[block]] |= reach[block]
    count = 0
    for load in range(len(next_load) - 1, -1, -1):  # backward, so that each chain starts with its heaviest
        root = island[blocks.load_block[load]]
        if root > GRID and allowed[root]:
            if first_load[root] < 0:
                roots[count] = root
                count += 1
            next_load[load] = first_load[root]
            first_load[root] = load
    return _Needy(roots[:count], allowed, first_load, next_load)


@njit(cache=True, nogil=True)
def _served(blocks: Blocks, load: int, next_load: Array, forming_mw: float, following_mw: float) -> float:
    """Return the weighted MW served in an island whose loads are chained from ``load``."""
    total = 0.0
    capacity = forming_mw + following_mw if forming_mw > 0 else 0.0
    while load >= 0 and capacity > 0:
        served = min(blocks.load_mw[load], capacity)
        total += served * blocks.load_weight[load]
        capacity -= served
        load = next_load[load]
    return total


@njit(cache=True, nogil=True)
def _send_greedily(blocks: Blocks, needy: _Needy, forming: Array, following: Array, fleet_mw: Array) -> None:
    """Send each unit in turn to the island where it serves most."""
    roots, allowed, first_load, next_load = needy
    for unit in range(len(fleet_mw)):
        best_root = -1
        best_gain = 0.0
        for root in roots:
            if allowed[root] >> unit & 1:
                before = _served(blocks, first_load[root], next_load, forming[root], following[root])
                after = _served(blocks, first_load[root], next_load, forming[root] + fleet_mw[unit], following[root])
                if after - before > best_gain:
                    best_root = root
                    best_gain = after - before
        if best_root >= 0:
            forming[best_root] += fleet_mw[unit]


@njit(cache=True, nogil=True)
def _send_exactly(blocks: Blocks, needy: _Needy, forming: Array, following: Array, fleet_mw: Array) -> None:
    """Find the best assignment by dynamic programming over the islands. A subset of the fleet has a bit per unit."""
    roots, allowed, first_load, next_load = needy
    subsets = 1 << len(fleet_mw)
    subset_mw = np.zeros(subsets)
    for unit in range(len(fleet_mw)):
        for subset in range(1 << unit):
            subset_mw[subset + (1 << unit)] = subset_mw[subset] + fleet_mw[unit]

    best = np.zeros(subsets)  # the most that a subset serves in the islands so far
    here = np.zeros(subsets)  # what it serves in this island alone
    sent = np.zeros(len(roots) * subsets, np.int64)  # by island and subset at hand: the part that goes there
    for i in range(len(roots)):
        root = roots[i]
        for subset in range(subsets):
            here[subset] = _served(
                blocks, first_load[root], next_load, forming[root] + subset_mw[subset], following[root]
            )
        for at_hand in range(subsets - 1, -1, -1):  # downward, so that smaller subsets are still without this island
            most = best[at_hand] + here[0]
            subset = at_hand & allowed[root]
            while subset:
                if best[at_hand ^ subset] + here[subset] > most:
                    most = best[at_hand ^ subset] + here[subset]
                    sent[i * subsets + at_hand] = subset
                subset = (subset - 1) & at_hand & allowed[root]
            best[at_hand] = most

    left = subsets - 1
    for i in range(len(roots) - 1, -1, -1):
        forming[roots[i]] += subset_mw[sent[i * subsets + left]]
        left ^= sent[i * subsets + left]


@njit(cache=True, nogil=True)
def _send_fleet(blocks: Blocks, island: Array, forming: Array, following: Array, fleet_mw: Array, reach: Array) -> None:
    """Add the moved units, largest first, to ``forming`` where they serve most. ``reach`` has a bit for each unit."""
    needy = _needy_islands(blocks, island, reach)
    n_units = len(fleet_mw)
    alike = fleet_mw[0] == fleet_mw[n_units - 1]
    for root in needy.roots:
        alike = alike and needy.allowed[root] == (1 << n_units) - 1
    if alike or n_units > EXACT_FLEET:  # one by one is optimal if the units are alike, since returns diminish
        _send_greedily(blocks, needy, forming, following, fleet_mw)
    else:
        _send_exactly(blocks, needy, forming, following, fleet_mw)


@njit(cache=True, nogil=True)
def _curtail(graph: Graph, blocks: Blocks, bits: Array, chance: Array, fleet_mw: Array, reach: Array) -> Curtailed:
    """Serve each scenario's islands. The steps stay in one function, since each call would count array references."""
    load_block, load_mw, load_weight, unit_block, forming_mw, following_mw = blocks
    n_blocks = len(graph.block_zone)
    n_loads = len(load_mw)
    island = np.zeros(n_blocks, np.int64)
    taken = np.zeros(len(graph.ends), np.int64)
    # By root, with a last cell that BLOCKED, -1, falls on.
    capacity = np.zeros(n_blocks + 1)
    following = np.zeros(n_blocks + 1)
    asked = np.zeros(n_blocks + 1)
    weighted = np.zeros(len(bits))
    cut_off = np.zeros(len(bits))
    loads = np.zeros((n_loads, 3))
    for scenario in range(len(bits)):
        connect(graph, bits[scenario], island, taken)

        # Add up each island's generation. What only follows counts once something forms the island.
        for root in range(n_blocks):
            capacity[root] = following[root] = 0.0
        for unit in range(len(unit_block)):
            root = island[unit_block[unit]]
            if root != BLOCKED:
                capacity[root] += forming_mw[unit]
                following[root] += following_mw[unit]
        if len(fleet_mw):
            _send_fleet(blocks, island, capacity, following, fleet_mw, reach)
        for root in range(n_blocks):
            capacity[root] += following[root] if capacity[root] > 0 else 0.0

        # Serve the loads weight by weight. Those of equal weight, from start to stop, share a shortage evenly.
        start = 0
        while start < n_loads:
            stop = start
            while stop < n_loads and load_weight[stop] == load_weight[start]:
                asked[island[load_block[stop]]] += load_mw[stop]
                stop += 1
            for load in range(start, stop):
                root = island[load_block[load]]
                if root != GRID:
                    short = load_mw[load] * (1 - capacity[root] / asked[root]) if asked[root] > capacity[root] else 0.0
                    weighted[scenario] += short * load_weight[load]
                    cut_off[scenario] += load_mw[load]
                    loads[load, 0] += chance[scenario]
                    loads[load, 1] += chance[scenario] if short > 1e-12 else 0.0
                    loads[load, 2] += chance[scenario] * short
            for load in range(start, stop):
                root = island[load_block[load]]
                capacity[root] = max(capacity[root] - asked[root], 0.0)
                asked[root] = 0.0
            start = stop
    return Curtailed(weighted, cut_off, loads)


def chunks(count: int) -> list[slice]:
    """Split scenarios into tasks."""
    return [slice(start, start + CHUNK) for start in range(0, count, CHUNK)]


def _reach_by_block(contraction: Contraction, reachable: Array) -> Array:
    """Give each block a bit for each unit that can drive to one of its nodes."""
    kept = contraction.block >= 0
    unit_bit = 1 << np.arange(len(reachable))
    reach = np.zeros(contraction.n_blocks, np.int64)
    np.bitwise_or.at(reach, contraction.block[kept], unit_bit @ reachable[:, kept])
    return reach


def curtail(
    feeder: Feeder,
    breaks: Array,
    bits: Array,
    chance: Array,
    sites: Array | None = None,
    site_mw: Array | None = None,
    reachable: Array | None = None,
) -> Curtailed:
    """Reconfigure every scenario and serve its islands.

    The MERs stay at ``sites``, unless ``reachable`` says for each of them which nodes it can drive to.
    """
    no_nodes = np.zeros(0, np.int64)
    if sites is None or site_mw is None:
        sites = no_nodes
        site_mw = np.zeros(0)
    if reachable is None or not len(sites):
        contraction, blocks, order = by_block(feeder, breaks, sites, site_mw, no_nodes)
        fleet_mw = np.zeros(0)
        reach = np.zeros(0, np.int64)
    else:
        # If all units can drive to all critical loads, no other node is needed as a place to connect.
        reaches_all_loads = reachable[:, feeder.critical.node].all()
        stops = no_nodes if reaches_all_loads else np.flatnonzero(reachable.any(axis=0))
        contraction, blocks, order = by_block(feeder, breaks, no_nodes, np.zeros(0), stops)
        largest_first = np.argsort(-site_mw)
        fleet_mw = site_mw[largest_first]
        reach = _reach_by_block(contraction, reachable[largest_first])

    def serve(rows: slice) -> Curtailed:
        return _curtail(contraction.graph, blocks, bits[rows], chance[rows], fleet_mw, reach)

    parts = list(threaded(serve, chunks(len(bits))))
    loads = np.empty_like(parts[0].loads)
    loads[order] = np.sum([part.loads for part in parts], axis=0)
    return Curtailed(
        weighted_mw=np.concatenate([part.weighted_mw for part in parts]),
        cut_off_mw=np.concatenate([part.cut_off_mw for part in parts]),
        loads=loads,
    )
