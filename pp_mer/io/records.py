"""A utility's records of past storms and repairs: reading them, and fitting the net to them."""

from pathlib import Path
from typing import Any

import pandas as pd

from pp_mer.calibration.run import calibrate_to
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, PathLike, Progress
from pp_mer.errors import InputError
from pp_mer.hazard.wind import Wind
from pp_mer.io.tables.read import read_table
from pp_mer.tables.access import check_format


def _source(name: str, given: Any) -> PathLike | pd.DataFrame:
    if not isinstance(given, pd.DataFrame | str | Path):
        raise InputError(f"{name} is a {type(given).__name__}. Give a table file or a DataFrame.")
    return given


def _track_wind(net: Net, track: Any, track_id: Any) -> Wind:
    from pp_mer.io.storms import read_hurdat2, wind_from_track  # the GIS libraries are slow to load

    is_chosen = pd.notna(track_id) and not isinstance(track, pd.DataFrame)
    return wind_from_track(net, read_hurdat2(track, track_id) if is_chosen else track)


def _read_past_storms(
    net: Net, source: PathLike | pd.DataFrame, encoding: str | None
) -> tuple[pd.DataFrame, list[Wind]]:
    """Return the checked records, and the wind of each."""
    tables: dict[str, pd.DataFrame] = {}  # tracks that stand in the cells themselves, under the text that replaces them
    if isinstance(source, pd.DataFrame) and "track" in source:
        cells = {f"<track {number}>": cell for number, cell in enumerate(source["track"])}
        tables = {text: cell for text, cell in cells.items() if isinstance(cell, pd.DataFrame)}
        source = source.assign(track=[text if text in tables else cell for text, cell in cells.items()])
    records = read_table(net, "past_storm", source, encoding)
    folder = Path() if isinstance(source, pd.DataFrame) else Path(source).parent
    winds = []
    for row in records.itertuples():
        if pd.notna(row.track):
            winds.append(_track_wind(net, tables.get(row.track, folder / row.track), row.track_id))
        else:
            speed, kind = (row.gust_m_per_s, "gust") if pd.isna(row.wind_m_per_s) else (row.wind_m_per_s, "sustained")
            winds.append(Wind(speed, speed, speed, kind))
    return records, winds


def calibrate(
    net: Net,
    storms: PathLike | pd.DataFrame | None = None,
    tickets: PathLike | pd.DataFrame | None = None,
    *,
    encoding: str | None = None,
    progress: bool | Progress = False,
) -> Summary:
    """Fit the rate of breaks to past storms, and repair times to tickets. Fills ``net.res_calibration`` and its details.

    The lines that have a wind curve, or else the overhead lines, get the fitted rate in ``net.fragility``, and keep
    their ``factor``. The times go to ``net.repair_time``. One storm is enough to scale the default curve.

    Parameters
    ----------
    net : pandapowerNet
        With its protective devices and ``net.load["customers"]``. A call that fails leaves it as it was.
    storms : path or DataFrame, optional
        A row for each storm: the peak sustained ``wind_m_per_s``, or ``gust_m_per_s``, or a ``track``; and any of
        ``damages``, ``peak_share_out`` and ``customer_hours``. Optionally its name, ``storm``, and the ``customers``
        of a larger area that the record covers.
    tickets : path or DataFrame, optional
        A row for each repair: ``on_site_h``, and optionally its ``kind``.
    encoding : str
        Only needed for files in a code page other than Windows-1252.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        ``rate_per_km``, ``exponent`` and ``storm_sigma``, with the ends of their 90 % intervals in ``low`` and
        ``high``. ``share_in_band``: of the recorded figures, those within the 90 % band that the other storms predict.
        These are None without storms. The numbers of ``storms`` and ``tickets``; ``unsettled``, what the records cannot
        settle; and ``notes``.
    """
    check_format(net)
    if storms is None and tickets is None:
        raise InputError("There is nothing to fit to. Give storms (--storms), tickets (--tickets), or both.")
    with reporting(progress) as report:
        report("Reading the records", 0.0)
        repairs = None if tickets is None else read_table(net, "ticket", _source("tickets", tickets), encoding)
        records, winds = (None, []) if storms is None else _read_past_storms(net, _source("storms", storms), encoding)
        return calibrate_to(net, records, winds, repairs, report=report)
