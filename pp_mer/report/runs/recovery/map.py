"""The expected hours without power, on the map."""

import numpy as np
from matplotlib.figure import Figure

from pp_mer.common.types import Array, Net
from pp_mer.feeder.graph import nearest_value_by_edge
from pp_mer.feeder.view import read_topology
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.maps import paint
from pp_mer.report.scene import LINE_STYLES, LineStyle, Scene, bus_marks, fixed_marks
from pp_mer.tables.access import stored_summary

_MAP_TITLE = "Expected hours without power"
_DARKER = ("#F2C94C", "#F29A38", "#E0592A", "#B01E3C", "#4F0A45")  # lightness falls, so any colour vision can rank them
_ROUND_STEPS = np.array([1, 2, 3, 4, 5, 6, 8, 10])


def _hours_by_line(net: Net, column: str) -> Array:
    """Give each line the hours of its worse end. A bus with no demand takes those of the nearest that has some."""
    active, branches, _ = read_topology(net)
    results = net.res_recovery_bus
    with_demand = net.bus.index.get_indexer(results["bus"])
    hours = nearest_value_by_edge(len(active), branches.ends, branches.closed, with_demand, results[column].to_numpy())
    return np.nan_to_num(hours[: len(net.line)])


def _class_width_h(net: Net) -> float:
    """Return a round number of hours, so that the classes span the map without MERs."""
    width_h = max(net.res_recovery_bus["dark_without_mers_h"].max() / len(_DARKER), 0.01)
    round_h = _ROUND_STEPS * 10 ** np.floor(np.log10(width_h))
    return float(round_h[np.searchsorted(round_h, width_h * (1 - 1e-9))])


def _scene(net: Net, drawing: Drawing, column: str) -> Scene:
    width_h = _class_width_h(net)
    styles = {"open": LINE_STYLES["open"]}
    for rank, colour in enumerate(_DARKER):
        styles[f"dark{rank}"] = LineStyle(f"{rank * width_h:g} to {(rank + 1) * width_h:g} h", colour)
    ranks = np.minimum(_hours_by_line(net, column) // width_h, len(_DARKER) - 1).astype(int)
    kinds = ["open" if is_tie else f"dark{rank}" for is_tie, rank in zip(drawing.tie, ranks)]
    marks = fixed_marks(net, drawing)
    if column == "dark_h" and len(net.res_recovery_mer):
        marks += bus_marks(net, drawing, "mer", net.res_recovery_mer["bus"])
    return Scene(kinds, [], marks, styles)


def captioned_scenes(net: Net, drawing: Drawing) -> list[tuple[str, Scene]]:
    """Return the map with the fleet, if there is one, and then that without."""
    scenes = [(f"{_MAP_TITLE}, without MERs", _scene(net, drawing, "dark_without_mers_h"))]
    if stored_summary(net, "recovery").mers:
        scenes.insert(0, (f"{_MAP_TITLE}, with the fleet", _scene(net, drawing, "dark_h")))
    return scenes


def dark_hours(net: Net) -> Figure:
    """Draw the expected hours without power on the map."""
    stored_summary(net, "recovery")  # raises if there are no results
    drawing = draw(net)
    title, scene = captioned_scenes(net, drawing)[0]
    return paint(title, drawing, scene)
