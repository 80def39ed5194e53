"""What a switching order acts on, and cannot change: the net's equipment, its demand over time, and the damage."""

from functools import cached_property

import numpy as np

from pp_mer.case.case import Case
from pp_mer.case.sources import is_passive
from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import SWITCHED_AS, Branches
from pp_mer.feeder.damage import Damage
from pp_mer.restoration.orders.steps import SAME_TIME_H
from pp_mer.tables.access import names
from pp_mer.tables.checks import table


def switch_places(net: Net, branches: Branches) -> tuple[Array, Array]:
    """Return the branch and the end at which each switch stands; -1 for one that stands at no end."""
    place = {}
    for branch, (kind, element, ends) in enumerate(
        zip(branches.table, branches.element.tolist(), branches.ends.tolist())
    ):
        for side, node in enumerate(ends):
            place[SWITCHED_AS.get(kind, kind), element, node] = branch, side
    switches = net.switch
    nodes = net.bus.index.get_indexer(switches["bus"])
    found = []
    for label, kind, element, node in zip(switches.index, switches["et"], switches["element"], nodes):
        key = ("switch", label, node) if kind == "b" else (kind, element, node)  # one between buses is itself a branch
        found.append(place.get(key, (-1, -1)))
    branch_of, side_of = np.array(found, int).reshape(-1, 2).T
    return branch_of, side_of


class Plant:
    """A net's equipment as arrays.

    A *link* is a branch of the feeder or, numbered after those, a grid connection, whose two ends are its one node.
    The *units* are the net's own, and then the MERs.
    """

    def __init__(self, net: Net, case: Case, damage: Damage, period_h: float) -> None:
        self.net = net
        self.case = case
        self.feeder = case.feeder
        self.timeline = case.timeline
        self.damage = damage
        self.period_h = period_h
        self.periods = len(case.limits)
        self._names: dict[str, dict[int, str]] = {}

        branches = self.feeder.branches
        self.n_branches = len(branches)
        self.grid_nodes = np.array([grid.node for grid in self.feeder.grids], int)
        self.ends = np.vstack([branches.ends, np.column_stack([self.grid_nodes, self.grid_nodes])])
        self.link_keys = list(zip(branches.table.tolist(), branches.element.tolist()))
        self.link_keys += [(grid.table, grid.element) for grid in self.feeder.grids]
        self.link_of = {key: link for link, key in enumerate(self.link_keys)}
        self.switch_link, self.switch_side = switch_places(net, branches)

        self.fleet = table(net, "mer")
        self._fleet_mw = self.fleet["max_p_mw"].to_numpy(float)
        self.units = [source.unit for source in case.sources]
        self.batteries = {i: source.store for i, source in enumerate(case.sources) if source.store is not None}
        self.unit_of = {(unit.table, unit.element): i for i, unit in enumerate(self.units)}
        self.unit_node = np.array([unit.node for unit in self.units], int)
        self.stationary = np.array([unit.table == "storage" for unit in self.units], bool)  # the net's own batteries
        self.passive = np.array([is_passive(unit) for unit in self.units], bool)  # these can only be curtailed

    def node(self, bus: int) -> int:
        """Find a bus by its index label."""
        return int(self.feeder.bus.get_loc(bus))

    def period_at(self, time_h: float) -> int:
        """Return the period whose demand holds at a time. The last one goes on."""
        return min(int((time_h + SAME_TIME_H) / self.period_h), self.periods - 1)

    @cached_property
    def has_demand(self) -> Array:
        """Mark the nodes that draw power in some period."""
        return np.asarray(self.timeline.p_mw.any(axis=0) | self.timeline.q_mvar.any(axis=0))

    def available_mw(self, period: int) -> Array:
        """Return the most that each unit can give in a period."""
        return np.concatenate([self.timeline.available_mw[period], self._fleet_mw])

    def switches_at(self, link: int, side: int | None = None) -> Array:
        """List the positions in ``net.switch`` of the switches on a link, or at one of its ends."""
        on_link = self.switch_link == link
        return np.flatnonzero(on_link if side is None else on_link & (self.switch_side == side))

    def boundary(self, link: int) -> dict[tuple[int, int], int | None]:
        """Return the ends, as link and side, at which a fault on a link is cut off from the rest of the net.

        Each comes with the node outside, from which power could reach the fault; None for the upstream grid.
        """
        if link >= self.n_branches:
            return {(link, 0): int(self.ends[link, 0])}
        if self.feeder.isolation == "line":
            return {(link, side): int(self.ends[link, side]) for side in (0, 1)}
        branches = self.feeder.branches
        node_zone, branch_zone = self.feeder.zones
        node_inside = node_zone == branch_zone[link]
        branch_inside = branch_zone == branch_zone[link]
        crossing = branches.guarded & (node_inside[branches.ends] != branch_inside[:, None])
        found: dict[tuple[int, int], int | None] = {}
        for branch, side in np.argwhere(crossing).tolist():
            outer_side = side if branch_inside[branch] else 1 - side
            found[branch, side] = int(branches.ends[branch, outer_side])
        for grid in np.flatnonzero(node_inside[self.grid_nodes]).tolist():
            found[self.n_branches + grid, 0] = None
        return found

    def own_name(self, kind: str, label: int) -> str:
        """Return an element's name as the net has it."""
        if kind not in self._names:
            labels = self.net[kind].index.tolist()
            self._names[kind] = dict(zip(labels, names(self.net, kind, labels)))
        return self._names[kind][label]

    def name(self, kind: str, label: int) -> str:
        """Name an element, with its kind unless the name already says it."""
        name = self.own_name(kind, label)
        if kind == "ext_grid":
            return f"grid connection {name.removeprefix('ext_grid ')}"
        if kind in ("mer", "crew") or kind in name.lower():
            return name
        return f"{kind} {name}"

    def node_name(self, node: int) -> str:
        """Name the bus of a node."""
        return self.name("bus", self.feeder.bus[node])
