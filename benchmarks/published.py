"""The papers' figures beside ours."""

import joblib
import pandas as pd

import pp_mer as pm
from benchmarks.cases import reference_outages
from benchmarks.tools import DOCS, table

DATA = DOCS.parent / "tests" / "data"
CASE_MWH = {"I": 66.36, "II": 73.40, "III": 75.90, "IV": 82.84}


def planning():
    net, scenarios = pm.networks.case33(), pm.Scenarios(line=reference_outages())
    printed = pd.read_csv(DATA / "gautam_min_elc_mw.csv", index_col=0).rename(columns=int)
    theirs, ours = pm.choose_size(printed), pm.run_sizing(net, scenarios, total_p_mw=printed.index)
    matrix = net.res_sizing.pivot(index="total_p_mw", columns="n_mers", values="elc_mw")
    staged = pm.run_prepositioning(net, scenarios, 4, 1.2)

    def outage_kw(lines, mers):
        return f"{1000 * pm.expected_load_curtailment(net, pm.Scenarios(line=[net.line.index.isin(lines)]), mers):.0f}"

    def size(s):
        return (
            f"{s.n_mers} MERs; {1000 * s.technical_p_mw:,.0f} kW; {1000 * s.total_p_mw:,.0f} kW at {s.total_cost:,.0f}"
        )

    first, second, sites = [3, 6, 15, 19, 25, 30, 32], [1, 2, 5, 7, 11, 17], dict.fromkeys([7, 8, 9, 21], 0.3)
    criteria = "7 MERs; 1,200 kW; 1,300 kW at 95,607"
    rows = [
        ("Seven lines fail, one MER: curtailed kW", 225, outage_kw(first, {20: 1.2}), ""),
        ("The same, four MERs", 75, outage_kw(first, dict.fromkeys([6, 11, 15, 22], 0.3)), ""),
        ("Six lines fail, four MERs", 470, outage_kw(second, sites), ""),
        ("Number; technical size; cheapest size and cost, on the published matrix", criteria, size(theirs), ""),
        ("The same, on our matrix", criteria, size(ours), "A"),
        ("Road to node 9, ft", "3,450", f"{pm.road_distances(net, 1)[9] / 0.0003048:,.0f}", ""),
        ("ELC without MERs, kW", 476.93, f"{1000 * ours.elc_without_mers_mw:,.2f}", "A"),
        *(
            (
                f"Least ELC with {n} of 1,200 kW in all, kW",
                f"{1000 * printed.at[1.2, n]:.2f}",
                f"{1000 * matrix.at[1.2, n]:.2f}",
                "A",
            )
            for n in (1, 4, 7)
        ),
        ("Four sites", "7, 8, 9, 21", ", ".join(map(str, staged.mers)), "B"),
        (
            "Their ELC on our scenarios, kW",
            f"{1000 * pm.expected_load_curtailment(net, scenarios, sites):.2f}",
            f"{1000 * staged.elc_mw:.2f}",
            "B",
        ),
    ]
    yield "published planning", table("Figure | Published | pp_mer | Reason", rows)
    found = pm.compare_reductions(net, scenarios)
    rows = [
        (
            r.Index,
            f"{r.silhouette:.3f}",
            f"{r.calinski_harabasz:.1f}",
            f"{r.davies_bouldin:.2f}",
            f"{1000 * r.elc_reduced_mw:,.0f}",
            f"{r.elc_error:+.1%}",
        )
        for r in found.itertuples()
    ]
    yield (
        "published reduction",
        table("Method | Silhouette | Calinski-Harabasz | Davies-Bouldin | ELC, kW | Error", rows),
    )


def restoration_row(case, pv):
    net = pm.networks.restoration33(case, pv)
    printed = pd.read_csv(DATA / "yang_recovery.csv").query("case == @case and pv == @pv").reset_index()
    cells = [case, "yes" if pv else "no"]
    for column, fleet in (("switching_only_percent", False), ("with_fleet_percent", True)):
        summary = net.run_restoration(use_mers=fleet, ac_feasible=False)
        apart = (printed[column] - net.res_restoration.served_percent).abs().max()
        cells += [f"{summary.weighted_served_mwh:.2f}", "" if pd.isna(apart) else f"{apart:.3f}"]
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
    found = pm.compare_investment(net, periods=3, states=1, fresh_scenarios=0, time_limit_s=20)
    costs = [f"{r.total_cost:,.0f} ({r.gap:.0%})" for r in found.itertuples()]
    before = net.res_investment_scenario.set_index("scenario").in_service_before_mwh[[10, 14, 21]]
    rows = zip(CASE_MWH, CASE_MWH.values(), map("{:.2f}".format, found.in_service_mwh), costs)
    header = "Case | Published MWh | pp_mer MWh | Total cost (gap)"
    first = table(
        "Fault | Published MWh before any action | pp_mer", zip(before.index, (9.56, 0, 32.03), before.round(2))
    )
    yield "published investment", f"{first}\n\n{table(header, rows)}"


def measure():
    yield from planning()
    rows = joblib.Parallel(-1)(
        joblib.delayed(restoration_row)(case, pv) for pv in (False, True) for case in range(1, 7)
    )
    header = "Case | PV | Switching only | Off by | With the fleet | Off by | With the fleet, AC-feasible"
    yield "published restoration", table(header, rows)
    rows = joblib.Parallel(-1)(joblib.delayed(repair_row)(case) for case in (5, 6))
    yield "published repairs", table("Case | Given order | Chosen order | Gap", rows)
    yield from investment()
