"""Where an order sends its MERs and crews, and whether they can be there, and be done, in time."""

from collections import Counter, defaultdict
from math import inf, isfinite, isnan, nan

import numpy as np

from pp_mer.ac.violation import Violation
from pp_mer.case.case import Case
from pp_mer.case.itinerary import CrewJob, MerTrip
from pp_mer.case.rules import IDEAL
from pp_mer.case.steps import CONTROL_ROOM, SAME_TIME_H, Order, Step, names_crews
from pp_mer.common.types import Net
from pp_mer.common.units import minutes
from pp_mer.feeder.damage import Damage
from pp_mer.replay.findings import Findings
from pp_mer.replay.tasks import NEEDS_CREW, FieldTask, is_on_generation, task_of, worked_h
from pp_mer.replay.travellers import Place, Traveller, travellers
from pp_mer.replay.wording import StepWording
from pp_mer.replay.work import Repair

_Who = tuple[str, int]  # a table, and a label in it


def _is_share(step: Step) -> bool:
    """Tell whether a step may be one of several that repair a damage together, as at the breaks of a long line."""
    names_crew = step.crew not in (None, CONTROL_ROOM)
    return step.action == "repair" and step.is_timed and names_crew and step.element_type != "crew"


class Movements:
    """Follows the MERs and crews through an order. What they do depends on no power flow.

    Attributes
    ----------
    texts : dict
        By the position of a step: the words for a drive or a repair.
    connected_at : dict
        By the position of a step that connects a MER: the bus, which the step itself may leave out.
    repaired_h : array
        By entry of the damage: when the order's own repair ends, or else the time in ``net.damage``.
    repairs : list of Repair
        The work that the steps begin, by a crew or by others.
    drives : list
        The time of arrival, the MER and the hours of each drive of a MER.
    places : dict
        By MER and crew: when each of its steps starts, and where that leaves it.
    """

    def __init__(
        self, net: Net, case: Case, damage: Damage, steps: Order, wording: StepWording, findings: Findings
    ) -> None:
        self._net = net
        self._case = case
        self._damage = damage
        self._wording = wording
        self._names = wording.names
        self._findings = findings
        self._is_strict = names_crews(steps)
        self._crews = {crew.element: crew for crew in case.crews}
        self._travellers = travellers(case)
        self._last_trip: dict[int, int] = {}  # by MER: its position among the trips
        self.texts: dict[int, str] = {}
        self.connected_at: dict[int, int] = {}
        self.repaired_h = damage.repaired_h.copy()
        self.repairs: list[Repair] = []
        self._shares_to_come = Counter(self._entry(step) for step in steps if _is_share(step))  # by entry
        self._work_done_h: dict[int, float] = {}
        self.drives: list[tuple[float, int, float]] = []
        self.trips: list[MerTrip] = []
        self.jobs: list[CrewJob] = []
        self.places: dict[_Who, list[tuple[float, Place]]] = defaultdict(list)
        for who, traveller in self._travellers.items():
            self.places[who].append((-inf, traveller.place))
        for self._position, self._step in enumerate(steps):
            self._follow(self._step)

    def _follow(self, step: Step) -> None:
        who = step.element_type, step.element
        if step.action == "drive":
            self._drive(step, who)
        elif step.action == "repair":
            self._repair(step)
        elif step.element_type == "mer":
            self._operate_mer(step, who)
        if step.action not in ("drive", "repair", "trip") and self._is_strict:
            self._assign(step, task_of(self._net, self._case, step))
        if step.action in ("isolate", "cut", "earth") and step.element_type != "ext_grid":
            self._check_found(step, self._entry(step))
        for moved in {who, ("crew", CONTROL_ROOM if step.crew is None else step.crew)} & self._travellers.keys():
            self.places[moved].append((step.time_h, self._travellers[moved].place))

    def _report(self, who: _Who, cause: str, words: str, *, fails: bool = True) -> None:
        """Count something against the step at hand, in words that follow the name of ``who``."""
        violation = Violation(cause, *who, text=f"{self._names.of(*who)} {words}")
        self._findings.add(self._position, self._step.time_h, [violation], fails=fails)

    def _bus(self, node: int) -> int:
        return self._case.feeder.bus[node]

    # Time

    def _check_duration(self, step: Step, who: _Who, hours: float, start_h: float | None = None) -> None:
        """Check that a step with an end lasts as long as its work, and that a crew does that within its shifts."""
        if not step.is_timed:
            return
        start_h = step.time_h if start_h is None else start_h
        rules = self._case.rules
        if step.end_h - start_h < hours - SAME_TIME_H:
            words = f"needs {minutes(hours)} for this step, and is given {minutes(max(step.end_h - start_h, 0.0))}"
            self._report(who, "too quick", words, fails=step.crew is not None or step.action in ("drive", "repair"))
        elif who[0] == "crew" and worked_h(rules, self._crews[who[1]], start_h, step.end_h) < hours - SAME_TIME_H:
            words = f"works in its rest, with shifts of {rules.shift_h:g} h on and {rules.rest_h:g} h off"
            self._report(who, "no rest", words, fails=bool({"shift_h", "rest_h"} & rules.stated))

    def _check_arrived(self, who: _Who, ready_h: float, by_h: float) -> None:
        if ready_h <= by_h + SAME_TIME_H:
            return
        traveller = self._travellers[who]
        traveller.free_h = by_h  # the later steps are judged as if it had come
        bus = self._names.node(traveller.node)
        if isfinite(ready_h):
            rounded_up_h = np.ceil(60 * ready_h - 1e-6) / 60
            reason = f"it is ready at {bus} at {self._names.time(rounded_up_h)} at the earliest"
        else:
            reason = f"no open road leads to {bus}"
        self._report(who, "not arrived", f"cannot have arrived: {reason}")

    def _check_found(self, step: Step, entry: int | None) -> None:
        patrol_h = self._case.rules.patrol_h
        if entry is None or not patrol_h > 0:
            return
        found_h = self._damage.failed_h[entry] + patrol_h
        if step.time_h < found_h - SAME_TIME_H:
            damaged = self._damage.element_type[entry], int(self._damage.element[entry])
            self._report(damaged, "not found", f"is found only at {self._names.time(found_h)}", fails=self._is_strict)

    # Drives

    def _send(self, who: _Who, to_node: int, depart_h: float) -> float:
        """Send a MER or a crew off, as soon as it is free from this time on. Return the hours of its drive."""
        traveller = self._travellers[who]
        hours = traveller.drive(self._case.travel, to_node, depart_h)
        if who[0] == "mer" and 0 < hours < inf:
            self.drives.append((traveller.free_h, who[1], hours))
        return hours

    def _drive(self, step: Step, who: _Who) -> None:
        assert step.bus is not None
        traveller = self._travellers[who]
        if traveller.connected:
            self._report(who, "still connected", "cannot drive off, since it is still connected")
            self._disconnect(step)
        if step.time_h < traveller.working_until_h - SAME_TIME_H:
            words = f"cannot drive off, since its {traveller.work} lasts until {self._names.time(traveller.working_until_h)}"
            self._report(who, "still at work", words)
        elif step.is_timed and step.time_h < traveller.free_h - SAME_TIME_H:
            self._report(
                who, "not arrived", f"cannot drive off, since it is not free until {self._names.time(traveller.free_h)}"
            )
        if step.is_timed:
            traveller.free_h = step.time_h
        from_bus = self._bus(traveller.node)
        hours = self._send(who, self._case.feeder.bus.get_loc(step.bus), step.time_h)
        self.texts[self._position] = self._wording.drive(*who, from_bus, step.bus, hours)
        if step.is_timed:
            if isfinite(hours):
                self._check_duration(step, who, hours)
            else:
                self._check_arrived(who, inf, step.end_h)
            traveller.free_h = step.end_h

    # MERs

    def _operate_mer(self, step: Step, who: _Who) -> None:
        mer = self._travellers[who]
        if step.action != "refuel" and step.effect_h < mer.working_until_h - SAME_TIME_H:
            self._report(who, "still at work", f"is being connected until {self._names.time(mer.working_until_h)}")
        if step.action == "connect":
            self._connect(step, who)
        elif step.action in ("disconnect", "trip"):
            self._disconnect(step)
        elif step.action == "refuel":
            if self._travellers[who].kind != "generator":
                self._report(who, "no tank", "is a battery, and cannot be refuelled. Connect it with a p_mw below 0")
            self._check_duration(step, who, self._case.rules.refuel_h)

    def _connect(self, step: Step, who: _Who) -> None:
        case = self._case
        mer = self._travellers[who]
        node = mer.node if step.bus is None else case.feeder.bus.get_loc(step.bus)
        self.connected_at[self._position] = self._bus(node)
        if mer.connected and mer.node == node:
            return
        if mer.connected:
            self._report(who, "still connected", f"is still connected at {self._names.node(mer.node)}")
            self._disconnect(step)
        self._send(who, node, 0.0)  # with no step for the drive, it left as early as it could
        self._check_cabled(step, who)
        others = sum(each.connected and each.node == node for each in self._travellers.values())
        assert mer.kind is not None
        stations = case.stations.dry() if step.time_h + SAME_TIME_H >= case.travel.dry_h else case.stations
        if refusal := stations.refusal(node, mer.kind, others):
            self._report(who, "no station", f"cannot connect at {self._names.node(node)}, {refusal}")
        self._begin_connection(step, mer)

    def _check_cabled(self, step: Step, who: _Who) -> None:
        """Check that a MER has the time to connect. Where only the rules assume one, an order with no crews is warned."""
        case = self._case
        mer = self._travellers[who]
        source = case.sources[case.index.unit_of[who]]
        stated_h, connect_h = (float(case.connect_h(source, rules)[mer.node]) for rules in (IDEAL, case.rules))
        if mer.cabled or not isfinite(connect_h):  # a bus that does not take it is reported as such
            stated_h = 0.0
            connect_h = case.rules.remote_h if step.is_timed else 0.0
        needed_h = stated_h if step.crew is None else connect_h
        if step.is_timed:
            self._check_arrived(who, mer.free_h, step.time_h)
            self._check_duration(step, who, connect_h)
            return
        if mer.free_h + needed_h <= step.time_h + SAME_TIME_H < mer.free_h + connect_h:
            words = f"has less than the assumed {minutes(connect_h)} to connect; state its connect_h"
            self._report(who, "too quick", words, fails=False)
        self._check_arrived(who, mer.free_h + needed_h, step.time_h)

    def _begin_connection(self, step: Step, mer: Traveller) -> None:
        last = self._last_trip.get(step.element, -1)
        if (
            mer.cabled and self.trips[last].disconnected_h >= step.effect_h - SAME_TIME_H
        ):  # it was off for the switching
            self.trips[last] = self.trips[last]._replace(disconnected_h=inf)
        else:
            self._last_trip[step.element] = len(self.trips)
            route = self._bus(mer.from_node), self._bus(mer.node)
            depart_h = min(mer.depart_h, mer.free_h)
            self.trips.append(MerTrip(step.element, *route, depart_h, mer.free_h, step.effect_h, inf))
        mer.connected = True
        mer.cabled = True
        if step.is_timed:
            mer.work_until(step.end_h, "connection")

    def _disconnect(self, step: Step) -> None:
        mer = self._travellers["mer", step.element]
        if mer.connected:
            off_h = step.effect_h if step.action in ("disconnect", "trip") else step.time_h
            last = self._last_trip[step.element]
            self.trips[last] = self.trips[last]._replace(disconnected_h=off_h)
            mer.connected = False
            mer.stay_until(max(off_h, mer.working_until_h))

    # Crews

    def _assign(self, step: Step, task: FieldTask) -> None:
        """Check a step against whoever the order gives it to."""
        element = "bus" if step.element_type == "island" else step.element_type, step.element
        if step.crew is None:
            if not task.is_remote:
                self._report(element, NEEDS_CREW, "needs a crew for this step, and none is named", fails=False)
        elif step.crew != CONTROL_ROOM:
            self._put_to_work(step, step.crew, task, step.time_h)
        elif not task.is_remote:
            if element[0] != "bus":  # those are checked with all the buses that they reach
                self._report(element, NEEDS_CREW, "needs a crew for this step: the control room cannot do it")
        elif not task.is_line_work:
            self._check_duration(step, element, task.hours)

    def _put_to_work(self, step: Step, label: int, task: FieldTask, start_h: float) -> None:
        """Send a crew to the nearest site of a task, and keep it there until that is done."""
        who = "crew", label
        crew = self._travellers[who]
        if task.is_line_work and not self._crews[label].repairs:
            self._report(who, "wrong crew", "does no line work, since net.crew says that it does not repair")
        elif not task.is_line_work and not self._crews[label].switches and step.element_type != "mer":
            self._report(who, "wrong crew", "does no switching, since net.crew says that it does not switch")
        site = min(task.sites or [crew.node], key=lambda node: crew.hours_to(self._case.travel, node, crew.free_h))
        visit = (site, step.time_h, step.effect_h) if is_on_generation(step) else None
        if visit is not None and visit == crew.visit:
            return
        if step.crew is not None and step.time_h < crew.working_until_h - SAME_TIME_H:
            words = (
                f"cannot do two things at once: its {crew.work} lasts until {self._names.time(crew.working_until_h)}"
            )
            self._report(who, "still at work", words)
            crew.node = site
        else:
            self._send(who, site, 0.0)
            self._check_arrived(who, crew.free_h, step.time_h)
        self._check_duration(step, who, task.hours, start_h)
        end_h = step.end_h if step.is_timed else start_h + task.hours
        if step.action == "repair":
            self._note_job(label, crew, start_h)
        crew.visit = visit
        crew.work_until(max(end_h, crew.working_until_h), "repair" if step.action == "repair" else "last step")

    # Repairs

    def _entry(self, step: Step) -> int | None:
        """Find the entry of the damage that a step works on."""
        damage = self._damage
        if step.element_type != "crew":
            meant = (damage.element_type == step.element_type) & (damage.element == step.element)
        elif step.damage is not None:
            meant = damage.row == step.damage
        else:
            node = self._travellers["crew", step.element].node
            if step.bus is not None:
                node = self._case.feeder.bus.get_loc(step.bus)
            meant = (damage.ends == node).any(axis=1) & ~np.isin(damage.row, [job.damage for job in self.jobs])
        return int(np.argmax(meant)) if meant.any() else None

    def _share_h(self, step: Step, entry: int, start_h: float) -> float:
        """Return the hours of a repair that fall to this step. The last to start has to do what the others leave."""
        rules, done_h = self._case.rules, self._work_done_h.setdefault(entry, 0.0)
        left_h = float(np.maximum(self._damage.repair_h[entry] - done_h, 0.0))
        self._shares_to_come[entry] -= 1
        if not self._shares_to_come[entry] or isnan(left_h):
            return left_h
        assert step.crew is not None
        within_shifts_h = worked_h(rules, self._crews[step.crew], start_h, step.end_h)
        # Shifts that are only assumed fail no order.
        self._work_done_h[entry] += within_shifts_h if {"shift_h", "rest_h"} & rules.stated else step.end_h - start_h
        return min(within_shifts_h, left_h)

    def _repair(self, step: Step) -> None:
        damage = self._damage
        who = step.element_type, step.element
        label = step.element if step.element_type == "crew" else step.crew
        entry = self._entry(step)
        if entry is None:
            self.texts[self._position] = f"Repair: {self._names.of(*who)}"
            self._report(who, "no damage", "finds no damage there" if who[0] == "crew" else "is not in net.damage")
            return
        self._check_found(step, entry)
        start_h = max(step.time_h, damage.failed_h[entry])
        earlier_end_h = self.repaired_h[entry] if entry in self._work_done_h else -inf
        repair_h = self._share_h(step, entry, start_h) if _is_share(step) else damage.repair_h[entry]
        if step.is_timed and not (isnan(repair_h) and isfinite(damage.repaired_h[entry])):  # unless others mend it
            self.repaired_h[entry] = max(step.end_h, earlier_end_h)
        elif isfinite(repair_h):
            self.repaired_h[entry] = start_h + repair_h
        end_h = step.end_h if _is_share(step) and isfinite(repair_h) else self.repaired_h[entry]
        self.texts[self._position] = self._wording.repair(
            step.element if who[0] == "crew" else None, entry, nan if step.is_timed else end_h
        )
        self.repairs.append(Repair(self._position, entry, damage.broken[entry], start_h, end_h))

        hours = repair_h if isfinite(repair_h) else 0.0
        if label is None or label == CONTROL_ROOM:
            self._check_duration(step, who, hours, start_h)
            if self._is_strict and isfinite(repair_h):
                self._report(who, NEEDS_CREW, "needs a crew for its repair", fails=label is not None)
            return
        if not step.is_timed and isfinite(end_h):
            hours = end_h - start_h
        ends = damage.ends[entry].tolist()
        named = [node for node in ends if self._bus(node) == step.bus]
        self._put_to_work(step, label, FieldTask(named or ends, hours, is_remote=False, is_line_work=True), start_h)

    def _note_job(self, label: int, crew: Traveller, start_h: float) -> None:
        """Add the latest repair to the crews' jobs."""
        damage = self._damage
        repair = self.repairs[-1]
        line = damage.element[repair.entry] if damage.element_type[repair.entry] == "line" else nan
        route = self._bus(crew.from_node), self._bus(crew.node)
        depart_h = min(crew.depart_h, start_h)
        self.jobs.append(CrewJob(label, line, *route, depart_h, start_h, repair.end_h, damage.row[repair.entry]))
