"""Setpoints that stay as they are, wherever the limits let them. The load that is served does not change.

Each period is dispatched on its own, so a unit that follows gets a new setpoint with each small change of demand.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pp_mer.ac.limits import violations
from pp_mer.ac.operating_point import SLACK
from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.operation.point_flow import PointFlow
from pp_mer.scheduling.plan import ACTIVE_MW, Plan, step_state
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve import valuation
from pp_mer.scheduling.solve.ac_check import CheckedPlan, check
from pp_mer.scheduling.solve.operated import batteries

_MOST_EXTRA_OUTPUT = 0.25  # of a unit's rating: a step is not worth more fuel or charge than this


def check_with_fewer_setpoints(
    problem: Problem, case: Case, plan: Plan, most_cost: float, out_of_time: Callable[[], bool]
) -> CheckedPlan:
    """Check a plan in AC, with fewer changes of setpoint. Its costs may rise by ``most_cost`` weighted MWh."""
    holder = _SetpointHolder(problem, case, plan, most_cost, out_of_time)
    for period in range(1, problem.horizon.periods):
        holder.drop_changes(period)
    checked = check(problem, case, holder.plan)
    if checked.failures and holder.plan is not plan:  # pandapower may see what the quick power flow does not
        return min(checked, check(problem, case, plan), key=lambda each: each.failures)
    return checked


class _SetpointHolder:
    """Gives units the setpoint of the period before or after, and keeps what holds."""

    def __init__(
        self, problem: Problem, case: Case, plan: Plan, most_cost: float, out_of_time: Callable[[], bool]
    ) -> None:
        self.plan = plan
        self._problem = problem
        self._case = case
        # The costs only widen the linear model's bound, and a plan that serves all needs no bound.
        self._most_cost = valuation.model_cost(problem, plan) + most_cost if (plan.share < 1).any() else np.inf
        self._out_of_time = out_of_time
        self._point_flow = PointFlow(case.feeder, case.power_flow.electrical)

        # These are by period and source.
        sources = problem.sources
        shape = len(sources), problem.horizon.periods
        self._available_mw = np.reshape([source.available_mw for source in sources], shape).T
        normal_mw = np.reshape([source.normal_mw for source in sources], shape).T
        is_live = ~np.isnan(np.take_along_axis(plan.v, plan.place, axis=1))
        has_setpoint = np.array([source.q_ratio is None for source in sources], bool)
        self._follows = (plan.place >= 0) & is_live & ~plan.master & has_setpoint
        is_local = np.array([source.vehicle is None for source in sources], bool)
        self._as_normal = is_local & (np.hypot(plan.p_mw - normal_mw, plan.q_mvar) <= ACTIVE_MW)

    def drop_changes(self, period: int) -> None:
        """Leave out the changes at a period's start: all at once, since one may make up for another; else one by one."""
        changing = self._changing(period)
        if len(changing) > 1 and self._hold(changing, period):
            return
        for source in changing:
            self._hold([source], period)

    def _setpoints(self) -> Array:
        return np.asarray(self.plan.p_mw + 1j * self.plan.q_mvar)

    def _changing(self, period: int) -> list[int]:
        """List the sources that go on following at their place, and need a step to do so."""
        both = [period - 1, period]
        goes_on = self._follows[both].all(axis=0) & (self.plan.place[period - 1] == self.plan.place[period])
        differs = np.abs(np.subtract(*self._setpoints()[both])) > ACTIVE_MW
        return np.flatnonzero(goes_on & differs & ~self._as_normal[both].all(axis=0)).tolist()

    def _hold(self, sources: list[int], period: int) -> bool:
        """Keep the earlier setpoints until the next change, or else take the later ones from the last change on."""
        for kept, first, direction in ((period - 1, period, 1), (period, period - 1, -1)):
            if self._out_of_time() or self._as_normal[first, sources].any():  # no unit leaves its normal output
                continue
            setpoints = self._setpoints()
            for source in sources:
                setpoints[self._stretch(source, first, direction), source] = setpoints[kept, source]
            if self._offer(setpoints):
                return True
        return False

    def _stretch(self, source: int, first: int, direction: int) -> list[int]:
        """List the periods from ``first`` on, forward or backward, in which a source keeps its place and setpoint."""
        setpoints = self._setpoints()[:, source]
        place = self.plan.place[:, source]
        same = self._follows[:, source] & (place == place[first]) & (np.abs(setpoints - setpoints[first]) <= ACTIVE_MW)
        periods = [first]
        while 0 <= periods[-1] + direction < len(same) and same[periods[-1] + direction]:
            periods.append(periods[-1] + direction)
        return periods

    def _offer(self, setpoints: Array) -> bool:
        """Keep these setpoints if they hold and cost little, and tell whether they do."""
        problem = self._problem
        changed = setpoints != self._setpoints()
        extra_mw = np.abs(setpoints.real) - np.abs(self.plan.p_mw)
        is_too_much = (extra_mw > _MOST_EXTRA_OUTPUT * self._available_mw) | (setpoints.real > self._available_mw)
        if (is_too_much & changed).any():
            return False
        trial = replace(self.plan, p_mw=setpoints.real.copy(), q_mvar=setpoints.imag.copy())
        if not all(self._balances(trial, period) for period in np.flatnonzero(changed.any(axis=1)).tolist()):
            return False
        trial = replace(trial, energy_mwh=batteries.stored_energy(problem, trial.place, trial.p_mw))
        if not batteries.within_capacity(problem, trial.energy_mwh):
            return False
        if valuation.model_cost(problem, trial) > self._most_cost:
            return False
        self.plan = trial
        return True

    def _balances(self, trial: Plan, period: int) -> bool:
        """Tell whether a period keeps its limits, and write into the plan what its islands' slacks then give."""
        step = step_state(self._problem, self._case, trial, period)
        flow = self._point_flow.solve(step.state)
        if flow is None or violations(self._case.feeder, self._case.limits[period], step.state, flow):
            return False
        for source, owner, power in zip(step.state.sources, step.owner, flow.source):
            if source.mode == SLACK and owner >= 0:
                trial.p_mw[period, owner], trial.q_mvar[period, owner] = power
        return True
