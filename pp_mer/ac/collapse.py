"""What a quick sweep tells before the power flow: where to start it, and which states collapse.

A state that collapses would stop a power flow that it shares with others.
"""

from collections.abc import Sequence

import numpy as np
from numba import njit
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from pp_mer.ac.operating_point import REGULATING, SLACK, OperatingPoint
from pp_mer.common.types import Array
from pp_mer.feeder.electrical import Electrical
from pp_mer.feeder.view import Feeder

SOUND, DOUBTFUL, COLLAPSED = 0, 1, 2
# More sweeps show a collapse nearer to the nose of the curve, and cost time for every state.
_SWEEPS = 25
# Below this voltage Newton's method may fail. A higher one sends more states to the slow power flow of their own.
_DOUBTFUL_VM_PU = 0.55
# These only keep the current finite once a voltage has collapsed.
_FLOOR_VM_PU = 0.05
_MAX_CURRENT_SQUARED = 1e12


@njit(cache=True, nogil=True)
def _sweep(order: Array, parent: Array, z: Array, gain: Array, load: Array, shunt: Array, vm: Array) -> None:
    """Iterate the branch flow equations on a forest. A voltage that collapses ends at 0."""
    power = np.zeros(len(vm), np.complex128)
    for _ in range(_SWEEPS):
        for node in order:
            power[node] = load[node] + shunt[node] * vm[node] ** 2
        for node in order[::-1]:  # backward: add up the powers, with the losses
            if parent[node] >= 0:
                current_squared = (power[node].real ** 2 + power[node].imag ** 2) / max(vm[node], _FLOOR_VM_PU) ** 2
                power[parent[node]] += power[node] + z[node] * min(current_squared, _MAX_CURRENT_SQUARED)
        for node in order:  # forward: the squared voltage solves a quadratic, which has no root past the nose
            if parent[node] >= 0:
                half = (vm[parent[node]] * gain[node]) ** 2 / 2 - (z[node].conjugate() * power[node]).real
                discriminant = half**2 - abs(z[node] * power[node]) ** 2
                vm[node] = np.sqrt(half + np.sqrt(discriminant)) if half > 0 and discriminant >= 0 else 0.0


def _sweep_is_exact(state: OperatingPoint) -> bool:
    """Tell whether each island is radial, with one slack and no other voltage control."""
    modes = [source.mode for source in state.sources]
    return len(state.closed) == len(state.nodes) - modes.count(SLACK) and REGULATING not in modes


def _net_load(states: Sequence[OperatingPoint], starts: Array) -> tuple[Array, Array, list[int]]:
    """Return, along all states' nodes, the MVA drawn less that fed and the first guess of the voltage; and the slacks."""
    load = np.concatenate([state.p_mw + 1j * state.q_mvar for state in states])
    vm = np.ones(len(load))
    slacks = []
    for start, state in zip(starts, states):
        places = start + np.searchsorted(state.nodes, [source.unit.node for source in state.sources])
        for place, source in zip(places.tolist(), state.sources):
            load[place] -= complex(source.p_mw, source.q_mvar)
            if source.mode == SLACK:
                slacks.append(place)
                vm[place] = source.vm_pu
    return load, vm, slacks


def _forest(n: int, ends: Array, slacks: list[int]) -> tuple[Array, Array]:
    """Return the nodes from the slacks outward, and each one's parent; a slack has -1."""
    root = n  # an extra node above all slacks, so that one search covers all islands
    links = np.vstack([ends, np.column_stack([np.full(len(slacks), root), slacks])])
    graph = coo_array((np.ones(len(links)), links.T.astype(np.int32)), (n + 1, n + 1)).tocsr()
    order, parent = breadth_first_order(graph, root, directed=False)
    return order[1:].astype(np.int64), np.where(parent == root, -1, parent)[:n].astype(np.int64)


def _to_parent(electrical: Electrical, closed: Array, ends: Array, parent: Array) -> tuple[Array, Array]:
    """Return each node's impedance to its parent, on its own side of the transformer, and the gain in voltage."""
    z = np.zeros(len(parent), complex)
    gain = np.ones(len(parent))
    impedance = (electrical.r + 1j * electrical.x)[closed]
    ratio = electrical.ratio[closed]
    first, second = ends.T
    backward = parent[first] == second
    z[first[backward]] = impedance[backward] * ratio[backward] ** 2
    gain[first[backward]] = ratio[backward]
    forward = parent[second] == first
    z[second[forward]] = impedance[forward]
    gain[second[forward]] = 1 / ratio[forward]
    return z, gain


def _side_by_side(feeder: Feeder, states: Sequence[OperatingPoint]) -> tuple[Array, Array, Array]:
    """Number all states' nodes in a row. Return where each state starts, and all closed branches with their ends."""
    starts = np.cumsum([0, *(len(state.nodes) for state in states)])
    closed = np.concatenate([state.closed for state in states])
    ends = [
        start + np.searchsorted(state.nodes, feeder.branches.ends[state.closed]) for start, state in zip(starts, states)
    ]
    return starts, closed, np.vstack(ends)


def no_load_voltages(feeder: Feeder, electrical: Electrical, states: Sequence[OperatingPoint]) -> Array:
    """Return, along all states' nodes, the voltages that follow from the slacks' and the transformers' ratios alone."""
    starts, closed, ends = _side_by_side(feeder, states)
    _, vm, slacks = _net_load(states, starts)
    order, parent = _forest(len(vm), ends, slacks)
    _, gain = _to_parent(electrical, closed, ends, parent)
    nothing = np.zeros(len(vm), complex)
    _sweep(order, parent, nothing, gain, nothing, nothing, vm)
    return vm


def screen(feeder: Feeder, electrical: Electrical, states: Sequence[OperatingPoint]) -> Array:
    """Judge each state. Only a radial one with one slack and no other voltage control can be called COLLAPSED."""
    starts, closed, ends = _side_by_side(feeder, states)
    nodes = np.concatenate([state.nodes for state in states])

    load, vm, slacks = _net_load(states, starts)
    shunt = electrical.node_shunt[nodes]
    np.add.at(shunt, ends, electrical.shunt[closed, None] / 2)
    order, parent = _forest(len(nodes), ends, slacks)
    z, gain = _to_parent(electrical, closed, ends, parent)
    _sweep(order, parent, z, gain, load, shunt, vm)

    lowest = np.ones(len(states))
    np.minimum.at(lowest, np.repeat(np.arange(len(states)), np.diff(starts)), vm)
    verdicts = np.where(lowest < _DOUBTFUL_VM_PU, DOUBTFUL, SOUND)
    verdicts[(lowest == 0) & [_sweep_is_exact(state) for state in states]] = COLLAPSED
    return verdicts
