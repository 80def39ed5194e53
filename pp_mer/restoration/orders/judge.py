"""What is wrong with a state of the board: by its connections, and by pandapower's power flow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import isnan

import numpy as np

from pp_mer.ac.limits import violations
from pp_mer.ac.operating_point import FIXED, REGULATING, SLACK, Flow, OperatingPoint, Setpoint, grid_source
from pp_mer.ac.violation import NO_SOLUTION, Violation
from pp_mer.common.types import Array
from pp_mer.common.units import power
from pp_mer.feeder.graph import kruskal
from pp_mer.feeder.phases import underfed_nodes
from pp_mer.restoration.orders.board import ENERGISED, JOINED, Board
from pp_mer.restoration.orders.plant import Plant
from pp_mer.restoration.orders.steps import Finding, Step

# A share of a rating, or of 0.1 pu. Setpoints and shares are typed with about three digits.
TOLERANCE = 1e-3
LOOP = "closed loop"


@dataclass
class Moment:
    """The net just after a step, or after something that happened by itself."""

    board: Board
    step: Step | None
    findings: list[Finding]  # of the step itself; the judge adds those of the state
    state: OperatingPoint = field(init=False)
    owners: list[int] = field(init=False)  # along the state's sources: the plant's unit, or -1 for a grid
    served_mw: Array = field(init=False)  # by node
    flow: Flow | None = field(init=False, default=None)


def _sources(board: Board) -> Iterator[tuple[int, Setpoint]]:
    """Yield each source that feeds, with its unit; -1 for a grid."""
    plant = board.plant
    topology = board.topology
    for grid, connected in zip(plant.feeder.grids, topology.closed[plant.n_branches :]):
        if connected:
            yield -1, grid_source(grid)

    available_mw = plant.available_mw(board.period)
    passive_mw = available_mw * board.generation_share * (plant.passive & topology.live[plant.unit_node])
    for i in np.flatnonzero(passive_mw).tolist():
        unit = plant.units[i]
        q_mvar = passive_mw[i] * unit.q_mvar / unit.p_mw if unit.p_mw else 0.0
        yield i, Setpoint(unit, FIXED, passive_mw[i], q_mvar)

    for i, setting in sorted(board.running.items()):
        is_idle = plant.stationary[i] and not setting.forms and setting.p_mw == 0 == setting.q_mvar
        if is_idle or not topology.live[setting.node]:
            continue
        unit = plant.units[i]._replace(node=setting.node, max_p_mw=available_mw[i])
        if setting.forms:
            yield i, Setpoint(unit, SLACK, vm_pu=setting.vm_pu)
        elif unit.table == "gen" and isnan(setting.p_mw) and topology.fed[setting.node]:
            yield i, Setpoint(unit, REGULATING, *board.output(i, setting), unit.vm_pu)
        else:
            yield i, Setpoint(unit, FIXED, *board.output(i, setting))


def lay_out(moment: Moment) -> None:
    """Give a moment the state for its power flow."""
    board = moment.board
    plant = board.plant
    branches = plant.feeder.branches
    topology = board.topology
    live = topology.live
    p_mw, q_mvar = board.demand_on()
    moment.served_mw = p_mw * live

    attached = topology.attached[: plant.n_branches]
    closed = topology.closed[: plant.n_branches]
    live_end = attached & live[branches.ends]
    hanging = live_end.any(axis=1) & ~closed & ~board.down[: plant.n_branches] & (branches.table != "switch")
    is_stub = hanging & (attached != branches.gap).all(axis=1)
    # The power flow knows one way for each branch to be open. Opened at its other end, its charging counts as a load.
    others, sides = np.nonzero(live_end & (hanging & ~is_stub)[:, None])
    charging = plant.case.power_flow.electrical.shunt[others]
    np.add.at(p_mw, branches.ends[others, sides], charging.real)
    np.add.at(q_mvar, branches.ends[others, sides], charging.imag)

    feeding = list(_sources(board))
    moment.owners = [owner for owner, _ in feeding]
    moment.state = OperatingPoint(
        nodes=np.flatnonzero(live),
        closed=np.flatnonzero(closed & live_end[:, 0]),
        stubs=np.flatnonzero(is_stub),
        p_mw=p_mw[live],
        q_mvar=q_mvar[live],
        sources=[source for _, source in feeding],
    )


def _energised_damage(board: Board) -> Iterator[Finding]:
    plant = board.plant
    topology = board.topology
    for link in np.flatnonzero(board.down).tolist():
        reached = topology.attached[link] & topology.live[plant.ends[link]]
        if link >= plant.n_branches:  # a grid connection has one breaker, not two ends
            reached &= topology.attached[link].all()
        if reached.any():
            kind, element = plant.link_keys[link]
            bus = plant.node_name(plant.ends[link][reached][0])
            text = f"damaged {plant.name(kind, element)} is energised from {bus}; it must be isolated until its repair"
            yield Finding(ENERGISED, kind, element, text)


def _loops(board: Board, closed: Array) -> Iterator[Finding]:
    """Find the live loops, and the paths from one grid connection to another, that normal operation does not have."""
    plant = board.plant
    branches = plant.feeder.branches
    normal = closed[branches.closed[closed]]
    ties = closed[~branches.closed[closed]]
    if not len(ties):
        return
    upstream = plant.feeder.n_nodes
    grid_nodes = plant.grid_nodes[board.topology.closed[plant.n_branches :]]
    to_grids = np.column_stack([grid_nodes, np.full(len(grid_nodes), upstream)])
    edges = branches.ends[np.append(normal, ties)]
    on_loop = ~kruskal(upstream, edges)[1][-len(ties) :]
    on_loop_through_grid = ~kruskal(upstream + 1, np.vstack([to_grids, edges]))[1][-len(ties) :]
    for tie, within in zip(ties[on_loop_through_grid], on_loop[on_loop_through_grid]):
        kind, element = plant.link_keys[tie]
        name = plant.name(kind, element)
        if within:
            yield Finding(LOOP, kind, element, f"a loop is closed through {name}")
        else:
            yield Finding(JOINED, kind, element, f"two grid connections are joined through {name}")


def _missing_phases(board: Board, state: OperatingPoint) -> Iterator[Finding]:
    plant = board.plant
    if "phases" not in plant.net.bus:
        return
    slack_nodes = [source.unit.node for source in state.sources if source.mode == SLACK]
    closed = board.topology.closed[: plant.n_branches]
    for node in np.flatnonzero(underfed_nodes(plant.net, plant.feeder.branches, closed, slack_nodes))[:1]:
        text = f"{plant.node_name(node)} is fed through fewer phases than it has"
        yield Finding("too few phases", "bus", plant.feeder.bus[node], text)


def _worded(plant: Plant, violation: Violation) -> Finding:
    cause, kind, element, value, limit, excess, _, _, remark = violation
    if cause == NO_SOLUTION:
        return Finding(cause, kind, element, "the power flow has no solution: the voltage collapses", excess)
    if cause.endswith("voltage"):
        words = f"is at {value:.4f} pu, against a limit of {limit:.4g}"
    elif cause == "overload":
        words = f"is loaded to {value:.1f} %, against a limit of {limit:.4g} %"
    elif cause == "source P rating":
        words = f"gives {power(value)}, over its rating of {power(limit)}"
    else:
        unit = "Mvar" if " Q " in cause else "MVA" if " S " in cause else "MW"
        verb = "gives" if cause.startswith("source") else "carries"
        words = f"{verb} {value:.4g} {unit}, against a limit of {limit + 0.0:.4g}"
    return Finding(cause, kind, int(element), f"{plant.name(kind, element)} {words}{remark}", excess)


def _fingerprint(state: OperatingPoint) -> tuple:
    arrays = (state.nodes, state.closed, state.stubs, state.p_mw, state.q_mvar)
    return *(array.tobytes() for array in arrays), *state.sources


class Judge:
    """Runs the power flows of moments, all in one batch, and each distinct state only once."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._flows: dict[tuple, Flow | None] = {}

    def examine(self, moments: Sequence[Moment]) -> None:
        """Give each moment its state, its flow, and the findings on these."""
        for moment in moments:
            lay_out(moment)
        keys = [_fingerprint(moment.state) for moment in moments]
        new = {key: moment.state for key, moment in zip(keys, moments) if key not in self._flows}
        if new:
            self._flows.update(zip(new, self._plant.case.power_flow.solve(list(new.values()))))
        for key, moment in zip(keys, moments):
            moment.flow = self._flows[key]
            known = {finding.subject for finding in moment.findings}
            of_state = [*_energised_damage(moment.board), *_loops(moment.board, moment.state.closed)]
            of_state += [*_missing_phases(moment.board, moment.state), *self._broken_limits(moment)]
            moment.findings += [finding for finding in of_state if finding.subject not in known]

    def _broken_limits(self, moment: Moment) -> list[Finding]:
        """List the broken limits, the worst first. Of all buses with a low or a high voltage, the worst stands."""
        plant = self._plant
        limits = plant.case.limits[moment.board.period]
        worst: dict[tuple, Violation] = {}
        for each in violations(plant.feeder, limits, moment.state, moment.flow):
            if each.excess > TOLERANCE:
                worst.setdefault((each.cause,) if each.element_type == "bus" else each[:3], each)
        return [_worded(plant, violation) for violation in worst.values()]


def _limit_key(finding: Finding) -> tuple:
    return (finding.cause,) if finding.element_type == "bus" else finding.subject


def at_fault(before: Moment, moments: Sequence[Moment]) -> list[list[Finding]]:
    """Return the findings that count against each step of one time. ``before`` is how the steps found the net.

    A limit that was broken before, by a fault or a change of demand, is not held against a step that makes it no worse,
    if it holds again after the last one. Nor is any limit held against a step that goes together with the next.
    """
    standing = {_limit_key(finding) for finding in moments[-1].findings}
    inherited = {_limit_key(each): each.excess for each in before.findings if _limit_key(each) not in standing}

    def is_excused(finding: Finding, moment: Moment) -> bool:
        if not finding.is_limit or moment is moments[-1]:
            return False
        together = moment.step is not None and moment.step.with_next
        return together or finding.excess <= inherited.get(_limit_key(finding), -np.inf) + TOLERANCE

    return [[each for each in moment.findings if not is_excused(each, moment)] for moment in moments]
