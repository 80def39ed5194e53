"""A fault's schedule in an AC power flow, and the figures that the result tables show of it."""

from typing import NamedTuple

import numpy as np

from pp_mer.ac.violation import Violation
from pp_mer.common.types import Array
from pp_mer.investment.archive import FaultSchedule
from pp_mer.investment.recourse import Recourse
from pp_mer.investment.study import Fault, Study
from pp_mer.scheduling.model.demand import unaffected
from pp_mer.scheduling.plan import feeder_branches
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve.ac_check import CheckedPlan
from pp_mer.scheduling.solve.milp.verification import verify

_SECONDS = 60.0  # for correcting one schedule's dispatch, which is a few linear programs


class ValidationTask(NamedTuple):
    """A schedule to check."""

    fault: Fault
    schedule: FaultSchedule


class Validated(NamedTuple):
    """A schedule after the AC check. Energies are expected MWh over the horizon, unweighted."""

    demand_mwh: float
    served_before_mwh: float  # before any action
    served_mwh: float
    failed_steps: int
    first_violation: Violation | None
    served_mw: Array  # by period, with demand response
    live: Array  # (periods, buses)
    grid_fed: Array  # (periods, buses)
    closed: Array  # (periods, lines)
    dispatch: Array  # a row for each storage unit that is sent out: its depot, its node, its first period, and its MWh


def validate_schedule(study: Study, task: ValidationTask, solver: str) -> Validated:
    """Run each period and state through pandapower. Only the dispatch may change to make it hold."""
    model = Recourse(study, task.fault, study.assets.max_units, task.schedule.demand_response, solver, _SECONDS)
    x = _without_idle_units(model, _solution(model, task.schedule))
    model.search.adopt(x, model.least_losses())
    checked, _ = verify(model.search, study.case, repair=True)

    problem = model.problem
    horizon = problem.horizon
    loads = problem.loads
    expected_h = horizon.chance * horizon.period_h  # by step
    expected_mw = horizon.chance * (checked.plan.share * loads.p_mw).sum(axis=1)
    live, grid_fed, closed = _topology_by_period(study, problem, checked)
    return Validated(
        demand_mwh=float(expected_h @ loads.p_mw.sum(axis=1)),
        served_before_mwh=float(expected_h @ loads.p_mw @ unaffected(problem)[loads.node]),
        served_mwh=float(expected_h @ model.picked_up_mw(x)),
        failed_steps=checked.failures,
        first_violation=next((violations[0] for violations in checked.broken if violations), None),
        served_mw=expected_mw.reshape(horizon.periods, -1).sum(axis=1),
        live=live,
        grid_fed=grid_fed,
        closed=closed,
        dispatch=_storage_dispatch(problem, checked, expected_h),
    )


def _solution(model: Recourse, schedule: FaultSchedule) -> Array:
    """Return a schedule's solution. That of taking no action is made here; if it breaks a limit, it has no dispatch."""
    if schedule.x is not None:
        return schedule.x
    decisions = model.no_action()
    dispatched = model.dispatch(decisions).x
    return decisions if dispatched is None else dispatched


def _without_idle_units(model: Recourse, x: Array) -> Array:
    """Take the units that a solution does not need out of it, and out of the model: they may not have been bought."""
    in_use = model.units_in_use(x)
    model.fix_owned(in_use)
    x = x.copy()
    x[model.columns.owned.at] = in_use
    connected = model.columns.connected
    x[connected.at] *= in_use[model.unit_of_source[connected.axis("source")]]
    return x


def _topology_by_period(study: Study, problem: Problem, checked: CheckedPlan) -> tuple[Array, Array, Array]:
    """Mark by period the buses that are live, those that the grid feeds, and the lines that are closed."""
    feeder = study.case.feeder
    n_buses = len(feeder.bus)
    n_lines = len(feeder.branches.of("line"))
    live = []
    grid_fed = []
    closed = []
    for period in range(problem.horizon.periods):
        step = checked.step_states[period * problem.horizon.states]  # all states of a period share their topology
        closed_branches, _ = feeder_branches(problem, study.case, checked.plan, period)
        live.append(np.isin(np.arange(n_buses), step.state.nodes))
        grid_fed.append(step.fed[:n_buses])
        closed.append(closed_branches[:n_lines])
    return np.array(live), np.array(grid_fed), np.array(closed)


def _storage_dispatch(problem: Problem, checked: CheckedPlan, expected_h: Array) -> Array:
    """Make the rows of ``Validated.dispatch``."""
    rows = []
    for s, source in enumerate(problem.sources):
        place = checked.plan.place[:, s]
        connected_periods = np.flatnonzero(place >= 0)
        if source.vehicle is not None and len(connected_periods):
            first_period = connected_periods[0]
            node = problem.network.node[place[first_period]]
            delivered_mwh = expected_h @ np.maximum(checked.p_mw[:, s], 0)
            rows.append((source.unit.element, node, first_period, delivered_mwh))
    return np.array(rows, float).reshape(-1, 4)
