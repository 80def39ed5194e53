"""MERs and the net's own units as sources. Every study reads them here, so a new limit on a source starts here."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.energy import EnergyStore
from pp_mer.case.rules import Rules
from pp_mer.common.arguments import counted, listing
from pp_mer.common.types import Net
from pp_mer.feeder.injections import REACTIVE_SHARE, STATIC_TABLES, Unit
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import completed, designations, values

DEFAULT_HOURS = 2.0  # at full power: the capacity of a battery that states none
_NO_NODE = -1
_STATIONARY_EFFICIENCY = 0.95  # one way; net.storage has no column for it


@dataclass(frozen=True)
class Vehicle:
    """What makes a source movable."""

    kind: str  # one of MER_TYPES. Stations and stated driving times go by it
    available_h: float = 0.0  # when it can first leave or connect
    connect_h: float = 0.0  # on top of the station's own
    cost_per_h: float = 0.0  # of driving, in weighted MWh
    states_connect_h: bool = True  # if not, field rules assume a time


@dataclass(frozen=True)
class Source:
    """Ratings, with a store of energy and a vehicle if it has them."""

    unit: Unit  # its identity and ratings, and the node at which it stands or starts
    store: EnergyStore | None = None  # None if its energy does not run out
    vehicle: Vehicle | None = None  # None for one of the net's own units
    cost_per_mwh: float = 0.0  # of a MER's fuel or wear, in weighted MWh
    max_step_percent: float = np.nan  # of its rating; NaN leaves it to the rules
    earthing: bool = True  # it can give its island an earth reference

    @property
    def deliverable_mwh(self) -> float:
        """What it can feed from its initial charge."""
        return np.inf if self.store is None else float(self.store.deliverable_mwh(self.store.initial_mwh))

    @property
    def kind(self) -> str:
        """The kind of a MER, or the table of one of the net's own units."""
        return self.unit.table if self.vehicle is None else self.vehicle.kind

    @property
    def burns_fuel(self) -> bool:
        """Whether it is a mobile generator. Once empty it stops, where a battery's inverter still gives Mvar."""
        return self.kind == "generator"

    def step_percent(self, rules: Rules) -> float:
        """Return the most load that it takes in one step, in percent of its rating."""
        assumed = rules.generator_step_percent if self.kind in ("generator", "gen") else rules.inverter_step_percent
        return _stated(self.max_step_percent, assumed)

    def at(self, node: int) -> "Source":
        """Return the same source at another node."""
        return replace(self, unit=self.unit._replace(node=node))

    def sustained(self, hours: float | None) -> Unit:
        """Return its ratings as far as its energy can keep them up for so long. None stands for an instant."""
        unit = self.unit
        if self.deliverable_mwh == 0:
            unit = unit._replace(max_p_mw=0.0, p_mw=min(unit.p_mw, 0.0))
            return unit._replace(min_q_mvar=0.0, max_q_mvar=0.0) if self.burns_fuel else unit
        if not hours:
            return unit
        most_mw = self.deliverable_mwh / hours
        return unit._replace(max_p_mw=min(unit.max_p_mw, most_mw), p_mw=min(unit.p_mw, most_mw))


def is_passive(unit: Unit) -> bool:
    """Tell whether a unit can only be curtailed."""
    return unit.table in STATIC_TABLES and not unit.forming and unit.max_p_mw <= max(unit.p_mw, 0.0)


def _stated(value: Any, default: float) -> float:
    return float(default if pd.isna(value) else value)


def _stationary_store(net: Net, unit: Unit) -> EnergyStore:
    """Read one row of ``net.storage``. One that states no charge is full."""
    row = net.storage.loc[[unit.element]]
    max_mwh = _stated(values(row, "max_e_mwh", np.nan)[0], DEFAULT_HOURS * unit.max_p_mw)
    soc_percent = float(np.clip(values(row, "soc_percent", 100.0)[0], 0, 100))
    initial_mwh = max_mwh * soc_percent / 100
    min_mwh = min(float(values(row, "min_e_mwh", 0.0)[0]), initial_mwh)
    return EnergyStore(initial_mwh, min_mwh, max_mwh, _STATIONARY_EFFICIENCY)


def read_local_sources(net: Net, feeder: Feeder) -> list[Source]:
    """Return the net's own generation and storage, along the feeder's units."""
    return [Source(unit, _stationary_store(net, unit) if unit.table == "storage" else None) for unit in feeder.units]


def _mer_store(row: Any) -> EnergyStore | None:
    if row.type == "generator":
        return EnergyStore(row.fuel_mwh, 0.0, row.fuel_mwh) if np.isfinite(row.fuel_mwh) else None
    max_mwh = _stated(row.max_e_mwh, DEFAULT_HOURS * row.max_p_mw)
    return EnergyStore(max_mwh * row.soc_percent / 100, row.min_e_mwh, max_mwh, row.efficiency, row.travel_p_mw)


def _mer_source(row: Any) -> Source:
    max_q_mvar = _stated(row.max_q_mvar, REACTIVE_SHARE * row.max_p_mw)
    max_charge_mw = 0.0 if row.type == "generator" else _stated(row.max_charge_mw, row.max_p_mw)
    unit = Unit(
        "mer",
        int(row.Index),
        _NO_NODE,
        p_mw=0.0,
        q_mvar=0.0,
        max_p_mw=float(row.max_p_mw),
        min_p_mw=-max_charge_mw,
        min_q_mvar=_stated(row.min_q_mvar, -max_q_mvar),
        max_q_mvar=max_q_mvar,
        forming=True,
    )
    vehicle = Vehicle(
        row.type, row.available_h, _stated(row.connect_h, 0.0), row.travel_cost_per_h, pd.notna(row.connect_h)
    )
    return Source(unit, _mer_store(row), vehicle, row.cost_per_mwh, row.max_step_percent, row.earthing)


def read_mer_types(rows: pd.DataFrame) -> list[Source]:
    """Read MERs that stand nowhere yet. The rows need ``max_p_mw``; columns of ``net.mer`` that they lack default."""
    return [_mer_source(row) for row in completed("mer", rows.assign(bus=_NO_NODE)).itertuples()]


def read_mers(feeder: Feeder, rows: pd.DataFrame) -> list[Source]:
    """Read rows like those of ``net.mer``, each at its ``bus``."""
    nodes = feeder.bus.get_indexer(rows["bus"]).tolist()
    return [mer.at(node) for mer, node in zip(read_mer_types(rows), nodes)]


def generator(max_p_mw: float) -> Source:
    """Return a mobile generator that states nothing but its rating."""
    return read_mer_types(pd.DataFrame({"max_p_mw": [max_p_mw]}))[0]


def storage_notes(net: Net) -> list[str]:
    """Name the stationary batteries whose charge had to be assumed."""
    unknown = np.isnan(values(net.storage, "soc_percent", np.nan)) & values(net.storage, "in_service", True)
    if not unknown.any():
        return []
    return [f"storage {counted('row', net.storage.index[unknown])}: no soc_percent, so taken as full."]


def capacity_notes(net: Net, rows: pd.DataFrame) -> list[str]:
    """Name the batteries among these rows of ``net.mer`` whose capacity had to be assumed."""
    unknown = (rows["type"] != "generator") & rows["max_e_mwh"].isna()
    if not unknown.any():
        return []
    which = listing(designations(net, "mer", rows.index[unknown]))
    return [f"{which}: no max_e_mwh, so taken to hold {DEFAULT_HOURS:g} h at full power."]
