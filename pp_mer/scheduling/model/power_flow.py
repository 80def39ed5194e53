"""Linear DistFlow, with piecewise-linear losses if asked for."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.layout import GRID, Layout
from pp_mer.scheduling.model.frame import Frame, Rows
from pp_mer.scheduling.model.generation import FACETS, facets
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.problem import Problem

_BREAKS = (0.0, 0.15, 0.45, 1.0)  # of a flow's range: where the chords of its square meet
_LOSS_ALLOWANCE = 1.25


def flow_ranges(problem: Problem, layout: Layout, k: int) -> Array:
    """Return by branch the most MW and Mvar that any plan can send from its first end, and back: (branches, 2, 2)."""
    network, loads = problem.network, problem.loads
    n, stretch = len(network.node), 1 + problem.settings.demand_response
    draw, feed = np.zeros((2, n, 2))  # what each node can draw and feed
    for nodes, power in (
        (loads.node, np.column_stack([loads.p_mw[k], loads.q_mvar[k]]) * stretch),
        (np.arange(n), layout.shunt.view(float).reshape(n, 2)),
    ):
        np.add.at(draw, nodes, np.maximum(power, 0))
        np.add.at(feed, nodes, np.maximum(-power, 0))
    for s, node in layout.present:
        source, most = problem.sources[s], problem.sources[s].available_mw[k]
        q = (
            (source.unit.min_q_mvar, source.unit.max_q_mvar)
            if source.q_ratio is None
            else (most * source.q_ratio[k],) * 2
        )
        feed[node] += most, max(q[1], 0)
        draw[node] -= source.unit.min_p_mw, min(q[0], 0)
    if problem.settings.losses:
        draw = draw * _LOSS_ALLOWANCE + (_LOSS_ALLOWANCE - 1) * draw[:, ::-1]
    ids = np.append(layout.fixed, layout.decided)
    total = np.zeros((n + 1, 2, 2))
    np.add.at(total, layout.island, np.stack([draw, feed], axis=1))
    most = total.max(axis=1)
    grids = [grid.node for grid in network.grids]
    total[GRID] = np.inf
    ranges = np.zeros((len(network.branch), 2, 2))
    ranges[ids] = most[layout.island[network.ends[ids, 0]], None]
    ranges[ids[network.on_loop[ids]]] = np.inf  # power may circulate on a normal loop, or between two grids
    touching = defaultdict(set)
    for b in ids.tolist():
        for node in network.ends[b].tolist():
            touching[node].add(b)
    leaves = [node for node, branches in touching.items() if len(branches) == 1]
    while leaves:  # a dangling tree takes no more than it draws, and gives no more than it feeds
        node = leaves.pop()
        if len(touching[node]) == 1 and node not in grids:
            b = touching[node].pop()
            side = int(network.ends[b, 1] == node)
            other, island = int(network.ends[b, 1 - side]), total[layout.island[node]]
            ranges[b, 1 - side] = np.minimum(draw[node], island[1] - feed[node])
            ranges[b, side] = np.minimum(feed[node], island[0] - draw[node])
            draw[other] += draw[node]
            feed[other] += feed[node]
            touching[other].discard(b)
            leaves.append(other)
    limits = np.minimum(network.limits[k, :, 1:], network.limits[k, :, :1])
    return np.minimum(np.minimum(np.where(ranges > 1e-9, 1.001 * ranges + 1e-5, 0.0), limits[:, None]), 1e4)


def define_power_flow(frame: Frame) -> None:
    """Balance power at each node, and let voltage drop along each closed branch."""
    problem, network, model = frame.problem, frame.problem.network, frame.model
    ends, r, x, gain = network.ends.tolist(), network.r.tolist(), network.x.tolist(), (network.ratio**-2.0).tolist()
    ranges: dict[tuple[int, int], Any] = {}
    voltages: dict[tuple[int, int], tuple[float, float]] = {}
    grids = {}
    for k, _, layout in frame.steps():
        most = flow_ranges(problem, layout, k).tolist()
        ranges |= {(b, k): most[b] for b in np.append(layout.fixed, layout.decided).tolist()}
        voltages |= {
            (node, k): (float(network.min_v[k, node]), float(network.max_v[k, node])) for node in layout.nodes.tolist()
        }
        for g, grid in enumerate(network.grids):
            if layout.zone[grid.node] == GRID:
                grids[g, k], voltages[grid.node, k] = grid, (grid.vm_pu**2,) * 2
    p = frame.variables(
        "p_mw", ("branch", "step"), {key: (-back[0], forth[0]) for key, (forth, back) in ranges.items()}
    )
    q = frame.variables(
        "q_mvar", ("branch", "step"), {key: (-back[1], forth[1]) for key, (forth, back) in ranges.items()}
    )
    v = frame.variables("v_squared", ("node", "step"), voltages)
    grid_p = frame.variables(
        "grid_mw",
        ("grid", "step"),
        {key: (max(g.min_p_mw, -g.sn_mva), min(g.max_p_mw, g.sn_mva)) for key, g in grids.items()},
    )
    grid_q = frame.variables(
        "grid_mvar",
        ("grid", "step"),
        {key: (max(g.min_q_mvar, -g.sn_mva), min(g.max_q_mvar, g.sn_mva)) for key, g in grids.items()},
    )
    current = _define_losses(frame, ranges if problem.settings.losses else {})
    for (g, k), grid in grids.items():
        frame.p_mw[grid.node, k].append(grid_p[g, k])
        frame.q_mvar[grid.node, k].append(grid_q[g, k])
    for b, k in ranges:
        for fed, flow, impedance in ((frame.p_mw, p, r), (frame.q_mvar, q, x)):
            fed[ends[b][0], k].append(-flow[b, k] - impedance[b] * current[b, k] if (b, k) in current else -flow[b, k])
            fed[ends[b][1], k].append(flow[b, k])
    for k, t, layout in frame.steps():
        for node in layout.nodes[layout.shunt[layout.nodes] != 0].tolist():
            frame.p_mw[node, k].append(-float(layout.shunt[node].real) * frame.live(node, t))
            frame.q_mvar[node, k].append(-float(layout.shunt[node].imag) * frame.live(node, t))
    states = problem.horizon.states
    closed = {(b, k): model.closed[b, k // states] for b, k in ranges if (b, k // states) in model.closed}

    @frame.constraints(Role.POWER_BALANCE, ("node", "step"))
    def active_balance() -> Rows:
        for key in voltages:
            yield key, sum(frame.p_mw[key]) == 0

    @frame.constraints(Role.POWER_BALANCE, ("node", "step"))
    def reactive_balance() -> Rows:
        for key in voltages:
            yield key, sum(frame.q_mvar[key]) == 0

    @frame.constraints(Role.VOLTAGE_DROP, ("branch", "step", "sign"))
    def voltage_drop() -> Rows:
        for b, k in ranges:
            first, second = (ends[b][0], k), (ends[b][1], k)
            miss = gain[b] * v[first] - v[second] - 2 * r[b] * p[b, k] - 2 * x[b] * q[b, k]
            if (b, k) in current:
                miss -= (r[b] ** 2 + x[b] ** 2) * current[b, k]
            if (b, k) not in closed:
                yield (b, k, 0), miss == 0
            else:
                yield (b, k, 1), miss <= (gain[b] * voltages[first][1] - voltages[second][0]) * (1 - closed[b, k])
                yield (b, k, -1), miss >= (gain[b] * voltages[first][0] - voltages[second][1]) * (1 - closed[b, k])

    @frame.constraints(Role.OPEN_BRANCH, ("branch", "step", "reactive", "sign"))
    def open_branch_carries_nothing() -> Rows:
        for key, on in closed.items():
            for i, flow in enumerate((p, q)):
                yield (*key, i, 1), flow[key] <= ranges[key][0][i] * on
                yield (*key, i, -1), flow[key] >= -ranges[key][1][i] * on

    @frame.constraints(Role.THERMAL_LIMIT, ("branch", "step", "facet"))
    def thermal_limit() -> Rows:
        for (b, k), (forth, back) in ranges.items():
            rating, most_p, most_q = float(network.limits[k, b, 0]), max(forth[0], back[0]), max(forth[1], back[1])
            per_v = rating**2 / max(gain[b], 1.0)  # the limit is one of current, which a tap may raise at the first end
            if (b, k) in current and most_p**2 + most_q**2 > per_v * voltages[ends[b][1], k][0]:
                yield (b, k, -1), current[b, k] <= per_v * v[ends[b][1], k]
            for i, (cos, sin) in enumerate(FACETS if math.hypot(most_p, most_q) > rating else ()):
                if cos * most_p + abs(sin) * most_q > rating:
                    yield (b, k, i), (-rating, cos * p[b, k] + sin * q[b, k], rating)

    @frame.constraints(Role.SUBSTATION_LIMIT, ("grid", "step", "facet"))
    def substation_limit() -> Rows:
        for key, grid in grids.items():
            for i, (cos, sin, mva) in enumerate(facets(problem, grid)):
                yield (*key, i), (-mva, cos * grid_p[key] + sin * grid_q[key], mva)

    @frame.constraints(Role.MASTER_VOLTAGE, ("source", "node", "step", "sign"))
    def master_sets_voltage() -> Rows:
        for s, node, t in model.master if problem.settings.one_master else ():
            for k in problem.horizon.steps(t):
                low, high = voltages[node, k]
                target = min(max(problem.sources[s].unit.vm_pu ** 2, low), high)
                yield (s, node, k, 1), v[node, k] <= high - (high - target) * model.master[s, node, t]
                yield (s, node, k, -1), v[node, k] >= low + (target - low) * model.master[s, node, t]


def _define_losses(frame: Frame, ranges: dict[tuple[int, int], Any]) -> dict[tuple[int, int], Any]:
    """Return each branch's squared current at 1 pu, as chords of the squares of its two flows."""
    network, pieces = frame.problem.network, {}
    for (b, k), directions in ranges.items():
        if network.r[b] or network.x[b]:
            for i, sign, most in (
                (i, sign, most) for sign, pair in zip((1, -1), directions) for i, most in enumerate(pair)
            ):
                for j, (low, high) in enumerate(zip(_BREAKS, _BREAKS[1:]) if most > 1e-8 else ()):
                    pieces[b, k, i, sign, j] = ((high - low) * most, (high + low) * most)
    piece = frame.variables(
        "flow_piece",
        ("branch", "step", "reactive", "sign", "piece"),
        {key: (0.0, width) for key, (width, _) in pieces.items()},
    )
    squares, flows = defaultdict(list), defaultdict(list)
    for key, (_, slope) in pieces.items():
        squares[key[:2]].append(slope * piece[key])
        flows[key[:3]].append(key[3] * piece[key])
    current = frame.variables("current_squared", ("branch", "step"), dict.fromkeys(squares, (0.0, math.inf)))

    @frame.constraints(Role.LOSSES, ("branch", "step", "reactive"))
    def flow_in_pieces() -> Rows:
        for (b, k, i), parts in flows.items():
            yield (b, k, i), (frame.model.q_mvar if i else frame.model.p_mw)[b, k] == sum(parts)

    @frame.constraints(Role.LOSSES, ("branch", "step"))
    def current_from_flows() -> Rows:
        for key, parts in squares.items():
            yield key, current[key] == sum(parts)

    return dict(current.items())
