"""Roads as an edge table, whose nodes are buses and free junctions."""

import numpy as np
import pandas as pd

from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.tables.checks import option
from pp_mer.tables.schema import TABLES


def edge_table(net: Net, edges: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Make the road tables from ``from_node``, ``to_node`` and ``length_km``. A node that is a bus's index is that bus."""
    nodes = np.unique(edges[["from_node", "to_node"]].to_numpy(np.int64))
    buses = nodes[np.isin(nodes, net.bus.index)]
    if not len(buses):
        raise InputError("No node of the roads is a bus of the net. Name the roads' ends by bus index or bus name.")
    rows = edges[[key for key in TABLES["road_edge"] if key in edges]].reset_index(drop=True)
    speed = rows.get("speed_km_per_h", pd.Series(np.nan, rows.index))
    return {
        "road_node": pd.DataFrame(index=nodes),
        "road_edge": rows.assign(speed_km_per_h=speed.fillna(option(net, "speed_km_per_h"))),
        "road_access": pd.DataFrame({"bus": buses, "node": buses}),
    }
