"""Plans between the model, which may lump buses and drop ties, and the whole feeder."""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.optimization.solver import Solver
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve import sequences
from pp_mer.scheduling.solve.milp.search import MilpSearch
from pp_mer.scheduling.solve.operated.starts import Start


def _same_sources(one: Problem, other: Problem) -> tuple[list[int], list[int]]:
    """Return the positions, in two forms of a problem, of its MERs and batteries. Lumping joins none of these."""
    first, second = (
        [i for i, each in enumerate(form.sources) if each.vehicle or each.battery] for form in (one, other)
    )
    return first, second


def _places(plan: Plan, origin: Problem, target: Problem) -> Array:
    here, there = _same_sources(origin, target)
    place = np.full((len(plan.place), len(target.sources)), -1)
    nodes = plan.place[:, here]
    place[:, there] = np.where(nodes < 0, -1, target.network.anchor[origin.network.node[nodes]])
    return place


def _closed(plan: Plan, origin: Problem, target: Problem) -> Array:
    """Carry the branches' states over. One that only the target has is as it normally is."""
    closed = np.tile(target.network.normal, (len(plan.closed), 1))
    _, here, there = np.intersect1d(origin.network.branch, target.network.branch, return_indices=True)
    closed[:, there] = plan.closed[:, here]
    return closed


def _shares(plan: Plan, origin: Problem, target: Problem) -> Array:
    """Give each of the target's loads the least share of the loads that its parts belong to in the plan."""
    share = np.ones(target.weighted_mwh.shape)
    np.minimum.at(share.T, target.loads.part_load, plan.share.T[origin.loads.part_load])
    return share


def on_unreduced(plan: Plan, problem: Problem, unreduced: Problem) -> Start:
    """Return a plan of the model as a start for the local search."""
    here, there = _same_sources(problem, unreduced)
    p_mw = np.zeros((len(plan.p_mw), len(unreduced.sources)))
    p_mw[:, there] = plan.p_mw[:, here]
    place = _places(plan, problem, unreduced)
    return Start(place, p_mw, _shares(plan, problem, unreduced), plan.routes, _closed(plan, problem, unreduced))


def in_model(plan: Plan, unreduced: Problem, search: MilpSearch) -> Array:
    """Return an ``x`` with the repairs, connections, switch states and shares of a plan on the whole feeder; all else is 0."""
    problem = search.problem
    columns = search.columns
    x = np.zeros(len(search.low))
    if problem.outages.crews is not None:
        x = sequences.repair_values(problem, columns, plan.routes)
    connections = columns.connected
    node = _places(plan, unreduced, problem)[connections.axis("period"), connections.axis("source")]
    x[connections.at] = node == connections.axis("node")
    x[columns.closed.at] = _closed(plan, unreduced, problem)[
        columns.closed.axis("period"), columns.closed.axis("branch")
    ]
    x[columns.share.at] = _shares(plan, unreduced, problem)[columns.share.axis("period"), columns.share.axis("load")]
    return x


def admitted(plan: Plan, unreduced: Problem, search: MilpSearch) -> Array | None:
    """Return the model's solution with a plan's decisions and shares; None if the user's constraints rule it out."""
    matrix = search.matrix
    x = in_model(plan, unreduced, search)
    held = search.connections | search.repairs | search.switches | search.columns.share.mask()
    if ((x < matrix.low - 1e-9) | (x > matrix.high + 1e-9))[held].any():
        return None
    # The AC check has judged the ratings and the voltages, and may allow more than the linear model does.
    physics = matrix.rows_with(Role.THERMAL_LIMIT, Role.VOLTAGE_DROP)
    task = search.all_open()._replace(low=np.where(held, x, matrix.low), high=np.where(held, x, matrix.high))
    solver = Solver(matrix, search.solver.name)
    found = solver.solve(task).x
    return solver.solve(task._replace(rows=~physics)).x if found is None else found
