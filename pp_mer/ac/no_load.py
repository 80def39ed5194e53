"""The voltages at no load, from which Newton's method starts where a transformer's ratio defeats its usual start."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from pp_mer.ac.operating_point import SLACK, OperatingPoint
from pp_mer.common.types import Array
from pp_mer.feeder.view import Feeder


def no_load_voltages(feeder: Feeder, ratio: Array, points: Sequence[OperatingPoint]) -> Array:
    """Return, along all points' nodes, the voltages that follow from the slacks' and the branches' ratios alone."""
    # The points' nodes are numbered in a row. One more, at 1 pu, feeds each slack through a ratio that gives its voltage.
    starts = np.cumsum([0, *(len(point.nodes) for point in points)])
    root = starts[-1]
    ends = []
    ratios = []
    for start, point in zip(starts, points):
        slacks = [source for source in point.sources if source.mode == SLACK]
        slack_nodes = start + np.searchsorted(point.nodes, [slack.unit.node for slack in slacks])
        ends.append(start + np.searchsorted(point.nodes, feeder.branches.ends[point.closed]))
        ends.append(np.column_stack([np.full(len(slacks), root), slack_nodes]))
        ratios += [ratio[point.closed], np.array([1 / slack.vm_pu for slack in slacks])]
    first, second = np.vstack(ends).T.astype(np.int32)
    turns = np.concatenate(ratios)

    graph = coo_array((np.ones(len(first)), (first, second)), (root + 1, root + 1)).tocsr()
    _, parent = breadth_first_order(graph, root, directed=False)
    vm_pu = np.ones(root + 1)  # at first, each as a multiple of its parent's
    backward = parent[first] == second
    vm_pu[first[backward]] = turns[backward]
    forward = parent[second] == first
    vm_pu[second[forward]] = 1 / turns[forward]

    above = np.where(parent < 0, root, parent)
    while (above != root).any():  # each round doubles how far up the products reach
        vm_pu = vm_pu * vm_pu[above]
        above = above[above]
    return vm_pu[:root]
