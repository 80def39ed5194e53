"""Bus 2 of the Roy Billinton Test System (Allan et al. 1991), as transcribed in SondreAaberg/RELRAD-software."""

import numpy as np
import pandapower as pp

import pp_mer as pm

# Each feeder's main sections from the busbar outward: the km, and the load points at its far end with their laterals' km.
_FEEDERS = [
    [(0.75, {1: 0.6, 2: 0.8}), (0.75, {3: 0.8, 4: 0.6}), (0.75, {5: 0.8, 6: 0.75}), (0.6, {7: 0.8})],
    [(0.75, {8: 0.8}), (0.6, {9: 0.8})],
    [(0.75, {10: 0.6}), (0.8, {11: 0.75, 12: 0.8}), (0.6, {13: 0.75, 14: 0.8}), (0.75, {15: 0.6})],
    [(0.8, {16: 0.75, 17: 0.6}), (0.75, {18: 0.6, 19: 0.8}), (0.75, {20: 0.8}), (0.6, {21: 0.75, 22: 0.8})],
]
_LOAD_POINTS = {  # by MW and customers
    (0.535, 210): [1, 2, 3, 10, 11],
    (0.45, 200): [12, 17, 18, 19],
    (0.566, 1): [4, 5, 13, 14, 20, 21],
    (0.454, 10): [6, 7, 15, 16, 22],
    (1.0, 1): [8],
    (1.15, 1): [9],
}
_UNFUSED = (8, 9)  # these have no transformer either
_LINE_FAILURES_PER_KM = 0.065  # in a year
_TRAFO_FAILURES = 0.015


def _line(net, start, km, device):
    """Add a cable, which no crew cuts, with the device at its start. Return its far bus."""
    end = pp.create_bus(net, 11.0)
    line = pp.create_line_from_parameters(net, start, end, km, 0.01, 0.01, 0.0, 10.0, type="cs")
    if device:
        pp.create_switch(net, start, line, "l", type=device)
    return end


def rbts_bus_2():
    """Return the net, each single failure as a scenario, the failures in a year, and the hours of the repairs."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, busbar := pp.create_bus(net, 11.0))
    demand = {point: kind for kind, points in _LOAD_POINTS.items() for point in points}
    ends = []
    for sections in _FEEDERS:
        bus = busbar
        for km, laterals in sections:
            bus = _line(net, bus, km, "CB" if bus == busbar else "DS")
            for point, lateral_km in laterals.items():
                load_bus = _line(net, bus, lateral_km, None if point in _UNFUSED else "fuse")
                if point not in _UNFUSED:
                    high, load_bus = load_bus, pp.create_bus(net, 0.4)
                    pp.create_transformer_from_parameters(net, high, load_bus, 2.0, 11.0, 0.4, 0.5, 2.0, 0.0, 0.0)
                pp.create_load(net, load_bus, demand[point][0], customers=demand[point][1])
        ends.append(bus)
    for first, second in (ends[:2], ends[2:]):
        pp.create_switch(net, first, second, "b", closed=False)

    # Switching takes 1 h in all, which the patrol stands for. Nothing else delays.
    net.switch["remote"], net.switch["operate_h"] = True, 0.0
    pm.create_crew(net, busbar, travels=False)
    pm.set_options(net, patrol_h=1.0, earth_h=0.0, cold_load_factor=1.0)
    rates = np.append(_LINE_FAILURES_PER_KM * net.line.length_km, np.full(len(net.trafo), _TRAFO_FAILURES))
    line, trafo = np.split(np.eye(len(rates), dtype=bool), [len(net.line)], axis=1)
    return net, pm.Scenarios(line, trafo=trafo, probability=rates), rates.sum(), {"line": 4.0, "trafo": 9.0}
