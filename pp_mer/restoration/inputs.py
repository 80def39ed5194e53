"""Reading a restoration problem off a net, and naming what is inconsistent before anything is solved."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_mer.common.arguments import listing, within_limit
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.timeline import read_timeline
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.roads.routing import NO_ROADS, Router, travel_hours
from pp_mer.scheduling.network import LUMP_ABOVE, Baseline, read_baseline, read_loads, read_network, read_outages
from pp_mer.scheduling.problem import SLACK_H, Crews, Horizon, Problem, Settings, check_size
from pp_mer.scheduling.solve.sequences import in_order
from pp_mer.scheduling.sources import (
    fleet_sources,
    is_passive,
    local_sources,
    rating_notes,
    read_batteries,
    read_stations,
    storage_notes,
)
from pp_mer.tables.access import has_rows, names
from pp_mer.tables.checks import option, table


@dataclass(frozen=True)
class Case:
    """A problem, with what it takes to check its plans in AC and to report them."""

    problem: Problem
    baseline: Baseline
    notes: list[str]


def read_horizon(net: Net, periods: int | None, period_h: float | None) -> Horizon:
    """Take the horizon from the arguments, or else from the net's options."""
    count = option(net, "periods", periods)
    within_limit("periods", count)
    return Horizon(count, option(net, "period_h", period_h), np.ones(count))


def _crews(net: Net, feeder: Feeder, damage: pd.DataFrame, failed: Array) -> tuple[Crews | None, list[str]]:
    """Return the crews with the jobs that they can reach. A crew works on a line from the nearer of its buses."""
    crews, jobs = table(net, "crew"), np.flatnonzero(damage["repair_h"].notna())
    if crews.empty or not len(jobs):
        lack = (
            "net.crew is empty. Add a crew with create_crew"
            if crews.empty
            else "no row of net.damage has repair_h. Give it"
        )
        raise InputError(f"The repair order cannot be optimised: {lack}.")
    router, depots, ends = Router(net), feeder.bus.get_indexer(crews["bus"]), feeder.branches.ends[failed[jobs]]
    from_depots = travel_hours(net, router, depots, ends.ravel(), "crew").min(axis=0).reshape(-1, 2)
    sites = ends[np.arange(len(jobs)), from_depots.argmin(axis=1)]
    hours, travels = travel_hours(net, router, np.append(depots, sites), sites, "crew"), crews["travels"].to_numpy()
    available = crews["available_h"].to_numpy()
    first = np.where(travels[:, None], hours[: len(crews)], 0.0) + available[:, None]
    between, near = np.where(travels[:, None, None], hours[len(crews) :], 0.0), np.isfinite(first).any(axis=0)
    notes = [f"No crew can reach {listing(names(net, 'line', damage['line'].iloc[jobs[~near]]))}."] * (not near.all())
    work = damage["repair_h"].to_numpy()[jobs[near]]
    times, places = (first[:, near], between[:, near][:, :, near]), (depots, sites[near])
    return Crews(jobs[near], work, *times, crews.index.to_numpy(), *places, available) if near.any() else None, notes


def wants_crews(net: Net) -> bool:
    """Tell whether some repair has a duration, but no time in the given plan. That takes a crew."""
    damage = table(net, "damage")
    lines = damage["line"][damage["repaired_h"].isna() & damage["repair_h"].notna()]
    if len(lines) and table(net, "crew").empty:
        raise InputError(
            f"damage: repair_h gives the hours of work on {listing(names(net, 'line', lines))}, but net.crew is empty. "
            "Add crews (--crews, or create_crew), or give repaired_h, the time at which each line is back."
        )
    return len(lines) > 0


def given_plan_is_workable(net: Net) -> bool:
    """Tell whether the crews could keep the repair times in ``net.damage``, working in that order."""
    feeder, damage = read_feeder(net), table(net, "damage")
    crews, _ = _crews(net, feeder, damage, feeder.find("line", damage["line"], "damage"))
    if crews is None or len(crews.jobs) < damage["repair_h"].notna().sum():
        return False
    given = damage["repaired_h"].fillna(np.inf).to_numpy()[crews.jobs]
    return bool(
        np.isfinite(given).any() and (crews.finish_h(in_order(crews, np.argsort(given))) <= given + SLACK_H).all()
    )


def read_case(
    net: Net,
    horizon: Horizon,
    settings: Settings,
    use_mers: bool,
    schedule: bool,
    isolation: str | None,
    ties: str | None,
) -> Case:
    """Gather the net, its damage, its fleet and, to ``schedule`` the repairs, its crews."""
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    damage, fleet, notes = table(net, "damage"), table(net, "mer"), list(feeder.notes)
    failed, repaired = (
        feeder.find("line", damage["line"], "damage"),
        damage["repaired_h"].fillna(np.inf).to_numpy(copy=True),
    )
    crews = None
    if schedule:
        crews, crew_notes = _crews(net, feeder, damage, failed)
        notes += crew_notes
        repaired[damage["repair_h"].notna().to_numpy()] = np.inf
        if crews is not None:
            repaired[crews.jobs] = crews.first_h.min(axis=0) + crews.work_h
    elif (idle := damage["repaired_h"].isna() & damage["repair_h"].notna()).any():
        notes.append(
            f"Never repaired, since repair_h needs an optimised order: {listing(names(net, 'line', damage['line'][idle]))}."
        )
    if damage.empty:
        notes.append("net.damage is empty, so there is nothing to restore.")
    baseline = read_baseline(net, feeder, read_timeline(net, feeder, horizon.periods, horizon.period_h))
    if not baseline.timeline.p_mw.any():
        raise InputError(
            "The profiles in net.power_profile leave no demand in any period. Correct them, or the horizon."
        )
    keep, stations = (
        [unit.node for unit in feeder.units if not is_passive(unit)],
        pd.DataFrame({"node": [], "capacity": []}),
    )
    if use_mers := use_mers and len(fleet) > 0:
        stations, station_notes = read_stations(net, baseline, failed, feeder.bus.get_indexer(fleet["bus"]), len(fleet))
        notes += station_notes
    if (use_mers or crews) and not has_rows(net, "road_edge") and not has_rows(net, "travel_time"):
        notes.append(NO_ROADS)
    nodes = stations["node"].to_numpy(int)
    network = read_network(baseline, failed, [*keep, *nodes])
    sources = local_sources(baseline, network, read_batteries(net, feeder))
    if use_mers:
        mers, fleet_notes = fleet_sources(net, baseline, network, fleet, stations)
        sources, notes = sources + mers, notes + fleet_notes + rating_notes(net, baseline, fleet)
    if (np.ptp(baseline.timeline.available_mw, axis=0) == 0)[
        [is_passive(u) and u.p_mw > 0 for u in feeder.units]
    ].any():
        notes.append("PV and other static generators with no profile can feed their p_mw in every period.")
    if feeder.n_nodes > LUMP_ABOVE:
        notes.append(
            f"The model keeps {len(network.node)} buses around the damage, and lumps the rest. The AC check covers all."
        )
    capacity = dict(zip(network.anchor[nodes].tolist(), stations["capacity"]))
    outages = read_outages(feeder, network, failed, repaired, crews)
    problem = Problem(horizon, network, read_loads(baseline, network), sources, outages, capacity, settings)
    return Case(check_size(problem), baseline, notes + baseline.notes + storage_notes(net))
