"""Local units and MERs, as the model's sources.

Once ``feeder/`` reads a new kind of source as a ``Unit``, make a ``Resource`` for it in ``local_sources`` or
``fleet_sources``. The blocks in ``model/`` read its ratings, its ``battery`` and its ``vehicle``, and need no change
unless its physics is new.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, listing, within_limit
from pp_mer.common.types import Array, Net
from pp_mer.feeder.injections import STATIC_TABLES, Unit
from pp_mer.feeder.mers import DEFAULT_HOURS, capacity_mwh, mer_unit
from pp_mer.feeder.view import Feeder
from pp_mer.roads.routing import Router, travel_hours
from pp_mer.scheduling.baseline import Baseline
from pp_mer.scheduling.problem import Battery, Network, Resource, Vehicle
from pp_mer.tables.access import names, values

DEVIATION_COST = 0.001  # per MWh that a local unit is turned down or up, in weighted MWh
WEAR_COST = 0.1  # per MWh through a stationary battery, as for the published MERs
EFFICIENCY = 0.95  # one way, of a stationary battery


def is_passive(unit: Unit) -> bool:
    """Tell whether a unit can only be curtailed."""
    return unit.table in STATIC_TABLES and not unit.forming and unit.max_p_mw <= max(unit.p_mw, 0.0)


def _stationary_battery(net: Net, unit: Unit) -> Battery:
    """Read one row of ``net.storage``. One that states no charge is full."""
    row = net.storage.loc[[unit.element]]
    max_mwh = capacity_mwh(values(row, "max_e_mwh", np.nan)[0], unit.max_p_mw)
    soc_percent = float(np.clip(values(row, "soc_percent", 100.0)[0], 0, 100))
    initial_mwh = max_mwh * soc_percent / 100
    min_mwh = min(float(values(row, "min_e_mwh", 0.0)[0]), initial_mwh)
    return Battery(initial_mwh, min_mwh, max_mwh, EFFICIENCY)


def read_batteries(net: Net, feeder: Feeder) -> dict[int, Battery]:
    """Read the net's own storage, by position among the feeder's units."""
    return {i: _stationary_battery(net, unit) for i, unit in enumerate(feeder.units) if unit.table == "storage"}


def _passive_source(baseline: Baseline, place: int, members: list[int]) -> Resource:
    """Join the passive units at one node into a source that is curtailed as one, each at its own power factor."""
    units = [baseline.feeder.units[member] for member in members]
    each_mw = baseline.timeline.available_mw[:, members]
    available_mw = each_mw.sum(axis=1)
    mvar_per_mw = [unit.q_mvar / unit.p_mw if unit.p_mw else 0.0 for unit in units]
    return Resource(
        unit=units[0]._replace(sn_mva=np.inf),
        places=[place],
        available_mw=available_mw,
        normal_mw=available_mw,
        cost_per_mwh=DEVIATION_COST,
        q_ratio=each_mw @ mvar_per_mw / np.maximum(available_mw, 1e-300),
        members=tuple(members),
    )


def local_sources(baseline: Baseline, network: Network, batteries: dict[int, Battery]) -> list[Resource]:
    """Return the net's own generation and storage. Passive units at one node of the model act as one."""
    timeline = baseline.timeline
    sources = []
    passive_at: dict[int, list[int]] = {}
    for i, unit in enumerate(baseline.feeder.units):
        available_mw = timeline.available_mw[:, i]
        if not available_mw.any():
            continue
        place = int(network.anchor[unit.node])
        if is_passive(unit):
            passive_at.setdefault(place, []).append(i)
        elif unit.table == "storage":
            idle = np.zeros_like(available_mw)
            sources.append(Resource(unit, [place], available_mw, idle, WEAR_COST, battery=batteries[i], members=(i,)))
        else:
            normal_mw = np.clip(timeline.normal_mw[:, i], 0, available_mw)
            sources.append(Resource(unit, [place], available_mw, normal_mw, DEVIATION_COST, members=(i,)))
    return sources + [_passive_source(baseline, place, members) for place, members in passive_at.items()]


def storage_notes(net: Net) -> list[str]:
    """Name the stationary batteries whose charge had to be assumed."""
    unknown = np.isnan(values(net.storage, "soc_percent", np.nan)) & values(net.storage, "in_service", True)
    if not unknown.any():
        return []
    return [f"storage {counted('row', net.storage.index[unknown])}: no soc_percent, so taken as full."]


def rating_notes(net: Net, baseline: Baseline, fleet: pd.DataFrame) -> list[str]:
    """Name the MERs whose capacity had to be assumed, and those whose rating looks like kW."""
    notes = []
    no_capacity = (fleet["type"] != "generator") & fleet["max_e_mwh"].isna()
    if no_capacity.any():
        which = listing(names(net, "mer", fleet.index[no_capacity]))
        notes.append(f"{which}: no max_e_mwh, so taken to hold {DEFAULT_HOURS:g} h at full power.")
    peak_mw = baseline.timeline.p_mw.sum(axis=1).max()
    oversized = fleet["max_p_mw"] > 10 * peak_mw
    if oversized.any():
        which = listing(names(net, "mer", fleet.index[oversized]))
        notes.append(
            f"{which}: rated at over ten times the net's {peak_mw:.3g} MW of demand; check that max_p_mw is not in kW."
        )
    return notes


def _stated(mer: pd.Series, column: str) -> float | None:
    """Return a number of a MER's row, or None where it is left empty."""
    return None if np.isnan(mer[column]) else float(mer[column])


def mer_ratings(mer: pd.Series, node: int) -> Unit:
    """Read a row of ``net.mer`` as a unit. A battery that states no charging power charges at its full rating."""
    max_p_mw = float(mer["max_p_mw"])
    max_charge_mw = 0.0 if mer["type"] == "generator" else _stated(mer, "max_charge_mw")
    return mer_unit(
        int(mer.name),
        node,
        max_p_mw,
        max_charge_mw=max_p_mw if max_charge_mw is None else max_charge_mw,
        min_q_mvar=_stated(mer, "min_q_mvar"),
        max_q_mvar=_stated(mer, "max_q_mvar"),
    )


def mer_battery(mer: pd.Series) -> Battery | None:
    """Read a MER's battery or fuel; None for a generator whose fuel does not run out."""
    if mer["type"] == "generator":
        fuel_mwh = float(mer["fuel_mwh"])
        return Battery(fuel_mwh, 0.0, fuel_mwh) if np.isfinite(fuel_mwh) else None
    max_mwh = capacity_mwh(mer["max_e_mwh"], mer["max_p_mw"])
    initial_mwh = max_mwh * mer["soc_percent"] / 100
    return Battery(initial_mwh, mer["min_e_mwh"], max_mwh, mer["efficiency"], mer["travel_p_mw"])


def _mer_vehicle(net: Net, router: Router, mer: pd.Series, start: int, stations: pd.DataFrame) -> tuple[Vehicle, Array]:
    """Return a MER's driving times, and the feeder's nodes of the stations that take it and that it can reach."""
    suitable = stations[stations[mer["type"]] & (stations["capacity"] > 0)]
    nodes = suitable["node"].to_numpy()
    hours = travel_hours(net, router, np.append(start, nodes), nodes, mer["type"])
    first_h = hours[0]
    between_h = hours[1:]
    reached = np.isfinite(first_h)
    for _ in nodes:  # a station may be reachable only by way of another
        reached = reached | np.isfinite(between_h[reached]).any(axis=0)
    vehicle = Vehicle(
        first_h=first_h[reached],
        between_h=between_h[np.ix_(reached, reached)],
        connect_h=suitable["connect_h"].to_numpy()[reached] + mer["connect_h"],
        available_h=mer["available_h"],
        cost_per_h=mer["travel_cost_per_h"],
    )
    return vehicle, nodes[reached]


def in_network(network: Network, sources: list[Resource]) -> list[Resource]:
    """Turn these sources' places from nodes of the feeder into nodes of the model."""
    return [replace(source, places=network.anchor[source.places].tolist()) for source in sources]


def fleet_sources(
    net: Net, baseline: Baseline, fleet: pd.DataFrame, stations: pd.DataFrame
) -> tuple[list[Resource], list[str]]:
    """Return the MERs, each with the stations that take it and that it can reach, and notes on those with none.

    Their places are nodes of the feeder, until ``in_network`` renumbers them.
    """
    within_limit("MERs", len(fleet))
    router = Router(net)
    steps = len(baseline.limits)
    starts = baseline.feeder.bus.get_indexer(fleet["bus"]).tolist()
    sources = []
    stranded = []
    for (index, mer), start in zip(fleet.iterrows(), starts):
        vehicle, nodes = _mer_vehicle(net, router, mer, start, stations)
        if len(stations) and not len(nodes):
            stranded.append(index)
        unit = mer_ratings(mer, start)
        source = Resource(
            unit=unit,
            places=nodes.tolist(),
            available_mw=np.full(steps, unit.max_p_mw),
            normal_mw=np.zeros(steps),
            cost_per_mwh=mer["cost_per_mwh"],
            battery=mer_battery(mer),
            vehicle=vehicle,
        )
        sources.append(source)
    reason = "no road leads to a station that takes it"
    return sources, [f"{name} cannot be used: {reason}." for name in names(net, "mer", stranded)]
