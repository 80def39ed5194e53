"""The one reader of the tables that users type or export."""

from datetime import datetime
from functools import partial

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, listing
from pp_mer.common.types import Net, PathLike
from pp_mer.errors import InputError
from pp_mer.io.tables.clock_times import read_start, since_start
from pp_mer.io.tables.headers import IMPORTED, Meaning, lacking, meanings
from pp_mer.io.tables.magnitudes import warn_of_magnitudes
from pp_mer.io.tables.matching import with_row_of_units, without_doubles
from pp_mer.io.tables.profiles import is_time_header, read_profile
from pp_mer.io.tables.rows import table_rows
from pp_mer.io.tables.sheets import COMPLETE, Sheet, frame_sheet, read_sheet
from pp_mer.io.tables.skipped_rows import without_skipped_rows
from pp_mer.tables.access import check_format
from pp_mer.tables.checks import checked
from pp_mer.tables.edit import replace

# A workbook's sheet may be named after its table, or after the option that reads it.
_OTHER_TITLES = {
    "mer": "fleet",
    "mer_type": "units",
    "mer_station": "stations",
    "mer_depot": "depots",
    "candidate_gen": "candidates",
    "power_profile": "profiles",
    "road_edge": "roads",
    "storm_class": "climate",
    "past_storm": "storms",
    "ticket": "tickets",
    "observed_outage": "observed",
    "measure": "measures",
    "plan": "restoration_action",
}


def _header_score(table: str, header: list[str]) -> float:
    """Rate a row as the table's header: by the columns that it names, and above all by having each required one."""
    named = {known.column for known in meanings(table, header).values()}
    if table == "observed_outage" and any(map(is_time_header, header)):
        named.add("time_h")
    if table == "power_profile" and any(map(is_time_header, header)):
        named.add("time_h")
        if named == {"time_h"}:  # the others name loads. A title such as "Date, 31 January" has fewer cells.
            return 2 - 1 / len(header)
    if named and not lacking(table, named):
        return COMPLETE + len(named)
    return len(named)


def _sheet(net: Net, table: str, source: PathLike | pd.DataFrame, encoding: str | None = None) -> Sheet:
    """Find a table in a file or a DataFrame, without its comments and totals."""
    if isinstance(source, pd.DataFrame):
        return frame_sheet(source, f"The {table} table")
    titles = (table, _OTHER_TITLES.get(table, table), *(("order",) if table == "plan" else ()))
    sheet = read_sheet(source, titles, partial(_header_score, table), encoding)
    if sheet is None:
        required = listing(lacking(table, set()))
        raise InputError(f"{source} has no header row that names the columns {required}. Add one above the values.")
    return with_row_of_units(table, without_skipped_rows(net, table, sheet))


def read_rows(
    net: Net,
    table: str,
    source: PathLike | pd.DataFrame,
    encoding: str | None = None,
    start: pd.Timestamp | None = None,
) -> tuple[str, pd.DataFrame, dict[str, Meaning]]:
    """Return the source's name, its unchecked rows under their numbers in the file, and its headers by column.

    An order with a ``start`` may give times of day and dates.
    """
    sheet = _sheet(net, table, source, encoding)
    if start is not None:
        sheet = since_start(sheet, start)
    rows = table_rows(net, table, sheet)
    headers = {known.column: known for known in without_doubles(sheet, meanings(table, sheet.header)).values()}
    return sheet.source, rows, headers


def read_table(
    net: Net,
    table: str,
    source: PathLike | pd.DataFrame,
    encoding: str | None = None,
    start: pd.Timestamp | None = None,
) -> pd.DataFrame:
    """Return a file's rows in the table's own columns and units, with elements by index."""
    if table == "power_profile":
        return read_profile(net, _sheet(net, table, source, encoding)).reset_index(drop=True)
    name, rows, headers = read_rows(net, table, source, encoding, start)
    if table == "road_edge":
        # The net has neither these nodes nor the missing speeds yet, so stand-ins let the rest be checked.
        nodes = {"road_node": pd.DataFrame(index=np.unique(rows[["from_node", "to_node"]]))}
        checked(nodes, table, rows.fillna({"speed_km_per_h": 1.0}), source=name)
    else:
        rows = checked(net, table, rows, source=name)
    units = {column: known.unit for column, known in headers.items()}
    warn_of_magnitudes(net, table, rows, name, units)
    return rows.reset_index(drop=True)  # until here, the index is the row's number in the file, for the messages


def import_table(
    net: Net,
    table: str,
    source: PathLike | pd.DataFrame,
    *,
    encoding: str | None = None,
    start: str | datetime | None = None,
) -> None:
    """Replace one of pp_mer's tables by the rows of a CSV file, a spreadsheet or a DataFrame.

    What is assumed, or left out, is logged as a warning. What has two readings raises an error that names both.

    Parameters
    ----------
    net : pandapowerNet
        The net that gets the table. If a row is wrong, it stays as it was.
    table : str
        ``"critical_load"``, ``"damage"``, ``"mer"``, ``"mer_type"``, ``"mer_station"``, ``"crew"``,
        ``"travel_time"``, ``"power_profile"``, ``"candidate_gen"``, ``"mer_depot"``, ``"operating_state"``,
        ``"fault"`` or ``"observed_outage"``.
    source : path or DataFrame
        Text, .xlsx, .ods, .xls or .xlsb. Headers are the table's column names, and may state another unit: ``p_kw``
        or ``P (kW)`` for ``p_mw``. Elements go by index or by name, and lines also by ``from_bus`` and ``to_bus``.
    encoding : str
        Only needed for a code page other than Windows-1252.
    start : str or datetime, optional
        The date and time of hour 0, such as ``"2026-10-10 06:00"``, if the column ``time_h`` goes by the clock.
    """
    check_format(net)
    name = choice("table", table, IMPORTED)
    replace(net, {name: read_table(net, name, source, encoding, None if start is None else read_start(start))})
