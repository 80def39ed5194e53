"""The second stage of one fault as a matrix: (2)-(44) of Home-Ortiz et al., built by ``pp_mer.scheduling.model``.

The matrix maximises the weighted MWh served, which is the same as shedding least. A vector ``x`` holds a value for
each of its columns. A *zone* is a section between switches, which is live or dead as a whole.
"""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.study import Fault, Study
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import Solution, Solver, Task
from pp_mer.scheduling.model.build import build
from pp_mer.scheduling.model.demand import unaffected
from pp_mer.scheduling.model.names import ModelColumns
from pp_mer.scheduling.solve.milp.search import MilpSearch

_IN_USE = 1e-6  # MW or Mvar; a unit that gives less is idle but for rounding
_REACTIVE_LOSS_WEIGHT = 0.1  # small beside active losses, but keeps the current real in a branch with no resistance
_ASSET_OUTPUT_COST = 1.0  # per MW or Mvar: more than a unit can save in losses, so one that is not needed stays idle


class Recourse:
    """One fault's model, with the first stage fixed at ``counts`` and ``seconds`` to solve it in."""

    def __init__(
        self, study: Study, fault: Fault, counts: Array, demand_response: float, solver: str, seconds: float
    ) -> None:
        self.assets = study.assets
        self.problem = study.problem(fault, demand_response)
        self.frame = build(self.problem)
        self.matrix = Matrix(self.frame.model)
        self.columns = ModelColumns.of(self.matrix)
        self.solver = Solver(self.matrix, solver, seconds)
        self.search = MilpSearch(self.frame, self.solver, 0.0)
        self.fix_owned(study.assets.owned(counts))

        network = self.problem.network
        periods = self.problem.horizon.periods
        self.total_mwh = float(self.problem.weighted_mwh.sum())
        self.unit_of_source = np.array([source.asset for source in self.problem.sources], int)  # -1 for the net's own
        self.asset_of_source = np.append(study.assets.asset_of_unit, -1)[self.unit_of_source]
        self.source_is_there = np.append(study.assets.owned(counts), True)[self.unit_of_source]
        has_battery = np.array([source.battery is not None for source in self.problem.sources], bool)
        self.can_shift_energy = demand_response > 0 or bool((has_battery & self.source_is_there).any())

        # A mask along x. Whether a battery charges is left out of the decisions: it is nearly always integer anyway.
        self.decisions = self.matrix.integer & ~self.columns.charging.mask()

        # Positions in x, by switch or zone and by period, of those that the model decides on.
        closed = self.columns.closed.positions(branch=len(network.branch), period=periods)
        live = self.columns.live.positions(zone=len(network.node) + 1, period=periods)
        self.topology_columns = np.vstack([closed[closed[:, 0] >= 0], live[live[:, 0] >= 0]])

        powers = self.columns.output_mw, self.columns.charge_mw, self.columns.give_mvar, self.columns.take_mvar
        asset_sources = np.flatnonzero(self.unit_of_source >= 0)
        self._asset_powers = [power.where(source=asset_sources) for power in powers]

    def fix_owned(self, units: Array) -> None:
        """Fix by unit whether it is there: g in (42)-(43) for a generator, k in (20) for storage."""
        self.search.fix(self.columns.owned.at, units)

    def full_model(self) -> Task:
        """Return the task of solving the fault exactly."""
        return Task(self.search.low, self.search.high, self.decisions)

    def served_mwh(self, x: Array) -> float:
        """Return the weighted energy that a solution serves."""
        return float(self.matrix.gain @ x)

    def least_losses(self) -> Array:
        """Return an objective for when the load to serve is settled.

        The linearised (6) lets a current exceed what its flows need. A price on losses holds it down, and prefers
        short ways for the power.
        """
        network = self.problem.network
        currents = self.columns.current_squared
        loss_per_current = np.abs(network.r) + _REACTIVE_LOSS_WEIGHT * np.abs(network.x)
        gain = np.zeros(len(self.matrix.gain))
        gain[currents.at] = -loss_per_current[currents.axis("branch")]
        return gain

    def dispatch(self, x: Array) -> Solution:
        """Find a dispatch in the full model for the decisions in ``x``, with the assets as idle as they can be.

        The solution's value is the energy served. It has no ``x`` if the decisions do not hold.
        """
        gain = self.least_losses()
        for power in self._asset_powers:
            gain[power.at] = -_ASSET_OUTPUT_COST
        held = self.decisions & ~self.columns.root.mask()  # the roots follow from the switches
        found = self.search.complete(self.search.fixing(x, held, gain=gain))
        if found.x is None:
            return Solution()
        return Solution(found.x, self.served_mwh(found.x))

    def no_action(self) -> Array:
        """Return the decisions that move no switch, and serve only what the grid still reaches. They lack a dispatch."""
        network = self.problem.network
        columns = self.columns
        node_is_fed = unaffected(self.problem)
        load_is_served = node_is_fed[self.problem.loads.node]
        branch_is_closed = network.normal & node_is_fed[network.ends].all(axis=1)
        fed_zones = self.frame.layouts[0].zone[node_is_fed]

        x = np.zeros(len(self.matrix.gain))
        x[columns.closed.at] = branch_is_closed[columns.closed.axis("branch")]
        x[columns.live.where(zone=fed_zones).at] = 1.0
        x[columns.share.at] = load_is_served[columns.share.axis("load")]
        # In the middle of its band, a load is as it would be without demand response.
        x[columns.lift.at] = self.problem.settings.demand_response * load_is_served[columns.lift.axis("load")]
        return x

    def units_in_use(self, x: Array) -> Array:
        """Mark the assets' units that a solution needs: those that exchange power or are a microgrid's slack."""
        in_use = np.zeros(len(self.assets.sources), bool)
        for variable in (*self._asset_powers, self.columns.master):
            working_sources = variable[x[variable.at] > _IN_USE].axis("source")
            units = self.unit_of_source[working_sources]
            in_use[units[units >= 0]] = True
        return in_use

    def counts_in_use(self, x: Array) -> Array:
        """Count by asset the units that a solution needs."""
        return self.assets.counts(self.units_in_use(x))

    def closed_at_end(self, x: Array) -> Array:
        """List the branches that a solution has closed in the last period, of those that the model decides on."""
        switches = self.columns.closed.where(period=self.problem.horizon.periods - 1)
        return switches.axis("branch")[x[switches.at] > 0.5]

    def picked_up_mw(self, x: Array) -> Array:
        """Return by step the load that a solution serves, before demand response moves it."""
        horizon = self.problem.horizon
        loads = self.problem.loads
        share = self.columns.share.table(x, period=horizon.periods, load=len(loads.node))
        return (np.repeat(share, horizon.states, axis=0) * loads.p_mw).sum(axis=1)

    def periods_by_load(self) -> list[int]:
        """List the periods by their demand, the heaviest first; among equals, the latest."""
        peak_mw = self.problem.loads.p_mw.sum(axis=1).reshape(self.problem.horizon.periods, -1).max(axis=1)
        return np.argsort(peak_mw.round(9), kind="stable")[::-1].tolist()
