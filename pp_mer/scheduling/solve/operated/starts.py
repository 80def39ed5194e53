"""Plans from elsewhere that the search starts from: the MILP's, or the rest of a plan that is under way."""

from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.plan import ACTIVE_MW, Plan
from pp_mer.scheduling.problem import Problem, waiting
from pp_mer.scheduling.solve import valuation
from pp_mer.scheduling.solve.operated import batteries, itineraries
from pp_mer.scheduling.solve.operated.dispatch import Decisions, dispatch, outages_down
from pp_mer.scheduling.solve.operated.period import PeriodModel
from pp_mer.scheduling.solve.operated.switch_states import is_radial
from pp_mer.scheduling.solve.sequences import Routes

_SHARE_TOLERANCE = 1e-6  # a solver's rounding


class Start(NamedTuple):
    """A plan on the unreduced problem, which need not hold. The fields are those of a ``Plan``."""

    place: Array
    p_mw: Array
    share: Array
    routes: Routes | None = None  # by default the search's own
    closed: Array | None = None
    # With these two and ``closed``, the plan can be checked just as it stands.
    q_mvar: Array | None = None
    slack_vm_pu: Array | None = None  # (periods, sources): NaN unless it is a microgrid's slack


def switch_states(problem: Problem, start: Start, routes: Routes) -> Array | None:
    """Return the closed branches with a start's switches and the outages as now known; None if they are not radial."""
    if start.closed is None:
        return None
    network = problem.network
    down = outages_down(problem, routes)
    usable = ~waiting(problem.outages.branch_blockers, down)
    feeding = ~waiting(problem.outages.grid_blockers, down)
    closed = np.where(network.switchable, start.closed, network.normal) & usable
    return closed if all(is_radial(network, *period) for period in zip(closed, feeding)) else None


def first_closed(problem: Problem, routes: Routes, closed: Array) -> dict[bytes, Array]:
    """Turn the closed branches of each period into the states from which branch exchange begins."""
    return {down.tobytes(): each for down, each in zip(outages_down(problem, routes), closed)}


def after_branch_exchange(model: PeriodModel, start: Start) -> Plan:
    """Return the plan in AC that has a start's routes, and the switch states that branch exchange finds from its own."""
    problem = model.problem
    routes = start.routes or []
    closed = switch_states(problem, start, routes)
    place = itineraries.drivable(problem, start.place)
    decisions = Decisions(
        routes,
        place,
        movable=problem.network.switchable,
        first_closed={} if closed is None else first_closed(problem, routes, closed),
        battery_mw=batteries.affordable(problem, place, start.p_mw * (place >= 0)),
    )
    return dispatch(model, decisions).plan


def as_it_stands(problem: Problem, start: Start, routes: Routes) -> Plan | None:
    """Return a start as a plan for the AC check; None if it lacks a field, or breaks a rule that no power flow sees."""
    closed = switch_states(problem, start, routes)
    if closed is None or start.q_mvar is None or start.slack_vm_pu is None:
        return None
    outages = problem.outages
    down = outages_down(problem, routes)
    is_slack = ~np.isnan(start.slack_vm_pu) & (start.place >= 0)
    v = np.full((problem.horizon.periods, len(problem.network.node)), np.nan)  # the check reads only the slacks'
    v[np.nonzero(is_slack)[0], start.place[is_slack]] = start.slack_vm_pu[is_slack] ** 2
    plan = Plan(
        repaired=problem.begun & ~down,
        usable=~waiting(outages.branch_blockers, down),
        blocked=waiting(outages.node_blockers, down),
        feeding=~waiting(outages.grid_blockers, down),
        closed=closed,
        place=start.place,
        master=is_slack,
        share=start.share,
        p_mw=start.p_mw,
        q_mvar=start.q_mvar,
        energy_mwh=batteries.stored_energy(problem, start.place, start.p_mw),
        v=v,
        v_range=np.array([v, v]),
        routes=routes,
        from_ac=True,
    )
    keeps_rules = _sources_can_run(problem, plan) and _keeps_pickup_rules(problem, plan.share)
    return plan if keeps_rules and valuation.keeps_switching_cap(problem, plan) else None


def _sources_can_run(problem: Problem, plan: Plan) -> bool:
    """Tell whether each source can be where the plan has it, outside any faulted zone, and has the power."""
    available_mw = np.reshape([source.available_mw for source in problem.sources], plan.p_mw.T.shape).T
    is_running = plan.master | (np.hypot(plan.p_mw, plan.q_mvar) > ACTIVE_MW)
    is_barred = np.take_along_axis(plan.blocked, plan.place, axis=1) | (plan.place < 0)
    return (
        np.array_equal(itineraries.drivable(problem, plan.place), plan.place)
        and itineraries.fits_stations(problem, plan.place)
        and not (is_running & is_barred).any()
        and not ((plan.p_mw > available_mw + ACTIVE_MW) & ~plan.master).any()
    )


def _keeps_pickup_rules(problem: Problem, share: Array) -> bool:
    is_dropped = (np.diff(share, axis=0) < -_SHARE_TOLERANCE).any(axis=1)
    is_partial = np.abs(share - share.round()) > _SHARE_TOLERANCE
    if problem.settings.pickup == "whole" and is_partial.any():
        return False
    return not (is_dropped & ~problem.new_damage[1:]).any()
