"""The sections that a fault leaves, and every tree that they can form."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components
from pp_mer.scheduling.layout import GRID, Layout
from pp_mer.scheduling.problem import Problem

NONE = -1
# The number of trees grows exponentially with the sections. Listing this many takes about a second.
_MOST_SECTIONS = 40
_MOST_TREES = 200_000

LINK = np.dtype([("branch", int), ("parent", int), ("child", int)], align=True)  # the parent is nearer to the root


class SectionFeed(NamedTuple):
    """A way to feed a section: over a branch, or from a slack in it."""

    section: int
    branch: int  # NONE for a slack
    source_node: int  # the node before that branch, or the slack's
    links: list[tuple[int, int, int]]  # that branch and all of the section's, as LINK, each after its parent's


@dataclass(frozen=True)
class Forest:
    """All trees of one fault. A tree is a list of entries, each after the one that feeds it. The first is its root."""

    section: Array  # by node; NONE for a grid's node, and for one that nothing can reach
    entries: list[SectionFeed]  # the roots come first
    n_roots: int
    trees: Array  # (trees, sections): their entries, and then NONE

    @property
    def n_sections(self) -> int:
        return self.trees.shape[1]

    def marks(self, by_entry: Array, size: int) -> Array:
        """Mark for each tree, among ``size`` things, those that its entries name. NONE names nothing."""
        marked = np.zeros((len(self.trees), size + 1), bool)  # the last column takes the NONEs
        named = np.append(by_entry, NONE)[self.trees]
        np.put_along_axis(marked, named, True, axis=1)
        return marked[:, :size]


def list_trees(problem: Problem, layout: Layout, slack_nodes: list[int]) -> Forest | None:
    """List the trees that hang from a grid, or from a slack at one of these nodes. The slacks' roots come first.

    Return None if there are too many, or if the net is run with a closed loop, on which no sweep finds the flows.
    """
    network = problem.network
    if network.on_loop[layout.fixed].any() or layout.loops is None:
        return None
    grid_nodes = [network.grids[grid].node for grid in layout.grids]
    section, inner_branches = _sections(problem, layout, grid_nodes)
    n_sections = section.max(initial=NONE) + 1
    if not 0 < n_sections <= _MOST_SECTIONS:
        return None

    neighbours = defaultdict(list)
    for branch in inner_branches.tolist():
        first, second = network.ends[branch].tolist()
        neighbours[first].append((branch, second))
        neighbours[second].append((branch, first))

    roots = [SectionFeed(section[node], NONE, node, _links_from(neighbours, node)) for node in slack_nodes]
    switched: list[SectionFeed] = []
    for branch in np.setdiff1d(np.append(layout.fixed, layout.decided), inner_branches).tolist():
        for parent, child in itertools.permutations(network.ends[branch].tolist()):
            # What hangs from the grid without a switch can be fed in no other way.
            is_fed_anyway = layout.zone[child] == GRID and branch in layout.decided
            if section[child] in (NONE, section[parent]) or is_fed_anyway:
                continue
            entry = SectionFeed(
                section[child], branch, parent, [(branch, parent, child), *_links_from(neighbours, child)]
            )
            (roots if parent in grid_nodes else switched).append(entry)

    entries = roots + switched
    found = list(itertools.islice(_all_trees(entries, len(roots), section), _MOST_TREES + 1))
    if not 0 < len(found) <= _MOST_TREES:
        return None
    trees = np.full((len(found), n_sections), NONE)
    sizes = np.array([len(tree) for tree in found], int)
    trees[np.arange(n_sections) < sizes[:, None]] = list(itertools.chain.from_iterable(found))
    return Forest(section, entries, len(roots), trees[np.argsort(sizes, kind="stable")])


def _sections(problem: Problem, layout: Layout, grid_nodes: list[int]) -> tuple[Array, Array]:
    """Number each node's section, and list the branches within sections.

    A grid holds its node's voltage, so the feeders that meet there do not feel each other. That node is in no section.
    """
    network = problem.network
    touches_grid = np.isin(network.ends[layout.fixed], grid_nodes).any(axis=1)
    inner_branches = layout.fixed[~touches_grid]
    part = components(len(network.node), network.ends[inner_branches])
    nodes = np.setdiff1d(layout.nodes, grid_nodes)
    section = np.full(len(network.node), NONE)
    section[nodes] = np.unique(part[nodes], return_inverse=True)[1]
    return section, inner_branches


def _links_from(neighbours: dict[int, list[tuple[int, int]]], start: int) -> list[tuple[int, int, int]]:
    """Walk through a section from one of its nodes."""
    links = []
    reached = [start]
    for node in reached:  # it grows meanwhile
        for branch, neighbour in neighbours[node]:
            if neighbour not in reached:
                reached.append(neighbour)
                links.append((branch, node, neighbour))
    return links


def _all_trees(entries: list[SectionFeed], n_roots: int, section: Array) -> Iterator[tuple[int, ...]]:
    """Yield each tree once: it grows by one entry of its border, and from then on passes over the earlier ones."""
    leaving = defaultdict(list)
    for position in range(n_roots, len(entries)):
        leaving[section[entries[position].source_node]].append(position)

    def grown(tree: tuple[int, ...], sections: set[int], border: list[int]) -> Iterator[tuple[int, ...]]:
        yield tree
        for place, position in enumerate(border):
            added = entries[position].section
            if added not in sections:
                yield from grown((*tree, position), sections | {added}, border[place + 1 :] + leaving[added])

    for root in range(n_roots):
        first = entries[root].section
        yield from grown((root,), {first}, leaving[first])
