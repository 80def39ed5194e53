"""Played storms as curves."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.report.style import BLUE, INK, ORANGE, canvas, legend
from pp_mer.tables.access import has_rows, stored_summary

_ALL_BUT_A_FEW = 99.9  # percent of the customers
_NEARLY_ALL = 98.0


def recovery_curve(net: Net) -> Figure:
    """Draw the share of the customers who have power, with the band in which nine storms in ten lie."""
    summary = stored_summary(net, "recovery")
    cases = [(False, "Without MERs", ORANGE)]
    if summary.mers:
        cases.append((True, "With the fleet", BLUE))
    figure, axes = canvas("Recovery after a storm")
    for with_mers, label, colour in cases:
        curve = net.res_recovery_curve[net.res_recovery_curve["with_mers"] == with_mers]
        named = label if summary.storms == 1 else f"{label}: mean"
        axes.plot(curve["time_h"], curve["supplied_percent"], color=colour, linewidth=2, label=named)
        if summary.storms == 1:
            continue
        band = curve["time_h"], curve["low_percent"], curve["high_percent"]
        if summary.mers and not with_mers:  # an outline, since two filled bands would blur
            look: dict[str, Any] = {"facecolor": "none", "edgecolor": colour, "linestyle": ":"}
        else:
            look = {"facecolor": colour, "edgecolor": "none", "alpha": 0.18}
        axes.fill_between(*band, label=f"{label}: 9 storms in 10", **look)
    axes.set(xlabel="Hours after the storm", ylabel="Customers with power (%)")
    axes.margins(x=0, y=0.02)
    # The table goes on until the rarest storms are over, which would squeeze all others against the axis.
    rows = net.res_recovery_curve
    unfinished_h = rows["time_h"][(rows["low_percent"] < _ALL_BUT_A_FEW) | (rows["supplied_percent"] < _NEARLY_ALL)]
    if unfinished_h.any():
        axes.set_xlim(0, min(1.2 * unfinished_h.max(), rows["time_h"].max()))
    legend(figure, columns=2)
    return figure


def observed_curve(net: Net) -> Figure:
    """Draw the customers who were observed to be out, beside those of the played storms."""
    summary = stored_summary(net, "recovery")
    if not has_rows(net, "res_recovery_observed"):
        raise InputError("These storms were played with no observed_outage. Import that table, and run them again.")
    rows = net.res_recovery_observed
    figure, axes = canvas("Customers out: observed and played")
    axes.plot(rows["time_h"], rows["observed"], color=INK, marker="o", markersize=3, label="Observed")
    label = "Played" if summary.storms == 1 else "Played: mean"
    axes.plot(rows["time_h"], rows["played"], color=BLUE, linewidth=2, label=f"{label}, at the same times")
    if summary.storms > 1:
        band = rows["time_h"], rows["low"], rows["high"]
        axes.fill_between(*band, facecolor=BLUE, edgecolor="none", alpha=0.18, label="9 plays in 10")
    axes.set(xlabel="Hours after the storm", ylabel="Customers without power", ylim=(0, None))
    legend(figure)
    return figure


def crews_needed(net: Net) -> Figure:
    """Draw the hours until 90 % are back against the number of crews."""
    summary = stored_summary(net, "recovery")
    if not has_rows(net, "res_recovery_crew"):
        raise InputError("These storms were played with no restore_within_h. Give it, and run them again.")
    rows = net.res_recovery_crew
    figure, axes = canvas("How many crews")
    axes.plot(rows["crews"], rows["median_h"], color=BLUE, marker="o", label="Median storm")
    axes.plot(rows["crews"], rows["bad_case_h"], color=ORANGE, marker="s", label="Bad case: 1 storm in 10 is worse")
    axes.axhline(summary.restore_within_h, color=INK, linestyle=":", label=f"Aim: {summary.restore_within_h:g} h")
    axes.set(xlabel="Crews", ylabel="Hours until 90 % are back", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure)
    return figure


def chart_names(net: Net) -> list[str]:
    """List the charts that have something to show."""
    asked_for = {"observed_curve": "res_recovery_observed", "crews_needed": "res_recovery_crew"}
    return [*(name for name, rows in asked_for.items() if has_rows(net, rows)), "recovery_curve"]
