"""The AC power flow of one island: backward and forward sweeps, with compensation for loops and for PV buses.

The method is that of Shirmohammadi et al. (1988) for weakly meshed nets, here with transformer ratios. A PV bus gets
the Mvar that the reactances between the PV buses call for.
"""

import numpy as np

from pp_mer.operation.compiling import inner
from pp_mer.operation.records import GRID, NONE, IslandTree, NetArrays, StateArrays
from pp_mer.operation.tracing import set_source_edge, squared

_LEAST_LOOP_Z = 1e-9j  # a loop of closed switches has no impedance, and its current would be undefined
_LEAST_REACTANCE = 1e-9  # with less between it and the slack, a regulator cannot move its voltage
# Two regulators need about as many passes as the ratio of their reactance to the slack to that between them.
_MOST_PASSES = 2000
_VM_RESOLUTION = 1e-12


@inner
def _sweep_tree(island: IslandTree) -> None:
    """Add up the currents that the buses draw, which stand in their edges, and work out the voltages."""
    count, bus, edge = island.count[0], island.bus, island.edge
    for i in range(count.buses - 1, 1, -1):
        edge[edge[i].up].current += edge[i].gain.conjugate() * edge[i].current
    for i in range(1, count.buses):
        bus[i].v = edge[i].gain * bus[edge[i].up].v - edge[i].z * edge[i].current


@inner
def _draw_loop_currents(island: IslandTree) -> None:
    count, edge = island.count[0], island.edge
    for k in range(count.buses, count.edges):
        edge[edge[k].up].current += edge[k].gain.conjugate() * edge[k].current
        edge[edge[k].down].current -= edge[k].current


@inner
def _loop_mismatch(island: IslandTree, k: int) -> complex:
    """Return the voltage around a loop that its current does not yet account for."""
    edge = island.edge[k]
    return edge.gain * island.bus[edge.up].v - (edge.z + _LEAST_LOOP_Z) * edge.current - island.bus[edge.down].v


@inner
def _invert_loop_impedances(island: IslandTree) -> None:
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
def connect_slacks(state: StateArrays, island: IslandTree, set_v: complex) -> None:
    """Connect the slack at the root of a traced island, and any further grid as a loop."""
    count, edge = island.count[0], island.edge
    set_source_edge(edge[1], count.slack, set_v, 1)
    for k in range(count.sources):
        source = state.source[island.sources[k]]
        if source.kind == GRID and island.sources[k] != count.slack:
            set_source_edge(edge[count.edges], island.sources[k], source.set_v, island.position[source.node])
            count.edges += 1
    if count.edges > count.buses:
        _invert_loop_impedances(island)


@inner
def add_regulator(
    island: IslandTree, source: int, node: int, z: complex, set_vm: float, min_q: float, max_q: float
) -> None:
    """Let Mvar within a range hold the voltage behind an impedance at a node."""
    count = island.count[0]
    regulator = island.regulator[count.regulators]
    regulator.source = source
    regulator.bus = island.position[node]
    regulator.z = z
    regulator.set_vm = set_vm
    regulator.min_q = min_q
    regulator.max_q = max_q
    count.regulators += 1


@inner
def list_xwards(network: NetArrays, island: IslandTree) -> None:
    """Begin the list of the island's regulators with its xwards."""
    island.count[0].regulators = 0
    for xward in network.xward:
        if island.position[xward.node]:
            add_regulator(island, NONE, xward.node, xward.z, xward.set_vm, -np.inf, np.inf)


@inner
def start(island: IslandTree) -> None:
    """Start from the voltages at no load, and find there how each regulator's Mvar move the voltages of all."""
    count, bus, edge = island.count[0], island.bus, island.edge
    bus[0].v = 1
    for i in range(1, count.buses):
        bus[i].v = edge[i].gain * bus[edge[i].up].v
    for k in range(count.buses, count.edges):
        edge[k].current = 0
    for j in range(count.regulators):
        regulator = island.regulator[j]
        regulator.q = min(max(0.0, regulator.min_q), regulator.max_q)
        regulator.current = 0
        v = bus[regulator.bus].v
        vm = np.sqrt(squared(v))
        clear_sensitivities(island)
        bus[regulator.bus].by_v = v.conjugate() * (1 / vm)
        sensitivities(island)
        for k in range(count.regulators):
            other = bus[island.regulator[k].bus]
            island.vm_per_mvar[j, k] = (other.by_current * 1j * other.v).real / squared(other.v)
        island.vm_per_mvar[j, j] += regulator.z.imag / vm


@inner
def _feed_regulators(island: IslandTree, least_v_squared: float) -> None:
    """Take the regulators' currents off those that their buses draw."""
    for k in range(island.count[0].regulators):
        regulator = island.regulator[k]
        held_v = island.bus[regulator.bus].v + regulator.z * regulator.current
        regulator.current = -1j * held_v * (regulator.q / max(squared(held_v), least_v_squared))
        island.bus[regulator.bus].by_current -= regulator.current
        island.edge[regulator.bus].current -= regulator.current


@inner
def _regulate(island: IslandTree) -> float:
    """Move the regulators' Mvar toward their voltages, and return the largest squared change that this will make.

    Gauss-Seidel passes, with each value clipped to its range, end where each holds its voltage or is at a limit.
    """
    regulators, vm_per_mvar = island.count[0].regulators, island.vm_per_mvar
    for k in range(regulators):
        regulator = island.regulator[k]
        held_v = island.bus[regulator.bus].v + regulator.z * regulator.current
        regulator.error = regulator.set_vm - np.sqrt(squared(held_v))
    largest = 0.0
    for _ in range(_MOST_PASSES):
        moved = 0.0
        for k in range(regulators):
            regulator = island.regulator[k]
            if vm_per_mvar[k, k] < _LEAST_REACTANCE:
                continue
            q = min(max(regulator.q + regulator.error / vm_per_mvar[k, k], regulator.min_q), regulator.max_q)
            for j in range(regulators):
                island.regulator[j].error -= vm_per_mvar[j, k] * (q - regulator.q)
            moved = max(moved, vm_per_mvar[k, k] * abs(q - regulator.q))
            regulator.q = q
        largest = max(largest, moved)
        if moved < _VM_RESOLUTION:
            break
    return largest * largest


@inner
def sweep(island: IslandTree, least_v_squared: float) -> float:
    """Take one step of the power flow, and return the largest squared change of a voltage.

    A collapsing voltage would draw ever more current, so below ``least_v_squared`` a load counts as an impedance.
    """
    count, bus, edge = island.count[0], island.bus, island.edge
    first, loops = count.buses, count.edges - count.buses
    for i in range(1, count.buses):
        here = bus[i]
        here.per_power = here.v * (1 / max(squared(here.v), least_v_squared))
        here.by_v = here.v  # kept to measure the change
        here.by_current = here.drawn.conjugate() * here.per_power + here.shunt * here.v
        edge[i].current = here.by_current
    if count.regulators:
        _feed_regulators(island, least_v_squared)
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
    change = _regulate(island) if count.regulators else 0.0
    for i in range(1, count.buses):
        change = max(change, squared(bus[i].v - bus[i].by_v))
    count.work += count.buses
    return change


@inner
def end_current(network: NetArrays, island: IslandTree, at: int, lower_end: bool) -> complex:
    """Return the current that flows down through one end of an edge."""
    edge = island.edge[at]
    if edge.branch == NONE:
        return edge.current
    shunt = network.branch[edge.branch].shunt
    if lower_end:
        return edge.current - shunt[1 - edge.side] * island.bus[edge.down].v
    return edge.gain.conjugate() * edge.current + shunt[edge.side] * island.bus[edge.up].v


@inner
def end_power(network: NetArrays, island: IslandTree, at: int, lower_end: bool) -> complex:
    """Return the power that flows down through one end of an edge."""
    edge = island.edge[at]
    return island.bus[edge.down if lower_end else edge.up].v * end_current(network, island, at, lower_end).conjugate()


@inner
def clear_sensitivities(island: IslandTree) -> None:
    for i in range(island.count[0].buses):
        island.bus[i].by_v = 0
    for i in range(island.count[0].edges):
        island.edge[i].by_current = 0


@inner
def _sweep_tree_transposed(island: IslandTree) -> None:
    """Carry the weights ``by_v`` up to the root, and add their effect to each bus's ``by_current``."""
    count, bus, edge = island.count[0], island.bus, island.edge
    for i in range(count.buses - 1, 0, -1):
        bus[edge[i].up].by_v += edge[i].gain * bus[i].by_v
    bus[0].by_current = 0
    for i in range(1, count.buses):
        from_above = edge[i].gain.conjugate() * bus[edge[i].up].by_current
        bus[i].by_current = edge[i].by_current - edge[i].z * bus[i].by_v + from_above


@inner
def sensitivities(island: IslandTree) -> None:
    """Find how a weighted sum of voltages and currents changes with the current that each bus draws.

    The weights stand in ``bus.by_v`` and ``edge.by_current``, and the answer in ``bus.by_current``. ``bus[0].by_v``
    gets the change with the slack's voltage. One transposed sweep gives all buses at once. It leaves out that loads
    draw more current as the voltage falls, and that regulators respond; the dispatch makes up for that by repeating
    the power flow.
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
