"""Dijkstra on a net's roads, or along its lines where it has none."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numba import njit

from pp_mer.common.arguments import choice, counted
from pp_mer.common.parallel import threaded
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import read_topology
from pp_mer.tables.access import has_rows, values
from pp_mer.tables.anchors import check_anchors
from pp_mer.tables.checks import option, table

NO_ROADS = "The net has no roads, so distance runs along the lines."


@njit(cache=True, nogil=True)
def _settle(
    first: Array, head: Array, cost: Array, source: int, wanted: Array, left: int, best: Array, via: Array
) -> None:
    keys, nodes, size = np.empty(len(head) + 1), np.empty(len(head) + 1, np.int64), 1  # a binary heap
    best[source], keys[0], nodes[0] = 0.0, 0.0, source
    while size and left:
        reached, node = keys[0], nodes[0]
        size -= 1
        hole = 0
        while 2 * hole + 1 < size:
            child = 2 * hole + 1
            child += keys[child + 1] < keys[child]
            if keys[child] >= keys[size]:
                break
            keys[hole], nodes[hole], hole = keys[child], nodes[child], child
        keys[hole], nodes[hole] = keys[size], nodes[size]
        if reached > best[node]:
            continue
        left -= wanted[node]
        for arc in range(first[node], first[node + 1]):
            total = reached + cost[arc]
            if total < best[head[arc]]:
                best[head[arc]], via[head[arc]], hole = total, arc, size
                while hole and keys[(hole - 1) // 2] > total:
                    keys[hole], nodes[hole], hole = keys[(hole - 1) // 2], nodes[(hole - 1) // 2], (hole - 1) // 2
                keys[hole], nodes[hole] = total, head[arc]
                size += 1


def _dijkstra(first: Array, head: Array, cost: Array, source: int, targets: Array) -> tuple[Array, Array]:
    """Return each node's cost and the arc that it is reached by. Stop once all targets are settled."""
    best, via, wanted = np.full(len(first) - 1, np.inf), np.full(len(first) - 1, -1), np.zeros(len(first) - 1, bool)
    wanted[targets] = True
    _settle(first, head, cost, int(source), wanted, int(wanted.sum()), best, via)
    return best, via


class Router:
    """Shortest routes between buses, which are given by position."""

    def __init__(self, net: Net) -> None:
        self.on_roads = has_rows(net, "road_edge")
        if self.on_roads:
            check_anchors(net)
            edges, access, nodes = table(net, "road_edge"), table(net, "road_access"), net.road_node.index
            ends = np.column_stack([nodes.get_indexer(edges[key]) for key in ("from_node", "to_node")])
            km, usable, both = edges["length_km"].to_numpy(), ~edges["closed"].to_numpy(), ~edges["oneway"].to_numpy()
            hours = km / edges["speed_km_per_h"].to_numpy() * edges["congestion"].to_numpy()
            self._stop, n = np.full(len(net.bus), -1), len(nodes)
            self._stop[net.bus.index.get_indexer(access["bus"])] = nodes.get_indexer(access["node"])
        else:
            active, branches, _ = read_topology(net)
            ends, km = branches.ends, np.zeros(len(branches))
            km[: len(net.line)] = np.maximum(values(net.line, "length_km", 0.0), 0.0)
            hours, usable, both = km / option(net, "speed_km_per_h"), np.ones(len(km), bool), np.ones(len(km), bool)
            self._stop, n = np.arange(len(net.bus)), len(active)
        edge = np.concatenate([np.flatnonzero(usable), np.flatnonzero(usable & both)])
        backward = (np.arange(len(edge)) >= usable.sum()).astype(int)
        order = np.argsort(ends[edge, backward], kind="stable")
        self._edge, self._backward = edge[order], backward[order]
        self._tail, self._head = ends[self._edge, self._backward], ends[self._edge, 1 - self._backward]
        self._first = np.searchsorted(self._tail, np.arange(n + 1))
        self._cost = {"length": km[self._edge], "time": hours[self._edge]}

    def matrix(self, starts: Array, ends: Array, weight: str) -> Array:
        """Return km (``"length"``) or hours (``"time"``) for each pair; inf where no road leads."""
        cost, stops = self._cost[choice("weight", weight, self._cost)], self._stop[ends]

        def row(source: int) -> Array:
            if source < 0:
                return np.full(len(stops), np.inf)
            best = _dijkstra(self._first, self._head, cost, source, stops[stops >= 0])[0]
            return np.where(stops >= 0, best[stops], np.inf)

        sources, inverse = np.unique(self._stop[starts], return_inverse=True)
        found = np.array(list(threaded(row, sources.tolist()))).reshape(len(sources), len(stops))[inverse]
        found[np.asarray(starts)[:, None] == np.asarray(ends)] = 0.0
        return found

    def route(self, start: int, end: int, weight: str) -> tuple[list[tuple[int, bool]], float, float] | None:
        """Return the edges in order, each with whether it is driven backward, then km and hours; None if no way leads."""
        source, node, cost = self._stop[start], self._stop[end], self._cost[choice("weight", weight, self._cost)]
        if min(source, node) < 0:
            return ([], 0.0, 0.0) if start == end else None
        best, via = _dijkstra(self._first, self._head, cost, source, np.array([node]))
        if np.isinf(best[node]):
            return None
        arcs: list[int] = []
        while node != source:
            arcs.append(via[node])
            node = self._tail[via[node]]
        steps = [(int(self._edge[arc]), bool(self._backward[arc])) for arc in reversed(arcs)]
        return steps, float(self._cost["length"][arcs].sum()), float(self._cost["time"][arcs].sum())


def positions(net: Net, buses: Any, what: str) -> Array:
    """Find buses by their index labels."""
    labels = np.array(list(buses) if isinstance(buses, Iterable) else [buses], object)
    found = net.bus.index.get_indexer(labels)
    if (found < 0).any():
        raise InputError(f"{what}: no {counted('bus', labels[found < 0])} in net.bus. Use the labels of net.bus.index.")
    return found


def travel_hours(net: Net, router: Router, starts: Array, ends: Array, kind: str) -> Array:
    """Return the driving hours of one kind of vehicle: from ``net.travel_time`` where it says, else by road."""
    hours, stated = router.matrix(starts, ends, "time"), table(net, "travel_time")
    for rows in (stated[stated["type"].isna()], stated[stated["type"] == kind]):
        a, b = (net.bus.index.get_indexer(rows[key]) for key in ("from_bus", "to_bus"))
        for froms, tos in ((b, a), (a, b)):
            for start, end, time_h in zip(froms, tos, rows["time_h"]):
                hours[np.ix_(starts == start, ends == end)] = time_h
    return hours


def road_matrix(
    net: Net, from_buses: Iterable[int], to_buses: Iterable[int] | None = None, *, weight: str = "length"
) -> pd.DataFrame:
    """Tabulate the shortest routes between buses: km by ``weight="length"``, hours by ``"time"``.

    Rows are the starts; the columns are ``to_buses``, by default the same. inf means that no open road leads there.
    With no roads attached, routes run along the lines.
    """
    router, starts = Router(net), positions(net, from_buses, "from_buses")
    ends = starts if to_buses is None else positions(net, to_buses, "to_buses")
    return pd.DataFrame(router.matrix(starts, ends, weight), net.bus.index[starts], net.bus.index[ends])


def road_distances(net: Net, from_bus: int, *, weight: str = "length") -> pd.Series:
    """Return the road distance in km from one bus to each; inf where no road leads.

    ``weight="time"`` gives the hours of the fastest routes instead. With no roads attached, routes run along the lines.
    """
    found = Router(net).matrix(positions(net, [from_bus], "from_bus"), np.arange(len(net.bus)), weight)[0]
    return pd.Series(found, net.bus.index, name="distance_km" if weight == "length" else "time_h")
