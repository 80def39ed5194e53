"""What money can buy: units and measures, each with its yearly cost."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.sources import Source, read_mer_types
from pp_mer.common.arguments import LIMITS, counted
from pp_mer.common.types import Net
from pp_mer.common.units import power
from pp_mer.errors import InputError
from pp_mer.feeder.view import Feeder
from pp_mer.planning.economics import annuity
from pp_mer.planning.fleet.catalogue import catalogue_rows
from pp_mer.tables.access import completed, has_rows, names
from pp_mer.tables.checks import table
from pp_mer.tables.schema import TABLES
from pp_mer.tables.schema.planning import DAMAGE_LEFT, LIFE_YEARS

Portfolio = tuple[int, ...]  # by item: how many are bought

UNIT = "unit"  # the kind of a MER; the other kinds are those of net.measure
MOST_MERS, _ = LIMITS["MERs"]
MOST_OF_A_UNIT = 20  # that the search buys
# A generator takes half its rating in one step, and a bus's load comes back at 1.5 times normal.
RATING_PER_LOAD = 3.0
_SMALLEST_MW = 0.125  # each size is twice the one before
_LARGEST_TRAILER_MW = 2.0
_SIZES_ON_OFFER = 3
UPKEEP_SHARE = 0.024  # of the price, a year. With 15 years at 5 %, a unit then costs 12 % of its price a year


@dataclass(frozen=True)
class Item:
    """A kind of unit, or a measure."""

    name: str
    kind: str
    capital_cost: float = 0.0
    life_years: float = 1.0
    cost_per_year: float = 0.0  # on top of the capital
    discount_rate: float = 0.0
    most: int = 1  # how many can be had
    is_assumed: bool = False  # its price
    # A unit
    mer: dict[str, Any] = field(default_factory=dict)  # its columns of net.mer
    running_cost_per_mwh: float = 0.0
    rent_per_day: float = 0.0
    # A measure
    measure: int = -1  # its index in net.measure
    lines: tuple[int, ...] = ()
    factor: float = 1.0  # the share of these lines' breaks that is left
    switches: tuple[int, ...] = ()
    bus: int | None = None
    p_mw: float = 0.0  # of a unit too
    crews: int = 0

    @property
    def annual_cost(self) -> float:
        """The capital, spread evenly over its life at the discount rate, and what it costs each year."""
        return self.capital_cost / annuity(self.discount_rate, self.life_years) + self.cost_per_year

    @property
    def source(self) -> Source:
        """A unit as a MER that stands nowhere yet."""
        return read_mer_types(pd.DataFrame([self.mer]))[0]


def annual_cost(items: Sequence[Item], portfolio: Portfolio) -> float:
    """Return what a portfolio costs a year."""
    return float(sum(count * item.annual_cost for item, count in zip(items, portfolio) if count))


def with_count(portfolio: Portfolio, position: int, count: int) -> Portfolio:
    """Return the portfolio with so many of one item."""
    return (*portfolio[:position], count, *portfolio[position + 1 :])


def bought(portfolio: Portfolio) -> list[int]:
    """List the positions of the items that a portfolio has."""
    return [position for position, count in enumerate(portfolio) if count]


def generator_price(p_mw: Any) -> Any:
    """Return the assumed price of a generator with its step-up transformer, in US dollars."""
    return 50_000.0 + 450_000.0 * p_mw


def _default_catalogue(feeder: Feeder) -> pd.DataFrame:
    """Offer generators that can pick up this net's buses, to own or to rent, and a battery. All prices are assumed."""
    bus_mw = feeder.node_demand[0][feeder.node_demand[0] > 0]
    least_mw = RATING_PER_LOAD * np.median(bus_mw)
    enough_mw = max(min(RATING_PER_LOAD * bus_mw.sum(), _LARGEST_TRAILER_MW), least_mw)
    doublings = max(int(np.ceil(np.log2(enough_mw / _SMALLEST_MW) - 1e-9)), 0)
    sizes = [_SMALLEST_MW * 2**k for k in range(doublings + 1) if _SMALLEST_MW * 2**k >= least_mw - 1e-9]
    rows = [
        {"name": f"{power(p_mw)} generator", "max_p_mw": p_mw, "capital_cost": generator_price(p_mw)}
        for p_mw in sizes[-_SIZES_ON_OFFER:]
    ]
    rented = {
        "name": f"{power(sizes[-1])} generator, rented",
        "max_p_mw": sizes[-1],
        "cost_per_year": 0.03 * generator_price(sizes[-1]),  # a retainer, since everyone wants one after a storm
        "rent_per_day": 0.005 * generator_price(sizes[-1]),
        "lead_h": 24.0,
        "max_units": 4,
    }
    battery = {"name": "500 kW battery", "type": "storage", "max_p_mw": 0.5, "max_e_mwh": 1.0, "capital_cost": 6e5}
    for row in (*rows, battery):
        row["cost_per_year"] = UPKEEP_SHARE * row["capital_cost"]
    for row in (*rows, rented):
        row["running_cost_per_mwh"] = 350.0
    return pd.concat(
        [completed("mer_type", pd.DataFrame([row])) for row in (*rows, rented, battery)], ignore_index=True
    )


def read_units(net: Net, feeder: Feeder, discount_rate: float) -> list[Item]:
    """Return the units of ``net.mer_type``, or else the default ones."""
    is_assumed = not has_rows(net, "mer_type")
    units = []
    for row in (_default_catalogue(feeder) if is_assumed else catalogue_rows(net)).to_dict("records"):
        name = f"{power(row['max_p_mw'])} {row['type']}" if pd.isna(row["name"]) else str(row["name"])
        mer = {key: value for key, value in row.items() if key in TABLES["mer"]}
        prices = ("capital_cost", "life_years", "cost_per_year", "running_cost_per_mwh", "rent_per_day")
        units.append(
            Item(
                name,
                UNIT,
                **{key: row[key] for key in prices},
                discount_rate=discount_rate,
                most=int(np.fmin(row["max_units"], MOST_MERS)),
                is_assumed=is_assumed,
                mer=mer | {"name": name, "available_h": row["lead_h"]},
                p_mw=row["max_p_mw"],
            )
        )
    return units


def read_owned_units(net: Net) -> list[Item]:
    """Return each unit of ``net.mer``. They are bought already, so they cost nothing."""
    rows = table(net, "mer")
    labels = names(net, "mer", rows.index)
    return [Item(name, UNIT, mer=row, p_mw=row["max_p_mw"]) for name, row in zip(labels, rows.to_dict("records"))]


def generator_of_size(catalogue: Sequence[Item], p_mw: float, most: int) -> Item:
    """Return a generator of any size, at the price of the catalogue's units that would cover it most cheaply."""
    like = [unit for unit in catalogue if unit.mer["type"] == "generator" and not unit.rent_per_day] or catalogue
    offers = [(unit, int(np.ceil(p_mw / unit.p_mw - 1e-9))) for unit in like]
    unit, count = min(offers, key=lambda offer: offer[1] * offer[0].annual_cost)
    name = f"{power(p_mw)} generator"
    prices = {key: count * getattr(unit, key) for key in ("capital_cost", "cost_per_year", "rent_per_day")}
    mer = {"name": name, "type": "generator", "max_p_mw": p_mw, "available_h": unit.mer["available_h"]}
    return replace(unit, name=name, mer=mer, p_mw=p_mw, most=most, **prices)


def read_measures(net: Net, discount_rate: float) -> list[Item]:
    """Return the measures of ``net.measure`` that are in service."""
    rows = table(net, "measure")
    elements = table(net, "measure_element").groupby(["measure", "element_type"])["element"].agg(tuple).to_dict()
    measures = []
    for row, name in zip(rows.itertuples(), names(net, "measure", rows.index) if len(rows) else []):
        lines = elements.get((row.Index, "line"), ()) if row.kind in DAMAGE_LEFT else ()
        switches = elements.get((row.Index, "switch"), ()) if row.kind == "remote_switch" else ()
        if row.kind not in ("generator", "crew") and not (lines or switches):
            noun = "switch" if row.kind == "remote_switch" else "line"
            raise InputError(f"measure row {row.Index} has no {noun} in net.measure_element. Add one, or drop the row.")
        measures.append(
            Item(
                name,
                row.kind,
                row.cost,
                LIFE_YEARS[row.kind] if np.isnan(row.life_years) else row.life_years,
                row.cost_per_year,
                discount_rate,
                is_assumed=row.assumed,
                measure=int(row.Index),
                lines=lines,
                factor=DAMAGE_LEFT.get(row.kind, 1.0) if np.isnan(row.factor) else row.factor,
                switches=switches,
                bus=None if pd.isna(row.bus) else int(row.bus),
                p_mw=row.p_mw if row.kind == "generator" else 0.0,
                crews=row.crews if row.kind == "crew" else 0,
            )
        )
    dead = [each.measure for each in measures if each.kind == "generator" and not net.bus.at[each.bus, "in_service"]]
    if dead:
        raise InputError(f"measure {counted('row', dead)}: the bus is out of service. Name another.")
    return measures


def damage_factors(measures: Sequence[Item]) -> dict[int, float]:
    """Return by line the share of its breaks that all these measures leave."""
    factors: dict[int, float] = {}
    for measure in measures:
        for line in measure.lines:
            factors[line] = factors.get(line, 1.0) * measure.factor
    return factors


def line_factors(items: Sequence[Item], portfolio: Portfolio) -> dict[int, float]:
    """Return by line the share of its breaks that a portfolio's line work leaves."""
    return damage_factors([items[position] for position in bought(portfolio)])


def without_line_work(items: Sequence[Item], portfolio: Portfolio) -> Portfolio:
    """Return a portfolio's units, switches, generators and crews."""
    return tuple(0 if item.lines else count for item, count in zip(items, portfolio))
