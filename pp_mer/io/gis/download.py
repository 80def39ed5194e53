"""Fetching the streets around a net from OpenStreetMap. This is the only code that uses the network."""

import hashlib
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from pp_mer.common.arguments import number
from pp_mer.common.files import atomic, reading
from pp_mer.common.types import Net, PathLike
from pp_mer.errors import InputError
from pp_mer.feeder.geo import EARTH_RADIUS_KM, places
from pp_mer.roads.graphs import drivable, osmnx_settings
from pp_mer.tables.access import check_format

logger = logging.getLogger(__name__)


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
    # Files named "roads-" may hold a cut-off reply, and "streets-" ways that are closed to trucks. Neither is read.
    return Path(cache_dir) / f"truck-roads-{digest[:16]}.graphml"


def _refuse_remark(response: Any, **_: Any) -> None:
    """Stop at a reply that Overpass cut short. It sends that as a success with a remark, which OSMnx only logs."""
    if b'"remark"' not in response.content:
        return
    remark = response.json().get("remark")  # the word may also be a street's tag
    if remark:
        raise ValueError(f"the server sent only a part, with the remark {remark!r}")


def _fetch(extent: Any) -> Any:
    import osmnx as ox

    request_options = {**ox.settings.requests_kwargs, "hooks": {"response": _refuse_remark}}
    try:
        # OSMnx's own cache would land in the working folder.
        with osmnx_settings(use_cache=False, requests_kwargs=request_options):
            graph = ox.graph_from_bbox(
                extent, network_type="drive_service", simplify=False, retain_all=True, truncate_by_edge=True
            )
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"The roads could not be downloaded: {str(error)[:200]}. Try again later, or pass a road file."
        ) from error
    return drivable(graph)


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
        try:
            with atomic(file) as scratch:
                ox.save_graphml(graph, scratch)
        except InputError as error:  # a full disk must not cost the download
            logger.warning("The roads are not cached. %s", error)
            return graph
    with reading(file, "cached roads (delete it to download again)"):
        return ox.load_graphml(file)
