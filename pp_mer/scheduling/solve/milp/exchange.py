"""Branch exchange: moving the open points of the grid-fed feeders so that the least load must be shed."""

from typing import NamedTuple

import numpy as np
from numba import njit

from pp_mer.common.types import Array

_LEAST_SAVING_MW = 1e-9  # an exchange that saves less is rounding, and could go round in circles


class LoadCase(NamedTuple):
    """A network with its demand at one moment."""

    ends: Array
    r: Array
    x: Array
    voltage_ratio: Array  # by branch: the second end's squared voltage over the first's, at no load
    rating_mva: Array
    p_mw: Array  # by node, net of generation
    q_mvar: Array
    min_v: Array  # by node, squared pu
    grid_v: Array  # by node: the squared voltage that a grid holds there, else 0


@njit(cache=True, nogil=True)
def _grid_fed_tree(case: LoadCase, closed: Array) -> tuple[Array, Array, Array]:
    """Walk the closed branches outward from the grids, breadth first.

    Return the fed nodes in that order, and by node its branch toward the grid and its depth; -1 where it has none.
    """
    ends = case.ends
    n_nodes = len(case.p_mw)
    # The branch ends at each node, as linked lists. End number 2 * branch + side stands for ends[branch, side].
    first_end = np.full(n_nodes, -1, np.int64)
    next_end = np.full(2 * len(ends), -1, np.int64)
    for branch in range(len(ends)):
        if closed[branch]:
            for side in range(2):
                node = ends[branch, side]
                next_end[2 * branch + side] = first_end[node]
                first_end[node] = 2 * branch + side

    order = np.zeros(n_nodes, np.int64)
    upstream_branch = np.full(n_nodes, -1, np.int64)
    depth = np.full(n_nodes, -1, np.int64)
    n_fed = 0
    for node in range(n_nodes):
        if case.grid_v[node] > 0:
            depth[node] = 0
            order[n_fed] = node
            n_fed += 1
    n_visited = 0
    while n_visited < n_fed:
        node = order[n_visited]
        end = first_end[node]
        while end >= 0:
            branch, side = divmod(end, 2)
            neighbour = ends[branch, 1 - side]
            if depth[neighbour] < 0:
                upstream_branch[neighbour] = branch
                depth[neighbour] = depth[node] + 1
                order[n_fed] = neighbour
                n_fed += 1
            end = next_end[end]
        n_visited += 1
    return order[:n_fed], upstream_branch, depth


@njit(cache=True, nogil=True)
def _estimated_shedding_mw(case: LoadCase, closed: Array) -> float:
    """Estimate the MW that ratings and voltage limits shed, by one backward and one forward sweep without losses."""
    order, upstream_branch, _ = _grid_fed_tree(case, closed)
    ends = case.ends
    shed_mw = 0.0

    # Backward: add up the flow into each node, and cut it to its branch's rating.
    p = case.p_mw.copy()
    q = case.q_mvar.copy()
    for node in order[::-1]:
        branch = upstream_branch[node]
        if branch < 0:
            continue
        parent = ends[branch, 0] + ends[branch, 1] - node
        carried = min(1.0, case.rating_mva[branch] / (np.hypot(p[node], q[node]) + 1e-12))
        shed_mw += abs(p[node]) * (1 - carried)
        p[node] *= carried
        q[node] *= carried
        p[parent] += p[node]
        q[parent] += q[node]

    # Forward: LinDistFlow voltages. A node sheds the share of its load by which its voltage drop is too large.
    v = case.grid_v.copy()
    no_load_v = case.grid_v.copy()
    for node in order:
        branch = upstream_branch[node]
        if branch < 0:
            continue
        parent = ends[branch, 0] + ends[branch, 1] - node
        ratio = case.voltage_ratio[branch] if ends[branch, 1] == node else 1 / case.voltage_ratio[branch]
        v[node] = ratio * v[parent] - 2 * (case.r[branch] * p[node] + case.x[branch] * q[node])
        no_load_v[node] = ratio * no_load_v[parent]
        undervoltage = max(case.min_v[node] - v[node], 0.0)
        drop = max(no_load_v[node] - v[node], 1e-9)
        shed_mw += max(case.p_mw[node], 0.0) * min(undervoltage / drop, 1.0)
    return shed_mw


def _loop_of(case: LoadCase, tie: int, upstream_branch: Array, depth: Array) -> list[int]:
    """List the closed branches of the loop that a tie would close: up from both its ends, to where they meet."""
    tips = case.ends[tie].tolist()
    loop = []
    while tips[0] != tips[1] and depth[tips].max() > 0:  # two different grids count as having met
        deeper = int(depth[tips[1]] > depth[tips[0]])
        branch = upstream_branch[tips[deeper]]
        loop.append(branch)
        tips[deeper] = int(case.ends[branch].sum()) - tips[deeper]
    return loop


def exchange_branches(case: LoadCase, closed: Array, movable: Array, before: Array, operation_cost_mw: float) -> Array:
    """Close a tie and open a branch on its loop, the best such pair first, for as long as that pays.

    Only ``movable`` branches change. Each that differs from its state ``before`` costs ``operation_cost_mw``.
    """

    def cost_mw(states: Array) -> float:
        operations = np.sum((states != before) & movable)
        return _estimated_shedding_mw(case, states) + operation_cost_mw * operations

    while True:
        _, upstream_branch, depth = _grid_fed_tree(case, closed)
        both_ends_fed = (depth[case.ends] >= 0).all(axis=1)
        best = closed
        least_mw = cost_mw(closed)
        for tie in np.flatnonzero(movable & ~closed & both_ends_fed).tolist():
            for branch in _loop_of(case, tie, upstream_branch, depth):
                if not movable[branch]:
                    continue
                trial = closed.copy()
                trial[tie] = True
                trial[branch] = False
                trial_mw = cost_mw(trial)
                if trial_mw < least_mw - _LEAST_SAVING_MW:
                    best = trial
                    least_mw = trial_mw
        if best is closed:
            return closed
        closed = best
