"""Small graph routines on edge arrays."""

import numpy as np
from numba import njit
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from pp_mer.common.types import Array


@njit(cache=True, nogil=True)
def root_of(parent: Array, node: int) -> int:
    """Find a node's root in a union-find forest, halving the path."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@njit(cache=True, nogil=True)
def join(parent: Array, a: int, b: int) -> bool:
    """Unite two nodes' sets under the lower root, and tell whether they were apart."""
    a = root_of(parent, a)
    b = root_of(parent, b)
    parent[max(a, b)] = min(a, b)
    return a != b


@njit(cache=True, nogil=True)
def _kruskal(parent: Array, edges: Array, taken: Array) -> None:
    for edge in range(len(edges)):
        taken[edge] = join(parent, edges[edge, 0], edges[edge, 1])
    for node in range(len(parent)):
        parent[node] = parent[parent[node]]


def kruskal(n: int, edges: Array) -> tuple[Array, Array]:
    """Take edges in order. Return each node's lowest connected node, and the edges that closed no loop."""
    parent = np.arange(n, dtype=np.int64)
    taken = np.empty(len(edges), bool)
    _kruskal(parent, np.ascontiguousarray(edges, np.int64).reshape(-1, 2), taken)
    return parent, taken


def components(n: int, edges: Array) -> Array:
    """Label each of ``n`` nodes by the lowest node that ``edges`` connect it to."""
    return kruskal(n, edges)[0]


def sparse_graph(n: int, edges: Array, weights: Array | None = None) -> coo_array:
    """Return the graph of so many vertices with these edges."""
    first, second = edges.T.astype(np.int32)
    return coo_array((np.ones(len(edges)) if weights is None else weights, (first, second)), (n, n)).tocsr()


def nearest_value_by_edge(n: int, edges: Array, closed: Array, nodes: Array, values: Array) -> Array:
    """Spread the values of some of ``n`` nodes over the edges, as for a map.

    A node with no value takes that of the nearest along the ``closed`` edges. An edge gets the larger of its ends', or NaN.
    """
    by_node = np.full(n + 1, np.nan)  # the last stands for no node at all
    by_node[nodes] = values
    graph = sparse_graph(n, edges[closed])
    _, _, nearest = dijkstra(graph, False, np.unique(nodes), return_predecessors=True, min_only=True)
    return np.fmax(*by_node[np.maximum(nearest, -1)][edges.T])


def peel(n: int, edges: Array, keep: Array) -> tuple[Array, Array]:
    """Strip the trees that dangle from a graph and hold no node marked ``keep``.

    Return the edges that remain, and for each node the remaining node that it hung from, or itself.
    """
    alive = np.ones(len(edges), bool)
    rounds = []  # the leaves that each round strips, and the nodes that they hung from
    while True:
        leaf = (np.bincount(edges[alive].ravel(), minlength=n) == 1) & ~keep
        cut = np.flatnonzero(alive & leaf[edges].any(axis=1))
        if not len(cut):
            break
        side = leaf[edges[cut, 1]].astype(int)
        rounds.append((edges[cut, side], edges[cut, 1 - side]))
        alive[cut] = False
    anchor = np.arange(n)
    for child, parent in reversed(rounds):
        anchor[child] = anchor[parent]
    return alive, anchor


def looped(n: int, edges: Array) -> Array:
    """Mark the edges that lie on a loop."""
    import networkx as nx

    on_loop = peel(n, edges, np.zeros(n, bool))[0]
    graph = nx.MultiGraph(edges[on_loop].tolist())
    bridges = {frozenset(pair) for pair in nx.bridges(graph)}
    on_loop[on_loop] = [frozenset(pair) not in bridges for pair in edges[on_loop].tolist()]
    return on_loop
