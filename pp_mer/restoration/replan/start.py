"""The rest of the last plan as the new search's first plan, so that planning again never gives a worse one."""

from collections import defaultdict

import numpy as np

from pp_mer.common.types import Array
from pp_mer.restoration.inputs import Incident
from pp_mer.restoration.plan import PlannedPeriod, served_parts
from pp_mer.restoration.replan.past import Past
from pp_mer.restoration.replan.rest import switched_closed
from pp_mer.scheduling.solve.operated.starts import Start
from pp_mer.scheduling.solve.sequences import Routes


def _places(rest: Incident, period: PlannedPeriod) -> list[int]:
    """Return each source's node, or -1. A MER whose station no longer takes it is not connected."""
    buses = rest.case.feeder.bus
    anchor = rest.unreduced.network.anchor
    connected_at = {each.mer: anchor[buses.get_loc(each.bus)] for each in period.mers if each.state == "connected"}
    places = []
    for source in rest.unreduced.sources:
        node = source.places[0] if source.vehicle is None else connected_at.get(source.unit.element)
        places.append(node if node in source.places else -1)
    return places


def _outputs(rest: Incident, period: PlannedPeriod) -> tuple[Array, Array]:
    """Return each source's complex MVA, and the voltage that it holds; NaN unless it is a slack."""
    running = {(each.element_type, each.element): each for each in period.sources}
    sources = rest.unreduced.sources
    mva = np.zeros(len(sources), complex)
    slack_vm_pu = np.full(len(sources), np.nan)
    for position, source in enumerate(sources):
        for unit in [rest.case.feeder.units[member] for member in source.members] or [source.unit]:
            if (output := running.get((unit.table, unit.element))) is not None:
                mva[position] += complex(output.p_mw, output.q_mvar)
                slack_vm_pu[position] = output.vm_pu if output.slack else np.nan
    return mva, slack_vm_pu


def _shares(rest: Incident, periods: list[PlannedPeriod]) -> Array:
    loads = rest.unreduced.loads
    share = np.zeros((len(periods), len(loads.node)))
    share[:, loads.part_load] = served_parts(periods, loads)
    return share


def _routes(past: Past, rest: Incident) -> Routes | None:
    """Leave each crew the jobs that it had. A job that is new, or has lost its crew, goes to the one with fewest."""
    crews = rest.unreduced.outages.crews
    if crews is None:
        return None
    open_jobs = {row: job for job, row in enumerate(rest.damage.row[crews.jobs].tolist())}
    by_crew = defaultdict(list)
    for planned in past.plan.jobs:
        if planned.damage in open_jobs and planned.crew in crews.element:
            by_crew[planned.crew].append(open_jobs.pop(planned.damage))
    routes = [by_crew[crew] for crew in crews.element.tolist()]
    for job in open_jobs.values():
        min(routes, key=len).append(job)
    return routes


def last_plan_as_start(past: Past, rest: Incident) -> Start:
    """Lay what is left of the last plan out on the new problem. Beyond its end, its last period goes on."""
    planned = past.plan.periods
    numbers = len(past.periods) + np.arange(rest.unreduced.horizon.periods)
    periods = [planned[number] for number in numbers.clip(max=len(planned) - 1)]
    place = np.array([_places(rest, period) for period in periods], int)
    mva, slack_vm_pu = map(np.array, zip(*(_outputs(rest, period) for period in periods)))
    mva[place < 0] = 0.0
    closed = np.array([switched_closed(period, rest.case.feeder.branches) for period in periods])
    return Start(
        place=place,
        p_mw=mva.real,
        share=_shares(rest, periods),
        routes=_routes(past, rest),
        closed=closed[:, rest.unreduced.network.branch],
        q_mvar=mva.imag,
        slack_vm_pu=slack_vm_pu,
    )
