"""Reading an investment study off a net: its faults, its day, its stations and what can be bought."""

import math

import numpy as np
import pandas as pd

from pp_mer.case.case import Case, read_case
from pp_mer.case.sources import storage_notes
from pp_mer.common.arguments import within_limit
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.flood import flood_notes
from pp_mer.hazard.scenarios import Scenarios, resolve, unpacked
from pp_mer.investment.assets import depot_units, read_assets
from pp_mer.investment.operating_states import find_pv, read_day, stated_periods, timeline_by_step
from pp_mer.investment.study import Fault, Study
from pp_mer.scheduling.stations import choose_stations, reachable_buses
from pp_mer.tables.access import designated
from pp_mer.tables.checks import option, table

_COARSE_PERIODS = 4  # more follow the day's load more closely, and make every fault's model larger
# For a net with no stations. More give storage more places to help, and each adds binaries to every fault's model.
_STATIONS_PER_FAULT = 3
_MOST_STATIONS = 5


def read_study(
    net: Net, scenarios: Scenarios | None, periods: int | None, period_h: float | None, states: int | None
) -> tuple[Study, list[Fault]]:
    """Read all that the cases I to IV share. The arguments are those of ``run_investment``."""
    feeder = read_feeder(net)
    depots = table(net, "mer_depot")
    if depots.empty and table(net, "candidate_gen").empty:
        raise InputError(
            "There is nothing to invest in: net.candidate_gen and net.mer_depot are empty. "
            "Use create_candidate_gen or create_mer_depot, or --candidates or --depots."
        )
    faults = read_faults(net, feeder, scenarios)

    horizon, demand_factor, solar_factor = read_day(net, periods, period_h, states)
    is_pv = find_pv(net, feeder)
    timeline = timeline_by_step(net, feeder, horizon, demand_factor, solar_factor, is_pv)
    case = read_case(net, feeder, timeline, mers=[])

    notes = []
    if case.stations.is_stated:
        listed = case.stations.listed
        nodes = listed[case.stations.open_to("storage")[listed]]
        capacity = case.stations.capacity[nodes]
    else:
        nodes = _default_stations(case, depots, faults)
        capacity = np.full(len(nodes), depots["max_units"].sum())
        if len(depots):
            buses = designated(net, "bus", feeder.bus[nodes]) if len(nodes) else "no bus"
            notes.append(f"No stations are given, so storage connects at {buses}.")
    if len(depots):
        notes += case.travel.notes

    study = Study(
        case=case,
        horizon=horizon,
        assets=read_assets(net, case, depots, nodes),
        station_capacity=dict(zip(nodes.tolist(), capacity.tolist())),
        pv_units=frozenset(np.flatnonzero(is_pv).tolist()),
        pv_mvar_per_mw=math.tan(math.acos(option(net, "pv_power_factor"))),
        notes=feeder.notes + notes + flood_notes(net) + case.notes + storage_notes(net),
    )
    return study, faults


def read_faults(net: Net, feeder: Feeder, scenarios: Scenarios | None) -> list[Fault]:
    """Take the caller's scenarios, or else those of ``net.fault``, which are equally likely."""
    faults = []
    if scenarios is None:
        lines_by_scenario = table(net, "fault").groupby("scenario")["line"]
        within_limit("fault scenarios", len(lines_by_scenario))
        for label, lines in lines_by_scenario:
            broken = np.unique(feeder.find("line", lines, "fault"))
            faults.append(Fault(label, 1 / len(lines_by_scenario), tuple(broken.tolist())))
        return faults

    position, _, probabilities = resolve(net, feeder, scenarios)  # by element; -1 if it is not in the feeder
    within_limit("fault scenarios", len(probabilities))
    for label, (probability, failed) in enumerate(zip(probabilities, unpacked(scenarios))):
        if probability > 0:
            broken = np.unique(position[failed & (position >= 0)])
            faults.append(Fault(label, float(probability), tuple(broken.tolist())))
    return faults


def coarse_day(net: Net, periods: int | None = None) -> tuple[int, float]:
    """Cut the net's horizon into so many periods; by default into the most, up to 4, that divide it.

    Return their number, and their length in hours.
    """
    n_stated = stated_periods(net)
    if periods is None:
        n_periods = max(n for n in range(1, _COARSE_PERIODS + 1) if n_stated % n == 0)
    else:
        n_periods = option(net, "periods", periods)
    return n_periods, n_stated * option(net, "period_h") / n_periods


def _default_stations(case: Case, depots: pd.DataFrame, faults: list[Fault]) -> Array:
    """Put stations at the load centres that are most likely to be cut off, among those that a depot can reach."""
    feeder = case.feeder
    reachable = reachable_buses(case, depot_units(feeder, depots))

    chance_needed = np.zeros(len(feeder.bus))
    for fault in faults:
        load_centres = choose_stations(case, np.array(fault.broken, int), reachable, _STATIONS_PER_FAULT)
        chance_needed[load_centres] += fault.probability
    n_stations = min(_MOST_STATIONS, int(np.count_nonzero(chance_needed)))
    return np.argsort(-chance_needed, kind="stable")[:n_stations]
