"""What a column's header means: which column of a table, and in which unit."""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from pp_mer.io.tables.units import UNITS, is_money, spelling, split_currency, stem_and_kind
from pp_mer.tables.schema import REQUIRED, TABLES, Column
from pp_mer.tables.schema.plans import STEP_COLUMNS
from pp_mer.tables.schema.records import WIND_COLUMNS

IMPORTED = (
    "critical_load",
    "damage",
    "mer",
    "mer_type",
    "mer_station",
    "crew",
    "travel_time",
    "candidate_gen",
    "mer_depot",
    "power_profile",
    "operating_state",
    "fault",
    "observed_outage",
)
LINE_ENDS = {"from_bus": Column("int64", "", refers="bus"), "to_bus": Column("int64", "", refers="bus")}
COLUMNS = {name: TABLES[name] for name in IMPORTED}
COLUMNS["damage"] = TABLES["damage"] | LINE_ENDS
COLUMNS["fault"] = TABLES["fault"] | LINE_ENDS
COLUMNS["road_edge"] = {key: column for key, column in TABLES["road_edge"].items() if key != "wkt"}
COLUMNS["plan"] = STEP_COLUMNS
COLUMNS |= {name: TABLES[name] for name in ("past_storm", "ticket")}
COLUMNS["storm_class"] = TABLES["storm_class"] | {
    key: Column("object", "", None) for key in ("track", "track_id", "flood", "flood_unit")
}
COLUMNS["measure"] = TABLES["measure"] | {key: Column("object", "", None) for key in ("lines", "switches")}

# Other words for a column's name, without its unit. With "", the unit alone is enough.
_RATING = (
    "p",
    "power",
    "maxp",
    "pmax",
    "maxpower",
    "ratedpower",
    "activepower",
    "rating",
    "capacity",
    "size",
    "output",
)
_CAPACITY = ("e", "energy", "maxe", "emax", "capacity", "energycapacity", "batterycapacity", "battery", "storage")
_SYNONYMS = {
    "name": ("label", "facility", "model", "unitname", "crew", "crewname"),
    "bus": ("node", "busbar"),
    "line": ("branch",),
    "trafo": ("transformer",),
    "extgrid": ("grid", "externalgrid", "gridconnection"),
    "frombus": ("from", "fromnode"),
    "tobus": ("to", "tonode"),
    "fromnode": ("from", "frombus"),
    "tonode": ("to", "tobus"),
    "p": ("power", "activepower", "load", "demand", "peakload", "peakdemand", "criticalload", "setpoint", ""),
    "maxp": (*_RATING, ""),
    "unitp": (*_RATING, "unitpower"),
    "maxq": ("q", "qmax", "reactivepower"),
    "sn": ("s", "rating", "apparentpower", "capacity", "size", ""),
    "maxe": (*_CAPACITY, ""),
    "unite": (*_CAPACITY, "unitenergy"),
    "soc": ("stateofcharge", "charge"),
    "maxunits": ("units", "unitsavailable", "availableunits", "quantity", "stock"),
    "cost": ("price", "capex", "investment"),
    "unitcost": ("cost", "price", "unitprice", "costperunit", "priceperunit", "capex"),
    "costperyear": ("annualcost", "yearlycost", "annualcostperyear", "priceperyear", "rentperyear", "annualrent"),
    "runningcost": ("cost", "fuelcost", "operatingcost", "variablecost"),
    "type": ("kind", "technology", "unittype"),
    "inservice": ("active", "enabled"),
    "length": ("distance", ""),
    "time": ("traveltime", "drivingtime", "drivetime", ""),
    "connect": ("connecttime", "connectiontime", "setuptime"),
    "available": ("availableafter", "availablefrom", "availableat"),
    "failed": ("failedat", "failedafter", "failuretime"),
    "repair": ("duration", "repairduration", "repairtime", "timetorepair"),
    "repaired": ("repairedat", "repairedafter", "restored", "restoredat", "restoredafter", "backafter"),
    "storm": ("name", "stormname", "event", "hurricane"),
    "wind": ("windspeed", "peakwind", "maxwind", "sustainedwind"),
    "gust": ("gusts", "windgust", "peakgust", "maxgust"),
    "track": ("trackfile",),
    "damages": ("damage", "breaks", "faults"),
    "peakshareout": ("peakshare", "shareout", "peakout"),
    "customers": ("customersserved", "totalcustomers"),
    "customersout": ("out", "customers", "customersaffected", "customerswithoutpower", "customersinterrupted"),
    "onsite": ("timeonsite", "onsitetime", "work", "worktime", "repair", "repairtime"),
    "kind": ("type",),
    "lines": ("line", "branches"),
    "switches": ("switch",),
    "lifeyears": ("life", "lifetime", "lifetimeyears", "lifeyr", "servicelife", "servicelifeyears"),
    "capitalcost": ("purchaseprice",),
    "rentperday": ("dailyrent", "dayrate"),
    "lead": ("leadtime",),
    "peryear": ("stormsperyear", "rateperyear", "rate", "yearlyrate", "annualrate", "frequency"),
    "returnperiodyears": ("returnperiod", "returnperiodyr"),
}
# What may follow the name of a column that holds elements, and what that says of its cells.
_NAMED_BY = {"": "", "id": "", "no": "", "nr": "", "number": "", "index": "index", "name": "name"}
_REMARK = re.compile(
    r"[(\[] *(y(es)? ?/ ?no?|true ?/ ?false|1 ?/ ?0|0 ?/ ?1|x|optional|required|units|count|pcs) *[)\]]"
)
_PER_YEAR = re.compile(r"(per(year|yr|annum|a$)|(?<=cost)pa$)+")


class Meaning(NamedTuple):
    """A header's column."""

    column: str
    factor: float = 1.0
    unit: str = ""  # its symbol, or "money" or "ratio"
    by: str = ""  # "index" or "name", if the header says how it names elements
    is_synonym: bool = False


def stems(table: str, key: str) -> tuple[str, ...]:
    """Return the words for a column without its unit, its own name first."""
    stem, _ = stem_and_kind(key, COLUMNS[table][key])
    return (stem, *_SYNONYMS.get(stem, ()))


def _unit_endings(kind: str) -> Iterator[tuple[str, str, float]]:
    """Yield each way to state the unit of this kind of quantity, with its symbol and factor."""
    for ending, unit in UNITS.items():
        if unit.kind == kind:
            yield ending, unit.symbol, unit.factor
        elif (kind, unit.kind) == ("ratio", "percent"):
            yield ending, "%", 0.01
    if kind == "percent":
        yield "", "%", 1.0
    elif kind in ("", "money", "ratio"):
        yield "", kind, 1.0


def _column_spellings(table: str, key: str) -> Iterator[tuple[str, Meaning]]:
    column = COLUMNS[table][key]
    _, kind = stem_and_kind(key, column)
    own_unit = UNITS["mpers"].factor if key.endswith("_m_per_s") else 1.0  # other speeds are in km/h
    for rank, stem in enumerate(stems(table, key)):
        plain = Meaning(key, is_synonym=rank > 0)
        if column.refers or (table == "plan" and key in ("element", "crew")):
            yield from ((stem + ending, plain._replace(by=by)) for ending, by in _NAMED_BY.items())
            continue
        for ending, symbol, factor in _unit_endings(kind):
            known = plain._replace(factor=factor / own_unit, unit=symbol)
            yield stem + ending, known
            if len(ending) > 1 and stem:
                yield ending + stem, known  # "kW rating"
            if ending:
                yield f"{stem}in{ending}", known


@cache
def spellings(table: str) -> dict[str, Meaning]:
    """Return every header that the table knows, in the form of :func:`units.spelling`."""
    pairs = [pair for key in COLUMNS[table] for pair in _column_spellings(table, key)]
    synonyms = {text: known for text, known in pairs if known.is_synonym and len(text) > 1}
    own_names = {text: known for text, known in pairs if not known.is_synonym}
    return synonyms | own_names


def meaning(table: str, header: str) -> Meaning | None:
    """Read a header, in any letter case and with any punctuation."""
    text, scale = split_currency(header)
    text = _PER_YEAR.sub("peryear", spelling(_REMARK.sub("", text)))
    known = spellings(table).get(text)
    if known is None or scale is None:
        return known
    in_money = is_money(known.column) and table != "mer"  # a MER's costs are in weighted MWh
    return known._replace(factor=known.factor * scale) if in_money else None


def meanings(table: str, header: list[str]) -> dict[int, Meaning]:
    """Return what the known cells of a header mean, by their position."""
    found = {position: meaning(table, cell) for position, cell in enumerate(header)}
    return {position: known for position, known in found.items() if known}


def lacking(table: str, columns: set[str]) -> list[str]:
    """List the required columns that are not among these. Two buses can stand for a line."""
    needed = [key for key, column in COLUMNS[table].items() if column.default is REQUIRED]
    if table == "power_profile":
        needed.remove("element_type")
    if table in ("damage", "fault"):
        needed = [key for key in needed if key not in ("line", *LINE_ENDS)]
        if not (columns & {"line", "trafo", "ext_grid"} or columns >= set(LINE_ENDS)):
            needed.append("line")
    if table == "past_storm" and not columns & set(WIND_COLUMNS):
        needed.append("wind_m_per_s")
    if table == "storm_class" and not columns & {"per_year", "return_period_years"}:
        needed.append("per_year")
    if table == "storm_class" and not columns & {"wind_m_per_s", "track", "flood"}:
        needed.append("wind_m_per_s")
    if table == "measure" and not columns & {"cost", "cost_per_year"}:
        needed.append("cost")
    return [key for key in needed if key not in columns]
