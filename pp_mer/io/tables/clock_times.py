"""An order's times of day and dates, as hours since its start."""

import datetime as dt
import logging
import re
from dataclasses import replace
from typing import Any

import pandas as pd

from pp_mer.errors import InputError
from pp_mer.io.tables.ambiguous_cells import with_colons
from pp_mer.io.tables.cells import CellError, is_empty
from pp_mer.io.tables.headers import meanings
from pp_mer.io.tables.rows import each_row
from pp_mer.io.tables.sheets import Sheet
from pp_mer.io.tables.times import clock_hours, is_date, is_time_of_day, moment_readings
from pp_mer.io.tables.units import spelling

logger = logging.getLogger(__name__)
# Headers with no unit, which only times of day can do without.
_CLOCK_HEADERS = {
    **dict.fromkeys(("time", "start", "starttime", "started", "begin", "datetime", "timestamp"), "time_h"),
    **dict.fromkeys(("end", "endtime", "ended", "finish", "finished", "until", "done", "completed"), "end_h"),
}
_DATE_HEADERS = ("date", "day", "startdate")
_DAY = pd.Timedelta(days=1)
_MOST_BACK = pd.Timedelta(hours=2)  # a log is out of order by no more than this
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")
_HALF_DAY = pd.Timedelta(hours=12)


def read_start(start: str | dt.datetime) -> pd.Timestamp:
    """Read the moment that is 0 h. Only the ISO form of a date has one reading."""
    try:
        moment = pd.Timestamp(dt.datetime.fromisoformat(start.strip()) if isinstance(start, str) else start)
        if isinstance(start, str | dt.date) and moment is not pd.NaT:
            return moment
    except (ValueError, TypeError):
        pass
    raise InputError(f"start is {start!r}. Give the date and time of the damage, such as '2026-10-10 06:00'.")


def _from_serial(cell: Any, wall_start: pd.Timestamp) -> Any:
    """Undo a spreadsheet's count of days, if that lies in the year from the start. No order lasts so many hours."""
    if not re.fullmatch(r"\d{5}([.,]\d+)?", str(cell)):
        return cell
    moment = (_SPREADSHEET_EPOCH + float(str(cell).replace(",", ".")) * _DAY).round("min")
    return moment if -_DAY <= moment - wall_start <= 366 * _DAY else cell


class _Clock:
    """Reads the cells of a log, row by row. A time with no date lies on the day that keeps the log in order."""

    def __init__(self, start: pd.Timestamp) -> None:
        self._start = start
        self._wall_start = start.tz_localize(None)
        self._last = self._wall_start  # when the last row began

    def _hours(self, cell: Any, wall: pd.Timestamp) -> float:
        moment = wall.tz_localize(self._start.tz, ambiguous=True, nonexistent="shift_forward")
        hours = (moment - self._start) / pd.Timedelta(hours=1)
        if hours < -1 / 3600:
            raise CellError(f"{cell} lies before the start, {self._wall_start:%Y-%m-%d %H:%M}. Correct one of them")
        return max(hours, 0.0)

    def _dated(self, cell: Any, slack: pd.Timedelta) -> pd.Timestamp:
        """Read a date. The two readings of 10/11 lie about a month apart or more, so the first after the start is meant."""
        readings = sorted(
            (each.tz_convert(self._start.tz) if each.tz and self._start.tz else each).tz_localize(None)
            for each in moment_readings(cell)
        )
        if not readings:
            raise CellError(f"{cell} is no date. Write it as 2026-10-10 06:00")
        return next((each for each in readings if each + slack >= self._wall_start), readings[-1])

    def _following(self, cell: Any, since_midnight: pd.Timedelta) -> pd.Timestamp:
        wall = self._last.normalize() + since_midnight
        if wall - _DAY >= max(self._last - _MOST_BACK, self._wall_start):
            return wall - _DAY
        back = self._last - wall
        if back <= _MOST_BACK:
            return wall
        if back < _HALF_DAY and wall >= self._wall_start:
            raise CellError(f"{cell} could be earlier on the day of the row above, or on the next day. Add its date")
        return wall + _DAY

    def read(self, cell: Any, date: Any, *, is_end: bool) -> Any:
        """Return a cell as hours since the start. What is no moment stays as it is."""
        cell, date = _from_serial(cell, self._wall_start), _from_serial(date, self._wall_start)
        hours = None if isinstance(cell, dt.timedelta) else clock_hours(cell)
        if is_date(cell):
            wall = self._dated(cell, pd.Timedelta(seconds=1))
        elif hours is None:
            return cell
        elif hours > 24:
            raise CellError(f"{cell} is no time of day. Give its date, or the hours since the start as a number")
        elif is_end:
            wall = self._last.normalize() + pd.Timedelta(seconds=round(3600 * hours))
            if wall < self._last - _MOST_BACK:
                wall += _DAY
        elif is_empty(date):
            wall = self._following(cell, pd.Timedelta(seconds=round(3600 * hours)))
        else:
            wall = self._dated(date, _DAY).normalize() + pd.Timedelta(seconds=round(3600 * hours))
        if not is_end:
            self._last = wall
        return self._hours(cell, wall)


def _with_known_headers(sheet: Sheet, wall_start: pd.Timestamp) -> Sheet:
    """Give a column of moments under a header such as ``Time`` its own name."""
    header = list(sheet.header)
    present = {known.column for known in meanings("plan", header).values()}
    for position, text in enumerate(header):
        column = _CLOCK_HEADERS.get(spelling(text))
        if column is None or column in present:
            continue
        cells = [_from_serial(cell, wall_start) for cell in sheet.column(position) if not is_empty(cell)]
        is_moment = (
            is_date(cell) or clock_hours(cell) is not None or re.fullmatch(r"\d{4}", str(cell)) for cell in cells
        )
        if all(is_moment):
            header[position] = column
            present.add(column)
    return replace(sheet, header=header)


def _counts_from_zero(sheet: Sheet, position: int, start: pd.Timestamp) -> bool:
    """Tell an order that begins at ``0:00``, and so gives hours since the start, from one by the clock."""
    cells = [cell for cell in sheet.column(position) if not is_empty(cell)]
    if not cells or clock_hours(cells[0]) != 0 or start == start.normalize() or any(map(is_time_of_day, cells)):
        return False
    logger.warning(
        "%s begins at 0:00, so its times are read as hours since the start. For times of day, add dates.", sheet.source
    )
    return True


def since_start(sheet: Sheet, start: pd.Timestamp) -> Sheet:
    """Rewrite an order's times of day and dates as hours since its start. Plain numbers are such hours already."""
    sheet = _with_known_headers(sheet, start.tz_localize(None))
    found = meanings("plan", sheet.header)
    sheet = with_colons("plan", sheet, found)
    columns = {known.column: position for position, known in found.items() if known.unit == "h"}
    dates = [position for position, text in enumerate(sheet.header) if spelling(text) in _DATE_HEADERS]
    if "time_h" not in columns or (not dates and _counts_from_zero(sheet, columns["time_h"], start)):
        return sheet
    clock = _Clock(start)

    def read_row(cells: list[Any]) -> list[Any]:
        date = cells[dates[0]] if dates else ""
        for column in sorted(columns, reverse=True):  # a row's start comes before its end
            cells[columns[column]] = clock.read(cells[columns[column]], date, is_end=column == "end_h")
        return [cell for position, cell in enumerate(cells) if position not in dates[:1]]

    rows = list(zip((number for number, _ in sheet.rows), each_row(sheet, read_row)))
    return replace(
        sheet, header=[text for position, text in enumerate(sheet.header) if position not in dates[:1]], rows=rows
    )
