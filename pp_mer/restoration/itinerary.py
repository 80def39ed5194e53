"""Who drives where, and when."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.types import Array
from pp_mer.feeder.damage import Damage
from pp_mer.feeder.view import Feeder
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import SLACK_H, Crews, Problem, Resource


class Trip(NamedTuple):
    """A MER's drive, with the stay that follows it: one row of ``net.res_restoration_trip``."""

    mer: int
    from_bus: int
    to_bus: int
    depart_h: float
    arrive_h: float
    connected_h: float
    disconnected_h: float


class Job(NamedTuple):
    """A crew's drive, with the repair that follows it: one row of ``net.res_restoration_crew``."""

    crew: int
    line: float  # NaN for a transformer
    from_bus: int
    to_bus: int
    depart_h: float
    arrive_h: float
    finish_h: float
    damage: int  # its row in net.damage


def tabulate(rows: list[Trip] | list[Job], row_type: type[Trip | Job]) -> pd.DataFrame:
    """Tabulate rows with times as floats and labels as integers, even if there are no rows."""
    dtypes = {column: "float64" if column.endswith("_h") else "int64" for column in row_type._fields}
    frame = pd.DataFrame(rows, columns=list(dtypes))
    return frame.astype(dtypes | dict.fromkeys(frame.columns[frame.isna().any()], "float64"))


def _stays(node_by_period: Array, period_h: float) -> Iterator[tuple[int, float, float]]:
    """Yield the node, the start and the end in hours of each stay at a station."""
    first = 0
    for node, periods in itertools.groupby(node_by_period.tolist()):
        end = first + len(list(periods))
        if node >= 0:  # otherwise the MER is not connected
            yield node, first * period_h, end * period_h
        first = end


def _trips_of(problem: Problem, feeder: Feeder, source: Resource, node_by_period: Array) -> Iterator[Trip]:
    vehicle = source.vehicle
    if vehicle is None:
        return
    period_h = problem.horizon.period_h
    from_bus = feeder.bus[source.unit.node]
    from_place = None
    depart_h = 0.0
    for node, connected_h, disconnected_h in _stays(node_by_period, period_h):
        place = source.places.index(node)
        if from_place is None:
            # It leaves its start with the last period that still gets it connected in time.
            drive_h = vehicle.first_h[place]
            latest_h = connected_h - drive_h - vehicle.connect_h[place]
            depart_h = max(vehicle.available_h, math.floor(latest_h / period_h + SLACK_H) * period_h)
        else:
            drive_h = vehicle.between_h[from_place, place]
        to_bus = feeder.bus[problem.network.node[node]]
        yield Trip(source.unit.element, from_bus, to_bus, depart_h, depart_h + drive_h, connected_h, disconnected_h)
        # It leaves a station as soon as it is disconnected.
        from_bus = to_bus
        from_place = place
        depart_h = disconnected_h


def mer_trips(problem: Problem, feeder: Feeder, plan: Plan) -> pd.DataFrame:
    """List each drive with the stay that follows it. A MER leaves its start as late as it can."""
    trips: list[Trip] = []
    for source, node_by_period in zip(problem.sources, plan.place.T):
        trips += _trips_of(problem, feeder, source, node_by_period)
    return tabulate(trips, Trip)


def _jobs_of(crews: Crews, feeder: Feeder, damage: Damage, routes: list[list[int]]) -> Iterator[Job]:
    finish_h = crews.finish_h(routes)
    for crew, route in enumerate(routes):
        from_node = crews.depot[crew]
        depart_h = crews.available_h[crew]
        for job in route:
            outage = crews.jobs[job]
            yield Job(
                crew=crews.element[crew],
                line=damage.element[outage] if damage.element_type[outage] == "line" else np.nan,
                from_bus=feeder.bus[from_node],
                to_bus=feeder.bus[crews.site[job]],
                depart_h=depart_h,
                arrive_h=finish_h[job] - crews.work_h[job],
                finish_h=finish_h[job],
                damage=damage.row[outage],
            )
            from_node = crews.site[job]
            depart_h = finish_h[job]


def crew_jobs(problem: Problem, feeder: Feeder, damage: Damage, plan: Plan) -> pd.DataFrame:
    """List each crew's jobs in order."""
    crews = problem.outages.crews
    jobs: list[Job] = []
    if crews is not None:
        jobs += _jobs_of(crews, feeder, damage, plan.routes)
    return tabulate(jobs, Job)


def whereabouts(trips: pd.DataFrame, start_bus: int, start_h: float, period_h: float) -> tuple[str, int]:
    """Say what one MER does in the period from ``start_h``, and the bus that it is at or heads for."""
    depart_h = trips["depart_h"].to_numpy(float)
    connected_h = trips["connected_h"].to_numpy(float)
    departs_before_the_end = depart_h < start_h + period_h - SLACK_H
    # A trip that needs no time at all, and lies later in the period, does not count yet.
    takes_effect = depart_h <= np.maximum(start_h, connected_h - SLACK_H)
    begun = np.flatnonzero(departs_before_the_end & takes_effect)
    if not len(begun):
        return "waiting", start_bus
    trip = begun[-1]
    bus = int(trips["to_bus"].to_numpy()[trip])
    if start_h < connected_h[trip] - SLACK_H:
        return "driving", bus
    if start_h < trips["disconnected_h"].to_numpy()[trip] - SLACK_H:
        return "connected", bus
    return "waiting", bus
