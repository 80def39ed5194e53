"""GIS layers, from a file or a GeoDataFrame, with a known coordinate system."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.arguments import listing
from pp_mer.common.files import readable, reading
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84
from pp_mer.io.gis.point_tables import TABLE_ENDINGS, read_point_table

logger = logging.getLogger(__name__)

_USUAL_NAMES = {"roads": ("edges", "streets", "gis_osm_roads_free", "gis_osm_roads_free_1")}  # OSMnx's and Geofabrik's


def layer_names(path: Any) -> list[str]:
    """List the layers in a file."""
    import geopandas as gpd

    with reading(path, "a GIS layer"):
        return gpd.list_layers(readable(path))["name"].tolist()


def _choose_layer(path: Any, name: str | None, what: str) -> str:
    """Return the layer that is named; with no name, the one called like ``what``, or else the file's only one."""
    names = layer_names(path)
    if name is None:
        fitting = [layer for layer in names if layer.lower().rstrip("s") == what.rstrip("s")]
        fitting += [layer for layer in names if layer.lower() in _USUAL_NAMES.get(what, ())]
        if len(names) == 1:
            return names[0]
        if fitting:
            return fitting[0]
    elif name in names:
        return name
    file = Path(path)
    if not names:
        raise InputError(f"{file} has no layer of features. If it is a raster, convert it to a GeoTIFF.")
    raise InputError(f"{file} has the layers {names}. Say which holds the {what}, as in ({file.name!r}, {names[0]!r}).")


def with_geometry(layer: Any, what: str) -> Any:
    """Return the features that have a geometry, and warn of the others. GDAL reads one that is broken as none."""
    unplaced = layer.geometry.isna() | layer.is_empty
    if unplaced.any():
        logger.warning("The %s %s have no geometry, and are left out.", what, listing(layer.index[unplaced]))
    return layer[~unplaced]


def read_layer(source: Any, what: str, crs: Any = None, *, may_lack_geometry: bool = False) -> Any:
    """Return a GeoDataFrame from itself, from a path, or from a path and a layer's name. ``crs`` serves if it has none."""
    import geopandas as gpd

    place = str(Path(source)) if isinstance(source, str | os.PathLike) else what
    is_table = place != what and place.lower().endswith(TABLE_ENDINGS)
    if (is_table or type(source) is pd.DataFrame) and (points := read_point_table(source, what)) is not None:
        source = points
    if isinstance(source, str | os.PathLike | tuple):
        path, name = source if isinstance(source, tuple) else (source, None)
        name = _choose_layer(path, name, what)
        place = str(Path(path))
        with reading(path, "a GIS layer"):
            source = gpd.read_file(path, layer=name)
    if may_lack_geometry and type(source) is pd.DataFrame:
        source = gpd.GeoDataFrame(source, geometry=[None] * len(source), crs=WGS84)
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source)
    if not isinstance(source, gpd.GeoDataFrame):
        raise InputError(
            f"{place} holds no geometries. Give a GeoDataFrame; a GeoPackage, Shapefile or GeoJSON file; "
            "or a table with the columns longitude and latitude."
        )
    if source.crs is None and crs is None:
        raise InputError(
            f"{place} has no coordinate system. Give it one: a .prj file, or set_crs on the GeoDataFrame. "
            "In a table, call the columns longitude and latitude if they are degrees."
        )
    if not np.isfinite(shapely.get_coordinates(source.geometry.to_numpy())).all():
        raise InputError(f"{place} has coordinates that are no numbers. Repair or delete those features in your GIS.")
    with reading(place, "a layer in that coordinate system"):
        layer = source if source.crs is not None else source.set_crs(crs)
    if not (layer.crs.is_geographic or layer.crs.is_projected):
        raise InputError(f"{place} is in a coordinate system with no place on the earth. State its true one.")
    if layer.crs.is_geographic and (abs(layer.total_bounds) > (360, 90, 360, 90)).any():
        raise InputError(
            f"{place} claims to be in degrees, but its coordinates are not. State its true coordinate system."
        )
    return layer
