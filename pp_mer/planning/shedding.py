"""One island in the AC check: who feeds it, and what it serves as more and more is shed."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from pp_mer.ac.limits import NO_SOLUTION, Limits, Violation
from pp_mer.ac.state import FIXED, SLACK, Flow, Source, State, grid_source, normal_source
from pp_mer.common.types import Array
from pp_mer.feeder.electrical import Electrical
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.view import Feeder

_GENERATION_CAUSES = ("overvoltage", "source P minimum")  # shedding load makes these worse
# A finer precision and more rounds shed less load needlessly; each round costs a power flow.
PRECISION = 0.005  # of the load in the part that sheds
ROUNDS = 8
_GENERATION_STEP = 0.5  # local generation is turned down by this share; each step starts the search anew
_ORDINARY_WEIGHT = -1.0  # sorts the demand that is not critical behind every critical load
_TINY = 1e-300  # keeps a divisor off 0


def _available_mw(unit: Unit) -> float:
    """Return what a unit can feed into a microgrid. A storage that only follows keeps its set point."""
    if unit.table == "storage" and not unit.forming:
        return max(unit.p_mw, 0.0)
    return unit.max_p_mw


@dataclass
class Island:
    """A grid-fed part serves all its demand, and a microgrid the critical load that its capacity covers."""

    feeder: Feeder
    nodes: Array  # sorted
    closed: Array  # the branches that carry power
    stubs: Array  # the branches that are live at one end only
    grids: list[Unit]
    units: list[Unit]
    loss: complex = 0j  # what the sources fed beyond the load in the last flow, in MW and Mvar
    generation_share: float = 1.0  # of what the units that do not form the grid would feed
    sheddable: Array = field(init=False)  # along nodes: where load may be shed

    def __post_init__(self) -> None:
        p_mw, q_mvar = self.feeder.node_demand
        self._node_p_mw = p_mw[self.nodes]
        self._node_q_mvar = q_mvar[self.nodes]
        self.sheddable = np.ones(len(self.nodes), bool)

        critical = self.feeder.critical
        position = np.minimum(np.searchsorted(self.nodes, critical.node), len(self.nodes) - 1)
        inside = self.nodes[position] == critical.node
        self._load_at = position[inside]  # each load's position in nodes
        self._load_mw = critical.p_mw[inside]
        self._weight = critical.weight[inside]
        if self.grids:
            self._add_ordinary_demand()
        else:
            self._cut_to_capacity()
        self._priority = np.argsort(-self._weight, kind="stable")  # the loads, from last shed to first

    def _add_ordinary_demand(self) -> None:
        """Add the rest of each node's demand, which is worth nothing here, and so is shed first."""
        n_nodes = len(self.nodes)
        critical_mw = np.bincount(self._load_at, self._load_mw, n_nodes)
        self._load_at = np.append(self._load_at, np.arange(n_nodes))
        self._load_mw = np.append(self._load_mw, np.maximum(self._node_p_mw - critical_mw, 0.0))
        self._weight = np.append(self._weight, np.full(n_nodes, _ORDINARY_WEIGHT))

    def _cut_to_capacity(self) -> None:
        """Keep the load that the ELC counts as served: the heaviest first, and equal weights share a shortage."""
        capacity_mw = sum(_available_mw(unit) for unit in self.units)
        if capacity_mw >= self._load_mw.sum():
            return
        _, weight_class = np.unique(-self._weight, return_inverse=True)
        class_mw = np.bincount(weight_class, self._load_mw)
        left_for_class_mw = capacity_mw - np.cumsum(class_mw) + class_mw
        share = np.clip(left_for_class_mw / np.maximum(class_mw, _TINY), 0, 1)
        self._load_mw = self._load_mw * share[weight_class]

    def served_mw(self, share: float) -> Array:
        """Return the MW of each load when this share of the sheddable load is served, the heaviest weights first."""
        if share >= 1:
            return self._load_mw
        loads = self._priority[self.sheddable[self._load_at[self._priority]]]
        asked = self._load_mw[loads]
        asked_before = np.cumsum(asked) - asked
        served = self._load_mw.copy()
        served[loads] = np.clip(share * asked.sum() - asked_before, 0, asked)
        return served

    def weighted_mw(self, share: float) -> float:
        """Return the weighted critical load that is served."""
        return float(self.served_mw(share) @ np.maximum(self._weight, 0))

    def order_shedding(self, electrical: Electrical) -> None:
        """Among equal weights, shed first behind ties, and farthest from the sources."""
        branches = self.feeder.branches
        n_nodes = len(self.nodes)
        ends = np.searchsorted(self.nodes, branches.ends[self.closed]).T.astype(np.int32)
        # A sparse graph would take a branch without impedance for no branch.
        impedance = np.hypot(electrical.r[self.closed], electrical.x[self.closed]) + 1e-12
        impedance[branches.tie[self.closed]] += impedance.sum()  # so a tie is longer than any path without one
        source_nodes = [unit.node for unit in self.grids or self.units if unit.forming]
        graph = csr_array((impedance, ends), (n_nodes, n_nodes))
        distance = dijkstra(graph, directed=False, indices=np.searchsorted(self.nodes, source_nodes), min_only=True)
        self._priority = np.lexsort((distance[self._load_at], -self._weight))

    def state(self, share: float, limits: Limits) -> State:
        """Return the loads and the dispatch when this share of the sheddable load is served."""
        p_mw = np.bincount(self._load_at, self.served_mw(share), len(self.nodes)).astype(float)
        # A node keeps its power factor. One that draws no active power follows the share, or is off in a microgrid.
        scale = np.full(len(p_mw), share if self.grids else 0.0)
        np.divide(p_mw, self._node_p_mw, out=scale, where=self._node_p_mw > 0)
        q_mvar = self._node_q_mvar * scale
        sources = self._grid_dispatch() if self.grids else self._microgrid_dispatch(p_mw.sum(), q_mvar.sum(), limits)
        return State(self.nodes, self.closed, self.stubs, p_mw, q_mvar, sources)

    def _grid_dispatch(self) -> list[Source]:
        """Let the grid balance. Local units run as usual, unless they are turned down."""
        sources = [grid_source(grid) for grid in self.grids]
        share = self.generation_share
        for unit in self.units:
            if share < 1 and unit.p_mw > 0 and self.sheddable[np.searchsorted(self.nodes, unit.node)]:
                sources.append(Source(unit, FIXED, unit.p_mw * share, unit.q_mvar * share))
            else:
                sources.append(normal_source(unit))
        return sources

    def _microgrid_dispatch(self, p_mw: float, q_mvar: float, limits: Limits) -> list[Source]:
        """Make the largest MER the slack. All units share P by rating, and those that form the grid share Q."""
        forming = [unit for unit in self.units if unit.forming]
        slack = max(forming, key=lambda unit: (unit.table == "mer", unit.max_p_mw))
        ratings = [_available_mw(unit) * (1.0 if unit.forming else self.generation_share) for unit in self.units]
        q_rating = max(sum(unit.max_q_mvar for unit in forming), _TINY)
        p_share = min((p_mw + self.loss.real) / sum(ratings), 1.0)
        q_share = np.clip((q_mvar + self.loss.imag) / q_rating, -1, 1)
        vm_pu = float(np.clip(1.0, limits.min_vm[slack.node], limits.max_vm[slack.node]))
        sources = []
        for unit, rating in zip(self.units, ratings):
            role = SLACK if unit is slack else FIXED
            unit_q_mvar = max(q_share * unit.max_q_mvar, unit.min_q_mvar) if unit.forming else 0.0
            sources.append(Source(unit, role, p_share * rating, unit_q_mvar, vm_pu))
        return sources

    def record_losses(self, state: State, flow: Flow | None) -> None:
        """Remember a flow's losses, so that the next dispatch shares them."""
        if flow is not None:
            loss_mw = flow.source[:, 0].sum() - state.p_mw.sum()
            loss_mvar = flow.source[:, 1].sum() - state.q_mvar.sum()
            self.loss = complex(loss_mw, loss_mvar)

    def confine_shedding(self, violations: list[Violation]) -> None:
        """Act only on the feeders where limits break. They part at the busbars next to the grid."""
        if not self.grids:
            return
        on_busbar, feeder_of = self.feeder.parts(self.closed, [grid.node for grid in self.grids])
        affected: list[int] = []
        for table in {violation.table for violation in violations}:
            nodes = self._violated_nodes(table, violations)
            if not len(nodes) or on_busbar[nodes].all(axis=1).any():  # no one feeder is to blame
                self.sheddable = np.ones(len(self.nodes), bool)
                return
            affected += feeder_of[nodes[~on_busbar[nodes]]].tolist()
        sheddable = np.isin(feeder_of[self.nodes], affected)
        if self.generation_share < 1:  # generation that was turned down must stay down
            sheddable |= self.sheddable
        self.sheddable = sheddable

    def _violated_nodes(self, table: str, violations: list[Violation]) -> Array:
        """Return a row of nodes for each element of one table that breaks a limit."""
        labels = [violation.element for violation in violations if violation.table == table]
        if table == "bus":
            return self.feeder.bus.get_indexer(labels)[:, None]
        branches = self.feeder.branches
        return branches.ends[(branches.table == table) & np.isin(branches.element, labels)]


class _FailedShare(NamedTuple):
    """A share of the load that broke a limit, and by how much."""

    share: float
    excess: float


class SheddingSearch:
    """Narrows down the largest share of an island's load that keeps all limits."""

    def __init__(self, island: Island, violations: list[Violation], electrical: Electrical) -> None:
        self.island = island
        self.holds = False  # whether any share has kept all limits
        self.feasible_share = 0.0
        self._rounds = 0
        self._failed = [_FailedShare(1.0, violations[0].excess)]
        island.order_shedding(electrical)
        island.confine_shedding(violations)
        if self._generation_is_to_blame(violations):
            self._turn_down_generation()

    def _generation_is_to_blame(self, violations: list[Violation]) -> bool:
        """Tell whether shedding would make things worse, and there is local generation left to turn down."""
        island = self.island
        adjustable = any(island.grids or not unit.forming for unit in island.units)
        if island.generation_share <= 0 or not adjustable:
            return False
        # An excess that grows as load is shed comes from power that flows back to the grid.
        if island.grids and self._failed and self._failed[-1].excess < violations[0].excess:
            return True
        return any(violation.cause in _GENERATION_CAUSES for violation in violations)

    def _turn_down_generation(self) -> None:
        """Lower the local generation by a step. What was learnt about the shares then no longer applies."""
        self.island.generation_share = max(self.island.generation_share - _GENERATION_STEP, 0.0)
        self.holds = False
        self.feasible_share = 0.0
        self._rounds = 0
        self._failed = []

    @property
    def done(self) -> bool:
        if self.feasible_share == 1 or self._rounds >= ROUNDS:
            return True
        if not self._failed:
            return False
        tolerance = PRECISION if self.holds else 0.0
        return self._failed[-1].share - self.feasible_share <= tolerance

    def next_share(self) -> float:
        """Choose the share to try: where the excess seems to vanish, else halfway."""
        if not self._failed:
            return 1.0
        if not self.holds and self._rounds == ROUNDS - 1:  # the last round shows whether the island holds at all
            return 0.0
        share, excess = self._failed[-1]
        if np.isfinite(excess):
            estimate = share - excess / self._slope() - PRECISION / 3  # a little short, to land on the feasible side
            if estimate > self.feasible_share + PRECISION / 2:
                return estimate
        return (share + self.feasible_share) / 2

    def _slope(self) -> float:
        """Estimate the excess per share: by the last two failures, or else as if loading were proportional to load."""
        last = self._failed[-1]
        if len(self._failed) > 1:
            before = self._failed[-2]
            if np.isfinite(before.excess) and before.excess > last.excess:
                return (before.excess - last.excess) / (before.share - last.share)
        return (1 + last.excess) / last.share

    def record(self, share: float, violations: list[Violation]) -> None:
        """Take in the power flow's verdict on a share."""
        self._rounds += 1
        if not violations:
            self.feasible_share = share
            self.holds = True
            return
        if share == 1 and violations[0].cause != NO_SOLUTION:
            self.island.confine_shedding(violations)
        if self._generation_is_to_blame(violations):
            self._turn_down_generation()
        else:
            self._failed.append(_FailedShare(share, violations[0].excess))
