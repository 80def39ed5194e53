"""Many storms are drawn, which is cheap, and a few are played, which is not.

Most of the loss comes from a few costly storms. So the drawn storms are sorted into strata by their estimated loss,
narrow ones for the costly storms, and two of each stratum are played (two-phase sampling). Within a stratum too, a storm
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
from pp_mer.planning.portfolio.estimate import LossEstimate
from pp_mer.recovery.storms import Storm, draw_storms

_PER_STRATUM = 2  # the fewest that show its spread
_EVEN_SHARE = 0.1  # of the strata go by frequency alone, since the estimate may miss a loss
_EVEN_SHARE_OF_CLASSES = 0.3  # so that each class has figures of its own
_UNHARMED = -1  # the stratum of storms that break nothing


class StormPool:
    """Drawn storms, with their repair times, their yearly rates, and their estimated losses."""

    def __init__(
        self,
        net: Net,
        feeder: Feeder,
        outages: ResolvedScenarios,
        storms_per_year: float,
        repair_h: Any,
        seed: int,
        estimate: LossEstimate,
    ) -> None:
        self.net, self.feeder, self.outages, self.repair_h, self.seed = net, feeder, outages, repair_h, seed
        self.estimate = estimate
        self.per_year = storms_per_year * outages.probability
        self.storms, self.notes = draw_storms(net, feeder, outages, repair_h, seed)
        self._breaks = estimate.breaks(self.storms, outages.breaks, seed)
        self.damaged = np.flatnonzero(np.diff(self._breaks.edges) * self.per_year > 0)
        self.loss = self.estimated_losses({})
        mean_loss = max(float((outages.probability * self.loss).sum()), 1e-300)
        self.size = _EVEN_SHARE + (1 - _EVEN_SHARE) * self.loss / mean_loss
        self.importance = self.per_year * self.size

    def estimated_losses(self, factors: dict[int, float]) -> Array:
        """Estimate each storm's loss, on a net whose lines keep these shares of their breaks."""
        return self.estimate.losses(self._breaks, factors)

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
        rows = rows[np.argsort(self.loss[rows], kind="stable")]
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
        shares = _EVEN_SHARE_OF_CLASSES / len(groups) + (1 - _EVEN_SHARE_OF_CLASSES) * importance / importance.sum()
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

    def _thinned(self, factors: dict[int, float] | None) -> list[Storm]:
        pool = self.pool
        if not factors:
            return [pool.storms[row] for row in self.rows]
        thinned = thin(pool.feeder, pool.outages.take(self.rows), factors)
        return draw_storms(pool.net, pool.feeder, thinned, pool.repair_h, pool.seed)[0]

    def storms(self, factors: dict[int, float] | None = None) -> list[Storm]:
        """Return the storms, on a net whose lines keep these shares of their breaks."""
        storms = self._thinned(factors)
        factor = self.repair_factor
        return [storm._replace(work_h=factor * storm.work_h, break_h=factor * storm.break_h) for storm in storms]

    def luck(self, factors: dict[int, float]) -> Array:
        """Return by storm what chance added to the loss that this line work leaves, as a share of the yearly loss.

        Whether trimming prevents a storm's worst break is a throw of the dice, and most of a small sample's error. The
        estimate shows how the dice fell: it sets each played storm against all of its stratum. The mean is 0.
        """
        pool = self.pool
        if self.is_whole or not factors:
            return np.zeros(len(self))
        stratum = self.stratum[pool.damaged]
        before, after = (
            np.bincount(stratum, (pool.per_year * losses)[pool.damaged])
            for losses in (pool.loss, pool.estimated_losses(factors))
        )
        expected = pool.loss[self.rows] * (after / np.maximum(before, 1e-300))[self.stratum[self.rows]]
        happened = pool.estimate.losses(pool.estimate.breaks(self._thinned(factors), pool.outages.breaks, pool.seed))
        # A very lucky sample shows no scale, and nor does what rounding leaves of a loss.
        least = max(self.yearly(expected) / 2, 1e-6 * before.sum(), 1e-300)
        return (happened - expected) / max(self.yearly(happened), least)

    def without_luck(self, by_storm: Array, luck: Array) -> Array:
        """Take the luck of line work out of a figure that grows with the loss (a control variate)."""
        return by_storm - luck * self.yearly(by_storm)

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
