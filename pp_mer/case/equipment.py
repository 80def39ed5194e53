"""What the steps of an order act on, found by its index label: links, switches, loads and units."""

import numpy as np

from pp_mer.case.sources import is_passive
from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import SWITCHED_AS, Branches
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.timeline import Timeline
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import values


def switch_places(net: Net, branches: Branches) -> tuple[Array, Array]:
    """Return the branch and the end at which each switch stands; -1 for one that stands at no end."""
    place = {}
    for branch, (kind, element, ends) in enumerate(
        zip(branches.table.tolist(), branches.element.tolist(), branches.ends.tolist())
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


class Switchgear:
    """What can be opened and closed.

    A *link* is a branch of the feeder or, numbered after those, a grid connection, whose two ends are its one node.
    ``Damage.broken`` counts in the same way. Switches go by their position in ``net.switch``.
    """

    def __init__(self, net: Net, feeder: Feeder) -> None:
        branches = feeder.branches
        self.n_branches = len(branches)
        self.grid_nodes = np.array([grid.node for grid in feeder.grids], int)
        self.ends = np.vstack([branches.ends, np.column_stack([self.grid_nodes, self.grid_nodes])])
        self.link_keys = list(zip(branches.table.tolist(), branches.element.tolist()))
        self.link_keys += [(grid.table, grid.element) for grid in feeder.grids]
        self._links = {key: link for link, key in enumerate(self.link_keys)}
        self.switches = net.switch.index
        self.normally_closed = values(net.switch, "closed", True)
        self.switch_link, self.switch_side = switch_places(net, branches)
        self.loads = net.load.index

    def link_of(self, element_type: str, element: int) -> int:
        """Find a link, or the one at which a switch stands; -1 if the feeder has none such."""
        if element_type == "switch":
            return int(self.switch_link[self.switches.get_loc(element)])
        return self._links.get((element_type, element), -1)

    def switches_at(self, link: int, side: int | None = None) -> Array:
        """List the switches on a link, or at one of its ends."""
        on_link = self.switch_link == link
        return np.flatnonzero(on_link if side is None else on_link & (self.switch_side == side))


class SourceIndex:
    """The units of a case's sources. A *unit* is a position among those: the net's own, and then the MERs."""

    def __init__(self, units: list[Unit], timeline: Timeline) -> None:
        self.units = units
        self.unit_of = {(unit.table, unit.element): i for i, unit in enumerate(units)}
        self.node = np.array([unit.node for unit in units], int)  # for a MER, where it starts
        self.mobile = np.array([unit.table == "mer" for unit in units], bool)
        self.stationary_battery = np.array([unit.table == "storage" for unit in units], bool)
        self.passive = np.array([is_passive(unit) for unit in units], bool)  # these can only be curtailed
        mer_mw = [unit.max_p_mw for unit in units if unit.table == "mer"]
        self.available_mw = np.hstack([timeline.available_mw, np.tile(mer_mw, (len(timeline.available_mw), 1))])
