"""Drives, shifts and cold load."""

from typing import Any

import numpy as np

from pp_mer.dispatcher.kernel.records import SOON_H, World
from pp_mer.operation.compiling import inner


@inner
def drive_h(w: World, roads: Any, start: int, end: int, leaving_h: float) -> float:
    """Return how long it takes to get somewhere. It may pay to wait for the water to go."""
    dry_h = w.rules[0].dry_h
    after_flood_h = np.float64(w.drive_h[roads[1], start, end])
    if leaving_h >= dry_h:
        return after_flood_h
    waiting_h = dry_h - leaving_h
    hours = min(np.float64(w.drive_h[roads[0], start, end]), waiting_h + after_flood_h)
    return max(hours, waiting_h) if w.node[end].flooded else hours


@inner
def _shift_end_h(w: World, crew: Any, time_h: float) -> float:
    """Return the end of the shift that a time falls into, or in whose following rest it lies."""
    rules = w.rules[0]
    day_h = rules.shift_h + rules.rest_h
    if time_h < crew.shift_start_h + day_h - SOON_H:
        return crew.shift_start_h + rules.shift_h
    return crew.shift_start_h + np.floor((time_h - crew.shift_start_h + SOON_H) / day_h) * day_h + rules.shift_h


@inner
def unbroken_start_h(w: World, crew: Any, time_h: float, hours: float) -> float:
    """Return when a crew can start an operation that no rest may interrupt."""
    end_h = _shift_end_h(w, crew, time_h)
    return time_h if time_h + hours <= end_h + SOON_H else end_h + w.rules[0].rest_h


@inner
def finish_h(w: World, crew: Any, start_h: float, hours: float) -> float:
    """Return when a crew ends a drive or a repair, with the rests that fall into it."""
    rules = w.rules[0]
    end_h = _shift_end_h(w, crew, start_h)
    if start_h + hours <= end_h + SOON_H or hours == 0 or hours == np.inf:
        return start_h + hours
    left_h = hours - max(end_h - start_h, 0.0)
    return end_h + left_h + rules.rest_h * np.ceil(left_h / rules.shift_h - SOON_H)


@inner
def arrival_h(w: World, crew: Any, start: int, end: int, leaving_h: float) -> float:
    """Return when a crew gets somewhere; inf if no road leads there."""
    if start == end or not crew.travels:
        return leaving_h
    return finish_h(w, crew, leaving_h, drive_h(w, w.rules[0].crew_roads, start, end, leaving_h))


@inner
def excess_left(w: World, node: Any, time_h: float) -> float:
    """Return the share by which a served load is still above normal. As ``Rules.faded``."""
    return node.excess * max(1 - (time_h - node.on_h) / w.rules[0].cold_fade_h, 0.0)


@inner
def excess_on_return(w: World, node: Any, time_h: float) -> float:
    """Return the share by which a load is above normal if it comes back at this time. As ``Rules.cold_excess``."""
    rules = w.rules[0]
    return min(node.excess + rules.cold_excess * (time_h - node.off_h) / rules.cold_after_h, rules.cold_excess)
