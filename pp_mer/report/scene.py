"""What a map shows, apart from how it is drawn. The figures and the page's map both draw from here."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from pp_mer.common.types import Array, Net
from pp_mer.report.drawing import Drawing
from pp_mer.report.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY
from pp_mer.tables.access import designations, has_rows

_MOST_CRITICAL_SHARE = 0.8  # where nearly every load is critical, their marks would only hide the lines
# The room that a label takes, as shares of the map's width. The height includes the label's distance from its mark.
_LETTER_WIDTH = 0.008
_LABEL_HEIGHT = 0.04
_MAP_ASPECT = 1.4  # width over height: a taller net is drawn smaller


class LineStyle(NamedTuple):
    """How a kind of line looks."""

    legend: str
    colour: str
    dashed: bool = False


class MarkStyle(NamedTuple):
    """How a kind of mark looks. The page reads these fields by position."""

    legend: str
    colour: str
    marker: str  # Matplotlib's code; the page knows s, o, D, v and ^, and has O for a ring


LINE_STYLES = {
    "grid": LineStyle("Fed by the grid", BLUE),
    "microgrid": LineStyle("Microgrid", GREEN),
    "dead": LineStyle("Dead", GREY),
    "normal": LineStyle("Line", BLUE),
    "open": LineStyle("Open", GREY, dashed=True),
    "damaged": LineStyle("Damaged", RED, dashed=True),
    "earthed": LineStyle("Earthed for work", INK),
    "route": LineStyle("Route", PURPLE),
}
MARK_STYLES = {
    "substation": MarkStyle("Substation", INK, "s"),
    "critical": MarkStyle("Critical load", RED, "o"),
    "station": MarkStyle("Station", GREY, "D"),
    "mer": MarkStyle("MER", ORANGE, "^"),
    "driving": MarkStyle("MER on its way", PURPLE, "^"),
    "generator": MarkStyle("Generator bought", GREEN, "^"),
    "remote": MarkStyle("Switch made remote", PURPLE, "D"),
    "depot": MarkStyle("Depot", ORANGE, "D"),
    "shed": MarkStyle("Load or generation off", GREY, "v"),
    "crew": MarkStyle("Crew", PURPLE, "o"),
    "opened": MarkStyle("Opened or cut", SKY, "D"),
    "closed": MarkStyle("Tie closed", GREEN, "D"),
    "step": MarkStyle("This step", INK, "O"),
}
FLOODED_ROAD = LineStyle("Flooded road", "#8C6D46")
_WATER_COLOURS = ("#E1F1FA", "#C2E2F4", "#9CCDEA")  # pale, so that blue lines stand out on them


def water_shades(drawing: Drawing) -> list[tuple[str, str, list[Array]]]:
    """Return the legend, the colour and the rings of each depth of water, in the order in which they are painted."""
    shades = []
    for (depth_m, rings), colour in zip(drawing.water.items(), _WATER_COLOURS):
        shades.append((f"Water over {depth_m:g} m" if depth_m else "Water", colour, rings))
    return shades


class Mark(NamedTuple):
    """A symbol at a point."""

    kind: str  # a key of MARK_STYLES
    x: float
    y: float
    label: str = ""  # shown beside it
    tip: str = ""  # shown on hovering


class Label(NamedTuple):
    """Words above or below a point."""

    x: float
    y: float
    text: str
    above: bool = True


class Scene(NamedTuple):
    """One state of the net."""

    line_kinds: list[str]  # by line: a key of line_styles
    routes: list[Array]
    marks: list[Mark]
    line_styles: Mapping[str, LineStyle] = LINE_STYLES  # in the order of painting; each key must do as a CSS class


def kw_labels(ratings_mw: Iterable[float]) -> list[str]:
    """Write ratings as labels for marks, all in kW so that they compare at a glance."""
    return [f"{1000 * p_mw:,.0f} kW" for p_mw in ratings_mw]


def _crowds(marks: list[Mark], drawing: Drawing) -> list[list[Mark]]:
    """Group the marks whose labels would cover each other, or each other's symbols."""
    width, height = np.ptp(drawing.bus.to_numpy(), axis=0)
    map_width = max(width, _MAP_ASPECT * height)
    x = np.array([mark.x for mark in marks])
    y = np.array([mark.y for mark in marks])
    letters = np.array([len(mark.label) + 2 for mark in marks])  # with a space on each side
    half_width = letters * _LETTER_WIDTH * map_width / 2
    same_column = np.abs(x[:, None] - x) <= half_width[:, None] + half_width
    same_row = np.abs(y[:, None] - y) <= _LABEL_HEIGHT * map_width
    count, crowd_of_mark = connected_components(same_column & same_row, directed=False)
    return [[mark for mark, its in zip(marks, crowd_of_mark) if its == crowd] for crowd in range(count)]


def place_labels(marks: list[Mark], drawing: Drawing) -> list[Label]:
    """Put each label above its mark. Of two neighbours, the southern one's goes below; a larger crowd shares one."""
    west_to_east = sorted((mark for mark in marks if mark.label), key=lambda mark: mark.x)
    labels = []
    for crowd in _crowds(west_to_east, drawing):
        northern, *others = sorted(crowd, key=lambda mark: -mark.y)
        if len(others) < 2:
            labels.append(Label(northern.x, northern.y, northern.label))
            labels += [Label(mark.x, mark.y, mark.label, above=False) for mark in others]
        else:
            counts = Counter(mark.label for mark in crowd)
            text = ", ".join(words if count == 1 else f"{count} × {words}" for words, count in counts.items())
            labels.append(Label((crowd[0].x + crowd[-1].x) / 2, northern.y, text))
    return labels


def bus_marks(net: Net, drawing: Drawing, kind: str, buses: object, labels: list[str] | None = None) -> list[Mark]:
    """Mark each of these buses once. Labels at one bus join."""
    given = pd.DataFrame({"bus": pd.Series(buses).to_numpy(), "label": labels or ""})
    label_by_bus = given.groupby("bus")["label"].agg(lambda words: ", ".join(filter(None, words)))
    points = drawing.at(label_by_bus.index).tolist()
    tips = designations(net, "bus", label_by_bus.index)
    return [Mark(kind, x, y, label, tip) for (x, y), label, tip in zip(points, label_by_bus, tips)]


def fixed_marks(net: Net, drawing: Drawing) -> list[Mark]:
    """Mark what every map shows: the substations and the critical loads."""
    marks = bus_marks(net, drawing, "substation", net.ext_grid["bus"])
    if has_rows(net, "critical_load") and len(net.critical_load) < _MOST_CRITICAL_SHARE * len(net.load):
        marks += bus_marks(net, drawing, "critical", net.critical_load["bus"])
    return marks
