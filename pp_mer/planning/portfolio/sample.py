"""Many storms are drawn, which is cheap, and a few are played, which is not.

Most of the loss comes from a few large storms. So the drawn storms are sorted into strata by their hours of repair,
narrow ones for the large storms, and two of each stratum are played (two-phase sampling). Within a stratum too, a storm
is picked in proportion to its size, and weighed inversely (Hansen and Hurwitz).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pp_mer.common.statistics import Draws, half_width
from pp_mer.common.types import Array, Net
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.hazard.thinning import thin
from pp_mer.recovery.storms import Storm, draw_storms

_PER_STRATUM = 2  # the fewest that show its spread
_EVEN_SHARE = 0.3  # of the strata go by frequency alone, so that the common storms are resolved too
_UNHARMED = -1  # the stratum of storms that break nothing


class StormPool:
    """Drawn storms, with their repair times and their yearly rates."""

    def __init__(
        self, net: Net, feeder: Feeder, outages: ResolvedScenarios, storms_per_year: float, repair_h: Any, seed: int
    ) -> None:
        self.net, self.feeder, self.outages, self.repair_h, self.seed = net, feeder, outages, repair_h, seed
        self.per_year = storms_per_year * outages.probability
        self.storms, self.notes = draw_storms(net, feeder, outages, repair_h, seed)
        self.work_h = np.array([storm.work_h.sum() for storm in self.storms])
        self.damaged = np.flatnonzero(self.work_h * self.per_year > 0)
        mean_h = max(float((outages.probability * self.work_h).sum()), 1e-300)
        self.size = _EVEN_SHARE + (1 - _EVEN_SHARE) * self.work_h / mean_h
        self.importance = self.per_year * self.size

    @property
    def breaks_of_a_played_storm(self) -> float:
        """How many breaks the storms that a sample plays have, on average."""
        breaks = [len(self.storms[row].break_h) for row in self.damaged]
        return float(np.average(breaks, weights=self.importance[self.damaged])) if breaks else 0.0

    def largest_within(self, most_breaks: float) -> "StormSample | None":
        """Pick the one storm with the most breaks up to this number, if there is any. It stands for no others."""
        breaks = np.array([len(self.storms[row].break_h) for row in self.damaged])
        if not (breaks <= most_breaks).any():
            return None
        rows = self.damaged[[np.argmax(breaks * (breaks <= most_breaks))]]
        return StormSample(self, rows, self.per_year[rows], np.full(len(self.storms), _UNHARMED))

    def _strata(self, rows: Array, count: int) -> list[Array]:
        """Cut storms, in the order of their size, into so many strata of equal importance."""
        rows = rows[np.argsort(self.work_h[rows], kind="stable")]
        importance = self.importance[rows]
        middle = (np.cumsum(importance) - importance / 2) / importance.sum()
        return np.split(rows, np.flatnonzero(np.diff((middle * count).astype(int))) + 1)

    def sample(self, count: int, *, by_class: bool = False) -> "StormSample":
        """Pick about so many storms to play. With ``by_class``, each class of a climate gets strata of its own."""
        stratum = np.full(len(self.storms), _UNHARMED)
        if len(self.damaged) <= count:
            rows = self.damaged if len(self.damaged) else np.zeros(1, int)
            stratum[rows] = np.arange(len(rows))
            return StormSample(self, rows, self.per_year[rows], stratum, is_whole=True)

        classes = self.outages.origin.stratum[self.damaged] * by_class
        groups = [self.damaged[classes == each] for each in np.unique(classes)]
        importance = np.array([self.importance[group].sum() for group in groups])
        shares = _EVEN_SHARE / len(groups) + (1 - _EVEN_SHARE) * importance / importance.sum()
        counts = np.maximum(np.round(shares * count / _PER_STRATUM), 1)
        strata = [rows for group, its in zip(groups, counts) for rows in self._strata(group, its)]
        random = np.random.default_rng([self.seed, count])
        picked = []
        for number, rows in enumerate(strata):
            stratum[rows] = number
            picked.append(random.choice(rows, _PER_STRATUM, p=self.importance[rows] / self.importance[rows].sum()))
        played = np.concatenate(picked)
        stands_for = np.repeat([self.importance[rows].sum() / _PER_STRATUM for rows in strata], _PER_STRATUM)
        return StormSample(self, played, stands_for / self.size[played], stratum)


@dataclass(frozen=True, eq=False)
class StormSample:
    """The storms that are played, each with the yearly rate that it stands for."""

    pool: StormPool
    rows: Array  # in the pool
    per_year: Array
    stratum: Array  # by storm of the pool
    is_whole: bool = False  # every storm of the pool that does damage is played
    repair_factor: float = 1.0

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def storm_class(self) -> Array:
        """By played storm: its class in the climate."""
        return self.pool.outages.origin.stratum[self.rows]

    def with_repairs_times(self, factor: float) -> "StormSample":
        """Return the same storms with each repair so many times as long."""
        return replace(self, repair_factor=factor)

    def storms(self, factors: dict[int, float] | None = None) -> list[Storm]:
        """Return the storms, on a net whose lines keep these shares of their breaks."""
        pool = self.pool
        if factors:
            thinned = thin(pool.feeder, pool.outages.take(self.rows), factors)
            storms, _ = draw_storms(pool.net, pool.feeder, thinned, pool.repair_h, pool.seed)
        else:
            storms = [pool.storms[row] for row in self.rows]
        factor = self.repair_factor
        return [storm._replace(work_h=factor * storm.work_h, break_h=factor * storm.break_h) for storm in storms]

    def yearly(self, by_storm: Array) -> float:
        """Return the expected sum over a year."""
        return float((self.per_year * by_storm).sum())

    def error(self, by_storm: Array, level: float = 0.95) -> float:
        """Return half the confidence interval of ``yearly``: from playing only some storms, and from drawing only so many."""
        pool, stratum = self.pool, self.stratum[self.rows]
        if np.count_nonzero(pool.per_year) == 1:  # a single storm is taken as known
            return 0.0
        size = pool.size[self.rows]
        means = np.append(np.bincount(stratum, by_storm / size) / np.bincount(stratum), 0.0)
        of_drawing = half_width(means[self.stratum] * pool.size, pool.per_year, level, draws=pool.outages.draws)
        if self.is_whole:
            return of_drawing
        number = np.arange(len(self))
        of_playing = half_width(by_storm / size, self.per_year * size, level, draws=Draws(number, number, stratum))
        return float(np.hypot(of_drawing, of_playing))
