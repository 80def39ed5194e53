"""The compiled loop over outages and fleets."""

from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.operation import fleet, switching
from pp_mer.operation.compiling import by_reference, entry, inner
from pp_mer.operation.deficits import find_deficits
from pp_mer.operation.records import (
    DEAD,
    LOCAL,
    MER,
    NONE,
    Deficits,
    IslandTree,
    NetArrays,
    Simplex,
    StateArrays,
)


class OutageBatch(NamedTuple):
    """What to operate."""

    breaks: Array  # by bit: the branch that it breaks, or past these a grid, or -1
    bits: Array  # a packed row for each outage
    chance: Array
    owned: Array  # (fleets, MERs): those of each fleet
    moved: bool  # the MERs drive to where they are needed; otherwise there is one fleet, which stays at home
    by_zone: bool
    least_weight: float  # lighter load is served if it can be, but no switch is moved and no MER is sent for it


class BatchTotals(NamedTuple):
    """What came of it. The first two axes are the outage and the fleet, unless marked."""

    weighted_mw: Array  # critical load that is not served
    critical_mw: Array  # the same, unweighted
    holds: Array
    site: Array  # (outages, MERs): where each works in the last fleet, or NONE
    load_risk: Array  # (fleets, loads, 2): the chance to be curtailed, and the expected share that is not served
    deficit_count: Array  # by outage, without MERs; they are listed in ``deficits`` unless this is empty
    deficits: Deficits


@inner
def _apply_outage(network: NetArrays, state: StateArrays, island: IslandTree, batch: OutageBatch, outage: int) -> None:
    for b in range(len(state.failed)):
        state.failed[b] = False
    for s in range(len(state.source)):
        source = state.source[s]
        drives = source.kind == MER and batch.moved
        # Such as PV at night. Many nets have more of these than loads, and each would cost time in every dispatch.
        idle = source.kind == LOCAL and source.max_p == 0 and source.setpoint == 0 and not source.q_control
        source.node = source.home if source.in_service and not (drives or idle) else NONE
    for bit in range(len(batch.breaks)):
        broken = batch.breaks[bit]
        if broken != NONE and (batch.bits[outage, bit >> 3] >> (bit & 7)) & 1:
            if broken < len(state.failed):
                state.failed[broken] = True
            else:
                state.source[broken - len(state.failed)].node = NONE
    switching.isolate(network, state, island, batch.by_zone)


@inner
def _copy(source: StateArrays, target: StateArrays) -> None:
    for n in range(len(source.node)):
        target.node[n] = source.node[n]
    for b in range(len(source.closed)):
        target.closed[b] = source.closed[b]
    for k in range(len(source.share)):
        target.share[k] = source.share[k]
    for s in range(len(source.source)):
        target.source[s] = source.source[s]


@inner
def _record(
    network: NetArrays, state: StateArrays, batch: OutageBatch, totals: BatchTotals, outage: int, which: int
) -> None:
    for k in range(len(network.load)):
        load, lost = network.load[k], 1 - state.share[k]
        if lost > 0 and load.critical:
            totals.weighted_mw[outage, which] += lost * load.power.real * load.elc_weight
            totals.critical_mw[outage, which] += lost * load.power.real
            totals.load_risk[which, k, 0] += batch.chance[outage]
            totals.load_risk[which, k, 1] += batch.chance[outage] * lost
    holds = True
    first_mer = len(network.sources_by_node)
    for s in range(len(state.source)):
        node = state.source[s].node
        live = node != NONE and state.node[node].supply != DEAD
        if live and not state.node[state.node[node].root].holds:
            holds = False
        if s >= first_mer:
            totals.site[outage, s - first_mer] = node if live else NONE
    totals.holds[outage, which] = holds


@inner
def _list_deficits(found: Deficits, count: int, listed: Deficits, first_deficit: int) -> None:
    """Append one outage's deficits to the list of all, as far as that has space."""
    block = listed.deficit[first_deficit - 1].stop_block if 0 < first_deficit <= len(listed.deficit) else 0
    for j in range(min(count, len(listed.deficit) - first_deficit)):
        listed.deficit[first_deficit + j] = found.deficit[j]
        listed.deficit[first_deficit + j].first_block = block
        for k in range(found.deficit[j].first_block, found.deficit[j].stop_block):
            if block < len(listed.block):
                listed.block[block] = found.block[k]
                block += 1
        listed.deficit[first_deficit + j].stop_block = block


@entry
def operate_outages(
    network: NetArrays,
    state: StateArrays,
    without_mers: StateArrays,
    island: IslandTree,
    simplex: Simplex,
    deficits: Deficits,
    batch: OutageBatch,
    totals: BatchTotals,
) -> None:
    """Operate the net after each outage, with each fleet. ``state`` is left with the last of them."""
    network, state, without_mers = by_reference(network), by_reference(state), by_reference(without_mers)
    island, simplex, deficits = by_reference(island), by_reference(simplex), by_reference(deficits)
    batch, totals = by_reference(batch), by_reference(totals)
    listed = np.int64(0)
    for outage in range(len(batch.bits)):
        _apply_outage(network, state, island, batch, outage)
        switching.close_ties(network, state, island)
        switching.serve_islands(network, state, island, simplex)
        switching.move_open_points(network, state, island, simplex, batch.least_weight)
        if len(totals.deficit_count):
            totals.deficit_count[outage] = find_deficits(network, state, deficits, batch.least_weight)
            _list_deficits(deficits, totals.deficit_count[outage], totals.deficits, listed)
            listed += totals.deficit_count[outage]
        if len(batch.owned) > 1:
            _copy(state, without_mers)
        for which in range(len(batch.owned)):
            if which:
                _copy(without_mers, state)
            if batch.moved:
                for u in range(len(network.by_size)):
                    mer = state.source[len(network.sources_by_node) + u]
                    mer.owned = mer.in_service and batch.owned[which, u]
                fleet.deploy(network, state, island, simplex, deficits, batch.least_weight)
            _record(network, state, batch, totals, outage, which)
            island.count[0].work += 3 * len(network.node)  # copying, finding the deficits, recording
    if len(batch.bits):
        switching.reopen_dead_ties(network, state)
