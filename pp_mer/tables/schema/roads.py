"""Tables: the road graph, and where it meets the buses."""

from math import nan

from pp_mer.tables.schema.columns import (
    Column,
    RowRule,
    flag,
    index_of,
    real,
    text,
)

TABLES: dict[str, dict[str, Column]] = {
    "road_node": {
        "lon": real("Longitude, WGS 84. Empty for an edge table.", nan, "any"),
        "lat": real("Latitude.", nan, "any"),
    },
    "road_edge": {
        "name": text("The street's name."),
        "from_node": index_of("road_node", "Its start."),
        "to_node": index_of("road_node", "Its end."),
        "length_km": real("Its length."),
        "speed_km_per_h": real("Driving speed on a free road.", 30.0, "positive"),
        "oneway": flag("Whether it leads only from start to end.", False),
        "closed": flag("Whether it is impassable.", False),
        "congestion": real("The factor on its driving time.", 1.0, "positive"),
        "wkt": text("Its course, if it is not straight, as WKT in WGS 84."),
        "bridge": flag("Whether it is a bridge, which the water below does not close.", False),
        "flooded": flag("Whether a flood closed it, so that it opens when the water goes.", False),
    },
    "road_access": {
        "bus": index_of("bus", "A bus that a road leads to."),
        "node": index_of("road_node", "Where vehicles stop for it."),
        "snap_km": real("How far that is from the bus.", 0.0),
    },
}

ROW_RULES: dict[str, list[RowRule]] = {
    "road_access": [
        RowRule("the bus is listed twice. Keep one row", lambda rows: rows.duplicated("bus")),
    ],
}

RESULT_PREFIXES: tuple[str, ...] = ()
