"""Reading and writing pp_mer's tables, options and results on a net."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, listing
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.tables.migration import migrate
from pp_mer.tables.schema import FORMAT_VERSION, REQUIRED, RESULT_PREFIXES, TABLES, VERSION_KEY

# pandapower's Excel files leave out empty tables. So a stored summary lists them, with their columns, in this row.
_EMPTY_TABLES = "_empty_tables"


def check_format(net: Net) -> None:
    """Refuse what is no net, and a net that a newer pp_mer wrote. Migrate one that an older pp_mer wrote."""
    if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame):
        raise InputError(f"The first argument must be a pandapower net, not {type(net).__name__}.")
    version = net.get(VERSION_KEY, FORMAT_VERSION)
    if not isinstance(version, int | float | np.number) or not version <= FORMAT_VERSION:
        raise InputError(
            f"This net has pp_mer format version {version}, and this pp_mer reads up to {FORMAT_VERSION}. Upgrade pp_mer."
        )
    if version < FORMAT_VERSION:
        migrate(net)


def has_rows(net: Net, name: str) -> bool:
    """Tell whether the net has this table, with at least one row."""
    return isinstance(net.get(name), pd.DataFrame) and len(net[name]) > 0


def empty(name: str) -> pd.DataFrame:
    """Make a table with its columns and no rows."""
    columns = {key: np.empty(0, column.dtype) for key, column in TABLES[name].items()}
    return pd.DataFrame(columns, index=np.empty(0, np.int64))


def completed(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Return ``frame`` with the defaults of the columns that it lacks."""
    lacking = {key: column.default for key, column in TABLES[name].items() if key not in frame.columns}
    for key, default in lacking.items():
        if default is REQUIRED:
            raise InputError(f"{name} has no column {key!r}. Add it: {TABLES[name][key].doc}")
    return frame.assign(**lacking) if lacking else frame


def values(frame: pd.DataFrame, column: str, default: Any) -> Array:
    """Read a numeric or boolean column that may be absent or have gaps; ``default`` fills them."""
    dtype = bool if isinstance(default, bool) else float
    if column not in frame.columns:
        return np.full(len(frame), default, dtype)
    raw = frame[column].to_numpy()
    if raw.dtype == bool:
        return raw.astype(dtype)
    if raw.dtype.kind not in "fiu":
        raw = pd.to_numeric(frame[column], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(raw), default, raw).astype(dtype)


def names(net: Net, table: str, labels: Any) -> list[str]:
    """Call elements by the user's names, or by table and index where they have none. This is for cells and labels."""
    frame = net.get(table, ())
    given = frame["name"].reindex(labels) if "name" in frame else [None] * len(labels)
    noun = {"mer": "MER"}.get(table, table)
    found = []
    for name, label in zip(given, labels):
        text = "" if pd.isna(name) else str(name).strip()
        if not text or text.isdigit():  # a bare number would not say what it numbers
            text = f"{noun} {text or label}"
        found.append(text)
    return found


def designation(table: str, name: str, label: int) -> str:
    """Write an element for a reader: its kind, its name from :func:`names`, and its index in brackets.

    What the name says already is not said twice, as in 'bus Mill Road [12]', 'Bus 143 [238]' and 'line 7'.
    """
    index = "" if name.lower() == f"{table} {int(label)}" else f" [{int(label)}]"
    if table == "ext_grid":
        return f"grid connection {name.removeprefix('ext_grid ')}{index}"
    says_its_kind = table in ("mer", "crew", "critical_load") or table in name.lower()
    return f"{name}{index}" if says_its_kind else f"{table} {name}{index}"


def designations(net: Net, table: str, labels: Any) -> list[str]:
    """Write these elements of a net as :func:`designation` does. Every sentence and printed table names them so."""
    return [designation(table, name, label) for name, label in zip(names(net, table, labels), labels)]


def designated(net: Net, table: str, labels: Any, most: int = 8) -> str:
    """List elements of one table in a sentence: 'buses 3 and 7' if they have no names."""
    labels = list(labels)
    found = designations(net, table, labels)
    prefix = f"{table} "
    if len(found) > 1 and all(each.startswith(prefix) for each in found):
        return counted(table, [each.removeprefix(prefix) for each in found], most)
    return listing(found, most)


def store(net: Net, tables: Mapping[str, pd.DataFrame]) -> None:
    """Put finished tables on the net."""
    net.update(tables)
    net[VERSION_KEY] = FORMAT_VERSION


def result_tables(net: Net, prefix: str | tuple[str, ...] = RESULT_PREFIXES) -> list[str]:
    """List the result tables that pp_mer has put on the net."""
    return [key for key in net if key.startswith(prefix)]


def store_results(net: Net, run: str, summary: Summary, main: pd.DataFrame, **details: pd.DataFrame) -> None:
    """Replace all tables of one kind of run: ``res_<run>``, ``res_<run>_<detail>`` and the summary."""
    tables = {f"res_{run}": main, **{f"res_{run}_{key}": frame for key, frame in details.items()}}
    figures = dict(summary)
    dtypes = {key: frame.dtypes.astype(str).to_dict() for key, frame in tables.items() if frame.empty}
    if dtypes:
        figures[_EMPTY_TABLES] = dtypes
    # Wrapped in a list, a value stays text in Excel, whatever it looks like.
    texts = [json.dumps([value]) for value in figures.values()]
    tables[f"res_{run}_summary"] = pd.DataFrame({"figure": list(figures), "json": texts})
    for key in result_tables(net, f"res_{run}"):
        del net[key]
    store(net, tables)


def call_of_run(run: str) -> str:
    """Name the function that makes a kind of run."""
    return {"plan": "validate_plan", "calibration": "calibrate", "order": "run_switching_order"}.get(run, f"run_{run}")


def stored_summary(net: Net, run: str) -> Summary:
    """Read back the summary of an earlier run, and put back its empty tables if a file has lost them."""
    check_format(net)
    if not has_rows(net, f"res_{run}_summary"):
        raise InputError(f"The net has no {run} results. Call {call_of_run(run)} first.")
    frame = net[f"res_{run}_summary"]
    figures = {key: json.loads(text, object_hook=_indexed)[0] for key, text in zip(frame["figure"], frame["json"])}
    for key, dtypes in figures.pop(_EMPTY_TABLES, {}).items():
        if key not in net:
            net[key] = pd.DataFrame(columns=list(dtypes)).astype(dtypes)
    return Summary(**figures)


def _indexed(pairs: dict[str, Any]) -> dict[Any, Any]:
    """Undo JSON's turning of index labels into text."""
    return {int(key) if key.removeprefix("-").isdecimal() else key: value for key, value in pairs.items()}
