"""The order of one storm's repairs: the most weighted load per hour of work first.

Repairs that only pay together are ranked as one bundle. The bundles come from the net's connectivity, and the
delivered model says what the most promising of them really bring back.
"""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from pp_mer.feeder.graph import components
from pp_mer.recovery.ideal.case import IdealCase
from pp_mer.recovery.ideal.states import Situation, States
from pp_mer.recovery.storms import Storm

_GRID = 0  # the vertex, and the block, of the upstream grid
_NOTHING = 1e-9  # weighted MW
# The bundles that the delivered model tries for one choice, times the repairs that are left. With many left, most
# loads are simply cut off, and connectivity ranks them well enough.
_TRIALS_TIMES_JOBS = 120
_FEWEST_TRIALS = 2
MOST_TO_MOVE = 10  # repairs; moving single ones among so many takes up to 90 more states
_PASSES = 2
_LEAST_GAIN = 1e-3  # of the weighted energy not served


class Bundle(NamedTuple):
    """Damaged blocks to repair in this order."""

    blocks: tuple[int, ...]
    hours: float
    hoped_mw: float  # the weighted load that they bring back if no limit binds

    @property
    def rate(self) -> float:
        return self.hoped_mw / self.hours


class SupplyGraph:
    """The net with all its ties closed. Its vertices are the grid, the nodes, the branches and the grid connections."""

    def __init__(self, case: IdealCase) -> None:
        feeder = case.feeder
        branches = feeder.branches
        first_branch = 1 + feeder.n_nodes
        first_grid = first_branch + len(branches)
        usable = np.flatnonzero(branches.closed | branches.tie)
        edges = [np.column_stack([first_branch + usable, 1 + branches.ends[usable, side]]) for side in (0, 1)]
        for i, grid in enumerate(feeder.grids):
            edges.append(np.array([[_GRID, first_grid + i], [first_grid + i, 1 + grid.node]]))
        self.edges = np.vstack(edges)
        self.vertex_of_column = first_branch + case.breaks
        self.vertex_of_load = 1 + case.model.loads.node
        self.zone = np.arange(first_grid + len(feeder.grids))  # a damage takes out all vertices of its zone
        if feeder.isolation == "zone":
            self.zone[1:first_grid] = 1 + np.concatenate(feeder.zones)


class _Blocks:
    """One storm's damage as a small graph. A block is a part that has stayed whole, or a zone that waits for repairs."""

    def __init__(self, supply_graph: SupplyGraph, storm: Storm) -> None:
        vertices = len(supply_graph.zone)
        job_vertices = supply_graph.vertex_of_column[storm.column]
        damaged = np.zeros(vertices, bool)
        damaged[supply_graph.zone[job_vertices]] = True
        damaged = damaged[supply_graph.zone]
        part = components(vertices, supply_graph.edges[~damaged[supply_graph.edges].any(axis=1)])
        labels, block = np.unique(np.where(damaged, vertices + supply_graph.zone, part), return_inverse=True)

        self.of_load = block[supply_graph.vertex_of_load]
        self.hours = np.bincount(block[job_vertices], storm.work_h, len(labels)).tolist()  # of the work that is left
        self.jobs: dict[int, list[int]] = {}  # by damaged block
        for job, its_block in enumerate(block[job_vertices].tolist()):
            self.jobs.setdefault(its_block, []).append(job)
        self.damaged = list(self.jobs)  # still
        columns = storm.column.tolist()
        self.bits = {each: sum(1 << columns[job] for job in jobs) for each, jobs in self.jobs.items()}

        ends = block[supply_graph.edges]
        self.edges = sorted({(min(a, b), max(a, b)) for a, b in ends[ends[:, 0] != ends[:, 1]].tolist()})
        self.neighbours: list[list[int]] = [[] for _ in labels]
        for a, b in self.edges:
            self.neighbours[a].append(b)
            self.neighbours[b].append(a)

    def failed(self) -> int:
        """Return the bits of all that is still damaged."""
        return sum(self.bits[block] for block in self.damaged)

    def repair(self, blocks: tuple[int, ...]) -> None:
        """Mark blocks as repaired."""
        for block in blocks:
            self.hours[block] = 0.0
            self.damaged.remove(block)


class _Tree:
    """The way from the grid to each block that takes the least work, by Dijkstra's algorithm."""

    def __init__(self, blocks: _Blocks) -> None:
        self._blocks = blocks
        self.parent = {_GRID: _GRID}
        self.fed: list[int] = []  # the blocks that need no work
        self.cut_off: list[int] = []  # the others, each after its parent
        heap = [(0.0, _GRID)]
        while heap:
            hours, block = heapq.heappop(heap)
            (self.cut_off if hours else self.fed).append(block)
            for other in blocks.neighbours[block]:
                if other not in self.parent:  # the work lies in the blocks, so the first way to one is the best
                    self.parent[other] = block
                    heapq.heappush(heap, (hours + blocks.hours[other], other))

    def bundles(self, lost_mw: list[float]) -> list[Bundle]:
        """Bundle each repair that borders on the grid with those behind it that raise its load per hour.

        This is Horn's rule, which on a tree gives one crew the least weighted waiting time.
        """
        hours = self._blocks.hours
        behind: dict[int, list[tuple[float, Bundle]]] = {}  # by block: a heap of bundles, the highest rate first
        sound_mw: dict[int, float] = {}  # by block: the load behind it that needs no further work
        found = []
        fed = set(self.fed)
        for block in reversed(self.cut_off):
            parent = self.parent[block]
            waiting = behind.pop(block, [])
            mw = lost_mw[block] + sound_mw.get(block, 0.0)
            if hours[block]:
                members: tuple[int, ...] = (block,)
                work_h = hours[block]
                while waiting and -waiting[0][0] > mw / work_h:
                    _, other = heapq.heappop(waiting)
                    members += other.blocks
                    work_h += other.hours
                    mw += other.hoped_mw
                bundle = Bundle(members, work_h, mw)
                if parent in fed:
                    found.append(bundle)
                    continue
                heapq.heappush(waiting, (-mw / work_h, bundle))
            else:
                sound_mw[parent] = sound_mw.get(parent, 0.0) + mw
            siblings = behind.setdefault(parent, waiting)
            if siblings is not waiting:
                for entry in waiting:
                    heapq.heappush(siblings, entry)
        return found

    def second_ways(self, lost_mw: list[float], shed_mw: float) -> list[Bundle]:
        """Bundle the repairs that close a loop. They may relieve a part that is fed, but has to shed ``shed_mw``."""
        hours = self._blocks.hours
        fed = set(self.fed)
        # A repair with both its ends in one block closes a loop too, though the graph of blocks does not show it.
        alone = [block for block in self._blocks.damaged if fed.issuperset(self._blocks.neighbours[block])]
        found = [Bundle((block,), hours[block], shed_mw + lost_mw[block]) for block in alone]
        for a, b in self._blocks.edges:
            if a not in self.parent or self.parent[a] == b or self.parent[b] == a:
                continue
            on_loop: dict[int, None] = {}
            for end in (a, b):
                way = []
                while end not in fed:
                    way.append(end)
                    end = self.parent[end]
                on_loop |= dict.fromkeys(reversed(way))
            if damaged := tuple(block for block in on_loop if hours[block]):
                work_h = sum(hours[block] for block in damaged)
                found.append(Bundle(damaged, work_h, shed_mw + sum(lost_mw[block] for block in on_loop)))
        return found


def _next_bundle(states: States, blocks: _Blocks, level: int) -> Bundle | None:
    """Return the bundle that brings back the most weighted load per hour, or None if none promises any."""
    failed = blocks.failed()
    now = states.served(Situation(failed, level))
    if now.priority_mw < _NOTHING:
        return None
    lost_mw = np.bincount(blocks.of_load, now.lost_mw * states.case.priority, len(blocks.hours)).tolist()
    tree = _Tree(blocks)
    bundles = sorted(tree.bundles(lost_mw), key=lambda bundle: -bundle.rate)
    shed_mw = sum(lost_mw[block] for block in tree.fed)
    if shed_mw > _NOTHING:
        # What a second way relieves is mostly less than hoped, so the best reconnection is always tried first.
        bundles[1:] = sorted(bundles[1:] + tree.second_ways(lost_mw, shed_mw), key=lambda bundle: -bundle.rate)
    bundles = list(dict.fromkeys(bundle for bundle in bundles if bundle.hoped_mw > _NOTHING))

    best = None
    best_rate = -math.inf
    for bundle in bundles[: max(_TRIALS_TIMES_JOBS // len(blocks.damaged), _FEWEST_TRIALS)]:
        if bundle.rate <= best_rate * (1 + 1e-9):
            break
        repaired = sum(blocks.bits[block] for block in bundle.blocks)
        after = states.served(Situation(failed - repaired, level))
        rate = (now.priority_mw - after.priority_mw) / bundle.hours
        if rate > best_rate:
            best = bundle
            best_rate = rate
    return best


def ranking_levels(case: IdealCase) -> list[int]:
    """Return the levels of demand by which repairs are ranked: a usual one, then the peak for what is left."""
    weighted_mw = case.load_mva.real @ case.priority
    usual = np.abs(weighted_mw - weighted_mw[case.calendar.level].mean()).argmin()
    return list(dict.fromkeys([int(usual), int(weighted_mw.argmax())]))


def _after_single_moves(
    states: States, level: int, order: list[int], bits: dict[int, int], hours: list[float]
) -> list[int]:
    """Move single blocks to another place in the order, while that lowers what one crew would leave unserved.

    Where limits bind, what a repair brings back depends on the others in ways that no bundle foresees. On
    restoration33, whose voltages bind, this saves 8 % of the energy not served.
    """
    all_failed = sum(bits.values())
    lost_mw: dict[int, float] = {}

    def lost_mwh(trial: list[int]) -> float:
        failed = all_failed
        total = 0.0
        for block in trial:
            if failed not in lost_mw:
                lost_mw[failed] = states.served(Situation(failed, level)).priority_mw
            if lost_mw[failed] < _NOTHING:
                break
            total += lost_mw[failed] * hours[block]
            failed -= bits[block]
        return total

    least = lost_mwh(order)
    for _ in range(_PASSES):
        before = order
        for old, new in itertools.permutations(range(len(order)), 2):
            trial = order.copy()
            trial.insert(new, trial.pop(old))
            if (mwh := lost_mwh(trial)) < least * (1 - _LEAST_GAIN):
                order = trial
                least = mwh
        if order is before:
            break
    return order


def repair_order(states: States, supply_graph: SupplyGraph, levels: list[int], storm: Storm) -> list[int]:
    """Rank a storm's jobs. Those that bring nothing back come last, the shortest first."""
    blocks = _Blocks(supply_graph, storm)
    work_h = blocks.hours.copy()
    order: list[int] = []
    for level in levels:
        while len(blocks.damaged) > 1 and (bundle := _next_bundle(states, blocks, level)):
            order += bundle.blocks
            blocks.repair(bundle.blocks)
    order += sorted(blocks.damaged, key=work_h.__getitem__)
    if 2 < len(order) <= MOST_TO_MOVE:
        order = _after_single_moves(states, levels[0], order, blocks.bits, work_h)
    return [job for block in order for job in blocks.jobs[block]]
