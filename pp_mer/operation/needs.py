"""Where load is still cut off, and which MER should go there.

A *need* is a dead island, a microgrid that is short, or a feeder on which the grid sheds load. Its worth to a MER is
estimated as its unserved load, the heaviest first, MW for MW. The dispatch then finds what the MER really delivers.
"""

from typing import Any

from numba import njit

from pp_mer.common.types import Array
from pp_mer.operation.records import DEAD, LOCAL, NONE, Needs, Network, Operation, inner

_GAINS = 1e-12


@inner
def _lacking_mw(network: Network, state: Operation, k: int) -> float:
    here = state.node[network.load[k].node]
    if here.blocked or here.hopeless:
        return 0.0
    return network.load[k].power.real * (1 - state.share[k])


@inner
def find_needs(network: Network, state: Operation, needs: Needs, least_weight: float) -> int:
    """List the needs for load of at least ``least_weight``, mark their nodes, and return their number."""
    for n in range(len(network.node)):
        state.node[n].need = NONE
    count = 0
    for k in network.by_weight:  # first count each need's loads, to make room for its steps
        if network.load[k].weight < least_weight:
            break
        if _lacking_mw(network, state, k) > 0:
            head = state.node[state.node[network.load[k].node].feeder]
            if head.need == NONE:
                head.need = count
                need = needs.need[count]
                need.root = head.root
                need.stop_step = need.reach = 0
                need.free_mw = 0.0
                need.sourceless = head.supply == DEAD and not head.cut
                count += 1
            needs.need[head.need].stop_step += 1
    first = 0
    for j in range(count):
        need = needs.need[j]
        need.first_step = first
        first += need.stop_step
        need.stop_step = need.first_step
    for n in range(len(network.node) if count else 0):
        here = state.node[n]
        if not here.blocked:
            here.need = state.node[here.feeder].need
            if here.need != NONE and network.site[n].room > 0:
                needs.need[here.need].reach |= network.site[n].reach
    for k in network.by_weight:
        load = network.load[k]
        if load.weight < least_weight:
            break
        if _lacking_mw(network, state, k) > 0:
            need = needs.need[state.node[load.node].need]
            if need.stop_step == need.first_step or needs.step[need.stop_step - 1].weight != load.weight:
                needs.step[need.stop_step].weight = load.weight
                needs.step[need.stop_step].mw = 0.0
                need.stop_step += 1
            needs.step[need.stop_step - 1].mw += _lacking_mw(network, state, k)
    for s in range(len(state.source)):
        source = state.source[s]
        if source.kind == LOCAL and state.node[source.node].need != NONE and state.node[source.node].supply == DEAD:
            needs.need[state.node[source.node].need].free_mw += source.max_p
    return count


@inner
def _worth(need: Any, step: Array, mer_mw: float) -> float:
    """Estimate the weighted MW that MERs of this power serve in a need."""
    if mer_mw < 1e-9:
        return 0.0
    total, left = 0.0, mer_mw + need.free_mw
    for k in range(need.first_step, need.stop_step):
        if left <= step[k].mw:
            return total + left * step[k].weight
        total += step[k].mw * step[k].weight
        left -= step[k].mw
    return total


@inner
def _gain(need: Array, step: Array, j: int, change_mw: float) -> float:
    return 0.0 if j == NONE else _worth(need[j], step, need[j].sent_mw + change_mw) - need[j].gain


@inner
def _send(need: Array, step: Array, j: int, change_mw: float) -> None:
    if j != NONE:
        need[j].sent_mw += change_mw
        need[j].gain = _worth(need[j], step, need[j].sent_mw)


@inner
def _reaches(need: Array, j: int, unit: Any) -> bool:
    return j == NONE or (need[j].reach >> unit.reach) & 1 == 1


@inner
def assign(need: Array, step: Array, units: Array, target: Array) -> float:
    """Send the ``spare`` units to needs, and return the estimated gain.

    Each goes where it adds most, the largest first. For equal units that is the best there is, since a need's worth
    is concave. Unequal ones then move or trade places while that gains.
    """
    for j in range(len(need)):
        need[j].sent_mw = need[j].gain = 0.0
    for u in range(len(units)):
        target[u] = NONE
    changed = len(need) > 0
    while changed:
        changed = False
        for u in range(len(units)):
            if not units[u].spare:
                continue
            best, most = NONE, _GAINS - _gain(need, step, target[u], -units[u].max_p)
            for j in range(len(need)):
                if j != target[u] and _reaches(need, j, units[u]):
                    gain = _gain(need, step, j, units[u].max_p)
                    if gain > most:
                        best, most = j, gain
            if best != NONE:
                _send(need, step, target[u], -units[u].max_p)
                _send(need, step, best, units[u].max_p)
                target[u] = best
        for u in range(len(units)):
            for v in range(u + 1, len(units) if units[u].spare else 0):
                here, there = target[u], target[v]
                if here == there or not units[v].spare or units[u].max_p == units[v].max_p:
                    continue
                moved_mw = units[u].max_p - units[v].max_p
                gain = _gain(need, step, here, -moved_mw) + _gain(need, step, there, moved_mw)
                if gain > _GAINS and _reaches(need, there, units[u]) and _reaches(need, here, units[v]):
                    _send(need, step, here, -moved_mw)
                    _send(need, step, there, moved_mw)
                    target[u], target[v] = there, here
                    changed = True
    total = 0.0
    for j in range(len(need)):
        total += need[j].gain
    return total


@njit(cache=True, nogil=True)
def estimate_gains(need: Array, step: Array, first_need: Array, units: Array, target: Array, gains: Array) -> None:
    """Estimate a fleet's gain in each of many outages, whose needs are ``need[first_need[i]:first_need[i + 1]]``."""
    for i in range(len(gains)):
        gains[i] = assign(need[first_need[i] : first_need[i + 1]], step, units, target)
