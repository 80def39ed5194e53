"""Linear DistFlow, with piecewise-linear losses if asked for.

Without losses, this is Yang (3.28)-(3.29) and (3.33)-(3.37). With them, it is Home-Ortiz (2)-(9) and (15)-(16).
Beyond both, it has transformer ratios, shunts at 1 pu, and a polygon for each branch's apparent power.
"""

import itertools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pp_mer.scheduling.model.flow_ranges import chord_breaks, flow_ranges
from pp_mer.scheduling.model.frame import Frame, Rows
from pp_mer.scheduling.model.generation import FACETS, facets
from pp_mer.scheduling.model.names import Role

_P, _Q = 0, 1  # the places on the axis "reactive"


class _Range(NamedTuple):
    """The most MW and Mvar that a branch can carry from its first end, and back."""

    forth: list[float]
    back: list[float]


_Ranges = dict[tuple[int, int], _Range]  # by branch and step
_Voltages = dict[tuple[int, int], tuple[float, float]]  # by node and step: the limits of its squared voltage


def define_power_flow(frame: Frame) -> None:
    """Balance power at each node, and let voltage drop along each closed branch."""
    ranges = _declare_flows(frame)
    voltages = _declare_voltages(frame)
    _define_grid_supply(frame)
    _define_losses(frame)
    _define_balance(frame)
    _define_voltage_drop(frame, voltages)
    _define_branch_limits(frame, ranges, voltages)
    _define_substation_limit(frame)
    _define_master_voltage(frame, voltages)


def _declare_flows(frame: Frame) -> _Ranges:
    ranges = {}
    for k, _, layout in frame.steps():
        by_branch = flow_ranges(frame.problem, layout, k).tolist()
        for b in np.append(layout.fixed, layout.decided).tolist():
            ranges[b, k] = _Range(*by_branch[b])
    for name, kind in (("p_mw", _P), ("q_mvar", _Q)):
        bounds = {key: (-most.back[kind], most.forth[kind]) for key, most in ranges.items()}
        frame.variables(name, ("branch", "step"), bounds)
    return ranges


def _declare_voltages(frame: Frame) -> _Voltages:
    """Keep each voltage within its limits, Yang (3.37) and Home-Ortiz (15), and a grid's at its set point."""
    network = frame.problem.network
    voltages = {}
    for k, _, layout in frame.steps():
        for node in layout.nodes.tolist():
            voltages[node, k] = (float(network.min_v[k, node]), float(network.max_v[k, node]))
        for g in layout.grids:
            grid = network.grids[g]
            voltages[grid.node, k] = (grid.vm_pu**2, grid.vm_pu**2)
    frame.variables("v_squared", ("node", "step"), voltages)
    return voltages


def _define_grid_supply(frame: Frame) -> None:
    """Let each grid that the damage spares feed within its limits: Home-Ortiz (7)-(8), but it may take power back."""
    grids = frame.problem.network.grids
    p_bounds = {}
    q_bounds = {}
    for k, _, layout in frame.steps():
        for g in layout.grids:
            grid = grids[g]
            p_bounds[g, k] = (max(grid.min_p_mw, -grid.sn_mva), min(grid.max_p_mw, grid.sn_mva))
            q_bounds[g, k] = (max(grid.min_q_mvar, -grid.sn_mva), min(grid.max_q_mvar, grid.sn_mva))
    grid_mw = frame.variables("grid_mw", ("grid", "step"), p_bounds)
    grid_mvar = frame.variables("grid_mvar", ("grid", "step"), q_bounds)
    for g, k in p_bounds:
        frame.inject(grids[g].node, k, grid_mw[g, k], grid_mvar[g, k])


def _define_losses(frame: Frame) -> None:
    """Make each branch's squared current the sum of the squares of its two flows: Home-Ortiz (6), at 1 pu.

    A square is a sum of chords. The flatter ones fill first wherever losses do harm; no binary enforces that order.
    """
    widths = {}
    slopes = {}
    for k, _, layout in frame.steps() if frame.problem.settings.losses else ():
        breaks = chord_breaks(frame.problem, layout, k)
        for b, is_back, kind in np.argwhere(breaks[..., -1] > 0).tolist():
            sign = -1 if is_back else 1
            for piece, (start, end) in enumerate(itertools.pairwise(breaks[b, is_back, kind].tolist())):
                widths[b, k, kind, sign, piece] = (0.0, end - start)
                slopes[b, k, kind, sign, piece] = end + start
    flow_piece = frame.variables("flow_piece", ("branch", "step", "reactive", "sign", "piece"), widths)

    squares = defaultdict(list)
    signed_pieces = defaultdict(list)
    for key, slope in slopes.items():
        b, k, kind, sign, _ = key
        squares[b, k].append(slope * flow_piece[key])
        signed_pieces[b, k, kind].append(sign * flow_piece[key])
    current = frame.variables("current_squared", ("branch", "step"), dict.fromkeys(squares, (0.0, math.inf)))

    @frame.constraints(Role.LOSSES, ("branch", "step", "reactive"))
    def flow_in_pieces() -> Rows:
        flows = frame.model.p_mw, frame.model.q_mvar
        for (b, k, kind), pieces in signed_pieces.items():
            yield (b, k, kind), flows[kind][b, k] == sum(pieces)

    @frame.constraints(Role.LOSSES, ("branch", "step"))
    def current_from_flows() -> Rows:
        for key, chords in squares.items():
            yield key, current[key] == sum(chords)


def _define_balance(frame: Frame) -> None:
    """Add the branches and shunts to what the other blocks inject, and let it all sum to zero at each node."""
    model = frame.model
    network = frame.problem.network
    ends = network.ends.tolist()
    for b, k in model.p_mw:
        first, second = ends[b]
        p_mw = model.p_mw[b, k]
        q_mvar = model.q_mvar[b, k]
        if (b, k) in model.current_squared:  # a flow is measured at the second end, so the first supplies the losses
            current = model.current_squared[b, k]
            frame.inject(first, k, -p_mw - float(network.r[b]) * current, -q_mvar - float(network.x[b]) * current)
        else:
            frame.inject(first, k, -p_mw, -q_mvar)
        frame.inject(second, k, p_mw, q_mvar)
    for k, t, layout in frame.steps():
        for node in layout.nodes[layout.shunt[layout.nodes] != 0].tolist():
            shunt_mva = complex(layout.shunt[node])
            live = frame.live(node, t)
            frame.inject(node, k, -shunt_mva.real * live, -shunt_mva.imag * live)

    @frame.constraints(Role.POWER_BALANCE, ("node", "step"))
    def active_balance() -> Rows:
        """Yang (3.28) and (4.2), Home-Ortiz (2)."""
        for key in model.v_squared:
            yield key, sum(frame.p_mw[key]) == 0

    @frame.constraints(Role.POWER_BALANCE, ("node", "step"))
    def reactive_balance() -> Rows:
        """Yang (3.29), Home-Ortiz (3)."""
        for key in model.v_squared:
            yield key, sum(frame.q_mvar[key]) == 0


def _switch(frame: Frame, b: int, k: int) -> Any:
    """Return the variable for whether a branch is closed in a step, or None if it is closed in any case."""
    key = b, k // frame.problem.horizon.states
    return frame.model.closed[key] if key in frame.model.closed else None


def _define_voltage_drop(frame: Frame, voltages: _Voltages) -> None:
    model = frame.model
    network = frame.problem.network
    ends = network.ends.tolist()
    r = network.r.tolist()
    x = network.x.tolist()
    tap = (network.ratio**-2.0).tolist()  # what a transformer does to the squared voltage of its first end

    @frame.constraints(Role.VOLTAGE_DROP, ("branch", "step", "sign"))
    def voltage_drop() -> Rows:
        """Yang (3.35)-(3.36), Home-Ortiz (4)-(5)."""
        for b, k in model.p_mw:
            first, second = ends[b]
            difference = tap[b] * model.v_squared[first, k] - model.v_squared[second, k]
            mismatch = difference - 2 * r[b] * model.p_mw[b, k] - 2 * x[b] * model.q_mvar[b, k]
            if (b, k) in model.current_squared:
                mismatch -= (r[b] ** 2 + x[b] ** 2) * model.current_squared[b, k]
            closed = _switch(frame, b, k)
            if closed is None:
                yield (b, k, 0), mismatch == 0
                continue
            # An open branch carries nothing, so its mismatch is the difference, which the voltage limits bound.
            first_low, first_high = voltages[first, k]
            second_low, second_high = voltages[second, k]
            yield (b, k, 1), mismatch <= (tap[b] * first_high - second_low) * (1 - closed)
            yield (b, k, -1), mismatch >= (tap[b] * first_low - second_high) * (1 - closed)


def _define_branch_limits(frame: Frame, ranges: _Ranges, voltages: _Voltages) -> None:
    model = frame.model
    network = frame.problem.network
    ends = network.ends.tolist()
    tap = (network.ratio**-2.0).tolist()

    @frame.constraints(Role.OPEN_BRANCH, ("branch", "step", "reactive", "sign"))
    def open_branch_carries_nothing() -> Rows:
        """Yang (3.33)-(3.34)."""
        for (b, k), most in ranges.items():
            if (closed := _switch(frame, b, k)) is not None:
                for kind, flow in ((_P, model.p_mw[b, k]), (_Q, model.q_mvar[b, k])):
                    yield (b, k, kind, 1), flow <= most.forth[kind] * closed
                    yield (b, k, kind, -1), flow >= -most.back[kind] * closed

    @frame.constraints(Role.THERMAL_LIMIT, ("branch", "step", "facet"))
    def thermal_limit() -> Rows:
        """Home-Ortiz (16), and a polygon around the rated MVA. Rows that the flow's range cannot reach are left out."""
        for (b, k), most in ranges.items():
            rated_mva = float(network.limits[k, b, 0])
            most_mw = max(most.forth[_P], most.back[_P])
            most_mvar = max(most.forth[_Q], most.back[_Q])
            if (b, k) in model.current_squared:
                _, second = ends[b]
                lowest_v, _ = voltages[second, k]
                # The limit is one of current, which a tap may raise at the first end.
                rated_current = rated_mva**2 / max(tap[b], 1.0)
                if most_mw**2 + most_mvar**2 > rated_current * lowest_v:
                    yield (b, k, -1), model.current_squared[b, k] <= rated_current * model.v_squared[second, k]
            if math.hypot(most_mw, most_mvar) <= rated_mva:
                continue
            for facet, (cos, sin) in enumerate(FACETS):
                if cos * most_mw + abs(sin) * most_mvar > rated_mva:
                    yield (b, k, facet), (-rated_mva, cos * model.p_mw[b, k] + sin * model.q_mvar[b, k], rated_mva)


def _define_substation_limit(frame: Frame) -> None:
    model = frame.model
    sides = [facets(frame.problem, grid) for grid in frame.problem.network.grids]

    @frame.constraints(Role.SUBSTATION_LIMIT, ("grid", "step", "facet"))
    def substation_limit() -> Rows:
        """Home-Ortiz (9)."""
        for g, k in model.grid_mw:
            for facet, (cos, sin, mva) in enumerate(sides[g]):
                yield (g, k, facet), (-mva, cos * model.grid_mw[g, k] + sin * model.grid_mvar[g, k], mva)


def _define_master_voltage(frame: Frame, voltages: _Voltages) -> None:
    model = frame.model
    problem = frame.problem

    @frame.constraints(Role.MASTER_VOLTAGE, ("source", "node", "step", "sign"))
    def master_sets_voltage() -> Rows:
        """Home-Ortiz (36)-(37). A set point beyond the node's limits is moved to the nearer one."""
        if not problem.settings.one_master:
            return
        for (s, node, t), is_master in model.master.items():
            for k in problem.horizon.steps(t):
                low, high = voltages[node, k]
                set_point = min(max(problem.sources[s].unit.vm_pu ** 2, low), high)
                yield (s, node, k, 1), model.v_squared[node, k] <= high - (high - set_point) * is_master
                yield (s, node, k, -1), model.v_squared[node, k] >= low + (set_point - low) * is_master
