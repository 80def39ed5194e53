"""From the planner's solution, with its AC check, to a plan on the whole feeder."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pp_mer.ac.operating_point import SLACK
from pp_mer.case.equipment import switch_places
from pp_mer.case.itinerary import CrewJob, MerTrip, whereabouts
from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import Branches
from pp_mer.feeder.damage import broken_masks
from pp_mer.restoration.inputs import Incident
from pp_mer.restoration.plan import MerStatus, PlannedPeriod, RestorationPlan, SourceOutput
from pp_mer.scheduling.plan import Plan, feeder_branches
from pp_mer.scheduling.problem import SLACK_H, Resource
from pp_mer.scheduling.solve.ac_check import CheckedPlan
from pp_mer.tables.access import values

_LOADING = 0  # the column of a flow's branch results that holds the loading in percent
_MOST_VIOLATIONS = 3  # named for one period


def restoration_plan(net: Net, incident: Incident, checked: CheckedPlan) -> RestorationPlan:
    """Lay a solution of ``incident.problem`` out on the net's own elements."""
    trips = [
        trip
        for source, node_by_period in zip(incident.problem.sources, checked.plan.place.T)
        for trip in _trips(incident, source, node_by_period)
    ]
    switch_states = _switch_states(net, incident, checked.plan)
    periods = [
        _planned_period(net, incident, checked, period, switch_closed, trips)
        for period, switch_closed in enumerate(switch_states)
    ]
    return RestorationPlan(incident.problem.horizon.period_h, periods, trips, list(_jobs(incident, checked.plan)))


# Who drives where


def _connections(node_by_period: Array, period_h: float) -> Iterator[tuple[int, float, float]]:
    """Yield the node, the start and the end in hours of each of a MER's connections."""
    first = 0
    for node, periods in itertools.groupby(node_by_period.tolist()):
        end = first + len(list(periods))
        if node >= 0:  # otherwise the MER is not connected
            yield node, first * period_h, end * period_h
        first = end


def _trips(incident: Incident, source: Resource, node_by_period: Array) -> Iterator[MerTrip]:
    vehicle = source.vehicle
    if vehicle is None:
        return
    buses = incident.case.feeder.bus
    period_h = incident.problem.horizon.period_h
    from_bus = buses[source.unit.node]
    from_place = None
    depart_h = 0.0
    for node, connected_h, disconnected_h in _connections(node_by_period, period_h):
        place = source.places.index(node)
        if from_place is None:
            # It leaves its start with the last period that still gets it connected in time.
            drive_h = vehicle.first_h[place]
            latest_h = connected_h - drive_h - vehicle.connect_h[place]
            depart_h = max(vehicle.available_h, math.floor(latest_h / period_h + SLACK_H) * period_h)
        else:
            drive_h = vehicle.between_h[from_place, place]
        to_bus = buses[incident.problem.network.node[node]]
        yield MerTrip(source.unit.element, from_bus, to_bus, depart_h, depart_h + drive_h, connected_h, disconnected_h)
        # It leaves a station as soon as it is disconnected.
        from_bus = to_bus
        from_place = place
        depart_h = disconnected_h


def _jobs(incident: Incident, plan: Plan) -> Iterator[CrewJob]:
    crews = incident.problem.outages.crews
    if crews is None:
        return
    buses = incident.case.feeder.bus
    damage = incident.damage
    finish_h = crews.finish_h(plan.routes)
    for crew, route in enumerate(plan.routes):
        from_node = crews.depot[crew]
        depart_h = crews.available_h[crew]
        for job in route:
            outage = crews.jobs[job]
            yield CrewJob(
                crew=crews.element[crew],
                line=damage.element[outage] if damage.element_type[outage] == "line" else np.nan,
                from_bus=buses[from_node],
                to_bus=buses[crews.site[job]],
                depart_h=depart_h,
                arrive_h=finish_h[job] - crews.work_h[job],
                finish_h=finish_h[job],
                damage=damage.row[outage],
            )
            from_node = crews.site[job]
            depart_h = finish_h[job]


# Branches and switches


def _damaged_branches(incident: Incident, plan: Plan, period: int) -> Array:
    """Mark the feeder's branches that have failed and are not yet repaired."""
    down = incident.problem.begun[period] & ~plan.repaired[period]
    damaged, _ = broken_masks(incident.case.feeder, incident.damage.broken[down])
    return damaged


def _switches_at(branches: Branches, ends: Array) -> Array:
    """Return the positions in ``net.switch`` of the switches at the marked branch ends."""
    return branches.operator[ends & (branches.operator >= 0)]


def _switch_states(net: Net, incident: Incident, plan: Plan) -> Array:
    """Turn the plan's open and closed branches into the states of the net's own switches, by period."""
    branches = incident.case.feeder.branches
    branch_of, _ = switch_places(net, branches)
    switch_closed = np.tile(values(net.switch, "closed", True), (len(plan.closed), 1))
    for period in range(len(plan.closed)):
        closed, awaits_repair = feeder_branches(incident.problem, incident.case, plan, period)
        opened = branches.closed & ~closed & ~awaits_repair
        closed_ties = closed & ~branches.closed
        # A sound branch that must wait for a repair isolates the fault, so all its switches are open.
        damaged = _damaged_branches(incident, plan, period)
        isolating = awaits_repair & ~damaged
        open_ends = (branches.gap & opened[:, None]) | isolating[:, None]
        switch_closed[period, _switches_at(branches, open_ends)] = False
        switch_closed[period, np.isin(branch_of, np.flatnonzero(closed_ties))] = True
        if period:  # the switches of a damaged branch stay as its isolation found them
            frozen = np.isin(branch_of, np.flatnonzero(damaged))
            switch_closed[period, frozen] = switch_closed[period - 1, frozen]
    return switch_closed


# One period


def _source_outputs(incident: Incident, checked: CheckedPlan, period: int) -> Iterator[SourceOutput]:
    step = checked.step_states[period]
    flow = checked.flows[period]
    for position, (source, owner) in enumerate(zip(step.state.sources, step.owner)):
        p_mw, q_mvar = (source.p_mw, source.q_mvar) if flow is None else flow.source[position]
        is_grid = owner < 0
        yield SourceOutput(
            element_type=source.unit.table,
            element=source.unit.element,
            bus=incident.case.feeder.bus[source.unit.node],
            p_mw=p_mw,
            q_mvar=q_mvar,
            slack=source.mode == SLACK,
            grid=is_grid,
            vm_pu=source.vm_pu,
            energy_mwh=np.nan if is_grid else checked.energy_mwh[period, owner],
        )


def _mer_statuses(incident: Incident, checked: CheckedPlan, period: int, trips: list[MerTrip]) -> Iterator[MerStatus]:
    """Say where each MER is in a period, what it feeds, and what charge or fuel it has left at the period's end."""
    period_h = incident.problem.horizon.period_h
    for position, source in enumerate(incident.problem.sources):
        if source.vehicle is None:
            continue
        start_bus = incident.case.feeder.bus[source.unit.node]
        state, bus = whereabouts(trips, source.unit.element, start_bus, period * period_h, period_h)
        energy_mwh = checked.energy_mwh[period, position]
        capacity_mwh = source.battery.max_mwh if source.battery else 0.0
        yield MerStatus(
            mer=source.unit.element,
            state=state,
            bus=bus,
            p_mw=checked.p_mw[period, position],
            q_mvar=checked.q_mvar[period, position],
            energy_mwh=energy_mwh,
            soc_percent=100 * energy_mwh / capacity_mwh if capacity_mwh else np.nan,
        )


def _planned_period(
    net: Net, incident: Incident, checked: CheckedPlan, period: int, switch_closed: Array, trips: list[MerTrip]
) -> PlannedPeriod:
    feeder = incident.case.feeder
    step = checked.step_states[period]
    flow = checked.flows[period]

    supply = np.full(feeder.n_nodes, "dead", object)
    supply[step.state.nodes] = "microgrid"
    supply[step.fed] = "grid"
    vm_pu = np.full(feeder.n_nodes, np.nan)
    loading_percent = np.full(len(feeder.branches), np.nan)
    if flow is not None:  # it converged
        vm_pu[step.state.nodes] = flow.vm_pu
        loading_percent[step.state.closed] = flow.branch[:, _LOADING]

    closed, _ = feeder_branches(incident.problem, incident.case, checked.plan, period)
    damaged = _damaged_branches(incident, checked.plan, period)
    in_service = (feeder.branches.present | closed) & ~damaged  # a spare line enters service when it closes

    demand_mw = incident.case.timeline.p_mw[period]
    demand_mvar = incident.case.timeline.q_mvar[period]
    loads = incident.problem.loads
    part_served = checked.plan.share[period, loads.part_load]
    part_weighted_mw = demand_mw[loads.part_node] * loads.part_share * loads.part_weight
    is_critical = loads.part_critical >= 0
    critical_share = np.ones(len(feeder.critical.node))
    critical_share[loads.part_critical[is_critical]] = part_served[is_critical]

    buses = slice(len(net.bus))
    lines_and_trafos = slice(len(net.line) + len(net.trafo))
    return PlannedPeriod(
        supply=supply[buses],
        demand_mw=demand_mw[buses],
        served_mw=(demand_mw * step.served)[buses],
        served_mvar=(demand_mvar * step.served)[buses],
        served_share=step.served[buses],
        vm_pu=vm_pu[buses],
        closed=closed[lines_and_trafos],
        damaged=damaged[lines_and_trafos],
        in_service=in_service[lines_and_trafos],
        loading_percent=loading_percent[lines_and_trafos],
        switch_closed=switch_closed,
        sources=list(_source_outputs(incident, checked, period)),
        mers=list(_mer_statuses(incident, checked, period, trips)),
        weighted_demand_mw=part_weighted_mw.sum(),
        weighted_served_mw=(part_weighted_mw * part_served).sum(),
        max_loading_percent=np.nan if flow is None else flow.branch[:, _LOADING].max(initial=0.0),
        ac_problem="; ".join(each.worded(net) for each in checked.broken[period][:_MOST_VIOLATIONS]) or None,
        critical_share=critical_share,
    )
