"""One call of HiGHS, or of another Pyomo solver, on a matrix with its own bounds and integers."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import highspy
import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array, vstack

from pp_mer.common.progress import silent
from pp_mer.common.types import Array, Progress
from pp_mer.errors import SolverError
from pp_mer.optimization.matrix import Matrix

HIGHS = "highs"


class Solution(NamedTuple):
    """The best solution found, if any, and a bound on all solutions; -inf if there is none."""

    x: Array | None = None
    value: float = -math.inf
    bound: float = math.inf


class Task(NamedTuple):
    """What to solve, and when to stop."""

    low: Array
    high: Array
    integer: Array
    start: Array | None = None
    seconds: float = math.inf
    gap: float = 0.0  # absolute
    target: float = math.inf  # a solution this good is enough
    nodes: int | None = None
    rows: Array | None = None  # those to keep
    gain: Array | None = None  # in place of the matrix's
    equal: Array | None = None  # pairs of columns that must be equal
    at_least: tuple[Array | None, float] = (None, 1.0)  # pairs whose first must be at least a factor times the second
    floor: float = -math.inf  # a bound this low is enough
    relative: tuple[float, float] = (0.0, 0.0)  # a gap that is enough too: a share of the bound's distance from a value


@dataclass
class Solver:
    """Solves tasks on one matrix within one time limit. After Ctrl-C, it has no time left."""

    matrix: Matrix
    name: str = HIGHS
    limit_s: float = math.inf
    report: Progress = silent
    stage: str = "Solving"
    interrupted: bool = False
    started: float = field(default_factory=time.monotonic)

    @property
    def left_s(self) -> float:
        return 0.0 if self.interrupted else max(self.limit_s - (time.monotonic() - self.started), 0.0)

    def tell(self) -> None:
        """Report the stage, and the share of the time that is used."""
        self.report(self.stage, (time.monotonic() - self.started) / max(self.limit_s, 1e-9))

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let a first Ctrl-C end the search with what it has. A second one stops the program."""
        if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
            yield
            return

        def handle(*_: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        before = signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)

    def solve(self, task: Task) -> Solution:
        """Run a task. An integer whose bounds are equal counts as fixed."""
        if task.seconds <= 0:
            return Solution()
        if (task.low > task.high + 1e-9).any():
            return Solution(bound=-math.inf)
        task = task._replace(
            integer=task.integer & (task.low < task.high), gain=self.matrix.gain if task.gain is None else task.gain
        )
        self.tell()
        x, bound = self._highs(task) if self.name == HIGHS else self._pyomo(task)
        if x is None:
            return Solution(bound=bound)
        x = np.clip(np.where(task.integer, np.round(x), x), task.low, task.high)
        value = float(task.gain @ x) + self.matrix.offset
        return Solution(x, value, max(bound, value) if task.integer.any() else value)

    def _rows(self, task: Task) -> tuple[Any, Array, Array]:
        rows, low, high = self.matrix.rows, self.matrix.row_low, self.matrix.row_high
        if task.rows is not None:
            rows, low, high = rows[np.flatnonzero(task.rows)], low[task.rows], high[task.rows]
        for pairs, factor, most in ((task.equal, 1.0, 0.0), (*task.at_least, np.inf)):
            if pairs is not None and (count := len(pairs)):
                links = csr_array(
                    (np.tile([1.0, -factor], count), pairs.ravel(), 2 * np.arange(count + 1)), (count, rows.shape[1])
                )
                rows, low, high = (
                    vstack([rows, links], "csr"),
                    np.append(low, np.zeros(count)),
                    np.append(high, np.full(count, most)),
                )
        return rows, low, high

    def loaded(self, task: Task) -> Any:
        """Hand a task to a new HiGHS, as a minimisation."""
        rows, row_low, row_high = self._rows(task)
        highs, gain = highspy.Highs(), self.matrix.gain if task.gain is None else task.gain
        highs.setOptionValue("output_flag", False)
        kinds = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
        arrays = (
            -gain,
            task.low,
            task.high,
            row_low,
            row_high,
            rows.indptr.astype(np.int32),
            rows.indices.astype(np.int32),
            rows.data,
        )
        highs.passModel(
            *rows.shape[::-1], rows.nnz, *kinds, -self.matrix.offset, *arrays, task.integer.astype(np.int32)
        )
        return highs

    def _highs(self, task: Task) -> tuple[Array | None, float]:
        highs, mixed = self.loaded(task), bool(task.integer.any())
        options: dict[str, Any] = {
            "time_limit": float(task.seconds),
            "mip_rel_gap": 0.0,
            "mip_abs_gap": max(task.gap, 1e-9),
        }
        options |= {"mip_max_nodes": task.nodes or 2**31 - 1, "mip_heuristic_run_feasibility_jump": False}
        for key, value in options.items():
            highs.setOptionValue(key, value)
        if mixed and task.start is not None:
            highs.setSolution(len(task.start), np.arange(len(task.start), dtype=np.int32), task.start)

        def watch(event: Any) -> None:  # Python runs signal handlers here, too
            self.tell()
            best = -event.data_out.mip_primal_bound
            bound, (share, origin) = -event.data_out.mip_dual_bound, task.relative
            settled = best >= task.target or bound <= task.floor or 0 <= bound - best < share * (origin - bound)
            if settled or (self.interrupted and (math.isfinite(task.seconds) or math.isfinite(best))):
                event.interrupt()

        highs.cbMipInterrupt.subscribe(watch)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible and task.rows is not None and not mixed:
            highs.setOptionValue("presolve", "off")  # a bound hangs on this verdict, and presolve errs on tight data
            highs.run()
        status, info, known = highs.getModelStatus(), highs.getInfo(), highspy.HighsModelStatus
        if status in (known.kInfeasible, known.kUnboundedOrInfeasible):
            return None, -math.inf
        found = info.primal_solution_status == highspy.kSolutionStatusFeasible and (mixed or status == known.kOptimal)
        return np.array(highs.getSolution().col_value) if found else None, -info.mip_dual_bound if mixed else math.inf

    def _pyomo(self, task: Task) -> tuple[Array | None, float]:
        solver = named_solver(self.name)
        rows, row_low, row_high = self._rows(task)
        assert task.gain is not None
        model, columns = pyo.ConcreteModel(), range(rows.shape[1])
        model.x = pyo.Var(
            columns,
            domain=lambda _, i: pyo.Integers if task.integer[i] else pyo.Reals,
            bounds=lambda _, i: (task.low[i], task.high[i]),
        )

        def row(_: Any, i: int) -> Any:
            cells = slice(rows.indptr[i], rows.indptr[i + 1])
            body = sum(a * model.x[j] for a, j in zip(rows.data[cells].tolist(), rows.indices[cells].tolist()))
            return body == row_low[i] if row_low[i] == row_high[i] else (row_low[i], body, row_high[i])

        model.rows = pyo.Constraint(np.flatnonzero(np.diff(rows.indptr)).tolist(), rule=row)
        model.objective = pyo.Objective(expr=sum(-a * model.x[j] for j, a in enumerate(task.gain.tolist()) if a))
        limit = {"timelimit": math.ceil(task.seconds)} if math.isfinite(task.seconds) else {}
        results = solver.solve(model, load_solutions=False, **limit)
        ending = results.solver.termination_condition
        if ending in (pyo.TerminationCondition.infeasible, pyo.TerminationCondition.infeasibleOrUnbounded):
            return None, -math.inf
        if not len(results.solution):
            return None, math.inf
        model.solutions.load_from(results)
        x = np.array([model.x[i].value or 0.0 for i in columns])
        lowest = results.problem.lower_bound
        if lowest is None or not math.isfinite(lowest):
            lowest = -float(task.gain @ x) if ending == pyo.TerminationCondition.optimal else -math.inf
        return x, self.matrix.offset - lowest


def named_solver(name: str) -> Any:
    """Return the Pyomo solver of this name, or say that it is missing."""
    if name not in pyo.SolverFactory or not pyo.SolverFactory(name).available(exception_flag=False):
        raise SolverError(f"Pyomo finds no solver named {name!r}. Install it, or use the default, 'highs'.")
    return pyo.SolverFactory(name)
