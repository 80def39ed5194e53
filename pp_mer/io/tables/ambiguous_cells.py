"""Cells with two readings, which only a whole column can settle. Each message names both readings."""

import datetime as dt
import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pp_mer.common.arguments import counted
from pp_mer.errors import InputError
from pp_mer.io.tables import cells as parse
from pp_mer.io.tables.headers import COLUMNS, Meaning
from pp_mer.io.tables.sheets import Sheet
from pp_mer.io.tables.times import clock_hours, is_time_of_day
from pp_mer.io.tables.workbooks import Percent
from pp_mer.tables.schema import REQUIRED

logger = logging.getLogger(__name__)
_RUN_INTO_THOUSANDS = ("kW", "W", "kvar", "kVA", "kWh", "m", "ft", "sec")
_EMPTY_IS_NOT_ZERO = ("max_units", "capacity", "fuel_mwh", "soc_percent", "max_charge_mw", "max_q_mvar", "min_q_mvar")
_HEAD_COUNTS = ("customers", "customers_out")
_MOMENTS = ("repaired_h", "failed_h", "available_h")  # and a plan's time_h; the other times are durations


def file_marks(sheet: Sheet, positions: list[int]) -> set[str]:
    """Find the file's decimal mark. Where no cell shows it, a point is one unless semicolons or tabs separate."""
    texts = {cell for position in positions for cell in sheet.column(position) if isinstance(cell, str)}
    if shown := parse.decimal_marks(texts):
        return shown
    if sheet.separator in (",", " ", "|") and not any("," in text for text in texts):
        return {"."}
    return set()


def check_thousands(sheet: Sheet, positions: list[int], unit: str, marks: set[str]) -> None:
    """Speak up where ``1.250`` is read as a decimal, although the values may well run into thousands.

    Another number in these columns that shows the decimal mark settles it. One elsewhere in the file does not.
    """
    if len(marks) != 1 or unit not in ("money", *_RUN_INTO_THOUSANDS):
        return
    if parse.decimal_marks(cell for position in positions for cell in sheet.column(position)):
        return
    for position in positions:
        for (row_number, _), cell in zip(sheet.rows, sheet.column(position)):
            if parse.ambiguous_mark(cell) not in marks:
                continue
            ambiguity = f"{sheet.source} row {row_number}: in {sheet.header[position]!r}, {parse.both_readings(cell)}."
            if unit == "money":  # prices have no third decimal
                raise InputError(ambiguity)
            logger.warning("%s It is read as the smaller, and so are all like it.", ambiguity)
            return


def _check_percent(sheet: Sheet, position: int, marks: set[str]) -> None:
    """Refuse a column of percent in which no value is above 1, unless the cells themselves say percent."""
    values = []
    for cell in sheet.column(position):
        if isinstance(cell, Percent) or "%" in str(cell):
            return
        try:
            values.append(parse.to_number(cell, marks, "%"))
        except parse.CellError:
            continue  # it is empty, or reported with its row
    top = max(values, default=0)
    if 0 < top <= 1:
        raise InputError(
            f"{sheet.source}: in {sheet.header[position]!r}, {top:g} could be a fraction, {100 * top:g} %, "
            f"or {top:g} %. Write it as {100 * top:g} or {top:g}%."
        )


def _check_clock(sheet: Sheet, position: int, in_order: bool) -> None:
    """Speak up where hours since the damage, typed as ``14:30``, may be times of day."""
    cells = [cell for cell in sheet.column(position) if clock_hours(cell) is not None]
    hours = [clock_hours(cell) or 0.0 for cell in cells]
    if not cells or any(map(is_time_of_day, cells)):  # those are refused with their rows
        return
    if max(hours) >= 24 or any(isinstance(cell, dt.timedelta) for cell in cells) or (in_order and hours[0] == 0):
        return
    header = sheet.header[position]
    ambiguity = (
        f"{sheet.source}: in {header!r}, {cells[0]} could be a time of day, or {hours[0]:.4g} h since the damage."
    )
    passes_midnight = in_order and any(before - after > 12 for before, after in zip(hours, hours[1:]))
    if passes_midnight or re.search(r"(?<![a-z])at(?![a-z])", header.casefold()):
        way_out = ", or give the start" if in_order else ""
        raise InputError(
            f"{ambiguity} pp_mer does not know when the damage came, so give the hours since then as numbers{way_out}."
        )
    logger.warning("%s It is read as the hours since the damage.", ambiguity)


def with_colons(table: str, sheet: Sheet, found: Mapping[int, Meaning]) -> Sheet:
    """Rewrite a column of times such as 0030 and 1415 as 00:30 and 14:15. Leading zeros or the header give it away."""
    rows = [(row_number, list(cells)) for row_number, cells in sheet.rows]
    for position in (position for position, known in found.items() if known.unit == "h"):
        filled = [cells for _, cells in rows if position < len(cells) and not parse.is_empty(cells[position])]
        texts = [parse.key(cells[position]) for cells in filled]
        if not all(re.fullmatch(r"\d{1,4}", text) and int(text[-2:]) < 60 for text in texts):
            continue
        is_padded = any(re.fullmatch(r"0\d{3}", text) for text in texts)
        # Elsewhere 1000 may stand for "never", but no step of an order lies so far ahead.
        is_log = table == "plan" and all(len(text) == 4 for text in texts)
        if is_padded or is_log or "hhmm" in sheet.header[position].casefold():
            for cells, text in zip(filled, texts):
                cells[position] = f"{text.zfill(4)[:2]}:{text.zfill(4)[2:]}"
    return replace(sheet, rows=rows)


def with_whole_counts(sheet: Sheet, found: Mapping[int, Meaning]) -> Sheet:
    """Rewrite a column of customers such as 12,500 or 12.500 as 12500. Customers come whole, so that has one reading."""
    rows = [(row_number, list(cells)) for row_number, cells in sheet.rows]
    for position in (position for position, known in found.items() if known.column in _HEAD_COUNTS):
        filled = [cells for _, cells in rows if position < len(cells) and not parse.is_empty(cells[position])]
        texts = [cells[position] for cells in filled]
        if all(isinstance(text, str) and re.fullmatch(r"\d+|[1-9]\d{0,2}([.,]\d{3})+", text) for text in texts):
            for cells, text in zip(filled, texts):
                cells[position] = re.sub("[.,]", "", text)
    return replace(sheet, rows=rows)


def _check_none(table: str, sheet: Sheet, position: int, column: str) -> None:
    """Speak up where "none" may mean 0, although it is read as an empty cell, which means something else."""
    rows = [number for (number, _), cell in zip(sheet.rows, sheet.column(position)) if str(cell).casefold() == "none"]
    if not rows or column not in _EMPTY_IS_NOT_ZERO or COLUMNS[table][column].default is REQUIRED:
        return
    where = f"{sheet.source} {counted('row', rows)}: in {sheet.header[position]!r}"
    if column == "max_units":
        raise InputError(f"{where}, 'none' could mean no units, or no limit. Write 0 or 'unlimited'.")
    logger.warning("%s, 'none' is read as an empty cell, which takes the default. Write 0 if you mean that.", where)


def check_numbers(table: str, sheet: Sheet, found: Mapping[int, Meaning], marks: set[str]) -> None:
    """Raise or warn for each column of numbers that has two readings."""
    for position, known in found.items():
        check_thousands(sheet, [position], known.unit, marks)
        _check_none(table, sheet, position, known.column)
        if known.unit == "%":
            _check_percent(sheet, position, marks)
        is_plan = (table, known.column) == ("plan", "time_h")
        if known.unit == "h" and (known.column in _MOMENTS or is_plan):
            _check_clock(sheet, position, in_order=is_plan)


def _words(cells: list[Any]) -> set[str]:
    return {"" if parse.is_empty(cell) else str(cell).casefold() for cell in cells}


def flags_by_custom(table: str, sheet: Sheet, found: Mapping[int, Meaning]) -> dict[int, dict[str, bool]]:
    """Return, for the position of each ticked column, the cells whose meaning the ticks change.

    Beside ticks, an empty cell is no. Beside check marks, so is a cross.
    """
    columns = COLUMNS[table]
    words = {i: _words(sheet.column(i)) for i, known in found.items() if columns[known.column].dtype == "bool"}
    ticked = {i for i in words if words[i] & set(parse.TICKS)}
    # A grid of ticks, such as the kinds that a station takes, may have a column with none.
    grid = {i for i in words if found[i].column != "in_service"}
    if ticked & grid:
        ticked |= {i for i in grid if words[i] == {""}}
    has_check_marks = any(words[i] & set(parse.CHECK_MARKS) for i in words)
    for i in words.keys() - ticked:
        if columns[found[i].column].default and words[i] in ({"", "yes"}, {"", "y"}, {"", "ja"}, {"", "oui"}):
            logger.warning(
                "%s: in %r, an empty cell could mean no, but counts as yes. Write no where you mean it.",
                sheet.source,
                sheet.header[i],
            )
    return {i: dict.fromkeys(("", "x", "×") if has_check_marks else ("",), False) for i in ticked}
