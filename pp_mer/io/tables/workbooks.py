"""A spreadsheet's cells as its user sees them.

calamine reads the values of every format, but not how they are shown: 80 % is 0.8 to it, 007 is 7, and an error is an
empty cell. So .xlsx is read by openpyxl, which tells, and in .ods such cells are looked up in the file's XML.
"""

import datetime as dt
import io
import itertools
import logging
import re
import zipfile
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple
from xml.etree import ElementTree

from pp_mer.common.arguments import within_limit
from pp_mer.errors import InputError
from pp_mer.io.tables.units import UNITS, UnitOfMeasure, spelling

logger = logging.getLogger(__name__)
_ZIP = b"PK\x03\x04"
_OLE = b"\xd0\xcf\x11\xe0"  # .xls, and any workbook with a password
_ODF = "urn:oasis:names:tc:opendocument:xmlns"
_TABLE = f"{{{_ODF}:table:1.0}}"
_OFFICE = f"{{{_ODF}:office:1.0}}"
_TEXT = f"{{{_ODF}:text:1.0}}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"


class Percent(float):
    """A fraction that its cell shows in percent: 0.8 for 80 %."""


class Measured(float):
    """A number that its cell shows with a unit, by its format: 30 for "30 min"."""

    unit: UnitOfMeasure


def _with_unit(value: float, label: str) -> Measured | None:
    """Return a number with the unit that is shown beside it; None if that text is no unit."""
    if spelling(label) not in UNITS:
        return None
    measured = Measured(value)
    measured.unit = UNITS[spelling(label)]
    return measured


class Merged(NamedTuple):
    """Merged cells, by their rows and columns from 0."""

    rows: range
    columns: range


class Workbook:
    """Any workbook, by its values alone."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    @cached_property
    def _values(self) -> Any:
        from python_calamine import CalamineWorkbook

        return CalamineWorkbook.from_filelike(io.BytesIO(self._data))

    def sheet_names(self) -> list[str]:
        """List the sheets."""
        return self._values.sheet_names

    def rows(self, name: str) -> Iterator[list[Any]]:
        """Yield a sheet's rows from the very first, empty ones too."""
        sheet = self._values.get_sheet_by_name(name)
        within_limit("cells in a table file", sheet.height * sheet.width)
        yield from sheet.to_python(skip_empty_area=False)

    def merged(self, name: str) -> list[Merged]:
        """List a sheet's merged cells."""
        corners = self._values.get_sheet_by_name(name).merged_cell_ranges or []
        return [Merged(range(top, bottom + 1), range(left, right + 1)) for (top, left), (bottom, right) in corners]


def _as_shown(cell: Any, formula: Any) -> Any:
    """Return an openpyxl cell's value, with what its format adds to the meaning."""
    value = cell.value
    if value is None:
        # A formula that was never calculated stays its text, so that it cannot pass for an empty cell.
        return None if cell.data_type == "str" else formula
    if isinstance(value, str | bool):
        return value
    shown = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")  # without the format's literal text
    if isinstance(value, dt.time) and "AM/PM" in shown.upper():
        return value.strftime("%I:%M ") + ("AM" if value.hour < 12 else "PM")
    if isinstance(value, int | float) and "%" in shown:
        return Percent(value)
    if isinstance(value, int | float) and re.fullmatch("00+", shown) and value % 1 == 0:
        return str(int(value)).zfill(len(shown))
    if isinstance(value, int | float):
        literals = re.findall(r'"([^"]*)"|\\(.)', (cell.number_format or "").split(";")[0])
        scaling = re.search(r"[0#](,+)[^0#]*$", shown.split(";")[0])  # each comma after the digits divides by 1000
        measured = _with_unit(value / 1000 ** len(scaling[1] if scaling else ""), "".join(map("".join, literals)))
        return value if measured is None else measured
    return value


class _Xlsx(Workbook):
    def __init__(self, data: bytes) -> None:
        import openpyxl

        super().__init__(data)
        self._results = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        self._formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)

    def sheet_names(self) -> list[str]:
        return [sheet.title for sheet in self._results.worksheets]

    def rows(self, name: str) -> Iterator[list[Any]]:
        results = self._results[name]
        formulas = self._formulas[name]
        results.reset_dimensions()  # some programs state a wrong size
        formulas.reset_dimensions()
        for cells, texts in zip(results.iter_rows(), formulas.iter_rows(values_only=True)):
            yield [_as_shown(cell, text) for cell, text in zip(cells, texts)]


def _repeats(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _ods_cells(table: ElementTree.Element) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Yield the row, the column and the XML of each cell that has content."""
    top = 0
    width = 0
    for row in table.iter(f"{_TABLE}table-row"):
        rows = range(top, top + _repeats(row, "rows-repeated"))
        left = 0
        for cell in row:
            columns = range(left, left + _repeats(cell, "columns-repeated"))
            if len(cell):
                width = max(width, columns.stop)
                within_limit("cells in a table file", rows.stop * width)
                yield from ((*place, cell) for place in itertools.product(rows, columns))
            left = columns.stop
        top = rows.stop


class _Ods(Workbook):
    def __init__(self, data: bytes, content: bytes) -> None:
        super().__init__(data)
        self._shown: dict[str, dict[tuple[int, int], Any]] = {}
        self._merged: dict[str, list[Merged]] = {}
        for table in ElementTree.fromstring(content).iter(f"{_TABLE}table"):
            self._look_up(table.get(f"{_TABLE}name", ""), table)

    def _look_up(self, name: str, table: ElementTree.Element) -> None:
        shown = self._shown.setdefault(name, {})
        merged = self._merged.setdefault(name, [])
        for row, column, cell in _ods_cells(table):
            kind = cell.get(f"{_CALC}value-type") or cell.get(f"{_OFFICE}value-type")
            text = cell.findtext(f"{_TEXT}p", "")
            if kind == "percentage":
                shown[row, column] = Percent(cell.attrib[f"{_OFFICE}value"])
            elif kind in ("error", "time") or re.fullmatch(r"0\d+", text):
                shown[row, column] = text
            elif kind == "float":
                measured = _with_unit(float(cell.attrib[f"{_OFFICE}value"]), re.sub(r"[-+\d.,\s]", "", text))
                if measured is not None:
                    shown[row, column] = measured
            rows = range(row, row + _repeats(cell, "rows-spanned"))
            columns = range(column, column + _repeats(cell, "columns-spanned"))
            if len(rows) * len(columns) > 1:
                merged.append(Merged(rows, columns))

    def rows(self, name: str) -> Iterator[list[Any]]:
        shown = self._shown[name]
        for row, cells in enumerate(super().rows(name)):
            yield [shown.get((row, column), cell) for column, cell in enumerate(cells)]

    def merged(self, name: str) -> list[Merged]:
        return self._merged[name]


def open_workbook(data: bytes, source: str) -> Workbook | None:
    """Open a file's bytes as a workbook, whatever its name ends in; None if they are text."""
    if data.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(data))
        parts = archive.namelist()
        if "content.xml" in parts:
            within_limit("MB in a table file", archive.getinfo("content.xml").file_size / 1e6)
            return _Ods(data, archive.read("content.xml"))
        if not any(part.startswith("xl/") for part in parts):
            raise InputError(f"{source} is no spreadsheet that pp_mer knows. Save it as .xlsx, .ods or CSV.")
        if "xl/workbook.bin" not in parts:
            return _Xlsx(data)
    elif not data.startswith(_OLE):
        return None
    logger.warning(
        "%s: in this file format, a cell with an error counts as empty, and 80 %% as 0.8. If it has any, save it as .xlsx.",
        source,
    )
    return Workbook(data)
