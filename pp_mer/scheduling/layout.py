"""What is left to decide in each period, once the damage has settled the rest."""

import itertools
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import networkx as nx
import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components, peel
from pp_mer.scheduling.problem import SLACK_H, Network, Problem, Resource, waiting

GRID = 0  # the zone that holds every connection to the upstream grid
# Up to this many loops, each gets a row of its own, which is tight. Beyond it the model uses a weaker, compact form.
_MOST_LOOPS = 150


@dataclass(frozen=True)
class Layout:
    """One period. An island is all that could be connected; a zone is what no decision can divide."""

    grids: list[int]  # the positions of those that can feed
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


class _ZoneLink(NamedTuple):
    """A branch whose state is decided, between the zones of its two ends."""

    branch: int
    from_zone: int
    to_zone: int
    normal: bool  # closed in normal operation


def arrival(problem: Problem, source: Resource) -> Array:
    """Return the first period in which a source can be connected at each of its places."""
    vehicle = source.vehicle
    if vehicle is None:
        return np.zeros(1, int)
    first = np.array([problem.horizon.first_from(hours) for hours in vehicle.ready_h], int)
    # A place may be reached sooner by way of another, with a stay of one period there (Bellman-Ford).
    away = legs(problem, source)
    for _ in source.places:
        by_way_of = first[:, None] + 1 + away
        first = np.minimum(first, by_way_of.min(axis=0))
    return first


def legs(problem: Problem, source: Resource) -> Array:
    """Count the periods that a vehicle is away between each two of its places."""
    assert source.vehicle is not None
    hours = source.vehicle.between_h + source.vehicle.connect_h
    periods = np.ceil(hours / problem.horizon.period_h - SLACK_H)
    return np.minimum(periods, problem.horizon.periods).astype(int)


@lru_cache(maxsize=256)
def _loops(links: tuple[_ZoneLink, ...]) -> list[list[int]] | None:
    """List the branches of each loop that is not closed in normal operation; None if there are too many loops."""
    ends = np.array([(link.from_zone, link.to_zone) for link in links], int).reshape(-1, 2)
    n_zones = ends.max(initial=0) + 1
    may_be_on_loop, _ = peel(n_zones, ends, np.zeros(n_zones, bool))
    graph = nx.Graph()
    within_one_zone = []
    for link, on_loop in zip(links, may_be_on_loop):
        if link.from_zone == link.to_zone:
            if not link.normal:
                within_one_zone.append([link.branch])
        elif on_loop:
            # The link is itself a node of the graph, which keeps parallel links apart.
            graph.add_edge(link.from_zone, link)
            graph.add_edge(link, link.to_zone)
    cycles = list(itertools.islice(nx.simple_cycles(graph), _MOST_LOOPS + 1))
    if len(cycles) > _MOST_LOOPS:
        return None
    between_zones = []
    for cycle in cycles:
        on_cycle = [node for node in cycle if isinstance(node, _ZoneLink)]
        if not all(link.normal for link in on_cycle):
            between_zones.append(sorted(link.branch for link in on_cycle))
    return within_one_zone + sorted(between_zones)


def _forbidden_loops(problem: Problem, zone: Array, decided: Array) -> list[list[int]] | None:
    """List the sets of decided branches that would close a loop; None if there are too many."""
    network = problem.network
    links = []
    for branch in decided.tolist():
        from_zone, to_zone = zone[network.ends[branch]].tolist()
        leaves_grid = GRID in (from_zone, to_zone) and from_zone != to_zone
        # With one master, each zone is fed once, which already rules out every loop through the grid.
        if not (problem.settings.one_master and leaves_grid):
            links.append(_ZoneLink(branch, from_zone, to_zone, bool(network.normal[branch])))
    return _loops(tuple(links))


def _connected_parts(network: Network, branches: Array, grids: list[int]) -> Array:
    """Label the nodes by the part that the marked branches join them to. These grids count as the one part GRID."""
    # Node 0 of this graph is the upstream grid, so the model's nodes move up by one.
    to_grid = np.array([[GRID, network.grids[grid].node + 1] for grid in grids], int)
    edges = np.vstack([to_grid.reshape(-1, 2), network.ends[branches] + 1])
    return components(len(network.node) + 1, edges)[1:]


def _tracked_islands(
    problem: Problem, island: Array, zone: Array, supplied: Array, shunt: Array, present: list[tuple[int, int]]
) -> frozenset[int]:
    """Find the islands whose zones need a variable that says whether they are live."""
    if problem.settings.one_master or problem.settings.pickup == "section":
        return frozenset(island[supplied].tolist())
    # Power balance alone keeps a part with no source dead, unless something in it draws when idle or follows the grid.
    tracked = set(island[supplied & (shunt != 0) & (zone != GRID)].tolist())
    for source, node in present:
        if not problem.sources[source].unit.forming and zone[node] != GRID:
            tracked.add(int(island[node]))
    return frozenset(tracked)


def _layout(problem: Problem, begun: Array, down: Array, present: list[tuple[int, int]]) -> Layout:
    """Lay out a period in which these outages have ``begun``, and those ``down`` cannot yet be repaired."""
    network = problem.network
    outages = problem.outages
    crew_job = np.zeros(len(down), bool)
    if outages.crews is not None:
        crew_job[outages.crews.jobs] = True
    blocked = waiting(outages.node_blockers, down)
    usable = ~waiting(outages.branch_blockers, down)
    grids = np.flatnonzero(~waiting(outages.grid_blockers, down)).tolist()
    open_to_choice = network.switchable | waiting(outages.branch_blockers, crew_job & begun)
    island = _connected_parts(network, usable, grids)
    zone = _connected_parts(network, usable & ~open_to_choice, grids)

    # What neither the grid nor a grid-forming source can reach is dead, and stays out of the model.
    forming = [(source, node) for source, node in present if problem.sources[source].unit.forming and not blocked[node]]
    supplied = np.isin(island, [GRID, *(island[node] for _, node in forming)])
    present = [(source, node) for source, node in present if supplied[node]]
    usable &= supplied[network.ends[:, 0]]

    shunt = network.shunt + network.ward_mva
    np.add.at(shunt, network.ends[usable], network.branch_shunt[usable, None] / 2)
    decided = np.flatnonzero(usable & open_to_choice)
    return Layout(
        grids=grids,
        nodes=np.flatnonzero(supplied),
        fixed=np.flatnonzero(usable & ~open_to_choice),
        decided=decided,
        island=island,
        zone=zone,
        shunt=shunt,
        present=present,
        tracked=_tracked_islands(problem, island, zone, supplied, shunt, present),
        loops=_forbidden_loops(problem, zone, decided),
        masters=[(source, node) for source, node in forming if zone[node] != GRID],
    )


def _first_periods(problem: Problem) -> list[tuple[int, int, int]]:
    """List each source with each of its places, and the first period in which it can be there."""
    found = []
    for position, source in enumerate(problem.sources):
        if source.places:
            for node, first in zip(source.places, arrival(problem, source)):
                found.append((position, node, first))
    return found


def layouts(problem: Problem) -> list[Layout]:
    """Lay out every period. Periods that are alike share one layout."""
    first_periods = _first_periods(problem)
    known: dict[tuple[bytes, bytes, int], Layout] = {}
    found = []
    for period, down in enumerate(problem.outages.down(problem.horizon)):
        begun = problem.begun[period]
        present = [(source, node) for source, node, first in first_periods if first <= period]
        key = begun.tobytes(), down.tobytes(), len(present)  # the list only grows, so its length identifies it
        if key not in known:
            known[key] = _layout(problem, begun, down, present)
        found.append(known[key])
    return found
