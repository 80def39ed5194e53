"""What a typed cell means: a number, a flag, a keyword, or an element of the net."""

import datetime as dt
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.common.types import Net
from pp_mer.io.tables.sheets import squeezed, tidy

_EMPTY = {"", "-", "–", "—", "nan", "na", "n/a", "none", "null", "never"}
_FLAGS = dict.fromkeys(
    ("true", "yes", "y", "1", "x", "on", "t", "wahr", "ja", "vrai", "oui", "verdadero", "si", "sí"), True
)
_FLAGS |= dict.fromkeys(("false", "no", "n", "0", "off", "f", "falsch", "nein", "faux", "non", "falso"), False)
_GROUPED = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"


class CellError(ValueError):
    """What is wrong with one cell."""


def is_empty(cell: Any) -> bool:
    """Tell whether a cell says nothing."""
    return cell.casefold() in _EMPTY if isinstance(cell, str) else bool(pd.isna(cell))


def _digits(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("−", "-").removeprefix('="').removesuffix('"')
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text).strip()


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks that these cells show beyond doubt."""
    marks = set()
    for text in (re.sub(r"[^\d.,eE+-]", "", _digits(cell)) for cell in cells if isinstance(cell, str)):
        found = re.findall("[.,]", text)
        if found and not re.fullmatch(_GROUPED, text):
            marks.add(found[-1] if found.count(found[-1]) == 1 else ".,".replace(found[-1], ""))
    return marks


def to_number(cell: Any, marks: set[str], unit: str = "") -> float:
    """Read a number. ``marks`` are the decimal marks that the file uses, and ``unit`` may follow the digits."""
    if isinstance(cell, dt.time | dt.timedelta) and unit == "h":
        return (
            cell.total_seconds() / 3600
            if isinstance(cell, dt.timedelta)
            else cell.hour + cell.minute / 60 + cell.second / 3600
        )
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    if not isinstance(cell, str):
        raise CellError(f"{cell} is no number. Format the cell as one")
    text = _digits(cell)
    if unit and text.casefold().endswith(unit):
        text = text[: -len(unit)].strip()
    if unit == "h" and (clock := re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d))?", text)):
        return int(clock[1]) + int(clock[2]) / 60 + int(clock[3] or 0) / 3600
    if re.fullmatch(_GROUPED, text) and len(marks) != 1:
        raise CellError(
            f"{cell!r} could be {text[:-4]}{text[-3:]} or about {text[:-4]}. Write it as {text[:-4]}{text[-3:]} or {text}0"
        )
    mark = next(iter(decimal_marks([text]) or marks or "."))
    whole, _, fraction = text.partition(mark)
    if re.fullmatch(r"[+-]?\d{1,3}([.,]\d{3})+", whole):
        whole = re.sub("[.,]", "", whole)
    if not re.fullmatch(
        r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text := f"{whole}.{fraction}" if mark in text else whole
    ):
        raise CellError(f"{cell!r} is no number. Write digits only; the unit belongs in the header")
    return float(text)


def to_flag(cell: Any) -> bool:
    """Read yes or no."""
    word = str(cell).casefold().removesuffix(".0").removesuffix(",0")
    if word not in _FLAGS:
        raise CellError(f"{cell!r} is neither yes nor no. Write one of these")
    return _FLAGS[word]


def to_keyword(cell: Any, choices: Iterable[str], synonyms: dict[str, str]) -> str:
    """Read one of some keywords, in any letter case."""
    known = {squeezed(word): word for word in choices}
    word = synonyms.get(squeezed(str(cell)), squeezed(str(cell)))
    if word not in known:
        raise CellError(f"{cell!r} is none of {listing(map(repr, known.values()))}. Use one of these")
    return known[word]


def key(cell: Any) -> str:
    """Spell a name or index so that '7', 7.0 and '7,0' are the same, and case and spacing do not count."""
    text = " ".join(unicodedata.normalize("NFKC", str(tidy(cell))).casefold().split())
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", text.removeprefix('="').removesuffix('"'))


class Finder:
    """Finds the elements of one table by index or by name."""

    def __init__(self, net: Net, table: str) -> None:
        self.table, self._labels = table, {str(label): label for label in net[table].index.tolist()}
        self._named = defaultdict(list)
        for label, name in net[table].get("name", pd.Series()).dropna().items():
            self._named[key(name)].append(label)

    def find(self, cell: Any, by: str = "") -> int:
        """Return an element's index. ``by`` is "index" or "name" if the header says which the cell holds."""
        spelt = key(cell)
        digits = (
            re.sub(r"[ ,.'’](?=\d{3}(\D|$))", "", spelt) if re.fullmatch(r"\d{1,3}([ ,.'’]\d{3})+", spelt) else spelt
        )
        index = self._labels.get(str(int(digits))) if by != "name" and digits.isdecimal() else None
        named = self._named.get(spelt, []) if by != "index" else []
        if index is not None and named and index not in named:
            raise CellError(
                f"{cell} is the index of one {self.table} and the name of {self.table} {named[0]}. "
                f"Call the column {self.table}_index or {self.table}_name"
            )
        if index is None and len(named) > 1:
            raise CellError(f"{cell!r} is the name of the rows {listing(named)} of net.{self.table}. Use the index")
        if index is None and not named:
            raise LookupError(
                f"no {self.table} {cell!r} in net.{self.table}, by {by or 'index or name'}. Check the spelling"
            )
        return named[0] if index is None else index


def line_between(net: Net, a: int, b: int) -> int:
    """Find the one line that joins two buses."""
    ends = net.line["from_bus"], net.line["to_bus"]
    lines = net.line.index[((ends[0] == a) & (ends[1] == b)) | ((ends[0] == b) & (ends[1] == a))]
    if len(lines) != 1:
        which = f"the lines {listing(lines)} all join" if len(lines) else "no line joins"
        raise CellError(f"{which} the buses {a} and {b}. Name the line in a column 'line'")
    return int(lines[0])


def to_hours(cells: list[Any]) -> list[float] | None:
    """Read a column of dates and times as hours from the first; None if it holds none."""
    if all(isinstance(cell, dt.datetime) for cell in cells):
        return [(cell - cells[0]).total_seconds() / 3600 for cell in cells]
    if not all(
        re.search(r"\d[-/.]\w+[-/.]\d|\d{1,2} \w{3,} \d{4}|\w{3,} \d{1,2},? \d{4}", str(cell)) for cell in cells
    ):
        return None
    readings = set()
    for day_first in (False, True):
        iso = re.match(r"\d{4}", str(cells[0])) is not None
        times = pd.to_datetime(
            list(map(str, cells)), dayfirst=day_first and not iso, format="mixed", errors="coerce", utc=True
        )
        hours = ((times - times[0]) / pd.Timedelta(hours=1)).tolist()
        if not any(map(math.isnan, hours)) and hours == sorted(hours):
            readings.add(tuple(hours))
    if not readings:
        raise CellError("the times cannot be read as dates in rising order. Write them as 2025-01-31 14:00")
    return list(min(readings, key=lambda hours: hours[-1]))  # the other reading turns a night into a month
