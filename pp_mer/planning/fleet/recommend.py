"""The fleet that each of the study's methods puts forward."""

from collections.abc import Sequence
from typing import NamedTuple

from pp_mer.errors import InputError
from pp_mer.hazard.scenarios import ResolvedScenarios
from pp_mer.planning.fleet.catalogue import Offer, covering, made_to_size
from pp_mer.planning.fleet.run import FleetStudy
from pp_mer.planning.fleet.search import Counts, FleetChoice

_MOST_PARTS = 10  # into which a given total is divided
_FOR_DIVIDING = 400  # outages; each number of units is run on all of them


class Proposal(NamedTuple):
    """A fleet, and the search that chose it, if one did."""

    units: list[Offer]
    choice: FleetChoice | None = None


def as_units(offers: Sequence[Offer], sizes_mw: Sequence[float]) -> list[Offer]:
    """Price generators of these sizes, the largest first."""
    return [made_to_size(offers, p_mw) for p_mw in sorted(sizes_mw, reverse=True)]


def _covering_counts(offers: Sequence[Offer], sizes_mw: Sequence[float]) -> Counts:
    counts = [0] * len(offers)
    for p_mw in sizes_mw:
        position, count = covering(offers, p_mw)
        counts[position] += count
    return tuple(counts)


def _divide(
    study: FleetStudy, seen: ResolvedScenarios, offers: Sequence[Offer], total_mw: float, numbers: range
) -> Proposal:
    """Divide a total into the number of equal units that nets most."""
    nets = {}
    for n in numbers:
        units = as_units(offers, [total_mw / n] * n)
        cost = sum(offer.cost_per_year for offer in units)
        if cost <= study.budget:
            nets[n] = study.valuation.expected_benefit(seen, units) - cost
    if not nets:
        raise InputError(
            f"{total_mw:g} MW cost more than the budget of {study.budget:,.0f} a year. Change one of them."
        )
    best = max(nets, key=lambda n: nets[n])
    return Proposal(as_units(offers, [total_mw / best] * best))


def from_catalogue(
    study: FleetStudy,
    seen: ResolvedScenarios,
    offers: Sequence[Offer],
    n_mers: int | None,
    total_mw: float | None,
    published_mw: Sequence[float],
) -> Proposal:
    """Choose the best fleet, with as much of it fixed as the user has given."""
    if total_mw is not None:
        numbers = range(1, _MOST_PARTS + 1) if n_mers is None else range(n_mers, n_mers + 1)
        return _divide(study, seen.first(_FOR_DIVIDING), offers, total_mw, numbers)
    # The catalogue's nearest match to the published fleet takes part, so that the choice cannot be worse.
    choice = study.choose(seen, offers, n_mers, rivals=[_covering_counts(offers, published_mw)])
    return Proposal(choice.units, choice)
