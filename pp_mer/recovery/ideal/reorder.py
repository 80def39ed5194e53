"""Other orders of a few repairs that may suit the fleet better: what a MER can carry need not be repaired first."""

import itertools
from collections.abc import Sequence

from pp_mer.recovery.ideal.itinerary import estimate_relief
from pp_mer.recovery.ideal.order import MOST_TO_MOVE
from pp_mer.recovery.ideal.play import PlayedInterval
from pp_mer.recovery.ideal.states import Situation, States
from pp_mer.recovery.storms import Storm

_PROPOSALS = 2  # each is then played in full
_LEAST_GAIN = 0.02  # of the weighted energy not served: the least gain, by the estimate


def _single_moves(order: list[int]) -> list[tuple[int, ...]]:
    """List this order, and then those in which one job has moved."""
    orders = [tuple(order)]
    for old, new in itertools.permutations(range(len(order)), 2):
        moved = order.copy()
        moved.insert(new, moved.pop(old))
        orders.append(tuple(moved))
    return list(dict.fromkeys(orders))


def propose_orders(
    states: States, level: int, storm: Storm, order: list[int], fleet: Sequence[int], played: list[PlayedInterval]
) -> list[list[int]]:
    """Propose orders that promise to lose less with this fleet. ``played`` is the storm with it, in ``order``."""
    first_at_work_h = next((interval.start_h for interval in played if interval.situation.mers), None)
    if first_at_work_h is None or not 1 < len(order) <= MOST_TO_MOVE:
        return []
    orders = _single_moves(order)
    bits = [1 << column for column in storm.column.tolist()]
    still_failed = [list(itertools.accumulate(bits[job] for job in reversed(each)))[::-1] for each in orders]
    situations = [Situation(failed, level) for failed in dict.fromkeys(itertools.chain(*still_failed))]
    snapshots = [PlayedInterval(0.0, played[-1].end_h, situation, states.served(situation)) for situation in situations]
    lost_mw = {each.situation.failed: each.served.priority_mw for each in snapshots}
    relief_mw = dict(zip(lost_mw, estimate_relief(states, snapshots, fleet).tolist()))

    # The crews are taken as one that works faster, and needs as long for all as they did.
    hours = (storm.work_h * played[-1].end_h / storm.work_h.sum()).tolist()
    lost_mwh = []
    for each, failed_by_step in zip(orders, still_failed):
        now_h = 0.0
        total = 0.0
        for job, failed in zip(each, failed_by_step):
            now_h += hours[job]
            helped_h = min(max(now_h - first_at_work_h, 0.0), hours[job])
            total += lost_mw[failed] * hours[job] - relief_mw[failed] * helped_h
        lost_mwh.append(total)
    # Of orders that lose the same, one stands for all.
    better = {round(mwh, 9): each for mwh, each in zip(lost_mwh, orders) if mwh < lost_mwh[0] * (1 - _LEAST_GAIN)}
    return [list(better[mwh]) for mwh in sorted(better)[:_PROPOSALS]]
