"""A solution of the model as arrays, and as network states for an AC power flow."""

from dataclasses import dataclass

import numpy as np

from pp_mer.ac.state import FIXED, SLACK, Source, State, grid_source, live_branches
from pp_mer.common.types import Array
from pp_mer.optimization.matrix import Matrix
from pp_mer.scheduling.model.frame import Frame
from pp_mer.scheduling.network import Baseline
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve.rounding import cleared
from pp_mer.scheduling.solve.sequences import Routes, routes_in

ACTIVE_MW = 1e-7
_HEADROOM = 0.02  # of squared voltage, that a microgrid keeps above its lower limit for its losses


@dataclass(frozen=True)
class Plan:
    """Who is where, what is closed and what is served. The first axis runs over periods or steps."""

    repaired: Array  # (periods, outages)
    usable: Array  # (periods, branches): not waiting for a repair
    blocked: Array  # (periods, nodes)
    closed: Array  # (periods, branches)
    place: Array  # (periods, sources): its node, or -1
    master: Array  # (periods, sources)
    share: Array  # (steps, loads), with demand response
    p_mw: Array  # (steps, sources)
    q_mvar: Array
    energy_mwh: Array
    v: Array  # (steps, nodes): squared voltage
    v_range: Array  # (2, steps, nodes): the bounds that it had
    routes: Routes


def read_plan(frame: Frame, matrix: Matrix, x: Array, low: Array, high: Array) -> Plan:
    """Arrange a solution, which was found within the bounds ``low`` and ``high``."""
    problem, network, horizon = frame.problem, frame.problem.network, frame.problem.horizon
    periods, steps, sources, outages = horizon.periods, len(horizon.chance), len(problem.sources), problem.outages
    usable = cleared(frame, matrix, x, outages.branch_gate)
    decided = matrix.table("closed", x, (periods, len(network.branch)), (1, 0), np.nan)
    closed = np.where(np.isnan(decided), network.normal & usable, decided > 0.5)
    owned = (
        np.append(matrix.table("owned", x, (max((s.asset for s in problem.sources), default=-1) + 1,), (0,)), 1.0) > 0.5
    )
    standing = [s.places[0] if s.vehicle is None and owned[s.asset] else -1 for s in problem.sources]
    place, stays = np.tile(np.array(standing, int), (periods, 1)), matrix["connected"]
    taken = stays.keys[x[stays.at] > 0.5]
    place[taken[:, 2], taken[:, 0]] = taken[:, 1]
    share = np.repeat(matrix.table("share", x, (periods, len(problem.loads.node)), (1, 0)), horizon.states, axis=0)
    lift = matrix.table("lift", x, share.shape, (1, 0), np.nan)
    share = np.where(np.isnan(lift), share, share * (1 - problem.settings.demand_response) + lift)
    output, charge, give, take = (
        matrix.table(n, x, (steps, sources), (2, 0)) for n in ("output_mw", "charge_mw", "give_mvar", "take_mvar")
    )
    q_mvar = give - take
    for s, source in enumerate(problem.sources):
        if source.q_ratio is not None:
            q_mvar[:, s] = source.q_ratio * output[:, s]
    v, *v_range = (matrix.table("v_squared", cells, network.min_v.shape, (1, 0), np.nan) for cells in (x, low, high))
    return Plan(
        cleared(frame, matrix, x, [(outage,) for outage in range(len(outages.branch))]),
        usable,
        ~cleared(frame, matrix, x, outages.node_gate),
        closed,
        place,
        matrix.table("master", x, (periods, sources), (2, 0)) > 0.5,
        np.where(share > 1e-9, share, 0.0),
        output - charge,
        q_mvar,
        matrix.table("energy_mwh", x, (steps, sources), (1, 0), np.nan),
        v,
        np.array(v_range),
        [] if outages.crews is None else routes_in(outages.crews, matrix, x),
    )


@dataclass(frozen=True)
class StepState:
    """One step of a plan on the whole feeder."""

    state: State
    owner: list[int]  # along the state's sources: the model's source, or ~position among its grids
    v_shift: Array  # by node of the model: what was added to its squared voltage
    island: Array  # by node of the feeder
    served: Array  # by node of the feeder: the share of its demand

    @property
    def fed(self) -> Array:
        """Mark the feeder's nodes that the grid feeds."""
        return np.isin(
            self.island, [self.island[source.unit.node] for source, s in zip(self.state.sources, self.owner) if s < 0]
        )


def feeder_branches(problem: Problem, baseline: Baseline, plan: Plan, t: int) -> tuple[Array, Array]:
    """Mark the feeder's branches that are closed in a period, and those that wait for a repair."""
    closed, out = baseline.feeder.branches.closed.copy(), np.zeros(len(baseline.feeder.branches), bool)
    closed[problem.network.branch], out[problem.network.branch] = plan.closed[t], ~plan.usable[t]
    out[problem.outages.branch[~plan.repaired[t]]] = True
    return closed & ~out, out


def _slack(problem: Problem, plan: Plan, k: int, inside: Array) -> int | None:
    """Choose the source that holds a microgrid: the one that can best take up its losses."""
    masters = plan.master[k // problem.horizon.states] if problem.settings.one_master else None
    able = [s for s in inside.tolist() if problem.sources[s].unit.forming and (masters is None or masters[s])]

    def fitness(s: int) -> tuple[bool, ...] | tuple[bool, bool, bool, float]:
        source = problem.sources[s]
        return source.available_mw[k] > 0, source.unit.max_q_mvar > 0, source.battery is None, source.available_mw[k]

    return max(able, key=fitness, default=None)


def step_state(problem: Problem, baseline: Baseline, plan: Plan, k: int) -> StepState:
    """Lay one step out on the whole feeder, with one slack in each live island."""
    feeder, network, loads, t = baseline.feeder, problem.network, problem.loads, k // problem.horizon.states
    closed, out = feeder_branches(problem, baseline, plan, t)
    island = feeder.islands(closed)
    served = np.bincount(loads.part_node, loads.part_share * plan.share[k, loads.part_load], feeder.n_nodes)
    p, q = served * baseline.timeline.p_mw[k], served * baseline.timeline.q_mvar[k]
    of_node, place, shift = island[network.node], plan.place[t], np.zeros(len(network.node))
    sources, owner = [], []
    for g, grid in enumerate(network.grids):
        if not plan.blocked[t, grid.node]:
            sources.append(grid_source(grid._replace(node=int(network.node[grid.node]))))
            owner.append(~g)
    lit = {int(island[source.unit.node]) for source in sources}
    busy = np.maximum(np.abs(plan.p_mw[k]), np.abs(plan.q_mvar[k])) > ACTIVE_MW
    present, slacks = np.flatnonzero(place >= 0), {}
    for part in set(of_node[place[present[busy[present]]]].tolist()) - lit:
        if (slack := _slack(problem, plan, k, present[of_node[place[present]] == part])) is not None:
            mine, v = of_node == part, plan.v[k, place[slack]]
            if not problem.settings.one_master:  # the model leaves the level free, so choose one near 1 pu
                least, most = (
                    np.max((plan.v_range[0, k] - plan.v[k])[mine]),
                    np.min((plan.v_range[1, k] - plan.v[k])[mine]),
                )
                shift[mine] = min(max(1 - v, least + _HEADROOM), most)
            slacks[slack] = float(np.sqrt(v + shift[place[slack]]))
            lit.add(part)
    available = baseline.timeline.available_mw[k]
    for s in (s for s in present.tolist() if s in slacks or (busy[s] and of_node[place[s]] in lit)):
        source, (p_mw, q_mvar) = problem.sources[s], (float(plan.p_mw[k, s]), float(plan.q_mvar[k, s]))
        if source.q_ratio is None:
            node = int(network.node[place[s]]) if source.vehicle else source.unit.node
            unit = source.unit._replace(node=node, max_p_mw=float(source.available_mw[k]))
            parts = [Source(unit, SLACK if s in slacks else FIXED, p_mw, q_mvar, slacks.get(s, 1.0))]
        else:
            each = [(feeder.units[i], available[i] * p_mw / source.available_mw[k]) for i in source.members]
            parts = [Source(unit, FIXED, mw, mw * unit.q_mvar / unit.p_mw if unit.p_mw else 0.0) for unit, mw in each]
        sources, owner = sources + parts, owner + [s] * len(parts)
    live = np.isin(island, list(lit))
    state = State(np.flatnonzero(live), *live_branches(feeder, live, closed, out), p[live], q[live], sources)
    return StepState(state, owner, shift, island, served * live)
