"""Fetching the streets around a net from OpenStreetMap. This is the only code that uses the network."""

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from pp_mer.common.arguments import number
from pp_mer.common.files import atomic, reading
from pp_mer.common.types import Net, PathLike
from pp_mer.errors import InputError
from pp_mer.feeder.geo import EARTH_RADIUS_KM, places
from pp_mer.tables.access import check_format


def _extent(net: Net, margin_km: float) -> tuple[float, ...]:
    """Return the west, south, east and north edge of the net with its margin, in degrees."""
    lonlat, _ = places(net)
    margin_lat = np.degrees(number("margin_km", margin_km) / EARTH_RADIUS_KM)
    margin_lon = margin_lat / np.cos(np.radians(np.nanmean(lonlat[:, 1])))
    south_west = np.nanmin(lonlat, axis=0) - (margin_lon, margin_lat)
    north_east = np.nanmax(lonlat, axis=0) + (margin_lon, margin_lat)
    return tuple(np.round([*south_west, *north_east], 5).tolist())  # to a metre, so that the cache finds it again


def _cache_file(extent: tuple[float, ...], cache_dir: PathLike | None) -> Path:
    if not cache_dir:
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        cache_dir = Path(user_cache) / "pp_mer"
    digest = hashlib.sha256(repr(extent).encode()).hexdigest()
    return Path(cache_dir) / f"roads-{digest[:16]}.graphml"


def _fetch(extent: Any) -> Any:
    import osmnx as ox

    used_cache = ox.settings.use_cache
    ox.settings.use_cache = False  # OSMnx's own cache would land in the working folder
    try:
        return ox.graph_from_bbox(extent, network_type="drive_service", retain_all=True, truncate_by_edge=True)
    except (OSError, ValueError) as error:
        raise InputError(
            f"The roads could not be downloaded: {str(error)[:200]}. Check the connection, or pass a road file."
        ) from error
    finally:
        ox.settings.use_cache = used_cache


def download_roads(net: Net, *, margin_km: float = 1.0, cache_dir: PathLike | None = None) -> Any:
    """Download the streets around a net from OpenStreetMap.

    The server is that of ``osmnx.settings.overpass_url``. The data is © OpenStreetMap contributors, under the ODbL.

    Parameters
    ----------
    net : pandapowerNet
        A net with real coordinates. It is not changed.
    margin_km : float
        How far beyond the net's extent to fetch streets, in km.
    cache_dir : path, optional
        Where the graph is kept as GraphML, so that the same extent is never fetched twice. By default ``pp_mer`` in
        the user's cache folder.

    Returns
    -------
    networkx.MultiDiGraph
        The OSMnx graph, for :func:`attach_roads`.
    """
    import osmnx as ox

    check_format(net)
    extent = _extent(net, margin_km)
    file = _cache_file(extent, cache_dir)
    if not file.is_file():
        graph = _fetch(extent)
        with atomic(file) as scratch:
            ox.save_graphml(graph, scratch)
    with reading(file, "cached roads (delete it to download again)"):
        return ox.load_graphml(file)
