"""What a played storm cost, and the tally of many."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.recovery.case import RecoveryCase

NOTHING = 1e-9  # MW, or customers
MOMENTARY_H = 5 / 60  # IEEE 1366 counts no shorter break as an interruption

_TIMES = ("time_to_50_percent_h", "time_to_90_percent_h", "time_to_recover_h", "last_repair_h", "beyond_limits_h")
FIGURES = (
    *("energy_not_served_mwh", "weighted_energy_not_served_mwh"),
    *("critical_not_served_mwh", "weighted_critical_not_served_mwh"),
    *("customer_hours", "minutes_per_customer"),
    *_TIMES,
    *("customers_interrupted", "customer_minutes", "saifi", "saidi_minutes"),
)

# From the MWh lost and the hours without power, both by storm and load, to the cost by storm.
LostLoadCost = Callable[[Array, Array], Array]


class Curve(NamedTuple):
    """One storm, by interval."""

    end_h: Array
    customers_out: Array
    lost_mw: Array
    fuel_l_per_h: Array


class Course(NamedTuple):
    """How a storm went in time."""

    curve: Curve
    time_to_50_percent_h: float
    time_to_90_percent_h: float
    time_to_recover_h: float
    last_repair_h: float
    beyond_limits_h: float
    mer_ran_out: Array  # by MER of the case
    mer_first_node: Array  # where it first feeds; -1 if it never does
    sample: Any = None  # under ideal rules: a state to check in AC


class StormOutcome(NamedTuple):
    """One storm, fought with one variant."""

    lost_mwh: Array  # by load
    dark_h: Array  # by load: its hours without power; an hour at half its demand counts half
    customers_interrupted: float
    mer_mwh: Array  # by MER of the case
    mer_running_h: Array
    mer_fuel_l: Array
    course: Course | None = None  # only if details are asked for


def unharmed(case: RecoveryCase, *, detailed: bool) -> StormOutcome:
    """Return the outcome of a storm that breaks nothing."""
    by_load, by_mer = np.zeros(len(case.customers)), np.zeros(len(case.mers))
    nowhere = np.full(len(case.mers), -1)
    course = Course(Curve(*np.zeros((4, 0))), 0.0, 0.0, 0.0, 0.0, 0.0, by_mer > 0, nowhere) if detailed else None
    return StormOutcome(by_load, by_load, 0.0, by_mer, by_mer, by_mer, course)


class DarkHours(NamedTuple):
    """Sums over storms, by load, from which its mean hours without power follow.

    A large net has too many loads to keep each one's hours in each storm. Below, p is a storm's chance.
    """

    mean: Array  # of p times the hours
    chance: Array  # of p, where there are any hours


class StormTally(NamedTuple):
    """Many storms, fought with one variant. The first axis is the storm."""

    figures: dict[str, Array]  # FIGURES, the times only with details; and "cost", if a cost of lost load is given
    mer_mwh: Array  # by MER of the case
    mer_running_h: Array
    mer_fuel_l: Array
    facility_dark_h: Array  # by critical load, if the net names any
    courses: list[Course]  # only with details
    dark: DarkHours

    def figure(self, name: str) -> Array:
        """Return one of the figures, by storm."""
        return self.figures[name]


def _figures(case: RecoveryCase, lost_mwh: Array, dark_h: Array, interrupted: Array) -> dict[str, Array]:
    # No matrix products, since their last digits would depend on the number of threads.
    critical, customers = case.loads.critical, case.customers.sum()
    weighted_mwh = lost_mwh * case.weight
    customer_hours = (dark_h * case.customers).sum(axis=1)
    return {
        "energy_not_served_mwh": lost_mwh.sum(axis=1),
        "weighted_energy_not_served_mwh": weighted_mwh.sum(axis=1),
        "critical_not_served_mwh": lost_mwh[:, critical].sum(axis=1),
        "weighted_critical_not_served_mwh": weighted_mwh[:, critical].sum(axis=1),
        "customer_hours": customer_hours,
        "minutes_per_customer": 60 * customer_hours / customers,
        "customers_interrupted": interrupted,
        "customer_minutes": 60 * customer_hours,
        "saifi": interrupted / customers,
        "saidi_minutes": 60 * customer_hours / customers,
    }


def tally(case: RecoveryCase, outcomes: Sequence[StormOutcome], chance: Array, cost: LostLoadCost | None) -> StormTally:
    """Gather the outcomes of one or more storms with these chances."""
    lost_mwh, dark_h, interrupted, mer_mwh, running_h, fuel_l = map(np.array, list(zip(*outcomes))[:-1])
    courses = [outcome.course for outcome in outcomes if outcome.course is not None]
    figures = _figures(case, lost_mwh, dark_h, interrupted)
    if courses:
        figures |= {name: np.array([getattr(course, name) for course in courses]) for name in _TIMES}
    if cost is not None:
        figures["cost"] = cost(lost_mwh, dark_h)
    p = chance[:, None]
    return StormTally(
        figures=figures,
        mer_mwh=mer_mwh,
        mer_running_h=running_h,
        mer_fuel_l=fuel_l,
        facility_dark_h=dark_h[:, case.loads.of_critical if case.feeder.critical.given else []],
        courses=courses,
        dark=DarkHours((p * dark_h).sum(axis=0), (p * (dark_h > 0)).sum(axis=0)),
    )


def joined(parts: Sequence[StormTally]) -> StormTally:
    """Join the tallies of consecutive runs of storms."""
    return StormTally(
        figures={name: np.concatenate([part.figures[name] for part in parts]) for name in parts[0].figures},
        mer_mwh=np.concatenate([part.mer_mwh for part in parts]),
        mer_running_h=np.concatenate([part.mer_running_h for part in parts]),
        mer_fuel_l=np.concatenate([part.mer_fuel_l for part in parts]),
        facility_dark_h=np.concatenate([part.facility_dark_h for part in parts]),
        courses=[course for part in parts for course in part.courses],
        dark=DarkHours(*np.sum([part.dark for part in parts], axis=0)),
    )
