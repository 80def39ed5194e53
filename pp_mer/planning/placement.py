"""Where a given fleet should wait."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pp_mer.common.arguments import number, whole, within_limit
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.graph import peel
from pp_mer.feeder.supply import Curtailed, curtail
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.sampling import given_or_sampled
from pp_mer.hazard.scenarios import Scenarios, resolve
from pp_mer.planning.islands import IslandTable, island_table, recovered
from pp_mer.planning.search import best_sites
from pp_mer.roads.routing import Router
from pp_mer.tables.access import has_rows, names

MOST_SITES = 600
_SCREENING_SCENARIOS = 500


@dataclass(frozen=True)
class Siting:
    """A net and its scenarios, ready for placement."""

    feeder: Feeder
    bare: Curtailed  # without MERs
    chance: Array
    table: IslandTable
    depot: int  # the node that MERs come from
    router: Router
    depot_km: Array  # by bus
    notes: list[str]

    @property
    def n_sites(self) -> int:
        return int(self.table.room.sum())

    def count(self, name: str, n_mers: int) -> int:
        """Check that there are sites for so many MERs."""
        n = whole(name, n_mers)
        if n > self.n_sites:
            raise InputError(
                f"{name} is {n}, but there are only {self.n_sites} candidate sites in net.bus, and each takes one MER. "
                f"Lower {name}, or name more candidates."
            )
        within_limit("MERs", n)
        return n

    def by_bus(self, groups: Array, sizes_mw: Array) -> dict[int, float]:
        """Name a placement by bus."""
        return dict(sorted(zip(self.feeder.bus[self.table.nodes(groups)].tolist(), sizes_mw.tolist())))


def _screened(feeder: Feeder, outages: tuple[Array, Array, Array], sites: Array) -> Array:
    """Keep the critical buses and the junctions between them; if those are still too many, the most useful."""
    branches, critical = feeder.branches, np.isin(np.arange(feeder.n_nodes), feeder.critical.node)
    edges, keep = branches.ends[branches.closed | branches.tie], critical.copy()
    keep[[grid.node for grid in feeder.grids]] = True
    degree = np.bincount(edges[peel(feeder.n_nodes, edges, keep)[0]].ravel(), minlength=feeder.n_nodes)
    if (telling := critical[sites] | (degree[sites] > 2)).sum() >= 20:
        sites = sites[telling]
    if len(sites) <= MOST_SITES:
        return sites
    breaks, bits, chance = outages
    rows = np.argsort(-chance, kind="stable")[:_SCREENING_SCENARIOS]
    table = island_table(feeder, (breaks, bits[rows], chance[rows]), sites, 0.0)
    gains, score = recovered(table.needs, np.full(len(table.needs.chance), np.inf)), np.zeros(feeder.n_nodes)
    for group, nodes in enumerate(table.groups):
        score[nodes[0]] = gains[table.islands_of(group)].sum()
    # Neighbours duplicate each other, so a site that beats its neighbours goes before all that do not.
    rival = np.zeros(feeder.n_nodes)
    np.maximum.at(rival, edges.ravel(), score[edges[:, ::-1].ravel()])
    peak = (score >= rival) & (score > 0)
    return sites[np.sort(np.lexsort((-score[sites], ~peak[sites]))[:MOST_SITES])]


def read_siting(
    net: Net,
    scenarios: Scenarios | None,
    candidates: Iterable[int] | None = None,
    depot: int | None = None,
    isolation: str | None = None,
    ties: str | None = None,
) -> Siting:
    """Choose the candidate sites, and collect the islands that they lie in."""
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    outages, notes, router = resolve(net, feeder, given_or_sampled(net, scenarios)), list(feeder.notes), Router(net)
    buses = np.arange(len(feeder.bus))
    sites = buses[feeder.active[buses]] if candidates is None else np.unique(feeder.nodes(candidates, "candidates"))
    start = _depot(net, feeder) if depot is None else int(feeder.nodes([depot], "depot")[0])
    depot_km = router.matrix(np.array([start]), buses, "length")[0]
    if depot is None:
        notes.append(f"The depot is taken to be at {names(net, 'bus', [feeder.bus[start]])[0]}.")
    if has_rows(net, "road_edge") and (cut := np.isinf(depot_km[sites])).any():
        notes.append(
            f"No road leads from the depot at bus {feeder.bus[start]} to {cut.sum()} of the buses, so no MER waits there."
        )
        sites = sites[~cut]
    if candidates is None and len(sites) > MOST_SITES:
        sites = _screened(feeder, outages, sites)
        notes.append(
            f"The net is large, so sites are sought among {len(sites)} screened buses. `candidates` names others."
        )
    if not len(sites):
        raise InputError("There is no candidate site that a road leads to. Name more candidates, or open roads.")
    # Of sites that serve alike, prefer the one with the most critical load, then the nearest.
    need = np.bincount(feeder.critical.node, feeder.critical.p_mw * feeder.critical.weight, feeder.n_nodes)
    sites, bare = sites[np.lexsort((depot_km[sites], -need[sites]))], curtail(feeder, *outages)
    table = island_table(feeder, outages, sites, float(outages[2] @ bare.weighted_mw))
    return Siting(feeder, bare, outages[2], table, start, router, depot_km, notes)


def _depot(net: Net, feeder: Feeder) -> int:
    """Return the substation's node or, if no road leads there, the nearest along the branches that has one."""
    nodes = np.array([grid.node for grid in feeder.grids])
    if has_rows(net, "road_edge") and has_rows(net, "road_access"):
        served, ends = np.flatnonzero(feeder.bus.isin(net.road_access["bus"])), feeder.branches.ends
        while not np.isin(nodes, served).any():
            wider = np.union1d(nodes, ends[np.isin(ends, nodes).any(axis=1)])
            nodes = wider if len(wider) > len(nodes) else served
        nodes = nodes[np.isin(nodes, served)]
    return int(nodes[0])


def place_mers(
    net: Net,
    scenarios: Scenarios | None,
    n_mers: int,
    total_p_mw: float,
    *,
    candidates: Iterable[int] | None = None,
    time_limit_s: float = 60.0,
    isolation: str | None = None,
    ties: str | None = None,
) -> Summary:
    """Find the distinct buses at which ``n_mers`` equal units of ``total_p_mw`` MW in all leave the least ELC.

    Parameters
    ----------
    candidates
        The buses to choose from. By default all that a road leads to; on a large net, 600 screened ones.
    time_limit_s : float
        Seconds for the proof. After them, or on Ctrl-C, the best placement so far is returned.
    isolation, ties
        Override the net's options; see :func:`set_options`.

    Returns
    -------
    Summary
        ``mers`` (``{bus: p_mw}``), ``elc_mw``, ``bound_mw`` (no placement leaves less), ``gap``, and ``optimal``,
        which says whether the answer is proven.
    """
    total, limit = number("total_p_mw", total_p_mw, strict=True), number("time_limit_s", time_limit_s)
    siting = read_siting(net, scenarios, candidates, None, isolation, ties)
    n, base = siting.count("n_mers", n_mers), siting.table.base_mw
    found = best_sites(siting.table, n, total / n, deadline=time.monotonic() + limit)
    elc, bound = max(base - found.gain_mw, 0.0), max(base - found.bound_mw, 0.0)
    return Summary(
        status="optimal" if found.proven else "feasible",
        optimal=found.proven,
        gap=(elc - bound) / elc if elc else 0.0,
        mers=siting.by_bus(found.groups, np.full(n, total / n)),
        elc_mw=elc,
        bound_mw=bound,
        elc_without_mers_mw=base,
        notes=siting.notes,
    )
