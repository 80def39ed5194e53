"""Switch states without a solver: from the flows of a relaxed plan, or from the normal state."""

import itertools

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import kruskal
from pp_mer.optimization.matrix import Matrix
from pp_mer.scheduling.layout import Layout
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.model.names import ModelColumns
from pp_mer.scheduling.problem import Network, Problem
from pp_mer.scheduling.solve.sequences import cleared

_FLOWING_MW = 1e-6  # less is the solver's rounding
# A closed branch's flow counts for this much against an open one's. More saves operations, but follows the flows less.
_CLOSED_PREFERENCE = 1.5


def radial(frame: Frame, matrix: Matrix, x: Array, *, ties: bool = True) -> Array:
    """Return ``x`` with integer, radial switch states: Kruskal's forest, with the heaviest flows first.

    One forest holds from one repair to the next. Without ``ties``, all stays as it normally is.
    """
    problem = frame.problem
    network = problem.network
    columns = ModelColumns.of(matrix)
    flow_mva = _flows(problem, columns, x)
    usable = cleared(problem, columns, x, problem.outages.branch_blockers)
    switch_column = columns.closed.positions(branch=len(network.branch), period=problem.horizon.periods)
    rounded = x.copy()
    states = network.normal.copy()  # as the periods so far have left them
    for periods in _runs_of_periods(frame, usable):
        layout = frame.layouts[periods[0]]
        available = layout.decided[usable[periods[0], layout.decided]]
        flow = flow_mva[periods].mean(axis=0)
        may_close = network.normal | states | ~network.switchable | (ties & (flow > 0))
        candidates = available[may_close[available]]
        closed = _heaviest_forest(network, layout, candidates, flow, states)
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


def _runs_of_periods(frame: Frame, usable: Array) -> list[list[int]]:
    """Group the periods that are to share their switch states: those in a row that have the same branches to choose."""
    periods = range(frame.problem.horizon.periods)

    def choices(period: int) -> tuple[bytes, bytes]:
        return usable[period].tobytes(), frame.layouts[period].decided.tobytes()

    return [list(run) for _, run in itertools.groupby(periods, choices)]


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
