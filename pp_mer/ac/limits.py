"""The limits that an operating point must keep, and those that a flow breaks."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pp_mer.ac.newton import COLLAPSED_VM_PU
from pp_mer.ac.operating_point import FIXED, REGULATING, SLACK, Flow, OperatingPoint, Setpoint
from pp_mer.ac.violation import NO_SOLUTION, VOLTAGE_SCALE_PU, Violation
from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.electrical import limited_by_switch
from pp_mer.feeder.injections import STATIC_TABLES, Unit
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import values

EASED_LIMITS = "The intact net already breaks"  # how the note on them begins
TOLERANCE = 1e-6  # pu for a voltage; otherwise a share of the limit
BRANCH_CAUSES = ("overload", "branch P limit", "branch Q limit")
# The columns behind BRANCH_CAUSES, each with the limit of a branch that states none.
_BRANCH_LIMITS = {"max_loading_percent": 100.0, "max_p_mw": np.inf, "max_q_mvar": np.inf}
# The field of a unit behind each cause.
_RATINGS = {
    "source P rating": "max_p_mw",
    "source P minimum": "min_p_mw",
    "source Q rating": "max_q_mvar",
    "source Q minimum": "min_q_mvar",
    "source S rating": "sn_mva",
}
# How far an eased limit lies beyond the intact net's value. Less would fail a point for any small change of flow;
# more would hide a real worsening.
_EASED_VM_PU = 0.005
_EASED_BRANCH_FACTOR = 1.02


@dataclass(frozen=True)
class Limits:
    """Voltage limits by node; by branch, the most percent loading, MW and Mvar; and what the intact net eases."""

    min_vm: Array
    max_vm: Array
    branch: Array
    waived: frozenset[tuple[str, int]] = frozenset()  # the grids that have no limits
    # By a local unit's table and label and a cause: its rating as long as it does not form an island.
    eased_ratings: dict[tuple[str, int, str], float] = field(default_factory=dict)
    rated_by_switch: frozenset[int] = frozenset()  # the branches whose weakest part is a switch
    # The branches that the intact net overloads, whose limit in MW is not the net's but keeps further load off them.
    # Each comes with its eased intact loading, up to which it passes whatever its MW.
    capped: dict[int, float] = field(default_factory=dict)


def read_limits(net: Net, feeder: Feeder) -> Limits:
    """Read the limits that the net states. A bus with none keeps 0.9 to 1.1 pu."""
    low = values(net.bus, "min_vm_pu", 0.0)
    high = values(net.bus, "max_vm_pu", 2.0)
    low = np.where(low > 0, low, 0.9)  # 0 and 2 are pandapower's fillers
    high = np.where(high < 2, high, 1.1)
    if (wrong := low > high).any():
        raise InputError(f"bus {counted('row', feeder.bus[wrong])}: min_vm_pu is above max_vm_pu. Correct them.")
    branch = np.full((len(feeder.branches), len(_BRANCH_LIMITS)), np.inf)
    for table in ("line", "trafo", "trafo3w"):
        ids = feeder.branches.of(table)
        for kind, (column, default) in enumerate(_BRANCH_LIMITS.items()):
            stated = values(net[table], column, default)[feeder.branches.row[ids]]
            branch[ids, kind] = np.where(stated > 0, stated, default)
    branch[feeder.branches.of("switch"), 0] = 100.0
    stars = feeder.n_nodes - len(low)  # a star node is no real bus, so its band is too wide to bind
    return Limits(
        min_vm=np.append(low, np.full(stars, 0.5)),
        max_vm=np.append(high, np.full(stars, 1.5)),
        branch=branch,
        rated_by_switch=frozenset(np.flatnonzero(limited_by_switch(net, feeder)).tolist()),
    )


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


def _voltage_violations(feeder: Feeder, limits: Limits, point: OperatingPoint, flow: Flow) -> Iterator[Violation]:
    for cause, sign, limit in (("undervoltage", -1, limits.min_vm), ("overvoltage", 1, limits.max_vm)):
        beyond = sign * (flow.vm_pu - limit[point.nodes])
        for i in np.flatnonzero(beyond > TOLERANCE):
            node = point.nodes[i]
            yield Violation(cause, "bus", feeder.bus[node], flow.vm_pu[i], limit[node], beyond[i] / VOLTAGE_SCALE_PU)


def _branch_limits(limits: Limits, point: OperatingPoint, flow: Flow) -> Array:
    """Return the limits along the closed branches. A cap on the MW is put as the loading at which this flow meets it."""
    most = limits.branch[point.closed]
    if limits.capped:
        capped = np.isin(point.closed, list(limits.capped)) & (flow.branch[:, 1] > most[:, 1])
        at_cap = flow.branch[capped, 0] * most[capped, 1] / flow.branch[capped, 1]
        as_intact = [limits.capped[branch] for branch in point.closed[capped].tolist()]
        most[capped, 0] = np.minimum(most[capped, 0], np.maximum(at_cap, as_intact))
        most[capped, 1] = np.inf
    return most


def _branch_violations(feeder: Feeder, limits: Limits, point: OperatingPoint, flow: Flow) -> Iterator[Violation]:
    most = _branch_limits(limits, point, flow)
    beyond = flow.branch / most - 1
    for i, kind in np.argwhere(beyond > TOLERANCE):
        branch = point.closed[i]
        yield Violation(
            cause=BRANCH_CAUSES[kind],
            element_type=str(feeder.branches.table[branch]),
            element=feeder.branches.element[branch],
            value=flow.branch[i, kind],
            limit=most[i, kind],
            excess=beyond[i, kind],
            remark=" (in_ka of its switch)" if kind == 0 and branch in limits.rated_by_switch else "",
        )


def _is_rated(source: Setpoint, limits: Limits) -> bool:
    """Tell whether a source's ratings are checked. An sgen that only follows gives what it was told to."""
    unit = source.unit
    follows = source.mode == FIXED and not unit.forming and unit.table in STATIC_TABLES
    return not follows and (unit.table, unit.element) not in limits.waived


def _with_eased_ratings(unit: Unit, limits: Limits) -> Unit:
    ratings: dict[str, Any] = {
        rating: limits.eased_ratings.get((unit.table, unit.element, cause), getattr(unit, rating))
        for cause, rating in _RATINGS.items()
    }
    return unit._replace(**ratings)


def _source_violations(limits: Limits, point: OperatingPoint, flow: Flow) -> Iterator[Violation]:
    for source, (p_mw, q_mvar) in zip(point.sources, flow.source):
        if not _is_rated(source, limits):
            continue
        unit = source.unit
        if source.mode == REGULATING:  # as in runpp, it holds its voltage with any Mvar that the net does not forbid
            unit = unit._replace(min_q_mvar=unit.stated_q_mvar[0], max_q_mvar=unit.stated_q_mvar[1])
        if source.mode != SLACK and limits.eased_ratings:
            unit = _with_eased_ratings(unit, limits)
        for cause, value, limit, excess in source_checks(unit, p_mw, q_mvar):
            if excess > TOLERANCE:
                yield Violation(cause, unit.table, unit.element, value, limit, excess)


def violations(feeder: Feeder, limits: Limits, point: OperatingPoint, flow: Flow | None) -> list[Violation]:
    """List the limits that a flow breaks, the worst first."""
    if flow is None:
        return [Violation(NO_SOLUTION, "", -1, excess=np.inf)]
    found = [
        *_voltage_violations(feeder, limits, point, flow),
        *_branch_violations(feeder, limits, point, flow),
        *_source_violations(limits, point, flow),
    ]
    return sorted(found, key=lambda violation: -violation.excess)


def _solved(feeder: Feeder, point: OperatingPoint, flow: Flow | None) -> Flow:
    """Refuse an intact net that has no power flow: no outage could be judged against it."""
    if flow is not None and flow.vm_pu.min() > COLLAPSED_VM_PU:
        return flow
    finding = "does not converge"
    if flow is not None:
        finding = f"collapses, to {flow.vm_pu.min():.2f} pu at bus {feeder.bus[point.nodes[flow.vm_pu.argmin()]]}"
    raise InputError(
        f"The power flow of the intact net {finding}, at a demand of {point.p_mw.sum():.4g} MW. Check that powers are "
        "in MW, not kW, and the impedances and phase shifts. pandapower.runpp and pandapower.diagnostic tell more."
    )


def _most_current_rise(feeder: Feeder, min_vm: Array, point: OperatingPoint, flow: Flow) -> Array:
    """Return along the closed branches the factor by which the same load draws more current at the lowest voltage."""
    rise = np.ones(feeder.n_nodes)
    rise[point.nodes] = flow.vm_pu / min_vm[point.nodes]
    rise[len(feeder.bus) :] = 1.0  # a star node has no real limit
    return rise[feeder.branches.ends[point.closed]].max(axis=1)


def _with_eased_branches(feeder: Feeder, limits: Limits, point: OperatingPoint, flow: Flow) -> Limits:
    """Let each branch that is past a limit carry the load that it has in this flow, at any voltage that is allowed.

    So an overloaded branch may carry more current than here, and a cap on its MW keeps further load off it.
    """
    before = limits.branch[point.closed]
    most = np.where(flow.branch > before, _EASED_BRANCH_FACTOR * flow.branch, before)
    loading_percent, p_mw, q_mvar = flow.branch.T
    allowed_percent = _branch_limits(limits, point, flow)[:, 0]
    overloaded = loading_percent > allowed_percent
    rise = _most_current_rise(feeder, limits.min_vm, point, flow)
    most[overloaded, 0] = np.maximum(before[:, 0], _EASED_BRANCH_FACTOR * loading_percent * rise)[overloaded]

    mva = np.hypot(p_mw, q_mvar)  # a flow gives none for a switch or a three-winding transformer, so these get no cap
    ids = np.flatnonzero(overloaded & (mva > 0))
    rated_mva = mva[ids] * allowed_percent[ids] / loading_percent[ids]
    cap_mw = np.maximum(p_mw[ids] + (_EASED_BRANCH_FACTOR - 1) * mva[ids], rated_mva)
    capped = dict(limits.capped)
    for i in ids[cap_mw < most[ids, 1]]:
        branch_id = int(point.closed[i])
        capped[branch_id] = max(capped.get(branch_id, 0.0), _EASED_BRANCH_FACTOR * loading_percent[i])
    most[ids, 1] = np.minimum(most[ids, 1], cap_mw)

    branch = limits.branch.copy()
    branch[point.closed] = most
    return replace(limits, branch=branch, capped=capped)


def eased(feeder: Feeder, limits: Limits, point: OperatingPoint, flow: Flow | None) -> tuple[Limits, list[Violation]]:
    """Move each limit that the intact net breaks to just beyond what it does there, and list those.

    Every study starts here, so this is also where an intact net without a power flow is refused.
    """
    flow = _solved(feeder, point, flow)
    broken = violations(feeder, limits, point, flow)
    if not broken:
        return limits, broken
    low = limits.min_vm.copy()
    under = flow.vm_pu < low[point.nodes] - TOLERANCE
    low[point.nodes[under]] = flow.vm_pu[under] - _EASED_VM_PU

    high = limits.max_vm.copy()
    over = flow.vm_pu > high[point.nodes] + TOLERANCE
    high[point.nodes[over]] = flow.vm_pu[over] + _EASED_VM_PU

    limits = _with_eased_branches(feeder, replace(limits, min_vm=low, max_vm=high), point, flow)

    grids = {(grid.table, grid.element) for grid in feeder.grids}
    waived = set()
    ratings = {}
    for each in broken:
        if each.cause not in _RATINGS:
            continue
        if (each.element_type, each.element) in grids:
            waived.add((each.element_type, each.element))
        else:
            allowance = (_EASED_BRANCH_FACTOR - 1) * abs(each.value)
            ratings[each.element_type, each.element, each.cause] = (
                each.value + np.sign(each.value - each.limit) * allowance
            )
    return replace(limits, waived=frozenset(waived), eased_ratings=ratings), broken


def intact_notes(net: Net, broken: list[Violation]) -> list[str]:
    """Report what the intact net already breaks."""
    if not broken:
        return []
    worst = max(broken, key=lambda violation: violation.excess).worded(net)
    count = len({each.subject for each in broken})
    return [f"{EASED_LIMITS} {count} of its limits (worst: {worst}). These are eased to what it does."]
