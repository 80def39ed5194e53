"""The whole planning study: from a net and a wind to a fleet, its sites and its AC verdict."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, number, whole
from pp_mer.common.progress import reporting
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, Progress
from pp_mer.errors import InputError
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.fragility import create_fragility
from pp_mer.hazard.sampling import failure_probabilities, sample_outages
from pp_mer.hazard.scenarios import Scenarios, resolve
from pp_mer.operation.arguments import read_fleet
from pp_mer.planning.curtailment import curtailment_risk
from pp_mer.planning.economics import Prices, ValueOfLostLoad
from pp_mer.planning.fleet.appraisal import Appraisal, headline
from pp_mer.planning.fleet.catalogue import read_catalogue, read_owned
from pp_mer.planning.fleet.recommend import Proposal, as_units, from_catalogue
from pp_mer.planning.fleet.run import MOST_FOR_CHOICE, FleetStudy, prepare
from pp_mer.planning.fleet.search import FleetChoice
from pp_mer.planning.fleet.staging import FleetSites
from pp_mer.planning.placement import read_siting
from pp_mer.planning.prepositioning import PUBLISHED_ELC_WEIGHT, stage_fleet
from pp_mer.planning.sizing import size_fleet
from pp_mer.planning.validation.judge import Judge
from pp_mer.planning.validation.run import Promise, check_sample
from pp_mer.tables.access import has_rows, result_tables, store_results

METHODS = ("catalogue", "published", "owned")
_RESULTS = ("res_study", "res_fleet_sizing", "res_sizing", "res_prepositioning")


class _Published(NamedTuple):
    """The summaries of the papers' two steps."""

    sized: Summary
    staged: Summary
    total_p_mw: float


def _run_published(
    study: FleetStudy,
    scenarios: Scenarios,
    candidates: Iterable[int] | None,
    depot: int | None,
    fixed: tuple[int | None, float | None],
    prices: Prices,
    seed: int,
    report: Progress,
) -> _Published:
    """Size and stage by the connectivity model. ``fixed`` holds the number and the total MW, where given."""
    n_mers, total_p_mw = fixed
    report("Finding the islands", 0.0)
    siting = read_siting(study.net, scenarios, candidates, depot, travel=study.travel)
    # All sizes are tried even where one is given, so that the cost curve shows where it lies.
    numbers = None if n_mers is None else [n_mers]
    sized = size_fleet(study.net, siting, report, numbers, None, *prices)
    total_p_mw = total_p_mw or sized.total_p_mw
    staged = stage_fleet(study.net, siting, report, sized.n_mers, total_p_mw, PUBLISHED_ELC_WEIGHT, seed)
    return _Published(sized, staged, total_p_mw)


def _published_staging(study: FleetStudy, staged: Summary) -> FleetSites:
    buses = sorted(staged.mers, key=staged.mers.get, reverse=True)  # in the order of ``as_units``
    return FleetSites(study.valuation.model.feeder.nodes(buses, "mers"), staged.response_h, staged.depot_response_h)


def _comparison(study: FleetStudy, proposals: dict[str, Proposal], method: str, appraisal: Appraisal) -> pd.DataFrame:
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


def _proof(found: FleetChoice | None) -> dict[str, Any]:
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


def _fleet_in_short(valued: Summary, total_p_mw: float | None) -> dict[str, Any]:
    """Sum a valued fleet up. A ``total_p_mw`` that was given is returned as it is, free of rounding."""
    return {
        "n_mers": len(valued.fleet),
        "total_p_mw": total_p_mw or float(np.round(sum(unit["p_mw"] for unit in valued.fleet), 12)),
        "mers": _ratings_by_bus(valued.fleet),
        "worthwhile": valued.annual_net_benefit > 0,
    }


def _connectivity_figures(risks: dict[str, Summary], published: _Published) -> dict[str, Any]:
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


def _published_verdict(published: _Published, notes: list[str]) -> dict[str, Any]:
    """Return the figures that the papers' steps decide where theirs is the method."""
    return {
        "status": published.staged.status,
        "gap": published.staged.gap,
        "total_p_mw": published.total_p_mw,
        "worthwhile": published.sized.worthwhile,
        "notes": list(dict.fromkeys([*published.sized.notes, *published.staged.notes, *notes])),
    }


def run_study(
    net: Net,
    wind_m_per_s: Any = None,
    *,
    method: str = "catalogue",
    storms_per_year: float = 0.2,
    budget: float | None = None,
    n_scenarios: int = 10_000,
    seed: int = 0,
    wind_sigma: float = 0.0,
    n_mers: int | None = None,
    total_p_mw: float | None = None,
    candidates: Iterable[int] | None = None,
    depot: int | None = None,
    voll_per_mwh: ValueOfLostLoad = 10_000.0,
    lcoe_per_mwh: float = 600.0,
    outage_h: float = 72.0,
    repair_h: Any = None,
    progress: bool | Progress = False,
) -> Summary:
    """Sample outages, choose a fleet, stage it, and check what it delivers in AC.

    Fills the tables of :func:`run_fleet_sizing` for the recommended fleet, and those of :func:`run_sizing` and
    :func:`run_prepositioning` for the published method. ``net.res_study_comparison`` sets the two side by side.
    ``net.res_study`` and ``_load`` hold the fleet's risk by the connectivity model, ``_island`` the AC check, and
    ``_hazard`` the failure probabilities. A net with no fragility gets the default curve on its overhead lines.

    Parameters
    ----------
    net : pandapowerNet
        The net, with its critical loads, and its catalogue ``mer_type`` if it has one.
    wind_m_per_s : float, Series by line, or Wind
        The peak wind in m/s: one speed for all, or one per element. The default is the net's option.
    method : {"catalogue", "published", "owned"}
        ``"catalogue"`` buys the units with the greatest yearly net benefit, as :func:`run_fleet_sizing` does.
        ``"published"`` recommends the fleet of the papers' connectivity model. ``"owned"`` stages and values
        ``net.mer``.
    storms_per_year : float
        How often such a storm comes.
    budget : float, optional
        The most that units from the catalogue may cost a year.
    n_scenarios : int
        The number of outage scenarios to draw. Units from the catalogue are chosen on a draw of their own.
    seed : int
        The same seed gives the same study.
    wind_sigma : float
        The forecast's uncertainty, as the standard deviation of the wind's logarithm; see :func:`sample_outages`.
    n_mers : int, optional
        Fixes the number of units, and makes them equal.
    total_p_mw : float, optional
        Fixes their ratings together, in MW, and makes them equal. Each is priced as the catalogue's units that cover it.
    candidates : iterable of int, optional
        The buses at which MERs may wait; see :func:`place_mers`.
    depot : int, optional
        The bus that they come from; by default the substation.
    voll_per_mwh : float, {hours: value} or function of hours
        The value of lost load per weighted MWh.
    lcoe_per_mwh : float
        The published method's cost of MER energy per MWh; see :func:`levelized_cost`.
    outage_h : float
        The hours that the outage lasts.
        With crews in ``net.crew``, each storm is played to its last repair instead, as in :func:`run_recovery`.
    repair_h : float, pair, distribution, Series or dict, optional
        The hours that a repair takes, where there are crews; see :func:`run_recovery`.
    progress : bool or function
        True shows a bar. A function is called with the stage and the share done.

    Returns
    -------
    Summary
        All keys of :func:`run_fleet_sizing`. The fleet in short: ``mers`` (``{bus: p_mw}``), ``n_mers``,
        ``total_p_mw``, and whether it is ``worthwhile``. ``status`` and ``gap`` say how near the best it is proven to
        be; an unknown gap is NaN.
        The AC check: ``ac_elc_mw`` in weighted MW, ``ac_ok_probability``, ``ac_scenarios`` and ``ac_causes``.
        The ELC by the connectivity model, in weighted MW: ``elc_without_mers_mw``, ``elc_mw`` with the fleet in place,
        ``moved_elc_mw``, and ``published_elc_mw`` for the papers' own fleet and sites. The wind and prices that were
        used; and ``notes``.
    """
    choice("method", method, METHODS)
    if n_mers is not None:
        n_mers = whole("n_mers", n_mers)
    if total_p_mw is not None:
        total_p_mw = number("total_p_mw", total_p_mw, strict=True)
    if method == "owned" and (n_mers or total_p_mw):
        raise InputError("The fleet that you own has its number and sizes. Leave out n_mers and total_p_mw.")
    if isinstance(candidates, Iterable):
        candidates = list(candidates)  # they are read twice
    feeder = read_feeder(net)
    work = type(net)(dict(net))  # results go to the net only once all of them stand
    if not has_rows(work, "fragility"):
        create_fragility(work)
    study = prepare(work, feeder, candidates, depot, storms_per_year, budget, voll_per_mwh, outage_h)

    with reporting(progress) as report:
        report("Sampling outages", 0.0)
        scenarios = sample_outages(work, wind_m_per_s, n_scenarios, seed, wind_sigma=wind_sigma)
        unseen = resolve(work, feeder, scenarios)
        # The choice gets a draw of its own, so that the figures cannot flatter it.
        drawn = sample_outages(work, wind_m_per_s, min(n_scenarios, MOST_FOR_CHOICE), seed + 1, wind_sigma=wind_sigma)
        seen = resolve(work, feeder, drawn)
        study = study.with_crews(seen, repair_h, seed)
        seen = study.for_choice(seen)
        outage_h = study.valuation.outage_h
        offers, notes = read_catalogue(work, outage_h)
        proposals = {"owned": Proposal(read_owned(work, outage_h))} if method == "owned" else {}

        prices = Prices(voll_per_mwh, lcoe_per_mwh, outage_h, None)
        published = _run_published(study, scenarios, candidates, depot, (n_mers, total_p_mw), prices, seed, report)
        published_mw = list(published.staged.mers.values())
        if method != "owned":
            report("Choosing the fleet", 0.0)
            proposals["catalogue"] = from_catalogue(study, seen, offers, n_mers, total_p_mw, published_mw)
        proposals["published"] = Proposal(as_units(offers, published_mw))

        report("Valuing the fleet", 0.0)
        units, found = proposals[method]
        staging = _published_staging(study, published.staged) if method == "published" else None
        appraisal = study.appraise(units, seen, unseen, staging)
        comparison = _comparison(study, proposals, method, appraisal)
        valued = study.store(work, appraisal, found, [] if method == "owned" else notes)
        risks = _connectivity_risks(work, scenarios, valued.fleet)

        delivery = study.valuation.model
        if method == "published":  # its promise is that of the connectivity model, with the units in place
            fleet = read_fleet(work, feeder, published.staged.mers, moved=False)
            promise = Promise("connectivity", fleet, unseen, risks["fixed"].elc_mw)
        else:
            promise = Promise("delivered", study.valuation.fleet(units), appraisal.outages, valued.delivered_elc_mw)
        checked = check_sample(Judge(study.power_flow, delivery.limits, None, report), delivery, promise, seed=seed)

    hazard = failure_probabilities(work, wind_m_per_s).reset_index(drop=True)
    figures = {
        **_proof(found),
        "scenarios": len(scenarios),
        "wind_m_per_s": hazard["wind_m_per_s"].fillna(0.0).max(),
        "wind_kind": getattr(wind_m_per_s, "kind", None),
        **_fleet_in_short(valued, total_p_mw),
        **_connectivity_figures(risks, published),
        **_ac_figures(checked),
        "voll_per_mwh": voll_per_mwh if isinstance(voll_per_mwh, int | float) else None,
        "lcoe_per_mwh": lcoe_per_mwh,
        "outage_h": outage_h,
        "notes": [*valued.notes, *checked.notes],
        "method": method,
    }
    figures |= {key: value for key, value in valued.items() if key not in figures}
    if method == "published":
        figures |= _published_verdict(published, figures["notes"])
    summary = Summary(**figures | {"notes": [*scenarios.notes, *figures["notes"]]})
    loads = risks["fixed"].loads.rename_axis("element").reset_index()
    details = {"load": loads, "island": checked.islands, "hazard": hazard, "comparison": comparison}
    store_results(work, "study", summary, _risk_table(risks), **details)
    for key in result_tables(net, _RESULTS):
        del net[key]
    net.update(work)
    return summary
