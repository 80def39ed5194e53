"""The stations that the model routes MERs to: the net's own or, if it has none, a few chosen buses."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from pp_mer.case.case import Case
from pp_mer.case.sources import Source
from pp_mer.common.arguments import listing
from pp_mer.common.types import Array, Net
from pp_mer.feeder.damage import broken_masks
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import designations

# More stations reach more load, but the routes grow with their square.
_MOST_LOAD_CENTRES = 8
_MOST_CRITICAL_BUSES = 16
_SAMPLED_LOADS = 100  # of a part, to find its centre of load; each costs one shortest-path search
_CRITICAL_EDGE = 0.01  # the least extra weight of a critical load, so that it draws a station at weight 1 too


def _weighted_demand(case: Case) -> Array:
    """Return each node's mean demand in MW, with its critical loads at their weights."""
    critical = case.feeder.critical
    extra_mw = critical.p_mw * np.maximum(critical.weight - 1, _CRITICAL_EDGE)
    return case.timeline.p_mw.mean(axis=0) + np.bincount(critical.node, extra_mw, case.feeder.n_nodes)


def _impedance_graph(case: Case, closed: Array) -> csr_array:
    """Return the closed branches as a graph whose lengths are their impedances."""
    feeder = case.feeder
    electrical = case.power_flow.electrical
    length = np.hypot(electrical.r, electrical.x)[closed] + 1e-12  # a length of 0 would read as no edge
    ends = feeder.branches.ends[closed].T.astype(np.int32)
    return csr_array((length, ends), (feeder.n_nodes, feeder.n_nodes))


def _load_centre(graph: csr_array, demand: Array, loads: Array, candidates: Array) -> int:
    """Return the candidate with the least sum of demand times impedance to these loads."""
    stride = int(np.ceil(len(loads) / _SAMPLED_LOADS))
    sample = loads[::stride]
    distance = dijkstra(graph, directed=False, indices=sample)[:, candidates]
    return int(candidates[np.argmin(demand[sample] @ distance)])


def _after_damage(feeder: Feeder, broken: Array) -> tuple[Array, Array, Array]:
    """Mark the branches that the damage leaves closed, the nodes that the grid still feeds, and the blocked ones."""
    failed, lost_grid = broken_masks(feeder, broken)
    blocked = feeder.blocked(np.flatnonzero(failed))
    closed = feeder.branches.closed & ~failed & ~blocked[feeder.branches.ends].any(axis=1)
    island = feeder.islands(closed)
    feeding = [grid.node for grid, is_lost in zip(feeder.grids, lost_grid) if not is_lost]
    return closed, np.isin(island, island[feeding]) & ~blocked, blocked


def choose_stations(case: Case, broken: Array, reachable: Array, most: int = _MOST_LOAD_CENTRES) -> list[int]:
    """Pick the centre of load of each part that the damage cuts off, the heaviest parts first."""
    closed, grid_fed, blocked = _after_damage(case.feeder, broken)
    island = case.feeder.islands(closed)
    cut_off_mw = _weighted_demand(case)
    cut_off_mw[grid_fed | blocked] = 0.0
    by_island = np.bincount(island, cut_off_mw)
    heaviest_first = np.argsort(-by_island, kind="stable")[: np.count_nonzero(by_island)]
    graph = _impedance_graph(case, closed)
    chosen: list[int] = []
    for part in heaviest_first:
        inside = island == part
        candidates = np.flatnonzero(inside[: len(reachable)] & reachable)
        if len(candidates) and len(chosen) < most:
            loads = np.flatnonzero(inside & (cut_off_mw > 0))
            chosen.append(_load_centre(graph, cut_off_mw, loads, candidates))
    return chosen


def _critical_buses(feeder: Feeder, broken: Array, reachable: Array) -> list[int]:
    """List the critical loads' nodes: first those that the damage cuts off, and the weightiest first."""
    critical = feeder.critical
    if not critical.given:
        return []
    weighted_mw = np.bincount(critical.node, critical.p_mw * critical.weight, len(reachable))
    nodes = np.flatnonzero((weighted_mw > 0) & reachable)
    _, grid_fed, _ = _after_damage(feeder, broken)
    return nodes[np.lexsort((-weighted_mw[nodes], grid_fed[nodes]))].tolist()


def reachable_buses(case: Case, mers: list[Source]) -> Array:
    """Mark the buses at which one of these MERs may connect, and to which it can drive."""
    reachable = np.zeros(len(case.feeder.bus), bool)
    for mer in mers:
        drive_h = case.travel.hours_from(mer.kind, mer.unit.node)
        reachable |= np.isfinite(drive_h + case.connect_h(mer))
    return reachable


def model_stations(
    net: Net, case: Case, broken: Array, planned: Sequence[int] = ()
) -> tuple[dict[int, int], list[str]]:
    """Return how many MERs each station takes at once, by its node; and notes. A default keeps the nodes ``planned``."""
    feeder = case.feeder
    stations = case.stations
    if stations.is_stated:
        return {int(node): int(stations.capacity[node]) for node in stations.listed if stations.sound[node]}, []
    reachable = reachable_buses(case, case.mers)
    critical = _critical_buses(feeder, broken, reachable)
    starts = [mer.unit.node for mer in case.mers if reachable[mer.unit.node]]
    starts += [node for node in planned if reachable[node]]
    nodes = list(dict.fromkeys([*choose_stations(case, broken, reachable), *critical[:_MOST_CRITICAL_BUSES], *starts]))

    where = listing(designations(net, "bus", feeder.bus[nodes]), len(nodes)) if nodes else "no bus"
    kinds = "where they stand, at critical loads, or" if critical else "where they stand or"
    notes = [f"No stations are given, so MERs connect {kinds} at the load centres of the cut-off parts: {where}."]
    if left_out := set(critical) - set(nodes):
        notes.append(
            f"{len(left_out)} less urgent critical buses are no stations, and the status and gap do not cover them. "
            "List the stations in net.mer_station to choose others."
        )
    return dict.fromkeys(nodes, len(case.mers)), notes
