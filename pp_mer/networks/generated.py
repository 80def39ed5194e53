"""A made-up coastal town with real coordinates: streets, a feeder along them, and critical facilities."""

import itertools
from typing import Any

import geopandas as gpd
import networkx as nx
import numpy as np
import shapely

from pp_mer.common.types import Net
from pp_mer.hazard.fragility import create_fragility
from pp_mer.io.gis.facilities import create_critical_facilities
from pp_mer.io.gis.feeder import net_from_gis
from pp_mer.io.gis.roads import attach_roads
from pp_mer.tables.create import create_damages, create_mers
from pp_mer.tables.edit import set_options

_CRS, _CORNER_M, _BLOCK_M = "EPSG:32616", np.array([652_000.0, 3_316_000.0]), 450.0  # on the Gulf coast of Florida
_COLUMNS, _ROWS, _CREEK, _BRIDGES = 9, 7, 4, (1, 5)  # the creek runs east of one column, and two rows cross it
_STREETS = ("Shore", "Market", "Church", "School", "Mill", "Ridge", "Pine")
_FACILITIES = (
    ("General Hospital", "hospital", (7, 4), 0.35),
    ("Fire Station", "fire_station", (2, 5), 0.05),
    ("Water Works", "water_works", (8, 1), 0.15),
    ("Police Station", "police", (3, 1), 0.04),
    ("Nursing Home", "nursing_home", (5, 6), 0.08),
    ("High School", "school", (1, 0), 0.1),
)


def _layer(rows: list[dict[str, Any]]) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(rows, crs=_CRS)


def town_layers() -> dict[str, gpd.GeoDataFrame]:
    """Return the town as a utility's GIS would hold it, in metres of UTM zone 16N.

    The layers are ``roads``, ``lines``, ``transformers``, ``loads``, ``switches`` and ``facilities``.
    """
    rng, grid = np.random.default_rng(7), nx.grid_2d_graph(_COLUMNS, _ROWS)
    grid.remove_edges_from(((_CREEK, y), (_CREEK + 1, y)) for y in range(_ROWS) if y not in _BRIDGES)
    at = {node: _CORNER_M + _BLOCK_M * (np.array(node) + rng.uniform(-0.14, 0.14, 2)) for node in grid}
    roads = []
    for a, b in map(sorted, grid.edges):
        name = f"{_STREETS[a[1]]} Street" if a[1] == b[1] else f"Avenue {a[0] + 1}"
        name = f"{_STREETS[a[1]]} Bridge" if (a[0], b[0]) == (_CREEK, _CREEK + 1) else name
        main = a[1] == b[1] and a[1] in _BRIDGES
        grid.edges[a, b]["cost"] = rng.uniform(0.7, 1.3) * (0.4 if main else 1.0)
        fields = {"name": name, "maxspeed": 50 if main else 30, "oneway": "yes" if name == "Avenue 3" else "no"}
        roads.append(fields | {"geometry": shapely.LineString([at[a], at[b]])})
    substation, critical = (0, 3), {node: p_mw for *_, node, p_mw in _FACILITIES}
    paths = nx.single_source_dijkstra_path(grid, substation, weight="cost")
    spans = [tuple(path[-2:]) for path in paths.values() if len(path) > 1]
    ties = [edge for edge in grid.edges if edge not in spans and edge[::-1] not in spans]
    ties = sorted(ties, key=lambda edge: -len(set(paths[edge[0]]) ^ set(paths[edge[1]])))[:9:3]
    beside = {node: place + (6.0, 6.0) for node, place in at.items()}  # the poles stand beside the road
    lines, switches = [], []
    for number, (a, b) in enumerate([*spans, *ties], 1):
        course = shapely.LineString([beside[a], beside[b]])
        kind = "NA2XS2Y 1x185 RM/25 12/20 kV" if len(paths[b]) <= 3 else "94-AL1/15-ST1A 20.0"
        lines.append({"name": f"L{number}", "std_type": kind, "vn_kv": 20.0, "geometry": course})
        if (a, b) in ties or number % 6 == 0:
            switches.append(
                {
                    "name": f"S{number}",
                    "closed": (a, b) not in ties,
                    "geometry": shapely.Point(beside[a]),
                    "line": f"L{number}",
                }
            )
    demand = {node: critical.get(node, 0.0) + round(rng.uniform(0.03, 0.09), 3) for node in grid if node != substation}
    loads = [
        {"p_mw": p, "q_mvar": round(0.3 * p, 4), "geometry": shapely.Point(beside[node])} for node, p in demand.items()
    ]
    sites = itertools.starmap(
        lambda name, kind, node, p: {
            "name": name,
            "kind": kind,
            "p_mw": p,
            "geometry": shapely.Point(at[node] + 50).buffer(25, 1),
        },
        _FACILITIES,
    )
    station = {"name": "Substation", "std_type": "25 MVA 110/20 kV", "geometry": shapely.Point(beside[substation])}
    tables = {
        "roads": roads,
        "lines": lines,
        "transformers": [station],
        "loads": loads,
        "switches": switches,
        "facilities": list(sites),
    }
    return {name: _layer(rows) for name, rows in tables.items()}


def town() -> Net:
    """Return the town's feeder with its streets, 0.77 MW of critical load, a fragility curve, some damage and a fleet."""
    layers = town_layers()
    net = net_from_gis(
        layers["lines"],
        transformers=layers["transformers"],
        loads=layers["loads"],
        switches=layers["switches"],
        f_hz=60.0,
    )
    net.name, depot = "town", net.ext_grid["bus"].iloc[0]
    create_critical_facilities(net, layers["facilities"])
    attach_roads(net, layers["roads"])
    create_fragility(net)
    create_damages(
        net, np.random.default_rng(7).choice(net.fragility["element"], 6, replace=False), np.arange(1.0, 7.0) - 0.5
    )
    create_mers(
        net, [depot, depot], [0.5, 0.25], ["generator", "storage"], name=["Generator", "Battery"], connect_h=0.25
    )
    set_options(net, periods=12, period_h=0.5)
    return net
