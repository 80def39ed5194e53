"""The one wrapper of HiGHS: a maximisation that gains and loses rows and columns between its solves.

It is written term by term (``variable``, ``at_most``, ``equal``), in blocks of arrays (``add_columns``, ``add_rows``),
or both. HiGHS is given the negated objective, because its dual simplex stops at a cutoff only when it minimises.
"""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import highspy
import numpy as np
from scipy.sparse import csc_array, csr_array

from pp_mer.common.types import Array
from pp_mer.errors import SolverError

Terms = list[tuple[float, int]]  # a sum of factors times columns

_STATUS = highspy.HighsModelStatus
_BASIC = highspy.HighsBasisStatus.kBasic
_INFEASIBLE = (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible)
# After any other end, such as an error, the bound that HiGHS reports means nothing.
_ORDERLY_ENDS = (
    _STATUS.kOptimal,
    _STATUS.kInterrupt,
    _STATUS.kTimeLimit,
    _STATUS.kSolutionLimit,
    _STATUS.kIterationLimit,
    _STATUS.kObjectiveBound,
)
_SIMPLEX_OPTIONS: dict[str, dict[str, int]] = {
    "dual": {},
    "devex": {"simplex_dual_edge_weight_strategy": 1},  # dual, with a pricing rule that starts cheaply from a basis
    "auto": {"simplex_strategy": 0},  # primal after new columns, dual after new rows or bounds
}
_NO_NODE_LIMIT = 2**31 - 1
_LEAST_GAP = 1e-9

if hasattr(os, "register_at_fork"):
    # A forked child inherits HiGHS's scheduler but not its threads, and would wait for them for ever.
    os.register_at_fork(after_in_child=lambda: highspy.Highs.resetGlobalScheduler(False))


class Solution(NamedTuple):
    """The best solution found, if any, and a bound on all solutions."""

    x: Array | None = None
    value: float = -math.inf
    bound: float = math.inf


def times(factor: float, terms: Terms) -> Terms:
    """Multiply a sum by a number."""
    return [(factor * each, column) for each, column in terms]


def total(columns: Iterable[int], factor: float = 1.0) -> Terms:
    """Return the sum of these columns, times a number."""
    return [(factor, column) for column in columns]


class Program:
    """Maximise ``gain @ x + offset``. Each linear solve starts from the basis of the last."""

    def __init__(
        self, *, offset: float = 0.0, presolve: bool = True, simplex: Literal["dual", "devex", "auto"] = "devex"
    ) -> None:
        self.is_infeasible = False  # whether the last solve proved that there is no solution
        self._presolve = "choose" if presolve else "off"
        self._highs = _new_highs(**_SIMPLEX_OPTIONS[simplex])
        self._highs.changeObjectiveOffset(-offset)
        self._is_integer: list[bool] = []  # by column
        # What HiGHS does not have yet. Handing it over at once is much faster than one by one.
        self._new_columns: list[tuple[float, float, float]] = []
        self._new_rows: list[tuple[dict[int, float], float, float]] = []

    # Term by term

    def variable(self, low: float = 0.0, high: float = math.inf, gain: float = 0.0, integer: bool = False) -> int:
        """Add a variable, and return its column."""
        self._new_columns.append((-gain, low, high))
        self._is_integer.append(integer)
        return len(self._is_integer) - 1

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
        self._new_rows.append((factors, low, high))

    def _model(self) -> Any:
        """Return HiGHS, with all that has been written."""
        if self._new_columns:
            cost, low, high = np.array(self._new_columns).T.copy()
            self._highs.addCols(len(cost), cost, low, high, *_packed(None))
            self._new_columns = []
        if self._new_rows:
            rows, low, high = zip(*self._new_rows)
            starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
            columns = np.array([column for row in rows for column in row], np.int32)
            factors = np.array([factor for row in rows for factor in row.values()])
            self._highs.addRows(len(rows), np.array(low), np.array(high), len(columns), starts[:-1], columns, factors)
            self._new_rows = []
        return self._highs

    # In blocks

    def add_columns(
        self, gain: Array, low: Array, high: Array, entries: csc_array | None = None, integer: Array | bool = False
    ) -> None:
        """Add columns, with their entries in the rows that are there."""
        _accepted(self._model().addCols(len(gain), -gain, low, high, *_packed(entries)))
        self._is_integer += np.broadcast_to(integer, len(gain)).tolist()

    def add_rows(self, low: Array, high: Array, entries: csr_array | None = None) -> None:
        """Add rows, with their entries in the columns that are there."""
        _accepted(self._model().addRows(len(low), low, high, *_packed(entries)))

    def drop_columns(self, columns: Array) -> None:
        """Delete columns, given in rising order. The later ones move up."""
        self._model().deleteCols(len(columns), columns.astype(np.int32))
        self._is_integer = np.delete(self._is_integer, columns).tolist()

    def drop_rows(self, rows: Array) -> None:
        """Delete rows, given in rising order. The later ones move up."""
        self._model().deleteRows(len(rows), rows.astype(np.int32))

    def set_bounds(self, columns: Array, low: Array, high: Array) -> None:
        """Give some variables other bounds."""
        self._model().changeColsBounds(len(columns), np.asarray(columns, np.int32), low, high)

    def set_gains(self, columns: Array, gains: Array) -> None:
        """Give some variables other factors in the objective."""
        self._model().changeColsCost(len(columns), np.asarray(columns, np.int32), -gains)

    # Solving

    def solve_linear(
        self, seconds: float = math.inf, *, floor: float = -math.inf, interior: bool = False, recheck: bool = False
    ) -> Solution:
        """Solve with no variable integer. There is no solution unless the optimum is reached in time.

        The solve may end once the optimum is known to be at or below ``floor``, which is then the bound. ``interior``
        takes the interior point method. With ``recheck``, a verdict of infeasibility or a numerical failure is tried
        again without presolve and without the old basis, each of which can err on tight data.
        """
        highs = self._model()
        _set_options(
            highs,
            time_limit=highs.getRunTime() + max(seconds, 0.0),  # its clock runs on over all solves
            objective_bound=-floor,
            solver="ipm" if interior else "simplex",
            presolve=self._presolve,
        )
        highs.run()
        if recheck and highs.getModelStatus() not in _ORDERLY_ENDS:
            highs.clearSolver()
            _set_options(highs, presolve="off")
            highs.run()

        status = highs.getModelStatus()
        self.is_infeasible = status in _INFEASIBLE
        if status == _STATUS.kOptimal:
            value = -highs.getObjectiveValue()
            return Solution(np.array(highs.getSolution().col_value), value, value)
        if status == _STATUS.kObjectiveBound:
            return Solution(bound=floor)
        if not self.is_infeasible:
            highs.clearSolver()  # the basis may be the cause
        return Solution()

    def solve_integer(
        self,
        seconds: float = math.inf,
        *,
        gap: float = 0.0,
        nodes: int | None = None,
        start: Array | None = None,
        may_stop: Callable[[float, float], bool] = lambda best, bound: False,
    ) -> Solution:
        """Search until the bound is within the absolute ``gap`` of a solution, or time or ``nodes`` run out.

        ``start`` is a solution to begin with. ``may_stop`` is asked now and then, with the best value and the bound.
        """
        if not any(self._is_integer):
            return self.solve_linear(seconds)
        highs = self._copy_with_integers(seconds)
        _set_options(
            highs,
            mip_rel_gap=0.0,
            mip_abs_gap=max(gap, _LEAST_GAP),
            mip_max_nodes=nodes or _NO_NODE_LIMIT,
            mip_heuristic_run_feasibility_jump=False,
        )
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)

        def watch(event: Any) -> None:  # Python runs signal handlers here, too
            if may_stop(-event.data_out.mip_primal_bound, -event.data_out.mip_dual_bound):
                event.interrupt()

        highs.cbMipInterrupt.subscribe(watch)
        highs.run()
        status = highs.getModelStatus()
        info = highs.getInfo()
        self.is_infeasible = status in _INFEASIBLE
        has_begun = info.mip_node_count > 0 or info.simplex_iteration_count > 0 or status == _STATUS.kOptimal
        has_bound = has_begun and status in _ORDERLY_ENDS and math.isfinite(info.mip_dual_bound)
        bound = -info.mip_dual_bound if has_bound else math.inf
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Solution(bound=bound)
        return Solution(np.array(highs.getSolution().col_value), -info.objective_function_value, bound)

    def presolved(self, seconds: float = math.inf) -> "Presolved | None":
        """Presolve for a branch and bound. Return None unless integers are left, and all are binaries of this program."""
        highs = self._copy_with_integers(seconds)
        for column in np.flatnonzero(self._is_integer).tolist():
            highs.passColName(column, f"x{column}")  # only its name tells where a presolved column came from
        highs.presolve()
        if highs.getModelPresolveStatus() != highspy.HighsPresolveStatus.kReduced:
            return None

        lp = highs.getPresolvedLp()
        binaries = np.flatnonzero([kind == highspy.HighsVarType.kInteger for kind in lp.integrality_])
        if not len(binaries):
            return None
        names = np.array(lp.col_names_)[binaries].tolist()
        are_ours = all(name.startswith("x") for name in names)
        are_binary = (np.array(lp.col_lower_)[binaries] == 0).all() and (np.array(lp.col_upper_)[binaries] == 1).all()
        if not (are_ours and are_binary):
            return None

        def postsolve(x: Array) -> Array:
            solution = highspy.HighsSolution()
            solution.col_value = x.tolist()
            highs.postsolve(solution)
            return np.array(highs.getSolution().col_value)

        lp.integrality_ = []
        relaxation = Program(presolve=False)
        relaxation._highs.passModel(lp)
        relaxation._is_integer = [False] * lp.num_col_
        return Presolved(relaxation, lp.num_row_, binaries, np.array([int(name[1:]) for name in names]), postsolve)

    def _copy_with_integers(self, seconds: float) -> Any:
        """Copy the program into a new HiGHS, so that this one stays linear and keeps its basis."""
        highs = _new_highs(time_limit=max(seconds, 0.0), presolve=self._presolve)
        highs.passModel(self._model().getLp())
        integers = np.flatnonzero(self._is_integer).astype(np.int32)
        highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
        return highs

    # Of the last linear solve

    def slopes(self, columns: Array | slice) -> Array:
        """Return the reduced costs: by how much the optimum rises at most, for each unit that these variables do."""
        return -np.array(self._highs.getSolution().col_dual)[columns]

    def shadow_prices(self) -> Array:
        """Return by row how much the optimum rises at most, for each unit that its limit does."""
        return -np.array(self._highs.getSolution().row_dual)

    def in_basis(self) -> tuple[Array, Array]:
        """Mark the columns that are basic, and the rows. Such a row does not bind."""
        basis = self.basis()
        columns = np.array([status == _BASIC for status in basis.col_status])
        return columns, np.array([status == _BASIC for status in basis.row_status])

    def basis(self) -> Any:
        """Return the basis, for ``start_from``."""
        return self._highs.getBasis()

    def start_from(self, basis: Any, rows_were_added: bool = True) -> None:
        """Begin the next linear solve at an earlier basis; with None, at the last."""
        if basis is None:
            return
        highs = self._model()
        if rows_were_added:  # reading a basis is slow
            rows = basis.row_status
            basis.row_status = rows + [_BASIC] * (highs.getNumRow() - len(rows))
        highs.setBasis(basis)


class Presolved(NamedTuple):
    """A program after HiGHS's presolve."""

    relaxation: Program  # with its binaries fractional
    n_rows: int
    binaries: Array  # their columns in the relaxation
    columns: Array  # their columns in the original
    postsolve: Callable[[Array], Array]  # from a solution of the relaxation to one of the original


def _new_highs(**options: Any) -> Any:
    highs = highspy.Highs()
    _set_options(highs, output_flag=False, **options)
    return highs


def _set_options(highs: Any, **options: Any) -> None:
    for name, value in options.items():
        highs.setOptionValue(name, float(value) if name == "time_limit" else value)


def _accepted(status: Any) -> None:
    """Raise if HiGHS has refused a block. It would go on to solve the program without it."""
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refuses the model, since a number in it is NaN or far too large. Check the input.")


def _packed(entries: csr_array | csc_array | None) -> tuple[int, Array, Array, Array]:
    if entries is None:
        return 0, np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)
    return entries.nnz, entries.indptr[:-1].astype(np.int32), entries.indices.astype(np.int32), entries.data
