"""A branch and bound over the ways in which an island's nodes are fed.

The convex relaxation may feed a node through several arcs at once, and so share a feeder out among ties that could not
each carry it. No switching does that. Branching on the few junctions between an island's loops takes most of it away.

What the best switching serves is not concave in the inputs, so no single solution's slopes give a cut. The cut here is
Lagrangian: the ports give as they like at a price, and the tree bounds what is served less what that costs.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.solver import Solution
from pp_mer.optimization.tree import Close, Signal, Split, Tree, Verdict
from pp_mer.scheduling.solve.ac_bound.cuts import Cut, Reach, covering
from pp_mer.scheduling.solve.ac_bound.island import IslandRelaxation

_MOST_VISITS = 80  # for one cut, so that it ends even with no time limit
_ON_A_CHAIN = 0.1  # against a junction: branching there only moves an open point
_RADIAL = 1e-5  # of the largest flow: a solution that divides less is radial
_FAR_FROM_RADIAL = 0.02  # one that divides more is split at once, with no further tangents


@dataclass(eq=False)
class _Part:
    """The switchings that use none of the ``forbidden`` arcs."""

    forbidden: Array
    cuts: list[Cut]  # its own and its parents'
    basis: Any = None  # that of the last of those

    def best_cut(self, prices: Array, reach: Reach) -> Cut:
        return min(self.cuts, key=lambda cut: cut.profit(prices, reach))

    def profit(self, prices: Array, reach: Reach) -> float:
        return min((cut.profit(prices, reach) for cut in self.cuts), default=math.inf)


class Switchings:
    """All switchings of one island, in parts that are kept from one cut to the next."""

    def __init__(self, relaxation: IslandRelaxation) -> None:
        self._relaxation = relaxation
        arcs = relaxation.arcs
        self._branch = np.array([arc.branch for arc in arcs], int)
        self._p = np.array([arc.p for arc in arcs], int)
        self._used = np.array([arc.sent.used for arc in arcs], int)
        _, self._end, feeds = np.unique([arc.end for arc in arcs], return_inverse=True, return_counts=True)
        self._priority = np.where(feeds > 2, 1.0, _ON_A_CHAIN)
        self._parts = [_Part(np.zeros(len(arcs), bool), cuts=[])]

    def served_with(self, closed: Array, reach: Reach, clock: Clock) -> tuple[float, Array] | None:
        """Return what one switching serves with all that is within reach, and the prices; None if time runs out."""
        relaxation = self._relaxation
        relaxation.forbid(~closed[self._branch])
        relaxation.pool_inputs(reach, prices=np.zeros(2), fixed=True)
        found = relaxation.solve(clock)
        return None if found.x is None else (found.value, np.maximum(relaxation.marginal_prices(), 0.0))

    def cut(self, prices: Array, reach: Reach) -> Cut | None:
        """Return a cut for all switchings, as far as they have been searched; None if they have not."""
        if not self._parts[0].cuts:
            return None
        return covering([part.best_cut(prices, reach) for part in self._parts], prices, reach)

    def search(self, prices: Array, reach: Reach, reached: float, tolerance: float, clock: Clock) -> None:
        """Lower the bound on the profit: what any switching serves, less the price of its inputs.

        Some switching has ``reached`` this much. The search ends ``tolerance`` above the best, or when time is up.
        """
        relaxation = self._relaxation
        relaxation.pool_inputs(reach, prices)

        def will_do(found: Solution) -> bool:
            assert found.x is not None
            return found.value <= reached + tolerance or self._division(found.x).max() > _FAR_FROM_RADIAL

        def visit(part: _Part | None, _: float) -> Verdict:
            nonlocal reached
            if part is None:
                return Split([(-each.profit(prices, reach), each) for each in self._parts])
            relaxation.forbid(part.forbidden)
            relaxation.program.start_from(part.basis)
            found = relaxation.solve(clock, will_do)
            if found.x is None:
                return Signal.STOP
            part.cuts = [*part.cuts, relaxation.cut_from(found)]
            part.basis = relaxation.program.basis()
            if found.value <= reached + tolerance:
                return Close(-found.value)
            if self._division(found.x).max() > _RADIAL:
                return Split([(-found.value, child) for child in self._divide(part, found.x)])
            reached = found.value
            return Close(-found.value)

        tree: Tree[_Part | None] = Tree(None)
        tree.search(visit, cutoff=lambda: -reached - tolerance, stop=clock.is_up, max_visits=_MOST_VISITS)
        if tree.interrupted:
            raise KeyboardInterrupt

    def _division(self, x: Array) -> Array:
        """Rate by node the MW that do not come through its main arc, against the largest flow."""
        flow_mw = self._flow_mw(x)
        main_mw = np.zeros(len(self._priority))
        np.maximum.at(main_mw, self._end, flow_mw)
        return self._priority * (np.bincount(self._end, flow_mw) - main_mw) / max(flow_mw.max(), 1e-9)

    def _flow_mw(self, x: Array) -> Array:
        return np.abs(x[self._p]) * (x[self._used] > 1e-6)

    def _divide(self, part: _Part, x: Array) -> list[_Part]:
        """Replace a part by two: its most divided node is fed through any arc but its main one, or through no other."""
        into_node = self._end == self._division(x).argmax()
        main = np.arange(len(into_node)) == (self._flow_mw(x) * into_node).argmax()
        children = [_Part(part.forbidden | arcs, part.cuts, part.basis) for arcs in (main, into_node & ~main)]
        self._parts.remove(part)
        self._parts += children
        return children
