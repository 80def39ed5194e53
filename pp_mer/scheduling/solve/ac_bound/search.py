"""The master and the islands take turns until the bound is near enough to the best plan, or no longer falls."""

import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.solver import Solution
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import waiting
from pp_mer.scheduling.solve.ac_bound.cuts import GIVEN, Cut
from pp_mer.scheduling.solve.ac_bound.folding import IslandGraph, fold
from pp_mer.scheduling.solve.ac_bound.island import IslandRelaxation
from pp_mer.scheduling.solve.ac_bound.master import RoutingMaster
from pp_mer.scheduling.solve.ac_bound.switchings import Switchings
from pp_mer.scheduling.solve.operated.period import PeriodModel

logger = logging.getLogger(__name__)

_MOST_BRANCHES = 1500  # of an island that gets cuts; a larger one's program takes minutes
_LINEAR_ROUNDS = 3  # with the routes relaxed. They are quick, and their cuts spare the integer rounds
_MOST_ROUNDS = 30
_MOST_NODES = 100  # of one solve of the master, so that it ends even with no time limit
_MASTER_TIME = 0.4  # of what is left, for one solve of the master
_CUT_TIME = 0.8  # of what is left, for one round of cuts. They count only once the master is solved again
_MASTER_GAP = 0.15  # of the allowed gap
_PROGRESS = 0.02  # of the distance between plan and bound: a round that gains less is the last
_LEAST_CUT_DEPTH = 0.01  # of the allowed gap
_LEAST_TREE_GAIN = 0.05  # of the allowed gap: what branching must promise in one period
_TREE_GAP = 0.04  # of the allowed gap


class BoundSearch:
    """A bound on the weighted MWh that any plan serves in AC."""

    def __init__(
        self, master: RoutingMaster, model: PeriodModel, plan: Plan, served: float, allowed_gap: float
    ) -> None:
        """The bound is sought down to ``served`` plus ``allowed_gap``. A good ``plan`` shows where no cut is due."""
        self._master = master
        self._model = model
        self._problem = model.problem
        self._plan = plan
        self._served = served
        self._allowed_gap = allowed_gap
        self._relaxations: dict[tuple, IslandRelaxation] = {}
        self._switchings: dict[tuple, Switchings] = {}
        self._alike = defaultdict(list)  # the positions of the islands that share a relaxation, and its cuts
        for position, island in enumerate(self._master.islands):
            if self._can_relax(island):
                self._alike[self._key(island)].append(position)
        self._solved: dict[tuple, list[tuple[Array, float]]] = defaultdict(list)  # inputs, and what they serve

    @property
    def _target(self) -> float:
        return self._served + self._allowed_gap

    def _key(self, island: IslandGraph) -> tuple:
        return self._model.first_alike[island.period], island.nodes[0], island.branches.tobytes(), *island.grids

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

    def run(self, clock: Clock, known: float, try_routes: Callable[[Array, Array], tuple[Plan, float]]) -> float:
        """Lower the bound until it will do, or the cuts or the time run out, or it has no hope to beat a ``known`` one.

        ``try_routes`` gets the master's integer routes, and returns the best plan so far with the MWh that it serves.
        """
        clock.enter_stage("Bounding what can be served in AC")
        bound = math.inf
        for round_number in range(_MOST_ROUNDS):
            is_linear = round_number < _LINEAR_ROUNDS
            is_hopeless = not is_linear and bound - known > known - self._served
            if clock.is_up() or is_hopeless:
                break
            found = self._solve_master(clock, is_linear, self._target)
            if found.x is not None and not is_linear and found.bound > self._target and not clock.is_up():
                self._plan, self._served = try_routes(*self._master.routes_in(found.x))
            gap_before = bound - self._served
            bound = min(bound, found.bound)
            logger.info("No plan serves more than %.6g in AC; the best serves %.6g", bound, self._served)
            has_stalled = round_number > _LINEAR_ROUNDS and bound - self._served > (1 - _PROGRESS) * gap_before
            if found.x is None or bound <= self._target or has_stalled:
                break
            cut_time = clock.part(_CUT_TIME)
            is_cut_off = self._add_cuts(found.x, cut_time)
            if not is_linear:
                is_cut_off |= self._add_radial_cuts(found.x, cut_time)
                if not is_cut_off:
                    break
        return bound

    def _solve_master(self, clock: Clock, is_linear: bool, target: float) -> Solution:
        program = self._master.program
        if is_linear:
            return program.solve_linear(clock.left_s)

        def may_stop(_: float, bound: float) -> bool:
            clock.tell()
            return clock.interrupted or bound <= target

        gap = _MASTER_GAP * self._allowed_gap
        return program.solve_integer(_MASTER_TIME * clock.left_s, gap=gap, nodes=_MOST_NODES, may_stop=may_stop)

    def _add_cuts(self, x: Array, clock: Clock) -> bool:
        """Cut off a solution of the master where an island serves too much, and tell whether any does."""
        master = self._master
        is_cut_off = False
        for key, positions in self._alike.items():
            cuts: list[Cut] = []
            for position in reversed(positions):  # the last has the most MERs, so its cut tends to suit the others
                inputs = master.inputs_in(position, x)
                served = master.served_in(position, x) - _LEAST_CUT_DEPTH * self._allowed_gap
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
        if not np.isin(self._plan.place[island.period], island.ports).any():  # it feeds in nothing here
            known.append((np.zeros_like(inputs), self._served_by_plan(position)))
        return served <= 0 or any(value >= served and (less <= inputs + 1e-9).all() for less, value in known)

    def _served_by_plan(self, position: int) -> float:
        island = self._master.islands[position]
        inside = np.isin(self._problem.loads.node, island.nodes)
        return float((self._problem.weighted_mwh * self._plan.share)[island.period, inside].sum())

    def _relaxation(self, key: tuple) -> IslandRelaxation:
        if key not in self._relaxations:
            island = self._master.islands[self._alike[key][0]]
            records = self._model.branch_records(island.period)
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
        branching_level = served - _LEAST_TREE_GAIN * self._allowed_gap
        totals = inputs[GIVEN].sum(axis=1)
        plan = self._plan
        planned_mw = plan.p_mw[island.period, np.isin(plan.place[island.period], island.ports)].clip(min=0.0).sum()
        if clock.is_up() or (self._served_by_plan(position) >= branching_level and planned_mw <= totals[0]):
            return False
        if key not in self._switchings:
            self._switchings[key] = Switchings(self._relaxation(key))
        switchings = self._switchings[key]

        # The plan's switching is likely near the best. So it sets the prices, and the level that no cut can get below.
        reach = master.reach(position)
        as_planned = switchings.served_with(plan.closed[island.period], reach._replace(totals=totals), clock)
        if as_planned is None or as_planned[0] >= branching_level:
            return False
        reached, prices = as_planned
        switchings.search(prices, reach, reached - prices @ totals, _TREE_GAP * self._allowed_gap, clock)
        is_cut_off = False
        for other in self._alike[key]:
            if (cut := switchings.cut(prices, master.reach(other))) is not None:
                master.add_cut(other, cut)
                is_cut_off |= other == position and cut.at(inputs) < served - _LEAST_CUT_DEPTH * self._allowed_gap
        return is_cut_off
