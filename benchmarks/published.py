"""The planning papers' figures beside ours."""

import numpy as np
import pandas as pd

import pp_mer as pm
from benchmarks.cases import reference_outages
from benchmarks.tools import DOCS, table

DATA = DOCS.parent / "tests" / "data"
# The published silhouette, Calinski-Harabasz and Davies-Bouldin indices.
INDICES_33 = {"kmeans": (0.026, 19.5, 2.87), "kmedians": (0.012, 16.9, 3.12), "fuzzy": (0.029, 20.2, 2.83)}
INDICES_123 = {"kmeans": (-0.006, 5.9, 4.52), "kmedians": (-0.001, 5.3, 4.92), "fuzzy": (0.010, 6.6, 4.42)}


def criteria(sized):
    technical_kw, cheapest_kw = 1000 * sized.technical_p_mw, 1000 * sized.total_p_mw
    return f"{sized.n_mers} MERs; {technical_kw:,.0f} kW; {cheapest_kw:,.0f} kW at {sized.total_cost:,.0f}"


def reduction(net, scenarios, published, **options):
    rows = []
    for row in pm.compare_reductions(net, scenarios, **options).itertuples():
        cells = [f"{row.silhouette:.3f}", f"{row.calinski_harabasz:.1f}", f"{row.davies_bouldin:.2f}"]
        if row.Index in published:
            cells = [f"{ours} ({theirs})" for ours, theirs in zip(cells, published[row.Index])]
        rows.append((row.Index, *cells, f"{1000 * row.elc_reduced_mw:,.0f}", f"{row.elc_error:+.1%}"))
    return table("Method | Silhouette | Calinski-Harabasz | Davies-Bouldin | ELC, kW | Error", rows)


def planning():
    net, scenarios = pm.networks.case33(), pm.Scenarios(line=reference_outages())
    printed = pd.read_csv(DATA / "gautam_min_elc_mw.csv", index_col=0).rename(columns=int)
    theirs, ours = pm.choose_size(printed), pm.run_sizing(net, scenarios, total_p_mw=printed.index)
    matrix = net.res_sizing.pivot(index="total_p_mw", columns="n_mers", values="elc_mw")
    staged = pm.run_prepositioning(net, scenarios, 4, 1.2)

    def outage_kw(lines, mers):
        return f"{1000 * pm.expected_load_curtailment(net, pm.Scenarios(line=[net.line.index.isin(lines)]), mers):.0f}"

    first, second, sites = [3, 6, 15, 19, 25, 30, 32], [1, 2, 5, 7, 11, 17], dict.fromkeys([7, 8, 9, 21], 0.3)
    published = "7 MERs; 1,200 kW; 1,300 kW at 95,607"
    rows = [
        ("Seven lines fail, one MER: curtailed kW", 225, outage_kw(first, {20: 1.2}), ""),
        ("The same, four MERs", 75, outage_kw(first, dict.fromkeys([6, 11, 15, 22], 0.3)), ""),
        ("Six lines fail, four MERs", 470, outage_kw(second, sites), ""),
        ("Number; technical size; cheapest size and cost, on the published matrix", published, criteria(theirs), ""),
        ("The same, on our matrix", published, criteria(ours), "A"),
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
    yield "published reduction", reduction(net, scenarios, INDICES_33)


def planning123():
    net = pm.networks.case123()
    scenarios = pm.sample_outages(net, 38, 10_000, seed=1)
    sized = pm.run_sizing(net, scenarios, total_p_mw=np.arange(2, 17) / 10)
    varied = net.res_sizing_sensitivity.set_index("varied")
    staged = pm.run_prepositioning(net, scenarios, 5, 1.2)
    ranked = net.res_prepositioning.query("method == 'published'")
    sites = [54, 57, 91, 93, 94]
    equal, by_shapley = dict.fromkeys(sites, 0.24), dict(zip(sites, [0.23, 0.24, 0.25, 0.24, 0.24]))
    ends = [{3, 4}, {57, 60}, {82, 83}, {91, 93}, {101, 105}]
    worked = pm.Scenarios(line=[[{line.from_bus, line.to_bus} in ends for line in net.line.itertuples()]])

    def both_kw(outages, digits):
        curtailed = (pm.expected_load_curtailment(net, outages, mers) for mers in (equal, by_shapley))
        return "; ".join(f"{1000 * mw:.{digits}f}" for mw in curtailed)

    def span(key):
        rows = varied.loc[key]
        sizes = " to ".join(f"{1000 * mw:,.0f}" for mw in rows.total_p_mw.iloc[[0, -1]].unique())
        return f"{sizes} kW; cost {rows.total_cost.iloc[0]:,.0f} to {rows.total_cost.iloc[-1]:,.0f}"

    def listed(buses):
        return ", ".join(map(str, buses))

    nearest = pm.road_distances(net, 150).drop(150).nsmallest(5).index.sort_values()
    rows = [
        ("Five lines fail: curtailed kW with equal sizes; with Shapley sizes", "75; 65", both_kw(worked, 0), ""),
        ("The five sites nearest to the substation", "1, 2, 3, 7, 149", listed(nearest), ""),
        ("Number; technical size; cheapest size and cost", "8 MERs; 700 kW; 700 kW at 45,554", criteria(sized), "A"),
        ("ELC at the published sites and sizes, kW", "87.94; 87.89", both_kw(scenarios, 2), "A"),
        ("Five sites, ranked one at a time", listed(sites), listed(ranked.bus), "C"),
        ("Five sites, chosen together", "", f"{listed(staged.mers)}: {1000 * staged.elc_mw:.2f} kW", "B"),
        ("From 24 to 168 h of outage", "The size stays; the cost rises", span("outage_h"), ""),
        ("From 1 to 20 per kWh lost", "The size rises in steps; the cost rises", span("voll_per_mwh"), ""),
    ]
    yield "published planning123", table("Figure | Published | pp_mer | Reason", rows)
    yield "published reduction123", reduction(net, scenarios, INDICES_123, fuzzifier=1.01)


def measure():
    yield from planning()
    yield from planning123()
