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


def download_roads(net: Net, *, margin_km: float = 1.0, cache_dir: PathLike | None = None) -> Any:
    """Download the streets of the net's extent plus ``margin_km``, and return the OSMnx graph for :func:`attach_roads`.

    The graph is kept as GraphML in ``cache_dir`` (by default ``pp_mer`` in the user's cache folder), and the same
    extent is never fetched twice. The server is that of ``osmnx.settings.overpass_url``. The data is
    © OpenStreetMap contributors, under the ODbL.
    """
    import osmnx as ox

    check_format(net)
    lonlat, degrees = places(net)[0], np.degrees(number("margin_km", margin_km) / EARTH_RADIUS_KM)
    margin = np.array([degrees / np.cos(np.radians(np.nanmean(lonlat[:, 1]))), degrees])
    box = tuple(np.round([*(np.nanmin(lonlat, axis=0) - margin), *(np.nanmax(lonlat, axis=0) + margin)], 5).tolist())
    folder = Path(cache_dir or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pp_mer")
    file = folder / f"roads-{hashlib.sha256(repr(box).encode()).hexdigest()[:16]}.graphml"
    if not file.is_file():
        caching, ox.settings.use_cache = ox.settings.use_cache, False  # its own cache would land in the working folder
        try:
            graph = ox.graph_from_bbox(box, network_type="drive_service", retain_all=True, truncate_by_edge=True)
        except (OSError, ValueError) as error:
            raise InputError(
                f"The roads could not be downloaded: {str(error)[:200]}. Check the connection, or pass a road file."
            ) from error
        finally:
            ox.settings.use_cache = caching
        with atomic(file) as scratch:
            ox.save_graphml(graph, scratch)
    with reading(file, "cached roads (delete it to download again)"):
        return ox.load_graphml(file)
