"""A linear program in HiGHS that gains and loses whole blocks of rows and columns, given as arrays.

``program`` suits one that is written out term by term.
"""

import math

import highspy
import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array

from pp_mer.common.types import Array


class Entries:
    """The entries of a sparse matrix, as they are gathered."""

    def __init__(self) -> None:
        self._parts = [[np.zeros(0, int), np.zeros(0, int), np.zeros(0)]]

    def add(self, rows: Array | int, columns: Array | int, values: Array | float) -> None:
        """Add entries. The three arguments are broadcast against each other."""
        self._parts.append([each.ravel() for each in np.broadcast_arrays(rows, columns, values)])

    def matrix(self, n_rows: int, n_columns: int) -> csc_array:
        """Return the matrix. Entries at one place add up."""
        rows, columns, values = map(np.concatenate, zip(*self._parts))
        matrix = csc_array(coo_array((values, (rows, columns)), (n_rows, n_columns)))
        matrix.eliminate_zeros()
        return matrix


class Numbering:
    """Hands out the numbers of rows or of variables, and keeps their limits."""

    def __init__(self) -> None:
        self.low = np.zeros(0)
        self.high = np.zeros(0)

    def __len__(self) -> int:
        return len(self.low)

    def new(self, shape: tuple[int, ...], low: Array | float = -math.inf, high: Array | float = 0.0) -> Array:
        """Return new numbers in this shape."""
        first = len(self)
        self.low = np.append(self.low, np.broadcast_to(low, shape))
        self.high = np.append(self.high, np.broadcast_to(high, shape))
        return np.arange(first, len(self)).reshape(shape)


class ArrayProgram:
    """A minimisation that keeps its basis from one solve to the next."""

    def __init__(self, row_low: Array, row_high: Array) -> None:
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("simplex_strategy", 0)  # primal after new columns, dual after new rows or limits
        self.add_rows(csr_array((len(row_low), 0)), row_low, row_high)

    def add_rows(self, entries: csr_array, low: Array, high: Array) -> None:
        """Add rows over the columns that are there."""
        self._highs.addRows(len(low), low, high, *_packed(entries))

    def add_columns(self, entries: csc_array, cost: Array, low: Array, high: Array) -> None:
        """Add columns over the rows that are there."""
        self._highs.addCols(len(cost), cost, low, high, *_packed(entries))

    def drop_rows(self, rows: Array) -> None:
        """Delete rows. The later ones move up."""
        self._highs.deleteRows(len(rows), rows.astype(np.int32))

    def drop_columns(self, columns: Array) -> None:
        """Delete columns. The later ones move up."""
        self._highs.deleteCols(len(columns), columns.astype(np.int32))

    def set_bounds(self, columns: Array, low: Array, high: Array) -> None:
        """Give some columns other bounds."""
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), low, high)

    def set_costs(self, columns: Array, cost: Array) -> None:
        """Give some columns other costs."""
        self._highs.changeColsCost(len(columns), columns.astype(np.int32), cost)

    def solve(self) -> bool:
        """Solve, and tell whether that gave an optimum."""
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._highs.clearSolver()  # a stale basis can be in numerical trouble
            self._highs.run()
        return bool(self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)

    @property
    def is_infeasible(self) -> bool:
        """Whether the last solve proved that there is no solution."""
        return bool(self._highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible)

    @property
    def least_cost(self) -> float:
        """The optimum of the last solve."""
        return float(self._highs.getInfo().objective_function_value)

    def reduced_costs(self) -> Array:
        """Return the columns' reduced costs in the last solve."""
        return np.array(self._highs.getSolution().col_dual)

    def in_basis(self) -> tuple[Array, Array]:
        """Mark the columns that are basic, and the rows. Such a row does not bind."""
        basis = self._highs.getBasis()
        basic = highspy.HighsBasisStatus.kBasic
        return np.array([each == basic for each in basis.col_status]), np.array(
            [each == basic for each in basis.row_status]
        )

    def solution(self) -> tuple[Array, Array]:
        """Return the values of the columns, and the duals of the rows."""
        solution = self._highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)


def _packed(entries: csr_array | csc_array) -> tuple[int, Array, Array, Array]:
    return entries.nnz, entries.indptr[:-1].astype(np.int32), entries.indices.astype(np.int32), entries.data
