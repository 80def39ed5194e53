"""Which nodes and branches of a large feeder the model keeps, and whether that changes the problem.

A lateral is *lumped* by moving its loads, passive units and shunts to the node that it hangs from, its *anchor*.
What provably changes no answer is lumped first. Only if too much remains is more given up.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.feeder.damage import broken_masks
from pp_mer.feeder.graph import components, peel
from pp_mer.feeder.view import Feeder

LUMP_ABOVE = 400  # nodes; a model of more is seldom solved in useful time


class Reduction(NamedTuple):
    """What remains of a feeder in the model."""

    node: Array  # by node of the model: its number in the feeder
    anchor: Array  # by node of the feeder: the model's node that stands for it, or -1
    kept: Array  # the feeder's branches that the model has
    lumped: Array  # those that lie inside a lump
    dropped_ties: Array  # those that a plan could use, and the model lacks
    exact: bool  # the model has a plan as good as the best on the whole feeder


def _firm_nodes(feeder: Feeder, broken: Array) -> Array:
    """Mark the nodes at which a grid that never fails gives and takes any power, at a fixed voltage."""
    failed, lost_grid = broken_masks(feeder, broken)
    firm = np.zeros(feeder.n_nodes, bool)
    for grid, is_lost in zip(feeder.grids, lost_grid):
        ratings = [grid.max_p_mw, grid.min_p_mw, grid.max_q_mvar, grid.min_q_mvar, grid.sn_mva]
        if np.isinf(ratings).all() and not is_lost:
            firm[grid.node] = True
    return firm & ~feeder.blocked(np.flatnonzero(failed))


def _settled_nodes(case: Case, firm: Array, named: Array) -> Array:
    """Mark the parts that meet the rest at firm nodes only, hold no ``named`` node, and are normally served in full.

    Nothing that happens in such a part is felt outside it, nor the other way round, and it cannot do better than in
    normal operation.
    """
    feeder = case.feeder
    branches = feeder.branches
    ends = branches.ends[branches.closed | branches.tie]
    part = components(feeder.n_nodes, ends[~firm[ends].any(axis=1)])
    island = feeder.islands(branches.closed)
    normally_dark = case.timeline.has_demand & ~np.isin(island, island[[grid.node for grid in feeder.grids]])
    return ~firm & ~np.isin(part, part[named | normally_dark])


def _inert_nodes(case: Case) -> Array:
    """Mark the nodes at which nothing is fed or drawn, and which allow every voltage that their neighbours do.

    No power flows in a lateral of such nodes, so none of its limits can bind.
    """
    feeder = case.feeder
    branches = feeder.branches
    electrical = case.power_flow.electrical
    inert = ~case.timeline.has_demand & (electrical.node_shunt[: feeder.n_nodes] == 0)
    inert[electrical.wards.constant_mva != 0] = False
    inert[electrical.wards.source_node] = False
    inert[[unit.node for unit in feeder.units]] = False
    inert[branches.ends[(electrical.shunt != 0) | (electrical.ratio != 1)]] = False
    for limits in case.limits:
        for node, neighbour in (branches.ends.T, branches.ends.T[::-1]):
            narrower = (limits.min_vm[node] > limits.min_vm[neighbour]) | (
                limits.max_vm[node] < limits.max_vm[neighbour]
            )
            inert[node[narrower]] = False
    return inert


def _rings_of_ties(feeder: Feeder, ties: Array, damaged: Array) -> Iterator[Array]:
    """Yield ever more of the ``ties``: those of the feeders with a ``damaged`` node, then their neighbours' too."""
    branches = feeder.branches
    busbar, part = feeder.parts(np.flatnonzero(branches.closed), [grid.node for grid in feeder.grids])
    reached = part[damaged & ~busbar]
    ring = np.zeros_like(ties)
    while True:
        wider = ties & np.isin(part, reached)[branches.ends].any(axis=1)
        if wider.sum() == ring.sum():
            break
        ring = wider
        yield ring
        reached = np.append(reached, part[branches.ends[ring]])
    yield ties


def _lumped(feeder: Feeder, ties: Array, needed: Array) -> Reduction:
    """Keep these ties, and fold each tree that holds no ``needed`` node into the node that it hangs from."""
    branches = feeder.branches
    ids = np.flatnonzero(branches.closed | ties)
    ends = branches.ends[ids]
    needed = needed.copy()
    needed[branches.ends[ties]] = True
    remaining, anchor = peel(feeder.n_nodes, ends, needed)
    # A tree that nothing connects to hangs from no node, so it becomes one lump of its own.
    standing = [*ends[remaining].ravel(), *np.flatnonzero(needed)]
    stray = ~np.isin(anchor, anchor[standing])
    anchor[stray] = components(feeder.n_nodes, ends[~remaining])[stray]
    node = np.unique(anchor[feeder.active])
    renumbered = np.where(feeder.active, np.searchsorted(node, anchor), -1)
    return Reduction(node, renumbered, ids[remaining], ids[~remaining], dropped_ties=np.zeros(0, int), exact=True)


def unreduced(feeder: Feeder) -> Reduction:
    """Keep every node that is in service, and every tie."""
    return _lumped(feeder, feeder.branches.tie, feeder.active)


def reduce_feeder(case: Case, broken: Array, keep: list[int]) -> Reduction:
    """Choose the model's nodes and branches for the damage ``broken``. The nodes ``keep`` are never lumped."""
    feeder = case.feeder
    branches = feeder.branches
    if feeder.n_nodes <= LUMP_ABOVE:
        return unreduced(feeder)

    failed, _ = broken_masks(feeder, broken)
    damaged = feeder.blocked(np.flatnonzero(failed)) & feeder.active
    damaged[branches.ends[failed]] = True
    named = damaged.copy()
    named[[*keep, *(grid.node for grid in feeder.grids)]] = True

    settled = _settled_nodes(case, _firm_nodes(feeder, broken), named)
    ties = branches.tie & ~settled[branches.ends].any(axis=1)
    exact = _lumped(feeder, ties, named | (feeder.active & ~settled & ~_inert_nodes(case)))
    if len(exact.node) <= LUMP_ABOVE:
        return exact

    # A lump's loads are now served as one, its switches stay, and its voltages keep their distances from the anchor's.
    reduction = None
    for ring in _rings_of_ties(feeder, ties, damaged):
        wider = _lumped(feeder, ring, named)._replace(dropped_ties=np.flatnonzero(ties & ~ring), exact=False)
        if reduction is not None and len(wider.node) > LUMP_ABOVE:
            break
        reduction = wider
    assert reduction is not None
    return exact if len(reduction.node) == len(exact.node) else reduction
