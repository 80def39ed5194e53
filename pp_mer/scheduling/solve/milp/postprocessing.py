"""Choosing, among plans that serve the same, the one that an operator would."""

from dataclasses import replace

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.solver import Task
from pp_mer.scheduling.model.topology import SWITCH_COST
from pp_mer.scheduling.plan import Plan, StepState
from pp_mer.scheduling.solve import sequences
from pp_mer.scheduling.solve.milp.search import MilpSearch

# Rewards, in switch operations.
_NORMAL_REWARD = 1.5  # for each switch that ends as it normally is: more than the move that takes it back
_REPAIR_REWARD = 3.0  # for each period in which a line is back: more than the moves that its return calls for

# Post-processing gains no load, so its effort is capped: by nodes, and by a share of the time that the search has taken.
_MOST_NODES = 50
_TIME_SHARE = 0.5
LEAST_SECONDS = 5.0
_FULL_TOLERANCE = 1e-9  # well inside the solver's own, so that a share that counts as full can be held at 1


def postprocess(search: MilpSearch, with_spare_mers: bool = False) -> None:
    """Drop the switching and driving that a plan within the gap may still hold for nothing.

    ``with_spare_mers`` lets the MERs that the plan leaves unused join it.
    """
    search.enter_stage("Post-processing the plan")
    solver = search.solver
    x = search.best.x
    assert x is not None
    operation_cost = SWITCH_COST * float(search.problem.weighted_mwh.sum())
    preferences = _operator_objective(search, operation_cost)
    held = _held_decisions(search, x, with_spare_mers)
    # Within the gap, no more load is sought. Saying what stays served spares the solver most of its proof.
    kept = _undisputed_shares(search, x) if search.gap_is_closed and not with_spare_mers else np.zeros(len(x), bool)
    seconds = max(LEAST_SECONDS, _TIME_SHARE * solver.elapsed_s)
    all_repaired = _with_all_repairs(search, x)
    attempts = [(x, held)] if np.array_equal(all_repaired, x) else [(all_repaired, held), (x, held)]
    normal, when_repaired = _normal_once_repaired(search, all_repaired)
    if (normal != all_repaired).any():
        attempts.insert(0, (normal, held | when_repaired))
    for start, fixed in attempts:
        task = search.fixing(
            start,
            fixed,
            start=start,
            gain=preferences,
            gap=operation_cost / 2,  # so that not one needless operation fits into the gap
            nodes=_MOST_NODES,
            seconds=min(seconds, solver.left_s),
        )
        found = search.complete(task._replace(low=np.where(kept, 1.0, task.low)))
        if found.x is None:
            continue
        # Dispatch those decisions again by the model's own objective, so that the value compares with the bound.
        dispatched = search.complete(search.fixing(found.x, task.integer))
        if dispatched.x is not None and preferences @ dispatched.x >= preferences @ x:
            search.replace_best(dispatched)
            return


def _undisputed_shares(search: MilpSearch, x: Array) -> Array:
    """Mark the shares that are served in full, as are all of the same priority in their island and period.

    Any other load might give way to one of the same weight, and that takes less switching.
    """
    loads = search.problem.loads
    shares = search.columns.share
    load = shares.axis("load")
    period = shares.axis("period")
    island = np.array([layout.island for layout in search.frame.layouts])[period, loads.node[load]]
    _, peers = np.unique(np.column_stack([period, island, loads.weight[load]]), axis=0, return_inverse=True)
    is_short = x[shares.at] < 1 - _FULL_TOLERANCE
    return shares[~np.isin(peers, peers[is_short]).ravel()].mask()


def _normal_once_repaired(search: MilpSearch, x: Array) -> tuple[Array, Array]:
    """Return ``x`` with every switch in its normal state once all is repaired, and a mask of those switch states."""
    problem = search.problem
    all_repaired = sequences.repaired_in(problem, search.columns, x).all(axis=1)
    closed = search.columns.closed.where(period=np.flatnonzero(all_repaired))
    normal = x.copy()
    normal[closed.at] = problem.network.normal[closed.axis("branch")]
    return normal, closed.mask()


def _operator_objective(search: MilpSearch, operation_cost: float) -> Array:
    """Return the objective with rewards for a net that ends in its normal state, and for early repairs."""
    problem = search.problem
    objective = search.matrix.gain.copy()
    final = search.columns.closed.where(period=problem.horizon.periods - 1)
    toward_normal = np.where(problem.network.normal[final.axis("branch")], 1, -1)
    objective[final.at] += _NORMAL_REWARD * operation_cost * toward_normal
    objective[search.columns.repaired.at] += _REPAIR_REWARD * operation_cost
    return objective


def _held_decisions(search: MilpSearch, x: Array, with_spare_mers: bool) -> Array:
    """Mark what post-processing leaves alone. It may cut a MER's connections, and move switches: if many, only back to normal."""
    free = search.connections & (x > 0.5)
    if with_spare_mers:
        free |= spare_mer_connections(search, x)
    closed = search.columns.closed
    abnormal = x[closed.at] != search.problem.network.normal[closed.axis("branch")]
    free[closed.at] = True if search.few_switches else abnormal
    return (search.connections | search.repairs | search.switches) & ~free


def _with_all_repairs(search: MilpSearch, x: Array) -> Array:
    """Let the crews go on to the jobs that serve no more load, and return each line as soon as it is done."""
    crews = search.problem.outages.crews
    if crews is None:
        return x
    routes = sequences.routes_in(crews, search.columns, x)
    assigned = {job for route in routes for job in route}
    left = [job for job in np.argsort(crews.work_h, kind="stable") if job not in assigned]
    routes = sequences.in_order(crews, np.array(left, int), routes)
    return np.where(search.repairs, sequences.repair_values(search.problem, search.columns, routes), x)


def spare_mer_connections(search: MilpSearch, x: Array) -> Array:
    """Mark all possible connections of the MERs that a plan never connects."""
    connections = search.columns.connected
    source = connections.axis("source")
    in_use = source[x[connections.at] > 0.5]
    return connections[~np.isin(source, in_use)].mask()


def release_idle(search: MilpSearch, x: Array, plan: Plan, step_states: list[StepState]) -> tuple[Array, Plan]:
    """Disconnect each MER after the last period in which it is at work, if all constraints allow that."""
    connections = search.columns.connected
    place = plan.place.copy()
    for source in np.unique(connections.axis("source")).tolist():
        at_work = [step for step, each in enumerate(step_states) if source in each.owner]
        idle_from = max(at_work, default=-1) + 1
        idle = connections.where(source=source, period=range(idle_from, len(place))).at
        required = search.matrix.low[idle].any()  # the user has fixed such a connection
        if required or not x[idle].any():
            continue
        released = _without_connections(search, x, idle)
        if released is not None:
            x = released
            place[idle_from:, source] = -1
    return x, replace(plan, place=place)


def _without_connections(search: MilpSearch, x: Array, connections: Array) -> Array | None:
    """Return ``x`` with these columns at 0 and the same switching and dispatch; None if that breaks a constraint."""
    matrix = search.matrix
    columns = search.columns
    trial = x.copy()
    trial[connections] = 0.0
    dependent = np.zeros(len(x), bool)  # what merely follows from where the MERs are
    for variable in (columns.live, columns.feeds, columns.share_by_others, columns.trip, columns.charging):
        dependent[variable.at] = True
    task = Task(np.where(dependent, matrix.low, trial), np.where(dependent, matrix.high, trial), matrix.integer)
    return search.solver.solve(task).x
