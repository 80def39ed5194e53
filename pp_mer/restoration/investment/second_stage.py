"""Solving one fault for given assets.

The whole model is slow: it holds voltages and losses for every step. So a master problem holds them, and whole switch
states, for a few critical periods only. It bounds what can be served and proposes which sections to pick up when. A
proposal is completed to a plan of the whole model. While a gap is left, more periods join the master.
"""

import math
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.restoration.branching import branch_and_bound
from pp_mer.restoration.investment.inputs import Fault, Study
from pp_mer.restoration.investment.recourse import Recourse
from pp_mer.restoration.solver import Outcome, Task

_RESERVES = (0.02, 0.05)  # of local generation, held back for the losses that the master does not see
_PICK_UP_ABOVE = 0.9  # a dive picks a section up only if the relaxation nearly does


class Request(NamedTuple):
    """A fault to solve. All energies are weighted MWh that are shed."""

    fault: Fault
    counts: tuple[int, ...]  # the units of each asset that are there
    demand_response: float
    gap: float  # relative
    seconds: float
    tolerance_mwh: float = 0.0  # an absolute gap that is enough too
    known_mwh: float = math.inf  # the best plan so far
    enough_mwh: float = math.inf  # a bound this high settles the matter
    critical: tuple[int, ...] = ()
    bound_mwh: float = 0.0  # the best bound so far


class Reply(NamedTuple):
    """What a request found. ``x`` is empty if no plan beats the known one."""

    bound_mwh: float
    shed_mwh: float
    used: Array  # the units of each asset that the plan needs
    critical: Array
    x: Array


class _Attempt:
    """The best plan and bound of one request, as weighted MWh served."""

    def __init__(self, model: Recourse, request: Request) -> None:
        self.model, self.request, self.solver, self.matrix = model, request, model.solver, model.matrix
        self.best, self.bound = Outcome(value=model.total - request.known_mwh), model.total - request.bound_mwh
        self.free, self._tried = Task(model.search.low, model.search.high, model.whole), set[bytes]()

    @property
    def slack(self) -> float:
        return max(
            self.request.gap * (self.model.total - self.bound), self.request.tolerance_mwh, 1e-7 * self.model.total
        )

    @property
    def cut_off(self) -> float:
        """A bound this low ends the search."""
        return max(self.best.value + self.slack, self.model.total - self.request.enough_mwh)

    @property
    def open(self) -> bool:
        return self.bound > self.cut_off + 1e-9 and self.solver.left_s > 0

    def offer(self, x: Array | None) -> bool:
        """Dispatch a set of decisions in the whole model, and tell whether they hold."""
        found = Outcome() if x is None else self.model.settle(x)
        self.best = max(self.best, found, key=lambda outcome: outcome.value)
        return found.x is not None

    def master(self, task: Task, critical: set[int], share: float) -> Outcome:
        """Solve the master, seeking only proposals that would matter."""
        task = self.model.detailed(task, critical)._replace(gap=self.slack / 2, seconds=share * self.solver.left_s)
        return branch_and_bound(
            self.solver, task, self.model.kinship(), self.cut_off - self.slack / 2, math.inf, _PICK_UP_ABOVE
        )

    def _stationed(self, x: Array) -> Array:
        """Send the storage units whole to where a proposal needs them."""
        stays = self.matrix.mask("connected")
        if (np.abs(x - np.round(x))[stays] > 1e-6).any():
            task = self.model.detailed(self.model.search.fixing(x, self.matrix.mask("live")), set())
            if (found := self.solver.solve(task._replace(integer=stays, seconds=self.solver.left_s / 3)).x) is not None:
                return found
        return np.where(stays, np.floor(x + 1e-6), x)

    def _at_peaks(self, x: Array, fixed: Array, response: float) -> Task:
        """Cut out each steady run's heaviest period, with only this share of the demand response."""
        (pairs, peaks), band = self.model.steady(x), self.request.demand_response
        task = self.model.detailed(self.model.search.fixing(x, fixed), peaks, alone=True)
        lifts, rows = self.matrix["lift"], task.rows & (self.matrix.row_names != "response_keeps_energy")
        if response < 1:  # the band's lower part goes: a load is either served at least so far, or not at all
            shares = self.matrix.columns(
                "share", (len(self.model.problem.loads.node), self.model.problem.horizon.periods)
            )
            served = shares[lifts.keys[:, 0], lifts.keys[:, 1] // self.model.problem.horizon.states]
            task = task._replace(at_least=(np.column_stack([lifts.at, served]), band * (1 - response)))
        return task._replace(rows=rows, equal=pairs, integer=task.integer | self.matrix.mask("master"))

    def complete(self, x: Array) -> bool:
        """Find steady switch states for a proposal. Tell whether any carry its peaks."""
        if (key := (x[self.model.live] > 0.5).tobytes()) in self._tried:
            return True
        self._tried.add(key)
        x = self._stationed(x)
        for response in (0.0, 1.0) if self.request.demand_response else (1.0,):
            task = self._at_peaks(x, self.matrix.mask("live", "connected"), response)
            switched = self.solver.solve(
                task._replace(gain=self.model.thrift, relative=(0.15, 0.0), nodes=300, seconds=self.solver.left_s / 3)
            ).x
            if switched is not None:
                self.offer(switched)
                return True
        return False

    def trim(self, x: Array) -> None:
        """Serve as much of a proposal as its peaks allow, with less and less reliance on response and storage."""
        x, problem = self._stationed(x), self.model.problem
        outputs, horizon = self.matrix["output_mw"], problem.horizon
        lasting = np.array(
            [
                s.battery.initial_mwh * s.battery.efficiency / (horizon.periods * horizon.period_h)
                if s.battery
                else np.inf
                for s in problem.sources
            ]
        )
        for response, stored in ((0.5, 2.0), (0.0, 1.0), (0.0, 0.0)):
            task = self._at_peaks(x, self.matrix.mask("connected") | (self.matrix.mask("live") & (x < 0.5)), response)
            task.high[outputs.at] = np.minimum(
                task.high[outputs.at],
                np.where(np.isinf(lasting), np.inf, stored * np.minimum(lasting, 1e9))[outputs.keys[:, 0]],
            )
            found = self.solver.solve(
                task._replace(
                    gap=self.slack / 2, relative=(0.05, self.model.total), nodes=500, seconds=self.solver.left_s / 3
                )
            )
            if found.value <= self.best.value or self.offer(found.x):
                return

    def propose(self, x: Array) -> None:
        """Turn a proposal into as good a plan as is quickly had."""
        wanted, carried = float(self.matrix.gain @ x), self.complete(x)
        for reserve in _RESERVES if carried else ():
            if self.best.value < wanted - self.slack and self.solver.left_s > 0:
                high = np.where(self.matrix.mask("output_mw"), 1 - reserve, 1.0) * self.free.high
                if (cautious := self.master(self.free._replace(high=high), set(), 0.25)).x is not None:
                    wanted = cautious.value
                    self.complete(cautious.x)
        if self.best.value < wanted - self.slack or (not carried and self.best.x is None):
            self.trim(x)

    def run(self) -> set[int]:
        """Search, and return the periods that were critical in the end."""
        critical, periods = set(self.request.critical), self.model.problem.horizon.periods
        while self.open and len(critical) < periods:
            found = self.master(self.free, critical, 0.6 if critical else 0.4)
            self.bound = min(self.bound, max(found.bound, self.best.value))
            if found.x is not None and self.open:
                self.propose(found.x)
            if found.x is None and found.bound > self.cut_off + 1e-9:  # out of time
                if (
                    self.best.x is None
                    and (
                        loose := self.solver.solve(
                            self.model.detailed(self.free, set())._replace(
                                integer=self.model.whole & False, seconds=self.solver.left_s
                            )
                        ).x
                    )
                    is not None
                ):
                    self.trim(np.where(self.matrix.mask("live"), loose > 0.01, loose))
                return critical
            if self.open:
                fresh = [t for t in self.model.heaviest(found.x) if t not in critical]
                critical |= set(fresh[: max(1, len(critical))])
        if self.open:
            whole = self.solver.solve(
                self.free._replace(start=self.best.x, gap=self.slack, floor=self.cut_off, seconds=self.solver.left_s)
            )
            self.bound = min(self.bound, max(whole.bound, self.best.value))
            self.offer(whole.x)
        return critical


def answer(study: Study, request: Request, solver: str) -> Reply:
    """Solve one request. This is what a worker runs."""
    model = Recourse(study, request.fault, np.array(request.counts), request.demand_response, solver, request.seconds)
    attempt = _Attempt(model, request)
    critical, best = np.array(sorted(attempt.run()), int), attempt.best
    used = np.zeros(len(request.counts), int) if best.x is None else model.used(best.x)
    shed, bound = (max(model.total - served, 0.0) for served in (best.value, max(attempt.bound, best.value)))
    return Reply(bound, shed, used, critical, np.zeros(0) if best.x is None else best.x)
