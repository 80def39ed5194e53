"""How many storms and portfolios a study plays."""

import logging
from typing import NamedTuple

import numpy as np

from pp_mer.planning.portfolio.sample import StormPool, StormSample
from pp_mer.planning.portfolio.valuation import PortfolioPlayer

logger = logging.getLogger(__name__)

# Effort is counted, not timed, so that the answer does not depend on the machine. That of a storm is its breaks times
# the net's sections, each with an allowance for what a play costs in any case. A million take about 0.2 s.
_FIXED_BREAKS, _FIXED_SECTIONS = 15, 200
_USUAL_WORK = 11  # of the dispatcher, for a unit of effort
_EFFORT_OF_A_SAMPLE = 2.2e6
_MOST_EFFORT_OF_A_SAMPLE = 4e7  # spent only to have enough storms
_EFFORT_OF_A_SEARCH = 6e8
_EFFORT_OF_A_SMALL_NET = 1.5e7  # and of the search that tries all of its portfolios
FEWEST_STORMS, _ENOUGH_STORMS, _MOST_STORMS = 4, 48, 128
_FEW_STORMS = 10  # with fewer, the user is warned
_ESTIMATED_STORMS = 1000, 4000  # at least, and at most
_ESTIMATED_BREAKS = 800_000  # in those storms: about 0.1 s for a portfolio
_MOST_TIMES_FOR_CHOSEN = 3
_TIMES_FOR_HEADLINE = 5, 16  # at least, and at most
_FEWEST_PLAYS = 12
_PLAYS, PLAYS_PER_ITEM = 40, 3
_PLAYS_OF_A_SMALL_NET = 300


def _effort_of_a_storm(player: PortfolioPlayer, pool: StormPool) -> float:
    """Return the mean effort of a played storm. A few are tried, since a net near its limits takes many more power flows."""

    def usual(breaks: float) -> float:
        return (breaks + _FIXED_BREAKS) * (pool.estimate.n_sections + _FIXED_SECTIONS)

    tried = pool.sample(FEWEST_STORMS).storms()
    excess = player.work(tried) / (_USUAL_WORK * sum(usual(len(storm.break_h)) for storm in tried))
    return usual(pool.breaks_of_a_played_storm) * max(excess, 1.0)


class Effort(NamedTuple):
    """How much is played."""

    storms: int  # for the choice, and again for the figures of what is not chosen
    plays: int  # portfolios in the search
    is_ample: bool  # every item can be played

    @classmethod
    def for_study(cls, player: PortfolioPlayer, pool: StormPool, n_items: int, factor: float) -> "Effort":
        """Fit the effort to the net and its storms. The caller's ``factor`` multiplies the storms."""
        of_storm = _effort_of_a_storm(player, pool)
        if of_storm * _FEW_STORMS > _MOST_EFFORT_OF_A_SAMPLE:
            logger.warning(
                "Storms of about %.0f breaks on %d buses take a second or more each to play, so this study takes some "
                "minutes, and rests on few storms. For more precision, raise --effort, or study one feeder at a time.",
                pool.breaks_of_a_played_storm,
                len(pool.feeder.bus),
            )
        fewest = np.clip(_MOST_EFFORT_OF_A_SAMPLE / of_storm, FEWEST_STORMS, _ENOUGH_STORMS)
        storms = int(np.clip(_EFFORT_OF_A_SAMPLE / of_storm, fewest, _MOST_STORMS))
        of_play = of_storm * max(min(storms, len(pool.damaged)), 1)
        wanted = _PLAYS + PLAYS_PER_ITEM * n_items
        plays = int(np.clip(_EFFORT_OF_A_SEARCH / of_play, _FEWEST_PLAYS, wanted))
        if_small = int(min(_EFFORT_OF_A_SMALL_NET / of_play, _PLAYS_OF_A_SMALL_NET))
        is_ample = plays >= max(_PLAYS, PLAYS_PER_ITEM * n_items)
        return cls(max(round(factor * storms), FEWEST_STORMS), max(plays, if_small), is_ample)

    @property
    def headline_storms(self) -> int:
        """The headline compares only two nets, so it can play many times the storms: as many as a fifth of the search."""
        return self.storms * int(np.clip(self.plays // 10, *_TIMES_FOR_HEADLINE))

    def for_estimate(self, pool: StormPool) -> StormSample:
        """Pick the storms on which the estimate values line work. It needs more where no play checks each measure."""
        fewest, most = _ESTIMATED_STORMS
        affordable = _ESTIMATED_BREAKS / max(pool.breaks_of_a_played_storm, 1.0)
        return pool.sample(fewest if self.is_ample else int(np.clip(affordable, fewest, most)))

    def times_for(self, n_played: int) -> int:
        """Return on how many times the storms so many chosen items are confirmed, and then valued."""
        return int(np.clip(self.plays // (n_played + 2), 1, _MOST_TIMES_FOR_CHOSEN))
