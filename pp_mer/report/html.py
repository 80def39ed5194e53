"""One self-contained HTML page for a run."""

import base64
import io
from typing import Any

import jinja2
import numpy as np

import pp_mer
from pp_mer.common.arguments import choice, listing
from pp_mer.common.files import atomic
from pp_mer.common.types import Array, Net, PathLike
from pp_mer.common.units import power
from pp_mer.errors import InputError
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.figures import FIGURES, charts_of
from pp_mer.report.scene import LINES, MARKS, Scene, investment_scenes, restoration_scenes, study_scene, worst_scenario
from pp_mer.report.words import ACCOUNTS
from pp_mer.tables.access import check_format, has_rows, names

_WIDTH, _MARGIN = 1000, 45


def _scenes(net: Net, run: str, drawing: Drawing) -> tuple[list[Scene], list[str]]:
    if run == "study":
        return [study_scene(net, drawing)], ["Where the MERs wait"]
    if run == "restoration":
        rows = net.res_restoration
        captions = [
            f"Period {r.Index}, from {r.start_h:g} h: {r.served_percent:.0f} % served, {'holds' if r.ac_ok else 'fails'} in AC"
            for r in rows.itertuples()
        ]
        return restoration_scenes(net, drawing, rows.index.tolist()), captions
    scenario = worst_scenario(net)
    rows = net.res_investment_period.query("not fresh and scenario == @scenario")
    captions = [
        f"Fault scenario {scenario}, period {r.period}, from {r.start_h:g} h: {power(r.served_mw)} served"
        for r in rows.itertuples()
    ]
    return investment_scenes(net, drawing, scenario), captions


def _map(net: Net, run: str) -> dict[str, Any]:
    """Lay the map out in the page's own units, with y downward."""
    drawing = draw(net)
    scenes, captions = _scenes(net, run, drawing)
    points = np.vstack([drawing.bus.to_numpy(), *drawing.lines, *(route for scene in scenes for route in scene.routes)])
    low, span = points.min(axis=0), np.maximum(np.ptp(points, axis=0), 1e-9)
    scale = float(min((_WIDTH - 2 * _MARGIN) / span[0], 640 / span[1]))

    def moved(xy: Array) -> Array:
        return np.round((xy - low - (span[0] / 2, span[1])) * (scale, -scale) + (_WIDTH / 2, _MARGIN), 1)

    def path(courses: list[Array]) -> str:
        return "".join("M" + "L".join(f"{x:g} {y:g}" for x, y in moved(course)) for course in courses)

    kinds = list(LINES)
    frames = [
        {
            "caption": caption,
            "lines": "".join(str(kinds.index(kind)) for kind in scene.lines),
            "routes": path(scene.routes),
            "marks": [(m.kind, *moved(np.array([m.x, m.y])).tolist(), m.label, m.tip) for m in scene.marks],
        }
        for scene, caption in zip(scenes, captions)
    ]
    shown = {kind for s in scenes for kind in (*s.lines, *(m.kind for m in s.marks), *["route"] * bool(s.routes))}
    bar_km = float(10 ** np.floor(np.log10(250 / scale)))
    return {
        "size": (_WIDTH, round(span[1] * scale + 2 * _MARGIN)),
        "roads": path(drawing.roads),
        "links": path(drawing.links),
        "lines": list(zip((path([course]) for course in drawing.lines), names(net, "line", net.line.index))),
        "weight": round(float(np.clip(22 / max(len(drawing.lines), 1) ** 0.4, 0.7, 3.5)), 1),
        "line_kinds": {kind: look for kind, look in LINES.items() if kind in shown},
        "mark_kinds": {kind: look for kind, look in MARKS.items() if kind in shown},
        "scale_bar": (bar_km, round(bar_km * scale)) if drawing.placed else None,
        "data": {"frames": frames, "kinds": kinds, "marks": MARKS},
    }


def _picture(net: Net, name: str) -> tuple[str, str]:
    buffer, figure = io.BytesIO(), FIGURES[name](net)
    figure.savefig(buffer, format="png", dpi=110)
    return figure.get_suptitle(), base64.b64encode(buffer.getvalue()).decode()


def write_report(net: Net, path: PathLike, run: str | None = None) -> None:
    """Write one HTML page that opens with no network: the recommendation, a map, the AC verdict and the assumptions.

    ``run`` is ``"study"``, ``"restoration"`` or ``"investment"``. It is needed only if the net holds several of these.
    """
    check_format(net)
    done = [name for name in ACCOUNTS if has_rows(net, f"res_{name}_summary")]
    if run is None and len(done) != 1:
        way_out = (
            f"those of {listing(done)}. Say which with `run`"
            if done
            else "none. Call run_study, run_restoration or run_investment"
        )
        raise InputError(f"A report needs the results of one run, and the net has {way_out}.")
    run = choice("run", run or done[0], ACCOUNTS)
    account, templates = (
        ACCOUNTS[run](net),
        jinja2.Environment(loader=jinja2.PackageLoader("pp_mer.report"), autoescape=True),
    )
    pictures = [_picture(net, name) for name in charts_of(net, run)]
    page = templates.get_template("report.html").render(
        account=account, name=net.name, map=_map(net, run), pictures=pictures, version=pp_mer.__version__
    )
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
