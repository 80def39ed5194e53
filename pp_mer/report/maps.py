"""A scene as a Matplotlib figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from pp_mer.report.drawing import Drawing
from pp_mer.report.scene import FLOODED_ROAD, MARK_STYLES, Scene, place_labels, water_shades
from pp_mer.report.style import INK, canvas, legend, literal

_ROAD_COLOUR = "#E4E0D8"
_LEAST_DAMAGE_WIDTH = 2.0  # in points: damage must stand out even among thin lines


def _figure_size(drawing: Drawing) -> tuple[float, float]:
    """Return the inches of a figure whose height follows the net's shape."""
    width, height = np.maximum(np.ptp(drawing.bus.to_numpy(), axis=0), 1e-9)
    map_height = float(np.clip(8.5 * height / width, 2.8, 8.0))
    title_and_legend = 1.2
    return 9.0, map_height + title_and_legend


def _line_width(drawing: Drawing) -> float:
    """Return a width in points: the more lines, the thinner."""
    if not drawing.lines:
        return 1.0
    return float(np.clip(14 / len(drawing.lines) ** 0.4, 0.4, 2.2))


def _paint_water(axes: Axes, drawing: Drawing) -> None:
    for label, colour, rings in water_shades(drawing):
        outline = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
        # Added as a plain artist, it leaves the view to the net.
        axes.add_artist(PathPatch(outline, facecolor=colour, linewidth=0, label=label, zorder=0))


def _paint_background(axes: Axes, drawing: Drawing) -> None:
    _paint_water(axes, drawing)
    roads = LineCollection(drawing.roads, colors=_ROAD_COLOUR, linewidths=1.0, label="Road" if drawing.roads else "")
    axes.add_collection(roads, autolim=False)  # the net sets the view; roads run on beyond it
    if drawing.flooded_roads:
        flooded = LineCollection(
            drawing.flooded_roads,
            colors=FLOODED_ROAD.colour,
            linewidths=_line_width(drawing) + 2,  # wider than a line that runs beside it
            alpha=0.4,
            label=FLOODED_ROAD.legend,
        )
        axes.add_collection(flooded, autolim=False)
    axes.add_collection(LineCollection(drawing.links, colors=INK, linewidths=0.6))


def _paint_lines(axes: Axes, drawing: Drawing, scene: Scene) -> None:
    for kind, style in scene.line_styles.items():
        paths = [path for path, its_kind in zip(drawing.lines, scene.line_kinds) if its_kind == kind]
        width = _line_width(drawing)
        alpha = None
        if kind == "damaged":
            width = max(width, _LEAST_DAMAGE_WIDTH)
        elif kind == "route":  # a broad band through which the lines show
            paths = scene.routes
            width = 4
            alpha = 0.45
        if paths:
            dashes = ":" if style.dashed else "-"
            lines = LineCollection(
                paths, colors=style.colour, linestyles=dashes, linewidths=width, alpha=alpha, label=style.legend
            )
            axes.add_collection(lines)


def _paint_marks(axes: Axes, drawing: Drawing, scene: Scene) -> None:
    small_sizes = {
        "critical": 10 * _line_width(drawing),
        "station": 30,
        "opened": 30,
        "closed": 30,
    }  # of these there can be many
    for kind, style in MARK_STYLES.items():
        marks = [mark for mark in scene.marks if mark.kind == kind]
        if marks:
            axes.scatter(
                [mark.x for mark in marks],
                [mark.y for mark in marks],
                s=small_sizes.get(kind, 110),
                c=style.colour,
                marker=style.marker,
                edgecolors="white",
                linewidths=0.7,
                label=style.legend,
                zorder=3,
            )


def _paint_labels(axes: Axes, drawing: Drawing, scene: Scene) -> None:
    for label in place_labels(scene.marks, drawing):
        axes.annotate(
            literal(label.text),
            xy=(label.x, label.y),
            xytext=(0, 9 if label.above else -16),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            bbox={"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8},
        )


def paint(title: str, drawing: Drawing, scene: Scene) -> Figure:
    """Draw one state of the net."""
    figure, axes = canvas(title, size=_figure_size(drawing))
    _paint_background(axes, drawing)
    _paint_lines(axes, drawing, scene)
    _paint_marks(axes, drawing, scene)
    _paint_labels(axes, drawing, scene)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.07)
    axes.autoscale_view()
    if drawing.placed:
        axes.set(xlabel="km east", ylabel="km north")
    else:
        axes.set_axis_off()
    legend(figure, columns=5)
    return figure
