"""The fleet: each vehicle is a unit of flow through places and periods."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pp_mer.scheduling.layout import arrival, legs
from pp_mer.scheduling.model.frame import Frame, Rows
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.problem import Problem, VehicleTimes

START = -1  # the origin of a vehicle's first trip
# Each trip costs as much as this much more driving, so that none is free. More would keep vehicles from short moves.
STOP_H = 0.1


class TripArc(NamedTuple):
    """A drive to a station."""

    hours: float  # of driving
    departure: int  # the first period away from its origin; from START, that of its arrival


TripArcs = dict[tuple[int, int, int, int], TripArc]  # by source, origin, node and period of arrival


def _vehicles(problem: Problem) -> dict[int, VehicleTimes]:
    """Return the vehicles that have somewhere to go, by source."""
    return {s: source.vehicle for s, source in enumerate(problem.sources) if source.vehicle and source.places}


def _relocates(vehicle: VehicleTimes) -> bool:
    return bool(np.isfinite(vehicle.between_h).any())


def _possible_connections(problem: Problem, s: int) -> list[tuple[int, int, int]]:
    """List the source, node and period of each connection that a vehicle can be in time for."""
    source = problem.sources[s]
    connections = []
    for node, first in zip(source.places, arrival(problem, source)):
        connections += [(s, node, t) for t in range(first, problem.horizon.periods)]
    return connections


def _possible_trips(problem: Problem, s: int, vehicle: VehicleTimes) -> TripArcs:
    """List a vehicle's trips from its start, and between its stations."""
    source = problem.sources[s]
    periods = problem.horizon.periods
    first_period = arrival(problem, source)
    periods_away = legs(problem, source)
    trips = {}
    for j, node in enumerate(source.places):
        direct = problem.horizon.first_from(vehicle.ready_h[j])
        # A vehicle that stays where it is sent sets out at once, as in Home-Ortiz (22)-(24).
        end = periods if _relocates(vehicle) else min(direct + 1, periods)
        for t in range(direct, end):
            trips[s, START, node, t] = TripArc(float(vehicle.first_h[j]), t)
        for i, origin in enumerate(source.places):
            if i == j:
                continue
            away = int(periods_away[i, j])
            for t in range(first_period[i] + 1 + away, periods):  # after at least one period at the origin
                trips[s, origin, node, t] = TripArc(float(vehicle.between_h[i, j]), t - away)
    return trips


def define_fleet(frame: Frame) -> TripArcs:
    """Route the vehicles, and return the trips that they can make: Yang (3.2)-(3.6), Home-Ortiz (20)-(26).

    ``connected`` is Yang's mu. A flow along trips replaces the pairwise exclusions of (3.6) and implies (3.2).
    A vehicle pays for its hours of driving, not for every period in which it is not connected as in (3.1) and (3.5).
    """
    problem = frame.problem
    vehicles = _vehicles(problem)
    connections = []
    trips: TripArcs = {}
    for s, vehicle in vehicles.items():
        connections += _possible_connections(problem, s)
        trips |= _possible_trips(problem, s, vehicle)
    connected = frame.fractions("connected", ("source", "node", "period"), connections, binary=True)
    driven = frame.fractions("trip", ("source", "origin", "node", "period"), trips)

    starting = defaultdict(list)
    leaving = defaultdict(list)
    arriving = defaultdict(list)
    for (s, origin, node, t), trip in trips.items():
        flow = driven[s, origin, node, t]
        arriving[s, node, t].append(flow)
        if origin == START:
            starting[s].append(flow)
        else:
            leaving[s, origin, trip.departure].append(flow)
        frame.costs.append(vehicles[s].cost_per_h * (trip.hours + STOP_H) * flow)

    @frame.constraints(Role.ESSENTIAL, ("source",))
    def leaves_its_start_once() -> Rows:
        """And only if it was bought: Home-Ortiz (20)."""
        for s, flows in starting.items():
            yield s, sum(flows) <= frame.owned(s)

    @frame.constraints(Role.ESSENTIAL, ("source", "node", "period"))
    def stays_or_arrives() -> Rows:
        """A vehicle that may relocate may also disconnect for good. Any other stays, as in Home-Ortiz (26)."""
        for connection in connections:
            s, node, t = connection
            before = connected[s, node, t - 1] if (s, node, t - 1) in connected else 0
            there = before - sum(leaving[connection]) + sum(arriving[connection])
            if _relocates(vehicles[s]):
                yield connection, connected[connection] <= there
            else:
                yield connection, connected[connection] == there

    @frame.constraints(Role.ESSENTIAL, ("source", "node", "period"))
    def connects_on_arrival() -> Rows:
        for s, node, t in connections:
            if arriving[s, node, t] and (s, node, t - 1) in connected:
                yield (s, node, t), sum(arriving[s, node, t]) <= connected[s, node, t]

    @frame.constraints(Role.ESSENTIAL, ("node", "period"))
    def station_capacity() -> Rows:
        """Yang (3.4)."""
        at_station = defaultdict(list)
        for s, node, t in connections:
            at_station[node, t].append(connected[s, node, t])
        for (node, t), units in at_station.items():
            if len(units) > problem.capacity[node]:
                yield (node, t), sum(units) <= problem.capacity[node]

    return trips
