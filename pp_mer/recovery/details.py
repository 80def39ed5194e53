"""A closer look at a few of the storms: pandapower's verdict on them, and the events of one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.recovery.batch import PreparedCase
from pp_mer.recovery.case import RecoveryCase
from pp_mer.recovery.field import orders
from pp_mer.recovery.field.case import FieldCase
from pp_mer.recovery.ideal import details as ideal
from pp_mer.recovery.ideal.player import IdealPlayer
from pp_mer.recovery.outcome import StormTally
from pp_mer.recovery.storms import Storm
from pp_mer.recovery.variant import Variant

_BUSES_AS_SLOW_AS_A_STEP = 250  # a replay takes some 3 ms for each step, and as long again for so many buses
_MOST_BREAKS = 100  # of a replayed storm on a small net: about 5 s
_PATIENCE_FOR_ONE = 10  # a run of one storm may take so many times as long


def most_breaks_to_replay(case: RecoveryCase, n_storms: int) -> float:
    """Return how many breaks a storm may have if its order is to be replayed, in a run of so many storms."""
    patience = _PATIENCE_FOR_ONE if n_storms == 1 else 1
    return patience * _MOST_BREAKS / (1 + len(case.feeder.bus) / _BUSES_AS_SLOW_AS_A_STEP)


def _storms_to_replay(case: FieldCase, storms: Sequence[Storm], played: StormTally, typical: int) -> list[int]:
    """Choose, of the storms that are quick to replay, the typical one, the worst, and the median."""
    most = most_breaks_to_replay(case, len(storms))
    by_loss = np.argsort(played.figure("customer_hours"), kind="stable").tolist()
    quick = [k for k in by_loss if 0 < storms[k].n_breaks.sum() <= most]
    chosen = [typical, quick[-1], quick[len(quick) // 2]] if quick else []
    return [k for k in dict.fromkeys(chosen) if k in quick]


def _replay_some(
    net: Net, case: FieldCase, storms: Sequence[Storm], variant: Variant, played: StormTally, typical: int
) -> dict[str, Any]:
    chosen = _storms_to_replay(case, storms, played, typical)
    states = 0
    problems = []
    for number in chosen:
        result = orders.replay(net, case, orders.storm_order(case, storms[number], variant))
        states += len(result.replay.history.snapshots)
        problems += [f"in storm {number}, {each.violation}" for each in result.violations[:1]]
    is_unknown = not chosen and any(len(storm.column) for storm in storms)
    ac_ok = None if is_unknown else not problems
    return {"ac_ok": ac_ok, "ac_states": states, "ac_storms": chosen, "ac_problems": problems}


def look_closer(
    net: Net, case: PreparedCase, storms: Sequence[Storm], variant: Variant, played: StormTally, typical: int
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Return the summary's figures on the check in AC, and the typical storm's events."""
    if isinstance(case, FieldCase):
        events = orders.event_table(case, orders.storm_order(case, storms[typical], variant))
        return _replay_some(net, case, storms, variant, played, typical), events
    player = IdealPlayer(case)
    verdict = ideal.check_in_ac(net, player, [course.sample for course in played.courses if course.sample is not None])
    (play,) = player.play(storms[typical], [variant])
    return {**verdict, "ac_storms": []}, ideal.event_table(case, storms[typical], play)
