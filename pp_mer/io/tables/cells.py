"""What a typed cell means: a number, a flag, a keyword, or an element of the net."""

import datetime as dt
import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.common.types import Net
from pp_mer.io.tables.sheets import squeezed, tidy
from pp_mer.io.tables.times import clock_hours, is_time_of_day
from pp_mer.io.tables.units import CURRENCY, UNITS, spelling
from pp_mer.io.tables.workbooks import Measured, Percent

_MOST_HINTS = 5
_EMPTY = {"", "-", "–", "—", "nan", "na", "n/a", "none", "null"}
CHECK_MARKS = ("✓", "✔", "✔\ufe0f", "√", "☑", "☑\ufe0f", "✅")
TICKS = (*CHECK_MARKS, "x", "×", "☒", "•", "●")
_YES = ("true", "yes", "y", "1", "on", "t", "wahr", "ja", "vrai", "oui", "verdadero", "si", "sí", *TICKS)
_NO = ("false", "no", "n", "0", "off", "f", "falsch", "nein", "faux", "non", "falso", "☐", "✗", "✘", "❌")
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.250
_THOUSANDS = re.compile(r"[+-]?\d{1,3}([.,]\d{3})+|[+-]?\d{1,2}(,\d\d)+,\d{3}")  # the second as in India
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_CURRENCY_AROUND = re.compile(rf"^({CURRENCY})\s*|([.,][-–])?\s*({CURRENCY})?$", re.IGNORECASE)  # also "500,- €"


class CellError(ValueError):
    """What is wrong with one cell."""


def is_empty(cell: Any) -> bool:
    """Tell whether a cell says nothing."""
    return cell.casefold() in _EMPTY if isinstance(cell, str) else pd.isna(cell) is True


def _digits(text: str) -> str:
    """Undo typography: a minus sign, spaces or apostrophes between thousands, and the ``="…"`` that guards a text."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").removeprefix('="').removesuffix('"')
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text).strip()


def _bare_number(text: str) -> str:
    """Return the first number in a text, without the unit or currency around it."""
    number = re.search(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?", _digits(text))
    return number[0] if number else ""


def ambiguous_mark(cell: Any) -> str | None:
    """Return the mark of a number such as ``1.250``, where it may start the decimals or separate thousands."""
    number = _bare_number(cell) if isinstance(cell, str) else ""
    return number[-4] if _TWO_READINGS.fullmatch(number) else None


def both_readings(cell: str) -> str:
    """Name the two readings of a number such as ``1.250``, and how to write each."""
    number = _bare_number(cell)
    thousands = number[:-4] + number[-3:]
    return f"{cell!r} could be {thousands} or about {number[:-4]}. Write it as {thousands} or {number}0"


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """Return the decimal marks that these cells show beyond doubt."""
    marks = set()
    for text in {cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)}:
        number = _bare_number(text)
        found = re.findall("[.,]", number)
        if not found or _TWO_READINGS.fullmatch(number):
            continue
        last = found[-1]
        other = "," if last == "." else "."
        marks.add(last if found.count(last) == 1 else other)  # a mark that repeats separates thousands
    return marks


def _without_unit(text: str, unit: str) -> str:
    """Take off the header's unit, if the cell repeats it."""
    if unit == "money" or unit.startswith("/"):
        return _CURRENCY_AROUND.sub("", text)
    if typed := re.fullmatch(r"(.*[\d.,])\s*([^\d\s.,]+)\.?", text):
        stated = UNITS.get(spelling(typed[2]))
        if stated is not None and stated.symbol == unit:
            return typed[1]
    return text


def _parse(cell: str, marks: set[str], unit: str) -> float:
    text = _without_unit(_digits(cell), unit)
    if _TWO_READINGS.fullmatch(text) and len(marks) != 1:
        raise CellError(both_readings(cell))
    mark = min(decimal_marks([text]) or marks or ".")
    whole, has_mark, fraction = text.partition(mark)
    if _THOUSANDS.fullmatch(whole):
        whole = re.sub("[.,]", "", whole)
    text = f"{whole}.{fraction}" if has_mark else whole
    if not _PLAIN.fullmatch(text):
        raise CellError(f"{cell!r} is no number. Write digits only; the unit belongs in the header")
    return float(text)


def to_number(cell: Any, marks: set[str], unit: str = "") -> float:
    """Read a number in the header's ``unit``. ``marks`` are the decimal marks that the file uses."""
    if isinstance(cell, Percent):
        if unit not in ("%", "ratio"):
            raise CellError(f"the cell shows {100 * cell:g} %, which does not fit the column. Format it as a number")
        return 100 * cell if unit == "%" else float(cell)
    if isinstance(cell, Measured) and (wanted := UNITS.get(spelling(unit))) is not None:
        if wanted.kind != cell.unit.kind:
            raise CellError(
                f"the cell shows {cell:g} {cell.unit.symbol}, which is no {wanted.kind}. Format it as a number"
            )
        return cell * cell.unit.factor / wanted.factor
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    if unit == "h" and is_time_of_day(cell):
        raise CellError(f"{cell} is a date or a time of day, but the start is unknown. Give the hours since the damage")
    if unit == "h" and (hours := clock_hours(cell)) is not None:
        return hours
    if not isinstance(cell, str):
        raise CellError(f"{cell} is no number. Format the cell as one")
    if unit == "ratio" and cell.endswith("%"):
        return _parse(cell, marks, "%") / 100
    return _parse(cell, marks, unit)


def to_flag(cell: Any) -> bool:
    """Read yes or no."""
    word = str(cell).casefold().removesuffix(".0").removesuffix(",0")
    if word not in (*_YES, *_NO):
        raise CellError(f"{cell!r} is neither yes nor no. Write one of these")
    return word in _YES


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


def _without_zeros(spelt: str) -> str:
    """Drop a number's leading zeros, as a spreadsheet does unasked."""
    return re.sub(r"^0+(?=\d+$)", "", spelt)


class Finder:
    """Finds the elements of one table by index or by name."""

    def __init__(self, net: Net, table: str) -> None:
        self.table = table
        frame = net.get(table, pd.DataFrame())
        self._labels = {str(label): label for label in frame.index.tolist()}
        self._names = frame.get("name", pd.Series()).dropna()
        self._hints_left = _MOST_HINTS
        self._named = defaultdict(list)
        self._named_but_for_zeros = defaultdict(list)
        for label, name in self._names.items():
            self._named[key(name)].append(label)
            self._named_but_for_zeros[_without_zeros(key(name))].append(label)

    def _by_index(self, spelt: str) -> int | None:
        if re.fullmatch(r"\d{1,3}([ ,.'’]\d{3})+", spelt):
            spelt = re.sub(r"\D", "", spelt)
        return self._labels.get(_without_zeros(spelt))

    def _as_printed(self, spelt: str) -> int | None:
        """Find an element that is written as in a report, 'bus Mill Road [12]', if its name and index agree."""
        if not (parts := re.fullmatch(r"(.+) \[(\d+)\]", spelt)):
            return None
        name, index = parts[1], self._labels.get(parts[2])
        named = [*self._named.get(name, []), *self._named.get(name.removeprefix(f"{self.table} "), [])]
        return index if index in named else None

    def _hint(self, spelt: str) -> str:
        """Name the elements whose names are most like one that was not found."""
        # Each search goes through all names, and a table may have thousands of wrong cells.
        self._hints_left -= 1
        is_sought = self._hints_left >= 0 and not spelt.isdigit()
        alike = difflib.get_close_matches(spelt, self._named, cutoff=0.8) if is_sought else []
        names = [repr(str(self._names[self._named[each][0]])) for each in alike]
        return f"; the net has {listing(names)}" if names else ""

    def knows(self, cell: Any) -> bool:
        """Tell whether a cell is the very name or index of an element."""
        return key(cell) in self._named or key(cell) in self._labels

    def find(self, cell: Any, by: str = "", column: str | None = None) -> int:
        """Return an element's index. ``by`` is "index" or "name" if the header of its ``column`` says which it holds."""
        column = column or self.table
        spelt = key(cell)
        short = _without_zeros(spelt)
        if not by and spelt != short and spelt in self._named:
            by = "name"  # nobody pads an index with zeros into another element's very name
        index = None if by == "name" else self._by_index(spelt)
        named = [] if by == "index" else self._named.get(spelt) or self._named_but_for_zeros.get(short, [])
        if index is not None and named and index not in named:
            zeros = "" if spelt in self._named else ", but for leading zeros,"
            raise CellError(
                f"{cell} is the index of one {self.table} and{zeros} the name of {self.table} {named[0]}. "
                f"Call the column {column}_index or {column}_name"
            )
        if index is not None:
            return index
        if len(named) > 1:
            raise CellError(f"{cell!r} is the name of the rows {listing(named)} of net.{self.table}. Use the index")
        if named:
            return named[0]
        if (index := self._as_printed(spelt)) is not None:
            return index
        if isinstance(cell, dt.datetime):
            raise CellError(f"the spreadsheet has turned a name into the date {cell.date()}. Format the column as text")
        hint = "" if by == "index" else self._hint(spelt)
        raise LookupError(
            f"no {self.table} {cell!r} in net.{self.table}, by {by or 'index or name'}. Check the spelling{hint}"
        )


def line_between(net: Net, a: int, b: int) -> int:
    """Find the one line that joins two buses."""
    start = net.line["from_bus"]
    end = net.line["to_bus"]
    lines = net.line.index[((start == a) & (end == b)) | ((start == b) & (end == a))]
    if len(lines) != 1:
        which = f"the lines {listing(lines)} all join" if len(lines) else "no line joins"
        raise CellError(f"{which} the buses {a} and {b}. Name the line in a column 'line'")
    return int(lines[0])
