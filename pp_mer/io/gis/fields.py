"""A GIS layer's fields, under pandapower's names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, counted, listing
from pp_mer.errors import InputError
from pp_mer.io.tables import cells
from pp_mer.io.tables.sheets import squeezed

_IMPEDANCE = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
_NAMEPLATE = ("sn_mva", "sn_kva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent")
_ENDS = ("from_node", "to_node")
FIELDS = {
    "lines": ("name", "std_type", "type", "vn_kv", "length_km", "in_service", *_IMPEDANCE, *_ENDS, "feeder"),
    "transformers": ("name", "std_type", *_NAMEPLATE, "hv_node", "lv_node"),
    "loads": ("name", "p_mw", "p_kw", "q_mvar", "q_kvar", "customers", "node"),
    "switches": ("name", "closed", "open", "line", *_ENDS),
    "sources": ("name", "vm_pu", "node"),
}
NODE_FIELDS = (*_ENDS, "hv_node", "lv_node", "node")
_TEXTS = ("name", "std_type", "type", "line", "feeder", *NODE_FIELDS)
_FLAGS = ("closed", "open", "in_service")
_KILO = {"p_kw": "p_mw", "q_kvar": "q_mvar", "sn_kva": "sn_mva"}


def _switch_flag(key: str, cell: Any) -> bool:
    """Read a cell of the field ``open`` or ``closed``, which may hold the switch's state in place of yes or no."""
    word = squeezed(str(cell))
    if word in ("open", "normallyopen"):
        return key == "open"
    if word in ("closed", "normallyclosed", "nc"):
        return key == "closed"
    if str(cell).strip() in ("NO", "N.O."):  # "normally open" or "no": under `closed`, both mean the same
        if key == "open":
            raise cells.CellError("'NO' could mean normally open, or not open. Write 'open' or 'closed'")
        return False
    return cells.to_flag(cell)


def _value(key: str, cell: Any, decimal_marks: set[str]) -> Any:
    if cells.is_empty(cell):
        return None
    if key in NODE_FIELDS and isinstance(cell, float) and cell.is_integer():
        return str(int(cell))  # a field of whole numbers that has gaps is read as floats
    if key in _TEXTS:
        return str(cell).strip()
    if key in ("open", "closed"):
        return _switch_flag(key, cell)
    if key in _FLAGS:
        return cells.to_flag(cell)
    return cells.to_number(cell, decimal_marks)


def _raw_cells(layer: Any, what: str, key: str, mapping: Mapping[str, Any]) -> pd.Series:
    """Return the cells that stand for ``key``: those that the mapping gives, or else the field of that name."""
    field_spelt = {squeezed(str(field)): field for field in layer.columns}
    if key in mapping:
        given = mapping[key]
    else:
        shortened = field_spelt.get(squeezed(key[:10]))  # a Shapefile cuts a field's name to ten letters
        given = field_spelt.get(squeezed(key), shortened)
    if callable(given):
        given = given(layer)
    elif isinstance(given, str) and squeezed(given) in field_spelt:
        given = layer[field_spelt[squeezed(given)]]
    elif isinstance(given, str) and key not in ("std_type", "type"):  # only these take a text as a constant
        raise InputError(f"The {what} have no field {given!r}. Theirs are {listing(layer.columns, 30)}.")
    return pd.Series(given, layer.index, object)


def _parsed(raw: pd.Series, what: str, key: str) -> pd.Series:
    decimal_marks = cells.decimal_marks(raw) or {"."}
    values = []
    for label, cell in raw.items():
        try:
            values.append(_value(key, cell, decimal_marks))
        except cells.CellError as error:
            raise InputError(f"The {what}, row {label}, {key}: {error}.") from error
    return pd.Series(values, raw.index, object if key in _TEXTS + _FLAGS else float)


def read_fields(layer: Any, what: str, mapping: Mapping[str, Any]) -> pd.DataFrame:
    """Return a layer's fields by pandapower's names. ``mapping`` gives each a field's name, a constant or a function."""
    for key in mapping:
        choice(f"A key of columns[{what!r}]", key, FIELDS[what])
    frame = pd.DataFrame(index=layer.index)
    for key in FIELDS[what]:
        frame[key] = _parsed(_raw_cells(layer, what, key, mapping), what, key)
    for kilo, mega in _KILO.items():
        if kilo in frame:
            frame[mega] = frame[mega].fillna(frame.pop(kilo) / 1000)
    return frame


def node_fields(layer: Any, what: str, mapping: Mapping[str, Any]) -> pd.DataFrame:
    """Return only the node IDs of a layer's features."""
    keys = [key for key in FIELDS[what] if key in NODE_FIELDS]
    return pd.DataFrame({key: _parsed(_raw_cells(layer, what, key, mapping), what, key) for key in keys})


def with_standard_types(frame: pd.DataFrame, what: str, known: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """Fill empty fields from pandapower's standard types."""
    unknown = frame["std_type"].notna() & ~frame["std_type"].isin(list(known))
    if unknown.any():
        raise InputError(
            f"The {what}, {counted('row', frame.index[unknown])}: {listing(frame['std_type'][unknown].unique())} is no standard "
            "type of pandapower. Map std_type with a function, or give the electrical values."
        )
    standard = pd.DataFrame([known.get(name, {}) for name in frame["std_type"]], frame.index)
    filled = frame.copy()
    for key in frame.columns.intersection(standard.columns):
        filled[key] = np.where(frame[key].isna(), standard[key], frame[key])
    return filled


def require(frame: pd.DataFrame, what: str, keys: tuple[str, ...]) -> None:
    """Raise if one of these fields has gaps."""
    for key in keys:
        empty = frame[key].isna()
        if empty.any():
            raise InputError(
                f"The {what}, {counted('row', frame.index[empty])}: no {key}. Name the field that holds it, or a constant, "
                f"as in columns={{{what!r}: {{{key!r}: ...}}}}."
            )
