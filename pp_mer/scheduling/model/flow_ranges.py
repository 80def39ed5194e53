"""The most power that each branch can carry in a step: the bounds of the flows, and the big M of open branches.

Yang (3.33)-(3.34) use the ratings. Tighter ranges make a stronger relaxation, and shorter chords for the losses.
"""

from collections import defaultdict

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.layout import GRID, Layout
from pp_mer.scheduling.problem import Network, Problem

# Where the chords of a flow's square meet, as shares of its usual size. The last one runs on to the end of its range.
# Most flows are small, so the first chords are short. One more overstates the losses less, and takes up to four
# variables for each branch and step.
_BREAKS = (0.0, 0.15, 0.45)
_NO_FLOW_MW = 1e-8
# The chords of the losses are laid out for a branch that carries this many times what is drawn beyond it. A larger
# flow is still allowed, on the last chord. More would lengthen the first chords, which then overstate the losses.
_USUAL_LOSS_FACTOR = 1.25
# A range is widened by this factor and this many MW, so that rounding cannot cut off a flow that just reaches it.
_MARGIN = 1.001
_MARGIN_MW = 1e-5
_NEGLIGIBLE_MW = 1e-9
_LEAST_V = 0.01  # squared pu; only keeps a limit of 0 from dividing
_UNLIMITED_MW = 1e4  # beyond any distribution net; a larger big M would let power through a switch that is nearly open


def flow_ranges(problem: Problem, layout: Layout, k: int) -> Array:
    """Return the most that a plan can send along each branch: by branch, forth or back, and MW or Mvar.

    The ranges cut off no flow that keeps the limits on voltage and current.
    """
    draw, feed = _node_ranges(problem, layout, k)
    return _ranges(problem.network, layout, k, draw, feed, problem.settings.losses)


def chord_breaks(problem: Problem, layout: Layout, k: int) -> Array:
    """Return the flows at which the chords of their squares begin and end: as ``flow_ranges``, and then by break.

    All are 0 for a flow that causes no losses.
    """
    reach = flow_ranges(problem, layout, k)
    has_impedance = (problem.network.r != 0) | (problem.network.x != 0)
    reach[~has_impedance] = 0.0
    reach[reach <= _NO_FLOW_MW] = 0.0
    usual = _usual_flows(problem, layout, k)
    size = np.where(usual > 0, np.minimum(usual, reach), reach)
    return np.concatenate([size[..., None] * _BREAKS, reach[..., None]], axis=-1)


def _usual_flows(problem: Problem, layout: Layout, k: int) -> Array:
    """Return the flows that the branches seldom exceed, arranged as ``flow_ranges``. They are no bound."""
    draw, feed = _node_ranges(problem, layout, k)
    other_kind = draw[:, ::-1]  # a flow of either kind causes losses of both kinds
    draw = draw * _USUAL_LOSS_FACTOR + (_USUAL_LOSS_FACTOR - 1) * other_kind
    return _ranges(problem.network, layout, k, draw, feed, losses=False)


def _ranges(network: Network, layout: Layout, k: int, draw: Array, feed: Array, losses: bool) -> Array:
    """Turn what the nodes can draw and feed into the ranges of the branches. Both arrays are used up."""
    branches = np.append(layout.fixed, layout.decided)
    dangling = _dangling(network, branches)
    ranges = np.zeros((len(network.branch), 2, 2))

    # A dangling tree takes no more than it draws, with its losses, and gives no more than it feeds.
    in_core = np.ones(len(network.node), bool)
    own_losses = np.zeros((len(network.branch), 2))
    for b, outer_side in dangling:
        outer = network.ends[b, outer_side]
        inner = network.ends[b, 1 - outer_side]
        in_core[outer] = False
        if losses:
            most_mva = np.hypot(*np.maximum(draw[outer], feed[outer]))
            drawn, fed = _most_losses(network, k, np.array([b]), most_mva, network.min_v[k, outer])
            own_losses[b] = drawn[0]
            draw[outer] += drawn[0]
            feed[outer] += fed[0]
        ranges[b, 1 - outer_side] = draw[outer]
        ranges[b, outer_side] = feed[outer]
        draw[inner] += draw[outer]
        feed[inner] += feed[outer]

    core = np.setdiff1d(branches, [b for b, _ in dangling])
    island_draw = np.zeros((len(network.node) + 1, 2))
    island_feed = np.zeros_like(island_draw)
    np.add.at(island_draw, layout.island[in_core], draw[in_core])
    np.add.at(island_feed, layout.island[in_core], feed[in_core])
    core_island = layout.island[network.ends[core, 0]]
    core_mva = np.full(len(core), np.inf)
    if losses:
        for island in np.unique(core_island):
            inside = core_island == island
            nodes = np.flatnonzero(in_core & (layout.island == island))
            most_current = _most_current(network, k, core[inside], nodes, np.maximum(draw, feed)[nodes])
            core_mva[inside] = most_current * np.sqrt(network.max_v[k, network.ends[core[inside]]].max(axis=1))
            drawn, fed = _most_losses(network, k, core[inside], most_current, 1.0)
            island_draw[island] += drawn.sum(axis=0)
            island_feed[island] += fed.sum(axis=0)

    # In a tree, no branch carries more than its whole island draws or feeds.
    island_most = np.maximum(island_draw, island_feed)
    ranges[core] = np.minimum(island_most[core_island], core_mva[:, None])[:, None]
    ranges[core[network.on_loop[core]]] = np.inf  # power may circulate on a normal loop, or between two grids

    # With no grid, a dangling tree also takes no more than the rest feeds, and gives no more than the rest draws.
    for b, outer_side in dangling:
        outer = network.ends[b, outer_side]
        island = layout.island[outer]
        if island != GRID:
            ranges[b, 1 - outer_side] = np.minimum(draw[outer], island_feed[island] - feed[outer])
            ranges[b, outer_side] = np.minimum(feed[outer], island_draw[island] - draw[outer] + own_losses[b])

    widened = np.where(ranges > _NEGLIGIBLE_MW, _MARGIN * ranges + _MARGIN_MW, 0.0)
    rated_mva = network.limits[k, :, :1]
    rated = np.minimum(network.limits[k, :, 1:], rated_mva)
    return np.minimum(np.minimum(widened, rated[:, None]), _UNLIMITED_MW)


def _most_current(network: Network, k: int, branches: Array, nodes: Array, power: Array) -> float:
    """Return the most current, in pu, in any tree of these branches whose nodes exchange at most this MW and Mvar.

    By Kirchhoff's current law it is no more than the sum of the nodes' currents, turned by every off-nominal ratio.
    """
    node_current = np.hypot(*power.T) / np.sqrt(np.clip(network.min_v[k, nodes], _LEAST_V, 1.0))
    ratio = network.ratio[branches]
    return float(node_current.sum() * np.maximum(ratio, 1 / ratio).prod())


def _most_losses(network: Network, k: int, branches: Array, mva: float, min_v: float) -> tuple[Array, Array]:
    """Return the most MW and Mvar that each branch draws, and feeds, carrying ``mva`` at the squared voltage ``min_v``.

    Only a negative impedance feeds, such as a leg of a three-winding transformer may have.
    """
    current = np.minimum(_MARGIN * mva / np.sqrt(np.clip(min_v, _LEAST_V, 1.0)), _UNLIMITED_MW)
    highest_vm_pu = np.sqrt(np.maximum(network.max_v[k, network.ends[branches]].max(axis=1), 1.0))
    current = np.minimum(current, network.limits[k, branches, 0] * highest_vm_pu)
    loss = np.column_stack([network.r[branches], network.x[branches]]) * current[:, None] ** 2
    return np.maximum(loss, 0.0), np.maximum(-loss, 0.0)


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
