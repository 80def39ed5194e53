"""Critical facilities from a GIS layer, as critical loads at their buses."""

import logging
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pp_mer.common.arguments import listing, number
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.geo import WGS84, local_crs, transform
from pp_mer.feeder.injections import read_demand
from pp_mer.feeder.view import read_topology
from pp_mer.io.gis.layers import read_layer, with_geometry
from pp_mer.io.tables.sheets import squeezed
from pp_mer.roads.snapping import located_buses
from pp_mer.tables.create import create_critical_loads

logger = logging.getLogger(__name__)
# By the value of an OpenStreetMap tag. These are pp_mer's own defaults, not a standard.
WEIGHTS = {
    "hospital": 10.0,
    "water_works": 8.0,
    "fire_station": 7.0,
    "ambulance_station": 7.0,
    "police": 6.0,
    "nursing_home": 6.0,
    "clinic": 5.0,
    "wastewater_plant": 5.0,
    "pumping_station": 5.0,
    "social_facility": 4.0,
    "communications_tower": 4.0,
    "pharmacy": 3.0,
    "townhall": 3.0,
    "fuel": 2.0,
    "school": 2.0,
}
_TAGS = ("amenity", "healthcare", "emergency", "man_made", "building", "fclass", "kind")
_OTHER_SPELLINGS = {
    "water_works": ("water treatment", "water treatment plant"),
    "wastewater_plant": ("wastewater treatment", "wastewater treatment plant", "sewage works"),
    "police": ("police station",),
    "nursing_home": ("care home",),
    "pumping_station": ("pump station",),
    "communications_tower": ("comms tower",),
    "townhall": ("city hall",),
    "fuel": ("gas station", "petrol station"),
}


def _kinds(tags: pd.DataFrame, weights: dict[str, float]) -> pd.Series:
    """Return each feature's kind: of those that its tags name, the one that weighs most. None if they name none."""
    kind_spelt = {squeezed(word): kind for kind in weights for word in _OTHER_SPELLINGS.get(kind, ())}
    kind_spelt |= {squeezed(kind): kind for kind in weights}
    kinds = []
    for values in tags.astype(str).to_numpy():
        words = ";".join(values).split(";")  # a tag may list several
        named = [kind_spelt[word] for word in map(squeezed, words) if word in kind_spelt]
        kinds.append(max(named, key=weights.__getitem__, default=None))
    return pd.Series(kinds, dtype=object)


def _unknown_kinds(tags: pd.DataFrame) -> str:
    """List what these features call themselves, with their numbers, the most frequent first."""
    stated = [next((str(tag) for tag in row if pd.notna(tag) and tag != ""), "no kind") for row in tags.to_numpy()]
    return listing((f"{kind} ({count})" for kind, count in Counter(stated).most_common()), 30)


def _stated_numbers(fields: pd.DataFrame) -> pd.DataFrame:
    """Return the fields p_mw, p_kw and weight, with NaN where a feature states none."""
    cells = fields.reindex(columns=["p_mw", "p_kw", "weight"])
    numbers = cells.apply(pd.to_numeric, errors="coerce")
    unreadable = (numbers.isna() & cells.notna()).any(axis=1)
    if unreadable.any():
        raise InputError(
            f"The facilities {listing(np.flatnonzero(unreadable))}: p_mw, p_kw and weight must be numbers or empty."
        )
    return numbers


def _read_facilities(layer: Any, weights: dict[str, float]) -> tuple[pd.DataFrame, Any]:
    """Return the name, kind, p_mw and weight of the features that count as critical, and their geometries."""
    layer = with_geometry(layer, "facilities")
    fields = pd.DataFrame(layer).rename(columns=lambda key: str(key).lower()).reset_index(drop=True)
    fields = fields.loc[:, ~fields.columns.duplicated()]  # of Name and name, the first counts
    tags = fields[[tag for tag in _TAGS if tag in fields]]
    kind = _kinds(tags, weights)
    stated = _stated_numbers(fields)
    critical = (kind.notna() | stated.notna().any(axis=1) | tags.columns.empty).to_numpy()
    if not critical.any():
        raise InputError(
            f"No facility is of a known kind: {listing(weights, 20)}. The layer has {_unknown_kinds(tags) or 'none'}. "
            "Pass `weights`, or add a field `weight`."
        )
    if not critical.all():
        logger.warning(
            "These kinds of facility have no weight, and are left out: %s. To add them, pass `weights`, "
            "or give the layer a field `weight`.",
            _unknown_kinds(tags[~critical]),
        )
    rows = pd.DataFrame(
        {
            "name": fields.get("name", kind).fillna(kind),
            "kind": kind,
            "p_mw": stated["p_mw"].fillna(stated["p_kw"] / 1000),
            "weight": stated["weight"].fillna(kind.map(weights)).fillna(1.0),
        }
    )
    return rows[critical].copy(), layer.geometry[critical]


def _bus_demand_mw(net: Net, active: Array) -> pd.Series:
    demand = read_demand(net, active)
    node_mw = np.bincount(demand.node, demand.p_mw, len(active))
    return pd.Series(node_mw[: len(net.bus)], net.bus.index)  # the buses come first among the nodes


def _nearest_buses(net: Net, geometries: Any, active: Array, demand_mw: pd.Series) -> tuple[pd.Index, Array]:
    """Return each geometry's nearest bus with demand, and its distance in km. With no demand at all, any bus will do."""
    lonlat = located_buses(net)
    usable = ~np.isnan(lonlat[:, 0]) & active[: len(lonlat)]
    loaded = usable & (demand_mw.to_numpy() > 0)
    candidates = np.flatnonzero(loaded if loaded.any() else usable)
    metric_crs = local_crs(lonlat)
    tree = shapely.STRtree(shapely.points(transform(lonlat[candidates], WGS84, metric_crs)))
    shapes = geometries.to_crs(metric_crs).to_numpy()
    (_, nearest), distance_m = tree.query_nearest(shapes, all_matches=False, return_distance=True)
    return net.bus.index[candidates[nearest]], distance_m / 1000


def _shares_mw(net: Net, facilities: pd.DataFrame, demand_mw: pd.Series) -> pd.Series:
    """Split each bus's demand that is not yet critical among its facilities that state no power."""
    critical_mw = pd.concat([facilities, net.get("critical_load")]).groupby("bus")["p_mw"].sum()
    remaining_mw = (demand_mw - critical_mw).clip(lower=0)
    sharers = facilities["p_mw"].isna().groupby(facilities["bus"]).sum()
    return facilities["bus"].map(remaining_mw / sharers)


def create_critical_facilities(
    net: Net, facilities: Any, *, weights: Mapping[str, float] | None = None, max_distance_km: float = 0.5
) -> pd.DataFrame:
    """Add a critical load for each hospital, fire station and the like, at the nearest bus with demand.

    Parameters
    ----------
    net : pandapowerNet
        A net with real coordinates. It gets rows in ``critical_load``.
    facilities : GeoDataFrame or GIS file
        Points or polygons, with OpenStreetMap's tags (``amenity``, ``healthcare``, ``emergency``, ``man_made``,
        ``building``) or a field ``fclass`` or ``kind``. Other kinds are left out with a warning; in a layer with none
        of these fields, all count.
        The optional fields ``p_mw`` (or ``p_kw``) and ``weight`` take precedence. Facilities with no power
        share the demand of their bus that is not yet critical.
    weights : {kind: weight}
        In place of the defaults, which run from 10 for a hospital to 2 for a school.
    max_distance_km : float
        A facility farther than this from every such bus, in km, is left out.

    Returns
    -------
    DataFrame
        A row per facility: ``name``, ``kind``, ``bus``, ``distance_km``, ``p_mw``, ``weight`` and ``added``.
    """
    layer = read_layer(facilities, "facilities")
    max_distance_km = number("max_distance_km", max_distance_km)
    rows, geometries = _read_facilities(layer, dict(weights or WEIGHTS))

    active = read_topology(net)[0]
    demand_mw = _bus_demand_mw(net, active)
    buses, distance_km = _nearest_buses(net, geometries, active, demand_mw)
    rows.insert(2, "bus", buses)
    rows.insert(3, "distance_km", distance_km)
    near = rows["distance_km"] <= max_distance_km
    if not near.any():
        raise InputError(
            f"The nearest facility is {distance_km.min():,.1f} km from the net. "
            "Check the coordinate systems, or raise max_distance_km."
        )
    if not near.all():
        logger.warning("Too far from the net, and left out: %s.", listing(rows["name"][~near]))

    rows["added"] = near
    rows["p_mw"] = rows["p_mw"].fillna(_shares_mw(net, rows[near], demand_mw))
    added = rows[near]
    create_critical_loads(net, added["bus"], added["p_mw"], added["weight"], name=added["name"])
    return rows
