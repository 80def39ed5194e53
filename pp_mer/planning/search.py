"""The best sites for equal units: local search for a good answer, branch and bound for the proof.

An island's gain is concave in the number of units in it. So for any prices on islands, no placement gains more than
what each island earns at its price plus the ``n`` highest sums of prices over a site's islands. Subgradient steps
lower this Lagrangian bound, and the sites that it ranks highest are often the best placement too.
"""

import heapq
import itertools
import math
import time
from typing import NamedTuple

import numpy as np
from numba import njit

from pp_mer.common.types import Array
from pp_mer.planning.islands import IslandTable, Needs, served

PRECISION = 1e-7  # of the ELC without MERs


class Coverage(NamedTuple):
    """Islands by group of sites, and what each further unit gains in each island."""

    first: Array
    member: Array  # unsigned, so that indexing needs no test for negative positions
    chance: Array
    margin: Array  # (islands, n + 1); the last column is 0


class Response(NamedTuple):
    """Room for one step of the bound."""

    score: Array  # by group
    pick: Array
    units: Array  # by island
    direction: Array


class Found(NamedTuple):
    """A placement, and how far it can be from the best."""

    groups: Array  # one for each unit
    gain_mw: float
    bound_mw: float  # no placement gains more
    proven: bool


@njit(cache=True, nogil=True)
def _margins(needs: Needs, unit_mw: float, n: int) -> Array:
    margin = np.zeros((len(needs.chance), n + 1))
    for island in range(len(margin)):
        before = served(needs, island, 0.0)
        for k in range(n):
            after = served(needs, island, (k + 1) * unit_mw)
            if after <= before:
                break
            margin[island, k], before = needs.chance[island] * (after - before), after
    return margin


@njit(cache=True, nogil=True, fastmath=True)
def _score(problem: Coverage, price: Array, group: int) -> float:
    total, islands = 0.0, problem.member[problem.first[group] : problem.first[group + 1]]
    for k in range(len(islands)):  # a counted loop, which the compiler vectorises
        total += price[islands[k]]
    return total


@njit(cache=True, nogil=True)
def _move(problem: Coverage, count: Array, price: Array, group: int, change: int) -> float:
    """Add or remove a unit, keep ``price`` at each island's next margin, and return the change in gain."""
    total = 0.0
    for island in problem.member[problem.first[group] : problem.first[group + 1]]:
        total += change * problem.margin[island, count[island] + min(change, 0)]
        count[island] += change
        price[island] = problem.margin[island, count[island]]
    return total


@njit(cache=True, nogil=True)
def _swap(problem: Coverage, free: Array, chosen: Array, count: Array, price: Array, slack: float) -> float:
    n, gain, unit, settled = len(chosen), 0.0, 0, 0
    for group in chosen:
        if group >= 0:
            free[group] -= 1
            gain += _move(problem, count, price, group, 1)
    # A site's score only falls as units come, and rises by at most what a leaving unit frees: skip hopeless sites.
    ceiling = np.zeros(len(free))
    for group in range(len(free)):
        ceiling[group] = np.inf
    while settled < n:
        best, top = chosen[unit], -1.0
        if best >= 0:
            freed = -_move(problem, count, price, best, -1)
            free[best] += 1
            gain, top = gain - freed, freed + slack
            for group in range(len(free)):
                ceiling[group] += freed
        for group in range(len(free)):
            if free[group] and ceiling[group] > top:
                ceiling[group] = _score(problem, price, group)
                if ceiling[group] > top:
                    best, top = group, ceiling[group]
        settled = settled + 1 if best == chosen[unit] else 1
        chosen[unit] = best
        free[best] -= 1
        gain += _move(problem, count, price, best, 1)
        unit = (unit + 1) % n
    return gain


def _improve(problem: Coverage, room: Array, start: Array, n: int, slack: float) -> tuple[Array, float]:
    """Complete ``start`` greedily, then move one unit at a time to its best site while that gains."""
    chosen = np.append(np.full(n - len(start), -1), start)
    return chosen, _swap(
        problem, room.copy(), chosen, np.zeros(len(problem.chance), np.int16), problem.margin[:, 0].copy(), slack
    )


@njit(cache=True, nogil=True, fastmath=True)
def _respond(
    problem: Coverage, price: Array, low: Array, high: Array, left: int, fixed: Array, out: Response
) -> tuple[float, float, float]:
    """At these prices, let the sites and the islands each do what pays.

    Return the bound, what the picked sites really gain (both beyond the fixed units), and the direction's norm.
    """
    first, member, chance, margin = problem
    score, pick, count, direction = out
    value = gain = norm = 0.0
    for group in range(len(low)):
        pick[group] = low[group]
        score[group] = _score(problem, price, group) if high[group] > low[group] else -1.0
    for _ in range(left):
        best, top = 0, -2.0
        for group in range(len(low)):
            if pick[group] < high[group] and score[group] > top:
                best, top = group, score[group]
        pick[best] += 1
        value += top
        for island in member[first[best] : first[best + 1]]:
            count[island] += 1
    for island in range(len(chance)):
        offset, asks, rate = fixed[island], 0, price[island]
        while asks < left and margin[island, offset + asks] > rate:
            value += margin[island, offset + asks] - rate
            asks += 1
        for k in range(count[island]):
            gain += margin[island, offset + k]
        excess = asks - count[island] if rate > 0 or asks > count[island] else 0
        direction[island] = 0.7 * direction[island] + 0.3 * excess
        norm += chance[island] * direction[island] ** 2
        count[island] = 0
    return value, gain, norm


def _relax(
    problem: Coverage, low: Array, high: Array, n: int, price: Array, target: float, slack: float, steps: int
) -> tuple[float, Array, Array, Array, Array, float]:
    """Lower the bound for placements with ``low`` to ``high`` units a group, starting from ``price``.

    Return the bound with its prices and scores, how often each group was picked, and the best placement seen.
    """
    islands, left = len(price), n - int(low.sum())
    fixed, most = np.zeros(islands, np.int16), problem.margin[:, 0].copy()
    base = sum(_move(problem, fixed, most, group, 1) for group in np.repeat(np.arange(len(low)), low))
    out = Response(np.zeros(len(low)), low.copy(), np.zeros(islands, np.int16), np.zeros(islands))
    bound, best_price, best_score, usage = math.inf, price, out.score, np.zeros(len(low))
    best_pick, best_gain, pace, stalled = low, -1.0, 0.3, 0
    for _ in range(steps):
        value, gain, norm = _respond(problem, price, low, high, left, fixed, out)
        usage += 0.1 * (out.pick - usage)
        if base + gain > best_gain:
            best_pick, best_gain, target = out.pick.copy(), base + gain, max(target, base + gain)
        stalled += 1
        if base + value < bound:
            bound, best_score, best_price, stalled = base + value, out.score.copy(), price, 0
        elif stalled >= 5:
            pace, stalled = pace * 0.6, 0
        if bound <= target + slack or norm == 0:
            break
        price = _stepped(price, most, problem.chance, out.direction, pace * (base + value - target) / norm)
    return bound, best_price, best_score, usage, best_pick, best_gain


@njit(cache=True, nogil=True, fastmath=True)
def _stepped(price: Array, most: Array, chance: Array, direction: Array, stride: float) -> Array:
    moved = np.zeros(len(price))
    for island in range(len(price)):
        moved[island] = min(max(price[island] + stride * chance[island] * direction[island], 0.0), most[island])
    return moved


def _narrowed(low: Array, high: Array, score: Array, n: int, spare: float) -> tuple[Array, Array]:
    """Fix the groups whose change alone would cost the bound more than it has to ``spare``."""
    ranked = np.sort(np.repeat(score, high - low))[::-1]
    left = n - low.sum()
    if not 0 < left < len(ranked):
        return low, high
    undecided = high > low
    low, high = (
        np.where(undecided & (score - ranked[left] > spare), high, low),
        np.where(undecided & (ranked[left - 1] - score > spare), low, high),
    )
    return low, high


def best_sites(
    table: IslandTable,
    n: int,
    unit_mw: float,
    *,
    starts: tuple[Array, ...] = (),
    deadline: float = math.inf,
    steps: float = math.inf,
) -> Found:
    """Place ``n`` equal units, until the proof, the ``deadline`` (by ``time.monotonic``) or so many bound ``steps``."""
    problem = Coverage(table.first, table.member.view(np.uint32), table.needs.chance, _margins(table.needs, unit_mw, n))
    room, slack = np.minimum(table.room, n), PRECISION * table.base_mw
    tries = [_improve(problem, room, start, n, slack) for start in starts or (np.zeros(0, np.int64),)]
    chosen, gain = max(tries, key=lambda found: found[1])
    count = np.zeros(len(problem.chance), np.int64)
    for group in chosen:
        count[table.islands_of(group)] += 1
    rows, order = np.arange(len(count)), itertools.count()
    price = (problem.margin[rows, count] + problem.margin[rows, np.maximum(count - 1, 0)]) / 2
    # The best bound is taken first. A node holds its parent's prices in single precision, to save memory.
    queue = [(-min(problem.margin.sum(), table.base_mw), next(order), 0 * room, room, price.astype(np.float32))]
    effort, interrupted = 150, False
    while queue and -queue[0][0] > gain + slack and steps > 0 and not interrupted:
        try:
            inherited, _, low, high, price = queue[0]
            effort = int(min(effort, steps))
            bound, price, score, usage, pick, seen = _relax(
                problem, low, high, n, price.astype(float), gain, slack, effort
            )
            if seen > gain + slack or (seen > 0.995 * gain and bound > gain + slack and low.sum() < n / 2):
                other, other_gain = _improve(problem, room, np.repeat(np.arange(len(pick)), pick), n, slack)
                chosen, gain = (other, other_gain) if other_gain > gain else (chosen, gain)
            children = []
            if bound > gain + slack:
                low, high = _narrowed(low, high, score, n, bound - gain)
                children = _branches(low, high, usage, n)
            heapq.heappop(queue)
            kept = price.astype(np.float32) if len(queue) * len(price) < 5e7 else queue[0][4]
            for child in children:
                heapq.heappush(queue, (max(-bound, inherited), next(order), *child, kept))
            steps, effort, interrupted = steps - effort, 40, time.monotonic() > deadline
        except KeyboardInterrupt:
            interrupted = True
    proven = not queue or -queue[0][0] <= gain + slack
    return Found(np.sort(chosen), gain, gain if proven else -queue[0][0], proven)


def _branches(low: Array, high: Array, usage: Array, n: int) -> list[tuple[Array, Array]]:
    """Split on the group that the bound is least sure of: one more unit there, or none."""
    if low.sum() == n or high.sum() == n:
        only = low if low.sum() == n else high
        return [(only, only)]
    group = np.argmin(np.where(high > low, np.abs(usage - low - 0.6), np.inf))
    more, none = low.copy(), high.copy()
    more[group] += 1
    none[group] = low[group]
    return [(a, b) for a, b in ((more, high), (low, none)) if a.sum() <= n <= b.sum()]
