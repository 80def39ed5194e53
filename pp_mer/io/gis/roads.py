"""Attaching roads, in whichever form they come."""

import bz2
import gzip
import logging
import os
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from pp_mer.common.arguments import number, within_limit
from pp_mer.common.files import readable, reading
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.hazard.flood import has_flood
from pp_mer.io.gis.layers import read_layer, with_geometry
from pp_mer.io.gis.point_tables import TABLE_ENDINGS
from pp_mer.io.tables.read import read_table
from pp_mer.roads import graphs
from pp_mer.roads.edges import edge_table
from pp_mer.roads.snapping import snap
from pp_mer.tables.access import check_format
from pp_mer.tables.checks import option
from pp_mer.tables.edit import replace

logger = logging.getLogger(__name__)


def _read_osm(file: Path) -> Any:
    import osmnx as ox

    opener: Any = {".bz2": bz2.open, ".gz": gzip.open}.get(file.suffix.lower(), open)
    with reading(file, "OpenStreetMap XML"), tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "roads.osm"
        with opener(file, "rb") as packed, plain.open("wb") as unpacked:
            # Block by block, so that a small archive of a huge file is refused before it fills the disk.
            while block := packed.read(1 << 20):
                unpacked.write(block)
                within_limit("MB in a net, road or GIS file", unpacked.tell() / 1e6)
        with graphs.osmnx_settings():
            return graphs.drivable(ox.graph_from_xml(plain, simplify=False, retain_all=True))


def _read_file(path: Any) -> Any:
    """Return a graph or a layer, or the path itself if it is an edge table."""
    file = readable(path)
    name = file.name.lower().removesuffix(".bz2").removesuffix(".gz")
    if name.endswith((".osm", ".xml")):
        return _read_osm(file)
    if name.endswith(".graphml"):
        import osmnx as ox

        with reading(file, "GraphML from OSMnx"):
            return ox.load_graphml(file)
    if name.endswith(".pbf"):
        raise InputError(f"{file} is in PBF format. Convert it to .osm, for instance with osmium.")
    return file if name.endswith(TABLE_ENDINGS) else read_layer(file, "roads")


def _road_tables(net: Net, roads: Any, max_snap_km: float) -> dict[str, pd.DataFrame]:
    """Turn roads of any form into the net's road tables."""
    speed_km_per_h = option(net, "speed_km_per_h")
    if isinstance(roads, str | os.PathLike):
        roads = _read_file(roads)
    # A GeoDataFrame is a DataFrame too, so layers are told apart first.
    if isinstance(roads, tuple) or hasattr(roads, "crs"):
        layer = with_geometry(read_layer(roads, "roads"), "roads")
        return snap(net, *graphs.layer_tables(layer, speed_km_per_h), max_snap_km)
    if isinstance(roads, Path | pd.DataFrame):
        return edge_table(net, read_table(net, "road_edge", roads))
    if hasattr(roads, "number_of_edges"):
        return snap(net, *graphs.graph_tables(roads, speed_km_per_h), max_snap_km)
    raise InputError(
        f"roads is a {type(roads).__name__}. Give an OSMnx graph, a road file, a line layer or an edge table."
    )


def attach_roads(net: Net, roads: Any, *, max_snap_km: float = 1.0) -> Summary:
    """Store roads on the net, in place of any that it had. They are saved with it, and all routing uses them.

    Parameters
    ----------
    net : pandapowerNet
        Gets the tables ``road_node``, ``road_edge`` and ``road_access``.
    roads : graph, path, GeoDataFrame or DataFrame
        An OSMnx graph; an .osm file (also .bz2 or .gz); GraphML; a line layer, as a file or a GeoDataFrame; or an edge
        table, as CSV, Excel or a DataFrame, with ``from_node``, ``to_node`` and ``length_km`` (or m, ft). In an edge
        table, a node is a bus by index or name, or else a junction.
    max_snap_km : float
        For roads with coordinates: each bus stops at the nearest point of the largest part in which all streets
        reach each other. A bus farther from it than this, in km, has no road.

    Returns
    -------
    Summary
        ``nodes``, ``edges``, ``max_snap_km`` and ``buses_without_road``. ``net.road_access`` has each bus's ``snap_km``.
    """
    check_format(net)
    max_snap_km = number("max_snap_km", max_snap_km, strict=True)
    replace(net, _road_tables(net, roads, max_snap_km))
    if has_flood(net):
        logger.warning("The net's flood closes none of the new roads. Attach it again.")
    without_road = net.bus.index.difference(net.road_access["bus"]).tolist()
    if without_road:
        logger.warning(
            "No road leads to %d of the %d buses, so no vehicle goes there.", len(without_road), len(net.bus)
        )
    return Summary(
        nodes=len(net.road_node),
        edges=len(net.road_edge),
        max_snap_km=net.road_access["snap_km"].max(),
        buses_without_road=without_road,
    )
