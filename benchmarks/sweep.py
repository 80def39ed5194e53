"""A study and a restoration on other people's nets. Each ends in a result or in a message."""

import logging
import os
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandapower.networks as pn
import simbench

import pp_mer as pm
from benchmarks.cases import damaged, medium_voltage_lines
from benchmarks.tools import DOCS, table
from pp_mer.io.nets import read_net

PUBLIC = Path(os.environ.get("PP_MER_PUBLIC_DATA", DOCS.parents[1] / "shared" / "data" / "public"))
PANDAPOWER = [
    *("case33bw", "mv_oberrhein", "lv_schutterwald", "ieee_european_lv_asymmetric", "example_simple"),
    *("example_multivoltage", "create_cigre_network_mv", "create_cigre_network_lv", "create_dickert_lv_network"),
    *("create_synthetic_voltage_control_lv_network", "four_loads_with_branches_out", "panda_four_load_branch"),
    *("simple_four_bus_system", "simple_mv_open_ring_net"),
    *(name for name in dir(pn) if name.startswith(("create_kerber_", "kb_extrem_"))),
]
SIMBENCH = [
    *(f"1-MV-{kind}--{year}-sw" for kind in ("rural", "semiurb", "urban", "comm") for year in (0, 2)),
    *(
        f"1-LV-{kind}--{year}-sw"
        for kind in ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")
        for year in (0, 2)
    ),
    *(f"1-MVLV-{kind}-all-0-sw" for kind in ("rural", "semiurb", "urban", "comm")),
]


def study(net):
    pm.create_fragility(net, net.line.index, p_normal=min(0.2, 10 / max(len(net.line), 1)))
    summary = pm.run_study(net, 0.0, n_scenarios=300, outage_h=72.0)
    figures = summary.n_mers, summary.delivered_elc_without_mers_mw, summary.delivered_elc_mw, summary.ac_ok_probability
    return "{} MERs, ELC {:.4g} → {:.4g} MW, {:.1%} hold".format(*figures), [*figures, *net.res_sizing.elc_mw]


def restore(net):
    lines = medium_voltage_lines(net)
    damaged(net, 3, 2, max(0.1 * net.load.p_mw @ net.load.scaling, 0.01), lines=lines if len(lines) > 3 else None)
    summary = net.run_restoration(periods=6, time_limit_s=20)
    verdict = "holds in AC" if summary.ac_ok else f"fails in AC: {net.res_restoration.ac_problem.dropna().iloc[0]}"
    figures = [summary.gap, summary.served_mwh, *net.res_restoration.served_mw]
    return f"{summary.energy_not_served_mwh:.4g} MWh unserved, gap {summary.gap:.1%}, {verdict}", figures


def outcome(run, net):
    try:
        text, figures = run(net)
    except pm.MerError as error:
        return f"Message: {error}".replace("\n", " ")
    if not np.isfinite(figures).all():
        raise ValueError(f"{run.__name__} gave a NaN on {net.name}")
    return text


def row(name):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    net = simbench.get_simbench_net(name) if name in SIMBENCH else read_net(name, [])
    net.name = Path(name).name
    return net.name, len(net.bus), outcome(study, net), outcome(restore, net)


def measure():
    names = [*PANDAPOWER, *SIMBENCH, *map(str, sorted(PUBLIC.glob("nets/*.json")))]
    rows = joblib.Parallel(-1, batch_size=1)(joblib.delayed(row)(name) for name in names)
    yield "sweep", table("Net | Buses | Study | Restoration", rows)
