"""Adding rows to pp_mer's tables and replacing them. A call that fails changes nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.tables.access import check_format, completed, has_rows, store
from pp_mer.tables.anchors import anchors, check_anchors
from pp_mer.tables.checks import checked
from pp_mer.tables.schema import TABLES


def new_rows(name: str, columns: Mapping[str, Any]) -> pd.DataFrame:
    """Make rows from columns, each a scalar or a sequence; None stands for the default."""
    given = {}
    for key, value in columns.items():
        choice(f"A column of {name}", key, TABLES[name])
        if value is not None:
            given[key] = list(value) if pd.api.types.is_list_like(value) else value
    lengths = {key: len(value) for key, value in given.items() if isinstance(value, list)}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns for {name} differ in length: {lengths}. Give one value, or one for each row.")
    return pd.DataFrame(given, index=range(max(lengths.values(), default=1)))


def replace(net: Net, tables: Mapping[str, pd.DataFrame]) -> None:
    """Check whole tables, then put them on the net together."""
    check_format(net)
    check_anchors(net)
    trial = {**net, **tables}
    done = {}
    for name, frame in tables.items():
        frame = checked(trial, name, frame)
        done[name] = frame[[*TABLES[name], *(key for key in frame.columns if key not in TABLES[name])]]
    store(net, {**done, "mer_anchor": anchors(net, done)})


def extended(net: Net, name: str, rows: pd.DataFrame, keep: Any = None, index: Any = None) -> pd.DataFrame:
    """Return the net's table, or its rows ``keep``, followed by ``rows`` under new indices."""
    check_format(net)
    old = net[name] if has_rows(net, name) else None
    start = 0 if old is None else int(old.index.max()) + 1
    labels = np.arange(start, start + len(rows)) if index is None else np.atleast_1d(index)
    if len(labels) != len(rows) or labels.dtype.kind not in "iu":
        raise InputError(f"index must hold one whole number for each new row of {name}.")
    rows = checked(net, name, rows.set_axis(labels))
    if old is not None and keep is not None:
        old = old[keep]
    if old is None or old.empty:
        return rows
    return pd.concat([completed(name, old), rows]) if len(rows) else old


def by_index(net: Net, name: str, rows: pd.DataFrame) -> pd.DataFrame:
    """Put indices in place of the names of elements. A name that is unknown or shared is left for the check."""
    for key in rows.columns:
        target = TABLES[name][key].refers
        if target in ("bus", "line", "trafo", "ext_grid") and not pd.api.types.is_numeric_dtype(rows[key]):
            known = net[target]["name"].drop_duplicates(keep=False)
            labels = dict(zip(known, known.index))
            rows[key] = [labels.get(cell, cell) if isinstance(cell, str) else cell for cell in rows[key]]
    return rows


def append(net: Net, name: str, columns: Mapping[str, Any], index: Any = None) -> Array:
    """Add rows to a table and return their indices."""
    rows = by_index(net, name, new_rows(name, columns))
    frame = extended(net, name, rows, index=index)
    replace(net, {name: frame})
    return frame.index[len(frame) - len(rows) :].to_numpy()


def append_one(net: Net, name: str, columns: Mapping[str, Any], index: int | None = None) -> int:
    """Add one row to a table and return its index."""
    for key, value in columns.items():
        if pd.api.types.is_list_like(value):
            raise InputError(f"{key} must be one value. For several rows of {name}, use the plural create function.")
    return int(append(net, name, columns, index)[0])


def set_options(net: Net, **options: Any) -> None:
    """Store settings on the net, in ``net.mer_option``, for all later calls.

    Parameters
    ----------
    net : pandapowerNet
        An option that is not named keeps its value; None puts it back to its default.
    **options
        Any of those below.

    Other Parameters
    ----------------
    ties : {"auto", "switches", "lines", "all", "none"}
        What reconfiguration may close: open switches, out-of-service lines, both, or nothing.
    isolation : {"line", "zone"}
        Whether a failed line is cut clear at both ends, or drops all up to the nearest switches.
    crs : str
        The coordinate system of the net's geodata, such as ``"EPSG:31467"``, or ``"schematic"``.
    wind_m_per_s : float
        The wind speed used when a call gives none, in m/s.
    periods : int
        The horizon used when a call gives none.
    period_h : float
        The length of a period, in hours.
    speed_km_per_h : float
        Driving speed where the roads give none, or there are no roads, in km/h.
    events : float
        Investment: how many storms are expected over the assets' life.
    demand_response : float
        Investment: the band around each load's profile, as a share of it.
    pv_power_factor : float
        Investment: the lowest power factor of PV, either way.
    rules : {"field", "ideal"}
        What crews and equipment can do, in orders, played storms and the study. ``"ideal"`` takes the papers'
        assumptions. The options below each replace one number of the rules; the defaults named are the field's.
    patrol_h : float
        Until a damage is found. By default 0 for listed damage; in a sampled storm, by patrol_km_per_h.
    patrol_km_per_h : float
        How fast one crew patrols dark overhead line. By default 10.
    cut_h : float
        To cut an overhead line clear at a bus, and again to rejoin it. By default 0.5.
    earth_h : float
        To earth a work site, and again to take the earths off. By default 10 minutes.
    load_switch_h : float
        To take one bus's load or generation off by hand, and again to put it back. By default 10 minutes.
    shift_h : float
        How long a crew works before it rests. By default 16.
    rest_h : float
        How long it then rests. By default 8.
    parallel_h : float
        A parallel must last less than this. By default 1.
    cold_load_factor : float
        Demand after a long outage, as a multiple of normal. By default 1.5.
    cold_after_h : float
        The outage after which cold load is at its full. By default 2.
    cold_fade_h : float
        How long cold load takes to fade. By default 0.5.
    reserve_percent : float
        Of the rating of an island's units, what stays unused. By default 10.
    refuel_h : float
        To refill a generator's tank while it runs. By default 0.25.
    start_failure_percent : float
        The share of the played storms in which a generator fails to start. By default 1.4.
    flood_h : float
        For plans and orders: when the net's flood has gone. By default never.
    crews_off_road : bool
        True lets crews follow the lines to where no road leads, as they always do in a played storm.
    """
    check_format(net)
    current = net["mer_option"].iloc[0].to_dict() if has_rows(net, "mer_option") else {}
    crs = options.get("crs")
    if crs is not None and not (isinstance(crs, str) and crs == "schematic"):
        import pyproj

        try:
            options["crs"] = pyproj.CRS.from_user_input(crs).to_string()
        except pyproj.exceptions.CRSError as error:
            raise InputError(f"crs {crs!r} is no known coordinate system. Give a code such as 'EPSG:4326'.") from error
    replace(net, {"mer_option": new_rows("mer_option", current | options)})
