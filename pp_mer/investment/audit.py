"""A fault's schedule in AC, and its figures."""

from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.investment.decomposition import Schedule
from pp_mer.investment.inputs import Fault, Study
from pp_mer.investment.recourse import Recourse
from pp_mer.scheduling.model.demand import unaffected
from pp_mer.scheduling.plan import feeder_branches
from pp_mer.scheduling.solve.verification import verify


class Audit(NamedTuple):
    """A schedule to check."""

    fault: Fault
    schedule: Schedule


class Findings(NamedTuple):
    """Energies are expected MWh over the horizon, unweighted."""

    demand_mwh: float
    before_mwh: float  # in service before any action
    served_mwh: float
    steps_failed: int
    problem: str
    served_mw: Array  # by period
    live: Array  # (periods, buses)
    fed: Array  # (periods, buses): by the grid
    closed: Array  # (periods, lines)
    dispatch: Array  # a row for each unit at work: its depot, its bus's position, its first period, and its MWh


def audit(study: Study, task: Audit, solver: str) -> Findings:
    """Run each period and state through pandapower. Only the dispatch may change to make it hold."""
    fault, schedule = task
    recourse = Recourse(study, fault, study.assets.table["most"].to_numpy(), schedule.demand_response, solver, 60.0)
    problem, search, matrix, feeder = recourse.problem, recourse.search, recourse.matrix, study.baseline.feeder
    x = recourse.idle().x if schedule.x is None else schedule.x
    assert x is not None
    needed, stays, x = recourse.busy(x), matrix["connected"], x.copy()
    recourse.own(needed)  # a unit that the plan does not need may not have been bought
    x[matrix["owned"].at], x[stays.at] = needed, x[stays.at] * needed[recourse.asset[stays.keys[:, 0]]]
    matrix.gain, search.best = recourse.thrift, search.best._replace(x=x, value=0.0)
    search.small = False
    checked, _ = verify(search, study.baseline, repair=True)
    horizon, plan, loads = problem.horizon, checked.plan, problem.loads
    hours, rows = horizon.chance * horizon.period_h, []
    for s, source in enumerate(problem.sources):
        if source.vehicle is not None and len(there := np.flatnonzero(plan.place[:, s] >= 0)):
            rows.append(
                (
                    source.unit.element,
                    problem.network.node[plan.place[there[0], s]],
                    there[0],
                    hours @ np.maximum(checked.p_mw[:, s], 0),
                )
            )
    served_mw = (horizon.chance * (plan.share * loads.p_mw).sum(axis=1)).reshape(horizon.periods, -1).sum(axis=1)
    picked = np.repeat(matrix.table("share", x, (horizon.periods, len(loads.node)), (1, 0)), horizon.states, axis=0)
    lines, periods = len(feeder.branches.of("line")), range(horizon.periods)
    return Findings(
        float(hours @ loads.p_mw.sum(axis=1)),
        float(hours @ loads.p_mw @ unaffected(problem)[loads.node]),
        float(hours @ (picked * loads.p_mw).sum(axis=1)),
        checked.failures,
        next((str(broken[0]) for broken in checked.broken if broken), ""),
        served_mw,
        np.array(
            [np.isin(np.arange(len(feeder.bus)), checked.step_states[t * horizon.states].state.nodes) for t in periods]
        ),
        np.array([checked.step_states[t * horizon.states].fed[: len(feeder.bus)] for t in periods]),
        np.array([feeder_branches(problem, study.baseline, plan, t)[0][:lines] for t in periods]),
        np.array(rows, float).reshape(-1, 4),
    )
