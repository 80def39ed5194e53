"""A planning study's charts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from pp_mer.common.types import Array, Net
from pp_mer.common.units import power
from pp_mer.errors import InputError
from pp_mer.hazard.fragility import Curves
from pp_mer.report.runs.study.words import money
from pp_mer.report.style import BLUE, GREEN, INK, ORANGE, RED, canvas, legend
from pp_mer.report.words import so_many
from pp_mer.tables.access import has_rows, stored_summary

_MOST_CURVES = 25  # more would fill the chart
_MOST_LABELLED_CELLS = 400  # beyond this, the numbers overlap
_METHOD_NAMES = {"catalogue": "From the\ncatalogue", "published": "Published\nmethod", "owned": "Your\nfleet"}


def frontier(net: Net) -> Figure:
    """Draw what each added unit leaves cut off, and what the fleet then gains."""
    stored_summary(net, "fleet_sizing")  # raises if there are no results
    rows = net.res_fleet_sizing
    units = rows["n_units"]
    weighted = "" if np.allclose(rows["curtailed_mw"], rows["delivered_elc_mw"]) else "weighted "

    figure, (left, right) = canvas("What each added unit brings", columns=2, size=(9, 4.4))
    left.fill_between(
        units, 1000 * rows["ci_low_mw"], 1000 * rows["ci_high_mw"], color=RED, alpha=0.2, label="95 % interval"
    )
    left.plot(units, 1000 * rows["delivered_elc_mw"], "o-", color=RED, label="Cut off")
    left.set(ylabel=f"Critical load cut off in a storm ({weighted}kW)", ylim=(0, None))
    right.plot(units, rows["annual_benefit"], "o-", color=GREEN, markersize=4, label="Benefit")
    right.plot(units, rows["annual_cost"], "o-", color=ORANGE, markersize=4, label="Cost")
    right.plot(units, rows["annual_net_benefit"], "o-", color=BLUE, linewidth=2.5, label="Gain")
    right.set(ylabel="Money a year")
    right.yaxis.set_major_formatter(EngFormatter())
    for axes in (left, right):
        axes.set_xlabel("Number of units")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure, columns=5)
    return figure


def methods(net: Net) -> Figure:
    """Set the methods' fleets side by side, each as the delivered model values it."""
    if not has_rows(net, "res_study_comparison"):
        raise InputError("The net has no comparison of methods. Call run_study first.")
    rows = net.res_study_comparison
    labels = [
        f"{_METHOD_NAMES[row.method]}\n{so_many(row.n_mers, 'unit')}\n{power(row.total_p_mw)}"
        for row in rows.itertuples()
    ]
    panels = {
        "Cut off in a storm (kW)": 1000 * rows["curtailed_mw"],
        "Cost a year": rows["annual_cost"],
        "Gain a year": rows["annual_net_benefit"],
    }
    recommended = rows["method"] == stored_summary(net, "study").method

    figure, all_axes = canvas("Both fleets as delivered; the recommended one in blue", columns=3, size=(9, 4.4))
    for axes, (title, heights) in zip(all_axes, panels.items()):
        bars = axes.bar(labels, heights, color=np.where(recommended, BLUE, "0.7"))
        axes.bar_label(bars, [money(height) for height in heights])
        axes.axhline(0, color=INK, linewidth=0.8)
        axes.set(title=title, yticks=[])
        axes.margins(y=0.12)
    return figure


def fragility(net: Net) -> Figure:
    """Draw the fragility curves; of many, a spread from the weakest to the strongest."""
    curves = Curves(net)
    speeds = np.linspace(0, 90, 361)
    speed_by_element = np.repeat(speeds[:, None], len(curves.rows), axis=1)
    distinct = np.unique(curves.probability(speed_by_element), axis=1)  # (speeds, curves)
    strongest_first = np.argsort(distinct.sum(axis=0))
    evenly_spread = np.unique(np.linspace(0, distinct.shape[1] - 1, _MOST_CURVES).astype(int))
    shown = strongest_first[evenly_spread]

    figure, axes = canvas("Fragility")
    axes.plot(speeds, distinct[:, shown], color=BLUE, linewidth=2 if len(shown) < 4 else 0.8)
    if has_rows(net, "res_study_hazard"):
        hazard = net.res_study_hazard.dropna(subset="wind_m_per_s").drop_duplicates(["wind_m_per_s", "probability"])
        axes.scatter(hazard["wind_m_per_s"], hazard["probability"], s=40, c=RED, label="The storm studied", zorder=3)
    axes.set(xlabel="Wind speed (m/s)", ylabel="Failure probability", ylim=(0, 1.03))
    legend(figure)
    return figure


def _label_cells(axes: Axes, elc_kw: Array) -> None:
    largest_kw = elc_kw.max()
    for (row, column), kw in np.ndenumerate(elc_kw):
        text = f"{kw:,.0f}" if largest_kw >= 100 else f"{kw:.1f}"
        colour = "white" if kw > 0.6 * largest_kw else INK  # white on the dark cells
        axes.text(column, row, text, ha="center", va="center", fontsize=8, color=colour)


def _outline_cell(axes: Axes, row: int, column: int) -> None:
    half_side = 0.48
    x = column + half_side * np.array([-1, 1, 1, -1, -1])
    y = row + half_side * np.array([-1, -1, 1, 1, -1])
    axes.plot(x, y, color=RED, linewidth=2, label="The published method's choice")


def elc_matrix(net: Net) -> Figure:
    """Draw the least expected load curtailment (ELC) by size and number."""
    summary = stored_summary(net, "sizing")
    elc_kw = 1000 * net.res_sizing.pivot(index="total_p_mw", columns="n_mers", values="elc_mw")

    figure, axes = canvas("Published method: least curtailment by connectivity (weighted kW)", size=(8, 6))
    axes.imshow(elc_kw, cmap="Blues", origin="lower", aspect="auto", vmin=0)
    if elc_kw.size <= _MOST_LABELLED_CELLS:
        _label_cells(axes, elc_kw.to_numpy())
    nearest_size = int(np.argmin(np.abs(elc_kw.index - summary.total_p_mw)))
    _outline_cell(axes, nearest_size, elc_kw.columns.get_loc(summary.n_mers))
    axes.set_xticks(range(len(elc_kw.columns)), elc_kw.columns)
    axes.set_yticks(range(len(elc_kw.index)), [f"{size:g}" for size in elc_kw.index])
    axes.set(xlabel="Number of MERs", ylabel="Total size (MW)")
    legend(figure)
    return figure


def cost_curve(net: Net) -> Figure:
    """Draw the costs against the total size."""
    summary = stored_summary(net, "sizing")
    costs = net.res_sizing_cost
    size_mw = costs["total_p_mw"]

    figure, axes = canvas(f"Published method: cost of one storm with {so_many(summary.n_mers, 'MER')}")
    axes.plot(size_mw, costs["outage_cost"], color=ORANGE, label="Lost load", linewidth=1.5)
    axes.plot(size_mw, costs["mer_cost"], color=GREEN, label="MERs", linewidth=1.5)
    axes.plot(size_mw, costs["total_cost"], color=BLUE, label="Total", linewidth=2.5)
    axes.scatter(summary.total_p_mw, summary.total_cost, s=70, c=RED, label="Cheapest size", zorder=3)
    axes.scatter(
        summary.technical_p_mw, summary.technical_cost, s=50, c=INK, marker="x", label="Technical criterion", zorder=4
    )
    axes.set(xlabel="Total size (MW)", ylabel="Cost", ylim=(0, None))
    axes.yaxis.set_major_formatter(EngFormatter())
    legend(figure, columns=5)
    return figure


def sensitivities(net: Net) -> Figure:
    """Draw the cheapest size and its cost against the outage's duration and the value of lost load."""
    stored_summary(net, "sizing")  # raises if there are no results
    results = net.res_sizing_sensitivity
    labels = {"outage_h": "Outage duration (h)", "voll_per_mwh": "Value of lost load per MWh"}

    figure, (size_axes, cost_axes) = canvas(
        "Published method: sensitivity of the cheapest size", rows=2, columns=2, sharex="col", sharey="row", size=(8, 5)
    )
    for column, (varied, label) in enumerate(labels.items()):
        rows = results[results["varied"] == varied]
        size_axes[column].plot(rows[varied], rows["total_p_mw"], "o-", color=BLUE, markersize=4)
        cost_axes[column].plot(rows[varied], rows["total_cost"], "o-", color=ORANGE, markersize=4)
        cost_axes[column].set_xlabel(label)
    top_mw = 1.1 * results["total_p_mw"].max() or 1  # the axis needs a height even if every size is 0
    size_axes[0].set(ylabel="Total size (MW)", ylim=(0, top_mw))
    cost_axes[0].set(ylabel="Total cost", ylim=(0, None))
    cost_axes[0].yaxis.set_major_formatter(EngFormatter())
    return figure
