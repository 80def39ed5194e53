"""Valid inequalities. They cut off no plan, only solutions of the relaxation in which a vehicle is split.

Neither paper has them. They are here for speed alone.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from pyomo.repn import generate_standard_repn

from pp_mer.scheduling.layout import GRID
from pp_mer.scheduling.model.fleet import START, TripArcs
from pp_mer.scheduling.model.frame import Frame, Rows, entry_or_zero
from pp_mer.scheduling.model.names import Role


def define_carried_energy(frame: Frame, trips: TripArcs) -> None:
    """Let usable energy travel with its vehicle.

    Otherwise half a battery would charge at one station while its other half discharges at another. It is valid
    because a whole vehicle is at one station or on one trip: put its usable energy there, and zero everywhere else.
    """
    model = frame.model
    horizon = frame.problem.horizon
    batteries = {
        s: source.battery for s, source in enumerate(frame.problem.sources) if source.battery and source.vehicle
    }
    usable_mwh = {s: battery.max_mwh - battery.min_mwh for s, battery in batteries.items()}
    states = range(horizon.states)

    connections = []
    for s, node, t in model.connected:
        if s in batteries:
            connections += [(s, node, t, state) for state in states]
    moves = []
    for s, origin, node, t in trips:
        if s in batteries and origin != START:
            moves += [(s, origin, node, t, state) for state in states]
    station_axes = ("source", "node", "period", "state")
    move_axes = ("source", "origin", "node", "period", "state")
    held_mwh = frame.variables(
        "held_mwh", station_axes, dict.fromkeys(connections, (0.0, math.inf))
    )  # at the period's end
    carried_mwh = frame.variables("carried_mwh", move_axes, dict.fromkeys(moves, (0.0, math.inf)))

    used_mwh = {key: batteries[key[0]].travel_mw * trip.hours for key, trip in trips.items() if key[0] in batteries}
    out_of_reach = []
    arriving_mwh = defaultdict(list)
    leaving_mwh = defaultdict(list)
    leaving_vehicles = defaultdict(list)
    for (s, origin, node, t), trip in trips.items():
        if s not in batteries:
            continue
        battery = batteries[s]
        flow = model.trip[s, origin, node, t]
        drive_mwh = used_mwh[s, origin, node, t]
        if origin == START:
            left_mwh = battery.initial_mwh - battery.min_mwh - drive_mwh
            if t and drive_mwh and left_mwh < 0:
                out_of_reach.append((s, origin, node, t))
            for state in states:
                arriving_mwh[s, node, t, state].append(left_mwh * flow)
            continue
        for state in states:
            on_arrival_mwh = carried_mwh[s, origin, node, t, state]
            arriving_mwh[s, node, t, state].append(on_arrival_mwh)
            leaving_mwh[s, origin, trip.departure, state].append(on_arrival_mwh + drive_mwh * flow)
            leaving_vehicles[s, origin, trip.departure, state].append(flow)

    def at_station(s: int, node: int, t: int, state: int) -> Rows:
        connection = s, node, t, state
        row = s, node, node, t, state  # a connection is indexed as a trip from a station to itself
        k = t * horizon.states + state
        efficiency = batteries[s].efficiency
        stored_mw = efficiency * entry_or_zero(model.charge_mw, (s, node, k))
        drawn_mw = entry_or_zero(model.output_mw, (s, node, k)) / efficiency
        gain_mwh = (stored_mw - drawn_mw) * horizon.period_h
        remaining_mwh = 0
        if (s, node, t - 1, state) in held_mwh:
            remaining_mwh = held_mwh[s, node, t - 1, state] - sum(leaving_mwh[connection])

        yield (*row, 1), held_mwh[connection] <= remaining_mwh + sum(arriving_mwh[connection]) + gain_mwh
        yield (*row, 2), held_mwh[connection] <= usable_mwh[s] * model.connected[s, node, t]
        if leaving_mwh[connection]:
            remaining_vehicle = model.connected[s, node, t - 1] - sum(leaving_vehicles[connection])
            yield (*row, 3), remaining_mwh >= 0
            yield (*row, 4), remaining_mwh <= usable_mwh[s] * remaining_vehicle

    @frame.constraints(Role.ESSENTIAL, (*move_axes, "part"))
    def energy_travels() -> Rows:
        for move in moves:
            s, origin, node, t, _ = move
            most_mwh = usable_mwh[s] - used_mwh[s, origin, node, t]
            yield (*move, 0), carried_mwh[move] <= most_mwh * model.trip[s, origin, node, t]
        for first_trip in out_of_reach:
            yield (*first_trip, 0, 0), model.trip[first_trip] <= 0
        for connection in connections:
            yield from at_station(*connection)


def define_station_outlets(frame: Frame) -> None:
    """Let a station exchange no more with the net than the rest of its node can take, times the vehicles there.

    Otherwise a fraction of a vehicle would fill weak lines. It is valid because with no vehicle nothing is exchanged,
    and with one or more the node's power balance gives the limit.
    """
    model = frame.model
    problem = frame.problem
    vehicles = defaultdict(list)
    for k, _, layout in frame.steps():
        for s, node in layout.present:
            if problem.sources[s].vehicle is not None:
                vehicles[node, k].append(s)
    active_and_reactive = (
        (frame.p_mw, model.output_mw, model.charge_mw),
        (frame.q_mvar, model.give_mvar, model.take_mvar),
    )

    @frame.constraints(Role.ESSENTIAL, ("node", "step", "reactive", "sign"))
    def station_outlet() -> Rows:
        for (node, k), there in vehicles.items():
            count = sum(model.connected[s, node, k // problem.horizon.states] for s in there)
            keys = [(s, node, k) for s in there]
            for reactive, (injections, gives, takes) in enumerate(active_and_reactive):
                given = [gives[key] for key in keys if key in gives]
                taken = [takes[key] for key in keys if key in takes]
                least_by_rest, most_by_rest = _range_of(sum(injections[node, k]) - sum(given) + sum(taken))
                for sign, powers, limit in ((1, given, -least_by_rest), (-1, taken, most_by_rest)):
                    if powers and 0 <= limit < max(power.ub for power in powers):  # else the ratings are tighter
                        yield (node, k, reactive, sign), sign * (sum(given) - sum(taken)) <= limit * count


def _range_of(expression: Any) -> tuple[float, float]:
    """Return the least and the most that a linear expression can be within its variables' bounds."""
    linear = generate_standard_repn(expression, quadratic=False)
    ends = []
    for factor, variable in zip(linear.linear_coefs, linear.linear_vars):
        low = -math.inf if variable.lb is None else variable.lb
        high = math.inf if variable.ub is None else variable.ub
        if factor:
            ends.append((factor * low, factor * high))
    return linear.constant + sum(map(min, ends)), linear.constant + sum(map(max, ends))


class _MixedIsland(NamedTuple):
    """An island with no grid, in which both mobile generators and other sources can be."""

    period: int
    loads: list[int]
    generators: Any  # how many mobile ones are connected
    other_output_mw: Any


def _mixed_islands(frame: Frame) -> dict[tuple[int, int], _MixedIsland]:
    """Find such islands, by island and step."""
    model = frame.model
    problem = frame.problem
    is_generator = [source.vehicle is not None and source.unit.min_p_mw == 0 for source in problem.sources]
    islands = {}
    for k, t, layout in frame.steps():
        present = defaultdict(list)
        for s, node in layout.present:
            present[int(layout.island[node])].append((s, node))
        for island, there in present.items():
            generators = [model.connected[s, node, t] for s, node in there if is_generator[s]]
            others = [(s, node, k) for s, node in there if not is_generator[s]]
            if island != GRID and generators and others:
                loads = np.flatnonzero(layout.island[problem.loads.node] == island).tolist()
                output_mw = sum(entry_or_zero(model.output_mw, key) for key in others)
                islands[island, k] = _MixedIsland(t, loads, sum(generators), output_mw)
    return islands


def define_island_cover(frame: Frame) -> None:
    """In an island with no grid, credit each load to the mobile generators only as far as one of them is there.

    Otherwise a generator would be split between islands, and serve the heaviest loads of each in full. It is valid
    because with a generator there it limits nothing, and with none the other sources supply all that is served.
    Demand response lets a load draw less than its share, so there it would not be.
    """
    p_mw = frame.problem.loads.p_mw
    islands = {} if frame.problem.settings.demand_response else _mixed_islands(frame)
    keys = [(load, k) for (_, k), island in islands.items() for load in island.loads]
    by_others = frame.fractions("share_by_others", ("load", "step"), keys)

    @frame.constraints(Role.ESSENTIAL, ("part", "load_or_island", "step"))
    def island_cover() -> Rows:
        for (label, k), island in islands.items():
            for load in island.loads:
                yield (0, load, k), frame.model.share[load, island.period] <= island.generators + by_others[load, k]
            if island.loads:
                served_mw = sum(float(p_mw[k, load]) * by_others[load, k] for load in island.loads)
                yield (1, label, k), served_mw <= island.other_output_mw
