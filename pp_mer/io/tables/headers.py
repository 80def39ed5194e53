"""What a column's header means: which column of a table, and in which unit."""

import difflib
from functools import cache
from typing import NamedTuple

from pp_mer.io.tables.sheets import squeezed
from pp_mer.tables.schema import REQUIRED, TABLES, Column
from pp_mer.tables.schema.plans import STEP_COLUMNS

# By the suffix of a column's name: the units that a header may state instead, with their factors.
_UNITS = {
    "_km_per_h": {"kmperh": 1.0, "kmh": 1.0, "kph": 1.0, "mph": 1.609344},
    "_mw": {"mw": 1.0, "kw": 1e-3, "w": 1e-6},
    "_mvar": {"mvar": 1.0, "kvar": 1e-3},
    "_mva": {"mva": 1.0, "kva": 1e-3},
    "_mwh": {"mwh": 1.0, "kwh": 1e-3},
    "_km": {"km": 1.0, "m": 1e-3, "ft": 0.0003048, "mi": 1.609344, "miles": 1.609344},
    "_h": {"h": 1.0, "hours": 1.0, "hr": 1.0, "hrs": 1.0, "min": 1 / 60, "minutes": 1 / 60},
    "_percent": {"percent": 1.0, "pct": 1.0, "": 1.0},
}
# Other words for a column's name, without its unit.
_STEMS = {
    "bus": ("node", "busbar"),
    "line": ("branch",),
    "frombus": ("from", "fromnode"),
    "tobus": ("to", "tonode"),
    "fromnode": ("from", "frombus"),
    "tonode": ("to", "tobus"),
    "p": ("power", "load", "demand", ""),
    "maxp": ("p", "power", "rating", ""),
    "maxq": ("q",),
    "maxe": ("e", "energy", "capacity", ""),
    "unitp": ("p", "power", "maxp"),
    "unite": ("e", "energy", "maxe"),
    "maxunits": ("units",),
    "unitcost": ("cost",),
    "weight": ("priority",),
    "type": ("kind",),
    "length": ("distance", ""),
    "repair": ("duration", "repairduration"),
    "repaired": ("repairedat", "repairedafter"),
}
_ENDS = {"from_bus": Column("int64", "", refers="bus"), "to_bus": Column("int64", "", refers="bus")}
_ROAD = {key: TABLES["road_edge"][key] for key in TABLES["road_edge"] if key != "wkt"}
IMPORTED = ("critical_load", "damage", "mer", "mer_station", "crew", "travel_time", "candidate_gen", "mer_depot")
COLUMNS = {name: TABLES[name] for name in (*IMPORTED, "mer_type", "power_profile", "operating_state", "fault")} | {
    "road_edge": _ROAD
}
COLUMNS |= {name: TABLES[name] | _ENDS for name in ("damage", "fault")}
COLUMNS["plan"] = STEP_COLUMNS


class Meaning(NamedTuple):
    """A header's column."""

    column: str
    factor: float = 1.0
    unit: str = ""
    by: str = ""  # "index" or "name", if the header says how it names elements


@cache
def _spellings(table: str) -> dict[str, Meaning]:
    exact, other = dict[str, Meaning](), dict[str, Meaning]()
    for key, column in COLUMNS[table].items():
        suffix = next((s for s in _UNITS if key.endswith(s) and "cost_per" not in key), "")
        stem = squeezed(key.removesuffix(suffix) if suffix else key)
        for word in (stem, *_STEMS.get(stem, ())):
            for unit, factor in _UNITS.get(suffix, {"": 1.0}).items():
                shown = "%" if suffix == "_percent" else unit
                for tail, by in (
                    {"": "", "id": "", "index": "index", "name": "name"}.items() if column.refers else (("", ""),)
                ):
                    for joint in ("", "in") if unit else ("",):
                        (exact if word == stem else other)[word + joint + unit + tail] = Meaning(key, factor, shown, by)
    return {key: meaning for key, meaning in (other | exact).items() if key not in ("", "w", "m")}


def meaning(table: str, header: str) -> Meaning | None:
    """Read a header, in any letter case and with any punctuation."""
    return _spellings(table).get(squeezed(header))


def lacking(table: str, columns: set[str]) -> list[str]:
    """List the required columns that are not among these. Two buses can stand for a line."""
    needed = [key for key, column in COLUMNS[table].items() if column.default is REQUIRED]
    if table == "damage" and not columns & {"trafo", "ext_grid"}:
        needed.append("line")
    if table in ("damage", "fault"):
        needed = [key for key in needed if key not in _ENDS and (key != "line" or not set(_ENDS) <= columns)]
    return [key for key in needed if key not in columns and (table, key) != ("power_profile", "element_type")]


def near_miss(table: str, header: str, absent: set[str]) -> str | None:
    """Name the absent column that an unknown header seems to mean: misspelt, or without its unit."""
    word = squeezed(header)
    options = {
        key: found for key, found in _spellings(table).items() if found.column in absent and found.column != "name"
    }
    for key, found in options.items():
        if found.unit and word in (key.removesuffix(found.unit), key.removesuffix(found.unit) + "time") and word:
            return found.column
    close = difflib.get_close_matches(word, options, n=1, cutoff=0.82)
    return options[close[0]].column if close else None
