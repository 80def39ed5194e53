"""Measures for each part of a net, at assumed prices."""

from typing import Any

import numpy as np

from pp_mer.common.arguments import whole
from pp_mer.common.types import Array, Net
from pp_mer.common.units import power
from pp_mer.dispatcher.kernel import records
from pp_mer.dispatcher.sections import SectionGraph, read_sections
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.exposure import overhead_lines
from pp_mer.operation.records import NONE
from pp_mer.planning.portfolio.items import RATING_PER_LOAD, UPKEEP_SHARE, generator_price
from pp_mer.recovery.case import RecoveryCase, read_recovery_case
from pp_mer.tables.access import designations, values
from pp_mer.tables.checks import table
from pp_mer.tables.create.measures import add_measures
from pp_mer.tables.schema.planning import LIFE_YEARS

# All prices are in US dollars, and assumptions. Burying takes the low end of the CPUC's range for California, 1.85
# million a mile, as others quote it.
_LINE_WORK = {  # the verb, and the price of a km
    "underground": ("Bury", 1_150_000.0),
    "harden": ("Harden", 150_000.0),
    "trim": ("Trim", 10_000.0),
}
_SWITCH_PRICE = 25_000.0
_CREW_PRICE, _CREW_WAGES = 500_000.0, 450_000.0  # its trucks; four people for a year
_MOST_GENERATORS = 5
_GENERATOR_STEP_MW = 0.05


def _area_heads(graph: SectionGraph, km: Array, count: int) -> Array:
    """Return for each section the first one of its area. ``km`` is each section's overhead line.

    From the ends of the feeders inward, an area closes at a switch once it has its share of the km, and anywhere once
    it has twice that. At a breaker or recloser a tenth of a share is enough, so that an area seldom spans two feeders.
    """
    parent, device = graph.section["parent"], graph.device[graph.section["parent_device"]]
    share_km, gathered_km = km.sum() / count, km.copy()
    shares = np.where(device["kind"] == records.SWITCH, 1.0, 2.0)
    shares[device["protective"] & device["remote"]] = 0.1  # not 0: each service transformer has an assumed breaker
    is_head = parent == NONE
    for section in reversed(range(len(parent))):  # sections are numbered outward
        is_head[section] |= gathered_km[section] >= share_km * shares[section]
        if not is_head[section]:
            gathered_km[parent[section]] += gathered_km[section]
    head = np.arange(len(parent))
    for section in np.flatnonzero(~is_head).tolist():
        head[section] = head[parent[section]]
    return head


def _area_measures(net: Net, case: RecoveryCase, count: int) -> list[dict[str, Any]]:
    """Treat each area's overhead lines, and motorise the switch that feeds it with its ties."""
    graph, branches = read_sections(case), case.feeder.branches
    links = np.flatnonzero(
        (branches.table == "line") & np.isin(branches.element, overhead_lines(net)) & branches.present
    )
    links = links[np.argsort(graph.section_of_link[links], kind="stable")]
    km = values(net.line, "length_km", 0.0)[branches.row[links]]
    head = _area_heads(graph, np.bincount(graph.section_of_link[links], km, len(graph.section)), count)
    area_of_link = head[graph.section_of_link[links]]

    devices = graph.device[: graph.switches]
    drawn = case.devices.switch[graph.link, devices["side"]]
    is_manual = (drawn >= 0) & devices["operable"] & ~devices["remote"] & ~devices["protective"]
    areas_beside = head[devices["section"]]
    parts_areas = is_manual & ((areas_beside[:, 0] != areas_beside[:, 1]) | ~devices["normal"])

    measures = []
    for area in np.unique(area_of_link):
        lines = branches.element[links[area_of_link == area]].tolist()
        area_km = float(km[area_of_link == area].sum())
        first = designations(net, "line", lines[:1])[0]
        for kind, (verb, price) in _LINE_WORK.items() if area_km > 0 else ():
            name = f"{verb} {area_km:.3g} km from {first}"
            measures.append({"name": name, "kind": kind, "lines": lines, "cost": price * area_km})
        is_own = parts_areas & (areas_beside.max(axis=1) == area)
        if switches := net.switch.index[drawn[is_own]].tolist():
            name = f"Remote control of {len(switches)} {'switch' if len(switches) == 1 else 'switches'} near {first}"
            prices = {"cost": _SWITCH_PRICE * len(switches)}
            measures.append({"name": name, "kind": "remote_switch", "switches": switches, **prices})
    return measures


def _generator_measures(net: Net, case: RecoveryCase) -> list[dict[str, Any]]:
    """Give the buses with the most weighted critical load a generator that can pick up their whole demand."""
    feeder, critical = case.feeder, case.feeder.critical
    weighted_mw = np.bincount(critical.node, critical.p_mw * critical.weight) * critical.given
    measures = []
    for node in np.argsort(-weighted_mw, kind="stable")[: min(np.count_nonzero(weighted_mw), _MOST_GENERATORS)]:
        steps = np.ceil(RATING_PER_LOAD * feeder.node_demand[0][node] / _GENERATOR_STEP_MW)
        p_mw, bus = round(float(steps * _GENERATOR_STEP_MW), 6), int(feeder.bus[node])
        facilities = table(net, "critical_load").query("bus == @bus")["name"].dropna()
        place = facilities.iloc[0] if len(facilities) else designations(net, "bus", [bus])[0]
        price = generator_price(p_mw)
        prices = {"cost": price, "cost_per_year": UPKEEP_SHARE * price}
        name = f"{power(p_mw)} standby generator at {place}"
        measures.append({"name": name, "kind": "generator", "bus": bus, "p_mw": p_mw, **prices})
    return measures


def _crew_measures(case: RecoveryCase) -> list[dict[str, Any]]:
    """Offer one, two and four steps of crews, which add up to any number of steps to seven."""
    step = max(round(len(case.crews) / 4), 1)
    measures = []
    for crews in (step, 2 * step, 4 * step):
        prices = {"cost": crews * _CREW_PRICE, "cost_per_year": crews * _CREW_WAGES}
        measures.append({"name": f"{crews} more crew{'s' * (crews > 1)}", "kind": "crew", "crews": crews, **prices})
    return measures


def propose_measures(net: Net, areas: int = 8) -> Array:
    """Add measures for each part of the net to ``net.measure``, at prices that are marked as ``assumed``.

    Each area's overhead lines can be buried, hardened or trimmed, and the switches around it made remote. The largest
    critical loads can get a standby generator, and more crews can be hired. Prices are in US dollars: replace them in
    ``net.measure``. A measure whose name is there already is not added again.

    Parameters
    ----------
    net : pandapowerNet
        The net to add to. A call that fails leaves it as it was.
    areas : int, default 8
        Into about how many areas the overhead lines are divided. Each feeder gets its own, so there may be more.

    Returns
    -------
    numpy.ndarray of int
        The new rows' index labels in ``net.measure``.
    """
    areas = whole("areas", areas)
    case, _ = read_recovery_case(net, read_feeder(net), np.zeros(0, np.int64), [], 0.0, None)
    measures = [*_area_measures(net, case, areas), *_generator_measures(net, case), *_crew_measures(case)]
    taken = set(net["measure"]["name"]) if "name" in net.get("measure", ()) else set()
    new = [
        each | {"assumed": True, "life_years": LIFE_YEARS[each["kind"]]}
        for each in measures
        if each["name"] not in taken
    ]
    return add_measures(net, new) if new else np.zeros(0, np.int64)
