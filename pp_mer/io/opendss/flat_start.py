"""Making the net one that ``runpp`` solves from its flat start.

Scripts give a regulator next to no impedance. With a tap off neutral, equal voltages on its two sides drive a huge
current through it, and Newton's first step takes that current's losses for an injection. The step stays harmless if
those losses are small beside the short-circuit power of the place. That sets a least reactance.
"""

import networkx as nx
import numpy as np
import pandas as pd
from pandapower.topology import create_nxgraph

from pp_mer.common.types import Net

# The short-circuit power over those losses. The IEEE 34-node feeder needs 4, and the 8500-node feeder 8.
MARGINS = (10.0, 20.0, 40.0)


def _impedance_to_source_pu(net: Net) -> pd.Series:
    """Add up the impedances, on 1 MVA, from each supplied bus to its source."""
    graph = create_nxgraph(net, calc_branch_impedances=True, branch_impedance_unit="pu")
    return pd.Series(nx.multi_source_dijkstra_path_length(graph, set(net.ext_grid["bus"]), weight="z_pu"))


def least_vk_percent(net: Net) -> pd.Series:
    """Return the impedance that each transformer needs, for a margin of 1."""
    trafo = net.trafo
    vn_kv = net.bus["vn_kv"]
    tap = 1 + trafo["tap_pos"] * trafo["tap_step_percent"] / 100
    ratio = tap * trafo["vn_lv_kv"] / trafo["lv_bus"].map(vn_kv) * trafo["hv_bus"].map(vn_kv) / trafo["vn_hv_kv"]
    to_source = _impedance_to_source_pu(net).reindex(net.bus.index).fillna(0.0)
    upstream = trafo["hv_bus"].map(to_source)
    # In a microgrid, the source may stand downstream: typically halfway to the far end of the voltage level.
    farthest = trafo["hv_bus"].map(to_source.where(net.bus["phases"] == "abc").groupby(vn_kv).transform("max"))
    thevenin_pu = np.fmax(upstream, (farthest - upstream) / 2)
    return 100 * (ratio - 1) ** 2 * thevenin_pu * trafo["sn_mva"]
