"""A solution of the model as arrays, and as network states for an AC power flow."""

from dataclasses import dataclass

import numpy as np

from pp_mer.ac.operating_point import FIXED, SLACK, OperatingPoint, Setpoint, grid_source, live_branches
from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.feeder.damage import broken_masks
from pp_mer.scheduling.model.names import ModelColumns
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve.sequences import Routes, cleared, repaired_in, routes_in

ACTIVE_MW = 1e-7  # a source that gives or takes less, in MW or Mvar, is idle
_LEAST_SHARE = 1e-9  # a smaller share of a load is the solver's rounding
_HEADROOM = 0.02  # of squared voltage, that a microgrid keeps above its lower limit for its losses


@dataclass(frozen=True)
class Plan:
    """Who is where, what is closed and what is served. The first axis runs over periods or steps."""

    repaired: Array  # (periods, outages)
    usable: Array  # (periods, branches): not waiting for a repair
    blocked: Array  # (periods, nodes): dead until a repair
    feeding: Array  # (periods, grids): not waiting for a repair
    closed: Array  # (periods, branches)
    place: Array  # (periods, sources): its node, or -1
    master: Array  # (periods, sources): it holds a microgrid's voltage
    share: Array  # (steps, loads), with demand response
    p_mw: Array  # (steps, sources)
    q_mvar: Array
    energy_mwh: Array  # at the step's end; NaN for a source with no battery
    v: Array  # (steps, nodes): squared voltage
    v_range: Array  # (2, steps, nodes): the bounds that it had
    routes: Routes
    from_ac: bool = False  # voltages and outputs are those of an AC power flow, with the masters as its slacks


def read_plan(problem: Problem, columns: ModelColumns, x: Array, low: Array, high: Array) -> Plan:
    """Arrange a solution, which was found within the bounds ``low`` and ``high``."""
    network = problem.network
    outages = problem.outages
    periods = problem.horizon.periods
    steps = len(problem.horizon.chance)
    sources = len(problem.sources)

    usable = cleared(problem, columns, x, outages.branch_blockers)
    decided = columns.closed.table(x, np.nan, period=periods, branch=len(network.branch))
    p_mw, q_mvar = _dispatch(problem, columns, x)

    def voltages(values: Array) -> Array:
        return columns.v_squared.table(values, np.nan, step=steps, node=len(network.node))

    return Plan(
        repaired=repaired_in(problem, columns, x),
        usable=usable,
        blocked=~cleared(problem, columns, x, outages.node_blockers),
        feeding=cleared(problem, columns, x, outages.grid_blockers),
        closed=np.where(np.isnan(decided), network.normal & usable, decided > 0.5),
        place=_places(problem, columns, x),
        master=columns.master.table(x, period=periods, source=sources) > 0.5,
        share=_served_shares(problem, columns, x),
        p_mw=p_mw,
        q_mvar=q_mvar,
        energy_mwh=columns.energy_mwh.table(x, np.nan, step=steps, source=sources),
        v=voltages(x),
        v_range=np.array([voltages(low), voltages(high)]),
        routes=[] if outages.crews is None else routes_in(outages.crews, columns, x),
    )


def _places(problem: Problem, columns: ModelColumns, x: Array) -> Array:
    """Return the node at which each source is connected, by period; -1 if it is away or was not bought."""
    bought = set(columns.owned[x[columns.owned.at] > 0.5].axis("asset").tolist())
    place = np.full((problem.horizon.periods, len(problem.sources)), -1)
    for i, source in enumerate(problem.sources):
        if source.vehicle is None and (source.asset < 0 or source.asset in bought):
            place[:, i] = source.places[0]
    connections = columns.connected[x[columns.connected.at] > 0.5]
    place[connections.axis("period"), connections.axis("source")] = connections.axis("node")
    return place


def _served_shares(problem: Problem, columns: ModelColumns, x: Array) -> Array:
    """Return the share of each load's demand that is drawn in each step, after demand response."""
    horizon = problem.horizon
    loads = len(problem.loads.node)
    picked_up = np.repeat(columns.share.table(x, period=horizon.periods, load=loads), horizon.states, axis=0)
    lift = columns.lift.table(x, np.nan, step=len(horizon.chance), load=loads)
    foot_of_band = picked_up * (1 - problem.settings.demand_response)
    share = np.where(np.isnan(lift), picked_up, foot_of_band + lift)
    return np.where(share > _LEAST_SHARE, share, 0.0)


def _dispatch(problem: Problem, columns: ModelColumns, x: Array) -> tuple[Array, Array]:
    """Return the MW and the Mvar that are fed in, by step and source."""
    sizes = {"step": len(problem.horizon.chance), "source": len(problem.sources)}
    output_mw = columns.output_mw.table(x, **sizes)
    q_mvar = columns.give_mvar.table(x, **sizes) - columns.take_mvar.table(x, **sizes)
    for i, source in enumerate(problem.sources):
        if source.q_ratio is not None:
            q_mvar[:, i] = source.q_ratio * output_mw[:, i]
    return output_mw - columns.charge_mw.table(x, **sizes), q_mvar


@dataclass(frozen=True)
class StepState:
    """One step of a plan on the whole feeder."""

    state: OperatingPoint
    owner: list[int]  # along the state's sources: the model's source, or ~position among its grids
    v_shift: Array  # by node of the model: what was added to its squared voltage
    island: Array  # by node of the feeder
    served: Array  # by node of the feeder: the share of its demand

    @property
    def fed(self) -> Array:
        """Mark the feeder's nodes that the grid feeds."""
        grid_nodes = [source.unit.node for source, owner in zip(self.state.sources, self.owner) if owner < 0]
        return np.isin(self.island, self.island[grid_nodes])


def feeder_branches(problem: Problem, case: Case, plan: Plan, period: int) -> tuple[Array, Array]:
    """Mark the feeder's branches that are closed in a period, and those that wait for a repair."""
    modelled = problem.network.branch
    closed = case.feeder.branches.closed.copy()
    closed[modelled] = plan.closed[period]
    waiting = np.zeros(len(closed), bool)
    waiting[modelled] = ~plan.usable[period]
    down = problem.begun[period] & ~plan.repaired[period]
    waiting |= broken_masks(case.feeder, problem.outages.branch[down])[0]
    return closed & ~waiting, waiting


def step_state(problem: Problem, case: Case, plan: Plan, step: int) -> StepState:
    """Lay one step out on the whole feeder, with one slack in each live island."""
    feeder = case.feeder
    network = problem.network
    period = step // problem.horizon.states
    closed, waiting = feeder_branches(problem, case, plan, period)
    island = feeder.islands(closed)
    node_island = island[network.node]  # by node of the model

    sources = []
    owner = []
    for position, grid in enumerate(network.grids):
        if plan.feeding[period, position]:
            sources.append(grid_source(grid._replace(node=int(network.node[grid.node]))))
            owner.append(~position)
    grid_islands = {int(island[source.unit.node]) for source in sources}

    place = plan.place[period]
    running = np.maximum(np.abs(plan.p_mw[step]), np.abs(plan.q_mvar[step])) > ACTIVE_MW
    if plan.from_ac:
        running |= plan.master[period]
    slack_vm_pu, v_shift = _microgrid_slacks(problem, plan, step, running, node_island, grid_islands)
    live_islands = grid_islands | {int(node_island[place[slack]]) for slack in slack_vm_pu}
    for i in np.flatnonzero(place >= 0).tolist():
        if i in slack_vm_pu or (running[i] and node_island[place[i]] in live_islands):
            units = _ac_sources(problem, case, plan, step, i, slack_vm_pu.get(i))
            sources += units
            owner += [i] * len(units)

    loads = problem.loads
    live = np.isin(island, list(live_islands))
    served = np.bincount(loads.part_node, loads.part_share * plan.share[step, loads.part_load], feeder.n_nodes)
    p_mw = served * case.timeline.p_mw[step]
    q_mvar = served * case.timeline.q_mvar[step]
    state = OperatingPoint(
        np.flatnonzero(live), *live_branches(feeder, live, closed, waiting), p_mw[live], q_mvar[live], sources
    )
    return StepState(state, owner, v_shift, island, served * live)


def _microgrid_slacks(
    problem: Problem, plan: Plan, step: int, running: Array, node_island: Array, grid_islands: set[int]
) -> tuple[dict[int, float], Array]:
    """Give a slack to each island off the grid in which a source runs.

    Return each slack's voltage in pu, by source; and what that adds to each node's squared voltage in the plan.
    """
    place = plan.place[step // problem.horizon.states]
    connected = np.flatnonzero(place >= 0)
    source_island = node_island[place[connected]]
    slack_vm_pu = {}
    v_shift = np.zeros(len(node_island))
    for microgrid in set(source_island[running[connected]].tolist()) - grid_islands:
        slack = _choose_slack(problem, plan, step, connected[source_island == microgrid])
        if slack is None:
            continue
        node = place[slack]
        if not (problem.settings.one_master or plan.from_ac):  # the model leaves the voltage level free
            inside = node_island == microgrid
            v_shift[inside] = _shift_toward_nominal(plan, step, node, inside)
        slack_vm_pu[slack] = float(np.sqrt(plan.v[step, node] + v_shift[node]))
    return slack_vm_pu, v_shift


def _choose_slack(problem: Problem, plan: Plan, step: int, inside: Array) -> int | None:
    """Choose among the sources ``inside`` a microgrid the one to hold it: the one that can best take up its losses."""
    able = [i for i in inside.tolist() if problem.sources[i].unit.forming]
    if problem.settings.one_master or plan.from_ac:
        able = [i for i in able if plan.master[step // problem.horizon.states, i]]

    def merit(i: int) -> tuple[bool, bool, bool, float]:
        source = problem.sources[i]
        available_mw = source.available_mw[step]
        return available_mw > 0, source.unit.max_q_mvar > 0, source.battery is None, available_mw

    return max(able, key=merit, default=None)


def _shift_toward_nominal(plan: Plan, step: int, slack_node: int, inside: Array) -> float:
    """Return what to add to a microgrid's squared voltages to bring its slack near 1 pu, within all their limits."""
    v = plan.v[step]
    min_v, max_v = plan.v_range[:, step]
    least = np.max((min_v - v)[inside])
    most = np.min((max_v - v)[inside])
    return float(min(max(1 - v[slack_node], least + _HEADROOM), most))


def _ac_sources(
    problem: Problem, case: Case, plan: Plan, step: int, i: int, slack_vm_pu: float | None
) -> list[Setpoint]:
    """Turn the model's source ``i`` into the units of a power flow. With a voltage, it is a slack."""
    source = problem.sources[i]
    p_mw = float(plan.p_mw[step, i])
    if source.q_ratio is not None:
        # Passive units that act as one are all curtailed by the same share, each at its own power factor.
        members = []
        for member in source.members:
            unit = case.feeder.units[member]
            member_mw = case.timeline.available_mw[step, member] * p_mw / source.available_mw[step]
            member_mvar = member_mw * unit.q_mvar / unit.p_mw if unit.p_mw else 0.0
            members.append(Setpoint(unit, FIXED, member_mw, member_mvar))
        return members
    unit = source.unit._replace(max_p_mw=float(source.available_mw[step]))
    if source.vehicle is not None:
        station = plan.place[step // problem.horizon.states, i]
        unit = unit._replace(node=int(problem.network.node[station]))
    q_mvar = float(plan.q_mvar[step, i])
    if slack_vm_pu is None:
        return [Setpoint(unit, FIXED, p_mw, q_mvar, 1.0)]
    return [Setpoint(unit, SLACK, p_mw, q_mvar, slack_vm_pu)]
