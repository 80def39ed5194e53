"""The AC power flow of one island: backward and forward sweeps, with a compensating current in each loop.

The method is that of Shirmohammadi et al. (1988) for weakly meshed nets, here with transformer ratios.
"""

from typing import Any

from pp_mer.operation.records import GRID, MER, NONE, Island, Network, Operation, inner

# A collapsing voltage would draw ever more current. Below this squared voltage a load counts as an impedance,
# which keeps the sweeps finite until the dispatch has shed it.
_LEAST_V_SQUARED = 0.5
_LEAST_LOOP_Z = 1e-9j  # a loop of closed switches has no impedance, and its current would be undefined


@inner
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner
def _set_branch_edge(edge: Any, network: Network, end: int, up: int, down: int) -> None:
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
def _set_source_edge(edge: Any, source: int, set_v: complex, down: int) -> None:
    edge.branch = NONE
    edge.source = source
    edge.up = 0
    edge.down = down
    edge.gain = set_v
    edge.z = 0
    edge.current = 0


@inner
def trace(network: Network, state: Operation, island: Island, root: int) -> None:
    """Lay out the island around ``root`` as a tree, breadth first, and list its loops and its sources."""
    count, bus, position = island.count[0], island.bus, island.position
    for i in range(1, count.buses):
        position[bus[i].node] = 0
    position[root] = 1
    bus[1].node = root
    bus[1].distance = 0.0
    _set_source_edge(island.edge[1], NONE, 1.0 + 0j, 1)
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
        for s in range(node.first_source, node.stop_source):
            if state.source[s].node != NONE:
                island.sources[sources] = s
                sources += 1
        here += 1
    for k in range(loops):
        end = island.scratch[k]
        ends = network.branch[end >> 1].node
        _set_branch_edge(island.edge[buses + k], network, end, position[ends[end & 1]], position[ends[1 - (end & 1)]])
    s = len(state.source) - 1
    while s >= 0 and state.source[s].kind == MER:
        if state.source[s].node != NONE and position[state.source[s].node]:
            island.sources[sources] = s
            sources += 1
        s -= 1
    count.buses = buses
    count.edges = buses + loops
    count.sources = sources
    count.work += buses


@inner
def _sweep_tree(island: Island) -> None:
    """Add up the currents that the buses draw, which stand in their edges, and work out the voltages."""
    count, bus, edge = island.count[0], island.bus, island.edge
    for i in range(count.buses - 1, 1, -1):
        edge[edge[i].up].current += edge[i].gain.conjugate() * edge[i].current
    for i in range(1, count.buses):
        bus[i].v = edge[i].gain * bus[edge[i].up].v - edge[i].z * edge[i].current


@inner
def _draw_loop_currents(island: Island) -> None:
    count, edge = island.count[0], island.edge
    for k in range(count.buses, count.edges):
        edge[edge[k].up].current += edge[k].gain.conjugate() * edge[k].current
        edge[edge[k].down].current -= edge[k].current


@inner
def _loop_mismatch(island: Island, k: int) -> complex:
    """Return the voltage around a loop that its current does not yet account for."""
    edge = island.edge[k]
    return edge.gain * island.bus[edge.up].v - (edge.z + _LEAST_LOOP_Z) * edge.current - island.bus[edge.down].v


@inner
def _invert_loop_impedances(island: Island) -> None:
    """Send a unit current around each loop in turn to find the loop impedance matrix, then invert it in place."""
    count, edge, matrix = island.count[0], island.edge, island.loop_admittance
    first, loops = count.buses, count.edges - count.buses
    island.bus[0].v = 0
    for k in range(loops):
        for i in range(count.edges):
            edge[i].current = 0
        edge[first + k].current = 1
        _draw_loop_currents(island)
        _sweep_tree(island)
        for j in range(loops):
            matrix[j, k] = -_loop_mismatch(island, first + j)
        edge[first + k].current = 0
    for k in range(loops):  # Gauss-Jordan; the impedances of a passive net need no pivoting
        inverse = matrix[k, k].conjugate() * (1 / squared(matrix[k, k]))
        matrix[k, k] = 1
        for j in range(loops):
            matrix[k, j] *= inverse
        for i in range(loops):
            factor = matrix[i, k]
            if i != k and factor != 0:
                matrix[i, k] = 0
                for j in range(loops):
                    matrix[i, j] -= factor * matrix[k, j]
    count.work += loops * count.buses


@inner
def energise(state: Operation, island: Island, set_v: complex) -> None:
    """Connect the slack at the root, and any further grid as a loop. Start from the voltages at no load."""
    count, bus, edge = island.count[0], island.bus, island.edge
    _set_source_edge(edge[1], count.slack, set_v, 1)
    for k in range(count.sources):
        source = state.source[island.sources[k]]
        if source.kind == GRID and island.sources[k] != count.slack:
            _set_source_edge(edge[count.edges], island.sources[k], source.set_v, island.position[source.node])
            count.edges += 1
    if count.edges > count.buses:
        _invert_loop_impedances(island)
    bus[0].v = 1
    for i in range(1, count.buses):
        bus[i].v = edge[i].gain * bus[edge[i].up].v


@inner
def sweep(island: Island) -> float:
    """Take one step of the power flow, and return the largest squared change of a voltage."""
    count, bus, edge = island.count[0], island.bus, island.edge
    first, loops = count.buses, count.edges - count.buses
    for i in range(1, count.buses):
        here = bus[i]
        here.per_power = here.v * (1 / max(squared(here.v), _LEAST_V_SQUARED))
        here.by_v = here.v  # kept to measure the change
        here.by_current = here.drawn.conjugate() * here.per_power + here.shunt * here.v
        edge[i].current = here.by_current
    _draw_loop_currents(island)
    _sweep_tree(island)
    if loops:
        for k in range(first, count.edges):
            edge[k].mismatch = _loop_mismatch(island, k)
        for k in range(loops):
            for j in range(loops):
                edge[first + k].current += island.loop_admittance[k, j] * edge[first + j].mismatch
        for i in range(1, count.buses):
            edge[i].current = bus[i].by_current
        _draw_loop_currents(island)
        _sweep_tree(island)
    change = 0.0
    for i in range(1, count.buses):
        change = max(change, squared(bus[i].v - bus[i].by_v))
    count.work += count.buses
    return change


@inner
def clear_sensitivities(island: Island) -> None:
    for i in range(island.count[0].buses):
        island.bus[i].by_v = 0
    for i in range(island.count[0].edges):
        island.edge[i].by_current = 0


@inner
def _sweep_tree_transposed(island: Island) -> None:
    """Carry the weights ``by_v`` up to the root, and add their effect to each bus's ``by_current``."""
    count, bus, edge = island.count[0], island.bus, island.edge
    for i in range(count.buses - 1, 0, -1):
        bus[edge[i].up].by_v += edge[i].gain * bus[i].by_v
    bus[0].by_current = 0
    for i in range(1, count.buses):
        from_above = edge[i].gain.conjugate() * bus[edge[i].up].by_current
        bus[i].by_current = edge[i].by_current - edge[i].z * bus[i].by_v + from_above


@inner
def sensitivities(island: Island) -> None:
    """Find how a weighted sum of voltages and currents changes with the current that each bus draws.

    The weights stand in ``bus.by_v`` and ``edge.by_current``, and the answer in ``bus.by_current``. ``bus[0].by_v``
    gets the change with the slack's voltage. One transposed sweep gives all buses at once. It leaves out that loads
    draw more current as the voltage falls; the dispatch makes up for that by repeating the power flow.
    """
    count, bus, edge = island.count[0], island.bus, island.edge
    first, loops = count.buses, count.edges - count.buses
    _sweep_tree_transposed(island)
    count.work += count.buses
    if not loops:
        return
    for k in range(first, count.edges):
        through_tree = edge[k].gain.conjugate() * bus[edge[k].up].by_current - bus[edge[k].down].by_current
        edge[k].mismatch = through_tree + edge[k].by_current
    for i in range(1, count.buses):  # undo the sums over subtrees, since the sweep runs again
        bus[edge[i].up].by_v -= edge[i].gain * bus[i].by_v
    for k in range(loops):
        weight = 0j
        for j in range(loops):
            weight += island.loop_admittance[j, k] * edge[first + j].mismatch
        bus[edge[first + k].up].by_v += weight * edge[first + k].gain
        bus[edge[first + k].down].by_v -= weight
    _sweep_tree_transposed(island)
