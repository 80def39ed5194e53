"""A made-up coastal town with real coordinates: streets, a feeder along them, and critical facilities."""

from typing import Any

import geopandas as gpd
import networkx as nx
import numpy as np
import shapely

from pp_mer.common.types import Array, Net
from pp_mer.hazard.fragility import create_fragility
from pp_mer.io.gis.facilities import create_critical_facilities
from pp_mer.io.gis.feeder import net_from_gis
from pp_mer.io.gis.roads import attach_roads
from pp_mer.tables.create import create_damages, create_mers
from pp_mer.tables.edit import set_options

Crossing = tuple[int, int]  # a street corner, by its column and row

_SEED = 7  # all draws come from one stream, so changing their order changes the town
_CRS = "EPSG:32616"
_CORNER_M = np.array([652_000.0, 3_316_000.0])  # on the Gulf coast of Florida
_BLOCK_M = 450.0
_COLUMNS = 9
_ROWS = 7
_CREEK_COLUMN = 4  # the creek runs east of this column
_BRIDGE_ROWS = (1, 5)  # the main streets, which alone cross it
_SUBSTATION = (0, 3)
_POLE_OFFSET_M = (6.0, 6.0)  # the poles stand beside the road
_STREETS = ("Shore", "Market", "Church", "School", "Mill", "Ridge", "Pine")
_FACILITIES = (  # name, kind, crossing and MW
    ("General Hospital", "hospital", (7, 4), 0.35),
    ("Fire Station", "fire_station", (2, 5), 0.05),
    ("Water Works", "water_works", (8, 1), 0.15),
    ("Police Station", "police", (3, 1), 0.04),
    ("Nursing Home", "nursing_home", (5, 6), 0.08),
    ("High School", "school", (1, 0), 0.1),
)


def _layer(rows: list[dict[str, Any]]) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(rows, crs=_CRS)


def _street_grid(rng: np.random.Generator) -> tuple[nx.Graph, dict[Crossing, Array]]:
    """Return the graph of the streets, and each crossing's place in metres, a little off the regular grid."""
    streets = nx.grid_2d_graph(_COLUMNS, _ROWS)
    for row in range(_ROWS):
        if row not in _BRIDGE_ROWS:
            streets.remove_edge((_CREEK_COLUMN, row), (_CREEK_COLUMN + 1, row))
    places = {}
    for crossing in streets:
        jitter = rng.uniform(-0.14, 0.14, 2)
        places[crossing] = _CORNER_M + _BLOCK_M * (np.array(crossing) + jitter)
    return streets, places


def _is_main_street(start: Crossing, end: Crossing) -> bool:
    return start[1] == end[1] and start[1] in _BRIDGE_ROWS


def _road_name(start: Crossing, end: Crossing) -> str:
    column, row = start
    if end[0] == column:
        return f"Avenue {column + 1}"
    if column == _CREEK_COLUMN:
        return f"{_STREETS[row]} Bridge"
    return f"{_STREETS[row]} Street"


def _roads(streets: nx.Graph, places: dict[Crossing, Array]) -> gpd.GeoDataFrame:
    roads = []
    for start, end in map(sorted, streets.edges):
        name = _road_name(start, end)
        roads.append(
            {
                "name": name,
                "maxspeed": 50 if _is_main_street(start, end) else 30,
                "oneway": "yes" if name == "Avenue 3" else "no",
                "geometry": shapely.LineString([places[start], places[end]]),
            }
        )
    return _layer(roads)


def _supply_paths(streets: nx.Graph, rng: np.random.Generator) -> dict[Crossing, list[Crossing]]:
    """Return each crossing's path from the substation. Main streets cost less, so the trunks follow them."""
    for start, end in map(sorted, streets.edges):
        discount = 0.4 if _is_main_street(start, end) else 1.0
        streets.edges[start, end]["cost"] = rng.uniform(0.7, 1.3) * discount
    return nx.single_source_dijkstra_path(streets, _SUBSTATION, weight="cost")


def _lines_and_switches(
    streets: nx.Graph, paths: dict[Crossing, list[Crossing]], poles: dict[Crossing, Array]
) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame]:
    """Lay a radial feeder along the paths, with three open ties and a switch on every sixth line."""

    def loop_size(street: tuple[Crossing, Crossing]) -> int:
        start, end = street
        return len(set(paths[start]) ^ set(paths[end]))

    radial = [tuple(path[-2:]) for path in paths.values() if len(path) > 1]
    unused = [street for street in streets.edges if street not in radial and street[::-1] not in radial]
    longest_loops = sorted(unused, key=loop_size, reverse=True)[:9]
    ties = longest_loops[::3]  # neighbours in this order close almost the same loop

    lines = []
    switches = []
    for number, (start, end) in enumerate([*radial, *ties], 1):
        near_substation = len(paths[end]) <= 3
        std_type = "NA2XS2Y 1x185 RM/25 12/20 kV" if near_substation else "94-AL1/15-ST1A 20.0"
        course = shapely.LineString([poles[start], poles[end]])
        lines.append({"name": f"L{number}", "std_type": std_type, "vn_kv": 20.0, "geometry": course})
        is_tie = (start, end) in ties
        if is_tie or number % 6 == 0:
            place = shapely.Point(poles[start])
            switches.append({"name": f"S{number}", "closed": not is_tie, "geometry": place, "line": f"L{number}"})
    return _layer(lines), _layer(switches)


def _loads(poles: dict[Crossing, Array], rng: np.random.Generator) -> gpd.GeoDataFrame:
    facility_mw = {crossing: p_mw for _, _, crossing, p_mw in _FACILITIES}
    loads = []
    for crossing, place in poles.items():
        if crossing == _SUBSTATION:
            continue
        households_mw = round(rng.uniform(0.03, 0.09), 3)
        p_mw = facility_mw.get(crossing, 0.0) + households_mw
        loads.append({"p_mw": p_mw, "q_mvar": round(0.3 * p_mw, 4), "geometry": shapely.Point(place)})
    return _layer(loads)


def _facilities(places: dict[Crossing, Array]) -> gpd.GeoDataFrame:
    facilities = []
    for name, kind, crossing, p_mw in _FACILITIES:
        building = shapely.Point(places[crossing] + 50).buffer(25, 1)
        facilities.append({"name": name, "kind": kind, "p_mw": p_mw, "geometry": building})
    return _layer(facilities)


def town_layers() -> dict[str, gpd.GeoDataFrame]:
    """Return the town as a utility's GIS would hold it.

    Returns
    -------
    dict of GeoDataFrame
        The layers ``roads``, ``lines``, ``transformers``, ``loads``, ``switches`` and ``facilities``, in metres of
        UTM zone 16N.
    """
    rng = np.random.default_rng(_SEED)
    streets, places = _street_grid(rng)
    poles = {crossing: place + _POLE_OFFSET_M for crossing, place in places.items()}
    lines, switches = _lines_and_switches(streets, _supply_paths(streets, rng), poles)
    substation = {"name": "Substation", "std_type": "25 MVA 110/20 kV", "geometry": shapely.Point(poles[_SUBSTATION])}
    return {
        "roads": _roads(streets, places),
        "lines": lines,
        "transformers": _layer([substation]),
        "loads": _loads(poles, rng),
        "switches": switches,
        "facilities": _facilities(places),
    }


def town() -> Net:
    """Return a made-up coastal town, built from :func:`town_layers`.

    Returns
    -------
    pandapowerNet
        A 20 kV feeder with its streets, 0.77 MW of critical load, a fragility curve, six damaged lines and two MERs.
    """
    layers = town_layers()
    net = net_from_gis(
        layers["lines"],
        transformers=layers["transformers"],
        loads=layers["loads"],
        switches=layers["switches"],
        f_hz=60.0,
    )
    net.name = "town"
    create_critical_facilities(net, layers["facilities"])
    attach_roads(net, layers["roads"])
    create_fragility(net)

    damaged = np.random.default_rng(_SEED).choice(net.fragility["element"], 6, replace=False)
    repaired_h = np.arange(1.0, 7.0) - 0.5
    create_damages(net, damaged, repaired_h)

    depot = net.ext_grid["bus"].iloc[0]
    create_mers(
        net, [depot, depot], [0.5, 0.25], ["generator", "storage"], name=["Generator", "Battery"], connect_h=0.25
    )
    set_options(net, periods=12, period_h=0.5)
    return net
