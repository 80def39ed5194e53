"""What can be bought: candidate generators, and the mobile storage units of depots.

An *asset* is a candidate or a depot. A *unit* is one machine of it. A choice is an array ``counts``: units by asset.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.case.case import Case
from pp_mer.case.sources import Source, read_mers
from pp_mer.common.arguments import within_limit
from pp_mer.common.types import Array, Net
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.view import Feeder
from pp_mer.scheduling.problem import Resource, VehicleTimes
from pp_mer.tables.checks import table

_RATED_POWER_FACTOR = 0.8  # of a candidate generator that states no sn_mva


class _Asset(NamedTuple):
    """A row of ``Assets.table``."""

    element_type: str
    element: int
    bus: int
    max_units: int
    unit_cost: float
    unit_p_mw: float


@dataclass(frozen=True)
class Assets:
    """All that is on offer."""

    table: pd.DataFrame  # by asset, with the columns of _Asset
    sources: list[Resource]  # by unit, with places as nodes of the feeder
    asset_of_unit: Array  # by unit: its row in ``table``
    rank: Array  # by unit: 0 for the first of its asset, 1 for the second ...

    @property
    def max_units(self) -> Array:
        return self.table["max_units"].to_numpy(int)

    @property
    def unit_cost(self) -> Array:
        return self.table["unit_cost"].to_numpy(float)

    def owned(self, counts: Array) -> Array:
        """Mark the units that a choice buys. Those of one asset are alike, so it buys the first ones."""
        return self.rank < counts[self.asset_of_unit]

    def counts(self, units: Array) -> Array:
        """Count the marked units by asset."""
        return np.bincount(self.asset_of_unit[units], minlength=len(self.table))


def read_assets(net: Net, case: Case, depots: pd.DataFrame, stations: Array) -> Assets:
    """List the candidate generators and then the depots, and make a source of each of their units."""
    offers = _generator_offers(net, case.feeder, len(case.limits)) + _storage_offers(case, depots, stations)
    sources: list[Resource] = []
    asset_of_unit = []
    ranks = []
    for position, (asset, source) in enumerate(offers):
        for rank in range(asset.max_units):
            sources.append(replace(source, asset=len(sources)))
            asset_of_unit.append(position)
            ranks.append(rank)
    frame = pd.DataFrame([asset for asset, _ in offers], columns=list(_Asset._fields))
    return Assets(frame, sources, np.array(asset_of_unit, int), np.array(ranks, int))


def _generator_offers(net: Net, feeder: Feeder, steps: int) -> list[tuple[_Asset, Resource]]:
    """Describe each candidate generator, with the ratings of (42)-(44)."""
    candidates = table(net, "candidate_gen")
    nodes = feeder.nodes(candidates["bus"], "candidate_gen").tolist()
    offers = []
    for row, node in zip(candidates.itertuples(), nodes):
        sn_mva = row.max_p_mw / _RATED_POWER_FACTOR if np.isnan(row.sn_mva) else row.sn_mva
        unit = Unit(
            "candidate_gen",
            row.Index,
            node,
            p_mw=0.0,
            q_mvar=0.0,
            max_p_mw=row.max_p_mw,
            min_q_mvar=-sn_mva,
            max_q_mvar=sn_mva,
            sn_mva=sn_mva,
            forming=row.grid_forming,
        )
        asset = _Asset("candidate_gen", row.Index, row.bus, max_units=1, unit_cost=row.cost, unit_p_mw=row.max_p_mw)
        offers.append((asset, _source(unit, [node], steps)))
    return offers


def depot_units(feeder: Feeder, depots: pd.DataFrame) -> list[Source]:
    """Return one storage unit of each depot. It leaves full."""
    as_mers = depots[["bus", "efficiency"]].assign(
        type="storage",
        max_p_mw=depots["unit_p_mw"],
        max_e_mwh=depots["unit_e_mwh"],
        max_q_mvar=np.where(depots["grid_forming"], np.nan, 0.0),  # as published, a follower gives active power only
    )
    return [
        replace(mer, unit=mer.unit._replace(table="mer_depot", forming=forming))
        for mer, forming in zip(read_mers(feeder, as_mers), depots["grid_forming"])
    ]


def _storage_offers(case: Case, depots: pd.DataFrame, stations: Array) -> list[tuple[_Asset, Resource]]:
    """Return each depot as an asset, with the storage unit of which it may hold several."""
    within_limit("MERs", depots["max_units"].sum())
    offers = []
    for depot, mer in zip(depots.itertuples(), depot_units(case.feeder, depots)):
        asset = _Asset("mer_depot", depot.Index, depot.bus, depot.max_units, depot.unit_cost, depot.unit_p_mw)
        offers.append((asset, _storage_source(case, mer, depot.congestion, stations)))
    return offers


def _storage_source(case: Case, mer: Source, congestion: float, stations: Array) -> Resource:
    """Make a storage unit that drives to one of these stations, and stays there: (20)-(32)."""
    drive_h = case.travel.hours_from("storage", mer.unit.node)
    nodes = stations[np.isfinite(drive_h[stations])]
    times = VehicleTimes(
        first_h=drive_h[nodes] * congestion,  # (22)
        between_h=np.full((len(nodes), len(nodes)), np.inf),  # (26): it never moves on
        connect_h=case.connect_h(mer)[nodes],
        available_h=0.0,
        cost_per_h=0.0,
    )
    return replace(_source(mer.unit, nodes.tolist(), len(case.limits)), battery=mer.store, vehicle=times)


def _source(unit: Unit, places: list[int], steps: int) -> Resource:
    """Make a source that is idle in normal operation, and gives up to its rating at no cost."""
    available_mw = np.full(steps, float(unit.max_p_mw))
    return Resource(unit, places, available_mw, normal_mw=np.zeros(steps), cost_per_mwh=0.0)
