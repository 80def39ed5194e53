"""The master and the islands take turns until the bound is near enough to the best plan, or no longer falls."""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.clock import Clock
from pp_mer.scheduling.problem import waiting
from pp_mer.scheduling.solve.ac_bound.cuts import GIVEN, Cut
from pp_mer.scheduling.solve.ac_bound.folding import IslandGraph, fold
from pp_mer.scheduling.solve.ac_bound.island import IslandRelaxation
from pp_mer.scheduling.solve.ac_bound.master import RoutingMaster
from pp_mer.scheduling.solve.ac_bound.switchings import Switchings
from pp_mer.scheduling.solve.operated.search import OperatedSearch

logger = logging.getLogger(__name__)

_MOST_BRANCHES = 1500  # of an island that gets cuts; a larger one's program takes minutes
_LINEAR_ROUNDS = 3  # with the routes relaxed. They are quick, and their cuts spare the integer rounds
_MOST_ROUNDS = 30
_MOST_NODES = 100  # of one solve of the master, so that it ends even with no time limit
_MASTER_TIME = 0.4  # of what is left, for one solve of the master
_CUT_TIME = 0.8  # of what is left, for one round of cuts. They count only once the master is solved again
_MASTER_GAP = 0.15  # of the slack
_PROGRESS = 0.02  # of the distance between plan and bound: a round that gains less is the last
_WORTH_A_CUT = 0.01  # of the slack
_WORTH_A_TREE = 0.05  # of the slack: what branching must promise in one period
_TREE_GAP = 0.04  # of the slack


class BoundSearch:
    """A bound on the weighted MWh that any plan serves in AC. The master's routes are offered to the plans' search."""

    def __init__(self, plans: OperatedSearch, slack: Callable[[], float]) -> None:
        """``slack`` gives the weighted MWh by which the best plan may stay below the bound."""
        self._plans = plans
        self._slack = slack
        problem = self._problem = plans.problem
        # The master leaves out the last periods, in which a plan already serves all.
        periods = int(np.flatnonzero((plans.best.plan.share < 1).any(axis=1)).max(initial=0)) + 1
        self._left_out = float(np.maximum(problem.weighted_mwh[periods:], 0.0).sum())
        self._master = RoutingMaster(problem, periods)
        self._relaxations: dict[tuple, IslandRelaxation] = {}
        self._switchings: dict[tuple, Switchings] = {}
        self._alike = defaultdict(list)  # the positions of the islands that share a relaxation, and its cuts
        for position, island in enumerate(self._master.islands):
            if self._can_relax(island):
                self._alike[self._key(island)].append(position)
        self._solved: dict[tuple, list[tuple[Array, float]]] = defaultdict(list)  # inputs, and what they serve
        self._followed: set[bytes] = set()
        self.bound = float(np.maximum(problem.weighted_mwh, 0.0).sum())
        self._offer(self._master.program.solve_linear().bound)

    def _key(self, island: IslandGraph) -> tuple:
        return self._plans.model.first_alike[island.period], island.nodes[0], island.branches.tobytes(), *island.grids

    def _can_relax(self, island: IslandGraph) -> bool:
        """Tell whether an island is small enough, and whether its grids and its loops are there whatever the crews do."""
        outages = self._problem.outages
        if outages.crews is not None:
            crew_job = np.isin(np.arange(len(outages.branch)), outages.crews.jobs)
            if waiting(outages.grid_blockers, crew_job)[island.grids].any():
                return False
        if self._problem.network.has_xward[island.nodes].any():  # the relaxation cannot hold a voltage
            return False
        uncertain_loop = (self._problem.network.on_loop[island.branches] & island.may_open).any()
        return 0 < len(island.branches) <= _MOST_BRANCHES and not uncertain_loop

    @property
    def _target(self) -> float:
        """The bound that would do."""
        return self._plans.served + self._slack()

    def _offer(self, master_bound: float) -> None:
        if master_bound + self._left_out < self.bound:
            self.bound = master_bound + self._left_out
            logger.info("No plan serves more than %.6g in AC; the best serves %.6g", self.bound, self._plans.served)

    def tighten(self, clock: Clock, known: float = math.inf) -> None:
        """Lower the bound until it will do, or the cuts or the time run out, or it has no hope to beat a ``known`` one."""
        clock.enter_stage("Bounding what can be served in AC")
        program = self._master.program

        def may_stop(_: float, bound: float) -> bool:
            clock.tell()
            return clock.interrupted or bound <= self._target - self._left_out

        for round_number in range(_MOST_ROUNDS):
            if self.bound <= self._target or clock.is_up():
                return
            is_linear = round_number < _LINEAR_ROUNDS
            if not is_linear and self.bound - known > known - self._plans.served:
                return
            if is_linear:
                found = program.solve_linear(clock.left_s)
            else:
                gap = _MASTER_GAP * self._slack()
                seconds = _MASTER_TIME * clock.left_s
                found = program.solve_integer(seconds, gap=gap, nodes=_MOST_NODES, may_stop=may_stop)
            distance = self.bound - self._plans.served
            self._offer(found.bound)
            if found.x is None or self.bound <= self._target:
                return
            if not is_linear:
                self._follow(found.x, clock)
                if round_number > _LINEAR_ROUNDS and self.bound - self._plans.served > (1 - _PROGRESS) * distance:
                    return
            cut_time = clock.part(_CUT_TIME)
            is_cut_off = self._add_cuts(found.x, cut_time)
            if not is_linear:
                is_cut_off |= self._add_radial_cuts(found.x, cut_time)
            if not is_cut_off and not is_linear:
                return

    def _follow(self, x: Array, clock: Clock) -> None:
        place, p_mw, share = self._master.decisions_in(x)
        if place.tobytes() not in self._followed:
            self._followed.add(place.tobytes())
            self._plans.follow(clock, place, p_mw, share)

    def _add_cuts(self, x: Array, clock: Clock) -> bool:
        """Cut off a solution of the master where an island serves too much, and tell whether any does."""
        master = self._master
        is_cut_off = False
        for key, positions in self._alike.items():
            cuts: list[Cut] = []
            for position in reversed(positions):  # the last has the most MERs, so its cut tends to suit the others
                inputs = master.inputs_in(position, x)
                served = master.served_in(position, x) - _WORTH_A_CUT * self._slack()
                is_settled = any(cut.at(inputs) < served for cut in cuts) or self._can_serve(position, inputs, served)
                if not is_settled and not clock.is_up():
                    cut = self._cut_at(key, inputs, clock)
                    if cut is not None and cut.at(inputs) < served:
                        cuts.append(cut)
            for position, cut in itertools.product(positions, cuts):
                master.add_cut(position, cut)
            is_cut_off |= bool(cuts)
        return is_cut_off

    def _can_serve(self, position: int, inputs: Array, served: float) -> bool:
        """Tell whether an island is known to serve so much with no more than these inputs, so that no cut is due."""
        island = self._master.islands[position]
        known = list(self._solved[self._key(island)])
        if not np.isin(self._plans.best.plan.place[island.period], island.ports).any():  # it feeds in nothing here
            known.append((np.zeros_like(inputs), self._served_by_plan(position)))
        return served <= 0 or any(value >= served and (less <= inputs + 1e-9).all() for less, value in known)

    def _served_by_plan(self, position: int) -> float:
        island = self._master.islands[position]
        inside = np.isin(self._problem.loads.node, island.nodes)
        return float((self._problem.weighted_mwh * self._plans.best.plan.share)[island.period, inside].sum())

    def _relaxation(self, key: tuple) -> IslandRelaxation:
        if key not in self._relaxations:
            island = self._master.islands[self._alike[key][0]]
            records = self._plans.model.branch_records(island.period)
            self._relaxations[key] = IslandRelaxation(self._problem, fold(self._problem, island, records), records)
        return self._relaxations[key]

    def _cut_at(self, key: tuple, inputs: Array, clock: Clock) -> Cut | None:
        cut = self._relaxation(key).cut_at(inputs, clock)
        if cut is not None:
            self._solved[key].append((inputs, cut.at(inputs)))
        return cut

    # Cuts that hold for radial switching only

    def _has_choice(self, position: int) -> bool:
        """Tell whether a grid can reach some node of an island in more than one way."""
        island = self._master.islands[position]
        return bool(island.grids) and len(island.branches) + len(island.grids) > len(island.nodes)

    def _add_radial_cuts(self, x: Array, clock: Clock) -> bool:
        """Branch on the switching of the islands that serve most beyond the plan. Tell whether any is cut off."""
        master = self._master
        beyond_plan = {
            key: sum(max(master.served_in(position, x) - self._served_by_plan(position), 0.0) for position in positions)
            for key, positions in self._alike.items()
            if self._has_choice(positions[0])
        }
        is_cut_off = False
        for key in sorted(beyond_plan, key=lambda key: -beyond_plan[key]):
            # One cut for each is enough for a round. That of the last period tends to suit the others.
            is_cut_off |= any(self._add_radial_cut(key, position, x, clock) for position in reversed(self._alike[key]))
        return is_cut_off

    def _add_radial_cut(self, key: tuple, position: int, x: Array, clock: Clock) -> bool:
        """Cut off what one island serves in a solution of the master, if no switching can. Tell whether it is."""
        master = self._master
        island = master.islands[position]
        inputs = master.inputs_in(position, x)
        served = master.served_in(position, x)
        worth_a_tree = served - _WORTH_A_TREE * self._slack()
        totals = inputs[GIVEN].sum(axis=1)
        plan = self._plans.best.plan
        planned_mw = plan.p_mw[island.period, np.isin(plan.place[island.period], island.ports)].clip(min=0.0).sum()
        if clock.is_up() or (self._served_by_plan(position) >= worth_a_tree and planned_mw <= totals[0]):
            return False
        if key not in self._switchings:
            self._switchings[key] = Switchings(self._relaxation(key))
        switchings = self._switchings[key]

        # The plan's switching is likely near the best. So it sets the prices, and the level that no cut can get below.
        reach = master.reach(position)
        as_planned = switchings.served_with(plan.closed[island.period], reach._replace(totals=totals), clock)
        if as_planned is None or as_planned[0] >= worth_a_tree:
            return False
        reached, prices = as_planned
        switchings.search(prices, reach, reached - prices @ totals, _TREE_GAP * self._slack(), clock)
        self._plans.try_switchings(clock, island.period, island.branches, switchings.proposals)
        switchings.proposals.clear()
        is_cut_off = False
        for other in self._alike[key]:
            if (cut := switchings.cut(prices, master.reach(other))) is not None:
                master.add_cut(other, cut)
                is_cut_off |= other == position and cut.at(inputs) < served - _WORTH_A_CUT * self._slack()
        return is_cut_off
