"""Plans between the model, which may lump buses and drop ties, and the whole feeder."""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve import sequences
from pp_mer.scheduling.solve.milp.search import MilpSearch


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


def on_unreduced(
    plan: Plan, problem: Problem, unreduced: Problem
) -> tuple[Array, Array, Array, sequences.Routes, Array]:
    """Return the places, batteries' MW, shares, crews' routes and closed branches of a plan of the model."""
    here, there = _same_sources(problem, unreduced)
    p_mw = np.zeros((len(plan.p_mw), len(unreduced.sources)))
    p_mw[:, there] = plan.p_mw[:, here]
    return (
        _places(plan, problem, unreduced),
        p_mw,
        _shares(plan, problem, unreduced),
        plan.routes,
        _closed(plan, problem, unreduced),
    )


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
