"""What all figures share."""

from typing import Any

from matplotlib.figure import Figure

from pp_mer.report.fonts import AnyScriptFigure

# The colours of Okabe and Ito, which readers with any colour vision can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"

GREY = "#A6A6A6"
INK = "#222222"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)


def canvas(
    title: str, rows: int = 1, columns: int = 1, size: tuple[float, float] = (8.0, 4.5), **options: Any
) -> tuple[Figure, Any]:
    """Make a figure that needs no display and leaves pyplot's state alone."""
    figure = AnyScriptFigure(figsize=size, layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    axes = figure.subplots(rows, columns, **options)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
        each.set_prop_cycle(color=SERIES)
    return figure, axes


def legend(figure: Figure, columns: int = 4) -> None:
    """Put one legend, each entry once, below the axes."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles))
    if entries:
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=min(columns, len(entries)), frameon=False
        )


def literal(text: Any) -> str:
    """Keep Matplotlib from reading a user's name as mathematics, or hiding it from the legend."""
    return str(text).replace("$", r"\$").lstrip("_")
