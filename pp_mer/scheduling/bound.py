"""A bound that holds for the whole feeder, however the model has lumped it.

It comes from a *transport relaxation*: active power flows over all branches and ties at once, within their ratings,
and any share of a load may be served in any period. Vehicles, stored energy and crews are as in the model. Every plan
on the whole feeder is such a flow: leave out its reactive power and its losses, and merge each lump into its anchor.
"""

import math
import time
from dataclasses import replace

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.injections import Unit
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import HIGHS, Solver, Task
from pp_mer.scheduling.layout import layouts
from pp_mer.scheduling.model.build import build
from pp_mer.scheduling.model.names import ModelColumns, Role
from pp_mer.scheduling.problem import Network, Problem, Resource, Settings

_DROPPED_ROLES = (Role.RADIALITY, Role.ZONE_FEEDING, Role.VOLTAGE_DROP, Role.PERSISTENCE, Role.CHARGE_MODE)
_CLOSE_ENOUGH = 1e-3  # of what the relaxation leaves unserved; its last steps are slow, and tighten nothing that shows


def _active_only(unit: Unit) -> Unit:
    return unit._replace(min_q_mvar=0.0, max_q_mvar=0.0, sn_mva=math.inf, vm_pu=1.0)


def _transport_network(network: Network) -> Network:
    """Close every branch, the dropped ties too, and leave each nothing but a limit in MW."""
    ends = np.vstack([network.ends, network.dropped_ends])
    limits = np.concatenate([network.limits, network.dropped_limits], axis=1)
    # A rating is one of current, so it carries more power at a voltage above 1 pu.
    highest_vm_pu = np.sqrt(np.maximum(network.max_v[:, ends].max(axis=2), 1.0))
    most_mw = np.minimum(limits[:, :, 0] * highest_vm_pu, limits[:, :, 1])
    unlimited = np.full_like(most_mw, np.inf)
    everywhere = np.ones(len(ends), bool)
    grids = [
        _active_only(grid)._replace(min_p_mw=-math.inf, max_p_mw=min(grid.max_p_mw, grid.sn_mva))
        for grid in network.grids
    ]
    return replace(
        network,
        min_v=np.zeros_like(network.min_v),
        max_v=np.ones_like(network.max_v),
        shunt=np.zeros_like(network.shunt),
        branch=np.append(network.branch, np.full(len(network.dropped_ends), -1)),
        ends=ends,
        r=np.zeros(len(ends)),
        x=np.zeros(len(ends)),
        ratio=np.ones(len(ends)),
        branch_shunt=np.zeros(len(ends), complex),
        limits=np.stack([unlimited, most_mw, unlimited], axis=2),
        normal=everywhere,
        before=everywhere,
        on_loop=everywhere,
        switchable=~everywhere,
        grids=grids,
    )


def _feeding_shunts(problem: Problem) -> list[Resource]:
    """Return a source for what the shunts at each node could feed, as a ward may. What they draw is left out."""
    sources = []
    steps = len(problem.horizon.chance)
    for node in np.flatnonzero(problem.network.shunt_feed_mw).tolist():
        p_mw = float(problem.network.shunt_feed_mw[node])
        unit = _active_only(Unit("shunt", node, node, p_mw=0.0, q_mvar=0.0, max_p_mw=p_mw))
        sources.append(Resource(unit, [node], np.full(steps, p_mw), np.zeros(steps), cost_per_mwh=0.0))
    return sources


def _transport_problem(problem: Problem) -> Problem:
    """Return the relaxation as a problem of its own. Its model must still go without the rows of _DROPPED_ROLES."""
    sources = [replace(each, unit=_active_only(each.unit), q_ratio=None, q_band=None) for each in problem.sources]
    no_gates: list[tuple[int, ...]] = [()] * len(problem.network.dropped_ends)
    return replace(
        problem,
        network=_transport_network(problem.network),
        loads=replace(problem.loads, q_mvar=np.zeros_like(problem.loads.q_mvar)),
        sources=sources + _feeding_shunts(problem),
        outages=replace(problem.outages, branch_gate=problem.outages.branch_gate + no_gates),
        settings=Settings(demand_response=problem.settings.demand_response, preference_costs=False),
    )


def _reachable_mwh(relaxed: Problem) -> float:
    """Add up the worth of every load in every period in which some source could reach it."""
    by_period = zip(relaxed.worth, layouts(relaxed))
    return float(sum(worth[np.isin(relaxed.loads.node, layout.nodes)].sum() for worth, layout in by_period))


def most_served(problem: Problem, time_limit_s: float, solver: str = HIGHS, owned: Array | None = None) -> float:
    """Return the weighted MWh that no plan on the whole feeder can serve more than.

    The bound is valid whenever the search stops. With no time at all, it rests on connectivity alone. ``owned`` marks
    the units on offer that are there; by default all are.
    """
    started = time.monotonic()
    relaxed = _transport_problem(problem)
    reachable_mwh = _reachable_mwh(relaxed)
    if time_limit_s <= 0 or not reachable_mwh:
        return reachable_mwh

    matrix = Matrix(build(relaxed).model)
    columns = ModelColumns.of(matrix)
    high = matrix.high.copy()
    if owned is not None:
        high[columns.owned.at] = owned[columns.owned.axis("asset")]
    task = Task(
        matrix.low,
        high,
        integer=columns.connected.mask() | columns.follows.mask() | columns.repaired.mask(),
        seconds=time_limit_s - (time.monotonic() - started),
        rows=~matrix.rows_with(*_DROPPED_ROLES),
        relative=(_CLOSE_ENOUGH, float(problem.worth.sum())),
    )
    bound_mwh = Solver(matrix, solver).solve(task).bound
    # Serving nothing is always possible here, so a verdict of infeasibility is the solver's error.
    return reachable_mwh if bound_mwh == -math.inf else min(bound_mwh, reachable_mwh)
