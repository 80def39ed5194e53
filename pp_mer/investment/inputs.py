"""Reading an investment study off a net: its faults, its day, its stations and what can be bought."""

import math

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, within_limit
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.flood import flood_notes
from pp_mer.hazard.scenarios import Scenarios, resolve, unpacked
from pp_mer.investment.assets import read_assets
from pp_mer.investment.operating_states import find_pv, read_day, stated_periods, timeline_by_step
from pp_mer.investment.study import Fault, Study
from pp_mer.roads.routing import NO_ROADS, Router
from pp_mer.scheduling.baseline import Baseline, read_baseline
from pp_mer.scheduling.sources import read_batteries, storage_notes
from pp_mer.scheduling.stations import choose_stations, connectable_buses, stated_stations
from pp_mer.tables.access import completed, has_rows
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
    baseline = read_baseline(net, feeder, timeline)

    notes = []
    if has_rows(net, "mer_station") or depots.empty:
        stations = stated_stations(net, feeder).query("storage and capacity > 0")
    else:
        stations = _default_stations(net, baseline, depots, faults)
        buses = counted("bus", stations["bus"]) if len(stations) else "no bus"
        notes.append(f"No stations are given, so storage connects at {buses}.")
    if len(depots) and not has_rows(net, "road_edge") and not has_rows(net, "travel_time"):
        notes.append(NO_ROADS)

    study = Study(
        baseline=baseline,
        horizon=horizon,
        assets=read_assets(net, feeder, len(horizon.chance), depots, stations),
        station_capacity=dict(zip(stations["node"], stations["capacity"])),
        batteries=read_batteries(net, feeder),
        pv_units=frozenset(np.flatnonzero(is_pv).tolist()),
        pv_mvar_per_mw=math.tan(math.acos(option(net, "pv_power_factor"))),
        notes=feeder.notes + notes + flood_notes(net) + baseline.notes + storage_notes(net),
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


def _default_stations(net: Net, baseline: Baseline, depots: pd.DataFrame, faults: list[Fault]) -> pd.DataFrame:
    """Put stations at the load centres that are most likely to be cut off, among those that a depot can reach."""
    feeder = baseline.feeder
    depot_nodes = feeder.bus.get_indexer(depots["bus"])
    drive_time = Router(net).matrix(depot_nodes, np.arange(len(feeder.bus)), "time")
    reachable = connectable_buses(net, feeder) & np.isfinite(drive_time.min(axis=0))

    chance_needed = np.zeros(len(feeder.bus))
    for fault in faults:
        load_centres = choose_stations(baseline, np.array(fault.broken, int), reachable, _STATIONS_PER_FAULT)
        chance_needed[load_centres] += fault.probability
    n_stations = min(_MOST_STATIONS, int(np.count_nonzero(chance_needed)))
    nodes = np.argsort(-chance_needed, kind="stable")[:n_stations]
    stations = pd.DataFrame({"bus": feeder.bus[nodes], "capacity": depots["max_units"].sum(), "node": nodes})
    return completed("mer_station", stations)
