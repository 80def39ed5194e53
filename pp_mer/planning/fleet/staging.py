"""Where a fleet waits, so that the drive to where the outages need it is shortest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pp_mer.case.travel import Travel
from pp_mer.common.types import Array
from pp_mer.operation.records import NONE
from pp_mer.planning.fleet.catalogue import Offer

_MOST_SITES = 300  # each costs one search of the roads; beyond these, only the most visited are candidates
_MOST_ROUNDS = 10
_NO_WAY_H = 1e3  # a site from which no road leads to some outage loses against all others


class FleetSites(NamedTuple):
    """Where each unit waits."""

    nodes: Array
    mean_drive_h: float  # of a unit that is needed
    depot_drive_h: float  # the same from the depot


def _shortlist(candidates: Array, destinations: Array) -> Array:
    visits = np.bincount(destinations[destinations != NONE], minlength=candidates.max() + 1)[candidates]
    return candidates[np.sort(np.argsort(-visits, kind="stable")[:_MOST_SITES])]


def _match(hours: Array, sites: Array, wanted: Array) -> Array:
    """Let equal units at these sites trade their destinations in each outage, for the least drive in all."""
    matched = wanted.copy()
    for row in matched:
        row[:] = row[linear_sum_assignment(hours[np.ix_(sites, row)])[1]]
    return matched


def _mean_drive_h(hours: Array, chance: Array) -> float:
    """Average the drives of the units that are needed, as far as a road leads there."""
    chance = chance * (hours < _NO_WAY_H)
    return float(np.average(hours, weights=chance)) if chance.any() else 0.0


def stage(
    travel: Travel, units: Sequence[Offer], destinations: Array, chance: Array, candidates: Array, depot: int
) -> FleetSites:
    """Choose a site among the nodes ``candidates`` for each unit, at distinct buses if there are enough.

    ``destinations`` has a row for each outage, with the node at which each unit works there. It is a k-median
    problem, solved by turns: the best sites for who goes where, and who goes where from these sites.
    """
    if not len(units):
        return FleetSites(np.zeros(0, np.int64), 0.0, 0.0)
    starts = np.append(_shortlist(candidates, destinations), depot)
    ends, wanted = np.unique(np.append(destinations, NONE), return_inverse=True)  # the first stands for staying put
    wanted = wanted[:-1].reshape(destinations.shape)
    hours = {}
    for kind in {offer.type for offer in units}:
        driven = np.minimum(travel.hours(kind, starts, ends[1:]), _NO_WAY_H)
        hours[kind] = np.column_stack([np.zeros(len(starts)), driven])
    ratings = [(offer.type, offer.unit(0, depot)) for offer in units]
    alike = [np.flatnonzero([other == rating for other in ratings]) for rating in dict.fromkeys(ratings)]

    sites = np.full(len(units), NONE)
    places = np.tile(np.arange(len(starts) - 1), -(-len(units) // (len(starts) - 1)))
    for _ in range(_MOST_ROUNDS):
        visits = [np.bincount(wanted[:, u], chance, len(ends)) for u in range(len(units))]
        expected_h = np.array([hours[offer.type] @ visits[u] for u, offer in enumerate(units)])
        before = sites
        sites = places[linear_sum_assignment(expected_h[:, places])[1]]
        if np.array_equal(before, sites):
            break
        for group in alike:
            if len(group) > 1:
                wanted[:, group] = _match(hours[units[group[0]].type], sites[group], wanted[:, group])
    by_unit = [hours[offer.type] for offer in units]
    from_sites_h = np.column_stack([by_unit[u][site, wanted[:, u]] for u, site in enumerate(sites)])
    from_depot_h = np.column_stack([by_unit[u][-1, wanted[:, u]] for u in range(len(units))])
    trips = chance[:, None] * (wanted > 0)
    return FleetSites(starts[sites], _mean_drive_h(from_sites_h, trips), _mean_drive_h(from_depot_h, trips))
