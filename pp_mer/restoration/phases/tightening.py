"""From the violations of single phases to tighter limits on the balanced problem.

A phase that has gone too far from its value in the intact feeder may go only a share of that way. The balanced
quantity is held to the same share of its own way. The next plan sheds other loads, so each limit gets a margin too.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from pp_mer.ac.limits import Limits, eased
from pp_mer.ac.operating_point import Flow, OperatingPoint, intact
from pp_mer.ac.violation import Violation
from pp_mer.case.case import Case
from pp_mer.common.types import Array
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.view import Feeder
from pp_mer.restoration.phases.verdict import (
    DEAD_PHASE,
    OVERLOAD,
    OVERVOLTAGE,
    SOURCE_PHASE,
    SOURCE_POWER,
    UNDERVOLTAGE,
    MerPhases,
)
from pp_mer.scheduling.network import with_limits
from pp_mer.scheduling.problem import Problem, Resource
from pp_mer.scheduling.solve.ac_check import CheckedPlan
from pp_mer.scheduling.solve.request import Request

# Both margins grow with the square of the urgency. A plan that sheds a little too much beats one that fails.
_MARGIN = 0.015  # of the way to the limit
_OVERSHOOT = 0.04  # of the miss, for a bus or a branch
_LEAST_KEPT = 0.4  # of the way to the limit, whatever the urgency
_NOTABLE_MVAR_PER_MW = 0.5  # with less, reactive power adds about a tenth to a phase's load at most
_BUSY = 0.7  # a MER's phase this loaded tells how far the MER could go in that microgrid
_LEAST_MW = 1e-6  # a rating must stay above 0
_LOADING = 0  # the column of branch results and branch limits that holds the loading in percent


def _voltages_and_loadings(feeder: Feeder, point: OperatingPoint, flow: Flow | None) -> tuple[Array, Array]:
    """Return the voltage by node and the loading by branch. What is dead counts as unloaded."""
    vm_pu = np.ones(feeder.n_nodes)
    loading_percent = np.zeros(len(feeder.branches))
    if flow is not None:
        vm_pu[point.nodes] = flow.vm_pu
        loading_percent[point.closed] = flow.branch[:, _LOADING]
    return vm_pu, loading_percent


class NormalOperation:
    """The intact net, solved when first needed. No tightened limit may cut into it."""

    def __init__(self, case: Case) -> None:
        self._case = case

    @cached_property
    def nominal(self) -> tuple[Array, Array]:
        """Its voltages and loadings with no profile applied, as the per-phase model has them."""
        feeder = self._case.feeder
        point = intact(feeder, *feeder.node_demand, feeder.units)
        return _voltages_and_loadings(feeder, point, *self._case.power_flow.solve([point]))

    @cached_property
    def _first_alike(self) -> list[int]:
        """By period: the first with the same demand and generation. Such periods share one object for their limits."""
        first: dict[int, int] = {}
        return [first.setdefault(id(limits), period) for period, limits in enumerate(self._case.limits)]

    @cached_property
    def _solved(self) -> dict[int, tuple[OperatingPoint, Flow | None]]:
        feeder = self._case.feeder
        timeline = self._case.timeline
        periods = sorted(set(self._first_alike))
        points = [intact(feeder, timeline.p_mw[k], timeline.q_mvar[k], timeline.units(feeder, k)) for k in periods]
        return dict(zip(periods, zip(points, self._case.power_flow.solve(points))))

    def within(self, limits: list[Limits], min_vm: Array, max_vm: Array, max_loading: Array) -> list[Limits]:
        """Tighten each period's limits to these, but not beyond what the intact net does in that period."""
        tightened = {}
        for period, (point, flow) in self._solved.items():
            given = limits[period]
            branch = given.branch.copy()
            branch[:, _LOADING] = np.minimum(branch[:, _LOADING], max_loading)
            asked = Limits(np.maximum(given.min_vm, min_vm), np.minimum(given.max_vm, max_vm), branch)
            possible, _ = eased(self._case.feeder, asked, point, flow)
            # Easing leaves some room beyond the intact net, which must not loosen a limit that was given.
            tightened[period] = replace(
                given,
                min_vm=np.maximum(given.min_vm, possible.min_vm),
                max_vm=np.minimum(given.max_vm, possible.max_vm),
                branch=np.minimum(given.branch, possible.branch),
            )
        return [tightened[period] for period in self._first_alike]


class Tightening:
    """One round's changes to the limits of a request. Each holds in all periods."""

    def __init__(
        self,
        request: Request,
        checked: CheckedPlan,
        intact_value: Callable[[Violation], float],
        normal: NormalOperation,
        urgency: float,
    ) -> None:
        self._request = request
        self._checked = checked
        self._intact_value = intact_value
        self._normal = normal
        self._feeder = request.case.feeder
        self._kept = max(1 - _MARGIN * urgency**2, _LEAST_KEPT)
        self._overshoot = _OVERSHOOT * urgency**2

        self._min_vm = np.zeros(self._feeder.n_nodes)
        self._max_vm = np.full(self._feeder.n_nodes, np.inf)
        self._max_loading = np.full(len(self._feeder.branches), np.inf)
        self._kept_open = np.zeros(len(self._feeder.branches), bool)
        self._given_units = {(each.unit.table, each.unit.element): each.unit for each in request.unreduced.sources}
        self._units = dict(self._given_units)

    def correct(self, period: int, violations: list[Violation], mers: list[MerPhases]) -> None:
        """Move each limit by as much as its worst phase misses in a period."""
        point = self._checked.step_states[period].state
        flow = self._checked.flows[period]
        if flow is None:
            return
        if any(violation.cause == DEAD_PHASE for violation in violations):  # all else follows from that
            self._kept_open[point.closed] |= self._feeder.branches.barred[point.closed]
            return
        vm_pu, loading_percent = _voltages_and_loadings(self._feeder, point, flow)
        output = {(each.unit.table, each.unit.element): complex(*mva) for each, mva in zip(point.sources, flow.source)}
        by_slack = groupby(sorted(mers, key=lambda mer: mer.slack_bus), key=lambda mer: mer.slack_bus)
        microgrids = [list(members) for _, members in by_slack]
        for violation in violations:
            if violation.cause in (UNDERVOLTAGE, OVERVOLTAGE):
                self._limit_voltage(violation, vm_pu)
            elif violation.cause == OVERLOAD:
                self._limit_loading(violation, loading_percent)
            elif violation.cause in (SOURCE_PHASE, SOURCE_POWER):
                self._derate_source(violation, output, microgrids)
        # Load that is shed in one place is picked up by MERs that still hold, so forestall their failure.
        for members in microgrids:
            if any(3 * mer.s_mva.max() > _BUSY * mer.sn_mva for mer in members):
                self._derate_microgrid(members, output)

    # Buses and branches

    def _allowed_share(self, violation: Violation) -> float:
        """Return how much of the way from the intact feeder to this plan the phase can go."""
        intact_value = self._intact_value(violation)
        return (violation.limit - intact_value) / (violation.value - intact_value) * self._kept

    def _balanced_limit(self, violation: Violation, normal: float, planned: float) -> float:
        share = self._allowed_share(violation)
        share = max(share - self._overshoot * (1 - share), _LEAST_KEPT * share)
        return normal + share * (planned - normal)

    def _limit_voltage(self, violation: Violation, vm_pu: Array) -> None:
        node = self._feeder.bus.get_loc(violation.element)
        limit_pu = self._balanced_limit(violation, self._normal.nominal[0][node], vm_pu[node])
        # Where the balanced net is better off than normal, it has no handle on the phase.
        if violation.cause == UNDERVOLTAGE and limit_pu > vm_pu[node]:
            self._min_vm[node] = max(self._min_vm[node], limit_pu)
        elif violation.cause == OVERVOLTAGE and limit_pu < vm_pu[node]:
            self._max_vm[node] = min(self._max_vm[node], limit_pu)

    def _limit_loading(self, violation: Violation, loading_percent: Array) -> None:
        branches = self._feeder.branches
        legs = np.flatnonzero(branches.element == violation.element)
        legs = legs[branches.table[legs] == violation.element_type]  # three for a three-winding transformer
        planned_percent = loading_percent[legs].max()
        limit_percent = self._balanced_limit(violation, self._normal.nominal[1][legs].max(), planned_percent)
        if limit_percent < planned_percent:
            self._max_loading[legs] = np.minimum(self._max_loading[legs], limit_percent)

    # Sources

    def _derate(self, key: tuple[str, int], **ratings: float) -> None:
        """Bring a unit's ratings nearer to zero, and never farther from it."""
        unit = self._units[key]
        tighter: dict[str, Any] = {
            name: max(getattr(unit, name), rating) if name.startswith("min") else min(getattr(unit, name), rating)
            for name, rating in ratings.items()
        }
        self._units[key] = unit._replace(**tighter)

    def _derate_source(
        self, violation: Violation, output: dict[tuple[str, int], complex], microgrids: list[list[MerPhases]]
    ) -> None:
        key = violation.element_type, violation.element
        allowed = output[key] * self._allowed_share(violation)
        if violation.element_type != "mer":
            self._derate(key, sn_mva=abs(allowed))
            return
        if violation.cause == SOURCE_PHASE:
            if abs(allowed.imag) > _NOTABLE_MVAR_PER_MW * abs(allowed.real):
                self._derate(key, min_q_mvar=-abs(allowed.imag), max_q_mvar=abs(allowed.imag))
            (members,) = (each for each in microgrids if any(mer.mer == violation.element for mer in each))
            if self._derate_microgrid(members, output):
                return
        if allowed.real >= 0:
            self._derate(key, max_p_mw=max(allowed.real, _LEAST_MW))
        else:
            self._derate(key, min_p_mw=allowed.real)

    def _derate_microgrid(self, members: list[MerPhases], output: dict[tuple[str, int], complex]) -> bool:
        """Let a microgrid's MERs give what their busiest phase allows them together, each by its rating.

        Derating one alone would shift its load to the others, and leave the unbalance that they share as it is.
        Tell whether any of them must now give less than it did.
        """
        output_mw = np.array([output["mer", mer.mer].real for mer in members])
        if output_mw.sum() <= 0:
            return False
        sn_mva = np.array([mer.sn_mva for mer in members])
        busiest_phase_mva = np.sum([mer.s_mva for mer in members], axis=0).max()
        allowed_mw = output_mw.sum() * (sn_mva / 3) / busiest_phase_mva * self._kept
        for mer, p_mw in zip(members, allowed_mw):
            self._derate(("mer", mer.mer), max_p_mw=max(p_mw, _LEAST_MW))
        return bool((allowed_mw < output_mw).any())

    def derate_fleet(self, fleet: list[Unit]) -> None:
        """Leave these MERs room for unbalance, for when no round is left to find out which one needs it."""
        for unit in fleet:
            ratings = {name: getattr(unit, name) * self._kept for name in ("max_p_mw", "min_q_mvar", "max_q_mvar")}
            self._derate((unit.table, unit.element), **ratings)

    # The new request

    def _derated(self, source: Resource) -> Resource:
        key = source.unit.table, source.unit.element
        if self._units.get(key) == self._given_units.get(key):
            return source
        unit = self._units[key]
        available_mw = source.available_mw if source.vehicle is None else np.minimum(source.available_mw, unit.max_p_mw)
        return replace(source, unit=unit, available_mw=available_mw)

    def _tightened(self, problem: Problem, case: Case) -> Problem:
        network = with_limits(problem.network, case)
        may_close = ~self._kept_open[network.branch]
        network = replace(network, switchable=network.switchable & may_close, before=network.before & may_close)
        return replace(problem, network=network, sources=[self._derated(source) for source in problem.sources])

    def request(self) -> Request | None:
        """Return the request with these limits; None if none has moved."""
        given = self._request
        limits = self._normal.within(given.case.limits, self._min_vm, self._max_vm, self._max_loading)
        is_same = all(
            np.array_equal(getattr(old, name), getattr(new, name))
            for old, new in zip(given.case.limits, limits)
            for name in ("min_vm", "max_vm", "branch")
        )
        if is_same and self._units == self._given_units and not self._kept_open.any():
            return None
        case = replace(given.case, limits=limits)
        unreduced = self._tightened(given.unreduced, case)
        problem = unreduced if given.problem is given.unreduced else self._tightened(given.problem, case)
        return given._replace(problem=problem, unreduced=unreduced, case=case)
