"""Solving one fault for given assets.

Where the fault leaves few sections, their trees are searched: see ``trees``. That all but settles it.

Where it leaves many, each holds little load, and the model's linear relaxation is near its optimum. That gives the
bound, and ``heuristics`` give the schedule. The solver gets the full model for what time is left.
"""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.attempt import Attempt, FaultResult, FaultTask
from pp_mer.investment.heuristics import (
    first_schedule,
    follow_relaxation,
    follow_switching,
    serve_more,
    switch_freely,
)
from pp_mer.investment.recourse import Recourse
from pp_mer.investment.study import Fault, Study
from pp_mer.investment.subproblems import relaxed
from pp_mer.investment.trees.catalogue import read_catalogue
from pp_mer.investment.trees.search import search_trees
from pp_mer.scheduling.bound import most_served
from pp_mer.scheduling.layout import layouts

_TRANSPORT_SHARE = 0.2  # of the time, for the bound on the unreduced feeder, where the model is lumped inexactly
_RELAXATION_SHARE = 0.8  # of the time left. One that is cut short bounds nothing


def solve_fault(study: Study, task: FaultTask, solver: str) -> FaultResult:
    """Seek the best schedule of one fault, and a bound on all. This is what a worker runs."""
    model = Recourse(study, task.fault, np.array(task.counts), task.demand_response, solver, task.seconds)
    attempt = Attempt(model, task)
    if model.problem.exact:
        _search(attempt)
        return attempt.result(attempt.bound_mwh)
    seconds = _TRANSPORT_SHARE * task.seconds if task.first_attempt else 0.0  # a second time it would tell no more
    most_served_mwh = most_served(model.problem, seconds, solver, study.assets.owned(np.array(task.counts)))
    _search(attempt)
    return attempt.result(most_served_mwh)


def adapt_switching(study: Study, task: FaultTask, solver: str) -> FaultResult:
    """Seek the best schedule of one fault with the task's switching. That is quick, since the feeders are given."""
    model = Recourse(study, task.fault, np.array(task.counts), task.demand_response, solver, task.seconds)
    attempt = Attempt(model, task)
    follow_switching(attempt, task.switching)
    serve_more(attempt)
    return attempt.result(model.total_mwh)


def load_compiled_code(study: Study, fault: Fault) -> None:
    """Compile the search over trees if this fault needs it, so that no worker spends its time limit on that."""
    problem = study.problem(fault, demand_response=0.0)
    assets = np.array([source.asset for source in problem.sources], int)
    catalogue = read_catalogue(problem, layouts(problem), assets, np.ones(len(assets), bool))
    if catalogue is not None:
        catalogue.load_compiled_code()


def _search(attempt: Attempt) -> None:
    model = attempt.model
    catalogue = read_catalogue(model.problem, model.frame.layouts, model.asset_of_source, model.source_is_there)
    if catalogue is None:
        _search_many_sections(attempt)
    else:
        search_trees(attempt, catalogue)
        if attempt.has_gap and not attempt.beats_no_action:
            first_schedule(attempt)
    if attempt.is_open:
        _solve_full_model(attempt)


def _search_many_sections(attempt: Attempt) -> None:
    """Go from the quick steps to the slow ones, for as long as there is a gap."""
    _relax(attempt, with_voltages=False)
    if attempt.has_gap and not attempt.beats_no_action:
        first_schedule(attempt)
    relaxed_x = _relax(attempt, with_voltages=True)
    if attempt.is_open and relaxed_x is not None:
        follow_relaxation(attempt, relaxed_x)
    if attempt.is_open:
        switch_freely(attempt)
    serve_more(attempt)


def _relax(attempt: Attempt, with_voltages: bool) -> Array | None:
    """Take over the bound of a linear relaxation, and return its solution."""
    if not attempt.is_open:
        return None
    task = relaxed(attempt.model, with_voltages)._replace(seconds=_RELAXATION_SHARE * attempt.left_s)
    found = attempt.model.solver.solve(task)
    attempt.tighten(found.bound)
    return found.x


def _solve_full_model(attempt: Attempt) -> None:
    """Spend the time that is left on the exact model, starting from the incumbent."""
    task = attempt.model.full_model()._replace(
        start=attempt.best.x, gap=attempt.allowed_gap_mwh, floor=attempt.cutoff_mwh, seconds=attempt.left_s
    )
    found = attempt.model.solver.solve(task)
    attempt.tighten(found.bound)
    if found.value > attempt.best.value:
        attempt.offer(found.x)
