"""The CSV files of IBTrACS, NOAA's archive of the best tracks of all basins."""

import logging
from pathlib import Path
from typing import Any

import pandas as pd

from pp_mer.common.arguments import counted
from pp_mer.errors import InputError
from pp_mer.hazard.wind_radii import KNOT_M_PER_S, QUADRANTS, THRESHOLDS_KT, radius_column
from pp_mer.io.tracks.storm import NAUTICAL_MILE_KM, Line, StormLines, measured, radius_km, split

logger = logging.getLogger(__name__)

_MOST_TITLE_LINES = 20  # that may stand above the header
# A cyclone's highest 10-minute wind over its highest 1-minute wind, at sea (Harper et al. 2010, WMO/TD-1555).
_TEN_TO_ONE_MINUTE = 0.93


def ibtracs_header(lines: list[str]) -> Line | None:
    """Find the line that names the columns; None if the file is not from IBTrACS."""
    for number, line in enumerate(lines[:_MOST_TITLE_LINES], 1):
        if "ISO_TIME" in (cells := [cell.replace(" ", "_") for cell in split(line.upper())]):
            return number, cells
    return None


def ibtracs_storms(lines: list[str], header: Line, file: Path) -> list[StormLines]:
    """Sort the lines below the header by storm."""
    header_number, columns = header
    if missing := [column for column in ("LAT", "LON") if column not in columns]:
        raise InputError(f"{file} has IBTrACS's column ISO_TIME, but not its {counted('column', missing)}.")
    storms: dict[str, StormLines] = {}
    for number, line in enumerate(lines[header_number:], header_number + 1):
        cells = split(line)
        row = dict(zip(columns, cells))
        is_fix = any(character.isdigit() for character in row.get("ISO_TIME", "") + row.get("LAT", ""))  # not the units
        if is_fix and "spur" not in row.get("TRACK_TYPE", "").lower():  # a spur is another agency's side track
            storm_id = row.get("SID", "").upper()
            storm = storms.setdefault(storm_id, StormLines(storm_id, row.get("NAME", "").upper()))
            storm.rows.append((number, cells))
    return list(storms.values())


def _fix(row: dict[str, str], agency: str) -> dict[str, Any]:
    averaging = 1.0 if agency == "USA" else _TEN_TO_ONE_MINUTE
    return {
        "time": pd.to_datetime(row["ISO_TIME"], format="ISO8601", utc=True).tz_localize(None),
        "landfall": row.get("USA_RECORD", "").upper() == "L",
        "lon": float(row["LON"]),
        "lat": float(row["LAT"]),
        "wind_m_per_s": measured(row.get(f"{agency}_WIND", "")) * KNOT_M_PER_S / averaging,
        "pressure_hpa": measured(row.get(f"{agency}_PRES", "")),
        "rmax_km": measured(row.get("USA_RMW", "")) * NAUTICAL_MILE_KM,
        **{
            radius_column(knots, quadrant): radius_km(row.get(f"USA_R{knots}_{quadrant.upper()}", ""))
            for knots in THRESHOLDS_KT
            for quadrant in QUADRANTS
        },
    }


def ibtracs_fixes(storm: StormLines, header: Line, file: Path) -> pd.DataFrame:
    """Read a storm's lines, and index them by their numbers.

    The US agencies' wind is taken where the storm has it, since only that is a 1-minute mean in every basin.
    """
    columns = header[1]
    rows = {number: dict(zip(columns, cells)) for number, cells in storm.rows}
    agency = "USA" if any(row.get("USA_WIND") for row in rows.values()) else "WMO"
    if agency == "WMO":
        logger.warning("%s has no USA_WIND for this storm. WMO_WIND is taken as a 10-minute mean, and converted.", file)
    fixes = {}
    for number, cells in storm.rows:
        try:
            if any(cells[len(columns) :]):
                raise ValueError("a decimal comma has shifted the cells")
            fixes[number] = _fix(rows[number], agency)
        except (ValueError, LookupError, OverflowError) as error:
            raise InputError(
                f"{file} line {number} is no IBTrACS fix. It needs an ISO_TIME such as 2030-09-14 06:00:00, and numbers "
                "with a decimal point. Use the file as it was downloaded."
            ) from error
    return pd.DataFrame.from_dict(fixes, orient="index")
