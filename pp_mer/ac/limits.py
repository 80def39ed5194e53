"""The limits that a state must keep, and those that a flow breaks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_mer.ac.state import FIXED, Flow, State
from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import values

TOLERANCE = 1e-6  # pu for a voltage; otherwise a share of the limit
BRANCH_CAUSES = ("overload", "branch P limit", "branch Q limit")
NO_SOLUTION = "no AC solution"


class Violation(NamedTuple):
    """A broken limit."""

    cause: str
    table: str
    element: int
    value: float
    limit: float
    excess: float  # in units that compare across causes: a share of the limit, or of 0.1 pu

    def __str__(self) -> str:
        if self.cause == NO_SOLUTION:
            return self.cause
        return f"{self.cause} at {self.table} {self.element}: {self.value:.5g} against {self.limit:.5g}"


@dataclass(frozen=True)
class Limits:
    """Voltage limits by node; by branch, the most percent loading, MW and Mvar; and the sources that have none."""

    min_vm: Array
    max_vm: Array
    branch: Array
    waived: frozenset[tuple[str, int]] = frozenset()


def read_limits(net: Net, feeder: Feeder) -> Limits:
    """Read the limits that the net states. A bus with none keeps 0.9 to 1.1 pu."""
    low, high = values(net.bus, "min_vm_pu", 0.0), values(net.bus, "max_vm_pu", 2.0)
    low, high = np.where(low > 0, low, 0.9), np.where(high < 2, high, 1.1)  # 0 and 2 are pandapower's fillers
    if (wrong := low > high).any():
        raise InputError(f"bus {counted('row', feeder.bus[wrong])}: min_vm_pu is above max_vm_pu. Correct them.")
    stars, branch = feeder.n_nodes - len(low), np.full((len(feeder.branches), 3), np.inf)
    for table in ("line", "trafo", "trafo3w"):
        ids = feeder.branches.of(table)
        for i, (column, default) in enumerate(
            {"max_loading_percent": 100.0, "max_p_mw": np.inf, "max_q_mvar": np.inf}.items()
        ):
            stated = values(net[table], column, default)[feeder.branches.row[ids]]
            branch[ids, i] = np.where(stated > 0, stated, default)
    return Limits(np.append(low, np.full(stars, 0.5)), np.append(high, np.full(stars, 1.5)), branch)


def source_checks(unit: Unit, p: float, q: float) -> list[tuple[str, float, float, float]]:
    """List each rating of a source as its cause, the value, the limit and the excess."""
    s = float(np.hypot(p, q))
    scale = max(unit.max_p_mw if np.isfinite(unit.max_p_mw) else s, 1e-3)
    return [
        ("source P rating", p, unit.max_p_mw, (p - unit.max_p_mw) / scale),
        ("source P minimum", p, unit.min_p_mw, (unit.min_p_mw - p) / scale),
        ("source Q rating", q, unit.max_q_mvar, (q - unit.max_q_mvar) / scale),
        ("source Q minimum", q, unit.min_q_mvar, (unit.min_q_mvar - q) / scale),
        ("source S rating", s, unit.sn_mva, (s - unit.sn_mva) / scale),
    ]


def violations(feeder: Feeder, limits: Limits, state: State, flow: Flow | None) -> list[Violation]:
    """List the limits that a flow breaks, the worst first."""
    if flow is None:
        return [Violation(NO_SOLUTION, "", -1, np.nan, np.nan, np.inf)]
    found = []
    for cause, sign, bound in (("undervoltage", -1, limits.min_vm), ("overvoltage", 1, limits.max_vm)):
        beyond = sign * (flow.vm_pu - bound[state.nodes])
        for i in np.flatnonzero(beyond > TOLERANCE):
            node = state.nodes[i]
            found.append(Violation(cause, "bus", feeder.bus[node], flow.vm_pu[i], bound[node], beyond[i] / 0.1))
    beyond = flow.branch / limits.branch[state.closed] - 1
    for i, kind in np.argwhere(beyond > TOLERANCE):
        branch = state.closed[i]
        place = str(feeder.branches.table[branch]), feeder.branches.element[branch]
        found.append(
            Violation(BRANCH_CAUSES[kind], *place, flow.branch[i, kind], limits.branch[branch, kind], beyond[i, kind])
        )
    for source, (p, q) in zip(state.sources, flow.source):
        unit = source.unit
        if (source.mode != FIXED or unit.forming or not unit.table.endswith("sgen")) and (
            unit.table,
            unit.element,
        ) not in limits.waived:
            checks = source_checks(unit, p, q)
            found += [Violation(c, unit.table, unit.element, *rest) for c, *rest in checks if rest[-1] > TOLERANCE]
    return sorted(found, key=lambda violation: -violation.excess)


def eased(feeder: Feeder, limits: Limits, state: State, flow: Flow | None) -> tuple[Limits, list[Violation]]:
    """Move each limit that the intact net breaks to just beyond what it does there, and list those."""
    broken = violations(feeder, limits, state, flow)
    if flow is None or not broken:
        return limits, broken
    low, high, branch = limits.min_vm.copy(), limits.max_vm.copy(), limits.branch.copy()
    low[state.nodes] = np.where(flow.vm_pu < low[state.nodes] - TOLERANCE, flow.vm_pu - 0.005, low[state.nodes])
    high[state.nodes] = np.where(flow.vm_pu > high[state.nodes] + TOLERANCE, flow.vm_pu + 0.005, high[state.nodes])
    branch[state.closed] = np.where(flow.branch > branch[state.closed], 1.02 * flow.branch, branch[state.closed])
    waived = frozenset((v.table, v.element) for v in broken if v.cause.startswith("source"))
    return replace(limits, min_vm=low, max_vm=high, branch=branch, waived=waived), broken


def intact_notes(broken: list[Violation]) -> list[str]:
    """Report what the intact net already breaks."""
    if not broken:
        return []
    worst = max(broken, key=lambda violation: violation.excess)
    if worst.cause == NO_SOLUTION:
        return ["The power flow of the intact net does not converge. Check its data with pandapower.diagnostic."]
    count = len({violation[:3] for violation in broken})
    return [f"The intact net already breaks {count} of its limits (worst: {worst}). These are eased to what it does."]
