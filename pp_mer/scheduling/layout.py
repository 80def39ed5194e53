"""What is left to decide in each period, once the damage has settled the rest."""

import itertools
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import networkx as nx
import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components, peel
from pp_mer.scheduling.problem import Problem, Resource

GRID = 0  # the zone that holds every connection to the upstream grid
_MOST_LOOPS = 150


@dataclass(frozen=True)
class Layout:
    """One period. An island is all that could be connected; a zone is what no decision can divide."""

    nodes: Array  # those that some source could reach
    fixed: Array  # the branches between them that are closed in any case
    decided: Array  # those that may be open or closed
    island: Array  # by node; GRID where the grid can reach
    zone: Array  # by node
    shunt: Array  # by node: complex MVA drawn while it is live
    present: list[tuple[int, int]]  # each source with each place at which it can be
    tracked: frozenset[int]  # the islands in which the model must know which zones are live
    loops: list[list[int]] | None  # branches that must not all be on; None if too many
    masters: list[tuple[int, int]]  # those of ``present`` that can hold a microgrid


def arrival(problem: Problem, source: Resource) -> Array:
    """Return the first period in which a source can be connected at each of its places."""
    vehicle, horizon = source.vehicle, problem.horizon
    if vehicle is None:
        return np.zeros(1, int)
    first = np.array([horizon.first_from(vehicle.available_h + h) for h in vehicle.first_h + vehicle.connect_h], int)
    for _ in source.places:
        first = np.minimum(first, (first[:, None] + 1 + legs(problem, source)).min(axis=0))
    return first


def legs(problem: Problem, source: Resource) -> Array:
    """Count the periods that a vehicle is away between each two of its places."""
    assert source.vehicle is not None
    hours = source.vehicle.between_h + source.vehicle.connect_h
    return np.minimum(np.ceil(hours / problem.horizon.period_h - 1e-9), problem.horizon.periods).astype(int)


@lru_cache(maxsize=256)
def _loops(edges: tuple[tuple[int, int, int, bool], ...]) -> list[list[int]] | None:
    """List the loops that are not closed in normal operation; an edge is its name, its ends, and whether it is normal."""
    ends = np.array([edge[1:3] for edge in edges], int).reshape(-1, 2)
    n = ends.max(initial=0) + 1
    graph, found = nx.Graph(), []
    for (name, a, b, normal), on_loop in zip(edges, peel(n, ends, np.zeros(n, bool))[0]):
        if a == b:
            found += [] if normal else [[name]]
        elif on_loop:  # a node in the middle keeps parallel edges apart
            graph.add_edges_from([(a, (name, normal)), ((name, normal), b)])
    cycles = list(itertools.islice(nx.simple_cycles(graph), _MOST_LOOPS + 1))
    if len(cycles) > _MOST_LOOPS:
        return None
    named = ([node for node in cycle if isinstance(node, tuple)] for cycle in cycles)
    return found + sorted(
        sorted(name for name, _ in cycle) for cycle in named if not all(normal for _, normal in cycle)
    )


def _layout(problem: Problem, down: Array, present: list[tuple[int, int]]) -> Layout:
    network, outages, sources = problem.network, problem.outages, problem.sources
    n, jobs = len(network.node), set(outages.crews.jobs.tolist()) if outages.crews else set()
    blocked = np.array([down[list(gate)].any() for gate in outages.node_gate], bool)
    usable = np.array([not down[list(gate)].any() for gate in outages.branch_gate], bool)
    choice = network.switchable | np.array([bool(jobs.intersection(gate)) for gate in outages.branch_gate], bool)
    to_grid = np.array([[0, grid.node + 1] for grid in network.grids if not blocked[grid.node]], int).reshape(-1, 2)
    island, zone = (
        components(n + 1, np.vstack([to_grid, network.ends[mask] + 1]))[1:] for mask in (usable, usable & ~choice)
    )
    formers = [(s, node) for s, node in present if sources[s].unit.forming and not blocked[node]]
    supplied = np.isin(island, [GRID, *(island[node] for _, node in formers)])
    present = [(s, node) for s, node in present if supplied[node]]
    usable &= supplied[network.ends[:, 0]]
    shunt = network.shunt.copy()
    np.add.at(shunt, network.ends[usable], network.branch_shunt[usable, None] / 2)
    # Power balance alone keeps a part with no source dead, unless something in it follows the grid or draws when idle.
    tracked = {*island[supplied & (shunt != 0) & (zone != GRID)].tolist()}
    tracked |= {int(island[node]) for s, node in present if not sources[s].unit.forming and zone[node] != GRID}
    if problem.settings.one_master or problem.settings.pickup == "section":
        tracked = set(island[supplied].tolist())
    masters, decided = [(s, node) for s, node in formers if zone[node] != GRID], np.flatnonzero(usable & choice)
    edges = [(int(b), *zone[network.ends[b]].tolist(), bool(network.normal[b])) for b in decided]
    if problem.settings.one_master:  # feeding each zone once already rules out every loop through the grid
        edges = [edge for edge in edges if GRID not in edge[1:3] or edge[1] == edge[2]]
    branches = np.flatnonzero(usable & ~choice), decided
    return Layout(
        np.flatnonzero(supplied),
        *branches,
        island,
        zone,
        shunt,
        present,
        frozenset(tracked),
        _loops(tuple(edges)),
        masters,
    )


def layouts(problem: Problem) -> list[Layout]:
    """Lay out every period. Periods that are alike share one layout."""
    back = np.array([problem.horizon.first_from(hours) for hours in problem.outages.repaired_h], int)
    arrivals: list[Any] = [arrival(problem, source) if source.places else [] for source in problem.sources]
    known: dict[tuple[bytes, int], Layout] = {}
    found = []
    for t in range(problem.horizon.periods):
        present = [
            (s, node)
            for s, source in enumerate(problem.sources)
            for node, first in zip(source.places, arrivals[s])
            if first <= t
        ]
        key = (back > t).tobytes(), len(present)
        if key not in known:
            known[key] = _layout(problem, back > t, present)
        found.append(known[key])
    return found
