"""How many storms and portfolios a study plays."""

import logging
from typing import NamedTuple

import numpy as np

from pp_mer.planning.portfolio.sample import StormPool
from pp_mer.recovery.batch import work_of_a_repair

logger = logging.getLogger(__name__)

# Effort is counted, not timed, so that the answer does not depend on the machine. Its unit is that of work_of_a_repair.
_EFFORT_OF_A_SAMPLE = 7e5
_MOST_EFFORT_OF_A_SAMPLE = 1.6e7  # spent only to have enough storms
_EFFORT_OF_A_SEARCH = 3e8
FEWEST_STORMS, _ENOUGH_STORMS, _MOST_STORMS = 8, 24, 128
_MOST_TIMES_FOR_CHOSEN = 3
_FEWEST_PLAYS = 12
_PLAYS, _PLAYS_PER_ITEM = 40, 3
_PLAYS_OF_A_SMALL_NET = 300
_EFFORT_OF_A_SMALL_NET = 3e6  # and of the search that tries all of its portfolios


class Effort(NamedTuple):
    """How much is played."""

    storms: int  # for the choice, and again for the figures of what is not chosen
    plays: int  # portfolios in the search
    is_ample: bool  # every item can be played

    @classmethod
    def for_study(cls, pool: StormPool, n_items: int) -> "Effort":
        """Fit the effort to the net and its storms."""
        of_storm = max(pool.breaks_of_a_played_storm, 1.0) * work_of_a_repair(pool.feeder)
        if of_storm * FEWEST_STORMS > _MOST_EFFORT_OF_A_SAMPLE:
            logger.warning(
                "Storms of about %.0f breaks on %d buses take a second or more each to play, so this study may take "
                "ten minutes or more, and rests on few storms. A study of one feeder at a time is more precise.",
                pool.breaks_of_a_played_storm,
                len(pool.feeder.bus),
            )
        fewest = np.clip(_MOST_EFFORT_OF_A_SAMPLE / of_storm, FEWEST_STORMS, _ENOUGH_STORMS)
        storms = int(np.clip(_EFFORT_OF_A_SAMPLE / of_storm, fewest, _MOST_STORMS))
        of_play = of_storm * max(min(storms, len(pool.damaged)), 1)
        wanted = _PLAYS + _PLAYS_PER_ITEM * n_items
        plays = int(np.clip(_EFFORT_OF_A_SEARCH / of_play, _FEWEST_PLAYS, wanted))
        if_small = int(min(_EFFORT_OF_A_SMALL_NET / of_play, _PLAYS_OF_A_SMALL_NET))
        return cls(storms, max(plays, if_small), plays == wanted)

    def times_for(self, n_chosen: int) -> int:
        """Return on how many times the storms so many chosen items are confirmed, and then valued."""
        return int(np.clip(self.plays // (n_chosen + 2), 1, _MOST_TIMES_FOR_CHOSEN))
