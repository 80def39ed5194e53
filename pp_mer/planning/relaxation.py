"""The Lagrangian bound on what equal units can recover, and the local search that finds good placements.

Put any price on a unit's presence in each island. A placement's gain then has two parts: what the islands earn from
their units beyond the price, and the prices of the islands that its sites lie in. No island earns more than the sum
of its marginal gains that exceed its price, and no placement collects more than the ``n`` highest sums of prices over
a site's islands. So the two maxima together are a bound, whatever the prices. Subgradient steps lower it.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from pp_mer.common.types import Array
from pp_mer.planning.islands import IslandDemand, IslandTable, served

# These steer how fast the bound falls. It is valid for any values.
_OLD_DIRECTION = 0.7  # more of the last direction damps zigzags, but turns more slowly
_NEW_DIRECTION = 0.3
_FIRST_STEP_SHARE = 0.3  # of the step that would reach the incumbent; more is faster at first, and overshoots
_STEP_SHRINK = 0.6  # applied when the bound stalls; a smaller factor settles sooner, at a worse bound
_PATIENCE = 5  # steps without a better bound that count as a stall
_USAGE_RATE = 0.1  # the newest pick's weight in the average that guides branching; more forgets sooner


class Coverage(NamedTuple):
    """Islands by group of sites, and what each further unit gains in each island."""

    first: Array  # group g lies in the islands member[first[g]:first[g + 1]]
    member: Array  # unsigned, so that indexing needs no test for negative positions
    probability: Array
    marginal_mw: Array  # (islands, n + 1); falls along a row, as the heaviest load is served first, and ends in 0


class Relaxation(NamedTuple):
    """The lowest bound that the subgradient steps reached, and the best placement that they met."""

    bound_mw: float
    price: Array  # by island, at that bound
    score: Array  # by group: the sum of its islands' prices
    usage: Array  # by group: the units that recent steps put there, on average
    best_units: Array  # by group
    best_gain_mw: float


class _Workspace(NamedTuple):
    """The arrays that one subgradient step writes, allocated once."""

    score: Array  # by group
    group_units: Array
    island_units: Array
    direction: Array  # by island


@njit(cache=True, nogil=True)
def _marginal_gains(demand: IslandDemand, unit_mw: float, n: int) -> Array:
    marginal_mw = np.zeros((len(demand.probability), n + 1))
    for island in range(len(marginal_mw)):
        before = served(demand, island, 0.0)
        for k in range(n):
            after = served(demand, island, (k + 1) * unit_mw)
            if after <= before:  # all its load is served
                break
            marginal_mw[island, k] = demand.probability[island] * (after - before)
            before = after
    return marginal_mw


def read_coverage(table: IslandTable, n: int, unit_mw: float) -> Coverage:
    """Tabulate what each of ``n`` units of this size gains in each island."""
    marginal_mw = _marginal_gains(table.demand, unit_mw, n)
    return Coverage(table.first, table.member.view(np.uint32), table.demand.probability, marginal_mw)


@njit(cache=True, nogil=True, fastmath=True)
def _score(coverage: Coverage, price: Array, group: int) -> float:
    islands = coverage.member[coverage.first[group] : coverage.first[group + 1]]
    total = 0.0
    for k in range(len(islands)):  # a counted loop, which the compiler vectorises
        total += price[islands[k]]
    return total


@njit(cache=True, nogil=True)
def _add_unit(coverage: Coverage, units: Array, next_gain: Array, group: int, change: int) -> float:
    """Add (1) or remove (-1) a unit, update each island's ``units`` and ``next_gain``, and return the change in gain."""
    total = 0.0
    for island in coverage.member[coverage.first[group] : coverage.first[group + 1]]:
        total += change * coverage.marginal_mw[island, units[island] + min(change, 0)]
        units[island] += change
        next_gain[island] = coverage.marginal_mw[island, units[island]]
    return total


@njit(cache=True, nogil=True)
def _exchange(
    coverage: Coverage, free: Array, chosen: Array, units: Array, next_gain: Array, allowed_gap: float
) -> float:
    """Move each unit of ``chosen`` in turn to its best site, until all stay. -1 is a unit yet to be placed."""
    gain = 0.0
    for group in chosen:
        if group >= 0:
            free[group] -= 1
            gain += _add_unit(coverage, units, next_gain, group, 1)
    # A site's score only falls as units come, and rises by at most what a leaving unit frees: skip hopeless sites.
    ceiling = np.full(len(free), np.inf)
    unit = 0
    settled = 0
    while settled < len(chosen):
        best = chosen[unit]
        to_beat = -1.0
        if best >= 0:
            freed = -_add_unit(coverage, units, next_gain, best, -1)
            free[best] += 1
            gain -= freed
            to_beat = freed + allowed_gap
            for group in range(len(free)):
                ceiling[group] += freed
        for group in range(len(free)):
            if free[group] and ceiling[group] > to_beat:
                ceiling[group] = _score(coverage, next_gain, group)
                if ceiling[group] > to_beat:
                    best = group
                    to_beat = ceiling[group]
        settled = settled + 1 if best == chosen[unit] else 1
        chosen[unit] = best
        free[best] -= 1
        gain += _add_unit(coverage, units, next_gain, best, 1)
        unit = (unit + 1) % len(chosen)
    return gain


def local_search(coverage: Coverage, capacity: Array, start: Array, n: int, allowed_gap: float) -> tuple[Array, float]:
    """Complete ``start`` greedily, then move one unit at a time while that gains. Return the groups and their gain."""
    chosen = np.append(np.full(n - len(start), -1), start)
    units = np.zeros(len(coverage.probability), np.int16)
    next_gain = coverage.marginal_mw[:, 0].copy()
    gain = _exchange(coverage, capacity.copy(), chosen, units, next_gain, allowed_gap)
    return chosen, gain


@njit(cache=True, nogil=True, fastmath=True)
def _solve_at_prices(
    coverage: Coverage, price: Array, low: Array, high: Array, n_free: int, fixed_units: Array, work: _Workspace
) -> tuple[float, float, float]:
    """At these prices, let the sites and the islands each do what pays.

    Return the bound, what the picked sites really gain (both beyond the fixed units), and the direction's squared norm.
    """
    first, member, probability, marginal_mw = coverage
    score, group_units, island_units, direction = work
    bound = 0.0

    # The free units go to the groups that collect most. Prices are 0 or more, so negative scores mark "none".
    for group in range(len(low)):
        group_units[group] = low[group]
        score[group] = _score(coverage, price, group) if high[group] > low[group] else -1.0
    for _ in range(n_free):
        best = 0
        best_score = -2.0
        for group in range(len(low)):
            if group_units[group] < high[group] and score[group] > best_score:
                best = group
                best_score = score[group]
        group_units[best] += 1
        bound += best_score
        for island in member[first[best] : first[best + 1]]:
            island_units[island] += 1

    # Each island asks for the units that gain more than its price. The price should rise where it gets fewer.
    gain = 0.0
    norm = 0.0
    for island in range(len(probability)):
        fixed = fixed_units[island]
        island_price = price[island]
        asked = 0
        while asked < n_free and marginal_mw[island, fixed + asked] > island_price:
            bound += marginal_mw[island, fixed + asked] - island_price
            asked += 1
        for k in range(island_units[island]):
            gain += marginal_mw[island, fixed + k]
        can_move = island_price > 0 or asked > island_units[island]  # a price of 0 cannot fall
        shortage = asked - island_units[island] if can_move else 0
        direction[island] = _OLD_DIRECTION * direction[island] + _NEW_DIRECTION * shortage
        norm += probability[island] * direction[island] ** 2
        island_units[island] = 0
    return bound, gain, norm


@njit(cache=True, nogil=True, fastmath=True)
def _stepped_prices(price: Array, highest: Array, probability: Array, direction: Array, step: float) -> Array:
    moved = np.zeros(len(price))
    for island in range(len(price)):
        unclipped = price[island] + step * probability[island] * direction[island]
        moved[island] = min(max(unclipped, 0.0), highest[island])
    return moved


def relax(
    coverage: Coverage,
    low: Array,
    high: Array,
    n: int,
    price: Array,
    incumbent_mw: float,
    allowed_gap: float,
    steps: int,
) -> Relaxation:
    """Lower the bound for placements with ``low`` to ``high`` units a group, starting from ``price``."""
    n_islands = len(price)
    n_groups = len(low)
    n_free = n - int(low.sum())
    fixed_units = np.zeros(n_islands, np.int16)
    next_gain = coverage.marginal_mw[:, 0].copy()  # at a higher price an island asks for nothing, so none is useful
    fixed_groups = np.repeat(np.arange(n_groups), low)
    fixed_gain = sum(_add_unit(coverage, fixed_units, next_gain, group, 1) for group in fixed_groups)

    work = _Workspace(np.zeros(n_groups), low.copy(), np.zeros(n_islands, np.int16), np.zeros(n_islands))
    usage = np.zeros(n_groups)
    best_bound = math.inf
    best_price = price
    best_score = work.score
    best_units = low
    best_gain = -1.0
    step_share = _FIRST_STEP_SHARE
    stalled = 0
    for _ in range(steps):
        free_bound, free_gain, norm = _solve_at_prices(coverage, price, low, high, n_free, fixed_units, work)
        bound = fixed_gain + free_bound
        gain = fixed_gain + free_gain
        usage += _USAGE_RATE * (work.group_units - usage)
        if gain > best_gain:
            best_units = work.group_units.copy()
            best_gain = gain
            incumbent_mw = max(incumbent_mw, gain)
        stalled += 1
        if bound < best_bound:
            best_bound = bound
            best_score = work.score.copy()
            best_price = price
            stalled = 0
        elif stalled >= _PATIENCE:
            step_share *= _STEP_SHRINK
            stalled = 0
        if best_bound <= incumbent_mw + allowed_gap or norm == 0:
            break
        step = step_share * (bound - incumbent_mw) / norm  # Polyak's rule, with the incumbent as the target
        price = _stepped_prices(price, next_gain, coverage.probability, work.direction, step)
    return Relaxation(best_bound, best_price, best_score, usage, best_units, best_gain)
