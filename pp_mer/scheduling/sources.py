"""The case's sources as the model's resources: each with its places, and its power in each step.

The blocks in ``model/`` read a resource's ratings, its ``battery`` and its ``vehicle``. They need no change for a new
kind of source, unless its physics is new.
"""

from dataclasses import replace

import numpy as np

from pp_mer.case.case import Case
from pp_mer.case.sources import Source, is_passive
from pp_mer.common.arguments import within_limit
from pp_mer.common.types import Array
from pp_mer.scheduling.problem import Network, Resource, VehicleTimes

DEVIATION_COST = 0.001  # per MWh that a local unit is turned down or up, in weighted MWh
WEAR_COST = 0.1  # per MWh through a stationary battery, as for the published MERs


def _passive_source(case: Case, place: int, members: list[int]) -> Resource:
    """Join the passive units at one node into a source that is curtailed as one, each at its own power factor."""
    units = [case.feeder.units[member] for member in members]
    each_mw = case.timeline.available_mw[:, members]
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


def local_sources(case: Case, network: Network) -> list[Resource]:
    """Return the net's own generation and storage. Passive units at one node of the model act as one."""
    timeline = case.timeline
    sources = []
    passive_at: dict[int, list[int]] = {}
    for i, source in enumerate(case.local_sources):
        unit = source.unit
        available_mw = timeline.available_mw[:, i]
        if not available_mw.any():
            continue
        place = int(network.anchor[unit.node])
        if is_passive(unit):
            passive_at.setdefault(place, []).append(i)
        elif unit.table == "storage":
            idle = np.zeros_like(available_mw)
            sources.append(Resource(unit, [place], available_mw, idle, WEAR_COST, battery=source.store, members=(i,)))
        else:
            normal_mw = np.clip(timeline.normal_mw[:, i], 0, available_mw)
            sources.append(Resource(unit, [place], available_mw, normal_mw, DEVIATION_COST, members=(i,)))
    return sources + [_passive_source(case, place, members) for place, members in passive_at.items()]


def in_network(network: Network, sources: list[Resource]) -> list[Resource]:
    """Turn these sources' places from nodes of the feeder into nodes of the model."""
    return [replace(source, places=network.anchor[source.places].tolist()) for source in sources]


def _mer_resource(case: Case, mer: Source, stations: Array) -> Resource:
    """Give a MER its driving times to those of these stations that take it and that it can reach."""
    assert mer.vehicle is not None
    connect_h = case.connect_h(mer)
    nodes = stations[np.isfinite(connect_h[stations])]
    hours = case.travel.hours(mer.kind, np.append(mer.unit.node, nodes), nodes)
    first_h = hours[0]
    between_h = hours[1:]
    reached = np.isfinite(first_h)
    for _ in nodes:  # a station may be reachable only by way of another
        reached = reached | np.isfinite(between_h[reached]).any(axis=0)
    times = VehicleTimes(
        first_h=first_h[reached],
        between_h=between_h[np.ix_(reached, reached)],
        connect_h=connect_h[nodes[reached]],
        available_h=mer.vehicle.available_h,
        cost_per_h=mer.vehicle.cost_per_h,
    )
    steps = len(case.limits)
    return Resource(
        unit=mer.unit,
        places=nodes[reached].tolist(),
        available_mw=np.full(steps, mer.unit.max_p_mw),
        normal_mw=np.zeros(steps),
        cost_per_mwh=mer.cost_per_mwh,
        battery=mer.store,
        vehicle=times,
    )


def fleet_sources(case: Case, stations: Array) -> list[Resource]:
    """Return the MERs. ``stations`` and their places are nodes of the feeder, until ``in_network`` renumbers them."""
    within_limit("MERs", len(case.mers))
    return [_mer_resource(case, mer, stations) for mer in case.mers]
