"""The trees of one fault that may hold, and what each can do."""

from dataclasses import replace

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.trees.dispatch import MOST_CUTS, broken_limits, carry_least_load, dispatch_room, most_worth
from pp_mer.investment.trees.plant import Plant, Posting, list_postings, list_stores, read_plant
from pp_mer.investment.trees.sections import Forest, list_trees
from pp_mer.scheduling.layout import Layout
from pp_mer.scheduling.problem import Problem

_MOST_TREE_STEPS = 1_000_000  # each may have a cut to remember, of some 500 bytes


class Catalogue:
    """The trees that are left once those are struck that cannot carry their least load."""

    def __init__(
        self, problem: Problem, layouts: list[Layout], forest: Forest, postings: list[Posting], masters: list[int]
    ) -> None:
        self.problem = problem
        self.postings = postings
        self.masters = masters  # the postings of the first roots
        self.stores = list_stores(problem, postings)
        root_v = _root_voltages(problem, layouts[-1], forest, [postings[master] for master in masters])
        self.plant = read_plant(problem, layouts, forest, postings, self.stores, root_v)
        self.forest = replace(forest, trees=forest.trees[_may_hold(problem, self.plant, forest)])

        entries = forest.entries
        self.root = self.forest.trees[:, 0]
        # (trees, sections): 1 or 0, as numbers because it is multiplied often
        self.member = self.forest.marks(self.plant.entry["section"], forest.n_sections).astype(float)
        self.closes = self.forest.marks(np.array([entry.branch for entry in entries]), len(problem.network.branch))
        # What an operator has to do for a tree: close its ties, and start its master.
        self.actions = self.closes @ (~problem.network.normal).astype(float) + (self.root < len(masters))

        first_period = np.zeros(forest.n_roots, int)
        first_period[: len(masters)] = [postings[master].first_period for master in masters]
        self.possible = np.arange(problem.horizon.periods) >= first_period[self.root, None]  # (trees, periods)
        self._is_checked = np.zeros_like(self.possible)
        self._room = dispatch_room(self.plant, self.member > 0)

    def load_compiled_code(self) -> None:
        """Call the compiled functions with nothing to do."""
        none = np.zeros(0, int)
        self.most_worth(none, none, np.zeros(self.plant.power.shape))
        self.broken_limits(none, none, np.zeros((0, len(self.plant.control))))

    def check(self, trees: Array, periods: Array) -> Array:
        """Tell whether each tree can hold in all states of its period, with loads and sources helping all they can."""
        states = self.problem.horizon.states
        no_prices = np.zeros(self.plant.power.shape)
        for state in range(states):
            unknown = self.possible[trees, periods] & ~self._is_checked[trees, periods]
            worth = self.most_worth(trees[unknown], periods[unknown] * states + state, no_prices)
            self.possible[trees[unknown], periods[unknown]] = worth > -np.inf
        self._is_checked[trees, periods] = True
        return self.possible[trees, periods]

    def most_worth(
        self, trees: Array, steps: Array, prices: Array, floors: Array | None = None, most_cuts: int = MOST_CUTS
    ) -> Array:
        """As ``dispatch.most_worth``. The prices are by step and control."""
        floors = np.full(len(trees), -np.inf) if floors is None else floors
        return most_worth(self.plant, self._room, self.forest.trees, trees, steps, prices, floors, most_cuts)

    def broken_limits(self, trees: Array, steps: Array, settings: Array) -> Array:
        """As ``dispatch.broken_limits``."""
        return broken_limits(self.plant, self._room, self.forest.trees, trees, steps, settings, MOST_CUTS)


def read_catalogue(
    problem: Problem, layouts: list[Layout], asset_of_source: Array, is_there: Array
) -> Catalogue | None:
    """List the trees of a fault with the sources that are there. Return None if they cannot be listed."""
    layout = layouts[-1]  # nothing is repaired, so the last period has all that any has
    postings = list_postings(problem, layout, asset_of_source, is_there)
    masters = [p for p, posting in enumerate(postings) if (posting.units[0], posting.node) in layout.masters]
    forest = list_trees(problem, layout, [postings[master].node for master in masters])
    if forest is None:
        return None
    catalogue = Catalogue(problem, layouts, forest, postings, masters)
    return catalogue if 0 < len(catalogue.root) * len(problem.horizon.chance) <= _MOST_TREE_STEPS else None


def _root_voltages(problem: Problem, layout: Layout, forest: Forest, masters: list[Posting]) -> Array:
    """Return the squared voltage by step and root. A master's set point is moved within its node's limits."""
    network = problem.network
    grid_v = {network.grids[grid].node: network.grids[grid].vm_pu ** 2 for grid in layout.grids}
    root_v = np.empty((len(problem.horizon.chance), forest.n_roots))
    for root, entry in enumerate(forest.entries[: forest.n_roots]):
        node = entry.source_node
        if root < len(masters):
            set_point = problem.sources[masters[root].units[0]].unit.vm_pu ** 2
            root_v[:, root] = np.clip(set_point, network.min_v[:, node], network.max_v[:, node])
        else:
            root_v[:, root] = grid_v[node]
    return root_v


def _may_hold(problem: Problem, plant: Plant, forest: Forest) -> Array:
    """Mark the trees that pass a test of active power alone. It is one sum for a tree, in place of a sweep a step."""
    if (problem.network.r < 0).any():  # then losses may feed
        return np.ones(len(forest.trees), bool)
    is_mobile = plant.control["is_mobile_output"]
    feed_mw = np.zeros((2, *plant.demand.shape))  # of what stands still, and of the fleet
    for control, node in enumerate(plant.control["node"]):
        feed_mw[int(is_mobile[control]), :, node] += np.maximum(plant.power[:, control].real, 0.0)
    least_mw = (plant.demand.real - feed_mw[0]).min(axis=0)
    return carry_least_load(plant, forest.trees, least_mw, feed_mw[1].max(axis=0), plant.branch["max_mw"].max(axis=0))
