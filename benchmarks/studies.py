"""``pp-mer study`` on five nets: its time, its promise beside the AC check, and its fleet beside others."""

import tempfile
from pathlib import Path

import numpy as np
import pandapower as pp
import simbench

import pp_mer as pm
from benchmarks.tools import met, table, watched
from pp_mer.common.arguments import LIMITS
from pp_mer.common.statistics import half_width
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.scenarios import resolve
from pp_mer.planning.fleet.catalogue import read_catalogue
from pp_mer.planning.fleet.run import prepare

LINES = ("case33", "case123", "mv_oberrhein", "town", "rural.json --critical-loads rural.csv --fragile all")
FRESH_SCENARIOS = 600


def lead_over_equal_fleets(net, summary):
    """Return what the fleet nets beyond the best fleet of equal units, on new scenarios, with its 95 % error."""
    feeder = read_feeder(net)
    valuation = prepare(net, feeder, None, None, 0.2, None, 10_000.0, 72.0).valuation
    outages = resolve(net, feeder, pm.sample_outages(net, n=FRESH_SCENARIOS, seed=7))
    offers = {offer.name: offer for offer in read_catalogue(net, 72.0)[0]}
    units = [offers[unit["name"]] for unit in summary["fleet"]]
    chosen = valuation.value(outages, units, np.ones((1, len(units)), bool)).benefit[:, 0] - summary["annual_cost"]
    all_loss = 0.2 * 72.0 * 10_000.0 * summary["delivered_elc_without_mers_mw"]
    rivals = []
    for offer in offers.values():
        # A dearer fleet could not catch up even if it left nothing cut off.
        most = min(int((all_loss - summary["annual_net_benefit"]) / offer.cost_per_year) + 1, LIMITS["MERs"][0])
        benefit = valuation.value(outages, [offer] * most, np.tri(most, dtype=bool)).benefit
        rivals += list((benefit - offer.cost_per_year * np.arange(1, most + 1)).T)
    lead = chosen - max(rivals, key=np.mean)
    return lead.mean(), half_width(lead, outages.probability)


def row(line, folder):
    seconds, _, summary = watched(f"study {line}", folder)
    net = pp.from_json(str(folder / "pp_mer_results" / "study_net.json"))
    published = net.res_study_comparison.set_index("method").annual_net_benefit["published"]
    broken_promise = (summary["ac_elc_mw"] - summary["delivered_elc_mw"]) / summary["delivered_elc_without_mers_mw"]
    lead, error = lead_over_equal_fleets(net, summary)
    holds = summary["ac_ok_probability"] >= 0.99 and broken_promise <= 0.03
    best = summary["annual_net_benefit"] >= published and lead + error >= 0
    return (
        line.split()[0].removesuffix(".json"),
        f"{seconds:.0f}",
        f"{summary['n_mers']}, {summary['total_p_mw']:g} MW",
        f"{summary['ac_ok_probability']:.1%} of {summary['ac_scenarios']:,}",
        f"{broken_promise:.1%}",
        f"{summary['annual_net_benefit']:,.0f}",
        f"{published:,.0f}",
        f"{lead:,.0f} ± {error:,.0f}",
        met(seconds < 60 and holds and best),
    )


def measure():
    rural = simbench.get_simbench_net("1-MV-rural--0-sw")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pp.to_json(rural, str(folder / "rural.json"))
        rural.load.sample(20, random_state=0)[["bus", "p_mw"]].to_csv(folder / "rural.csv", index=False)
        rows = [row(line, folder) for line in LINES]
    header = (
        "Net | Seconds | Units | Hold in AC | AC − promise | Gain a year | Published fleet's | Lead over equal units"
    )
    yield "studies", table(f"{header} | Targets", rows)
