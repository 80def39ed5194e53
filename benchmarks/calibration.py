"""Whether ``calibrate`` recovers a known curve from simulated records, and its intervals cover as they claim."""

import copy
from functools import cache

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

import pp_mer as pm
from benchmarks.tools import table

TRUE = {"rate_per_km": 0.06, "exponent": 4.5, "storm_sigma": 0.8}


@cache
def _built():
    rng = np.random.default_rng(0)
    net = pp.create_empty_network()
    pp.create_buses(net, 61, 20.0)
    pp.create_ext_grid(net, 0)
    upstream = [bus - 1 if bus % 4 != 1 else max(bus - 4, 0) * (bus % 20 != 1) for bus in range(1, 61)]
    pp.create_lines(net, upstream, range(1, 61), rng.uniform(0.3, 1.2, 60), "48-AL1/8-ST1A 20.0")
    pp.create_loads(net, range(1, 61), 0.02, customers=rng.integers(5, 60, 60))
    for line in net.line.index[(net.line.from_bus == 0) | (net.line.to_bus % 4 == 2)]:
        bus = net.line.from_bus[line]
        pp.create_switch(net, bus, line, "l", type="fuse" if bus else "CB")
    return net


def fused_feeders():
    """Three feeders of five trunk sections, with a fused lateral of three lines after each."""
    return copy.deepcopy(_built())


def customers_cut_off(net):
    """Mark for each line the buses behind the first device on its way to the grid, found with networkx alone."""
    tree = nx.DiGraph(zip(net.line.from_bus, net.line.to_bus))
    protected = set(net.line.to_bus[net.switch.element])
    marks = []
    for bus in net.line.to_bus:
        head = next(each for each in reversed(nx.shortest_path(tree, 0, bus)) if each in protected)
        marks.append(net.load.bus.isin({head, *nx.descendants(tree, head)}))
    return np.array(marks)


def simulated_records(count, winds=(20, 24, 28, 32, 36, 40), **curve):
    """Sample ``count`` storms at each wind. Return their records, in a shuffled order."""
    net = fused_feeders()
    pm.create_fragility(net, **curve)
    cut_off = customers_cut_off(net)
    customers = net.load.customers.to_numpy()
    parts = []
    for seed, wind in enumerate(winds):
        breaks = pm.sample_outages(net, wind, count, seed).line_breaks.to_numpy()
        share = (breaks @ cut_off > 0) @ customers / customers.sum()
        parts.append(pd.DataFrame({"wind_m_per_s": wind, "damages": breaks.sum(axis=1), "peak_share_out": share}))
    return pd.concat(parts).sample(frac=1, random_state=0, ignore_index=True)


def fits(figure, storms, repeats):
    """Calibrate on so many separate sets of records. Return the estimates, and what the intervals and bands held."""
    records = simulated_records(-(-storms * repeats // 6), **TRUE)[["wind_m_per_s", figure]]
    net = fused_feeders()
    estimates, held = [], []
    for start in range(0, storms * repeats, storms):
        fit = pm.calibrate(net, records[start : start + storms])
        estimates.append({name: fit[name] for name in TRUE})
        held.append(
            {name: fit.low[name] <= TRUE[name] <= fit.high[name] for name in TRUE} | {"band": fit.share_in_band}
        )
    return pd.DataFrame(estimates).median(), pd.DataFrame(held).mean()


def measure(repeats=100):
    rows = []
    for figure, storms in (("damages", 6), ("damages", 24), ("peak_share_out", 24)):
        median, held = fits(figure, storms, repeats)
        cells = [f"{median[name]:.2g}, {held[name]:.0%}" for name in TRUE]
        rows.append((f"`{figure}`", storms, *cells, f"{held['band']:.0%}"))
    names = " | ".join(f"`{name}` ({value:g})" for name, value in TRUE.items())
    yield "calibration", table(f"Record | Storms | {names} | Left-out storms in the band", rows)
