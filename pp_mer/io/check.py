"""What pp_mer makes of a net, and what the net lacks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.geo import why_unplaced
from pp_mer.feeder.graph import kruskal
from pp_mer.feeder.timeline import read_timeline
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.fragility import Curves, overhead_lines
from pp_mer.scheduling.network import read_baseline
from pp_mer.tables.access import check_format, has_rows
from pp_mer.tables.checks import table
from pp_mer.tables.schema import TABLES


def _reading(net: Net) -> tuple[dict[str, Any], list[str]]:
    feeder = read_feeder(net)
    baseline, branches = read_baseline(net, feeder, read_timeline(net, feeder, 1, 1.0)), feeder.branches
    edges = np.vstack([branches.ends[branches.closed], [[grid.node, feeder.n_nodes] for grid in feeder.grids]])
    label, taken = kruskal(feeder.n_nodes + 1, edges)
    voltages = baseline.vm_pu[0, : len(feeder.bus)]
    figures = {
        "grids": len(feeder.grids),
        "ties": branches.tie.sum(),
        "switchable_branches": (branches.tie | (branches.closed & branches.guarded.any(axis=1))).sum(),
        "normal_loops": (~taken).sum(),
        "unsupplied_buses": ((label[:-1] != label[-1]) & feeder.active).sum(),
        "demand_mw": feeder.node_demand[0].sum(),
        "critical_loads": len(feeder.critical.node) * feeder.critical.given,
        "critical_mw": feeder.critical.p_mw.sum(),
        "local_units": len(feeder.units),
        "grid_forming_units": sum(unit.forming for unit in feeder.units),
        "min_vm_pu": None if np.isnan(voltages).all() else np.nanmin(voltages),
    }
    return figures, feeder.notes + baseline.notes


def check_net(net: Net) -> Summary:
    """Say how pp_mer reads a net, without changing it.

    Returns
    -------
    Summary
        ``ok``; the counts and MW that the methods will work with; ``problems``, which stop them; ``lacks``, what a
        study, restoration, investment or map would still need; and ``notes``.
    """
    check_format(net)
    problems: list[str] = []

    def attempt(read: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return read(net, *arguments)
        except InputError as error:
            return problems.append(str(error))

    for name in TABLES:
        attempt(table, name)
    figures, notes = attempt(_reading) or ({}, [])
    if has_rows(net, "fragility"):
        attempt(Curves)
    fragile = len(net.fragility if has_rows(net, "fragility") else overhead_lines(net))
    wants = {
        "For a study: something fragile. All lines are cables; use --fragile all, or create_fragility(net, lines=...).": fragile,
        "For restoration: damage (--damage, or create_damage).": has_rows(net, "damage"),
        "For restoration with MERs: a fleet (--fleet, or create_mer).": has_rows(net, "mer"),
        "For investment: candidates or depots (--candidates, --depots).": has_rows(net, "candidate_gen")
        or has_rows(net, "mer_depot"),
        "For real distances: roads (--roads, or attach_roads). Until then, they run along the lines.": has_rows(
            net, "road_edge"
        ),
        f"For maps, streets and storm tracks: places. {(why := attempt(why_unplaced))}": not why,
    }
    return Summary(
        ok=not problems,
        buses=len(net.bus),
        lines=len(net.line),
        fragile_elements=fragile,
        **figures,
        problems=list(dict.fromkeys(problems)),
        lacks=[text for text, there in wants.items() if not there],
        notes=notes,
    )
