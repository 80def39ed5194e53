"""A convex relaxation of one island in one period: any radial switching, with losses, voltages and ratings.

This adds demand and supply to the network of ``feeds``, and solves it. Surplus power may be thrown away.
"""

import math
from collections.abc import Callable

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.program import Program, Terms, times, total
from pp_mer.optimization.solver import Solution
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve.ac_bound.arcs import BranchFlows
from pp_mer.scheduling.solve.ac_bound.cuts import CHARGED_MW, GIVEN, GIVEN_MVAR, GIVEN_MW, Cut, Reach
from pp_mer.scheduling.solve.ac_bound.feeds import RadialNetwork
from pp_mer.scheduling.solve.ac_bound.folding import Folded

_TANGENT_ROUNDS = 12
_SETTLED = 3e-4  # of the island's weighted demand: a round of tangents that takes off less is the last


class IslandRelaxation:
    """The most that an island can serve, as a concave function of its inputs."""

    def __init__(self, problem: Problem, folded: Folded, records: Array) -> None:
        """``records`` are the problem's branches as the compiled model has them."""
        self._problem = problem
        self._folded = folded
        island = self.island = folded.island
        self.program = Program()
        self._weighted_mwh = float(np.abs(folded.load_weighted_mwh).sum())
        all_mva = self._read_supply()
        self._flows = BranchFlows(self.program, problem.network, island.period, records, all_mva)
        network = RadialNetwork(self._flows, folded, self._forming)
        self.arcs = network.arcs
        self._feeds = network.feeds
        self._used = np.array([arc.sent.used for arc in self.arcs], int)

        self._off_grid: Terms = []  # the surplus of the microgrids beside a grid, which count as one lossless pool
        self._define_demand()
        self._define_grids()
        self._define_inputs()
        self._define_supply()
        for feeds in self._feeds.values():
            for feed in feeds:
                self.program.at_most(times(-1, feed.p))
                self.program.at_most(times(-1, feed.q))
        self.program.at_most(times(-1, self._off_grid))

    def _read_supply(self) -> float:
        """Find the most that each node can feed and charge. Return the MVA of all demand and generation."""
        problem = self._problem
        island = self.island
        self._most_given = self._folded.supply.copy()
        self._most_charged_mw = np.zeros(len(self._most_given))
        self._forming = set()
        all_mva = self._folded.supply[island.nodes].sum()
        for source in problem.sources:
            if source.unit.forming:
                self._forming.update(np.intersect1d(source.places, island.nodes).tolist())
            if source.vehicle is not None or source.battery is not None:
                given = source.available_mw[island.period], source.unit.max_q_mvar if source.vehicle else 0.0
                self._most_given[source.places] += given
                self._most_charged_mw[source.places] -= source.unit.min_p_mw
                all_mva += sum(given) - source.unit.min_p_mw
        all_mva += np.hypot(self._folded.load_mw, self._folded.load_mvar).sum()
        all_mva += np.abs(problem.network.ward_mva).sum()
        return float(all_mva + np.abs(problem.network.branch_shunt).sum() + np.abs(problem.network.shunt).sum())

    # Demand and supply

    def _off_grid_part(self, node: int, most: float, gain: float = 0.0) -> int:
        """Add a variable that stays below ``most`` times the share of a node that the grid does not feed."""
        part = self.program.variable(high=most, gain=gain)
        self.program.at_most([(1.0, part), *total((feed.used for feed in self._feeds[node]), most)], most)
        return part

    def _define_demand(self) -> None:
        program = self.program
        folded = self._folded
        for node, p_mw, q_mvar, weighted_mwh in zip(
            folded.load_node.tolist(), folded.load_mw, folded.load_mvar, folded.load_weighted_mwh
        ):
            for feed in self._feeds[node]:
                share = program.variable(high=1.0, gain=weighted_mwh)
                program.at_most([(1.0, share), (-1.0, feed.used)])
                feed.p.append((-p_mw, share))
                feed.q.append((-q_mvar, share))
            if self.island.grids and self._forming:
                self._off_grid.append((-p_mw, self._off_grid_part(node, 1.0, weighted_mwh)))

    def _define_grids(self) -> None:
        for position in self.island.grids:
            grid = self._problem.network.grids[position]
            (feed,) = self._feeds[grid.node]
            feed.p.append((1.0, self.program.variable(high=min(grid.max_p_mw, grid.sn_mva))))
            feed.q.append((1.0, self.program.variable(high=min(grid.max_q_mvar, grid.sn_mva))))

    def _define_inputs(self) -> None:
        program = self.program
        self._inputs = np.array([[program.variable() for _ in self.island.ports] for _ in range(3)], int)
        self._totals = np.array([program.variable() for _ in GIVEN])
        for columns, in_all in zip(self._inputs[GIVEN].tolist(), self._totals.tolist()):
            program.at_most([*total(columns), (-1.0, in_all)])

    def _define_supply(self) -> None:
        program = self.program
        inputs = dict(zip(self.island.ports.tolist(), self._inputs.T.tolist()))
        # Charging that the island cannot supply is bought dearly. That keeps the program feasible, and only relaxes it.
        price = 10 * self._problem.loads.weight.max() * self._problem.horizon.period_h
        for node in self.island.nodes.tolist():
            most_mw, most_mvar = self._most_given[node]
            p_given = self._shared_out(node, "p", most_mw)
            q_given = self._shared_out(node, "q", most_mvar)
            if node in inputs:
                p_given.append((-1.0, inputs[node][GIVEN_MW]))
                q_given.append((-1.0, inputs[node][GIVEN_MVAR]))
                # Apart from what is given, or a port that is fed in part would pass power from one feed to another.
                charged = self._shared_out(node, "p", self._most_charged_mw[node], sign=-1.0)
                bought = program.variable(gain=-price)
                program.at_most(times(-1, [*charged, (1.0, bought), (1.0, inputs[node][CHARGED_MW])]))
            for given, constant in zip((p_given, q_given), self._folded.supply[node]):
                if given:
                    program.at_most(given, constant)

    def _shared_out(self, node: int, kind: str, most: float, sign: float = 1.0) -> Terms:
        """Let each of a node's feeds have a part of what is given there, of the kind "p" or "q". Return the sum."""
        if not most:
            return []
        parts = []
        for feed in self._feeds[node]:
            part = self.program.variable()
            if math.isfinite(most):
                self.program.at_most([(1.0, part), (-most, feed.used)])
            getattr(feed, kind).append((sign, part))
            parts.append(part)
        if kind == "p" and self.island.grids:
            parts.append(self._off_grid_part(node, most))
            self._off_grid.append((sign, parts[-1]))
        return total(parts)

    # Solving

    def cut_at(self, inputs: Array, clock: Clock) -> Cut | None:
        """Return a cut that is tight at these inputs; None if time runs out first."""
        self.forbid(np.zeros(len(self.arcs), bool))
        self._set_totals(np.zeros(2), np.full(2, math.inf), prices=np.zeros(2))
        self.program.set_bounds(self._inputs.ravel(), inputs.ravel(), inputs.ravel())
        found = self.solve(clock)
        return None if found.x is None else self.cut_from(found)

    def forbid(self, arcs: Array) -> None:
        """Let all arcs be used but those that are marked."""
        self.program.set_bounds(self._used, np.zeros(len(arcs)), np.where(arcs, 0.0, 1.0))

    def pool_inputs(self, reach: Reach, prices: Array, fixed: bool = False) -> None:
        """Let the ports give as they like within their reach, at a price for all MW and one for all Mvar.

        Nothing is charged. With ``fixed``, the totals are held at their most.
        """
        high = np.zeros(self._inputs.shape)
        high[GIVEN] = np.where(reach.ports, math.inf, 0.0)
        self.program.set_bounds(self._inputs.ravel(), np.zeros(high.size), high.ravel())
        self._set_totals(reach.totals * fixed, reach.totals, prices)

    def _set_totals(self, least: Array, most: Array, prices: Array) -> None:
        self._prices = prices
        self.program.set_bounds(self._totals, least, most)
        self.program.set_gains(self._totals, -prices)

    def marginal_prices(self) -> Array:
        """Return what one more MW in all, and one more Mvar, would serve in the last solution."""
        return self._prices + self.program.slopes(self._totals)

    def cut_from(self, found: Solution) -> Cut:
        """Read a cut from the duals of the last solution. It holds at any inputs, with the arcs that are allowed."""
        assert found.x is not None
        slopes = self.program.slopes(self._inputs)
        level = found.value - (slopes * found.x[self._inputs]).sum()
        level -= self.program.slopes(self._totals) @ found.x[self._totals]
        slopes[GIVEN] += self.marginal_prices()[:, None]
        return Cut(float(level), slopes)

    def solve(self, clock: Clock, will_do: Callable[[Solution], bool] = lambda _: False) -> Solution:
        """Solve and add tangents in turn, until the value settles or a solution ``will_do``."""
        before = math.inf
        for rounds_left in reversed(range(_TANGENT_ROUNDS)):
            found = self.program.solve_linear(clock.left_s)
            clock.tell()
            if found.x is None or not rounds_left or will_do(found):
                break
            # Where all is served, nothing keeps the losses down, and tangents would be added without end.
            settled = (
                before - found.value < _SETTLED * self._weighted_mwh or found.value > (1 - 1e-9) * self._weighted_mwh
            )
            if settled or not self._flows.add_missed_tangents(found.x):
                break
            before = found.value
        return found
