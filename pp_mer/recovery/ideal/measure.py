"""What a storm cost under ideal rules."""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.recovery.ideal.case import IdealCase
from pp_mer.recovery.ideal.play import PlayedInterval
from pp_mer.recovery.ideal.states import Situation
from pp_mer.recovery.outcome import MOMENTARY_H, NOTHING, Course, Curve, StormOutcome, unharmed

LITRES_PER_MWH = 280.0  # an assumption: a diesel set that turns 36 % of the fuel's 10 kWh a litre into power
_AS_GOOD_AS_EMPTY = 0.99  # of a unit's energy


def _most_telling(intervals: list[PlayedInterval]) -> Situation:
    """Return the state with the most MERs at work; of those, the longest in which load is lost."""

    def rank(interval: PlayedInterval) -> tuple[int, bool, float]:
        return len(interval.situation.mers), interval.served.total_mw > 0, interval.end_h - interval.start_h

    return max(intervals, key=rank).situation


def _first_nodes(case: IdealCase, intervals: list[PlayedInterval]) -> Array:
    """Return by MER where it first connects."""
    nodes = np.full(len(case.mers), -1)
    for interval in reversed(intervals):
        for mer, node, _ in interval.situation.mers:
            nodes[mer] = node
    return nodes


def measure(
    case: IdealCase, intervals: list[PlayedInterval], without_mers: list[PlayedInterval], *, detailed: bool
) -> StormOutcome:
    """Sum up a played storm. The same storm ``without_mers`` says how many customers it cut off."""
    if not intervals:
        return unharmed(case, detailed=detailed)
    end_h = np.array([interval.end_h for interval in intervals])
    hours = end_h - [interval.start_h for interval in intervals]

    def over_time(by_interval: Array) -> Array:
        # No matrix product, since its last digits would depend on the number of threads.
        return (hours[:, None] * by_interval).sum(axis=0)

    def until_none(short: Array) -> float:
        return end_h[short].max(initial=0.0)

    states = [interval.served.operated for interval in intervals]
    lost_share = 1 - np.array([state.share for state in states])
    lost_mw = np.array([interval.served.lost_mw for interval in intervals])
    first_mer = len(states[0].unit_mva) - len(case.mers)
    mer_mw = np.array([state.unit_mva.real[first_mer:] for state in states])
    mer_mwh = over_time(mer_mw)
    litres_per_mwh = LITRES_PER_MWH * np.array([mer.burns_fuel for mer in case.mers])
    is_sustained = over_time(lost_share > NOTHING) > MOMENTARY_H
    outcome = StormOutcome(
        lost_mwh=over_time(lost_mw),
        dark_h=over_time(lost_share),
        customers_interrupted=(lost_share.max(axis=0) * is_sustained * case.customers).sum(),
        mer_mwh=mer_mwh,
        mer_running_h=over_time(np.array([state.unit_runs[first_mer:] for state in states])),
        mer_fuel_l=litres_per_mwh * mer_mwh,
    )
    if not detailed:
        return outcome

    out = (lost_share * case.customers).sum(axis=1)
    curve = Curve(end_h, out, lost_mw.sum(axis=1), (litres_per_mwh * mer_mw).sum(axis=1))
    cut_off = max(((1 - without_mers[0].served.operated.share) * case.customers).sum(), out.max())
    course = Course(
        curve=curve,
        time_to_50_percent_h=until_none(out > 0.5 * cut_off + NOTHING),
        time_to_90_percent_h=until_none(out > 0.1 * cut_off + NOTHING),
        time_to_recover_h=until_none(curve.lost_mw > NOTHING),
        last_repair_h=end_h[-1],
        beyond_limits_h=hours[[not state.holds for state in states]].sum(),
        mer_ran_out=mer_mwh >= _AS_GOOD_AS_EMPTY * np.array([mer.deliverable_mwh for mer in case.mers]),
        mer_first_node=_first_nodes(case, intervals),
        sample=_most_telling(intervals),
    )
    return outcome._replace(course=course)
