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
FIELDS = {
    "lines": ("name", "std_type", "type", "vn_kv", "length_km", "in_service", *_IMPEDANCE),
    "transformers": ("name", "std_type", *_NAMEPLATE),
    "loads": ("name", "p_mw", "p_kw", "q_mvar", "q_kvar"),
    "switches": ("name", "closed", "open", "line"),
    "sources": ("name", "vm_pu"),
}
_TEXTS, _FLAGS = ("name", "std_type", "type", "line"), ("closed", "open", "in_service")
_KILO = {"p_kw": "p_mw", "q_kvar": "q_mvar", "sn_kva": "sn_mva"}


def _flag(key: str, cell: Any) -> bool:
    word = squeezed(str(cell))
    if key != "in_service" and word in ("open", "closed", "normallyopen", "normallyclosed", "nc"):
        return (word in ("open", "normallyopen")) == (key == "open")
    if key != "in_service" and str(cell).strip() in ("NO", "N.O."):  # "normally open" or "no"
        if key == "open":
            raise cells.CellError("'NO' could mean normally open, or not open. Write 'open' or 'closed'")
        return False
    return cells.to_flag(cell)


def read_fields(layer: Any, what: str, mapping: Mapping[str, Any]) -> pd.DataFrame:
    """Return a layer's fields by pandapower's names. ``mapping`` gives each a field's name, a constant or a function."""
    for key in mapping:
        choice(f"A key of columns[{what!r}]", key, FIELDS[what])
    own, frame = {squeezed(str(key)): key for key in layer.columns}, pd.DataFrame(index=layer.index)
    for key in FIELDS[what]:
        # A Shapefile cuts a field's name to ten letters.
        given = mapping.get(key, own.get(squeezed(key), own.get(squeezed(key[:10]))))
        if callable(given):
            given = given(layer)
        elif isinstance(given, str) and squeezed(given) in own:
            given = layer[own[squeezed(given)]]
        elif isinstance(given, str) and key not in ("std_type", "type"):
            raise InputError(f"The {what} have no field {given!r}. Theirs are {listing(layer.columns, 30)}.")
        raw, column = pd.Series(given, layer.index, object), []
        marks = cells.decimal_marks(raw) or {"."}
        for label, cell in raw.items():
            try:
                empty = cells.is_empty(cell)
                column.append(
                    None
                    if empty
                    else str(cell).strip()
                    if key in _TEXTS
                    else _flag(key, cell)
                    if key in _FLAGS
                    else cells.to_number(cell, marks)
                )
            except cells.CellError as error:
                raise InputError(f"The {what}, row {label}, {key}: {error}.") from error
        frame[key] = pd.Series(column, layer.index, object if key in _TEXTS + _FLAGS else float)
    for kilo, mega in _KILO.items():
        if kilo in frame:
            frame[mega] = frame[mega].fillna(frame.pop(kilo) / 1000)
    return frame


def with_standard_types(frame: pd.DataFrame, what: str, known: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """Fill empty fields from pandapower's standard types."""
    if (unknown := frame["std_type"].notna() & ~frame["std_type"].isin(list(known))).any():
        raise InputError(
            f"The {what}, {counted('row', frame.index[unknown])}: {listing(frame['std_type'][unknown].unique())} is no standard "
            "type of pandapower. Map std_type with a function, or give the electrical values."
        )
    standard = pd.DataFrame([known.get(name, {}) for name in frame["std_type"]], frame.index)
    return frame.assign(
        **{key: np.where(frame[key].isna(), standard[key], frame[key]) for key in frame if key in standard}
    )


def require(frame: pd.DataFrame, what: str, keys: tuple[str, ...]) -> None:
    """Raise if one of these fields has gaps."""
    for key in keys:
        if (empty := frame[key].isna()).any():
            raise InputError(
                f"The {what}, {counted('row', frame.index[empty])}: no {key}. Name the field that holds it, or a constant, "
                f"as in columns={{{what!r}: {{{key!r}: ...}}}}."
            )
