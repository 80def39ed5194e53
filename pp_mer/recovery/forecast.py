"""What to arrange before landfall: how many crews, how much diesel, and where the MERs wait."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.arguments import LIMITS
from pp_mer.common.types import Array, Net
from pp_mer.common.units import DAY_H
from pp_mer.hazard.wind import as_wind
from pp_mer.recovery.case import RecoveryCase
from pp_mer.recovery.outcome import StormTally
from pp_mer.recovery.results import mean, quantiles
from pp_mer.recovery.storms import Storm
from pp_mer.roads.routing import high_ground
from pp_mer.tables.access import names

BAD_CASE = 0.9  # the share of the storms that are no worse
_CREWS_PER_DAMAGE = 2  # one repairs while another switches; more find nothing to do
_CREW_TOLERANCE = 0.05  # no forecast tells 100 crews from 104
_MOST_DAYS = 366
_WORTH_A_MOVE_H = 0.25  # that it must save on the first drive
_AS_CALM = 1.1  # a site with up to so many times the least wind is as sheltered


class CrewTrial(NamedTuple):
    """The storms, played with so many crews."""

    crews: int
    median_h: float  # until 90 % of the customers are back
    bad_case_h: float
    customer_hours: float


class CrewSearch:
    """Finds the fewest crews that bring 90 % back in time, by doubling and bisection.

    That takes more crews never to be slower. It holds for the median over storms, but for the quick rule's noise.
    """

    def __init__(self, play: Callable[[int], StormTally], storms: Sequence[Storm], chance: Array) -> None:
        self._play = play
        self._chance = chance
        self._damages = np.array([storm.n_breaks.sum() for storm in storms])
        self._trials: dict[int, CrewTrial] = {}

    def add(self, crews: int, played: StormTally) -> None:
        """Note the storms as played with so many crews."""
        median_h, bad_case_h = quantiles(played.figure("time_to_90_percent_h"), self._chance, (0.5, BAD_CASE)).tolist()
        self._trials[crews] = CrewTrial(
            crews, median_h, bad_case_h, mean(played.figure("customer_hours"), self._chance)
        )

    def _is_enough(self, crews: int, case: str, within_h: float) -> bool:
        if crews not in self._trials:
            self.add(crews, self._play(crews))
        return bool(getattr(self._trials[crews], case) <= within_h)

    def fewest(self, case: str, within_h: float) -> int | None:
        """Return the crews that are needed in ``"median_h"`` or ``"bad_case_h"``; None if no number is enough."""
        (damages,) = quantiles(self._damages, self._chance, [BAD_CASE])
        most = int(np.clip(_CREWS_PER_DAMAGE * damages, 1, LIMITS["crews"][0]))
        while not (enough := [crews for crews in self._trials if self._is_enough(crews, case, within_h)]):
            largest = max(self._trials)
            if largest >= most:
                return None
            # The time falls at best in proportion to the crews, so no smaller step could be enough.
            factor = max(2.0, getattr(self._trials[largest], case) / within_h)
            self._is_enough(min(int(factor * largest), most), case, within_h)
        high = min(enough)
        low = max((crews for crews in self._trials if crews < high), default=0)
        while high - low > max(1, _CREW_TOLERANCE * high):
            middle = (low + high) // 2
            low, high = (low, middle) if self._is_enough(middle, case, within_h) else (middle, high)
        return high

    def table(self) -> pd.DataFrame:
        """Tabulate every number of crews that was tried."""
        return pd.DataFrame(sorted(self._trials.values()), columns=CrewTrial._fields)


def fuel_table(played: StormTally, chance: Array) -> pd.DataFrame:
    """Tabulate the fleet's diesel by day, until the last on which a bad case's total still grows."""
    curves = [course.curve for course in played.courses]
    last_h = max(curve.end_h[curve.fuel_l_per_h > 0].max(initial=0.0) for curve in curves)
    days = np.arange(1, min(int(np.ceil(last_h / DAY_H)), _MOST_DAYS) + 1)
    so_far_l = np.zeros((len(curves), len(days)))
    for row, curve in zip(so_far_l, curves):
        times_h = np.append(0.0, curve.end_h)
        row[:] = np.interp(DAY_H * days, times_h, np.append(0.0, np.cumsum(np.diff(times_h) * curve.fuel_l_per_h)))
    by_day_l = np.diff(so_far_l, axis=1, prepend=0.0)
    # A sum of each day's bad case would be far worse than a bad storm. So the order keeps up with the total so far.
    median_l, bad_l = np.reshape([quantiles(litres, chance, (0.5, BAD_CASE)) for litres in so_far_l.T], (-1, 2)).T
    columns = {
        "day": days,
        "mean_l": (chance[:, None] * by_day_l).sum(axis=0),
        "median_l": np.diff(median_l, prepend=0.0),
        "bad_case_l": np.diff(bad_l, prepend=0.0),
    }
    frame = pd.DataFrame(columns)
    return frame.iloc[: np.flatnonzero(frame["bad_case_l"] > 0).max(initial=0) + 1]


def _wind_at(net: Net, case: RecoveryCase, wind: Any, sites: Array) -> Array:
    """Return the forecast's peak wind at these buses, as that of the nearest line; NaN with no forecast."""
    forecast = None if wind is None else as_wind(net, wind)
    if forecast is None or forecast.line is None:
        return np.full(len(sites), np.nan)
    by_member = []
    for member in forecast.members or (forecast,):
        is_labelled = isinstance(member.line, pd.Series | dict)
        by_member.append(pd.Series(member.line, None if is_labelled else net.line.index, float).reindex(net.line.index))
    speeds = np.mean(by_member, axis=0)
    known = np.flatnonzero(np.isfinite(speeds))
    ends = case.feeder.branches.ends[known]
    hours = case.travel.hours("generator", sites, ends.ravel(), dry=True).reshape(len(sites), -1, 2).sum(axis=2)
    return speeds[known[hours.argmin(axis=1)]]


def _yards(net: Net, case: RecoveryCase) -> Array:
    """List the buses at which a unit can be parked: depots, substations and stations, or else the high ground near."""
    owned = [*(crew.depot for crew in case.crews), *(mer.unit.node for mer in case.mers)]
    owned += [high_ground(net, grid.node) for grid in case.feeder.grids]
    stations = case.stations.listed
    return np.unique([*owned, *stations[~case.travel.flooded[stations]]])


def staging_table(
    net: Net, case: RecoveryCase, fleet: Sequence[int], played: StormTally, chance: Array, wind: Any
) -> pd.DataFrame:
    """Choose for each MER, of the dry yards with the least wind, the one nearest to its first connections.

    A storm counts by what the MER feeds in it. The drive includes any wait for the water to go.
    """
    yards = _yards(net, case)
    speeds = _wind_at(net, case, wind, yards)
    is_sheltered = ~(speeds > _AS_CALM * speeds.min())
    first_nodes = np.array([course.mer_first_node for course in played.courses])
    rows = []
    for number in fleet:
        mer = case.mers[number]
        weight = chance * played.mer_mwh[:, number] * (first_nodes[:, number] >= 0)
        drive_h = np.full(len(yards), np.nan)
        if weight.any():
            targets, of_storm = np.unique(first_nodes[weight > 0, number], return_inverse=True)
            hours = case.travel.arrival_h(mer.kind, yards, targets, np.zeros(1))[0]
            drive_h = np.average(hours, axis=1, weights=np.bincount(of_storm, weight[weight > 0]))
        here = int(np.searchsorted(yards, mer.unit.node))
        cost_h = np.nan_to_num(drive_h) + _WORTH_A_MOVE_H * (yards != yards[here])
        best = np.lexsort((cost_h, ~is_sheltered))[0]
        label = mer.unit.element
        buses = case.feeder.bus[yards[[best, here]]]
        rows.append(
            (label, names(net, "mer", [label])[0], buses[0], speeds[best], drive_h[best], buses[1], drive_h[here])
        )
    return pd.DataFrame(rows, columns=["mer", "name", "bus", "wind_m_per_s", "drive_h", "played_bus", "played_drive_h"])
