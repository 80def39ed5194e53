"""Switch states without a solver: from the flows of a relaxed plan, or from the normal state."""

import itertools

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import kruskal
from pp_mer.optimization.matrix import Matrix
from pp_mer.scheduling.layout import GRID, Layout
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.model.names import ModelColumns
from pp_mer.scheduling.problem import Network, Problem
from pp_mer.scheduling.solve.milp.exchange import LoadCase, exchange_branches
from pp_mer.scheduling.solve.sequences import cleared

_FLOWING_MW = 1e-6  # less is the solver's rounding
# A closed branch's flow counts for this much against an open one's. More saves operations, but follows the flows less.
_CLOSED_PREFERENCE = 1.5
_OPERATION_SHARE = 2e-4  # of the load: what an exchange must save for each switch that it moves


def radial(
    frame: Frame, matrix: Matrix, x: Array, *, each_period: bool = False, open_idle: bool = False, ties: bool = True
) -> Array:
    """Return ``x`` with integer, radial switch states: Kruskal's forest, the heaviest flows first, then branch exchange.

    One forest holds from one repair to the next, unless ``each_period`` is to have its own. ``open_idle`` opens what
    carries nothing in the microgrids. Without ``ties``, all stays as it normally is.
    """
    problem = frame.problem
    network = problem.network
    columns = ModelColumns.of(matrix)
    flow_mva = _flows(problem, columns, x)
    usable = cleared(problem, columns, x, problem.outages.branch_blockers)
    switch_column = columns.closed.positions(branch=len(network.branch), period=problem.horizon.periods)
    rounded = x.copy()
    states = network.normal.copy()  # as the periods so far have left them
    for periods in _runs_of_periods(frame, usable, each_period):
        layout = frame.layouts[periods[0]]
        available = layout.decided[usable[periods[0], layout.decided]]
        flow = flow_mva[periods].mean(axis=0)
        candidates = available[_may_close(network, layout, flow, states, open_idle, ties)[available]]
        closed = _heaviest_forest(network, layout, candidates, flow, states)
        if ties:
            movable = np.zeros(len(closed), bool)
            movable[available] = network.switchable[available]
            peak = _peak_load_case(frame, columns, x, periods)
            closed = exchange_branches(peak, closed, movable, states, _OPERATION_SHARE * np.abs(peak.p_mw).sum())
        states[layout.decided] = closed[layout.decided]
        rounded[switch_column[np.ix_(layout.decided, np.array(periods))]] = states[layout.decided, None]
    return rounded


def _flows(problem: Problem, columns: ModelColumns, x: Array) -> Array:
    """Return the mean MVA by period and branch; 0 where no active power flows."""
    horizon = problem.horizon
    sizes = {"step": len(horizon.chance), "branch": len(problem.network.branch)}
    by_state = horizon.periods, horizon.states, -1
    p_mw = columns.p_mw.table(x, **sizes).reshape(by_state)
    q_mvar = columns.q_mvar.table(x, **sizes).reshape(by_state)
    flowing = np.abs(p_mw).max(axis=1) > _FLOWING_MW
    return np.hypot(p_mw, q_mvar).mean(axis=1) * flowing


def _runs_of_periods(frame: Frame, usable: Array, each_period: bool) -> list[list[int]]:
    """Group the periods that are to share their switch states: those in a row that have the same branches to choose."""
    periods = range(frame.problem.horizon.periods)
    if each_period:
        return [[period] for period in periods]

    def choices(period: int) -> tuple[bytes, bytes]:
        return usable[period].tobytes(), frame.layouts[period].decided.tobytes()

    return [list(run) for _, run in itertools.groupby(periods, choices)]


def _may_close(network: Network, layout: Layout, flow: Array, before: Array, open_idle: bool, ties: bool) -> Array:
    """Mark the branches that have no switch, that are closed normally or already, or that carry power."""
    idle = flow <= 0
    wanted = network.normal | before
    if open_idle:
        off_grid = layout.island[network.ends[:, 0]] != GRID
        wanted &= ~(idle & off_grid)
    if ties:
        wanted |= ~idle
    return wanted | ~network.switchable


def _heaviest_forest(network: Network, layout: Layout, candidates: Array, flow: Array, before: Array) -> Array:
    """Mark the closed branches: the fixed ones, and the candidates by falling flow unless they would close a loop."""
    has_switch = network.switchable[candidates]
    was_closed = before[candidates]
    weight = flow[candidates] * np.where(was_closed, _CLOSED_PREFERENCE, 1.0)
    # The last key counts most: branches with no switch first, then by weight, then those that were closed.
    ordered = candidates[np.lexsort((~was_closed, -weight, has_switch))]
    _, in_forest = kruskal(len(network.node) + 1, layout.zone[network.ends[ordered]])
    closed = np.zeros(len(before), bool)
    closed[layout.fixed] = True
    closed[ordered[in_forest | ~network.switchable[ordered]]] = True
    return closed


def _peak_load_case(frame: Frame, columns: ModelColumns, x: Array, periods: list[int]) -> LoadCase:
    """Load the network with the full demand of these periods' heaviest step, less what the sources feed in ``x``."""
    problem = frame.problem
    network = problem.network
    loads = problem.loads
    n_nodes = len(network.node)
    steps = [step for period in periods for step in problem.horizon.steps(period)]
    peak = max(steps, key=lambda step: loads.p_mw[step].sum())
    layout = frame.layouts[peak // problem.horizon.states]
    shunt = layout.shunt

    p_mw = np.bincount(loads.node, loads.p_mw[peak], n_nodes) + shunt.real
    p_mw -= columns.output_mw.where(step=peak).table(x, node=n_nodes)
    p_mw += columns.charge_mw.where(step=peak).table(x, node=n_nodes)
    q_mvar = np.bincount(loads.node, loads.q_mvar[peak], n_nodes) + shunt.imag
    q_mvar -= columns.give_mvar.where(step=peak).table(x, node=n_nodes)
    q_mvar += columns.take_mvar.where(step=peak).table(x, node=n_nodes)
    grid_v = np.zeros(n_nodes)
    for position in layout.grids:
        grid = network.grids[position]
        grid_v[grid.node] = grid.vm_pu**2
    return LoadCase(
        ends=network.ends,
        r=network.r,
        x=network.x,
        voltage_ratio=network.ratio**-2.0,
        rating_mva=network.limits[peak, :, :2].min(axis=1),  # the lesser of its MVA and MW limits
        p_mw=p_mw,
        q_mvar=q_mvar,
        min_v=network.min_v[peak],
        grid_v=grid_v,
    )
