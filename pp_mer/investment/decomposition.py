"""Branch and bound on the first stage, with each fault solved on its own.

More assets never shed more load. So a box of first-stage choices costs at least its cheapest corner's investment plus
its richest corner's shedding, and a plan that needs only some assets serves every choice that includes them. A fault
is solved again only when the box in hand lacks something that its plan needs.
"""

import heapq
import itertools
import math
import time
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_mer.common.parallel import workers
from pp_mer.common.types import Array, Progress
from pp_mer.investment.checkpoint import WorkerPool
from pp_mer.investment.inputs import Fault
from pp_mer.investment.second_stage import Reply, Request, answer
from pp_mer.scheduling.model.demand import unaffected

_BATCH = 4  # faults solved between two looks at the bound; fixed, so that the workers' number changes no result
_RETRIES = 4


class Schedule(NamedTuple):
    """A fault's plan. With no ``x``, it is that of taking no action."""

    shed_mwh: float
    used: Array
    demand_response: float
    x: Array | None = None


@dataclass
class Ledger:
    """All plans and bounds found so far, by what a fault breaks. The cases of a comparison share one."""

    workshop: WorkerPool
    plans: dict[tuple[int, ...], list[Schedule]] = field(default_factory=dict)
    bounds: dict[tuple[int, ...], list[tuple[Array, float, float]]] = field(default_factory=lambda: defaultdict(list))
    critical: dict[tuple[int, ...], tuple[int, ...]] = field(default_factory=dict)
    attempts: dict[tuple[object, ...], int] = field(default_factory=lambda: defaultdict(int))
    choices: list[Array] = field(default_factory=list)

    def plan(self, fault: Fault, counts: Array, response: float) -> Schedule:
        """Return the best known plan that needs no more than these assets and this demand response."""
        if fault.broken not in self.plans:
            problem = self.workshop.study.problem(fault, 0.0)
            shed = problem.worth[:, ~unaffected(problem)[problem.loads.node]].sum()
            self.plans[fault.broken] = [Schedule(float(shed), 0 * counts, 0.0)]
        fitting = (p for p in self.plans[fault.broken] if (p.used <= counts).all() and p.demand_response <= response)
        return min(fitting, key=lambda plan: (round(plan.shed_mwh, 9), plan.used.sum()))

    def bound(self, fault: Fault, counts: Array, response: float) -> float:
        """Return the least that any plan with these assets sheds, as far as is known."""
        known = (mwh for had, band, mwh in self.bounds[fault.broken] if (counts <= had).all() and response <= band)
        return min(max(known, default=0.0), self.plan(fault, counts, response).shed_mwh)

    def solve(self, requests: list[Request], report: Progress, stage: str) -> None:
        """Run requests, and enter their results in the order given."""
        tries = [self.attempts[r.fault.broken, r.counts, r.demand_response] for r in requests]
        keys = [
            (r.counts, r.demand_response, r.gap, tried, r.critical, round(r.known_mwh, 6))
            for r, tried in zip(requests, tries)
        ]
        replies: dict[int, Reply] = {}
        report(stage, 0.0)
        try:
            for position, reply in self.workshop.run(answer, Reply, requests, keys):
                replies[position] = reply
                report(stage, len(replies) / len(requests))
        finally:
            for position, reply in sorted(replies.items()):
                request, broken = requests[position], requests[position].fault.broken
                self.attempts[broken, request.counts, request.demand_response] += 1
                self.bounds[broken].append((np.array(request.counts), request.demand_response, reply.bound_mwh))
                self.critical[(*broken, -1, *request.counts)] = tuple(reply.critical.tolist())
                if len(reply.x):
                    self.plans[broken].append(Schedule(reply.shed_mwh, reply.used, request.demand_response, reply.x))


class Decision(NamedTuple):
    """The first stage that was chosen."""

    counts: Array
    cost: float
    bound: float
    interrupted: bool = False


@dataclass
class FirstStage:
    """One case: the faults, what may be bought, and the prices."""

    ledger: Ledger
    faults: list[Fault]
    most: Array
    response: float
    price_per_mwh: float  # of weighted energy shed in the average fault, over all events
    budget: float
    gap: float

    def __post_init__(self) -> None:
        self.unit_cost = self.ledger.workshop.study.assets.table["unit_cost"].to_numpy(float)
        merged: dict[tuple[int, ...], float] = defaultdict(float)
        for fault in self.faults:
            merged[fault.broken] += fault.probability
        self.faults = [Fault(i, chance, broken) for i, (broken, chance) in enumerate(merged.items())]
        self.weight = self.price_per_mwh * np.array([fault.probability for fault in self.faults])

    def _sheds(self, counts: Array) -> tuple[Array, Array]:
        pairs = [
            (self.ledger.bound(f, counts, self.response), self.ledger.plan(f, counts, self.response).shed_mwh)
            for f in self.faults
        ]
        return np.array(pairs)[:, 0], np.array(pairs)[:, 1]

    def priced(self, counts: Array) -> Decision:
        """Cost a choice with the known plans, dropping what none of them needs."""
        needed = np.max([self.ledger.plan(fault, counts, self.response).used for fault in self.faults], axis=0)
        invested = float(self.unit_cost @ needed)
        return Decision(
            needed, invested + float(self.weight @ self._sheds(needed)[1]) if invested <= self.budget else math.inf, 0.0
        )

    def _affordable(self, counts: Array) -> Array:
        """Drop the units that are missed least for their price, until the budget holds."""
        while self.unit_cost @ counts > self.budget:
            fewer = [counts - np.eye(len(counts), dtype=int)[j] for j in range(len(counts))]
            loss = [
                self.weight @ self._sheds(c)[1] / price if c.min() >= 0 and price else math.inf
                for c, price in zip(fewer, self.unit_cost)
            ]
            counts = fewer[int(np.argmin(loss))]
        return counts

    def refine(
        self, counts: Array, missing: float, left_s: float, report: Progress, stage: str, again: bool = False
    ) -> bool:
        """Solve the faults whose gap weighs most; those tried before with these assets only if ``again``.

        ``missing`` is the rise in the bound that would settle the box. Tell whether there was anything to solve.
        """
        ledger, key, (low, high) = self.ledger, tuple(counts.tolist()), self._sheds(counts)
        tries = np.array([ledger.attempts[fault.broken, key, self.response] for fault in self.faults])
        share = 0.3 * self.gap * float(self.weight @ low) / self.weight.sum()
        room = np.maximum(self.gap * low, share) * 0.7 ** (tries + 1) + 1e-7 * (1 + high)
        wanted = np.flatnonzero((high - low > room) & (tries <= _RETRIES * again))
        wanted = wanted[np.argsort(-(self.weight * (high - low) / 2.0**tries)[wanted], kind="stable")]
        unseen = [i for i in wanted if not ledger.bounds[self.faults[i].broken] or math.isinf(missing)]
        batch = unseen or wanted[:_BATCH].tolist()
        rounds = math.ceil(len(batch) / workers(ledger.workshop.n_jobs))
        requests = [
            Request(
                self.faults[i],
                key,
                self.response,
                gap=self.gap * 0.7 ** (tries[i] + 1),
                seconds=min(left_s / rounds, max(left_s / (rounds + 4), 5.0) * 1.8 ** tries[i]),
                tolerance_mwh=float(room[i]),
                known_mwh=float(high[i]),
                enough_mwh=float(low[i] + 1.05 * missing / self.weight[i]),
                critical=ledger.critical.get((*self.faults[i].broken, -1, *key), ()),
                bound_mwh=float(low[i]),
                first=not tries[i],
            )
            for i in batch
        ]
        ledger.solve(requests, report, stage)
        return bool(batch)

    def _within(self, low: Array, high: Array, money: float) -> Array:
        """Shrink a box to the units that this much money can add to its cheapest corner."""
        spare = np.floor(max(money - self.unit_cost @ low, 0.0) / np.maximum(self.unit_cost, 1e-9) + 1e-9)
        return np.where(self.unit_cost > 0, np.minimum(high, low + spare), high).astype(int)

    def _split(self, low: Array, high: Array) -> list[tuple[Array, Array]]:
        """Cut a box at the dearest unit that the plans need most: with it, and without."""
        needs = np.array([self.ledger.plan(fault, high, self.response).used >= high for fault in self.faults])
        score = np.where(self.unit_cost * (high - low) > 0, self.unit_cost * (self.weight @ needs + 1e-9), -1)
        step = np.eye(len(high), dtype=int)[np.argmax(score)]
        return [(np.maximum(low, step * high), high), (low, high - step)]

    def search(self, seconds: float, report: Progress) -> Decision:
        """Search until the gap is proven, the time is up, or Ctrl-C."""
        deadline, order, interrupted = time.monotonic() + seconds, itertools.count(), False
        earlier = [np.minimum(choice, self.most) for choice in self.ledger.choices]
        best = min(map(self.priced, [0 * self.most, *earlier]), key=lambda decision: decision.cost)
        boxes = [(0.0, next(order), np.where(self.unit_cost > 0, 0, self.most), self.most)]
        closed, dived = math.inf, False

        def bound_of(low: Array, high: Array) -> float:
            return float(self.unit_cost @ low + self.weight @ self._sheds(high)[0])

        try:
            while boxes and (left := deadline - time.monotonic()) > 0:
                stated, _, low, high = boxes[0]
                high = self._within(low, high, min(self.budget, best.cost))
                best = min(best, self.priced(self._affordable(high)), key=lambda decision: decision.cost)
                bound, enough = bound_of(low, high), best.cost * (1 - self.gap) - 1e-9 * best.cost
                if bound > stated:
                    heapq.heapreplace(boxes, (bound, next(order), low, high))
                    continue
                if bound >= enough:
                    break
                stage = f"Fault scenarios, gap {1 - bound / best.cost:.1%}"
                lower, upper = self._sheds(high)
                unsure, undecided = float(self.weight @ (upper - lower)), self.unit_cost * (high - low)
                again = unsure > undecided.sum()  # else a branch tells more than another try
                loose = again or unsure > 0.7 * self.gap * best.cost
                if loose and self.refine(high, enough - bound, left, report, stage, again):
                    continue
                if not dived and self.unit_cost @ high > self.budget:  # so that there is a good choice early on
                    dived = self.refine(self._affordable(high), math.inf, left / 2, report, stage) or True
                    continue
                heapq.heappop(boxes)
                if not undecided.any():
                    closed = min(closed, bound)
                    continue
                for least, most in self._split(low, high):
                    if self.unit_cost @ least <= self.budget:
                        heapq.heappush(boxes, (bound_of(least, most), next(order), least, most))
        except KeyboardInterrupt:
            interrupted = True
        options = [best, *(self.priced(self._affordable(high)) for *_, high in boxes[:20])]
        best = min(options, key=lambda decision: decision.cost)
        self.ledger.choices.append(best.counts)
        bound = min(closed, best.cost, *(bound_of(low, high) for *_, low, high in boxes))
        return Decision(best.counts, best.cost, bound, interrupted)
