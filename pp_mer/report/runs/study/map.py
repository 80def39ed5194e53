"""The feeder, with what a study has chosen, and with its risk."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pp_mer.common.types import Net
from pp_mer.planning.sites import staged_sites
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.maps import paint
from pp_mer.report.runs.study.portfolio_charts import played_summary
from pp_mer.report.scene import LINE_STYLES, LineStyle, Mark, Scene, bus_marks, fixed_marks, kw_labels
from pp_mer.report.style import BLUE, GREEN, GREY, INK, ORANGE
from pp_mer.tables.access import has_rows, stored_summary
from pp_mer.tables.checks import table

_MEASURE_STYLES = {
    "normal": LineStyle("Line, as it is", GREY),
    "open": LINE_STYLES["open"],
    "trim": LineStyle("Trim", GREEN),
    "harden": LineStyle("Harden", BLUE),
    "underground": LineStyle("Bury", INK),
    "route": LINE_STYLES["route"],
}
_RISK_COLOURS = ("#9CCDEA", "#F0D264", ORANGE, "#C43C00", "#5A0A1E")  # ever darker, so they order in grey too


def _measure_marks(net: Net, drawing: Drawing) -> list[Mark]:
    """Mark the chosen generators and remote switches, as far as the net still lists them."""
    if not (has_rows(net, "res_study_item") and has_rows(net, "measure")):
        return []
    chosen = net.measure[net.measure.index.isin(net.res_study_item.query("count > 0")["measure"])]
    generators = chosen[chosen["kind"] == "generator"]
    elements = table(net, "measure_element")
    switches = elements["element"][elements["measure"].isin(chosen.index) & (elements["element_type"] == "switch")]
    marks = bus_marks(net, drawing, "remote", net.switch["bus"][switches]) if len(switches) else []
    if len(generators):
        marks += bus_marks(net, drawing, "generator", generators["bus"].astype(int), kw_labels(generators["p_mw"]))
    return marks


def _by_line(net: Net, column: str) -> pd.Series:
    return net.res_study_line.set_index("line")[column].reindex(net.line.index)


def _choice(net: Net, drawing: Drawing) -> tuple[str, Scene]:
    """Show the feeder in normal operation; after a study, also its measures, and where the MERs wait."""
    line_kinds = np.where(drawing.tie, "open", "normal")
    measure_marks = _measure_marks(net, drawing)
    marks = [*fixed_marks(net, drawing), *measure_marks]
    routes = []
    sites = staged_sites(net)
    if len(sites):
        marks += bus_marks(net, drawing, "mer", sites["bus"], kw_labels(sites["p_mw"]))
        if drawing.roads:
            routes = drawing.routes(net, sites.rename(columns={"depot": "from_bus", "bus": "to_bus"}))
    if has_rows(net, "res_study_line") and stored_summary(net, "study").measures:
        kinds = _by_line(net, "kind")
        line_kinds = np.where(kinds.isin(_MEASURE_STYLES), kinds, line_kinds)
        return "What is chosen", Scene(line_kinds.tolist(), routes, marks, _MEASURE_STYLES)
    return "Where the MERs wait" if len(sites) else "The feeder", Scene(line_kinds.tolist(), routes, marks)


def _risk(net: Net, drawing: Drawing, column: str) -> Scene:
    """Colour each line by its customers' yearly hours without power. The classes are those of the net as it is."""
    worst_h = np.nan_to_num(net.res_study_line["dark_h_per_year_before"].max()) or 1.0
    edges_h = [float(f"{share * worst_h:.2g}") for share in (0.1, 0.25, 0.5, 0.75)]
    legends = [f"Under {edges_h[0]:g} h", *(f"From {edge:g} h" for edge in edges_h)]
    styles = {f"risk{k}": LineStyle(words, colour) for k, (words, colour) in enumerate(zip(legends, _RISK_COLOURS))}
    levels = np.searchsorted(edges_h, _by_line(net, column).fillna(0.0), side="right")
    return Scene([f"risk{level}" for level in levels], [], fixed_marks(net, drawing), styles)


def captioned_scenes(net: Net, drawing: Drawing) -> list[tuple[str, Scene]]:
    """Return what is chosen and, after played storms, the risk without and with it."""
    scenes = [_choice(net, drawing)]
    if has_rows(net, "res_study_line"):
        scenes.append(("Hours without power a year, as the net is", _risk(net, drawing, "dark_h_per_year_before")))
        if net.res_study_item["count"].any():
            scenes.append(("Hours without power a year, with the purchases", _risk(net, drawing, "dark_h_per_year")))
    return scenes


def feeder(net: Net) -> Figure:
    """Draw the feeder, with the recommended sites and measures if there are any."""
    drawing = draw(net)
    title, scene = _choice(net, drawing)
    return paint(title, drawing, scene)


def risk_map(net: Net) -> Figure:
    """Draw where storms leave customers without power longest, as the net is."""
    played_summary(net)
    drawing = draw(net)
    return paint("Hours without power a year, as the net is", drawing, _risk(net, drawing, "dark_h_per_year_before"))
