"""Putting a climate on a net: classes of wind, track or flood, or the past tracks that came near."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import number
from pp_mer.common.types import Array, Net, PathLike
from pp_mer.errors import InputError
from pp_mer.feeder.geo import distance_km
from pp_mer.hazard.climate import StormClass, add_storm_classes
from pp_mer.hazard.cyclone import closest_approach_km
from pp_mer.io.tables.read import read_rows
from pp_mer.io.tracks.read import all_tracks, read_hurdat2, usable_fixes
from pp_mer.roads.snapping import located_buses
from pp_mer.tables.access import check_format
from pp_mer.tables.checks import checked
from pp_mer.tables.edit import new_rows
from pp_mer.tables.schema import TABLES

logger = logging.getLogger(__name__)
_MOST_KM_BETWEEN_FIXES = 800.0  # in six hours, at the speed of the fastest cyclones
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")


def _storm_class(net: Net, columns: dict[str, Any], wind: Any, track: Any, flood: Any, unit: str | None) -> StormClass:
    """Read a class's track and map of depths. Their GIS libraries are slow to load, so only those classes pay."""
    if track is not None:
        from pp_mer.io.storms import wind_from_track

        if wind is not None:
            raise InputError("wind_m_per_s and track both give a storm class's wind. Keep one.")
        wind = wind_from_track(net, track)
    if flood is not None:
        from pp_mer.io.floods import read_flood

        flood = read_flood(net, flood, unit, None, None)
    return StormClass(columns, wind, flood)


def create_storm_class(
    net: Net,
    wind_m_per_s: Any = None,
    per_year: float | None = None,
    *,
    return_period_years: float | None = None,
    track: PathLike | pd.DataFrame | None = None,
    flood: Any = None,
    name: str | None = None,
    index: int | None = None,
    **columns: Any,
) -> int:
    """Add a class of storms to the net's climate, ``net.storm_class``; see :func:`sample_climate`.

    Parameters
    ----------
    net : pandapowerNet
        It keeps the class's speeds and depths itself, and needs no file later.
    wind_m_per_s : float, Series by line, or Wind, optional
        One peak speed in m/s for all, or one per element.
    per_year : float, optional
        How many storms of this class come in a year.
    return_period_years : float, optional
        In place of that: the mean years between storms at least this severe. The class then stands for those that are
        milder than the next rarer class.
    track : path or DataFrame, optional
        In place of the speed: one storm, as for :func:`wind_from_track`.
    flood : path, GeoDataFrame, Flood, or depths in m by bus, optional
        As for :func:`attach_flood`, alone or with a wind. It takes out equipment, but closes no road.
    name : str, optional
        What reports call the class.
    index : int, optional
        Its index label; by default the next free one.
    **columns
        ``wind_kind`` and ``in_service``.

    Returns
    -------
    int
        The index label of the new row.
    """
    check_format(net)
    columns |= {"name": name, "per_year": per_year, "return_period_years": return_period_years}
    return int(add_storm_classes(net, [_storm_class(net, columns, wind_m_per_s, track, flood, None)], index)[0])


def create_storm_classes(
    net: Net,
    wind_m_per_s: Any,
    per_year: Any = None,
    *,
    return_period_years: Any = None,
    index: Any = None,
    **columns: Any,
) -> Array:
    """Add several classes of wind at once; see :func:`create_storm_class`.

    Parameters
    ----------
    net : pandapowerNet
        The net, which is changed in place.
    wind_m_per_s : sequence of float
        Each class's peak speed, in m/s.
    per_year, return_period_years : float or sequence of float, optional
        One of the two for each class.
    index : sequence of int, optional
        The index labels; by default the next free ones.
    **columns
        ``name``, ``wind_kind`` and ``in_service``, each one value or one per class.

    Returns
    -------
    array of int
        The index labels of the new rows.
    """
    columns |= {"wind_m_per_s": wind_m_per_s, "per_year": per_year, "return_period_years": return_period_years}
    rows = new_rows("storm_class", columns).to_dict("records")
    return add_storm_classes(net, [StormClass(row, row.get("wind_m_per_s")) for row in rows], index)


def _listed_classes(net: Net, source: PathLike | pd.DataFrame, encoding: str | None) -> list[StormClass]:
    name, rows, _ = read_rows(net, "storm_class", source, encoding)
    checked(net, "storm_class", rows, source=name)
    folder = Path() if isinstance(source, pd.DataFrame) else Path(source).parent
    classes = []
    for row_number, cells in rows.iterrows():
        row = cells.dropna().to_dict()
        try:
            track = folder / row["track"] if "track" in row else None
            if track is not None and "track_id" in row:
                track = read_hurdat2(track, row["track_id"])
            flood = folder / row["flood"] if "flood" in row else None
            columns = {column: value for column, value in row.items() if column in TABLES["storm_class"]}
            classes.append(_storm_class(net, columns, row.get("wind_m_per_s"), track, flood, row.get("flood_unit")))
        except InputError as error:
            raise InputError(f"{name} row {row_number}: {error}") from error
    return classes


def _past_classes(net: Net, tracks: dict[str, pd.DataFrame], years: float | None, within_km: float) -> list[StormClass]:
    """Make a class of each track that came near, as a storm that comes once in the years of the record."""
    centre = np.nanmedian(located_buses(net), axis=0)
    if years is None:
        seasons = [fixes["time"].min().year for fixes in tracks.values()]
        years = max(seasons) - min(seasons) + 1
        logger.warning(
            "The tracks are taken to be all storms of the %d years from %d to %d.", years, min(seasons), max(seasons)
        )
    classes = []
    for name, fixes in tracks.items():
        fixes = fixes.dropna(subset=["lon", "lat", "wind_m_per_s"])
        could_be_near = (
            distance_km(fixes[["lon", "lat"]].to_numpy(), centre) < within_km + _MOST_KM_BETWEEN_FIXES
        ).any()
        if could_be_near and closest_approach_km(usable_fixes(fixes), centre) <= within_km:
            classes.append(_storm_class(net, {"name": name, "per_year": 1 / years}, None, fixes, None, None))
    if not classes:
        raise InputError(
            f"None of the {len(tracks):,} tracks comes within {within_km:g} km of the net. Check its place."
        )
    return classes


def import_climate(
    net: Net,
    source: PathLike | pd.DataFrame,
    *,
    years: float | None = None,
    within_km: float = 200.0,
    encoding: str | None = None,
) -> None:
    """Replace the net's climate by a table of classes, or by the past storms that came near.

    Parameters
    ----------
    net : pandapowerNet
        If the source is wrong, it stays as it was.
    source : path or DataFrame
        A table with a row for each class: ``per_year`` or ``return_period_years``; ``wind_m_per_s`` or a ``track``
        file, or a ``flood`` file; and optionally ``name``, ``track_id`` and ``flood_unit``. Or an archive of tracks:
        HURDAT2, or a CSV file of IBTrACS. Each track that came near then becomes a class.
    years : float, optional
        How many years an archive covers; by default from its first storm to its last.
    within_km : float
        How near, in km, the centre of an archive's storm must have come.
    encoding : str
        Only needed for a table in a code page other than Windows-1252.
    """
    check_format(net)
    years = None if years is None else number("years", years, strict=True)
    within_km = number("within_km", within_km, strict=True)
    if not isinstance(source, pd.DataFrame | str | Path):
        raise InputError(f"The climate is a {type(source).__name__}. Give a file or a DataFrame.")
    is_text = not isinstance(source, pd.DataFrame) and Path(source).suffix.lower() not in _WORKBOOKS
    tracks = all_tracks(source) if is_text and encoding is None else {}
    classes = _past_classes(net, tracks, years, within_km) if tracks else _listed_classes(net, source, encoding)
    add_storm_classes(net, classes, keep=False)
