"""The feeder, with the sites at which a study parks the MERs."""

import numpy as np
from matplotlib.figure import Figure

from pp_mer.common.types import Net
from pp_mer.planning.sites import staged_sites
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.maps import paint
from pp_mer.report.scene import Scene, bus_marks, fixed_marks, kw_labels

_TITLE = "Where the MERs wait"


def _scene(net: Net, drawing: Drawing) -> Scene:
    """Show the feeder in normal operation; after a study, also where the MERs wait and how they get there."""
    line_kinds = np.where(drawing.tie, "open", "normal").tolist()
    marks = fixed_marks(net, drawing)
    routes = []
    sites = staged_sites(net)
    if len(sites):
        marks += bus_marks(net, drawing, "mer", sites["bus"], kw_labels(sites["p_mw"]))
        if drawing.roads:
            routes = drawing.routes(net, sites.rename(columns={"depot": "from_bus", "bus": "to_bus"}))
    return Scene(line_kinds, routes, marks)


def captioned_scenes(net: Net, drawing: Drawing) -> list[tuple[str, Scene]]:
    """Return the one state that a study has."""
    return [(_TITLE if len(staged_sites(net)) else "The feeder", _scene(net, drawing))]


def feeder(net: Net) -> Figure:
    """Draw the feeder, with the recommended sites if there are any."""
    drawing = draw(net)
    ((title, scene),) = captioned_scenes(net, drawing)
    return paint(title, drawing, scene)
