"""A plan in AC: the power flow of each step, and the limits that it breaks."""

from dataclasses import dataclass

import numpy as np

from pp_mer.ac.limits import TOLERANCE, violations
from pp_mer.ac.operating_point import FIXED, Flow
from pp_mer.ac.violation import Violation
from pp_mer.case.case import Case
from pp_mer.case.energy import EnergyStore
from pp_mer.common.types import Array
from pp_mer.scheduling.plan import Plan, StepState, step_state
from pp_mer.scheduling.problem import Horizon, Problem, Resource

_LEAST_CAPACITY_MWH = 1e-3  # a violation is measured against at least this, so that an empty tank divides nothing by 0


@dataclass(frozen=True)
class CheckedPlan:
    """A plan with the AC power flow of each step."""

    plan: Plan
    step_states: list[StepState]
    flows: list[Flow | None]  # None where the power flow does not converge
    broken: list[list[Violation]]  # by step
    p_mw: Array  # (steps, sources), with the losses
    q_mvar: Array
    energy_mwh: Array

    @property
    def failures(self) -> int:
        """The number of steps that break a limit."""
        return sum(map(bool, self.broken))

    def supplies_its_loads(self, problem: Problem) -> bool:
        """Tell whether every load that the plan serves is at a live node. A power flow passes over those that are not."""
        nodes = problem.network.node[problem.loads.node]
        by_step = zip(self.plan.share, self.step_states)
        return all(np.isin(nodes[share > 0], step.state.nodes).all() for share, step in by_step)


def check(problem: Problem, case: Case, plan: Plan) -> CheckedPlan:
    """Run every step through pandapower, and follow each battery with the losses that it covers."""
    step_states = [step_state(problem, case, plan, step) for step in range(len(problem.horizon.chance))]
    flows = case.power_flow.solve([each.state for each in step_states])
    broken = [
        violations(case.feeder, limits, each.state, flow) for limits, each, flow in zip(case.limits, step_states, flows)
    ]
    p_mw, q_mvar = _ac_dispatch(plan, step_states, flows)
    energy_mwh = plan.energy_mwh.copy()
    for i, source in enumerate(problem.sources):
        if source.battery is not None:
            energy_mwh[:, i] -= _extra_drain_mwh(problem.horizon, source.battery, plan.p_mw[:, i], p_mw[:, i])
            for step, violation in _energy_violations(source, energy_mwh[:, i]).items():
                broken[step].append(violation)
    return CheckedPlan(plan, step_states, flows, broken, p_mw, q_mvar, energy_mwh)


def _ac_dispatch(plan: Plan, step_states: list[StepState], flows: list[Flow | None]) -> tuple[Array, Array]:
    """Return the MW and Mvar by step and source: as planned, but from the power flow for each microgrid's slack."""
    p_mw = plan.p_mw.copy()
    q_mvar = plan.q_mvar.copy()
    for step, (each, flow) in enumerate(zip(step_states, flows)):
        if flow is None:
            continue
        for source, owner, power in zip(each.state.sources, each.owner, flow.source):
            if owner >= 0 and source.mode != FIXED:
                p_mw[step, owner], q_mvar[step, owner] = power
    return p_mw, q_mvar


def _extra_drain_mwh(horizon: Horizon, battery: EnergyStore, planned_mw: Array, ac_mw: Array) -> Array:
    """Return how much more than planned a battery has given up by the end of each step."""
    extra_mwh = battery.drawn_mwh(ac_mw, horizon.period_h) - battery.drawn_mwh(planned_mw, horizon.period_h)
    return np.cumsum(extra_mwh.reshape(horizon.periods, horizon.states), axis=0).ravel()


def _energy_violations(source: Resource, energy_mwh: Array) -> dict[int, Violation]:
    """Find the steps at whose end a battery is too empty or too full."""
    battery = source.battery
    assert battery is not None
    unit = source.unit
    limit_mwh = np.clip(energy_mwh, battery.min_mwh, battery.max_mwh)
    excess = np.abs(energy_mwh - limit_mwh) / max(battery.max_mwh, _LEAST_CAPACITY_MWH)
    return {
        step: Violation("stored energy", unit.table, unit.element, energy_mwh[step], limit_mwh[step], excess[step])
        for step in np.flatnonzero(excess > TOLERANCE).tolist()
    }
