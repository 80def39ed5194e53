"""Restoration after 20 seeded damages on mv_oberrhein: how good a plan is after 10 s, and what is proven after 60 s."""

import logging
import statistics
import warnings
from functools import partial
from typing import NamedTuple

import pandapower.networks as pn
from joblib import Parallel, delayed

import pp_mer as pm
from benchmarks.cases import damaged
from benchmarks.tools import met, table, timed

HEADER = (
    "Seed | Lines | Switching alone, 60 s | Fleet, 10 s | Returns in, s | Fleet, 60 s | Bound | Gap | Steps | "
    "Hold in AC | Orders pass"
)


class Result(NamedTuple):
    """One damage. Energies are MWh not served."""

    seed: int
    lines: int
    switching_mwh: float
    quick_mwh: float
    quick_s: float
    full_mwh: float
    bound_mwh: float
    gap: float
    steps: int
    holds: bool
    orders_pass: bool

    def cells(self):
        figures = (f"{figure:.2f}" for figure in self[2:7])
        return self.seed, self.lines, *figures, f"{self.gap:.1%}", self.steps, met(self.holds), met(self.orders_pass)


def _order_passes(net, plan):
    """Replay the plan's switching order, which must hold at every step and serve what the plan does."""
    check = pm.validate_plan(net, net.res_restoration_action)
    unserved_mwh = plan.energy_not_served_mwh
    return check.ok and abs(check.energy_not_served_mwh - unserved_mwh) <= 1e-3 * max(unserved_mwh, 1.0)


def restore(seed, quick_s, full_s):
    """Plan for one damage in three ways, and replay the switching orders of the two with the fleet."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    pm.networks.restoration33(3).run_restoration(periods=4, time_limit_s=0)  # loads the compiled code
    lines = 3 + seed % 6
    net = damaged(pn.mv_oberrhein(), lines, 3, 1.5, seed)
    run = partial(pm.run_restoration, net, 12, 1.0)
    switching = run(use_mers=False, time_limit_s=full_s)
    seconds, quick = timed(partial(run, time_limit_s=quick_s))
    quick_passes = _order_passes(net, quick)
    full = run(time_limit_s=full_s)
    full_passes = _order_passes(net, full)
    return Result(
        seed,
        lines,
        switching.energy_not_served_mwh,
        quick.energy_not_served_mwh,
        seconds,
        full.energy_not_served_mwh,
        full.weighted_energy_not_served_bound_mwh,
        full.unserved_gap,
        steps=len(net.res_restoration_action),
        holds=switching.ac_ok and quick.ac_ok and full.ac_ok,
        orders_pass=quick_passes and full_passes,
    )


def measure(seeds=range(20), quick_s=10, full_s=60):
    results = Parallel(n_jobs=2)(delayed(restore)(seed, quick_s, full_s) for seed in seeds)
    no_worse = all(each.quick_mwh <= each.switching_mwh + 1e-6 for each in results)
    slowest_s = max(each.quick_s for each in results)
    median_gap = statistics.median(each.gap for each in results)
    verdicts = [
        f"- Every plan holds in AC: {met(all(each.holds for each in results))}.",
        f"- Every switching order passes `validate_plan`: {met(all(each.orders_pass for each in results))}.",
        f"- Given 10 s, the slowest call takes {slowest_s:.1f} s. Target: 12, {met(slowest_s <= 12)}.",
        f"- Given 10 s, no plan is worse than switching alone given 60 s: {met(no_worse)}.",
        f"- Given 60 s, the median gap on energy not served is {median_gap:.1%}. Target: 5%, {met(median_gap <= 0.05)}.",
    ]
    yield "damages", "\n".join([table(HEADER, [each.cells() for each in results]), "", *verdicts])
