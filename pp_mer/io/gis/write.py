"""The net and its results as GIS layers."""

import itertools
import logging
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.arguments import listing
from pp_mer.common.files import atomic
from pp_mer.common.types import Net, PathLike
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84, places
from pp_mer.io.tables.write import readable_results, with_clock_times, with_names
from pp_mer.planning.sites import staged_sites
from pp_mer.roads.geometry import roads_are_placed, route_shape, stored_shapes
from pp_mer.roads.routing import Router
from pp_mer.roads.snapping import located_buses
from pp_mer.tables.access import check_format, has_rows, result_tables, stored_summary

logger = logging.getLogger(__name__)

_INPUTS = ("critical_load", "mer", "mer_station", "damage", "crew", "candidate_gen", "mer_depot", "flood_bus")
_PLACED_ELEMENTS = ("switch", "line", "trafo", "ext_grid", "bus")  # a row takes the place of the first that it names
_RESERVED_FIELDS = ("fid", "geom")  # a GeoPackage's own columns


def trips(net: Net) -> dict[str, pd.DataFrame]:
    """Return the tables of results that are ways from bus to bus, by the name of their layer."""
    found = {}
    for name in ("restoration_trip", "restoration_crew", "plan_trip", "plan_crew"):
        if has_rows(net, f"res_{name}"):
            found[name] = net[f"res_{name}"]
    if has_rows(net, "res_prepositioning"):
        summary = stored_summary(net, "prepositioning")
        found["prepositioning_route"] = pd.DataFrame({"from_bus": summary.depot, "to_bus": list(summary.mers)})
    if has_rows(net, "res_fleet_sizing") and len(sites := staged_sites(net)):
        found["fleet_route"] = pd.DataFrame({"from_bus": sites["depot"], "to_bus": sites["bus"]})
    if has_rows(net, "res_investment_dispatch"):
        ways = net.res_investment_dispatch[["depot", "bus"]].drop_duplicates()
        depot_buses = ways["depot"].map(net.mer_depot["bus"])
        found["investment_route"] = pd.DataFrame({"from_bus": depot_buses, "to_bus": ways["bus"]})
    return found


def road_courses(net: Net, ways: pd.DataFrame) -> list[Any]:
    """Return each way's fastest route as a line; None where there is no road with coordinates."""
    if not roads_are_placed(net):
        return [None] * len(ways)
    router = Router(net)
    dry_router = Router(net, dry=True)  # a way that the water bars was driven before it came or after it went
    starts = net.bus.index.get_indexer(ways["from_bus"])
    ends = net.bus.index.get_indexer(ways["to_bus"])
    courses = []
    for start, end in zip(starts, ends):
        route = router.route(start, end, "time") or dry_router.route(start, end, "time")
        courses.append(route_shape(net, route[0]) if route else None)
    return courses


def _element_shapes(net: Net) -> dict[str, pd.Series]:
    """Return each element's geometry, by table and index; None where it has no coordinates."""
    lonlat = located_buses(net)
    points = pd.Series(np.where(np.isnan(lonlat[:, 0]), None, shapely.points(lonlat)), net.bus.index)
    _, courses = places(net)
    lines = [None if np.isnan(course).any() else shapely.linestrings(course) for course in courses]
    return {
        "bus": points,
        "line": pd.Series(lines, net.line.index, object),
        "switch": net.switch["bus"].map(points),
        "trafo": net.trafo["lv_bus"].map(points),
        "ext_grid": net.ext_grid["bus"].map(points),
    }


def _tables(net: Net) -> dict[str, pd.DataFrame]:
    """Return the feeder, pp_mer's inputs and the results, by the name of their layer."""
    tables = {
        "bus": net.bus[["name", "vn_kv", "in_service"]].rename_axis("bus").reset_index(),
        "line": net.line[["name", "type", "length_km", "in_service"]].rename_axis("line").reset_index(),
    }
    for name in _INPUTS:
        if has_rows(net, name):
            tables[name] = _with_own_labels(net[name])
    if result_tables(net):
        tables |= readable_results(net)
    if "order" in tables:
        steps = with_clock_times(tables["order"], ("time_h", "end_h"), stored_summary(net, "order").start)
        tables["order"] = steps.rename_axis("step").reset_index()
        del tables["order_line_state"], tables["order_supply"]  # each would draw the net many times over
    return tables


def _trip_shapes(net: Net, ways: pd.DataFrame, bus_points: pd.Series) -> list[Any]:
    """Return each way's route by road, or else the straight line between its buses."""
    starts = ways["from_bus"].map(bus_points)
    ends = ways["to_bus"].map(bus_points)
    shapes = []
    for course, start, end in zip(road_courses(net, ways), starts, ends):
        if course:
            shapes.append(course)
        elif start and end:
            shapes.append(shapely.LineString([start, end]))
        else:
            shapes.append(None)
    return shapes


def _row_shapes(table: pd.DataFrame, shapes: dict[str, pd.Series]) -> list[Any] | None:
    """Return the geometry of each row's element; None for a table that has no place."""
    named = [key for key in _PLACED_ELEMENTS if key in table]
    candidates = [table[key].map(shapes[key]) for key in named]
    if "element_type" in table and "element" in table:
        pairs = zip(table["element_type"], table["element"])
        candidates.append([shapes[kind].get(label) if kind in shapes else None for kind, label in pairs])
    if not candidates:
        return None
    return [next((shape for shape in row if isinstance(shape, shapely.Geometry)), None) for row in zip(*candidates)]


def _distinct_names(names: Iterable[Any], reserved: Iterable[str]) -> list[str]:
    """Number each name that repeats an earlier or a reserved one, in whatever letter case: ``Name`` becomes ``Name_1``."""
    texts = [str(name) for name in names]
    taken = {name.lower() for name in reserved}
    in_use = {text.lower() for text in texts}
    distinct = []
    for text in texts:
        if text.lower() in taken:
            numbered = (f"{text}_{number}" for number in itertools.count(1))
            text = next(name for name in numbered if name.lower() not in taken | in_use)
        taken.add(text.lower())
        distinct.append(text)
    return distinct


def _with_own_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Put an input table's index first, as ``index``. A user's column of that name, or ``geometry``, gets a number."""
    renamed = table.set_axis(_distinct_names(table.columns, ("index", "geometry")), axis=1)
    return renamed.rename_axis("index").reset_index()


def _as_fields(name: str, layer: pd.DataFrame) -> pd.DataFrame:
    """Fit a layer's columns to a GeoPackage, whose fields ignore letter case and have one type each."""
    fields = _distinct_names(layer.columns, _RESERVED_FIELDS)
    renamed = {old: new for old, new in zip(layer.columns, fields) if old != new}
    if renamed:
        changes = listing(f"{old} as {new}" for old, new in renamed.items())
        logger.warning("A GeoPackage cannot take these column names of %s, so it holds %s.", name, changes)
    layer = layer.rename(columns=renamed)
    mixed = layer.columns[layer.dtypes == "object"]
    return layer.assign(**{key: layer[key].map(str, na_action="ignore") for key in mixed})


def to_geodataframes(net: Net) -> dict[str, Any]:
    """Return the feeder, its roads, pp_mer's tables and every result as GIS layers.

    Parameters
    ----------
    net : pandapowerNet
        A net with real coordinates.

    Returns
    -------
    dict of GeoDataFrame
        By layer name, in WGS 84. A row takes the geometry of its route, line, switch or bus. A table with no place,
        such as the sizing matrix, comes as a plain DataFrame. Units stand in the column names.
    """
    import geopandas as gpd

    check_format(net)
    shapes = _element_shapes(net)
    ways = {name: with_names(net, table) for name, table in trips(net).items()}
    layers = _tables(net) | ways
    for name, table in layers.items():
        geometry = _trip_shapes(net, table, shapes["bus"]) if name in ways else _row_shapes(table, shapes)
        if geometry is not None:
            layers[name] = gpd.GeoDataFrame(table, geometry=gpd.GeoSeries(geometry, table.index, crs=WGS84))
    if roads_are_placed(net):
        roads = net.road_edge.drop(columns="wkt").rename_axis("road").reset_index()
        layers["road"] = gpd.GeoDataFrame(roads, geometry=stored_shapes(net), crs=WGS84)
    if has_rows(net, "flood_area"):
        outlines = shapely.from_wkt(net.flood_area["wkt"].to_numpy())
        layers["flood_area"] = gpd.GeoDataFrame(net.flood_area[["min_depth_m"]], geometry=outlines, crs=WGS84)
    return layers


def to_geopackage(net: Net, path: PathLike) -> None:
    """Write the layers of :func:`to_geodataframes` to one GeoPackage in WGS 84, for QGIS. Empty ones are left out.

    A column whose name a GeoPackage reserves, or that differs from another only in letter case, gets a number.

    Parameters
    ----------
    net : pandapowerNet
        A net with real coordinates.
    path : path
        The file to write. An earlier one is replaced only when the new one is whole.
    """
    import pyogrio

    layers = to_geodataframes(net)
    with atomic(path) as target:
        scratch = target.with_suffix(".gpkg")  # GDAL expects this ending
        try:
            for name, layer in layers.items():
                if len(layer):
                    pyogrio.write_dataframe(_as_fields(name, layer), scratch, layer=name, driver="GPKG")
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise InputError(
                f"Cannot write {path}: {str(error)[-200:]}. Check that the disk has room, or choose another place."
            ) from error
        scratch.replace(target)
