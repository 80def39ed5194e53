"""The same storms on a net whose lines are buried, hardened or trimmed, without sampling again."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pp_mer.common.arguments import counted
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder
from pp_mer.hazard.keyed_random import Stream, key, uniform
from pp_mer.hazard.scenarios import ResolvedScenarios, each_break


def thin(feeder: Feeder, outages: ResolvedScenarios, factors: Mapping[int, float] | pd.Series) -> ResolvedScenarios:
    """Keep each break on these lines with its line's factor, from 0 to 1, as the probability.

    The result is distributed as a sample with the lines' rates times the factors. A smaller factor keeps a subset of
    the breaks, with their repair times, and all other lines stay as they are. To compare sets of measures, thin the
    same storms once for each, by the product of its factors. Thinning a result again draws anew.
    """
    by_line = pd.Series(factors, dtype=float)
    wrong = ~by_line.between(0, 1)
    if wrong.any():
        raise InputError(f"The factor of {counted('line', by_line.index[wrong])} must be from 0 to 1.")
    branch = feeder.find("line", by_line.index, "The factors")
    columns = np.flatnonzero(np.isin(outages.breaks, branch[branch >= 0]))
    by_line = by_line[branch >= 0].iloc[pd.Index(branch[branch >= 0]).get_indexer(outages.breaks[columns])]

    mask = (1 << columns % 8).astype(np.uint8)
    storm, line = np.nonzero(outages.bits[:, columns // 8] & mask)
    column = columns[line]
    before = outages.break_counts(storm, column)
    failure, ordinal = each_break(before)
    storm_key = outages.origin.key[storm[failure]]
    luck = uniform(key(Stream.THINNING, outages.thinned, storm_key, outages.breaks[column[failure]], ordinal))
    after = np.bincount(failure[luck < by_line.to_numpy()[line[failure]]], minlength=len(before))

    bits = outages.bits.copy()
    spared = after == 0
    np.bitwise_and.at(bits, (storm[spared], column[spared] // 8), ~mask[line[spared]])
    further = outages.further_breaks
    if further is not None:
        fewer = (before - np.maximum(after, 1)).astype(further.dtype)
        further = further - csr_array((fewer, (storm, column)), further.shape)
    return replace(outages, bits=bits, further_breaks=further, thinned=outages.thinned + 1)
