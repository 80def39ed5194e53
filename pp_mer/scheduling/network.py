"""From a feeder to the model's network and loads. ``reduction`` says what is lumped in a large net."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.feeder.graph import looped
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.view import Feeder
from pp_mer.scheduling.problem import Crews, Loads, Network, Outages
from pp_mer.scheduling.reduction import Reduction

_VOLTAGE_ROUNDING = 1e-9  # squared pu: keeps a limit that the intact net just meets from being infeasible
_REST_WEIGHT = 1 - 1e-4  # so that a critical load of weight 1 goes before the rest of the demand


def _voltage_limits(case: Case, reduction: Reduction | Network) -> tuple[Array, Array]:
    """Return the least and most squared voltage, by step and node: the tightest of the buses that it stands for."""
    active = np.flatnonzero(case.feeder.active)
    anchor = reduction.anchor[active]
    # A lumped bus keeps the distance from its anchor's voltage that it has in the intact net.
    offset = np.nan_to_num(case.vm_pu[:, reduction.node[anchor]] ** 2 - case.vm_pu[:, active] ** 2)
    shape = len(case.limits), len(reduction.node)
    min_v = np.zeros(shape)
    max_v = np.full(shape, np.inf)
    for step, limits in enumerate(case.limits):
        np.maximum.at(min_v[step], anchor, limits.min_vm[active] ** 2 + offset[step] - _VOLTAGE_ROUNDING)
        np.minimum.at(max_v[step], anchor, limits.max_vm[active] ** 2 + offset[step] + _VOLTAGE_ROUNDING)
    return min_v, max_v


def _node_shunts(case: Case, reduction: Reduction) -> Array:
    """Add up at each node the shunts of its buses and of the branches that are lumped into it."""
    feeder = case.feeder
    electrical = case.power_flow.electrical
    shunt = np.zeros(len(reduction.node), complex)
    np.add.at(shunt, reduction.anchor[feeder.active], electrical.node_shunt[np.flatnonzero(feeder.active)])
    lumped_at = reduction.anchor[feeder.branches.ends[reduction.lumped, 0]]
    np.add.at(shunt, lumped_at, electrical.shunt[reduction.lumped])
    return shunt


def _ward_mva(case: Case, reduction: Reduction) -> Array:
    """Add up at each node what the wards of its buses draw in the first step, besides their shunts."""
    active = case.feeder.active
    drawn = np.zeros(len(reduction.node), complex)
    np.add.at(drawn, reduction.anchor[active], case.power_flow.electrical.wards.drawn_mva(case.vm_pu[0])[active])
    return drawn


def _on_normal_loop(n_nodes: int, ends: Array, normal: Array, grid_nodes: Array) -> Array:
    """Mark the branches that lie on a loop of normal operation, or on a path between two grids."""
    upstream = n_nodes  # one more node, which joins all grids
    to_grid = np.column_stack([grid_nodes, np.full(len(grid_nodes), upstream)])
    on_loop = np.zeros(len(ends), bool)
    on_loop[normal] = looped(n_nodes + 1, np.vstack([ends[normal], to_grid]))[: normal.sum()]
    return on_loop


def _branch_limits(case: Case, ids: Array) -> Array:
    """Return the most MVA, MW and Mvar, by step and branch."""
    limits = np.array([each.branch[ids] for each in case.limits])
    limits[:, :, 0] *= case.power_flow.electrical.rating_mva[ids] / 100  # from percent of the rating
    return limits


def _shunt_feed_mw(case: Case, reduction: Reduction) -> Array:
    """Add up at each node the active power of those of its buses' shunts and wards that feed."""
    active = np.flatnonzero(case.feeder.active)
    electrical = case.power_flow.electrical
    feed_mw = np.maximum(-(electrical.node_shunt + electrical.wards.constant_mva)[active].real, 0.0)
    return np.bincount(reduction.anchor[active], feed_mw, len(reduction.node))


def _grids(case: Case, anchor: Array) -> list[Unit]:
    """Return the grids at the model's nodes. One whose limits the intact net breaks has none."""
    waived = frozenset().union(*(each.waived for each in case.limits))
    grids = []
    for stated in case.feeder.grids:
        grid = stated._replace(node=int(anchor[stated.node]))
        if (grid.table, grid.element) in waived:
            grid = grid._replace(
                max_p_mw=np.inf, min_p_mw=-np.inf, max_q_mvar=np.inf, min_q_mvar=-np.inf, sn_mva=np.inf
            )
        grids.append(grid)
    return grids


def _switch_operations(feeder: Feeder, ids: Array) -> Array:
    """Count the operations that move each branch: one to open it, but for a tie one at each of its open points."""
    branches = feeder.branches
    open_switches = branches.open_switches[ids]
    is_spare_line = ~branches.present[ids]
    return np.maximum(open_switches + is_spare_line, 1)


def read_network(case: Case, reduction: Reduction) -> Network:
    """Make the model's network from what a reduction keeps of the feeder."""
    feeder = case.feeder
    branches = feeder.branches
    electrical = case.power_flow.electrical
    ids = reduction.kept
    ends = reduction.anchor[branches.ends[ids]]
    normal = branches.closed[ids]
    grid_nodes = reduction.anchor[[grid.node for grid in feeder.grids]]
    on_loop = _on_normal_loop(len(reduction.node), ends, normal, grid_nodes)
    # A loop that the net is run with stays closed, and so does a winding of a three-winding transformer.
    may_open = branches.guarded[ids].any(axis=1) & ~on_loop & (branches.table[ids] != "trafo3w")
    min_v, max_v = _voltage_limits(case, reduction)
    dropped_ends = reduction.anchor[branches.ends[reduction.dropped_ties]]
    joins_two = dropped_ends[:, 0] != dropped_ends[:, 1]
    return Network(
        node=reduction.node,
        anchor=reduction.anchor,
        min_v=min_v,
        max_v=max_v,
        shunt=_node_shunts(case, reduction),
        ward_mva=_ward_mva(case, reduction),
        has_xward=np.isin(np.arange(len(reduction.node)), reduction.anchor[electrical.wards.source_node]),
        branch=ids,
        ends=ends,
        r=electrical.r[ids],
        x=electrical.x[ids],
        ratio=electrical.ratio[ids],
        branch_shunt=electrical.shunt[ids],
        limits=_branch_limits(case, ids),
        normal=normal,
        before=normal,
        on_loop=on_loop,
        switchable=~normal | may_open,
        operations=_switch_operations(feeder, ids),
        grids=_grids(case, reduction.anchor),
        exact=reduction.exact,
        dropped_ends=dropped_ends[joins_two],
        dropped_limits=_branch_limits(case, reduction.dropped_ties[joins_two]),
        shunt_feed_mw=_shunt_feed_mw(case, reduction),
    )


def with_limits(network: Network, case: Case) -> Network:
    """Return the same network within the voltage limits and the branch ratings of another case."""
    min_v, max_v = _voltage_limits(case, network)
    return replace(network, min_v=min_v, max_v=max_v, limits=_branch_limits(case, network.branch))


class _DemandParts(NamedTuple):
    """Each critical load, and then the rest of each bus's demand."""

    node: Array  # in the feeder
    share: Array  # of that node's demand
    weight: Array
    critical: Array  # its position among the critical loads, or -1


def _demand_parts(case: Case) -> _DemandParts:
    """Split each bus's demand into its critical loads and the rest."""
    feeder = case.feeder
    timeline = case.timeline
    critical = feeder.critical
    nominal_mw = feeder.node_demand[0]
    used = np.flatnonzero(critical.p_mw > 0) if critical.given else np.zeros(0, int)
    critical_share = critical.p_mw[used] / nominal_mw[critical.node[used]]
    rest_share = 1 - np.bincount(critical.node[used], critical_share, feeder.n_nodes)
    rest = np.flatnonzero((rest_share > 1e-9) & timeline.has_demand)
    return _DemandParts(
        node=np.append(critical.node[used], rest),
        share=np.append(critical_share, rest_share[rest]),
        weight=np.append(critical.weight[used], np.ones(len(rest))),
        critical=np.append(used, np.full(len(rest), -1)),
    )


def read_loads(case: Case, network: Network) -> Loads:
    """Split each bus's demand into its critical loads and the rest, and join what is lumped and weighs the same."""
    parts = _demand_parts(case)
    is_critical = parts.critical >= 0
    priority = parts.weight.copy()
    if (parts.weight[is_critical] == 1).any():
        priority[~is_critical] = _REST_WEIGHT
    anchor = network.anchor[parts.node]
    is_lumped = network.node[anchor] != parts.node
    identity = np.where(is_lumped, -1, parts.critical)  # critical loads at a bus of the model stay apart
    distinct, load = np.unique(np.column_stack([anchor, priority, identity]), axis=0, return_inverse=True)
    node, weight, _ = distinct.T

    def by_load(by_step_and_node: Array) -> Array:
        return np.array([np.bincount(load, row[parts.node] * parts.share) for row in by_step_and_node])

    return Loads(
        node=node.astype(int),
        weight=weight,
        p_mw=by_load(case.timeline.p_mw),
        q_mvar=by_load(case.timeline.q_mvar),
        part_load=load,
        part_node=parts.node,
        part_share=parts.share,
        part_weight=parts.weight,
        part_critical=parts.critical,
    )


def read_outages(
    feeder: Feeder, network: Network, broken: Array, failed_h: Array, repaired_h: Array, crews: Crews | None = None
) -> Outages:
    """Say which branches, nodes and grids wait for which repair. ``broken`` is as in ``Damage``."""
    n_branches = len(feeder.branches)
    node_blockers: list[tuple[int, ...]] = [()] * len(network.node)
    for outage in np.flatnonzero(broken < n_branches).tolist():
        blocked = feeder.blocked(broken[outage : outage + 1])
        for node in np.flatnonzero(blocked[network.node]):
            node_blockers[node] += (outage,)
    outage_of = {position: outage for outage, position in enumerate(broken.tolist())}

    def blockers(position: int, nodes: list[int]) -> tuple[int, ...]:
        """Return the outages that an element waits for: its own, and those that keep its nodes dead."""
        waits_for = {outage for node in nodes for outage in node_blockers[node]}
        if position in outage_of:
            waits_for.add(outage_of[position])
        return tuple(sorted(waits_for))

    branch_blockers = [blockers(branch, ends) for branch, ends in zip(network.branch.tolist(), network.ends.tolist())]
    grid_blockers = [blockers(n_branches + position, [grid.node]) for position, grid in enumerate(network.grids)]
    return Outages(broken, failed_h, repaired_h, branch_blockers, node_blockers, grid_blockers, crews)
