"""The compiled loop over outages and fleets."""

from typing import NamedTuple

from numba import njit

from pp_mer.common.types import Array
from pp_mer.operation import fleet, switching
from pp_mer.operation.needs import find_needs
from pp_mer.operation.records import DEAD, GRID, MER, NONE, Island, Needs, Network, Operation, Simplex, inner


class Job(NamedTuple):
    """What to operate."""

    breaks: Array  # by bit: the branch that it breaks, or past these a source, or -1
    bits: Array  # a packed row for each outage
    chance: Array
    home: Array  # by source: its node, or NONE
    owned: Array  # (fleets, sources): the MERs of each fleet
    moved: bool  # the MERs drive to where they are needed; otherwise there is one fleet, which stays at home
    by_zone: bool
    least_weight: float  # lighter load is served if it can be, but no switch is moved and no MER is sent for it


class Tally(NamedTuple):
    """What came of it. The first two axes are the outage and the fleet, unless marked."""

    weighted_mw: Array  # critical load that is not served
    critical_mw: Array  # the same, unweighted
    holds: Array
    site: Array  # (outages, MERs): where each works in the last fleet, or NONE
    load_risk: Array  # (fleets, loads, 2): the chance to be curtailed, and the expected share that is not served
    need_count: Array  # by outage, without MERs; they are listed in ``needs`` unless this is empty
    needs: Needs


@inner
def _apply_outage(network: Network, state: Operation, island: Island, job: Job, outage: int) -> None:
    for b in range(len(state.failed)):
        state.failed[b] = False
    for s in range(len(state.source)):
        source = state.source[s]
        source.node = NONE if source.kind == MER and job.moved else job.home[s]
    for bit in range(len(job.breaks)):
        broken = job.breaks[bit]
        if broken != NONE and (job.bits[outage, bit >> 3] >> (bit & 7)) & 1:
            if broken < len(state.failed):
                state.failed[broken] = True
            elif state.source[broken - len(state.failed)].kind == GRID:
                state.source[broken - len(state.failed)].node = NONE
    switching.isolate(network, state, island, job.by_zone)


@inner
def _copy(source: Operation, target: Operation) -> None:
    for n in range(len(source.node)):
        target.node[n] = source.node[n]
    for b in range(len(source.closed)):
        target.closed[b] = source.closed[b]
    for k in range(len(source.share)):
        target.share[k] = source.share[k]
    for s in range(len(source.source)):
        target.source[s] = source.source[s]


@inner
def _record(network: Network, state: Operation, job: Job, tally: Tally, outage: int, which: int) -> None:
    for k in range(len(network.load)):
        load, lost = network.load[k], 1 - state.share[k]
        if lost > 0 and load.critical:
            tally.weighted_mw[outage, which] += lost * load.power.real * load.elc_weight
            tally.critical_mw[outage, which] += lost * load.power.real
            tally.load_risk[which, k, 0] += job.chance[outage]
            tally.load_risk[which, k, 1] += job.chance[outage] * lost
    holds = True
    first_mer = len(state.source) - tally.site.shape[1]
    for s in range(len(state.source)):
        node = state.source[s].node
        live = node != NONE and state.node[node].supply != DEAD
        if live and not state.node[state.node[node].root].holds:
            holds = False
        if s >= first_mer:
            tally.site[outage, s - first_mer] = node if live else NONE
    tally.holds[outage, which] = holds


@inner
def _list_needs(found: Needs, count: int, listed: Needs, first_need: int) -> None:
    """Append one outage's needs to the list of all, as far as that has room."""
    step = listed.need[first_need - 1].stop_step if 0 < first_need <= len(listed.need) else 0
    for j in range(min(count, len(listed.need) - first_need)):
        listed.need[first_need + j] = found.need[j]
        listed.need[first_need + j].first_step = step
        for k in range(found.need[j].first_step, found.need[j].stop_step):
            if step < len(listed.step):
                listed.step[step] = found.step[k]
                step += 1
        listed.need[first_need + j].stop_step = step


@njit(cache=True, nogil=True, error_model="numpy")
def operate_outages(
    network: Network,
    state: Operation,
    without_mers: Operation,
    island: Island,
    simplex: Simplex,
    needs: Needs,
    job: Job,
    tally: Tally,
) -> None:
    """Operate the net after each outage, with each fleet. ``state`` is left with the last of them."""
    listed = 0
    for outage in range(len(job.bits)):
        _apply_outage(network, state, island, job, outage)
        switching.close_ties(network, state, island)
        switching.settle(network, state, island, simplex)
        switching.move_open_points(network, state, island, simplex, job.least_weight)
        if len(tally.need_count):
            tally.need_count[outage] = find_needs(network, state, needs, job.least_weight)
            _list_needs(needs, tally.need_count[outage], tally.needs, listed)
            listed += tally.need_count[outage]
        if len(job.owned) > 1:
            _copy(state, without_mers)
        for which in range(len(job.owned)):
            if which:
                _copy(without_mers, state)
            if job.moved:
                for s in range(len(state.source)):
                    state.source[s].owned = job.owned[which, s]
                fleet.deploy(network, state, island, simplex, needs, job.least_weight)
            _record(network, state, job, tally, outage, which)
            island.count[0].work += 3 * len(network.node)  # copying, finding the needs, recording
    if len(job.bits):
        switching.reopen_dead_ties(network, state)
