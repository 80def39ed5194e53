"""Where MERs wait before a storm, and how large each is: the method of SEGAN 2023 beside the joint choice."""

import logging
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.arguments import number
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.errors import InputError
from pp_mer.hazard.scenarios import Scenarios
from pp_mer.planning.islands import IslandTable
from pp_mer.planning.joint import gain_mw, improve_jointly
from pp_mer.planning.placement import Siting, read_siting
from pp_mer.planning.search import affordable_steps
from pp_mer.planning.shapley import shapley_values
from pp_mer.planning.sizing import size_fleet
from pp_mer.roads.routing import NO_ROADS
from pp_mer.tables.access import has_rows, store_results, stored_summary

logger = logging.getLogger(__name__)

FEET_PER_KM = 1000 / 0.3048
KW_PER_MW = 1000
PUBLISHED_ELC_WEIGHT = 0.9
_WORK = 1.5e9  # entries of the island table visited; more narrows the gap of the equal units, and takes longer


class Staging(NamedTuple):
    """Units, in one order throughout."""

    groups: Array
    nodes: Array
    sizes_mw: Array


def _zero_to_one(figures: Array) -> Array:
    return (figures - figures.min()) / (np.ptp(figures) or 1.0)


def _deployment_costs(siting: Siting, total_mw: float, elc_weight: float) -> pd.DataFrame:
    """Cost each site alone, with the whole fleet there, by eq. (19) of SEGAN 2023.

    The published cost adds kW to feet, so its ranking depends on those units. The unit-free one scales both to 0..1.
    """
    table = siting.table
    elc_by_group = table.elc_without_mers_mw - table.sum_by_group(table.recovered_with(total_mw))
    group = np.repeat(np.arange(len(table.groups)), table.sites_per_group)
    node = np.concatenate(table.groups)
    elc_mw = elc_by_group[group]
    km = siting.depot_km[node]
    reached = np.isfinite(km)
    km = np.where(reached, km, km[reached].max(initial=0.0))  # a part that no line leads to counts as the farthest
    distance_weight = 1 - elc_weight
    columns = {
        "bus": siting.feeder.bus[node],
        "elc_mw": elc_mw,
        "distance_km": km,
        "published_cost": elc_weight * elc_mw * KW_PER_MW + distance_weight * km * FEET_PER_KM,
        "unit_free_cost": elc_weight * _zero_to_one(elc_mw) + distance_weight * _zero_to_one(km),
        "group": group,
        "node": node,
    }
    return pd.DataFrame(columns).sort_values("node", ignore_index=True)


def _site_game(table: IslandTable, groups: Array, unit_mw: float, seed: int) -> Summary:
    """Play the game whose coalitions are worth the load that equal units at their sites recover."""
    n_players = len(groups)
    player_bits = np.zeros(table.n_islands, np.int64)
    for player, group in enumerate(groups):
        player_bits[table.islands_of(group)] |= 1 << player
    # Islands that hold the same players act as one.
    patterns, pattern_of = np.unique(player_bits, return_inverse=True)
    holds_player = ((patterns[:, None] >> np.arange(n_players)) & 1).astype(np.int8)
    gain = np.zeros((len(patterns), n_players + 1))  # by pattern and number of units in it
    for n_units in range(n_players + 1):
        gain[:, n_units] = np.bincount(pattern_of, table.recovered_with(n_units * unit_mw), len(patterns))
    rows = np.arange(len(patterns))

    def worth(coalition: tuple[int, ...]) -> float:
        units_inside = holds_player[:, coalition].sum(axis=1)
        return gain[rows, units_inside].sum()

    return shapley_values(worth, range(n_players), seed=seed)


def _shapley_sizes(game: Summary, total_mw: float) -> Array:
    """Share the capacity in proportion to the Shapley values: eqs. (20) and (21) of SEGAN 2023."""
    value = game.value.to_numpy()
    if value.sum() > 0:
        return total_mw * value / value.sum()
    return np.full(len(value), total_mw / len(value))


def _joint_staging(table: IslandTable, starts: list[Staging]) -> Staging:
    """Improve sites and sizes together from each start, and keep the best."""
    improved = [improve_jointly(table, start.groups, start.sizes_mw) for start in starts]
    groups, sizes_mw = max(improved, key=lambda fleet: gain_mw(table, *fleet))
    return Staging(groups, table.nodes(groups), sizes_mw)


def _response(siting: Siting, starts: Array) -> dict[str, float]:
    """Measure the way from the nearest start to each critical load, weighted by the load's expected loss of the grid."""
    critical = siting.feeder.critical
    probability_off_grid = siting.without_mers.loads[:, 0]
    weight = probability_off_grid * critical.p_mw * critical.weight
    if not weight.any():  # no scenario cuts a load off
        weight = critical.p_mw
    figures = {}
    ways = {"km": siting.travel.km(starts, critical.node), "h": siting.travel.hours("generator", starts, critical.node)}
    for unit, from_each_start in ways.items():
        way = from_each_start.min(axis=0)
        used = np.isfinite(way) & (weight > 0)
        figures[f"mean_response_{unit}"] = float(np.average(way[used], weights=weight[used])) if used.any() else 0.0
        figures[f"max_response_{unit}"] = float(way[used].max(initial=0.0))
    return figures


def _method_table(siting: Siting, stagings: dict[str, Staging], games: dict[str, Summary]) -> pd.DataFrame:
    """Compare the methods with each other, and with a fleet that stays in the depot."""
    table = siting.table
    from_depot = _response(siting, np.array([siting.depot]))
    rows: list[dict[str, Any]] = [{"method": "depot", "elc_mw": table.elc_without_mers_mw, **from_depot}]
    for method, staging in stagings.items():
        elc_mw = table.elc_after(gain_mw(table, staging.groups, staging.sizes_mw))
        logger.info("Staging by the method %s leaves an ELC of %.6g MW", method, elc_mw)
        row = {"method": method, "elc_mw": elc_mw, **_response(siting, staging.nodes)}
        if method in games:
            row["core_excess_mw"] = 0.0 if games[method].in_core else games[method].core_excess
        rows.append(row)
    return pd.DataFrame(rows).set_index("method")


def _unit_table(
    sites: pd.DataFrame, stagings: dict[str, Staging], games: dict[str, Summary], unit_mw: float
) -> pd.DataFrame:
    """List the units of each method that sizes them."""
    by_node = sites.set_index("node")
    parts = []
    for method, game in games.items():
        staging = stagings[method]
        columns = {
            "method": method,
            "bus": by_node["bus"][staging.nodes].to_numpy(),
            "p_mw": staging.sizes_mw,
            "equal_p_mw": unit_mw,
            "shapley_mw": game.value,
            "shapley_error_mw": game.standard_error,
            "distance_km": by_node["distance_km"][staging.nodes].to_numpy(),
        }
        parts.append(pd.DataFrame(columns).sort_values("bus"))
    return pd.concat(parts, ignore_index=True)


def stage_fleet(
    net: Net, siting: Siting, report: Progress, n: int, total_mw: float, elc_weight: float, seed: int
) -> Summary:
    """Do the work of :func:`run_prepositioning` on a prepared net."""
    logger.info("Staging %d MERs of %g MW in all", n, total_mw)
    table = siting.table
    unit_mw = total_mw / n
    equal_sizes = np.full(n, unit_mw)
    sites = _deployment_costs(siting, total_mw, elc_weight)
    stagings = {}
    games = {}
    for method in ("published", "unit_free"):
        cheapest = sites.nsmallest(n, f"{method}_cost")
        groups = cheapest["group"].to_numpy()
        nodes = cheapest["node"].to_numpy()
        games[method] = _site_game(table, groups, unit_mw, seed)
        stagings[f"{method}_equal"] = Staging(groups, nodes, equal_sizes)
        stagings[method] = Staging(groups, nodes, _shapley_sizes(games[method], total_mw))

    report("Choosing sites and sizes", 0.2)
    best_equal = siting.best_sites(n, unit_mw, steps=affordable_steps(table, _WORK))
    stagings["best_equal"] = Staging(best_equal.groups, table.nodes(best_equal.groups), equal_sizes)
    report("Choosing sites and sizes", 0.6)
    stagings["joint"] = _joint_staging(table, [stagings["best_equal"], stagings["unit_free_equal"]])
    games["joint"] = _site_game(table, stagings["joint"].groups, unit_mw, seed)

    methods = _method_table(siting, stagings, games)
    # Rounding lets a tie go to the first of these, whatever the order of the sums.
    winner = methods.loc[["joint", "unit_free", "published"], "elc_mw"].round(12).idxmin()
    units = _unit_table(sites, stagings, games, unit_mw)
    units["recommended"] = units["method"] == winner
    chosen = units[units["recommended"] & (units["p_mw"] > 0)]
    gap = 0.0
    if not best_equal.proven:  # then the bound lies below the ELC by more than the search's tolerance
        gap = 1 - table.elc_after(best_equal.bound_mw) / methods.at["best_equal", "elc_mw"]
    notes = list(siting.notes)
    if not siting.travel.on_roads:
        notes.append(NO_ROADS)
    summary = Summary(
        status="optimal" if best_equal.proven else "feasible",
        gap=gap,
        method=winner,
        mers=dict(zip(chosen["bus"].tolist(), chosen["p_mw"].tolist())),
        elc_mw=methods.at[winner, "elc_mw"],
        published_elc_mw=methods.at["published", "elc_mw"],
        elc_without_mers_mw=table.elc_without_mers_mw,
        in_core=games[winner].in_core,
        depot=siting.feeder.bus[siting.depot],
        response_km=methods.at[winner, "mean_response_km"],
        response_h=methods.at[winner, "mean_response_h"],
        depot_response_km=methods.at["depot", "mean_response_km"],
        depot_response_h=methods.at["depot", "mean_response_h"],
        notes=notes,
    )
    site_table = sites.drop(columns=["group", "node"])
    store_results(net, "prepositioning", summary, units, method=methods.reset_index(), site=site_table)
    return summary


def run_prepositioning(
    net: Net,
    scenarios: Scenarios | None = None,
    n_mers: int | None = None,
    total_p_mw: float | None = None,
    *,
    candidates: Iterable[int] | None = None,
    depot: int | None = None,
    elc_weight: float = PUBLISHED_ELC_WEIGHT,
    seed: int = 0,
    progress: bool | Progress = False,
) -> Summary:
    """Stage ``n_mers`` units of ``total_p_mw`` MW in all. Fills ``net.res_prepositioning``, ``_method`` and ``_site``.

    The published method ranks sites by deployment cost and shares capacity by Shapley value. The joint method chooses
    sites and sizes together. The tables show both, and the summary holds the one with less ELC.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its critical loads.
    scenarios : Scenarios, optional
        The outages. By default, 10,000 drawn at the net's wind speed.
    n_mers : int, optional
        The number of units. By default that of the last :func:`run_sizing`, which is run first if need be.
    total_p_mw : float, optional
        Their ratings together, in MW. The default is found in the same way.
    candidates : iterable of int, optional
        The buses at which MERs may wait; see :func:`place_mers`.
    depot : int
        The bus that they come from; by default the substation.
    elc_weight : float
        The weight of ELC in the deployment cost, from 0 to 1. Distance gets the rest.
    seed : int
        For Shapley values, which are sampled beyond 12 sites.
    progress : bool or function
        See :func:`run_sizing`.

    Returns
    -------
    Summary
        ``mers`` (``{bus: p_mw}``), ``elc_mw``, ``published_elc_mw``, and the mean way to the critical loads in km and
        hours, from the sites and from the depot. ``status`` and ``gap`` describe the best sites for equal units,
        which the recommendation is never worse than.
    """
    elc_weight = number("elc_weight", elc_weight, high=1.0)
    siting = read_siting(net, scenarios, candidates, depot)
    if n_mers is not None:
        n_mers = siting.checked_count(n_mers)
    if total_p_mw is not None:
        total_p_mw = number("total_p_mw", total_p_mw, strict=True)
    if not isinstance(seed, int) or seed < 0:
        raise InputError(f"seed is {seed}, but must be a whole number of 0 or more.")
    with reporting(progress) as report:
        if n_mers is None or total_p_mw is None:
            if has_rows(net, "res_sizing_summary"):
                sized = stored_summary(net, "sizing")
            else:
                sized = size_fleet(net, siting, report, n_mers, total_p_mw)
            n_mers = n_mers or siting.checked_count(sized.n_mers)
            total_p_mw = total_p_mw or sized.total_p_mw
        return stage_fleet(net, siting, report, n_mers, total_p_mw, elc_weight, seed)
