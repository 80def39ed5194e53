"""A convex relaxation of one island in one period: any radial switching, with losses, voltages and ratings.

A closed branch is an *arc* that points away from the source. Its variables are those of the branch flow model, each
multiplied by ``used``, which is 1 if the arc is there and 0 if not, and may here lie between:

    v_end = v_start - 2 (r p + x q) + (r² + x²) current        voltages and currents are squared
    current * v_start >= p² + q²                               an equation in AC; here tangent planes, added as needed

A node is balanced once for each arc that could feed it, its *feed*, so that power and voltage cannot pass from one way
of switching to another. Surplus power may be thrown away, and a voltage may fall by more than the flow makes it.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components, peel
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.program import Program, Terms, times, total
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve.ac_bound.folding import Folded

_MOST_FEEDS = 4  # a node with more branches is balanced only once, since the variables grow with their square
_FLOW_MARGIN = 3.0  # times all demand and generation: no branch of a tree carries more while the voltages hold
_HIGHEST_V = 4.0  # (2 pu)²: above any squared voltage
_TANGENT_ROUNDS = 12
_SETTLED = 3e-4  # of the island's worth: a round of tangents that takes off less is the last
_FIRST_TANGENTS = (0.9, 0.4, 0.15)  # at these shares of the most current
_MISSED_CURRENT = 1e-3  # a squared current that is too low by more than this share gets a tangent


class Cut(NamedTuple):
    """The weighted MWh served are at most ``level`` plus ``slopes`` times the ports' MW and then their Mvar."""

    level: float
    slopes: Array

    def at(self, inputs: Array) -> float:
        """Return the most that is served with these MW and Mvar."""
        return self.level + float(self.slopes @ inputs)


class _Flow(NamedTuple):
    """What leaves a node into a branch, or arrives from it."""

    used: int
    v: int
    p: Terms
    q: Terms


class _Arc(NamedTuple):
    branch: int
    start: int
    end: int
    sent: _Flow
    received: _Flow


@dataclass
class _Feed:
    """One way in which a node is supplied."""

    used: int
    v: int
    branch: int = -1  # that it comes through; -1 if it stands for all ways
    p: Terms = field(default_factory=list)  # the surplus
    q: Terms = field(default_factory=list)


class IslandRelaxation:
    """The most that an island can serve, as a concave function of what its ports feed in."""

    def __init__(self, problem: Problem, folded: Folded, records: Array) -> None:
        """``records`` are the problem's branches as the compiled model has them."""
        self._problem = problem
        self._folded = folded
        island = self._island = folded.island
        self._records = records
        self._min_v = problem.network.min_v[island.period].tolist()
        self._max_v = problem.network.max_v[island.period].tolist()
        self._program = Program()
        self._cones: list[tuple[int, int, int, int, float]] = []  # p, q, current, v_start, and a factor on that
        self._worth = float(np.abs(folded.load_worth).sum())
        self._read_supply()

        self._feeds: dict[int, list[_Feed]] = defaultdict(list)
        self._define_network()
        self._off_grid: Terms = []  # the surplus of the microgrids beside a grid, which count as one lossless pool
        self._define_demand()
        self._define_supply()
        for feeds in self._feeds.values():
            for feed in feeds:
                self._program.at_most(times(-1, feed.p))
                self._program.at_most(times(-1, feed.q))
        self._program.at_most(times(-1, self._off_grid))

    def _read_supply(self) -> None:
        """Find the most that each node can feed and charge, and with that the most that any branch carries."""
        problem = self._problem
        period = self._island.period
        self._constant = self._folded.supply
        self._most_given = self._constant.copy()
        self._most_charged_mw = np.zeros(len(self._constant))
        self._forming = set()
        in_all = self._constant[self._island.nodes].sum()
        for source in problem.sources:
            if source.unit.forming:
                self._forming.update(source.places)
            if source.vehicle is not None or source.battery is not None:
                given = source.available_mw[period], source.unit.max_q_mvar if source.vehicle else 0.0
                self._most_given[source.places] += given
                self._most_charged_mw[source.places] -= source.unit.min_p_mw
                in_all += sum(given) - source.unit.min_p_mw
        in_all += np.hypot(self._folded.load_mw, self._folded.load_mvar).sum()
        in_all += np.abs(problem.network.branch_shunt).sum() + np.abs(problem.network.shunt).sum()
        self._most_mva = _FLOW_MARGIN * float(in_all)

    # The network

    def _define_network(self) -> None:
        network = self._problem.network
        island = self._island
        grid_v = {network.grids[grid].node: network.grids[grid].vm_pu ** 2 for grid in island.grids}
        roots = list(grid_v) or sorted(self._forming & set(island.nodes.tolist()))
        on_loop = network.on_loop[island.branches]
        # A loop of normal operation stays closed, so its nodes are live together. Each other node is a mesh of its own.
        mesh = components(len(network.node), network.ends[island.branches[on_loop]]).tolist()
        grid_meshes = {mesh[node] for node in grid_v}

        arcs_in = defaultdict(list)
        arcs_out = defaultdict(list)
        for branch, side in self._directions(island.branches[~on_loop], roots + self._loop_nodes()):
            start, end = network.ends[branch, [side, 1 - side]].tolist()
            if mesh[end] not in grid_meshes and mesh[start] != mesh[end]:  # no second grid, and no new loop
                arc = self._add_arc(branch, side, self._program.variable(high=1.0), self._program.variable())
                arcs_in[end].append(arc)
                arcs_out[start].append(arc)

        self._may_open = dict(zip(island.branches.tolist(), island.may_open.tolist()))
        self._stubs = self._stub_mvar()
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
        network = self._problem.network
        branches = self._island.branches
        return np.unique(network.ends[branches[network.on_loop[branches]]]).tolist()

    def _directions(self, branches: Array, sources: list[int]) -> list[tuple[int, int]]:
        """List each branch with each side that could feed it. A tree that holds no source is fed from its stem only."""
        network = self._problem.network
        ends = network.ends[branches]
        either_way, _ = peel(len(network.node), ends, np.isin(np.arange(len(network.node)), sources))
        found = [(branch, side) for branch in branches[either_way].tolist() for side in (0, 1)]
        reached = np.isin(np.arange(len(network.node)), [*sources, *ends[either_way].ravel()])
        while (outward := np.argwhere(reached[ends] & ~reached[ends[:, ::-1]])).size:
            found += [(int(branches[row]), side) for row, side in outward.tolist()]
            reached[ends[outward[:, 0]]] = True
        return found

    def _stub_mvar(self) -> dict[int, dict[int, float]]:
        """Return by node and branch the most Mvar that the branch's charging gives there while it is open."""
        stubs: dict[int, dict[int, float]] = defaultdict(dict)
        susceptance = self._records["stub"].imag
        for branch, side in np.argwhere(susceptance > 0).tolist():
            if self._may_open.get(branch, True):
                node = int(self._problem.network.ends[branch, side])
                stubs[node][branch] = susceptance[branch, side] * self._max_v[node]
        return stubs

    def _add_arc(self, branch: int, side: int, used: int, v_start: int) -> _Arc:
        """Add the flow through a branch from one of its ends."""
        program = self._program
        record = self._records[branch]
        start, end = self._problem.network.ends[branch, [side, 1 - side]].tolist()
        z = complex(record["z"])
        turns = abs(record["ratio"]) ** 2  # of the ideal transformer at the first end
        before, after = (1 / turns, 1.0) if side == 0 else (1.0, turns)
        p = program.variable(-math.inf)
        q = program.variable(-math.inf)
        current = program.variable()
        v_end = program.variable()
        drop = [(2 * z.real, p), (2 * z.imag, q), (-(abs(z) ** 2), current)]
        program.equal([(1 / after, v_end), (-before, v_start), *drop])
        program.at_most([(self._min_v[end], used), (-1.0, v_end)])
        self._limit_arc(branch, used, p, q, current)

        self._cones.append((p, q, current, v_start, before))
        for share in _FIRST_TANGENTS:
            size = share * min(self._most_current(branch), self._most_mva / _FLOW_MARGIN)
            self._add_tangent(len(self._cones) - 1, 0.98 * size, 0.2 * size)

        near, far = record["shunt"][[side, 1 - side]].tolist()
        sent = _Flow(used, v_start, [(1.0, p), (near.real, v_start)], [(1.0, q), (-near.imag, v_start)])
        p_received = [(1.0, p), (-z.real, current), (-far.real, v_end)]
        q_received = [(1.0, q), (-z.imag, current), (far.imag, v_end)]
        return _Arc(branch, start, end, sent, _Flow(used, v_end, p_received, q_received))

    def _most_current(self, branch: int) -> float:
        """Return the most current through a branch's impedance: that at either end, and what the shunt there draws."""
        record = self._records[branch]
        ends = self._problem.network.ends[branch]
        at_ends = record["max_current"] + np.abs(record["shunt"]) * np.sqrt([self._max_v[node] for node in ends])
        rated = min(at_ends[0] * abs(record["ratio"]), at_ends[1])
        return float(rated if self._problem.network.on_loop[branch] else min(rated, self._most_mva))

    def _limit_arc(self, branch: int, used: int, p: int, q: int, current: int) -> None:
        """Keep an arc within its branch's ratings. The arguments after ``branch`` are the columns of its variables."""
        record = self._records[branch]
        if math.isfinite(most_current := self._most_current(branch)):
            self._program.at_most([(1.0, current), (-(most_current**2), used)])
        for flow, limit in ((p, record["max_p"]), (q, record["max_q"])):
            if math.isfinite(limit):  # it holds at the ends, so allow for what the shunts draw
                self._within([(1.0, flow)], limit + _HIGHEST_V * np.abs(record["shunt"]).max(), used)

    def _within(self, terms: Terms, most: float, used: int) -> None:
        for sign in (1, -1):
            self._program.at_most([*times(sign, terms), (-most, used)])

    def _add_tangent(self, cone: int, real: float, imaginary: float) -> None:
        """Add the plane that touches ``current * v = p² + q²`` where p and q are these multiples of v."""
        p, q, current, v, factor = self._cones[cone]
        size = real**2 + imaginary**2
        self._program.at_most([(2 * real, p), (2 * imaginary, q), (-size * factor, v), (-1.0, current)])

    def _add_feed(self, node: int, used: int, v: int, branch: int = -1) -> _Feed:
        shunt = complex(self._problem.network.shunt[node])
        stub_mvar = sum(mvar for other, mvar in self._stubs[node].items() if other != branch)
        feed = _Feed(used, v, branch, [(-shunt.real, v)], [(-shunt.imag, v), (stub_mvar, used)])
        self._feeds[node].append(feed)
        return feed

    def _pass_on(self, node: int, feed: _Feed, branch: int, sent: _Flow, way_back: Terms) -> None:
        """Let a feed supply a branch. ``way_back`` is whether the feed itself comes through that branch."""
        program = self._program
        idle = [(1.0, feed.used), (-1.0, sent.used), *times(-1, way_back)]
        if self._may_open[branch]:
            program.at_most(times(-1, idle))
        else:
            program.equal(idle)
        # What stays behind of the feed keeps at least the lowest voltage.
        program.at_most(
            [(1.0, sent.v), (-1.0, feed.v), (self._min_v[node], feed.used), (-self._min_v[node], sent.used)]
        )
        program.at_most([(1.0, sent.v), (-self._max_v[node], sent.used)])
        feed.p += times(-1, sent.p)
        feed.q += [*times(-1, sent.q), (-self._stubs[node].get(branch, 0.0), sent.used)]

    def _add_junction(self, node: int, arcs_in: list[_Arc], arcs_out: list[_Arc]) -> None:
        """Balance a node once for each arc that could feed it, and split each arc out of it among those."""
        program = self._program
        for arc in arcs_in:
            feed = self._add_feed(node, arc.received.used, arc.received.v, arc.branch)
            feed.p += arc.received.p
            feed.q += arc.received.q
        if len(arcs_in) > 1:
            program.at_most(total(arc.received.used for arc in arcs_in), 1.0)
        for arc in arcs_out:
            feeds = [feed for feed in self._feeds[node] if feed.branch != arc.branch]
            parts = [arc.sent] if len(feeds) == 1 else self._split(arc, len(feeds))
            for feed, part in zip(feeds, parts):
                self._pass_on(node, feed, arc.branch, part, [])

    def _split(self, arc: _Arc, count: int) -> list[_Flow]:
        """Divide what is sent into an arc into so many parts."""
        program = self._program
        most_mva = 2 * self._most_current(arc.branch) + _HIGHEST_V * np.abs(self._records[arc.branch]["shunt"]).max()
        parts = []
        for _ in range(count):
            p, q = ([(1.0, program.variable(-math.inf))] for _ in range(2))
            part = _Flow(program.variable(), program.variable(), p, q)
            program.at_most([(self._min_v[arc.start], part.used), (-1.0, part.v)])
            self._within(p, most_mva, part.used)
            self._within(q, most_mva, part.used)
            parts.append(part)
        program.equal([(-1.0, arc.sent.used), *total(part.used for part in parts)])
        program.equal([(-1.0, arc.sent.v), *total(part.v for part in parts)])
        program.equal([*times(-1, arc.sent.p), *(term for part in parts for term in part.p)])
        program.equal([*times(-1, arc.sent.q), *(term for part in parts for term in part.q)])
        return parts

    def _add_mesh(
        self,
        nodes: list[int],
        is_root: bool,
        grid_v: dict[int, float],
        arcs_in: dict[int, list[_Arc]],
        arcs_out: dict[int, list[_Arc]],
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
            highest_v = grid_v.get(node, self._max_v[node])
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
        start, end = (self._feeds[node][0] for node in self._problem.network.ends[branch].tolist())
        arc = self._add_arc(branch, 0, start.used, start.v)
        self._program.equal([(1.0, end.v), (-1.0, arc.received.v)])
        start.p += times(-1, arc.sent.p)
        start.q += times(-1, arc.sent.q)
        end.p += arc.received.p
        end.q += arc.received.q

    # Demand and supply

    def _off_grid_at_most(self, node: int, column: int, most: float) -> None:
        """Keep a variable below ``most`` times the share of a node that the grid does not feed."""
        self._program.at_most([(1.0, column), *total((feed.used for feed in self._feeds[node]), most)], most)

    def _define_demand(self) -> None:
        program = self._program
        folded = self._folded
        may_split_off = bool(self._island.grids and self._forming & set(self._island.nodes.tolist()))
        for node, p_mw, q_mvar, worth in zip(
            folded.load_node.tolist(), folded.load_mw, folded.load_mvar, folded.load_worth
        ):
            for feed in self._feeds[node]:
                share = program.variable(high=1.0, gain=worth)
                program.at_most([(1.0, share), (-1.0, feed.used)])
                feed.p.append((-p_mw, share))
                feed.q.append((-q_mvar, share))
            if may_split_off:
                share = program.variable(high=1.0, gain=worth)
                self._off_grid_at_most(node, share, 1.0)
                self._off_grid.append((-p_mw, share))

    def _define_supply(self) -> None:
        program = self._program
        network = self._problem.network
        for position in self._island.grids:
            grid = network.grids[position]
            (feed,) = self._feeds[grid.node]
            feed.p.append((1.0, program.variable(high=min(grid.max_p_mw, grid.sn_mva))))
            feed.q.append((1.0, program.variable(high=min(grid.max_q_mvar, grid.sn_mva))))

        ports = self._island.ports.tolist()
        port_mw = {node: program.variable() for node in ports}
        port_mvar = {node: program.variable() for node in ports}
        self._inputs = np.array([*port_mw.values(), *port_mvar.values()], int)
        # Charging that the island cannot supply is bought dearly. That keeps the program feasible, and only relaxes it.
        price = 10 * self._problem.loads.weight.max() * self._problem.horizon.period_h
        for node in self._island.nodes.tolist():
            most_mw, most_mvar = self._most_given[node]
            if not (most_mw or most_mvar or node in port_mw):
                continue
            p_given = self._shared_out(node, "p", -self._most_charged_mw[node], most_mw)
            q_given = self._shared_out(node, "q", 0.0, most_mvar)
            if self._island.grids:
                off_grid_mw = program.variable(-self._most_charged_mw[node])
                self._off_grid_at_most(node, off_grid_mw, most_mw)
                self._off_grid.append((1.0, off_grid_mw))
                p_given.append((1.0, off_grid_mw))
            if node in port_mw:
                p_given += [(-1.0, port_mw[node]), (-1.0, program.variable(gain=-price))]
                q_given.append((-1.0, port_mvar[node]))
            program.at_most(p_given, self._constant[node, 0])
            program.at_most(q_given, self._constant[node, 1])

    def _shared_out(self, node: int, kind: str, least: float, most: float) -> Terms:
        """Let each of a node's feeds have a part of what is given there, of the kind "p" or "q". Return the sum."""
        parts = []
        for feed in self._feeds[node]:
            part = self._program.variable(least)
            if math.isfinite(most):
                self._program.at_most([(1.0, part), (-most, feed.used)])
            if least:
                self._program.at_most([(-1.0, part), (least, feed.used)])
            getattr(feed, kind).append((1.0, part))
            parts.append(part)
        return total(parts)

    # Solving

    def cut_at(self, inputs: Array, clock: Clock) -> Cut | None:
        """Return a cut that is tight where the ports feed these MW and then Mvar; None if time runs out first."""
        self._program.set_bounds(self._inputs, inputs, inputs)
        cut = None
        before = math.inf
        for _ in range(_TANGENT_ROUNDS):
            found = self._program.solve_linear(clock)
            if found.x is None:
                break
            slopes = self._program.slopes(self._inputs)
            cut = Cut(found.value - slopes @ inputs, slopes)
            # Where all is served, nothing keeps the losses down, and tangents would be added without end.
            settled = before - found.value < _SETTLED * self._worth or found.value > (1 - 1e-9) * self._worth
            if settled or not self._add_missed_tangents(found.x):
                break
            before = found.value
        return cut

    def _add_missed_tangents(self, x: Array) -> bool:
        """Add a tangent for each arc whose current is too low for its flow, and tell whether there was one."""
        if not self._cones:
            return False
        cones = np.array(self._cones)
        p, q, current, v = x[cones[:, :4].astype(int)].T
        v = np.maximum(v * cones[:, 4], 1e-6)
        missed = np.flatnonzero((p**2 + q**2) / v > current * (1 + _MISSED_CURRENT) + 1e-8 * self._most_mva**2)
        for cone in missed.tolist():
            # Far beyond the most current, a tangent cuts no deeper and only harms the numerics.
            scale = max(v[cone], math.hypot(p[cone], q[cone]) / self._most_mva)
            self._add_tangent(cone, p[cone] / scale, q[cone] / scale)
        return len(missed) > 0
