"""A file of demand over time: with a column for each load, or with a row for each value."""

import datetime as dt
import logging
import re
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.io.tables import cells as parse
from pp_mer.io.tables.ambiguous_cells import check_thousands, file_marks
from pp_mer.io.tables.headers import Meaning, meaning, meanings
from pp_mer.io.tables.rows import each_row, in_own_unit, table_rows
from pp_mer.io.tables.sheets import Sheet
from pp_mer.io.tables.times import clock_hours, date_readings, is_date
from pp_mer.io.tables.units import spelling, split_unit
from pp_mer.tables.checks import checked
from pp_mer.tables.profiles import warn_of_scale

logger = logging.getLogger(__name__)
_TABLE = "power_profile"
_TIME_HEADERS = re.compile("(date(and|per)?time|timestamp|time(ofday)?|date|datum|uhrzeit|zeit)(utc|local|hhmm)?")
_LONGEST_NIGHT_STEP_H = 12  # a longer step across midnight is rather a row out of order


class _LoadColumn(NamedTuple):
    load: int
    position: int
    power: Meaning
    states_unit: bool


def is_time_header(header: str) -> bool:
    """Tell whether a header stands over a profile's dates or times."""
    if _TIME_HEADERS.fullmatch(spelling(header)):
        return True
    known = meaning(_TABLE, header)
    return known is not None and known.column == "time_h"


def _column_error(sheet: Sheet, position: int, problem: object) -> InputError:
    return InputError(f"{sheet.source}, column {sheet.header[position]!r}: {problem}.")


def _joined(date: Any, time: Any) -> str:
    """Write a date and a time of day as one moment."""
    day = date.date() if isinstance(date, dt.datetime) else date
    minutes, seconds = divmod(round(3600 * (clock_hours(time) or 0.0)), 60)
    return f"{day} {minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"


def _hours_of_dates(sheet: Sheet, position: int, cells: list[Any]) -> list[float]:
    dates = list(dict.fromkeys(cells))
    readings = date_readings(dates)
    if not readings:
        raise _column_error(sheet, position, "the times are no dates in rising order. Write them as 2025-01-31 14:00")
    if len(readings) > 1:  # the longer reading turns a night into a month
        logger.warning(
            "%s: the dates span %g h or %g h, as the day or the month comes first. They are read as the shorter. "
            "To be sure, write them as 2025-01-31 14:00.",
            sheet.source,
            readings[0][-1],
            readings[1][-1],
        )
    hours_of = dict(zip(dates, readings[0]))
    return [hours_of[cell] for cell in cells]


def _series(sheet: Sheet) -> list[list[int]]:
    """Group the rows' positions by the element that they are about. With a column for each load, all are one."""
    naming = [i for i, known in meanings(_TABLE, sheet.header).items() if known.column.startswith("element")]
    keys = zip(*(sheet.column(position) for position in naming)) if naming else [()] * len(sheet.rows)
    groups = defaultdict(list)
    for row, key in enumerate(keys):
        groups[key].append(row)
    return list(groups.values())


def _hours_of_clock(sheet: Sheet, position: int, states_unit: bool) -> list[float]:
    """Read times such as 22:00. Under a header in hours they are durations, unless they pass midnight."""
    cells = sheet.column(position)
    hours = np.array([clock_hours(cell) for cell in cells], float)
    if states_unit and hours.max() > 24:
        return hours.tolist()
    passes_midnight = False
    for rows in _series(sheet):
        steps = np.diff(hours[rows], prepend=hours[rows[0]])
        is_new_day = steps <= _LONGEST_NIGHT_STEP_H - 24
        if (steps[~is_new_day] < 0).any():
            if states_unit:
                return [clock_hours(cell) or 0.0 for cell in cells]  # durations may come in any order
            raise _column_error(sheet, position, "the times of day are not in rising order. Sort them, or add dates")
        hours[rows] += 24 * np.cumsum(is_new_day)
        passes_midnight |= bool(is_new_day.any())
    if states_unit and not passes_midnight:
        return hours.tolist()
    if hours.min() > 0:
        logger.warning(
            "%s: %r is read as times of day, so the plan starts at the first, %s. "
            "If they are hours since the start, give them as numbers under time_h.",
            sheet.source,
            sheet.header[position],
            cells[hours.argmin()],
        )
    return (hours - hours.min()).tolist()


def _why_no_times(sheet: Sheet, position: int) -> str:
    cells = sheet.column(position)
    for fits in (is_date, lambda cell: clock_hours(cell) is not None):
        if fits(cells[0]):
            row = next(row for row, cell in enumerate(cells) if not fits(cell))
            return f"row {sheet.rows[row][0]} has {str(cells[row])!r}, which is no time like the first. Correct or remove it"
    return "it has no unit. Call it time_h or time_min, or format it as dates"


def _with_hours(sheet: Sheet) -> Sheet:
    """Replace dates and times of day, in one column or two, by the hours from the first."""
    positions = [position for position, header in enumerate(sheet.header) if is_time_header(header)]
    if not positions or not sheet.rows:
        return sheet
    dates = [position for position in positions if all(map(is_date, sheet.column(position)))]
    clocks = [
        position for position in positions if all(clock_hours(cell) is not None for cell in sheet.column(position))
    ]
    states_unit = meaning(_TABLE, sheet.header[positions[0]]) is not None
    if len(positions) == 2 and len(dates) == len(clocks) == 1:
        moments = list(map(_joined, sheet.column(dates[0]), sheet.column(clocks[0])))
        hours = _hours_of_dates(sheet, dates[0], moments)
    elif len(positions) > 1:
        raise _column_error(
            sheet, positions[1], "another column gives the time too. Keep one, or a date and a time of day"
        )
    elif dates:
        hours = _hours_of_dates(sheet, dates[0], sheet.column(dates[0]))
    elif clocks:
        hours = _hours_of_clock(sheet, clocks[0], states_unit)
    elif states_unit:
        return sheet
    else:
        raise _column_error(sheet, positions[0], _why_no_times(sheet, positions[0]))

    def with_first(first: Any, cells: list[Any]) -> list[Any]:
        return [first, *(cell for position, cell in enumerate(cells) if position not in positions)]

    rows = [(row_number, with_first(hour, cells)) for hour, (row_number, cells) in zip(hours, sheet.rows)]
    return replace(sheet, header=with_first("time_h", sheet.header), rows=rows)


def _check_midnight(source: str, time_h: pd.Series) -> None:
    """Refuse hours such as 22, 23, 0, 1. They are times of day, and would turn the night round."""
    hours = time_h.unique()
    steps = np.diff(hours)
    falls = np.flatnonzero(steps < 0)
    if len(falls) == 1 and hours.max() <= 24 and len(steps) > 1 and np.allclose(steps % 24, steps[0] % 24):
        raise InputError(
            f"{source}: the time falls from {hours[falls[0]]:g} h to {hours[falls[0] + 1]:g} h. If that is midnight, "
            "write the times of day as 23:00, or count the hours on from the start. Else sort the rows."
        )


def _load_column(loads: parse.Finder, header: str, position: int) -> _LoadColumn:
    """Read a header such as ``School (kW)``. With no unit, it is MW."""
    name, unit = split_unit(header)
    if unit is not None and unit.kind == "power" and not loads.knows(header):
        return _LoadColumn(loads.find(name), position, Meaning("p_mw", unit.factor, unit.symbol), states_unit=True)
    if unit is not None and loads.knows(name) and not loads.knows(header):
        raise parse.CellError(f"{unit.symbol} is {unit.kind}. Give the mean active power of each step, in kW or MW")
    return _LoadColumn(loads.find(header), position, Meaning("p_mw", 1.0, "MW"), states_unit=False)


def _load_columns(net: Net, sheet: Sheet, time_position: int) -> list[_LoadColumn]:
    """Return the columns of a wide profile, in the order of the loads."""
    loads = parse.Finder(net, "load")
    found = []
    for position, header in enumerate(sheet.header):
        if position == time_position or (position == 0 and not header):  # the latter numbers the rows
            continue
        try:
            found.append(_load_column(loads, header, position))
        except (parse.CellError, LookupError) as error:
            # A column of remarks may be skipped. One of numbers is demand that would be lost.
            if any(re.match(r"[-+.,]?\d", str(cell)) for cell in sheet.column(position)):
                raise _column_error(sheet, position, error) from error
            if header:
                logger.warning("%s: not using the column %r.", sheet.source, header)
    if not found:
        raise InputError(f"{sheet.source} has no column for a load. Head each with a load's name or index.")
    return sorted(found)


def _read_wide(net: Net, sheet: Sheet, time_position: int, time: Meaning) -> pd.DataFrame:
    """Read a profile that has a row for each time, and a column for each load."""
    columns = _load_columns(net, sheet, time_position)
    marks = file_marks(sheet, [time_position, *(column.position for column in columns)])
    for unit in {column.power.unit for column in columns}:
        check_thousands(sheet, [column.position for column in columns if column.power.unit == unit], unit, marks)
    wanted = [(time_position, time), *((column.position, column.power) for column in columns)]

    def read_row(cells: list[Any]) -> list[float]:
        numbers = []
        for position, known in wanted:
            try:
                if parse.is_empty(cells[position]):
                    raise parse.CellError("the cell is empty. Fill it in, or remove the row")
                numbers.append(in_own_unit(known, cells[position], marks))
            except parse.CellError as error:
                raise parse.CellError(f"in {sheet.header[position]!r}, {error}") from error
        return numbers

    numbers = np.array(each_row(sheet, read_row))
    rows = pd.DataFrame(
        {
            "element_type": "load",
            "element": np.tile([column.load for column in columns], len(numbers)),
            "time_h": np.repeat(numbers[:, 0], len(columns)),
            "p_mw": numbers[:, 1:].ravel(),
        }
    )
    rows = checked(net, _TABLE, rows, source=f"{sheet.source}, value")
    without_unit = [column.load for column in columns if not column.states_unit]
    warn_of_scale(net, rows, sheet.source, refuse=without_unit)
    return rows


def read_profile(net: Net, sheet: Sheet) -> pd.DataFrame:
    """Return a sheet's checked rows for ``net.power_profile``."""
    sheet = _with_hours(sheet)
    found = {known.column: (position, known) for position, known in meanings(_TABLE, sheet.header).items()}
    if "time_h" in found and "element" not in found and "p_mw" not in found:
        rows = _read_wide(net, sheet, *found["time_h"])
    else:
        rows = checked(net, _TABLE, table_rows(net, _TABLE, sheet), source=sheet.source)
        warn_of_scale(net, rows, sheet.source)
    _check_midnight(sheet.source, rows["time_h"])
    return rows
