"""Where MERs wait before a storm, and how large each is: the published method beside the joint choice."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.arguments import number
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net, Progress
from pp_mer.errors import InputError
from pp_mer.hazard.scenarios import Scenarios
from pp_mer.planning.islands import IslandTable, recovered
from pp_mer.planning.joint import gain_mw, improve_jointly
from pp_mer.planning.placement import Siting, read_siting
from pp_mer.planning.search import best_sites
from pp_mer.planning.shapley import shapley_values
from pp_mer.planning.sizing import passes, size_fleet
from pp_mer.roads.routing import NO_ROADS
from pp_mer.tables.access import has_rows, store_results, stored_summary

FEET_PER_KM = 1000 / 0.3048
_WORK = 1.5e9


class Staging(NamedTuple):
    """Units, in one order throughout."""

    groups: Array
    nodes: Array
    sizes_mw: Array


def _site_table(siting: Siting, total_mw: float, elc_weight: float) -> pd.DataFrame:
    """Cost each site alone, with the whole fleet there: as published, and free of units."""
    table = siting.table
    gains = recovered(table.needs, np.full(len(table.needs.chance), total_mw))
    alone = np.array([table.base_mw - gains[table.islands_of(g)].sum() for g in range(len(table.groups))])
    group, node = np.repeat(np.arange(len(alone)), table.room), np.concatenate(table.groups)
    elc, km = alone[group], siting.depot_km[node]
    km = np.where(np.isfinite(km), km, km[np.isfinite(km)].max(initial=0.0))  # a part that no line leads to

    def scaled(cells: Array) -> Array:
        return (cells - cells.min()) / (np.ptp(cells) or 1.0)

    columns = {"bus": siting.feeder.bus[node], "elc_mw": elc, "distance_km": km}
    columns["published_cost"] = elc_weight * elc * 1000 + (1 - elc_weight) * km * FEET_PER_KM
    columns["unit_free_cost"] = elc_weight * scaled(elc) + (1 - elc_weight) * scaled(km)
    return pd.DataFrame({**columns, "group": group, "node": node}).sort_values("node", ignore_index=True)


def _shapley(table: IslandTable, groups: Array, unit_mw: float, seed: int) -> Summary:
    """Play the game whose coalitions are worth the load that equal units at their sites recover."""
    mask = np.zeros(len(table.needs.chance), np.int64)
    for player, group in enumerate(groups):
        mask[table.islands_of(group)] |= 1 << player
    # Islands that hold the same players act as one.
    patterns, inverse = np.unique(mask, return_inverse=True)
    levels = [recovered(table.needs, np.full(len(mask), k * unit_mw)) for k in range(len(groups) + 1)]
    gains = np.column_stack([np.bincount(inverse, level, len(patterns)) for level in levels])
    holds, rows = (patterns[:, None] >> np.arange(len(groups)) & 1).astype(np.int8), np.arange(len(patterns))
    return shapley_values(
        lambda members: gains[rows, holds[:, members].sum(axis=1)].sum(), range(len(groups)), seed=seed
    )


def _response(siting: Siting, starts: Array) -> dict[str, float]:
    """Measure the way from the nearest start to each critical load, weighted by the load's expected loss of the grid."""
    critical = siting.feeder.critical
    weight, figures = siting.bare.loads[:, 0] * critical.p_mw * critical.weight, {}
    weight = weight if weight.any() else critical.p_mw
    for by, unit in (("length", "km"), ("time", "h")):
        way = siting.router.matrix(starts, critical.node, by).min(axis=0)
        used = np.isfinite(way) & (weight > 0)
        figures[f"mean_response_{unit}"] = float(np.average(way[used], weights=weight[used])) if used.any() else 0.0
        figures[f"max_response_{unit}"] = float(way[used].max(initial=0.0))
    return figures


def stage_fleet(
    net: Net, siting: Siting, report: Progress, n: int, total_mw: float, elc_weight: float, seed: int
) -> Summary:
    """Do the work of :func:`run_prepositioning` on a prepared net."""
    table, equal = siting.table, np.full(n, total_mw / n)
    sites, plans, games = _site_table(siting, total_mw, elc_weight), {}, {}
    for method in ("published", "unit_free"):
        groups, nodes = sites.nsmallest(n, f"{method}_cost")[["group", "node"]].to_numpy().T
        games[method] = _shapley(table, groups, total_mw / n, seed)
        worth = games[method].value.to_numpy()
        plans[f"{method}_equal"] = Staging(groups, nodes, equal)
        plans[method] = Staging(groups, nodes, total_mw * worth / worth.sum() if worth.sum() > 0 else equal)
    report("Choosing sites and sizes", 0.2)
    best = best_sites(table, n, total_mw / n, steps=passes(table, _WORK))
    plans["best_equal"] = Staging(best.groups, table.nodes(best.groups), equal)
    report("Choosing sites and sizes", 0.6)
    tries = [
        improve_jointly(table, plans[key].groups, plans[key].sizes_mw) for key in ("best_equal", "unit_free_equal")
    ]
    groups, sizes = max(tries, key=lambda found: gain_mw(table, *found))
    plans["joint"] = Staging(groups, table.nodes(groups), sizes)
    games["joint"] = _shapley(table, groups, total_mw / n, seed)

    methods, units = [{"method": "depot", "elc_mw": table.base_mw, **_response(siting, np.array([siting.depot]))}], []
    for method, plan in plans.items():
        elc = max(table.base_mw - gain_mw(table, plan.groups, plan.sizes_mw), 0.0)
        methods.append({"method": method, "elc_mw": elc, **_response(siting, plan.nodes)})
        if method in games:
            game = games[method]
            methods[-1] |= {"core_excess_mw": 0.0 if game.in_core else game.core_excess}
            columns = {
                "method": method,
                "bus": siting.feeder.bus[plan.nodes],
                "p_mw": plan.sizes_mw,
                "equal_p_mw": equal,
            }
            columns |= {"shapley_mw": game.value, "shapley_error_mw": game.standard_error}
            distance = sites.set_index("node")["distance_km"][plan.nodes].to_numpy()
            units.append(pd.DataFrame({**columns, "distance_km": distance}).sort_values("bus"))
    compared = pd.DataFrame(methods).set_index("method")
    winner = compared.loc[["joint", "unit_free", "published"], "elc_mw"].round(12).idxmin()
    result = pd.concat(units, ignore_index=True)
    result["recommended"] = result["method"] == winner
    chosen, bound = result[result["recommended"] & (result["p_mw"] > 0)], max(table.base_mw - best.bound_mw, 0.0)
    summary = Summary(
        status="optimal" if best.proven else "feasible",
        gap=max(1 - bound / compared.at["best_equal", "elc_mw"], 0.0) if not best.proven else 0.0,
        method=winner,
        mers=dict(zip(chosen["bus"].tolist(), chosen["p_mw"].tolist())),
        elc_mw=compared.at[winner, "elc_mw"],
        published_elc_mw=compared.at["published", "elc_mw"],
        elc_without_mers_mw=table.base_mw,
        in_core=games[winner].in_core,
        depot=siting.feeder.bus[siting.depot],
        response_km=compared.at[winner, "mean_response_km"],
        response_h=compared.at[winner, "mean_response_h"],
        depot_response_km=compared.at["depot", "mean_response_km"],
        depot_response_h=compared.at["depot", "mean_response_h"],
        notes=siting.notes + ([] if siting.router.on_roads else [NO_ROADS]),
    )
    store_results(
        net,
        "prepositioning",
        summary,
        result,
        method=compared.reset_index(),
        site=sites.drop(columns=["group", "node"]),
    )
    return summary


def run_prepositioning(
    net: Net,
    scenarios: Scenarios | None = None,
    n_mers: int | None = None,
    total_p_mw: float | None = None,
    *,
    candidates: Iterable[int] | None = None,
    depot: int | None = None,
    elc_weight: float = 0.9,
    seed: int = 0,
    progress: bool | Progress = False,
) -> Summary:
    """Stage ``n_mers`` units of ``total_p_mw`` MW in all. Fills ``net.res_prepositioning``, ``_method`` and ``_site``.

    The published method ranks sites by deployment cost and shares capacity by Shapley value. The joint method chooses
    sites and sizes together. The tables show both, and the summary holds the one with less ELC.

    Parameters
    ----------
    scenarios
        By default, 10,000 drawn at the net's wind speed.
    n_mers, total_p_mw
        By default those of the last :func:`run_sizing`, which is run first if need be.
    candidates
        The buses at which MERs may wait; see :func:`place_mers`.
    depot : int
        The bus that they come from; by default the substation.
    elc_weight : float
        The weight of ELC in the deployment cost. Distance gets the rest.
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
    weight, siting = number("elc_weight", elc_weight, high=1.0), read_siting(net, scenarios, candidates, depot)
    n = None if n_mers is None else siting.count("n_mers", n_mers)
    total = None if total_p_mw is None else number("total_p_mw", total_p_mw, strict=True)
    if not isinstance(seed, int) or seed < 0:
        raise InputError(f"seed is {seed}, but must be a whole number of 0 or more.")
    with reporting(progress) as report:
        if n is None or total is None:
            known = has_rows(net, "res_sizing_summary")
            sized = stored_summary(net, "sizing") if known else size_fleet(net, siting, report, n, total)
            n, total = n or siting.count("n_mers", sized.n_mers), total or sized.total_p_mw
        return stage_fleet(net, siting, report, n, total, weight, seed)
