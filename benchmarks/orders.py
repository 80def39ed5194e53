"""Switching orders: the quick rule's speed, the search against a greedy dispatcher, further resources, and scale.

For the 8500-node feeder, set ``PP_MER_OPENDSS`` as for ``benchmarks.opendss``.
"""

import copy
import os
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import psutil

import pp_mer as pm
from benchmarks.cases import medium_voltage_lines
from benchmarks.greedy import greedy_order
from benchmarks.opendss import FEEDERS
from benchmarks.tools import table, timed
from pp_mer.restoration.field.incident import read_field_incident

MERS = ((2.0, "generator", 8.0), (1.0, "generator", np.nan), (1.0, "storage", np.nan))  # MW, type and fuel_mwh

order = partial(pm.run_switching_order, ideal=False)


def incident(net, seed, *, damages=6, crews=3, mers=3):
    """Copy a net, and damage lines that take 2 to 8 h to repair. The crews and MERs wait at the substation."""
    net, rng = copy.deepcopy(net), np.random.default_rng(seed)
    lines = medium_voltage_lines(net).intersection(net.line.index[net.line.in_service], sort=False)
    pm.create_damages(net, rng.choice(lines, damages, replace=False), repair_h=rng.uniform(2, 8, damages).round(1))
    depot = net.trafo.lv_bus.iloc[0]
    pm.create_crews(net, [depot] * crews)
    for p_mw, kind, fuel_mwh in MERS[:mers]:
        pm.create_mer(net, depot, p_mw, kind, fuel_mwh=fuel_mwh)
    return net


def speed(net, seeds):
    intact = copy.deepcopy(net)
    runpp_s, _ = timed(partial(pp.runpp, intact), repeats=10)
    plays_s, calls_s = [], []
    for seed in seeds:
        damaged = incident(net, seed)
        calls_s.append(timed(partial(order, damaged, time_limit_s=0), repeats=2)[0])
        read = read_field_incident(damaged)
        plays_s.append(timed(partial(read.dispatcher.team().play, read.faults), repeats=3)[0])
    rows = []
    for name, seconds in (("The quick rule's play alone", plays_s), ("The whole call, with its replay", calls_s)):
        median_s = statistics.median(seconds)
        ratios = (f"{each / runpp_s:.2f}" for each in (median_s, max(seconds)))
        rows.append((name, f"{1000 * median_s:.1f}", *ratios))
    header = "Job | Median, ms | Median, in `runpp`s | Slowest, in `runpp`s"
    return f"{table(header, rows)}\n\nOne `runpp` of the intact net takes {1000 * runpp_s:.1f} ms."


def against_greedy(net, seeds, search_s):
    energies, rows = [], []
    for seed in seeds:
        damaged = incident(net, seed, mers=0)
        greedy = pm.validate_plan(damaged, greedy_order(damaged))
        quick, searched = order(damaged, time_limit_s=0), order(damaged, time_limit_s=search_s)
        energies.append([each.energy_not_served_mwh for each in (greedy, quick, searched)])
        verdicts = ("yes" if holds else "**no**" for holds in (greedy.ok, quick.ac_ok and searched.ac_ok))
        rows.append((seed, *(f"{mwh:.1f}" for mwh in energies[-1]), *verdicts))
    means = np.mean(energies, axis=0)
    rows.append(("Mean", *(f"{mwh:.1f}" for mwh in means), "", ""))
    quick_gain, gain = 1 - means[1:] / means[0]
    verdict = (
        f"Against the greedy dispatcher, the quick rule changes the mean by {-quick_gain:+.1%}, and the search by "
        f"{-gain:+.1%}."
    )
    header = f"Seed | Greedy | Quick rule | Search, {search_s} s | Greedy passes the replay | The other two pass"
    return f"{table(header, rows)}\n\n{verdict}"


def further_resources(net, seeds, search_s):
    rows, harms = [], []
    for seed in seeds:
        teams = (incident(net, seed, crews=crews, mers=mers) for crews, mers in ((3, 2), (4, 2), (3, 3)))
        base_mwh, *others = (order(team, time_limit_s=search_s).weighted_energy_not_served_mwh for team in teams)
        changes = [mwh / base_mwh - 1 for mwh in others]
        harms += changes
        rows.append((seed, f"{base_mwh:.1f}", *(f"{change:+.1%}" for change in changes)))
    verdict = f"The worst change is {max(harms):+.1%}."
    return f"{table('Seed | 3 crews and 2 MERs, MWh | A further crew | A further MER', rows)}\n\n{verdict}"


def _order_large(script, damages, search_s):
    return order(incident(pm.net_from_opendss(script), 0, damages=damages, crews=10), time_limit_s=search_s)


def scale(script, damages, search_s):
    """Run in a process of its own, so that the memory is that of this job alone."""
    start, most = time.perf_counter(), 0
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        worker = psutil.Process(pool.submit(os.getpid).result())
        job = pool.submit(_order_large, script, damages, search_s)
        while not job.done():
            most = max(most, sum(each.memory_info().rss for each in (worker, *worker.children())))
            time.sleep(0.05)
    seconds, gb, summary = time.perf_counter() - start, most / 1e9, job.result()
    holds = ({True: "holds", False: "**fails**", None: "unchecked"}[summary[key]] for key in ("ac_ok", "phases_ok"))
    row = damages, search_s, summary.steps, f"{seconds:.0f}", f"{gb:.2f}", *holds
    return table("Damages | Search, s | Steps | Seconds | GB | Balanced | By phase", [row])


def measure(seeds=range(10), search_s=15, large_damages=50):
    net = pn.mv_oberrhein()
    order(incident(net, 0), effort=0.01)  # loads the compiled code
    yield "orders speed", speed(net, seeds)
    yield "orders greedy", against_greedy(net, seeds, search_s)
    yield "orders resources", further_resources(net, seeds, search_s)
    if "PP_MER_OPENDSS" in os.environ:
        script = Path(os.environ["PP_MER_OPENDSS"]).absolute() / FEEDERS["IEEE 8500"]
        yield "orders scale", scale(script, large_damages, search_s)
    else:
        print("orders scale: skipped. Set PP_MER_OPENDSS to the folder of the public feeders.")
