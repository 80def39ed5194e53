"""One call of HiGHS, or of another Pyomo solver, on a matrix with its own bounds and integers."""

import logging
import math
import subprocess
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array, vstack

from pp_mer.common.progress import silent
from pp_mer.common.types import Array, Progress
from pp_mer.errors import SolverError
from pp_mer.optimization.clock import Clock, OutOfTime
from pp_mer.optimization.gap import checked_upper_bound
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.program import Program
from pp_mer.optimization.program import Solution as Solution

logger = logging.getLogger(__name__)

HIGHS = "highs"
_ROUNDING = 1e-9


class Task(NamedTuple):
    """What to solve, and when to stop."""

    low: Array  # by column
    high: Array
    integer: Array
    start: Array | None = None  # a solution to begin with
    seconds: float = math.inf
    gap: float = 0.0  # absolute
    target: float = math.inf  # a solution this good is enough
    nodes: int | None = None  # the most to search
    rows: Array | None = None  # those to keep
    gain: Array | None = None  # in place of the matrix's
    equal: Array | None = None  # pairs of columns that must be equal
    at_least: tuple[Array | None, float] = (None, 1.0)  # pairs whose first must be at least a factor times the second
    floor: float = -math.inf  # a bound this low is enough
    relative: tuple[float, float] = (0.0, 0.0)  # a gap that is enough too: a share of the bound's distance from a value
    interior: bool = False  # use the interior point method, which is the faster on a large linear program


class _Rows(NamedTuple):
    """The constraints ``low <= coefficients @ x <= high``."""

    coefficients: Any
    low: Array
    high: Array

    def with_links(self, pairs: Array | None, factor: float, most: float) -> "_Rows":
        """Add ``0 <= x[first] - factor * x[second] <= most`` for each pair of columns."""
        if pairs is None or not len(pairs):
            return self
        count = len(pairs)
        entries = np.tile([1.0, -factor], count)
        row_starts = 2 * np.arange(count + 1)
        links = csr_array((entries, pairs.ravel(), row_starts), (count, self.coefficients.shape[1]))
        return _Rows(
            vstack([self.coefficients, links], "csr"),
            np.append(self.low, np.zeros(count)),
            np.append(self.high, np.full(count, most)),
        )


class Solver(Clock):
    """Solves tasks on one matrix within one time limit.

    A task with no limit of its own runs to its end, since its caller needs a solution. A ``strict`` solver cuts every
    task short at the limit, and raises ``OutOfTime`` when it is given another.
    """

    def __init__(
        self,
        matrix: Matrix,
        name: str = HIGHS,
        limit_s: float = math.inf,
        report: Progress = silent,
        stage: str = "Solving",
        *,
        strict: bool = False,
    ) -> None:
        super().__init__(limit_s, report, stage)
        self.matrix = matrix
        self.name = name
        self.strict = strict

    def solve(self, task: Task) -> Solution:
        """Run a task. An integer whose bounds are equal counts as fixed. The bound is -inf if it is infeasible."""
        if self.strict:
            if self.is_up():
                raise OutOfTime
            task = task._replace(seconds=min(task.seconds, self.left_s))
        if task.seconds <= 0:
            return Solution()
        if (task.low > task.high + _ROUNDING).any():
            return Solution(bound=-math.inf)
        task = task._replace(integer=task.integer & (task.low < task.high))
        self.tell()
        started_s = self.elapsed_s
        x, bound = self._run_highs(task) if self.name == HIGHS else self._run_pyomo(task)
        solution = Solution(bound=bound) if x is None else self._cleaned(task, x, bound)
        logger.debug(
            "%s: %d integers, value %.6g, bound %.6g, in %.2f s",
            self.stage,
            task.integer.sum(),
            solution.value,
            solution.bound,
            self.elapsed_s - started_s,
        )
        return solution

    def _cleaned(self, task: Task, x: Array, bound: float) -> Solution:
        """Take the solver's tolerances out of a solution, and check its bound against it."""
        x = np.clip(np.where(task.integer, np.round(x), x), task.low, task.high)
        gain = self._gain(task)
        value = float(gain @ x) + self.matrix.offset
        if not task.integer.any():
            return Solution(x, value, value)  # the optimum of a linear program is its own bound
        # Rounding moves each term in proportion to its size, and the solver's own tolerances are absolute.
        scale = 1.0 + float(np.abs(gain) @ np.abs(x)) + abs(self.matrix.offset)
        return Solution(x, value, checked_upper_bound(bound, value, scale=scale))

    def _gain(self, task: Task) -> Array:
        return self.matrix.gain if task.gain is None else task.gain

    def _rows(self, task: Task) -> _Rows:
        """Return the matrix's rows that a task keeps, and those that it adds."""
        matrix = self.matrix
        rows = _Rows(matrix.rows, matrix.row_low, matrix.row_high)
        if task.rows is not None:
            kept = np.flatnonzero(task.rows)
            rows = _Rows(matrix.rows[kept], matrix.row_low[kept], matrix.row_high[kept])
        pairs, factor = task.at_least
        return rows.with_links(task.equal, 1.0, most=0.0).with_links(pairs, factor, most=math.inf)

    def program(self, task: Task) -> Program:
        """Write a task as a new program."""
        coefficients, row_low, row_high = self._rows(task)
        program = Program(offset=self.matrix.offset, simplex="dual")
        program.add_columns(self._gain(task), task.low, task.high, integer=task.integer)
        program.add_rows(row_low, row_high, coefficients)
        return program

    def _run_highs(self, task: Task) -> tuple[Array | None, float]:
        """Return the best solution, if any, and the bound."""
        program = self.program(task)
        if task.integer.any():
            may_stop = partial(self._may_stop, task)
            found = program.solve_integer(
                task.seconds, gap=task.gap, nodes=task.nodes, start=task.start, may_stop=may_stop
            )
        else:
            is_relaxation = task.rows is not None  # then a bound hangs on a verdict of infeasibility
            found = program.solve_linear(task.seconds, interior=task.interior, recheck=is_relaxation)
        return (None, -math.inf) if program.is_infeasible else (found.x, found.bound)

    def _may_stop(self, task: Task, best: float, bound: float) -> bool:
        """Tell whether a running search has done what the task asks, or Ctrl-C ends it."""
        self.tell()
        share, origin = task.relative
        is_near = share > 0 and math.isfinite(bound) and 0 <= bound - best < share * (origin - bound)
        if best >= task.target or bound <= task.floor or is_near:
            return True
        # A task with no time limit is one whose caller needs a solution, even after Ctrl-C.
        return self.interrupted and (math.isfinite(task.seconds) or math.isfinite(best))

    def _run_pyomo(self, task: Task) -> tuple[Array | None, float]:
        """Return the best solution, if any, and the bound. Of the task's limits, only the time is passed on."""
        gain = self._gain(task)
        model = _pyomo_model(task, self._rows(task), gain)
        limit = {"timelimit": math.ceil(task.seconds)} if math.isfinite(task.seconds) else {}
        try:
            results = named_solver(self.name).solve(model, load_solutions=False, **limit)
        except subprocess.TimeoutExpired:  # Pyomo ends a program that overruns its limit
            logger.warning("The solver %s overran its time limit, and was stopped.", self.name)
            return None, math.inf
        ending = results.solver.termination_condition
        if ending in (pyo.TerminationCondition.infeasible, pyo.TerminationCondition.infeasibleOrUnbounded):
            return None, -math.inf
        if not len(results.solution):
            return None, math.inf
        model.solutions.load_from(results)
        if not task.integer.any() and ending != pyo.TerminationCondition.optimal:
            return None, math.inf  # a linear program's value serves as a bound, so one that was cut short is of no use
        x = np.array([variable.value or 0.0 for variable in model.x.values()])
        least_cost = results.problem.lower_bound
        if least_cost is None or not math.isfinite(least_cost):  # not every solver reports one
            least_cost = -float(gain @ x) if ending == pyo.TerminationCondition.optimal else -math.inf
        return x, self.matrix.offset - least_cost


def _pyomo_model(task: Task, rows: _Rows, gain: Array) -> Any:
    """Write a task as a Pyomo model that minimises."""
    coefficients = rows.coefficients
    model = pyo.ConcreteModel()
    model.x = pyo.Var(
        range(len(gain)),
        domain=lambda _, column: pyo.Integers if task.integer[column] else pyo.Reals,
        bounds=lambda _, column: (task.low[column], task.high[column]),
    )

    def relation(_: Any, row: int) -> Any:
        entries = slice(coefficients.indptr[row], coefficients.indptr[row + 1])
        factors = coefficients.data[entries].tolist()
        columns = coefficients.indices[entries].tolist()
        body = sum(factor * model.x[column] for factor, column in zip(factors, columns))
        if rows.low[row] == rows.high[row]:
            return body == rows.low[row]
        return rows.low[row], body, rows.high[row]

    filled_rows = np.flatnonzero(np.diff(coefficients.indptr)).tolist()
    model.rows = pyo.Constraint(filled_rows, rule=relation)
    cost = sum(-factor * model.x[column] for column, factor in enumerate(gain.tolist()) if factor)
    model.objective = pyo.Objective(expr=cost)
    return model


def named_solver(name: str) -> Any:
    """Return the Pyomo solver of this name, or say that it is missing."""
    if name not in pyo.SolverFactory or not pyo.SolverFactory(name).available(exception_flag=False):
        raise SolverError(f"Pyomo finds no solver named {name!r}. Install it, or use the default, 'highs'.")
    return pyo.SolverFactory(name)
