"""Where an order sends its MERs and crews, and whether they can be there in time."""

from dataclasses import dataclass
from math import inf, isfinite, nan

import numpy as np

from pp_mer.ac.violation import Violation
from pp_mer.case.case import Case
from pp_mer.case.itinerary import CrewJob, MerTrip
from pp_mer.case.steps import SAME_TIME_H, Order, Step
from pp_mer.case.travel import CREW
from pp_mer.common.units import clock
from pp_mer.feeder.damage import Damage
from pp_mer.replay.checks import misstep
from pp_mer.replay.wording import StepWording
from pp_mer.replay.work import Repair


@dataclass
class _Traveller:
    """A MER or a crew."""

    kind: str | None  # of its vehicle; None for a crew whose repairs include the drive
    bus: int  # where it is, or is heading
    free_h: float  # when it is there, and has nothing else to do
    connect_h: float = 0.0  # a MER's own, on top of the station's
    working_until_h: float = 0.0  # when a crew ends its last repair
    connected: bool = False
    cabled: bool = False  # a MER has been connected at this bus, and has not driven since

    def __post_init__(self) -> None:
        self.stay_until(self.free_h)

    def stay_until(self, free_h: float) -> None:
        """Keep it where it is, with its last drive behind it."""
        self.from_bus = self.bus  # of its last drive
        self.depart_h = free_h
        self.free_h = free_h


def _travellers(case: Case) -> dict[tuple[str, int], _Traveller]:
    buses = case.feeder.bus
    found = {}
    for mer in case.mers:
        vehicle = mer.vehicle
        assert vehicle is not None
        start = buses[mer.unit.node]
        found["mer", mer.unit.element] = _Traveller(vehicle.kind, start, vehicle.available_h, vehicle.connect_h)
    for crew in case.crews:
        found["crew", crew.element] = _Traveller(CREW if crew.travels else None, buses[crew.depot], crew.available_h)
    return found


class Movements:
    """Follows the MERs and crews through an order. What they do depends on no power flow.

    Attributes
    ----------
    violations, texts : dict
        By the position of a step: what is wrong with it, and the words for a drive or a repair.
    connected_at : dict
        By the position of a step that connects a MER: the bus, which the step itself may leave out.
    repaired_h : array
        By entry of the damage: when the order's own repair ends, or else the time in ``net.damage``.
    repairs : list of Repair
        The work that the steps begin, by a crew or by others.
    drives : list
        The time of arrival, the MER and the hours of each drive of a MER.
    """

    def __init__(self, case: Case, damage: Damage, steps: Order, wording: StepWording) -> None:
        self._case = case
        self._damage = damage
        self._wording = wording
        self._names = wording.names
        self._travellers = _travellers(case)
        self._last_trip: dict[int, int] = {}  # by MER: its position among the trips
        self.texts: dict[int, str] = {}
        self.connected_at: dict[int, int] = {}
        self.repaired_h = damage.repaired_h.copy()
        self.repairs: list[Repair] = []
        self.drives: list[tuple[float, int, float]] = []
        self.trips: list[MerTrip] = []
        self.jobs: list[CrewJob] = []
        self.violations = {position: self._follow(position, step) for position, step in enumerate(steps)}

    def _follow(self, position: int, step: Step) -> list[Violation]:
        if step.action == "drive":
            return self._drive(position, step)
        if step.action == "repair":
            return self._repair(position, step)
        if step.element_type == "mer" and step.action == "connect":
            return self._connect(position, step)
        if step.element_type == "mer" and step.action == "disconnect":
            self._disconnect(step)
        return []

    def _traveller(self, step: Step) -> _Traveller:
        return self._travellers[step.element_type, step.element]

    # Drives

    def _hours(self, traveller: _Traveller, to_bus: int) -> float:
        """Return how long a MER or a crew drives from where it is."""
        if traveller.bus == to_bus or traveller.kind is None:
            return 0.0
        start, end = self._case.feeder.bus.get_indexer([traveller.bus, to_bus])
        return float(self._case.travel.hours_from(traveller.kind, start)[end])

    def _send(self, step: Step, to_bus: int, depart_h: float) -> float:
        """Send a step's MER or crew off, as soon as it is free from this time on. Return the hours of its drive."""
        traveller = self._traveller(step)
        if traveller.bus == to_bus:
            return 0.0
        hours = self._hours(traveller, to_bus)
        traveller.from_bus = traveller.bus
        traveller.depart_h = max(depart_h, traveller.free_h)
        traveller.bus = to_bus
        traveller.free_h = traveller.depart_h + hours
        traveller.cabled = False
        if step.element_type == "mer" and isfinite(hours):
            self.drives.append((traveller.free_h, step.element, hours))
        return hours

    def _drive(self, position: int, step: Step) -> list[Violation]:
        assert step.bus is not None
        traveller = self._traveller(step)
        wrong = []
        if traveller.connected:
            wrong.append(misstep(step, "still connected", "cannot drive off, since it is still connected", self._names))
            self._disconnect(step)
        if step.time_h < traveller.working_until_h - SAME_TIME_H:
            words = f"cannot drive off, since its repair lasts until {clock(traveller.working_until_h)}"
            wrong.append(misstep(step, "still at work", words, self._names))
        from_bus = traveller.bus
        hours = self._send(step, step.bus, step.time_h)
        self.texts[position] = self._wording.drive(step.element_type, step.element, from_bus, step.bus, hours)
        return wrong

    def _lateness(self, step: Step, ready_h: float) -> list[Violation]:
        if ready_h <= step.time_h + SAME_TIME_H:
            return []
        traveller = self._traveller(step)
        traveller.free_h = step.time_h  # the later steps are judged as if it had come
        bus = self._names.of("bus", traveller.bus)
        if isfinite(ready_h):
            rounded_up_h = np.ceil(60 * ready_h - 1e-6) / 60
            reason = f"it is ready at {bus} at {clock(rounded_up_h)} at the earliest"
        else:
            reason = f"no open road leads to {bus}"
        return [misstep(step, "not arrived", f"cannot have arrived: {reason}", self._names)]

    # Stations

    def _connect(self, position: int, step: Step) -> list[Violation]:
        mer = self._traveller(step)
        bus = mer.bus if step.bus is None else step.bus
        self.connected_at[position] = bus
        if mer.connected and mer.bus == bus:
            return []
        wrong = []
        if mer.connected:
            words = f"is still connected at {self._names.of('bus', mer.bus)}"
            wrong.append(misstep(step, "still connected", words, self._names))
            self._disconnect(step)
        self._send(step, bus, 0.0)  # with no step for the drive, it left as early as it could

        stations = self._case.stations
        node = self._case.feeder.bus.get_loc(bus)
        connect_h = 0.0 if mer.cabled else mer.connect_h + stations.connect_h[node]
        wrong += self._lateness(step, mer.free_h + connect_h)
        others = sum(each.connected and each.bus == bus for each in self._travellers.values())
        assert mer.kind is not None
        if refusal := stations.refusal(node, mer.kind, others):
            words = f"cannot connect at {self._names.of('bus', bus)}, {refusal}"
            wrong.append(misstep(step, "no station", words, self._names))
        self._begin_connection(step, mer)
        return wrong

    def _begin_connection(self, step: Step, mer: _Traveller) -> None:
        last = self._last_trip.get(step.element, -1)
        if mer.cabled and self.trips[last].disconnected_h >= step.time_h - SAME_TIME_H:  # it was off for the switching
            self.trips[last] = self.trips[last]._replace(disconnected_h=inf)
        else:
            self._last_trip[step.element] = len(self.trips)
            depart_h = min(mer.depart_h, mer.free_h)
            self.trips.append(MerTrip(step.element, mer.from_bus, mer.bus, depart_h, mer.free_h, step.time_h, inf))
        mer.connected = True
        mer.cabled = True

    def _disconnect(self, step: Step) -> None:
        mer = self._traveller(step)
        if mer.connected:
            last = self._last_trip[step.element]
            self.trips[last] = self.trips[last]._replace(disconnected_h=step.time_h)
            mer.connected = False
            mer.stay_until(step.time_h)

    # Repairs

    def _entry(self, step: Step) -> int | None:
        """Find the entry of the damage that a step repairs."""
        damage = self._damage
        if step.element_type != "crew":
            meant = (damage.element_type == step.element_type) & (damage.element == step.element)
        elif step.damage is not None:
            meant = damage.row == step.damage
        else:
            bus = self._traveller(step).bus if step.bus is None else step.bus
            taken = np.isin(damage.row, [job.damage for job in self.jobs])
            meant = (damage.ends == self._case.feeder.bus.get_loc(bus)).any(axis=1) & ~taken
        return int(np.argmax(meant)) if meant.any() else None

    def _repair(self, position: int, step: Step) -> list[Violation]:
        damage = self._damage
        by_crew = step.element_type == "crew"
        entry = self._entry(step)
        if entry is None:
            self.texts[position] = f"Repair: {self._names.of(step.element_type, step.element)}"
            words = "finds no damage there" if by_crew else "is not in net.damage"
            return [misstep(step, "no damage", words, self._names)]
        start_h = max(step.time_h, damage.failed_h[entry])
        if isfinite(damage.repair_h[entry]):
            self.repaired_h[entry] = start_h + damage.repair_h[entry]
        self.texts[position] = self._wording.repair(step.element if by_crew else None, entry, self.repaired_h[entry])
        self.repairs.append(Repair(position, damage.broken[entry], start_h, self.repaired_h[entry]))
        return self._put_to_work(step, entry, start_h) if by_crew else []

    def _put_to_work(self, step: Step, entry: int, start_h: float) -> list[Violation]:
        """Send a crew to the end of the damage that its step names, or else to the nearer one."""
        damage = self._damage
        crew = self._traveller(step)
        ends = self._case.feeder.bus[damage.ends[entry]].tolist()
        site = step.bus if step.bus in ends else min(ends, key=lambda bus: self._hours(crew, bus))
        assert site is not None
        self._send(step, site, 0.0)
        wrong = self._lateness(step, crew.free_h)
        line = damage.element[entry] if damage.element_type[entry] == "line" else nan
        depart_h = min(crew.depart_h, start_h)
        finish_h = self.repaired_h[entry]
        self.jobs.append(
            CrewJob(step.element, line, crew.from_bus, site, depart_h, start_h, finish_h, damage.row[entry])
        )
        crew.working_until_h = finish_h if isfinite(finish_h) else start_h
        crew.stay_until(crew.working_until_h)
        return wrong
