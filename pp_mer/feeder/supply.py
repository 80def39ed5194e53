"""The compiled loop from outages to curtailed critical load."""

from typing import NamedTuple

import numpy as np
from numba import njit

from pp_mer.common.parallel import threaded
from pp_mer.common.types import Array
from pp_mer.feeder.outages import BLOCKED, GRID, Contraction, Graph, connect, contract
from pp_mer.feeder.view import Feeder

CHUNK = 2500  # scenarios per task; fixed, so that sums do not depend on the number of cores
EXACT_FLEET = 8  # up to this many moved units, every assignment to islands is weighed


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
    # A battery that does not form the grid counts with what it is set to feed, since its charge is unknown.
    following = [0.0 if u.forming else max(u.p_mw, 0.0) if u.table == "storage" else u.max_p_mw for u in feeder.units]
    used = forming + following > 0
    return nodes[used], forming[used], np.array(following, float)[used]


def by_block(
    feeder: Feeder, breaks: Array, sites: Array, site_mw: Array, also: Array
) -> tuple[Contraction, Blocks, Array]:
    """Contract a feeder with MERs at ``sites``, keeping the nodes ``also``. The array orders the critical loads."""
    nodes, forming, following = island_capacity(feeder)
    nodes, critical = np.append(nodes, sites).astype(np.int64), feeder.critical
    part = contract(feeder, breaks, np.concatenate([nodes, critical.node, also]).astype(np.int64))
    order = np.argsort(-critical.weight, kind="stable")
    loads = part.block[critical.node[order]], critical.p_mw[order], critical.weight[order]
    return (
        part,
        Blocks(*loads, part.block[nodes], np.append(forming, site_mw), np.append(following, 0 * site_mw)),
        order,
    )


# The compiled functions use plain loops throughout: NumPy's conveniences would triple the time to compile them.


@njit(cache=True, nogil=True)
def _worth(blocks: Blocks, load: int, following: Array, firm_mw: float, spare_mw: float) -> float:
    """Return the weighted MW served in an island whose loads are chained from ``load``."""
    total, capacity = 0.0, firm_mw + spare_mw * (firm_mw > 0)
    while load >= 0 and capacity > 0:
        served = min(blocks.load_mw[load], capacity)
        total += served * blocks.load_weight[load]
        capacity -= served
        load = following[load]
    return total


@njit(cache=True, nogil=True)
def _send_fleet(blocks: Blocks, island: Array, forming: Array, spare: Array, fleet_mw: Array, reach: Array) -> None:
    """Add the moved units, largest first, to ``forming`` where they serve most. ``reach`` has a bit for each unit."""
    n, count = len(fleet_mw), 0
    head, allowed, roots = (
        np.zeros(len(island), np.int64),
        np.zeros(len(island), np.int64),
        np.zeros(len(island), np.int64),
    )
    following = np.zeros(len(blocks.load_mw), np.int64)
    for block in range(len(island)):
        head[block] = -1
        if island[block] > GRID:
            allowed[island[block]] |= reach[block]
    alike = fleet_mw[0] == fleet_mw[n - 1]
    for load in range(len(following) - 1, -1, -1):
        root = island[blocks.load_block[load]]
        if root > GRID and allowed[root]:
            if head[root] < 0:
                roots[count] = root
                count += 1
                alike = alike and allowed[root] == (1 << n) - 1
            following[load] = head[root]
            head[root] = load
    if alike or n > EXACT_FLEET:  # one by one; optimal if the units are alike, since returns diminish
        for unit in range(n):
            best, gain = -1, 0.0
            for root in roots[:count]:
                if allowed[root] >> unit & 1:
                    more = _worth(blocks, head[root], following, forming[root] + fleet_mw[unit], spare[root])
                    more -= _worth(blocks, head[root], following, forming[root], spare[root])
                    if more > gain:
                        best, gain = root, more
            if best >= 0:
                forming[best] += fleet_mw[unit]
        return
    subsets = 1 << n
    power, value, own, sent = (
        np.zeros(subsets),
        np.zeros(subsets),
        np.zeros(subsets),
        np.zeros(count * subsets, np.int64),
    )
    for unit in range(n):
        for subset in range(1 << unit):
            power[subset + (1 << unit)] = power[subset] + fleet_mw[unit]
    for i in range(count):
        root = roots[i]
        for subset in range(subsets):
            own[subset] = _worth(blocks, head[root], following, forming[root] + power[subset], spare[root])
        for used in range(subsets - 1, -1, -1):
            top, subset = value[used] + own[0], used & allowed[root]
            while subset:
                if value[used ^ subset] + own[subset] > top:
                    top = value[used ^ subset] + own[subset]
                    sent[i * subsets + used] = subset
                subset = (subset - 1) & used & allowed[root]
            value[used] = top
    left = subsets - 1
    for i in range(count - 1, -1, -1):
        forming[roots[i]] += power[sent[i * subsets + left]]
        left ^= sent[i * subsets + left]


@njit(cache=True, nogil=True)
def _curtail(graph: Graph, blocks: Blocks, bits: Array, chance: Array, fleet_mw: Array, reach: Array) -> Curtailed:
    load_block, load_mw, load_weight, unit_block, forming_mw, following_mw = blocks
    n_blocks, n_loads = len(graph.block_zone), len(load_mw)
    island, taken = np.zeros(n_blocks, np.int64), np.zeros(len(graph.ends), np.int64)
    capacity, spare, asked = np.zeros(n_blocks + 1), np.zeros(n_blocks + 1), np.zeros(n_blocks + 1)  # last: BLOCKED
    weighted, cut_off, loads = np.zeros(len(bits)), np.zeros(len(bits)), np.zeros((n_loads, 3))
    for scenario in range(len(bits)):
        connect(graph, bits[scenario], island, taken)
        for root in range(n_blocks):
            capacity[root] = spare[root] = 0.0
        for unit in range(len(unit_block)):
            root = island[unit_block[unit]]
            if root != BLOCKED:
                capacity[root] += forming_mw[unit]
                spare[root] += following_mw[unit]
        if len(fleet_mw):
            _send_fleet(blocks, island, capacity, spare, fleet_mw, reach)
        for root in range(n_blocks):
            capacity[root] += spare[root] * (capacity[root] > 0)
        start = 0
        while start < n_loads:  # loads of equal weight share a shortage evenly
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
                    loads[load, 1] += chance[scenario] * (short > 1e-12)
                    loads[load, 2] += chance[scenario] * short
            for load in range(start, stop):
                root = island[load_block[load]]
                capacity[root], asked[root] = max(capacity[root] - asked[root], 0.0), 0.0
            start = stop
    return Curtailed(weighted, cut_off, loads)


def chunks(count: int) -> list[slice]:
    """Split scenarios into tasks."""
    return [slice(start, start + CHUNK) for start in range(0, count, CHUNK)]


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
    none = np.zeros(0, np.int64)
    sites, site_mw = (none, np.zeros(0)) if sites is None or site_mw is None else (sites, site_mw)
    if reachable is None or not len(sites):
        part, blocks, order = by_block(feeder, breaks, sites, site_mw, none)
        fleet_mw, reach = np.zeros(0), none
    else:
        everywhere = reachable[:, feeder.critical.node].all()
        also = none if everywhere else np.flatnonzero(reachable.any(axis=0))
        part, blocks, order = by_block(feeder, breaks, none, np.zeros(0), also)
        largest = np.argsort(-site_mw)
        fleet_mw, reach, kept = site_mw[largest], np.zeros(part.n_blocks, np.int64), part.block >= 0
        np.bitwise_or.at(reach, part.block[kept], (1 << np.arange(len(sites))) @ reachable[largest][:, kept])
    parts = list(
        threaded(
            lambda rows: _curtail(part.graph, blocks, bits[rows], chance[rows], fleet_mw, reach), chunks(len(bits))
        )
    )
    loads = np.empty_like(parts[0].loads)
    loads[order] = np.sum([done.loads for done in parts], axis=0)
    return Curtailed(
        np.concatenate([done.weighted_mw for done in parts]), np.concatenate([done.cut_off_mw for done in parts]), loads
    )
