"""The units on offer, and what each can sustain through an outage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pp_mer.case.sources import Source, generator, read_mer_types
from pp_mer.common.arguments import counted
from pp_mer.common.types import Net
from pp_mer.common.units import power
from pp_mer.errors import InputError
from pp_mer.feeder.injections import Unit
from pp_mer.planning.economics import DISCOUNT_RATE, annuity
from pp_mer.tables.access import completed, has_rows, names
from pp_mer.tables.checks import table

# These prices are assumptions, in US dollars. A trailer with its step-up transformer is taken to cost 50,000 plus
# 450 per kW, and the battery 600,000. A year costs 12 % of that: 15 years at 5 %, and upkeep. Diesel costs 350 per MWh.
DEFAULT_CATALOGUE = pd.DataFrame(
    {
        "name": [*(f"{size} generator" for size in ("100 kW", "250 kW", "500 kW", "1 MW", "2 MW")), "500 kW battery"],
        "type": [*["generator"] * 5, "storage"],
        "max_p_mw": [0.1, 0.25, 0.5, 1.0, 2.0, 0.5],
        "cost_per_year": [11_400.0, 19_500.0, 33_000.0, 60_000.0, 114_000.0, 72_000.0],
        "max_e_mwh": [*[np.nan] * 5, 1.0],
        "running_cost_per_mwh": [*[350.0] * 5, 0.0],
    }
)
ASSUMED_PRICES = (
    "No catalogue is given, so the units and their prices are assumptions, in US dollars. "
    "Give your own with --units or create_mer_type."
)


@dataclass(frozen=True)
class Offer:
    """A kind of unit, with its prices."""

    name: str
    source: Source
    outage_h: float  # through which it must feed
    cost_per_year: float = 0.0
    running_cost_per_mwh: float = 0.0
    max_units: float = np.inf

    @property
    def type(self) -> str:
        return self.source.kind

    @property
    def p_mw(self) -> float:
        """Its rating."""
        return self.source.unit.max_p_mw

    @cached_property
    def sustained_mw(self) -> float:
        """What it can feed from the start of an outage to its end."""
        return self.source.sustained(self.outage_h).max_p_mw

    def unit(self, number: int, node: int) -> Unit:
        """Return the ratings that one of them can keep up through an outage."""
        return self.source.sustained(self.outage_h)._replace(element=number, node=node)


def catalogue_rows(net: Net) -> pd.DataFrame:
    """Return the rows of ``net.mer_type`` that are in service."""
    rows = table(net, "mer_type")
    if rows.empty:
        raise InputError("No row of net.mer_type is in service. Put one in service, or empty the table.")
    return rows


def read_catalogue(net: Net, outage_h: float, discount_rate: float = DISCOUNT_RATE) -> tuple[list[Offer], list[str]]:
    """Return the offers of ``net.mer_type`` or else the default ones, with notes."""
    given = has_rows(net, "mer_type")
    rows = catalogue_rows(net) if given else completed("mer_type", DEFAULT_CATALOGUE)
    if (is_rented := (rows["rent_per_day"] > 0) | (rows["lead_h"] > 0)).any():
        raise InputError(
            f"mer_type {counted('row', rows.index[is_rented])}: rent_per_day and lead_h count only in run_study under "
            "field rules, with no outage_h. Run that, or take the rows out of service."
        )
    offers = []
    for row, source in zip(rows.itertuples(), read_mer_types(rows)):
        cost = row.cost_per_year + row.capital_cost / annuity(discount_rate, row.life_years)
        name = f"{power(row.max_p_mw)} {row.type}" if pd.isna(row.name) else str(row.name)
        most = np.inf if np.isnan(row.max_units) else np.floor(row.max_units)
        offers.append(Offer(name, source, outage_h, cost, row.running_cost_per_mwh, most))
    return offers, [] if given else [ASSUMED_PRICES]


def read_owned(net: Net, outage_h: float) -> list[Offer]:
    """Return the units of ``net.mer``. They are bought already, so they cost nothing."""
    rows = table(net, "mer")
    if rows.empty:
        raise InputError("net.mer has no unit in service, so there is no fleet to stage. Add it (--fleet, create_mer).")
    return [Offer(name, source, outage_h) for name, source in zip(names(net, "mer", rows.index), read_mer_types(rows))]


def covering(offers: Sequence[Offer], p_mw: float) -> tuple[int, int]:
    """Find the cheapest way to sustain so many MW with one kind of unit. Return its position, and how many it takes."""
    counts = [int(np.ceil(p_mw / max(offer.sustained_mw, 1e-12) - 1e-9)) for offer in offers]
    cheapest = int(np.argmin([count * offer.cost_per_year for count, offer in zip(counts, offers)]))
    return cheapest, counts[cheapest]


def made_to_size(offers: Sequence[Offer], p_mw: float) -> Offer:
    """Return a generator of any size, at the price of the catalogue's units that would cover it."""
    position, count = covering(offers, p_mw)
    return replace(
        offers[position],
        name=f"{power(p_mw)} generator",
        source=generator(p_mw),
        cost_per_year=count * offers[position].cost_per_year,
        max_units=np.inf,
    )
