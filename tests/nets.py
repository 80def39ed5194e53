"""Nets made for tests."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd

import pp_mer as pm

_EMPTY = pp.create_empty_network()


def chain(loads_mw, *, ohm=0.1, vn_kv=20.0, max_i_ka=1.0, switches=False):
    """A grid at bus 0, then one bus for each load. Line i joins buses i and i + 1."""
    net, n = copy.deepcopy(_EMPTY), len(loads_mw)
    pp.create_buses(net, n + 1, vn_kv)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, np.arange(1, n + 1), np.array(loads_mw, float))
    pp.create_lines_from_parameters(net, np.arange(n), np.arange(1, n + 1), 1.0, ohm, ohm, 0.0, max_i_ka, type="ol")
    if switches:
        pp.create_switches(net, np.arange(n), np.arange(n), "l")
    return net


def add_line(net, a, b, *, ohm=0.1, tie=False, max_i_ka=1.0):
    line = pp.create_line_from_parameters(net, a, b, 1.0, ohm, ohm, 0.0, max_i_ka, type="ol")
    if tie:
        pp.create_switch(net, a, line, "l", closed=False)
    return line


def random_net(seed, n=8, ties=2):
    """A random tree with ties, weighted critical loads and local generation."""
    rng = np.random.default_rng(seed)
    net = chain(rng.uniform(0.1, 0.5, n - 1).round(3))
    net.line["from_bus"] = np.array([rng.integers(max(0, i - 2), i + 1) for i in range(n - 1)], np.uint32)
    for _ in range(ties):
        add_line(net, *rng.choice(n, 2, replace=False), tie=True)
    buses = rng.choice(np.arange(1, n), max(2, n // 2), replace=False)
    pm.create_critical_loads(net, buses, net.load.p_mw.to_numpy()[buses - 1] * 0.8, rng.integers(1, 4, len(buses)))
    pp.create_sgens(net, rng.integers(1, n, 2), rng.uniform(0, 0.1, 2).round(3), grid_forming=[seed % 2 == 0, False])
    pm.create_fragility(net, curve="gautam_line")
    return net


def relabelled(net, seed):
    """A copy with gapped, shuffled indices and shuffled buses; with the lookups for buses and lines."""
    net, rng = copy.deepcopy(net), np.random.default_rng(seed)
    buses, lines = (dict(zip(t.index, 1000 + 3 * rng.permutation(len(t)))) for t in (net.bus, net.line))
    pm.reindex_buses(net, buses)
    pm.reindex_lines(net, lines)
    net.bus = net.bus.sample(frac=1, random_state=seed)
    return net, buses, lines


def same(a, b):
    """Whether two nets hold the same tables."""
    frames = [key for key in a if isinstance(a[key], pd.DataFrame)]
    return set(a) == set(b) and all(a[key].equals(b[key]) for key in frames)
