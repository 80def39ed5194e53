"""The best sites for equal units: local search for a good answer, branch and bound for the proof.

The search maximises the *gain*, the expected weighted MW that the units recover. ``relaxation`` says why its bound
is valid. The tree minimises, so it is given each bound with the sign turned.
"""

import logging
import math
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.gap import absolute_gap, checked_upper_bound
from pp_mer.optimization.tree import Close, Split, Tree
from pp_mer.planning.islands import IslandTable
from pp_mer.planning.relaxation import Relaxation, local_search, read_coverage, relax

logger = logging.getLogger(__name__)

PRECISION = 1e-7  # of the ELC without MERs; a finer proof would chase rounding
# More subgradient steps give tighter bounds and fewer, slower nodes. A child starts from good prices, so needs fewer.
_ROOT_STEPS = 150
_NODE_STEPS = 40
_NEAR_MISS = 0.995  # of the incumbent; a lower share tries more local searches, and finds the optimum in fewer nodes
_BRANCH_USAGE = 0.6  # branch where the relaxation puts this much of a unit: in doubt, but rather yes than no
_MOST_STORED_PRICES = 5e7  # about 200 MB; beyond, nodes share older prices and need more steps


class Placement(NamedTuple):
    """A placement, and how far it can be from the best."""

    groups: Array  # one for each unit
    gain_mw: float
    bound_mw: float  # no placement gains more
    proven: bool


class _Incumbent(NamedTuple):
    """The best placement so far. It is replaced whole, so that Ctrl-C cannot part the sites from their gain."""

    groups: Array
    gain_mw: float


class _PlacementNode(NamedTuple):
    """The placements with ``low`` to ``high`` units in each group."""

    low: Array
    high: Array
    price: Array  # the parent's, in single precision to save memory


def affordable_steps(table: IslandTable, work: float) -> int:
    """Count the subgradient steps that so much work buys.

    Work is counted in visits to the island table's entries, not in seconds, so that results repeat on any machine.
    """
    work_per_step = len(table.member) + 8 * table.n_islands + 2000  # the sites' scores, the prices, and the calls
    return int(np.clip(work / work_per_step, 5, 20_000))


def _fix_by_reduced_cost(low: Array, high: Array, score: Array, n: int, spare_mw: float) -> tuple[Array, Array]:
    """Fix the groups whose change alone would take the bound below the incumbent, ``spare_mw`` under it.

    The bound holds the highest scores. Leaving one of them out brings in the best that was rejected, and forcing
    another in drives out the worst that was picked. Either lowers the bound by the difference of the two scores.
    """
    ranked = np.sort(np.repeat(score, high - low))[::-1]
    n_free = n - low.sum()
    if not 0 < n_free < len(ranked):
        return low, high
    undecided = high > low
    worst_picked = ranked[n_free - 1]
    best_rejected = ranked[n_free]
    needed = undecided & (score - best_rejected > spare_mw)
    useless = undecided & (worst_picked - score > spare_mw)
    return np.where(needed, high, low), np.where(useless, low, high)


def _branches(low: Array, high: Array, usage: Array, n: int) -> list[tuple[Array, Array]]:
    """Split on the group that the bound is least sure of: one more unit there, or no more."""
    if low.sum() == n:
        return [(low, low)]
    if high.sum() == n:
        return [(high, high)]
    distance = np.abs(usage - low - _BRANCH_USAGE)
    group = np.argmin(np.where(high > low, distance, np.inf))
    raised_low = low.copy()
    raised_low[group] += 1
    lowered_high = high.copy()
    lowered_high[group] = low[group]
    children = [(raised_low, high), (low, lowered_high)]
    return [(least, most) for least, most in children if least.sum() <= n <= most.sum()]


class _SiteSearch:
    """One branch and bound over the sites of ``n`` equal units."""

    def __init__(self, table: IslandTable, n: int, unit_mw: float, start: Array, steps: float, log_level: int) -> None:
        self.table = table
        self.n = n
        self.steps_left = steps
        self.log_level = log_level
        self.coverage = read_coverage(table, n, unit_mw)
        self.capacity = np.minimum(table.sites_per_group, n)
        self.allowed_gap = absolute_gap(PRECISION, table.elc_without_mers_mw)
        self.incumbent = _Incumbent(*local_search(self.coverage, self.capacity, start, n, self.allowed_gap))
        self._log_incumbent()
        # No placement gains more than n units in every island at once, nor more than all that is curtailed.
        trivial_bound = min(self.coverage.marginal_mw.sum(), table.elc_without_mers_mw)
        root = _PlacementNode(np.zeros_like(self.capacity), self.capacity, self._first_prices())
        self.tree = Tree(root, -trivial_bound)

    @property
    def to_beat_mw(self) -> float:
        """The gain that a node's bound must exceed to be worth a search."""
        return self.incumbent.gain_mw + self.allowed_gap

    def _first_prices(self) -> Array:
        """Price each island between its last unit's gain and its next one's, where it asks for just what it has."""
        units = np.zeros(self.table.n_islands, np.int64)
        for group in self.incumbent.groups:
            units[self.table.islands_of(group)] += 1
        islands = np.arange(len(units))
        next_gain = self.coverage.marginal_mw[islands, units]
        last_gain = self.coverage.marginal_mw[islands, np.maximum(units - 1, 0)]
        return ((next_gain + last_gain) / 2).astype(np.float32)

    def _log_incumbent(self) -> None:
        elc_mw = self.table.elc_after(self.incumbent.gain_mw)
        logger.log(self.log_level, "Sites of %d MERs: incumbent with an ELC of %.6g MW", self.n, elc_mw)

    def _improve_incumbent(self, node: _PlacementNode, relaxed: Relaxation) -> None:
        """Run the local search from the relaxation's best placement, if that wins or, high in the tree, nearly does."""
        wins = relaxed.best_gain_mw > self.to_beat_mw
        near_miss = relaxed.best_gain_mw > _NEAR_MISS * self.incumbent.gain_mw
        wide_open = relaxed.bound_mw > self.to_beat_mw and node.low.sum() < self.n / 2
        if not (wins or (near_miss and wide_open)):
            return
        start = np.repeat(np.arange(len(self.capacity)), relaxed.best_units)
        candidate = _Incumbent(*local_search(self.coverage, self.capacity, start, self.n, self.allowed_gap))
        if candidate.gain_mw > self.incumbent.gain_mw:
            self.incumbent = candidate
            self._log_incumbent()

    def _checked_bound(self, node: _PlacementNode, relaxed: Relaxation) -> float:
        """Return the node's bound, checked against the best placement that is known to lie in the node."""
        known_mw = relaxed.best_gain_mw
        units = np.bincount(self.incumbent.groups, minlength=len(node.low))
        if (node.low <= units).all() and (units <= node.high).all():
            known_mw = max(known_mw, self.incumbent.gain_mw)
        return checked_upper_bound(relaxed.bound_mw, known_mw, trivial=self.table.elc_without_mers_mw)

    def visit(self, node: _PlacementNode, negated_parent_bound: float) -> Split | Close:
        """Bound a node, and split it unless the incumbent is as good as anything in it."""
        steps = int(min(_NODE_STEPS if self.tree.visits else _ROOT_STEPS, self.steps_left))
        self.steps_left -= steps
        price = node.price.astype(float)
        relaxed = relax(
            self.coverage, node.low, node.high, self.n, price, self.incumbent.gain_mw, self.allowed_gap, steps
        )
        self._improve_incumbent(node, relaxed)
        bound_mw = self._checked_bound(node, relaxed)
        if bound_mw <= self.to_beat_mw:
            return Close(-bound_mw)

        spare_mw = bound_mw - self.incumbent.gain_mw
        low, high = _fix_by_reduced_cost(node.low, node.high, relaxed.score, self.n, spare_mw)
        has_memory = len(self.tree) * len(price) < _MOST_STORED_PRICES
        child_price = relaxed.price.astype(np.float32) if has_memory else node.price
        child_bound = min(bound_mw, -negated_parent_bound)  # a part of the parent gains no more than the parent
        children = [
            _PlacementNode(least, most, child_price) for least, most in _branches(low, high, relaxed.usage, self.n)
        ]
        return Split([(-child_bound, child) for child in children])

    def run(self, clock: Clock) -> Placement:
        """Search until the proof or a limit."""

        def limit_reached() -> bool:
            # The root is bounded even with no time left, so that every answer comes with a useful bound.
            too_late = self.tree.visits > 0 and clock.is_up()
            return too_late or self.steps_left <= 0

        self.tree.search(self.visit, cutoff=lambda: -self.to_beat_mw, stop=limit_reached)
        groups, gain_mw = self.incumbent
        open_bound_mw = -self.tree.bound
        proven = bool(open_bound_mw <= self.to_beat_mw)
        bound_mw = gain_mw if proven else open_bound_mw
        logger.log(
            self.log_level,
            "Sites of %d MERs: ELC %.6g MW, bound %.6g MW after %d nodes",
            self.n,
            self.table.elc_after(gain_mw),
            self.table.elc_after(bound_mw),
            self.tree.visits,
        )
        return Placement(np.sort(groups), gain_mw, bound_mw, proven)


def best_sites(
    table: IslandTable,
    n: int,
    unit_mw: float,
    *,
    start: Array | None = None,
    time_limit_s: float = math.inf,
    steps: float = math.inf,
    log_level: int = logging.INFO,
) -> Placement:
    """Place ``n`` equal units, from the groups ``start`` if given.

    The search ends with the proof, at the time limit, after so many subgradient ``steps``,
    or on Ctrl-C.
    """
    clock = Clock(time_limit_s)
    if start is None:
        start = np.zeros(0, np.int64)
    return _SiteSearch(table, n, unit_mw, start, steps, log_level).run(clock)
