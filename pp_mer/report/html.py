"""One self-contained HTML page for a run."""

import base64
import io
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

import pp_mer
from pp_mer.common.arguments import choice, listing
from pp_mer.common.files import atomic
from pp_mer.common.types import Array, Net, PathLike
from pp_mer.errors import InputError
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.runs import RUNS
from pp_mer.report.runs.base import RunReport
from pp_mer.report.scene import FLOODED_ROAD, MARK_STYLES, Scene, place_labels, water_shades
from pp_mer.tables.access import call_of_run, check_format, has_rows, names

# In the SVG's own units.
_WIDTH = 1000
_MOST_HEIGHT = 640
_MARGIN = 45
_LONGEST_SCALE_BAR = 250

_CHART_DPI = 110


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


def _frame(caption: str, scene: Scene, drawing: Drawing, viewport: _Viewport, line_kinds: list[str]) -> dict[str, Any]:
    """Pack a scene for the page's script."""
    digit_of_kind = {kind: np.base_repr(number, 36) for number, kind in enumerate(line_kinds)}
    marks = []
    for mark in scene.marks:
        x, y = viewport.project(np.array([mark.x, mark.y])).tolist()
        tip = mark.tip if mark.label in ("", mark.tip) else f"{mark.tip} ({mark.label})"
        marks.append((mark.kind, x, y, tip))
    labels = []
    for label in place_labels(scene.marks, drawing):
        x, y = viewport.project(np.array([label.x, label.y])).tolist()
        labels.append((x, y, label.text, label.above))
    return {
        "caption": caption,
        "lines": "".join(digit_of_kind[kind] for kind in scene.line_kinds),  # one digit a line keeps large nets small
        "routes": viewport.path(scene.routes),
        "marks": marks,
        "labels": labels,
    }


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
    frames = [_frame(caption, scene, drawing, viewport, list(line_styles)) for caption, scene in captioned]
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
        "lines": list(zip(line_paths, names(net, "line", net.line.index))),
        "weight": round(float(line_width), 1),
        "line_kinds": {kind: style for kind, style in line_styles.items() if kind in shown},
        "mark_kinds": {kind: style for kind, style in MARK_STYLES.items() if kind in shown},
        "scale_bar": viewport.scale_bar() if drawing.placed else None,
        "data": {"frames": frames, "kinds": list(line_styles), "marks": MARK_STYLES},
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


def write_report(net: Net, path: PathLike, run: str | None = None) -> None:
    """Write one HTML page that opens with no network: the recommendation, a map, the AC verdict and the assumptions.

    Parameters
    ----------
    net : pandapowerNet
        A net with the results of a run. It is not changed.
    path : str or path
        The file to write. An earlier file is replaced only once the new one is whole.
    run : {"study", "restoration", "plan", "investment", "recovery", "calibration"}, optional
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
    # Names come from the user's files, so all that enters the page is escaped.
    templates = jinja2.Environment(loader=jinja2.PackageLoader("pp_mer.report"), autoescape=True)
    page = templates.get_template("report.html").render(
        account=report.account(net),
        name=net.name,
        pictures=[_picture(figure) for figure in report.draw_charts(net).values()],
        map=_map(net, report),
        version=pp_mer.__version__,
    )
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
