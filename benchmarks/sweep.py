"""A study and a restoration on other people's nets. Each ends in a result or in a message."""

import logging
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandapower.networks as pn
import simbench

import pp_mer as pm
from benchmarks.cases import damaged, medium_voltage_lines
from benchmarks.tools import DOCS, count_of, table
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


LEAST_FOR_GAP_MWH = 1e-3  # where less is unserved, a gap is a share of rounding
HEADER = (
    "Nets | Number | Buses | Studies that hold in AC in every storm | Schedules that hold in AC | "
    "Median gap | Widest gap"
)


class Outcome(NamedTuple):
    """The study and the restoration of one net. A net that is refused has only its message."""

    name: str
    family: str
    buses: int
    share_that_holds: float = np.nan  # of the study's storms
    plan_holds: bool = False
    unserved_mwh: float = np.nan
    unserved_gap: float = np.nan
    message: str = ""


def require_finite(net, figures):
    if not np.isfinite(figures).all():
        raise ValueError(f"A result is NaN on {net.name}")


def study(net):
    pm.create_fragility(net, net.line.index, p_normal=min(0.2, 10 / max(len(net.line), 1)))
    summary = pm.run_study(net, 0.0, n_scenarios=300, outage_h=72.0)
    figures = summary.n_mers, summary.delivered_elc_without_mers_mw, summary.delivered_elc_mw, summary.ac_ok_probability
    require_finite(net, [*figures, *net.res_sizing.elc_mw])
    return summary.ac_ok_probability


def restore(net):
    lines = medium_voltage_lines(net)
    damaged(net, 3, 2, max(0.1 * net.load.p_mw @ net.load.scaling, 0.01), lines=lines if len(lines) > 3 else None)
    summary = net.run_restoration(periods=6, time_limit_s=20)
    require_finite(net, [summary.gap, summary.unserved_gap, summary.served_mwh, *net.res_restoration.served_mw])
    return summary.ac_ok, summary.energy_not_served_mwh, summary.unserved_gap


def family(name):
    if name in SIMBENCH:
        return f"SimBench {name.split('-')[1]}"
    return "`pandapower.networks`" if name in PANDAPOWER else "Sample files"


def outcome(name):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    net = simbench.get_simbench_net(name) if name in SIMBENCH else read_net(name, [])
    net.name = Path(name).name
    label = net.name, family(name), len(net.bus)
    try:
        found = Outcome(*label, study(net), *restore(net))
    except pm.MerError as error:
        found = Outcome(*label, message=str(error).replace("\n", " "))
    print(found, flush=True)
    return found


def family_row(name, outcomes):
    buses = [each.buses for each in outcomes]
    gaps = {each.name: each.unserved_gap for each in outcomes if each.unserved_mwh > LEAST_FOR_GAP_MWH}
    widest = max(gaps, key=gaps.get, default=None)
    return (
        name,
        len(outcomes),
        f"{min(buses):,} to {max(buses):,}",
        count_of(np.isclose(each.share_that_holds, 1) for each in outcomes),
        count_of(each.plan_holds for each in outcomes),
        f"{np.median(list(gaps.values())):.1%}" if gaps else "",
        f"{gaps[widest]:.1%}, on {widest}" if gaps else "",
    )


def summarise(outcomes):
    """Give a row to each family of nets, and name each net that is refused or does not hold."""
    families = {}
    exceptions = []
    for each in outcomes:
        if each.message:
            exceptions.append(f"- {each.name} is refused: {each.message}")
            continue
        families.setdefault(each.family, []).append(each)
        if not np.isclose(each.share_that_holds, 1):
            exceptions.append(f"- On {each.name}, {each.share_that_holds:.1%} of the storms hold in AC.")
        if not each.plan_holds:
            exceptions.append(f"- On {each.name}, the schedule fails in AC.")
    rows = [family_row(name, members) for name, members in families.items()]
    return "\n".join([table(HEADER, rows), "", *exceptions]).strip()


def measure():
    names = [*PANDAPOWER, *SIMBENCH, *map(str, sorted(PUBLIC.glob("nets/*.json")))]
    yield "sweep", summarise(joblib.Parallel(-1, batch_size=1)(joblib.delayed(outcome)(name) for name in names))
