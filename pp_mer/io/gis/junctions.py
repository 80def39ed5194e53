"""Turning drawn lines into spans between nodes: ends that nearly meet, and branches in mid-line."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely
from shapely.ops import substring

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components

# A transformer's rated voltage may differ by this share from that of its lines, as 0.42 kV does from 0.4 kV.
_VOLTAGE_MISMATCH = 0.15


@dataclass(frozen=True)
class Spans:
    """Lines cut at every node on them. Coordinates are in metres."""

    xy: Array  # by node
    kv: Array  # by node
    line: Array  # by span: the drawn line that it is part of
    ends: Array  # by span: its two nodes
    shape: Array  # by span: its course

    def nodes_near(self, point: Array, tolerance_m: float, kv: float | None = None) -> Array:
        """List the nodes within the tolerance of a point, the nearest first; with ``kv``, only of about that voltage."""
        distance_m = np.hypot(*(self.xy - point).T)
        fits = distance_m <= tolerance_m
        if kv is not None:
            fits &= np.abs(self.kv / kv - 1) < _VOLTAGE_MISMATCH
        near = np.flatnonzero(fits)
        return near[np.argsort(distance_m[near], kind="stable")]


class _Cuts:
    """The points at which the drawn lines end or are cut. Points that are joined become one node.

    The points are numbered: first each line's start, then each line's end, then the cuts in mid-line.
    """

    def __init__(self, lines: Array, kv: Array, tolerance_m: float) -> None:
        self.lines = lines
        self.line_kv = kv
        self.tolerance_m = tolerance_m
        self.ends = np.concatenate([shapely.get_point(lines, 0), shapely.get_point(lines, -1)])
        self.end_kv = np.concatenate([kv, kv])
        self.points = list(self.ends)
        self.point_kv = list(self.end_kv)
        self.joined: list[tuple[int, int]] = []
        # For each line, its points as (metres from its start, the point's number).
        self.on_line = [[(0.0, line), (length, line + len(lines))] for line, length in enumerate(shapely.length(lines))]

    def join_meeting_ends(self) -> None:
        """Join the line ends of one voltage that lie within the tolerance of each other."""
        first, second = shapely.STRtree(self.ends).query(self.ends, "dwithin", distance=self.tolerance_m)
        same_voltage = self.end_kv[first] == self.end_kv[second]
        self.joined += zip(first[same_voltage], second[same_voltage])

    def cut_at_taps(self, devices: Array) -> None:
        """Cut each line where a device, or the end of a line of its voltage, touches it between its own ends."""
        taps = np.concatenate([self.ends, devices])
        tap, line = shapely.STRtree(self.lines).query(taps, "dwithin", distance=self.tolerance_m)
        at_start = shapely.distance(taps[tap], self.ends[line]) <= self.tolerance_m
        at_end = shapely.distance(taps[tap], self.ends[line + len(self.lines)]) <= self.tolerance_m
        at_node = at_start | at_end
        # A device needs one node of each voltage. If it has none yet, it cuts the nearest line alone.
        connected = set(zip(tap[at_node], self.line_kv[line[at_node]]))
        tap = tap[~at_node]
        line = line[~at_node]
        nearest_first = np.argsort(shapely.distance(taps[tap], self.lines[line]), kind="stable")
        for this_tap, this_line in zip(tap[nearest_first], line[nearest_first]):
            kv = self.line_kv[this_line]
            is_device = this_tap >= len(self.ends)
            if is_device and (this_tap, kv) not in connected:
                connected.add((this_tap, kv))
                self._cut(this_line, taps[this_tap])
            elif not is_device and self.end_kv[this_tap] == kv:
                self.joined.append((this_tap, self._cut(this_line, taps[this_tap])))

    def _cut(self, line: int, tap: shapely.Point) -> int:
        """Return the number of the line's point next to a tap. Make one, unless one lies within the tolerance."""
        along_m = shapely.line_locate_point(self.lines[line], tap)
        for point_m, point in self.on_line[line]:
            if abs(point_m - along_m) <= self.tolerance_m:
                return point
        point = len(self.points)
        self.on_line[line].append((along_m, point))
        self.points.append(self.lines[line].interpolate(along_m))
        self.point_kv.append(self.line_kv[line])
        return point

    def spans(self) -> Spans:
        """Merge the joined points into nodes, and return the pieces of line between two different nodes."""
        groups = components(len(self.points), np.array(self.joined, int).reshape(-1, 2))
        point_of_node, node_of_point = np.unique(groups, return_inverse=True)
        drawn_lines = []
        ends = []
        shapes = []
        for line, points in enumerate(self.on_line):
            for (start_m, start), (end_m, end) in pairwise(sorted(points)):
                if node_of_point[start] != node_of_point[end]:
                    drawn_lines.append(line)
                    ends.append((node_of_point[start], node_of_point[end]))
                    shapes.append(substring(self.lines[line], start_m, end_m))
        return Spans(
            xy=shapely.get_coordinates(self.points)[point_of_node],
            kv=np.array(self.point_kv)[point_of_node],
            line=np.array(drawn_lines, int),
            ends=np.array(ends, int).reshape(-1, 2),
            shape=np.array(shapes, object),
        )


def cut(lines: Array, kv: Array, devices: Array, tolerance_m: float) -> Spans:
    """Join line ends within the tolerance, and cut a line where an end or one of the points ``devices`` touches it.

    Only lines of one voltage join. Lines that merely cross do not.
    """
    cuts = _Cuts(lines, kv, tolerance_m)
    cuts.join_meeting_ends()
    cuts.cut_at_taps(devices)
    return cuts.spans()
