"""Where MERs can connect: the net's own stations or, if it has none, chosen ones."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from pp_mer.common.arguments import listing
from pp_mer.common.types import Array, Net
from pp_mer.feeder.damage import broken_masks
from pp_mer.feeder.phases import check_three_phase, three_phase_buses
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.flood import flooded_buses
from pp_mer.roads.routing import Router
from pp_mer.scheduling.baseline import Baseline
from pp_mer.tables.access import completed, has_rows, names
from pp_mer.tables.checks import table

# More stations reach more load, but the routes grow with their square.
_MOST_LOAD_CENTRES = 8
_MOST_CRITICAL_BUSES = 16
_SAMPLED_LOADS = 100  # of a part, to find its centre of load; each costs one shortest-path search
_CRITICAL_EDGE = 0.01  # the least extra weight of a critical load, so that it draws a station at weight 1 too


def _weighted_demand(baseline: Baseline) -> Array:
    """Return each node's mean demand in MW, with its critical loads at their weights."""
    critical = baseline.feeder.critical
    extra_mw = critical.p_mw * np.maximum(critical.weight - 1, _CRITICAL_EDGE)
    return baseline.timeline.p_mw.mean(axis=0) + np.bincount(critical.node, extra_mw, baseline.feeder.n_nodes)


def _impedance_graph(baseline: Baseline, closed: Array) -> csr_array:
    """Return the closed branches as a graph whose lengths are their impedances."""
    feeder = baseline.feeder
    electrical = baseline.power_flow.electrical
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


def choose_stations(baseline: Baseline, broken: Array, reachable: Array, most: int = _MOST_LOAD_CENTRES) -> list[int]:
    """Pick the centre of load of each part that the damage cuts off, the heaviest parts first."""
    closed, grid_fed, blocked = _after_damage(baseline.feeder, broken)
    island = baseline.feeder.islands(closed)
    cut_off_mw = _weighted_demand(baseline)
    cut_off_mw[grid_fed | blocked] = 0.0
    by_island = np.bincount(island, cut_off_mw)
    heaviest_first = np.argsort(-by_island, kind="stable")[: np.count_nonzero(by_island)]
    graph = _impedance_graph(baseline, closed)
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


def connectable_buses(net: Net, feeder: Feeder) -> Array:
    """Mark by position in ``net.bus`` the buses at which a MER could connect."""
    return feeder.active[: len(feeder.bus)] & three_phase_buses(net) & ~flooded_buses(net)


def stated_stations(net: Net, feeder: Feeder) -> pd.DataFrame:
    """Return the net's own stations that can be used, each with its ``node``."""
    stations = table(net, "mer_station")
    check_three_phase(net, stations["bus"], "mer_station")
    nodes = feeder.bus.get_indexer(stations["bus"])
    return stations.assign(node=nodes)[connectable_buses(net, feeder)[nodes]]


def read_stations(net: Net, baseline: Baseline, broken: Array, starts: Array) -> tuple[pd.DataFrame, list[str]]:
    """Return the stations with their ``node``, and notes. ``starts`` are the nodes at which the MERs stand."""
    feeder = baseline.feeder
    if has_rows(net, "mer_station"):
        return stated_stations(net, feeder), []
    drive_h = Router(net).matrix(starts, np.arange(len(feeder.bus)), "time")
    connectable = connectable_buses(net, feeder)
    reachable = connectable & np.isfinite(drive_h).any(axis=0)
    critical = _critical_buses(feeder, broken, reachable)
    chosen = [
        *choose_stations(baseline, broken, reachable),
        *critical[:_MOST_CRITICAL_BUSES],
        *starts[connectable[starts]],
    ]
    nodes = pd.unique(np.array(chosen, int))
    stations = pd.DataFrame({"bus": feeder.bus[nodes], "capacity": len(starts), "node": nodes})

    where = listing(names(net, "bus", stations["bus"]), len(nodes)) if len(nodes) else "no bus"
    kinds = "where they stand, at critical loads, or" if critical else "where they stand or"
    notes = [f"No stations are given, so MERs connect {kinds} at the load centres of the cut-off parts: {where}."]
    if left_out := set(critical) - set(nodes):
        notes.append(
            f"{len(left_out)} less urgent critical buses are no stations, and the status and gap do not cover them. "
            "List the stations in net.mer_station to choose others."
        )
    return completed("mer_station", stations), notes
