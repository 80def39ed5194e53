"""One island at work: who feeds it, and what it serves as more and more is shed."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from pp_mer.ac.limits import NO_SOLUTION, Limits, Violation
from pp_mer.ac.state import FIXED, SLACK, Flow, Source, State, grid_source, normal_source
from pp_mer.common.types import Array
from pp_mer.feeder.electrical import Electrical
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.view import Feeder

_GENERATION_CAUSES = ("overvoltage", "source P minimum")
PRECISION = 0.005  # of the load in the part that sheds
ROUNDS = 8


@dataclass
class Island:
    """A grid-fed part serves all its demand, and a microgrid the critical load that its capacity covers."""

    feeder: Feeder
    nodes: Array
    closed: Array
    stubs: Array
    grids: list[Unit]
    units: list[Unit]
    loss: complex = 0j  # what the sources fed beyond the load, in the last flow
    local_share: float = 1.0  # of what the units that do not form the grid would feed
    scope: Array = field(init=False)  # along nodes: where load may be shed

    def __post_init__(self) -> None:
        critical, (p, q) = self.feeder.critical, self.feeder.node_demand
        at = np.minimum(np.searchsorted(self.nodes, critical.node), len(self.nodes) - 1)
        inside = self.nodes[at] == critical.node
        self._at, self._mw, self._weight = at[inside], critical.p_mw[inside], critical.weight[inside]
        self._p, self._q = p[self.nodes], q[self.nodes]
        if self.grids:  # the rest of the demand, which is worth nothing here, and so is shed first
            rest = np.maximum(self._p - np.bincount(self._at, self._mw, len(self.nodes)), 0.0)
            self._at, self._mw = np.append(self._at, np.arange(len(rest))), np.append(self._mw, rest)
            self._weight = np.append(self._weight, np.full(len(rest), -1.0))
        self.scope = np.ones(len(self.nodes), bool)
        self._order = np.argsort(-self._weight, kind="stable")
        if not self.grids and (capacity := sum(map(_available, self.units))) < self._mw.sum():
            _, rank = np.unique(-self._weight, return_inverse=True)  # as in the ELC, equal weights share a shortage
            asked = np.bincount(rank, self._mw)
            self._mw = self._mw * np.clip((capacity - np.cumsum(asked) + asked) / np.maximum(asked, 1e-300), 0, 1)[rank]

    def served(self, share: float) -> Array:
        """Serve this share of the load within the scope, the heaviest weights first."""
        if share >= 1:
            return self._mw
        served, order = self._mw.copy(), self._order[self.scope[self._at[self._order]]]
        asked = served[order]
        served[order] = np.clip(share * asked.sum() - (np.cumsum(asked) - asked), 0, asked)
        return served

    def rank(self, electrical: Electrical) -> None:
        """Among equal weights, shed first behind ties, and farthest from the sources."""
        branches, n = self.feeder.branches, len(self.nodes)
        ends = np.searchsorted(self.nodes, branches.ends[self.closed]).T.astype(np.int32)
        length = np.hypot(electrical.r[self.closed], electrical.x[self.closed]) + 1e-12
        length[branches.tie[self.closed]] += length.sum()
        sources = np.searchsorted(self.nodes, [unit.node for unit in self.grids or self.units if unit.forming])
        distance = dijkstra(csr_array((length, ends), (n, n)), False, sources, min_only=True)
        self._order = np.lexsort((distance[self._at], -self._weight))

    def weighted_mw(self, share: float) -> float:
        """Return the weighted critical load that is served."""
        return float(self.served(share) @ np.maximum(self._weight, 0))

    def state(self, share: float, limits: Limits) -> State:
        """Set the island to work. In a microgrid the largest MER is the slack, and all share by rating."""
        p = np.bincount(self._at, self.served(share), len(self.nodes)).astype(float)
        q = self._q * np.divide(p, self._p, out=np.full(len(p), share if self.grids else 0.0), where=self._p > 0)
        if self.grids:
            sources = [*map(grid_source, self.grids), *map(normal_source, self.units)]
            if self.local_share < 1:
                for i, unit in enumerate(self.units, len(self.grids)):
                    if unit.p_mw > 0 and self.scope[np.searchsorted(self.nodes, unit.node)]:
                        sources[i] = Source(unit, FIXED, unit.p_mw * self.local_share, unit.q_mvar * self.local_share)
            return State(self.nodes, self.closed, self.stubs, p, q, sources)
        forming = [unit for unit in self.units if unit.forming]
        slack = max(forming, key=lambda unit: (unit.table == "mer", unit.max_p_mw))
        ratings = [_available(unit) * (1.0 if unit.forming else self.local_share) for unit in self.units]
        p_share = min((p.sum() + self.loss.real) / sum(ratings), 1.0)
        q_share = np.clip((q.sum() + self.loss.imag) / max(sum(unit.max_q_mvar for unit in forming), 1e-300), -1, 1)
        vm = float(np.clip(1.0, limits.min_vm[slack.node], limits.max_vm[slack.node]))
        sources = [
            Source(
                unit,
                SLACK if unit is slack else FIXED,
                p_share * rating,
                max(q_share * unit.max_q_mvar, unit.min_q_mvar) * unit.forming,
                vm,
            )
            for unit, rating in zip(self.units, ratings)
        ]
        return State(self.nodes, self.closed, self.stubs, p, q, sources)

    def learn(self, state: State, flow: Flow | None) -> None:
        """Remember a flow's losses, so that the next dispatch shares them."""
        if flow is not None:
            self.loss = complex(
                flow.source[:, 0].sum() - state.p_mw.sum(), flow.source[:, 1].sum() - state.q_mvar.sum()
            )

    def aim(self, broken: list[Violation]) -> None:
        """Act only on the feeders where limits break, or broke before. They part at the busbars next to the grid."""
        if not self.grids:
            return
        before, self.scope = self.scope & (self.local_share < 1), np.ones(len(self.nodes), bool)
        feeder, branches = self.feeder, self.feeder.branches
        busbar, part = feeder.parts(self.closed, [grid.node for grid in self.grids])
        hit: list[int] = []
        for table in {violation.table for violation in broken}:
            labels = [violation.element for violation in broken if violation.table == table]
            if table == "bus":
                at = feeder.bus.get_indexer(labels)[:, None]
            else:
                at = branches.ends[(branches.table == table) & np.isin(branches.element, labels)]
            if not len(at) or busbar[at].all(axis=1).any():
                return
            hit += part[at[~busbar[at]]].tolist()
        self.scope = before | np.isin(part[self.nodes], hit)


def _available(unit: Unit) -> float:
    return max(unit.p_mw, 0.0) if unit.table == "storage" and not unit.forming else unit.max_p_mw


class SheddingSearch:
    """Narrows down the largest share of an island's load that keeps all limits."""

    def __init__(self, island: Island, broken: list[Violation], electrical: Electrical) -> None:
        island.rank(electrical)
        self.island, self.good, self.holds, self._rounds = island, 0.0, False, 0
        self._bad = [(1.0, broken[0].excess)]
        island.aim(broken)
        self._curtail_generation(broken)

    def _curtail_generation(self, broken: list[Violation]) -> bool:
        """Where shedding would make things worse, turn down the local generation first."""
        island = self.island
        helps = island.local_share > 0 and any(not unit.forming or island.grids for unit in island.units)
        exporting = bool(island.grids and self._bad) and self._bad[-1][1] < broken[0].excess
        if helps and (exporting or any(violation.cause in _GENERATION_CAUSES for violation in broken)):
            island.local_share = max(island.local_share - 0.5, 0.0)
            self.good, self.holds, self._bad, self._rounds = 0.0, False, [], 0
            return True
        return False

    @property
    def done(self) -> bool:
        narrow = bool(self._bad) and self._bad[-1][0] - self.good <= PRECISION * self.holds
        return narrow or self.good == 1 or self._rounds >= ROUNDS

    def guess(self) -> float:
        """Choose the next share: where the excess seems to vanish, else halfway."""
        if not self._bad:
            return 1.0
        share, excess = self._bad[-1]
        if not self.holds and self._rounds == ROUNDS - 1:
            return 0.0
        slope = (1 + excess) / share
        if len(self._bad) > 1 and np.isfinite(self._bad[-2][1]) and self._bad[-2][1] > excess:
            slope = (self._bad[-2][1] - excess) / (self._bad[-2][0] - share)
        aimed = share - excess / slope - PRECISION / 3 if np.isfinite(excess) else -1.0
        return aimed if aimed > self.good + PRECISION / 2 else (share + self.good) / 2

    def tell(self, share: float, broken: list[Violation]) -> None:
        """Take in the verdict on a share."""
        self._rounds += 1
        if not broken:
            self.good, self.holds = share, True
            return
        if share == 1 and broken[0].cause != NO_SOLUTION:
            self.island.aim(broken)
        if not self._curtail_generation(broken):
            self._bad.append((share, broken[0].excess))
