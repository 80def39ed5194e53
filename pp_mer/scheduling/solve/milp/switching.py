"""Integer switch states for the routes of a relaxed plan: by rounding, then by moving the open points."""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import components
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.solver import Solution
from pp_mer.scheduling.layout import GRID
from pp_mer.scheduling.solve.milp.rounding import radial
from pp_mer.scheduling.solve.milp.search import MilpSearch

# The ways to round, the cheapest in switch operations first.
_ROUNDINGS: tuple[dict, ...] = (
    {},
    {"open_idle": True},
    {"each_period": True},
)
SOLVE_SHARE = 0.25  # of the allowed gap: the gap of one solve. Less gives better plans, more slowly.
_PROGRESS_SHARE = 0.1  # of the allowed gap: a solve that gains less calls for a wider neighbourhood
_MOST_HOPS = 4  # the widest neighbourhood, in branches; a wider one is nearly as slow as the whole model
_ATTEMPTS = 3  # a solve that may need a successor gets one in so many parts of the time that is left
LEAST_SOLVE_S = 5.0  # a solve with less time would seldom return a plan


def set_switches(search: MilpSearch, relaxed: Array, target: float, seconds: float) -> None:
    """Offer the search plans with the routes and repairs of ``relaxed``, until one reaches ``target``."""
    clock = Clock(seconds)
    rounded = _best_rounding(search, relaxed, target, clock)
    search.offer(rounded)
    _move_open_points(search, relaxed, rounded, target, clock)


def _better(first: Solution, second: Solution) -> Solution:
    return second if second.value > first.value else first


def _solve_switches(search: MilpSearch, x: Array, free: Array, **options: object) -> Solution:
    """Choose the switches marked ``free``, and the dispatch. Routes, repairs and other switches stay as in ``x``."""
    held = search.connections | search.repairs | (search.switches & ~free)
    return search.complete(search.fixing(x, held, gap=SOLVE_SHARE * search.allowed_gap, **options))


def _best_rounding(search: MilpSearch, relaxed: Array, target: float, clock: Clock) -> Solution:
    """Round the switches in each way until a plan reaches ``target``, and return the best plan."""
    no_switch = np.zeros_like(search.switches)
    tried = set()
    best = Solution()
    for attempt, options in enumerate(_ROUNDINGS):
        if best.value >= target:
            break
        x = radial(search.frame, search.matrix, relaxed, **options)
        states = x[search.switches].tobytes()
        if states in tried:
            continue
        tried.add(states)
        seconds = max(clock.left_s, LEAST_SOLVE_S)
        best = _better(best, _solve_switches(search, x, no_switch, seconds=seconds))
        if attempt == 0 and best.value < target:
            best = _better(best, _shrink_microgrids(search, x, best, target, clock))
    return best


def _shrink_microgrids(search: MilpSearch, x: Array, start: Solution, target: float, clock: Clock) -> Solution:
    """Let the solver open switches that the grid does not reach, which sizes each microgrid to its sources."""
    free = _closed_off_grid(search, x)
    if not free.any():
        return Solution()
    seconds = clock.left_s / _ATTEMPTS
    return _solve_switches(search, x, free, start=start.x, target=target, seconds=seconds)


def _closed_off_grid(search: MilpSearch, x: Array) -> Array:
    """Mark the switches that are closed in ``x`` and that the grid does not reach."""
    network = search.problem.network
    column = search.columns.closed.positions(branch=len(network.branch), period=search.problem.horizon.periods)
    marked = np.zeros(len(x), bool)
    for period, layout in enumerate(search.frame.layouts):
        closed = layout.decided[x[column[layout.decided, period]] > 0.5]
        joined_zones = layout.zone[network.ends[closed]]
        island = components(len(network.node) + 1, joined_zones)
        off_grid = closed[island[joined_zones[:, 0]] != GRID]
        marked[column[off_grid, period]] = True
    return marked


def _move_open_points(search: MilpSearch, relaxed: Array, plan: Solution, target: float, clock: Clock) -> None:
    """Free the switches near a plan's open points and solve; free more of them whenever that gains little."""
    hops = 1
    while search.best.value < target and not clock.is_up():
        if plan.x is None:
            x = relaxed
            free = search.switches
        else:
            x = plan.x
            free = _near_open_points(search, x, hops)
        all_free = np.array_equal(free, search.switches)
        left_s = clock.left_s
        seconds = left_s if all_free else max(left_s / _ATTEMPTS, min(left_s, LEAST_SOLVE_S))
        moved = _solve_switches(search, x, free, start=plan.x, target=target, seconds=seconds)
        if moved.value <= plan.value + _PROGRESS_SHARE * search.allowed_gap:
            hops += 1
        plan = _better(plan, moved)
        search.offer(plan)
        if all_free or hops > _MOST_HOPS:
            break


def _near_open_points(search: MilpSearch, x: Array, hops: int) -> Array:
    """Mark the ties, the switches that a plan moves, and all within so many branches of those; or all, if few."""
    if search.few_switches:
        return search.switches
    network = search.problem.network
    closed = search.columns.closed
    branch = closed.axis("branch")
    near = ~network.normal
    near[branch[x[closed.at] != network.normal[branch]]] = True
    for _ in range(hops):
        near |= np.isin(network.ends, network.ends[near]).any(axis=1)
    return closed[near[branch]].mask()
