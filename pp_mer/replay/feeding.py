"""Which way power flows through the live part of a state, and what lies behind each device."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from pp_mer.case.case import Case
from pp_mer.case.devices import SAME_VOLTAGE
from pp_mer.common.types import Array, Net
from pp_mer.feeder.graph import components
from pp_mer.replay.snapshot import Snapshot
from pp_mer.tables.access import values

_LEAST_PU = 1e-12  # a graph takes a weight of 0 for no edge


class VoltageLevels:
    """The rated voltage of each node, and the transformers that change it. A regulator does not."""

    def __init__(self, net: Net, case: Case) -> None:
        branches = case.feeder.branches
        self.kv = np.append(values(net.bus, "vn_kv", 1.0), np.full(len(net.trafo3w), np.inf))  # inf: a star node
        ends_kv = self.kv[branches.ends]
        is_transformer = np.isin(branches.table, ("trafo", "trafo3w"))
        self.steps_voltage = is_transformer & (ends_kv.max(axis=1) > SAME_VOLTAGE * ends_kv.min(axis=1))


class Feeding:
    """The live branches of a snapshot, as seen from its sources: the grids, and the units that form islands."""

    def __init__(self, snapshot: Snapshot, levels: VoltageLevels) -> None:
        case = snapshot.case
        gear = case.switchgear
        topology = snapshot.topology
        self.snapshot = snapshot
        self._levels = levels
        self._ends = case.feeder.branches.ends
        self._n_nodes = case.feeder.n_nodes
        self.conducting = topology.closed[: gear.n_branches] & topology.live[self._ends[:, 0]]
        self.grids = np.flatnonzero(topology.closed[gear.n_branches :])
        formers = [snapshot.state.running[unit].node for unit in snapshot.state.formers]
        self._roots = np.array([*gear.grid_nodes[self.grids], *formers], int)

    def _from_sources(self, lengths: Array) -> Array:
        first, second = self._ends[self.conducting].T.astype(np.int32)
        weights = np.maximum(lengths[self.conducting], _LEAST_PU)
        graph = csr_array((weights, (first, second)), (self._n_nodes, self._n_nodes))
        return dijkstra(graph, directed=False, indices=self._roots, min_only=True)

    @cached_property
    def depth(self) -> Array:
        """By node: how many branches lie between it and a source; inf where it is dead."""
        return self._from_sources(np.ones(len(self._ends)))

    @cached_property
    def _impedance(self) -> tuple[Array, Array]:
        electrical = self.snapshot.case.power_flow.electrical
        return self._from_sources(electrical.r), self._from_sources(electrical.x)

    @cached_property
    def _far_sides(self) -> Array:
        return self.depth[self._ends].argmax(axis=1)

    @cached_property
    def _feeding_branch(self) -> Array:
        """By node: a branch that feeds it; -1 for a source."""
        depth = self.depth[self._ends]
        branches = np.flatnonzero(self.conducting & (depth[:, 0] != depth[:, 1]))
        found = np.full(self._n_nodes, -1)
        found[self._ends[branches, self._far_sides[branches]]] = branches
        return found

    def far_side(self, branch: int) -> int:
        """Return the end of a conducting branch that is farther from the source."""
        return int(self._far_sides[branch])

    def upstream(self, branch: int) -> int | None:
        """Return the branch that feeds a conducting one; None if a source does."""
        found = int(self._feeding_branch[self._ends[branch, 1 - self._far_sides[branch]]])
        return None if found < 0 else found

    def _reach(self, node: int, through: Array) -> Array:
        labels = components(self._n_nodes, self._ends[through])
        return labels == labels[node]

    def level_of(self, node: int) -> Array:
        """Mark the nodes that no transformer parts from this one."""
        return self._reach(node, self.conducting & ~self._levels.steps_voltage)

    def behind(self, branch: int) -> Array | None:
        """Mark the nodes that a conducting branch feeds; None if it lies on a loop."""
        through = self.conducting.copy()
        through[branch] = False
        nodes = self._reach(self._ends[branch, self.far_side(branch)], through)
        return None if nodes[self._roots].any() else nodes

    def zone(self, branch: int, limits: Array) -> Array:
        """Mark the nodes behind a branch, as far as the next transformers and the link ends marked in ``limits``."""
        limits = limits[: len(self._ends)]
        through = self.conducting & ~self._levels.steps_voltage
        through[branch] = False
        nodes = self._reach(self._ends[branch, self.far_side(branch)], through & ~limits.any(axis=1))
        # A line whose device stands at its far end belongs to the zone, and a fault there is like one at that bus.
        edge = through & (nodes[self._ends] & ~limits).any(axis=1)
        nodes[self._ends[edge]] = True
        return nodes

    def farthest(self, zone: Array) -> Array:
        """List the nodes of a zone at which its least fault current can lie.

        In a tree, none of them has another beyond it in both resistance and reactance.
        """
        nodes = np.flatnonzero(zone & np.isfinite(self._levels.kv))
        is_tree = np.count_nonzero(self.conducting & zone[self._ends].all(axis=1)) < np.count_nonzero(zone)
        if not is_tree or len(nodes) < 2:
            return nodes
        r, x = self._impedance
        nodes = nodes[np.lexsort((-x[nodes], -r[nodes]))]
        most_x_before = np.maximum.accumulate(np.append(-np.inf, x[nodes]))[:-1]
        return nodes[x[nodes] > most_x_before]
