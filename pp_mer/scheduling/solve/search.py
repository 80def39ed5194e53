"""How the model is solved: routes on a relaxation, then switches, and the whole model only if a gap is left.

Every bound comes from a relaxation of the whole model, and every plan satisfies all of it.
"""

import math
import time
from typing import Any

import numpy as np

from pp_mer.common.types import Array
from pp_mer.errors import SolverError
from pp_mer.feeder.graph import components
from pp_mer.optimization.branching import BranchingHints, branch_and_bound
from pp_mer.optimization.solver import Solution, Solver, Task
from pp_mer.scheduling.layout import GRID
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.solve import sequences
from pp_mer.scheduling.solve.rounding import radial

_SLOW = ("live_zone_is_fed", "closed_switch_joins")
# Further rows that a relaxation goes without, as long as its bound stays the same.
_DISPENSABLE = (
    ("voltage_drop", "master_sets_voltage", "charges_or_discharges"),
    ("open_branch_carries_nothing", "loop_stays_open", "forest"),
)
_FEW_SWITCHES = 400
_MOST_HOPS = 4
_FINE_GAP, _COARSE_GAP = 0.001, 0.02


class ScheduleSearch:
    """The best plan so far and a bound on all plans, within bounds on the variables that the caller may tighten."""

    def __init__(self, frame: Frame, solver: Solver, gap: float | None) -> None:
        self.frame, self.solver, self.matrix = frame, solver, solver.matrix
        matrix = self.matrix
        self.low, self.high = matrix.low.copy(), matrix.high.copy()
        self.best, self.bound = Solution(), math.inf
        self.route, self.crew, self.switch = (
            matrix.mask("connected"),
            matrix.mask("follows", "repaired"),
            matrix.mask("closed"),
        )
        self.small = self.switch.sum() <= _FEW_SWITCHES
        self.gap = gap if gap is not None else _FINE_GAP if self.small else _COARSE_GAP
        self.notes: list[str] = []
        self._scale = float(frame.problem.worth.sum())

    @property
    def slack(self) -> float:
        """The gap that is allowed, in the objective's unit."""
        known = self.best.value if self.best.x is not None else self.bound if math.isfinite(self.bound) else self._scale
        return self.gap * max(abs(known), 1e-6 * self._scale)

    @property
    def done(self) -> bool:
        return self.best.x is not None and self.best.value >= self.bound - self.slack

    def fix(self, columns: Array, values: Array | float) -> None:
        """Hold these variables at these values in all later tasks, in place of the bounds that they had."""
        self.low[columns] = values
        self.high[columns] = values

    def adopt(self, x: Array, objective: Array) -> None:
        """Take a plan that was found elsewhere as the incumbent, so that ``verify`` can make it hold in AC.

        From here on the matrix maximises ``objective``, and tidying moves switches only toward their normal state.
        """
        self.matrix.gain = objective
        self.best = Solution(x, 0.0)
        self.small = False

    def fixing(self, x: Array, fixed: Array, **options: Any) -> Task:
        """Make a task with some variables held at their values in ``x``, and the other integers whole."""
        held = np.clip(x, self.low, self.high)
        integer = self.matrix.integer & ~self.matrix.mask("charging")
        return Task(np.where(fixed, held, self.low), np.where(fixed, held, self.high), integer, **options)

    def complete(self, task: Task) -> Solution:
        """Solve a task. Whether a battery charges becomes a whole decision only if it would do both at once."""
        outcome, matrix = self.solver.solve(task), self.matrix
        if outcome.x is None or not len((modes := matrix["charging"]).at):
            return outcome
        shape = len(self.frame.problem.sources), len(self.frame.problem.horizon.chance)
        stored, drawn = (
            matrix.table(name, outcome.x, shape, (0, 2))[tuple(modes.keys.T)] for name in ("charge_mw", "output_mw")
        )
        if (np.minimum(stored, drawn) > 1e-7).any():
            again = self.fixing(outcome.x, task.integer)._replace(integer=matrix.integer, gap=task.gap, gain=task.gain)
            return self.solver.solve(again)._replace(bound=outcome.bound)
        outcome.x[modes.at] = stored > drawn
        return outcome

    def offer(self, outcome: Solution) -> None:
        """Keep a plan if it is the best so far."""
        if outcome.value > self.best.value:
            self.best = outcome

    def _kinship(self) -> BranchingHints:
        problem, n = self.frame.problem, len(self.low)
        kin = BranchingHints(np.full(n, -1), np.zeros(n, int), np.full(n, self._scale / problem.horizon.periods / 4))
        per_mw = (
            2
            * problem.horizon.period_h
            * float(np.average(problem.loads.weight, weights=problem.loads.p_mw.sum(axis=0)))
            / 3
        )
        ratings = np.array([s.unit.max_p_mw * (0.5 if s.battery else 1.0) for s in problem.sources])
        stays, repairs = self.matrix["connected"], self.matrix["repaired"]
        kin.series[stays.at], kin.period[stays.at] = stays.keys[:, 0] * n + stays.keys[:, 1], stays.keys[:, 2]
        kin.weight[stays.at] = per_mw * ratings[stays.keys[:, 0]]
        kin.series[repairs.at], kin.period[repairs.at] = -2 - repairs.keys[:, 0], repairs.keys[:, 1]
        return kin

    def _loose(self, task: Task, seconds: float) -> Task:
        """Relax a task: no integers, and none of the rows that slow a relaxation most and tighten it least."""
        slow = _SLOW + ("operation_counts",) * (self.frame.problem.settings.max_switch_operations is None)
        rows = ~np.isin(self.matrix.row_names, slow)
        return task._replace(integer=np.zeros(len(self.low), bool), rows=rows, seconds=seconds)

    def _relax(self, base: Task, integer: Array, seconds: float) -> Solution:
        """Solve with only the variables ``integer`` whole. Out of time, return the solution with none whole."""
        deadline, loose = time.monotonic() + seconds, self._loose(base, seconds)
        whole, integer = self.solver.solve(loose), integer & (base.low < base.high)
        if whole.x is None or not integer.any() or whole.value <= self.best.value + self.slack:
            return whole
        slack, rows = self.gap * abs(whole.value), loose.rows
        for names in _DISPENSABLE:
            assert rows is not None
            fewer = loose._replace(
                rows=rows & ~np.isin(self.matrix.row_names, names), seconds=deadline - time.monotonic()
            )
            if (value := self.solver.solve(fewer).value) > -math.inf and value <= whole.value + min(
                slack / 5, 0.002 * abs(whole.value)
            ):
                rows = fewer.rows
        task = loose._replace(integer=integer, rows=rows, gap=0.7 * slack, seconds=deadline - time.monotonic())
        found = branch_and_bound(
            self.solver, task, self._kinship(), self.best.value, 0.7 * _FINE_GAP * abs(whole.value)
        )
        if found.x is None and self.best.x is None:
            found = whole._replace(x=np.where(integer, 0.0, whole.x), bound=found.bound)
        return found._replace(bound=min(found.bound, whole.value))

    def _nearby(self, x: Array, hops: int) -> Array:
        """Mark the ties, the switches that a plan moves, and all within so many branches of those."""
        network, switches = self.frame.problem.network, self.matrix["closed"]
        near, branch = np.zeros(len(network.branch), bool), switches.keys[:, 0]
        near[branch[x[switches.at] != network.normal[branch]]] = True
        near |= ~network.normal
        for _ in range(hops):
            near |= np.isin(network.ends, network.ends[near]).any(axis=1)
        marked = np.zeros(len(x), bool)
        marked[switches[near[branch] | self.small].at] = True
        return marked

    def _remote(self, x: Array) -> Array:
        """Mark the closed switches that the grid does not reach. Opening some sizes a microgrid to its sources."""
        network, marked = self.frame.problem.network, np.zeros(len(x), bool)
        columns = self.matrix.columns("closed", (len(network.branch), len(self.frame.layouts)))
        for t, layout in enumerate(self.frame.layouts):
            closed = layout.decided[x[columns[layout.decided, t]] > 0.5]
            label = components(len(network.node) + 1, layout.zone[network.ends[closed]])
            marked[columns[closed[label[layout.zone[network.ends[closed, 0]]] != GRID], t]] = True
        return marked

    def _switch(self, relaxed: Array, target: float, seconds: float) -> None:
        """Find whole switch states for the routes of a relaxed plan: by rounding, then by moving the open points."""
        deadline, routed = time.monotonic() + seconds, self.route | self.crew
        tried, local = set(), Solution()
        for style in ({}, {"lean": True}, {"steady": False}):
            x = radial(self.frame, self.matrix, relaxed, **style)
            if x[self.switch].tobytes() not in tried and local.value < target:
                tried.add(x[self.switch].tobytes())
                task = self.fixing(
                    x, routed | self.switch, gap=self.slack / 4, seconds=max(deadline - time.monotonic(), 5.0)
                )
                local = max(local, self.complete(task), key=lambda outcome: outcome.value)
                if not style and local.value < target and (remote := self._remote(x)).any():
                    task = self.fixing(
                        x, routed | (self.switch & ~remote), start=local.x, gap=self.slack / 4, target=target
                    )
                    task = task._replace(seconds=(deadline - time.monotonic()) / 3)
                    local = max(local, self.complete(task), key=lambda outcome: outcome.value)
        self.offer(local)
        hops = 1
        while self.best.value < target and time.monotonic() < deadline and not self.solver.interrupted:
            free = self.switch if local.x is None else self._nearby(local.x, hops)
            everything, left = (free == self.switch).all(), deadline - time.monotonic()
            limits = {
                "seconds": left if everything else max(left / 3, min(left, 5.0)),
                "gap": self.slack / 4,
                "target": target,
            }
            moved = self.complete(
                self.fixing(
                    relaxed if local.x is None else local.x, routed | (self.switch & ~free), start=local.x, **limits
                )
            )
            hops += moved.value <= local.value + self.slack / 10
            local = max(local, moved, key=lambda outcome: outcome.value)
            self.offer(local)
            if everything or hops > _MOST_HOPS:
                break

    def _ordered(self, x: Array) -> Array:
        """Give the crews routes that follow the order of the repair times in a relaxed plan."""
        problem = self.frame.problem
        assert problem.outages.crews is not None
        done = self.matrix.table("repaired", x, (len(problem.outages.branch),), (0,))[problem.outages.crews.jobs]
        routes = sequences.in_order(problem.outages.crews, np.argsort(-done, kind="stable"))
        return np.where(self.crew, sequences.following(problem, self.matrix, routes), x)

    def _route_and_switch(self, base: Task, seconds: float) -> float:
        """Search within a task's bounds, and return a bound that holds there."""
        deadline = time.monotonic() + seconds
        self.solver.stage = "Routing the fleet"
        relaxed = self._relax(base, self.route | self.matrix.mask("repaired"), 0.75 * seconds)
        if relaxed.x is not None and relaxed.value > self.best.value:
            self.solver.stage = "Setting the switches"
            plan = relaxed
            if (base.low < base.high)[self.crew].any():  # the crews' real routes may be slower than the relaxed ones
                plan = self.solver.solve(
                    self._loose(self.fixing(self._ordered(relaxed.x), self.route | self.crew), seconds)
                )
            if plan.x is not None:
                target = min(min(relaxed.bound, self.bound) * (1 - 0.99 * self.gap), plan.value - self.slack / 4)
                self._switch(plan.x, target, deadline - time.monotonic())
        return relaxed.bound

    def _order_repairs(self, given_h: Array, seconds: float) -> Array:
        """Choose a repair order with the fleet relaxed, among the estimate's best and the relaxation's own."""
        problem, free = self.frame.problem, Task(self.low, self.high, self.matrix.integer)
        self.solver.stage = "Ordering the repairs"
        orders = [
            sequences.following(problem, self.matrix, routes) for routes in sequences.good_orders(problem, given_h)
        ]
        relaxed = self._relax(free, self.matrix.mask("repaired"), seconds)
        self.bound = min(self.bound, relaxed.bound)
        orders += [] if relaxed.x is None else [self._ordered(relaxed.x) * self.crew]
        return max(
            orders,
            key=lambda x: self.solver.solve(self._loose(self.fixing(x, self.crew), self.solver.left_s / 4)).value,
        )

    def run(self, given_h: Array, reserve: float) -> None:
        """Search until the gap is closed or only the share ``reserve`` of the time is left. There is always a plan."""
        solver, kept = self.solver, reserve * self.solver.left_s
        idle, self.bound = np.zeros(len(self.low)), self._scale
        if self.frame.problem.outages.crews is not None:
            idle = self._order_repairs(given_h, 0.35 * (solver.left_s - kept))
            self._route_and_switch(self.fixing(idle, self.crew), 0.7 * (solver.left_s - kept))
        if not self.done:
            free = Task(self.low, self.high, self.matrix.integer)
            self.bound = min(self.bound, self._route_and_switch(free, 0.9 * (solver.left_s - kept)))
        if not self.done and self.bound > -math.inf:
            solver.stage = "Closing the gap"
            limits = {"seconds": solver.left_s - kept, "gap": self.slack, "target": self.bound * (1 - 0.99 * self.gap)}
            whole = self.complete(self.fixing(idle, np.zeros(len(idle), bool), start=self.best.x, **limits))
            self.offer(whole)
            self.bound = min(self.bound, whole.bound)
        if self.best.x is None or not self.done:
            self.fall_back(idle)
        self.bound = max(self.bound if self.bound > -math.inf else self._scale, self.best.value)

    def fall_back(self, idle: Array) -> None:
        """Offer the plan of doing nothing. If no plan keeps the voltage limits even so, lift them."""
        x, matrix = radial(self.frame, self.matrix, idle, ties=False), self.matrix
        task = self.fixing(x, self.route | self.crew | self.switch | matrix.mask("master"), gap=self.slack, nodes=100)
        self.offer(self.complete(task))
        if self.best.x is None:  # a constraint of the user's may rule that plan out
            self.offer(self.complete(self.fixing(x, np.zeros(len(x), bool), target=-1e300)))
        if self.best.x is None and (voltage := matrix.mask("v_squared") & (self.low < self.high)).any():
            self.low[voltage], self.high[voltage], self.bound = 0.0, 4.0, -math.inf
            self.offer(
                self.complete(self.fixing(x, task.low == task.high)._replace(rows=matrix.row_names != "voltage_drop"))
            )
            self.notes.append("No plan keeps all voltage limits, so the plan returned leaves the switches as they are.")
        if self.best.x is None:
            raise SolverError(
                "The model has no solution, not even that of doing nothing. Check constraints that you added, "
                "and the lower limits on net.ext_grid (min_p_mw, min_q_mvar)."
            )

    def mended(self, x: Array) -> Solution:
        """Solve again after the bounds were tightened: with the same switching and routes if they still work."""
        decided, limits = self.route | self.crew | self.switch, {"gap": self.slack / 2, "nodes": 500}
        outcome = self.complete(self.fixing(x, decided | self.matrix.mask("master"), **limits))
        if self.frame.problem.settings.pickup == "section":  # there, any other switching changes what is served
            return outcome
        for held in (self.route | self.crew, self.crew):
            if outcome.x is None:
                outcome = self.complete(self.fixing(x, held, seconds=max(self.solver.left_s / 3, 5.0), **limits))
        if outcome.x is None:
            idle = radial(self.frame, self.matrix, x * self.crew, ties=False)
            outcome = self.complete(self.fixing(idle, decided, **limits))
        return outcome
