"""Branch and bound over the master: on when each section is picked up, and then on slacks, stations and switches."""

import logging
import math

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.attempt import Attempt
from pp_mer.investment.trees.catalogue import Catalogue
from pp_mer.investment.trees.master import MasterProblem, MasterSolution, NodeBounds
from pp_mer.investment.trees.subproblem import EnergySubproblem
from pp_mer.optimization.tree import Close, Split, Tree

logger = logging.getLogger(__name__)

_INTEGER_TOLERANCE = 1e-6  # a value this near an integer is one
_PICK_UP_ABOVE = 0.9  # a dive serves a section only if the master nearly does, since serving less always holds
_ACTION_COST = 0.01  # of the least weighted energy of a section in a period, so that no load is shed to save a tie
_MOST_DIVES = 10  # for one pickup. Each that ends in a shortage gives a cut for the next
# The overload that gives no new cut: in an integer solution, and as a share of the peak demand in one that is still to
# be split. A smaller share gives tighter bounds, and many more cuts.
_ROUNDING_MW = 1e-6
_TOLERATED_SHARE = 3e-4


def search_trees(attempt: Attempt, catalogue: Catalogue) -> None:
    """Search until the attempt's gap is closed or its time is up, and give it the best schedule and the bound."""
    _TreeSearch(attempt, catalogue).run()


class _TreeSearch:
    """The schedules found, and what to do at a node. The tree minimises, so it is given the negative of each value."""

    def __init__(self, attempt: Attempt, catalogue: Catalogue) -> None:
        problem = catalogue.problem
        self.attempt = attempt
        self.catalogue = catalogue
        self.master = MasterProblem(catalogue, attempt.model.frame.layouts[-1], attempt.model.solver)
        self.decisions = self.master.decisions
        # The last state has the most demand, so it is the likeliest to fall short.
        self.subproblems = [EnergySubproblem(catalogue, state) for state in reversed(range(problem.horizon.states))]
        self.tolerated_mw = max(_TOLERATED_SHARE * problem.loads.p_mw.sum(axis=1).max(), _ROUNDING_MW)
        weighted_mwh = self.master.weighted_mwh
        self.action_cost = _ACTION_COST * (weighted_mwh[weighted_mwh > 0].min() if weighted_mwh.any() else 1.0)

        self.found: list[MasterSolution] = []  # integer solutions, each better than the last
        self.best_mwh = attempt.best.value
        self.completed_pickups: set[bytes] = set()
        self.tree = Tree(self.master.root_bounds, -attempt.bound_mwh)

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
        for solution in reversed(self.found):
            if self.attempt.offer(self._as_decisions(solution)):
                break
        self.attempt.tighten(bound_mwh)

    def _is_up(self) -> bool:
        return self.attempt.model.solver.is_up()

    def _cutoff_mwh(self) -> float:
        """Return the bound at which a node is not worth searching."""
        gap_mwh = self.attempt.allowed_gap_at(max(self.best_mwh, -self.tree.bound))
        return max(self.best_mwh + gap_mwh, self.attempt.sufficient_mwh)

    def _visit(self, bounds: NodeBounds, cost: float) -> Split | Close:
        """Solve a node's master. Benders cuts are dear, so they are sought only at the root and for an integer pickup."""
        while not self._is_up():
            solution = self.master.solve(bounds, self._cutoff_mwh())
            if solution is None:
                return Close(math.inf if self.master.program.is_infeasible else cost)
            cost = max(-solution.bound, cost)
            if -cost <= self._cutoff_mwh():
                return Close(cost)
            has_integer_pickup = _is_integer(solution.decisions[self.decisions.live])
            if has_integer_pickup and self._complete_pickup(solution):
                continue
            parts = self._split(bounds, solution)
            tolerated_mw = _ROUNDING_MW if parts is None else self.tolerated_mw
            if (has_integer_pickup or not self.tree.visits) and self._add_cut(solution, tolerated_mw):
                continue
            if parts is None:
                self._keep(solution)
                return Close(cost)
            likelier, other = parts
            return Split([(cost, other)], dive=(cost, likelier))
        return Split([(cost, bounds)])

    def _add_cut(self, solution: MasterSolution, tolerated_mw: float) -> bool:
        """Add a cut that a solution breaks, and tell whether there is one."""
        for subproblem in self.subproblems:
            prices = subproblem.shortage(solution.fractional, tolerated_mw, self.attempt.model.solver)
            if prices is not None and self.master.add_cut(prices, solution.fractional):
                return True
        return False

    def _keep(self, solution: MasterSolution) -> None:
        """Keep an integer solution if it is the best."""
        served_mwh = self.master.served_mwh(np.round(solution.decisions))
        is_best = solution.uncovered < _INTEGER_TOLERANCE and served_mwh > self.best_mwh + self.master.rounding_mwh
        if is_best and not self._is_up():  # a subproblem that the time limit has cut short has checked nothing
            self.found.append(solution)
            self.best_mwh = served_mwh

    def _complete_pickup(self, proposal: MasterSolution) -> bool:
        """Seek integer slacks, stations and switches for an integer pickup, with few actions. Tell whether it is new."""
        live = self.decisions.live[self.decisions.stays_live]
        high = self.master.root_bounds.high.copy()
        high[live] = proposal.decisions[live] > 0.5
        if high.tobytes() in self.completed_pickups:
            return False
        self.completed_pickups.add(high.tobytes())

        bounds = self.master.root_bounds._replace(high=high)
        least_mwh = (self.best_mwh + proposal.value) / 2  # a dive that loses more is not worth finishing
        for _ in range(_MOST_DIVES):
            solution = self._within_cuts(bounds, least_mwh)
            solution = solution and self._dive(bounds, solution, least_mwh)
            if solution is None:
                break
            if not self._add_cut(solution, _ROUNDING_MW):
                self._keep(solution)
                break
        return True

    def _within_cuts(self, bounds: NodeBounds, least_mwh: float) -> MasterSolution | None:
        """Return the solution with the fewest actions that has no shortage. Return None if it serves too little."""
        while not self._is_up():
            solution = self.master.solve(bounds, -math.inf, self.action_cost)
            if solution is None or self._net_mwh(solution) < least_mwh:
                return None
            if not self._add_cut(solution, self.tolerated_mw):
                return solution
        return None

    def _dive(self, bounds: NodeBounds, solution: MasterSolution, least_mwh: float) -> MasterSolution | None:
        """Split a solution until it is integer. Take the likelier part if it loses no load, and else the better one."""
        while (parts := self._split(bounds, solution)) is not None:
            solved = []
            for part in parts:
                found = self.master.solve(part, -math.inf, self.action_cost)
                if found is not None:
                    solved.append((part, found))
                    if self._net_mwh(found) >= self._net_mwh(solution) - self.action_cost:
                        break
            if not solved or self._is_up():
                return None
            bounds, solution = max(solved, key=lambda pair: pair[1].value)
            if self._net_mwh(solution) < least_mwh:
                return None
        return solution

    def _net_mwh(self, solution: MasterSolution) -> float:
        """Return what a solution serves, without the cost of its actions."""
        return self.master.served_mwh(solution.decisions) if solution.uncovered < _INTEGER_TOLERANCE else -math.inf

    def _split(self, bounds: NodeBounds, solution: MasterSolution) -> tuple[NodeBounds, NodeBounds] | None:
        """Cut a solution off by two branches, the likelier first. Return None if it is integer."""
        decisions = self.decisions
        if not _is_integer(solution.decisions[decisions.live]):
            return self._split_pickup(bounds, solution)
        for variables in (decisions.is_slack, decisions.sent):
            values = solution.decisions[variables]
            if not _is_integer(values):
                position = np.argmax(np.where(np.abs(values - np.round(values)) < _INTEGER_TOLERANCE, 0.0, values % 1))
                fewer, more = _either_side(bounds, variables[position], values[position])
                return (fewer, more) if variables is decisions.is_slack and values[position] < 0.5 else (more, fewer)
        closed = solution.closed.copy()
        for branch, period, is_closed in bounds.switches:  # where a section is left uncovered, it may fall short of 1
            closed[branch, period] = is_closed
        if _is_integer(closed):
            return None
        branch, period = divmod(int(np.argmin(np.abs(closed - 0.5))), closed.shape[1])
        is_closed = bool(solution.closed[branch, period] > 0.5)
        likelier = bounds._replace(switches=(*bounds.switches, (branch, period, is_closed)))
        return likelier, bounds._replace(switches=(*bounds.switches, (branch, period, not is_closed)))

    def _split_pickup(self, bounds: NodeBounds, solution: MasterSolution) -> tuple[NodeBounds, NodeBounds]:
        """Branch on whether a section is live in a period, where either answer moves the most energy."""
        decisions = self.decisions
        live = solution.decisions[decisions.live]
        weighted_mwh = self.master.weighted_mwh + self.master.rounding_mwh
        lost_mwh = np.cumsum(live * weighted_mwh, axis=1)  # if it is dead until then
        added_mwh = np.cumsum(((1 - live) * weighted_mwh)[:, ::-1], axis=1)[:, ::-1]  # if it is live from then on
        score = np.where(np.abs(live - np.round(live)) < _INTEGER_TOLERANCE, -1.0, np.minimum(lost_mwh, added_mwh))
        section, period = np.unravel_index(np.argmax(score), score.shape)
        later, sooner = _either_side(bounds, decisions.live[section, period], live[section, period])
        if decisions.stays_live[section]:
            later.high[decisions.live[section, :period]] = 0.0
            sooner.low[decisions.live[section, period:]] = 1.0
        return (sooner, later) if live[section, period] > _PICK_UP_ABOVE else (later, sooner)

    def _as_decisions(self, solution: MasterSolution) -> Array:
        """Write an integer solution as the decisions of the fault's own model."""
        model = self.attempt.model
        columns = model.columns
        catalogue = self.catalogue
        rounded = np.round(solution.decisions)
        x = np.zeros(len(model.matrix.gain))
        x[columns.closed.at] = np.round(solution.closed)[columns.closed.axis("branch"), columns.closed.axis("period")]
        section_of_zone = np.zeros(len(catalogue.forest.section) + 1, int)
        section_of_zone[model.frame.layouts[-1].zone] = catalogue.forest.section
        live = rounded[self.decisions.live]
        x[columns.live.at] = live[section_of_zone[columns.live.axis("zone")], columns.live.axis("period")]

        is_slack = dict(zip(catalogue.slacks, rounded[self.decisions.is_slack]))
        at_home = {placement.units: list(placement.units) for placement in catalogue.placements}
        for position, placement in enumerate(catalogue.placements):
            sent = [at_home[placement.units].pop(0) for _ in range(int(rounded[self.decisions.sent[position]]))]
            x[columns.connected.where(source=sent, node=placement.node).at] = 1.0
            if is_slack.get(position):
                x[columns.master.where(source=sent[0], node=placement.node).at] = 1.0
        return x


def _is_integer(values: Array) -> bool:
    return bool((np.abs(values - np.round(values)) < _INTEGER_TOLERANCE).all())


def _either_side(bounds: NodeBounds, decision: int, value: float) -> tuple[NodeBounds, NodeBounds]:
    """Return the bounds with a decision below this value, and with it above."""
    high = bounds.high.copy()
    high[decision] = math.floor(value)
    low = bounds.low.copy()
    low[decision] = math.ceil(value)
    return bounds._replace(high=high), bounds._replace(low=low)
