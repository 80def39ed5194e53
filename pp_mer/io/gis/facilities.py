"""Critical facilities from a GIS layer, as critical loads at their buses."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.arguments import listing, number
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84, local_crs, transform
from pp_mer.feeder.injections import read_demand
from pp_mer.feeder.view import read_topology
from pp_mer.io.gis.layers import read_layer
from pp_mer.io.tables.sheets import squeezed
from pp_mer.roads.snapping import located_buses
from pp_mer.tables.create import create_critical_loads

logger = logging.getLogger("pp_mer")
# By the value of an OpenStreetMap tag. These are pp_mer's own defaults, not a standard.
WEIGHTS = {"hospital": 10.0, "water_works": 8.0, "fire_station": 7.0, "ambulance_station": 7.0, "police": 6.0}
WEIGHTS |= {"nursing_home": 6.0, "clinic": 5.0, "wastewater_plant": 5.0, "pumping_station": 5.0, "social_facility": 4.0}
WEIGHTS |= {"communications_tower": 4.0, "pharmacy": 3.0, "townhall": 3.0, "fuel": 2.0, "school": 2.0}
_TAGS = ("amenity", "healthcare", "emergency", "man_made", "building", "kind")


def create_critical_facilities(
    net: Net, facilities: Any, *, weights: Mapping[str, float] | None = None, max_distance_km: float = 0.5
) -> pd.DataFrame:
    """Add a critical load for each hospital, fire station and the like, at the nearest bus with demand.

    Parameters
    ----------
    facilities : GeoDataFrame or GIS file
        Points or polygons, with OpenStreetMap's tags (``amenity``, ``healthcare``, ``emergency``, ``man_made``,
        ``building``) or a field ``kind``. Features of other kinds are skipped; in a layer with none of these fields,
        all count. The optional fields ``p_mw`` (or ``p_kw``) and ``weight`` take precedence. Facilities with no power
        share the demand of their bus that is not yet critical.
    weights : {kind: weight}
        In place of the defaults, which run from 10 for a hospital to 2 for a school.
    max_distance_km : float
        A facility farther from every such bus is left out.

    Returns
    -------
    DataFrame
        A row per facility: ``name``, ``kind``, ``bus``, ``distance_km``, ``p_mw``, ``weight`` and ``added``.
    """
    layer, known, limit = (
        read_layer(facilities, "facilities"),
        dict(weights or WEIGHTS),
        number("max_distance_km", max_distance_km),
    )
    if (nowhere := layer.geometry.isna() | layer.is_empty).any():
        logger.warning("The facilities %s have no geometry, and are left out.", listing(layer.index[nowhere]))
    layer, spelt = layer[~nowhere], {squeezed(kind): kind for kind in known}
    fields = pd.DataFrame(layer).rename(columns=lambda key: str(key).lower()).reset_index(drop=True)
    tags = fields[[tag for tag in _TAGS if tag in fields]]
    kind = pd.Series(
        [
            max((spelt[k] for k in map(squeezed, row) if k in spelt), key=known.__getitem__, default=None)
            for row in tags.astype(str).to_numpy()
        ],
        dtype=object,
    )
    given = fields.reindex(columns=["p_mw", "p_kw", "weight"]).apply(pd.to_numeric, errors="coerce")
    if (unread := (given.isna() & fields.reindex(columns=given.columns).notna()).any(axis=1)).any():
        raise InputError(
            f"The facilities {listing(np.flatnonzero(unread))}: p_mw, p_kw and weight must be numbers or empty."
        )
    wanted = (kind.notna() | given.notna().any(axis=1) | tags.columns.empty).to_numpy()
    if not wanted.any():
        raise InputError(
            f"No facility is of a known kind: {listing(known, 20)}. Pass `weights`, or add a field `weight`."
        )
    lonlat, active = located_buses(net), read_topology(net)[0]
    demand = read_demand(net, active)
    load_mw = np.bincount(demand.node, demand.p_mw, len(active))[: len(lonlat)]
    usable = ~np.isnan(lonlat[:, 0]) & active[: len(lonlat)]
    options, crs = (
        np.flatnonzero(usable & (load_mw > 0) if (usable & (load_mw > 0)).any() else usable),
        local_crs(lonlat),
    )
    buses, shapes = (
        shapely.points(transform(lonlat[options], WGS84, crs)),
        layer.geometry[wanted].to_crs(crs).to_numpy(),
    )
    (_, nearest), metres = shapely.STRtree(buses).query_nearest(shapes, all_matches=False, return_distance=True)
    rows = pd.DataFrame({"name": fields.get("name", kind).fillna(kind), "kind": kind})[wanted]
    rows["bus"], rows["distance_km"] = net.bus.index[options[nearest]], metres / 1000
    rows["p_mw"], rows["weight"] = (
        given["p_mw"].fillna(given["p_kw"] / 1000),
        given["weight"].fillna(kind.map(known)).fillna(1.0),
    )
    rows["added"] = rows["distance_km"] <= limit
    if not rows["added"].any():
        raise InputError(
            f"The nearest facility is {metres.min() / 1000:,.1f} km from the net. "
            "Check the coordinate systems, or raise max_distance_km."
        )
    if not rows["added"].all():
        logger.warning("Too far from the net, and left out: %s.", listing(rows["name"][~rows["added"]]))
    added = rows[rows["added"]]
    taken = pd.concat([added, net.get("critical_load")]).groupby("bus")["p_mw"].sum()
    free = (pd.Series(load_mw, net.bus.index) - taken).clip(lower=0) / added["p_mw"].isna().groupby(added["bus"]).sum()
    rows["p_mw"] = rows["p_mw"].fillna(added["bus"].map(free))
    added = rows[rows["added"]]
    create_critical_loads(net, added["bus"], added["p_mw"], added["weight"], name=added["name"])
    return rows
