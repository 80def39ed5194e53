"""The energy in batteries and fuel tanks."""

import math
from collections import defaultdict
from typing import Any

from pp_mer.scheduling.model.fleet import START, Trips
from pp_mer.scheduling.model.frame import Frame, Rows
from pp_mer.scheduling.model.names import Role


def define_state_of_charge(frame: Frame, trips: Trips) -> None:
    """Carry each battery's and tank's energy from one period to the next, within each operating state."""
    model, horizon = frame.model, frame.problem.horizon
    batteries = {s: source.battery for s, source in enumerate(frame.problem.sources) if source.battery is not None}
    energy = frame.variables(
        "energy_mwh",
        ("source", "step"),
        {(s, k): (b.min_mwh, b.max_mwh) for s, b in batteries.items() for k, *_ in frame.steps()},
    )
    drawn, stored, driven_mwh = (defaultdict[Any, list[Any]](list) for _ in range(3))
    for key, (hours, _) in trips.items():
        if key[0] in batteries and (used := batteries[key[0]].travel_mw * hours):
            driven_mwh[key[0], key[3] - 1].append(used * model.trip[key])
    for flows, variable in ((drawn, model.output_mw), (stored, model.charge_mw)):
        for (s, _, k), flow in variable.items():
            flows[s, k].append(flow)
    charging = frame.fractions("charging", ("source", "step"), list(stored), binary=True)

    @frame.constraints(Role.ESSENTIAL, ("source", "step"))
    def energy_balance() -> Rows:
        for s, k in energy:
            battery = batteries[s]
            before = energy[s, k - horizon.states] if k >= horizon.states else battery.initial_mwh
            gain_mw = battery.efficiency * sum(stored.get((s, k), ())) - sum(drawn[s, k]) / battery.efficiency
            yield (s, k), energy[s, k] == before + gain_mw * horizon.period_h - sum(driven_mwh[s, k // horizon.states])

    @frame.constraints(Role.CHARGE_MODE, ("source", "step", "part"))
    def charges_or_discharges() -> Rows:
        for s, k in charging:
            yield (s, k, 0), sum(stored[s, k]) <= stored[s, k][0].ub * charging[s, k]
            yield (s, k, 1), sum(drawn[s, k]) <= drawn[s, k][0].ub * (1 - charging[s, k])


def define_carried_energy(frame: Frame, trips: Trips) -> None:
    """Let usable energy travel with its vehicle.

    This cuts off no plan. It tightens the relaxation, in which half a battery would otherwise charge at one station
    while its other half discharges at another.
    """
    model, horizon, sources = frame.model, frame.problem.horizon, frame.problem.sources
    batteries = {s: source.battery for s, source in enumerate(sources) if source.battery and source.vehicle}
    states = range(horizon.states)
    stays = [(*key, c) for key in model.connected if key[0] in batteries for c in states]
    moves = [(*key, c) for key in trips if key[0] in batteries and key[1] != START for c in states]
    held = frame.variables(
        "held_mwh", ("source", "node", "period", "state"), dict.fromkeys(stays, (0.0, math.inf))
    )  # at the end of a stay
    carried = frame.variables(
        "carried_mwh", ("source", "origin", "node", "period", "state"), dict.fromkeys(moves, (0.0, math.inf))
    )
    comes, goes, departing = (defaultdict[Any, list[Any]](list) for _ in range(3))
    for (s, origin, node, t), (hours, left) in trips.items():
        for c in states if s in batteries else ():
            battery, flow = batteries[s], model.trip[s, origin, node, t]
            load = (battery.initial_mwh - battery.min_mwh) * flow if origin == START else carried[s, origin, node, t, c]
            comes[s, node, t, c].append(load - battery.travel_mw * hours * flow)
            goes[s, origin, left, c].append(load)
            departing[s, origin, left, c].append(flow)

    def room(s: int) -> float:
        return batteries[s].max_mwh - batteries[s].min_mwh

    @frame.constraints(Role.ESSENTIAL, ("source", "origin", "node", "period", "state", "part"))
    def energy_travels() -> Rows:
        for move in moves:
            yield (*move, 0), carried[move] <= room(move[0]) * model.trip[move[:4]]
        for key in stays:
            s, node, t, c = key
            at, efficiency = (s, node, t * horizon.states + c), batteries[s].efficiency
            before = held[s, node, t - 1, c] - sum(goes[key]) if (s, node, t - 1, c) in held else 0
            gain_mw = efficiency * model.charge_mw[at] if at in model.charge_mw else 0
            gain_mw -= model.output_mw[at] / efficiency if at in model.output_mw else 0
            yield (s, node, node, t, c, 1), held[key] <= before + sum(comes[key]) + gain_mw * horizon.period_h
            yield (s, node, node, t, c, 2), held[key] <= room(s) * model.connected[s, node, t]
            if goes[key]:
                yield (s, node, node, t, c, 3), before >= 0
                yield (
                    (s, node, node, t, c, 4),
                    before <= room(s) * (model.connected[s, node, t - 1] - sum(departing[key])),
                )
