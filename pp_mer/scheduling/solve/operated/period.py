"""One period in the compiled model: switch states, dispatch and served load within the limits of an AC power flow."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.operation.limits import MARGIN
from pp_mer.operation.loads import LoadBlocks
from pp_mer.operation.model import DeliveryModel, Fleet
from pp_mer.operation.network import limit_branches, read_branches
from pp_mer.operation.operator import Operator, compilations
from pp_mer.operation.records import DEAD, NONE
from pp_mer.scheduling.problem import Problem, Resource, waiting

_SLACK_MARGIN = 2e-5  # of a slack's rating: left for what pandapower's losses may differ by
_FILLING_ROUNDS = 10  # with whole loads, so often is the power of a dropped load offered to the next
_MOST_KEPT_NUMBERS = 2e7  # in all the states that are kept for reuse: about 160 MB


class PeriodConditions(NamedTuple):
    """All that bears on a period, but for the switches."""

    period: int
    down: Array  # by outage
    place: Array  # by source: its node, or -1
    battery_mw: Array  # by source: the most that a battery or a tank may give; if negative, what it should charge
    most_share: Array  # by load
    local_mvar: bool = True  # the net's own units may leave their normal reactive power
    weight_factor: Array | float = 1.0  # by load: it changes only which loads are shed first


class PeriodState(NamedTuple):
    """How a period is operated."""

    closed: Array  # by branch
    share: Array  # by load
    power: Array  # by source: complex MVA fed in
    slack: Array  # by source: it holds a microgrid's voltage
    vm_pu: Array  # by node; NaN where it is dead
    holds: bool  # every island keeps its limits


def _normal_mva(source: Resource) -> Array:
    """Return by period what a source feeds when nothing is wrong."""
    if source.q_ratio is not None:
        return source.normal_mw * (1 + 1j * source.q_ratio)
    if source.battery is not None:
        return source.normal_mw + 0j
    return source.normal_mw + 1j * np.clip(source.unit.q_mvar, source.unit.min_q_mvar, source.unit.max_q_mvar)


def _operator(problem: Problem, case: Case) -> Operator:
    """Return an operator whose loads are the problem's, and whose units are its grids, local units and MERs."""
    loads = problem.loads
    critical = np.isin(np.arange(len(loads.node)), loads.part_load[loads.part_critical >= 0])
    blocks = LoadBlocks(problem.network.node[loads.node], loads.p_mw[0] + 1j * loads.q_mvar[0], loads.weight, critical)
    local = [source.unit for source in problem.sources if source.vehicle is None]
    mers = [source.unit for source in problem.sources if source.vehicle is not None]
    limits = replace(case.limits[0], waived=frozenset().union(*(each.waived for each in case.limits)))
    # A plan gives each unit its MW and Mvar, so a gen is one like any other.
    return Operator(
        DeliveryModel(case.power_flow, limits, blocks, local, gens_hold_voltage=False), Fleet(mers), all_load=True
    )


class PeriodModel:
    """Puts the periods of one unreduced problem to the delivered model, and remembers what it has worked out."""

    def __init__(self, problem: Problem, case: Case) -> None:
        self.problem = problem
        self._case = case
        self._operator = _operator(problem, case)
        self._limits = case.limits[0]  # those that the operator has now
        self._priority = self._operator.model.loads.priority
        self._compilations = compilations()

        # All by source of the problem, and by period first where that matters.
        sources = problem.sources
        shape = len(sources), problem.horizon.periods
        self._is_mer = np.array([source.vehicle is not None for source in sources], bool)
        self._unit = len(case.feeder.grids) + np.argsort(np.argsort(self._is_mer, kind="stable"))  # of the operator
        self._has_battery = np.array([source.battery is not None for source in sources], bool)
        self._min_mw = np.array([source.unit.min_p_mw for source in sources], float)
        self._available_mw = np.reshape([source.available_mw for source in sources], shape).T
        self._normal_mva = np.reshape([_normal_mva(source) for source in sources], shape).T
        self._q_control = np.array([source.q_ratio is None for source in sources], bool) & (self._available_mw > 0)

        timeline = case.timeline
        injections = np.hstack([timeline.p_mw, timeline.q_mvar, timeline.normal_mw, timeline.available_mw])
        first: dict[bytes, int] = {}
        # By period: the first with the same demand and supply.
        self.first_alike = [first.setdefault(row.tobytes(), period) for period, row in enumerate(injections)]
        self._known: dict[tuple, PeriodState] = {}
        self._available: dict[bytes, tuple[Array, Array]] = {}
        self._most_known = _MOST_KEPT_NUMBERS / (len(problem.network.node) + 3 * len(problem.loads.node))

    @property
    def was_compiled_now(self) -> bool:
        """Whether numba has had to compile the model since this was made, as it found none in its cache."""
        return compilations() > self._compilations

    def branch_records(self, period: int) -> Array:
        """Return the impedances, shunts and ratings of the problem's branches, as the compiled model has them."""
        electrical = self._case.power_flow.electrical
        branches = read_branches(self._case.feeder, electrical)
        limit_branches(branches, electrical, self._case.limits[period])
        return branches[self.problem.network.branch]

    def available(self, down: Array) -> tuple[Array, Array]:
        """Mark the branches, and the grids, that do not wait for the repair of an outage that is ``down``."""
        key = down.tobytes()
        if key not in self._available:
            outages = self.problem.outages
            self._available[key] = ~waiting(outages.branch_blockers, down), ~waiting(outages.grid_blockers, down)
        return self._available[key]

    def operate(self, conditions: PeriodConditions, start: Array, movable: Array, exchange: bool = True) -> PeriodState:
        """Begin with the branches ``start`` closed, close ties to what is cut off, and serve the most that holds.

        Only ``movable`` branches change. With ``exchange``, open points move for as long as that serves more.
        """
        arrays = (*conditions[1:], start, movable)
        key = self.first_alike[conditions.period], exchange, *(np.asarray(array).tobytes() for array in arrays)
        if key not in self._known:
            if len(self._known) > self._most_known:
                self._known.clear()
            state = self._run(conditions, start, movable, exchange)
            if self.problem.settings.pickup == "whole":
                state = self._with_whole_loads(conditions, state, movable)
            else:
                state = self._with_slacks_at_rating(conditions, state, movable)
            self._known[key] = state
        return self._known[key]

    def _with_slacks_at_rating(self, conditions: PeriodConditions, state: PeriodState, movable: Array) -> PeriodState:
        """Use the margin that the compiled model leaves below the rating of a microgrid's slack, if that holds."""
        if not state.slack.any():
            return state
        most_mw = self._most_mw(conditions)
        at_rating = state.slack & (state.power.real > (1 - 2 * MARGIN) * most_mw)
        if not at_rating.any():
            return state
        raised_mw = at_rating * np.maximum((1 - _SLACK_MARGIN) * most_mw - state.power.real, 0.0)
        fuller = self._run(conditions, state.closed, movable, exchange=False, raised_mw=raised_mw)
        is_same = fuller.holds and np.array_equal(fuller.slack, state.slack)
        return (
            fuller if is_same and (fuller.power.real <= (1 - _SLACK_MARGIN / 2) * most_mw)[at_rating].all() else state
        )

    def _with_whole_loads(self, conditions: PeriodConditions, state: PeriodState, movable: Array) -> PeriodState:
        """Drop the loads that are served in part, and offer their power to others, until none is."""
        rounds = 0
        while (partial := (state.share > 0) & (state.share < 1)).any():
            rounds += 1
            dropped = partial if rounds < _FILLING_ROUNDS else state.share < 1
            conditions = conditions._replace(most_share=np.where(dropped, 0.0, conditions.most_share))
            state = self._run(conditions, state.closed, movable, exchange=False)
        return state

    def _most_mw(self, conditions: PeriodConditions) -> Array:
        available_mw = self._available_mw[conditions.period]
        return np.where(self._has_battery, np.clip(conditions.battery_mw, 0.0, available_mw), available_mw)

    def _set_sources(self, conditions: PeriodConditions, raised_mw: Array | float) -> None:
        period = conditions.period
        min_mw = np.where(self._has_battery, np.clip(conditions.battery_mw, self._min_mw, 0.0), self._min_mw)
        # What a source normally does gives way to any load, so a battery charges only with what is to spare.
        setpoint_mva = np.where(self._has_battery, min_mw, self._normal_mva[period])
        self._operator.set_sources(
            self._unit,
            setpoint_mva=setpoint_mva,
            min_p_mw=min_mw,
            max_p_mw=self._most_mw(conditions) + raised_mw,
            q_control=self._q_control[period] & (self._is_mer | conditions.local_mvar),
            in_service=conditions.place >= 0,
        )
        grid_is_up = self.available(conditions.down)[1]
        self._operator.set_sources(slice(len(grid_is_up)), in_service=grid_is_up)
        place = conditions.place[self._is_mer]
        self._operator.place_mers(np.where(place < 0, NONE, self.problem.network.node[place]))

    def _set_network(self, conditions: PeriodConditions, start: Array, movable: Array) -> None:
        """Set the period's demand and limits, and the switch states to begin with."""
        loads = self.problem.loads
        period = conditions.period
        demand = loads.p_mw[period] + 1j * loads.q_mvar[period]
        self._operator.set_demand(demand * conditions.most_share, self._priority * conditions.weight_factor)
        if self._case.limits[period] is not self._limits:
            self._limits = self._case.limits[period]
            self._operator.set_limits(self._limits)
        closed = self._case.feeder.branches.closed.copy()
        may_move = np.zeros(len(closed), bool)
        closed[self.problem.network.branch] = start
        may_move[self.problem.network.branch] = movable
        self._operator.set_switches(closed, may_move)

    def _run(
        self, conditions: PeriodConditions, start: Array, movable: Array, exchange: bool, raised_mw: Array | float = 0.0
    ) -> PeriodState:
        network = self.problem.network
        self._set_network(conditions, start, movable)
        self._set_sources(conditions, raised_mw)
        breaks = self.problem.outages.branch[conditions.down]
        operated = self._operator.operate(breaks[breaks < len(self._case.feeder.branches)], exchange=exchange)

        live = operated.supply[network.node] != DEAD
        usable, _ = self.available(conditions.down)
        # A switch with no voltage on either side has no reason to be out of its normal state.
        closed = np.where(live[network.ends].any(axis=1), operated.closed[network.branch], network.normal & usable)
        return PeriodState(
            closed=closed,
            share=operated.share * conditions.most_share,
            power=operated.unit_mva[self._unit],
            slack=operated.slack[self._unit],
            vm_pu=operated.vm_pu[network.node],
            holds=operated.holds,
        )
