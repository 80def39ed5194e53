"""Reading a restoration problem off a net, and naming what is inconsistent before anything is solved."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_mer.case.case import Case, Crew, read_case, read_crews
from pp_mer.case.sources import capacity_notes, is_passive, storage_notes
from pp_mer.case.travel import CREW, Travel
from pp_mer.common.arguments import listing, within_limit
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.damage import Damage, broken_masks, read_damage
from pp_mer.feeder.phases import lateral_ties
from pp_mer.feeder.timeline import read_timeline
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.hazard.flood import flood_notes
from pp_mer.restoration.plan import RestorationPlan
from pp_mer.scheduling.network import read_loads, read_network, read_outages
from pp_mer.scheduling.problem import SLACK_H, Crews, Horizon, Network, Problem, Resource, Settings, check_size
from pp_mer.scheduling.reduction import Reduction, reduce_feeder, unreduced
from pp_mer.scheduling.solve.sequences import in_order
from pp_mer.scheduling.sources import fleet_sources, in_network, local_sources
from pp_mer.scheduling.stations import model_stations
from pp_mer.tables.access import designations
from pp_mer.tables.checks import option, table
from pp_mer.tables.schema.restoration import DAMAGED_TYPES


@dataclass(frozen=True)
class Incident:
    """One damage to a case, posed as a scheduling problem."""

    problem: Problem
    unreduced: Problem  # the same with nothing lumped or dropped; it may be too large for a model
    case: Case
    damage: Damage  # along the problem's outages
    notes: list[str]


def read_horizon(net: Net, periods: int | None, period_h: float | None) -> Horizon:
    """Take the horizon from the arguments, or else from the net's options."""
    count = option(net, "periods", periods)
    within_limit("periods", count)
    certain = np.ones(count)  # a restoration has one operating state in each period
    return Horizon(count, option(net, "period_h", period_h), certain)


def _damage_names(net: Net, rows: Array | pd.Index) -> str:
    """Name the elements of these rows of ``net.damage``."""
    damage = table(net, "damage").loc[rows]
    return listing(
        name for kind in DAMAGED_TYPES for name in designations(net, kind, damage[kind].dropna().astype(int))
    )


def _rows_needing_a_crew(net: Net) -> pd.Index:
    """Return the rows of ``net.damage`` whose repair has a duration, but no time in the given plan."""
    damage = table(net, "damage")
    return damage.index[damage["repaired_h"].isna() & damage["repair_h"].notna()]


def _work_sites(travel: Travel, depots: Array, line_ends: Array) -> Array:
    """Return the node from which each line is repaired: the end that is nearer to some depot."""
    hours = travel.hours(CREW, depots, line_ends.ravel())
    nearer_end = hours.min(axis=0).reshape(-1, 2).argmin(axis=1)
    return line_ends[np.arange(len(line_ends)), nearer_end]


def _at_planned_sites(case: Case, damage: Damage, last_plan: RestorationPlan | None) -> Damage:
    """Leave each repair only the end from which the last plan carries it out, if a crew can still get there."""
    if last_plan is None or not case.crews:
        return damage
    depots = np.array([crew.depot for crew in case.crews])
    ends = damage.ends.copy()
    for job in last_plan.jobs:
        site = case.feeder.bus.get_loc(job.to_bus)
        if np.isfinite(case.travel.hours(CREW, depots, np.array([site]))).any():
            ends[(damage.row == job.damage) & (ends == site).any(axis=1)] = site
    return replace(damage, ends=ends)


def _crews_with_jobs(net: Net, crews: list[Crew], travel: Travel, damage: Damage) -> tuple[Crews | None, list[str]]:
    """Return the crews with the jobs that they can reach, or None if they can reach none; and notes."""
    jobs = np.flatnonzero(np.isfinite(damage.repair_h))
    crews = [crew for crew in crews if crew.repairs]
    if not crews:
        raise InputError(
            "The repair order cannot be optimised: net.crew is empty, or none repairs. Add a crew with create_crew."
        )
    if not len(jobs):
        raise InputError("The repair order cannot be optimised: no row of net.damage has repair_h. Give it.")

    elements, depots, available_h, travels = map(np.array, zip(*(crew[:4] for crew in crews)))
    sites = _work_sites(travel, depots, damage.ends[jobs])
    hours = travel.hours(CREW, np.append(depots, sites), sites)
    from_depot_h, from_site_h = np.split(hours, [len(crews)])
    # A crew that does not travel is at any job at once.
    first_h = np.where(travels[:, None], from_depot_h, 0.0) + available_h[:, None]
    between_h = np.where(travels[:, None, None], from_site_h, 0.0)

    reachable = np.isfinite(first_h).any(axis=0)
    notes = []
    if not reachable.all():
        notes.append(f"No crew can reach {_damage_names(net, damage.row[jobs[~reachable]])}.")
    if not reachable.any():
        return None, notes
    working = Crews(
        jobs=jobs[reachable],
        work_h=damage.repair_h[jobs[reachable]],
        first_h=first_h[:, reachable],
        between_h=between_h[:, reachable][:, :, reachable],
        element=elements,
        depot=depots,
        site=sites[reachable],
        available_h=available_h,
        failed_h=damage.failed_h[jobs[reachable]],
    )
    return working, notes


def wants_crews(net: Net) -> bool:
    """Tell whether some repair has a duration, but no time in the given plan. That takes a crew."""
    rows = _rows_needing_a_crew(net)
    if len(rows) and table(net, "crew").empty:
        raise InputError(
            f"damage: repair_h gives the hours of work on {_damage_names(net, rows)}, but net.crew is empty. "
            "Add crews (--crews, or create_crew), or give repaired_h, the time at which each is back."
        )
    return len(rows) > 0


def given_plan_is_workable(net: Net) -> bool:
    """Tell whether the crews could keep the repair times in ``net.damage``, working in that order."""
    feeder = read_feeder(net)
    damage = read_damage(net, feeder)
    crews, _ = _crews_with_jobs(net, read_crews(net, feeder), Travel(net), damage)
    if crews is None or len(crews.jobs) < np.isfinite(damage.repair_h).sum():
        return False  # some job is out of their reach
    given_h = damage.repaired_h[crews.jobs]
    if not np.isfinite(given_h).any():
        return False  # there is no plan to keep
    finish_h = crews.finish_h(in_order(crews, np.argsort(given_h)))
    return bool((finish_h <= given_h + SLACK_H).all())


def _read_repairs(net: Net, case: Case, damage: Damage, schedule: bool) -> tuple[Array, Crews | None, list[str]]:
    """Return when each damaged element is back, the crews if they are to be scheduled, and notes.

    For a crew's job the time is the earliest possible: that of the nearest crew, if it went there first.
    """
    repaired_h = damage.repaired_h.copy()
    if not schedule:
        notes = []
        unscheduled = _rows_needing_a_crew(net)
        if len(unscheduled):
            notes.append(f"Never repaired, since repair_h needs an optimised order: {_damage_names(net, unscheduled)}.")
        return repaired_h, None, notes
    crews, notes = _crews_with_jobs(net, case.crews, case.travel, damage)
    repaired_h[np.isfinite(damage.repair_h)] = np.inf  # stays so for a job that no crew can reach
    if crews is not None:
        repaired_h[crews.jobs] = np.maximum(crews.first_h.min(axis=0), crews.failed_h) + crews.work_h
    return repaired_h, crews, notes


def _model_notes(case: Case, network: Network) -> list[str]:
    """Say where the model is simpler than a reader would assume."""
    feeder = case.feeder
    notes = []
    # With no profile, PV is taken to feed at night too, which flatters a microgrid that leans on it.
    is_static_generator = np.array([is_passive(unit) and unit.p_mw > 0 for unit in feeder.units], bool)
    has_constant_output = np.ptp(case.timeline.available_mw, axis=0) == 0
    if (is_static_generator & has_constant_output).any():
        notes.append("PV and other static generators with no profile can feed their p_mw in every period.")
    if not network.exact:
        notes.append(
            f"The model keeps {len(network.node)} buses around the damage, and lumps the rest, which may hide a better "
            "plan. The AC check and the bound cover the whole net."
        )
    return notes


def _fleet_notes(net: Net, case: Case, mers: list[Resource], has_stations: bool) -> list[str]:
    """Name the MERs that can connect nowhere, those whose capacity is assumed, and those whose rating looks like kW."""
    stranded = [mer.unit.element for mer in mers if has_stations and not mer.places]
    notes = [
        f"{name} cannot be used: no road leads to a station that takes it."
        for name in designations(net, "mer", stranded)
    ]
    notes += capacity_notes(net, table(net, "mer"))
    peak_mw = case.timeline.p_mw.sum(axis=1).max()
    if oversized := [mer.unit.element for mer in mers if mer.unit.max_p_mw > 10 * peak_mw]:
        which = listing(designations(net, "mer", oversized))
        notes.append(
            f"{which}: rated at over ten times the net's {peak_mw:.3g} MW of demand; check that max_p_mw is not in kW."
        )
    return notes


def case_over(net: Net, feeder: Feeder, horizon: Horizon) -> Case:
    """Read the case with its demand in each period, and refuse a horizon with nothing to serve."""
    timeline = read_timeline(net, feeder, horizon.periods, horizon.period_h)
    case = read_case(net, feeder, timeline)
    if not case.timeline.p_mw.any():
        raise InputError(
            "The profiles in net.power_profile leave no demand in any period. Correct them, or the horizon."
        )
    return case


def _with_lateral_ties(net: Net, feeder: Feeder, damage: Damage) -> Feeder:
    """Allow the ties with fewer than three phases that, after this damage, can feed nothing with more."""
    branches = feeder.branches
    failed, lost_grid = broken_masks(feeder, damage.broken)
    grid_nodes = [grid.node for grid, is_lost in zip(feeder.grids, lost_grid) if not is_lost]
    allowed = lateral_ties(net, branches, branches.barred, np.flatnonzero(failed), grid_nodes)
    return replace(feeder, branches=replace(branches, tie=branches.tie | allowed))


def read_incident(
    net: Net,
    horizon: Horizon,
    settings: Settings,
    use_mers: bool,
    schedule: bool,
    isolation: str | None,
    ties: str | None,
    last_plan: RestorationPlan | None = None,
) -> Incident:
    """Gather the net, its damage, its fleet and, to ``schedule`` the repairs, its crews.

    Work sites and default stations depend on where the vehicles stand. Those of a ``last_plan`` stay available.
    """
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    damage = read_damage(net, feeder)
    feeder = _with_lateral_ties(net, feeder, damage)
    case = case_over(net, feeder, horizon)

    repaired_h, crews, repair_notes = _read_repairs(net, case, _at_planned_sites(case, damage, last_plan), schedule)
    notes = [*feeder.notes, *repair_notes]
    if not len(damage):
        notes.append("net.damage is empty, so there is nothing to restore.")

    capacity: dict[int, int] = {}  # by the station's node in the feeder
    mers: list[Resource] = []
    if use_mers and case.mers:
        planned = [] if last_plan is None else [feeder.bus.get_loc(trip.to_bus) for trip in last_plan.trips]
        capacity, station_notes = model_stations(net, case, damage.broken, planned)
        mers = fleet_sources(case, np.array(list(capacity), int))
        notes += station_notes + case.travel.notes + _fleet_notes(net, case, mers, bool(capacity))
    elif crews is not None:
        notes += case.travel.notes

    def problem_on(reduction: Reduction) -> Problem:
        network = read_network(case, reduction)
        return Problem(
            horizon=horizon,
            network=network,
            outages=read_outages(feeder, network, damage.broken, damage.failed_h, repaired_h, crews),
            loads=read_loads(case, network),
            sources=local_sources(case, network) + in_network(network, mers),
            capacity={int(network.anchor[node]): most for node, most in capacity.items()},
            settings=settings,
        )

    # Lumping must spare each node at which power can be dispatched.
    unit_nodes = [unit.node for unit in feeder.units if not is_passive(unit)]
    reduction = reduce_feeder(case, damage.broken, [*unit_nodes, *capacity])
    problem = check_size(problem_on(reduction))
    has_everything = len(reduction.kept) == (feeder.branches.closed | feeder.branches.tie).sum()
    on_all_buses = problem if has_everything else problem_on(unreduced(feeder))
    notes += _model_notes(case, problem.network) + case.notes + storage_notes(net) + flood_notes(net)
    return Incident(problem, on_all_buses, case, damage, notes)
