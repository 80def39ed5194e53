"""Driving the fleet to where an outage needs it, and choosing the bus at which each unit connects."""

import numpy as np

from pp_mer.operation import switching
from pp_mer.operation.compiling import inner
from pp_mer.operation.deficits import assign, find_deficits
from pp_mer.operation.records import NONE, Deficits, IslandTree, NetArrays, Simplex, StateArrays
from pp_mer.operation.tracing import trace

_ROUNDS = 4  # in each, the units that stand idle go on to what is still cut off


@inner
def _score_sites(network: NetArrays, state: StateArrays, island: IslandTree, deficit: int) -> None:
    """Score each bus of the traced island by its distance from a deficit's unserved load, weighted and added up."""
    count, bus = island.count[0], island.bus
    for i in range(1, count.buses):
        node = network.node[bus[i].node]
        bus[i].subtree_mw = 0.0
        if state.node[bus[i].node].deficit == deficit:
            for k in range(node.first_load, node.stop_load):
                bus[i].subtree_mw += network.load[k].weight * network.load[k].power.real * (1 - state.share[k])
    for i in range(count.buses - 1, 1, -1):
        bus[island.edge[i].up].subtree_mw += bus[i].subtree_mw
    bus[1].score = 0.0
    for i in range(2, count.buses):  # a step down comes nearer to the load behind it, and farther from all the rest
        length = network.branch[island.edge[i].branch].length
        bus[i].score = bus[island.edge[i].up].score + length * (bus[1].subtree_mw - 2 * bus[i].subtree_mw)


@inner
def _has_capacity(network: NetArrays, state: StateArrays, node: int, first_mer: int) -> bool:
    taken = 0
    for s in range(first_mer, len(state.source)):
        taken += state.source[s].node == node
    return taken < network.site[node].capacity


@inner
def _connect(network: NetArrays, state: StateArrays, island: IslandTree, deficit: int, s: int, first_mer: int) -> bool:
    """Connect a MER at the station nearest to a deficit's centre of load, and tell whether there was one."""
    unit, least = state.source[s], np.inf
    best = NONE
    for i in range(1, island.count[0].buses):
        node = island.bus[i].node
        nearer = island.bus[i].score < least and state.node[node].deficit == deficit
        if nearer and (network.site[node].reach >> unit.reach) & 1 and _has_capacity(network, state, node, first_mer):
            best, least = node, island.bus[i].score
    if best == NONE:
        return False
    unit.node = best
    state.node[best].solved = False
    return True


@inner
def _release_idle(state: StateArrays, first_mer: int) -> bool:
    """Disconnect the MERs that feed nothing, and tell whether any is spare."""
    any_spare = False
    for s in range(first_mer, len(state.source)):
        unit = state.source[s]
        unit.spare = unit.owned and not unit.slack and unit.power == 0
        if unit.spare:
            unit.node = NONE
            any_spare = True
    return any_spare


@inner
def deploy(
    network: NetArrays,
    state: StateArrays,
    island: IslandTree,
    simplex: Simplex,
    deficits: Deficits,
    least_weight: float,
) -> None:
    """Send the owned MERs into a net that is operated without them, and operate it with them."""
    first_mer = len(network.sources_by_node)
    units, deployed = state.source[first_mer:], False
    for _ in range(_ROUNDS):
        if not _release_idle(state, first_mer):
            break
        count = find_deficits(network, state, deficits, least_weight)
        assign(deficits.deficit[:count], deficits.block, units, network.by_size, deficits.target)
        connected, traced = False, NONE
        for j in range(count):
            if deficits.deficit[j].gain == 0:
                continue
            if deficits.deficit[j].root != traced:
                traced = deficits.deficit[j].root
                trace(network, state, island, traced)
            _score_sites(network, state, island, j)
            for u in network.by_size:
                if deficits.target[u] == j:
                    connected |= _connect(network, state, island, j, first_mer + u, first_mer)
        if not connected:
            break
        deployed = True
        switching.serve_islands(network, state, island, simplex)
    if deployed:
        switching.move_open_points(network, state, island, simplex, least_weight)
    _release_idle(state, first_mer)
