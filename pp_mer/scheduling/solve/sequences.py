"""Good repair orders, by local search on a quick estimate of what each order serves."""

import itertools
from collections.abc import Iterator
from functools import cache

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components
from pp_mer.optimization.matrix import Matrix
from pp_mer.scheduling.model.crews import DEPOT
from pp_mer.scheduling.problem import Crews, Problem

Routes = list[list[int]]  # by crew: its jobs in order
_MOST_TRIALS = 20_000


def in_order(crews: Crews, order: Array, begun: Routes | None = None) -> Routes:
    """Give the jobs, in this order, each to the crew that would finish it first, after the routes ``begun``."""
    routes: Routes = [list(route) for route in begun or [[] for _ in crews.element]]
    for job in order.tolist():
        ends = [
            crews.finish_h([[*route, job] if i == c else [] for i, route in enumerate(routes)])[job]
            for c in range(len(routes))
        ]
        if np.isfinite(min(ends)):
            routes[int(np.argmin(ends))].append(job)
    return routes


def _neighbours(routes: Routes) -> Iterator[Routes]:
    """Yield the routes with one job, or two in a row, moved to another place."""
    for crew, route in enumerate(routes):
        for start, length in itertools.product(range(len(route)), (1, 2)):
            rest = [each[:start] + each[start + length :] if c == crew else each for c, each in enumerate(routes)]
            for other, target in enumerate(rest):
                for place in range(len(target) + 1):
                    yield [
                        *rest[:other],
                        target[:place] + route[start : start + length] + target[place:],
                        *rest[other + 1 :],
                    ]


def good_orders(problem: Problem, given_h: Array) -> list[Routes]:
    """Return distinct routes: the best for the grid alone, the best with the fleet's help, and the given order."""
    network, loads, outages, horizon = problem.network, problem.loads, problem.outages, problem.horizon
    crews = outages.crews
    assert crews is not None
    gates = np.array([[outage in gate for gate in outages.branch_gate] for outage in range(len(outages.branch))], bool)
    heaviest, mean_mw = np.argsort(-loads.weight, kind="stable"), loads.p_mw.mean(axis=0)
    fleet = sorted((s for s in problem.sources if s.unit.forming and s.places), key=lambda s: -s.unit.max_p_mw)
    hours = horizon.periods * horizon.period_h

    @cache
    def served(down: bytes, helped: bool) -> Array:
        """Weigh what could be connected to the grid, and what the forming sources cover, in each period."""
        label = components(len(network.node), network.ends[~gates[np.frombuffer(down, bool)].any(axis=0)])
        share = np.isin(label[loads.node], label[[grid.node for grid in network.grids]]).astype(float)
        for source in fleet if helped else ():
            power = min(source.unit.max_p_mw, source.battery.initial_mwh / hours if source.battery else np.inf)
            options = []
            for island in set(label[source.places].tolist()):
                asked = ((1 - share) * mean_mw * (label[loads.node] == island))[heaviest]
                options.append(np.clip(power - np.cumsum(asked) + asked, 0, asked))
            share[heaviest] += max(options, key=lambda mw: mw @ loads.weight[heaviest]) / np.maximum(
                mean_mw[heaviest], 1e-300
            )
        return problem.worth @ share

    def worth(routes: Routes, helped: bool) -> float:
        repaired, finish = outages.repaired_h.copy(), crews.finish_h(routes)
        repaired[crews.jobs] = finish
        down = repaired > np.arange(horizon.periods)[:, None] * horizon.period_h + 1e-9
        delay = 1e-9 * problem.worth.sum() * np.minimum(finish, 1e3 * hours).sum()
        return float(sum(served(row.tobytes(), helped)[t] for t, row in enumerate(down)) - delay)

    def improved(routes: Routes, helped: bool) -> Routes:
        value, trials = worth(routes, helped), 0
        while trials < _MOST_TRIALS:
            options = [
                (worth(other, helped), other) for other in itertools.islice(_neighbours(routes), _MOST_TRIALS // 4)
            ]
            trials += len(options)
            top, best = max(options, default=(value, routes), key=lambda option: option[0])
            if top <= value * (1 + 1e-12):
                break
            value, routes = top, best
        return routes

    starts = [in_order(crews, np.argsort(key, kind="stable")) for key in (given_h[crews.jobs], crews.work_h)]
    found = [max((improved(s, helped) for s in starts), key=lambda r: worth(r, helped)) for helped in (True, False)]
    found += starts[: int(np.isfinite(given_h[crews.jobs]).any())]
    return [routes for i, routes in enumerate(found) if routes not in found[:i]]


def following(problem: Problem, matrix: Matrix, routes: Routes) -> Array:
    """Return values for the crews' variables that follow these routes without a pause."""
    crews = problem.outages.crews
    assert crews is not None
    x, follows, repaired = np.zeros(len(matrix.gain)), matrix["follows"], matrix["repaired"]
    arcs = {(crew, i, j) for crew, route in enumerate(routes) for i, j in zip([DEPOT, *route], route)}
    x[follows.at] = [tuple(key) in arcs for key in follows.keys.tolist()]
    back = dict(zip(crews.jobs.tolist(), map(problem.horizon.first_from, crews.finish_h(routes))))
    x[repaired.at] = [t >= back[outage] for outage, t in repaired.keys[:, :2].tolist()]
    return x


def routes_in(crews: Crews, matrix: Matrix, x: Array) -> Routes:
    """Read the routes off a solution."""
    follows = matrix["follows"]
    after = {(crew, i): j for crew, i, j in follows.keys[x[follows.at] > 0.5].tolist()}
    routes: Routes = [[] for _ in crews.element]
    for crew, route in enumerate(routes):
        while (job := after.get((crew, route[-1] if route else DEPOT))) is not None:
            route.append(job)
    return routes
