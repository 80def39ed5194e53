"""What a map shows, apart from how it is drawn. The figures and the report's map both draw from here."""

import json
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.io.gis.write import trips
from pp_mer.report.drawing import Drawing
from pp_mer.report.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED
from pp_mer.restoration.snapshot import period_rows
from pp_mer.tables.access import has_rows, names, stored_summary

# kind: (legend, colour, dashed)
LINES = {
    "grid": ("Fed by the grid", BLUE, False),
    "microgrid": ("Microgrid", GREEN, False),
    "dead": ("Dead", GREY, False),
    "normal": ("Line", BLUE, False),
    "open": ("Open", GREY, True),
    "damaged": ("Damaged", RED, True),
    "route": ("Route", PURPLE, False),
}
# kind: (legend, colour, Matplotlib's marker)
MARKS = {
    "substation": ("Substation", INK, "s"),
    "critical": ("Critical load", RED, "o"),
    "station": ("Station", GREY, "D"),
    "mer": ("MER", ORANGE, "^"),
    "driving": ("MER on its way", PURPLE, "^"),
    "generator": ("Generator bought", GREEN, "^"),
    "depot": ("Depot", ORANGE, "D"),
}


class Mark(NamedTuple):
    """A symbol at a point."""

    kind: str
    x: float
    y: float
    label: str = ""  # shown beside it
    tip: str = ""  # shown on hovering


class Scene(NamedTuple):
    """One state of the net."""

    lines: list[str]  # each line's kind
    routes: list[Array]
    marks: list[Mark]


def _marks(net: Net, drawing: Drawing, kind: str, buses: object, labels: list[str] | None = None) -> list[Mark]:
    """Mark buses. Labels at one bus join."""
    frame = pd.DataFrame({"bus": pd.Series(buses).to_numpy(), "label": labels or ""})
    joined = frame.groupby("bus")["label"].agg(lambda words: ", ".join(filter(None, words)))
    tips = names(net, "bus", joined.index)
    return [Mark(kind, x, y, label, tip) for (x, y), label, tip in zip(drawing.at(joined.index).tolist(), joined, tips)]


def _fixtures(net: Net, drawing: Drawing) -> list[Mark]:
    marks = _marks(net, drawing, "substation", net.ext_grid["bus"])
    if has_rows(net, "critical_load") and len(net.critical_load) < 0.8 * len(net.load):
        marks += _marks(net, drawing, "critical", net.critical_load["bus"])
    return marks


def _normal(drawing: Drawing) -> list[str]:
    return np.where(drawing.tie, "open", "normal").tolist()


def study_scene(net: Net, drawing: Drawing) -> Scene:
    """Show where the MERs wait, and how they get there."""
    if not has_rows(net, "res_prepositioning"):
        return Scene(_normal(drawing), [], _fixtures(net, drawing))
    sites = net.res_prepositioning.query("recommended and p_mw > 0")
    routes = drawing.routes(net, trips(net)["prepositioning_route"]) if drawing.roads else []
    labels = [f"{1000 * p:,.0f} kW" for p in sites["p_mw"]]
    return Scene(_normal(drawing), routes, _fixtures(net, drawing) + _marks(net, drawing, "mer", sites["bus"], labels))


def restoration_scenes(net: Net, drawing: Drawing, periods: list[int]) -> list[Scene]:
    """Show what is live in these periods, and where the MERs are."""
    period_h, ways, scenes = stored_summary(net, "restoration").period_h, net.res_restoration_trip, []
    courses, fixtures = drawing.routes(net, ways), _fixtures(net, drawing)
    fixtures += _marks(net, drawing, "station", net.mer_station["bus"]) if has_rows(net, "mer_station") else []
    for period in periods:
        lines, fleet, start_h = period_rows(net, "line", period), period_rows(net, "mer", period), period * period_h
        supply = period_rows(net, "bus", period)["supply"][net.line["from_bus"]].to_numpy()
        kinds = np.where(lines["damaged"], "damaged", np.where(lines["closed"], supply, "open")).tolist()
        going = np.flatnonzero((ways["depart_h"] < start_h + period_h - 1e-9) & (ways["connected_h"] > start_h + 1e-9))
        there, marks = fleet[fleet["state"] != "driving"], list(fixtures)
        marks += _marks(net, drawing, "mer", there["bus"], names(net, "mer", there["mer"])) if len(there) else []
        for i, name in zip(going, names(net, "mer", ways["mer"].iloc[going]) if len(going) else ()):
            middle = courses[i][(len(courses[i]) - 1) // 2 : len(courses[i]) // 2 + 1].mean(axis=0)
            marks.append(Mark("driving", float(middle[0]), float(middle[1]), name, name))
        scenes.append(Scene(kinds, [courses[i] for i in going], marks))
    return scenes


def investment_scenes(net: Net, drawing: Drawing, scenario: int) -> list[Scene]:
    """Show what is bought, and each period of one fault scenario."""
    bought, fault = (
        net.res_investment.query("units > 0"),
        net.res_investment_scenario.query("not fresh").set_index("scenario").loc[scenario],
    )
    generators, depots = (bought[bought["element_type"] == kind] for kind in ("candidate_gen", "mer_depot"))
    fixtures = _fixtures(net, drawing) + _marks(
        net, drawing, "generator", generators["bus"], [f"{1000 * p:,.0f} kW" for p in generators["unit_p_mw"]]
    )
    fixtures += _marks(net, drawing, "depot", depots["bus"], [f"{units} × storage" for units in depots["units"]])
    sent, scenes = net.res_investment_dispatch.query("not fresh and scenario == @scenario"), []
    ways = pd.DataFrame(
        {"from_bus": [net.mer_depot.at[depot, "bus"] for depot in sent["depot"]], "to_bus": sent["bus"].to_numpy()}
    )
    courses = drawing.routes(net, ways)
    for row in net.res_investment_period.query("not fresh and scenario == @scenario").itertuples():
        dead, islanded = (net.line["from_bus"].isin(json.loads(cell)) for cell in (row.dead_buses, row.microgrid_buses))
        failed, ties, opened = (
            net.line.index.isin(json.loads(cell)) for cell in (fault["failed_lines"], row.closed_ties, row.opened_lines)
        )
        kinds = np.select(
            [failed, opened | (drawing.tie & ~ties), dead, islanded], ["damaged", "open", "dead", "microgrid"], "grid"
        )
        arrived = (sent["connected_h"] <= row.start_h + 1e-9).to_numpy()
        marks = fixtures + _marks(net, drawing, "mer", sent["bus"][arrived])
        scenes.append(Scene(kinds.tolist(), [course for course, there in zip(courses, arrived) if not there], marks))
    return scenes


def worst_scenario(net: Net) -> int:
    """Return the fault in which the schedule wins back most energy."""
    faults = net.res_investment_scenario.query("not fresh").set_index("scenario")
    return int((faults["in_service_mwh"] - faults["in_service_before_mwh"]).idxmax())
