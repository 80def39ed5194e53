"""Sites and sizes chosen together, by turns of resizing and moving units."""

import numpy as np
from numba import njit

from pp_mer.common.types import Array
from pp_mer.planning.islands import IslandTable, Needs, recovered, served

SMALLEST_SHARE = 0.1  # of an equal split; a unit below it would be a vehicle in name only


def island_power(table: IslandTable, groups: Array, sizes_mw: Array) -> Array:
    """Add up the MER power in each island."""
    power = np.zeros(len(table.needs.chance))
    for group, size in zip(groups, sizes_mw):
        power[table.islands_of(group)] += size
    return power


def gain_mw(table: IslandTable, groups: Array, sizes_mw: Array) -> float:
    """Return the expected weighted load that these units recover."""
    return float(recovered(table.needs, island_power(table, groups, sizes_mw)).sum())


@njit(cache=True, nogil=True)
def _shift(needs: Needs, power: Array, islands: Array, change_mw: float) -> float:
    """Change the power in some islands, and return what that gains."""
    total = 0.0
    for island in islands:
        before = served(needs, island, power[island])
        power[island] += change_mw
        total += needs.chance[island] * (served(needs, island, power[island]) - before)
    return total


def _resize(table: IslandTable, groups: Array, sizes: Array, slack: float) -> Array:
    """Hand capacity from unit to unit, in ever smaller steps. The gain is concave in the sizes."""
    sizes, power, least = sizes.copy(), island_power(table, groups, sizes), SMALLEST_SHARE * sizes.mean()
    islands = [table.islands_of(group) for group in groups]

    def probe(unit: int, change: float) -> float:
        gain = _shift(table.needs, power, islands[unit], change)
        power[islands[unit]] -= change
        return gain

    for step in sizes.mean() / 2.0 ** np.arange(2, 9):
        moved = True
        while moved:
            moved = False
            for giver in range(len(sizes)):
                if sizes[giver] - step < least:
                    continue
                loss = _shift(table.needs, power, islands[giver], -step)
                gains = [probe(unit, step) for unit in range(len(sizes))]
                taker = int(np.argmax(gains)) if max(gains) + loss > slack else giver
                power[islands[taker]] += step
                sizes[giver] -= step
                sizes[taker] += step
                moved |= taker != giver
    return sizes


def _relocate(table: IslandTable, groups: Array, sizes: Array, slack: float) -> Array:
    """Move each unit in turn to the site where it adds most."""
    groups, room = groups.copy(), table.room
    for unit, size in enumerate(sizes):
        others = np.arange(len(groups)) != unit
        power = island_power(table, groups[others], sizes[others])
        adds = recovered(table.needs, power + size) - recovered(table.needs, power)
        score = np.array([adds[table.islands_of(group)].sum() for group in range(len(room))])
        score[np.bincount(groups[others], minlength=len(room)) >= room] = -np.inf
        if score.max() > score[groups[unit]] + slack:
            groups[unit] = np.argmax(score)
    return groups


def improve_jointly(table: IslandTable, groups: Array, sizes_mw: Array) -> tuple[Array, Array]:
    """Improve a plan until no single move of a unit, and no handing over of capacity, gains."""
    slack = 1e-6 * table.base_mw + 1e-15
    for _ in range(20):
        sizes_mw = _resize(table, groups, sizes_mw, slack)
        groups, before = _relocate(table, groups, sizes_mw, slack), groups
        if (groups == before).all():
            break
    return groups, sizes_mw
