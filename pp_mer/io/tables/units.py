"""The units that a header or a cell may state, and the kind of quantity that each column holds."""

import re
import unicodedata
from typing import NamedTuple

from pp_mer.tables.schema import Column


class UnitOfMeasure(NamedTuple):
    """A unit, with the factor that turns it into pp_mer's own unit of that kind."""

    kind: str
    symbol: str
    factor: float


def _spelt(kind: str, factor: float, symbol: str, *others: str) -> dict[str, UnitOfMeasure]:
    return dict.fromkeys((symbol.casefold().replace("/", "per"), *others), UnitOfMeasure(kind, symbol, factor))


UNITS = {
    **_spelt("power", 1.0, "MW", "megawatt", "megawatts"),
    **_spelt("power", 1e-3, "kW", "kwe", "kilowatt", "kilowatts"),
    **_spelt("power", 1e-6, "W", "watt", "watts"),
    **_spelt("reactive power", 1.0, "Mvar"),
    **_spelt("reactive power", 1e-3, "kvar"),
    **_spelt("apparent power", 1.0, "MVA"),
    **_spelt("apparent power", 1e-3, "kVA"),
    **_spelt("energy", 1.0, "MWh"),
    **_spelt("energy", 1e-3, "kWh"),
    **_spelt("length", 1.0, "km"),
    **_spelt("length", 1e-3, "m", "metres", "meters"),
    **_spelt("length", 0.0003048, "ft", "feet"),
    **_spelt("length", 1.609344, "mi", "miles"),
    **_spelt("time", 1.0, "h", "hr", "hrs", "hour", "hours", "hhmm", "hmm"),
    **_spelt("time", 1 / 60, "min", "mins", "minutes"),
    **_spelt("time", 1 / 3600, "sec", "seconds"),
    **_spelt("time", 24.0, "days", "day"),
    **_spelt("speed", 1.0, "km/h", "kmh", "kph"),
    **_spelt("speed", 1.609344, "mph"),
    **_spelt("speed", 3.6, "m/s", "mps"),
    **_spelt("speed", 1.852, "kt", "kts", "knots"),
    **_spelt("cost of energy", 1.0, "/MWh"),
    **_spelt("cost of energy", 1e3, "/kWh"),
    **_spelt("cost of time", 1.0, "/h", "perhour"),
    **_spelt("percent", 1.0, "%", "percent", "pct"),
}
# The ending of a column's name states its kind. Of two endings that fit, the first counts.
_KIND_OF_ENDING = {
    "_km_per_h": "speed",
    "_m_per_s": "speed",
    "_per_mwh": "cost of energy",
    "_per_h": "cost of time",
    "_mw": "power",
    "_mvar": "reactive power",
    "_mva": "apparent power",
    "_mwh": "energy",
    "_km": "length",
    "_h": "time",
    "_percent": "percent",
}
CURRENCY = r"us\$|[$€£¥₹]|euros?|dollars?|eur|usd|gbp|chf|cad|aud|nzd|sek|nok|dkk|pln|czk|jpy|cny|inr|brl|zar|mxn"
_SCALES = dict.fromkeys(("k", "t", "thousand"), 1e3) | dict.fromkeys(("m", "mn", "mio", "million"), 1e6)
_SCALE = "|".join(_SCALES)
_MONEY = re.compile(rf"(?<![a-z])(?:in )?(?:({_SCALE})s?[ .]*)?(?:{CURRENCY})(?: ?({_SCALE})s?)?(?![a-z])")
_UNIT_AT_END = re.compile(r"(.*?)(?:[(\[]([^()\[\]]*)[)\]]|(?:[\s_,]+|^)([^\s_,]+))\s*", re.DOTALL)


def spelling(text: str) -> str:
    """Reduce a header or a unit to letters and digits. The signs that carry meaning become words."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("%", "percent").replace("/", "per")
    return re.sub(r"[\W_]", "", text)


def is_money(key: str) -> bool:
    """Tell by its name whether a column holds money."""
    return "cost" in key or key.startswith("rent_")


def stem_and_kind(key: str, column: Column) -> tuple[str, str]:
    """Split a column's name into what it measures and the kind of quantity. What is no quantity has the kind ''."""
    for ending, kind in _KIND_OF_ENDING.items():
        if key.endswith(ending):
            return spelling(key.removesuffix(ending)), kind
    if column.dtype != "float64" or key == "max_units":
        return spelling(key), ""
    return spelling(key), "money" if is_money(key) else "ratio"


def split_unit(header: str) -> tuple[str, UnitOfMeasure | None]:
    """Split ``School (kW)`` or ``School_kW`` into the words and the unit. With no known unit, the words are all."""
    header = unicodedata.normalize("NFKC", header)
    if parts := _UNIT_AT_END.fullmatch(header):
        unit = UNITS.get(spelling(parts[2] or parts[3] or ""))
        if unit is not None:
            return parts[1].strip(" _,"), unit
    return header, None


def split_currency(header: str) -> tuple[str, float | None]:
    """Take the currency out of a header. Return the rest, and the scale: 1000 for ``k€``, None with no currency."""
    text = unicodedata.normalize("NFKC", header).casefold()
    money = _MONEY.search(text)
    if money is None:
        return text, None
    return text[: money.start()] + text[money.end() :], _SCALES.get(money[1] or money[2], 1.0)
