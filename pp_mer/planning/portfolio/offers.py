"""What a caller asks of a study, and which items that puts on offer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pp_mer.common.arguments import within_limit
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder
from pp_mer.planning.portfolio.items import (
    MOST_OF_A_UNIT,
    Item,
    Portfolio,
    annual_cost,
    generator_of_size,
    read_measures,
    read_owned_units,
    read_units,
    with_count,
)
from pp_mer.planning.portfolio.valuation import PlaySettings

_MOST_PARTS = 10  # into which a given total is divided


@dataclass(frozen=True)
class StudyTerms:
    """What the caller asks of a study."""

    is_owned: bool  # the fleet of net.mer is valued, and nothing is bought
    n_mers: int | None
    total_p_mw: float | None
    budget: float
    discount_rate: float
    ranges: dict[str, tuple[float, ...]]
    effort: float  # a factor on the storms that are played
    settings: PlaySettings


class Offers(NamedTuple):
    """The items, and what the search may do with them."""

    items: list[Item]
    free: list[int]  # the positions that the search may add
    starts: list[Portfolio]  # one of which is bought in any case
    published: Portfolio


def _fixed_fleets(catalogue: list[Item], request: StudyTerms) -> list[Item]:
    """Return the kinds of equal units that the caller's number and total allow. ``most`` is how many are bought."""
    n = request.n_mers or 0
    within_limit("MERs", n)
    if request.total_p_mw is None:
        return [replace(unit, most=n) for unit in catalogue if unit.most >= n]
    numbers = [request.n_mers] if request.n_mers else range(1, _MOST_PARTS + 1)
    return [generator_of_size(catalogue, request.total_p_mw / n, n) for n in numbers]


def read_offers(net: Net, feeder: Feeder, request: StudyTerms, published_mw: Sequence[float]) -> Offers:
    """List the units, the measures, and last the papers' generators of ``published_mw``, which are only compared."""
    catalogue = read_units(net, feeder, request.discount_rate)
    is_fixed = bool(request.n_mers or request.total_p_mw)
    if request.is_owned:
        units, measures = read_owned_units(net), []
    else:
        capped = [replace(unit, most=min(unit.most, MOST_OF_A_UNIT)) for unit in catalogue]
        units = _fixed_fleets(catalogue, request) if is_fixed else capped
        measures = read_measures(net, request.discount_rate)
    items = [*units, *measures, *(generator_of_size(catalogue, p_mw, 1) for p_mw in published_mw)]
    offered = len(units) + len(measures)
    nothing = (0,) * len(items)
    published = nothing[:offered] + (1,) * len(published_mw)
    if request.is_owned:
        return Offers(items, [], [(1,) * offered + nothing[offered:]], published)
    if not is_fixed:
        return Offers(items, [position for position in range(offered) if items[position].most], [nothing], published)
    fleets = [with_count(nothing, position, unit.most) for position, unit in enumerate(units)]
    starts = [fleet for fleet in fleets if annual_cost(items, fleet) <= request.budget]
    if not starts and request.total_p_mw:
        raise InputError(
            f"{request.total_p_mw:g} MW cost more than the budget of {request.budget:,.0f} a year. Change one of them."
        )
    if not starts:
        raise InputError(
            f"The budget and max_units allow no {request.n_mers} equal units. Raise them, or lower n_mers."
        )
    return Offers(items, list(range(len(units), offered)), starts, published)
