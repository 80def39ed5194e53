"""Solving one fault for given assets.

The whole model is slow: it holds voltages and losses for every step. So a master problem holds them, and whole switch
states, for a few critical periods only. It bounds what can be served and proposes which sections to pick up when. A
proposal gets switch states at its peaks, and the whole model, held to those, turns it into a plan. Where no switch
states carry it, single steps give the bound. While a gap is left, more periods join the master.
"""

import math
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.inputs import Fault, Study
from pp_mer.investment.recourse import Recourse
from pp_mer.optimization.branching import branch_and_bound
from pp_mer.optimization.solver import Solution, Task
from pp_mer.scheduling.solve.rounding import radial

_DIVE_NODES = 300
_FEW_SWITCHES = 30  # with more, the master may take long to propose anything
_MASTER_SHARE = 0.8  # of the time left; the first master gets less, so that there soon is a plan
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
    first: bool = True  # of the requests for this fault and these assets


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
        self.best, self.bound = Solution(value=model.total - request.known_mwh), model.total - request.bound_mwh
        self.free, self._carried = Task(model.search.low, model.search.high, model.whole), dict[bytes, bool]()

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
        found = Solution() if x is None else self.model.settle(x)
        self.best = max(self.best, found, key=lambda outcome: outcome.value)
        return found.x is not None

    def _dive(self, task: Task, floor: float) -> Solution:
        return branch_and_bound(self.solver, task, self.model.kinship(), floor, math.inf, _PICK_UP_ABOVE)

    def master(self, task: Task, critical: set[int], share: float) -> Solution:
        """Solve the master, seeking only proposals that would matter."""
        task = self.model.detailed(task, critical)._replace(gap=self.slack / 2, seconds=share * self.solver.left_s)
        return self._dive(task, self.cut_off - self.slack / 2)

    def _stationed(self, x: Array) -> Array:
        """Send the storage units whole to where a proposal needs them."""
        stays = self.matrix.mask("connected")
        if (np.abs(x - np.round(x))[stays] > 1e-6).any():
            task = self.model.detailed(self.model.search.fixing(x, self.matrix.mask("live")), set())
            found = self.solver.solve(task._replace(integer=stays, seconds=self.solver.left_s / 4))
            x = x if found.x is None else found.x
        return np.where(stays, np.floor(x + 1e-6), x)

    def _switched(self, x: Array, response: bool, stationed: bool = True) -> Array | None:
        """Find steady switch states that carry each run's heaviest period, and stations too unless ``stationed``."""
        model, (pairs, peaks) = self.model, self.model.steady(x)
        task = model.search.fixing(x, self.matrix.mask("live", *["connected"] * stationed))
        task = model.detailed(task, peaks, peaks)._replace(gain=model.frugal, equal=pairs, relative=(0.15, 0.0))
        task = task if response else task._replace(at_least=model.unlowered())
        integer = task.integer | self.matrix.mask("master") | model.parked
        rows = task.rows & (self.matrix.row_names != "response_keeps_energy")
        found = self.solver.solve(task._replace(rows=rows, integer=integer, nodes=300, seconds=self.solver.left_s / 5))
        return found.x if found.x is None or stationed else model.sent_at_once(found.x)

    def descend(self, x: Array, *limited: str) -> None:
        """Take a plan as it is if it holds. Else solve the whole model, with nothing ``limited`` on that is off there."""
        if self.offer(x):
            return
        task = self.model.search.fixing(x, self.matrix.mask("connected"), gap=self.slack / 2, nodes=_DIVE_NODES)
        task = task._replace(high=np.where(self.matrix.mask(*limited) & (x < 1e-6), task.low, task.high))
        task = task._replace(integer=self.model.whole & ~self.matrix.mask("root"), seconds=0.6 * self.solver.left_s)
        self.offer(self._dive(task, self.best.value).x)

    def propose(self, x: Array) -> bool:
        """Turn a proposal into as good a plan as is quickly had. Tell whether any switch states carry its peaks."""
        if (key := (x[self.model.live] > 0.5).tobytes()) not in self._carried:
            x, wanted, self._carried[key] = self._stationed(x), float(self.matrix.gain @ x), False
            for stationed in (True, False) if self.model.parked.any() else (True,):
                if self.best.value < wanted - self.slack or not self._carried[key]:
                    switched = self._switched(x, False, stationed) if self.request.demand_response else None
                    if (switched := self._switched(x, True, stationed) if switched is None else switched) is not None:
                        self._carried[key] = True
                        self.descend(switched, "live", "closed", "master")
        return self._carried[key]

    def first_plan(self) -> None:
        """Close ties by Kruskal's algorithm and branch exchange, and serve all day what that carries at the peak."""
        model, switches = self.model, self.matrix["closed"]
        x = radial(model.frame, self.matrix, 1.0 * self.matrix.mask("p_mw"))
        x[switches[model.problem.network.normal[switches.keys[:, 0]]].at] = 1.0  # so that some plan holds
        order, plan = model.heaviest(1.0 * self.matrix.mask("share")), None
        barred = (self.matrix.mask("closed") & (x < 0.5)) | self.matrix.mask("connected")
        # What just fits at the peak can fail at another time, with less sun or other losses; so then trim it there.
        for period in dict.fromkeys([order[0], 0, len(order) - 1]):
            task = model.one_step(self.free._replace(high=np.where(barred, 0.0, self.free.high)), period, 0)
            task = task._replace(at_least=model.unlowered(), nodes=_DIVE_NODES, gap=self.slack)
            task = task._replace(seconds=max(self.solver.left_s / 3, 3.0))
            if (found := (self._dive(task, -math.inf) if plan is None else self.solver.solve(task)).x) is None:
                break
            if self.offer(plan := model.all_day(found, period)):
                return
            barred |= self.matrix.mask("live", "closed") & (plan < 0.5)
        if plan is not None:
            self.descend(plan, "live", "closed")

    def from_peak(self, peak: int) -> None:
        """Bound the service by single steps, from the peak on: what the peak cannot carry is not served before it."""
        model, bound, plan = self.model, 0.0, None
        for t in range(peak, model.problem.horizon.periods):
            task = model.one_step(self.free, t, first := 0 if t == peak else t)
            found = self.solver.solve(task._replace(gap=self.slack / 4, seconds=self.solver.left_s / 3))
            bound += min(found.bound, float(model.problem.worth[first : t + 1].sum()))
            plan = found.x if t == peak else plan
        self.learn(Solution(bound=bound))
        if plan is not None and self.open:
            switched = self._switched(plan := model.all_day(plan, peak), True, stationed=False)
            self.descend(model.sent_at_once(plan) if switched is None else switched, "live", "closed")

    def learn(self, relaxed: Solution) -> None:
        """Take over a relaxation's bound."""
        self.bound = min(self.bound, max(relaxed.bound, self.best.value))

    def run(self) -> set[int]:
        """Search, and return the periods that were critical in the end."""
        critical, periods = set(self.request.critical), self.model.problem.horizon.periods
        share = _MASTER_SHARE if critical else 0.3
        many = len(self.model.closed) > _FEW_SWITCHES
        if self.request.first and many:
            self.first_plan()
        while self.open and len(critical) < periods:
            self.learn(found := self.master(self.free, critical, share))
            if found.x is None:
                if share == _MASTER_SHARE:  # a single critical period that was too hard is not worth keeping
                    return critical if len(critical) > 1 else set()
                share = _MASTER_SHARE
                continue
            order = self.model.heaviest(found.x)
            carried = not self.open or self.propose(found.x)
            if self.request.first and self.best.x is None and self.open and not (critical or many):
                self.first_plan()
            if self.open and not carried:
                self.from_peak(order[0])
            share = _MASTER_SHARE
            if self.open and self.best.value < found.value - self.slack / 2:  # the master promised more than holds
                critical |= set([t for t in order if t not in critical][: max(1, len(critical))])
        if self.open:
            task = self.free._replace(start=self.best.x, gap=self.slack, floor=self.cut_off, seconds=self.solver.left_s)
            self.learn(whole := self.solver.solve(task))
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
