"""A track from any file or table, checked."""

import logging
from pathlib import Path
from typing import Any

import pandas as pd

from pp_mer.common.arguments import counted, listing
from pp_mer.common.files import readable
from pp_mer.common.types import PathLike
from pp_mer.errors import InputError
from pp_mer.hazard.wind_radii import RADIUS_COLUMNS
from pp_mer.io.tables.sheets import decode
from pp_mer.io.tracks.advisory import GIS_ENDINGS, advisory_fixes, advisory_layer
from pp_mer.io.tracks.decks import deck_fixes, deck_storms
from pp_mer.io.tracks.ibtracs import ibtracs_fixes, ibtracs_header, ibtracs_storms
from pp_mer.io.tracks.storm import Line, StormLines

logger = logging.getLogger(__name__)

_NEEDED_COLUMNS = ["time", "lon", "lat", "wind_m_per_s"]
# Wide of all that was ever observed, so that only a wrong unit or a slip falls outside.
_RANGES = {
    "lon": (-360, 360),
    "lat": (-90, 90),
    "wind_m_per_s": (0, 115),
    "pressure_hpa": (800, 1100),
    "rmax_km": (1, 2000),
    **dict.fromkeys(RADIUS_COLUMNS, (0, 3000)),
}
_MOST_DAYS = 90


def _check_ranges(fixes: pd.DataFrame, source: str, noun: str) -> None:
    """Refuse values that no storm has. ``noun`` says what the index counts."""
    for key, (low, high) in _RANGES.items():
        if key in fixes and (wrong := (fixes[key] < low) | (fixes[key] > high)).any():
            raise InputError(
                f"{source} {counted(noun, fixes.index[wrong])}: {key} is {fixes[key][wrong].iloc[0]:g}, but must lie "
                f"between {low} and {high}. Check its unit."
            )


def read_hurdat2(path: PathLike, storm: str | None = None) -> pd.DataFrame:
    """Read a storm's track from a HURDAT2 file, an ATCF deck, or a CSV file of IBTrACS.

    Of an ATCF deck, the best track is read, followed by the latest official forecast if the deck has one.

    Parameters
    ----------
    path : path
        The file, unpacked.
    storm : str, optional
        In a file of several storms, an ID such as ``"AL142018"``, or a name.

    Returns
    -------
    DataFrame
        A row per fix: ``time`` (UTC), ``landfall``, ``lon``, ``lat``, ``wind_m_per_s`` (the highest 1-minute
        sustained wind at 10 m), ``pressure_hpa``, and ``rmax_km``, the radius of that wind. NaN stands for unknown.
        ATCF marks no landfall. If the file gives wind radii, ``r34_ne_km`` to ``r64_nw_km`` say how far winds of 34,
        50 and 64 kt reach in each quadrant.
    """
    file, header, storms = _storms_in(path)
    if not storms:
        raise InputError(
            f"{file} holds no track. Give a HURDAT2 file, an ATCF deck or a CSV file of IBTrACS, unpacked; "
            "or, in Python, a table of fixes."
        )
    chosen = [each for each in storms if storm is None or str(storm).upper() in (each.id, each.name)]
    if len(chosen) != 1:
        known = listing(f"{each.id} {each.name}".strip() for each in chosen or storms)
        raise InputError(
            f"{file} must give exactly one storm; it has {known}. Choose by ID with read_hurdat2's `storm`."
        )
    return _fixes(file, header, chosen[0])


def all_tracks(path: PathLike) -> dict[str, pd.DataFrame]:
    """Read every storm of an archive, under its ID and name. A file in which no storm has an ID gives none."""
    file, header, storms = _storms_in(path)
    return {f"{storm.id} {storm.name}".strip(): _fixes(file, header, storm) for storm in storms if storm.id}


def _storms_in(path: PathLike) -> tuple[Path, Line | None, list[StormLines]]:
    """Return the file, its header if it is from IBTrACS, and each storm's lines."""
    file = readable(path, "MB in a table file")
    lines = decode(file.read_bytes(), str(file)).splitlines()
    header = ibtracs_header(lines)
    return file, header, deck_storms(lines, file) if header is None else ibtracs_storms(lines, header, file)


def _fixes(file: Path, header: Line | None, storm: StormLines) -> pd.DataFrame:
    fixes = deck_fixes(storm, file) if header is None else ibtracs_fixes(storm, header, file)
    _check_ranges(fixes, str(file), "line")
    if len(fixes) < storm.announced:
        logger.warning("%s announces %d fixes and holds %d. It may be cut off.", file, storm.announced, len(fixes))
    if storm.is_atcf:  # it repeats a fix for each wind radius, and not every repeat has every value
        fixes = fixes.groupby("time", as_index=False).first()
    radii = fixes.reindex(columns=RADIUS_COLUMNS)
    fixes = fixes.drop(columns=RADIUS_COLUMNS, errors="ignore")
    return (fixes.join(radii) if radii.notna().any(axis=None) else fixes).reset_index(drop=True)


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


def _all_fixes(track: Any) -> pd.DataFrame:
    if not isinstance(track, pd.DataFrame):
        is_layer = Path(track).suffix.lower() in GIS_ENDINGS
        return _typed(advisory_fixes(advisory_layer(Path(track)))) if is_layer else read_hurdat2(track)
    is_layer = hasattr(track, "crs") and "time" not in track
    return _typed(advisory_fixes(advisory_layer(track)) if is_layer else track)


def usable_fixes(track: PathLike | pd.DataFrame) -> pd.DataFrame:
    """Return the fixes that have a time, a place and a wind speed, in order of time."""
    fixes = _all_fixes(track).dropna(subset=_NEEDED_COLUMNS).sort_values("time").drop_duplicates("time")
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
