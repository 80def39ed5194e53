"""A switching order: its account, its map and charts, and the sheet that is printed and signed."""

from pp_mer.report.runs.base import RunReport
from pp_mer.report.runs.order import charts, map, words

REPORT = RunReport(
    account=words.account,
    figures={
        "order_customers": charts.customers_out,
        "order_crews": charts.crews_time,
        "order_restored": map.restoration_times,
        "order_switches": map.switches,
    },
    chart_names=lambda _: ["order_customers", "order_crews", "order_restored"],
    captioned_scenes=map.captioned_scenes,
    draw_map=map.switches,
    map_file="order_switches",
    table_prefixes=("res_order",),
)
