"""Where a given fleet should wait."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_mer.case.travel import Travel
from pp_mer.common.arguments import number, whole, within_limit
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError, LimitError
from pp_mer.feeder.graph import peel
from pp_mer.feeder.outages import contract
from pp_mer.feeder.supply import Curtailed, curtail, island_capacity
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.sampling import given_or_sampled
from pp_mer.hazard.scenarios import ResolvedScenarios, Scenarios, resolve
from pp_mer.planning.islands import IslandTable, island_table
from pp_mer.planning.search import PRECISION, Placement, best_sites
from pp_mer.planning.sites import read_depot, read_sites

logger = logging.getLogger(__name__)

# Of the sites that some outage tells apart. More may hold a better one, but the island table and each bound grow.
MOST_SITES = 600
_FEWEST_SITES = 20  # a screen that leaves fewer would leave a fleet too little choice, and is skipped
_SCREENING_SCENARIOS = 500  # more rank the sites more surely, but screening sees every bus and so is slow


@dataclass(frozen=True)
class Siting:
    """A net and its scenarios, ready for placement."""

    feeder: Feeder
    without_mers: Curtailed
    probability: Array  # by scenario
    table: IslandTable
    depot: int  # the node that MERs come from
    travel: Travel
    depot_km: Array  # by bus
    exact: bool  # the table has every candidate site; else they were screened
    notes: list[str]

    @property
    def n_sites(self) -> int:
        return int(self.table.sites_per_group.sum())

    def checked_count(self, n_mers: int) -> int:
        """Check that there are sites for so many MERs."""
        n = whole("n_mers", n_mers)
        if n > self.n_sites:
            raise InputError(
                f"n_mers is {n}, but there are only {self.n_sites} candidate sites in net.bus, and each takes one MER. "
                "Lower n_mers, or name more candidates."
            )
        within_limit("MERs", n)
        return n

    def best_sites(self, n: int, unit_mw: float, **options: Any) -> Placement:
        """Place ``n`` equal units, as ``search.best_sites`` does. The bound and the proof cover every candidate."""
        placement = best_sites(self.table, n, unit_mw, **options)
        if self.exact:
            return placement
        bound_mw = max(self._most_gain_mw(n * unit_mw), placement.gain_mw)
        proven = bound_mw - placement.gain_mw <= PRECISION * self.table.elc_without_mers_mw
        return placement._replace(bound_mw=bound_mw, proven=bool(proven))

    def _most_gain_mw(self, total_mw: float) -> float:
        """Bound what MERs recover wherever they wait: as if, in each scenario, all fed the weightiest load.

        They may also let the generation run that needs a source to follow.
        """
        _, _, following_mw = island_capacity(self.feeder)
        most_mw = self.feeder.critical.weight.max() * (total_mw + following_mw.sum())
        return float(self.probability @ np.minimum(self.without_mers.weighted_mw, most_mw))

    def buses(self, groups: Array) -> list[int]:
        """Name the sites of a placement by bus, in rising order."""
        return sorted(self.feeder.bus[self.table.nodes(groups)].tolist())


def _critical_buses_and_junctions(feeder: Feeder, edges: Array) -> Array:
    """Mark the critical nodes, and the forks of the paths that join them to each other and to the grid."""
    critical = np.isin(np.arange(feeder.n_nodes), feeder.critical.node)
    terminals = critical.copy()
    terminals[[grid.node for grid in feeder.grids]] = True
    backbone = edges[peel(feeder.n_nodes, edges, terminals)[0]]
    degree = np.bincount(backbone.ravel(), minlength=feeder.n_nodes)
    return critical | (degree > 2)


def _most_useful(feeder: Feeder, outages: ResolvedScenarios, sites: Array, edges: Array) -> Array:
    """Keep the sites at which one unlimited MER recovers most in the likeliest scenarios."""
    rows = np.argsort(-outages.probability, kind="stable")[:_SCREENING_SCENARIOS]
    likeliest = ResolvedScenarios(outages.breaks, outages.bits[rows], outages.probability[rows])
    table = island_table(feeder, likeliest, sites, 0.0)
    score = np.zeros(feeder.n_nodes)
    score[[nodes[0] for nodes in table.groups]] = table.sum_by_group(table.recovered_with(np.inf))
    # Neighbours duplicate each other, so a site that beats its neighbours goes before all that do not.
    best_neighbour = np.zeros(feeder.n_nodes)
    np.maximum.at(best_neighbour, edges.ravel(), score[edges[:, ::-1].ravel()])
    local_peak = (score >= best_neighbour) & (score > 0)
    ranking = np.lexsort((-score[sites], ~local_peak[sites]))
    return sites[np.sort(ranking[:MOST_SITES])]


def _screened(feeder: Feeder, outages: ResolvedScenarios, sites: Array) -> Array:
    """Keep the critical buses and the junctions between them; if those are still too many, the most useful."""
    branches = feeder.branches
    edges = branches.ends[branches.closed | branches.tie]
    promising = _critical_buses_and_junctions(feeder, edges)[sites]
    if promising.sum() >= _FEWEST_SITES:
        sites = sites[promising]
    if len(sites) <= MOST_SITES:
        return sites
    return _most_useful(feeder, outages, sites, edges)


def _without_sound_elements(outages: ResolvedScenarios) -> ResolvedScenarios:
    """Let the bits that no scenario sets break nothing, so that the buses on both sides count as one site."""
    ever_set = np.bitwise_or.reduce(outages.bits, axis=0)
    ever_fails = np.unpackbits(ever_set, count=len(outages.breaks), bitorder="little").view(bool)
    return replace(outages, breaks=np.where(ever_fails, outages.breaks, -1))


def _count_distinct(feeder: Feeder, outages: ResolvedScenarios, sites: Array) -> int:
    """Count the sites, taking as one those that no outage separates."""
    return len(np.unique(contract(feeder, outages.breaks).block[sites]))


def _by_preference(feeder: Feeder, sites: Array, depot_km: Array) -> Array:
    """Of sites that serve alike, prefer the one with the most critical load, then the nearest."""
    critical = feeder.critical
    weighted_mw = np.bincount(critical.node, critical.p_mw * critical.weight, feeder.n_nodes)
    return sites[np.lexsort((depot_km[sites], -weighted_mw[sites]))]


def read_siting(
    net: Net,
    scenarios: Scenarios | None,
    candidates: Iterable[int] | None = None,
    depot: int | None = None,
    isolation: str | None = None,
    ties: str | None = None,
    most_sites: float = MOST_SITES,
    travel: Travel | None = None,
) -> Siting:
    """Choose the candidate sites, and collect the islands that they lie in.

    Default candidates are screened if outages tell more than ``most_sites`` of them apart. A caller that has
    the net's ``travel`` passes it, which saves reading the roads again.
    """
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    outages = resolve(net, feeder, given_or_sampled(net, scenarios))
    travel = travel or Travel(net)
    depot_node, depot_notes = read_depot(net, feeder, depot)
    sites, depot_km, site_notes = read_sites(net, feeder, travel, candidates, depot_node)
    notes = [*feeder.notes, *depot_notes, *site_notes]
    n_candidates = len(sites)
    if candidates is None and n_candidates > MOST_SITES:
        outages = _without_sound_elements(outages)
        if _count_distinct(feeder, outages, sites) > most_sites:
            sites = _screened(feeder, outages, sites)
    exact = len(sites) == n_candidates
    if not exact:
        notes.append(
            f"The net is large, so sites are sought among {len(sites)} screened buses. The bound covers all "
            f"{n_candidates}, and is weak for it; with `candidates`, it covers just those that you name."
        )

    without_mers = curtail(feeder, *outages)
    elc_mw = float(outages.probability @ without_mers.weighted_mw)
    table = island_table(feeder, outages, _by_preference(feeder, sites, depot_km), elc_mw)
    logger.info("%d sites lie in %d distinct islands; ELC without MERs %.6g MW", len(sites), table.n_islands, elc_mw)
    return Siting(feeder, without_mers, outages.probability, table, depot_node, travel, depot_km, exact, notes)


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
    net : pandapowerNet
        The net, with its critical loads.
    scenarios : Scenarios or None
        The outages. None draws 10,000 at the net's wind speed.
    n_mers : int
        The number of units.
    total_p_mw : float
        Their ratings together, in MW.
    candidates : iterable of int, optional
        The buses to choose from. By default all that a road leads to; screened ones only if those
        are too many for memory. The bound covers all in either case.
    time_limit_s : float
        Seconds for the proof. After them, or on Ctrl-C, the best placement so far is returned.
    isolation, ties : str, optional
        Override the net's options; see :func:`set_options`.

    Returns
    -------
    Summary
        ``mers`` (``{bus: p_mw}``); in weighted MW ``elc_mw``, ``elc_without_mers_mw`` and ``bound_mw`` (no placement
        leaves less); the relative ``gap``; and ``optimal``, which says whether the answer is proven.
    """
    total_p_mw = number("total_p_mw", total_p_mw, strict=True)
    time_limit_s = number("time_limit_s", time_limit_s)
    scenarios = given_or_sampled(net, scenarios)
    try:
        siting = read_siting(net, scenarios, candidates, None, isolation, ties, most_sites=math.inf)
    except LimitError:  # the islands of all sites do not fit; those of screened ones may
        siting = read_siting(net, scenarios, candidates, None, isolation, ties)
    n_mers = siting.checked_count(n_mers)
    unit_mw = total_p_mw / n_mers
    placement = siting.best_sites(n_mers, unit_mw, time_limit_s=time_limit_s)
    elc_mw = siting.table.elc_after(placement.gain_mw)
    bound_mw = siting.table.elc_after(placement.bound_mw)
    return Summary(
        status="optimal" if placement.proven else "feasible",
        optimal=placement.proven,
        gap=(elc_mw - bound_mw) / elc_mw if elc_mw else 0.0,
        mers=dict.fromkeys(siting.buses(placement.groups), unit_mw),
        elc_mw=elc_mw,
        bound_mw=bound_mw,
        elc_without_mers_mw=siting.table.elc_without_mers_mw,
        notes=siting.notes,
    )
