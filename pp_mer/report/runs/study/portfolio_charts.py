"""The charts of a study by played storms."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.planning.portfolio.sensitivity import ALL_ITEMS
from pp_mer.report.runs.study.portfolio_words import ASSUMPTION_NAMES, item_label
from pp_mer.report.style import BLUE, GREEN, GREY, INK, ORANGE, RED, canvas, legend, literal
from pp_mer.tables.access import stored_summary

_MOST_BARS = 30
_LONGEST_LABEL = 60


def played_summary(net: Net) -> Summary:
    """Return the summary of a study by played storms."""
    summary = stored_summary(net, "study")
    if not summary.get("played"):
        raise InputError("This figure needs played storms. Call run_study under field rules, with no outage_h.")
    return summary


def _label(text: str) -> str:
    """Shorten a long name in the middle, since its end says which line is meant."""
    half = _LONGEST_LABEL // 2
    return literal(text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}")


def _height(bars: int) -> float:
    return 1.8 + 0.26 * max(bars, 3)


def budget(net: Net) -> Figure:
    """Draw the yearly benefit against the yearly cost, as one item after another is bought."""
    summary = played_summary(net)
    steps = net.res_study_budget.query("played")
    chosen = steps[steps["chosen"]]
    beyond = steps.iloc[len(chosen) - 1 :]
    currency = literal(summary.currency)

    figure, axes = canvas("What each budget buys")
    axes.plot(chosen["annual_cost"], chosen["annual_benefit"], "o-", color=BLUE, label="Best ratio first")
    if len(beyond) > 1:
        axes.plot(beyond["annual_cost"], beyond["annual_benefit"], "o:", color=GREY, label="Next in line", zorder=1)
    dearest = steps["annual_cost"].max()
    axes.plot([0, dearest], [0, dearest], color=ORANGE, linewidth=1, label="Benefit equals cost")
    choice = (summary.annual_cost, summary.annual_benefit)
    axes.errorbar(*choice, summary.annual_benefit_error, fmt="s", color=RED, capsize=4, label="The choice, ± 95 %")
    axes.set(xlabel=f"Cost a year ({currency})", ylabel=f"Benefit a year ({currency})")
    axes.xaxis.set_major_formatter(EngFormatter())
    axes.yaxis.set_major_formatter(EngFormatter())
    legend(figure)
    return figure


def benefit_cost(net: Net) -> Figure:
    """Draw the benefit-cost ratio of each item that is played or chosen. An estimate has no interval."""
    played_summary(net)
    items = net.res_study_item.query("(played or count > 0) and annual_cost > 0")
    items = items.assign(chosen=items["count"] > 0).sort_values(["chosen", "benefit_cost_ratio"]).tail(_MOST_BARS)
    position = np.arange(len(items))

    figure, axes = canvas("Benefit for each unit of cost, beside the rest of the choice", size=(9, _height(len(items))))
    for is_chosen, colour, label in ((True, BLUE, "Chosen"), (False, GREY, "Not chosen")):
        shown = (items["chosen"] == is_chosen).to_numpy()
        if shown.any():
            error = (items["annual_benefit_error"] / items["annual_cost"])[shown]
            axes.barh(position[shown], items["benefit_cost_ratio"][shown], xerr=error, color=colour, label=label)
    axes.axvline(1, color=ORANGE, linewidth=1.5, label="Benefit equals cost")
    axes.set_yticks(position, [_label(item_label(row)) for _, row in items.iterrows()])
    axes.set_xlabel("Benefit-cost ratio, ± 95 %")
    axes.margins(y=0.02)
    legend(figure)
    return figure


def ranges(net: Net) -> Figure:
    """Draw the choice's yearly gain at both ends of each assumption's range."""
    summary = played_summary(net)
    whole = net.res_study_sensitivity[net.res_study_sensitivity["item"] == ALL_ITEMS]
    groups = list(whole.groupby("assumption", sort=False))

    figure, axes = canvas("How the gain depends on the assumptions", size=(8, 3.6))
    for position, (_, ends) in enumerate(groups):
        gains = ends["annual_net_benefit"]
        axes.plot(gains, [position] * len(ends), color=BLUE, linewidth=6, alpha=0.35, solid_capstyle="butt")
        axes.errorbar(
            gains, [position] * len(ends), xerr=ends["error"], fmt="o", color=BLUE, label="Range's end, ± 95 %"
        )
        for gain, factor in zip(gains, ends["factor"]):
            axes.annotate(f"× {factor:g}", (gain, position), xytext=(0, 8), textcoords="offset points", ha="center")
    axes.axvline(summary.annual_net_benefit, color=RED, label="As studied")
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set_yticks(range(len(groups)), [ASSUMPTION_NAMES[str(name)].capitalize() for name, _ in groups])
    axes.set(xlabel=f"Gain a year ({literal(summary.currency)})", ylim=(max(len(groups), 1) - 0.5, -0.7))
    axes.xaxis.set_major_formatter(EngFormatter())
    legend(figure)
    return figure


def storm_classes(net: Net) -> Figure:
    """Draw the yearly loss to each class of storm, without and with the purchases."""
    summary = played_summary(net)
    rows = net.res_study_class
    rows = rows.loc[rows["annual_loss_before"].nlargest(_MOST_BARS).index.sort_values()]
    position = np.arange(len(rows))

    figure, axes = canvas("The yearly loss by class of storm", size=(8, _height(2 * len(rows))))
    axes.barh(position - 0.2, rows["annual_loss_before"], 0.4, color=RED, label="As the net is")
    axes.barh(position + 0.2, rows["annual_loss"], 0.4, color=GREEN, label="With the purchases")
    axes.set_yticks(position, [_label(f"{row.name}, {row.per_year:.2g} a year") for row in rows.itertuples()])
    axes.invert_yaxis()
    axes.set_xlabel(f"Loss a year ({literal(summary.currency)})")
    axes.xaxis.set_major_formatter(EngFormatter())
    legend(figure)
    return figure
