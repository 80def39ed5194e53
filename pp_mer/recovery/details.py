"""A closer look at a few of the storms: pandapower's verdict on them, and the events of one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.recovery.batch import PreparedCase
from pp_mer.recovery.field import orders
from pp_mer.recovery.field.case import FieldCase
from pp_mer.recovery.ideal import details as ideal
from pp_mer.recovery.ideal.player import IdealPlayer
from pp_mer.recovery.outcome import StormTally
from pp_mer.recovery.storms import Storm
from pp_mer.recovery.variant import Variant

_MOST_ORDERS = 3
_STEP_BUSES = 100_000  # steps times buses, in all the orders that are replayed; about 5 s


def _replay_some(
    net: Net, case: FieldCase, storms: Sequence[Storm], variant: Variant, played: StormTally, typical: int
) -> dict[str, Any]:
    """Replay the typical storm's order, and then those of ever smaller storms, as far as that is quick."""
    loss = played.figure("customer_hours")
    smaller = [k for k in np.argsort(-loss, kind="stable").tolist() if loss[k] <= loss[typical] and k != typical]
    damaged = [k for k in (typical, *smaller) if len(storms[k].column)]
    budget = _STEP_BUSES
    states = count = 0
    problems = []
    for rank in np.unique(np.linspace(0, len(damaged) - 1, min(len(damaged), _MOST_ORDERS)).astype(int)):
        order = orders.storm_order(case, storms[damaged[rank]], variant)
        work = len(order.steps) * len(case.feeder.bus)
        if work > budget:
            continue
        budget -= work
        result = orders.replay(net, case, order)
        count += 1
        states += len(result.replay.history.snapshots)
        problems += [f"storm {damaged[rank]}: {each.violation}" for each in result.violations[:1]]
    is_known = count or not damaged
    return {
        "ac_ok": not problems if is_known else None,
        "ac_states": states,
        "ac_orders": count,
        "ac_problems": problems,
    }


def look_closer(
    net: Net, case: PreparedCase, storms: Sequence[Storm], variant: Variant, played: StormTally, typical: int
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Return the summary's figures on the check in AC, and the typical storm's events."""
    if isinstance(case, FieldCase):
        events = orders.event_table(case, orders.storm_order(case, storms[typical], variant))
        return _replay_some(net, case, storms, variant, played, typical), events
    player = IdealPlayer(case)
    verdict = ideal.check_in_ac(player, [course.sample for course in played.courses if course.sample is not None])
    (play,) = player.play(storms[typical], [variant])
    return {**verdict, "ac_orders": 0}, ideal.event_table(case, storms[typical], play)
