"""The distinct islands of a scenario set. A scenario matters to placement only through these, and they repeat."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from pp_mer.common.arguments import within_limit
from pp_mer.common.parallel import threaded
from pp_mer.common.types import Array
from pp_mer.feeder.outages import GRID, Graph, connect
from pp_mer.feeder.supply import Blocks, by_block, chunks
from pp_mer.feeder.view import Feeder


class Needs(NamedTuple):
    """What each island asks for: steps of demand by falling weight, and the generation that it has."""

    chance: Array
    first: Array  # island i has the steps first[i]:first[i + 1]
    step_mw: Array
    step_weight: Array
    forming_mw: Array
    following_mw: Array


@dataclass(frozen=True)
class IslandTable:
    """Islands with critical load and no grid. Candidate sites that no outage separates form one group."""

    needs: Needs
    first: Array  # group g lies in the islands member[first[g]:first[g + 1]]
    member: Array
    groups: list[Array]  # the nodes of each group, the preferred first
    base_mw: float  # the ELC without MERs

    def islands_of(self, group: int) -> Array:
        return self.member[self.first[group] : self.first[group + 1]]

    @property
    def room(self) -> Array:
        """Count the sites of each group."""
        return np.array([len(nodes) for nodes in self.groups])

    def nodes(self, chosen: Array) -> Array:
        """Turn groups, which may repeat, into distinct nodes."""
        return np.array([self.groups[g][np.sum(chosen[:i] == g)] for i, g in enumerate(chosen)], np.int64)


@njit(cache=True, nogil=True)
def served(needs: Needs, island: int, mer_mw: float) -> float:
    """Return the weighted MW that an island serves with this much MER power in it."""
    capacity, total = needs.forming_mw[island] + mer_mw, 0.0
    if capacity > 1e-12:
        capacity += needs.following_mw[island]
        for step in range(needs.first[island], needs.first[island + 1]):
            if capacity <= needs.step_mw[step]:
                return total + capacity * needs.step_weight[step]
            total += needs.step_mw[step] * needs.step_weight[step]
            capacity -= needs.step_mw[step]
    return total


@njit(cache=True, nogil=True)
def recovered(needs: Needs, mer_mw: Array) -> Array:
    """Return by island the expected weighted MW that MERs of this power add."""
    gain = np.zeros(len(mer_mw))
    for island in range(len(gain)):
        if mer_mw[island] > 0:
            gain[island] = needs.chance[island] * (served(needs, island, mer_mw[island]) - served(needs, island, 0.0))
    return gain


@njit(cache=True, nogil=True)
def _find(
    graph: Graph, blocks: Blocks, token: Array, site_blocks: Array, bits: Array, marks: Array, facts: Array
) -> int:
    """List each scenario's islands: a fingerprint; and the scenario, the root, and the counts of groups and steps.

    Return how many there are. Those beyond the room in ``marks`` are only counted.
    """
    n, count = len(token), 0
    island, taken, last = np.zeros(n, np.int64), np.zeros(len(graph.ends), np.int64), np.zeros(n)
    mark, groups, steps = np.zeros(n, np.int64), np.zeros(n, np.int64), np.zeros(n, np.int64)
    for scenario in range(len(bits)):
        connect(graph, bits[scenario], island, taken)
        for block in range(n):  # a root comes before the rest of its island
            mark[block] = groups[block] = steps[block] = 0
            last[block] = -1.0
            if island[block] > GRID:
                mark[island[block]] ^= token[block]
        for block in site_blocks:
            if island[block] > GRID:
                groups[island[block]] += 1
        for load in range(len(blocks.load_block)):
            root = island[blocks.load_block[load]]
            if root > GRID and last[root] != blocks.load_weight[load]:
                steps[root] += 1
                last[root] = blocks.load_weight[load]
        for root in range(1, n):
            if steps[root] and groups[root]:
                if count < len(marks):
                    marks[count] = mark[root]
                    facts[count, 0], facts[count, 1] = scenario, root
                    facts[count, 2], facts[count, 3] = groups[root], steps[root]
                count += 1
    return count


@njit(cache=True, nogil=True)
def _describe(
    graph: Graph,
    blocks: Blocks,
    site_blocks: Array,
    bits: Array,
    facts: Array,
    needs: Needs,
    counts: Array,
    member: Array,
) -> None:
    """Fill ``needs`` for the islands in ``facts``, which come in order of scenario.

    ``counts`` advances by one for each island of a group. If ``member`` has room, the island is entered there.
    """
    n = len(graph.block_zone)
    island, taken = np.zeros(n, np.int64), np.zeros(len(graph.ends), np.int64)
    number, step, start = np.zeros(n + 1, np.int64), np.zeros(n, np.int64), 0  # by root, from 1; the last is BLOCKED's
    while start < len(facts):
        stop = start
        while stop < len(facts) and facts[stop, 0] == facts[start, 0]:
            number[facts[stop, 1]], step[facts[stop, 1]] = stop + 1, needs.first[stop] - 1
            stop += 1
        connect(graph, bits[facts[start, 0]], island, taken)
        for group, block in enumerate(site_blocks):
            i = number[island[block]] - 1
            if i >= 0:
                if len(member):
                    member[counts[group]] = i
                counts[group] += 1
        if len(member):
            for load, block in enumerate(blocks.load_block):
                i = number[island[block]] - 1
                if i >= 0:
                    root = island[block]
                    if step[root] < needs.first[i] or needs.step_weight[step[root]] != blocks.load_weight[load]:
                        step[root] += 1
                        needs.step_weight[step[root]] = blocks.load_weight[load]
                    needs.step_mw[step[root]] += blocks.load_mw[load]
            for unit, block in enumerate(blocks.unit_block):
                i = number[island[block]] - 1
                if i >= 0:
                    needs.forming_mw[i] += blocks.forming_mw[unit]
                    needs.following_mw[i] += blocks.following_mw[unit]
        for i in range(start, stop):
            number[facts[i, 1]] = 0
        start = stop


def _distinct(marks: Array, facts: Array, chance: Array) -> tuple[Array, Array, Array]:
    """Keep the first island of each fingerprint, in order, with the chances of all added up."""
    _, first, inverse = np.unique(marks, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return marks[first[order]], facts[first[order]], np.bincount(inverse, chance, len(first))[order]


def island_table(feeder: Feeder, outages: tuple[Array, Array, Array], sites: Array, base_mw: float) -> IslandTable:
    """Collect the islands that hold critical load and one of the nodes ``sites``, chunk by chunk."""
    breaks, bits, chance = outages
    part, blocks, _ = by_block(feeder, breaks, np.zeros(0, np.int64), np.zeros(0), sites)
    _, first_site = np.unique(part.block[sites], return_index=True)
    site_blocks = part.block[sites[np.sort(first_site)]]
    # Two islands are the same if they hold the same blocks that matter; 63 random bits a block tell them apart.
    token = np.random.default_rng(0).integers(1, 2**63, part.n_blocks, np.int64)
    token[~np.isin(np.arange(part.n_blocks), np.concatenate([site_blocks, blocks.load_block, blocks.unit_block]))] = 0

    def find(rows: slice) -> tuple[Array, Array, Array]:
        room, count = 0, 64 * len(bits[rows])
        while count > room:
            room, marks, facts = count, np.empty(count, np.int64), np.empty((count, 4), np.int32)
            count = _find(part.graph, blocks, token, site_blocks, bits[rows], marks, facts)
        marks, facts = marks[:count], facts[:count]
        facts[:, 0] += rows.start
        return _distinct(marks, facts, chance[facts[:, 0]])

    _, facts, total = _distinct(*map(np.concatenate, zip(*threaded(find, chunks(len(bits))))))
    facts, total = facts[total > 0], total[total > 0]
    within_limit("island memberships", facts[:, 2:].sum(dtype=np.int64))
    first = np.append(0, np.cumsum(facts[:, 3], dtype=np.int64))
    needs = Needs(total, first, np.zeros(first[-1]), np.zeros(first[-1]), np.zeros(len(total)), np.zeros(len(total)))
    counts = np.zeros(len(site_blocks), np.int64)
    _describe(part.graph, blocks, site_blocks, bits, facts, needs, counts, np.zeros(0, np.int32))
    starts, member = np.append(0, np.cumsum(counts)), np.empty(counts.sum(), np.int32)
    _describe(part.graph, blocks, site_blocks, bits, facts, needs, starts[:-1].copy(), member)
    return IslandTable(needs, starts, member, [sites[part.block[sites] == block] for block in site_blocks], base_mw)
