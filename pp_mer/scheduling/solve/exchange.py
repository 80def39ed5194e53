"""Branch exchange: moving the open points of the grid-fed feeders so that the least load must be shed."""

from typing import NamedTuple

import numpy as np
from numba import njit

from pp_mer.common.types import Array


class Loaded(NamedTuple):
    """A network with its demand."""

    ends: Array
    r: Array
    x: Array
    gain: Array  # by branch: the second end's squared voltage over the first's, at no load
    rating: Array
    p_mw: Array  # by node, net of generation
    q_mvar: Array
    min_v: Array
    grid_v: Array  # by node: the squared voltage that a grid holds there, else 0


@njit(cache=True, nogil=True)
def _shortfall(net: Loaded, closed: Array, via: Array, depth: Array) -> float:
    """Estimate the MW that ratings and voltage limits shed. Fill each fed node's branch toward the grid, and its depth."""
    ends, r, x, gain, rating, p_mw, q_mvar, min_v, grid_v = net
    n, count = len(p_mw), 0
    head, after, order = np.zeros(n, np.int64), np.zeros(2 * len(ends) + 1, np.int64), np.zeros(n, np.int64)
    p, q, v, idle = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    for b in range(len(ends)):
        for side in range(2 * closed[b]):
            after[2 * b + side + 1] = head[ends[b, side]]
            head[ends[b, side]] = 2 * b + side + 1
    for node in range(n):
        via[node], depth[node], p[node], q[node] = -1, -1, p_mw[node], q_mvar[node]
        if grid_v[node] > 0:
            order[count], depth[node], v[node], idle[node] = node, 0, grid_v[node], grid_v[node]
            count += 1
    done = 0
    while done < count:
        link = head[order[done]]
        while link:
            other = ends[(link - 1) // 2, link % 2]
            if depth[other] < 0:
                order[count], via[other], depth[other] = other, (link - 1) // 2, depth[order[done]] + 1
                count += 1
            link = after[link]
        done += 1
    shed = 0.0
    for i in range(count - 1, -1, -1):
        node, b = order[i], via[order[i]]
        if b >= 0:
            kept = min(1.0, rating[b] / (np.hypot(p[node], q[node]) + 1e-12))
            shed += abs(p[node]) * (1 - kept)
            p[node] *= kept
            q[node] *= kept
            p[ends[b, 0] + ends[b, 1] - node] += p[node]
            q[ends[b, 0] + ends[b, 1] - node] += q[node]
    for node in order[:count]:
        b = via[node]
        if b >= 0:
            parent, factor = ends[b, 0] + ends[b, 1] - node, gain[b] if ends[b, 1] == node else 1 / gain[b]
            v[node], idle[node] = factor * v[parent] - 2 * (r[b] * p[node] + x[b] * q[node]), factor * idle[parent]
            shed += max(p_mw[node], 0.0) * min(max(min_v[node] - v[node], 0.0) / max(idle[node] - v[node], 1e-9), 1.0)
    return shed


def exchanged(net: Loaded, closed: Array, movable: Array, before: Array, cost_mw: float) -> Array:
    """Swap an open ``movable`` branch for a closed one on its loop, while that pays ``cost_mw`` a change from ``before``."""
    closed, (via, depth, *scratch) = closed.astype(np.int64), np.zeros((4, len(net.p_mw)), np.int64)
    while True:
        least = _shortfall(net, closed, via, depth) + cost_mw * np.sum((closed != before) & movable)
        best = None
        for tie in np.flatnonzero(movable & (closed == 0) & (depth[net.ends] >= 0).all(axis=1)).tolist():
            ends, loop = net.ends[tie].tolist(), []
            while ends[0] != ends[1] and depth[ends].max() > 0:
                side = int(depth[ends[1]] > depth[ends[0]])
                loop.append(via[ends[side]])
                ends[side] = int(net.ends[loop[-1]].sum()) - ends[side]
            for b in (b for b in loop if movable[b]):
                closed[tie], closed[b] = 1, 0
                trial = _shortfall(net, closed, *scratch) + cost_mw * np.sum((closed != before) & movable)
                if trial < least - 1e-9:
                    least, best = trial, (tie, b)
                closed[tie], closed[b] = 0, 1
        if best is None:
            return closed > 0
        closed[best[0]], closed[best[1]] = 1, 0
