"""Checks of pp_mer's tables. All problems of a table are gathered, then raised once."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, listing
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.tables.access import check_format, completed, empty, has_rows, values
from pp_mer.tables.schema import REQUIRED, ROW_RULES, RULES, TABLES, Column

_WAY_OUT = {
    "bus": "If the buses were renumbered or dropped, use pp_mer.reindex_buses or pp_mer.drop_buses, "
    "which update these tables too.",
    "line": "If the lines were renumbered or dropped, use pp_mer.reindex_lines or pp_mer.drop_lines, "
    "which update these tables too.",
}


def references(name: str, frame: pd.DataFrame) -> Iterator[tuple[str, str, Array]]:
    """Yield each column that names elements, with their table and the rows that it holds for."""
    for key, column in TABLES[name].items():
        if column.refers == "element_type":
            kinds = frame["element_type"].to_numpy()
            for target in TABLES[name]["element_type"].choices:
                yield key, target, kinds == target
        elif column.refers and key in frame:
            yield key, column.refers, frame[key].notna().to_numpy()


def _invalid_flags(cells: pd.Series) -> Array:
    if cells.to_numpy().dtype == bool:
        return np.zeros(len(cells), bool)
    return ~cells.isin([0, 1]).to_numpy()


def _invalid_texts(cells: Array, column: Column) -> Array:
    if not column.choices:
        return np.zeros(len(cells), bool)
    wrong = np.array([cell not in column.choices for cell in cells.astype(str)], bool)
    if column.default is None:
        wrong &= ~pd.isna(cells)
    return wrong


def _invalid_numbers(frame: pd.DataFrame, key: str, column: Column) -> Array:
    allowed = RULES[column.rule]
    numbers = values(frame, key, np.nan)
    above_low = numbers > allowed.low if allowed.excludes_low else numbers >= allowed.low
    good = np.isfinite(numbers) & above_low & (numbers <= allowed.high)
    if column.dtype == "int64":
        good &= numbers == np.round(numbers)
    if column.default is not REQUIRED and np.isnan(column.default):
        good |= pd.isna(frame[key].to_numpy())
    return ~good


def _invalid(frame: pd.DataFrame, key: str, column: Column) -> tuple[Array, str]:
    """Mark the cells that break their column's rule, and say what they must be."""
    if column.dtype == "bool":
        return _invalid_flags(frame[key]), "True or False"
    if column.dtype == "object":
        return _invalid_texts(frame[key].to_numpy(), column), f"one of {listing(map(repr, column.choices))}"
    words = RULES[column.rule].words
    if column.refers:
        words = f"an index of net.{column.refers}"
    elif column.dtype == "int64":
        words = words.replace("number", "whole number")
    return _invalid_numbers(frame, key, column), words


def _cell_problems(name: str, frame: pd.DataFrame) -> Iterator[tuple[Any, str]]:
    """Yield the rows, and the words, of each problem that a cell has by itself."""
    if not frame.index.is_unique:
        yield frame.index.duplicated(), "the index is used twice."
    for key, column in TABLES[name].items():
        wrong, words = _invalid(frame, key, column)
        if wrong.any():
            yield wrong, f"{key} is {listing(frame[key][wrong])}, but must be {words}. Correct it."


def _row_problems(net: Net, name: str, frame: pd.DataFrame, from_file: bool) -> Iterator[tuple[Any, str]]:
    """Yield the rows, and the words, of each element that the net lacks and each broken rule across columns."""
    for key, target, applies in references(name, frame):
        labels = frame[key].to_numpy()
        missing = applies & ~np.isin(labels, net[target].index if target in net else [])
        if missing.any():
            if from_file:
                way_out = f"Use an index or a name from net.{target}."
            else:
                way_out = _WAY_OUT.get(target, "Correct or remove the rows.")
            yield missing, f"no {counted(target, pd.unique(labels[missing].astype(int)))} in net.{target}. {way_out}"
    for rule in ROW_RULES.get(name, []):
        wrong = rule.broken_by(frame)
        if wrong.any():
            yield wrong, f"{rule.problem}."


def _dtype(cells: pd.Series, column: Column) -> str:
    """Return a column's type. Whole numbers with gaps are floats, which all of pandapower's files can hold."""
    return "float64" if column.dtype == "int64" and cells.isna().any() else column.dtype


def checked(net: Net, name: str, frame: pd.DataFrame, *, source: str = "") -> pd.DataFrame:
    """Return ``frame`` with every column in its type, or raise all that is wrong with it.

    ``source`` names the file that the rows come from, for the message.
    """
    frame = completed(name, frame)
    problems = list(_cell_problems(name, frame))
    if not problems:  # only valid cells can be cast and compared
        dtypes = {key: _dtype(frame[key], column) for key, column in TABLES[name].items()}
        casts = {key: dtype for key, dtype in dtypes.items() if frame[key].dtype != dtype}
        if casts:
            frame = frame.astype(casts)
        problems = list(_row_problems(net, name, frame, from_file=bool(source)))
    if problems:
        place = source or name
        lines = [f"{place} {counted('row', frame.index[np.asarray(rows)])}: {words}" for rows, words in problems]
        raise InputError("\n".join(lines))
    return frame


def table(net: Net, name: str) -> pd.DataFrame:
    """Return a table's checked rows that are in service. Do not write to the result."""
    check_format(net)
    if not has_rows(net, name):
        return empty(name)
    frame = checked(net, name, net[name])
    if "in_service" in TABLES[name] and not frame["in_service"].to_numpy().all():
        return frame[frame["in_service"]]
    return frame


def option(net: Net, key: str, given: Any = None) -> Any:
    """Return ``given``, else the net's option, else the default; each checked against the schema."""
    column = TABLES["mer_option"][key]
    if given is None:
        stored = net["mer_option"] if has_rows(net, "mer_option") else {}
        given = stored[key].iloc[0] if key in stored else None
        if pd.isna(given):
            return column.default
    wrong, words = _invalid(pd.DataFrame({key: [given]}), key, column)
    if wrong.any():
        raise InputError(f"{key} is {given!r}, but must be {words}.")
    return np.dtype(column.dtype).type(given).item() if column.dtype != "object" else given
