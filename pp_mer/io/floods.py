"""A flood map laid over a net: the depth at its buses and on its roads, and what that takes out of use."""

import logging
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.arguments import listing, number
from pp_mer.common.types import Array, Net, PathLike
from pp_mer.errors import InputError
from pp_mer.feeder.geo import distance_km
from pp_mer.hazard.flood import Flood, as_flood, flood_probabilities, flooded_buses
from pp_mer.io.gis.depths import METRES_PER_UNIT, RASTER_DRIVERS, DepthPolygons, DepthRaster, opened_raster
from pp_mer.roads.geometry import roads_are_placed, stored_shapes
from pp_mer.roads.snapping import located_buses
from pp_mer.tables.access import check_format, completed, designated, designations, empty, has_rows
from pp_mer.tables.checks import table
from pp_mer.tables.edit import append, replace

logger = logging.getLogger(__name__)

_OUTLINE_DEPTHS_M = (0.0, 0.3, 1.0)  # the shades of the water on a map
_MAP_MARGIN = 0.3  # how far beyond the net the water is kept for maps, as a share of its extent
_LEAST_MARGIN_DEGREES = 0.002
_MOST_POINTS = 1000  # in one outline's WKT, so that it fits a cell in Excel
_DECIMALS = 6  # of a metre. Stored in single precision, 0.3 would otherwise be deeper than 0.3
# Both limits are pp_mer's own. Built-up land is hardly ever under 10 m of water, and a flood has a shallow edge.
_MOST_USUAL_DEPTH_M = 10.0
_MOST_EDGE_DEPTH_M = 2.0
_NO_DATA_CODES = (99, 255, 999, 9999, 32767, 65535, 99999, 999999)  # that files use without declaring them
_LIKELY = 0.5  # from this failure probability on, a plan takes an element for lost

DepthMap = DepthRaster | DepthPolygons


def _check_coverage(net: Net, depths: DepthMap, lonlat: Array, placed: Array) -> None:
    """Refuse a map of another place, and warn of the buses that it says nothing about."""
    covered = depths.covers(lonlat[placed])
    if not covered.any():
        of_net = np.median(lonlat[placed], axis=0)
        of_map = depths.centre()
        where = "Its coordinates do not fit its coordinate system."
        if (np.abs(of_map) <= (180, 90)).all():
            where = (
                f"It lies around {of_map.round(3).tolist()} in longitude and latitude, and the net around "
                f"{of_net.round(3).tolist()}, {distance_km(of_net, of_map):,.0f} km away."
            )
        raise InputError(
            f"{depths.name} misses the net: it covers no bus. {where} Check the coordinate system of both, "
            "and that this is the right tile."
        )
    if not covered.all():
        outside = designated(net, "bus", net.bus.index[placed][~covered])
        logger.warning("%s does not cover all of the net. Outside it, and taken as dry: %s.", depths.name, outside)
    if not placed.all():
        logger.warning("Without coordinates, and taken as dry: %s.", designated(net, "bus", net.bus.index[~placed]))


def _check_values(depths: DepthMap, at_buses_m: Array, around_m: Array) -> None:
    """Refuse values that cannot be depths above the ground, and warn of those that may not be."""
    wet_m = at_buses_m[at_buses_m > 0]
    # Deep water beside a dry net may be the sea, so there the shallowest value is judged.
    usual_m = np.median(wet_m) if len(wet_m) else around_m.min() if len(around_m) else 0.0
    if usual_m > _MOST_USUAL_DEPTH_M:
        raise InputError(
            f"{depths.name} looks like water levels above a datum, not depths: its values at the net are about "
            f"{usual_m / METRES_PER_UNIT[depths.unit]:,.4g}, read as {depths.unit}. Subtract the ground's elevation. "
            "If they are depths in cm or ft, state the unit (unit=, --flood-unit); if that value marks empty cells, "
            "declare it as no-data."
        )
    if isinstance(depths, DepthRaster) and len(around_m) and around_m.min() > _MOST_EDGE_DEPTH_M:
        logger.warning(
            "%s has no water shallower than %.1f m, so it may hold water levels above a datum. It is read as depths; "
            "if it holds levels, subtract the ground's elevation first.",
            depths.name,
            around_m.min(),
        )


def _check_codes(depths: DepthMap, found_m: Array) -> None:
    """Refuse a value at a bus or on a road that is too deep for a flood, and a usual mark for empty cells."""
    deep_m = found_m[found_m > 0.99 * _MOST_USUAL_DEPTH_M]  # 9999 mm too
    for code in _NO_DATA_CODES:
        if np.isclose(deep_m, code * METRES_PER_UNIT[depths.unit], rtol=1e-5).any():
            raise InputError(
                f"{depths.name} holds the value {code} at the net, which is no depth but a mark for no data. In a "
                f"raster, declare it, as with gdal_translate -a_nodata {code}. Of polygons, delete those or give their depth."
            )


def _road_depths(net: Net, depths: DepthMap) -> pd.Series:
    """Return the greatest depth on each road. The water under a bridge is not on it."""
    if not roads_are_placed(net):
        return pd.Series(dtype=float)
    edges = table(net, "road_edge")
    depth_m = np.where(edges["bridge"], 0.0, depths.deepest_m(stored_shapes(net)))
    return pd.Series(depth_m.round(_DECIMALS), edges.index, name="depth_m")


def _surroundings(lonlat: Array) -> Any:
    """Return the box around these places that a map shows."""
    south_west = lonlat.min(axis=0)
    north_east = lonlat.max(axis=0)
    margin = max(_MAP_MARGIN * (north_east - south_west).max(), _LEAST_MARGIN_DEGREES)
    return shapely.box(*(south_west - margin), *(north_east + margin))


def _short_polygons(area: Any) -> Iterator[Any]:
    """Yield an area's polygons, each halved until it has few points."""
    for part in shapely.get_parts(area):
        if part.geom_type == "MultiPolygon":
            yield from _short_polygons(part)
        elif part.geom_type != "Polygon" or part.is_empty:  # cutting leaves lines and points too
            continue
        elif shapely.get_num_coordinates(part) <= _MOST_POINTS:
            yield part
        else:
            west, south, east, north = part.bounds
            if east - west > north - south:
                half = shapely.box(west, south, (west + east) / 2, north)
            else:
                half = shapely.box(west, south, east, (south + north) / 2)
            valid = shapely.make_valid(part, method="structure")
            yield from _short_polygons(valid.intersection(half))
            yield from _short_polygons(valid.difference(half))


def _area_rows(areas: list[Any]) -> pd.DataFrame:
    rows = []
    for depth_m, area in zip(_OUTLINE_DEPTHS_M, areas):
        rows += [(depth_m, shapely.to_wkt(polygon, rounding_precision=6)) for polygon in _short_polygons(area)]
    return pd.DataFrame(rows, columns=["min_depth_m", "wkt"])


def _flood_on(net: Net, lonlat: Array, depths: DepthMap) -> Flood:
    """Read a map at the buses, which lie at ``lonlat``, and along the roads."""
    placed = ~np.isnan(lonlat[:, 0])
    _check_coverage(net, depths, lonlat, placed)
    at_buses_m = np.zeros(len(lonlat))
    at_buses_m[placed] = depths.deepest_m(shapely.points(lonlat[placed])).round(_DECIMALS)
    outline = depths.outline(_surroundings(lonlat[placed]), _OUTLINE_DEPTHS_M)
    _check_values(depths, at_buses_m, outline.wet_depths_m)
    on_roads_m = _road_depths(net, depths)
    _check_codes(depths, np.append(at_buses_m, on_roads_m))
    if not at_buses_m.any() and not on_roads_m.any():
        logger.warning("%s shows no water at any bus or road of the net.", depths.name)
    return Flood(pd.Series(at_buses_m, net.bus.index, name="depth_m"), on_roads_m, _area_rows(outline.areas))


def flood_from_raster(
    net: Net,
    raster: PathLike,
    *,
    unit: str | None = None,
    crs: Any = None,
    band: int | None = None,
    variable: str | None = None,
) -> Flood:
    """Return the depth of water at each bus and along each road. It needs the extra ``flood``.

    Only the part of the raster around the net and its roads is read, a tile at a time.

    Parameters
    ----------
    net : pandapowerNet
        A net with real coordinates. It is not changed; :func:`attach_flood` also closes its roads.
    raster : path
        The peak depth above the ground, in any coordinate system: a GeoTIFF, or an .asc, .img, .flt, .bil or .nc file.
        Cells with no data or a negative value are dry.
    unit : {"m", "ft", "cm", "mm"}, optional
        The unit of the depths. By default the one that the file declares, or else metres.
    crs : str, optional
        The raster's coordinate system, such as ``"EPSG:32616"``, in place of the file's own.
    band : int, optional
        In a raster of several bands, the one to read, counted from 1.
    variable : str, optional
        In a netCDF file of several variables, the one to read, unless it has a name such as ``depth``.

    Returns
    -------
    Flood
        The depths in m, as the Series ``bus`` and ``road``, for :func:`sample_outages`.
    """
    check_format(net)
    if not isinstance(raster, str | os.PathLike):
        raise InputError(
            f"raster is a {type(raster).__name__}. Give the path of a file; for polygons, use attach_flood."
        )
    lonlat = located_buses(net)
    with opened_raster(raster, unit, crs, band, variable) as depths:
        return _flood_on(net, lonlat, depths)


def read_flood(net: Net, source: Any, unit: str | None, crs: Any, column: str | None) -> Flood | None:
    """Read a flood in any of the forms that :func:`attach_flood` takes."""
    if source is None:
        return None
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in RASTER_DRIVERS:
        return flood_from_raster(net, source, unit=unit, crs=crs, variable=column)
    if isinstance(source, Flood | pd.Series | Mapping) and not hasattr(source, "crs"):
        if unit not in (None, "m"):
            raise InputError("unit is for rasters and polygons. Depths by bus are in m.")
        return as_flood(net, source)
    return _flood_on(net, located_buses(net), DepthPolygons(source, unit, crs, column))


def _roads_after_flood(net: Net, depth_m: pd.Series, max_depth_m: float) -> pd.DataFrame:
    """Return the roads with the last flood's closures undone and this one's made. The user's own closures stay."""
    edges = table(net, "road_edge")
    if len(depth_m) and not depth_m.index.equals(edges.index):
        raise InputError("The flood was read for other roads than the net has now. Read it again.")
    closed_by_user = edges["closed"] & ~edges["flooded"]
    too_deep = depth_m.reindex(edges.index, fill_value=0.0) > max_depth_m
    return edges.assign(closed=closed_by_user | too_deep, flooded=too_deep & ~closed_by_user)


def attach_flood(
    net: Net,
    flood: Any,
    *,
    unit: str | None = None,
    crs: Any = None,
    column: str | None = None,
    max_depth_m: float = 0.3,
) -> Flood | None:
    """Put a flood on the net, in place of any that it had. It is saved with the net, and every study uses it.

    Samples of outages then include what the water takes out, deep roads close, no MER connects at a flooded bus,
    and maps show the water. Attach the roads first.

    Parameters
    ----------
    net : pandapowerNet
        Gets the tables ``flood_bus`` and ``flood_area``. Roads are closed in ``road_edge``, and marked ``flooded``.
    flood : path, GeoDataFrame, Flood, depths in m by bus, or None
        A raster as for :func:`flood_from_raster`, or what that returns; or a layer of polygons with a depth, where the
        deepest counts. Depths by bus need no coordinates, and close no road. None takes the flood away.
    unit : {"m", "ft", "cm", "mm"}, optional
        The unit of the depths. By default the one that the raster declares or the field's name ends in, or else metres.
    crs : str, optional
        The coordinate system of a file that names none.
    column : str, optional
        The polygons' field or the netCDF variable with the depth, unless it has a name such as ``depth`` or ``depth_ft``.
    max_depth_m : float
        The deepest water, in m, that a vehicle can drive through or work in. The default is an assumption.

    Returns
    -------
    Flood or None
        The depths in m, as the Series ``bus`` and ``road``.
    """
    check_format(net)
    max_depth_m = number("max_depth_m", max_depth_m)
    water = read_flood(net, flood, unit, crs, column)
    tables = {"flood_bus": empty("flood_bus"), "flood_area": empty("flood_area")}
    if water is not None:
        depth_m = water.bus.to_numpy()
        buses = pd.DataFrame({"bus": water.bus.index, "depth_m": depth_m, "flooded": depth_m > max_depth_m})
        tables = {"flood_bus": buses, "flood_area": water.areas.copy()}
    if has_rows(net, "road_edge"):
        on_roads_m = pd.Series(dtype=float) if water is None else water.road
        if water is not None and on_roads_m.empty:
            logger.warning("The depth on the roads is not known, so none is closed. Use close_roads.")
        tables["road_edge"] = _roads_after_flood(net, on_roads_m, max_depth_m)
    replace(net, tables)
    return water


def _vehicles_in_water(net: Net) -> list[str]:
    """Name the MERs and crews that start at a flooded bus."""
    flooded = net.bus.index[flooded_buses(net)]
    found = []
    for kind in ("mer", "crew"):
        vehicles = table(net, kind)
        if len(vehicles):
            found += designations(net, kind, vehicles.index[vehicles["bus"].isin(flooded)])
    return found


def damage_flooded(net: Net) -> list[str]:
    """Add to ``net.damage`` what the net's flood is at least as likely to take out as not. Return warnings.

    One plan needs one damage, not a sample. No repair is entered, since none begins under water. An element that
    ``net.damage`` already lists keeps its row, even one that is out of service: that is how a user says that it stands.
    """
    flood = as_flood(net, None)
    if flood is None:
        return []
    listed = completed("damage", net.damage) if has_rows(net, "damage") else empty("damage")
    lost_names = []
    spared_names = []
    for element_type, rows in flood_probabilities(net, flood).query("probability > 0").groupby("element_type"):
        in_service = net[element_type].loc[rows["element"], "in_service"].to_numpy(bool)
        rows = rows[in_service & ~rows["element"].isin(listed[element_type])]
        lost = rows["element"][rows["probability"] >= _LIKELY]
        spared = rows["element"][rows["probability"] < _LIKELY]
        if len(lost):
            append(net, "damage", {element_type: lost, "name": "flooded"})
        lost_names += designations(net, element_type, lost)
        spared_names += designations(net, element_type, spared)
    notes = []
    if lost_names:
        notes.append(f"Flooded, and taken as out for the whole plan: {listing(lost_names)}.")
    if spared_names:
        notes.append(f"In the water, but taken to keep working: {listing(spared_names)}.")
    if stranded := _vehicles_in_water(net):
        notes.append(
            f"These start in deep water, and leave only if a road there is open: {listing(stranded)}. "
            "If they were moved in time, state the bus at which they stand now."
        )
    return notes
