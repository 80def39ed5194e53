"""Branch and bound on what to buy, with each fault solved on its own.

A node is a *box* of choices: for each asset, from so many units to so many. More assets never shed more load. So no
choice in a box costs less than the investment of its cheapest corner plus the shedding of its richest corner. A fault
is solved again only when the box in hand lacks something that its best schedule needs.
"""

import logging
import math
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array, Progress
from pp_mer.investment.first_stage import Decision, FirstStage, one_fewer
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.gap import absolute_gap, relative_gap
from pp_mer.optimization.tree import Close, Requeue, Signal, Split, Tree, Verdict

logger = logging.getLogger(__name__)

_ROUNDING = 1e-9
# The share of the user's gap that the faults' own gaps may take up before they are solved further. More means fewer
# faults to solve in each box, and more boxes.
_FAULTS_SHARE_OF_GAP = 0.7


class Box(NamedTuple):
    """All choices with at least ``low`` and at most ``high`` units of each asset."""

    low: Array
    high: Array


def solve_by_decomposition(stage: FirstStage, seconds: float, report: Progress) -> Decision:
    """Search until the gap is proven, the time is up, or Ctrl-C."""
    return _BoxSearch(stage, seconds, report).run()


class _BoxSearch:
    """The incumbent of the first stage, and what to do with each box."""

    def __init__(self, stage: FirstStage, seconds: float, report: Progress) -> None:
        self.stage = stage
        self.report = report
        self.clock = Clock(seconds)
        self.tried_affordable_choice = False
        self.best = stage.priced(np.zeros_like(stage.max_units))
        for counts in stage.archive.earlier_choices:
            self._offer(np.minimum(counts, stage.max_units))

    def run(self) -> Decision:
        stage = self.stage
        free_units = np.where(stage.unit_cost > 0, 0, stage.max_units)  # taking them never costs more
        tree = Tree(Box(free_units, stage.max_units), bound=0.0)
        tree.search(self._visit, stop=self.clock.is_up)

        open_boxes = [box for _, box in tree.open_nodes]
        for box in open_boxes[:1]:  # a limit may have come between solving its faults and pricing it
            self._offer(stage.within_budget(box.high))
        stage.archive.earlier_choices.append(self.best.counts)

        # Only choices over the budget, or dearer to buy than the incumbent is in all, were left out of the boxes.
        # So the incumbent lies in one of them, and their least bound cannot be above its cost.
        bound = min([tree.pruned, *(self._bound(box) for box in open_boxes)])
        return stage.decision(self.best, bound, tree.interrupted)

    def _visit(self, box: Box, queued_bound: float) -> Verdict:
        """Take the box with the least bound one step further: solve some of its faults, or split it."""
        stage = self.stage
        left_s = self.clock.left_s
        box = self._shrunk(box, money=min(stage.terms.budget, self.best.cost))
        self._offer(stage.within_budget(box.high))

        bound = self._bound(box)
        if bound > queued_bound:
            return Requeue(bound, box)
        sufficient_bound = self.best.cost - absolute_gap(stage.terms.gap + _ROUNDING, self.best.cost)
        if bound >= sufficient_bound:
            return Signal.STOP  # no other box has a lower bound

        label = f"Fault scenarios, gap {relative_gap(bound, self.best.cost):.1%}"
        if self._refine_richest_corner(box, sufficient_bound - bound, left_s, label):
            logger.info("The best choice so far costs %.6g; the bound is %.6g.", self.best.cost, bound)
            return Signal.AGAIN
        if not self.tried_affordable_choice and stage.investment(box.high) > stage.terms.budget:
            # The schedules of a corner that is over the budget may suit no choice within it. So find some that do.
            self.tried_affordable_choice = True
            stage.refine(stage.within_budget(box.high), left_s / 2, self.report, label)
            return Signal.AGAIN
        if not stage.investment(box.high - box.low):
            return Close(bound)  # a single choice, whose faults keep a gap that more attempts did not close
        parts = [part for part in self._split(box) if stage.investment(part.low) <= stage.terms.budget]
        return Split([(self._bound(part), part) for part in parts])

    def _offer(self, counts: Array) -> None:
        """Price a choice with the schedules known, and keep it if it is the best."""
        choice = self.stage.priced(counts)
        if choice.cost < self.best.cost:
            self.best = choice
            logger.info("Buying the units %s costs %.6g in all.", choice.counts.tolist(), choice.cost)

    def _bound(self, box: Box) -> float:
        """Return the least that a choice in the box can cost."""
        stage = self.stage
        return stage.investment(box.low) + float(stage.cost_per_mwh @ stage.shed_bound_mwh(box.high))

    def _shrunk(self, box: Box, money: float) -> Box:
        """Cut from a box the units that this much money cannot add to its cheapest corner."""
        unit_cost = self.stage.unit_cost
        spare_money = max(money - self.stage.investment(box.low), 0.0)
        extra_units = np.floor(spare_money / np.maximum(unit_cost, _ROUNDING) + _ROUNDING)
        high = np.where(unit_cost > 0, np.minimum(box.high, box.low + extra_units), box.high)
        return Box(box.low, high.astype(int))

    def _refine_richest_corner(self, box: Box, needed_rise: float, left_s: float, label: str) -> bool:
        """Solve faults with the box's most units, if their gaps are what keeps its bound low. Tell whether any were."""
        stage = self.stage
        faults_gap = float(stage.cost_per_mwh @ (stage.shed_mwh(box.high) - stage.shed_bound_mwh(box.high)))
        # While the investment in the box is the greater unknown, a split tells more than another try at a fault.
        retry = stage.closable_gap(box.high) > stage.investment(box.high - box.low)
        if not retry and faults_gap <= _FAULTS_SHARE_OF_GAP * absolute_gap(stage.terms.gap, self.best.cost):
            return False
        return stage.refine(box.high, left_s, self.report, label, needed_rise=needed_rise, retry=retry)

    def _split(self, box: Box) -> tuple[Box, Box]:
        """Cut a box in two: with the last unit of one asset, and without it.

        The asset is that whose price, times the weight of the faults that use its last unit, is highest. With the
        unit the investment rises, and without it the shedding, so both parts get a higher bound.
        """
        stage = self.stage
        uses_last_unit = np.array([schedule.used >= box.high for schedule in stage.schedules(box.high)])
        score = stage.unit_cost * (stage.cost_per_mwh @ uses_last_unit + _ROUNDING)
        undecided = (stage.unit_cost > 0) & (box.high > box.low)
        asset = int(np.argmax(np.where(undecided, score, -math.inf)))

        with_last_unit = box.low.copy()
        with_last_unit[asset] = box.high[asset]
        return Box(with_last_unit, box.high), Box(box.low, one_fewer(box.high, asset))
