"""The state of charge of batteries, and the fuel in tanks."""

from collections import defaultdict
from typing import Any

from pp_mer.scheduling.model.fleet import TripArcs
from pp_mer.scheduling.model.frame import Frame, Rows
from pp_mer.scheduling.model.names import Role


def define_state_of_charge(frame: Frame, trips: TripArcs) -> None:
    """Carry each battery's energy from one period to the next: Yang (3.9)-(3.14), Home-Ortiz (29)-(32).

    Each operating state has its own course of energy. Unlike in Yang (3.10), a trip takes energy for its hours of
    driving, not for every period away, and all of it in the period before its arrival. One efficiency holds both ways.
    A generator's fuel is a battery that cannot be charged; Yang's generators are refuelled.
    """
    model = frame.model
    horizon = frame.problem.horizon
    batteries = {s: source.battery for s, source in enumerate(frame.problem.sources) if source.battery is not None}
    limits = {}  # Yang (3.11)
    for s, battery in batteries.items():
        for k, _, _ in frame.steps():
            limits[s, k] = (battery.min_mwh, battery.max_mwh)
    energy_mwh = frame.variables("energy_mwh", ("source", "step"), limits)

    driven_mwh = defaultdict(list)
    for (s, origin, node, t), trip in trips.items():
        if s in batteries and (used_mwh := batteries[s].travel_mw * trip.hours):
            driven_mwh[s, t - 1].append(used_mwh * model.trip[s, origin, node, t])
    drawn_mw = _by_source_and_step(model.output_mw)
    stored_mw = _by_source_and_step(model.charge_mw)
    charging = frame.fractions("charging", ("source", "step"), list(stored_mw), binary=True)

    def balance(s: int, k: int) -> Any:
        battery = batteries[s]
        t = k // horizon.states
        before = energy_mwh[s, k - horizon.states] if t else battery.initial_mwh
        gain_mw = battery.efficiency * sum(stored_mw[s, k]) - sum(drawn_mw[s, k]) / battery.efficiency
        return energy_mwh[s, k] == before + gain_mw * horizon.period_h - sum(driven_mwh[s, t])

    @frame.constraints(Role.ESSENTIAL, ("source", "step"))
    def energy_balance() -> Rows:
        """Yang (3.9), Home-Ortiz (30)."""
        for s, k in energy_mwh:
            if frame.problem.sources[s].vehicle is None:
                yield (s, k), balance(s, k)

    @frame.constraints(Role.VEHICLE_ENERGY, ("source", "step"))
    def vehicle_energy_balance() -> Rows:
        """Yang (3.9) and (3.10), Home-Ortiz (30)."""
        for s, k in energy_mwh:
            if frame.problem.sources[s].vehicle is not None:
                yield (s, k), balance(s, k)

    @frame.constraints(Role.CHARGE_MODE, ("source", "step", "part"))
    def charges_or_discharges() -> Rows:
        """Yang (3.12)-(3.14), with one binary as in Home-Ortiz (31)-(32)."""
        for s, k in charging:
            # A source has the same ratings at all its places, and is at only one of them.
            max_charge_mw = stored_mw[s, k][0].ub
            max_output_mw = drawn_mw[s, k][0].ub
            yield (s, k, 0), sum(stored_mw[s, k]) <= max_charge_mw * charging[s, k]
            yield (s, k, 1), sum(drawn_mw[s, k]) <= max_output_mw * (1 - charging[s, k])


def _by_source_and_step(power: Any) -> dict[tuple[int, int], list[Any]]:
    """Gather a source's power at all its places."""
    gathered = defaultdict(list)
    for (s, _, k), variable in power.items():
        gathered[s, k].append(variable)
    return gathered
