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
from benchmarks.tools import count_of, table, timed


class Result(NamedTuple):
    """One damage. Energies are MWh not served."""

    switching_mwh: float
    quick_mwh: float
    quick_s: float
    full_mwh: float
    bound_mwh: float
    gap: float
    steps: int
    holds: bool
    orders_pass: bool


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


FIGURES = {
    "Switching alone, given 60 s: MWh not served": ("switching_mwh", ".1f"),
    "With the fleet, given 10 s: MWh not served": ("quick_mwh", ".1f"),
    "Seconds that this call takes": ("quick_s", ".1f"),
    "With the fleet, given 60 s: MWh not served": ("full_mwh", ".1f"),
    "Its lower bound, MWh": ("bound_mwh", ".1f"),
    "Its gap, of the energy not served": ("gap", ".1%"),
    "Its steps": ("steps", ".0f"),
}


def summarise(results):
    rows = []
    for name, (field, form) in FIGURES.items():
        values = [getattr(each, field) for each in results]
        rows.append((name, *(format(of(values), form) for of in (statistics.mean, statistics.median, max))))
    no_worse = count_of(each.quick_mwh <= each.switching_mwh + 1e-6 for each in results)
    return (
        f"{table('Figure | Mean | Median | Largest', rows)}\n\n"
        f"All three plans hold in AC for {count_of(each.holds for each in results)} damages, and the fleet's orders pass "
        f"`validate_plan` for {count_of(each.orders_pass for each in results)}. For {no_worse}, the fleet's plan after "
        "10 s is no worse than switching alone after 60 s."
    )


def measure(seeds=range(20), quick_s=10, full_s=60):
    yield "damages", summarise(Parallel(n_jobs=2)(delayed(restore)(seed, quick_s, full_s) for seed in seeds))
