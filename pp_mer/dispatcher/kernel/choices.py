"""How a search sways the quick rule.

Each decision reads a number from ``World.choice``, at a place that follows from what is decided. With all numbers 0,
the play is the quick rule. It marks the places that it read, so that a search changes only numbers that matter.
"""

import numpy as np

from pp_mer.dispatcher.kernel.records import PATIENT, World
from pp_mer.operation.compiling import inner

PLACES_OF_A_DECISION = 1 << 11  # two subjects that share a place are merely swayed together
HELD_BACK = -2.0
READ, USED = np.arange(1, 3, dtype=np.uint8)  # the second marks what went into a job that was handed out
(
    PRICE,  # of the crews' time
    LOOKAHEAD,
    REPAIR_PRIORITY,
    REPAIR_SITE,
    REPAIR_ISOLATION,  # whether its crew opens the nearest switches, for a pickup that is still to come
    PICKUP_PRIORITY,
    PICKUP_WORTH,
    OPENING,  # how readily a device is opened
    CREW_FOR_DEVICE,
    CREW_FOR_REPAIR,
    ISLAND_PRIORITY,
    ISLAND_WORTH,
    ISLAND_SITE,
    NORMAL_PRIORITY,
) = DECISIONS = np.arange(14)
PLACES = len(DECISIONS) * PLACES_OF_A_DECISION


@inner
def _place(decision: int, subject: int) -> int:
    return decision * PLACES_OF_A_DECISION + ((subject * 2_654_435_761 >> 11) & (PLACES_OF_A_DECISION - 1))


@inner
def choice(w: World, decision: int, subject: int) -> float:
    """Return the number that sways a decision about a device, a damage or a MER."""
    place = _place(decision, subject)
    w.choice_use[place] |= READ
    return w.choice[place]


@inner
def factor(w: World, decision: int, subject: int) -> float:
    """Return the same as a factor, which is 1 in the quick rule."""
    number = choice(w, decision, subject)
    return 1.0 if number == 0 else np.exp(number)


@inner
def priority(w: World, decision: int, subject: int) -> float:
    """Return a factor on a job's score or worth. A very low number holds the job back until nothing else is left to do."""
    is_held_back = choice(w, decision, subject) < HELD_BACK and w.clock[0].pressing == PATIENT
    return 0.0 if is_held_back else factor(w, decision, subject)


@inner
def mark_used(w: World, decision: int, subject: int) -> None:
    w.choice_use[_place(decision, subject)] |= USED


@inner
def pair(first: int, second: int) -> int:
    """Return one subject for two, such as a device and a crew."""
    return 100_003 * (second + 1) + first
