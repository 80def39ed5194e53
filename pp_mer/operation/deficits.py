"""Where load is still cut off, and which MER should go there.

A *deficit* is a dead island, a microgrid that is short, or a feeder on which the grid sheds load. A MER's gain there is
estimated as its unserved load, the heaviest first, MW for MW. The dispatch then finds what the MER really delivers.
"""

from typing import Any

from pp_mer.common.types import Array
from pp_mer.operation.compiling import entry, inner
from pp_mer.operation.records import DEAD, LOCAL, NONE, Deficits, NetArrays, StateArrays

_GAINS = 1e-12


@inner
def _lacking_mw(network: NetArrays, state: StateArrays, k: int) -> float:
    here = state.node[network.load[k].node]
    if here.blocked or here.cannot_form:
        return 0.0
    return network.load[k].power.real * (1 - state.share[k])


@inner
def find_deficits(network: NetArrays, state: StateArrays, deficits: Deficits, least_weight: float) -> int:
    """List the deficits for load of at least ``least_weight``, mark their nodes, and return their number."""
    for n in range(len(network.node)):
        state.node[n].deficit = NONE
    count = 0
    for k in network.by_weight:  # first count each deficit's loads, to reserve space for its blocks
        if network.load[k].weight < least_weight:
            break
        if _lacking_mw(network, state, k) > 0:
            head = state.node[state.node[network.load[k].node].feeder]
            if head.deficit == NONE:
                head.deficit = count
                deficit = deficits.deficit[count]
                deficit.root = head.root
                deficit.stop_block = deficit.reach = 0
                deficit.following_mw = 0.0
                deficit.sourceless = head.supply == DEAD and not head.cut
                count += 1
            deficits.deficit[head.deficit].stop_block += 1
    first = 0
    for j in range(count):
        deficit = deficits.deficit[j]
        deficit.first_block = first
        first += deficit.stop_block
        deficit.stop_block = deficit.first_block
    for n in range(len(network.node) if count else 0):
        here = state.node[n]
        if not here.blocked:
            here.deficit = state.node[here.feeder].deficit
            if here.deficit != NONE and network.site[n].capacity > 0:
                deficits.deficit[here.deficit].reach |= network.site[n].reach
    for k in network.by_weight:
        load = network.load[k]
        if load.weight < least_weight:
            break
        if _lacking_mw(network, state, k) > 0:
            deficit = deficits.deficit[state.node[load.node].deficit]
            if (
                deficit.stop_block == deficit.first_block
                or deficits.block[deficit.stop_block - 1].weight != load.weight
            ):
                deficits.block[deficit.stop_block].weight = load.weight
                deficits.block[deficit.stop_block].mw = 0.0
                deficit.stop_block += 1
            deficits.block[deficit.stop_block - 1].mw += _lacking_mw(network, state, k)
    for s in range(len(state.source)):
        source = state.source[s]
        if source.kind == LOCAL and source.node != NONE:
            here = state.node[source.node]
            if here.deficit != NONE and here.supply == DEAD:
                deficits.deficit[here.deficit].following_mw += source.max_p
    return count


@inner
def _weighted_mw(deficit: Any, block: Array, mer_mw: float) -> float:
    """Estimate the weighted MW that MERs of this power serve in a deficit."""
    if mer_mw < 1e-9:
        return 0.0
    total, left = 0.0, mer_mw + deficit.following_mw
    for k in range(deficit.first_block, deficit.stop_block):
        if left <= block[k].mw:
            return total + left * block[k].weight
        total += block[k].mw * block[k].weight
        left -= block[k].mw
    return total


@inner
def _gain(deficit: Array, block: Array, j: int, change_mw: float) -> float:
    return 0.0 if j == NONE else _weighted_mw(deficit[j], block, deficit[j].sent_mw + change_mw) - deficit[j].gain


@inner
def _send(deficit: Array, block: Array, j: int, change_mw: float) -> None:
    if j != NONE:
        deficit[j].sent_mw += change_mw
        deficit[j].gain = _weighted_mw(deficit[j], block, deficit[j].sent_mw)


@inner
def _reaches(deficit: Array, j: int, unit: Any) -> bool:
    return j == NONE or (deficit[j].reach >> unit.reach) & 1 == 1


@inner
def assign(deficit: Array, block: Array, units: Array, by_size: Array, target: Array) -> float:
    """Send the ``spare`` units to deficits, and return the estimated gain.

    Each goes where it adds most, the largest first. For equal units that is the best there is, since a deficit's gain
    is concave. Unequal ones then move or trade places while that gains.
    """
    for j in range(len(deficit)):
        deficit[j].sent_mw = deficit[j].gain = 0.0
    for u in range(len(units)):
        target[u] = NONE
    changed = len(deficit) > 0
    while changed:
        changed = False
        for u in by_size:
            if not units[u].spare:
                continue
            best, most = NONE, _GAINS - _gain(deficit, block, target[u], -units[u].max_p)
            for j in range(len(deficit)):
                if j != target[u] and _reaches(deficit, j, units[u]):
                    gain = _gain(deficit, block, j, units[u].max_p)
                    if gain > most:
                        best, most = j, gain
            if best != NONE:
                _send(deficit, block, target[u], -units[u].max_p)
                _send(deficit, block, best, units[u].max_p)
                target[u] = best
        for i in range(len(units)):
            u = by_size[i]
            for v in by_size[i + 1 :]:
                here, there = target[u], target[v]
                if here == there or not (units[u].spare and units[v].spare) or units[u].max_p == units[v].max_p:
                    continue
                moved_mw = units[u].max_p - units[v].max_p
                gain = _gain(deficit, block, here, -moved_mw) + _gain(deficit, block, there, moved_mw)
                if gain > _GAINS and _reaches(deficit, there, units[u]) and _reaches(deficit, here, units[v]):
                    _send(deficit, block, here, -moved_mw)
                    _send(deficit, block, there, moved_mw)
                    target[u], target[v] = there, here
                    changed = True
    total = 0.0
    for j in range(len(deficit)):
        total += deficit[j].gain
    return total


@entry
def sum_gains(
    deficit: Array, block: Array, first_deficit: Array, units: Array, by_size: Array, target: Array, gains: Array
) -> None:
    """Estimate a fleet's gain in each of many outages. The deficits of outage i begin at ``first_deficit[i]``."""
    for i in range(len(gains)):
        gains[i] = assign(deficit[first_deficit[i] : first_deficit[i + 1]], block, units, by_size, target)
