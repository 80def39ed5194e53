"""The most power that each branch can carry in a step: the bounds of the flows, and the big M of open branches.

Yang (3.33)-(3.34) use the ratings. Tighter ranges make a stronger relaxation, and shorter chords for the losses.
"""

from collections import defaultdict

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.layout import GRID, Layout
from pp_mer.scheduling.problem import Network, Problem

# With losses, the ranges assume that a branch carries at most this many times what is drawn beyond it. This is not
# proven: a plan with still higher losses is cut off. More would lengthen the chords, which then overstate the losses.
_LOSS_ALLOWANCE = 1.25
# A range is widened by this factor and this many MW, so that rounding cannot cut off a flow that just reaches it.
_MARGIN = 1.001
_MARGIN_MW = 1e-5
_NEGLIGIBLE_MW = 1e-9
_UNLIMITED_MW = 1e4  # beyond any distribution net; a larger big M would let power through a switch that is nearly open


def flow_ranges(problem: Problem, layout: Layout, k: int) -> Array:
    """Return the most that a plan can send along each branch: by branch, forth or back, and MW or Mvar."""
    network = problem.network
    branches = np.append(layout.fixed, layout.decided)
    draw, feed = _node_ranges(problem, layout, k)
    island_draw = np.zeros((len(network.node) + 1, 2))
    island_feed = np.zeros_like(island_draw)
    np.add.at(island_draw, layout.island, draw)
    np.add.at(island_feed, layout.island, feed)

    # In a tree, no branch carries more than its whole island draws or feeds.
    ranges = np.zeros((len(network.branch), 2, 2))
    island_most = np.maximum(island_draw, island_feed)
    ranges[branches] = island_most[layout.island[network.ends[branches, 0]], None]
    ranges[branches[network.on_loop[branches]]] = np.inf  # power may circulate on a normal loop, or between two grids

    # A dangling tree takes no more than it draws or the rest feeds, and gives no more than it feeds or the rest draws.
    island_draw[GRID] = np.inf
    island_feed[GRID] = np.inf
    for b, outer_side in _dangling(network, branches):
        inner_side = 1 - outer_side
        outer = network.ends[b, outer_side]
        inner = network.ends[b, inner_side]
        island = layout.island[outer]
        ranges[b, inner_side] = np.minimum(draw[outer], island_feed[island] - feed[outer])
        ranges[b, outer_side] = np.minimum(feed[outer], island_draw[island] - draw[outer])
        draw[inner] += draw[outer]
        feed[inner] += feed[outer]

    widened = np.where(ranges > _NEGLIGIBLE_MW, _MARGIN * ranges + _MARGIN_MW, 0.0)
    rated_mva = network.limits[k, :, :1]
    rated = np.minimum(network.limits[k, :, 1:], rated_mva)
    return np.minimum(np.minimum(widened, rated[:, None]), _UNLIMITED_MW)


def _node_ranges(problem: Problem, layout: Layout, k: int) -> tuple[Array, Array]:
    """Return the most that each node can draw, and the most that it can feed: by node, and MW or Mvar."""
    loads = problem.loads
    draw = np.zeros((len(problem.network.node), 2))
    feed = np.zeros_like(draw)

    demand = np.column_stack([loads.p_mw[k], loads.q_mvar[k]]) * (1 + problem.settings.demand_response)
    np.add.at(draw, loads.node, np.maximum(demand, 0))
    np.add.at(feed, loads.node, np.maximum(-demand, 0))

    shunt = np.column_stack([layout.shunt.real, layout.shunt.imag])
    draw += np.maximum(shunt, 0)
    feed += np.maximum(-shunt, 0)

    for s, node in layout.present:
        source = problem.sources[s]
        if source.q_ratio is None:
            min_q_mvar = source.unit.min_q_mvar
            max_q_mvar = source.unit.max_q_mvar
        else:
            min_q_mvar = max_q_mvar = source.available_mw[k] * source.q_ratio[k]
        feed[node] += source.available_mw[k], max(max_q_mvar, 0)
        draw[node] -= source.unit.min_p_mw, min(min_q_mvar, 0)

    if problem.settings.losses:  # a flow of either kind causes losses of both kinds
        other_kind = draw[:, ::-1]
        draw = draw * _LOSS_ALLOWANCE + (_LOSS_ALLOWANCE - 1) * other_kind
    return draw, feed


def _dangling(network: Network, branches: Array) -> list[tuple[int, int]]:
    """List the branches beyond which lies a tree with no grid, from the leaves inward, each with its outer side."""
    touching = defaultdict(set)
    for b in branches.tolist():
        for node in network.ends[b].tolist():
            touching[node].add(b)
    grid_nodes = {grid.node for grid in network.grids}
    leaves = [node for node, there in touching.items() if len(there) == 1]
    dangling = []
    while leaves:
        node = leaves.pop()
        if len(touching[node]) == 1 and node not in grid_nodes:
            b = touching[node].pop()
            outer_side = int(network.ends[b, 1] == node)
            inner = int(network.ends[b, 1 - outer_side])
            dangling.append((b, outer_side))
            touching[inner].discard(b)
            leaves.append(inner)
    return dangling
