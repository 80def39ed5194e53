"""An island with its light laterals folded into the nodes that they hang from.

A folded lateral loses nothing and has no limits, which only admits more. It shrinks the island's program severalfold.
"""

from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.problem import Problem

_LIGHT_SHARE = 0.04  # of the island's demand. A heavier lateral has losses that count, and ratings that may bind


class IslandGraph(NamedTuple):
    """Nodes that switching could join in some period, with the branches that are usable between them."""

    period: int
    nodes: Array
    branches: Array
    may_open: Array  # along the branches
    grids: list[int]
    ports: Array  # the nodes at which the master decides what is fed in: stations and batteries


class Folded(NamedTuple):
    """What remains of an island."""

    island: IslandGraph
    supply: Array  # by node: the most MW and Mvar that the master does not decide, with those of its laterals
    charging: Array  # by node: its laterals' susceptance, which gives Mvar with the node's squared voltage
    load_node: Array  # by load. Those at one node that weigh the same are one
    load_mw: Array
    load_mvar: Array  # at the best power factor among its parts
    load_weighted_mwh: Array


def constant_supply(problem: Problem, period: int) -> Array:
    """Return by node the most MW and Mvar that the master does not decide: all but MERs, and batteries' MW."""
    supply = np.zeros((len(problem.network.node), 2))
    for source in problem.sources:
        if source.vehicle is None and (available_mw := source.available_mw[period]) > 0:
            p_mw = available_mw if source.battery is None else 0.0
            q_mvar = source.unit.max_q_mvar if source.q_ratio is None else available_mw * source.q_ratio[period]
            supply[source.places[0]] += p_mw, max(q_mvar, 0.0)
    return supply


def _anchors(problem: Problem, island: IslandGraph) -> tuple[Array, Array]:
    """Strip light leaves until none is left. Return a mask of the branches that remain, and each node's anchor."""
    network = problem.network
    n_nodes = len(network.node)
    ends = network.ends[island.branches]
    demand_mw = np.bincount(problem.loads.node, np.abs(problem.loads.p_mw[island.period]), n_nodes)
    most_mw = _LIGHT_SHARE * demand_mw[island.nodes].sum()
    forming = [source.places[0] for source in problem.sources if source.vehicle is None and source.unit.forming]
    is_kept = np.isin(np.arange(n_nodes), [*island.ports, *forming, *(grid.node for grid in network.grids)])

    remains = np.ones(len(ends), bool)
    anchor = np.arange(n_nodes)
    while True:
        is_leaf = (np.bincount(ends[remains].ravel(), minlength=n_nodes) == 1) & (demand_mw <= most_mw) & ~is_kept
        stripped = np.flatnonzero(remains & is_leaf[ends].any(axis=1))
        if not len(stripped):
            return remains, anchor
        side = is_leaf[ends[stripped, 1]].astype(int)
        leaf = ends[stripped, side]
        stem = ends[stripped, 1 - side]
        np.add.at(demand_mw, stem, demand_mw[leaf])
        moved = np.arange(n_nodes)
        moved[leaf] = stem
        anchor = moved[anchor]
        remains[stripped] = False


def _lateral_supply(
    problem: Problem, island: IslandGraph, folded: Array, anchor: Array, records: Array
) -> tuple[Array, Array]:
    """Return ``supply`` and ``charging``. What a lateral's shunts and cables feed counts; what they draw does not."""
    network = problem.network
    loads = problem.loads
    period = island.period
    is_folded = anchor != np.arange(len(anchor))

    def by_anchor(nodes: Array, values: Array) -> Array:
        return np.column_stack([np.bincount(anchor[nodes], column, len(anchor)) for column in values.T])

    admittance = np.maximum(-np.column_stack([network.shunt.real, network.shunt.imag]), 0.0) * is_folded[:, None]
    susceptance = np.maximum(np.maximum(records["shunt"].imag, records["stub"].imag), 0.0)
    at_folded_end = is_folded[network.ends]
    at_folded_end[folded] = True
    np.add.at(admittance[:, 1], network.ends[at_folded_end], susceptance[at_folded_end])
    nodes = np.arange(len(anchor))
    wards = np.maximum(-np.column_stack([network.ward_mva.real, network.ward_mva.imag]), 0.0) * is_folded[:, None]
    units = by_anchor(nodes, constant_supply(problem, period) + wards)
    at_highest_v = by_anchor(nodes, admittance * network.max_v[period, :, None])

    # Along lines, the squared voltage rises by no more than if all that the lateral feeds came from its far end.
    demand = np.column_stack([loads.p_mw[period], loads.q_mvar[period]])
    most_fed = units + at_highest_v + by_anchor(loads.node, np.maximum(-demand, 0.0))
    z = records["z"][folded]
    stems = network.ends[folded, 0]
    impedance = by_anchor(stems, np.column_stack([z.real, z.imag]))
    is_odd = (
        (np.abs(records["ratio"][folded]) != 1) | (z.real < 0) | (z.imag < 0) | (records["shunt"][folded, 0].real < 0)
    )
    is_plain = np.isfinite(most_fed).all(axis=1) & ~np.isin(nodes, anchor[stems[is_odd]])
    rise = 2 * (impedance * np.where(is_plain[:, None], most_fed, 0.0)).sum(axis=1)

    charging = by_anchor(nodes, admittance)[:, 1] * is_plain
    at_highest_v[is_plain, 1] = (charging * rise)[is_plain]
    return units + at_highest_v, charging


def fold(problem: Problem, island: IslandGraph, records: Array) -> Folded:
    """Fold an island's light laterals. ``records`` are the problem's branches as the compiled model has them."""
    loads = problem.loads
    period = island.period
    remains, anchor = _anchors(problem, island)
    is_folded = anchor != np.arange(len(anchor))

    supply, charging = _lateral_supply(problem, island, island.branches[~remains], anchor, records)

    inside = np.flatnonzero(np.isin(loads.node, island.nodes))
    p_mw = loads.p_mw[period, inside]
    q_mvar = loads.q_mvar[period, inside]
    # Only loads that draw power are joined, and only those whose power factors are near each other.
    ratio = np.divide(q_mvar, p_mw, out=np.zeros(len(inside)), where=p_mw > 0)
    kind = [anchor[loads.node[inside]], loads.weight[inside], ratio.round(2), np.where(p_mw > 0, -1, inside)]
    kinds, joined = np.unique(np.column_stack(kind), axis=0, return_inverse=True)
    least_ratio = np.full(len(kinds), np.inf)
    np.minimum.at(least_ratio, joined, ratio)
    return Folded(
        island._replace(
            nodes=island.nodes[~is_folded[island.nodes]],
            branches=island.branches[remains],
            may_open=island.may_open[remains],
        ),
        supply,
        charging,
        load_node=kinds[:, 0].astype(int),
        load_mw=np.bincount(joined, p_mw),
        load_mvar=np.bincount(joined, np.where(p_mw > 0, least_ratio[joined] * p_mw, q_mvar)),
        load_weighted_mwh=np.bincount(joined, problem.weighted_mwh[period, inside]),
    )
