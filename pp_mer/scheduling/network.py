"""From a feeder to the model's network and loads. In a large net, what the damage does not touch is lumped."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_mer.ac.batch import PowerFlow
from pp_mer.ac.limits import Limits, eased, intact_notes, read_limits
from pp_mer.ac.state import intact
from pp_mer.common.types import Array, Net
from pp_mer.feeder.graph import components, looped, peel
from pp_mer.feeder.timeline import Timeline
from pp_mer.feeder.view import Feeder
from pp_mer.scheduling.problem import Crews, Loads, Network, Outages

LUMP_ABOVE = 400  # nodes
_REST_WEIGHT = 1 - 1e-4  # so that a critical load of weight 1 goes before the rest of the demand


@dataclass(frozen=True)
class Baseline:
    """The intact net in each step: what a plan is checked with, and against."""

    power_flow: PowerFlow
    timeline: Timeline
    limits: list[Limits]
    vm_pu: Array  # (steps, nodes); NaN where the intact net is dead
    notes: list[str]

    @property
    def feeder(self) -> Feeder:
        return self.power_flow.feeder


def read_baseline(net: Net, feeder: Feeder, timeline: Timeline) -> Baseline:
    """Solve the intact net once for each distinct step, and ease the limits that it breaks."""
    power_flow, stated = PowerFlow(net, feeder), read_limits(net, feeder)
    keys = [row.tobytes() for row in np.hstack([timeline.p_mw, timeline.q_mvar, timeline.normal_mw])]
    steps = {key: keys.index(key) for key in keys}
    states = [intact(feeder, timeline.p_mw[k], timeline.q_mvar[k], timeline.units(feeder, k)) for k in steps.values()]
    limits, voltages, broken = {}, {}, []
    for key, state, flow in zip(steps, states, power_flow.solve(states)):
        limits[key], found = eased(feeder, stated, state, flow)
        voltages[key] = np.full(feeder.n_nodes, np.nan)
        voltages[key][state.nodes] = np.nan if flow is None else flow.vm_pu
        broken += found
    return Baseline(
        power_flow,
        timeline,
        [limits[key] for key in keys],
        np.array([voltages[key] for key in keys]),
        intact_notes(broken),
    )


def _near_damage(feeder: Feeder, failed: Array) -> Array:
    """Mark the ties with an end on a damaged feeder; all of them if the damage is at the substation."""
    branches = feeder.branches
    busbar, part = feeder.parts(np.flatnonzero(branches.closed), [grid.node for grid in feeder.grids])
    ends = branches.ends[failed]
    if busbar[ends].all(axis=1).any():
        return branches.tie
    return branches.tie & np.isin(part, part[ends[~busbar[ends]]])[branches.ends].any(axis=1)


def read_network(
    baseline: Baseline, failed: Array, keep: list[int], lost_grids: frozenset[int] = frozenset()
) -> Network:
    """Make the model's network for the branches ``failed``. The nodes ``keep`` are never lumped."""
    feeder, electrical = baseline.feeder, baseline.power_flow.electrical
    branches, n, large = feeder.branches, feeder.n_nodes, feeder.n_nodes > LUMP_ABOVE
    ties = _near_damage(feeder, failed) if large and not lost_grids else branches.tie
    ids, anchor = np.flatnonzero(branches.closed | ties), np.arange(n)
    grid_nodes = [grid.node for grid in feeder.grids]
    if large:
        wanted = np.isin(anchor, [*keep, *grid_nodes, *branches.ends[failed].ravel(), *branches.ends[ties].ravel()])
        wanted |= feeder.blocked(failed) & feeder.active
        remaining, anchor = peel(n, branches.ends[ids], wanted)
        stray = ~np.isin(anchor, anchor[[*branches.ends[ids[remaining]].ravel(), *np.flatnonzero(wanted)]])
        anchor[stray] = components(n, branches.ends[ids[~remaining]])[stray]  # a tree that nothing connects to
        lumped, ids = ids[~remaining], ids[remaining]
    else:
        lumped = ids[:0]
    node = np.unique(anchor[feeder.active])
    anchor = np.where(feeder.active, np.searchsorted(node, anchor), -1)

    # A lumped bus keeps the distance from its anchor's voltage that it has in the intact net.
    active = np.flatnonzero(feeder.active)
    offset = np.nan_to_num(baseline.vm_pu[:, node[anchor[active]]] ** 2 - baseline.vm_pu[:, active] ** 2)
    low, high = np.zeros((len(offset), len(node))), np.full((len(offset), len(node)), np.inf)
    for step, limits in enumerate(baseline.limits):
        np.maximum.at(low[step], anchor[active], limits.min_vm[active] ** 2 + offset[step] - 1e-9)
        np.minimum.at(high[step], anchor[active], limits.max_vm[active] ** 2 + offset[step] + 1e-9)
    shunt = np.zeros(len(node), complex)
    np.add.at(shunt, anchor[active], electrical.node_shunt[active])
    np.add.at(shunt, anchor[branches.ends[lumped, 0]], electrical.shunt[lumped])

    ends, normal = anchor[branches.ends[ids]], branches.closed[ids]
    on_loop = np.zeros(len(ids), bool)
    to_grid = np.column_stack([anchor[grid_nodes], np.full(len(grid_nodes), len(node))])
    on_loop[normal] = looped(len(node) + 1, np.vstack([ends[normal], to_grid]))[: normal.sum()]
    switchable = ~normal | (branches.guarded[ids].any(axis=1) & ~on_loop & (branches.table[ids] != "trafo3w"))
    ratings = np.array([each.branch[ids] for each in baseline.limits])
    ratings[:, :, 0] *= electrical.rating_mva[ids] / 100
    waived = frozenset().union(*(each.waived for each in baseline.limits))
    unlimited: dict[str, Any] = {
        "max_p_mw": np.inf,
        "min_p_mw": -np.inf,
        "max_q_mvar": np.inf,
        "min_q_mvar": -np.inf,
        "sn_mva": np.inf,
    }
    grids = [
        grid._replace(node=int(anchor[grid.node]), **(unlimited if (grid.table, grid.element) in waived else {}))
        for i, grid in enumerate(feeder.grids)
        if i not in lost_grids
    ]
    parameters = electrical.r[ids], electrical.x[ids], electrical.ratio[ids], electrical.shunt[ids]
    return Network(node, anchor, low, high, shunt, ids, ends, *parameters, ratings, normal, on_loop, switchable, grids)


def read_loads(baseline: Baseline, network: Network) -> Loads:
    """Split each bus's demand into its critical loads and the rest, and join what is lumped and weighs the same."""
    feeder, timeline = baseline.feeder, baseline.timeline
    critical, nominal = feeder.critical, feeder.node_demand[0]
    used = np.flatnonzero(critical.p_mw > 0) if critical.given else np.zeros(0, int)
    share = critical.p_mw[used] / nominal[critical.node[used]]
    rest = 1 - np.bincount(critical.node[used], share, feeder.n_nodes)
    others = np.flatnonzero((rest > 1e-9) & (timeline.p_mw.any(axis=0) | timeline.q_mvar.any(axis=0)))
    node, share = np.append(critical.node[used], others), np.append(share, rest[others])
    weight, which = np.append(critical.weight[used], np.ones(len(others))), np.append(used, np.full(len(others), -1))
    rank = np.where((which < 0) & (critical.weight[used] == 1).any(), _REST_WEIGHT, weight)
    own = np.where(network.node[network.anchor[node]] == node, which, -1)  # critical loads at a bus stay apart
    keys, load = np.unique(np.column_stack([network.anchor[node], rank, own]), axis=0, return_inverse=True)
    p, q = (
        np.array([np.bincount(load, row[node] * share) for row in rows]) for rows in (timeline.p_mw, timeline.q_mvar)
    )
    return Loads(keys[:, 0].astype(int), keys[:, 1], p, q, load, node, share, weight, which)


def read_outages(
    feeder: Feeder, network: Network, failed: Array, repaired_h: Array, crews: Crews | None = None
) -> Outages:
    """Say which branches and nodes wait for which repair."""
    node_gate: list[tuple[int, ...]] = [()] * len(network.node)
    for outage in range(len(failed)):
        for node in np.flatnonzero(feeder.blocked(failed[outage : outage + 1])[network.node]):
            node_gate[node] += (outage,)
    own = {branch: (outage,) for outage, branch in enumerate(failed.tolist())}
    pairs = zip(network.branch.tolist(), network.ends.tolist())
    branch_gate = [tuple(sorted({*own.get(branch, ()), *node_gate[a], *node_gate[b]})) for branch, (a, b) in pairs]
    return Outages(failed, repaired_h, branch_gate, node_gate, crews)
