"""The two ways in which a study values a purchase: by played storms, or over a fixed duration."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from pp_mer.common.summary import Summary
from pp_mer.common.types import Progress
from pp_mer.feeder.view import read_feeder
from pp_mer.hazard.scenarios import ResolvedScenarios, Scenarios, resolve
from pp_mer.hazard.thinning import thin
from pp_mer.operation.model import read_model
from pp_mer.planning.fleet import snapshot
from pp_mer.planning.fleet.appraisal import Appraisal, find_sites
from pp_mer.planning.fleet.catalogue import ASSUMED_PRICES, Offer, read_catalogue, read_owned
from pp_mer.planning.fleet.recommend import Proposal, as_units, from_catalogue
from pp_mer.planning.fleet.run import FleetStudy
from pp_mer.planning.fleet.search import FleetChoice
from pp_mer.planning.fleet.staging import FleetSites
from pp_mer.planning.portfolio.build import with_generators
from pp_mer.planning.portfolio.estimate import LossEstimate
from pp_mer.planning.portfolio.items import Item, damage_factors, generator_of_size, read_units
from pp_mer.planning.portfolio.offers import StudyTerms
from pp_mer.planning.portfolio.results import benefit_by_units
from pp_mer.planning.portfolio.run import Advice, advise
from pp_mer.planning.storms import StudyStorms
from pp_mer.tables.access import has_rows
from pp_mer.tables.checks import table

_SNAPSHOTS = 200  # outages in which the delivered model stages and checks a fleet that played storms have chosen


class ChosenFleet(NamedTuple):
    """A study's units, valued and stored as those of ``run_fleet_sizing`` are, and what the method adds to that."""

    units: Sequence[Offer]
    appraisal: Appraisal
    valued: Summary
    choice: FleetChoice | None
    figures: dict[str, Any]
    tables: dict[str, pd.DataFrame]


def by_fixed_duration(
    study: FleetStudy,
    storms: StudyStorms,
    scenarios: Scenarios,
    published: snapshot.Published,
    method: str,
    fixed: tuple[int | None, float | None],
    discount_rate: float,
    report: Progress,
) -> ChosenFleet:
    """Choose units for the critical load that they serve through ``outage_h``; under ideal rules, through the repairs."""
    net, outage_h = study.net, study.valuation.outage_h
    seen = study.for_choice(storms.for_choice())
    offers, notes = read_catalogue(net, outage_h, discount_rate)
    published_mw = list(published.staged.mers.values())
    report("Choosing the fleet", 0.0)
    if method == "owned":
        proposals, notes = {"owned": Proposal(read_owned(net, outage_h))}, []
    else:
        proposals = {"catalogue": from_catalogue(study, seen, offers, *fixed, published_mw)}
    proposals["published"] = Proposal(as_units(offers, published_mw))
    if len(table(net, "measure")):
        notes.append("net.measure is left out: measures are valued only under field rules, with no outage_h.")

    report("Valuing the fleet", 0.0)
    units, found = proposals[method]
    staging = snapshot.published_staging(study, published.staged) if method == "published" else None
    appraisal = study.appraise(units, seen, resolve(net, study.valuation.model.feeder, scenarios), staging)
    tables = {"comparison": snapshot.comparison_table(study, proposals, method, appraisal)}
    valued = study.store(net, appraisal, found, notes)
    return ChosenFleet(units, appraisal, valued, found, {"repairs_take_h": storms.repairs_take_h()}, tables)


def _offers(units: Sequence[Item], outage_h: float) -> list[Offer]:
    return [Offer(unit.name, unit.source, outage_h, unit.annual_cost, unit.running_cost_per_mwh) for unit in units]


def _find_sites(study: FleetStudy, units: list[Offer], measures: list[Item], outages: ResolvedScenarios) -> FleetSites:
    """Stage units for what the measures leave to do: none need wait at a hospital that gets its own generator."""
    valuation = study.valuation
    if units and measures:
        outages = thin(valuation.model.feeder, outages, damage_factors(measures))
        view, sgens = with_generators(study.net, measures)
        if sgens:
            valuation = replace(valuation, model=read_model(view, read_feeder(view), outage_h=valuation.outage_h)[0])
    work = valuation.work_per_outage(outages, units)
    return find_sites(study.travel, valuation, units, outages, study.sites, work)


def _with_played_figures(appraisal: Appraisal, advice: Advice) -> Appraisal:
    """Put the money and the energy of played storms in place of those of a fixed duration."""
    figures = {key: advice.figures.get(key, value) for key, value in appraisal.figures.items()}
    benefit = benefit_by_units(advice.tables["budget"])
    cost = appraisal.frontier["annual_cost"]
    frontier = appraisal.frontier.assign(annual_benefit=benefit, annual_net_benefit=benefit - cost)
    return appraisal._replace(figures=figures, frontier=frontier)


def _comparison(
    study: FleetStudy, advice: Advice, method: str, proposals: dict[str, Proposal], appraisal: Appraisal
) -> pd.DataFrame:
    """Set the papers' fleet beside the choice, with its money by played storms."""
    rows = snapshot.comparison_table(study, proposals, method, appraisal)
    played = advice.tables["alternative"].set_index("alternative").loc["published"]
    money = played["annual_benefit"], played["annual_cost"], played["annual_benefit"] - played["annual_cost"]
    rows.loc[rows["method"] == "published", ["annual_benefit", "annual_cost", "annual_net_benefit"]] = money
    return rows


def by_played_storms(
    study: FleetStudy,
    storms: StudyStorms,
    scenarios: Scenarios,
    published: snapshot.Published,
    request: StudyTerms,
    report: Progress,
) -> ChosenFleet:
    """Choose units and measures for what they save all customers in played storms."""
    net, valuation = study.net, study.valuation
    feeder, outage_h = valuation.model.feeder, valuation.outage_h
    if request.is_owned:
        read_owned(net, outage_h)  # raises if there is no fleet
    seen = storms.for_choice().first(_SNAPSHOTS)
    staged: list[FleetSites] = []

    def stage(units: list[Item], measures: list[Item]) -> list[int]:
        staged.append(_find_sites(study, _offers(units, outage_h), measures, seen))
        return feeder.bus[staged[-1].nodes].tolist()

    published_mw = sorted((p_mw for p_mw in published.staged.mers.values() if p_mw > 0), reverse=True)
    draw = partial(storms.pool, LossEstimate(net, feeder, request.settings.voll))
    advice = advise(net, request, valuation.depot, published_mw, draw, stage, report)

    units = _offers(advice.units, outage_h)
    unseen = resolve(net, feeder, scenarios).first(_SNAPSHOTS)
    appraisal = _with_played_figures(study.appraise(units, seen, unseen, staged[-1]), advice)
    notes = [ASSUMED_PRICES] * (not has_rows(net, "mer_type") and not request.is_owned)
    if request.is_owned and len(table(net, "measure")):
        notes.append("net.measure is left out, since only the fleet that you own is valued.")
    valued = study.store(net, appraisal, None, [*notes, *advice.notes])

    method = "owned" if request.is_owned else "catalogue"
    catalogue = read_units(net, feeder, request.discount_rate)
    papers = _offers([generator_of_size(catalogue, p_mw, 1) for p_mw in published_mw], outage_h)
    comparison = _comparison(study, advice, method, {method: Proposal(units), "published": Proposal(papers)}, appraisal)
    is_exhaustive = advice.exhaustive and not request.is_owned
    figures = advice.figures | {"exhaustive": is_exhaustive, "applied": False}
    figures |= {"is_climate": storms.is_climate, "storm_rate_is_assumed": storms.rate_is_assumed}
    # No gap is given: a heuristic plays the storms, so not even an exhaustive search proves an optimum.
    return ChosenFleet(units, appraisal, valued, None, figures, advice.tables | {"comparison": comparison})
