"""The net and its results as GIS layers."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.files import atomic
from pp_mer.common.types import Net, PathLike
from pp_mer.feeder.geo import WGS84, places
from pp_mer.io.tables.write import readable_results, with_names
from pp_mer.roads.geometry import roads_are_placed, route_shape, stored_shapes
from pp_mer.roads.routing import Router
from pp_mer.roads.snapping import located_buses
from pp_mer.tables.access import check_format, has_rows, result_tables, stored_summary

_INPUTS = ("critical_load", "mer", "mer_station", "damage", "crew", "candidate_gen", "mer_depot")


def trips(net: Net) -> dict[str, pd.DataFrame]:
    """Return the tables of results that are ways from bus to bus, by the name of their layer."""
    found = {
        name: net[f"res_{name}"] for name in ("restoration_trip", "restoration_crew") if has_rows(net, f"res_{name}")
    }
    if has_rows(net, "res_prepositioning"):
        summary = stored_summary(net, "prepositioning")
        found["prepositioning_route"] = pd.DataFrame({"from_bus": summary.depot, "to_bus": list(summary.mers)})
    if has_rows(net, "res_investment_dispatch"):
        ways = net.res_investment_dispatch[["depot", "bus"]].drop_duplicates()
        found["investment_route"] = pd.DataFrame(
            {"from_bus": ways["depot"].map(net.mer_depot["bus"]), "to_bus": ways["bus"]}
        )
    return found


def road_courses(net: Net, ways: pd.DataFrame) -> list[Any]:
    """Return each way's fastest route as a line; None where there is no road with coordinates."""
    if not roads_are_placed(net):
        return [None] * len(ways)
    router, ends = Router(net), (net.bus.index.get_indexer(ways[key]) for key in ("from_bus", "to_bus"))
    return [route_shape(net, found[0]) if (found := router.route(a, b, "time")) else None for a, b in zip(*ends)]


def to_geodataframes(net: Net) -> dict[str, Any]:
    """Return the feeder, its roads, pp_mer's tables and every result as GeoDataFrames in WGS 84, by layer name.

    A row takes the geometry of its route, line, switch or bus. A table with no place, such as the sizing matrix,
    comes as a plain DataFrame. Units stand in the column names.
    """
    import geopandas as gpd

    check_format(net)
    lonlat = located_buses(net)
    points = pd.Series(np.where(np.isnan(lonlat[:, 0]), None, shapely.points(lonlat)), net.bus.index)
    lines = pd.Series(
        [None if np.isnan(course).any() else shapely.linestrings(course) for course in places(net)[1]],
        net.line.index,
        object,
    )
    shapes = {"bus": points, "line": lines, "switch": net.switch["bus"].map(points)}
    shapes |= {"trafo": net.trafo["lv_bus"].map(points), "ext_grid": net.ext_grid["bus"].map(points)}
    frames = {
        "bus": net.bus[["name", "vn_kv", "in_service"]],
        "line": net.line[["name", "type", "length_km", "in_service"]],
    }
    frames = {name: frame.rename_axis(name).reset_index() for name, frame in frames.items()}
    frames |= {name: net[name].rename_axis("index").reset_index() for name in _INPUTS if has_rows(net, name)}
    ways = trips(net)
    frames |= (readable_results(net) if result_tables(net) else {}) | {
        name: with_names(net, frame) for name, frame in ways.items()
    }
    layers = {}
    for name, frame in frames.items():
        if name in ways:
            ends = zip(road_courses(net, frame), frame["from_bus"].map(points), frame["to_bus"].map(points))
            geometry = [course or (shapely.LineString([a, b]) if a and b else None) for course, a, b in ends]
        elif own := [key for key in ("switch", "line", "bus") if key in frame]:
            geometry = frame[own[0]].map(shapes[own[0]]).tolist()
        elif name == "study_hazard":
            geometry = [shapes[table].get(label) for table, label in zip(frame["element_type"], frame["element"])]
        else:
            layers[name] = frame
            continue
        layers[name] = gpd.GeoDataFrame(frame, geometry=gpd.GeoSeries(geometry, frame.index, crs=WGS84))
    if roads_are_placed(net):
        layers["road"] = gpd.GeoDataFrame(
            net.road_edge.drop(columns="wkt").rename_axis("road").reset_index(), geometry=stored_shapes(net), crs=WGS84
        )
    return layers


def to_geopackage(net: Net, path: PathLike) -> None:
    """Write the layers of :func:`to_geodataframes` to one GeoPackage in WGS 84, for QGIS. Empty ones are left out."""
    import pyogrio

    layers = to_geodataframes(net)
    with atomic(path) as target:
        scratch = target.with_suffix(".gpkg")
        for name, frame in layers.items():
            texts = {key: frame[key].map(str, na_action="ignore") for key in frame.columns[frame.dtypes == "object"]}
            if len(frame):
                pyogrio.write_dataframe(frame.assign(**texts), scratch, layer=name, driver="GPKG")
        scratch.replace(target)
