"""Played storms in words, on the map and as curves."""

from pp_mer.report.runs.base import RunReport
from pp_mer.report.runs.recovery import charts
from pp_mer.report.runs.recovery.map import captioned_scenes, dark_hours
from pp_mer.report.runs.recovery.words import account

REPORT = RunReport(
    account=account,
    figures={
        "recovery_curve": charts.recovery_curve,
        "observed_curve": charts.observed_curve,
        "crews_needed": charts.crews_needed,
        "dark_hours": dark_hours,
    },
    chart_names=charts.chart_names,
    captioned_scenes=captioned_scenes,
    draw_map=dark_hours,
    map_file="dark_hours",
    table_prefixes=("res_recovery",),
)
