"""Damage and fleets on nets that come with none."""

import numpy as np
import pandapower.networks as pn
import pandas as pd

import pp_mer as pm


def storm_damage(net, count, seed=0, lines=None):
    """Pick closed lines at random, the first at a feeder's head, and repair one an hour from hour 3 on."""
    opened = net.switch.element[(net.switch.et == "l") & ~net.switch.closed]
    lines = net.line.loc[net.line.index if lines is None else lines]
    lines = lines[lines.in_service & ~lines.index.isin(opened)]
    source = pd.concat([net.ext_grid.bus, net.trafo.lv_bus[net.trafo.hv_bus.isin(net.ext_grid.bus)]])
    heads = lines.index[lines.from_bus.isin(source) | lines.to_bus.isin(source)]
    rng = np.random.default_rng(seed)
    head = rng.choice(heads if len(heads) else lines.index)
    chosen = [head, *rng.choice(lines.index.drop(head), min(count, len(lines)) - 1, replace=False)]
    return pd.DataFrame({"line": chosen, "repaired_h": 3.0 + rng.permutation(len(chosen))})


def fleet(net, count, p_mw):
    """Generators and batteries in turn, at the substation."""
    kinds = ["generator", "storage", "generator", "ev", "generator"][:count]
    return pd.DataFrame(
        {
            "bus": net.ext_grid.bus.iloc[0],
            "type": kinds,
            "max_p_mw": [p_mw / (1 + (kind != "generator")) for kind in kinds],
        }
    )


def damaged(net, count, mers, p_mw, seed=0, lines=None):
    """Put damage and a fleet on a net."""
    damage, units = storm_damage(net, count, seed, lines), fleet(net, mers, p_mw)
    pm.create_damages(net, damage.line, damage.repaired_h)
    pm.create_mers(net, units.bus, units.max_p_mw, units.type)
    return net


def oberrhein(seed=0):
    """Eight damaged lines and three MERs."""
    return damaged(pn.mv_oberrhein(), 8, 3, 1.5, seed)


def urban():
    """SimBench's largest distribution net, with 200 critical loads."""
    import simbench

    net = simbench.get_simbench_net("1-MVLV-urban-all-0-sw")
    rng = np.random.default_rng(0)
    loads = net.load.sample(frac=1, random_state=0).drop_duplicates("bus").head(200)
    pm.create_critical_loads(net, loads.bus, loads.p_mw, rng.integers(1, 11, 200))
    return net


def medium_voltage_lines(net):
    """List the lines above 1 kV."""
    return net.line.index[net.bus.vn_kv[net.line.from_bus].to_numpy() > 1]


def reference_outages():
    """The 10,000 scenarios of case33 at 38 m/s on which the docs' figures rest."""
    return np.random.default_rng(1).random((10_000, 37)) < 0.3268
