"""Results as CSV files and as one Excel workbook."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from pp_mer.common.arguments import within_limit
from pp_mer.common.files import atomic, staged
from pp_mer.common.types import Net, PathLike
from pp_mer.errors import InputError
from pp_mer.tables.access import check_format, result_tables
from pp_mer.tables.schema import RESULT_PREFIXES

_NAMED = {
    "bus": "bus",
    "from_bus": "bus",
    "to_bus": "bus",
    "line": "line",
    "switch": "switch",
    "mer": "mer",
    "crew": "crew",
}
_INDEXED = {"res_restoration": "period", "res_restoration_critical_load": "critical_load"}


def with_names(net: Net, frame: pd.DataFrame) -> pd.DataFrame:
    """Put the user's name beside each column that holds elements, if the elements have names."""
    frame = frame.copy()
    for column, table in _NAMED.items():
        if column in frame and table in net and net[table]["name"].notna().any():
            frame.insert(frame.columns.get_loc(column) + 1, f"{column}_name", frame[column].map(net[table]["name"]))
    return frame


def readable_results(net: Net, prefix: str | tuple[str, ...] = RESULT_PREFIXES) -> dict[str, pd.DataFrame]:
    """Return the result tables with their names, under the names of their files."""
    check_format(net)
    if not (keys := result_tables(net, prefix)):
        raise InputError("The net has no pp_mer results. Call run_study, run_restoration or run_investment first.")
    frames = {}
    for key in keys:
        frame = net[key].rename_axis(_INDEXED[key]).reset_index() if key in _INDEXED else net[key]
        if key.endswith("_summary"):
            cells = [json.loads(text)[0] for text in frame["json"]]
            frame = frame[["figure"]].assign(
                value=[json.dumps(c, ensure_ascii=False) if isinstance(c, list | dict) else c for c in cells]
            )
        frames[key.removeprefix("res_")] = with_names(net, frame)
    return frames


def _guarded(cell: Any) -> Any:
    """Keep a spreadsheet from taking a text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csvs(frames: dict[str, pd.DataFrame], folder: Path) -> None:
    """Write a file for each table."""
    for name, frame in frames.items():
        texts = {key: frame[key].map(_guarded) for key in frame.columns[frame.dtypes == "object"]}
        frame.assign(**texts).to_csv(folder / f"{name}.csv", index=False, float_format="%.9g")


def export_results(net: Net, path: PathLike) -> None:
    """Write all of pp_mer's results: to one workbook if ``path`` ends in .xlsx, else as CSV files in that folder.

    Units stand in the column names. Names stay text: in CSV, one that starts like a formula gets a leading apostrophe.
    """
    frames = readable_results(net)
    if Path(path).suffix.lower() != ".xlsx":
        with staged(path) as scratch:
            write_csvs(frames, scratch)
        return
    within_limit("rows in a sheet", max(map(len, frames.values())))
    literal = {"options": {"strings_to_formulas": False, "strings_to_urls": False}}
    with atomic(path) as scratch, pd.ExcelWriter(scratch, engine="xlsxwriter", engine_kwargs=literal) as workbook:
        for name, frame in frames.items():
            sheet = workbook.book.add_worksheet(name)
            sheet.add_write_handler(
                str, lambda sheet, *cell: sheet.write_string(*cell) if cell[2] else None
            )  # also "{=1+1}"
            frame.to_excel(workbook, sheet_name=name, index=False)
