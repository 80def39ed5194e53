"""The distinct islands of a scenario set. A scenario matters to placement only through these, and they repeat.

The compiled loops work on blocks: sets of nodes that no outage separates. ``connect`` labels each block with the root
block of its island, or with ``GRID`` or less where the block is fed by the grid or lies in a faulted zone.
"""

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
from pp_mer.hazard.scenarios import ResolvedScenarios

# The columns of an island's record: a scenario that has it, its root block, and its numbers of site groups and steps.
_SCENARIO, _ROOT, _N_GROUPS, _N_STEPS = range(4)
# The islands of a scenario that the arrays first hold. More costs memory; too little costs a second pass over the chunk.
_ISLANDS_PER_SCENARIO = 64


class IslandDemand(NamedTuple):
    """What each island asks for: steps of demand by falling weight, and the generation that it has."""

    probability: Array
    first: Array  # island i has the steps first[i]:first[i + 1]
    step_mw: Array
    step_weight: Array
    forming_mw: Array
    following_mw: Array


@dataclass(frozen=True)
class IslandTable:
    """Islands with critical load and no grid. Candidate sites that no outage separates form one group."""

    demand: IslandDemand
    first: Array  # group g lies in the islands member[first[g]:first[g + 1]]
    member: Array
    groups: list[Array]  # the nodes of each group, the preferred first
    elc_without_mers_mw: float

    @property
    def n_islands(self) -> int:
        return len(self.demand.probability)

    @property
    def sites_per_group(self) -> Array:
        return np.array([len(nodes) for nodes in self.groups])

    def islands_of(self, group: int) -> Array:
        """List the islands that a group of sites lies in."""
        return self.member[self.first[group] : self.first[group + 1]]

    def sum_by_group(self, by_island: Array) -> Array:
        """Add up a figure over the islands of each group."""
        return np.array([by_island[self.islands_of(group)].sum() for group in range(len(self.groups))])

    def recovered_with(self, mer_mw: float) -> Array:
        """Return by island the expected weighted MW that this much MER power in it recovers."""
        return recovered(self.demand, np.full(self.n_islands, mer_mw))

    def elc_after(self, recovered_mw: float) -> float:
        """Return the ELC that is left. Rounding must not take it below 0."""
        return max(self.elc_without_mers_mw - recovered_mw, 0.0)

    def nodes(self, chosen: Array) -> Array:
        """Turn groups, which may repeat, into distinct nodes."""
        nodes = np.zeros(len(chosen), np.int64)
        for unit, group in enumerate(chosen):
            taken = np.sum(chosen[:unit] == group)
            nodes[unit] = self.groups[group][taken]
        return nodes


@njit(cache=True, nogil=True)
def served(demand: IslandDemand, island: int, mer_mw: float) -> float:
    """Return the weighted MW that an island serves with this much MER power in it."""
    capacity = demand.forming_mw[island] + mer_mw
    total = 0.0
    if capacity > 1e-12:  # grid-following generation runs only beside a source that forms the grid
        capacity += demand.following_mw[island]
        for step in range(demand.first[island], demand.first[island + 1]):
            if capacity <= demand.step_mw[step]:
                return total + capacity * demand.step_weight[step]
            total += demand.step_mw[step] * demand.step_weight[step]
            capacity -= demand.step_mw[step]
    return total


@njit(cache=True, nogil=True)
def recovered(demand: IslandDemand, mer_mw: Array) -> Array:
    """Return by island the expected weighted MW that MERs of this power add."""
    gain = np.zeros(len(mer_mw))
    for island in range(len(gain)):
        if mer_mw[island] > 0:
            added = served(demand, island, mer_mw[island]) - served(demand, island, 0.0)
            gain[island] = demand.probability[island] * added
    return gain


@njit(cache=True, nogil=True)
def _list_islands(
    graph: Graph, blocks: Blocks, block_key: Array, site_blocks: Array, bits: Array, fingerprints: Array, records: Array
) -> int:
    """Write a fingerprint and a record for each scenario's islands that hold both a site and critical load.

    Return how many there are. Those that do not fit into ``fingerprints`` are only counted.
    """
    n_blocks = len(block_key)
    root_of = np.zeros(n_blocks, np.int64)
    scratch = np.zeros(len(graph.ends), np.int64)
    # These four are indexed by an island's root.
    fingerprint = np.zeros(n_blocks, np.int64)
    n_groups = np.zeros(n_blocks, np.int64)
    n_steps = np.zeros(n_blocks, np.int64)
    last_weight = np.zeros(n_blocks)
    count = 0
    for scenario in range(len(bits)):
        connect(graph, bits[scenario], root_of, scratch)
        for block in range(n_blocks):  # a root comes before the rest of its island, so one pass resets and fills
            fingerprint[block] = 0
            n_groups[block] = 0
            n_steps[block] = 0
            last_weight[block] = -1.0
            if root_of[block] > GRID:
                fingerprint[root_of[block]] ^= block_key[block]
        for block in site_blocks:
            if root_of[block] > GRID:
                n_groups[root_of[block]] += 1
        for load in range(len(blocks.load_block)):  # loads come by falling weight, so a new weight is a new step
            root = root_of[blocks.load_block[load]]
            if root > GRID and last_weight[root] != blocks.load_weight[load]:
                n_steps[root] += 1
                last_weight[root] = blocks.load_weight[load]
        for root in range(1, n_blocks):
            if n_steps[root] and n_groups[root]:
                if count < len(fingerprints):
                    fingerprints[count] = fingerprint[root]
                    records[count, _SCENARIO] = scenario
                    records[count, _ROOT] = root
                    records[count, _N_GROUPS] = n_groups[root]
                    records[count, _N_STEPS] = n_steps[root]
                count += 1
    return count


@njit(cache=True, nogil=True, inline="always")
def _add_demand(blocks: Blocks, root_of: Array, island_at: Array, step_at: Array, demand: IslandDemand) -> None:
    """Add one scenario's critical loads and local generation to its islands. ``*_at`` are indexed by root."""
    for load, block in enumerate(blocks.load_block):
        root = root_of[block]
        island = island_at[root]
        if island >= 0:
            weight = blocks.load_weight[load]
            if step_at[root] < demand.first[island] or demand.step_weight[step_at[root]] != weight:
                step_at[root] += 1
                demand.step_weight[step_at[root]] = weight
            demand.step_mw[step_at[root]] += blocks.load_mw[load]
    for unit, block in enumerate(blocks.unit_block):
        island = island_at[root_of[block]]
        if island >= 0:
            demand.forming_mw[island] += blocks.forming_mw[unit]
            demand.following_mw[island] += blocks.following_mw[unit]


@njit(cache=True, nogil=True)
def _fill_islands(
    graph: Graph,
    blocks: Blocks,
    site_blocks: Array,
    bits: Array,
    records: Array,
    demand: IslandDemand,
    cursor: Array,
    member: Array,
) -> None:
    """Advance each group's ``cursor`` by one for each of its islands in ``records``, which are sorted by scenario.

    With an empty ``member`` that only counts. Otherwise the island is entered there, and ``demand`` is filled.
    """
    n_blocks = len(graph.block_zone)
    root_of = np.zeros(n_blocks, np.int64)
    scratch = np.zeros(len(graph.ends), np.int64)
    island_at = np.full(n_blocks + 1, -1, np.int64)  # the spare last entry is where the label BLOCKED points
    step_at = np.zeros(n_blocks, np.int64)
    start = 0
    while start < len(records):
        scenario = records[start, _SCENARIO]
        stop = start
        while stop < len(records) and records[stop, _SCENARIO] == scenario:
            island_at[records[stop, _ROOT]] = stop
            step_at[records[stop, _ROOT]] = demand.first[stop] - 1
            stop += 1
        connect(graph, bits[scenario], root_of, scratch)
        for group, block in enumerate(site_blocks):
            island = island_at[root_of[block]]
            if island >= 0:
                if len(member):
                    member[cursor[group]] = island
                cursor[group] += 1
        if len(member):
            _add_demand(blocks, root_of, island_at, step_at, demand)
        for island in range(start, stop):
            island_at[records[island, _ROOT]] = -1
        start = stop


def _merge_repeats(fingerprints: Array, records: Array, probability: Array) -> tuple[Array, Array, Array]:
    """Keep the first island of each fingerprint, in order, with the probabilities of all added up."""
    _, first, inverse = np.unique(fingerprints, return_index=True, return_inverse=True)
    order = np.argsort(first)
    kept = first[order]
    return fingerprints[kept], records[kept], np.bincount(inverse, probability, len(first))[order]


def _block_keys(n_blocks: int, blocks: Blocks, site_blocks: Array) -> Array:
    """Give 63 random bits to each block with a site, a load or a source. An island's fingerprint is their XOR.

    Other blocks get 0, so islands that differ only in those count as one.
    """
    keys = np.random.default_rng(0).integers(1, 2**63, n_blocks, np.int64)
    relevant = np.concatenate([site_blocks, blocks.load_block, blocks.unit_block])
    keys[~np.isin(np.arange(n_blocks), relevant)] = 0
    return keys


def _distinct_islands(
    graph: Graph, blocks: Blocks, block_key: Array, site_blocks: Array, outages: ResolvedScenarios
) -> tuple[Array, Array]:
    """Return the record and the probability of each distinct island. Merging chunk by chunk keeps memory small."""

    def in_chunk(rows: slice) -> tuple[Array, Array, Array]:
        bits = outages.bits[rows]
        allocated = 0
        count = _ISLANDS_PER_SCENARIO * len(bits)
        while count > allocated:
            allocated = count
            fingerprints = np.empty(allocated, np.int64)
            records = np.empty((allocated, 4), np.int32)
            count = _list_islands(graph, blocks, block_key, site_blocks, bits, fingerprints, records)
        records = records[:count]
        records[:, _SCENARIO] += rows.start
        return _merge_repeats(fingerprints[:count], records, outages.probability[records[:, _SCENARIO]])

    by_chunk = threaded(in_chunk, chunks(len(outages.bits)))
    joined = [np.concatenate(arrays) for arrays in zip(*by_chunk)]
    _, records, probability = _merge_repeats(*joined)
    possible = probability > 0
    return records[possible], probability[possible]


def island_table(feeder: Feeder, outages: ResolvedScenarios, sites: Array, elc_without_mers_mw: float) -> IslandTable:
    """Collect the islands that hold critical load and one of the nodes ``sites``, which come in order of preference."""
    contracted, blocks, _ = by_block(feeder, outages.breaks, np.zeros(0, np.int64), np.zeros(0), sites)
    graph = contracted.graph
    block_of_site = contracted.block[sites]
    _, first_site = np.unique(block_of_site, return_index=True)
    site_blocks = block_of_site[np.sort(first_site)]
    block_key = _block_keys(contracted.n_blocks, blocks, site_blocks)
    records, probability = _distinct_islands(graph, blocks, block_key, site_blocks, outages)
    within_limit("island memberships", records[:, [_N_GROUPS, _N_STEPS]].sum(dtype=np.int64))

    first_step = np.append(0, np.cumsum(records[:, _N_STEPS], dtype=np.int64))
    demand = IslandDemand(
        probability,
        first_step,
        step_mw=np.zeros(first_step[-1]),
        step_weight=np.zeros(first_step[-1]),
        forming_mw=np.zeros(len(probability)),
        following_mw=np.zeros(len(probability)),
    )
    # The first pass counts each group's islands, so that the second can write them into one flat array.
    counts = np.zeros(len(site_blocks), np.int64)
    _fill_islands(graph, blocks, site_blocks, outages.bits, records, demand, counts, np.zeros(0, np.int32))
    first = np.append(0, np.cumsum(counts))
    member = np.empty(counts.sum(), np.int32)
    _fill_islands(graph, blocks, site_blocks, outages.bits, records, demand, first[:-1].copy(), member)
    groups = [sites[block_of_site == block] for block in site_blocks]
    return IslandTable(demand, first, member, groups, elc_without_mers_mw)
