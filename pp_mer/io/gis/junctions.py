"""Turning drawn lines into spans between nodes: ends that nearly meet, and branches in mid-line."""

from dataclasses import dataclass

import numpy as np
import shapely
from shapely.ops import substring

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components


@dataclass(frozen=True)
class Spans:
    """Lines cut at every node on them. Coordinates are in metres."""

    xy: Array  # by node
    kv: Array
    line: Array  # by span: the drawn line that it is part of
    ends: Array
    shape: Array

    def nodes_near(self, point: Array, tolerance: float, kv: float | None = None) -> Array:
        """List the nodes within the tolerance of a point, the nearest first; with ``kv``, only of about that voltage."""
        apart = np.hypot(*(self.xy - point).T)
        near = np.flatnonzero((apart <= tolerance) & (True if kv is None else np.abs(self.kv / kv - 1) < 0.15))
        return near[np.argsort(apart[near], kind="stable")]


def cut(lines: Array, kv: Array, devices: Array, tolerance: float) -> Spans:
    """Join line ends within the tolerance, and cut a line where an end or one of the points ``devices`` touches it.

    Only lines of one voltage join. Lines that merely cross do not.
    """
    tips = np.concatenate([shapely.get_point(lines, 0), shapely.get_point(lines, -1)])
    points, level = np.concatenate([tips, devices]), np.concatenate([kv, kv, np.full(len(devices), np.nan)])
    point, line = shapely.STRtree(lines).query(points, "dwithin", distance=tolerance)
    along, length = shapely.line_locate_point(lines[line], points[point]), shapely.length(lines)
    clear = (shapely.distance(points[point], tips[line]) > tolerance) & (
        shapely.distance(points[point], tips[line + len(lines)]) > tolerance
    )
    inner = clear & (np.isnan(level[point]) | (level[point] == kv[line]))
    # A device that a node already serves cuts no line of that voltage, and else only the nearest.
    apart, served = (
        shapely.distance(points[point], lines[line]),
        set(zip(point[~clear].tolist(), kv[line[~clear]].tolist())),
    )
    marks = [[(0.0, i), (length[i], i + len(lines))] for i in range(len(lines))]
    stops, stop_kv, links = list(tips), [*kv, *kv], []
    for i in np.flatnonzero(inner)[np.argsort(apart[inner], kind="stable")]:
        is_tip = point[i] < len(tips)
        if (point[i], kv[line[i]]) in served and not is_tip:
            continue
        served.add((point[i], kv[line[i]]))
        stop = next((stop for at, stop in marks[line[i]] if abs(at - along[i]) <= tolerance), len(stops))
        if stop == len(stops):
            marks[line[i]].append((along[i], stop))
            stops.append(lines[line[i]].interpolate(along[i]))
            stop_kv.append(kv[line[i]])
        links += [(point[i], stop)] * bool(is_tip)
    a, b = shapely.STRtree(tips).query(tips, "dwithin", distance=tolerance)
    touching = np.column_stack([a, b])[level[a] == level[b]]
    first, node = np.unique(
        components(len(stops), np.vstack([touching, np.array(links, int).reshape(-1, 2)])), return_inverse=True
    )
    spans = [
        (i, node[start], node[end], substring(lines[i], low, high))
        for i, each in enumerate(map(sorted, marks))
        for (low, start), (high, end) in zip(each, each[1:])
        if node[start] != node[end]
    ]
    numbers, shapes = (
        np.array([span[:3] for span in spans], int).reshape(-1, 3),
        np.array([span[3] for span in spans], object),
    )
    return Spans(shapely.get_coordinates(stops)[first], np.array(stop_kv)[first], numbers[:, 0], numbers[:, 1:], shapes)
