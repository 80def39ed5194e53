"""A played storm as a switching order, and the replay's verdict on it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.case.steps import SAME_TIME_H, Step, last_effect_h
from pp_mer.common.types import Net
from pp_mer.dispatcher.dispatcher import Played
from pp_mer.dispatcher.kernel import records
from pp_mer.dispatcher.steps import write_steps
from pp_mer.feeder.damage import Damage
from pp_mer.recovery.field.case import FieldCase
from pp_mer.recovery.field.measure import curve_of, measure
from pp_mer.recovery.field.player import FieldPlayer
from pp_mer.recovery.field.teams import StormTeam
from pp_mer.recovery.results import event_frame
from pp_mer.recovery.storms import Storm, elements
from pp_mer.recovery.variant import Variant
from pp_mer.replay.result import ReplayResult, replay_order
from pp_mer.tables.checks import table


class StormOrder(NamedTuple):
    """One storm, with the play that counts for it."""

    team: StormTeam
    played: Played
    damage: Damage  # an entry for each damaged element, with the work of all its breaks
    by_fault: Damage  # the same entries, once for each break
    patrol_h: float  # until the damage is found
    steps: list[Step]


def storm_order(case: FieldCase, storm: Storm, variant: Variant) -> StormOrder:
    """Play one storm, and write its order."""
    team, played = FieldPlayer(case).play(storm, variant)
    faults = team.faults(storm)
    first_fault = np.cumsum(storm.n_breaks) - storm.n_breaks
    link = faults.link[first_fault]
    broken = elements(case.feeder, link)
    damage = Damage(
        row=np.arange(len(broken)),
        element_type=broken["element_type"].to_numpy(object),
        element=broken["element"].to_numpy(np.int64),
        broken=link,
        ends=case.switchgear.ends[link],
        failed_h=np.asarray(faults.failed_h)[first_fault],
        repaired_h=np.asarray(faults.mended_h)[first_fault],
        repair_h=np.where(np.isinf(faults.work_h[first_fault]), np.nan, storm.work_h),
    )
    by_fault = Damage(**{name: cells.repeat(storm.n_breaks, axis=0) for name, cells in vars(damage).items()})
    patrol_h = float(np.max(faults.found_h - by_fault.failed_h, initial=0.0))
    return StormOrder(team, played, damage, by_fault, patrol_h, write_steps(team.team, by_fault, played))


def crew_table(net: Net, case: FieldCase) -> pd.DataFrame:
    """Write a case's crews as rows of ``net.crew``, which may lack some or all of them."""
    crews = pd.DataFrame(case.crews).set_index("element").rename_axis(None)
    crews["bus"] = case.feeder.bus[crews.pop("depot")]
    return crews.assign(name=table(net, "crew")["name"].reindex(crews.index))


def replay(net: Net, case: FieldCase, order: StormOrder) -> ReplayResult:
    """Judge the order of a storm that the case's own crews have played, in pandapower."""
    net = type(net)({**net, "crew": crew_table(net, case)})
    calendar = case.calendar
    periods = max(math.ceil((last_effect_h(order.steps) - SAME_TIME_H) / calendar.period_h), 1)
    rules = replace(case.rules, patrol_h=order.patrol_h)
    judged = replace(case.dispatcher.case, rules=rules)
    if len(calendar.level) == 1:  # one long period spares the replay all the others
        return replay_order(net, judged, order.damage, periods * calendar.period_h, order.steps)
    rows = calendar.level_at(calendar.period_h * np.arange(periods))
    timeline = case.timeline.rows(rows)
    judged = replace(judged, timeline=timeline, limits=[case.limits[0]] * periods, vm_pu=case.vm_pu[rows])
    return replay_order(net, judged, order.damage, calendar.period_h, order.steps)


def event_table(case: FieldCase, order: StormOrder) -> pd.DataFrame:
    """List one storm's repairs, and where each MER starts and stops feeding."""
    bus, damage, team = case.feeder.bus, order.by_fault, order.team
    crews = [*(crew.element for crew in team.team.crews), -1]
    feeding: set[int] = set()
    rows = []
    for action, target, crew, node, end_h in order.played.log[["action", "target", "crew", "node", "end_h"]].tolist():
        if action in (records.UNEARTH, records.MENDED):
            rows.append(
                (end_h, "repaired", damage.element_type[target], damage.element[target], bus[node], crews[crew])
            )
        starts = action == records.CONNECT and target < len(team.mers)
        if starts or (action in (records.DISCONNECT, records.TRIP_MER) and target in feeding):
            feeding ^= {target}
            label = case.mers[team.mers[target]].unit.element
            rows.append((end_h, "feeds" if starts else "stops", "mer", label, bus[node], -1))
    curve = curve_of(case, team, order.played, measure(case, team, order.played))
    return event_frame(rows, curve.end_h, curve.customers_out)
