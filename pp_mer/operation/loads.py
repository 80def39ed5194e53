"""The demand, as the delivered model sheds it."""

from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.view import Feeder

# Against the lightest load that has a weight. Demand of no weight is still served where it takes nothing from the rest,
# and the dispatch's own costs are small only against this.
_LEAST_PRIORITY = 1e-3
_CRITICAL_FIRST = 1.001  # of equal weights the critical load goes first, even if it is the farthest


class LoadBlocks(NamedTuple):
    """Parts of the demand that are each served as one. They are sorted by node."""

    node: Array
    mva: Array  # complex
    weight: Array  # what a MW of it counts for
    critical: Array
    # Only from split_demand:
    node_share: Array = np.zeros(0)  # its share of its node's demand
    of_critical: Array = np.zeros(0, np.int64)  # by critical load of the feeder: the block that it is part of

    @property
    def lightest_weight(self) -> float:
        """The least weight above 0."""
        weights = self.weight[self.weight > 0]
        return float(weights.min()) if len(weights) else 1.0

    @property
    def priority(self) -> Array:
        """The weights by which the dispatch ranks the loads, in units of the lightest."""
        priority = np.maximum(self.weight / self.lightest_weight, _LEAST_PRIORITY)
        level_with_rest = self.critical & np.isin(self.weight, self.weight[~self.critical])
        return np.where(level_with_rest, _CRITICAL_FIRST * priority, priority)

    @property
    def elc_mw(self) -> Array:
        """What each adds to the expected load curtailment if it is lost."""
        return self.mva.real * self.weight * self.critical


def split_demand(feeder: Feeder, p_mw: Array, q_mvar: Array, rest_weight: float) -> LoadBlocks:
    """Split each node's demand into its critical loads and the rest, which weighs ``rest_weight``."""
    critical = feeder.critical
    nominal_mw = feeder.node_demand[0]
    critical_share = critical.p_mw / np.maximum(nominal_mw[critical.node], 1e-300)
    rest_share = 1 - np.bincount(critical.node, critical_share, feeder.n_nodes)
    with_rest = np.flatnonzero((rest_share > 1e-9) & ((p_mw != 0) | (q_mvar != 0)))

    node = np.append(critical.node, with_rest)
    weight = np.append(critical.weight, np.full(len(with_rest), rest_weight))
    is_critical = np.arange(len(node)) < len(critical.node)
    keys, part_of = np.unique(np.column_stack([node, weight, is_critical]), axis=0, return_inverse=True)
    part_of = part_of.ravel()
    share = np.bincount(part_of, np.append(critical_share, rest_share[with_rest]))

    block_node = keys[:, 0].astype(np.int64)
    mva = share * (p_mw + 1j * q_mvar)[block_node]
    return LoadBlocks(block_node, mva, keys[:, 1], keys[:, 2] > 0, share, part_of[: len(critical.node)])
