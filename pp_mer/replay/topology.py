"""What is connected and live in a state, and where a fault is cut off."""

from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Case
from pp_mer.case.devices import SWITCH
from pp_mer.case.state import LinkEnd, State
from pp_mer.case.steps import Step
from pp_mer.common.types import Array


class Topology(NamedTuple):
    """What is connected to what."""

    attached: Array  # (links, 2): nothing is open at this end
    closed: Array  # by link: it can carry power
    island: Array  # by node
    fed: Array  # by node: the grid reaches it
    live: Array  # by node


def trace(case: Case, state: State) -> Topology:
    """Follow the closed links from the grid, and from the units that form islands."""
    gear = case.switchgear
    attached = state.in_service[:, None] & case.feeder.active[gear.ends]
    is_open = ~state.switch_closed & (gear.switch_link >= 0)
    attached[gear.switch_link[is_open], gear.switch_side[is_open]] = False
    for ends in (*state.cuts.values(), state.open_ends, state.cut_ends):
        for end in ends:
            attached[end] = False
    closed = attached.all(axis=1) & ~state.down
    island = case.feeder.islands(closed[: gear.n_branches])
    has_grid = np.zeros(len(island), bool)  # by island
    has_grid[island[gear.grid_nodes[closed[gear.n_branches :]]]] = True
    has_source = has_grid.copy()
    has_source[[island[state.running[unit].node] for unit in state.formers]] = True
    return Topology(attached, closed, island, has_grid[island], has_source[island])


def named_end(case: Case, step: Step) -> LinkEnd | None:
    """Return the end of a line or a transformer that a step names by its ``bus``; None if it names neither."""
    if step.bus is None or step.element_type not in ("line", "trafo"):
        return None
    link = case.switchgear.link_of(step.element_type, step.element)
    ends = case.switchgear.ends[link].tolist()
    node = case.feeder.bus.get_loc(step.bus)
    return (link, ends.index(node)) if node in ends else None


def operated_end(case: Case, step: Step) -> LinkEnd | None:
    """Return the one end at which a step opens or closes a branch; None if it acts on the whole branch.

    An order with no crews may name a bus that has no device. It means the whole branch then.
    """
    end = named_end(case, step)
    if end is None or not case.feeder.branches.present[end[0]]:
        return None
    is_meant = step.action == "trip" or step.crew is not None or case.devices.kind[end] >= SWITCH
    return end if is_meant else None


def isolation_points(case: Case, link: int) -> dict[LinkEnd, int | None]:
    """Return the ends at which a fault on a link is cut off from the rest of the net.

    Each comes with the node outside, from which power could reach the fault; None for the upstream grid.
    """
    gear = case.switchgear
    if link >= gear.n_branches:
        return {(link, 0): int(gear.ends[link, 0])}
    if case.feeder.isolation == "line":
        return {(link, side): int(gear.ends[link, side]) for side in (0, 1)}
    branches = case.feeder.branches
    node_zone, branch_zone = case.feeder.zones
    node_inside = node_zone == branch_zone[link]
    branch_inside = branch_zone == branch_zone[link]
    crossing = branches.guarded & (node_inside[branches.ends] != branch_inside[:, None])
    found: dict[LinkEnd, int | None] = {}
    for branch, side in np.argwhere(crossing).tolist():
        outer_side = side if branch_inside[branch] else 1 - side
        outside = int(branches.ends[branch, outer_side])
        if branches.table[branch] == "switch":  # it is one device, on whichever side the zone lies
            side = int(gear.switch_side[gear.switches_at(branch)[0]])
        found[branch, side] = outside
    for grid in np.flatnonzero(node_inside[gear.grid_nodes]).tolist():
        found[gear.n_branches + grid, 0] = None
    return found
