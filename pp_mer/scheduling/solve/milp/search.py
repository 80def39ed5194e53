"""The state of one search: the best plan so far, a bound on all plans, and the limits on the variables.

The stages of the search read this state, and change it only through the methods here.
"""

import logging
import math
from typing import Any

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.gap import absolute_gap, checked_upper_bound
from pp_mer.optimization.solver import Solution, Solver, Task
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.model.names import ModelColumns
from pp_mer.scheduling.plan import Plan, read_plan
from pp_mer.scheduling.problem import Problem, waiting

logger = logging.getLogger(__name__)

# Switches times periods. Up to here the solver can choose all switch states at once, and closes the fine gap in seconds.
_FEW_SWITCHES = 400
FINE_GAP = 0.001
_COARSE_GAP = 0.02  # the default with more switches, where the last percent would take most of the time
_LEAST_OBJECTIVE_SHARE = 1e-6  # of all demand: an objective below this counts as this much in a relative gap
# The objective also counts the costs, so its distance from all demand overstates the energy not served.
_UNSERVED_MARGIN = 0.8
_LEAST_GAP_SHARE = 1e-5  # of all demand, or ten switch operations: where all is served, fewer are not worth a proof
_IDLE_MW = 1e-7  # less is the solver's rounding
_LIFTED_MAX_V = 4.0  # squared pu: no limit in effect, yet finite


def has_few_switches(problem: Problem) -> bool:
    """Tell whether the solver can afford to choose all of a problem's switch states at once."""
    usable = ~waiting(problem.outages.branch_blockers, problem.outages.down(problem.horizon))
    return int((usable & problem.network.switchable).sum()) <= _FEW_SWITCHES


class MilpSearch:
    """The incumbent and the bound, within limits on the variables that the AC loop may tighten."""

    def __init__(self, frame: Frame, solver: Solver, gap: float | None, unserved_gap: float | None = None) -> None:
        self.frame = frame
        self.problem = frame.problem
        self.solver = solver
        self.matrix = solver.matrix
        self.columns = ModelColumns.of(self.matrix)

        # The three kinds of decision, as masks along x.
        self.connections = self.columns.connected.mask()
        self.repairs = self.columns.follows.mask() | self.columns.repaired.mask()
        self.switches = self.columns.closed.mask()

        self._few_switches = len(self.columns.closed) <= _FEW_SWITCHES
        default_gap = FINE_GAP if self._few_switches else _COARSE_GAP
        self.gap = default_gap if gap is None else gap
        self._unserved_gap = unserved_gap
        # A bound that needs no search: no plan serves more than all demand, and no cost is negative.
        self.all_demand = float(np.maximum(self.problem.weighted_mwh, 0.0).sum())
        self.least_objective = _LEAST_OBJECTIVE_SHARE * self.all_demand

        self._low = self.matrix.low.copy()
        self._high = self.matrix.high.copy()
        self._best = Solution()
        self._bound = math.inf
        self._bound_was_invalid = False
        self._notes: list[str] = []

    # What the stages may read

    @property
    def best(self) -> Solution:
        """The incumbent. Its ``x`` is None until there is one."""
        return self._best

    @property
    def bound(self) -> float:
        """What no plan can beat; -inf if the model has none."""
        return self._bound

    @property
    def bound_was_invalid(self) -> bool:
        """Whether a plan beat the bound, which was then given up."""
        return self._bound_was_invalid

    @property
    def low(self) -> Array:
        """The variables' lower limits."""
        return self._low

    @property
    def high(self) -> Array:
        """The variables' upper limits."""
        return self._high

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about the search."""
        return tuple(self._notes)

    @property
    def few_switches(self) -> bool:
        """Whether the solver can afford to choose all switch states at once."""
        return self._few_switches

    @property
    def allowed_gap(self) -> float:
        """How far the incumbent may stay below the bound, in the objective's unit."""
        if self._best.x is not None:
            reference = self._best.value
        elif math.isfinite(self._bound):
            reference = self._bound
        else:
            reference = self.all_demand
        return self.allowed_gap_at(reference)

    def allowed_gap_at(self, value: float) -> float:
        """Return how far a plan of this value may stay below the bound: by the gap, and by that on what is unserved."""
        on_served = absolute_gap(self.gap, value, at_least=self.gap * self.least_objective)
        if self._unserved_gap is None:
            return on_served
        on_unserved = _UNSERVED_MARGIN * self._unserved_gap * (self.all_demand - value)
        return min(on_served, max(on_unserved, _LEAST_GAP_SHARE * self.all_demand))

    @property
    def gap_is_closed(self) -> bool:
        """Whether the incumbent is within the allowed gap of the bound."""
        return self._best.x is not None and self._best.value >= self._bound - self.allowed_gap

    def best_plan(self) -> Plan:
        """Return the incumbent as a plan."""
        assert self._best.x is not None
        return read_plan(self.problem, self.columns, self._best.x, self._low, self._high)

    # How they change it

    def enter_stage(self, name: str) -> None:
        """Name the work that begins, for the log and the progress bar."""
        self.solver.enter_stage(name)

    def offer(self, plan: Solution) -> None:
        """Keep a plan if it is the best so far."""
        if plan.value > self._best.value:
            self._best = plan
            logger.info("Incumbent %.6g, bound %.6g", plan.value, self._bound)

    def offer_bound(self, bound: float) -> None:
        """Keep a bound if it is the tightest so far. It must come from a relaxation of the whole model."""
        if bound < self._bound:
            self._bound = bound
            logger.info("Bound %.6g, incumbent %.6g", bound, self._best.value)

    def check_bound(self) -> None:
        """Make sure that the incumbent does not beat the bound by more than rounding, and else give the bound up."""
        checked = checked_upper_bound(self._bound, self._best.value, trivial=self.all_demand, scale=self.all_demand)
        if checked > max(self._bound, self._best.value):
            self._bound_was_invalid = True
        self._bound = checked

    def replace_best(self, plan: Solution) -> None:
        """Take a plan even if it has a lower value: it has fewer actions, or the incumbent breaks limits that were tightened.

        The bound stays valid, since the plan is valued by the same objective and tighter limits only remove plans.
        """
        self._best = plan
        logger.info("Incumbent replaced by %.6g", plan.value)
        self.check_bound()

    def adopt(self, x: Array, objective: Array) -> None:
        """Take a plan that was found elsewhere as the incumbent, so that ``verify`` can make it hold in AC.

        From here on the matrix maximises ``objective``, and post-processing moves switches only toward their normal state.
        """
        self.matrix.gain = objective
        self._best = Solution(x, 0.0)  # a placeholder: the AC loop values the plans that replace it
        self._bound = math.inf  # any earlier one was on another objective
        self._few_switches = False  # so that the AC loop keeps the switching that was chosen, and does not seek another

    def fix(self, columns: Array, values: Array | float) -> None:
        """Hold these variables at these values in all later tasks, in place of the limits that they had."""
        self._low[columns] = values
        self._high[columns] = values

    def tighten(self, low: Array, high: Array) -> None:
        """Narrow the variables' limits to these."""
        np.maximum(self._low, low, out=self._low)
        np.minimum(self._high, high, out=self._high)

    def lift_voltage_limits(self) -> bool:
        """Give up the voltage limits, as a last resort, and tell whether there were any."""
        limited = self.columns.v_squared.mask() & (self._low < self._high)
        if not limited.any():
            return False
        self._low[limited] = 0.0
        self._high[limited] = _LIFTED_MAX_V
        self._bound = self.all_demand  # the bound so far held only within those limits
        self._notes.append("No plan keeps all voltage limits, so the plan returned leaves the switches as they are.")
        logger.info("No plan keeps the voltage limits, so they are lifted")
        return True

    # Tasks within the present limits

    def all_open(self, **options: Any) -> Task:
        """Make a task as ``fixing`` does, with nothing fixed."""
        return self.fixing(self._low, np.zeros(len(self._low), bool), **options)

    def fixing(self, x: Array, fixed: Array, **options: Any) -> Task:
        """Make a task with the variables marked ``fixed`` held at their values in ``x``, and the other decisions integer.

        Only whether a battery charges is left fractional, for ``complete`` to settle. ``options`` are those of ``Task``.
        """
        held = np.clip(x, self._low, self._high)
        integer = self.matrix.integer & ~self.columns.charging.mask()
        return Task(np.where(fixed, held, self._low), np.where(fixed, held, self._high), integer, **options)

    def complete(self, task: Task) -> Solution:
        """Solve a task. Whether a battery charges becomes an integer decision only if it would do both at once."""
        found = self.solver.solve(task)
        charging = self.columns.charging
        if found.x is None or not len(charging):
            return found
        sizes = {"source": len(self.problem.sources), "step": len(self.problem.horizon.chance)}
        entries = charging.axis("source"), charging.axis("step")
        charge_mw = self.columns.charge_mw.table(found.x, **sizes)[entries]
        output_mw = self.columns.output_mw.table(found.x, **sizes)[entries]
        if (np.minimum(charge_mw, output_mw) > _IDLE_MW).any():
            again = self.fixing(found.x, task.integer, gap=task.gap, gain=task.gain)
            exclusive = self.solver.solve(again._replace(integer=self.matrix.integer))
            # The second solve holds the other decisions fixed, so only the first one bounds the task.
            return exclusive._replace(bound=found.bound)
        found.x[charging.at] = charge_mw > output_mw
        return found
