"""A play's log as the steps of an order, under the user's own labels."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pp_mer.case.steps import CONTROL_ROOM, FOLLOW, FORM, SAME_TIME_H, Step
from pp_mer.common.types import Array
from pp_mer.dispatcher.dispatcher import Played, Team
from pp_mer.dispatcher.kernel import records
from pp_mer.feeder.damage import Damage

_WORK = {records.EARTH: "earth", records.REPAIR: "repair", records.UNEARTH: "unearth"}
_SWITCHING = {records.OPEN: "open", records.CLOSE: "close", records.TRIP: "trip"}


class _Writer:
    """Gives each entry of the log its action and element."""

    def __init__(self, team: Team, damage: Damage) -> None:
        self._team = team
        self._case = team.dispatcher.case
        self._graph = team.dispatcher.graph
        self._damage = damage

    def steps(self, entry: Any) -> Iterator[Step]:
        crew = CONTROL_ROOM if entry["crew"] < 0 else self._team.crews[entry["crew"]].element
        bus = int(self._case.feeder.bus[entry["node"]])
        blank = Step(float(entry["start_h"]), "", "", 0, bus, end_h=float(entry["end_h"]), crew=crew)
        action, target = entry["action"], int(entry["target"])
        if action in _WORK:
            element_type, element, row = (
                getattr(self._damage, name)[target] for name in ("element_type", "element", "row")
            )
            repaired = int(row) if action == records.REPAIR else None
            yield blank._replace(action=_WORK[action], element_type=element_type, element=int(element), damage=repaired)
        elif action == records.DRIVE:
            yield blank._replace(action="drive", element_type="crew", element=crew)
        elif action in _SWITCHING and target < self._graph.switches:
            yield self._switching(blank, action, target)
        elif action in _SWITCHING:
            yield from self._tap(blank, action == records.CLOSE, target, float(entry["value"]))
        elif action != records.MENDED:
            yield self._unit(blank, action, target, float(entry["value"]))

    def _switching(self, blank: Step, action: int, number: int) -> Step:
        gear, device, link = self._case.switchgear, self._graph.device[number], self._graph.link[number]
        element_type, element = gear.link_keys[link]
        if device["kind"] == records.CUT:
            return blank._replace(
                action="cut" if action == records.OPEN else "rejoin", element_type="line", element=element
            )
        step = blank._replace(action=_SWITCHING[action], element_type=element_type, element=element)
        if link < gear.n_branches and not self._case.feeder.branches.present[link]:  # it goes in and out as a whole
            return step._replace(bus=None)
        switch = self._case.devices.switch[link, device["side"]]
        return step if switch < 0 else step._replace(element_type="switch", element=int(gear.switches[switch]))

    def _tap(self, blank: Step, is_on: bool, number: int, level: float) -> Iterator[Step]:
        tap, index = self._graph.device[number], self._case.index
        assert blank.bus is not None
        on_bus = blank._replace(element_type="bus", element=blank.bus)
        if tap["kind"] == records.LOAD:
            yield on_bus._replace(action="pick up" if is_on else "shed", share=level if 0 < level < 1 else np.nan)
            return
        here = ~index.mobile & (index.node == tap["node"])
        if (here & index.passive).any():
            yield on_bus._replace(action="release" if is_on else "curtail")
        for position in np.flatnonzero(here & ~index.passive):
            step = blank._replace(element_type=index.units[position].table, element=index.units[position].element)
            yield step._replace(action="connect", mode=FOLLOW) if is_on else step._replace(action="disconnect")

    def _unit(self, blank: Step, action: int, number: int, value: float) -> Step:
        unit = self._case.index.units[self._team.units[number]]
        step = blank._replace(element_type=unit.table, element=unit.element)
        if action == records.CONNECT:
            return step._replace(action="connect", mode=FORM, vm_pu=value)
        if action == records.CHARGE:
            return step._replace(action="connect", mode=FOLLOW, p_mw=value)
        if action == records.DISCONNECT and unit.table != "mer":  # it stays connected, and returns with the grid
            return step._replace(action="set", mode=FOLLOW)
        names = {records.DISCONNECT: "disconnect", records.TRIP_MER: "trip", records.REFUEL: "refuel"}
        return step._replace(action=names.get(action, "drive"))


def _by_start(log: Array) -> Array:
    """Return the order of the rows: by their start, but those that end together as they took effect."""
    start_h = log["start_h"].copy()
    by_end = np.argsort(log["end_h"], kind="stable")
    for together in np.split(by_end, np.flatnonzero(np.diff(log["end_h"][by_end]) > SAME_TIME_H) + 1):
        in_turn = np.sort(
            together[~np.isin(log["action"][together], (records.DRIVE, records.DRIVE_MER, records.REPAIR))]
        )
        start_h[in_turn] = np.maximum.accumulate(start_h[in_turn])
    return np.argsort(start_h.round(9), kind="stable")


def _without_idle_closings(team: Team, log: Array) -> Array:
    """Leave out closing a switch onto a bare line, and opening it again for a rejoin at that line's other end."""
    graph = team.dispatcher.graph
    closed = team.start.device["level"][:, records.ACTUAL] > 0
    is_needed = np.ones(len(log), bool)
    idle_closing: dict[int, int] = {}  # by section: the entry that joined it, with nothing else closed onto it since
    for position, (action, number) in enumerate(zip(log["action"].tolist(), log["target"].tolist())):
        if action not in _SWITCHING or number >= graph.switches:
            continue
        closed[number] = action == records.CLOSE
        for side in graph.device["section"][number].tolist():
            earlier = idle_closing.pop(side, None)
            if earlier is not None and action == records.OPEN and log["target"][earlier] == number:
                is_needed[[earlier, position]] = False
        far = int(graph.device["section"][number, 1])
        section = graph.section[far]
        devices = graph.incident[section["first_end"] : section["stop_end"]] // 2
        is_bare = far not in graph.section_of_node and closed[devices].sum() == 1
        if action == records.CLOSE and is_bare and graph.device["kind"][number] == records.SWITCH:
            idle_closing[far] = position
    return log[is_needed]


def write_steps(team: Team, damage: Damage, played: Played) -> list[Step]:
    """Write the order of a play, whose faults were the entries of ``damage``."""
    writer = _Writer(team, damage)
    log = _without_idle_closings(team, played.log)
    return [step for entry in log[_by_start(log)] for step in writer.steps(entry)]
