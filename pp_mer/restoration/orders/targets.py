"""How a plan wants the net to stand in each period."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import nan

import numpy as np

from pp_mer.case.case import Case
from pp_mer.case.state import UnitSetting
from pp_mer.case.steps import SAME_TIME_H
from pp_mer.common.types import Array
from pp_mer.feeder.damage import Damage
from pp_mer.restoration.plan import PlannedPeriod, RestorationPlan

_SAME_OUTPUT_MW = 1e-7  # a unit that is so near its normal output needs no setpoint
_SHARE_DIGITS = 6  # loads whose shares agree so far make one step
_LEAST_SHARE_CHANGE = 1e-4  # less is a solver's rounding, and no step for an operator


@dataclass(frozen=True)
class PlannedDispatch:
    """What is drawn and fed."""

    load_share: Array  # by node; NaN where it does not matter
    generation_share: Array  # the same for the passive units at each node
    settings: dict[int, UnitSetting]  # of the other units that are to be connected


@dataclass(frozen=True)
class TargetState:
    """How the net is to stand in one period."""

    period: int
    time_h: float
    failed: list[int]  # the links that have failed by this time, and are not repaired
    isolated: list[int]  # the same, with those that fail within the period
    switch_closed: Array
    spare_closed: dict[int, bool]  # by link, for the lines that the net has out of service
    live: Array  # by node
    dispatch: PlannedDispatch


def _by_node(case: Case, by_bus: Array, star_value: float | bool) -> Array:
    """Give the star nodes of three-winding transformers, which follow the buses, a value too."""
    return np.pad(by_bus, (0, case.feeder.n_nodes - len(by_bus)), constant_values=star_value)


def _settings(case: Case, period: int, planned: PlannedPeriod, live: Array) -> dict[int, UnitSetting]:
    """Return the setting of each unit that is connected. One that the plan does not run is idle."""
    index = case.index
    node_of = case.feeder.bus.get_loc
    own = np.flatnonzero(~index.passive & ~index.mobile & live[index.node]).tolist()
    settings = {unit: UnitSetting(index.units[unit].node, p_mw=0.0, q_mvar=0.0) for unit in own}
    for mer in planned.mers:
        if mer.state == "connected":
            settings[index.unit_of["mer", mer.mer]] = UnitSetting(node_of(mer.bus), p_mw=0.0, q_mvar=0.0)
    for source in planned.sources:
        if not source.grid and not index.passive[unit := index.unit_of[source.element_type, source.element]]:
            settings[unit] = UnitSetting(node_of(source.bus), source.slack, source.p_mw, source.q_mvar, source.vm_pu)

    # One of the net's own that runs as it normally does needs no setpoint. A gen does, since it would hold a voltage.
    normal_units = case.timeline.units(case.feeder, period) if own else []
    for unit in own:
        setting = settings[unit]
        normal = normal_units[unit]
        is_normal = np.hypot(setting.p_mw - normal.p_mw, setting.q_mvar - normal.q_mvar) <= _SAME_OUTPUT_MW
        if is_normal and not setting.forms and normal.table != "gen":
            settings[unit] = UnitSetting(setting.node)
    return settings


def _generation_share(case: Case, period: int, planned: PlannedPeriod, live: Array) -> Array:
    """Return by node the share of its passive generation that runs; NaN where none could."""
    index = case.index
    available_mw = index.available_mw[period]
    could_run = index.passive & (available_mw > 0) & live[index.node]
    share = np.full(case.feeder.n_nodes, nan)
    share[index.node[could_run]] = 0.0
    for source in planned.sources:
        if not source.grid and could_run[unit := index.unit_of[source.element_type, source.element]]:
            share[index.node[unit]] = source.p_mw / available_mw[unit]
    return share


def _rounded(shares: Array, before: Array) -> Array:
    """Round shares, and give those that are next to 0, to 1 or to what they were before that value."""
    shares = shares.clip(0, 1).round(_SHARE_DIGITS)
    for settled in (before, 0.0, 1.0):
        shares = np.where(np.abs(shares - settled) < _LEAST_SHARE_CHANGE, settled, shares)
    return shares


def target_states(case: Case, damage: Damage, plan: RestorationPlan, out_of_service: Array) -> Iterator[TargetState]:
    """Read each period of a plan. ``out_of_service`` marks, by period, the entries of the damage that it does without."""
    branches = case.feeder.branches
    spare_lines = [line for line in branches.of("line").tolist() if not branches.present[line]]
    has_demand = case.timeline.has_demand
    load_share = generation_share = np.ones(case.feeder.n_nodes)
    for period, planned in enumerate(plan.periods):
        time_h = period * plan.period_h
        live = _by_node(case, planned.supply != "dead", False)
        served_share = np.where(live & has_demand, _by_node(case, planned.served_share, nan), nan)
        load_share = _rounded(served_share, load_share)
        generation_share = _rounded(_generation_share(case, period, planned, live), generation_share)
        yield TargetState(
            period=period,
            time_h=time_h,
            failed=damage.broken[out_of_service[period] & (damage.failed_h <= time_h + SAME_TIME_H)].tolist(),
            isolated=damage.broken[out_of_service[period]].tolist(),
            switch_closed=planned.switch_closed,
            spare_closed={line: planned.closed[line] for line in spare_lines},
            live=live,
            dispatch=PlannedDispatch(load_share, generation_share, _settings(case, period, planned, live)),
        )
