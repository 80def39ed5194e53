"""The fleet: each vehicle is a unit of flow through places and periods."""

import math
from collections import defaultdict

import numpy as np
from pyomo.repn import generate_standard_repn

from pp_mer.scheduling.layout import GRID, arrival, legs
from pp_mer.scheduling.model.frame import Frame, Rows
from pp_mer.scheduling.model.names import Role

START = -1
# By source, start, end and period of arrival: the hours of driving, and the first period away from the start.
Trips = dict[tuple[int, int, int, int], tuple[float, int]]
_STOP_H = 0.1  # each trip costs as much as this much more driving, so that none is free


def define_fleet(frame: Frame) -> Trips:
    """Route the vehicles, and return the trips that they can make."""
    problem, horizon = frame.problem, frame.problem.horizon
    stays: list[tuple[int, int, int]] = []
    trips: Trips = {}
    for s, source in enumerate(problem.sources):
        if (vehicle := source.vehicle) is None or not source.places:
            continue
        first, away = arrival(problem, source), legs(problem, source)
        relocates = np.isfinite(vehicle.between_h).any()
        for j, node in enumerate(source.places):
            stays += [(s, node, t) for t in range(first[j], horizon.periods)]
            direct = horizon.first_from(vehicle.available_h + vehicle.first_h[j] + vehicle.connect_h[j])
            for t in range(direct, horizon.periods if relocates else min(direct + 1, horizon.periods)):
                trips[s, START, node, t] = (float(vehicle.first_h[j]), t)
            for i, origin in enumerate(source.places):
                for t in range(first[i] + 1 + away[i, j], horizon.periods) if i != j else ():
                    trips[s, origin, node, t] = (float(vehicle.between_h[i, j]), t - int(away[i, j]))
    connected, trip = (
        frame.fractions("connected", ("source", "node", "period"), stays, binary=True),
        frame.fractions("trip", ("source", "origin", "node", "period"), trips),
    )
    arriving, leaving = defaultdict(list), defaultdict(list)
    for (s, origin, node, t), (hours, left) in trips.items():
        source, flow = problem.sources[s], trip[s, origin, node, t]
        assert source.vehicle is not None
        arriving[s, node, t].append(flow)
        leaving[s, origin, 0 if origin == START else left].append(flow)
        frame.costs.append(source.vehicle.cost_per_h * (hours + _STOP_H) * flow)

    @frame.constraints(Role.ESSENTIAL, ("source",))
    def leaves_its_start_once() -> Rows:
        for s, source in enumerate(problem.sources):
            if leaving[s, START, 0]:
                yield s, sum(leaving[s, START, 0]) <= (1 if source.asset < 0 else frame.model.owned[source.asset])

    @frame.constraints(Role.ESSENTIAL, ("source", "node", "period"))
    def stays_or_arrives() -> Rows:
        """A vehicle that may relocate may also disconnect for good."""
        for s, node, t in stays:
            before = connected[s, node, t - 1] if (s, node, t - 1) in connected else 0
            supply = before - sum(leaving[s, node, t]) + sum(arriving[s, node, t])
            vehicle = problem.sources[s].vehicle
            assert vehicle is not None
            yield (
                (s, node, t),
                connected[s, node, t] <= supply
                if np.isfinite(vehicle.between_h).any()
                else connected[s, node, t] == supply,
            )

    @frame.constraints(Role.ESSENTIAL, ("source", "node", "period"))
    def connects_on_arrival() -> Rows:
        for s, node, t in stays:
            if arriving[s, node, t] and (s, node, t - 1) in connected:
                yield (s, node, t), sum(arriving[s, node, t]) <= connected[s, node, t]

    @frame.constraints(Role.ESSENTIAL, ("node", "period"))
    def station_capacity() -> Rows:
        there = defaultdict(list)
        for s, node, t in stays:
            there[node, t].append(connected[s, node, t])
        for (node, t), units in there.items():
            if len(units) > problem.capacity[node]:
                yield (node, t), sum(units) <= problem.capacity[node]

    return trips


def define_station_outlets(frame: Frame) -> None:
    """Let a station exchange no more with the net than its branches carry, times the vehicles there.

    This cuts off no plan. It tightens the relaxation, in which a fraction of a vehicle would otherwise fill weak lines.
    """
    model, problem = frame.model, frame.problem
    vehicles = defaultdict(list)
    for k, _, layout in frame.steps():
        for s, node in layout.present:
            if problem.sources[s].vehicle is not None:
                vehicles[node, k].append(s)

    @frame.constraints(Role.ESSENTIAL, ("node", "step", "reactive", "sign"))
    def station_outlet() -> Rows:
        for (node, k), there in vehicles.items():
            count = sum(model.connected[s, node, k // problem.horizon.states] for s in there)
            kinds = (frame.p_mw, model.output_mw, model.charge_mw), (frame.q_mvar, model.give_mvar, model.take_mvar)
            for i, (terms, gives, takes) in enumerate(kinds):
                given, taken = ([part[s, node, k] for s in there if (s, node, k) in part] for part in (gives, takes))
                rest = generate_standard_repn(sum(terms[node, k]) - sum(given) + sum(taken), quadratic=False)
                spans = [
                    (a * (-math.inf if v.lb is None else v.lb), a * (math.inf if v.ub is None else v.ub))
                    for a, v in zip(rest.linear_coefs, rest.linear_vars)
                    if a
                ]
                for sign, own, most in (
                    (1, given, -rest.constant - sum(map(min, spans))),
                    (-1, taken, rest.constant + sum(map(max, spans))),
                ):
                    if own and 0 <= most < max(part.ub for part in own):
                        yield (node, k, i, sign), sign * (sum(given) - sum(taken)) <= most * count


def define_island_cover(frame: Frame) -> None:
    """In an island with no grid, credit each load to the generators only as far as one of them is there.

    This cuts off no plan. It tightens the relaxation, in which a generator would otherwise be split between islands
    and serve the heaviest loads of each in full.
    """
    model, problem, loads = frame.model, frame.problem, frame.problem.loads
    islands = {}
    for k, t, layout in frame.steps():
        inside = defaultdict(list)
        for s, node in layout.present:
            inside[int(layout.island[node])].append((s, node))
        for island, there in inside.items():
            trucks = [
                (s, node) for s, node in there if problem.sources[s].vehicle and problem.sources[s].unit.min_p_mw == 0
            ]
            if island != GRID and trucks and len(trucks) < len(there) and not problem.settings.demand_response:
                others = [
                    model.output_mw[s, node, k]
                    for s, node in there
                    if (s, node) not in trucks and (s, node, k) in model.output_mw
                ]
                members = np.flatnonzero(layout.island[loads.node] == island).tolist()
                islands[island, k] = t, members, sum(model.connected[s, node, t] for s, node in trucks), others
    rest = frame.fractions(
        "share_by_others", ("load", "step"), [(i, k) for (_, k), (_, members, *_) in islands.items() for i in members]
    )

    @frame.constraints(Role.ESSENTIAL, ("part", "item", "step"))
    def island_cover() -> Rows:
        for (island, k), (t, members, trucks, others) in islands.items():
            for i in members:
                yield (0, i, k), model.share[i, t] <= trucks + rest[i, k]
            if members:
                yield (1, island, k), sum(float(loads.p_mw[k, i]) * rest[i, k] for i in members) <= sum(others)
