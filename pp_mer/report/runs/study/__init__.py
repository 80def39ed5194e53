"""A planning study in words, on the map and in charts."""

from pp_mer.common.types import Net
from pp_mer.report.runs.base import RunReport
from pp_mer.report.runs.study import charts
from pp_mer.report.runs.study.map import captioned_scenes, feeder
from pp_mer.report.runs.study.words import account, method_of
from pp_mer.tables.access import has_rows


def _chart_names(net: Net) -> list[str]:
    names = []
    if len(net.get("res_fleet_sizing", ())) > 1:  # the first row is that of no MERs
        names.append("frontier")
    if has_rows(net, "res_study_comparison") and method_of(net) != "owned":
        names.append("methods")
    if has_rows(net, "fragility"):  # a net of cables may face only a flood
        names.append("fragility")
    return [*names, "elc_matrix", "cost_curve", "sensitivities"]


REPORT = RunReport(
    account=account,
    figures={
        "feeder": feeder,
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
