"""The AC power flow through a branch, as a convex relaxation.

A closed branch is an *arc* that points away from the source. Its variables are those of the branch flow model, each
multiplied by ``used``, which is 1 if the arc is there and 0 if not, and may here lie between:

    v_end = v_start - 2 (r p + x q) + (r² + x²) current        voltages and currents are squared
    current * v_start >= p² + q²                               an equation in AC; here tangent planes, added as needed
"""

import math
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.program import Program, Terms, times, total
from pp_mer.scheduling.problem import Network

_FLOW_MARGIN = 3.0  # times all demand and generation: no branch of a tree carries more while the voltages hold
_HIGHEST_V = 4.0  # (2 pu)²: above any squared voltage
_FIRST_TANGENTS = (0.9, 0.4, 0.15)  # at these shares of the most current
_MISSED_CURRENT = 1e-3  # a squared current that is too low by more than this share gets a tangent


class EndFlow(NamedTuple):
    """What leaves a node into a branch, or arrives from it."""

    used: int
    v: int
    p: Terms
    q: Terms


class Arc(NamedTuple):
    """A branch that is fed from its ``start``."""

    branch: int
    start: int
    end: int
    p: int  # the column of the MW into its impedance
    sent: EndFlow
    received: EndFlow


class BranchFlows:
    """Adds arcs to a program, and later the tangents that they lack."""

    def __init__(self, program: Program, network: Network, period: int, records: Array, all_mva: float) -> None:
        """``records`` are the branches as the compiled model has them, and ``all_mva`` is all demand and generation."""
        self.program = program
        self.network = network
        self.records = records
        self.min_v = network.min_v[period].tolist()
        self.max_v = network.max_v[period].tolist()
        self._most_mva = _FLOW_MARGIN * all_mva
        self._cones: list[tuple[int, int, int, int, float]] = []  # p, q, current, v_start, and a factor on that

    def add_arc(self, branch: int, side: int, used: int, v_start: int) -> Arc:
        """Add the flow through a branch from one of its ends."""
        program = self.program
        record = self.records[branch]
        start, end = self.network.ends[branch, [side, 1 - side]].tolist()
        z = complex(record["z"])
        turns = abs(record["ratio"]) ** 2  # of the ideal transformer at the first end
        before, after = (1 / turns, 1.0) if side == 0 else (1.0, turns)
        p = program.variable(-math.inf)
        q = program.variable(-math.inf)
        current = program.variable()
        v_end = program.variable()
        drop = [(2 * z.real, p), (2 * z.imag, q), (-(abs(z) ** 2), current)]
        program.equal([(1 / after, v_end), (-before, v_start), *drop])
        program.at_most([(self.min_v[end], used), (-1.0, v_end)])
        self._limit_arc(branch, used, p, q, current)

        self._cones.append((p, q, current, v_start, before))
        for share in _FIRST_TANGENTS:
            size = share * min(self._most_current(branch), self._most_mva / _FLOW_MARGIN)
            self._add_tangent(len(self._cones) - 1, 0.98 * size, 0.2 * size)

        near, far = record["shunt"][[side, 1 - side]].tolist()
        sent = EndFlow(used, v_start, [(1.0, p), (near.real, v_start)], [(1.0, q), (-near.imag, v_start)])
        p_received = [(1.0, p), (-z.real, current), (-far.real, v_end)]
        q_received = [(1.0, q), (-z.imag, current), (far.imag, v_end)]
        return Arc(branch, start, end, p, sent, EndFlow(used, v_end, p_received, q_received))

    def _most_current(self, branch: int) -> float:
        """Return the most current through a branch's impedance: that at either end, and what the shunt there draws."""
        record = self.records[branch]
        ends = self.network.ends[branch]
        at_ends = record["max_current"] + np.abs(record["shunt"]) * np.sqrt([self.max_v[node] for node in ends])
        rated = min(at_ends[0] * abs(record["ratio"]), at_ends[1])
        return float(rated if self.network.on_loop[branch] else min(rated, self._most_mva))

    def _limit_arc(self, branch: int, used: int, p: int, q: int, current: int) -> None:
        """Keep an arc within its branch's ratings. The arguments after ``branch`` are the columns of its variables."""
        record = self.records[branch]
        if math.isfinite(most_current := self._most_current(branch)):
            self.program.at_most([(1.0, current), (-(most_current**2), used)])
        for flow, limit in ((p, record["max_p"]), (q, record["max_q"])):
            if math.isfinite(limit):  # it holds at the ends, so allow for what the shunts draw
                self._within([(1.0, flow)], limit + _HIGHEST_V * np.abs(record["shunt"]).max(), used)

    def _within(self, terms: Terms, most: float, used: int) -> None:
        for sign in (1, -1):
            self.program.at_most([*times(sign, terms), (-most, used)])

    def _add_tangent(self, cone: int, real: float, imaginary: float) -> None:
        """Add the plane that touches ``current * v = p² + q²`` where p and q are these multiples of v."""
        p, q, current, v, factor = self._cones[cone]
        size = real**2 + imaginary**2
        self.program.at_most([(2 * real, p), (2 * imaginary, q), (-size * factor, v), (-1.0, current)])

    def split(self, arc: Arc, count: int) -> list[EndFlow]:
        """Divide what is sent into an arc into so many parts."""
        program = self.program
        most_mva = 2 * self._most_current(arc.branch) + _HIGHEST_V * np.abs(self.records[arc.branch]["shunt"]).max()
        parts = []
        for _ in range(count):
            p, q = ([(1.0, program.variable(-math.inf))] for _ in range(2))
            part = EndFlow(program.variable(), program.variable(), p, q)
            program.at_most([(self.min_v[arc.start], part.used), (-1.0, part.v)])
            self._within(p, most_mva, part.used)
            self._within(q, most_mva, part.used)
            parts.append(part)
        program.equal([(-1.0, arc.sent.used), *total(part.used for part in parts)])
        program.equal([(-1.0, arc.sent.v), *total(part.v for part in parts)])
        program.equal([*times(-1, arc.sent.p), *(term for part in parts for term in part.p)])
        program.equal([*times(-1, arc.sent.q), *(term for part in parts for term in part.q)])
        return parts

    def add_missed_tangents(self, x: Array) -> bool:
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
