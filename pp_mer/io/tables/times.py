"""Durations, times of day and dates."""

import datetime as dt
import re
from typing import Any

import pandas as pd

_CLOCK = re.compile(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d))?(?: ?h)?")
_TIME_OF_DAY = re.compile(r"(\d{1,2})(?::([0-5]\d))?(?::([0-5]\d))?\s*(?:([ap])\.?m\.?|uhr)", re.IGNORECASE)
# A number such as 7.5E-01 has the marks of a date too.
_DATE = re.compile(r"\d[-/.](?!\d+[eE]-\d)\w+[-/.]\d|\d{1,2}\.? \w{3,} \d{4}|\w{3,} \d{1,2},? \d{4}")
_END_OF_DAY = re.compile(r"(?<=[ T])24:00")


def _hours(parts: re.Match[str]) -> float:
    return int(parts[1]) + int(parts[2] or 0) / 60 + int(parts[3] or 0) / 3600


def clock_hours(cell: Any) -> float | None:
    """Read ``1:30`` or ``1:30 PM`` as hours, be it a duration or a time of day; None if the cell is neither."""
    if isinstance(cell, dt.timedelta):
        return cell.total_seconds() / 3600
    if isinstance(cell, dt.time):
        return cell.hour + cell.minute / 60 + cell.second / 3600
    if not isinstance(cell, str):
        return None
    if parts := _CLOCK.fullmatch(cell):
        return _hours(parts)
    if parts := _TIME_OF_DAY.fullmatch(cell):
        if not parts[4]:
            return _hours(parts)
        return _hours(parts) % 12 + (12 if parts[4].lower() == "p" else 0)
    return None


def is_date(cell: Any) -> bool:
    """Tell whether a cell holds a date, with or without a time."""
    return isinstance(cell, dt.datetime) or (isinstance(cell, str) and _DATE.search(cell) is not None)


def is_time_of_day(cell: Any) -> bool:
    """Tell whether a cell is beyond doubt a moment, and no duration."""
    return is_date(cell) or (isinstance(cell, str) and _TIME_OF_DAY.fullmatch(cell) is not None)


def _moment(cell: Any, day_first: bool, utc: bool) -> pd.Timestamp:
    text = str(cell)
    # The text is checked for its year, since pandas would read even 2025-01-02 with the day first.
    swap = day_first and not re.match(r"\d{4}", text)
    moment = pd.to_datetime(_END_OF_DAY.sub("00:00", text), dayfirst=swap, format="mixed", errors="coerce", utc=utc)
    return moment + pd.Timedelta(days=1) if _END_OF_DAY.search(text) else moment


def _moments(cells: list[Any], day_first: bool) -> pd.DatetimeIndex:
    return pd.DatetimeIndex([_moment(cell, day_first, utc=True) for cell in cells])


def moment_readings(cell: Any) -> set[pd.Timestamp]:
    """Return each way to read one date, with the day or the month first."""
    readings = (_moment(cell, day_first, utc=False) for day_first in (False, True))
    return {moment for moment in readings if moment is not pd.NaT}


def date_readings(cells: list[Any]) -> list[list[float]]:
    """Return each way to read dates as hours from the first so that they rise, the shortest span first.

    There are two if both the day and the month may come first.
    """
    readings = []
    for day_first in (False, True):
        moments = _moments(cells, day_first)
        if moments.hasnans or not moments.is_monotonic_increasing:
            continue
        hours = ((moments - moments[0]) / pd.Timedelta(hours=1)).tolist()
        if hours not in readings:
            readings.append(hours)
    return sorted(readings, key=lambda hours: hours[-1])
