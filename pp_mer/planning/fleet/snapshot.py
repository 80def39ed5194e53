"""A study's fleet at one instant after a storm: by the papers' method, by the delivered model, and in AC.

For a fixed duration these figures are the whole study. Beside played storms they stage the units, and are kept for
comparison.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, Progress
from pp_mer.hazard.scenarios import Scenarios, resolve
from pp_mer.operation.arguments import read_fleet
from pp_mer.planning.curtailment import curtailment_risk
from pp_mer.planning.economics import Prices
from pp_mer.planning.fleet.appraisal import Appraisal, headline
from pp_mer.planning.fleet.catalogue import Offer
from pp_mer.planning.fleet.recommend import Proposal
from pp_mer.planning.fleet.run import FleetStudy
from pp_mer.planning.fleet.search import FleetChoice
from pp_mer.planning.fleet.staging import FleetSites
from pp_mer.planning.placement import read_siting
from pp_mer.planning.prepositioning import PUBLISHED_ELC_WEIGHT, stage_fleet
from pp_mer.planning.sizing import size_fleet
from pp_mer.planning.validation.judge import Judge
from pp_mer.planning.validation.run import Promise, check_sample


class Published(NamedTuple):
    """The summaries of the papers' two steps."""

    sized: Summary
    staged: Summary
    total_p_mw: float


def run_published(
    study: FleetStudy,
    scenarios: Scenarios,
    candidates: Iterable[int] | None,
    depot: int | None,
    fixed: tuple[int | None, float | None],
    prices: Prices,
    seed: int,
    report: Progress,
) -> Published:
    """Size and stage by the connectivity model. ``fixed`` holds the number and the total MW, where given."""
    n_mers, total_p_mw = fixed
    report("Finding the islands", 0.0)
    siting = read_siting(study.net, scenarios, candidates, depot, travel=study.travel)
    # All sizes are tried even where one is given, so that the cost curve shows where it lies.
    numbers = None if n_mers is None else [n_mers]
    sized = size_fleet(study.net, siting, report, numbers, None, *prices)
    total_p_mw = total_p_mw or sized.total_p_mw
    staged = stage_fleet(study.net, siting, report, sized.n_mers, total_p_mw, PUBLISHED_ELC_WEIGHT, seed)
    return Published(sized, staged, total_p_mw)


def published_staging(study: FleetStudy, staged: Summary) -> FleetSites:
    buses = sorted(staged.mers, key=staged.mers.get, reverse=True)  # in the order of ``as_units``
    return FleetSites(study.valuation.model.feeder.nodes(buses, "mers"), staged.response_h, staged.depot_response_h)


def comparison_table(
    study: FleetStudy, proposals: dict[str, Proposal], method: str, appraisal: Appraisal
) -> pd.DataFrame:
    """Value each method's fleet as delivered, on the outages that the recommended one is valued on."""
    rows = []
    for name, (units, _) in proposals.items():
        figures = appraisal.figures if name == method else headline(study.valuation, units, appraisal.outages)[0]
        row = {"method": name, "n_mers": len(units), "total_p_mw": float(sum(offer.p_mw for offer in units))}
        keys = ("curtailed_mw", "delivered_elc_mw", "annual_benefit", "annual_cost", "annual_net_benefit")
        rows.append(row | {key: figures[key] for key in keys})
    return pd.DataFrame(rows)


def _ratings_by_bus(fleet: list[dict[str, Any]]) -> dict[int, float]:
    mers: dict[int, float] = {}
    for unit in sorted(fleet, key=lambda unit: unit["bus"]):
        mers[unit["bus"]] = mers.get(unit["bus"], 0.0) + unit["p_mw"]
    return mers


def search_status(found: FleetChoice | None) -> dict[str, Any]:
    """Say how near the best a fleet is. The gap is unknown if the fleet was given, or the search had no bound."""
    if found is None or found.bound is None:
        return {"status": "feasible", "gap": np.nan}
    gap = (found.bound - found.net_benefit) / max(abs(found.bound), abs(found.net_benefit), 1e-300)
    return {"status": "optimal" if found.exhaustive else "feasible", "gap": gap}


def _connectivity_risks(net: Net, scenarios: Scenarios, fleet: list[dict[str, Any]]) -> dict[str, Summary]:
    mers = pd.DataFrame(fleet, columns=["bus", "p_mw"])
    return {
        "none": curtailment_risk(net, scenarios),
        "fixed": curtailment_risk(net, scenarios, mers),
        "moved": curtailment_risk(net, scenarios, mers, moved=True),
    }


def _risk_table(risks: dict[str, Summary]) -> pd.DataFrame:
    """Tabulate the ELC, its interval and its tail for each use of the MERs."""
    rows = []
    for use, risk in risks.items():
        figures = {key: risk[key] for key in ("elc_mw", "ci_low_mw", "ci_high_mw", "var_mw", "cvar_mw")}
        rows.append({"mers": use, **figures})
    return pd.DataFrame(rows)


def fleet_in_short(valued: Summary, total_p_mw: float | None) -> dict[str, Any]:
    """Sum a valued fleet up. A ``total_p_mw`` that was given is returned as it is, free of rounding."""
    return {
        "n_mers": len(valued.fleet),
        "total_p_mw": total_p_mw or float(np.round(sum(unit["p_mw"] for unit in valued.fleet), 12)),
        "mers": _ratings_by_bus(valued.fleet),
        "worthwhile": valued.annual_net_benefit > 0,
    }


def _connectivity_figures(risks: dict[str, Summary], published: Published) -> dict[str, Any]:
    return {
        "elc_without_mers_mw": risks["none"].elc_mw,
        "elc_mw": risks["fixed"].elc_mw,
        "moved_elc_mw": risks["moved"].elc_mw,
        "published_elc_mw": published.staged.published_elc_mw,
    }


def _ac_figures(checked: Summary) -> dict[str, Any]:
    return {
        "ac_elc_mw": checked.ac_elc_mw,
        "ac_ok_probability": checked.ok_probability,
        "ac_scenarios": checked.scenarios_checked,
        "ac_causes": checked.causes,
    }


def published_verdict(published: Published, notes: list[str]) -> dict[str, Any]:
    """Return the figures that the papers' steps decide where theirs is the method."""
    return {
        "status": published.staged.status,
        "gap": published.staged.gap,
        "total_p_mw": published.total_p_mw,
        "worthwhile": published.sized.worthwhile,
        "notes": list(dict.fromkeys([*published.sized.notes, *published.staged.notes, *notes])),
    }


def snapshot_results(
    study: FleetStudy,
    scenarios: Scenarios,
    published: Published,
    method: str,
    units: Sequence[Offer],
    appraisal: Appraisal,
    valued: Summary,
    seed: int,
    n_jobs: int | None,
    report: Progress,
) -> tuple[dict[str, Any], pd.DataFrame, dict[str, pd.DataFrame]]:
    """Check a ``valued`` fleet by connectivity and in AC. Return the summary's figures, the main table and others."""
    net, delivery = study.net, study.valuation.model
    risks = _connectivity_risks(net, scenarios, valued.fleet)
    if method == "published":  # its promise is that of the connectivity model, with the units in place
        fleet = read_fleet(net, delivery.feeder, published.staged.mers, moved=False)
        promise = Promise("connectivity", fleet, resolve(net, delivery.feeder, scenarios), risks["fixed"].elc_mw)
    else:
        promise = Promise("delivered", study.valuation.fleet(units), appraisal.outages, valued.delivered_elc_mw)
    checked = check_sample(Judge(study.power_flow, delivery.limits, n_jobs, report), delivery, promise, seed=seed)
    figures = {**_connectivity_figures(risks, published), **_ac_figures(checked), "notes": checked.notes}
    loads = risks["fixed"].loads.rename_axis("element").reset_index()
    return figures, _risk_table(risks), {"load": loads, "island": checked.islands}
