"""Who drives where, and when."""

import itertools
import math

import numpy as np
import pandas as pd

from pp_mer.feeder.view import Feeder
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import Problem

_TRIP = ["mer", "from_bus", "to_bus", "depart_h", "arrive_h", "connected_h", "disconnected_h"]
_CREW = ["crew", "line", "from_bus", "to_bus", "depart_h", "arrive_h", "finish_h"]


def mer_trips(problem: Problem, feeder: Feeder, plan: Plan) -> pd.DataFrame:
    """List each drive with the stay that follows it. A MER leaves its start as late as it can."""
    period_h, rows = problem.horizon.period_h, []
    for s, source in enumerate(problem.sources):
        if (vehicle := source.vehicle) is None:
            continue
        last, bus, left_h = None, feeder.bus[source.unit.node], 0.0
        for node, group in itertools.groupby(range(len(plan.place)), plan.place[:, s].tolist().__getitem__):
            if node < 0:
                continue
            periods, place = list(group), source.places.index(node)
            start_h, hours = (
                periods[0] * period_h,
                vehicle.first_h[place] if last is None else vehicle.between_h[last, place],
            )
            if last is None:
                left_h = max(
                    vehicle.available_h,
                    math.floor((start_h - hours - vehicle.connect_h[place]) / period_h + 1e-9) * period_h,
                )
            to_bus, end_h = feeder.bus[problem.network.node[node]], (periods[-1] + 1) * period_h
            rows.append((source.unit.element, bus, to_bus, left_h, left_h + hours, start_h, end_h))
            last, bus, left_h = place, to_bus, end_h
    return pd.DataFrame(rows, columns=_TRIP).astype(dict.fromkeys(_TRIP[:3], "int64") | dict.fromkeys(_TRIP[3:], float))


def crew_jobs(problem: Problem, feeder: Feeder, plan: Plan) -> pd.DataFrame:
    """List each crew's jobs in order."""
    crews, rows = problem.outages.crews, []
    if crews is not None:
        finish, lines = crews.finish_h(plan.routes), feeder.branches.element[problem.outages.branch[crews.jobs]]
        for crew, route in enumerate(plan.routes):
            node, left_h = crews.depot[crew], crews.available_h[crew]
            for job in route:
                buses = feeder.bus[node], feeder.bus[crews.site[job]]
                rows.append(
                    (crews.element[crew], lines[job], *buses, left_h, finish[job] - crews.work_h[job], finish[job])
                )
                node, left_h = crews.site[job], finish[job]
    return pd.DataFrame(rows, columns=_CREW).astype(dict.fromkeys(_CREW[:4], "int64") | dict.fromkeys(_CREW[4:], float))


def whereabouts(trips: pd.DataFrame, start_bus: int, start_h: float, period_h: float) -> tuple[str, int]:
    """Say what one MER does in a period, and the bus that it is at or heads for."""
    begun = trips[
        (trips["depart_h"] < start_h + period_h - 1e-9)
        & (trips["depart_h"] <= np.maximum(start_h, trips["connected_h"] - 1e-9))
    ]
    if begun.empty:
        return "waiting", start_bus
    trip = begun.iloc[-1]
    if start_h < trip["connected_h"] - 1e-9:
        return "driving", int(trip["to_bus"])
    return "connected" if start_h < trip["disconnected_h"] - 1e-9 else "waiting", int(trip["to_bus"])
