"""Who does the work: the crews, and the MERs with the places at which they can connect."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.common.types import Array, Net
from pp_mer.feeder.injections import Unit
from pp_mer.feeder.mers import DEFAULT_HOURS, capacity_mwh
from pp_mer.feeder.phases import three_phase_buses
from pp_mer.feeder.view import Feeder
from pp_mer.operation.arguments import read_fleet
from pp_mer.roads.routing import high_ground
from pp_mer.tables.access import has_rows, names
from pp_mer.tables.checks import table


class Crew(NamedTuple):
    """A repair crew."""

    depot: int  # a node
    available_h: float = 0.0
    travels: bool = True


class Mer(NamedTuple):
    """A MER, as far as a storm needs to know it."""

    unit: Unit  # its ratings, and the node at which it waits
    kind: str
    energy_mwh: float  # what it can deliver; inf if it is refuelled
    driving_mw: float  # what driving takes of that
    available_h: float
    connect_h: Array  # by bus: the time to connect there; inf where it cannot

    def sustained_mw(self, hours: float) -> float:
        """Return what it can feed for so long."""
        return min(self.unit.max_p_mw, self.energy_mwh / hours)


def read_crews(net: Net, feeder: Feeder) -> tuple[list[Crew], list[str]]:
    """Read ``net.crew``. With none, one crew is taken to wait at the substation."""
    rows = table(net, "crew")
    if rows.empty:
        depot = feeder.grids[0].node
        where = names(net, "bus", [feeder.bus[depot]])[0]
        return [Crew(depot)], [
            f"No crews are given, so one is taken to wait at {where}. Give yours with --crews or create_crew."
        ]
    depots = feeder.bus.get_indexer(rows["bus"]).tolist()
    return [Crew(*cells) for cells in zip(depots, rows["available_h"].tolist(), rows["travels"].tolist())], []


def read_room(net: Net, feeder: Feeder) -> Array:
    """Return how many MERs each bus takes at once. With no stations, any three-phase bus takes any number."""
    room = np.full(len(feeder.bus), np.inf)
    if has_rows(net, "mer_station"):
        stations = table(net, "mer_station")
        room[:] = 0
        room[feeder.bus.get_indexer(stations["bus"])] = stations["capacity"]
    return np.where(three_phase_buses(net) & feeder.active[: len(room)], room, 0)


def _energy(row: pd.Series) -> tuple[float, float]:
    """Return the MWh that a MER can deliver, and the MW of that which driving takes."""
    if row["type"] == "generator":
        return np.inf if np.isnan(row["fuel_mwh"]) else float(row["fuel_mwh"]), 0.0
    stored_mwh = capacity_mwh(row["max_e_mwh"], row["max_p_mw"]) * row["soc_percent"] / 100 - row["min_e_mwh"]
    return float(stored_mwh * row["efficiency"]), float(row["travel_p_mw"] * row["efficiency"])


def read_mers(net: Net, feeder: Feeder, rows: pd.DataFrame, room: Array) -> list[Mer]:
    """Read checked rows like those of ``net.mer``."""
    stations = table(net, "mer_station")
    station_buses = feeder.bus.get_indexer(stations["bus"])
    units = read_fleet(net, feeder, rows, moved=False).units
    mers = []
    for unit, (_, row) in zip(units, rows.iterrows()):
        connect_h = np.where(room > 0, float(row["connect_h"]), np.inf)
        connect_h[station_buses] += np.where(stations[row["type"]], stations["connect_h"], np.inf)
        mers.append(Mer(unit, row["type"], *_energy(row), float(row["available_h"]), connect_h))
    return mers


def withdrawn(net: Net, crews: list[Crew], mers: list[Mer]) -> tuple[list[Crew], list[Mer]]:
    """Move the crews and MERs that the net's flood would trap to high ground, as one does before a storm."""
    starts = {crew.depot for crew in crews} | {mer.unit.node for mer in mers}
    refuge = {start: high_ground(net, start) for start in starts}
    crews = [crew._replace(depot=refuge[crew.depot]) for crew in crews]
    mers = [mer._replace(unit=mer.unit._replace(node=refuge[mer.unit.node])) for mer in mers]
    return crews, mers


def fleet_notes(net: Net, rows: pd.DataFrame) -> list[str]:
    """Say what is assumed about the MERs of ``net.mer`` in ``rows``."""
    if rows.empty:
        return []
    notes = []
    if not has_rows(net, "mer_station"):
        notes.append("No stations are given, so MERs can connect at any bus.")
    stations_take_time = table(net, "mer_station")["connect_h"].to_numpy().any()
    is_battery = rows["type"] != "generator"
    cases = {
        "no fuel_mwh, so refuelled without a break": ~is_battery & rows["fuel_mwh"].isna(),
        f"no max_e_mwh, so taken to hold {DEFAULT_HOURS:g} h at full power": is_battery & rows["max_e_mwh"].isna(),
        "not recharged during a storm": is_battery,
        "no connect_h, so connected on arrival": (rows["connect_h"] == 0) & ~stations_take_time,
    }
    for words, marked in cases.items():
        if marked.any():
            notes.append(f"{listing(names(net, 'mer', rows.index[marked]))}: {words}.")
    return notes
