"""The study by played storms: its time, its promise beside ``recover``, and its choice beside simpler ones.

The two OpenDSS feeders need PP_MER_OPENDSS. PP_MER_STUDY_NETS, such as "town,rural", limits the run to those rows.
"""

import copy
import os
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import simbench

import pp_mer as pm
from benchmarks.opendss import FEEDERS
from benchmarks.tools import table, timed
from pp_mer.common.parallel import on_cluster
from pp_mer.common.statistics import half_width
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.scenarios import resolve
from pp_mer.recovery.inputs import sample_storms

CLIMATE = {"wind_m_per_s": [20, 25, 30, 36, 44], "per_year": [2, 0.7, 0.2, 0.05, 0.01]}
MEASURES = 50
VOLL_PER_MWH = 10_000.0
STORMS_OF_RECOVER, STORMS_ON_A_FEEDER = 1000, 150
NO_RANGES = dict.fromkeys(("damage_rate", "storm_rate", "repair_time", "lost_load_cost"))
SMALL_NETS = {
    "mv_oberrhein": lambda: pp.networks.mv_oberrhein(),
    "town": lambda: pm.networks.town(),
    "rural": lambda: simbench.get_simbench_net("1-MV-rural--0-sw"),
}


def nets():
    builders = dict(SMALL_NETS)
    if "PP_MER_OPENDSS" in os.environ:
        for name in ("EPRI ckt5", "IEEE 8500"):
            builders[name] = lambda name=name: pm.net_from_opendss(Path(os.environ["PP_MER_OPENDSS"]) / FEEDERS[name])
    wanted = os.environ.get("PP_MER_STUDY_NETS", ",".join(builders)).split(",")
    return {name: build() for name, build in builders.items() if name in wanted}


def with_climate_and_measures(net):
    """Add five classes of wind, and proposed measures: ever more areas until there are fifty."""
    for areas in range(8, 40, 2):
        offered = copy.deepcopy(net)
        if len(pm.propose_measures(offered, areas)) >= MEASURES:
            break
    pm.create_storm_classes(offered, **CLIMATE)
    return offered


def yearly_loss(net, count):
    """Return the yearly cost of lost load by ``recover``, on storms of its own, with its 95 % error."""
    net = copy.deepcopy(net)
    storms = sample_storms(net, None, count, seed=77)
    pm.run_recovery(net, storms, seed=77)
    cost = storms.storms_per_year * VOLL_PER_MWH * net.res_recovery_storm.weighted_energy_not_served_mwh.to_numpy()
    outages = resolve(net, read_feeder(net), storms)
    return outages.probability @ cost, half_width(cost, outages.probability, draws=outages.draws)


def thousands(amount, error):
    return f"{amount / 1000:,.0f} ± {error / 1000:,.0f}"


def choice_row(name, net):
    seconds, found = timed(partial(pm.run_study, net))
    rivals = net.res_study_alternative.set_index("alternative").loc[["units", "measures", "ranked"]]
    count = STORMS_OF_RECOVER if name in SMALL_NETS else STORMS_ON_A_FEEDER
    (before, before_error), (after, after_error) = (yearly_loss(each, count) for each in (net, pm.apply_study(net)))
    avoided, error = before - after, np.hypot(before_error, after_error)
    promised = found.annual_loss_before - found.annual_loss
    other = pm.run_study(copy.deepcopy(net), seed=10, ranges=NO_RANGES)
    return (
        name,
        f"{seconds:.0f}",
        f"{found.n_mers}; {len(found.measures)} of {len(net.measure)}",
        thousands(promised, found.annual_benefit_error),
        thousands(avoided, error),
        *(thousands(each.annual_net_benefit, each.annual_benefit_error) for each in (found, other)),
        *(thousands(rival.lead, rival.lead_error) for rival in rivals.itertuples()),
        f"{found.orders_replayed - len(found.order_problems)} of {found.orders_replayed}",
    )


def default_row(name, net):
    seconds, found = timed(partial(pm.run_study, net))
    gain = thousands(found.annual_net_benefit, found.annual_benefit_error)
    return name, f"{seconds:.0f}", f"{found.n_mers}, {found.total_p_mw:g} MW", gain


def cluster_agrees():
    """Run a short study of the town, with line work, in one thread, and on a Dask cluster of two workers on this machine."""
    from distributed import LocalCluster

    alone = pm.networks.town()
    pm.propose_measures(alone, areas=1)
    spread = copy.deepcopy(alone)
    options = {"n_scenarios": 200, "effort": 0.1, "ranges": NO_RANGES}
    pm.run_study(alone, n_jobs=1, **options)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, on_cluster(cluster.scheduler_address):
        pm.run_study(spread, **options)
    return all(alone[key].equals(spread[key]) for key in alone if key.startswith("res_study"))


def measure():
    found = nets()
    agreement = "gives the tables of" if cluster_agrees() else "**differs** from"  # first, since it also compiles
    yield "study_cluster", f"A Dask cluster of two workers {agreement} one process."
    rows = [default_row(name, copy.deepcopy(net)) for name, net in found.items() if name in SMALL_NETS]
    yield "studies", table("Net | Seconds | Units | Gain a year", rows)
    rows = [choice_row(name, with_climate_and_measures(net)) for name, net in found.items()]
    header = (
        "Net | Seconds | Units; measures | Loss avoided, as promised | By `recover` | Gain | With another seed | "
        "Lead over MERs alone | Measures alone | Ranked | Orders that pass"
    )
    yield "study_choices", table(header, rows)
