"""A linear or mixed-integer program written straight into HiGHS, for those that gain rows between their solves."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import highspy
import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.solver import Solution

_DEVEX = 1  # HiGHS's code for a pricing rule that starts cheaply from a stored basis

Terms = list[tuple[float, int]]  # a sum of factors times columns


def times(factor: float, terms: Terms) -> Terms:
    """Multiply a sum by a number."""
    return [(factor * each, column) for each, column in terms]


def total(columns: Iterable[int], factor: float = 1.0) -> Terms:
    """Return the sum of these columns, times a number."""
    return [(factor, column) for column in columns]


class Program:
    """A maximisation. Each solve of a linear one starts from the basis of the last."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("mip_rel_gap", 0.0)
        self._highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
        self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        self._n_columns = 0
        self._integers: list[int] = []
        # What HiGHS does not have yet. Handing it over at once is much faster than one by one.
        self._columns: list[tuple[float, float, float]] = []
        self._rows: list[tuple[dict[int, float], float, float]] = []

    def variable(self, low: float = 0.0, high: float = math.inf, gain: float = 0.0, integer: bool = False) -> int:
        """Add a variable, and return its column."""
        if integer:
            self._integers.append(self._n_columns)
        self._columns.append((gain, low, high))
        self._n_columns += 1
        return self._n_columns - 1

    def at_most(self, terms: Terms, high: float = 0.0) -> None:
        """Keep a sum at or below a number."""
        self._add_row(terms, -math.inf, high)

    def equal(self, terms: Terms, value: float = 0.0) -> None:
        """Hold a sum at a number."""
        self._add_row(terms, value, value)

    def _add_row(self, terms: Terms, low: float, high: float) -> None:
        factors: dict[int, float] = defaultdict(float)
        for factor, column in terms:
            factors[column] += factor
        self._rows.append((factors, low, high))

    def set_bounds(self, columns: Array, low: Array, high: Array) -> None:
        """Give some variables other bounds."""
        self._hand_over()
        self._highs.changeColsBounds(len(columns), np.asarray(columns, np.int32), low, high)

    def set_gains(self, columns: Array, gains: Array) -> None:
        """Give some variables other factors in the objective."""
        self._hand_over()
        self._highs.changeColsCost(len(columns), np.asarray(columns, np.int32), gains)

    def basis(self) -> Any:
        """Return the basis of the last linear solve."""
        return self._highs.getBasis()

    def start_from(self, basis: Any) -> None:
        """Begin the next linear solve at an earlier basis; with None, at the last. Rows may have been added since."""
        if basis is None:
            return
        self._hand_over()
        rows = basis.row_status
        basis.row_status = rows + [highspy.HighsBasisStatus.kBasic] * (self._highs.getNumRow() - len(rows))
        self._highs.setBasis(basis)

    def _hand_over(self) -> None:
        if self._columns:
            gain, low, high = np.array(self._columns).T.copy()
            no_entries = np.zeros(0, np.int32)
            self._highs.addCols(len(gain), gain, low, high, 0, no_entries, no_entries, np.zeros(0))
            self._columns = []
        if self._rows:
            rows, low, high = zip(*self._rows)
            starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
            columns = np.array([column for row in rows for column in row], np.int32)
            factors = np.array([factor for row in rows for factor in row.values()])
            self._highs.addRows(len(rows), np.array(low), np.array(high), len(columns), starts[:-1], columns, factors)
            self._rows = []

    def solve_linear(self, clock: Clock) -> Solution:
        """Solve with no variable integer. There is no solution unless the optimum is reached in time."""
        self._set_integers(False)
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + clock.left_s)  # its clock runs on
        self._highs.run()
        clock.tell()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._highs.clearSolver()
            return Solution()
        value = self._highs.getInfo().objective_function_value
        return Solution(np.array(self._highs.getSolution().col_value), value, value)

    def slopes(self, columns: Array) -> Array:
        """Return by how much the last linear optimum rises at most, for each unit that these fixed variables do."""
        return np.array(self._highs.getSolution().col_dual)[columns]

    def solve_integer(self, clock: Clock, gap: float, floor: float, nodes: int) -> Solution:
        """Search until the bound is within ``gap`` of a solution, or is down at ``floor``, or time or nodes run out."""
        if not self._integers:
            return self.solve_linear(clock)
        self._set_integers(True)
        highs = highspy.Highs()
        highs.passOptions(self._highs.getOptions())
        highs.passModel(self._highs.getLp())
        highs.setOptionValue("time_limit", clock.left_s)
        highs.setOptionValue("mip_abs_gap", gap)
        highs.setOptionValue("mip_max_nodes", nodes)

        def watch(event: Any) -> None:  # Python runs signal handlers here, too
            clock.tell()
            if clock.interrupted or event.data_out.mip_dual_bound <= floor:
                event.interrupt()

        highs.cbMipInterrupt.subscribe(watch)
        highs.run()
        info = highs.getInfo()
        has_begun = info.mip_node_count > 0 or info.simplex_iteration_count > 0
        is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        bound = info.mip_dual_bound if (has_begun or is_solved) and math.isfinite(info.mip_dual_bound) else math.inf
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Solution(bound=bound)
        return Solution(np.array(highs.getSolution().col_value), info.objective_function_value, bound)

    def _set_integers(self, whole: bool) -> None:
        self._hand_over()
        if count := len(self._integers):
            self._highs.changeColsIntegrality(
                count, np.array(self._integers, np.int32), np.full(count, whole, np.uint8)
            )
