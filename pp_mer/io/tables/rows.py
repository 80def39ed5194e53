"""A sheet that has a row for each row of a table, read into that table's columns and units."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, listing
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.io.tables import cells as parse
from pp_mer.io.tables.ambiguous_cells import check_numbers, file_marks, flags_by_custom, with_colons, with_whole_counts
from pp_mer.io.tables.headers import COLUMNS, LINE_ENDS, Meaning, lacking
from pp_mer.io.tables.matching import match_header
from pp_mer.io.tables.sheets import Sheet
from pp_mer.tables.schema import REQUIRED

T = TypeVar("T")
logger = logging.getLogger(__name__)
_MER_TYPE_SYNONYMS = {
    **dict.fromkeys(("gen", "genset", "diesel", "dieselgenerator", "mobilegenerator", "meg"), "generator"),
    **dict.fromkeys(("battery", "batterystorage", "mobilestorage", "bess", "mess", "mes"), "storage"),
    **dict.fromkeys(("evfleet", "evs", "electricvehicle"), "ev"),
}
_MEASURE_SYNONYMS = {
    **dict.fromkeys(("undergrounding", "bury", "burying"), "underground"),
    **dict.fromkeys(("trimming", "treetrimming"), "trim"),
    **{"hardening": "harden", "remoteswitches": "remoteswitch", "crews": "crew"},
}
_KEYWORD_SYNONYMS = {"type": _MER_TYPE_SYNONYMS, "kind": _MEASURE_SYNONYMS}
# In these columns, an empty cell stands for no bound.
_WORDS_FOR_EMPTY = {
    "repaired_h": ("never",),
    "repair_h": ("never",),
    "fuel_mwh": ("unlimited",),
    "max_units": ("unlimited", "any"),
}
_MOST_PROBLEMS = 8  # rows that one error lists
_LARGEST = 1e15  # whole numbers above this are no longer exact


def in_own_unit(known: Meaning, cell: Any, marks: set[str]) -> float:
    """Read a number under a header, and convert it to the unit of the header's column."""
    converted = parse.to_number(cell, marks, known.unit) * known.factor
    if abs(converted) > _LARGEST:
        raise parse.CellError(f"{cell!r} is too large. Correct it")
    return float(f"{converted:.15g}")  # so that 60 kW is 0.06 MW exactly


class _CellReader:
    """Turns cells into the values of one table."""

    def __init__(self, net: Net, table: str, decimal_marks: set[str]) -> None:
        self.net = net
        self.table = table
        self.decimal_marks = decimal_marks
        self.junctions: dict[str, int] = {}  # the road nodes that are no buses
        self._finders: dict[str, parse.Finder] = {}

    def find(self, element_type: str, cell: Any, known: Meaning) -> int:
        """Return the index of the element that a cell names."""
        if element_type not in self._finders:
            self._finders[element_type] = parse.Finder(self.net, element_type)
        return self._finders[element_type].find(cell, known.by, known.column)

    def _road_node(self, cell: Any, known: Meaning) -> int:
        """Return a bus's index, or else a junction's number. Those are negative, so that no bus has one."""
        try:
            return self.find("bus", cell, known)
        except LookupError:
            return self.junctions.setdefault(parse.key(cell), -1 - len(self.junctions))

    def value(self, known: Meaning, cell: Any, element_type: str = "load") -> Any:
        """Read a cell. ``element_type`` is that of its row, in a table whose rows name elements of several types."""
        column = COLUMNS[self.table][known.column]
        if column.refers == "road_node":
            return self._road_node(cell, known)
        if column.refers == "element_type":
            return self.find(element_type, cell, known)
        if column.refers:
            return self.find(column.refers, cell, known)
        if column.dtype == "bool":
            return parse.to_flag(cell)
        if column.dtype != "object":
            return in_own_unit(known, cell, self.decimal_marks)
        if column.choices:
            return parse.to_keyword(cell, column.choices, _KEYWORD_SYNONYMS.get(known.column, {}))
        is_whole = isinstance(cell, float) and cell.is_integer()  # a spreadsheet stores the name 7 as 7.0
        return str(int(cell) if is_whole else cell)


class NoRowsError(InputError):
    """A table has only its header."""


def each_row(sheet: Sheet, read_row: Callable[[list[Any]], T]) -> list[T]:
    """Read all rows, or raise what is wrong with them, under their numbers in the file."""
    if not sheet.rows:
        raise NoRowsError(f"{sheet.source} has a header but no rows. Add some, or leave the file out.")
    results = []
    problems = []
    for row_number, cells in sheet.rows:
        padding = [""] * (len(sheet.header) - len(cells))
        try:
            if len(cells) > len(sheet.header):
                raise parse.CellError(
                    f"it has more cells than the header. If {sheet.separator!r} is part of a value, quote that"
                )
            results.append(read_row([*cells, *padding]))
        except (parse.CellError, LookupError) as error:
            problems.append(f"{sheet.source} row {row_number}: {error}.")
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = [f"And {len(problems) - _MOST_PROBLEMS} more rows."]
    if problems:
        raise InputError("\n".join(problems))
    return results


def _is_given(column: str, cell: Any) -> bool:
    """Say whether a cell holds a value. A word that elsewhere stands for "empty" is a name like any other."""
    if column == "name":
        return cell != ""
    return not parse.is_empty(cell) and str(cell).casefold() not in _WORDS_FOR_EMPTY.get(column, ())


def _resolve_line(net: Net, row: dict[str, Any]) -> None:
    """Replace a row's two buses by the line between them. If it names a line as well, they must agree."""
    ends = [row.pop(key) for key in LINE_ENDS if key in row]
    if "line" in row:
        if not set(ends) <= set(net.line.loc[row["line"], list(LINE_ENDS)]):
            raise parse.CellError(f"line {row['line']} does not end at the buses given. Correct one or the other")
    elif not {"trafo", "ext_grid"} & set(row):
        row["line"] = parse.line_between(net, *ends)


def _settle_types(source: str, rows: Mapping[Any, dict[str, Any]]) -> None:
    """Keep a battery from becoming a generator that never runs out, for want of its type."""
    with_capacity = {number: row for number, row in rows.items() if "max_e_mwh" in row}
    untyped = [number for number, row in with_capacity.items() if "type" not in row and "fuel_mwh" not in row]
    for number in untyped:
        rows[number]["type"] = "storage"
    if untyped:
        logger.warning(
            "%s %s: an energy capacity but no type, so taken as storage. For a generator, give type and fuel_kwh.",
            source,
            counted("row", untyped),
        )
    endless = [
        number for number, row in with_capacity.items() if row.get("type") == "generator" and "fuel_mwh" not in row
    ]
    if endless:
        logger.warning(
            "%s %s: a generator has no energy capacity, and is refuelled. To limit its energy, give fuel_kwh.",
            source,
            counted("row", endless),
        )


def table_rows(net: Net, table: str, sheet: Sheet) -> pd.DataFrame:
    """Return a sheet's rows under their numbers in the file. Their ranges are not yet checked."""
    columns = COLUMNS[table]
    found = match_header(table, sheet)
    sheet = with_whole_counts(with_colons(table, sheet, found), found)
    marks = file_marks(sheet, [position for position, known in found.items() if known.unit])
    check_numbers(table, sheet, found, marks)
    custom = flags_by_custom(table, sheet, found)
    reader = _CellReader(net, table, marks)
    # In the table's order, element_type is read before the element that depends on it.
    ordered = sorted(found.items(), key=lambda item: list(columns).index(item[1].column))

    def read_row(cells: list[Any]) -> dict[str, Any]:
        row: dict[str, Any] = {"element_type": "load"} if table == "power_profile" else {}
        for position, known in ordered:
            cell = cells[position]
            is_given = _is_given(known.column, cell)
            word = str(cell).casefold() if is_given else ""
            try:
                if word in custom.get(position, {}):
                    row[known.column] = custom[position][word]
                elif is_given:
                    row[known.column] = reader.value(known, cell, row.get("element_type", "load"))
            except parse.CellError as error:
                raise parse.CellError(f"in {sheet.header[position]!r}, {error}") from error
        if missing := lacking(table, set(row)):
            verb = "is" if len(missing) == 1 else "are"
            raise parse.CellError(f"{listing(missing)} {verb} empty. Fill in the row, or remove it")
        if "line" in columns:
            _resolve_line(net, row)
        return row

    rows = each_row(sheet, read_row)
    row_numbers = [row_number for row_number, _ in sheet.rows]
    _settle_types(sheet.source, dict(zip(row_numbers, rows)))
    if reader.junctions:
        junctions = listing(reader.junctions)
        logger.warning("%s: these are no buses, so they count as junctions: %s.", sheet.source, junctions)
    defaults = {key: column.default for key, column in columns.items() if column.default is not REQUIRED}
    if table == "road_edge":
        defaults["speed_km_per_h"] = np.nan  # the net's own speed fills it in later
    return pd.DataFrame([defaults | row for row in rows], row_numbers)
