"""Checks of pp_mer's tables. All problems of a table are gathered, then raised once."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, listing
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.tables.access import check_format, completed, empty, has_rows, values
from pp_mer.tables.schema import REQUIRED, RULES, TABLES, Column

_HELPERS = {
    "bus": "If the buses were renumbered or dropped, use pp_mer.reindex_buses or pp_mer.drop_buses, "
    "which update these tables too.",
    "line": "If the lines were renumbered or dropped, use pp_mer.reindex_lines or pp_mer.drop_lines, "
    "which update these tables too.",
}

# Rules across columns: what is wrong with the rows that the function marks.
_CROSS: dict[str, list[tuple[str, Callable[[pd.DataFrame], Any]]]] = {
    "fragility": [
        ("v_collapse_m_per_s must exceed v_critical_m_per_s", lambda t: t.v_collapse_m_per_s <= t.v_critical_m_per_s),
        (
            "a lognormal curve needs v_median_m_per_s and beta",
            lambda t: (t.curve == "lognormal") & (t.v_median_m_per_s.isna() | t.beta.isna()),
        ),
        ("the element already has a curve. Keep one", lambda t: t.duplicated(["element_type", "element"])),
        ("per_km is for lines only. Leave it empty", lambda t: t.per_km.notna() & (t.element_type != "line")),
    ],
    "fragility_point": [("a curve has two points at one speed", lambda t: t.duplicated(["curve_id", "wind_m_per_s"]))],
    "mer": [
        (
            "the charge at the start is below min_e_mwh. Raise soc_percent or max_e_mwh",
            lambda t: (
                (t.type != "generator")
                & (t.max_e_mwh.fillna(2 * t.max_p_mw) * t.soc_percent / 100 < t.min_e_mwh - 1e-12)
            ),
        ),
        ("min_q_mvar must be 0 or less, so that the unit can idle", lambda t: t.min_q_mvar > 0),
    ],
    "mer_station": [
        (
            "the bus already has a station. Raise that one's capacity",
            lambda t: t.in_service & t.duplicated(["bus", "in_service"]),
        )
    ],
    "damage": [
        ("the line is listed twice. Keep one row", lambda t: t.in_service & t.duplicated(["line", "in_service"]))
    ],
    "travel_time": [("the trip is listed twice. Keep one row", lambda t: t.duplicated(["from_bus", "to_bus", "type"]))],
    "power_profile": [
        ("the element has two values at one time", lambda t: t.duplicated(["element_type", "element", "time_h"]))
    ],
    "candidate_gen": [("sn_mva must be at least max_p_mw", lambda t: t.sn_mva < t.max_p_mw)],
    "road_access": [("the bus is listed twice. Keep one row", lambda t: t.duplicated("bus"))],
}


def references(name: str, frame: pd.DataFrame) -> Iterator[tuple[str, str, Array]]:
    """Yield each column that names elements, with their table and the rows that it holds for."""
    for key, column in TABLES[name].items():
        if column.refers == "element_type":
            kinds = frame["element_type"].to_numpy()
            for target in TABLES[name]["element_type"].choices:
                yield key, target, kinds == target
        elif column.refers:
            yield key, column.refers, np.ones(len(frame), bool)


def _invalid(frame: pd.DataFrame, key: str, column: Column) -> tuple[Array, str]:
    """Mark the cells that break their column's rule, and say what they must be."""
    cells = frame[key].to_numpy()
    if column.dtype == "bool":
        return np.zeros(len(cells), bool) if cells.dtype == bool else ~frame[key].isin(
            [0, 1]
        ).to_numpy(), "True or False"
    if column.dtype == "object":
        if not column.choices:
            return np.zeros(len(cells), bool), ""
        wrong = np.array([cell not in column.choices for cell in cells.astype(str)], bool)
        return wrong & ~(pd.isna(cells) & (column.default is None)), f"one of {listing(map(repr, column.choices))}"
    low, high, strict, words = RULES[column.rule]
    numbers = values(frame, key, np.nan)
    good = np.isfinite(numbers) & (numbers <= high) & (numbers > low if strict else numbers >= low)
    if column.dtype == "int64":
        good &= numbers == np.round(numbers)
        words = f"an index of net.{column.refers}" if column.refers else words.replace("number", "whole number")
    if column.default is not REQUIRED and np.isnan(column.default):
        good |= pd.isna(cells)
    return ~good, words


def checked(net: Net, name: str, frame: pd.DataFrame, *, source: str = "") -> pd.DataFrame:
    """Return ``frame`` with every column in its type, or raise all that is wrong with it."""
    frame, place = completed(name, frame), source or name

    def rows(mask: Any) -> str:
        return f"{place} {counted('row', frame.index[np.asarray(mask)])}"

    problems = [f"{rows(frame.index.duplicated())}: the index is used twice."] if not frame.index.is_unique else []
    for key, column in TABLES[name].items():
        wrong, words = _invalid(frame, key, column)
        if wrong.any():
            problems.append(f"{rows(wrong)}: {key} is {listing(frame[key][wrong])}, but must be {words}. Correct it.")
    if not problems:
        casts = {key: column.dtype for key, column in TABLES[name].items() if frame[key].dtype != column.dtype}
        frame = frame.astype(casts) if casts else frame
        for key, target, mask in references(name, frame):
            labels = frame[key].to_numpy()
            missing = mask & ~np.isin(labels, net[target].index if target in net else [])
            if missing.any():
                way_out = _HELPERS.get(target, "Correct or remove the rows.")
                way_out = f"Use an index or a name from net.{target}." if source else way_out
                problems.append(
                    f"{rows(missing)}: no {counted(target, pd.unique(labels[missing]))} in net.{target}. {way_out}"
                )
        problems += [f"{rows(wrong)}: {words}." for words, rule in _CROSS.get(name, []) if (wrong := rule(frame)).any()]
    if problems:
        raise InputError("\n".join(problems))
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
