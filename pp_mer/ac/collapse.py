"""Spotting states whose voltage collapses, before they stop a power flow that they share with others."""

from collections.abc import Sequence

import numpy as np
from numba import njit
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from pp_mer.ac.state import REGULATING, SLACK, State
from pp_mer.common.types import Array
from pp_mer.feeder.electrical import Electrical
from pp_mer.feeder.view import Feeder

SOUND, DOUBTFUL, COLLAPSED = 0, 1, 2
_SWEEPS = 25


@njit(cache=True, nogil=True)
def _sweep(order: Array, parent: Array, z: Array, gain: Array, load: Array, shunt: Array, vm: Array) -> None:
    """Iterate the branch flow equations on a forest. A voltage that collapses ends at 0."""
    power = np.zeros(len(vm), np.complex128)
    for _ in range(_SWEEPS):
        for node in order:
            power[node] = load[node] + shunt[node] * vm[node] ** 2
        for node in order[::-1]:
            if parent[node] >= 0:
                current = (power[node].real ** 2 + power[node].imag ** 2) / max(vm[node], 0.05) ** 2
                power[parent[node]] += power[node] + z[node] * min(current, 1e12)
        for node in order:
            if parent[node] >= 0:
                half = (vm[parent[node]] * gain[node]) ** 2 / 2 - (z[node].conjugate() * power[node]).real
                room = half**2 - abs(z[node] * power[node]) ** 2
                vm[node] = np.sqrt(half + np.sqrt(room)) if half > 0 and room >= 0 else 0.0


def screen(feeder: Feeder, electrical: Electrical, states: Sequence[State]) -> Array:
    """Judge each state. Only a radial one with one slack and no other voltage control can be called COLLAPSED."""
    starts = np.cumsum([0, *(len(state.nodes) for state in states)])
    n, nodes = starts[-1], np.concatenate([state.nodes for state in states])
    closed = np.concatenate([state.closed for state in states])
    ends = np.vstack([at + np.searchsorted(s.nodes, feeder.branches.ends[s.closed]) for at, s in zip(starts, states)])
    load = np.concatenate([state.p_mw + 1j * state.q_mvar for state in states])
    vm, slacks, radial = np.ones(n), [], []
    for start, state in zip(starts, states):
        places = start + np.searchsorted(state.nodes, [source.unit.node for source in state.sources])
        for at, source in zip(places.tolist(), state.sources):
            load[at] -= complex(source.p_mw, source.q_mvar)
            if source.mode == SLACK:
                slacks.append(at)
                vm[at] = source.vm_pu
        modes = [source.mode for source in state.sources]
        radial.append(len(state.closed) == len(state.nodes) - modes.count(SLACK) and REGULATING not in modes)
    shunt = electrical.node_shunt[nodes]
    np.add.at(shunt, ends, electrical.shunt[closed, None] / 2)
    links = np.vstack([ends, np.column_stack([np.full(len(slacks), n), slacks])])
    graph = coo_array((np.ones(len(links)), links.T.astype(np.int32)), (n + 1, n + 1)).tocsr()
    order, parent = breadth_first_order(graph, n, directed=False)
    z, gain = np.zeros(n, complex), np.ones(n)
    for side in (0, 1):
        down = parent[ends[:, side]] == ends[:, 1 - side]
        ratio, child = electrical.ratio[closed[down]], ends[down, side]
        z[child] = (electrical.r + 1j * electrical.x)[closed[down]] * (1 if side else ratio**2)
        gain[child] = 1 / ratio if side else ratio
    _sweep(order[1:].astype(np.int64), np.where(parent == n, -1, parent).astype(np.int64), z, gain, load, shunt, vm)
    lowest = np.ones(len(states))
    np.minimum.at(lowest, np.repeat(np.arange(len(states)), np.diff(starts)), vm)
    return np.where((lowest == 0) & radial, COLLAPSED, np.where(lowest < 0.55, DOUBTFUL, SOUND))
