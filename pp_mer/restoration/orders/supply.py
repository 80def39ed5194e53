"""What is live and what flows in a state on the way to a plan's, reckoned by whole branches as the plan itself is."""

from math import isnan
from typing import NamedTuple

import numpy as np

from pp_mer.ac.operating_point import (
    FIXED,
    REGULATING,
    SLACK,
    OperatingPoint,
    Setpoint,
    grid_source,
    live_branches,
)
from pp_mer.case.case import Case
from pp_mer.case.state import State, UnitSetting
from pp_mer.common.types import Array
from pp_mer.feeder.damage import broken_masks


class Supply(NamedTuple):
    """What reaches each node."""

    closed: Array  # by branch
    cleared: Array  # by branch: taken off at both ends for a fault
    feeding: Array  # by grid connection
    island: Array  # by node
    fed: Array  # by node: the grid reaches it
    live: Array  # by node


def supply_in(case: Case, state: State) -> Supply:
    """Find the islands of a state, and which of them have a source."""
    feeder = case.feeder
    gear = case.switchgear
    is_out = state.down.copy()
    is_out[list(state.isolated)] = True
    branch_out, grid_out = broken_masks(feeder, np.flatnonzero(is_out))
    blocked = feeder.blocked(branch_out)
    cleared = branch_out | (blocked & feeder.active)[feeder.branches.ends].any(axis=1)

    closed = state.in_service[: gear.n_branches] & ~cleared & feeder.active[feeder.branches.ends].all(axis=1)
    closed[gear.switch_link[~state.switch_closed & (gear.switch_link >= 0)]] = False
    feeding = ~grid_out & ~blocked[gear.grid_nodes]
    island = feeder.islands(closed)
    fed = np.isin(island, island[gear.grid_nodes[feeding]])
    formed = np.isin(island, island[[state.running[unit].node for unit in state.formers]])
    return Supply(closed, cleared, feeding, island, fed, fed | formed)


def output_mva(case: Case, period: int, unit: int, setting: UnitSetting | None) -> complex:
    """Return what a unit gives on a live bus if it follows with this setting. With no setpoint, that is its normal output."""
    if setting is None:
        return 0j
    if not isnan(setting.p_mw):
        return complex(setting.p_mw, setting.q_mvar)
    rated = case.index.units[unit]
    p_mw = case.timeline.normal_mw[period, unit]
    return complex(p_mw, rated.q_mvar * p_mw / rated.p_mw if rated.p_mw else rated.q_mvar)


def operating_point(case: Case, state: State, supply: Supply) -> OperatingPoint:
    """Return the live part of the net, for its power flow."""
    index = case.index
    live = supply.live
    available_mw = index.available_mw[state.period]
    sources = [grid_source(grid) for grid, feeds in zip(case.feeder.grids, supply.feeding) if feeds]

    passive_mw = available_mw * state.generation_share * (index.passive & live[index.node])
    for i in np.flatnonzero(passive_mw).tolist():
        unit = index.units[i]
        mvar_per_mw = unit.q_mvar / unit.p_mw if unit.p_mw else 0.0
        sources.append(Setpoint(unit, FIXED, passive_mw[i], passive_mw[i] * mvar_per_mw))

    for i, setting in sorted(state.running.items()):
        unit = index.units[i]._replace(node=setting.node, max_p_mw=available_mw[i])
        mva = output_mva(case, state.period, i, setting)
        if setting.forms:
            sources.append(Setpoint(unit, SLACK, vm_pu=setting.vm_pu))
        elif unit.table == "gen" and isnan(setting.p_mw) and supply.fed[setting.node]:
            sources.append(Setpoint(unit, REGULATING, mva.real, mva.imag, unit.vm_pu))
        elif live[setting.node] and (mva or not index.stationary_battery[i]):
            sources.append(Setpoint(unit, FIXED, mva.real, mva.imag))

    closed, stubs = live_branches(case.feeder, live, supply.closed, supply.cleared)
    p_mw = state.bus_share * case.timeline.p_mw[state.period]
    q_mvar = state.bus_share * case.timeline.q_mvar[state.period]
    return OperatingPoint(np.flatnonzero(live), closed, stubs, p_mw[live], q_mvar[live], sources)
