"""Driving the fleet to where an outage needs it, and choosing the bus at which each unit connects."""

import numpy as np

from pp_mer.operation import flow, switching
from pp_mer.operation.needs import assign, find_needs
from pp_mer.operation.records import MER, NONE, Island, Needs, Network, Operation, Simplex, inner, merged

_ROUNDS = 4  # in each, the units that stand idle go on to what is still cut off


@inner
def _score_sites(network: Network, state: Operation, island: Island, need: int) -> None:
    """Score each bus of the traced island by its distance from a need's unserved load, weighted and added up."""
    count, bus = island.count[0], island.bus
    for i in range(1, count.buses):
        node = network.node[bus[i].node]
        bus[i].tally = 0.0
        if state.node[bus[i].node].need == need:
            for k in range(node.first_load, node.stop_load):
                bus[i].tally += network.load[k].weight * network.load[k].power.real * (1 - state.share[k])
    for i in range(count.buses - 1, 1, -1):
        bus[island.edge[i].up].tally += bus[i].tally
    bus[1].score = 0.0
    for i in range(2, count.buses):  # a step down comes nearer to the load behind it, and farther from all the rest
        length = network.branch[island.edge[i].branch].length
        bus[i].score = bus[island.edge[i].up].score + length * (bus[1].tally - 2 * bus[i].tally)


@inner
def _has_room(network: Network, state: Operation, node: int, first_mer: int) -> bool:
    taken = 0
    for s in range(first_mer, len(state.source)):
        taken += state.source[s].node == node
    return taken < network.site[node].room


@inner
def _connect(network: Network, state: Operation, island: Island, need: int, s: int, first_mer: int) -> bool:
    """Connect a MER at the station nearest to a need's centre of load, and tell whether there was one."""
    unit, least = state.source[s], np.inf
    best = NONE
    for i in range(1, island.count[0].buses):
        node = island.bus[i].node
        nearer = island.bus[i].score < least and state.node[node].need == need
        if nearer and (network.site[node].reach >> unit.reach) & 1 and _has_room(network, state, node, first_mer):
            best, least = node, island.bus[i].score
    if best == NONE:
        return False
    unit.node = best
    state.node[best].settled = False
    return True


@inner
def _release_idle(state: Operation, first_mer: int) -> bool:
    """Disconnect the MERs that feed nothing, and tell whether any is spare."""
    any_spare = False
    for s in range(first_mer, len(state.source)):
        unit = state.source[s]
        unit.spare = unit.owned and not unit.slack and unit.power == 0
        if unit.spare:
            unit.node = NONE
            any_spare = True
    return any_spare


@merged
def deploy(
    network: Network, state: Operation, island: Island, simplex: Simplex, needs: Needs, least_weight: float
) -> None:
    """Send the owned MERs into a net that is operated without them, and operate it with them."""
    first_mer = len(state.source)
    while first_mer and state.source[first_mer - 1].kind == MER:
        first_mer -= 1
    units, deployed = state.source[first_mer:], False
    for _ in range(_ROUNDS):
        if not _release_idle(state, first_mer):
            break
        count = find_needs(network, state, needs, least_weight)
        assign(needs.need[:count], needs.step, units, needs.target)
        connected, traced = False, NONE
        for j in range(count):
            if needs.need[j].gain == 0:
                continue
            if needs.need[j].root != traced:
                traced = needs.need[j].root
                flow.trace(network, state, island, traced)
            _score_sites(network, state, island, j)
            for u in range(len(units)):
                if needs.target[u] == j:
                    connected |= _connect(network, state, island, j, first_mer + u, first_mer)
        if not connected:
            break
        deployed = True
        switching.settle(network, state, island, simplex)
    if deployed:
        switching.move_open_points(network, state, island, simplex, least_weight)
    _release_idle(state, first_mer)
