"""Brings output and load to a dispatch, with the switches as they stand."""

from collections import defaultdict
from math import isnan

import numpy as np

from pp_mer.case.state import UnitSetting
from pp_mer.case.steps import LOAD_ACTIONS
from pp_mer.common.types import Array
from pp_mer.restoration.orders.step_log import StepLog
from pp_mer.restoration.orders.supply import output_mva
from pp_mer.restoration.orders.targets import PlannedDispatch

# Smaller changes get no step. They are so far within the replay's tolerance that a day of them empties no battery.
_LEAST_CHANGE = 5e-5  # of a unit's rating
_LEAST_VM_CHANGE_PU = 2e-5
_SETPOINT_DIGITS = 6  # batteries whose MW and Mvar agree so far make one step


def redispatch(log: StepLog, nodes: Array, wanted: PlannedDispatch) -> None:
    """Go island by island. Load is shed before the units change, and picked up after."""
    for part in np.unique(log.supply.island[nodes]):
        inside = nodes & (log.supply.island == part)
        _set_shares(log, "shed", inside, wanted)
        _set_shares(log, "curtail", inside, wanted)
        _set_units(log, inside, wanted)
        _disconnect_leaving_mers(log, inside, wanted)
        _set_shares(log, "release", inside, wanted)
        _set_shares(log, "pick up", inside, wanted)


def _set_shares(log: StepLog, action: str, nodes: Array, wanted: PlannedDispatch) -> None:
    """Move the nodes whose load or generation moves in the action's direction, with one step for each share."""
    now = log.shares(action)
    shares = wanted.load_share if action in LOAD_ACTIONS else wanted.generation_share
    moving = nodes & (shares < now if action in ("shed", "curtail") else shares > now)
    for share in np.unique(shares[moving])[::-1].tolist():
        log.set_share(action, np.flatnonzero(moving & (shares == share)), share, matters=~np.isnan(shares))


def _needs_step(log: StepLog, unit: int, wanted: UnitSetting) -> bool:
    """Tell whether a unit does not yet run as wanted."""
    rated = log.case.index.units[unit]
    now = log.state.running.get(unit)
    if now is None and rated.table == "mer":
        return True
    if now is not None and now.forms:
        return abs(now.vm_pu - wanted.vm_pu) > _LEAST_VM_CHANGE_PU
    if now is not None and rated.table == "gen" and isnan(now.p_mw):
        return True  # left to itself it holds a voltage, whereas the plan gives it Mvar
    change = _change_mva(log, unit, wanted)
    return max(abs(change.real), abs(change.imag)) > _LEAST_CHANGE * rated.max_p_mw


def _change_mva(log: StepLog, unit: int, wanted: UnitSetting) -> complex:
    return output_mva(log.case, log.state.period, unit, wanted) - log.output_mva(unit)


def _set_units(log: StepLog, nodes: Array, wanted: PlannedDispatch) -> None:
    """Connect and set the units, from the one whose MW rise most to the one whose MW fall most."""
    settings = wanted.settings
    changing = [unit for unit, setting in settings.items() if nodes[setting.node] and _needs_step(log, unit, setting)]
    changing.sort(key=lambda unit: -_change_mva(log, unit, settings[unit]).real)
    for units in _with_one_setpoint(log, changing, wanted):
        setting = settings[units[0]]
        if len(units) > 1:
            log.set_batteries(units, setting.p_mw, setting.q_mvar)
        else:
            log.run(units[0], setting)


def _disconnect_leaving_mers(log: StepLog, nodes: Array, wanted: PlannedDispatch) -> None:
    for unit, setting in list(log.state.running.items()):
        if nodes[setting.node] and log.case.index.mobile[unit] and unit not in wanted.settings:
            log.disconnect(unit)


def _with_one_setpoint(log: StepLog, units: list[int], wanted: PlannedDispatch) -> list[list[int]]:
    """Group the stationary batteries that one step can set. Each other unit is a group of its own."""
    node = log.case.index.node
    batteries = log.following_batteries()
    at_node = np.bincount(node[batteries], minlength=log.case.feeder.n_nodes)
    alone_at_their_bus = {unit for unit in batteries if at_node[node[unit]] == 1}  # such a step sets all at a bus
    groups: dict[bytes | int, list[int]] = defaultdict(list)
    for unit in units:
        setting = wanted.settings[unit]
        setpoint = np.round([setting.p_mw, setting.q_mvar], _SETPOINT_DIGITS) + 0.0  # which makes 0 of -0
        groups[setpoint.tobytes() if unit in alone_at_their_bus else unit].append(unit)
    return list(groups.values())
