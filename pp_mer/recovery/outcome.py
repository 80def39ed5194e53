"""What a played storm cost, and the tally of many."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.recovery.case import RecoveryCase
from pp_mer.recovery.play import PlayedInterval
from pp_mer.recovery.states import Situation

_NOTHING = 1e-9  # MW, or customers


class Figures(NamedTuple):
    """One storm in numbers."""

    energy_not_served_mwh: float = 0.0
    weighted_energy_not_served_mwh: float = 0.0
    critical_not_served_mwh: float = 0.0
    weighted_critical_not_served_mwh: float = 0.0
    customer_hours: float = 0.0
    minutes_per_customer: float = 0.0
    time_to_50_percent_h: float = 0.0
    time_to_90_percent_h: float = 0.0
    time_to_recover_h: float = 0.0
    last_repair_h: float = 0.0
    beyond_limits_h: float = 0.0


class Curve(NamedTuple):
    """One storm's course, by interval."""

    end_h: Array
    customers_out: Array
    lost_mw: Array


class StormOutcome(NamedTuple):
    """One storm, fought with one set of means."""

    figures: Figures
    curve: Curve
    dark_h: Array  # by load: its hours without power; an hour at half its demand counts half
    mer_mwh: Array  # by MER of the case
    mer_running_h: Array
    sample: Situation | None  # a state to check in AC


def _most_telling(intervals: list[PlayedInterval]) -> Situation:
    """Return the state with the most MERs at work; of those, the longest in which load is lost."""

    def rank(interval: PlayedInterval) -> tuple[int, bool, float]:
        return len(interval.situation.mers), interval.served.total_mw > 0, interval.end_h - interval.start_h

    return max(intervals, key=rank).situation


def measure(case: RecoveryCase, intervals: list[PlayedInterval], without_mers: list[PlayedInterval]) -> StormOutcome:
    """Sum up a played storm. The same storm ``without_mers`` says how many customers it cut off."""
    if not intervals:
        no_mers = np.zeros(len(case.mers))
        return StormOutcome(Figures(), Curve(*np.zeros((3, 0))), np.zeros(len(case.customers)), no_mers, no_mers, None)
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
    mer_runs = np.array([state.unit_runs[first_mer:] for state in states])
    curve = Curve(end_h, (lost_share * case.customers).sum(axis=1), lost_mw.sum(axis=1))

    critical = case.model.loads.critical
    load_mwh = over_time(lost_mw)
    weighted_mwh = load_mwh * case.weight
    customer_hours = (hours * curve.customers_out).sum()
    cut_off = max(((1 - without_mers[0].served.operated.share) * case.customers).sum(), curve.customers_out.max())
    figures = Figures(
        energy_not_served_mwh=load_mwh.sum(),
        weighted_energy_not_served_mwh=weighted_mwh.sum(),
        critical_not_served_mwh=load_mwh[critical].sum(),
        weighted_critical_not_served_mwh=weighted_mwh[critical].sum(),
        customer_hours=customer_hours,
        minutes_per_customer=60 * customer_hours / case.customers.sum(),
        time_to_50_percent_h=until_none(curve.customers_out > 0.5 * cut_off + _NOTHING),
        time_to_90_percent_h=until_none(curve.customers_out > 0.1 * cut_off + _NOTHING),
        time_to_recover_h=until_none(curve.lost_mw > _NOTHING),
        last_repair_h=end_h[-1],
        beyond_limits_h=hours[[not state.holds for state in states]].sum(),
    )
    running_h = over_time(mer_runs)
    return StormOutcome(figures, curve, over_time(lost_share), over_time(mer_mw), running_h, _most_telling(intervals))


class DarkHours(NamedTuple):
    """Sums over storms, by load, from which its mean hours without power follow.

    A large net has too many loads to keep each one's hours in each storm. Below, p is a storm's chance.
    """

    mean: Array  # of p times the hours
    chance: Array  # of p, where there are any hours


class StormTally(NamedTuple):
    """Many storms, fought with one set of means. The first axis is the storm."""

    figures: Array  # a column for each field of Figures
    mer_mwh: Array
    mer_running_h: Array
    curves: list[Curve]
    samples: list[Situation]
    dark: DarkHours
    facility_dark_h: Array  # (storms, critical loads), if the net names any

    def figure(self, name: str) -> Array:
        """Return one of the Figures, by storm."""
        return self.figures[:, Figures._fields.index(name)]


def tally(case: RecoveryCase, outcomes: Sequence[StormOutcome], chance: Array) -> StormTally:
    """Gather the outcomes of storms with these chances."""
    count = len(outcomes)
    dark_h = np.array([outcome.dark_h for outcome in outcomes]).reshape(count, len(case.customers))
    p = chance[:, None]
    terms = (p * dark_h, p * (dark_h > 0))
    return StormTally(
        figures=np.array([outcome.figures for outcome in outcomes]).reshape(count, len(Figures._fields)),
        mer_mwh=np.array([outcome.mer_mwh for outcome in outcomes]).reshape(count, len(case.mers)),
        mer_running_h=np.array([outcome.mer_running_h for outcome in outcomes]).reshape(count, len(case.mers)),
        curves=[outcome.curve for outcome in outcomes],
        samples=[outcome.sample for outcome in outcomes if outcome.sample is not None],
        dark=DarkHours(*(term.sum(axis=0) for term in terms)),
        facility_dark_h=dark_h[:, case.model.loads.of_critical if case.feeder.critical.given else []],
    )


def joined(parts: Sequence[StormTally]) -> StormTally:
    """Join the tallies of consecutive runs of storms."""
    return StormTally(
        figures=np.concatenate([part.figures for part in parts]),
        mer_mwh=np.concatenate([part.mer_mwh for part in parts]),
        mer_running_h=np.concatenate([part.mer_running_h for part in parts]),
        curves=[curve for part in parts for curve in part.curves],
        samples=[sample for part in parts for sample in part.samples],
        dark=DarkHours(*np.sum([part.dark for part in parts], axis=0)),
        facility_dark_h=np.concatenate([part.facility_dark_h for part in parts]),
    )
