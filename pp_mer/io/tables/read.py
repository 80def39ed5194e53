"""The one reader of the tables that users type or export."""

import logging
import re
import unicodedata
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, listing, within_limit
from pp_mer.common.types import Net, PathLike
from pp_mer.errors import InputError
from pp_mer.io.tables import cells as parse
from pp_mer.io.tables.headers import COLUMNS, Meaning, lacking, meaning, near_miss
from pp_mer.io.tables.sheets import Sheet, read_sheet, squeezed, tidy
from pp_mer.tables.access import check_format
from pp_mer.tables.checks import checked
from pp_mer.tables.edit import replace
from pp_mer.tables.schema import REQUIRED, TABLES

logger = logging.getLogger(__name__)
_MER_TYPE_SYNONYMS = {
    **dict.fromkeys(("gen", "genset", "diesel", "dieselgenerator", "meg"), "generator"),
    **dict.fromkeys(("battery", "bess", "mess", "mes"), "storage"),
    **dict.fromkeys(("evfleet", "evs", "electricvehicle"), "ev"),
}
_TIME_HEADERS = ("time", "timestamp", "datetime", "date")
_POWER_UNIT_AT_END = re.compile(r"(?i)(?:[\s_]+|(?=[(\[]))[(\[]?([mk] ?w)[)\]]?$")  # "School kW", "School (MW)"
_MOST_PROBLEMS = 8  # rows that one error lists


def _header_score(table: str, header: list[str]) -> int:
    """Rate a row as the table's header: by the columns that it names, and above all by having each required one."""
    named = {known.column for known in _meanings(table, header).values()}
    if table == "power_profile" and any(squeezed(cell) in _TIME_HEADERS for cell in header):
        named.add("time_h")
    if named and not lacking(table, named):
        return 100 + len(named)
    return len(named)


def _sheet(table: str, source: PathLike | pd.DataFrame, encoding: str | None) -> Sheet:
    if isinstance(source, pd.DataFrame):
        rows = []
        for label, cells in zip(source.index, source.astype(object).to_numpy().tolist()):
            rows.append((label, [tidy(cell) for cell in cells]))
        return Sheet(f"The {table} table", [str(key) for key in source.columns], rows)
    required = f"the columns {listing(lacking(table, set()))}"
    return read_sheet(source, table, partial(_header_score, table), required, encoding)


def _meanings(table: str, header: list[str]) -> dict[int, Meaning]:
    """Return what the known cells of a header mean, by their position."""
    meanings = {position: meaning(table, cell) for position, cell in enumerate(header)}
    return {position: known for position, known in meanings.items() if known}


def _without_doubles(sheet: Sheet, found: dict[int, Meaning]) -> dict[int, Meaning]:
    """Keep one position for each column. Of ``bus`` and ``bus_name``, as an export has them, the index counts."""
    found = dict(found)
    for column in {known.column for known in found.values()}:
        positions = [i for i, known in found.items() if known.column == column]
        by_name = [i for i in positions if found[i].by == "name"]
        if len(positions) == 2 and len(by_name) == 1:
            del found[by_name[0]]
            positions.remove(by_name[0])
            found[positions[0]] = found[positions[0]]._replace(by="index")
        elif len(positions) > 1:
            headers = listing(repr(sheet.header[i]) for i in positions)
            raise InputError(f"{sheet.source}: the columns {headers} both give {column}. Keep one.")
    return found


def _match_header(table: str, sheet: Sheet) -> dict[int, Meaning]:
    """Match the header to the table's columns, or say what is missing, doubled or misspelt."""
    found = _without_doubles(sheet, _meanings(table, sheet.header))
    present = {known.column for known in found.values()}
    unknown = [header for i, header in enumerate(sheet.header) if i not in found and header]
    for header in unknown:
        if (meant := near_miss(table, header, set(COLUMNS[table]) - present)) is not None:
            raise InputError(
                f"{sheet.source}: the column {header!r} is unknown or has no unit. "
                f"If it is {meant}, call it that; else remove it."
            )
    if missing := lacking(table, present):
        raise InputError(
            f"{sheet.source} has no column for {listing(missing)}. Its header is {sheet.header}. Add or rename one."
        )
    if unknown:
        logger.warning("%s: not using the columns %s.", sheet.source, listing(map(repr, unknown)))
    return found


def _column_cells(sheet: Sheet, position: int) -> list[Any]:
    """Return a column's cells. A row that stops short of it has an empty one."""
    return [row[position] if position < len(row) else "" for _, row in sheet.rows]


def _decimal_marks(sheet: Sheet, numeric: list[int]) -> set[str]:
    """Find the file's decimal mark. Where no cell shows it, a point is one unless semicolons or tabs separate."""
    texts = []
    for position in numeric:
        texts += [cell for cell in _column_cells(sheet, position) if isinstance(cell, str) and cell]
    shown = parse.decimal_marks(texts)
    if shown:
        return shown
    if sheet.separator in (",", " ", "|") and not any("," in text for text in texts):
        return {"."}
    return set()


class _CellReader:
    """Turns cells into the values of one table."""

    def __init__(self, net: Net, table: str, decimal_marks: set[str]) -> None:
        self.net = net
        self.table = table
        self.decimal_marks = decimal_marks
        self.junctions: dict[str, int] = {}  # the road nodes that are no buses
        self._finders: dict[str, parse.Finder] = {}

    def find(self, element_type: str, cell: Any, by: str = "") -> int:
        """Return the index of the element that a cell names."""
        if element_type not in self._finders:
            self._finders[element_type] = parse.Finder(self.net, element_type)
        return self._finders[element_type].find(cell, by)

    def _road_node(self, cell: Any, by: str) -> int:
        """Return a bus's index, or else a junction's number. Those are negative, so that no bus has one."""
        try:
            return self.find("bus", cell, by)
        except LookupError:
            return self.junctions.setdefault(parse.key(cell), -1 - len(self.junctions))

    def _number(self, known: Meaning, cell: Any) -> float:
        if isinstance(cell, str) and "cost" in known.column:
            cell = cell.strip("$€£¥ ")
        converted = parse.to_number(cell, self.decimal_marks, known.unit) * known.factor
        return float(f"{converted:.15g}")  # so that 60 kW is 0.06 MW exactly

    def value(self, known: Meaning, cell: Any, element_type: str = "load") -> Any:
        """Read a cell. ``element_type`` is that of its row, in a table whose rows name elements of several types."""
        column = COLUMNS[self.table][known.column]
        if column.refers == "road_node":
            return self._road_node(cell, known.by)
        if column.refers == "element_type":
            return self.find(element_type, cell, known.by)
        if column.refers:
            return self.find(column.refers, cell, known.by)
        if column.dtype == "bool":
            return parse.to_flag(cell)
        if column.dtype != "object":
            return self._number(known, cell)
        if column.choices:
            synonyms = _MER_TYPE_SYNONYMS if known.column == "type" else {}
            return parse.to_keyword(cell, column.choices, synonyms)
        return str(cell)


def _gather(sheet: Sheet, read_row: Callable[[list[Any]], list[dict[str, Any]]]) -> pd.DataFrame:
    """Read all rows, under their numbers in the file, or raise what is wrong with them."""
    records = []
    row_numbers = []
    problems = []
    last_column = max(i for i, header in enumerate(sheet.header) if header)
    for row_number, cells in sheet.rows:
        padding = [""] * (len(sheet.header) - len(cells))
        try:
            if sheet.separator and any(cell != "" for cell in cells[last_column + 1 :]):
                raise parse.CellError(
                    f"it has more cells than the header. If {sheet.separator!r} is part of a value, quote that"
                )
            for record in read_row([*cells, *padding]):
                records.append(record)
                row_numbers.append(row_number)
        except (parse.CellError, LookupError) as error:
            problems.append(f"{sheet.source} row {row_number}: {error}.")
    if problems:
        shown = problems[:_MOST_PROBLEMS]
        if len(problems) > _MOST_PROBLEMS:
            shown.append(f"And {len(problems) - _MOST_PROBLEMS} more rows.")
        raise InputError("\n".join(shown))
    if not records:
        raise InputError(f"{sheet.source} has a header but no rows. Add some, or leave the file out.")
    return pd.DataFrame(records, row_numbers)


def _is_given(column: str, cell: Any) -> bool:
    """Say whether a cell holds a value. A word that elsewhere stands for "empty" is a name like any other."""
    if cell == "":
        return False
    if column == "name" and pd.notna(cell):
        return True
    return not parse.is_empty(cell)


def _resolve_line(net: Net, row: dict[str, Any]) -> None:
    """Replace a row's two buses by the line between them. If it names a line as well, they must agree."""
    ends = [row.pop(key) for key in ("from_bus", "to_bus") if key in row]
    if "line" not in row:
        row["line"] = parse.line_between(net, *ends)
    if not set(ends) <= set(net.line.loc[row["line"], ["from_bus", "to_bus"]]):
        raise parse.CellError(f"line {row['line']} does not end at the buses given. Correct one or the other")


def _read_rows(net: Net, table: str, sheet: Sheet) -> pd.DataFrame:
    """Read a sheet that has a row for each row of the table."""
    columns = COLUMNS[table]
    found = _match_header(table, sheet)
    numeric = [i for i, known in found.items() if columns[known.column].dtype == "float64"]
    reader = _CellReader(net, table, _decimal_marks(sheet, numeric))
    # In the table's order, element_type is read before the element that depends on it.
    ordered = sorted(found.items(), key=lambda item: list(columns).index(item[1].column))
    defaults = {key: column.default for key, column in columns.items() if column.default is not REQUIRED}
    if table == "road_edge":
        defaults["speed_km_per_h"] = np.nan  # the net's own speed fills it in later

    def read_row(cells: list[Any]) -> list[dict[str, Any]]:
        row: dict[str, Any] = {"element_type": "load"} if table == "power_profile" else {}
        for i, known in ordered:
            try:
                if _is_given(known.column, cells[i]):
                    row[known.column] = reader.value(known, cells[i], row.get("element_type", "load"))
            except parse.CellError as error:
                raise parse.CellError(f"in {sheet.header[i]!r}, {error}") from error
        if missing := lacking(table, set(row)):
            raise parse.CellError(f"{listing(missing)} is empty. Fill it in, or remove the row")
        if "line" in columns and not {"trafo", "ext_grid"} & set(row):
            _resolve_line(net, row)
        return [defaults | row]

    frame = _gather(sheet, read_row)
    if reader.junctions:
        logger.warning(
            "%s: these are no buses, so they count as junctions: %s.", sheet.source, listing(reader.junctions)
        )
    return frame


def _dates_as_hours(sheet: Sheet) -> Sheet:
    """Replace a column of dates by hours from the first."""
    positions = [i for i, header in enumerate(sheet.header) if squeezed(header) in _TIME_HEADERS]
    if not positions:
        return sheet
    i = positions[0]
    cells = _column_cells(sheet, i)
    stamps = list(dict.fromkeys(cells))
    try:
        hours = parse.to_hours(stamps) if stamps else None
    except parse.CellError as error:
        raise InputError(f"{sheet.source}, column {sheet.header[i]!r}: {error}.") from error
    if hours is None and not all(":" in str(stamp) for stamp in stamps):
        raise InputError(
            f"{sheet.source}: the column {sheet.header[i]!r} has no unit. Call it time_h or time_min, or give dates."
        )
    hours_of = dict(zip(stamps, hours or stamps))  # a time such as 1:30 stays, and is read as a number of hours
    rows = []
    for (row_number, row), cell in zip(sheet.rows, cells):
        rows.append((row_number, [*row[:i], hours_of[cell], *row[i + 1 :]]))
    header = [*sheet.header[:i], "time_h", *sheet.header[i + 1 :]]
    return Sheet(sheet.source, header, rows, sheet.separator)


def _name_and_unit(header: str) -> tuple[str, str]:
    """Split a header such as ``School (kW)``. With no unit, it is MW."""
    header = unicodedata.normalize("NFKC", header)
    ending = _POWER_UNIT_AT_END.search(header)
    if ending is None:
        return header, "mw"
    return header[: ending.start()], ending[1]


def _load_columns(reader: _CellReader, sheet: Sheet, positions: list[int]) -> list[tuple[int, int, Meaning]]:
    """Return the load, the position and the unit of each column of a wide profile, in the order of the loads."""
    found = []
    for position in positions:
        header = sheet.header[position]
        name, unit = _name_and_unit(header)
        try:
            load = reader.find("load", name)
        except (parse.CellError, LookupError) as error:
            # A column of remarks may be skipped. One of numbers is demand that would be lost.
            if any(re.match(r"[-+.,]?\d", str(cell)) for cell in _column_cells(sheet, position)):
                raise InputError(f"{sheet.source}, column {header!r}: {error}.") from error
            logger.warning("%s: not using the column %r.", sheet.source, header)
            continue
        if power := meaning("power_profile", f"p {unit}"):
            found.append((load, position, power))
    return sorted(found, key=lambda column: column[0])


def _read_wide_profile(net: Net, sheet: Sheet, time_position: int) -> pd.DataFrame:
    """Read a profile that has a row for each time, and a column for each load."""
    positions = [i for i, header in enumerate(sheet.header) if header and i != time_position]
    within_limit("profile values", len(positions) * len(sheet.rows))
    reader = _CellReader(net, "power_profile", _decimal_marks(sheet, [time_position, *positions]))
    time = _meanings("power_profile", sheet.header)[time_position]
    load_columns = _load_columns(reader, sheet, positions)

    def read_row(cells: list[Any]) -> list[dict[str, Any]]:
        time_h = reader.value(time, cells[time_position])
        records = []
        for load, position, power in load_columns:
            p_mw = reader.value(power, cells[position])
            records.append({"element_type": "load", "time_h": time_h, "element": load, "p_mw": p_mw})
        return records

    return _gather(sheet, read_row)


def read_rows(
    net: Net, table: str, source: PathLike | pd.DataFrame, encoding: str | None = None
) -> tuple[str, pd.DataFrame]:
    """Return the source's name for messages, and its rows under their numbers in the file, unchecked."""
    sheet = _sheet(table, source, encoding)
    return sheet.source, _read_rows(net, table, sheet)


def read_table(net: Net, table: str, source: PathLike | pd.DataFrame, encoding: str | None = None) -> pd.DataFrame:
    """Return a file's rows in the table's own columns and units, with elements by index."""
    sheet = _sheet(table, source, encoding)
    if table == "power_profile":
        sheet = _dates_as_hours(sheet)
        position_of = {known.column: i for i, known in _meanings(table, sheet.header).items()}
        is_wide = "time_h" in position_of and "element" not in position_of and "p_mw" not in position_of
        if is_wide:
            frame = _read_wide_profile(net, sheet, position_of["time_h"])
            return checked(net, table, frame.reset_index(drop=True), source=f"{sheet.source}, value")
    frame = _read_rows(net, table, sheet)
    if table == "road_edge":
        # The net has neither these nodes nor the missing speeds yet, so stand-ins let the rest be checked.
        nodes = {"road_node": pd.DataFrame(index=np.unique(frame[["from_node", "to_node"]]))}
        checked(nodes, table, frame.fillna({"speed_km_per_h": 1.0}), source=sheet.source)
    else:
        own_columns = [key for key in TABLES[table] if key in frame]
        frame = checked(net, table, frame[own_columns], source=sheet.source)
    return frame.reset_index(drop=True)  # until here, the index is the row's number in the file, for the messages


def import_table(net: Net, table: str, source: PathLike | pd.DataFrame, *, encoding: str | None = None) -> None:
    """Replace one of pp_mer's tables by the rows of a CSV or Excel file, or of a DataFrame.

    Parameters
    ----------
    net : pandapowerNet
        The net that gets the table. If a row is wrong, it stays as it was.
    table : str
        ``"critical_load"``, ``"damage"``, ``"mer"``, ``"mer_type"``, ``"mer_station"``, ``"crew"``, ``"travel_time"``,
        ``"power_profile"``, ``"candidate_gen"``, ``"mer_depot"``, ``"operating_state"`` or ``"fault"``.
    source : path or DataFrame
        Headers are the table's column names, and may state another unit: ``p_kw`` or ``P (kW)`` for ``p_mw``.
        Buses and lines go by index or by name, and lines also by ``from_bus`` and ``to_bus``.
    encoding : str
        Only needed for a code page other than Windows-1252.
    """
    check_format(net)
    name = choice("table", table, [key for key in COLUMNS if key not in ("road_edge", "plan")])
    replace(net, {name: read_table(net, name, source, encoding)})
