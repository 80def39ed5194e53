"""Other itineraries for one MER, the most promising first. An itinerary is its node in each period, or -1."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.layout import legs
from pp_mer.scheduling.plan import Plan
from pp_mer.scheduling.problem import Problem
from pp_mer.scheduling.solve.operated import batteries
from pp_mer.scheduling.solve.operated.dispatch import Candidate, operate_alone, standing_still, unlimited
from pp_mer.scheduling.solve.operated.period import PeriodModel

AWAY = -1
_MOST_TURNS = 16  # periods at which a new connection interval may begin or end; the itineraries grow with their square
_SHORTLIST = 6  # by each of the two estimates


class DriveTimes:
    """What one vehicle can be in time for."""

    def __init__(self, problem: Problem, mer: int) -> None:
        source = problem.sources[mer]
        vehicle = source.vehicle
        assert vehicle is not None
        self.first_period = dict(zip(source.places, map(problem.horizon.first_from, vehicle.ready_h)))
        pairs = itertools.product(source.places, repeat=2)
        self._periods_away = dict(zip(pairs, legs(problem, source).ravel().tolist()))

    def drivable(self, wished: list[int]) -> list[int]:
        """Return an itinerary with each connection begun no sooner than the vehicle can be there."""
        found = list(wished)
        origin = AWAY
        left = 0  # the period from which it is away from the origin
        for period, node in enumerate(wished):
            if node not in self.first_period:
                found[period] = AWAY
            elif node == origin:
                found[left:period] = [node] * (period - left)  # it does not disconnect in order to come back
            elif period < (self.first_period[node] if origin == AWAY else left + self._periods_away[origin, node]):
                found[period] = AWAY
            if found[period] != AWAY:
                origin = node
                left = period + 1
        return found

    def with_connection(self, itinerary: list[int], node: int, first: int, stop: int) -> list[int]:
        """Add a connection from the period ``first`` until ``stop``, and leave the station before it in time."""
        wished = list(itinerary)
        wished[first:stop] = [node] * (stop - first)
        for period in reversed(range(first)):
            origin = wished[period]
            if node == AWAY or origin == node:
                break
            if origin != AWAY:
                if period + 1 + self._periods_away[origin, node] <= first:
                    break
                wished[period] = AWAY
        return self.drivable(wished)


def movable_sources(problem: Problem) -> list[int]:
    """List the MERs that have a station to go to."""
    return [i for i, source in enumerate(problem.sources) if source.vehicle and source.places]


def drivable(problem: Problem, place: Array) -> Array:
    """Return the places nearest to these that the sources can keep: a MER by driving, any other by standing still."""
    found = standing_still(problem, []).place
    for mer in movable_sources(problem):
        found[:, mer] = DriveTimes(problem, mer).drivable(place[:, mer].tolist())
    return found


def fits_stations(problem: Problem, place: Array) -> bool:
    """Tell whether no station ever holds more MERs than it can."""
    mers = place[:, [source.vehicle is not None for source in problem.sources]]
    return all((mers == node).sum(axis=1).max() <= problem.capacity[node] for node in np.unique(mers[mers != AWAY]))


def _turns(candidate: Candidate, mer: int, drive_times: DriveTimes) -> list[int]:
    """List the periods at which a connection may begin or end, up to the last in which a MER could help."""
    plan = candidate.plan
    of_use = (plan.share < 1).any(axis=1) | (plan.place[:, mer] != AWAY)
    stop = int(np.flatnonzero(of_use).max(initial=-1)) + 1
    if stop < _MOST_TURNS:
        return list(range(stop + 1))
    repairs = np.flatnonzero(np.diff(candidate.down, axis=0).any(axis=1)) + 1
    events = sorted(
        period for period in {0, stop, *repairs.tolist(), *drive_times.first_period.values()} if period <= stop
    )
    spaced = np.linspace(0, len(events) - 1, _MOST_TURNS).round().astype(int)
    return sorted({events[position] for position in spaced})


def promising(model: PeriodModel, candidate: Candidate, mer: int, out_of_time: Callable[[], bool]) -> Iterator[Array]:
    """Yield the fleet's places with one of this MER's connections added, moved or cut, by what that seems to serve.

    The estimates rest on each period operated alone, with the MER at each of its stations.
    """
    problem = model.problem
    source = problem.sources[mer]
    decisions = candidate.decisions
    drive_times = DriveTimes(problem, mer)
    turns = _turns(candidate, mer, drive_times)
    nodes = [AWAY, *source.places]
    periods = np.arange(turns[-1])
    share = np.zeros((len(periods), len(nodes), len(problem.loads.node)))
    output_mw = np.zeros(share.shape[:2])
    for period, (option, node) in itertools.product(periods.tolist(), enumerate(nodes)):
        if out_of_time():
            return
        if node != AWAY and share[period, 0].min() == 1:  # all is served without it
            share[period, option] = 1.0
            continue
        place = decisions.place[period].copy()
        place[mer] = node
        conditions = unlimited(problem, period, candidate.down[period], place)
        others_mw = np.where(np.arange(len(place)) == mer, np.inf, candidate.battery_mw[period])
        state = operate_alone(model, decisions, conditions._replace(battery_mw=others_mw))
        share[period, option] = state.share
        output_mw[period, option] = max(state.power[mer].real, 0.0)

    option_of = {node: option for option, node in enumerate(nodes)}
    weighted_mwh = problem.weighted_mwh[periods]

    def estimates(itinerary: tuple[int, ...]) -> tuple[float, float]:
        """Return the weighted MWh if loads could be dropped again, and if what is dropped later is never served."""
        options = [option_of[node] for node in itinerary[: len(periods)]]
        served = share[periods, options]
        given_mw = output_mw[periods, options].sum()
        if source.battery is not None and given_mw > 0:
            lasting = min(batteries.usable_mw_periods(problem, source, np.array(itinerary)) / given_mw, 1.0)
            served = lasting * served + (1 - lasting) * share[:, 0]
        kept = np.minimum.accumulate(served[::-1])[::-1]
        # The charge for being connected only puts the shorter of two equal connections first.
        charge = 1e-9 * np.count_nonzero(options) * weighted_mwh.sum()
        return float((weighted_mwh * served).sum() - charge), float((weighted_mwh * kept).sum() - charge)

    present = decisions.place[:, mer].tolist()
    itineraries = {
        tuple(drive_times.with_connection(present, node, first, stop))
        for node in nodes
        for first, stop in itertools.combinations(turns, 2)
    }
    in_time = itertools.takewhile(lambda _: not out_of_time(), sorted(itineraries - {tuple(present)}))
    valued = {itinerary: estimates(itinerary) for itinerary in in_time}
    hopeful = sorted(valued, key=lambda itinerary: -valued[itinerary][0])
    cautious = sorted(valued, key=lambda itinerary: -valued[itinerary][1])
    in_turn = dict.fromkeys(itertools.chain.from_iterable(zip(cautious, hopeful)))
    places = (_with_itinerary(decisions.place, mer, itinerary) for itinerary in in_turn)
    yield from itertools.islice((place for place in places if fits_stations(problem, place)), 2 * _SHORTLIST)


def _with_itinerary(place: Array, mer: int, itinerary: tuple[int, ...]) -> Array:
    changed = place.copy()
    changed[:, mer] = itinerary
    return changed


def swapped(problem: Problem, place: Array) -> Iterator[Array]:
    """Yield the fleet's places with two MERs in each other's stead. Moving one at a time does not get there."""
    for one, other in itertools.combinations(movable_sources(problem), 2):
        wished = place.copy()
        wished[:, [one, other]] = place[:, [other, one]]
        changed = drivable(problem, wished)
        if not np.array_equal(changed, place) and fits_stations(problem, changed):
            yield changed


def without_idle_ends(problem: Problem, plan: Plan) -> Array:
    """Return the fleet's places with each MER connected only from its first period of work to its last."""
    place = plan.place.copy()
    for mer, source in enumerate(problem.sources):
        if source.vehicle is None or not source.places:
            continue
        at_work = plan.master[:, mer] | (plan.p_mw[:, mer] != 0) | (plan.q_mvar[:, mer] != 0)
        ended = ~np.logical_or.accumulate(at_work[::-1])[::-1]
        place[ended, mer] = AWAY
        begun_later = np.where(np.logical_or.accumulate(at_work), place[:, mer], AWAY).tolist()
        # An idle connection may lie on its only way there.
        if DriveTimes(problem, mer).drivable(begun_later) == begun_later:
            place[:, mer] = begun_later
    return place
