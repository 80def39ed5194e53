"""A table with longitude and latitude, as agencies hand out their facilities, read as a layer of points."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, PathLike
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84
from pp_mer.io.tables import cells
from pp_mer.io.tables.sheets import COMPLETE, Sheet, frame_sheet, read_sheet, squeezed
from pp_mer.io.tables.skipped_rows import without_rules, without_total

TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
# The headers of x and y, the best first. Plain x and y come last, since they are often projected.
_IN_DEGREES = [("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat")]
_IN_ANY_SYSTEM = [("x", "y"), ("easting", "northing")]
_DEGREES = re.compile(r"\W*((decimal.)?deg.*|°.*)", re.IGNORECASE)


def _coordinate_columns(header: list[str]) -> tuple[int, int, bool] | None:
    """Find the columns of x and y. Tell with them whether their headers mean degrees."""
    words = [squeezed(word) for word in header]
    for x, y in _IN_DEGREES + _IN_ANY_SYSTEM:
        if x in words and y in words:
            return words.index(x), words.index(y), (x, y) in _IN_DEGREES
    return None


def _point_rows(sheet: Sheet, x_column: int, y_column: int) -> Sheet:
    """Leave out rules, a row of units and a total. Refuse a row whose coordinates may have slipped a column."""
    sheet = without_total(without_rules(sheet))
    if sheet.rows and all(_DEGREES.fullmatch(str(sheet.column(each)[0])) for each in (x_column, y_column)):
        sheet = replace(sheet, rows=sheet.rows[1:])
    for row_number, row in sheet.rows:
        if len(row) > len(sheet.header):
            raise InputError(
                f"{sheet.source} row {row_number}: it has more cells than the header. "
                f"If {sheet.separator!r} is part of a value, quote that."
            )
    return sheet


def _coordinates(sheet: Sheet, position: int, in_degrees: bool) -> Array:
    """Read one column of coordinates; NaN where a cell is empty."""
    column = sheet.column(position)
    marks = cells.decimal_marks(column) or {"."}
    found = []
    for (row_number, _), cell in zip(sheet.rows, column):
        if in_degrees and isinstance(cell, str):
            marks = {"," if "," in cell else "."}  # degrees have no thousands, so 48,123 has one reading
        try:
            found.append(np.nan if cells.is_empty(cell) else cells.to_number(cell, marks))
        except cells.CellError as error:
            raise InputError(f"{sheet.source} row {row_number}, {sheet.header[position]}: {error}.") from error
    return np.array(found, float)


def read_point_table(source: PathLike | pd.DataFrame, what: str) -> Any:
    """Return a table's rows as a GeoDataFrame, or None if it has no columns of coordinates.

    Longitude and latitude are taken as WGS 84. Plain x and y get no coordinate system.
    """
    import geopandas as gpd

    if isinstance(source, pd.DataFrame):
        sheet: Sheet | None = frame_sheet(source, what)
    else:
        sheet = read_sheet(source, [what], lambda header: COMPLETE if _coordinate_columns(header) else 0)
    columns = _coordinate_columns(sheet.header) if sheet else None
    if sheet is None or columns is None:
        return None
    x_column, y_column, in_degrees = columns
    sheet = _point_rows(sheet, x_column, y_column)
    x, y = (_coordinates(sheet, position, in_degrees) for position in (x_column, y_column))
    points = gpd.points_from_xy(x, y)
    points[np.isnan(x) | np.isnan(y)] = None
    fields = {
        name: [None if cells.is_empty(cell) else cell for cell in sheet.column(position)]
        for position, name in enumerate(sheet.header)
        if name and name != "geometry"
    }
    rows = [row_number for row_number, _ in sheet.rows]
    return gpd.GeoDataFrame(pd.DataFrame(fields, rows), geometry=points, crs=WGS84 if in_degrees else None)
