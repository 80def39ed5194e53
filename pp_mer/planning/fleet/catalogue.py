"""The units on offer, and what each can sustain through an outage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.common.units import power
from pp_mer.errors import InputError
from pp_mer.feeder.injections import REACTIVE_SHARE, Unit
from pp_mer.feeder.mers import capacity_mwh, mer_unit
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
    """A kind of unit."""

    name: str
    type: str
    p_mw: float  # its rating
    sustained_mw: float  # what it can feed from the start of an outage to its end
    max_q_mvar: float
    cost_per_year: float
    running_cost_per_mwh: float = 0.0
    max_units: float = np.inf
    energy_mwh: float = np.inf  # what it can deliver before it must refuel or charge
    # These count only where storms are played.
    connect_h: float = 0.0
    available_h: float = 0.0
    driving_mw: float = 0.0  # what driving takes of ``energy_mwh``

    def unit(self, number: int, node: int) -> Unit:
        """Return one of them as a source."""
        return mer_unit(number, node, self.sustained_mw, max_q_mvar=self.max_q_mvar)


def _energy_mwh(row: pd.Series) -> float:
    """Return the energy that a row of ``net.mer_type`` or ``net.mer`` can deliver."""
    if row["type"] == "generator":
        return np.inf if np.isnan(row["fuel_mwh"]) else row["fuel_mwh"]
    capacity = capacity_mwh(row["max_e_mwh"], row["max_p_mw"])
    usable = capacity * row.get("soc_percent", 100.0) / 100 - row.get("min_e_mwh", 0.0)
    return usable * row["efficiency"]


def _offer(row: pd.Series, name: str, outage_h: float) -> Offer:
    p_mw = float(row["max_p_mw"])
    most = row.get("max_units", np.nan)
    return Offer(
        name,
        row["type"],
        p_mw,
        sustained_mw=min(p_mw, _energy_mwh(row) / outage_h),
        max_q_mvar=REACTIVE_SHARE * p_mw if np.isnan(row["max_q_mvar"]) else row["max_q_mvar"],
        cost_per_year=float(row.get("cost_per_year", 0.0)),
        running_cost_per_mwh=float(row.get("running_cost_per_mwh", 0.0)),
        max_units=np.inf if np.isnan(most) else np.floor(most),
        energy_mwh=_energy_mwh(row),
        connect_h=float(row.get("connect_h", 0.0)),
        available_h=float(row.get("available_h", 0.0)),
        driving_mw=float(row.get("travel_p_mw", 0.0) * row["efficiency"]),
    )


def read_catalogue(net: Net, outage_h: float) -> tuple[list[Offer], list[str]]:
    """Return the offers of ``net.mer_type`` or else the default ones, with notes."""
    given = has_rows(net, "mer_type")
    rows = table(net, "mer_type") if given else completed("mer_type", DEFAULT_CATALOGUE)
    if rows.empty:
        raise InputError("No row of net.mer_type is in service. Put one in service, or empty the table.")
    offers = []
    for _, row in rows.iterrows():
        name = f"{power(row['max_p_mw'])} {row['type']}" if pd.isna(row["name"]) else str(row["name"])
        offers.append(_offer(row, name, outage_h))
    return offers, [] if given else [ASSUMED_PRICES]


def read_owned(net: Net, outage_h: float) -> list[Offer]:
    """Return the units of ``net.mer``. They are bought already, so they cost nothing."""
    rows = table(net, "mer")
    if rows.empty:
        raise InputError("net.mer has no unit in service, so there is no fleet to stage. Add it (--fleet, create_mer).")
    return [_offer(row, name, outage_h) for (_, row), name in zip(rows.iterrows(), names(net, "mer", rows.index))]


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
        type="generator",
        p_mw=p_mw,
        sustained_mw=p_mw,
        max_q_mvar=REACTIVE_SHARE * p_mw,
        cost_per_year=count * offers[position].cost_per_year,
        max_units=np.inf,
        energy_mwh=np.inf,
    )
