"""Taking the code out of a net file before pandapower reads it.

pandapower saves an object as a *signature*: ``{"_module": ..., "_class": ..., "_object": ...}``. On reading, it imports
that module, and some of its versions call that class. Here only the signatures of data and of pandapower's own classes
are let through.
"""

import importlib
import json
import re
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.io_utils import JSONSerializableClass

_NET = {("pandapower.auxiliary", "pandapowerNet"), (pandapowerNet.__module__, "pandapowerNet")}
_TABLES = {
    ("pandas", "DataFrame"),
    ("pandas", "Series"),
    ("pandas.core.frame", "DataFrame"),
    ("pandas.core.series", "Series"),
    ("geopandas.geodataframe", "GeoDataFrame"),
}
_ARRAY = ("numpy", "array")
_VALUES = {
    _ARRAY,
    *(("numpy", kind.__name__) for kind in np.sctypeDict.values() if issubclass(kind, np.number)),
    *(("numpy", name) for name in ("bool", "bool_")),
    *(("builtins", name) for name in ("complex", "tuple", "set", "frozenset")),
}
_OTHER_DATA = {
    ("networkx", "MultiGraph"),
    *(("pandas", name) for name in ("Index", "RangeIndex", "MultiIndex", "DatetimeIndex")),
    *(("shapely", name) for name in ("Point", "LineString", "Polygon")),
}
# Where pandapower keeps its controllers, characteristics, data sources and protection devices.
_OWN_MODULES = re.compile(r"pandapower\.(control|timeseries|protection\.protection_devices)(\.[A-Za-z]\w*)+")
# A signature's other keys become the arguments of a call. These are the ones that pandapower writes.
_SIGNATURE_KEYS = {
    *("_module", "_class", "_object", "dtype", "orient", "typ", "crs", "columns"),
    *("index_name", "index_names", "column_name", "column_names", "is_multiindex", "is_multicolumn"),
}
# pandas has a JSON parser of its own, which may skip these characters and so read another key than we did.
_AMBIGUOUS = re.compile("[\0\ud800-\udfff]")


def _own_class(module: str, name: str) -> type | None:
    """Find a class of pandapower's that is rebuilt from its attributes alone."""
    if not _OWN_MODULES.fullmatch(module):
        return None
    try:
        found = getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None
    return found if isinstance(found, type) and issubclass(found, JSONSerializableClass | Enum) else None


class Screen:
    """Replaces each object that is neither data nor pandapower's own by null. ``left_out`` names them."""

    def __init__(self) -> None:
        self.left_out: list[str] = []

    def text(self, text: str) -> str:
        """Screen a JSON text. It is written anew, so that pandapower reads exactly what was screened."""
        return json.dumps(self._value(json.loads(text), in_array=False))

    def sheet(self, sheet: pd.DataFrame) -> pd.DataFrame:
        """Screen the cells of a worksheet that hold JSON."""
        sheet = sheet.copy()
        for column in sheet.select_dtypes(exclude="number"):
            sheet[column] = sheet[column].map(self._cell)
        return sheet

    def _cell(self, cell: Any) -> Any:
        # A key can be spelt with escapes, so these count as a sign of a signature too.
        if not isinstance(cell, str) or not ("_module" in cell or "\\u" in cell):
            return cell
        try:
            json.loads(cell)
        except json.JSONDecodeError:  # ordinary text, which pandapower cannot decode either
            return cell
        return self.text(cell)

    def _value(self, value: Any, in_array: bool) -> Any:
        if isinstance(value, list):
            return [self._value(item, in_array) if isinstance(item, list | dict) else item for item in value]
        if not isinstance(value, dict):
            return value
        if any(map(_AMBIGUOUS.search, value)):
            raise ValueError("a key holds a character that is no text")
        if "_module" in value and "_class" in value:
            return self._signature(value, in_array)
        return {key: self._value(item, in_array) for key, item in value.items()}

    def _signature(self, signature: dict[str, Any], in_array: bool) -> dict[str, Any] | None:
        kind = module, name = str(signature["_module"]), str(signature["_class"])
        own = _own_class(module, name)
        if in_array:  # pandapower decodes an array's items twice, so a table in it could pass for a signature
            allowed = kind in _VALUES
        else:
            allowed = own is not None or kind in _NET | _TABLES | _VALUES | _OTHER_DATA
        if not allowed:
            called = signature.get("_object") if name == "function" else name
            self.left_out.append(ascii(f"{module}.{called}")[1:-1][:100])
            return None

        # Early versions wrote a net's tables next to its signature.
        keys = [key for key in signature if key in _SIGNATURE_KEYS or kind in _NET]
        screened = {key: self._value(signature[key], in_array or kind == _ARRAY) for key in keys}
        holds_json = kind in _NET | _TABLES or (own is not None and not issubclass(own, Enum))
        if holds_json and isinstance(screened.get("_object"), str):
            screened["_object"] = self.text(screened["_object"])
        return screened
