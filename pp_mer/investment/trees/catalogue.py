"""The trees of one fault that may hold, and what each can do."""

from dataclasses import replace

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.trees.dispatch import MOST_CUTS, best_value, broken_limits, carry_least_load, tree_workspace
from pp_mer.investment.trees.equipment import TreeEquipment, UnitPlacement, list_placements, list_stores, read_equipment
from pp_mer.investment.trees.sections import Forest, list_trees
from pp_mer.scheduling.layout import Layout
from pp_mer.scheduling.problem import Problem

_MOST_TREE_STEPS = 1_000_000  # each may have a cut to remember, of some 500 bytes


class Catalogue:
    """The trees that are left once those are struck that cannot carry their least load."""

    def __init__(
        self,
        problem: Problem,
        layouts: list[Layout],
        forest: Forest,
        placements: list[UnitPlacement],
        slacks: list[int],
    ) -> None:
        self.problem = problem
        self.placements = placements
        self.slacks = slacks  # the placements of the first roots
        self.stores = list_stores(problem, placements)
        root_v = _root_voltages(problem, layouts[-1], forest, [placements[slack] for slack in slacks])
        self.equipment = read_equipment(problem, layouts, forest, placements, self.stores, root_v)
        self.forest = replace(forest, trees=forest.trees[_may_hold(problem, self.equipment, forest)])

        entries = forest.entries
        self.root = self.forest.trees[:, 0]
        # (trees, sections): 1 or 0, as numbers because it is multiplied often
        self.member = self.forest.marks(self.equipment.entry["section"], forest.n_sections).astype(float)
        self.closes = self.forest.marks(np.array([entry.branch for entry in entries]), len(problem.network.branch))
        # What an operator has to do for a tree: close its ties, and start its slack.
        self.actions = self.closes @ (~problem.network.normal).astype(float) + (self.root < len(slacks))

        first_period = np.zeros(forest.n_roots, int)
        first_period[: len(slacks)] = [placements[slack].first_period for slack in slacks]
        self.possible = np.arange(problem.horizon.periods) >= first_period[self.root, None]  # (trees, periods)
        self._is_checked = np.zeros_like(self.possible)
        self._work = tree_workspace(self.equipment, self.member > 0)

    def load_compiled_code(self) -> None:
        """Call the compiled functions with nothing to do."""
        none = np.zeros(0, int)
        self.best_value(none, none, np.zeros(self.equipment.power.shape))
        self.broken_limits(none, none, np.zeros((0, len(self.equipment.control))))

    def check(self, trees: Array, periods: Array) -> Array:
        """Tell whether each tree can hold in all states of its period, with loads and sources helping all they can."""
        states = self.problem.horizon.states
        no_prices = np.zeros(self.equipment.power.shape)
        for state in range(states):
            unknown = self.possible[trees, periods] & ~self._is_checked[trees, periods]
            value = self.best_value(trees[unknown], periods[unknown] * states + state, no_prices)
            self.possible[trees[unknown], periods[unknown]] = value > -np.inf
        self._is_checked[trees, periods] = True
        return self.possible[trees, periods]

    def best_value(
        self, trees: Array, steps: Array, prices: Array, floors: Array | None = None, most_cuts: int = MOST_CUTS
    ) -> Array:
        """As ``dispatch.best_value``. The prices are by step and control."""
        floors = np.full(len(trees), -np.inf) if floors is None else floors
        return best_value(self.equipment, self._work, self.forest.trees, trees, steps, prices, floors, most_cuts)

    def broken_limits(self, trees: Array, steps: Array, settings: Array) -> Array:
        """As ``dispatch.broken_limits``."""
        return broken_limits(self.equipment, self._work, self.forest.trees, trees, steps, settings, MOST_CUTS)


def read_catalogue(
    problem: Problem, layouts: list[Layout], asset_of_source: Array, is_there: Array
) -> Catalogue | None:
    """List the trees of a fault with the sources that are there. Return None if they cannot be listed."""
    layout = layouts[-1]  # nothing is repaired, so the last period has all that any has
    placements = list_placements(problem, layout, asset_of_source, is_there)
    slacks = [p for p, placement in enumerate(placements) if (placement.units[0], placement.node) in layout.masters]
    forest = list_trees(problem, layout, [placements[slack].node for slack in slacks])
    if forest is None:
        return None
    catalogue = Catalogue(problem, layouts, forest, placements, slacks)
    return catalogue if 0 < len(catalogue.root) * len(problem.horizon.chance) <= _MOST_TREE_STEPS else None


def _root_voltages(problem: Problem, layout: Layout, forest: Forest, slacks: list[UnitPlacement]) -> Array:
    """Return the squared voltage by step and root. A slack's set point is moved within its node's limits."""
    network = problem.network
    grid_v = {network.grids[grid].node: network.grids[grid].vm_pu ** 2 for grid in layout.grids}
    root_v = np.empty((len(problem.horizon.chance), forest.n_roots))
    for root, entry in enumerate(forest.entries[: forest.n_roots]):
        node = entry.source_node
        if root < len(slacks):
            set_point = problem.sources[slacks[root].units[0]].unit.vm_pu ** 2
            root_v[:, root] = np.clip(set_point, network.min_v[:, node], network.max_v[:, node])
        else:
            root_v[:, root] = grid_v[node]
    return root_v


def _may_hold(problem: Problem, equipment: TreeEquipment, forest: Forest) -> Array:
    """Mark the trees that pass a test of active power alone. It is one sum for a tree, in place of a sweep a step."""
    if (problem.network.r < 0).any():  # then losses may feed
        return np.ones(len(forest.trees), bool)
    is_mobile = equipment.control["is_mobile_output"]
    feed_mw = np.zeros((2, *equipment.demand.shape))  # of what stands still, and of the fleet
    for control, node in enumerate(equipment.control["node"]):
        feed_mw[int(is_mobile[control]), :, node] += np.maximum(equipment.power[:, control].real, 0.0)
    least_mw = (equipment.demand.real - feed_mw[0]).min(axis=0)
    return carry_least_load(
        equipment, forest.trees, least_mw, feed_mw[1].max(axis=0), equipment.branch["max_mw"].max(axis=0)
    )
