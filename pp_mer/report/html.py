"""Self-contained HTML pages: the report of a run, and a switching order for the printer."""

import base64
import io
import re
from html import escape
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pp_mer
from pp_mer.common.arguments import choice, listing
from pp_mer.common.files import atomic
from pp_mer.common.types import Array, Net, PathLike
from pp_mer.errors import InputError
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.runs import RUNS
from pp_mer.report.runs.base import RunReport
from pp_mer.report.runs.order.sheet import sheet_contents
from pp_mer.report.scene import FLOODED_ROAD, MARK_STYLES, Mark, Scene, place_labels, water_shades
from pp_mer.report.words import LONGEST_FIGURE
from pp_mer.tables.access import call_of_run, check_format, designations, has_rows

# In the SVG's own units.
_WIDTH = 1000
_MOST_HEIGHT = 640
_MARGIN = 45
_LONGEST_SCALE_BAR = 250

_CHART_DPI = 110
# What stays on one line: a name's last word, or a word and its number; the index; and the mark of an assumed price.
_INDEXED = re.compile(r"(?<!\S)(\S+(?: [\d.]+)?) (\[\d+\])( \*)?")


class _Viewport:
    """Fits a drawing into the page's SVG, whose y runs downward."""

    def __init__(self, drawing: Drawing, scenes: list[Scene]) -> None:
        routes = [route for scene in scenes for route in scene.routes]
        points = np.vstack([drawing.bus.to_numpy(), *drawing.lines, *routes])
        width, height = np.maximum(np.ptp(points, axis=0), 1e-9)
        self._corner = points.min(axis=0)
        self._top_centre = (width / 2, height)  # from the corner
        self.scale = float(min((_WIDTH - 2 * _MARGIN) / width, _MOST_HEIGHT / height))
        self.size = (_WIDTH, round(height * self.scale + 2 * _MARGIN))

    def project(self, xy: Array) -> Array:
        """Return the SVG coordinates of points, rounded to keep the page small."""
        from_top_centre = xy - self._corner - self._top_centre
        return np.round(from_top_centre * (self.scale, -self.scale) + (_WIDTH / 2, _MARGIN), 1)

    def path(self, polylines: list[Array]) -> str:
        """Write polylines as the data of one SVG path."""
        parts = []
        for polyline in polylines:
            points = [f"{x:g} {y:g}" for x, y in self.project(polyline)]
            parts.append("M" + "L".join(points))
        return "".join(parts)

    def scale_bar(self) -> tuple[float, int]:
        """Return the longest power of ten in km that fits, and its length in the SVG."""
        length_km = float(10 ** np.floor(np.log10(_LONGEST_SCALE_BAR / self.scale)))
        return length_km, round(length_km * self.scale)


def _line_digits(scenes: list[Scene], line_kinds: list[str]) -> tuple[list[int], list[str]]:
    """Group the lines that look alike in every scene. Return each line's group, and by scene a digit for each group.

    A net switches by sections, so hundreds of scenes of thousands of lines stay small.
    """
    digit_of_kind = {kind: np.base_repr(number, 36) for number, kind in enumerate(line_kinds)}
    groups: dict[tuple[str, ...], int] = {}
    group_of_line = [groups.setdefault(kinds, len(groups)) for kinds in zip(*(scene.line_kinds for scene in scenes))]
    return group_of_line, ["".join(digit_of_kind[kinds[number]] for kinds in groups) for number in range(len(scenes))]


def _script_data(
    captioned: list[tuple[str, Scene]], drawing: Drawing, viewport: _Viewport, line_kinds: list[str]
) -> dict[str, Any]:
    """Pack the scenes for the page's script. Each mark is written once, and a frame lists its own by number."""
    group_of_line, digits = _line_digits([scene for _, scene in captioned], line_kinds)
    number_of_mark: dict[Mark, int] = {}
    frames = []
    for (caption, scene), lines in zip(captioned, digits):
        labels = [
            (*viewport.project(np.array([label.x, label.y])).tolist(), label.text, label.above)
            for label in place_labels(scene.marks, drawing)
        ]
        marks = [number_of_mark.setdefault(mark, len(number_of_mark)) for mark in scene.marks]
        routes = viewport.path(scene.routes)
        frames.append({"caption": caption, "lines": lines, "routes": routes, "marks": marks, "labels": labels})
    points = []
    for mark in number_of_mark:
        tip = mark.tip if mark.label in ("", mark.tip) else f"{mark.tip} ({mark.label})"
        points.append((mark.kind, *viewport.project(np.array([mark.x, mark.y])).tolist(), tip))
    return {"frames": frames, "groups": group_of_line, "points": points, "kinds": line_kinds, "marks": MARK_STYLES}


def _kinds_shown(scenes: list[Scene]) -> set[str]:
    """Return the kinds of line and mark that the legend must explain."""
    kinds: set[str] = set()
    for scene in scenes:
        kinds.update(scene.line_kinds)
        kinds.update(mark.kind for mark in scene.marks)
        if scene.routes:
            kinds.add("route")
    return kinds


def _map(net: Net, report: RunReport) -> dict[str, Any]:
    """Return all that the template needs for the map."""
    drawing = draw(net)
    captioned = report.captioned_scenes(net, drawing)
    scenes = [scene for _, scene in captioned]
    viewport = _Viewport(drawing, scenes)
    line_styles = {kind: style for scene in scenes for kind, style in scene.line_styles.items()}
    line_paths = [viewport.path([line]) for line in drawing.lines]
    line_width = np.clip(22 / max(len(drawing.lines), 1) ** 0.4, 0.7, 3.5)  # the more lines, the thinner
    shown = _kinds_shown(scenes)
    return {
        "size": viewport.size,
        "roads": viewport.path(drawing.roads),
        "water": [(label, colour, viewport.path(rings)) for label, colour, rings in water_shades(drawing)],
        "flooded_roads": viewport.path(drawing.flooded_roads),
        "flooded_road": FLOODED_ROAD,
        "links": viewport.path(drawing.links),
        "lines": list(zip(line_paths, designations(net, "line", net.line.index))),
        "weight": round(float(line_width), 1),
        "line_kinds": {kind: style for kind, style in line_styles.items() if kind in shown},
        "mark_kinds": {kind: style for kind, style in MARK_STYLES.items() if kind in shown},
        "scale_bar": viewport.scale_bar() if drawing.placed else None,
        "data": _script_data(captioned, drawing, viewport, list(line_styles)),
    }


def _picture(figure: Figure) -> tuple[str, str]:
    """Return a figure's title, and its PNG in base 64."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_CHART_DPI)
    return figure.get_suptitle(), base64.b64encode(buffer.getvalue()).decode()


def _only_run(net: Net) -> str:
    """Return the one run whose results the net holds."""
    done = [run for run in RUNS if has_rows(net, f"res_{run}_summary")]
    if len(done) > 1:  # a calibration only prepares the net for the other run
        done = [run for run in done if run != "calibration"]
    if len(done) == 1:
        return done[0]
    if done:
        way_out = f"those of {listing(done)}. Say which with `run`"
    else:
        *others, last = map(call_of_run, RUNS)
        way_out = f"none. Call {', '.join(others)} or {last}"
    raise InputError(f"A report needs the results of one run, and the net has {way_out}.")


def _marked(text: Any) -> str:
    """Escape a text, and set each element's index apart, so that nobody reads it as part of the name."""
    return _INDEXED.sub(r'<span class="whole">\1 <small>\2</small>\3</span>', escape(str(text)))


def _figure_columns(table: pd.DataFrame) -> list[bool]:
    """Tell for each column whether its cells are short enough to stay on one line."""
    return [all(len(str(cell)) <= LONGEST_FIGURE for cell in cells) for _, cells in table.items()]


def _write_page(template: str, path: PathLike, **contents: Any) -> None:
    # Names come from the user's files, so all that enters the page is escaped.
    templates = jinja2.Environment(loader=jinja2.PackageLoader("pp_mer.report"), autoescape=True)
    templates.filters |= {"marked": _marked, "figure_columns": _figure_columns}
    page = templates.get_template(template).render(**contents, version=pp_mer.__version__)
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def write_report(net: Net, path: PathLike, run: str | None = None) -> None:
    """Write one HTML page that opens with no network: the recommendation, a map, the AC verdict and the assumptions.

    Parameters
    ----------
    net : pandapowerNet
        A net with the results of a run. It is not changed.
    path : str or path
        The file to write. An earlier file is replaced only once the new one is whole.
    run : {"study", "order", "restoration", "plan", "investment", "recovery", "calibration"}, optional
        The run to report. It is needed only if the net holds the results of several.

    Raises
    ------
    InputError
        If the net lacks the run's results, or holds several runs and ``run`` names none.
    """
    check_format(net)
    if not run:
        run = _only_run(net)
    report = RUNS[choice("run", run, RUNS)]
    _write_page(
        "report.html",
        path,
        account=report.account(net),
        name=net.name,
        pictures=[_picture(figure) for figure in report.draw_charts(net).values()],
        map=_map(net, report),
    )


def write_order_sheet(net: Net, path: PathLike) -> None:
    """Write the net's switching order as an HTML page to print, sign and tick off.

    It has all steps for the control room, the islands' breaker ranges and earthing, and pages of their own for each
    crew and each MER. Times go by the clock if :func:`run_switching_order` was given a ``start``.

    Parameters
    ----------
    net : pandapowerNet
        A net with the results of :func:`run_switching_order`. It is not changed.
    path : str or path
        The file to write. An earlier file is replaced only once the new one is whole.

    Raises
    ------
    InputError
        If the net has no switching order.
    """
    check_format(net)
    _write_page("order_sheet.html", path, name=net.name, **sheet_contents(net))
