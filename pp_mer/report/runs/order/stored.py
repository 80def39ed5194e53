"""The order on a net, with the names, places and times under which people read it."""

from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.rules import read_rules
from pp_mer.case.steps import SAME_TIME_H
from pp_mer.common.types import Net
from pp_mer.common.units import clock
from pp_mer.feeder.geo import bus_xy, why_unplaced
from pp_mer.replay.names import ElementNames
from pp_mer.restoration.field.waits import actor_of
from pp_mer.roads.snapping import located_buses
from pp_mer.tables.access import has_rows, stored_summary, values

Actor = tuple[str, int]  # as ``actor_of`` gives it
OPENING = ("trip", "open", "cut")
CLOSING = ("close", "rejoin")


def capitalised(text: str) -> str:
    """Begin a text with a capital, and leave the names in it alone."""
    return text[:1].upper() + text[1:]


class StoredOrder:
    """Reads ``net.res_order`` and its summary. A step's ``Index`` is its position, and people count from 1."""

    def __init__(self, net: Net) -> None:
        self.net = net
        self.summary = stored_summary(net, "order")
        self.start = datetime.fromisoformat(self.summary.start) if self.summary.start else None
        self.steps: list[Any] = list(net.res_order.itertuples())
        self.names = ElementNames(net)
        self._rules = read_rules(net)

    # Times

    def moment(self, hours: float) -> datetime:
        """Return the date and time of an hour of an order that has a start, to the minute."""
        assert self.start is not None
        return self.start + timedelta(minutes=round(60 * hours))

    def time(self, hours: float) -> str:
        """Write a time for a sentence."""
        return clock(hours, self.start) if self.start else f"{clock(hours)} h"

    def short_time(self, hours: float) -> str:
        """Write a time for a table. The days after the first go by their weekday, or after a week by their date."""
        if pd.isna(hours):
            return "never"
        if self.start is None:
            return clock(hours)
        moment = self.moment(hours)
        days = (moment.date() - self.start.date()).days
        return moment.strftime("%H:%M" if days == 0 else "%a %H:%M" if days < 7 else "%d %b %H:%M")

    def rests_h(self, crew: int) -> list[tuple[float, float]]:
        """Return when each of a crew's rests begins and ends. Work that is under way stops for it."""
        rules = self._rules
        if not rules.rest_h or np.isinf(rules.shift_h):
            return []
        is_listed = has_rows(self.net, "crew") and crew in self.net.crew.index
        available_h = values(self.net.crew.loc[[crew]], "available_h", 0.0)[0] if is_listed else 0.0
        starts_h = np.arange(available_h + rules.shift_h, self.summary.end_h, rules.shift_h + rules.rest_h)
        return [(start_h, start_h + rules.rest_h) for start_h in starts_h.tolist()]

    def rests_within(self, step: Any) -> list[tuple[float, float]]:
        """Return the rests for which a crew breaks off a step."""
        rests_h = (
            self.rests_h(int(step.crew)) if step.crew >= 0 and step.end_h - step.time_h >= self._rules.rest_h else []
        )
        return [
            rest for rest in rests_h if step.time_h <= rest[0] + SAME_TIME_H and rest[1] <= step.end_h + SAME_TIME_H
        ]

    def progress(self, step: Any) -> str:
        """Say whether a step is ``done``, has ``begun``, or neither. What protection did at the start is done."""
        if step.Index < self.summary.done_steps:
            return "begun" if step.end_h > self.summary.replanned_from_h + SAME_TIME_H else "done"
        return "done" if step.action == "trip" and step.time_h == 0 else ""

    # Names and places

    def name(self, kind: str, label: float) -> str:
        """Name an element whose label comes from a table's cell."""
        return self.names.of(kind, int(label))

    def actor_name(self, actor: Actor) -> str:
        """Name who does a step."""
        fixed = {"protection": "Protection", "control": "Control room"}
        return fixed.get(actor[0]) or capitalised(self.name(*actor))

    def bus_of(self, step: Any) -> int | None:
        """Return the bus at which a step is done; None if the net has no bus for it."""
        if pd.notna(step.bus):
            return int(step.bus)
        if step.element_type in ("bus", "island"):
            return int(step.element)
        if step.element_type in ("mer", "crew"):  # it is where its last step left it
            return None
        column = {"line": "from_bus", "trafo": "lv_bus"}.get(step.element_type, "bus")
        return int(self.net[step.element_type].at[step.element, column])

    @cached_property
    def _coordinates(self) -> tuple[pd.DataFrame, str]:
        if why_unplaced(self.net):
            return pd.DataFrame(bus_xy(self.net), self.net.bus.index), "x {0:.10g}, y {1:.10g}"
        return pd.DataFrame(located_buses(self.net), self.net.bus.index), "{1:.5f}, {0:.5f}"

    def coordinates(self, bus: int) -> str:
        """Write a bus's latitude and longitude; or its x and y if those are no places; or nothing."""
        points, form = self._coordinates
        point = points.loc[bus].to_numpy()
        return "" if np.isnan(point).any() else form.format(*point)

    # Steps

    @cached_property
    def steps_by_actor(self) -> dict[Actor, list[Any]]:
        """The steps of each crew, and then of each MER. One that is in service and has no work has an empty list."""
        found: dict[Actor, list[Any]] = {}
        for kind in filter(lambda kind: has_rows(self.net, kind), ("crew", "mer")):
            in_service = values(self.net[kind], "in_service", True)
            found |= {(kind, label): [] for label in self.net[kind].index[in_service]}
        for step in self.steps:
            if (actor := actor_of(step))[0] in ("crew", "mer"):
                found.setdefault(actor, []).append(step)
        return dict(sorted(found.items()))

    def by_effect(self) -> list[Any]:
        """Return the steps in the order in which they take effect."""
        ends_h = np.array([step.time_h if pd.isna(step.end_h) else step.end_h for step in self.steps])
        distinct_h = np.unique(ends_h)
        instants_h = distinct_h[np.diff(distinct_h, prepend=-np.inf) > SAME_TIME_H]
        return [self.steps[k] for k in np.argsort(np.searchsorted(instants_h, ends_h, "right"), kind="stable")]

    def device_of(self, step: Any) -> tuple | None:
        """Tell apart the switches, cuts and buses that steps open and close; None for any other step."""
        if step.action in ("shed", "pick up", "curtail", "release"):
            return step.element_type, step.element, step.action in ("shed", "pick up")
        if step.action in (*OPENING, *CLOSING) and step.element_type in ("switch", "line", "trafo", "ext_grid"):
            return step.element_type, step.element, self.bus_of(step) if step.element_type != "switch" else None
        return None

    def note_move(self, off_normal: dict[tuple, Any], step: Any) -> None:
        """Keep, by device, the step that took it out of its normal position, until another puts it back."""
        if (device := self.device_of(step)) is None:
            return
        going_off = (*OPENING, "shed", "curtail")
        first = off_normal.setdefault(device, step)
        if (first.action in going_off) != (step.action in going_off) and not 0 < step.share < 1:
            del off_normal[device]
