"""A closer look at storms under ideal rules: one storm's events, and pandapower's verdict on sampled states."""

from typing import Any

import numpy as np
import pandas as pd

from pp_mer.ac.limits import violations
from pp_mer.common.types import Net
from pp_mer.recovery.ideal.case import IdealCase
from pp_mer.recovery.ideal.player import IdealPlayer, PlayedStorm
from pp_mer.recovery.ideal.states import Situation
from pp_mer.recovery.results import event_frame
from pp_mer.recovery.storms import Storm, elements

_AC_STATES = 30
_AC_BUSES = 30_000  # in all the states that are checked; a large net gets fewer


def check_in_ac(net: Net, player: IdealPlayer, samples: list[Situation]) -> dict[str, Any]:
    """Put states from all over the run to pandapower."""
    case = player.states.case
    distinct = list(dict.fromkeys(samples))
    count = min(len(distinct), _AC_STATES, max(_AC_BUSES // case.feeder.n_nodes, 1))
    states = [player.states.ac_state(distinct[i]) for i in np.linspace(0, len(distinct) - 1, count).astype(int)]
    found = [violations(case.feeder, case.model.limits, *pair) for pair in zip(states, case.power_flow.solve(states))]
    problems = [broken[0].worded(net) for broken in found if broken]
    return {"ac_ok": not problems, "ac_states": count, "ac_problems": problems}


def event_table(case: IdealCase, storm: Storm, played: PlayedStorm) -> pd.DataFrame:
    """List one storm's repairs, and where each MER starts and stops feeding."""
    bus = case.feeder.bus
    broken = elements(case.feeder, case.breaks).iloc[storm.column]
    rows = []
    for kind, element, crew, site, done_h in zip(broken["element_type"], broken["element"], *played.repairs):
        rows.append((done_h, "repaired", kind, element, bus[site], case.crews[crew].element))

    first_mer = -len(case.mers)
    before: set[tuple[int, int]] = set()
    for interval in played.intervals:
        runs = interval.served.operated.unit_runs
        feeding = {(mer, node) for mer, node, _ in interval.situation.mers if runs[first_mer + mer]}
        for action, changed in (("stops", before - feeding), ("feeds", feeding - before)):
            for mer, node in sorted(changed):
                rows.append((interval.start_h, action, "mer", case.mers[mer].unit.element, bus[node], -1))
        before = feeding
    for mer, node in sorted(before):
        rows.append((played.intervals[-1].end_h, "stops", "mer", case.mers[mer].unit.element, bus[node], -1))

    end_h = np.array([interval.end_h for interval in played.intervals])
    out = np.array([((1 - each.served.operated.share) * case.customers).sum() for each in played.intervals])
    return event_frame(rows, end_h, out)
