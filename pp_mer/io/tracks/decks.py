"""The text formats of the US National Hurricane Center: HURDAT2, and ATCF decks."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.errors import InputError
from pp_mer.hazard.wind_radii import KNOT_M_PER_S, QUADRANTS, RADIUS_COLUMNS, THRESHOLDS_KT, radius_column
from pp_mer.io.tracks.storm import NAUTICAL_MILE_KM, Line, StormLines, cell_at, measured, radius_km, split

_OFFICIAL_FORECASTS = {"OFCL", "JTWC"}  # ATCF's names for those of the warning centres


def _atcf_storm(storms: dict[str, StormLines], cells: list[str]) -> StormLines:
    """Return the storm that an ATCF line belongs to, which is added if it is new."""
    basin_and_number = cells[0].upper() + cells[1].zfill(2)
    year = int(cells[2][:4])
    last_years = storms.get(f"{basin_and_number}{year - 1}")
    crosses_new_year = last_years and last_years.is_atcf and last_years.rows[-1][1][2] >= f"{year - 1}12"
    if last_years and crosses_new_year and cells[2] < f"{year}03":
        return last_years
    storm_id = f"{basin_and_number}{year}"
    return storms.setdefault(storm_id, StormLines(storm_id, is_atcf=True))


def deck_storms(lines: list[str], file: Path) -> list[StormLines]:
    """Sort a file's lines by storm. In HURDAT2 a header line names it, in ATCF each line does."""
    storms: dict[str, StormLines] = {}
    under_header = StormLines()
    for line_number, line in enumerate(lines, 1):
        cells = split(line)
        if re.fullmatch(r"[A-Za-z]{2}[0-9]{6}", cells[0]):
            announced = int(cell_at(cells, 2)) if re.fullmatch("[0-9]{1,4}", cell_at(cells, 2)) else 0
            under_header = StormLines(cells[0].upper(), cell_at(cells, 1).upper(), announced=announced)
        elif re.match(r"[A-Za-z]{2},[0-9]{1,2},[0-9]{4}", ",".join(cells[:3])):
            storm = _atcf_storm(storms, cells)
            storm.name = cell_at(cells, 27).upper() or storm.name  # it is named only once it has grown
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
        "wind_m_per_s": measured(knots) * KNOT_M_PER_S,
        "pressure_hpa": measured(pressure),
        "rmax_km": measured(cell_at(cells, 20)) * NAUTICAL_MILE_KM,  # older files lack it
        **{column: radius_km(cell) for column, cell in zip(RADIUS_COLUMNS, cells[8:20])},
    }


def _atcf_radii(cells: list[str]) -> dict[str, float]:
    """Read the radii of the one wind speed that a line gives: by quadrant from the north-east, or for the full circle."""
    knots, code = cell_at(cells, 11), cell_at(cells, 12).upper()
    if knots not in map(str, THRESHOLDS_KT) or code not in ("NEQ", "AAA"):
        return {}
    positions = range(13, 17) if code == "NEQ" else [13] * 4
    return {radius_column(int(knots), each): radius_km(cell_at(cells, at)) for each, at in zip(QUADRANTS, positions)}


def _atcf_fix(cells: list[str]) -> dict[str, Any]:
    _basin, _number, issued, minutes, technique, lead_h, lat, lon, knots = cells[:9]
    is_best = technique.upper() == "BEST"  # in a forecast, the cell of the minutes holds a sorting number
    scale = 1 if "." in lat + lon else 10  # the format counts in tenths of a degree
    return {
        "time": _time(issued + (minutes if is_best else "").zfill(2)) + pd.Timedelta(hours=int(lead_h)),
        "landfall": False,
        "lon": _degrees(lon, "E", "W") / scale,
        "lat": _degrees(lat, "N", "S") / scale,
        "wind_m_per_s": measured(knots) * KNOT_M_PER_S,
        "pressure_hpa": measured(cell_at(cells, 9)),
        "rmax_km": measured(cell_at(cells, 19)) * NAUTICAL_MILE_KM,
        **_atcf_radii(cells),
    }


def _one_track(rows: list[Line], file: Path) -> list[Line]:
    """Keep of an ATCF deck its best track, then the latest official forecast, or that of its only technique."""
    techniques = {cell_at(cells, 4).upper() for _, cells in rows}
    wanted = techniques & {"BEST", *_OFFICIAL_FORECASTS}
    if not wanted and len(techniques) > 1:
        raise InputError(
            f"{file} holds the forecasts {listing(sorted(techniques))}, but no best track and no official one. "
            "Keep only the lines of one."
        )
    best = [row for row in rows if cell_at(row[1], 4).upper() == "BEST"]
    forecasts = [row for row in rows if cell_at(row[1], 4).upper() in (wanted or techniques) - {"BEST"}]
    latest = max((cells[2] for _, cells in forecasts), default="")
    return best + [row for row in forecasts if row[1][2] == latest]


def deck_fixes(storm: StormLines, file: Path) -> pd.DataFrame:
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
    if storm.is_atcf:  # a forecast counts only from where the observations end
        observed = [number for number, cells in rows if cells[4].upper() == "BEST"]
        end = max((fixes[number]["time"] for number in observed), default=pd.Timestamp.min)
        fixes = {number: fix for number, fix in fixes.items() if number in observed or fix["time"] >= end}
    return pd.DataFrame.from_dict(fixes, orient="index")
