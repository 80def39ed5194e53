"""What is wrong with a state: by its connections, and by pandapower's power flow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from math import isnan
from typing import NamedTuple

import numpy as np

from pp_mer.ac.limits import BRANCH_CAUSES, Limits, read_limits, violations
from pp_mer.ac.operating_point import SLACK, Flow, OperatingPoint
from pp_mer.ac.violation import NO_SOLUTION, Violation
from pp_mer.case.case import Case
from pp_mer.case.steps import Step
from pp_mer.common.types import Array, Net
from pp_mer.common.units import power
from pp_mer.feeder.graph import kruskal
from pp_mer.feeder.phases import underfed_nodes
from pp_mer.replay.cold_load import ColdLoad
from pp_mer.replay.names import ElementNames
from pp_mer.replay.snapshot import Snapshot

# A share of a rating, or of 0.1 pu. Setpoints and shares are typed with about three digits.
TOLERANCE = 1e-3
ENERGISED = "damaged element energised"
JOINED = "two sources joined"
LOOP = "closed loop"


def misstep(step: Step, cause: str, words: str, names: ElementNames) -> Violation:
    """Report what is wrong with a step itself, in words that follow the name of its element."""
    text = f"{names.of(step.element_type, step.element)} {words}"
    return Violation(cause, step.element_type, step.element, text=text)


class Solved(NamedTuple):
    """An operating point with its power flow."""

    point: OperatingPoint
    flow: Flow | None  # None if it has no solution


@dataclass
class CheckedSnapshot:
    """The net just after a step, or after something that happened by itself."""

    snapshot: Snapshot
    time_h: float
    cold: ColdLoad
    excess: Array | None = None  # by node: the cold load that the limits are checked with; None if there is none
    step: Step | None = None
    position: int | None = None  # of that step
    violations: list[Violation] = field(default_factory=list)  # of the step itself; the check adds those of the state
    warnings: list[Violation] = field(default_factory=list)
    is_judged: bool = True  # False between the trips of one instant
    is_parallel: bool = False  # it lies within a brief parallel
    flow: Flow | None = None  # None if the power flow has no solution
    flow_excess: Array | None = None  # the cold load that the flow was solved with

    def unit_power(self) -> Array:
        """Return the MW and Mvar of each unit; its setpoint where the power flow has no solution."""
        found = np.zeros((len(self.snapshot.case.index.units), 2))
        for i, (unit, setpoint) in enumerate(self.snapshot.feeding):
            if unit >= 0:
                found[unit] = (setpoint.p_mw, setpoint.q_mvar) if self.flow is None else self.flow.source[i]
        return found


class SnapshotCheck:
    """Checks snapshots. Their power flows run in batches, and each distinct one only once.

    With ``draws_cold_load`` the flows are those at the cold load. Otherwise that only gives warnings.
    """

    def __init__(self, net: Net, case: Case, names: ElementNames, draws_cold_load: bool) -> None:
        self._net = net
        self._case = case
        self._names = names
        self._draws_cold_load = draws_cold_load
        self._solved: dict[tuple, Solved] = {}
        self._broken: dict[tuple[int, int], list[Violation]] = {}  # by the identities of a solution and its limits

    def run(self, checked: Sequence[CheckedSnapshot]) -> None:
        """Give each its power flow, and add the violations of its state."""
        judged = [each for each in checked if each.is_judged]
        by_topology: dict[int, list[Violation]] = {}
        for each in judged:
            snapshot = each.snapshot
            if id(snapshot.topology) not in by_topology:
                found = [*self._energised_damage(snapshot), *self._loops(snapshot), *self._missing_phases(snapshot)]
                by_topology[id(snapshot.topology)] = found
            _add_new(each.violations, by_topology[id(snapshot.topology)])

        cold = [each for each in judged if each.excess is not None]
        at_cold_load = dict(zip(map(id, cold), self._solve([_cold_point(each) for each in cold])))
        if self._draws_cold_load:  # the normal demand is solved only to tell what the cold load alone breaks
            warm = [each for each in judged if each.excess is None or self._limits(each, at_cold_load[id(each)])]
        else:
            warm = judged
        at_normal_load = dict(zip(map(id, warm), self._solve([each.snapshot.point for each in warm])))
        for each in judged:
            self._judge_limits(each, at_normal_load.get(id(each)), at_cold_load.get(id(each)))

    def _solve(self, points: list[OperatingPoint]) -> list[Solved]:
        keys = [fingerprint(point) for point in points]
        new = {key: point for key, point in zip(keys, points) if key not in self._solved}
        flows = self._case.power_flow.solve(list(new.values())) if new else []
        self._solved.update(zip(new, map(Solved, new.values(), flows)))
        return [self._solved[key] for key in keys]

    def _limits(self, checked: CheckedSnapshot, solved: Solved) -> list[Violation]:
        limits = self._case.limits[checked.snapshot.state.period]
        key = id(solved), id(limits)
        if key not in self._broken:
            broken = violations(self._case.feeder, limits, *solved)
            self._broken[key] = [each for each in broken if each.excess > TOLERANCE]
        return self._broken[key]

    def _judge_limits(self, checked: CheckedSnapshot, normal: Solved | None, cold: Solved | None) -> None:
        broken = []
        if normal is not None:
            checked.flow = normal.flow
            broken = self._worded(self._limits(checked, normal))
            _add_new(checked.violations, broken)
        if cold is None:
            return
        if self._draws_cold_load and cold.flow is not None:
            checked.flow = cold.flow
            checked.flow_excess = checked.excess
        limits = self._case.limits[checked.snapshot.state.period]
        anyway = set(map(limit_of, broken))
        by_cold_load = [
            each
            for each in self._limits(checked, cold)
            if limit_of(each) not in anyway and not self._is_eased(each, limits)
        ]
        is_stated = "cold_load_factor" in self._case.rules.stated
        reason = "with the cold load" if is_stated else "with the assumed cold load"
        worded = [each._replace(text=f"{reason}, {each.text}") for each in self._worded(by_cold_load)]
        _add_new(checked.violations if is_stated else checked.warnings, worded)

    @cached_property
    def _stated_limits(self) -> Limits:
        return read_limits(self._net, self._case.feeder)

    def _is_eased(self, violation: Violation, limits: Limits) -> bool:
        """Tell whether the intact net already breaks this limit."""
        stated = self._stated_limits
        if violation.element_type == "bus":
            node = self._case.feeder.bus.get_loc(violation.element)
            return bool(limits.min_vm[node] != stated.min_vm[node] or limits.max_vm[node] != stated.max_vm[node])
        if violation.cause in BRANCH_CAUSES:
            branches = self._case.feeder.branches
            legs = (branches.element == violation.element) & (branches.table == violation.element_type)
            return bool((limits.branch[legs] != stated.branch[legs]).any())
        return False

    def _energised_damage(self, snapshot: Snapshot) -> Iterator[Violation]:
        gear = self._case.switchgear
        topology = snapshot.topology
        for link in np.flatnonzero(snapshot.state.down).tolist():
            reached = topology.attached[link] & topology.live[gear.ends[link]]
            if link >= gear.n_branches:  # a grid connection has one breaker, not two ends
                reached &= topology.attached[link].all()
            if reached.any():
                name = self._names.of(*gear.link_keys[link])
                bus = self._names.node(gear.ends[link][reached][0])
                text = f"damaged {name} is energised from {bus}; it must be isolated until its repair"
                yield Violation(ENERGISED, *gear.link_keys[link], text=text)

    def _loops(self, snapshot: Snapshot) -> Iterator[Violation]:
        """Find the live loops, and the paths from one grid connection to another, that normal operation does not have."""
        gear = self._case.switchgear
        branches = self._case.feeder.branches
        closed = snapshot.point.closed
        normal = closed[branches.closed[closed]]
        ties = closed[~branches.closed[closed]]
        if not len(ties):
            return
        upstream = self._case.feeder.n_nodes  # one more node, behind all grid connections
        grid_nodes = gear.grid_nodes[snapshot.topology.closed[gear.n_branches :]]
        to_grids = np.column_stack([grid_nodes, np.full(len(grid_nodes), upstream)])
        edges = branches.ends[np.append(normal, ties)]
        on_loop = ~kruskal(upstream, edges)[1][-len(ties) :]
        on_loop_through_grid = ~kruskal(upstream + 1, np.vstack([to_grids, edges]))[1][-len(ties) :]
        for tie, within in zip(ties[on_loop_through_grid], on_loop[on_loop_through_grid]):
            kind, label = gear.link_keys[tie]
            name = self._names.of(kind, label)
            if within:
                yield Violation(LOOP, kind, label, text=f"a loop is closed through {name}")
            else:
                yield Violation(JOINED, kind, label, text=f"two grid connections are joined through {name}")

    def _missing_phases(self, snapshot: Snapshot) -> Iterator[Violation]:
        if "phases" not in self._net.bus:
            return
        feeder = self._case.feeder
        slack_nodes = [source.unit.node for source in snapshot.point.sources if source.mode == SLACK]
        closed = snapshot.topology.closed[: len(feeder.branches)]
        for node in np.flatnonzero(underfed_nodes(self._net, feeder.branches, closed, slack_nodes))[:1]:
            text = f"{self._names.node(node)} is fed through fewer phases than it has"
            yield Violation("too few phases", "bus", feeder.bus[node], text=text)

    def _worded(self, broken: list[Violation]) -> list[Violation]:
        """Word the broken limits, the worst first. Of all buses with a low or a high voltage, the worst stands."""
        worst: dict[tuple, Violation] = {}
        for each in broken:
            worst.setdefault(limit_of(each), each)
        return [
            each._replace(element=int(each.element), text=_limit_text(each, self._names)) for each in worst.values()
        ]


def fingerprint(point: OperatingPoint) -> tuple:
    """Return what is equal for two points just if they are the same. Unlike their ``key``, it takes little memory."""
    digest = blake2b()
    for array in (point.nodes, point.closed, point.stubs, point.p_mw, point.q_mvar):
        digest.update(array.tobytes())
    return digest.digest(), len(point.nodes), len(point.closed), *point.sources


def _cold_point(checked: CheckedSnapshot) -> OperatingPoint:
    assert checked.excess is not None
    return checked.snapshot.cold_point(checked.excess)


def _add_new(known: list[Violation], more: list[Violation]) -> None:
    subjects = {violation.subject for violation in known}
    known += [violation for violation in more if violation.subject not in subjects]


def limit_of(violation: Violation) -> tuple:
    """Tell limits apart. A low voltage is the same one, whichever bus has the lowest."""
    return (violation.cause,) if violation.element_type == "bus" else violation.subject


def _limit_text(violation: Violation, names: ElementNames) -> str:
    cause, value, limit = violation.cause, violation.value, violation.limit
    if cause == NO_SOLUTION:
        return "the power flow has no solution: the voltage collapses"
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
    return f"{names.of(violation.element_type, violation.element)} {words}{violation.remark}"


def held_against_steps(before: CheckedSnapshot, after_steps: Sequence[CheckedSnapshot]) -> list[list[Violation]]:
    """Return the violations that count against each step of one time. ``before`` is how the steps found the net.

    A limit that was broken before, by a fault or a change of demand, is not held against a step that makes it no worse,
    if it holds again after the last one. Nor is any limit held against a step that goes together with the next.
    """
    lasting = {limit_of(each) for each in after_steps[-1].violations}
    inherited = {limit_of(each): each.excess for each in before.violations if limit_of(each) not in lasting}

    def is_excused(violation: Violation, after: CheckedSnapshot) -> bool:
        is_rule = isnan(violation.excess)  # of safety, or of what a unit can do: no limit of the power flow
        if is_rule or after is after_steps[-1]:
            return False
        together = after.step is not None and after.step.with_next
        return together or violation.excess <= inherited.get(limit_of(violation), -np.inf) + TOLERANCE

    return [[each for each in after.violations if not is_excused(each, after)] for after in after_steps]
