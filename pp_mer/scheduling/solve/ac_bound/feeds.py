"""Any radial switching of an island, as a convex relaxation.

A node is balanced once for each arc that could feed it, its *feed*, so that power and voltage cannot pass from one way
of switching to another. A voltage may fall by more than the flow makes it.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components, peel
from pp_mer.optimization.program import Terms, times, total
from pp_mer.scheduling.solve.ac_bound.arcs import Arc, BranchFlows, EndFlow
from pp_mer.scheduling.solve.ac_bound.folding import Folded

_MOST_FEEDS = 4  # a node with more branches is balanced only once, since the variables grow with their square


@dataclass
class Feed:
    """One way in which a node is supplied."""

    used: int
    v: int
    branch: int = -1  # that it comes through; -1 if it stands for all ways
    p: Terms = field(default_factory=list)  # the surplus
    q: Terms = field(default_factory=list)


class RadialNetwork:
    """An island's arcs, and its nodes' feeds. The caller adds demand and supply to those, and balances them."""

    def __init__(self, flows: BranchFlows, folded: Folded, forming: set[int]) -> None:
        """``forming`` are the island's nodes at which a source could hold a microgrid."""
        self._flows = flows
        self._program = flows.program
        self._network = flows.network
        island = self._island = folded.island
        self._charging = folded.charging.tolist()
        self._may_open = dict(zip(island.branches.tolist(), island.may_open.tolist()))
        self._stubs = self._stub_susceptances()
        self.arcs: list[Arc] = []  # but for the loops of normal operation. No two into one node are used together
        self.feeds: dict[int, list[Feed]] = defaultdict(list)
        self._define_network(forming)

    def _define_network(self, forming: set[int]) -> None:
        network = self._network
        island = self._island
        grid_v = {network.grids[grid].node: network.grids[grid].vm_pu ** 2 for grid in island.grids}
        roots = list(grid_v) or sorted(forming)
        on_loop = network.on_loop[island.branches]
        # A loop of normal operation stays closed, so its nodes are live together. Each other node is a mesh of its own.
        mesh = components(len(network.node), network.ends[island.branches[on_loop]]).tolist()
        grid_meshes = {mesh[node] for node in grid_v}

        arcs_in = defaultdict(list)
        arcs_out = defaultdict(list)
        for branch, side in self._directions(island.branches[~on_loop], roots + self._loop_nodes()):
            start, end = network.ends[branch, [side, 1 - side]].tolist()
            if mesh[end] not in grid_meshes and mesh[start] != mesh[end]:  # no second grid, and no new loop
                arc = self._flows.add_arc(branch, side, self._program.variable(high=1.0), self._program.variable())
                self.arcs.append(arc)
                arcs_in[end].append(arc)
                arcs_out[start].append(arc)

        hubs = {*roots, *self._loop_nodes(), *(node for node, arcs in arcs_in.items() if len(arcs) > _MOST_FEEDS)}
        for node in island.nodes.tolist():
            if node not in hubs:
                self._add_junction(node, arcs_in[node], arcs_out[node])
        meshes = defaultdict(list)
        for node in sorted(hubs):
            meshes[mesh[node]].append(node)
        for nodes in meshes.values():
            is_root = bool(set(nodes) & set(roots))
            self._add_mesh(nodes, is_root, grid_v, arcs_in, arcs_out)
        for branch in island.branches[on_loop].tolist():
            self._add_loop_branch(branch)

    def _loop_nodes(self) -> list[int]:
        network = self._network
        branches = self._island.branches
        return np.unique(network.ends[branches[network.on_loop[branches]]]).tolist()

    def _directions(self, branches: Array, sources: list[int]) -> list[tuple[int, int]]:
        """List each branch with each side that could feed it. A tree that holds no source is fed from its stem only."""
        network = self._network
        ends = network.ends[branches]
        either_way, _ = peel(len(network.node), ends, np.isin(np.arange(len(network.node)), sources))
        found = [(branch, side) for branch in branches[either_way].tolist() for side in (0, 1)]
        reached = np.isin(np.arange(len(network.node)), [*sources, *ends[either_way].ravel()])
        while (outward := np.argwhere(reached[ends] & ~reached[ends[:, ::-1]])).size:
            found += [(int(branches[row]), side) for row, side in outward.tolist()]
            reached[ends[outward[:, 0]]] = True
        return found

    def _stub_susceptances(self) -> dict[int, dict[int, float]]:
        """Return by node and branch the susceptance that the branch has there while it is open."""
        stubs: dict[int, dict[int, float]] = defaultdict(dict)
        susceptance = self._flows.records["stub"].imag
        for branch, side in np.argwhere(susceptance > 0).tolist():
            if self._may_open.get(branch, True):
                node = int(self._network.ends[branch, side])
                stubs[node][branch] = susceptance[branch, side]
        return stubs

    def _add_feed(self, node: int, used: int, v: int, branch: int = -1) -> Feed:
        shunt = complex(self._network.shunt[node])
        stubs = sum(susceptance for other, susceptance in self._stubs[node].items() if other != branch)
        feed = Feed(used, v, branch, [(-shunt.real, v)], [(stubs + self._charging[node] - shunt.imag, v)])
        if ward_mva := complex(self._network.ward_mva[node]):
            feed.p.append((-ward_mva.real, used))
            feed.q.append((-ward_mva.imag, used))
        self.feeds[node].append(feed)
        return feed

    def _pass_on(self, node: int, feed: Feed, branch: int, sent: EndFlow, way_back: Terms) -> None:
        """Let a feed supply a branch. ``way_back`` is whether the feed itself comes through that branch."""
        program = self._program
        idle = [(1.0, feed.used), (-1.0, sent.used), *times(-1, way_back)]
        if self._may_open[branch]:
            program.at_most(times(-1, idle))
        else:
            program.equal(idle)
        # What stays behind of the feed keeps at least the lowest voltage.
        program.at_most(
            [(1.0, sent.v), (-1.0, feed.v), (self._flows.min_v[node], feed.used), (-self._flows.min_v[node], sent.used)]
        )
        program.at_most([(1.0, sent.v), (-self._flows.max_v[node], sent.used)])
        feed.p += times(-1, sent.p)
        feed.q += [*times(-1, sent.q), (-self._stubs[node].get(branch, 0.0), sent.v)]

    def _add_junction(self, node: int, arcs_in: list[Arc], arcs_out: list[Arc]) -> None:
        """Balance a node once for each arc that could feed it, and split each arc out of it among those."""
        program = self._program
        for arc in arcs_in:
            feed = self._add_feed(node, arc.received.used, arc.received.v, arc.branch)
            feed.p += arc.received.p
            feed.q += arc.received.q
        if len(arcs_in) > 1:
            program.at_most(total(arc.received.used for arc in arcs_in), 1.0)
        for arc in arcs_out:
            feeds = [feed for feed in self.feeds[node] if feed.branch != arc.branch]
            parts = [arc.sent] if len(feeds) == 1 else self._flows.split(arc, len(feeds))
            for feed, part in zip(feeds, parts):
                self._pass_on(node, feed, arc.branch, part, [])

    def _add_mesh(
        self,
        nodes: list[int],
        is_root: bool,
        grid_v: dict[int, float],
        arcs_in: dict[int, list[Arc]],
        arcs_out: dict[int, list[Arc]],
    ) -> None:
        """Add nodes that are live together, and balance each only once. A root needs no arc to feed it."""
        program = self._program
        live = program.variable(low=float(any(node in grid_v for node in nodes)), high=1.0)
        unfed = [(1.0, live), *total((arc.received.used for node in nodes for arc in arcs_in[node]), -1.0)]
        if is_root:
            program.at_most(times(-1, unfed))
        else:
            program.equal(unfed)
        for node in nodes:
            feed = self._add_feed(node, live, program.variable())
            highest_v = grid_v.get(node, self._flows.max_v[node])
            # The voltage is that of the arc which feeds the node, if one does.
            ceiling = [(1.0, feed.v), (-highest_v, live)]
            for arc in arcs_in[node]:
                ceiling += [(-1.0, arc.received.v), (highest_v, arc.received.used)]
                feed.p += arc.received.p
                feed.q += arc.received.q
            program.at_most(ceiling)
            for arc in arcs_out[node]:
                way_back = total(other.received.used for other in arcs_in[node] if other.branch == arc.branch)
                self._pass_on(node, feed, arc.branch, arc.sent, way_back)

    def _add_loop_branch(self, branch: int) -> None:
        """Join two nodes of a mesh. The angles around its loops are left out, so the flow divides as it likes."""
        start, end = (self.feeds[node][0] for node in self._network.ends[branch].tolist())
        arc = self._flows.add_arc(branch, 0, start.used, start.v)
        self._program.equal([(1.0, end.v), (-1.0, arc.received.v)])
        start.p += times(-1, arc.sent.p)
        start.q += times(-1, arc.sent.q)
        end.p += arc.received.p
        end.q += arc.received.q
