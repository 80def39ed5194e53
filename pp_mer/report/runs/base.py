"""What a kind of run tells the page, ``plot`` and ``--out`` about itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from matplotlib.figure import Figure

from pp_mer.common.types import Net
from pp_mer.report.drawing import Drawing
from pp_mer.report.scene import Scene
from pp_mer.report.words import Account


@dataclass(frozen=True)
class RunReport:
    """How the results of one kind of run are shown. Each function reads them from the net."""

    account: Callable[[Net], Account]
    figures: Mapping[str, Callable[[Net], Figure]]  # all that ``plot`` offers, by name
    chart_names: Callable[[Net], list[str]]  # the figures that the page and --out get, in order
    captioned_scenes: Callable[[Net, Drawing], list[tuple[str, Scene]]]  # the page's map, one for each slider step
    draw_map: Callable[[Net], Figure]  # the map that --out gets
    map_file: str  # its name, without ".png"
    table_prefixes: tuple[str, ...]  # of the result tables that --out gets

    def draw_charts(self, net: Net) -> dict[str, Figure]:
        """Draw the charts that have something to show, by name."""
        return {name: self.figures[name](net) for name in self.chart_names(net)}
