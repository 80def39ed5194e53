"""The integer variables of the master problem, and the rows that hold whatever the Benders cuts are.

Equation numbers are those of Home-Ortiz et al.
"""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.trees.catalogue import Catalogue
from pp_mer.optimization.arrays import Entries, Numbering
from pp_mer.scheduling.layout import GRID, Layout
from pp_mer.scheduling.model.demand import unaffected


class MasterVariables:
    """Which sections are ``live`` when, how many units are ``sent`` to each placement, and which root ``is_slack``."""

    def __init__(self, catalogue: Catalogue, layout: Layout) -> None:
        self.catalogue = catalogue
        self.problem = catalogue.problem
        self.rows = Numbering()
        self.variables = Numbering()
        self.entries = Entries()
        self.live, self.stays_live = self._define_pickup(layout)
        self.sent = self._define_stations()
        self.is_slack, self.root_rows = self._define_slacks()
        self.cover_rows = self.rows.new(self.live.shape, low=0.0)  # each live section is fed once: (34)
        self.entries.add(self.cover_rows, self.live, -1.0)

    def _define_pickup(self, layout: Layout) -> tuple[Array, Array]:
        """Keep what is not cut off, (41), and let a section with load stay live. Also mark those sections."""
        forest = self.catalogue.forest
        load_nodes = self.problem.loads.node
        sections = np.arange(forest.n_sections)
        kept_nodes = np.append(load_nodes[unaffected(self.problem)[load_nodes]], np.flatnonzero(layout.zone == GRID))
        is_kept = np.isin(sections, forest.section[kept_nodes])
        live = self.variables.new((len(sections), self.problem.horizon.periods), is_kept[:, None], 1.0)

        stays_live = np.isin(sections, forest.section[load_nodes])
        series = live[stays_live & ~is_kept]
        rows = self.rows.new(series[:, 1:].shape)
        self.entries.add(rows, series[:, :-1], 1.0)
        self.entries.add(rows, series[:, 1:], -1.0)
        return live, stays_live

    def _define_stations(self) -> Array:
        """Count the units of each placement: within what their depot has, (20), and what the station takes."""
        placements = self.catalogue.placements
        is_mobile = np.array(
            [self.problem.sources[placement.units[0]].vehicle is not None for placement in placements], bool
        )
        sent = self.variables.new(
            is_mobile.shape, ~is_mobile, np.array([len(placement.units) for placement in placements])
        )
        mobile = [(placement, variable) for placement, variable, moves in zip(placements, sent, is_mobile) if moves]
        for units in dict.fromkeys(placement.units for placement, _ in mobile):
            from_depot = np.array([variable for placement, variable in mobile if placement.units == units])
            self.entries.add(self.rows.new((1,), high=len(units)), from_depot, 1.0)
        for node in dict.fromkeys(placement.node for placement, _ in mobile):
            at_station = np.array([variable for placement, variable in mobile if placement.node == node])
            self.entries.add(self.rows.new((1,), high=self.problem.capacity[node]), at_station, 1.0)
        return sent

    def _define_slacks(self) -> tuple[Array, Array]:
        """Let a source be the root of a tree in every period since it came, or in none: (38). Also return those rows."""
        slacks = self.catalogue.slacks
        periods = self.problem.horizon.periods
        is_slack = self.variables.new((len(slacks),), 0.0, 1.0)
        is_there = self.rows.new(is_slack.shape)
        self.entries.add(is_there, is_slack, 1.0)
        self.entries.add(is_there, self.sent[slacks], -1.0)
        root_rows = self.rows.new((len(slacks), periods), low=0.0)
        for root, placement in enumerate(slacks):
            self.entries.add(root_rows[root, self.catalogue.placements[placement].first_period :], is_slack[root], -1.0)
        return is_slack, root_rows
