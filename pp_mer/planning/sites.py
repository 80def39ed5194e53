"""The depot that MERs come from, and the buses at which they may wait."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pp_mer.case.stations import read_stations
from pp_mer.case.travel import Travel
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.phases import check_three_phase
from pp_mer.feeder.view import Feeder
from pp_mer.roads.routing import high_ground
from pp_mer.tables.access import designated, designations, has_rows, stored_summary


def _default_depot(net: Net, feeder: Feeder) -> int:
    """Return the substation's node or, if no road leads there, the nearest along the branches that has one."""
    nodes = np.array([grid.node for grid in feeder.grids])
    if not (has_rows(net, "road_edge") and has_rows(net, "road_access")):
        return int(nodes[0])
    on_road = np.flatnonzero(feeder.bus.isin(net.road_access["bus"]))
    ends = feeder.branches.ends
    while not np.isin(nodes, on_road).any():
        touching = np.isin(ends, nodes).any(axis=1)
        wider = np.union1d(nodes, ends[touching])
        # Once the substation's whole part of the net is searched in vain, any bus on a road will do.
        nodes = wider if len(wider) > len(nodes) else on_road
    return int(nodes[np.isin(nodes, on_road)][0])


def read_depot(net: Net, feeder: Feeder, depot: int | None) -> tuple[int, list[str]]:
    """Return the depot's node, with a note if it is assumed."""
    notes = []
    if depot is None:
        node = _default_depot(net, feeder)
        notes.append(f"The depot is taken to be at {designations(net, 'bus', [feeder.bus[node]])[0]}.")
    else:
        node = int(feeder.nodes([depot], "depot")[0])
    refuge = high_ground(net, node)
    if refuge != node:
        notes.append(
            f"The flood cuts the depot off, so MERs leave it in time for {designations(net, 'bus', [feeder.bus[refuge]])[0]}."
        )
    return refuge, notes


def read_sites(
    net: Net, feeder: Feeder, travel: Travel, candidates: Iterable[int] | None, depot: int
) -> tuple[Array, Array, list[str]]:
    """Return the candidates' nodes that a road leads to from the node ``depot``, the km to each bus, and notes."""
    buses = np.arange(len(feeder.bus))
    sound = read_stations(net, feeder).sound
    if candidates is None:
        sites = buses[sound]
    else:
        sites = np.unique(feeder.nodes(candidates, "candidates"))
        check_three_phase(net, feeder.bus[sites], "candidates")
        sites = sites[sound[sites]]
    depot_km = travel.km(np.array([depot]), buses)[0]
    notes = []
    unreachable = np.isinf(depot_km[sites])
    if travel.on_roads and unreachable.any():
        notes.append(
            f"No road leads from the depot at {designated(net, 'bus', [feeder.bus[depot]])} to {unreachable.sum()} of the buses, "
            "so no MER waits there."
        )
        sites = sites[~unreachable]
    if not len(sites):
        raise InputError("There is no dry candidate site that a road leads to. Name more candidates, or open roads.")
    return sites, depot_km, notes


def staged_sites(net: Net) -> pd.DataFrame:
    """List the recommended ``bus`` and ``p_mw``, with the ``depot``: of the sized fleet, else of pre-positioning."""
    if has_rows(net, "res_fleet_sizing"):
        units = net.res_fleet_sizing.iloc[1:]  # the first row is that of no MERs
        depot = stored_summary(net, "fleet_sizing").depot
    elif has_rows(net, "res_prepositioning"):
        units = net.res_prepositioning.query("recommended and p_mw > 0")
        depot = stored_summary(net, "prepositioning").depot
    else:
        return pd.DataFrame(columns=["bus", "p_mw", "depot"])
    return units.groupby("bus", as_index=False)["p_mw"].sum().assign(depot=depot)
