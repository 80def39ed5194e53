"""Yang's six cases with the fleet, beside the thesis's own formulation."""

import statistics
from functools import partial

import pp_mer as pm
from benchmarks import thesis_model
from benchmarks.tools import met, table, timed

# Priority × MWh, from a separate implementation of the linear model, solved to 0.01 %.
OPTIMUM = dict(enumerate([163.417, 180.186, 181.015, 180.410, 179.419, 165.449], 1))


def measure():
    rows, ratios = [], []
    pm.networks.restoration33(3).run_restoration(periods=4)  # compiles
    for case, optimum in OPTIMUM.items():
        net = pm.networks.restoration33(case)
        thesis_s, thesis_mwh = thesis_model.solve(net, 1e-3)
        ours_s, ours = timed(partial(pm.run_restoration, net, ac_feasible=False, gap=1e-3))
        ratios.append(thesis_s / ours_s)
        served = (f"{mwh:.3f}" for mwh in (optimum, thesis_mwh, ours.weighted_served_mwh))
        times = f"{thesis_s:.1f}", f"{ours_s:.1f}", f"{ratios[-1]:.1f}"
        rows.append((case, *times, *served, met(ours.weighted_served_mwh >= 0.999 * optimum and ours.gap <= 1e-3)))
    mean = statistics.geometric_mean(ratios)
    header = "Case | Thesis, s | pp_mer, s | Ratio | Known optimum | Thesis | pp_mer | Within 0.1%"
    verdict = (
        f"The geometric mean of the ratios is {mean:.1f}. Target: 5, {met(mean >= 5)}. Aim: 10, {met(mean >= 10)}."
    )
    yield "restoration", f"{table(header, rows)}\n\n{verdict}"
