"""A bound that holds for the whole feeder, however the model has lumped it.

It comes from a *transport relaxation*: active power flows over all branches and ties at once, within their ratings,
and there are no voltages. Vehicles, stored energy and crews are as in the model. Every plan on the whole feeder is such
a flow, in AC too: leave out its reactive power and its losses, and merge each lump into its anchor. The rules of pickup
hold unless lumping has joined loads; then any share of a load may be served in any period.
"""

import math
from dataclasses import replace

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.injections import Unit
from pp_mer.optimization.branching import branch_and_bound
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import HIGHS, Solver, Task
from pp_mer.scheduling.layout import layouts
from pp_mer.scheduling.model.build import build
from pp_mer.scheduling.model.names import ModelColumns, Role
from pp_mer.scheduling.problem import Network, Problem, Resource, Settings
from pp_mer.scheduling.solve.milp.relaxation import branching_hints
from pp_mer.scheduling.solve.milp.search import MilpSearch

_DROPPED_ROLES = (Role.RADIALITY, Role.ZONE_FEEDING, Role.VOLTAGE_DROP, Role.CHARGE_MODE)
_CLOSE_ENOUGH = 1e-3  # of what the relaxation leaves unserved; its last steps are slow, and tighten nothing that shows
_ROUTING_GAP = 0.01  # of what may stay unserved
_ROUTING_TIME = 0.7  # where the crews' routes are still to come
_ROUTING_NODES = 3000  # so that it ends where no proof is to be had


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
        ward_mva=np.zeros_like(network.ward_mva),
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
        operations=np.ones(len(ends), int),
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
    pickup = "whole" if problem.settings.pickup == "whole" and problem.exact else "partial"
    no_blockers: list[tuple[int, ...]] = [()] * len(problem.network.dropped_ends)
    return replace(
        problem,
        network=_transport_network(problem.network),
        loads=replace(problem.loads, q_mvar=np.zeros_like(problem.loads.q_mvar)),
        sources=sources + _feeding_shunts(problem),
        outages=replace(problem.outages, branch_blockers=problem.outages.branch_blockers + no_blockers),
        settings=Settings(pickup=pickup, demand_response=problem.settings.demand_response, preference_costs=False),
    )


def _reachable_mwh(relaxed: Problem) -> float:
    """Add up the weighted MWh of every load in every period in which some source could reach it."""
    by_period = zip(relaxed.weighted_mwh, layouts(relaxed))
    return float(sum(by_load[np.isin(relaxed.loads.node, layout.nodes)].sum() for by_load, layout in by_period))


def most_served(
    problem: Problem,
    time_limit_s: float,
    solver: str = HIGHS,
    owned: Array | None = None,
    enough_mwh: float | None = None,
) -> float:
    """Return the weighted MWh that no plan on the whole feeder can serve more than.

    The bound is valid whenever the search stops. With no time at all, it rests on connectivity alone. ``owned`` marks
    the units on offer that are there; by default all are. No bound below ``enough_mwh`` is sought.
    """
    clock = Clock(time_limit_s)
    relaxed = _transport_problem(problem)
    bound_mwh = _reachable_mwh(relaxed)
    if time_limit_s <= 0 or not bound_mwh:
        return bound_mwh

    frame = build(relaxed)
    matrix = Matrix(frame.model)
    columns = ModelColumns.of(matrix)
    high = matrix.high.copy()
    if owned is not None:
        high[columns.owned.at] = owned[columns.owned.axis("asset")]
    integer = columns.connected.mask() | columns.repaired.mask()
    if relaxed.settings.pickup == "whole":
        integer |= columns.share.mask()
    rows = ~matrix.rows_with(*_DROPPED_ROLES)
    if not problem.exact:
        rows &= ~matrix.rows_with(Role.PERSISTENCE)
    all_mwh = float(problem.weighted_mwh.sum())
    engine = Solver(matrix, solver)

    def tightest(found_mwh: float) -> float:
        # Serving nothing is always possible here, so a verdict of infeasibility is the solver's error.
        return bound_mwh if found_mwh == -math.inf else min(found_mwh, bound_mwh)

    # With a floor to prune by, the search that knows routes is far quicker than the solver's.
    if enough_mwh is not None:
        has_crews = problem.outages.crews is not None
        gap_mwh = _ROUTING_GAP * max(all_mwh - enough_mwh, 0.0)
        seconds = clock.left_s * (_ROUTING_TIME if has_crews else 1.0)
        task = Task(matrix.low, high, integer, seconds=seconds, rows=rows, gap=gap_mwh, nodes=_ROUTING_NODES)
        hints = branching_hints(MilpSearch(frame, engine, None))
        bound_mwh = tightest(branch_and_bound(engine, task, hints, enough_mwh, gap_mwh).bound)
        if bound_mwh <= enough_mwh + gap_mwh or not has_crews:
            return bound_mwh
    task = Task(
        matrix.low,
        high,
        integer=integer | columns.follows.mask(),
        seconds=clock.left_s,
        rows=rows,
        relative=(_CLOSE_ENOUGH, all_mwh),
    )
    return tightest(engine.solve(task).bound)
