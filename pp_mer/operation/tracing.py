"""Laying out one island as a tree, for its power flow."""

from typing import Any

from pp_mer.operation.compiling import inner
from pp_mer.operation.records import NONE, IslandTree, NetArrays, StateArrays


@inner
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner
def _set_branch_edge(edge: Any, network: NetArrays, end: int, up: int, down: int) -> None:
    """Enter a branch from one of its ends."""
    branch = network.branch[end >> 1]
    edge.branch = end >> 1
    edge.source = NONE
    edge.side = end & 1
    edge.up = up
    edge.down = down
    edge.current = 0
    if edge.side == 0:
        edge.gain = branch.ratio.conjugate() * (1 / squared(branch.ratio))
        edge.z = branch.z
    else:
        edge.gain = branch.ratio
        edge.z = branch.z * squared(branch.ratio)


@inner
def set_source_edge(edge: Any, source: int, set_v: complex, down: int) -> None:
    edge.branch = NONE
    edge.source = source
    edge.up = 0
    edge.down = down
    edge.gain = set_v
    edge.z = 0
    edge.current = 0


@inner
def trace(network: NetArrays, state: StateArrays, island: IslandTree, root: int) -> None:
    """Lay out the island around ``root`` as a tree, breadth first, and list its loops and its sources."""
    count, bus, position = island.count[0], island.bus, island.position
    for i in range(1, count.buses):
        position[bus[i].node] = 0
    position[root] = 1
    bus[1].node = root
    bus[1].distance = 0.0
    set_source_edge(island.edge[1], NONE, 1.0 + 0j, 1)
    buses = 2
    loops = 0
    sources = 0
    here = 1
    while here < buses:
        node = network.node[bus[here].node]
        shunt = node.shunt
        for k in range(node.first_end, node.stop_end):
            end = network.incident[k]
            b, side = end >> 1, end & 1
            branch = network.branch[b]
            if not state.closed[b]:
                if not state.failed[b]:
                    shunt += branch.stub[side]
                continue
            shunt += branch.shunt[side]
            other = branch.node[1 - side]
            if position[other] == 0:
                position[other] = buses
                bus[buses].node = other
                bus[buses].distance = bus[here].distance + branch.length
                _set_branch_edge(island.edge[buses], network, end, here, buses)
                buses += 1
            elif position[other] > here:  # seen from its other end too, but counted once
                island.scratch[loops] = end
                loops += 1
        bus[here].shunt = shunt
        for k in range(node.first_source, node.stop_source):
            s = network.sources_by_node[k]
            if state.source[s].node != NONE:
                island.sources[sources] = s
                sources += 1
        here += 1
    for k in range(loops):
        end = island.scratch[k]
        ends = network.branch[end >> 1].node
        _set_branch_edge(island.edge[buses + k], network, end, position[ends[end & 1]], position[ends[1 - (end & 1)]])
    for s in range(len(state.source) - 1, len(network.sources_by_node) - 1, -1):
        if state.source[s].node != NONE and position[state.source[s].node]:
            island.sources[sources] = s
            sources += 1
    count.buses = buses
    count.edges = buses + loops
    count.sources = sources
    count.work += buses
