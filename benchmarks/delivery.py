"""The delivered model: its speed beside runpp, and what it serves beside a restoration."""

import copy
from functools import partial

import joblib
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench

import pp_mer as pm
from benchmarks.cases import storm_damage, urban
from benchmarks.tools import DOCS, table, timed
from tests.operation.judge import assert_holds

OUTAGES = 8  # on each net that the model was not tuned on


def three_mers(net, p_mw, seed=0):
    return dict.fromkeys(net.load.bus.drop_duplicates().sample(3, random_state=seed).tolist(), p_mw)


def speed_row(name, storm, net, scenarios, p_mw):
    """Time the whole public call on one core. It operates a repeated scenario once, so only distinct ones count."""
    runpp_s, _ = timed(partial(pp.runpp, copy.deepcopy(net)), repeats=10)
    distinct = len(scenarios.line.drop_duplicates())
    cells = []
    for moved in (False, True):
        call = partial(pm.expected_load_curtailment, net, scenarios, three_mers(net, p_mw), moved=moved)
        with joblib.parallel_config(n_jobs=1):
            each_s = timed(partial(call, model="delivered"), repeats=2)[0] / distinct
        cells.append((each_s, runpp_s / each_s))
    times = [text for each_s, ratio in cells for text in (f"{1000 * each_s:.3g}", f"{ratio:.0f}")]
    return name, storm, f"{1000 * runpp_s:.3g}", *times


def drawn(net, n, wind_m_per_s, **fragility):
    net = copy.deepcopy(net)
    if fragility or "fragility" not in net:
        net.pop("fragility", None)
        pm.create_fragility(net, curve="gautam_line", **fragility)
    return net, pm.sample_outages(net, wind_m_per_s, n)


def speeds():
    oberrhein, large = pn.mv_oberrhein(), urban()
    large.pop("profiles")
    return [
        speed_row(
            "mv_oberrhein",
            "3% of all lines",
            *drawn(oberrhein, 5000, 0, lines=oberrhein.line.index, p_normal=0.03),
            1.5,
        ),
        speed_row("mv_oberrhein", "38 m/s, all lines", *drawn(oberrhein, 5000, 38, lines=oberrhein.line.index), 1.5),
        speed_row("mv_oberrhein", "38 m/s, overhead lines", *drawn(oberrhein, 5000, 38), 1.5),
        speed_row("case123", "38 m/s", *drawn(pm.networks.case123(), 10_000, 38), 0.3),
        speed_row(
            "10,458 buses", "2% of all lines", *drawn(large, 1000, 0, lines=large.line.index, p_normal=0.02), 0.25
        ),
    ]


def operated_mw(net, lines, mers):
    state = pm.operate(net, lines, mers)
    assert_holds(net, state)
    return state.unserved_mw


def restored_mw(net, lines, mers):
    """Plan one period, with each MER tied to the bus at which it stands."""
    net = copy.deepcopy(net)
    pm.create_damages(net, lines)
    pm.create_mers(net, list(mers), list(mers.values()), cost_per_mwh=0.0)
    pm.create_mer_stations(net, list(mers))
    plan = net.run_restoration(periods=1, period_h=1.0, time_limit_s=10, gap=1e-3)
    return plan.energy_not_served_mwh


def quality_row(name, pairs):
    ours, theirs = np.mean(pairs, axis=0)
    return name, len(pairs), f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs - 1:+.1%}"


def reference_rows():
    cases = pd.read_csv(DOCS.parent / "tests/data/delivery_cases.csv", dtype={"failed_lines": str}).fillna({"mers": ""})
    for name, rows in cases.groupby("net"):
        net, pairs = getattr(pn, name)(), []
        for case in rows.itertuples():
            mers = {int(bus): float(p) for bus, p in (pair.split(":") for pair in case.mers.split())}
            pairs.append((operated_mw(net, list(map(int, case.failed_lines.split())), mers), case.restoration_mw))
        yield quality_row(f"{name}, reference cases", pairs)


def fresh_rows():
    nets = {"mv_oberrhein": pn.mv_oberrhein()}
    for kind in ("rural", "semiurb", "urban", "comm"):
        nets[f"1-MV-{kind}--0-sw"] = simbench.get_simbench_net(f"1-MV-{kind}--0-sw")
    for name, net in nets.items():
        net.pop("profiles", None)
        pairs = []
        for seed in range(OUTAGES):
            lines = storm_damage(net, 4 + seed, seed=100 + seed).line.tolist()
            mers = three_mers(net, 0.04 * net.load.p_mw @ net.load.scaling, seed)
            pairs.append((operated_mw(net, lines, mers), restored_mw(net, lines, mers)))
        yield quality_row(name, pairs)


def measure():
    header = "Net | Failures | runpp, ms | In place, ms | Ratio | Driving, ms | Ratio"
    yield "delivery speed", table(header, speeds())
    header = "Net | Outages | Delivered, MW unserved | Restoration | Difference"
    yield "delivery quality", table(header, [*reference_rows(), *fresh_rows()])
