"""The forecast points in the GIS files of an advisory of the US National Hurricane Center."""

from pathlib import Path
from typing import Any

import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84
from pp_mer.hazard.wind_radii import KNOT_M_PER_S
from pp_mer.io.gis.layers import layer_names, read_layer, with_geometry

GIS_ENDINGS = (".zip", ".shp", ".gpkg", ".geojson", ".json")
_UNKNOWN = 9999  # the centre's mark
_ANY_START = pd.Timestamp("2000-01-01")  # the wind depends only on the hours between the fixes


def _fields(layer: Any) -> pd.DataFrame:
    return pd.DataFrame(layer).rename(columns=lambda column: str(column).upper())


def is_advisory(layer: Any) -> bool:
    """Tell whether a layer holds the storm's centre at each hour of a forecast."""
    return {"TAU", "MAXWIND"} <= set(_fields(layer)) and set(layer.geom_type.dropna()) == {"Point"}


def advisory_layer(source: Any) -> Any:
    """Read the points of an advisory. Its zip file also holds the track as a line, and the cone."""
    if isinstance(source, Path):
        points = [name for name in layer_names(source) if name.lower().endswith("_pts")]
        source = (source, points[0]) if len(points) == 1 else source
    layer = with_geometry(read_layer(source, "forecast points").to_crs(WGS84), "forecast points")
    if not is_advisory(layer):
        raise InputError(
            "The track's layer must hold an advisory's forecast points, with the fields TAU and MAXWIND. "
            "For a layer of wind speeds, use wind_from_forecast."
        )
    return layer


def advisory_fixes(layer: Any) -> pd.DataFrame:
    """Return a fix for each point of a layer in degrees."""
    fields = _fields(layer).reindex(columns=["TAU", "MAXWIND", "MSLP"])
    numbers = fields.apply(pd.to_numeric, errors="coerce")
    if (unreadable := numbers[["TAU", "MAXWIND"]].isna().any(axis=1)).any():
        raise InputError(f"The forecast points {listing(layer.index[unreadable])}: TAU and MAXWIND must be numbers.")
    if numbers["TAU"].duplicated().any():
        raise InputError("Several forecast points have the same hour TAU. Keep those of one storm and one advisory.")
    numbers = numbers.where(numbers != _UNKNOWN)
    return pd.DataFrame(
        {
            "time": _ANY_START + pd.to_timedelta(numbers["TAU"], "h"),
            "lon": layer.geometry.x,
            "lat": layer.geometry.y,
            "wind_m_per_s": numbers["MAXWIND"] * KNOT_M_PER_S,
            "pressure_hpa": numbers["MSLP"].where(numbers["MSLP"] > 0),
        }
    )
