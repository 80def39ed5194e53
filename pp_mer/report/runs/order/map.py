"""An order on the map: step by step, its switches by name, and when each section is back."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from shapely import LineString, Point

from pp_mer.common.types import Net
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.maps import paint
from pp_mer.report.runs.order.stored import CLOSING, OPENING, StoredOrder
from pp_mer.report.scene import LINE_STYLES, LineStyle, Mark, Scene, fixed_marks, place_labels
from pp_mer.report.style import GREY, INK
from pp_mer.restoration.field.waits import actor_of

_MOST_NAMED = 6  # devices in one scene of the slider: those moved last. Each other has its name on hovering
_MOST_NAMED_IN_FIGURE = 40
_MOST_LETTERS = 60  # in a label that neighbours share
_ALONG_LINE = 0.25  # how far from its bus a device is drawn, so that those of one bus stand apart
_BAND_COLOURS = ("#7AD151", "#22A884", "#2A788E", "#414487", "#B5179E")  # from early to late


class _Marker:
    """Finds where on the drawing a step is done."""

    def __init__(self, order: StoredOrder, drawing: Drawing) -> None:
        self._order = order
        self._drawing = drawing
        self._xy = dict(zip(drawing.bus.index, drawing.bus.to_numpy().tolist()))

    def at_bus(self, kind: str, bus: int, label: str, tip: str) -> Mark:
        x, y = self._xy[bus]
        return Mark(kind, x, y, label, tip)

    def _line_of(self, step: Any) -> int | None:
        switches = self._order.net.switch
        if step.element_type == "switch" and switches.at[step.element, "et"] == "l":
            return int(switches.at[step.element, "element"])
        return step.element if step.element_type == "line" else None

    def of_step(self, kind: str, step: Any, bus: int) -> Mark:
        """Mark a step's element, with its name."""
        order = self._order
        name = order.name(step.element_type, step.element)
        label = order.names.own(step.element_type, step.element)
        tip = name if step.element_type == "bus" else f"{name} at {order.name('bus', bus)}"
        mark = self.at_bus(kind, bus, label, tip)
        if (line := self._line_of(step)) is None:
            return mark
        course = LineString(self._drawing.lines[order.net.line.index.get_loc(line)])
        is_from_start = course.project(Point(mark.x, mark.y)) <= course.length / 2
        along = _ALONG_LINE if order.device_of(step) else 0.5
        point = course.interpolate((along if is_from_start else 1 - along) * course.length)
        return mark._replace(x=point.x, y=point.y)

    def of_device(self, step: Any) -> Mark:
        """Mark what a step takes out of its normal position."""
        kind = "opened" if step.action in OPENING else "closed" if step.action in CLOSING else "shed"
        bus = self._order.bus_of(step)
        assert bus is not None
        mark = self.of_step(kind, step, bus)
        return mark._replace(label="") if kind == "shed" else mark


def _line_changes(net: Net) -> dict[int, list[tuple[int, str]]]:
    """Return by step the positions of the lines that change, with their new states. -1 is before the first step."""
    states = net.res_order_line_state
    changes = defaultdict(list)
    for step, line, state in zip(
        states["step"].fillna(-1), net.line.index.get_indexer(states["line"]), states["state"]
    ):
        changes[int(step)].append((line, state))
    return changes


def _caption(order: StoredOrder, step: Any, out: float) -> str:
    when = order.short_time(step.time_h if pd.isna(step.end_h) else step.end_h)
    who = "" if step.action == "trip" else f"{order.actor_name(actor_of(step))}: "
    return f"{when}, after step {step.Index + 1}. {who}{step.text}. Customers out: {max(out, 0):,.0f}."


def _named_last(marks: list[Mark], most: int) -> list[Mark]:
    """Take the labels off all but the last marks that have one."""
    unnamed = set([number for number, mark in enumerate(marks) if mark.label][:-most])
    return [mark._replace(label="") if number in unnamed else mark for number, mark in enumerate(marks)]


def captioned_scenes(net: Net, drawing: Drawing) -> list[tuple[str, Scene]]:
    """Return the net after each step but the drives, in the order in which they take effect."""
    order = StoredOrder(net)
    marker, changes, fixed = _Marker(order, drawing), _line_changes(net), fixed_marks(net, drawing)
    kinds = ["dead"] * len(net.line)
    for line, state in changes[-1]:
        kinds[line] = state
    scenes = [("Before the first step.", Scene(kinds, [], fixed))]
    off_normal: dict[tuple, Any] = {}
    device_marks: dict[int, Mark] = {}
    vehicles: dict[tuple[str, int], Mark] = {}
    out = 0.0
    for step in order.by_effect():
        out += step.customers_off - step.customers_back
        if changes[step.Index]:
            kinds = kinds.copy()
            for line, state in changes[step.Index]:
                kinds[line] = state
        actor, bus = actor_of(step), order.bus_of(step)
        if actor[0] in ("crew", "mer") and bus is not None:
            name = order.actor_name(actor)
            vehicles[actor] = marker.at_bus(actor[0], bus, order.names.own(*actor) if actor[0] == "mer" else "", name)
        if step.action == "drive":
            continue
        if order.device_of(step):
            order.note_move(off_normal, step)
            device_marks[step.Index] = marker.of_device(step)
        devices = _named_last([device_marks[each.Index] for each in off_normal.values()], _MOST_NAMED)
        marks = [*fixed, *vehicles.values(), *devices]
        if bus is not None:
            ring = marker.of_step("step", step, bus)
            is_named = any(mark.label == ring.label for mark in marks)
            marks.append(ring._replace(label="") if is_named else ring)
        scenes.append((_caption(order, step, out), Scene(kinds, [], marks)))
    return scenes


def _named_where_room(marks: list[Mark], drawing: Drawing) -> list[Mark]:
    """Keep each label, the first ones first, unless it would make a crowd's shared label too long."""
    named: list[Mark] = []
    for mark in marks[:_MOST_NAMED_IN_FIGURE]:
        if all(len(label.text) <= _MOST_LETTERS for label in place_labels([*named, mark], drawing)):
            named.append(mark)
    return [mark if mark in named else mark._replace(label="") for mark in marks]


def switches(net: Net) -> Figure:
    """Draw the damage, and name each switch and cut that the order operates."""
    order, drawing = StoredOrder(net), draw(net)
    marker = _Marker(order, drawing)
    first_moves: dict[tuple | None, Any] = {}
    for step in order.steps:
        if step.action in (*OPENING, *CLOSING) and order.device_of(step):
            first_moves.setdefault(order.device_of(step), step)
    devices = _named_where_room([marker.of_device(step) for step in first_moves.values()], drawing)
    damage = net.res_order_damage
    is_damaged = net.line.index.isin(damage["element"][damage["element_type"] == "line"])
    kinds = np.select([is_damaged, drawing.tie], ["damaged", "open"], "normal").tolist()
    named = "" if all(mark.label for mark in devices) else ", named where there is room"
    return paint(
        f"The order's switches and cuts{named}", drawing, Scene(kinds, [], fixed_marks(net, drawing) + devices)
    )


def restoration_times(net: Net) -> Figure:
    """Colour the lines by when their section first has power again."""
    order, drawing = StoredOrder(net), draw(net)
    by_line = net.res_order_line.set_index("line")["first_restored_h"].fillna(np.inf)
    restored_h = by_line.reindex(net.line.index).to_numpy(float)
    times_h = np.unique(restored_h[np.isfinite(restored_h)])
    band_ends_h = [band[-1] for band in np.array_split(times_h, len(_BAND_COLOURS)) if len(band)]
    styles = {"normal": LineStyle("Never out", GREY)}
    for band, (end_h, colour) in enumerate(zip(band_ends_h, _BAND_COLOURS)):
        styles[f"band{band}"] = LineStyle(f"By {order.short_time(end_h)}", colour)
    styles |= {"never": LineStyle("Not restored", INK), "open": LINE_STYLES["open"]}
    bands = np.array([f"band{band}" for band in np.searchsorted(band_ends_h, restored_h)], str)
    kinds = np.select([drawing.tie, np.isnan(restored_h), np.isinf(restored_h)], ["open", "normal", "never"], bands)
    scene = Scene(kinds.tolist(), [], fixed_marks(net, drawing), styles)
    return paint("When each section first has power again", drawing, scene)
