"""Random numbers that depend only on their keys, such as a storm and a line, and not on what else is drawn.

They are common random numbers: two cases that differ in one line meet the same luck on all others.
"""

from enum import IntEnum

import numpy as np
from scipy.special import gammaln

from pp_mer.common.types import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_NEGLIGIBLE = 1e-15  # of probability


class Stream(IntEnum):
    """What is drawn. Each purpose has numbers of its own."""

    BREAKS = 1
    THINNING = 2
    REPAIR = 3
    START = 4


def _scrambled(state: Array) -> Array:
    """Apply the output function of the generator SplitMix64, in place."""
    state ^= state >> np.uint64(30)
    state *= np.uint64(0xBF58476D1CE4E5B9)
    state ^= state >> np.uint64(27)
    state *= np.uint64(0x94D049BB133111EB)
    state ^= state >> np.uint64(31)
    return state


def key(*parts: Array | int) -> Array:
    """Combine whole numbers, or arrays of them that broadcast, into keys. The largest array should come last."""
    state = np.zeros(1, np.uint64)
    for part in parts:
        number = part % 2**64 if isinstance(part, int) else part
        state = _scrambled(state + (np.atleast_1d(number).astype(np.uint64) + np.uint64(1)) * _GOLDEN)
    return state


def uniform(keys: Array) -> Array:
    """Return each key's number, strictly between 0 and 1."""
    return ((keys >> np.uint64(12)).astype(float) + 0.5) * 2.0**-52


def poisson_count(mean: Array, chance: Array) -> Array:
    """Return the greatest count that a Poisson variable reaches with more than this chance.

    With a uniform ``chance`` that is a Poisson draw, which never falls as its ``mean`` rises.
    """
    counts = np.zeros(len(mean), np.int32)
    tail = -np.expm1(-mean)  # the probability of more than `count`
    rising = np.arange(len(mean))
    count = 0
    while len(rising := rising[goes_on := chance < tail]):
        count += 1
        counts[rising] = count
        mean, chance = mean[goes_on], chance[goes_on]
        exactly = np.exp(count * np.log(mean) - mean - gammaln(count + 1))
        tail = tail[goes_on] - exactly
        tail[(count > mean) & (exactly < _NEGLIGIBLE)] = 0.0  # what is left there is rounding
    return counts
