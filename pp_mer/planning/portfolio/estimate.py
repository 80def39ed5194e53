"""A storm's loss by a queue of repairs, with no switching and no power flow. On a large net it is thousands of times
as fast as a play.

All behind a tripped protective device is dark until the patrol and the isolation are over. A load then waits for the
repairs on its normal way to the grid, which the crews take in the dispatcher's order (Horn's rule for jobs on a tree).

The estimate ranks storms and line work. Played storms set its scale, and decide.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pp_mer.common.types import Array, Net
from pp_mer.dispatcher.kernel.outlook import AROUND_REPAIR_H
from pp_mer.dispatcher.sections import read_sections, read_subtrees
from pp_mer.feeder.view import Feeder
from pp_mer.operation.records import NONE, record
from pp_mer.planning.portfolio.lost_load import read_cost
from pp_mer.recovery.case import read_recovery_case
from pp_mer.recovery.field.patrol import overhead_km
from pp_mer.recovery.storms import Storm

_TYPICAL_OUTAGE_H = 8.0  # at which lost load is priced
_ISOLATING_H = 0.5
_TRANSFERRED = 0.8  # of the load that waits beside a tie, if the rest of the net is live
_TRIFLE = 1e-12  # MW: keeps a repair that brings nothing back in its place in the queue
_LUCK_STREAM = 7

_SECTION = record(
    first=int,  # as in Subtrees
    stop=int,
    head=int,
    # In and beyond it
    weighted_mw=float,
    cost_per_h=float,
    overhead_km=float,
    ties=float,
)


class StormBreaks(NamedTuple):
    """The breaks of many storms: storm after storm, and in each storm depth first."""

    edges: Array  # those of storm k are [edges[k]:edges[k + 1]]
    link: Array
    section: Array
    work_h: Array
    luck: Array  # line work with a factor above this does not prevent the break


class _Crews(NamedTuple):
    repairing: int
    patrol_h: float  # whatever the storm
    patrol_h_per_km: float
    around_h: float  # that each repair takes on top of its work
    clock_per_work_h: float  # since they rest


@njit(cache=True, nogil=True)
def _next_toward_grid(section: Array, at: Array) -> Array:
    """Return by break the nearest other one on its way to the grid, or NONE."""
    parent = np.empty(len(at), np.int64)
    for k in range(len(at)):
        other = k - 1
        while other != NONE and section[at[other]].stop <= section[at[k]].first:
            other = parent[other]
        parent[k] = other
    return parent


@njit(cache=True, nogil=True)
def _tripped(section: Array, at: Array) -> tuple[float, float]:
    """Return the hourly cost of all that protection cuts off, and its overhead km."""
    heads = np.empty(len(at), np.int64)  # of the zones that lie behind no other
    count = 0
    for number in at:
        zone = section[section[number].head]
        while count and section[heads[count - 1]].first >= zone.first:
            count -= 1
        if not count or section[heads[count - 1]].stop <= zone.first:
            heads[count] = section[number].head
            count += 1
    cost_per_h = km = 0.0
    for k in range(count):
        cost_per_h += section[heads[k]].cost_per_h
        km += section[heads[k]].overhead_km
    return cost_per_h, km


@njit(cache=True, nogil=True)
def _waiting(section: Array, at: Array, parent: Array) -> tuple[Array, Array]:
    """Return by break the weighted MW that wait for it and for none beyond, and their hourly cost."""
    mw, cost_per_h, ties = np.empty(len(at)), np.empty(len(at)), np.empty(len(at))
    live_share = 1.0
    for k in range(len(at)):
        here = section[at[k]]
        mw[k], cost_per_h[k], ties[k] = here.weighted_mw, here.cost_per_h, here.ties
        if parent[k] == NONE:
            live_share -= here.weighted_mw / (section[0].weighted_mw + _TRIFLE)
        else:
            mw[parent[k]] -= here.weighted_mw
            cost_per_h[parent[k]] -= here.cost_per_h
            ties[parent[k]] -= here.ties
    for k in range(len(at)):
        left = 1 - _TRANSFERRED * max(live_share, 0.0) * (ties[k] > 0)
        mw[k] = left * max(mw[k], 0.0) + _TRIFLE
        cost_per_h[k] = left * max(cost_per_h[k], 0.0)
    return mw, cost_per_h


@njit(cache=True, nogil=True)
def _queue(parent: Array, mw: Array, hours: Array) -> Array:
    """Order the repairs by their hours for each MW. Each counts together with those behind it that pay better."""
    group_mw, group_h = mw.copy(), hours.copy()
    for k in range(len(parent) - 1, -1, -1):
        if parent[k] != NONE and group_mw[k] * group_h[parent[k]] > group_mw[parent[k]] * group_h[k]:
            group_mw[parent[k]] += group_mw[k]
            group_h[parent[k]] += group_h[k]
    for k in range(len(parent)):
        group_h[k] /= group_mw[k]
        if parent[k] != NONE:
            group_h[k] = max(group_h[k], 1.001 * group_h[parent[k]])  # it follows what it needs
    return np.argsort(group_h)


@njit(cache=True, nogil=True)
def _loss(section: Array, at: Array, hours: Array, crews: _Crews) -> float:
    """Estimate the cost of one storm, whose breaks lie ``at`` these sections."""
    parent = _next_toward_grid(section, at)
    mw, cost_per_h = _waiting(section, at, parent)
    free_h, back_h = np.zeros(crews.repairing), np.zeros(len(at))
    waiting_cost = 0.0
    for k in _queue(parent, mw, hours):
        crew = 0
        for other in range(len(free_h)):
            crew = other if free_h[other] < free_h[crew] else crew
        free_h[crew] += hours[k]
        back_h[k] = max(free_h[crew], 0.0 if parent[k] == NONE else back_h[parent[k]])
        waiting_cost += cost_per_h[k] * back_h[k]
    tripped_per_h, km = _tripped(section, at)
    before_repairs_h = crews.patrol_h + crews.patrol_h_per_km * km + _ISOLATING_H
    return tripped_per_h * before_repairs_h + crews.clock_per_work_h * waiting_cost


@njit(cache=True, nogil=True)
def _losses(section: Array, breaks: StormBreaks, factor: Array, crews: _Crews) -> Array:
    losses = np.zeros(len(breaks.edges) - 1)
    at, hours = np.empty(len(breaks.link), np.int64), np.empty(len(breaks.link))
    for storm in range(len(losses)):
        count = 0
        for k in range(breaks.edges[storm], breaks.edges[storm + 1]):
            if breaks.luck[k] < factor[breaks.link[k]]:
                at[count], hours[count] = breaks.section[k], breaks.work_h[k] + crews.around_h
                count += 1
        losses[storm] = _loss(section, at[:count], hours[:count], crews)
    return losses


class LossEstimate:
    """Reads a net once, and then estimates any storms with any line work and any number of further crews."""

    def __init__(self, net: Net, feeder: Feeder, voll: Any) -> None:
        case, _ = read_recovery_case(net, feeder, np.zeros(0, np.int64), [], 0.0, None)
        graph = read_sections(case)
        self._feeder, self._rules, self._section_of_link = feeder, case.rules, graph.section_of_link
        self.n_sections = len(graph.section)
        self._n_crews = max(sum(crew.repairs for crew in case.crews), 1)

        loads, switches = case.loads, graph.device[: graph.switches]
        load_mw = case.timeline.p_mw.mean(axis=0)[loads.node] * loads.node_share
        per_mwh = read_cost(net, case, voll)[0].per_mwh(np.array(_TYPICAL_OUTAGE_H))
        tie_ends = switches["section"][switches["operable"] & ~switches["normal"]].ravel()
        amounts = {
            "weighted_mw": (graph.section_of_node[loads.node], load_mw * case.weight),
            "cost_per_h": (graph.section_of_node[loads.node], load_mw * per_mwh),
            "overhead_km": (graph.section_of_link, overhead_km(net, case)),
            "ties": (tie_ends, None),
        }
        subtrees = read_subtrees(graph)
        self._section = np.zeros(self.n_sections, _SECTION)
        self._section["first"], self._section["stop"], self._section["head"] = subtrees
        for name, (sections, amount) in amounts.items():
            self._section[name] = subtrees.totals(np.bincount(sections, amount, self.n_sections))

    def breaks(self, storms: Sequence[Storm], link_of_column: Array, seed: int) -> StormBreaks:
        """Lay storms out for ``losses``."""
        counts = [len(storm.break_h) for storm in storms]
        link = link_of_column[np.concatenate([storm.column.repeat(storm.n_breaks) for storm in storms])]
        section = self._section_of_link[link]
        order = np.lexsort((self._section["first"][section], np.repeat(np.arange(len(storms)), counts)))
        return StormBreaks(
            edges=np.cumsum([0, *counts]),
            link=link[order].astype(np.int64),
            section=section[order].astype(np.int64),
            work_h=np.concatenate([storm.break_h for storm in storms])[order],
            luck=np.random.default_rng([seed, _LUCK_STREAM]).random(len(link)),
        )

    def losses(self, breaks: StormBreaks, factors: Mapping[int, float] | None = None, more_crews: int = 0) -> Array:
        """Return the cost by storm, where each of these lines keeps a share of its breaks."""
        factor = np.ones(len(self._section_of_link))
        if factors:
            branch = self._feeder.find("line", factors, "The factors")
            factor[branch[branch >= 0]] = np.array(list(factors.values()))[branch >= 0]
        rules, n_crews = self._rules, self._n_crews + more_crews
        crews = _Crews(
            repairing=int(n_crews),
            patrol_h=float(np.nan_to_num(rules.patrol_h)),
            patrol_h_per_km=float(np.isnan(rules.patrol_h) / (rules.patrol_km_per_h * n_crews)),
            around_h=float(2 * rules.earth_h + AROUND_REPAIR_H),
            clock_per_work_h=float(1 + rules.rest_h / rules.shift_h),
        )
        return _losses(self._section, breaks, factor, crews)
