"""The one reader of the tables that users type or export."""

import logging
import re
import unicodedata
from collections.abc import Callable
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

logger = logging.getLogger("pp_mer")
_SYNONYMS = dict.fromkeys(("gen", "genset", "diesel", "dieselgenerator", "meg"), "generator")
_SYNONYMS |= dict.fromkeys(("battery", "bess", "mess", "mes"), "storage") | dict.fromkeys(
    ("evfleet", "evs", "electricvehicle"), "ev"
)
_TIME_HEADERS = ("time", "timestamp", "datetime", "date")
_MOST_PROBLEMS = 8


def _sheet(table: str, source: PathLike | pd.DataFrame, encoding: str | None) -> Sheet:
    if isinstance(source, pd.DataFrame):
        rows = [
            (label, [tidy(cell) for cell in row])
            for label, row in zip(source.index, source.astype(object).to_numpy().tolist())
        ]
        return Sheet(f"The {table} table", [str(key) for key in source.columns], rows)

    def score(header: list[str]) -> int:
        known = {found.column for cell in header if (found := meaning(table, cell))}
        if table == "power_profile" and any(squeezed(cell) in _TIME_HEADERS for cell in header):
            known.add("time_h")
        return len(known) + 100 * (not lacking(table, known)) if known else 0

    return read_sheet(source, table, score, f"the columns {listing(lacking(table, set()))}", encoding)


def _columns(table: str, sheet: Sheet) -> dict[int, Meaning]:
    """Match the header to the table's columns, or say what is missing, doubled or misspelt."""
    found = {i: known for i, header in enumerate(sheet.header) if (known := meaning(table, header))}
    for column in {known.column for known in found.values()}:
        twice = [i for i, known in found.items() if known.column == column]
        if len(twice) == 2 and sum(found[i].by == "name" for i in twice) == 1:  # as in an export: bus and bus_name
            del found[next(i for i in twice if found[i].by == "name")]
            found |= {i: found[i]._replace(by="index") for i in twice if i in found}
        elif len(twice) > 1:
            raise InputError(
                f"{sheet.source}: the columns {listing(repr(sheet.header[i]) for i in twice)} both give {column}. Keep one."
            )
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


def _marks(sheet: Sheet, numeric: list[int]) -> set[str]:
    """Find the file's decimal mark. Where no cell shows it, a point is one unless semicolons or tabs separate."""
    texts = [row[i] for _, row in sheet.rows for i in numeric if i < len(row) and isinstance(row[i], str)]
    plain = sheet.separator in (",", " ", "|") and not any("," in text for text in texts)
    return parse.decimal_marks(texts) or ({"."} if plain else set())


class _Reader:
    """Turns cells into values."""

    def __init__(self, net: Net, table: str, marks: set[str]) -> None:
        self.net, self.table, self.marks = net, table, marks
        self._finders: dict[str, parse.Finder] = {}
        self.junctions: dict[str, int] = {}

    def find(self, target: str, cell: Any, by: str = "") -> int:
        if target not in self._finders:
            self._finders[target] = parse.Finder(self.net, target)
        return self._finders[target].find(cell, by)

    def value(self, known: Meaning, cell: Any, row: dict[str, Any]) -> Any:
        column = COLUMNS[self.table][known.column]
        if column.refers == "road_node":  # what is no bus is a junction, numbered below 0
            try:
                return self.find("bus", cell, known.by)
            except LookupError:
                return self.junctions.setdefault(parse.key(cell), -1 - len(self.junctions))
        if column.refers:
            return self.find(
                row.get("element_type", "load") if column.refers == "element_type" else column.refers, cell, known.by
            )
        if column.dtype == "bool":
            return parse.to_flag(cell)
        if column.dtype == "object":
            return (
                parse.to_keyword(cell, column.choices, _SYNONYMS if known.column == "type" else {})
                if column.choices
                else str(cell)
            )
        cell = cell.strip("$€£¥ ") if isinstance(cell, str) and "cost" in known.column else cell
        return float(f"{parse.to_number(cell, self.marks, known.unit) * known.factor:.15g}")  # 60 kW is 0.06 MW exactly


def _gather(sheet: Sheet, read_row: Callable[[list[Any]], list[dict[str, Any]]]) -> pd.DataFrame:
    """Read all rows, under their numbers in the file, or raise what is wrong with them."""
    rows, lines, problems, width = [], [], [], len(sheet.header)
    last = max(i for i, header in enumerate(sheet.header) if header)
    for line, cells in sheet.rows:
        try:
            if any(cell != "" for cell in cells[last + 1 :]) and sheet.separator:
                raise parse.CellError(
                    f"it has more cells than the header. If {sheet.separator!r} is part of a value, quote that"
                )
            found = read_row([*cells, *[""] * (width - len(cells))])
            rows += found
            lines += [line] * len(found)
        except (parse.CellError, LookupError) as error:
            problems.append(f"{sheet.source} row {line}: {error}.")
    if problems:
        more = [f"And {len(problems) - _MOST_PROBLEMS} more rows."] * (len(problems) > _MOST_PROBLEMS)
        raise InputError("\n".join(problems[:_MOST_PROBLEMS] + more))
    if not rows:
        raise InputError(f"{sheet.source} has a header but no rows. Add some, or leave the file out.")
    return pd.DataFrame(rows, lines)


def _read_rows(net: Net, table: str, sheet: Sheet) -> pd.DataFrame:
    found, columns = _columns(table, sheet), COLUMNS[table]
    numeric = [i for i, known in found.items() if columns[known.column].dtype == "float64"]
    reader = _Reader(net, table, _marks(sheet, numeric))
    ordered = sorted(found.items(), key=lambda item: list(columns).index(item[1].column))

    def read_row(cells: list[Any]) -> list[dict[str, Any]]:
        row: dict[str, Any] = {"element_type": "load"} if table == "power_profile" else {}
        for i, known in ordered:
            try:
                if cells[i] != "" and (known.column == "name" and pd.notna(cells[i]) or not parse.is_empty(cells[i])):
                    row[known.column] = reader.value(known, cells[i], row)
            except parse.CellError as error:
                raise parse.CellError(f"in {sheet.header[i]!r}, {error}") from error
        if missing := lacking(table, set(row)):
            raise parse.CellError(f"{listing(missing)} is empty. Fill it in, or remove the row")
        if "line" in columns:
            ends = [row.pop(key) for key in ("from_bus", "to_bus") if key in row]
            row.setdefault("line", None if "line" in row else parse.line_between(net, *ends))
            if not set(ends) <= set(net.line.loc[row["line"], ["from_bus", "to_bus"]]):
                raise parse.CellError(f"line {row['line']} does not end at the buses given. Correct one or the other")
        defaults = {key: column.default for key, column in columns.items() if column.default is not REQUIRED}
        return [defaults | ({"speed_km_per_h": np.nan} if table == "road_edge" else {}) | row]

    frame = _gather(sheet, read_row)
    if reader.junctions:
        logger.warning(
            "%s: these are no buses, so they count as junctions: %s.", sheet.source, listing(reader.junctions)
        )
    return frame


def _timed(sheet: Sheet) -> Sheet:
    """Replace a column of dates by hours from the first."""
    for i in (i for i, header in enumerate(sheet.header) if squeezed(header) in _TIME_HEADERS):
        cells = [row[i] if i < len(row) else "" for _, row in sheet.rows]
        stamps = list(dict.fromkeys(cells))
        try:
            hours = parse.to_hours(stamps) if stamps else None
        except parse.CellError as error:
            raise InputError(f"{sheet.source}, column {sheet.header[i]!r}: {error}.") from error
        if hours is None and not all(":" in str(stamp) for stamp in stamps):
            raise InputError(
                f"{sheet.source}: the column {sheet.header[i]!r} has no unit. Call it time_h or time_min, or give dates."
            )
        lookup = dict(zip(stamps, hours or stamps))
        rows = [(line, [*row[:i], lookup[cell], *row[i + 1 :]]) for (line, row), cell in zip(sheet.rows, cells)]
        return Sheet(sheet.source, [*sheet.header[:i], "time_h", *sheet.header[i + 1 :]], rows, sheet.separator)
    return sheet


def _read_wide_profile(net: Net, sheet: Sheet, time: int) -> pd.DataFrame:
    """Read a column for each load, in MW unless its header ends in kW."""
    loads = [i for i, header in enumerate(sheet.header) if header and i != time]
    within_limit("profile values", len(loads) * len(sheet.rows))
    reader = _Reader(net, "power_profile", _marks(sheet, [time, *loads]))
    clock, elements = meaning("power_profile", sheet.header[time]), {}
    for i in loads:
        header = unicodedata.normalize("NFKC", sheet.header[i])
        ending = re.search(r"(?i)(?:[\s_]+|(?=[(\[]))[(\[]?([mk] ?w)[)\]]?$", header)
        name, unit = (header[: ending.start()], ending[1]) if ending else (header, "mw")
        try:
            elements[i] = reader.find("load", name), meaning("power_profile", f"p {unit}")
        except (parse.CellError, LookupError) as error:
            if not any(re.match(r"[-+.,]?\d", str(row[i])) for _, row in sheet.rows if i < len(row)):
                logger.warning("%s: not using the column %r.", sheet.source, sheet.header[i])
                continue
            raise InputError(f"{sheet.source}, column {sheet.header[i]!r}: {error}.") from error

    def read_row(cells: list[Any]) -> list[dict[str, Any]]:
        assert clock is not None
        shared = {"element_type": "load", "time_h": reader.value(clock, cells[time], {})}
        return [
            shared | {"element": load, "p_mw": reader.value(power, cells[i], {})}
            for i, (load, power) in sorted(elements.items(), key=lambda item: item[1][0])
            if power
        ]

    return _gather(sheet, read_row)


def read_table(net: Net, table: str, source: PathLike | pd.DataFrame, encoding: str | None = None) -> pd.DataFrame:
    """Return a file's rows in the table's own columns and units, with elements by index."""
    sheet = _sheet(table, source, encoding)
    if table == "power_profile":
        sheet = _timed(sheet)
        named = {known.column: i for i, header in enumerate(sheet.header) if (known := meaning(table, header))}
        if "element" not in named and "time_h" in named and "p_mw" not in named:
            frame = _read_wide_profile(net, sheet, named["time_h"])
            return checked(net, table, frame.reset_index(drop=True), source=f"{sheet.source}, value")
    frame = _read_rows(net, table, sheet)
    if table == "road_edge":
        nodes = {"road_node": pd.DataFrame(index=np.unique(frame[["from_node", "to_node"]]))}
        checked(nodes, table, frame.fillna({"speed_km_per_h": 1.0}), source=sheet.source)
        return frame.reset_index(drop=True)
    return checked(net, table, frame[[key for key in TABLES[table] if key in frame]], source=sheet.source).reset_index(
        drop=True
    )


def import_table(net: Net, table: str, source: PathLike | pd.DataFrame, *, encoding: str | None = None) -> None:
    """Replace one of pp_mer's tables by the rows of a CSV or Excel file, or of a DataFrame.

    Parameters
    ----------
    table : str
        ``"critical_load"``, ``"damage"``, ``"mer"``, ``"mer_station"``, ``"crew"``, ``"travel_time"``,
        ``"power_profile"``, ``"candidate_gen"``, ``"mer_depot"``, ``"operating_state"`` or ``"fault"``.
    source
        Headers are the table's column names, and may state another unit: ``p_kw`` or ``P (kW)`` for ``p_mw``.
        Buses and lines go by index or by name, and lines also by ``from_bus`` and ``to_bus``.
    encoding : str
        Only needed for a code page other than Windows-1252.
    """
    check_format(net)
    name = choice("table", table, [key for key in COLUMNS if key != "road_edge"])
    replace(net, {name: read_table(net, name, source, encoding)})
