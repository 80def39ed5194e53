"""A planning study in words, on the map and in charts."""

from pp_mer.common.types import Net
from pp_mer.report.runs.base import RunReport
from pp_mer.report.runs.study import charts, portfolio_charts
from pp_mer.report.runs.study.map import captioned_scenes, feeder, risk_map
from pp_mer.report.runs.study.portfolio_words import portfolio_account
from pp_mer.report.runs.study.words import account, method_of
from pp_mer.report.words import Account
from pp_mer.tables.access import has_rows, stored_summary


def _account(net: Net) -> Account:
    summary = stored_summary(net, "study")
    return portfolio_account(net, summary) if summary.get("played") else account(net)


def _portfolio_chart_names(net: Net) -> list[str]:
    """The papers' fleet is not among these. ``plot`` still draws it."""
    is_priced = (net.res_study_item["annual_cost"] > 0).any()
    has_something_to_show = {
        "budget": is_priced and len(net.res_study_budget) > 1,
        "benefit_cost": is_priced,
        "ranges": len(net.res_study_sensitivity),
        "storm_classes": len(net.res_study_class) > 1,
        "risk_map": True,
        "fragility": has_rows(net, "fragility"),
    }
    return [name for name, shown in has_something_to_show.items() if shown]


def _chart_names(net: Net) -> list[str]:
    if stored_summary(net, "study").get("played"):
        return _portfolio_chart_names(net)
    names = []
    if len(net.get("res_fleet_sizing", ())) > 1:  # the first row is that of no MERs
        names.append("frontier")
    if has_rows(net, "res_study_comparison") and method_of(net) != "owned":
        names.append("methods")
    if has_rows(net, "fragility"):  # a net of cables may face only a flood
        names.append("fragility")
    return [*names, "elc_matrix", "cost_curve", "sensitivities"]


REPORT = RunReport(
    account=_account,
    figures={
        "feeder": feeder,
        "risk_map": risk_map,
        "budget": portfolio_charts.budget,
        "benefit_cost": portfolio_charts.benefit_cost,
        "ranges": portfolio_charts.ranges,
        "storm_classes": portfolio_charts.storm_classes,
        "frontier": charts.frontier,
        "methods": charts.methods,
        "fragility": charts.fragility,
        "elc_matrix": charts.elc_matrix,
        "cost_curve": charts.cost_curve,
        "sensitivities": charts.sensitivities,
    },
    chart_names=_chart_names,
    captioned_scenes=captioned_scenes,
    draw_map=feeder,
    map_file="feeder",
    table_prefixes=("res_study", "res_fleet_sizing", "res_sizing", "res_prepositioning"),
)
