"""A cyclone's track: from the text formats HURDAT2 and ATCF, or from a table."""

import logging
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, listing
from pp_mer.common.files import readable
from pp_mer.common.types import PathLike
from pp_mer.errors import InputError
from pp_mer.io.tables.sheets import decode

logger = logging.getLogger(__name__)

KNOT_M_PER_S = 1852 / 3600
NAUTICAL_MILE_KM = 1.852
_NEEDED_COLUMNS = ["time", "lon", "lat", "wind_m_per_s"]
# Wide of all that was ever observed, so that only a wrong unit or a slip falls outside.
_RANGES = {
    "lon": (-360, 360),
    "lat": (-90, 90),
    "wind_m_per_s": (0, 115),
    "pressure_hpa": (800, 1100),
    "rmax_km": (1, 2000),
}
_MOST_DAYS = 90
_OFFICIAL_FORECASTS = {"OFCL", "JTWC"}  # ATCF's names for those of the warning centres

_Row = tuple[int, list[str]]  # a line's number in the file, and its cells


@dataclass
class _Storm:
    """The lines of one storm in a file."""

    id: str = ""
    name: str = ""
    is_atcf: bool = False
    announced: int = 0  # how many fixes a HURDAT2 header says will follow
    rows: list[_Row] = field(default_factory=list)


def _cell(cells: list[str], position: int) -> str:
    """Return a cell that a line may end before."""
    return cells[position] if position < len(cells) else ""


def _atcf_storm(storms: dict[str, _Storm], cells: list[str]) -> _Storm:
    """Return the storm that an ATCF line belongs to, which is added if it is new."""
    basin_and_number = cells[0].upper() + cells[1].zfill(2)
    year = int(cells[2][:4])
    last_years = storms.get(f"{basin_and_number}{year - 1}")
    crosses_new_year = last_years and last_years.is_atcf and last_years.rows[-1][1][2] >= f"{year - 1}12"
    if last_years and crosses_new_year and cells[2] < f"{year}03":
        return last_years
    storm_id = f"{basin_and_number}{year}"
    return storms.setdefault(storm_id, _Storm(storm_id, is_atcf=True))


def _storms(file: Path) -> list[_Storm]:
    """Sort a file's lines by storm. In HURDAT2 a header line names it, in ATCF each line does."""
    storms: dict[str, _Storm] = {}
    under_header = _Storm()
    for line_number, line in enumerate(decode(file.read_bytes(), str(file)).splitlines(), 1):
        # A file that went through a spreadsheet has other separators, quotes and stray marks.
        cells = [cell.strip(' \t"\ufeff\xa0\x1a') for cell in re.split("[,;\t]", line)]
        if re.fullmatch(r"[A-Za-z]{2}[0-9]{6}", cells[0]):
            announced = int(_cell(cells, 2)) if re.fullmatch("[0-9]{1,4}", _cell(cells, 2)) else 0
            under_header = _Storm(cells[0].upper(), _cell(cells, 1).upper(), announced=announced)
        elif re.match(r"[A-Za-z]{2},[0-9]{1,2},[0-9]{4}", ",".join(cells[:3])):
            storm = _atcf_storm(storms, cells)
            storm.name = _cell(cells, 27).upper() or storm.name  # it is named only once it has grown
            storm.rows.append((line_number, cells))
        elif re.match(r"[0-9]", cells[0]):
            storms.setdefault(under_header.id, under_header).rows.append((line_number, cells))
        elif not line.startswith("#") and re.search(r"\d[NS],[\d.]+[EW]\b", ",".join(cells)):
            # Titles and comments are skipped, but not a fix whose start is garbled.
            raise InputError(
                f"{file} line {line_number} has a position, but starts neither with a date, as in HURDAT2, nor with "
                "basin, number and date, as in ATCF. Correct or delete it."
            )
    return list(storms.values())


def _degrees(cell: str, positive: str, negative: str) -> float:
    """Read an angle such as ``85.5W``."""
    sign = {positive: 1, negative: -1}[cell[-1].upper()]
    return sign * float(cell[:-1])


def _measured(cell: str) -> float:
    """Read a number that may be unknown, which HURDAT2 writes as -99 or -999, and ATCF as 0."""
    return float(cell) if cell and float(cell) > 0 else np.nan


def _time(digits: str) -> pd.Timestamp:
    if len(digits) != len("YYYYMMDDhhmm"):
        raise ValueError("a shorter time could be read in several ways")
    return pd.to_datetime(digits, format="%Y%m%d%H%M")


def _hurdat2_fix(cells: list[str]) -> dict[str, Any]:
    date, clock, mark, _status, lat, lon, knots, pressure = cells[:8]
    return {
        "time": _time(date + clock.zfill(4)),
        "landfall": mark.upper() == "L",
        "lon": _degrees(lon, "E", "W"),
        "lat": _degrees(lat, "N", "S"),
        "wind_m_per_s": _measured(knots) * KNOT_M_PER_S,
        "pressure_hpa": _measured(pressure),
        "rmax_km": _measured(_cell(cells, 20)) * NAUTICAL_MILE_KM,  # older files lack it
    }


def _atcf_fix(cells: list[str]) -> dict[str, Any]:
    _basin, _number, issued, minutes, technique, lead_h, lat, lon, knots = cells[:9]
    is_best = technique.upper() == "BEST"  # in a forecast, the cell of the minutes holds a sorting number
    scale = 1 if "." in lat + lon else 10  # the format counts in tenths of a degree
    return {
        "time": _time(issued + (minutes if is_best else "").zfill(2)) + pd.Timedelta(hours=int(lead_h)),
        "landfall": False,
        "lon": _degrees(lon, "E", "W") / scale,
        "lat": _degrees(lat, "N", "S") / scale,
        "wind_m_per_s": _measured(knots) * KNOT_M_PER_S,
        "pressure_hpa": _measured(_cell(cells, 9)),
        "rmax_km": _measured(_cell(cells, 19)) * NAUTICAL_MILE_KM,
    }


def _one_track(rows: list[_Row], file: Path) -> list[_Row]:
    """Keep of an ATCF deck its best track, then the latest official forecast, or that of its only technique."""
    techniques = {_cell(cells, 4).upper() for _, cells in rows}
    wanted = techniques & {"BEST", *_OFFICIAL_FORECASTS}
    if not wanted and len(techniques) > 1:
        raise InputError(
            f"{file} holds the forecasts {listing(sorted(techniques))}, but no best track and no official one. "
            "Keep only the lines of one."
        )
    best = [row for row in rows if _cell(row[1], 4).upper() == "BEST"]
    forecasts = [row for row in rows if _cell(row[1], 4).upper() in (wanted or techniques) - {"BEST"}]
    latest = max((cells[2] for _, cells in forecasts), default="")
    return best + [row for row in forecasts if row[1][2] == latest]


def _fixes(storm: _Storm, file: Path) -> pd.DataFrame:
    """Read a storm's lines, and index them by their numbers."""
    if storm.is_atcf:
        rows = _one_track(storm.rows, file)
        read_fix = _atcf_fix
        form = "ATCF fix: basin, number, YYYYMMDDHH, minutes, BEST, hours ahead, 300N, 855W, knots"
    else:
        rows = storm.rows
        read_fix = _hurdat2_fix
        form = "HURDAT2 fix: date, time, mark, status, 30.0N, 85.5W, knots, hPa"
    fixes = {}
    for line_number, cells in rows:
        try:
            fixes[line_number] = read_fix(cells)
        except (ValueError, LookupError, OverflowError) as error:
            raise InputError(f"{file} line {line_number} is no {form}.") from error
    return pd.DataFrame.from_dict(fixes, orient="index")


def _check_ranges(fixes: pd.DataFrame, source: str, noun: str) -> None:
    """Refuse values that no storm has. ``noun`` says what the index counts."""
    for key, (low, high) in _RANGES.items():
        if key in fixes and (wrong := (fixes[key] < low) | (fixes[key] > high)).any():
            raise InputError(
                f"{source} {counted(noun, fixes.index[wrong])}: {key} is {fixes[key][wrong].iloc[0]:g}, but must lie "
                f"between {low} and {high}. Check its unit."
            )


def read_hurdat2(path: PathLike, storm: str | None = None) -> pd.DataFrame:
    """Read a storm's track from a HURDAT2 file, or from an ATCF deck.

    Of an ATCF deck, the best track is read, followed by the latest official forecast if the deck has one.

    Parameters
    ----------
    path : path
        The file, in either format of the US National Hurricane Center.
    storm : str, optional
        In a file of several storms, an ID such as ``"AL142018"``, or a name.

    Returns
    -------
    DataFrame
        A row per fix: ``time`` (UTC), ``landfall``, ``lon``, ``lat``, ``wind_m_per_s`` (the highest 1-minute
        sustained wind at 10 m), ``pressure_hpa``, and ``rmax_km``, the radius of that wind. NaN stands for unknown.
        ATCF marks no landfall.
    """
    file = readable(path, "MB in a table file")
    storms = _storms(file)
    if not storms:
        raise InputError(
            f"{file} holds no track. Give a HURDAT2 file or an ATCF deck, unpacked; or, in Python, a table of fixes."
        )
    chosen = [each for each in storms if storm is None or str(storm).upper() in (each.id, each.name)]
    if len(chosen) != 1:
        known = listing(f"{each.id} {each.name}".strip() for each in chosen or storms)
        raise InputError(
            f"{file} must give exactly one storm; it has {known}. Choose by ID with read_hurdat2's `storm`."
        )
    fixes = _fixes(chosen[0], file)
    _check_ranges(fixes, str(file), "line")
    if len(fixes) < chosen[0].announced:
        logger.warning("%s announces %d fixes and holds %d. It may be cut off.", file, chosen[0].announced, len(fixes))
    if chosen[0].is_atcf:  # it repeats a fix for each wind radius, and not every repeat has every value
        fixes = fixes.groupby("time", as_index=False).first()
    return fixes.reset_index(drop=True)


def _typed(track: pd.DataFrame) -> pd.DataFrame:
    """Return a user's table of fixes with times in UTC, and numbers."""
    missing = [key for key in _NEEDED_COLUMNS if key not in track]
    if missing:
        raise InputError(f"The track has no {counted('column', missing)}. See read_hurdat2 for its form.")
    # pandas would take a number for nanoseconds, and guess the order of day and month.
    times = pd.to_datetime(track["time"].astype(str), utc=True, format="ISO8601", errors="coerce")
    columns = {"time": times.dt.tz_localize(None)}
    columns |= {key: pd.to_numeric(track[key], errors="coerce").astype(float) for key in _RANGES if key in track}
    for key, cells in columns.items():
        unreadable = cells.isna() & track[key].notna()
        if unreadable.any():
            form = "a time such as 2030-09-14 06:00" if key == "time" else "a number"
            raise InputError(f"The track's {counted('row', track.index[unreadable])}: {key} must be {form}.")
    fixes = pd.DataFrame(columns)
    _check_ranges(fixes, "The track's", "row")
    return fixes


def usable_fixes(track: PathLike | pd.DataFrame) -> pd.DataFrame:
    """Return the fixes that have a time, a place and a wind speed, in order of time."""
    fixes = _typed(track) if isinstance(track, pd.DataFrame) else read_hurdat2(track)
    fixes = fixes.dropna(subset=_NEEDED_COLUMNS).sort_values("time").drop_duplicates("time")
    if fixes.empty:
        raise InputError("The track has no fix with a time, a place and a wind speed.")
    first_day = fixes["time"].iloc[0].date()
    last_day = fixes["time"].iloc[-1].date()
    if (last_day - first_day).days > _MOST_DAYS:
        raise InputError(
            f"The track runs from {first_day} to {last_day}, longer than a storm lasts. Correct the dates, "
            "or keep one storm."
        )
    return fixes
