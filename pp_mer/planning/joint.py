"""Sites and sizes chosen together, by turns of resizing and moving units. This is a local search, with no proof."""

import numpy as np
from numba import njit

from pp_mer.common.types import Array
from pp_mer.planning.islands import IslandDemand, IslandTable, recovered, served

SMALLEST_SHARE = 0.1  # of an equal split; a unit below it would be a vehicle in name only
# Capacity is handed over in steps of 1/4 down to 1/256 of the mean size. Finer steps cost time and gain little.
_STEP_DIVISORS = 2.0 ** np.arange(2, 9)
_MIN_GAIN = 1e-6  # of the ELC without MERs; a smaller one could let rounding drive the search in circles
_MAX_ROUNDS = 20  # of resizing and moving; caps the time where each round still gains a little


def island_power(table: IslandTable, groups: Array, sizes_mw: Array) -> Array:
    """Add up the MER power in each island."""
    power = np.zeros(table.n_islands)
    for group, size in zip(groups, sizes_mw):
        power[table.islands_of(group)] += size
    return power


def gain_mw(table: IslandTable, groups: Array, sizes_mw: Array) -> float:
    """Return the expected weighted load that these units recover."""
    return float(recovered(table.demand, island_power(table, groups, sizes_mw)).sum())


@njit(cache=True, nogil=True)
def _change_power(demand: IslandDemand, power: Array, islands: Array, change_mw: float) -> float:
    """Change the power in some islands, and return what that gains."""
    total = 0.0
    for island in islands:
        before = served(demand, island, power[island])
        power[island] += change_mw
        total += demand.probability[island] * (served(demand, island, power[island]) - before)
    return total


def _resize(table: IslandTable, groups: Array, sizes_mw: Array, min_gain_mw: float) -> Array:
    """Hand capacity from unit to unit, in ever smaller steps. The gain is concave in the sizes."""
    sizes = sizes_mw.copy()
    power = island_power(table, groups, sizes)
    smallest = SMALLEST_SHARE * sizes.mean()
    islands = [table.islands_of(group) for group in groups]

    def gain_if_enlarged(unit: int, step: float) -> float:
        gain = _change_power(table.demand, power, islands[unit], step)
        power[islands[unit]] -= step
        return gain

    def hand_over(giver: int, step: float) -> bool:
        """Give a step of capacity to the unit that makes most of it, if that pays. Tell whether it did."""
        if sizes[giver] - step < smallest:
            return False
        change = _change_power(table.demand, power, islands[giver], -step)
        gains = [gain_if_enlarged(unit, step) for unit in range(len(sizes))]
        taker = int(np.argmax(gains)) if max(gains) + change > min_gain_mw else giver
        power[islands[taker]] += step
        sizes[giver] -= step
        sizes[taker] += step
        return taker != giver

    for step in sizes.mean() / _STEP_DIVISORS:
        improved = True
        while improved:
            improved = False
            for giver in range(len(sizes)):
                improved |= hand_over(giver, step)
    return sizes


def _relocate(table: IslandTable, groups: Array, sizes_mw: Array, min_gain_mw: float) -> Array:
    """Move each unit in turn to the site where it adds most."""
    groups = groups.copy()
    n_sites = table.sites_per_group
    for unit, size in enumerate(sizes_mw):
        others = np.arange(len(groups)) != unit
        power = island_power(table, groups[others], sizes_mw[others])
        added = recovered(table.demand, power + size) - recovered(table.demand, power)
        score = table.sum_by_group(added)
        full = np.bincount(groups[others], minlength=len(n_sites)) >= n_sites
        score[full] = -np.inf
        if score.max() > score[groups[unit]] + min_gain_mw:
            groups[unit] = np.argmax(score)
    return groups


def improve_jointly(table: IslandTable, groups: Array, sizes_mw: Array) -> tuple[Array, Array]:
    """Improve groups and sizes until no single move of a unit, and no handing over of capacity, gains."""
    min_gain_mw = _MIN_GAIN * table.elc_without_mers_mw + 1e-15
    for _ in range(_MAX_ROUNDS):
        sizes_mw = _resize(table, groups, sizes_mw, min_gain_mw)
        relocated = _relocate(table, groups, sizes_mw, min_gain_mw)
        if (relocated == groups).all():
            break
        groups = relocated
    return groups, sizes_mw
