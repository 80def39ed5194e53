"""The linear program that picks trees for every period, within the Benders cuts known so far.

A *column* is one tree in one period. In each period the columns cover every live section once. There are too many to
hand to the solver, so those are added that gain at its duals.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, vstack

from pp_mer.common.types import Array
from pp_mer.investment.trees.benders_cuts import BendersCut
from pp_mer.investment.trees.catalogue import Catalogue
from pp_mer.investment.trees.sections import NONE
from pp_mer.investment.trees.subproblem import EnergyPrices, FractionalSolution
from pp_mer.investment.trees.variables import MasterVariables
from pp_mer.optimization.arrays import Entries
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.program import Program
from pp_mer.scheduling.layout import Layout

# A live section may be left uncovered at this many times all demand, so that there always is a solution. Less
# would leave a pickup that is just out of reach with too high a bound.
_UNCOVERED_COST = 10.0
_ROUNDING = 1e-9  # of all demand
_LEAST_WEIGHT = 1e-7
_LEAST_EXCESS = 5e-7  # over a cut; less is the solver's rounding
_IDLE_CUTS = 6  # that stay in the program. Each new column's coefficient must be computed for all of them
_NEW_COLUMNS = 150  # at a time. More mean fewer solves, and slower ones
_MOST_COLUMNS = 1000  # beyond it the half that is least promising goes


class NodeBounds(NamedTuple):
    """What a branch of the search allows."""

    low: Array  # by decision
    high: Array
    switches: tuple[tuple[int, int, bool], ...] = ()  # a branch, a period, and whether it is closed then


class MasterSolution(NamedTuple):
    """A solution of the master."""

    value: float  # with the costs of actions, and of what is uncovered
    bound: float  # on that value, with any trees
    decisions: Array
    fractional: FractionalSolution
    closed: Array  # (branches, periods)
    uncovered: float


class MasterProblem:
    """The program, with the columns and the cuts found so far."""

    def __init__(self, catalogue: Catalogue, layout: Layout, clock: Clock) -> None:
        problem = catalogue.problem
        self.catalogue = catalogue
        self.clock = clock
        self.decisions = decisions = MasterVariables(catalogue, layout)
        self.root_bounds = NodeBounds(decisions.variables.low, decisions.variables.high)
        self.cuts: list[BendersCut] = []  # those in the program
        self.cut_pool: list[BendersCut] = []  # those that have not bound of late

        load_section = catalogue.forest.section[problem.loads.node]
        self.weighted_mwh = np.array(
            [problem.weighted_mwh[:, load_section == s].sum(axis=1) for s in range(len(decisions.live))]
        )
        at_grid = (load_section == NONE) & np.isin(problem.loads.node, layout.nodes)
        self._at_grid_mwh = float(problem.weighted_mwh[:, at_grid].sum())
        total_mwh = max(float(problem.weighted_mwh.sum()), _ROUNDING)
        self.rounding_mwh = _ROUNDING * total_mwh

        self.program = Program(offset=self._at_grid_mwh, presolve=False, simplex="auto")
        self.program.add_rows(decisions.rows.low, decisions.rows.high)
        self._n_rows = len(decisions.rows)  # the cuts follow them
        gain = np.zeros(len(decisions.variables))
        gain[decisions.live] = self.weighted_mwh
        self.program.add_columns(gain, *self.root_bounds[:2], decisions.entries.matrix(self._n_rows, len(gain)))
        needing_a_tree = np.append(decisions.cover_rows, decisions.root_rows)
        ones = np.ones(len(needing_a_tree))
        uncovered = csc_array((ones, (needing_a_tree, np.arange(len(ones)))), (self._n_rows, len(ones)))
        self.program.add_columns(-_UNCOVERED_COST * total_mwh * ones, 0 * ones, math.inf * ones, uncovered)
        self._n_variables = len(gain) + len(ones)  # the columns follow them

        self._tree = np.zeros(0, int)  # by column
        self._period = np.zeros(0, int)
        self._is_column = np.zeros_like(catalogue.possible)
        trees, periods = np.nonzero(catalogue.possible & (catalogue.actions == 0)[:, None])  # for a sane start
        holds = catalogue.check(trees[:_MOST_COLUMNS], periods[:_MOST_COLUMNS]).nonzero()
        self._add_columns(trees[holds], periods[holds], 0.0)

    def served_mwh(self, decisions: Array) -> float:
        """Return the weighted energy that these decisions serve."""
        return self._at_grid_mwh + float((self.weighted_mwh * decisions[self.decisions.live]).sum())

    def add_cut(self, prices: EnergyPrices, fractional: FractionalSolution) -> bool:
        """Add the cut at these prices, if it cuts this solution off. Tell whether it does."""
        cut = BendersCut(self.catalogue, prices)
        if cut.excess(fractional) <= _LEAST_EXCESS:
            return False
        self._thin_out()  # the coefficient of every column must be computed, so the fewer the better
        self._put_in(cut)
        return True

    def _put_in(self, cut: BendersCut) -> None:
        self.cuts.append(cut)
        cut.compute(self._tree, self._period)
        coefficients = cut.coefficient[self._tree, self._period]
        row = np.append(np.zeros(self._n_variables), coefficients)
        row[self.decisions.sent] = -cut.prices.unit_value
        self.program.add_rows(np.array([-math.inf]), np.zeros(1), csr_array(row[None]))

    def solve(self, bounds: NodeBounds, floor: float, action_cost: float = 0.0) -> MasterSolution | None:
        """Add columns until none gains, or the bound is down to ``floor``. Return None if there is no solution.

        Each action of a tree costs ``action_cost`` in each period.
        """
        allowed = self._allowed(bounds)
        self._impose(bounds, allowed, action_cost)
        most_mwh = self._at_grid_mwh + float(
            (np.maximum(self.weighted_mwh, 0.0) * bounds.high[self.decisions.live]).sum()
        )
        while True:
            x, value, _ = self.program.solve_linear(self.clock.left_s, recheck=True)
            if x is None:
                return None
            duals = self.program.shadow_prices()
            used = np.flatnonzero(x[self._n_variables :] > _LEAST_WEIGHT)
            if value > floor and self._recall_cut(self._solution(x, used, value, value).fractional):
                continue
            if value >= most_mwh - self.rounding_mwh:
                return self._solution(x, used, value, value)
            trees, periods, most_gain = self._gaining_columns(allowed, duals, action_cost)
            if not len(trees) or value + most_gain <= floor:
                return self._solution(x, used, value, min(value + most_gain, most_mwh))
            self._add_columns(trees, periods, action_cost)

    def _recall_cut(self, fractional: FractionalSolution) -> bool:
        """Put back the cut from the pool that a solution violates most, and tell whether it violates any."""
        excesses = [cut.excess(fractional) for cut in self.cut_pool]
        if max(excesses, default=0.0) <= _LEAST_EXCESS:
            return False
        self._put_in(self.cut_pool.pop(int(np.argmax(excesses))))
        return True

    def _allowed(self, bounds: NodeBounds) -> Array:
        """Mark by period the trees that keep these bounds."""
        catalogue = self.catalogue
        is_dead = bounds.high[self.decisions.live] == 0
        allowed = catalogue.member @ is_dead == 0
        allowed[np.isin(catalogue.root, np.flatnonzero(bounds.high[self.decisions.is_slack] == 0))] = False
        for branch, period, is_closed in bounds.switches:
            if is_closed:
                sections = catalogue.forest.section[catalogue.problem.network.ends[branch]]
                touches = catalogue.member[:, sections[sections != NONE]].any(axis=1)
                allowed[touches & ~catalogue.closes[:, branch], period] = False
            else:
                allowed[catalogue.closes[:, branch], period] = False
        return allowed

    def _impose(self, bounds: NodeBounds, allowed: Array, action_cost: float) -> None:
        low = np.append(bounds.low, np.zeros(len(self._tree)))
        high = np.append(bounds.high, np.where(allowed[self._tree, self._period], math.inf, 0.0))
        columns = self._n_variables + np.arange(len(self._tree))
        self.program.set_bounds(np.append(np.arange(len(bounds.low)), columns), low, high)
        self.program.set_gains(columns, -action_cost * self.catalogue.actions[self._tree])

    def _gaining_columns(self, allowed: Array, duals: Array, action_cost: float) -> tuple[Array, Array, float]:
        """Return the trees and periods of new columns that gain at these duals, and the most that all could add."""
        catalogue = self.catalogue
        decisions = self.decisions
        root_gain = np.zeros((catalogue.forest.n_roots, decisions.live.shape[1]))
        root_gain[: len(decisions.is_slack)] = -duals[decisions.root_rows]
        gain = root_gain[catalogue.root] - catalogue.member @ duals[decisions.cover_rows]
        gain -= action_cost * catalogue.actions[:, None]
        binding = [(cut, dual) for cut, dual in zip(self.cuts, duals[self._n_rows :]) if dual > 0]
        for cut, price in binding:
            gain -= price * cut.coefficient

        trees, periods = np.nonzero((gain > self.rounding_mwh) & allowed & catalogue.possible & ~self._is_column)
        gains = gain[trees, periods]
        order = np.argsort(-gains, kind="stable")
        chosen = np.zeros(0, int)
        for first in range(0, len(order), _NEW_COLUMNS):
            batch = order[first : first + _NEW_COLUMNS]
            gaining = batch
            for roughly, (cut, price) in itertools.product((True, False), binding):
                place = trees[gaining], periods[gaining]
                before = cut.coefficient[place]
                cut.compute(*place, enough=gains[gaining] / price, roughly=roughly)
                gains[gaining] -= price * (cut.coefficient[place] - before)
                gaining = gaining[gains[gaining] > self.rounding_mwh]
            holds = catalogue.check(trees[gaining], periods[gaining])
            gains[gaining[~holds]] = 0.0
            chosen = np.append(chosen, gaining[holds])
            if len(chosen) >= _NEW_COLUMNS // 2:
                break

        best_by_root = np.zeros(root_gain.shape)  # a root has one tree at most
        np.maximum.at(best_by_root, (catalogue.root[trees], periods), gains)
        return trees[chosen], periods[chosen], float(best_by_root.sum())

    def _add_columns(self, trees: Array, periods: Array, action_cost: float) -> None:
        catalogue = self.catalogue
        entries = Entries()
        column, section = np.nonzero(catalogue.member[trees])
        entries.add(self.decisions.cover_rows[section, periods[column]], column, 1.0)
        column = np.flatnonzero(catalogue.root[trees] < len(catalogue.slacks))
        entries.add(self.decisions.root_rows[catalogue.root[trees[column]], periods[column]], column, 1.0)
        for cut in self.cuts:
            cut.compute(trees, periods)
        coefficients = np.array([cut.coefficient[trees, periods] for cut in self.cuts]).reshape(
            len(self.cuts), len(trees)
        )
        matrix = vstack([entries.matrix(self._n_rows, len(trees)), csc_array(coefficients)], "csc")
        cost = action_cost * catalogue.actions[trees]
        self.program.add_columns(-cost, np.zeros(len(trees)), np.full(len(trees), math.inf), matrix)
        self._tree = np.append(self._tree, trees)
        self._period = np.append(self._period, periods)
        self._is_column[trees, periods] = True

    def _thin_out(self) -> None:
        """Set aside the oldest cuts that do not bind, and drop the columns that are least promising."""
        column_is_basic, row_is_basic = self.program.in_basis()
        if len(self._tree) > _MOST_COLUMNS:
            self._drop_columns(column_is_basic[self._n_variables :])
        set_aside = np.flatnonzero(row_is_basic[self._n_rows :])[:-_IDLE_CUTS]
        self.program.drop_rows(self._n_rows + set_aside)
        for position in set_aside[::-1].tolist():
            self.cut_pool.append(self.cuts.pop(position))

    def _drop_columns(self, is_basic: Array) -> None:
        reduced_cost = self.program.slopes(slice(self._n_variables, None))
        ranked = np.lexsort((self.catalogue.actions[self._tree], np.abs(reduced_cost), ~is_basic))
        dropped = np.sort(ranked[max(_MOST_COLUMNS // 2, is_basic.sum()) :])
        self.program.drop_columns(self._n_variables + dropped)
        self._is_column[self._tree[dropped], self._period[dropped]] = False
        self._tree = np.delete(self._tree, dropped)
        self._period = np.delete(self._period, dropped)

    def _solution(self, x: Array, used: Array, value: float, bound: float) -> MasterSolution:
        n_decisions = len(self.root_bounds.low)
        fractional = FractionalSolution(
            self._tree[used], self._period[used], x[self._n_variables + used], x[self.decisions.sent]
        )
        closed = np.zeros((self.decisions.live.shape[1], self.catalogue.closes.shape[1]))
        np.add.at(closed, fractional.period, self.catalogue.closes[fractional.tree] * fractional.weight[:, None])
        uncovered = float(x[n_decisions : self._n_variables].sum())
        return MasterSolution(value, bound, x[:n_decisions], fractional, closed.T, uncovered)
