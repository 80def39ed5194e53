"""Played storms on restoration33, beside a restoration that optimises the repairs."""

from functools import partial

import numpy as np
import pandas as pd

import pp_mer as pm
from benchmarks.tools import table, timed
from pp_mer.case.sources import read_mers
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.scenarios import resolve
from pp_mer.recovery.fleets import play_fleets


def undamaged():
    """restoration33 with its crew and its fleet."""
    net = pm.networks.restoration33()
    del net["damage"]
    return net


def damages(net, count):
    """Return each line's hours of work, and damages of 3 to 6 lines. All are repaired within the 12 h that are planned."""
    lines = net.line.index
    repair_h = pd.Series(np.random.default_rng(0).choice([1.0, 1.5, 2.0], len(lines)), lines)
    failed = pd.DataFrame(False, range(count), lines)
    for seed in range(count):
        rng = np.random.default_rng([1, seed])
        failed.loc[seed, rng.choice(lines, rng.integers(3, 7), replace=False)] = True
    return repair_h, failed


def restorations(repair_h, failed, time_limit_s):
    """Yield the seconds and the summary of each damage's restoration."""
    for _, row in failed.iterrows():
        net = undamaged()
        pm.create_damages(net, row.index[row], repair_h=repair_h[row])
        yield timed(partial(pm.run_restoration, net, optimize_repairs=True, time_limit_s=time_limit_s))


def measure(count=20, time_limit_s=13.0):
    net = undamaged()
    repair_h, failed = damages(net, count)
    scenarios = pm.Scenarios(line=failed)
    summary = pm.run_recovery(net, scenarios, repair_h, n_jobs=1)  # this also loads the compiled model
    whole_s, _ = timed(partial(pm.run_recovery, net, scenarios, repair_h, n_jobs=1), repeats=3)
    feeder = read_feeder(net)
    outages = resolve(net, feeder, scenarios)
    played_s, _ = timed(
        partial(play_fleets, net, feeder, outages, read_mers(feeder, net.mer), repair_h=repair_h, n_jobs=1), repeats=3
    )

    seconds, plans = zip(*restorations(repair_h, failed, time_limit_s))
    planned_mwh = np.array([plan.weighted_energy_not_served_mwh for plan in plans])
    played_mwh = net.res_recovery_storm["weighted_energy_not_served_mwh"].to_numpy()
    rows = [
        ("`run_restoration`", f"{planned_mwh.mean():.2f}", f"{np.mean(seconds):.2f}"),
        ("Played with and without the fleet", f"{played_mwh.mean():.2f}", f"{played_s / count:.4f}"),
        (
            "`run_recovery`, with its additions, AC check and tables",
            f"{played_mwh.mean():.2f}",
            f"{whole_s / count:.4f}",
        ),
    ]
    excess = played_mwh.mean() / planned_mwh.mean() - 1
    speed = np.sum(seconds) / played_s
    gaps = np.array([plan.unserved_gap for plan in plans])
    verdict = (
        f"The played mean differs from the restorations' by {100 * excess:+.1f}%. "
        f"In the worst damage, the play loses {(played_mwh - planned_mwh).max():.2f} weighted MWh more. "
        f"A played storm is {speed:,.0f} times as fast. "
        f"{len(summary.ac_problems)} of {summary.ac_states} sampled states break a limit in `runpp`. "
        f"The restorations had {time_limit_s:g} s each, and ended with a median gap of {100 * np.median(gaps):.1f}% "
        f"of the energy not served; the largest is {100 * gaps.max():.1f}%."
    )
    yield "recovery", f"{table('Method | Mean weighted MWh not served | Seconds a damage', rows)}\n\n{verdict}"
