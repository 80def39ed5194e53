"""Branch and bound over the master: on when each section is picked up, and then on masters, stations and switches."""

import logging
import math

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.attempt import Attempt
from pp_mer.investment.trees.catalogue import Catalogue
from pp_mer.investment.trees.master import Limits, Master, Mix
from pp_mer.investment.trees.shifting import Shifting
from pp_mer.optimization.tree import Close, Split, Tree

logger = logging.getLogger(__name__)

_WHOLE = 1e-6  # a value this near an integer is one
_PICK_UP_ABOVE = 0.9  # a dive serves a section only if the master nearly does, since serving less always holds
_ACTION_COST = 0.01  # of the least that a section is worth in a period, so that no load is shed to save a tie
_MOST_DIVES = 10  # for one pickup. Each that ends in a shortage gives a budget for the next
# The overload that gives no new budget: in a whole solution, and as a share of the peak demand in one that is still to
# be split. A smaller share gives tighter bounds, and many more budgets.
_ROUNDING_MW = 1e-6
_TOLERATED_SHARE = 3e-4


def search_trees(attempt: Attempt, catalogue: Catalogue) -> None:
    """Search until the attempt's gap is closed or its time is up, and give it the best schedule and the bound."""
    _Search(attempt, catalogue).run()


class _Search:
    """The schedules found, and what to do at a node. The tree minimises, so it is given the negative of each value."""

    def __init__(self, attempt: Attempt, catalogue: Catalogue) -> None:
        problem = catalogue.problem
        self.attempt = attempt
        self.catalogue = catalogue
        self.master = Master(catalogue, attempt.model.frame.layouts[-1], attempt.model.solver)
        self.decisions = self.master.decisions
        # The last state has the most demand, so it is the likeliest to fall short.
        self.shiftings = [Shifting(catalogue, state) for state in reversed(range(problem.horizon.states))]
        self.tolerated_mw = max(_TOLERATED_SHARE * problem.loads.p_mw.sum(axis=1).max(), _ROUNDING_MW)
        worth = self.master.worth
        self.action_cost = _ACTION_COST * (worth[worth > 0].min() if worth.any() else 1.0)

        self.found: list[Mix] = []  # whole solutions, each better than the last
        self.best_mwh = attempt.best.value
        self.settled_pickups: set[bytes] = set()
        self.tree = Tree(self.master.unlimited, -attempt.bound_mwh)

    def run(self) -> None:
        self.tree.search(self._visit, cutoff=lambda: -self._cutoff_mwh(), stop=self._is_up)
        if self.tree.interrupted:
            raise KeyboardInterrupt
        bound_mwh = max(self.best_mwh, -self.tree.bound)
        logger.debug(
            "Fault %d: %d trees and %d nodes; %.6g weighted MWh are served, of at most %.6g.",
            self.attempt.task.fault.label,
            len(self.catalogue.root),
            self.tree.visits,
            self.best_mwh,
            bound_mwh,
        )
        for mix in reversed(self.found):
            if self.attempt.offer(self._as_decisions(mix)):
                break
        self.attempt.tighten(bound_mwh)

    def _is_up(self) -> bool:
        return self.attempt.model.solver.is_up()

    def _cutoff_mwh(self) -> float:
        """Return the bound at which a node is not worth searching."""
        gap_mwh = self.attempt.allowed_gap_at(max(self.best_mwh, -self.tree.bound))
        return max(self.best_mwh + gap_mwh, self.attempt.sufficient_mwh)

    def _visit(self, limits: Limits, cost: float) -> Split | Close:
        """Solve a node's master. Budgets are dear, so they are sought only at the root and for a whole pickup."""
        while not self._is_up():
            mix = self.master.solve(limits, self._cutoff_mwh())
            if mix is None:
                return Close(math.inf if self.master.program.is_infeasible else cost)
            cost = max(-mix.bound, cost)
            if -cost <= self._cutoff_mwh():
                return Close(cost)
            has_whole_pickup = _is_whole(mix.decisions[self.decisions.live])
            if has_whole_pickup and self._settle(mix):
                continue
            parts = self._split(limits, mix)
            tolerated_mw = _ROUNDING_MW if parts is None else self.tolerated_mw
            if (has_whole_pickup or not self.tree.visits) and self._add_budget(mix, tolerated_mw):
                continue
            if parts is None:
                self._keep(mix)
                return Close(cost)
            likelier, other = parts
            return Split([(cost, other)], dive=(cost, likelier))
        return Split([(cost, limits)])

    def _add_budget(self, mix: Mix, tolerated_mw: float) -> bool:
        """Add a budget that a mix breaks, and tell whether there is one."""
        for shifting in self.shiftings:
            prices = shifting.shortage(mix.blend, tolerated_mw, self.attempt.model.solver)
            if prices is not None and self.master.add_budget(prices, mix.blend):
                return True
        return False

    def _keep(self, mix: Mix) -> None:
        """Keep a whole solution if it is the best."""
        served_mwh = self.master.served_mwh(np.round(mix.decisions))
        # A subproblem that the time limit has cut short has checked nothing.
        if not self._is_up() and mix.uncovered < _WHOLE and served_mwh > self.best_mwh + self.master.rounding_mwh:
            self.found.append(mix)
            self.best_mwh = served_mwh

    def _settle(self, proposal: Mix) -> bool:
        """Seek whole masters, stations and switches for a whole pickup, with few actions. Tell whether it is new."""
        live = self.decisions.live[self.decisions.stays_live]
        high = self.master.unlimited.high.copy()
        high[live] = proposal.decisions[live] > 0.5
        if high.tobytes() in self.settled_pickups:
            return False
        self.settled_pickups.add(high.tobytes())

        limits = self.master.unlimited._replace(high=high)
        least_mwh = (self.best_mwh + proposal.value) / 2  # a dive that loses more is not worth finishing
        for _ in range(_MOST_DIVES):
            mix = self._within_budgets(limits, least_mwh)
            mix = mix and self._dive(limits, mix, least_mwh)
            if mix is None:
                break
            if not self._add_budget(mix, _ROUNDING_MW):
                self._keep(mix)
                break
        return True

    def _within_budgets(self, limits: Limits, least_mwh: float) -> Mix | None:
        """Return the mix with the fewest actions that has no shortage. Return None if it serves too little."""
        while not self._is_up():
            mix = self.master.solve(limits, -math.inf, self.action_cost)
            if mix is None or self._net_mwh(mix) < least_mwh:
                return None
            if not self._add_budget(mix, self.tolerated_mw):
                return mix
        return None

    def _dive(self, limits: Limits, mix: Mix, least_mwh: float) -> Mix | None:
        """Split a mix until it is whole. Take the likelier part if it loses no load, and else the better one."""
        while (parts := self._split(limits, mix)) is not None:
            solved = []
            for part in parts:
                found = self.master.solve(part, -math.inf, self.action_cost)
                if found is not None:
                    solved.append((part, found))
                    if self._net_mwh(found) >= self._net_mwh(mix) - self.action_cost:
                        break
            if not solved or self._is_up():
                return None
            limits, mix = max(solved, key=lambda pair: pair[1].value)
            if self._net_mwh(mix) < least_mwh:
                return None
        return mix

    def _net_mwh(self, mix: Mix) -> float:
        """Return what a mix serves, without the cost of its actions."""
        return self.master.served_mwh(mix.decisions) if mix.uncovered < _WHOLE else -math.inf

    def _split(self, limits: Limits, mix: Mix) -> tuple[Limits, Limits] | None:
        """Cut a mix off by two branches, the likelier first. Return None if it is whole."""
        decisions = self.decisions
        if not _is_whole(mix.decisions[decisions.live]):
            return self._split_pickup(limits, mix)
        for variables in (decisions.is_master, decisions.sent):
            values = mix.decisions[variables]
            if not _is_whole(values):
                position = np.argmax(np.where(np.abs(values - np.round(values)) < _WHOLE, 0.0, values % 1))
                fewer, more = _either_side(limits, variables[position], values[position])
                return (fewer, more) if variables is decisions.is_master and values[position] < 0.5 else (more, fewer)
        closed = mix.closed.copy()
        for branch, period, is_closed in limits.switches:  # where a section is left uncovered, it may fall short of 1
            closed[branch, period] = is_closed
        if _is_whole(closed):
            return None
        branch, period = divmod(int(np.argmin(np.abs(closed - 0.5))), closed.shape[1])
        is_closed = bool(mix.closed[branch, period] > 0.5)
        likelier = limits._replace(switches=(*limits.switches, (branch, period, is_closed)))
        return likelier, limits._replace(switches=(*limits.switches, (branch, period, not is_closed)))

    def _split_pickup(self, limits: Limits, mix: Mix) -> tuple[Limits, Limits]:
        """Branch on whether a section is live in a period, where either answer moves the most energy."""
        decisions = self.decisions
        live = mix.decisions[decisions.live]
        worth = self.master.worth + self.master.rounding_mwh
        lost_mwh = np.cumsum(live * worth, axis=1)  # if it is dead until then
        added_mwh = np.cumsum(((1 - live) * worth)[:, ::-1], axis=1)[:, ::-1]  # if it is live from then on
        score = np.where(np.abs(live - np.round(live)) < _WHOLE, -1.0, np.minimum(lost_mwh, added_mwh))
        section, period = np.unravel_index(np.argmax(score), score.shape)
        later, sooner = _either_side(limits, decisions.live[section, period], live[section, period])
        if decisions.stays_live[section]:
            later.high[decisions.live[section, :period]] = 0.0
            sooner.low[decisions.live[section, period:]] = 1.0
        return (sooner, later) if live[section, period] > _PICK_UP_ABOVE else (later, sooner)

    def _as_decisions(self, mix: Mix) -> Array:
        """Write a whole solution as the decisions of the fault's own model."""
        model = self.attempt.model
        columns = model.columns
        catalogue = self.catalogue
        whole = np.round(mix.decisions)
        x = np.zeros(len(model.matrix.gain))
        x[columns.closed.at] = np.round(mix.closed)[columns.closed.axis("branch"), columns.closed.axis("period")]
        section_of_zone = np.zeros(len(catalogue.forest.section) + 1, int)
        section_of_zone[model.frame.layouts[-1].zone] = catalogue.forest.section
        live = whole[self.decisions.live]
        x[columns.live.at] = live[section_of_zone[columns.live.axis("zone")], columns.live.axis("period")]

        is_master = dict(zip(catalogue.masters, whole[self.decisions.is_master]))
        at_home = {posting.units: list(posting.units) for posting in catalogue.postings}
        for position, posting in enumerate(catalogue.postings):
            sent = [at_home[posting.units].pop(0) for _ in range(int(whole[self.decisions.sent[position]]))]
            x[columns.connected.where(source=sent, node=posting.node).at] = 1.0
            if is_master.get(position):
                x[columns.master.where(source=sent[0], node=posting.node).at] = 1.0
        return x


def _is_whole(values: Array) -> bool:
    return bool((np.abs(values - np.round(values)) < _WHOLE).all())


def _either_side(limits: Limits, decision: int, value: float) -> tuple[Limits, Limits]:
    """Return the limits with a decision below this value, and with it above."""
    high = limits.high.copy()
    high[decision] = math.floor(value)
    low = limits.low.copy()
    low[decision] = math.ceil(value)
    return limits._replace(high=high), limits._replace(low=low)
