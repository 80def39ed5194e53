"""Case IV at the paper's size."""

import pp_mer as pm
from benchmarks.tools import table

LIMIT_S = {"investment33": 300, "investment53": 1800}
HEADER = "Case | Seconds | Total cost | Bound | Gap | Widest gap of a fault, MWh | MWh in service | Hold in AC"


def row(name, limit_s):
    net = getattr(pm.networks, name)()
    summary = net.run_investment(time_limit_s=limit_s, fresh_scenarios=0)
    faults = net.res_investment_scenario
    print(summary, faults.to_string(), sep="\n", flush=True)
    return (
        name,
        f"{summary.search_time_s:.0f}",
        f"{summary.total_cost:,.0f}",
        f"{summary.bound:,.0f}",
        f"{summary.gap:.2%}",
        f"{(faults.weighted_shed_mwh - faults.weighted_shed_bound_mwh).max():.2f}",
        f"{summary.in_service_mwh:.2f}",
        f"{faults.ac_ok.sum()} of {len(faults)}",
    )


def measure():
    yield "investment", table(HEADER, [row(name, limit_s) for name, limit_s in LIMIT_S.items()])
