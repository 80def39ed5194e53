"""A travel matrix on a large road graph, beside one networkx Dijkstra for each station."""

import networkx as nx
import numpy as np
import pandapower as pp

import pp_mer as pm
from benchmarks.tools import table, timed

SIDE, STATIONS = 317, 50


def streets(rng):
    """A jittered grid of 100,489 junctions, a tenth of whose inner streets are one-way."""
    graph = nx.MultiDiGraph(crs="EPSG:4326")
    for node in range(SIDE**2):
        x, y = np.array(divmod(node, SIDE)) + rng.uniform(-0.3, 0.3, 2)
        graph.add_node(node, x=10 + x / 700, y=50 + y / 1100)
    for (a, b), (c, d) in nx.grid_2d_graph(SIDE, SIDE).edges:
        ends, metres, speed = (a * SIDE + b, c * SIDE + d), rng.uniform(100, 160), rng.choice([30.0, 50.0, 70.0])
        for start, end in (ends,) if a == c and 0 < b < SIDE - 2 and rng.random() < 0.2 else (ends, ends[::-1]):
            graph.add_edge(start, end, length=metres, travel_time=3.6 * metres / speed)
    return graph


def measure():
    rng, net = np.random.default_rng(0), pp.create_empty_network()
    graph = streets(rng)
    stations = rng.choice(len(graph), STATIONS, replace=False).tolist()
    pp.create_buses(
        net, STATIONS, 20.0, geodata=[(float(graph.nodes[n]["x"]), float(graph.nodes[n]["y"])) for n in stations]
    )
    pm.set_options(net, crs="EPSG:4326")
    attach_s, _ = timed(lambda: pm.attach_roads(net, graph))
    plain = nx.DiGraph(graph)  # networkx is faster without parallel edges

    def dijkstras():
        found = (nx.single_source_dijkstra_path_length(plain, start, weight="travel_time") for start in stations)
        return np.array([[seconds[end] for end in stations] for seconds in found]) / 3600

    theirs_s, expected = timed(dijkstras)
    ours_s, hours = timed(lambda: pm.road_matrix(net, net.bus.index, weight="time"), 3)
    assert np.allclose(hours, expected)
    ratio = theirs_s / ours_s
    row = (f"{len(graph):,}", STATIONS, f"{theirs_s:.3g}", f"{ours_s:.3g}", f"{ratio:.3g}")
    header = "Junctions | Stations | networkx, s | pp_mer, s | Ratio"
    yield (
        "roads",
        f"{table(header, [row])}\n\nAttaching the graph to the net, which is done once, takes {attach_s:.0f} s.",
    )
