"""Yang's six cases with the fleet, beside the thesis's own formulation and a plain compact model."""

import math
import statistics
from functools import partial

import pp_mer as pm
from benchmarks import thesis_model
from benchmarks.tools import table, timed

# Priority × MWh, from a separate implementation of the linear model, solved to 0.01 %.
OPTIMUM = dict(enumerate([163.417, 180.186, 181.015, 180.410, 179.419, 165.449], 1))
GAP = 1e-3
# A baseline that is stopped counts with the time that it has taken, which understates the ratio.
THESIS_LIMIT_S = 90
COMPACT_LIMIT_S = 300
DEFAULT_HEADER = "Case | Seconds | Weighted MWh not served | Gap, of that | AC"
LINEAR_HEADER = (
    "Case | Thesis, s | Compact, s | pp_mer, s | Ratio to the faster | Known optimum | Thesis | Compact | pp_mer"
)


def default_row(case):
    seconds, plan = timed(pm.networks.restoration33(case).run_restoration)
    verdict = "holds" if plan.ac_ok else "**fails**"
    return case, f"{seconds:.1f}", f"{plan.weighted_energy_not_served_mwh:.2f}", f"{plan.unserved_gap:.1%}", verdict


def measure(cases=tuple(OPTIMUM)):
    rows = []
    to_thesis = []
    to_faster = []
    pm.networks.restoration33(3).run_restoration(periods=4)  # compiles
    yield "restoration default", table(DEFAULT_HEADER, [default_row(case) for case in cases])
    for case in cases:
        net = pm.networks.restoration33(case)
        thesis_s, thesis_mwh = thesis_model.solve(net, thesis_model.fleet_as_written, GAP, THESIS_LIMIT_S)
        compact_s, compact_mwh = thesis_model.solve(net, thesis_model.compact_fleet, GAP, COMPACT_LIMIT_S)
        ours_s, ours = timed(partial(pm.run_restoration, net, ac_feasible=False, gap=GAP))
        to_thesis.append(thesis_s / ours_s)
        to_faster.append(min(thesis_s, compact_s) / ours_s)
        times = (f"{figure:.1f}" for figure in (thesis_s, compact_s, ours_s, to_faster[-1]))
        served = (
            "stopped" if math.isnan(mwh) else f"{mwh:.3f}"
            for mwh in (OPTIMUM[case], thesis_mwh, compact_mwh, ours.weighted_served_mwh)
        )
        rows.append((case, *times, *served))
    mean = statistics.geometric_mean(to_faster)
    verdict = (
        f"With `ac_feasible=False`, the geometric mean of the ratios to the faster baseline is {mean:.1f}. "
        f"Against the thesis's form as written, it is at least {statistics.geometric_mean(to_thesis):.1f}."
    )
    yield "restoration", f"{table(LINEAR_HEADER, rows)}\n\n{verdict}"
