"""Turning drawn lines into spans between nodes: ends that share an ID or nearly meet, and branches in mid-line."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components

# A transformer's rated voltage may differ by this share from that of its lines, as 0.42 kV does from 0.4 kV.
_VOLTAGE_MISMATCH = 0.15


class DrawnLines(NamedTuple):
    """Lines as a layer has them. Coordinates are in metres."""

    shape: Array
    kv: Array
    node_ids: Array  # (lines, 2): the IDs of its ends, or None
    feeder: Array  # the circuit that it belongs to, or None


@dataclass(frozen=True)
class Spans:
    """Lines cut at every node on them. Coordinates are in metres."""

    xy: Array  # by node
    kv: Array  # by node
    line: Array  # by span: the drawn line that it is part of
    ends: Array  # by span: its two nodes
    shape: Array  # by span: its course
    node_with_id: dict[str, int]

    def nodes_near(self, point: Array, tolerance_m: float, kv: float | None = None) -> Array:
        """List the nodes within the tolerance of a point, the nearest first; with ``kv``, only of about that voltage."""
        distance_m = np.hypot(*(self.xy - point).T)
        fits = distance_m <= tolerance_m
        if kv is not None:
            fits &= np.abs(self.kv / kv - 1) < _VOLTAGE_MISMATCH
        near = np.flatnonzero(fits)
        return near[np.argsort(distance_m[near], kind="stable")]


def _oriented_ids(lines: DrawnLines) -> Array:
    """Return the IDs of each line's first and last point. A line may be drawn from its to_node to its from_node."""
    xy = np.stack([shapely.get_coordinates(shapely.get_point(lines.shape, end)) for end in (0, -1)], axis=1)
    lines_at: dict[str, list[int]] = {}
    for line, side in np.argwhere(pd.notna(lines.node_ids)).tolist():
        lines_at.setdefault(lines.node_ids[line, side], []).append(line)
    # By line, side of its IDs and drawn end: the metres to the nearest end of another line with that ID.
    apart_m = np.zeros((len(xy), 2, 2))
    for line, side in np.argwhere(pd.notna(lines.node_ids)).tolist():
        if others := [other for other in lines_at[lines.node_ids[line, side]] if other != line]:
            offsets = xy[line][:, None] - xy[others].reshape(-1, 2)
            apart_m[line, side] = np.linalg.norm(offsets, axis=2).min(axis=1)
    is_reversed = apart_m[:, 0, 1] + apart_m[:, 1, 0] < apart_m[:, 0, 0] + apart_m[:, 1, 1]
    return np.where(is_reversed[:, None], lines.node_ids[:, ::-1], lines.node_ids)


class _Cuts:
    """The points at which the drawn lines end or are cut. Points that are joined become one node.

    The points are numbered: first each line's start, then each line's end, then the cuts in mid-line.
    """

    def __init__(self, drawn: DrawnLines, tolerance_m: float) -> None:
        lines, kv = drawn.shape, drawn.kv
        self.lines = lines
        self.line_kv = kv
        self.tolerance_m = tolerance_m
        self.ends = np.concatenate([shapely.get_point(lines, 0), shapely.get_point(lines, -1)])
        self.end_kv = np.concatenate([kv, kv])
        self.end_id = _oriented_ids(drawn).T.ravel()
        self.line_feeder, _ = pd.factorize(drawn.feeder)  # -1 where none is stated
        self.end_feeder = np.tile(self.line_feeder, 2)
        self.passes_through = np.zeros(len(self.ends), bool)  # another line of its feeder goes on from this end
        self.points = list(self.ends)
        self.point_kv = list(self.end_kv)
        self.joined: list[tuple[int, int]] = []
        # For each line, its points as (metres from its start, the point's number).
        self.on_line = [[(0.0, line), (length, line + len(lines))] for line, length in enumerate(shapely.length(lines))]

    def join_by_id(self) -> dict[str, int]:
        """Join the line ends that have the same ID. Return a point for each ID."""
        point_with_id: dict[str, int] = {}
        for end in np.flatnonzero(pd.notna(self.end_id)).tolist():
            self.joined.append((end, point_with_id.setdefault(self.end_id[end], end)))
        return point_with_id

    def join_meeting_ends(self, sources: Array) -> None:
        """Join the line ends of one voltage that lie within the tolerance of each other, unless IDs tell them apart.

        Two feeders that both go on from a point only share a pole there, unless that is their source.
        """
        tree = shapely.STRtree(self.ends)
        first, second = tree.query(self.ends, "dwithin", distance=self.tolerance_m)
        same_feeder = self.end_feeder[first] == self.end_feeder[second]
        self.passes_through[first[same_feeder & (first != second) & (self.end_feeder[first] >= 0)]] = True
        self.passes_through[tree.query(sources, "dwithin", distance=self.tolerance_m)[1]] = False
        share_a_pole = ~same_feeder & self.passes_through[first] & self.passes_through[second]
        both_have_ids = pd.notna(self.end_id[first]) & pd.notna(self.end_id[second])
        meet = (self.end_kv[first] == self.end_kv[second]) & ~both_have_ids & ~share_a_pole
        self.joined += zip(first[meet], second[meet])

    def _taps(self, end: int, line: int) -> bool:
        """Tell whether a line's end connects to another line that it touches in mid-line."""
        other_feeder = self.line_feeder[line] not in (-1, self.end_feeder[end])
        shares_a_pole = other_feeder and self.passes_through[end]
        return self.end_kv[end] == self.line_kv[line] and pd.isna(self.end_id[end]) and not shares_a_pole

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
            elif not is_device and self._taps(this_tap, this_line):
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

    def spans(self, point_with_id: dict[str, int]) -> Spans:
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
            node_with_id={node_id: int(node_of_point[point]) for node_id, point in point_with_id.items()},
        )


def cut(lines: DrawnLines, devices: Array, sources: Array, tolerance_m: float) -> Spans:
    """Join line ends by ID or within the tolerance, and cut a line where an end or one of ``devices`` touches it.

    By position, only lines of one voltage join. Lines that merely cross do not. ``sources`` are among the devices.
    """
    cuts = _Cuts(lines, tolerance_m)
    point_with_id = cuts.join_by_id()
    cuts.join_meeting_ends(sources)
    cuts.cut_at_taps(devices)
    return cuts.spans(point_with_id)
