"""Demand: the share of each load that is served, and demand response."""

from collections import defaultdict
from typing import Any

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components
from pp_mer.scheduling.layout import GRID
from pp_mer.scheduling.model.frame import Frame, Rows, is_constant
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.problem import Problem


def unaffected(problem: Problem) -> Array:
    """Mark the nodes that the grid reaches after the damage, before any action."""
    network, outages = problem.network, problem.outages
    closed = network.normal & np.array([not gate for gate in outages.branch_gate], bool)
    label = components(len(network.node), network.ends[closed])
    return np.isin(label, label[[grid.node for grid in network.grids if not outages.node_gate[grid.node]]])


def define_demand(frame: Frame) -> Any:
    """Serve the loads, and return the weighted MWh served."""
    problem, loads, settings = frame.problem, frame.problem.loads, frame.problem.settings
    keys = [
        (i, t) for t, each in enumerate(frame.layouts) for i in np.flatnonzero(np.isin(loads.node, each.nodes)).tolist()
    ]
    share = frame.fractions("share", ("load", "period"), keys, binary=settings.pickup == "whole")
    if settings.keep_unaffected:
        kept = unaffected(problem)[loads.node]
        for i, t in keys:
            share[i, t].setlb(float(kept[i]))
    p_mw, q_mvar, nodes = loads.p_mw.tolist(), loads.q_mvar.tolist(), loads.node.tolist()
    for i, t in keys:
        for k in problem.horizon.steps(t):
            frame.p_mw[nodes[i], k].append(-p_mw[k][i] * share[i, t])
            frame.q_mvar[nodes[i], k].append(-q_mvar[k][i] * share[i, t])

    @frame.constraints(Role.PERSISTENCE, ("load", "period"))
    def share_never_falls() -> Rows:
        for i, t in keys:
            if (i, t - 1) in share and share[i, t].lb < 1:
                yield (i, t), share[i, t] >= share[i, t - 1]

    @frame.constraints(Role.ESSENTIAL, ("load", "period", "part"))
    def served_only_if_live() -> Rows:
        for i, t in keys:
            live, cleared = frame.live(nodes[i], t), frame.cleared(problem.outages.node_gate[nodes[i]], t)
            if settings.pickup == "section":
                yield (i, t, 0), share[i, t] == live
            elif not is_constant(live):
                yield (i, t, 0), share[i, t] <= live
            if not is_constant(cleared):
                yield (i, t, 1), share[i, t] <= cleared

    @frame.constraints(Role.ESSENTIAL, ("load", "period"))
    def served_only_with_a_source() -> Rows:
        """Implied by the power balance; without it, a tenth of a large MER would light a whole small island."""
        there = defaultdict(list)
        for t, layout in enumerate(frame.layouts):
            for s, node in layout.masters:
                there[layout.island[node], t].append(frame.connected(s, node, t))
        for i, t in keys:
            island = frame.layouts[t].island[nodes[i]]
            if (
                island != GRID
                and island not in frame.layouts[t].tracked
                and not any(map(is_constant, there[island, t]))
            ):
                yield (i, t), share[i, t] <= sum(there[island, t])

    _define_response(frame, keys)
    worth = problem.worth.tolist()
    return sum(worth[t][i] * share[i, t] for i, t in keys)


def _define_response(frame: Frame, keys: list[tuple[int, int]]) -> None:
    """Let a served load move within a band around its profile, keeping its energy and its power factor."""
    problem, loads, band, share = (
        frame.problem,
        frame.problem.loads,
        frame.problem.settings.demand_response,
        frame.model.share,
    )
    states = problem.horizon.states
    steps = [(i, k) for i, t in keys for k in problem.horizon.steps(t) if band and loads.p_mw[k, i] > 0]
    # The load runs at share * (1 - band) + lift, which takes one limit on the lift in place of two on a shift.
    lift = frame.variables("lift", ("load", "step"), dict.fromkeys(steps, (0.0, 2 * band)))
    moved = defaultdict(list)
    for i, k in steps:
        shift = lift[i, k] - band * share[i, k // states]
        frame.p_mw[loads.node[i], k].append(-float(loads.p_mw[k, i]) * shift)
        frame.q_mvar[loads.node[i], k].append(-float(loads.q_mvar[k, i]) * shift)
        moved[i, k % states].append(float(loads.p_mw[k, i]) * shift)

    @frame.constraints(Role.RESPONSE_BAND, ("load", "step"))
    def response_band() -> Rows:
        for i, k in steps:
            if share[i, k // states].lb < 1:
                yield (i, k), lift[i, k] <= 2 * band * share[i, k // states]

    @frame.constraints(Role.RESPONSE_ENERGY, ("load", "state"))
    def response_keeps_energy() -> Rows:
        for key, shifts in moved.items():
            yield key, sum(shifts) == 0
