"""What the field has already done: its log made whole, and the point from which the dispatcher goes on."""

from dataclasses import dataclass, replace

import numpy as np

from pp_mer.case.steps import CONTROL_ROOM, FIELD_ACTIONS, SAME_TIME_H, Order, Step
from pp_mer.common.arguments import counted, number
from pp_mer.common.units import clock
from pp_mer.dispatcher.dispatcher import Team
from pp_mer.dispatcher.resume import Midway, Whereabouts, resume
from pp_mer.dispatcher.steps import write_steps
from pp_mer.errors import InputError
from pp_mer.operation.records import NONE
from pp_mer.replay.result import ReplayResult
from pp_mer.restoration.field.incident import FieldIncident

_SAME_MINUTE_H = 1 / 120  # a log that was kept by the clock is no more exact


@dataclass(frozen=True)
class FieldLog:
    """The steps that have begun by ``now_h``, by their start."""

    steps: list[Step]
    now_h: float
    notes: list[str]


def is_same_step(first: Step, second: Step) -> bool:
    """Tell whether two rows stand for one operation."""
    is_alike = first[1:4] == second[1:4] and (first.bus == second.bus or None in (first.bus, second.bus))
    return is_alike and abs(first.effect_h - second.effect_h) <= _SAME_MINUTE_H


def not_among(steps: Order, others: Order) -> list[Step]:
    """Return the steps that the others do not have."""
    return [step for step in steps if not any(is_same_step(step, other) for other in others)]


def by_start(steps: Order) -> list[Step]:
    """Sort steps by their start. Of those that start together, trips come first."""
    return sorted(steps, key=lambda step: (round(step.time_h, 9), step.action != "trip"))


def _check(done: Order, now_h: float) -> None:
    if late := [row for row, step in enumerate(done) if step.time_h > now_h + SAME_TIME_H]:
        raise InputError(
            f"done {counted('row', late)} (counted from 0): it starts after now, {clock(now_h)}. "
            "List only what has begun, or give a later time (now_h, --now)."
        )
    if summary := [row for row, step in enumerate(done) if step.action in ("isolate", "return", "synchronise")]:
        raise InputError(
            f"done {counted('row', summary)} (counted from 0): to go on from a log, it must say which devices moved. "
            "Write open, close, cut, rejoin, earth and unearth in place of isolate, return and synchronise."
        )


def _with_longer_repairs(incident: FieldIncident, steps: Order, now_h: float) -> list[Step]:
    """Let a repair that is under way last as long as ``net.damage`` now says."""
    work_h = dict(zip(incident.damage.row, incident.damage.repair_h))
    return [
        step._replace(end_h=float(np.fmax(step.end_h, step.time_h + work_h.get(step.damage, np.nan))))
        if step.action == "repair" and step.end_h > now_h
        else step
        for step in steps
    ]


def _with_trips(incident: FieldIncident, steps: list[Step], now_h: float) -> list[Step]:
    """Add what protection has done for each fault for which the log has no trip."""
    damage = incident.damage
    for failed_h in np.unique(damage.failed_h[damage.failed_h <= now_h]).tolist():
        if any(step.action == "trip" and abs(step.time_h - failed_h) <= _SAME_MINUTE_H for step in steps):
            continue
        before = [step for step in steps if step.effect_h < failed_h]
        still_sound = replace(damage, failed_h=np.where(damage.failed_h < failed_h, damage.failed_h, np.inf))
        team = _resumed(incident, incident.replay(before, still_sound), before, failed_h)
        written = write_steps(team, damage, team.outcome())
        steps = by_start([*(step for step in written if step.action == "trip" and step.time_h == failed_h), *steps])
    return steps


def _with_breakdowns(incident: FieldIncident, steps: list[Step], now_h: float) -> list[Step]:
    """Let each MER trip now that has been taken out of service while the log has it connected."""
    switched = [step for step in steps if step.element_type == "mer" and step.action not in FIELD_ACTIONS]
    last = {step.element: step for step in switched if step.element in incident.broken_down["mer"]}
    trips = [
        Step(now_h, "trip", "mer", label, end_h=now_h, crew=CONTROL_ROOM)
        for label, step in last.items()
        if step.action in ("connect", "set")
    ]
    return steps + trips


def read_field_log(incident: FieldIncident, done: Order, now_h: float | None, in_hand: Order) -> FieldLog:
    """Complete a log of done steps. By default, now is when the last of its operations ended."""
    if now_h is None:
        now_h = max(
            (step.time_h if step.action in ("drive", "repair") else step.effect_h for step in done), default=0.0
        )
    now_h = number("now_h", now_h)
    _check(done, now_h)
    steps = list(done)
    notes = []
    # A log that keeps to the order in hand may list only what has ended.
    unlisted = not_among([step for step in in_hand if step.time_h < now_h - SAME_TIME_H], done)
    if unlisted and not not_among(done, in_hand) and all(step.effect_h > now_h for step in unlisted):
        steps += unlisted
        notes.append(f"Steps of the last order that should be under way ({len(unlisted)}) are taken to be so.")
    steps = _with_longer_repairs(incident, by_start(steps), now_h)
    return FieldLog(_with_breakdowns(incident, _with_trips(incident, steps, now_h), now_h), now_h, notes)


def _work_in_hand(
    incident: FieldIncident, team: Team, steps: Order, repaired_h: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return by fault the crew that has earths on it, and when it is free for service if its repair has begun."""
    damage = incident.damage
    line_crews = {crew.element: position for position, crew in enumerate(team.crews) if crew.repairs}
    earthed_by = np.full(len(damage), NONE)
    repaired_h = np.where(np.isfinite(incident.faults.work_h) & (repaired_h == damage.repaired_h), np.inf, repaired_h)
    for step in steps:
        is_meant = (damage.element_type == step.element_type) & (damage.element == step.element)
        if step.action == "earth" and line_crews:  # another crew takes over from one that has broken down
            earthed_by[is_meant & np.isfinite(incident.faults.work_h)] = line_crews.get(step.crew, 0)  # type: ignore[arg-type]
        elif step.action == "unearth":
            earthed_by[is_meant] = NONE
            repaired_h[is_meant] = np.maximum(repaired_h[is_meant], step.effect_h)
        elif step.action == "repair" and step.is_timed:
            repaired_h[is_meant] = step.end_h
    return earthed_by, repaired_h


def _resumed(incident: FieldIncident, replayed: ReplayResult, steps: Order, now_h: float) -> Team:
    case, broken_down = incident.case, incident.broken_down
    team = incident.dispatcher.team([crew for crew in case.crews if crew.element not in broken_down["crew"]])
    now = replayed.situation_at(now_h)
    ends_h = sorted({steps[k].effect_h for k in now.under_way if steps[k].action not in FIELD_ACTIONS})
    earthed_by, repaired_h = _work_in_hand(incident, team, steps, now.repaired_h)
    midway = Midway(
        now_h=now_h,
        state=now.state,
        to_come=[(end_h, replayed.situation_at(end_h).state) for end_h in ends_h],
        off_since_h=now.off_since_h,
        cold_excess=now.cold_excess,
        stored_mwh=now.stored_mwh,
        crews=[Whereabouts(*now.crews[crew.element]) for crew in team.crews],
        mers={
            case.index.unit_of["mer", label]: Whereabouts(*place)
            for label, place in now.mers.items()
            if label not in broken_down["mer"]
        },
        earthed_by=earthed_by,
        repaired_h=repaired_h,
    )
    resume(team, incident.faults, midway)
    return team


def team_after(incident: FieldIncident, log: FieldLog) -> Team:
    """Return the crews and MERs as a log leaves them, facing what is left of the damage."""
    damage = incident.damage
    so_far = replace(damage, failed_h=np.where(damage.failed_h <= log.now_h, damage.failed_h, np.inf))
    return _resumed(incident, incident.replay(log.steps, so_far), log.steps, log.now_h)
