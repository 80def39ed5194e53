"""From an AC check to tighter limits on the linear model's variables.

The rule is the same for each quantity. The power flow shows how much *margin* is left to its limit, which is negative
if the limit is broken. The model's variable may then move from its present value by no more than that margin.
"""

import math

import numpy as np

from pp_mer.ac.limits import TOLERANCE
from pp_mer.ac.operating_point import SLACK, Flow
from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.feeder.injections import Unit
from pp_mer.scheduling.plan import StepState
from pp_mer.scheduling.solve.ac_check import CheckedPlan
from pp_mer.scheduling.solve.milp.search import MilpSearch

_ROUNDING = 1e-9  # a margin above minus this is no violation
_STEP_INSIDE = 2e-6  # past a broken limit, so that the solver's tolerance does not break it again
_NEAR_RATING = 0.9  # a rating is watched from this use on; watching all would restrict flows that are far from it
_LEAST_FLOW_SHARE = 0.5  # one round cuts a flow to no less than this for its MVA rating

# Where the model cannot see the cause, a round cuts blindly to these shares. Deeper cuts need fewer rounds, but give
# up more than is needed.
_DIVERGED_LOAD_SHARE = 0.85  # of a period's load, if its power flow does not converge
_LUMPED_GENERATION_SHARE = 0.6  # of a lump's generation, if a voltage inside it is too high
_LUMPED_LOAD_SHARE = 0.999  # of the load that an overloaded branch inside a lump could just carry
_GENERATING_MW = 1e-4  # less generation than this is not the cause of an overvoltage


def tightened_limits(search: MilpSearch, case: Case, checked: CheckedPlan, overshoot: float) -> tuple[Array, Array]:
    """Return the lower and upper limits on the variables that the AC check of the incumbent calls for.

    A broken limit is corrected by the share ``overshoot`` more than it is broken.
    """
    margins = _Margins(search, case, overshoot)
    for step, (state, flow) in enumerate(zip(checked.step_states, checked.flows)):
        if flow is None:
            margins.shed_load(step)
            continue
        margins.limit_voltages(step, state, flow)
        margins.limit_lumped_loads(step, state, flow)
        margins.limit_flows(step, state, flow)
        margins.limit_sources(step, state, flow)
    margins.limit_stored_energy(checked.energy_mwh)
    return margins.low, margins.high


def _source_margin(unit: Unit, p_mw: float, q_mvar: float) -> tuple[Array, Array]:
    """Return how far a source's MW and Mvar may fall, and how far they may rise."""
    power = np.array([p_mw, q_mvar])
    below = power - [unit.min_p_mw, unit.min_q_mvar]
    above = [unit.max_p_mw, unit.max_q_mvar] - power
    if math.hypot(p_mw, q_mvar) > _NEAR_RATING * unit.sn_mva:
        # The larger of the two gives way to the MVA rating.
        larger = int(abs(q_mvar) > abs(p_mw))
        margin = math.sqrt(max(unit.sn_mva**2 - power[1 - larger] ** 2, 0.0)) - abs(power[larger])
        outward = above if power[larger] > 0 else below
        outward[larger] = min(outward[larger], margin)
    return below, above


def _rating_margin(size: Array, loading: Array) -> Array:
    """Return by how much the branches' MW (first row of ``size``) and Mvar (second) may grow within their MVA ratings.

    ``loading`` is the share of each rating that is used in AC. Only the larger of a branch's two flows gives way.
    """
    mw, mvar = size
    allowed_mva = np.hypot(mw, mvar) / np.maximum(loading, 1e-9)
    other = np.array([mvar, mw])
    allowed = np.sqrt(np.maximum(allowed_mva**2 - other**2, (_LEAST_FLOW_SHARE * size) ** 2))
    is_larger = np.array([mw >= mvar, mw < mvar])
    return np.where(is_larger, allowed - size, np.inf)


class _Margins:
    """A copy of a search's limits, which its methods tighten around the incumbent."""

    def __init__(self, search: MilpSearch, case: Case, overshoot: float) -> None:
        assert search.best.x is not None
        self.low = search.low.copy()
        self.high = search.high.copy()
        self._x = search.best.x
        self._problem = search.problem
        self._network = search.problem.network
        self._case = case
        self._overshoot = overshoot

        # Each variable's columns by its axes; -1 where it has none.
        columns = search.columns
        steps = len(self._problem.horizon.chance)
        sources = len(self._problem.sources)
        nodes = len(self._network.node)
        self._v_squared = columns.v_squared.positions(node=nodes, step=steps)
        self._energy_mwh = columns.energy_mwh.positions(source=sources, step=steps)
        self._share = columns.share.positions(load=len(self._problem.loads.node), period=self._problem.horizon.periods)
        self._p_mw = columns.p_mw.positions(branch=len(self._network.branch), step=steps)
        self._q_mvar = columns.q_mvar.positions(branch=len(self._network.branch), step=steps)
        self._grid_mw = columns.grid_mw.positions(grid=len(self._network.grids), step=steps)
        self._grid_mvar = columns.grid_mvar.positions(grid=len(self._network.grids), step=steps)
        self._output_mw = columns.output_mw.positions(source=sources, node=nodes, step=steps)
        self._charge_mw = columns.charge_mw.positions(source=sources, node=nodes, step=steps)
        self._give_mvar = columns.give_mvar.positions(source=sources, node=nodes, step=steps)
        self._take_mvar = columns.take_mvar.positions(source=sources, node=nodes, step=steps)

    def shed_load(self, step: int) -> None:
        """Serve less of every load in a step's period."""
        self._cap(self._share[:, step // self._problem.horizon.states], _DIVERGED_LOAD_SHARE)

    def limit_voltages(self, step: int, state: StepState, flow: Flow) -> None:
        """Give each node of the model the least voltage margin of the buses that it stands for."""
        network = self._network
        limits = self._case.limits[step]
        buses = state.state.nodes
        anchor = network.anchor[buses]
        bus_below = flow.vm_pu**2 - limits.min_vm[buses] ** 2
        bus_above = limits.max_vm[buses] ** 2 - flow.vm_pu**2

        # The model does not see that generation inside a lump raises the voltage there, so curtail that instead.
        is_lumped = network.node[anchor] != buses
        for node in np.unique(anchor[is_lumped & (bus_above < -_ROUNDING)]):
            if self._curtail_passive_units(node, step):
                bus_above[anchor == node] = np.maximum(bus_above[anchor == node], 0.0)

        below = np.full(len(network.node), np.inf)
        above = np.full(len(network.node), np.inf)
        np.minimum.at(below, anchor, bus_below)
        np.minimum.at(above, anchor, bus_above)
        if self._problem.settings.one_master:  # a master's voltage is its set point, and no correction can move it
            held = network.anchor[[source.unit.node for source in state.state.sources if source.mode == SLACK]]
            below[held] = above[held] = np.inf
        self._confine(self._v_squared[:, step], below, above, state.v_shift)

    def _curtail_passive_units(self, node: int, step: int) -> bool:
        """Turn down the units at a node that can only be curtailed, and tell whether they were generating."""
        passive = [source.q_ratio is not None for source in self._problem.sources]
        outputs = self._output_mw[passive, node, step]
        generating = bool(self._x[outputs[outputs >= 0]].sum() > _GENERATING_MW)
        if generating:
            self._cap(outputs, _LUMPED_GENERATION_SHARE)
        return generating

    def limit_lumped_loads(self, step: int, state: StepState, flow: Flow) -> None:
        """Serve less of a lump's load if a branch inside it, which the model does not have, is overloaded."""
        closed = state.state.closed
        loading = (flow.branch / self._case.limits[step].branch[closed]).max(axis=1)
        overloaded = ~np.isin(closed, self._network.branch) & (loading > 1 + TOLERANCE)
        period = step // self._problem.horizon.states
        for branch, worst in zip(closed[overloaded], loading[overloaded]):
            node = self._network.anchor[self._case.feeder.branches.ends[branch, 0]]
            shares = self._share[self._problem.loads.node == node, period]
            self._cap(shares, _LUMPED_LOAD_SHARE / worst ** (1 + self._overshoot))

    def limit_flows(self, step: int, state: StepState, flow: Flow) -> None:
        """Limit the MW and Mvar of the model's branches that are near a rating, in the direction that they flow."""
        closed = state.state.closed
        limits = self._case.limits[step].branch[closed]  # by branch: percent of its rating, MW, Mvar
        loading = flow.branch / limits
        watched = np.isin(closed, self._network.branch) & (loading.max(axis=1) > _NEAR_RATING)
        branches = np.searchsorted(self._network.branch, closed[watched])
        columns = np.array([self._p_mw[branches, step], self._q_mvar[branches, step]])
        planned = self._x[columns]
        margin_in_mw_and_mvar = (limits - flow.branch)[watched, 1:].T
        margin = np.minimum(margin_in_mw_and_mvar, _rating_margin(np.abs(planned), loading[watched, 0]))
        forward = planned >= 0
        self._confine(columns, below=np.where(forward, np.inf, margin), above=np.where(forward, margin, np.inf))

    def limit_sources(self, step: int, state: StepState, flow: Flow) -> None:
        """Keep the grids and the controllable sources within their ratings, with the losses that they cover."""
        for source, owner, (p_mw, q_mvar) in zip(state.state.sources, state.owner, flow.source):
            if owner < 0:
                columns = np.array([self._grid_mw[~owner, step], self._grid_mvar[~owner, step]])
                self._confine(columns, *_source_margin(source.unit, p_mw, q_mvar))
            elif self._problem.sources[owner].q_ratio is None:
                (mw_below, mvar_below), (mw_above, mvar_above) = _source_margin(source.unit, p_mw, q_mvar)
                entry = owner, self._network.anchor[source.unit.node], step
                self._confine_difference(self._output_mw[entry], self._charge_mw[entry], mw_below, mw_above)
                self._confine_difference(self._give_mvar[entry], self._take_mvar[entry], mvar_below, mvar_above)

    def limit_stored_energy(self, energy_mwh: Array) -> None:
        """Keep each battery within its capacity, given its energy in AC by step and source."""
        for i, source in enumerate(self._problem.sources):
            if source.battery is not None:
                below = energy_mwh[:, i] - source.battery.min_mwh
                above = source.battery.max_mwh - energy_mwh[:, i]
                self._confine(self._energy_mwh[i], below, above)

    def _with_overshoot(self, margin: Array | float) -> Array:
        """Return the margin, but somewhat less than that where a limit is broken."""
        broken = np.asarray(margin) < -_ROUNDING
        return np.where(broken, margin * (1 + self._overshoot) - _STEP_INSIDE, np.maximum(margin, 0.0))

    def _confine(self, columns: Array, below: Array, above: Array, shift: Array | float = 0.0) -> None:
        """Let variables fall and rise from their values, plus ``shift``, by no more than this margin."""
        free = (columns >= 0) & (self.low[columns] < self.high[columns])
        value = self._x[columns] + shift
        least = (value - self._with_overshoot(below))[free]
        most = (value + self._with_overshoot(above))[free]
        at = columns[free]
        self.low[at] = np.clip(least, self.low[at], self.high[at])
        self.high[at] = np.clip(most, self.low[at], self.high[at])

    def _confine_difference(self, plus: int, minus: int, below: float, above: float) -> None:
        """Do the same for a quantity that is the column ``plus`` less the column ``minus``; -1 stands for none."""
        value = 0.0
        if plus >= 0:
            value += self._x[plus]
        if minus >= 0:
            value -= self._x[minus]
        least = value - self._with_overshoot(below)
        most = value + self._with_overshoot(above)
        for column, low, high in ((plus, least, most), (minus, -most, -least)):
            if column >= 0:
                self.high[column] = max(min(self.high[column], high), self.low[column])
                self.low[column] = min(max(self.low[column], low), self.high[column])

    def _cap(self, columns: Array, share: float) -> None:
        """Cap variables at a share of their values."""
        at = columns[columns >= 0]
        self.high[at] = np.clip(self._x[at] * share, self.low[at], self.high[at])
