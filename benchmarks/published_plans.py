"""The figures of the restoration thesis and of the investment paper beside ours."""

import joblib
import pandas as pd

import pp_mer as pm
from benchmarks.tools import DOCS, table

DATA = DOCS.parent / "tests" / "data"
CASE_MWH = {"I": 66.36, "II": 73.40, "III": 75.90, "IV": 82.84}
GAIN_ON_53_NODES = {"I": 0.0, "II": 0.0826, "III": 0.0863, "IV": 0.1712}  # in energy, over case I
# The period, counted from 1, in which the thesis's text has all load back with the fleet; by case and PV.
ALL_BACK = {(1, False): 22, (2, False): 24, (3, False): 20, (4, False): 19, (4, True): 16}


def restoration_row(case, pv):
    net = pm.networks.restoration33(case, pv)
    printed = pd.read_csv(DATA / "yang_recovery.csv").query("case == @case and pv == @pv").reset_index()
    cells = [case, "yes" if pv else "no"]
    for column, fleet in (("switching_only_percent", False), ("with_fleet_percent", True)):
        summary = net.run_restoration(use_mers=fleet, ac_feasible=False)
        apart = (printed[column] - net.res_restoration.served_percent).abs().max()
        cells += [f"{summary.weighted_served_mwh:.2f}", "" if pd.isna(apart) else f"{apart:.3f}"]
    all_back = (net.res_restoration.served_percent < 99.95).sum() + 1
    cells.append(f"{all_back} ({ALL_BACK[case, pv]})" if (case, pv) in ALL_BACK else all_back)
    held = net.run_restoration()
    return (*cells, f"{held.weighted_served_mwh:.2f}" if held.ac_ok else "fails")


def repair_row(case):
    net = pm.networks.restoration33(case)
    given, chosen = (
        net.run_restoration(use_mers=False, optimize_repairs=free, time_limit_s=30) for free in (False, True)
    )
    return case, f"{given.weighted_served_mwh:.2f}", f"{chosen.weighted_served_mwh:.2f}", f"{chosen.gap:.1%}"


def investment():
    net = pm.networks.investment33()
    found = pm.compare_investment(net, states=1, fresh_scenarios=0, time_limit_s=150)
    costs = [f"{r.total_cost:,.0f} ({r.gap:.1%})" for r in found.itertuples()]
    before = net.res_investment_scenario.set_index("scenario").in_service_before_mwh[[10, 14, 21]]
    rows = zip(CASE_MWH, CASE_MWH.values(), map("{:.2f}".format, found.in_service_mwh), costs)
    header = "Case | Published MWh | pp_mer MWh | Total cost (gap)"
    first = table(
        "Fault | Published MWh before any action | pp_mer", zip(before.index, (9.56, 0, 32.03), before.round(2))
    )
    yield "published investment", f"{first}\n\n{table(header, rows)}"


def investment53():
    net = pm.networks.investment53()
    found = pm.compare_investment(net, periods=4, states=1, fresh_scenarios=0, time_limit_s=150)
    gains = found.in_service_mwh / found.in_service_mwh.iloc[0] - 1
    rows = [
        (case, f"{published:.1%}", f"{gain:.1%}", f"{row.in_service_mwh:.1f}", f"{row.total_cost:,.0f} ({row.gap:.1%})")
        for (case, published), gain, row in zip(GAIN_ON_53_NODES.items(), gains, found.itertuples())
    ]
    yield "published investment53", table("Case | Published gain over I | pp_mer | MWh | Total cost (gap)", rows)


def measure():
    rows = joblib.Parallel(-1)(
        joblib.delayed(restoration_row)(case, pv) for pv in (False, True) for case in range(1, 7)
    )
    header = "Case | PV | Switching only | Off by | With the fleet | Off by | All back in (thesis) | With the fleet, AC-feasible"
    yield "published restoration", table(header, rows)
    rows = joblib.Parallel(-1)(joblib.delayed(repair_row)(case) for case in (5, 6))
    yield "published repairs", table("Case | Given order | Chosen order | Gap", rows)
    yield from investment()
    yield from investment53()
