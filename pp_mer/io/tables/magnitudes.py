"""Warnings for values that are far too large or small for the net, as when kW is given as MW."""

import logging
from collections.abc import Iterator, Mapping

import pandas as pd

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.common.units import power
from pp_mer.tables.access import values
from pp_mer.tables.profiles import MOST_FACTOR

logger = logging.getLogger(__name__)
_POWER_COLUMNS = ("p_mw", "max_p_mw", "unit_p_mw")
_ENERGY_COLUMNS = {"max_e_mwh": "max_p_mw", "unit_e_mwh": "unit_p_mw"}  # each with its power
_LARGEST_UNIT_MW = 40.0  # about the largest gas turbine on a trailer
_SMALLEST_UNIT_MW = 0.005  # below this, one person carries it
_OVERSIZE = 20  # times the load that it stands against; several times that may well be meant
_BATTERY_HOURS = (0.02, 100.0)  # real ones last from a quarter of an hour to a day
# column: (a value that few real ones pass, the unit that it would suit)
_RARELY_ABOVE = {
    ("travel_time", "time_h"): (12.0, "minutes"),
    ("road_edge", "length_km"): (100.0, "metres"),
    ("mer", "connect_h"): (12.0, "minutes"),
    ("mer_station", "connect_h"): (12.0, "minutes"),
    ("operating_state", "demand_factor"): (MOST_FACTOR, "kW or percent"),
    ("operating_state", "solar_factor"): (MOST_FACTOR, "kW or percent"),
}


def _most_critical_mw(net: Net, buses: pd.Series, loads_mw: Array) -> pd.Series:
    """Return the most that a critical load at each bus may plausibly draw. It is part of the demand there."""
    at_bus_mw = buses.map(pd.Series(loads_mw).groupby(net.load["bus"].to_numpy()).sum())
    anywhere_mw = 2 * loads_mw.sum() or _LARGEST_UNIT_MW  # a net may leave all demand to this table
    return (_OVERSIZE * at_bus_mw).where(at_bus_mw > 0, anywhere_mw).clip(upper=anywhere_mw)


def _advice(stated: str | None, likely: str) -> str:
    """Point to the likely unit, unless the header states that one already."""
    return "Check the values" if stated == likely else f"If that is {likely}, say so in the header"


def _odd_powers(net: Net, table: str, rows: pd.DataFrame, units: Mapping[str, str]) -> Iterator[tuple[pd.Series, str]]:
    loads_mw = values(net.load, "p_mw", 0.0).clip(min=0)
    load_mw = float(loads_mw.sum())
    beside = f"while all loads of the net draw {power(load_mw)}"
    for key in rows.columns.intersection(_POWER_COLUMNS):
        p_mw = rows[key]
        if table == "critical_load":
            is_huge = p_mw > _most_critical_mw(net, rows["bus"], loads_mw)
            against = "far above the net's load there"
        else:
            is_huge = p_mw > min(_OVERSIZE * load_mw or _LARGEST_UNIT_MW, _LARGEST_UNIT_MW)
            against = beside
        yield is_huge, f"{key} is up to {power(p_mw[is_huge].max())}, {against}. {_advice(units.get(key), 'kW')}"
        is_tiny = (p_mw > 0) & (p_mw.max() < min(_SMALLEST_UNIT_MW, load_mw / 500))
        yield is_tiny, f"{key} is at most {power(p_mw.max())}, {beside}. {_advice(units.get(key), 'MW')}"


def _odd_values(net: Net, table: str, rows: pd.DataFrame, units: Mapping[str, str]) -> Iterator[tuple[pd.Series, str]]:
    """Yield the rows, and the words, of each value that suggests another unit."""
    yield from _odd_powers(net, table, rows, units)
    for key in rows.columns.intersection(list(_ENERGY_COLUMNS)):
        hours = rows[key] / rows[_ENERGY_COLUMNS[key]]
        is_odd = hours.notna() & ~hours.between(*_BATTERY_HOURS)
        yield is_odd, f"{key} lasts {hours[is_odd].max():.3g} h at full power. Check kWh against MWh, and kW against MW"
    for key in rows.columns:
        most, unit = _RARELY_ABOVE.get((table, key), (None, ""))
        if most is not None and rows[key].dropna().median() > most:
            yield rows[key] > most, f"{key} is up to {rows[key].max():,g}. If that is {unit}, convert it"


def warn_of_magnitudes(net: Net, table: str, rows: pd.DataFrame, source: str, units: Mapping[str, str]) -> None:
    """Warn of the checked rows of a file whose values suggest another unit than the header's, in ``units``."""
    for is_odd, words in _odd_values(net, table, rows, units):
        if is_odd.any():
            logger.warning("%s %s: %s.", source, counted("row", rows.index[is_odd]), words)
