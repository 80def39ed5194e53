"""The feeder as a figure."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from pp_mer.common.types import Net
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.scene import LINES, MARKS, Scene, investment_scenes, restoration_scenes, study_scene, worst_scenario
from pp_mer.report.style import INK, canvas, legend, literal
from pp_mer.restoration.snapshot import checked_period
from pp_mer.tables.access import has_rows, stored_summary


def _paint(title: str, drawing: Drawing, scene: Scene) -> Figure:
    width, height = np.maximum(np.ptp(drawing.bus.to_numpy(), axis=0), 1e-9)
    figure, axes = canvas(title, size=(9.0, float(np.clip(8.5 * height / width, 2.8, 8.0)) + 1.2))
    weight, kinds = (
        float(np.clip(14 / len(drawing.lines) ** 0.4, 0.4, 2.2)) if drawing.lines else 1.0,
        np.array(scene.lines),
    )
    axes.add_collection(
        LineCollection(drawing.roads, colors="#E4E0D8", linewidths=1.0, label="Road" if drawing.roads else ""),
        autolim=False,
    )
    axes.add_collection(LineCollection(drawing.links, colors=INK, linewidths=0.6))
    for kind, (label, colour, dashed) in LINES.items():
        if paths := scene.routes if kind == "route" else [drawing.lines[i] for i in np.flatnonzero(kinds == kind)]:
            look = (
                {"linewidths": 4, "alpha": 0.45}
                if kind == "route"
                else {"linewidths": max(weight, 2.0 * (kind == "damaged"))}
            )
            axes.add_collection(
                LineCollection(paths, colors=colour, linestyles=":" if dashed else "-", label=label, **look)
            )
    for kind, (label, colour, marker) in MARKS.items():
        if marks := [mark for mark in scene.marks if mark.kind == kind]:
            size = {"critical": 10 * weight, "station": 30}.get(kind, 110)
            axes.scatter(
                [m.x for m in marks],
                [m.y for m in marks],
                size,
                colour,
                marker=marker,
                edgecolors="white",
                linewidths=0.7,
                label=label,
                zorder=3,
            )
    for i, mark in enumerate(sorted((mark for mark in scene.marks if mark.label), key=lambda mark: mark.x)):
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
        axes.annotate(
            literal(mark.label),
            (mark.x, mark.y),
            (0, -16 if i % 2 else 9),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            bbox=box,
        )
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.07)
    axes.autoscale_view()
    if drawing.placed:
        axes.set(xlabel="km east", ylabel="km north")
    else:
        axes.set_axis_off()
    legend(figure, 5)
    return figure


def feeder(net: Net) -> Figure:
    """Draw the feeder, with the recommended sites if there are any."""
    drawing = draw(net)
    return _paint(
        "Where the MERs wait" if has_rows(net, "res_prepositioning") else "The feeder",
        drawing,
        study_scene(net, drawing),
    )


def period(net: Net, number: int) -> Figure:
    """Draw the feeder in one period of the restoration."""
    number = checked_period(net, number)
    drawing, row = draw(net), net.res_restoration.loc[number]
    title = f"Period {number}, from {row['start_h']:g} h: {row['served_percent']:.0f} % served"
    return _paint(title, drawing, restoration_scenes(net, drawing, [number])[0])


def investment(net: Net) -> Figure:
    """Draw what is bought, at the end of the fault in which the schedule wins back most."""
    stored_summary(net, "investment")
    drawing, scenario = draw(net), worst_scenario(net)
    return _paint(
        f"The investment at work in fault scenario {scenario}", drawing, investment_scenes(net, drawing, scenario)[-1]
    )
