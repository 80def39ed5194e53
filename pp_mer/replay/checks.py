"""What is wrong with a state: by its connections, and by pandapower's power flow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import isnan

import numpy as np

from pp_mer.ac.limits import violations
from pp_mer.ac.operating_point import SLACK, Flow
from pp_mer.ac.violation import NO_SOLUTION, Violation
from pp_mer.case.case import Case
from pp_mer.case.steps import Step
from pp_mer.common.types import Array, Net
from pp_mer.common.units import power
from pp_mer.feeder.graph import kruskal
from pp_mer.feeder.phases import underfed_nodes
from pp_mer.replay.names import ElementNames
from pp_mer.replay.snapshot import Snapshot

# A share of a rating, or of 0.1 pu. Setpoints and shares are typed with about three digits.
TOLERANCE = 1e-3
ENERGISED = "damaged element energised"
JOINED = "two sources joined"


def misstep(step: Step, cause: str, words: str, names: ElementNames) -> Violation:
    """Report what is wrong with a step itself, in words that follow the name of its element."""
    text = f"{names.of(step.element_type, step.element)} {words}"
    return Violation(cause, step.element_type, step.element, text=text)


@dataclass
class CheckedSnapshot:
    """The net just after a step, or after something that happened by itself."""

    snapshot: Snapshot
    step: Step | None = None
    violations: list[Violation] = field(default_factory=list)  # of the step itself; the check adds those of the state
    flow: Flow | None = None  # None if the power flow has no solution

    def unit_power(self) -> Array:
        """Return the MW and Mvar of each unit; its setpoint where the power flow has no solution."""
        found = np.zeros((len(self.snapshot.case.index.units), 2))
        for i, (unit, setpoint) in enumerate(self.snapshot.feeding):
            if unit >= 0:
                found[unit] = (setpoint.p_mw, setpoint.q_mvar) if self.flow is None else self.flow.source[i]
        return found


class SnapshotCheck:
    """Checks snapshots. Their power flows run in one batch, and each distinct one only once."""

    def __init__(self, net: Net, case: Case, names: ElementNames) -> None:
        self._net = net
        self._case = case
        self._names = names
        self._flows: dict[tuple, Flow | None] = {}

    def run(self, checked: Sequence[CheckedSnapshot]) -> None:
        """Give each its power flow, and add the violations of its state."""
        keys = [each.snapshot.point.key for each in checked]
        new = {key: each.snapshot.point for key, each in zip(keys, checked) if key not in self._flows}
        if new:
            self._flows.update(zip(new, self._case.power_flow.solve(list(new.values()))))
        for key, each in zip(keys, checked):
            each.flow = self._flows[key]
            of_state = [
                *self._energised_damage(each.snapshot),
                *self._loops(each.snapshot),
                *self._missing_phases(each.snapshot),
                *self._broken_limits(each.snapshot, each.flow),
            ]
            known = {violation.subject for violation in each.violations}
            each.violations += [violation for violation in of_state if violation.subject not in known]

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
                yield Violation("closed loop", kind, label, text=f"a loop is closed through {name}")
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

    def _broken_limits(self, snapshot: Snapshot, flow: Flow | None) -> Iterator[Violation]:
        """List the broken limits, the worst first. Of all buses with a low or a high voltage, the worst stands."""
        limits = self._case.limits[snapshot.state.period]
        worst: dict[tuple, Violation] = {}
        for each in violations(self._case.feeder, limits, snapshot.point, flow):
            if each.excess > TOLERANCE:
                worst.setdefault(_limit_of(each), each)
        for each in worst.values():
            yield each._replace(element=int(each.element), text=_limit_text(each, self._names))


def _limit_of(violation: Violation) -> tuple:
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
    lasting = {_limit_of(each) for each in after_steps[-1].violations}
    inherited = {_limit_of(each): each.excess for each in before.violations if _limit_of(each) not in lasting}

    def is_excused(violation: Violation, after: CheckedSnapshot) -> bool:
        is_rule = isnan(violation.excess)  # of safety, or of what a unit can do: no limit of the power flow
        if is_rule or after is after_steps[-1]:
            return False
        together = after.step is not None and after.step.with_next
        return together or violation.excess <= inherited.get(_limit_of(violation), -np.inf) + TOLERANCE

    return [[each for each in after.violations if not is_excused(each, after)] for after in after_steps]
