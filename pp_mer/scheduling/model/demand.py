"""Demand: the share of each load that is served, and demand response."""

from collections import defaultdict

import numpy as np
import pyomo.environ as pyo

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components
from pp_mer.scheduling.layout import GRID
from pp_mer.scheduling.model.frame import Frame, Rows, is_constant
from pp_mer.scheduling.model.names import Role
from pp_mer.scheduling.problem import Problem, waiting


def unaffected(problem: Problem) -> Array:
    """Mark the nodes that the grid reaches after the damage of the first period, before any action."""
    network = problem.network
    outages = problem.outages
    down = outages.down(problem.horizon)[0]
    intact = ~waiting(outages.branch_blockers, down)
    part = components(len(network.node), network.ends[network.normal & intact])
    grid_nodes = [
        grid.node for grid, is_lost in zip(network.grids, waiting(outages.grid_blockers, down)) if not is_lost
    ]
    return np.isin(part, part[grid_nodes])


def define_demand(frame: Frame) -> None:
    """Serve a share of each load at its own power factor: Yang (3.30)-(3.32), and the first term of (3.1).

    The variable is the share, not the power, which makes (3.30) a bound and (3.32) needless. With pickup by section,
    the share is 1 - x of Home-Ortiz, and ``keep_unaffected`` is (41) there.
    """
    problem = frame.problem
    loads = problem.loads
    keys = []
    for t, layout in enumerate(frame.layouts):
        reachable = np.flatnonzero(np.isin(loads.node, layout.nodes))
        keys += [(load, t) for load in reachable.tolist()]
    share = frame.fractions("share", ("load", "period"), keys, binary=problem.settings.pickup == "whole")
    if problem.settings.keep_unaffected:
        kept = unaffected(problem)[loads.node]
        for load, t in keys:
            share[load, t].setlb(float(kept[load]))

    # Pyomo multiplies plain floats much faster than NumPy's.
    p_mw = loads.p_mw.tolist()
    q_mvar = loads.q_mvar.tolist()
    node_of = loads.node.tolist()
    for load, t in keys:
        for k in problem.horizon.steps(t):
            frame.inject(node_of[load], k, -p_mw[k][load] * share[load, t], -q_mvar[k][load] * share[load, t])

    _define_pickup(frame)
    _define_response(frame)
    weighted_mwh = problem.weighted_mwh.tolist()
    frame.model.weighted_served_mwh = pyo.Expression(
        expr=sum(weighted_mwh[t][load] * share[load, t] for load, t in keys)
    )


def _define_pickup(frame: Frame) -> None:
    """Say when a load may be served."""
    problem = frame.problem
    share = frame.model.share
    node_of = problem.loads.node.tolist()

    @frame.constraints(Role.PERSISTENCE, ("load", "period"))
    def share_never_falls() -> Rows:
        """Yang (3.31), except when more damage comes."""
        for load, t in share:
            if (load, t - 1) in share and share[load, t].lb < 1 and not problem.new_damage[t]:
                yield (load, t), share[load, t] >= share[load, t - 1]

    @frame.constraints(Role.ESSENTIAL, ("load", "period", "part"))
    def served_only_if_live() -> Rows:
        """A load needs a live node, and no fault left in its zone."""
        for load, t in share:
            live = frame.live(node_of[load], t)
            if problem.settings.pickup == "section":
                yield (load, t, 0), share[load, t] == live
            elif not is_constant(live):
                yield (load, t, 0), share[load, t] <= live
            cleared = frame.cleared(problem.outages.node_blockers[node_of[load]], t)
            if not is_constant(cleared):
                yield (load, t, 1), share[load, t] <= cleared

    @frame.constraints(Role.ESSENTIAL, ("load", "period"))
    def served_only_with_a_source() -> Rows:
        """Implied by the power balance; without it, a tenth of a large MER would light a whole small island."""
        forming = defaultdict(list)
        for t, layout in enumerate(frame.layouts):
            for s, node in layout.masters:
                forming[layout.island[node], t].append(frame.connected(s, node, t))
        for load, t in share:
            island = frame.layouts[t].island[node_of[load]]
            if island == GRID or island in frame.layouts[t].tracked:
                continue  # the grid is there, or the live zones already say so
            if not any(map(is_constant, forming[island, t])):
                yield (load, t), share[load, t] <= sum(forming[island, t])


def _define_response(frame: Frame) -> None:
    """Let a served load move within a band around its profile, at its power factor: Home-Ortiz (17)-(19).

    There, (17) lets a load take more energy than its profile has. Here it takes exactly as much.
    """
    loads = frame.problem.loads
    horizon = frame.problem.horizon
    band = frame.problem.settings.demand_response
    share = frame.model.share
    keys = []
    for load, t in share:
        keys += [(load, k) for k in horizon.steps(t) if band and loads.p_mw[k, load] > 0]

    # The load runs at share * (1 - band) + lift, which takes one limit on the lift in place of two on a shift.
    lift = frame.variables("lift", ("load", "step"), dict.fromkeys(keys, (0.0, 2 * band)))
    shifts_mw = defaultdict(list)
    for load, k in keys:
        t, state = divmod(k, horizon.states)
        shift = lift[load, k] - band * share[load, t]
        p_mw = float(loads.p_mw[k, load])
        q_mvar = float(loads.q_mvar[k, load])
        frame.inject(loads.node[load], k, -p_mw * shift, -q_mvar * shift)
        shifts_mw[load, state].append(p_mw * shift)

    @frame.constraints(Role.RESPONSE_BAND, ("load", "step"))
    def response_band() -> Rows:
        """Home-Ortiz (18). For a load that is served in any case, the lift's own bound says it."""
        for load, k in keys:
            served = share[load, k // horizon.states]
            if served.lb < 1:
                yield (load, k), lift[load, k] <= 2 * band * served

    @frame.constraints(Role.RESPONSE_ENERGY, ("load", "state"))
    def response_keeps_energy() -> Rows:
        """Home-Ortiz (17)."""
        for key, shifts in shifts_mw.items():
            yield key, sum(shifts) == 0
