"""What pp_mer makes of a net, and what the net lacks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pp_mer.case.case import read_case
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.geo import why_unplaced
from pp_mer.feeder.graph import kruskal
from pp_mer.feeder.timeline import read_timeline
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.exposure import overhead_km, overhead_lines
from pp_mer.hazard.fragility import Curves
from pp_mer.hazard.notes import damage_notes
from pp_mer.io.opendss.origin import import_report
from pp_mer.tables.access import check_format, has_rows
from pp_mer.tables.checks import table
from pp_mer.tables.schema import TABLES


def _read_figures(net: Net) -> tuple[dict[str, Any], list[str]]:
    """Read the net as the methods do. Return its counts and MW, and the notes on how it was read."""
    feeder = read_feeder(net)
    branches = feeder.branches
    one_hour = read_timeline(net, feeder, 1, 1.0)
    case = read_case(net, feeder, one_hour)
    voltages = case.vm_pu[0, : len(feeder.bus)]

    # All grids hang on one added node, so that a closed path from one grid to another counts as a loop.
    root = feeder.n_nodes
    edges = np.vstack([branches.ends[branches.closed], [[grid.node, root] for grid in feeder.grids]])
    island, in_tree = kruskal(feeder.n_nodes + 1, edges)
    supplied = island[:root] == island[root]
    can_open = branches.closed & branches.guarded.any(axis=1)
    figures = {
        "grids": len(feeder.grids),
        "ties": branches.tie.sum(),
        "switchable_branches": (branches.tie | can_open).sum(),
        "normal_loops": (~in_tree).sum(),
        "unsupplied_buses": (~supplied & feeder.active).sum(),
        "demand_mw": feeder.node_demand[0].sum(),
        "critical_loads": len(feeder.critical.node) if feeder.critical.given else 0,
        "critical_mw": feeder.critical.p_mw.sum(),
        "local_units": len(feeder.units),
        "grid_forming_units": sum(unit.forming for unit in feeder.units),
        "min_vm_pu": None if np.isnan(voltages).all() else np.nanmin(voltages),
    }
    return figures, feeder.notes + case.notes


def _lacks(net: Net, n_fragile: int, why_no_places: str | None) -> list[str]:
    """Say what each method would still need, and how to give it."""
    lacks = []
    if not n_fragile:
        lacks.append(
            "For a study: something fragile. All lines are cables; use --fragile all, or create_fragility(net, lines=...)."
        )
    if not has_rows(net, "damage"):
        lacks.append("For restoration: damage (--damage, or create_damage).")
    if not has_rows(net, "mer"):
        lacks.append("For restoration with MERs: a fleet (--fleet, or create_mer).")
    if not has_rows(net, "crew"):
        lacks.append("For true outage times: your crews (--crews, or create_crew). Until then, they are assumed.")
    if "customers" not in net.load:
        lacks.append('For true customer-hours: net.load["customers"]. Until then, each load counts as one.')
    if not has_rows(net, "candidate_gen") and not has_rows(net, "mer_depot"):
        lacks.append("For invest, but not for study: candidates or depots (--candidates, --depots).")
    if not has_rows(net, "road_edge"):
        lacks.append("For real distances: roads (--roads, or attach_roads). Until then, they run along the lines.")
    if why_no_places:
        lacks.append(f"For maps, streets and storm tracks: places. {why_no_places}")
    return lacks


def check_net(net: Net) -> Summary:
    """Say how pp_mer reads a net, without changing it.

    Parameters
    ----------
    net : pandapowerNet
        Any net, with or without pp_mer's tables.

    Returns
    -------
    Summary
        ``ok``; the counts and MW that the methods will work with; ``problems``, which stop them; ``lacks``, what a
        study, restoration, investment or map would still need; and ``notes``. A net from OpenDSS also has
        ``opendss_agrees``, with the differences of its power flow from OpenDSS's.
    """
    check_format(net)
    problems: list[str] = []

    def attempt(read: Callable[..., Any], *arguments: Any) -> Any:
        """Note a reader's error in place of raising it, so that one call lists all problems."""
        try:
            return read(net, *arguments)
        except InputError as error:
            problems.append(str(error))
            return None

    for name in TABLES:
        attempt(table, name)
    figures, notes = attempt(_read_figures) or ({}, [])
    curves = attempt(Curves) if has_rows(net, "fragility") else None
    if curves is None:
        n_fragile = len(net.fragility if has_rows(net, "fragility") else overhead_lines(net))
    else:
        n_fragile = int(np.count_nonzero(curves.rows["factor"]))
    notes += attempt(damage_notes, curves) or []
    why_no_places = attempt(why_unplaced)
    comparison, import_notes = import_report(net)
    return Summary(
        ok=not problems,
        buses=len(net.bus),
        lines=len(net.line),
        overhead_km=attempt(overhead_km),
        fragile_elements=n_fragile,
        **figures,
        **comparison,
        problems=list(dict.fromkeys(problems)),  # several readers may meet the same one
        lacks=_lacks(net, n_fragile, why_no_places),
        notes=list(dict.fromkeys(import_notes + notes)),
    )
