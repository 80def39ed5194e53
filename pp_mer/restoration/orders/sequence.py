"""The steps from the state of one period to that of the next, in one fixed sequence that breaks before it makes.

A dark section is set to the plan before it is energised, so that the closing, or the start of its unit, leads straight
to the plan's own state. That state holds in AC.
"""

from collections.abc import Iterable

import numpy as np

from pp_mer.case.case import Case
from pp_mer.case.state import State, UnitSetting, normal_state
from pp_mer.case.steps import Step
from pp_mer.common.types import Array
from pp_mer.feeder.damage import Damage
from pp_mer.restoration.orders.redispatch import redispatch
from pp_mer.restoration.orders.simultaneous import with_simultaneous_marked
from pp_mer.restoration.orders.step_log import StepLog
from pp_mer.restoration.orders.targets import PlannedDispatch, TargetState, target_states
from pp_mer.restoration.plan import RestorationPlan


def ideal_order(case: Case, damage: Damage, plan: RestorationPlan, out_of_service: Array) -> list[Step]:
    """Write the steps that act on the net. ``out_of_service`` marks, by period, the damage that the plan does without."""
    state = normal_state(case)
    logs = []
    for target in target_states(case, damage, plan, out_of_service):
        log = StepLog(case, _at_start_of(target, state), target.time_h)
        _break(log, target)
        _make(log, target)
        logs.append(log)
        state = log.state
    return with_simultaneous_marked(case, logs)


def _at_start_of(target: TargetState, before: State) -> State:
    """Move a state on to the demand and the faults of the next period."""
    state = before.copy()
    state.period = target.period
    state.down[:] = False
    state.down[target.failed] = True
    return state


def _break(log: StepLog, target: TargetState) -> None:
    """Take away all that must go."""
    _isolate(log, target.failed)
    _stop_formers(log, target)
    _clear_stations(log, target)
    _isolate(log, target.isolated)
    for step in _openings(log, target):
        log.switch(step)
    _disconnect_dark_mers(log, target)


def _make(log: StepLog, target: TargetState) -> None:
    """Bring power: first from the sources that are live, and then one new island after the other."""
    wanted = target.dispatch
    energising = _close_in_the_dark(log, target)
    # The grid's side gets ready for the load to come. An island cannot, since its output must match its load.
    redispatch(log, log.supply.fed | (log.supply.live & ~_islands_at(log, energising)), wanted)
    _prepare_dark_sections(log, target)
    for step in energising:
        log.switch(step)
    redispatch(log, log.supply.live, wanted)

    for unit, setting in wanted.settings.items():
        if setting.forms and unit not in log.state.formers:
            log.run(unit, setting)
            redispatch(log, log.supply.island == log.supply.island[setting.node], wanted)
    for unit, setting in wanted.settings.items():
        if log.case.index.mobile[unit] and unit not in log.state.running:  # it stands by at a dark bus
            log.run(unit, setting)


# Links and switches


def _link_steps(log: StepLog, action: str, links: Iterable[int]) -> list[Step]:
    return [Step(log.time_h, action, *log.case.switchgear.link_keys[link]) for link in links]


def _switch_steps(log: StepLog, action: str, switches: Array) -> list[Step]:
    return [Step(log.time_h, action, "switch", label) for label in log.case.switchgear.switches[switches]]


def _isolate(log: StepLog, links: list[int]) -> None:
    for step in _link_steps(log, "isolate", [link for link in dict.fromkeys(links) if link not in log.state.isolated]):
        log.switch(step)


def _openings(log: StepLog, target: TargetState) -> list[Step]:
    spares = [link for link, closed in target.spare_closed.items() if log.state.in_service[link] and not closed]
    switches = log.state.switch_closed & ~target.switch_closed
    return _link_steps(log, "open", spares) + _switch_steps(log, "open", switches)


def _closings(log: StepLog, target: TargetState) -> list[Step]:
    gear = log.case.switchgear
    repaired = sorted(log.state.isolated.difference(target.isolated))
    spares = [link for link, closed in target.spare_closed.items() if closed and not log.state.in_service[link]]
    switches = np.flatnonzero(~log.state.switch_closed & target.switch_closed)
    # A branch that is open at both ends closes at its dead end first, so that it draws no charging current meanwhile.
    at_live_end = log.supply.live[gear.ends[gear.switch_link[switches], gear.switch_side[switches]]]
    switches = switches[np.argsort(at_live_end, kind="stable")]
    return [
        *_link_steps(log, "return", repaired),
        *_switch_steps(log, "close", switches),
        *_link_steps(log, "close", spares),
    ]


def _close_in_the_dark(log: StepLog, target: TargetState) -> list[Step]:
    """Make the closings that energise no bus, and return the others."""
    energising = []
    for step in _closings(log, target):
        if np.array_equal(log.supply_after(step).live, log.supply.live):
            log.switch(step)
        else:
            energising.append(step)
    return energising


def _islands_at(log: StepLog, steps: list[Step]) -> Array:
    """Mark the nodes of the islands on both sides of the links that these steps operate."""
    gear = log.case.switchgear
    links = [gear.link_of(step.element_type, step.element) for step in steps]
    return np.isin(log.supply.island, log.supply.island[gear.ends[links]])


# Units


def _stays(log: StepLog, target: TargetState, unit: int) -> bool:
    """Tell whether a unit is connected where the target has it, and in the same mode."""
    now = log.state.running.get(unit)
    wanted = target.dispatch.settings.get(unit)
    return now is not None and wanted is not None and (now.node, now.forms) == (wanted.node, wanted.forms)


def _stop_formers(log: StepLog, target: TargetState) -> None:
    """Shut down each island that gets another source. The unit that forms goes first: it could not carry all alone."""
    for unit in log.state.formers:
        if not _stays(log, target, unit):
            log.disconnect(unit)


def _clear_stations(log: StepLog, target: TargetState) -> None:
    """Disconnect the MERs that move to another bus at once, and those that leave a bus which another unit needs."""
    settings = target.dispatch.settings
    needed = {setting.node for unit, setting in settings.items() if not _stays(log, target, unit)}
    for unit, setting in list(log.state.running.items()):
        must_go = settings[unit].node != setting.node if unit in settings else setting.node in needed
        if log.case.index.mobile[unit] and must_go:
            log.disconnect(unit)


def _disconnect_dark_mers(log: StepLog, target: TargetState) -> None:
    """Disconnect the MERs on dark buses, so that none starts by itself when power is back. An idle one may stay."""
    for unit, setting in list(log.state.running.items()):
        is_dark = log.case.index.mobile[unit] and not log.supply.live[setting.node]
        if is_dark and (log.output_mva(unit) or not _stays(log, target, unit)):
            log.disconnect(unit)


# Dark sections


def _prepare_dark_sections(log: StepLog, target: TargetState) -> None:
    """Set each section that is about to be energised to the plan, or else unload it.

    A MER can synchronise only once its bus is live. So a section that needs the MW of one is energised with no load.
    """
    wanted = target.dispatch
    mobile = log.case.index.mobile
    followers = {unit: setting for unit, setting in wanted.settings.items() if not setting.forms}
    own = {unit: setting for unit, setting in followers.items() if unit in log.state.running and not mobile[unit]}
    standing_by = {unit: setting for unit, setting in log.state.running.items() if mobile[unit]}
    idle = {unit: UnitSetting(setting.node, p_mw=0.0, q_mvar=0.0) for unit, setting in own.items()}
    preset = PlannedDispatch(wanted.load_share, wanted.generation_share, standing_by | own)
    unloaded = PlannedDispatch(0 * wanted.load_share, 0 * wanted.generation_share, standing_by | idle)

    island = log.supply.island
    awaited = [setting.node for unit, setting in followers.items() if unit not in own and setting.p_mw > 0]
    for part in np.unique(island[target.live & ~log.supply.live]):
        redispatch(log, island == part, unloaded if part in island[awaited] else preset)
