"""Results as CSV files and as one Excel workbook."""

import io
import json
from pathlib import Path
from typing import Any

import pandas as pd

from pp_mer.common.arguments import within_limit
from pp_mer.common.files import atomic
from pp_mer.common.results_folder import replacing_results
from pp_mer.common.types import Net, PathLike
from pp_mer.errors import InputError
from pp_mer.tables.access import check_format, result_tables, stored_summary
from pp_mer.tables.schema import RESULT_PREFIXES

_TABLE_OF_COLUMN = {
    "bus": "bus",
    "from_bus": "bus",
    "to_bus": "bus",
    "line": "line",
    "trafo": "trafo",
    "switch": "switch",
    "mer": "mer",
    "crew": "crew",
}
# In these results the index has a meaning, so it is written as a column.
_INDEX_NAMES = {
    "res_restoration": "period",
    "res_restoration_critical_load": "critical_load",
    "res_plan": "period",
    "res_plan_step": "step",
}
# The hours that an export also gives by the clock, if the order has a start. res_order itself must read back as a log.
_CLOCK_COLUMNS = {
    "res_order_bus": ("first_restored_h", "restored_h", "on_grid_h"),
    "res_order_line": ("first_restored_h", "restored_h", "on_grid_h"),
    "res_order_damage": ("failed_h", "repaired_h"),
    "res_order_island": ("start_h", "end_h"),
}


def with_clock_times(frame: pd.DataFrame, columns: tuple[str, ...], start: str | None) -> pd.DataFrame:
    """Put the date and time beside columns of hours since a start: ``restored_at`` beside ``restored_h``."""
    frame = frame.copy()
    for column in columns if start else ():
        moments = pd.Timestamp(start) + pd.to_timedelta((60 * frame[column]).round(), "min")
        texts = moments.dt.strftime("%Y-%m-%d %H:%M").astype(object)
        frame.insert(frame.columns.get_loc(column) + 1, f"{column.removesuffix('_h')}_at", texts)
    return frame


def with_names(net: Net, frame: pd.DataFrame) -> pd.DataFrame:
    """Put the user's name beside each column that holds elements, if the elements have names."""
    frame = frame.copy()
    for column, table in _TABLE_OF_COLUMN.items():
        if column in frame and table in net and net[table]["name"].notna().any():
            frame.insert(frame.columns.get_loc(column) + 1, f"{column}_name", frame[column].map(net[table]["name"]))
    return frame


def _summary_cell(value: Any) -> Any:
    """Write a list or a mapping as JSON text, so that it fits one cell."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def readable_results(net: Net, prefix: str | tuple[str, ...] = RESULT_PREFIXES) -> dict[str, pd.DataFrame]:
    """Return the result tables with their names, under the names of their files."""
    check_format(net)
    # The summaries come first: reading one brings back the empty tables that an Excel file has lost.
    summaries = {}
    for key in result_tables(net, prefix):
        if key.endswith("_summary"):
            summaries[key] = stored_summary(net, key.removeprefix("res_").removesuffix("_summary"))
    keys = result_tables(net, prefix)
    if not keys:
        raise InputError("The net has no pp_mer results. Call a run_* function or validate_plan first.")
    frames = {}
    for key in keys:
        frame = net[key]
        if key in _INDEX_NAMES:
            frame = frame.rename_axis(_INDEX_NAMES[key]).reset_index()
        if key in _CLOCK_COLUMNS:
            frame = with_clock_times(frame, _CLOCK_COLUMNS[key], summaries["res_order_summary"].start)
        if key.endswith("_summary"):
            figures = summaries[key]
            frame = pd.DataFrame({"figure": list(figures), "value": [_summary_cell(each) for each in figures.values()]})
        frames[key.removeprefix("res_")] = with_names(net, frame)
    return frames


def _escape_formula(cell: Any) -> Any:
    """Keep a spreadsheet from taking a text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csvs(frames: dict[str, pd.DataFrame], folder: Path) -> None:
    """Write a file for each table."""
    for name, frame in frames.items():
        texts = {key: frame[key].map(_escape_formula) for key in frame.columns[frame.dtypes == "object"]}
        digits = 12 if name == "order" else 9  # its steps must still meet to a millionth of an hour, weeks later
        frame.assign(**texts).to_csv(folder / f"{name}.csv", index=False, float_format=f"%.{digits}g")


def _write_as_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> int | None:
    """Write a text as it is, even ``{=1+1}``, which XlsxWriter always takes for a formula. None leaves a blank to it."""
    return sheet.write_string(row, column, text, *style) if text else None


def _write_workbook(frames: dict[str, pd.DataFrame], path: PathLike) -> None:
    within_limit("rows in a sheet", max(map(len, frames.values())))
    literal = {"options": {"strings_to_formulas": False, "strings_to_urls": False, "in_memory": True}}
    content = io.BytesIO()  # XlsxWriter would hide a full disk in an error of its own
    with pd.ExcelWriter(content, engine="xlsxwriter", engine_kwargs=literal) as workbook:
        for name, frame in frames.items():
            sheet = workbook.book.add_worksheet(name)
            sheet.add_write_handler(str, _write_as_text)
            frame.to_excel(workbook, sheet_name=name, index=False)
    with atomic(path) as scratch:
        scratch.write_bytes(content.getvalue())


def export_results(net: Net, path: PathLike) -> None:
    """Write all of pp_mer's results to one Excel workbook, or to CSV files.

    Units stand in the column names. Names stay text: in CSV, one that starts like a formula gets a leading apostrophe.

    Parameters
    ----------
    net : pandapowerNet
        A net with the results of at least one run.
    path : path
        A workbook if it ends in .xlsx, with a sheet for each table. Else a folder, with a CSV file for each.
        In a folder, only the files of an earlier export are replaced. If another is in the way, nothing is written.
    """
    frames = readable_results(net)
    if Path(path).suffix.lower() == ".xlsx":
        _write_workbook(frames, path)
    else:
        with replacing_results(path, "export") as scratch:
            write_csvs(frames, scratch)
