"""A tree's flows and voltages, and a cut for a limit that they break. Compiled.

The equations are those of ``scheduling.model.power_flow``: Home-Ortiz (2)-(6), (15) and (16). A *cut* is a linear limit
on the controls that every dispatch of that model keeps.
"""

from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.trees.equipment import TreeEquipment
from pp_mer.investment.trees.sections import LINK, NONE
from pp_mer.operation.compiling import inner
from pp_mer.scheduling.model.generation import FACETS

_TOLERANCE_MW = 1e-7
_MW_PER_SQUARED_PU = 30.0  # only to rank a low voltage among the other limits
_FIXED_POINT_ROUNDS = 8  # each shrinks the error by the branch's marginal losses, a few percent
_NORMALS = np.array([complex(cos, sin) for cos, sin in FACETS])

# The limits of a link. A microgrid's root has two of its own: its sources must cover the MW, and the Mvar.
_VOLTAGE, _CURRENT, _APPARENT_POWER, _ROOT_MW, _ROOT_MVAR = range(5)

_NODE = np.dtype(
    [
        ("drawn", complex),  # by it and all beyond it
        ("v", float),  # squared
        ("flow", complex),  # in the branch that feeds it, from that branch's first end, and measured at its second
        ("current", float),  # squared, in that branch
        ("gradient", complex),  # of that current, by the flow's MW and Mvar
        ("normal", complex),  # of the side of that branch's polygon that the flow exceeds most
        ("by_drawn", complex),  # how much the limit at hand is strained by more of each
        ("by_v", float),
        ("by_flow", complex),
        ("by_current", float),
    ],
    align=True,
)
_CONTROL = np.dtype([("position", int), ("setting", float), ("slope", float), ("is_held", bool)], align=True)
_TREE = np.dtype([("root", int), ("links", int), ("controls", int)], align=True)


class Sweep(NamedTuple):
    """Working arrays for one tree. Its controls have their own numbers."""

    tree: Array  # one record: its root's entry, and how much of the arrays below is in use
    link: Array
    control: Array
    node: Array  # by node of the problem
    excess: Array  # (nodes, limits), in MW or the like


def allocate_sweep(equipment: TreeEquipment) -> Sweep:
    """Allocate the arrays for the largest tree."""
    n_nodes = equipment.demand.shape[1]
    return Sweep(
        tree=np.zeros(1, _TREE),
        link=np.zeros(n_nodes, LINK),
        control=np.zeros(len(equipment.control), _CONTROL),
        node=np.zeros(n_nodes, _NODE),
        excess=np.zeros((n_nodes, _ROOT_MVAR + 1)),
    )


@inner
def load_tree(equipment: TreeEquipment, sweep: Sweep, entries: Array) -> None:
    """Gather the links and the controls of a tree's sections."""
    tree = sweep.tree[0]
    tree.root = entries[0]
    tree.links = 0
    tree.controls = 0
    for position in entries:
        if position == NONE:
            break
        entry = equipment.entry[position]
        for link in range(entry.first_link, entry.stop_link):
            sweep.link[tree.links] = equipment.link[link]
            tree.links += 1
        for control in range(equipment.first_control[entry.section], equipment.first_control[entry.section + 1]):
            sweep.control[tree.controls].position = control
            sweep.control[tree.controls].is_held = False
            tree.controls += 1


@inner
def _along(normal: complex, power: complex) -> float:
    return normal.real * power.real + normal.imag * power.imag


@inner
def _chord(breaks: Array, branch: int, kind: int, flow: float) -> tuple[float, float]:
    """Return the model's square of a flow, and its slope."""
    is_back = int(flow < 0)
    size = abs(flow)
    piece = 0
    while piece < breaks.shape[3] - 2 and size > breaks[branch, is_back, kind, piece + 1]:
        piece += 1
    start = breaks[branch, is_back, kind, piece]
    slope = start + breaks[branch, is_back, kind, piece + 1]
    return start**2 + slope * (size - start), -slope if is_back else slope


@inner
def _find_flows(equipment: TreeEquipment, sweep: Sweep, k: int) -> None:
    """Add up the power from the leaves to the root."""
    tree = sweep.tree[0]
    root_node = equipment.entry[tree.root].source_node
    breaks = equipment.breaks[k]
    sweep.node[root_node].drawn = equipment.demand[k, root_node]
    for link in sweep.link[: tree.links]:
        sweep.node[link.child].drawn = equipment.demand[k, link.child]
    for control in sweep.control[: tree.controls]:
        sweep.node[equipment.control[control.position].node].drawn -= (
            control.setting * equipment.power[k, control.position]
        )

    for link in sweep.link[: tree.links][::-1]:
        branch = equipment.branch[k, link.branch]
        child = sweep.node[link.child]
        is_forth = branch.first_node == link.parent
        child.current = 0.0
        for _ in range(_FIXED_POINT_ROUNDS):
            # Against the branch's direction, the flow is measured at the parent, and so includes its own losses.
            child.flow = child.drawn if is_forth else -child.drawn - branch.impedance * child.current
            mw_squared, by_mw = _chord(breaks, link.branch, 0, child.flow.real)
            mvar_squared, by_mvar = _chord(breaks, link.branch, 1, child.flow.imag)
            child.current = mw_squared + mvar_squared
            child.gradient = complex(by_mw, by_mvar)
            if is_forth:
                break
        sweep.node[link.parent].drawn += child.drawn + branch.impedance * child.current


@inner
def _find_excesses(equipment: TreeEquipment, sweep: Sweep, k: int) -> None:
    """Let the voltage drop from the root to the leaves, and note by how much each limit is exceeded."""
    tree = sweep.tree[0]
    root = equipment.entry[tree.root]
    sweep.node[root.source_node].v = equipment.root_v[k, tree.root]
    sweep.excess[root.source_node] = 0.0
    if root.is_slack:
        sweep.excess[root.source_node, _ROOT_MW] = sweep.node[root.source_node].drawn.real
        sweep.excess[root.source_node, _ROOT_MVAR] = sweep.node[root.source_node].drawn.imag

    for link in sweep.link[: tree.links]:
        branch = equipment.branch[k, link.branch]
        parent = sweep.node[link.parent]
        child = sweep.node[link.child]
        is_forth = branch.first_node == link.parent
        drop = 2 * _along(branch.impedance, child.flow) + _along(branch.impedance, branch.impedance) * child.current
        child.v = branch.tap * parent.v - drop if is_forth else (parent.v + drop) / branch.tap

        excess = sweep.excess[link.child]
        excess[:] = 0.0
        excess[_VOLTAGE] = _MW_PER_SQUARED_PU * (equipment.min_v[k, link.child] - child.v)
        if branch.rated_mva < np.inf:
            second_v = child.v if is_forth else parent.v
            excess[_CURRENT] = (child.current - branch.rated_current * second_v) / (2 * branch.rated_mva)
        over_mw = abs(child.flow.real) - branch.max_mw
        over_mvar = abs(child.flow.imag) - branch.max_mvar
        excess[_APPARENT_POWER] = max(over_mw, over_mvar)
        child.normal = complex(np.sign(child.flow.real), 0) if over_mw > over_mvar else 1j * np.sign(child.flow.imag)
        for normal in _NORMALS:
            mva = _along(normal, child.flow)
            if abs(mva) - branch.rated_mva > excess[_APPARENT_POWER]:
                excess[_APPARENT_POWER] = abs(mva) - branch.rated_mva
                child.normal = normal * np.sign(mva)


@inner
def _worst_limit(equipment: TreeEquipment, sweep: Sweep) -> tuple[int, int]:
    """Return the node and the kind of the limit that is exceeded most."""
    tree = sweep.tree[0]
    worst_node = equipment.entry[tree.root].source_node
    worst_kind = _ROOT_MW if sweep.excess[worst_node, _ROOT_MW] > sweep.excess[worst_node, _ROOT_MVAR] else _ROOT_MVAR
    for link in sweep.link[: tree.links]:
        for kind in range(_ROOT_MW):
            if sweep.excess[link.child, kind] > sweep.excess[worst_node, worst_kind]:
                worst_node = link.child
                worst_kind = kind
    return worst_node, worst_kind


@inner
def _trace_voltages(equipment: TreeEquipment, sweep: Sweep, k: int, at: int, kind: int) -> None:
    """Say how a limit depends on the flows and currents, directly and through the voltages on the way to the root."""
    tree = sweep.tree[0]
    root = sweep.node[equipment.entry[tree.root].source_node]
    root.by_drawn = 1.0 if kind == _ROOT_MW else 1j if kind == _ROOT_MVAR else 0.0
    for link in sweep.link[: tree.links]:
        sweep.node[link.child].by_v = 0.0

    for link in sweep.link[: tree.links][::-1]:
        branch = equipment.branch[k, link.branch]
        parent = sweep.node[link.parent]
        child = sweep.node[link.child]
        is_forth = branch.first_node == link.parent
        child.by_flow = 0.0
        child.by_current = 0.0
        if link.child == at and kind == _VOLTAGE:
            child.by_v -= _MW_PER_SQUARED_PU
        elif link.child == at and kind == _CURRENT:
            child.by_current = 1 / (2 * branch.rated_mva)
            sweep.node[link.child if is_forth else link.parent].by_v -= branch.rated_current * child.by_current
        elif link.child == at:
            child.by_flow = child.normal
        parent.by_v += child.by_v * branch.tap if is_forth else child.by_v / branch.tap
        by_drop = -child.by_v if is_forth else child.by_v / branch.tap
        child.by_flow += by_drop * 2 * branch.impedance
        child.by_current += by_drop * _along(branch.impedance, branch.impedance)


@inner
def _trace_flows(equipment: TreeEquipment, sweep: Sweep, k: int) -> float:
    """Say how that limit depends on what each node draws. Return how far more losses could relieve it.

    The model only holds a current above its chords. Where a current strains the limit, the chord at hand stands for it,
    and understates it elsewhere. Where it relieves the limit, only its greatest value is safe.
    """
    relief = 0.0
    for link in sweep.link[: sweep.tree[0].links]:
        branch = equipment.branch[k, link.branch]
        child = sweep.node[link.child]
        upstream = sweep.node[link.parent].by_drawn
        if branch.first_node == link.parent:
            child.by_drawn = upstream + child.by_flow
            by_current = child.by_current + _along(upstream, branch.impedance)
            current_by_drawn = child.gradient
        else:
            child.by_drawn = upstream - child.by_flow
            by_current = child.by_current + _along(child.by_drawn, branch.impedance)
            current_by_drawn = -child.gradient / (1 + _along(child.gradient, branch.impedance))
        if by_current >= 0:
            child.by_drawn += by_current * current_by_drawn
        else:
            relief -= by_current * max(branch.most_current - child.current, 0.0)
    return relief


@inner
def _cut_on_fleet(equipment: TreeEquipment, sweep: Sweep, k: int) -> float:
    """Return by how much the stations give more than the whole fleet can, with that cut in the slopes; else 0."""
    excess = -equipment.fleet_mw
    for control in sweep.control[: sweep.tree[0].controls]:
        control.slope = equipment.control[control.position].is_mobile_output * equipment.power[k, control.position].real
        excess += control.slope * control.setting
    return excess if excess > _TOLERANCE_MW else 0.0


@inner
def find_cut(equipment: TreeEquipment, sweep: Sweep, k: int) -> float:
    """Find a cut that the controls' settings break in step ``k``, and return by how much; 0 if there is none.

    The cut is left in the controls' slopes.
    """
    excess = _cut_on_fleet(equipment, sweep, k)
    if excess:
        return excess
    _find_flows(equipment, sweep, k)
    _find_excesses(equipment, sweep, k)
    while True:
        at, kind = _worst_limit(equipment, sweep)
        if sweep.excess[at, kind] <= _TOLERANCE_MW:
            return 0.0
        _trace_voltages(equipment, sweep, k, at, kind)
        excess = sweep.excess[at, kind] - _trace_flows(equipment, sweep, k)
        if excess > _TOLERANCE_MW:
            break
        sweep.excess[at, kind] = 0.0  # more losses might mend it, so it yields no cut
    for control in sweep.control[: sweep.tree[0].controls]:
        by_drawn = sweep.node[equipment.control[control.position].node].by_drawn
        control.slope = -_along(by_drawn, equipment.power[k, control.position])
    return excess
