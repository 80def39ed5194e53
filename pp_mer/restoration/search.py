"""How the model is solved: routes on a relaxation, then switches, and the whole model only if a gap is left.

Every bound comes from a relaxation of the whole model, and every plan satisfies all of it.
"""

import math
import time
from typing import Any

import numpy as np

from pp_mer.common.types import Array
from pp_mer.errors import SolverError
from pp_mer.restoration import sequences
from pp_mer.restoration.blocks.frame import Frame
from pp_mer.restoration.branching import Kinship, branch_and_bound
from pp_mer.restoration.rounding import radial
from pp_mer.restoration.solver import Outcome, Solver, Task

# Rows that a relaxation goes without, as long as its bound stays the same.
_DISPENSABLE = (
    ("voltage_drop", "master_sets_voltage", "operation_counts", "charges_or_discharges"),
    ("open_branch_carries_nothing", "loop_stays_open", "forest"),
)
_FEW_SWITCHES = 400


class Search:
    """The best plan so far and a bound on all plans, within bounds on the variables that the caller may tighten."""

    def __init__(self, frame: Frame, solver: Solver, gap: float) -> None:
        self.frame, self.solver, self.matrix, self.gap = frame, solver, solver.matrix, gap
        matrix = self.matrix
        self.low, self.high = matrix.low.copy(), matrix.high.copy()
        self.best, self.bound = Outcome(), math.inf
        self.route, self.crew, self.switch = (
            matrix.mask("connected"),
            matrix.mask("follows", "repaired"),
            matrix.mask("closed"),
        )
        self.notes: list[str] = []
        self._scale = float(frame.problem.worth.sum())

    @property
    def slack(self) -> float:
        """The gap that is allowed, in the objective's unit."""
        known = self.best.value if self.best.x is not None else self.bound if math.isfinite(self.bound) else self._scale
        return self.gap * max(abs(known), 1e-6 * self._scale)

    @property
    def done(self) -> bool:
        return self.best.value >= self.bound - self.slack

    def fixing(self, x: Array, fixed: Array, **options: Any) -> Task:
        """Make a task with some variables held at their values in ``x``, and the other integers whole."""
        held = np.clip(x, self.low, self.high)
        integer = self.matrix.integer & ~self.matrix.mask("charging")
        return Task(np.where(fixed, held, self.low), np.where(fixed, held, self.high), integer, **options)

    def complete(self, task: Task) -> Outcome:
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

    def offer(self, outcome: Outcome) -> None:
        """Keep a plan if it is the best so far."""
        if outcome.value > self.best.value:
            self.best = outcome

    def _kinship(self) -> Kinship:
        problem, n = self.frame.problem, len(self.low)
        kin = Kinship(np.full(n, -1), np.zeros(n, int), np.full(n, self._scale / problem.horizon.periods / 4))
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

    def _relax(self, base: Task, seconds: float) -> Outcome:
        """Route the vehicles and the repairs with all other decisions relaxed."""
        deadline, loose = (
            time.monotonic() + seconds,
            base._replace(integer=np.zeros(len(self.low), bool), seconds=seconds),
        )
        whole = self.solver.solve(loose)
        integer = (self.route | self.matrix.mask("repaired")) & (base.low < base.high)
        if whole.x is None or not integer.any() or whole.value <= self.best.value + self.slack:
            return whole
        slack, rows = self.gap * abs(whole.value), np.ones(len(self.matrix.row_names), bool)
        for names in _DISPENSABLE:
            fewer = rows & ~np.isin(self.matrix.row_names, names)
            if (
                whole.value
                <= self.solver.solve(loose._replace(rows=fewer)).value + 1e-6 * self._scale
                <= whole.value + slack / 5
            ):
                rows = fewer
        task = loose._replace(integer=integer, rows=rows, gap=0.7 * slack, seconds=deadline - time.monotonic())
        found = branch_and_bound(self.solver, task, self._kinship(), self.best.value)
        return found._replace(bound=min(found.bound, whole.value))

    def _switch(self, relaxed: Array, target: float, seconds: float) -> None:
        """Find whole switch states for the routes of a relaxed plan."""
        deadline, routed = time.monotonic() + seconds, self.route | self.crew
        guide = self.solver.solve(
            self.fixing(relaxed, routed, seconds=seconds)._replace(integer=np.zeros(len(routed), bool))
        )
        tried, local = set(), Outcome()
        for style in ({}, {"lean": True}, {"steady": False}) if guide.x is not None else ():
            assert guide.x is not None
            x = radial(self.frame, self.matrix, guide.x, **style)
            if x[self.switch].tobytes() not in tried and local.value < target:
                tried.add(x[self.switch].tobytes())
                task = self.fixing(
                    x, routed | self.switch, gap=self.slack / 4, seconds=max(deadline - time.monotonic(), 1.0)
                )
                local = max(local, self.complete(task), key=lambda outcome: outcome.value)
        self.offer(local)
        if self.best.value < min(target, guide.value - self.slack / 4):
            limits = {"seconds": deadline - time.monotonic(), "gap": self.slack / 4, "target": target}
            self.offer(self.complete(self.fixing(relaxed, routed, start=local.x, **limits)))

    def _route_and_switch(self, base: Task, seconds: float) -> float:
        """Search within a task's bounds, and return a bound that holds there."""
        deadline = time.monotonic() + seconds
        self.solver.stage = "Routing the fleet"
        relaxed = self._relax(base, 0.6 * seconds)
        if relaxed.x is not None and relaxed.value > self.best.value:
            self.solver.stage = "Setting the switches"
            crews = self.frame.problem.outages.crews
            if crews is not None and (base.low < base.high)[self.crew].any():  # repair times, but no routes yet
                done = self.matrix.table("repaired", relaxed.x, (len(self.frame.problem.outages.branch),), (0,))
                routes = sequences.in_order(crews, np.argsort(-done[crews.jobs], kind="stable"))
                relaxed.x[self.crew] = sequences.following(self.frame.problem, self.matrix, routes)[self.crew]
            self._switch(relaxed.x, relaxed.bound * (1 - 0.99 * self.gap), max(deadline - time.monotonic(), 1.0))
        return relaxed.bound

    def run(self, given_h: Array | None = None, reserve: float = 0.0) -> None:
        """Search until the gap is closed or only the share ``reserve`` of the time is left. There is always a plan."""
        solver, free = self.solver, Task(self.low, self.high, self.matrix.integer)
        kept = reserve * solver.left_s if math.isfinite(solver.left_s) else 0.0
        idle = np.zeros(len(self.low))
        if self.frame.problem.outages.crews is not None and given_h is not None:
            orders = [
                sequences.following(self.frame.problem, self.matrix, r)
                for r in sequences.good_orders(self.frame.problem, given_h)
            ]
            idle = orders[0]
            for x in orders:
                self._route_and_switch(self.fixing(x, self.crew), (solver.left_s - kept) / 3)
        self.bound = min(self._route_and_switch(free, 0.7 * (solver.left_s - kept)), self._scale)
        if not self.done and self.bound > -math.inf:
            solver.stage = "Closing the gap"
            limits = {
                "seconds": 0.9 * (solver.left_s - kept),
                "gap": self.slack,
                "target": self.bound * (1 - 0.99 * self.gap),
            }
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

    def polish(self) -> None:
        """Drop the switching and driving that a plan within the gap may still hold for nothing."""
        x, matrix = self.best.x, self.matrix
        assert x is not None
        self.solver.stage = "Tidying the plan"
        switches, stays, problem = matrix["closed"], matrix["connected"], self.frame.problem
        moved = np.unique(switches.keys[x[switches.at] != problem.network.normal[switches.keys[:, 0]], 0])
        free = np.zeros(len(x), bool)
        free[switches[np.isin(switches.keys[:, 0], moved) | (len(switches.at) <= _FEW_SWITCHES)].at] = True
        free[stays.at] = x[stays.at] > 0.5
        seconds = min(max(5.0, 0.5 * (time.monotonic() - self.solver.started)), self.solver.left_s)
        task = self.fixing(
            x,
            (self.route | self.crew | self.switch) & ~free,
            start=x,
            gap=5e-7 * self._scale,
            nodes=50,
            seconds=seconds,
        )
        if (polished := self.complete(task)).x is not None:  # solved again with no integers, to be exact
            self.offer(self.complete(self.fixing(polished.x, task.integer)))
        self.bound = max(self.bound, self.best.value)

    def mended(self, x: Array) -> Outcome:
        """Solve again after the bounds were tightened: with the same switching and routes if they still work."""
        decided, limits = self.route | self.crew | self.switch, {"gap": self.slack / 2, "nodes": 500}
        outcome = self.complete(self.fixing(x, decided | self.matrix.mask("master"), **limits))
        for held in (self.route | self.crew, self.crew):
            if outcome.x is None:
                outcome = self.complete(self.fixing(x, held, seconds=max(self.solver.left_s / 3, 5.0), **limits))
        if outcome.x is None:
            idle = radial(self.frame, self.matrix, x * self.crew, ties=False)
            outcome = self.complete(self.fixing(idle, decided, **limits))
        return outcome
