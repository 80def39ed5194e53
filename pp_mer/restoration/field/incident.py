"""One damage to a net, as the dispatcher and the replay take it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pp_mer.case.case import Case, Crew
from pp_mer.case.steps import ASSUMED_CREW, CONTROL_ROOM, SAME_TIME_H, Order, last_effect_h
from pp_mer.case.travel import CREW
from pp_mer.common.arguments import LIMITS, listing
from pp_mer.common.types import Net
from pp_mer.dispatcher.dispatcher import Dispatcher, Faults
from pp_mer.errors import InputError
from pp_mer.feeder.damage import Damage, read_damage
from pp_mer.feeder.view import read_feeder
from pp_mer.replay.result import ReplayResult, replay_order
from pp_mer.restoration.inputs import case_over, read_horizon
from pp_mer.restoration.validation import check_in_service, crews_of
from pp_mer.tables.access import designations, has_rows, values
from pp_mer.tables.checks import table

_SPARE_TIME = 1.25  # the profiles are read so far beyond the quick order's end, since a better one may end later


@dataclass(frozen=True)
class FieldIncident:
    """A net with its damage, ready to be played and replayed."""

    net: Net
    case: Case
    damage: Damage
    faults: Faults  # along the damage
    dispatcher: Dispatcher
    period_h: float
    least_periods: int  # over which load that never comes back is counted
    broken_down: dict[str, set[int]]  # the labels of the MERs and crews that only the log of done steps still has
    notes: list[str]

    def knows(self, steps: Order) -> bool:
        """Tell whether all MERs, crews and damage that these steps name are still there."""
        crews = {CONTROL_ROOM, *(crew.element for crew in self.case.crews)}
        has_mers = all(("mer", step.element) in self.case.index.unit_of for step in steps if step.element_type == "mer")
        return has_mers and all(step.crew in crews and step.damage in (None, *self.damage.row) for step in steps)

    def periods_for(self, steps: Order) -> int:
        """Count the periods until an order is over."""
        return max(self.least_periods, math.ceil((last_effect_h(steps) - SAME_TIME_H) / self.period_h))

    def replay(self, steps: Order, damage: Damage | None = None) -> ReplayResult:
        """Judge an order over the same horizon as ``validate_plan`` would."""
        periods = self.periods_for(steps)
        damage = self.damage if damage is None else damage
        if not has_rows(self.net, "power_profile"):  # one long period spares the replay all the others
            return replay_order(self.net, self.case, damage, periods * self.period_h, steps)
        case = replace(_read_case(self.net, min(periods, LIMITS["periods"][0])), crews=self.case.crews)
        return replay_order(self.net, case, damage, self.period_h, steps)


def _read_case(net: Net, periods: int) -> Case:
    feeder = read_feeder(net)
    case = case_over(net, feeder, read_horizon(net, periods, None))
    return replace(case, crews=case.crews or [Crew(ASSUMED_CREW, feeder.grids[0].node)])


def _damage_names(net: Net, damage: Damage, marked: np.ndarray) -> str:
    return listing(
        designations(net, kind, [label])[0] for kind, label in zip(damage.element_type[marked], damage.element[marked])
    )


def _read_faults(net: Net, case: Case, damage: Damage) -> tuple[Faults, list[str]]:
    """Decide who repairs what. A crew does where ``repair_h`` is given, unless a net with none has the time too."""
    has_work = np.isfinite(damage.repair_h) & (has_rows(net, "crew") | np.isinf(damage.repaired_h))
    is_reached = np.zeros(len(damage), bool)
    for crew in case.crews:
        if crew.repairs:
            hours = case.travel.hours_from(CREW, crew.depot)[damage.ends]
            is_reached |= np.isfinite(hours).any(axis=1) | (not crew.travels)
    by_crew = has_work & is_reached
    mended_h = np.where(by_crew, np.inf, damage.repaired_h)
    never = ~by_crew & np.isinf(mended_h)
    reasons = {
        "Never repaired, since no crew that repairs can get there": never & has_work,
        "Never repaired, since net.damage gives neither repair_h nor repaired_h": never & ~has_work,
    }
    notes = [f"{words}: {_damage_names(net, damage, marked)}." for words, marked in reasons.items() if marked.any()]
    found_h = damage.failed_h + np.nan_to_num(case.rules.patrol_h)
    return Faults(damage.broken, np.where(by_crew, damage.repair_h, np.inf), damage.failed_h, found_h, mended_h), notes


def _profile_periods(net: Net, period_h: float) -> int:
    """Count the periods until the profiles' last value has begun."""
    times_h = table(net, "power_profile")["time_h"]
    return min(math.ceil(times_h.max() / period_h) + 1, LIMITS["periods"][0]) if len(times_h) else 1


def _with_those_of_log(net: Net, done: Order) -> tuple[Net, dict[str, set[int]]]:
    """Return a view of the net that still has the MERs and crews of a log, and which of them are out of service."""
    logged = {
        "mer": {step.element for step in done if step.element_type == "mer"},
        "crew": {crew for step in done for crew in crews_of(step)},
    }
    tables = {}
    broken_down: dict[str, set[int]] = {"mer": set(), "crew": set()}
    for kind in filter(lambda kind: has_rows(net, kind), logged):
        is_logged = net[kind].index.isin(logged[kind])
        in_service = values(net[kind], "in_service", True)
        broken_down[kind] = set(net[kind].index[is_logged & ~in_service])
        tables[kind] = net[kind].assign(in_service=in_service | is_logged)
    return type(net)({**net, **tables}), broken_down


def read_field_incident(net: Net, done: Order = ()) -> FieldIncident:
    """Read a net and its damage, with as much of its profiles as an order will last."""
    if has_rows(net, "crew") and table(net, "crew").empty:
        raise InputError("All crews in net.crew are out of service. Put one in service.")
    net, broken_down = _with_those_of_log(net, done)
    horizon = read_horizon(net, None, None)
    most_periods = _profile_periods(net, horizon.period_h)
    periods = min(horizon.periods, most_periods)
    while True:
        case = _read_case(net, periods)
        damage = read_damage(net, case.feeder)
        faults, notes = _read_faults(net, case, damage)
        dispatcher = Dispatcher(net, case, horizon.period_h, horizon.periods * horizon.period_h)
        if periods == most_periods:
            break
        needed = math.ceil(_SPARE_TIME * dispatcher.team().play(faults).log["end_h"].max(initial=0) / horizon.period_h)
        if needed <= periods:
            break
        periods = min(math.ceil(_SPARE_TIME * needed), most_periods)

    check_in_service(net, case, done)
    if not has_rows(net, "crew"):
        where = designations(net, "bus", [case.feeder.bus[case.crews[0].depot]])[0]
        notes.insert(
            0, f"No crews are given, so one is taken to wait at {where}. Give yours with --crews or create_crew."
        )
    return FieldIncident(net, case, damage, faults, dispatcher, horizon.period_h, horizon.periods, broken_down, notes)
