"""Local units and MERs, as the model's sources."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from pp_mer.common.arguments import counted, listing, within_limit
from pp_mer.common.types import Array, Net
from pp_mer.feeder.injections import REACTIVE_SHARE, Unit
from pp_mer.feeder.view import Feeder
from pp_mer.roads.routing import Router, travel_hours
from pp_mer.scheduling.network import Baseline
from pp_mer.scheduling.problem import Battery, Network, Resource, Vehicle
from pp_mer.tables.access import completed, has_rows, names, values
from pp_mer.tables.checks import table

DEVIATION_COST = 0.001  # per MWh that a local unit is turned down or up, in weighted MWh
WEAR_COST = 0.1  # per MWh through a stationary battery, as for the published MERs
EFFICIENCY = 0.95
DEFAULT_HOURS = 2.0  # the capacity of a battery that states none
_MOST_STATIONS = 8


def is_passive(unit: Unit) -> bool:
    """Tell whether a unit can only be curtailed."""
    return unit.table in ("sgen", "asymmetric_sgen") and not unit.forming and unit.max_p_mw <= max(unit.p_mw, 0.0)


def _storage(net: Net, unit: Unit) -> Battery:
    row = net.storage.loc[[unit.element]]
    most = float(values(row, "max_e_mwh", DEFAULT_HOURS * unit.max_p_mw)[0])
    stored = most * float(np.clip(values(row, "soc_percent", 100.0)[0], 0, 100)) / 100
    return Battery(stored, min(float(values(row, "min_e_mwh", 0.0)[0]), stored), most, EFFICIENCY)


def read_batteries(net: Net, feeder: Feeder) -> dict[int, Battery]:
    """Read the net's own storage, by position among the feeder's units."""
    return {i: _storage(net, unit) for i, unit in enumerate(feeder.units) if unit.table == "storage"}


def local_sources(baseline: Baseline, network: Network, batteries: dict[int, Battery]) -> list[Resource]:
    """Return the net's own generation and storage. Passive units at one node of the model act as one."""
    units, timeline = baseline.feeder.units, baseline.timeline
    sources, passive = [], dict[int, list[int]]()
    for i, unit in enumerate(units):
        available, place = timeline.available_mw[:, i], int(network.anchor[unit.node])
        if not available.any():
            continue
        if is_passive(unit):
            passive.setdefault(place, []).append(i)
        elif unit.table == "storage":
            sources.append(
                Resource(unit, [place], available, 0 * available, WEAR_COST, battery=batteries[i], members=(i,))
            )
        else:
            normal = np.clip(timeline.normal_mw[:, i], 0, available)
            sources.append(Resource(unit, [place], available, normal, DEVIATION_COST, members=(i,)))
    for place, members in passive.items():
        each = timeline.available_mw[:, members]
        available, ratios = (
            each.sum(axis=1),
            [units[i].q_mvar / units[i].p_mw if units[i].p_mw else 0.0 for i in members],
        )
        ratio = each @ ratios / np.maximum(available, 1e-300)
        unit = units[members[0]]._replace(sn_mva=np.inf)
        sources.append(
            Resource(unit, [place], available, available, DEVIATION_COST, q_ratio=ratio, members=tuple(members))
        )
    return sources


def storage_notes(net: Net) -> list[str]:
    """Name the stationary batteries whose charge had to be assumed."""
    unknown = np.isnan(values(net.storage, "soc_percent", np.nan)) & values(net.storage, "in_service", True)
    return [f"storage {counted('row', net.storage.index[unknown])}: no soc_percent, so taken as full."] * bool(
        unknown.any()
    )


def rating_notes(net: Net, baseline: Baseline, fleet: pd.DataFrame) -> list[str]:
    """Name the MERs whose capacity had to be assumed, and those whose rating looks like kW."""
    peak_mw = baseline.timeline.p_mw.sum(axis=1).max()
    odd = {
        f"no max_e_mwh, so taken to hold {DEFAULT_HOURS:g} h at full power": (fleet["type"] != "generator")
        & fleet["max_e_mwh"].isna(),
        f"rated at over ten times the net's {peak_mw:.3g} MW of demand; check that max_p_mw is not in kW": fleet[
            "max_p_mw"
        ]
        > 10 * peak_mw,
    }
    return [f"{listing(names(net, 'mer', fleet.index[rows]))}: {words}." for words, rows in odd.items() if rows.any()]


def choose_stations(baseline: Baseline, failed: Array, reachable: Array, most: int = _MOST_STATIONS) -> list[int]:
    """Pick the centre of load of each part that the damage cuts off, the heaviest parts first."""
    feeder, electrical = baseline.feeder, baseline.power_flow.electrical
    blocked, critical = feeder.blocked(failed), feeder.critical
    closed = (
        feeder.branches.closed
        & ~np.isin(np.arange(len(feeder.branches)), failed)
        & ~blocked[feeder.branches.ends].any(axis=1)
    )
    label, need = feeder.islands(closed), baseline.timeline.p_mw.mean(axis=0)
    need = need + np.bincount(critical.node, critical.p_mw * np.maximum(critical.weight - 1, 0.01), feeder.n_nodes)
    need[np.isin(label, label[[grid.node for grid in feeder.grids]]) | blocked] = 0.0
    length = np.hypot(electrical.r, electrical.x)[closed] + 1e-12
    graph = csr_array((length, feeder.branches.ends[closed].T.astype(np.int32)), (feeder.n_nodes,) * 2)
    totals, chosen = np.bincount(label, need), list[int]()
    for part in np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]:
        options = np.flatnonzero((label == part)[: len(reachable)] & reachable)
        if len(options) and len(chosen) < most:
            loads = np.flatnonzero((label == part) & (need > 0))
            loads = loads[:: -(-len(loads) // 100)]
            chosen.append(int(options[np.argmin(need[loads] @ dijkstra(graph, False, loads)[:, options])]))
    return chosen


def read_stations(
    net: Net, baseline: Baseline, failed: Array, starts: Array, units: int
) -> tuple[pd.DataFrame, list[str]]:
    """Return the stations in service with their ``node``: the net's own or, if it has none, chosen ones."""
    feeder = baseline.feeder
    if has_rows(net, "mer_station"):
        stations, notes = table(net, "mer_station"), list[str]()
        nodes = feeder.bus.get_indexer(stations["bus"])
        return stations.assign(node=nodes)[feeder.active[nodes]], notes
    reachable = np.isfinite(Router(net).matrix(starts, np.arange(len(feeder.bus)), "time")).any(axis=0)
    nodes = np.array(choose_stations(baseline, failed, np.asarray(reachable)), int)
    stations = completed("mer_station", pd.DataFrame({"bus": feeder.bus[nodes], "capacity": units, "node": nodes}))
    where = listing(names(net, "bus", stations["bus"])) if len(nodes) else "no bus"
    return stations, [f"No stations are given, so MERs connect at the load centres of the cut-off parts: {where}."]


def _mer_unit(row: pd.Series, node: int) -> tuple[Unit, Battery | None]:
    def given(key: str, default: float) -> float:
        return default if np.isnan(row[key]) else float(row[key])

    p, q = float(row["max_p_mw"]), given("max_q_mvar", REACTIVE_SHARE * row["max_p_mw"])
    if row["type"] == "generator":
        fuel = given("fuel_mwh", np.inf)
        charge, battery = 0.0, Battery(fuel, 0.0, fuel) if np.isfinite(fuel) else None
    else:
        charge, most = given("max_charge_mw", p), given("max_e_mwh", DEFAULT_HOURS * p)
        battery = Battery(
            most * row["soc_percent"] / 100, row["min_e_mwh"], most, row["efficiency"], row["travel_p_mw"]
        )
    return Unit("mer", int(row.name), node, 0.0, 0.0, p, -charge, given("min_q_mvar", -q), q, forming=True), battery


def fleet_sources(
    net: Net, baseline: Baseline, network: Network, fleet: pd.DataFrame, stations: pd.DataFrame
) -> tuple[list[Resource], list[str]]:
    """Return the MERs, each with the stations that take it and that it can reach."""
    within_limit("MERs", len(fleet))
    router, steps, sources, stranded = Router(net), len(baseline.limits), [], []
    for (_, row), start in zip(fleet.iterrows(), baseline.feeder.bus.get_indexer(fleet["bus"]).tolist()):
        open_to = stations[stations[row["type"]] & (stations["capacity"] > 0)]
        nodes = open_to["node"].to_numpy()
        hours = travel_hours(net, router, np.append(start, nodes), nodes, row["type"])
        used = np.isfinite(hours[0])
        for _ in nodes:  # a station may be reachable only by way of another
            used = used | np.isfinite(hours[1:][used]).any(axis=0)
        if not used.any() and len(stations):
            stranded.append(row.name)
        connect = open_to["connect_h"].to_numpy()[used] + row["connect_h"]
        vehicle = Vehicle(
            hours[0, used], hours[1:][np.ix_(used, used)], connect, row["available_h"], row["travel_cost_per_h"]
        )
        unit, battery = _mer_unit(row, start)
        places, rating = network.anchor[nodes[used]].tolist(), np.full(steps, unit.max_p_mw)
        sources.append(
            Resource(unit, places, rating, 0 * rating, row["cost_per_mwh"], battery=battery, vehicle=vehicle)
        )
    return sources, [
        f"{name} cannot be used: no road leads to a station that takes it." for name in names(net, "mer", stranded)
    ]
