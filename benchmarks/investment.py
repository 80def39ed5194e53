"""Case IV at the paper's size, by decomposition and as the whole model."""

import joblib

import pp_mer as pm
from benchmarks.tools import met, table

LIMIT_S = {"investment33": 900, "investment53": 1800}


def solve(name, method, seconds, n_jobs):
    net = getattr(pm.networks, name)()
    summary = net.run_investment(method=method, time_limit_s=seconds, fresh_scenarios=0, n_jobs=n_jobs)
    return summary, int(net.res_investment_scenario.ac_ok.sum())


def row(name, method, summary, in_ac):
    figures = (
        f"{summary.search_time_s:.0f}",
        f"{summary.total_cost:,.0f}",
        f"{summary.bound:,.0f}",
        f"{summary.gap:.2%}",
    )
    target = f"2% in {LIMIT_S[name]} s, {met(summary.gap <= 0.02 + 1e-6)}" if method == "decomposition" else ""
    print(cells := (name, method, *figures, f"{summary.in_service_mwh:.2f}", f"{in_ac} of 30", target), flush=True)
    return cells


def whole_row(name, seconds):
    return row(name, "whole", *solve(name, "whole", seconds, 1))


def measure():
    ours, seconds = [], {}
    for name, limit_s in LIMIT_S.items():
        summary, in_ac = solve(name, "decomposition", limit_s, -1)
        ours.append(row(name, "decomposition", summary, in_ac))
        seconds[name] = summary.search_time_s
    # HiGHS searches on one core, so the two whole models run side by side.
    wholes = joblib.Parallel(2)(joblib.delayed(whole_row)(*pair) for pair in seconds.items())
    header = "Case | Method | Seconds | Total cost | Bound | Gap | MWh in service | Hold in AC | Target"
    yield "investment", table(header, sorted([*ours, *wholes]))
