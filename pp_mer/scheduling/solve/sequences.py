"""The crews' routes: good ones by local search on a quick estimate, and their values in the model's variables."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components
from pp_mer.scheduling.model.crews import DEPOT
from pp_mer.scheduling.model.names import ModelColumns
from pp_mer.scheduling.problem import Crews, Problem, Resource, waiting

Routes = list[list[int]]  # by crew: its jobs in order

# Orders valued in one local search, and in one of its rounds. More find better orders for many jobs, more slowly.
_MOST_TRIALS = 20_000
_MOST_NEIGHBOURS = 5_000
_DELAY_SHARE = 1e-9  # of all demand, for each hour until a job is done: it only breaks ties, toward early repairs
_NEVER_HORIZONS = 1e3  # a job that is never done counts as done after so many horizons


def in_order(crews: Crews, order: Array, begun: Routes | None = None) -> Routes:
    """Give the jobs, in this order, each to the crew that would finish it first, after the routes ``begun``."""
    routes: Routes = [list(route) for route in begun] if begun else [[] for _ in crews.element]
    for job in order.tolist():
        finish_h = []
        for crew, route in enumerate(routes):
            alone: Routes = [[] for _ in routes]
            alone[crew] = [*route, job]
            finish_h.append(crews.finish_h(alone)[job])
        if np.isfinite(min(finish_h)):
            routes[int(np.argmin(finish_h))].append(job)
    return routes


class _ServiceEstimate:
    """What a repair order serves, by connectivity alone: no ratings, voltages or driving of MERs. It is no bound."""

    def __init__(self, problem: Problem, with_sources: bool) -> None:
        self._problem = problem
        outages = problem.outages
        assert outages.crews is not None
        self._crews = outages.crews
        self._horizon_h = problem.horizon.periods * problem.horizon.period_h
        self._keeps_open = np.zeros((len(outages.branch), len(outages.branch_blockers)), bool)  # by outage and branch
        for branch, blockers in enumerate(outages.branch_blockers):
            self._keeps_open[list(blockers), branch] = True
        self._by_priority = np.argsort(-problem.loads.weight, kind="stable")
        self._mean_mw = problem.loads.p_mw.mean(axis=0)
        self._sources: list[Resource] = []
        if with_sources:
            forming = [source for source in problem.sources if source.unit.forming and source.places]
            self._sources = sorted(forming, key=lambda source: -source.unit.max_p_mw)
        self._known: dict[bytes, Array] = {}

    def value(self, routes: Routes) -> float:
        """Return the weighted MWh served over the horizon if the crews follow these routes."""
        problem = self._problem
        finish_h = self._crews.finish_h(routes)
        repaired_h = problem.outages.repaired_h.copy()
        repaired_h[self._crews.jobs] = finish_h
        still_down = problem.outages.down(problem.horizon, repaired_h)
        served = sum(self._served(down)[period] for period, down in enumerate(still_down))
        delay_h = np.minimum(finish_h, _NEVER_HORIZONS * self._horizon_h).sum()
        return float(served - _DELAY_SHARE * problem.weighted_mwh.sum() * delay_h)

    def _served(self, down: Array) -> Array:
        """Return the weighted MWh that each period would serve with these outages down."""
        key = down.tobytes()
        if key not in self._known:
            network = self._problem.network
            usable = ~self._keeps_open[down].any(axis=0)
            island = components(len(network.node), network.ends[usable])
            lost = waiting(self._problem.outages.grid_blockers, down)
            grid_islands = island[[grid.node for grid, is_lost in zip(network.grids, lost) if not is_lost]]
            share = np.isin(island[self._problem.loads.node], grid_islands).astype(float)
            for source in self._sources:
                share[self._by_priority] += self._picked_up(source, island, share)
            self._known[key] = self._problem.weighted_mwh @ share
        return self._known[key]

    def _picked_up(self, source: Resource, island: Array, share: Array) -> Array:
        """Send a source to the island where it serves most. Return the share that it adds to each load, by priority."""
        loads = self._problem.loads
        power_mw = source.unit.max_p_mw
        if source.battery is not None:
            power_mw = min(power_mw, source.battery.initial_mwh / self._horizon_h)
        options = []
        for reached in set(island[source.places].tolist()):
            unserved_mw = ((1 - share) * self._mean_mw * (island[loads.node] == reached))[self._by_priority]
            left_mw = power_mw - np.cumsum(unserved_mw) + unserved_mw  # when each load's turn comes
            options.append(np.clip(left_mw, 0, unserved_mw))
        best_mw = max(options, key=lambda mw: mw @ loads.weight[self._by_priority])
        return best_mw / np.maximum(self._mean_mw[self._by_priority], 1e-300)


def neighbours(routes: Routes) -> Iterator[Routes]:
    """Yield the routes with one job, or two in a row, moved to another place."""
    for crew, route in enumerate(routes):
        for start, length in itertools.product(range(len(route)), (1, 2)):
            moved = route[start : start + length]
            without = routes.copy()
            without[crew] = route[:start] + route[start + length :]
            for receiver, jobs in enumerate(without):
                for place in range(len(jobs) + 1):
                    neighbour = without.copy()
                    neighbour[receiver] = jobs[:place] + moved + jobs[place:]
                    yield neighbour


def _local_search(routes: Routes, estimate: _ServiceEstimate, out_of_time: Callable[[], bool]) -> Routes:
    """Go to the best neighbour for as long as that serves more."""
    trials = 0
    while trials < _MOST_TRIALS:
        in_time = itertools.takewhile(lambda _: not out_of_time(), neighbours(routes))
        valued = [(estimate.value(each), each) for each in itertools.islice(in_time, _MOST_NEIGHBOURS)]
        trials += len(valued)
        value, best = max(valued, key=lambda pair: pair[0], default=(-np.inf, routes))
        if value <= estimate.value(routes) * (1 + 1e-12):
            break
        routes = best
    return routes


def good_orders(problem: Problem, given_h: Array, out_of_time: Callable[[], bool]) -> list[Routes]:
    """Return distinct routes: the best with the fleet's help, the best for the grid alone, and the given order."""
    crews = problem.outages.crews
    assert crews is not None
    as_given = in_order(crews, np.argsort(given_h[crews.jobs], kind="stable"))
    shortest_first = in_order(crews, np.argsort(crews.work_h, kind="stable"))
    found = []
    for with_sources in (True, False):
        estimate = _ServiceEstimate(problem, with_sources)
        improved = [_local_search(start, estimate, out_of_time) for start in (as_given, shortest_first)]
        found.append(max(improved, key=estimate.value))
    if np.isfinite(given_h[crews.jobs]).any():
        found.append(as_given)
    return [routes for i, routes in enumerate(found) if routes not in found[:i]]


def repair_values(problem: Problem, columns: ModelColumns, routes: Routes) -> Array:
    """Return an ``x`` in which the crews follow these routes without a pause, and all else is 0."""
    crews = problem.outages.crews
    assert crews is not None
    x = np.zeros(columns.follows.n_columns)
    driven: set[tuple[int, ...]] = set()
    for crew, route in enumerate(routes):
        driven.update((crew, previous, job) for previous, job in itertools.pairwise([DEPOT, *route]))
    x[columns.follows.at] = [leg in driven for leg in columns.follows.tuples("crew", "previous", "job")]
    back_from = dict(zip(crews.jobs.tolist(), map(problem.horizon.first_from, crews.finish_h(routes))))
    entries = columns.repaired.tuples("outage", "period")
    x[columns.repaired.at] = [period >= back_from[outage] for outage, period in entries]
    return x


def routes_in(crews: Crews, columns: ModelColumns, x: Array) -> Routes:
    """Read the routes off a solution."""
    driven = columns.follows[x[columns.follows.at] > 0.5]
    next_job = {(crew, previous): job for crew, previous, job in driven.tuples("crew", "previous", "job")}
    routes: Routes = [[] for _ in crews.element]
    for crew, route in enumerate(routes):
        job = next_job.get((crew, DEPOT))
        while job is not None:
            route.append(job)
            job = next_job.get((crew, job))
    return routes


def repaired_in(problem: Problem, columns: ModelColumns, x: Array) -> Array:
    """Tell for each period and outage whether it is repaired in the solution ``x``."""
    outages = problem.outages
    horizon = problem.horizon
    back_from = np.array([horizon.first_from(hours) for hours in outages.repaired_h], int)
    if outages.crews is not None:
        jobs = outages.crews.jobs
        repaired = columns.repaired.table(x, outage=len(back_from), period=horizon.periods) > 0.5
        back_from[jobs] = horizon.periods - repaired[jobs].sum(axis=1)
    return np.arange(horizon.periods)[:, None] >= back_from


def cleared(problem: Problem, columns: ModelColumns, x: Array, blockers: list[tuple[int, ...]]) -> Array:
    """Tell for each period and element whether none of its blocking outages is down in the solution ``x``."""
    return ~waiting(blockers, problem.begun & ~repaired_in(problem, columns, x))
