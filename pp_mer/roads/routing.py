"""Dijkstra on a net's roads, or along its lines where it has none."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numba import njit
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pp_mer.common.arguments import choice, counted
from pp_mer.common.parallel import threaded
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import read_topology
from pp_mer.hazard.flood import flooded_buses, has_flood
from pp_mer.tables.access import has_rows, values
from pp_mer.tables.anchors import check_anchors
from pp_mer.tables.checks import option, table

NO_ROADS = "The net has no roads, so distance runs along the lines."


class _Roads(NamedTuple):
    """The edges that routes may use: the net's roads, or its branches."""

    ends: Array  # (edges, 2), by position of the node
    km: Array
    hours: Array
    is_open: Array
    two_way: Array
    n_nodes: int
    node_of_bus: Array  # -1 for a bus with no road


def _read_roads(net: Net, dry: bool) -> _Roads:
    check_anchors(net)
    edges = table(net, "road_edge")
    access = table(net, "road_access")
    nodes = net.road_node.index
    km = edges["length_km"].to_numpy()
    is_open = ~edges["closed"].to_numpy()
    if dry:
        is_open |= edges["flooded"].to_numpy()
    node_of_bus = np.full(len(net.bus), -1)
    node_of_bus[net.bus.index.get_indexer(access["bus"])] = nodes.get_indexer(access["node"])
    return _Roads(
        ends=np.column_stack([nodes.get_indexer(edges["from_node"]), nodes.get_indexer(edges["to_node"])]),
        km=km,
        hours=km / edges["speed_km_per_h"].to_numpy() * edges["congestion"].to_numpy(),
        is_open=is_open,
        two_way=~edges["oneway"].to_numpy(),
        n_nodes=len(nodes),
        node_of_bus=node_of_bus,
    )


def _roads_along_lines(net: Net) -> _Roads:
    """Take every branch for an open two-way road. The lines come first; the other branches have no length."""
    active, branches, _ = read_topology(net)
    km = np.zeros(len(branches))
    km[: len(net.line)] = np.maximum(values(net.line, "length_km", 0.0), 0.0)
    return _Roads(
        ends=branches.ends,
        km=km,
        hours=km / option(net, "speed_km_per_h"),
        is_open=np.ones(len(km), bool),
        two_way=np.ones(len(km), bool),
        n_nodes=len(active),
        node_of_bus=np.arange(len(net.bus)),
    )


@njit(cache=True, nogil=True, inline="always")
def _heap_drop_top(keys: Array, nodes: Array, size: int) -> None:
    """Remove the least entry of a binary heap, which leaves ``size`` of them. The last entry sinks from the top."""
    hole = 0
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        child += keys[child + 1] < keys[child]  # the lesser child, with no branch for the processor to mispredict
        if keys[child] >= keys[size]:
            break
        keys[hole] = keys[child]
        nodes[hole] = nodes[child]
        hole = child
    keys[hole] = keys[size]
    nodes[hole] = nodes[size]


@njit(cache=True, nogil=True, inline="always")
def _heap_push(keys: Array, nodes: Array, size: int, key: float, node: int) -> None:
    """Add an entry to a binary heap that has ``size`` of them."""
    hole = size
    while hole and keys[(hole - 1) // 2] > key:
        parent = (hole - 1) // 2
        keys[hole] = keys[parent]
        nodes[hole] = nodes[parent]
        hole = parent
    keys[hole] = key
    nodes[hole] = node


@njit(cache=True, nogil=True)
def _settle(
    first: Array, head: Array, cost: Array, source: int, is_target: Array, targets_left: int, best: Array, via: Array
) -> None:
    """Fill ``best`` and ``via`` outward from the source. SciPy's Dijkstra cannot stop at the last target."""
    keys = np.empty(len(head) + 1)  # each arc enters the heap at most once
    nodes = np.empty(len(head) + 1, np.int64)
    best[source] = 0.0
    keys[0] = 0.0
    nodes[0] = source
    size = 1
    while size and targets_left:
        reached = keys[0]
        node = nodes[0]
        size -= 1
        _heap_drop_top(keys, nodes, size)
        if reached > best[node]:  # a better way was found after this entry was made
            continue
        targets_left -= is_target[node]
        for arc in range(first[node], first[node + 1]):
            total = reached + cost[arc]
            if total < best[head[arc]]:
                best[head[arc]] = total
                via[head[arc]] = arc
                _heap_push(keys, nodes, size, total, head[arc])
                size += 1


def _dijkstra(first: Array, head: Array, cost: Array, source: int, targets: Array) -> tuple[Array, Array]:
    """Return each node's cost and the arc that it is reached by. Stop once all targets are settled."""
    n_nodes = len(first) - 1
    best = np.full(n_nodes, np.inf)
    via = np.full(n_nodes, -1)
    is_target = np.zeros(n_nodes, bool)
    is_target[targets] = True
    _settle(first, head, cost, int(source), is_target, int(is_target.sum()), best, via)
    return best, via


class Router:
    """Shortest routes between buses, which are given by position.

    With ``dry``, the roads that a flood closed are open: the water has not come yet, or has gone.
    With ``along_lines``, the lines stand in for the roads even if the net has some.
    """

    def __init__(self, net: Net, *, dry: bool = False, along_lines: bool = False) -> None:
        self.on_roads = has_rows(net, "road_edge") and not along_lines
        roads = _read_roads(net, dry) if self.on_roads else _roads_along_lines(net)
        self._node_of_bus = roads.node_of_bus
        # An arc is one direction of an open edge. Those that leave node i are first[i]:first[i + 1].
        forward_edges = np.flatnonzero(roads.is_open)
        backward_edges = np.flatnonzero(roads.is_open & roads.two_way)
        edge = np.concatenate([forward_edges, backward_edges])
        backward = np.repeat([0, 1], [len(forward_edges), len(backward_edges)])
        order = np.argsort(roads.ends[edge, backward], kind="stable")
        self._edge = edge[order]
        self._backward = backward[order]
        self._tail = roads.ends[self._edge, self._backward]
        self._head = roads.ends[self._edge, 1 - self._backward]
        self._first = np.searchsorted(self._tail, np.arange(roads.n_nodes + 1))
        self._cost = {"length": roads.km[self._edge], "time": roads.hours[self._edge]}

    def matrix(self, starts: Array, ends: Array, weight: str) -> Array:
        """Return km (``"length"``) or hours (``"time"``) for each pair; inf where no road leads."""
        cost = self._cost[choice("weight", weight, self._cost)]
        targets = self._node_of_bus[ends]
        on_road = targets >= 0

        def row(source: int) -> Array:
            if source < 0:
                return np.full(len(targets), np.inf)
            best, _ = _dijkstra(self._first, self._head, cost, source, targets[on_road])
            return np.where(on_road, best[targets], np.inf)

        sources, source_of_start = np.unique(self._node_of_bus[starts], return_inverse=True)
        by_source = np.array(list(threaded(row, sources.tolist()))).reshape(len(sources), len(targets))
        found = by_source[source_of_start]
        found[np.asarray(starts)[:, None] == np.asarray(ends)] = 0.0  # staying at a bus needs no road
        return found

    def parts(self) -> Array:
        """Label the buses so that those with one label all reach each other. -1 marks a bus with no road."""
        n_nodes = len(self._first) - 1
        arcs = np.array([self._tail, self._head], np.int32)
        graph = coo_array((np.ones(len(self._tail)), arcs), (n_nodes, n_nodes))
        _, part_of_node = connected_components(graph, connection="strong")
        return np.where(self._node_of_bus >= 0, part_of_node[self._node_of_bus], -1)

    def route(self, start: int, end: int, weight: str) -> tuple[list[tuple[int, bool]], float, float] | None:
        """Return the edges in order, each with whether it is driven backward, then km and hours; None if no way leads."""
        source = self._node_of_bus[start]
        target = self._node_of_bus[end]
        cost = self._cost[choice("weight", weight, self._cost)]
        if source < 0 or target < 0:
            return ([], 0.0, 0.0) if start == end else None
        best, via = _dijkstra(self._first, self._head, cost, source, np.array([target]))
        if np.isinf(best[target]):
            return None
        arcs: list[int] = []  # from the target back to the source
        node = target
        while node != source:
            arcs.append(via[node])
            node = self._tail[via[node]]
        steps = [(int(self._edge[arc]), bool(self._backward[arc])) for arc in reversed(arcs)]
        return steps, float(self._cost["length"][arcs].sum()), float(self._cost["time"][arcs].sum())


def high_ground(net: Net, start: int) -> int:
    """Return the bus to which vehicles at ``start`` withdraw before the net's flood comes; both by position.

    The water divides the roads into parts. It is the nearest dry bus of the part with the most weighted critical load
    or, of equals, the most buses. With no flood, they stay where they are.
    """
    if not has_flood(net):
        return start
    part = Router(net).parts()
    hours = Router(net, dry=True).matrix(np.array([start]), np.arange(len(part)), "time")[0]
    usable = ~flooded_buses(net) & values(net.bus, "in_service", True) & (part >= 0) & np.isfinite(hours)
    if not usable.any():
        return start
    critical = table(net, "critical_load")
    weighted_mw = np.bincount(
        net.bus.index.get_indexer(critical["bus"]), critical["p_mw"] * critical["weight"], len(part)
    )
    best_part = np.lexsort((np.bincount(part[usable]), np.bincount(part[usable], weighted_mw[usable])))[-1]
    refuges = np.flatnonzero(usable & (part == best_part))
    return start if start in refuges else int(refuges[hours[refuges].argmin()])


def positions(net: Net, buses: Any, what: str) -> Array:
    """Find buses by their index labels."""
    labels = np.array(list(buses) if isinstance(buses, Iterable) else [buses], object)
    found = net.bus.index.get_indexer(labels)
    if (found < 0).any():
        raise InputError(f"{what}: no {counted('bus', labels[found < 0])} in net.bus. Use the labels of net.bus.index.")
    return found


def road_matrix(
    net: Net, from_buses: Iterable[int], to_buses: Iterable[int] | None = None, *, weight: str = "length"
) -> pd.DataFrame:
    """Tabulate the shortest or fastest routes between buses.

    Parameters
    ----------
    net : pandapowerNet
        The net. With no roads attached, routes run along the lines.
    from_buses : iterable of int
        The starts, as index labels of ``net.bus``.
    to_buses : iterable of int, optional
        The ends; by default the same buses.
    weight : {"length", "time"}
        ``"length"`` gives the km of the shortest routes, ``"time"`` the hours of the fastest.

    Returns
    -------
    DataFrame
        km or hours, with a row for each start and a column for each end. inf means that no open road leads there.
    """
    router = Router(net)
    starts = positions(net, from_buses, "from_buses")
    ends = starts if to_buses is None else positions(net, to_buses, "to_buses")
    return pd.DataFrame(router.matrix(starts, ends, weight), net.bus.index[starts], net.bus.index[ends])


def road_distances(net: Net, from_bus: int, *, weight: str = "length") -> pd.Series:
    """Return the road distance, or the driving time, from one bus to each.

    Parameters
    ----------
    net : pandapowerNet
        The net. With no roads attached, routes run along the lines.
    from_bus : int
        The start, as an index label of ``net.bus``.
    weight : {"length", "time"}
        ``"length"`` gives the km of the shortest routes, ``"time"`` the hours of the fastest.

    Returns
    -------
    Series
        ``distance_km`` or ``time_h`` on the index of ``net.bus``. inf means that no open road leads there.
    """
    found = Router(net).matrix(positions(net, [from_bus], "from_bus"), np.arange(len(net.bus)), weight)[0]
    return pd.Series(found, net.bus.index, name="distance_km" if weight == "length" else "time_h")
