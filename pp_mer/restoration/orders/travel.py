"""Where an order sends its MERs and crews, and whether they can be there in time."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isfinite, nan

import numpy as np

from pp_mer.case.itinerary import CrewJob, MerTrip
from pp_mer.common.units import clock
from pp_mer.restoration.orders.plant import Plant
from pp_mer.restoration.orders.steps import SAME_TIME_H, Finding, Step
from pp_mer.restoration.orders.wording import describe_drive, describe_repair
from pp_mer.tables.checks import table

NOT_ARRIVED = "not arrived"


@dataclass
class _Traveller:
    """A MER or a crew."""

    bus: int  # where it is, or is heading
    free_h: float  # when it is there, and has nothing else to do
    from_bus: int  # of its last drive
    depart_h: float
    connected: bool = False
    cabled: bool = False  # a MER has been connected at this bus, and has not driven since


class Travel:
    """Follows the MERs and crews through an order. What they do depends on no power flow.

    Attributes
    ----------
    findings, texts : dict
        By the position of a step: what is wrong with it, and the words for a drive or a repair.
    connected_at : dict
        By the position of a step that connects a MER: the bus, which the step itself may leave out.
    repaired_h : array
        By entry of the damage: when the order's own repair ends, or else the time in ``net.damage``.
    drives : list
        The time of arrival, the MER and the hours of each drive of a MER.
    """

    def __init__(self, plant: Plant, steps: Sequence[Step]) -> None:
        self._plant = plant
        self._crews = table(plant.net, "crew")
        self._stations = table(plant.net, "mer_station").set_index("bus")
        self._travellers = {
            (kind, row.Index): _Traveller(row.bus, row.available_h, row.bus, row.available_h)
            for kind, rows in (("mer", plant.fleet), ("crew", self._crews))
            for row in rows.itertuples()
        }
        self._stays: dict[int, int] = {}  # by connected MER: its row among the trips
        self.findings: dict[int, list[Finding]] = {}
        self.texts: dict[int, str] = {}
        self.connected_at: dict[int, int] = {}
        self.repaired_h = plant.damage.repaired_h.copy()
        self.drives: list[tuple[float, int, float]] = []
        self.trips: list[MerTrip] = []
        self.jobs: list[CrewJob] = []
        for position, step in enumerate(steps):
            self.findings[position] = [
                Finding(
                    cause, step.element_type, step.element, f"{plant.name(step.element_type, step.element)} {words}"
                )
                for cause, words in self._follow(position, step)
            ]

    def _follow(self, position: int, step: Step) -> list[tuple[str, str]]:
        """Carry out a step, and return the cause and the words of each problem."""
        if step.action == "drive":
            return self._drive(position, step)
        if step.action == "repair":
            return self._repair(position, step)
        if step.element_type == "mer" and step.action == "connect":
            return self._connect(position, step)
        if step.element_type == "mer" and step.action == "disconnect":
            self._disconnect(step.element, step.time_h)
        return []

    def _hours(self, kind: str, label: int, to_bus: int) -> float:
        """Return how long a MER or a crew drives from where it is."""
        plant = self._plant
        from_bus = self._travellers[kind, label].bus
        if from_bus == to_bus or (kind == "crew" and not self._crews.at[label, "travels"]):
            return 0.0
        vehicle = plant.fleet.at[label, "type"] if kind == "mer" else "crew"
        start, end = np.array([[plant.node(from_bus)], [plant.node(to_bus)]])
        return float(plant.case.travel.hours(vehicle, start, end)[0, 0])

    def _send(self, kind: str, label: int, to_bus: int, depart_h: float) -> float:
        """Send a MER or a crew off, as soon as it is free from this time on. Return the hours of its drive."""
        traveller = self._travellers[kind, label]
        if traveller.bus == to_bus:
            return 0.0
        hours = self._hours(kind, label, to_bus)
        traveller.from_bus = traveller.bus
        traveller.depart_h = max(depart_h, traveller.free_h)
        traveller.bus = to_bus
        traveller.free_h = traveller.depart_h + hours
        traveller.cabled = False
        if kind == "mer" and isfinite(hours):
            self.drives.append((traveller.free_h, label, hours))
        return hours

    def _drive(self, position: int, step: Step) -> list[tuple[str, str]]:
        assert step.bus is not None
        traveller = self._travellers[step.element_type, step.element]
        problems = []
        if traveller.connected:
            problems.append(("still connected", "cannot drive off, since it is still connected"))
            self._disconnect(step.element, step.time_h)
        from_bus = traveller.bus
        hours = self._send(step.element_type, step.element, step.bus, step.time_h)
        self.texts[position] = describe_drive(self._plant, step.element_type, step.element, from_bus, step.bus, hours)
        return problems

    def _lateness(self, traveller: _Traveller, ready_h: float, time_h: float) -> list[tuple[str, str]]:
        if ready_h <= time_h + SAME_TIME_H:
            return []
        bus = self._plant.name("bus", traveller.bus)
        traveller.free_h = time_h  # the later steps are judged as if it had come
        if not isfinite(ready_h):
            return [(NOT_ARRIVED, f"cannot have arrived: no open road leads to {bus}")]
        rounded_up_h = np.ceil(60 * ready_h - 1e-6) / 60
        return [(NOT_ARRIVED, f"cannot have arrived: it is ready at {bus} at {clock(rounded_up_h)} at the earliest")]

    def _station_problems(self, label: int, bus: int) -> list[tuple[str, str]]:
        plant = self._plant
        there = sum(each.connected and each.bus == bus for each in self._travellers.values())
        refusal = plant.case.stations.refusal(plant.node(bus), plant.fleet.at[label, "type"], there)
        return [("no station", f"cannot connect at {plant.name('bus', bus)}, {refusal}")] if refusal else []

    def _connect(self, position: int, step: Step) -> list[tuple[str, str]]:
        label = step.element
        mer = self._travellers["mer", label]
        bus = mer.bus if step.bus is None else step.bus
        self.connected_at[position] = bus
        if mer.connected and mer.bus == bus:
            return []
        problems = []
        if mer.connected:
            problems.append(("still connected", f"is still connected at {self._plant.name('bus', mer.bus)}"))
            self._disconnect(label, step.time_h)
        self._send("mer", label, bus, 0.0)  # with no step for the drive, it left as early as it could
        connect_h = self._plant.fleet.at[label, "connect_h"] + self._stations["connect_h"].get(bus, 0.0)
        problems += self._lateness(mer, mer.free_h + (0.0 if mer.cabled else connect_h), step.time_h)
        problems += self._station_problems(label, bus)

        goes_on = mer.cabled and self.trips[self._stays[label]].disconnected_h >= step.time_h - SAME_TIME_H
        if goes_on:  # it was off only for the switching
            self.trips[self._stays[label]] = self.trips[self._stays[label]]._replace(disconnected_h=inf)
        else:
            self._stays[label] = len(self.trips)
            depart_h = min(mer.depart_h, mer.free_h)
            self.trips.append(MerTrip(label, mer.from_bus, bus, depart_h, mer.free_h, step.time_h, inf))
        mer.connected = True
        mer.cabled = True
        return problems

    def _disconnect(self, label: int, time_h: float) -> None:
        mer = self._travellers["mer", label]
        if not mer.connected:
            return
        self.trips[self._stays[label]] = self.trips[self._stays[label]]._replace(disconnected_h=time_h)
        mer.connected = False
        self._settle(mer, time_h)

    @staticmethod
    def _settle(traveller: _Traveller, free_h: float) -> None:
        traveller.from_bus = traveller.bus
        traveller.depart_h = free_h
        traveller.free_h = free_h

    def _entry(self, step: Step) -> int | None:
        """Find the entry of the damage that a step repairs."""
        damage = self._plant.damage
        if step.element_type != "crew":
            meant = (damage.element_type == step.element_type) & (damage.element == step.element)
        elif step.damage is not None:
            meant = damage.row == step.damage
        else:
            bus = self._travellers["crew", step.element].bus if step.bus is None else step.bus
            taken = np.isin(damage.row, [job.damage for job in self.jobs])
            meant = (damage.ends == self._plant.node(bus)).any(axis=1) & ~taken
        return int(np.argmax(meant)) if meant.any() else None

    def _repair(self, position: int, step: Step) -> list[tuple[str, str]]:
        plant = self._plant
        damage = plant.damage
        entry = self._entry(step)
        if entry is None:
            self.texts[position] = f"Repair: {plant.name(step.element_type, step.element)}"
            return [("no damage", "finds no damage there" if step.element_type == "crew" else "is not in net.damage")]
        start_h = max(step.time_h, damage.failed_h[entry])
        if isfinite(damage.repair_h[entry]):
            self.repaired_h[entry] = start_h + damage.repair_h[entry]
        finish_h = self.repaired_h[entry]
        if step.element_type != "crew":
            self.texts[position] = describe_repair(plant, None, entry, finish_h)
            return []
        self.texts[position] = describe_repair(plant, step.element, entry, finish_h)

        crew = self._travellers["crew", step.element]
        ends = plant.feeder.bus[damage.ends[entry]].tolist()
        named = [bus for bus in ends if bus == step.bus]
        site = min(named or ends, key=lambda bus: self._hours("crew", step.element, bus))
        self._send("crew", step.element, site, 0.0)
        problems = self._lateness(crew, crew.free_h, step.time_h)
        line = damage.element[entry] if damage.element_type[entry] == "line" else nan
        depart_h = min(crew.depart_h, start_h)
        self.jobs.append(
            CrewJob(step.element, line, crew.from_bus, site, depart_h, start_h, finish_h, damage.row[entry])
        )
        self._settle(crew, finish_h if isfinite(finish_h) else start_h)
        return problems
