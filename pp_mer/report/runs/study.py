"""A planning study in words, on the map and in charts."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from pp_mer.common.arguments import listing
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.common.units import power
from pp_mer.hazard.fragility import Curves
from pp_mer.io.gis.write import trips
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.maps import paint
from pp_mer.report.runs.base import RunReport
from pp_mer.report.scene import Scene, bus_marks, fixed_marks, kw_labels
from pp_mer.report.style import BLUE, GREEN, INK, ORANGE, RED, canvas, legend
from pp_mer.report.words import GENERAL_ASSUMPTIONS, Account, so_many
from pp_mer.tables.access import has_rows, names, stored_summary
from pp_mer.tables.checks import table

_STRONGEST_M_PER_S = 90.0  # a stronger wind is more likely a speed in km/h
_AC_WARNING_SHARE = 0.05  # of the curtailment with no MERs: if AC adds more, the recommendation warns
_GRID_SHED_SHARE = 0.01  # of the curtailment in AC: less than this, shed in grid-fed parts, is not worth a sentence
_WIND_KINDS = {"sustained": "sustained", "gust": "as a gust", None: "as the fragility curves define it"}
_MOST_CURVES = 25  # more would fill the chart
_MOST_LABELLED_CELLS = 400  # beyond this, the numbers overlap
_MAP_TITLE = "Where the MERs wait"


def _recommended_sites(net: Net) -> pd.DataFrame:
    return net.res_prepositioning.query("recommended and p_mw > 0")


# Words


def _advice(summary: Summary) -> str:
    if summary.elc_without_mers_mw == 0:
        return "This storm cuts off no critical load in any scenario, so no MERs are needed."
    several = summary.n_mers > 1
    fleet = f"{so_many(summary.n_mers, 'MER')} of {power(summary.total_p_mw)}"
    if several:
        fleet += " in all"
    if not summary.worthwhile:
        return (
            "At these prices, MERs cost more than the outages that they prevent. "
            f"If you own some anyway, stage {fleet} as listed below."
        )
    return f"Own {fleet}, and stage {'them' if several else 'it'} as listed below."


def _caveats(net: Net, summary: Summary) -> list[str]:
    """Say what would make a reader misjudge the expected curtailment."""
    caveats = []
    if summary.ac_elc_mw > summary.elc_mw + _AC_WARNING_SHARE * summary.elc_without_mers_mw:
        caveats.append(
            f"Take care: with voltages and ratings kept in AC, {power(summary.ac_elc_mw)} stay cut off. "
            "See the AC verdict."
        )
    critical = table(net, "critical_load")
    if (critical["weight"] != 1).any():
        caveats.append(
            f"These figures count each kW times its weight: all {power(critical['p_mw'].sum())} of critical load "
            f"count as {power(critical['p_mw'] @ critical['weight'])}."
        )
    return caveats


def _recommendation(net: Net, summary: Summary) -> list[str]:
    staging = stored_summary(net, "prepositioning")
    risk = net.res_study.set_index("mers")
    staged = risk.loc["fixed"]
    mean = (
        f"The storm cuts off {power(summary.elc_without_mers_mw)} of weighted critical load on average. "
        f"The fleet lowers that to {power(summary.elc_mw)} where it stands "
        f"(95 % interval: {power(staged['ci_low_mw'])} to {power(staged['ci_high_mw'])}), "
        f"or to {power(summary.moved_elc_mw)} if it drives to the best islands afterwards."
    )
    worst = (
        f"In the worst 5 % of storms, the loss falls from {power(risk.at['none', 'cvar_mw'])} "
        f"to {power(staged['cvar_mw'])}. Sites ranked one at a time, as in the published method, "
        f"would leave {power(summary.published_elc_mw)} on average."
    )
    response = (
        f"The mean way to a critical load is {staging.response_km:.2f} km ({60 * staging.response_h:.1f} min) "
        f"from the nearest site, against {staging.depot_response_km:.2f} km "
        f"({60 * staging.depot_response_h:.1f} min) from the depot."
    )
    sentences = [_advice(summary), mean, *_caveats(net, summary), worst, response]
    wind = summary.wind_m_per_s
    if wind > _STRONGEST_M_PER_S:
        sentences.append(f"A wind of {wind:g} m/s is {3.6 * wind:.0f} km/h. Check its unit.")
    return sentences


def _site_table(net: Net) -> pd.DataFrame:
    sites = _recommended_sites(net)
    return pd.DataFrame(
        {
            "Site": names(net, "bus", sites["bus"]),
            "Bus index": sites["bus"].to_numpy(),
            "Size": [power(p_mw) for p_mw in sites["p_mw"]],
            "From the depot": [f"{km:.2f} km" for km in sites["distance_km"]],
        }
    )


def _verdict(net: Net, summary: Summary) -> list[str]:
    # Rounded down, so that 99.96 % never reads as 100 %.
    ok_percent = math.floor(1000 * summary.ac_ok_probability + 1e-6) / 10
    verdict = [
        f"All islands hold as planned in {ok_percent:g} % of the {summary.ac_scenarios:,} scenarios checked in AC."
    ]
    if not summary.ac_causes:
        return verdict
    causes = listing(f"{cause} ({count})" for cause, count in summary.ac_causes.items())
    verdict.append(f"Islands fail by {causes}.")
    verdict.append(f"After shedding what AC demands, the expected curtailment is {power(summary.ac_elc_mw)}.")
    grid_fed = net.res_study_island.query("supply == 'grid'")
    shed_mw = float(grid_fed["probability"] @ grid_fed["shed_mw"])
    if shed_mw > _GRID_SHED_SHARE * summary.ac_elc_mw:
        verdict.append(
            f"Of that, {power(shed_mw)} is shed where the grid still feeds, because the lines that are left cannot "
            "carry it. That loss comes with or without MERs, which the study runs in microgrids only."
        )
    return verdict


def _assumptions(net: Net, summary: Summary) -> list[str]:
    voll = summary.voll_per_mwh
    value = "varies with the duration" if voll is None else f"costs {voll:,.0f} per weighted MWh"
    storm = (
        f"{summary.scenarios:,} scenarios over {len(net.res_study_hazard):,} fragile elements, "
        f"at up to {summary.wind_m_per_s:.1f} m/s, {_WIND_KINDS[summary.wind_kind]}."
    )
    prices = (
        f"The outage lasts {summary.outage_h:g} h. "
        f"Lost load {value}, and MER energy {summary.lcoe_per_mwh:,.0f} per MWh."
    )
    return [storm, prices, *summary.notes, *GENERAL_ASSUMPTIONS]


def account(net: Net) -> Account:
    """Tell of a planning study."""
    summary = stored_summary(net, "study")
    return Account(
        title="Planning study",
        recommendation=_recommendation(net, summary),
        table_title="Sites",
        table=_site_table(net),
        ac_ok=not summary.ac_causes,
        verdict=_verdict(net, summary),
        assumptions=_assumptions(net, summary),
    )


# The map


def _scene(net: Net, drawing: Drawing) -> Scene:
    """Show the feeder in normal operation; after a study, also where the MERs wait and how they get there."""
    line_kinds = np.where(drawing.tie, "open", "normal").tolist()
    marks = fixed_marks(net, drawing)
    routes = []
    if has_rows(net, "res_prepositioning"):
        sites = _recommended_sites(net)
        marks += bus_marks(net, drawing, "mer", sites["bus"], kw_labels(sites["p_mw"]))
        if drawing.roads:
            routes = drawing.routes(net, trips(net)["prepositioning_route"])
    return Scene(line_kinds, routes, marks)


def captioned_scenes(net: Net, drawing: Drawing) -> list[tuple[str, Scene]]:
    """Return the one state that a study has."""
    return [(_MAP_TITLE, _scene(net, drawing))]


def feeder(net: Net) -> Figure:
    """Draw the feeder, with the recommended sites if there are any."""
    drawing = draw(net)
    title = _MAP_TITLE if has_rows(net, "res_prepositioning") else "The feeder"
    return paint(title, drawing, _scene(net, drawing))


# Charts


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
        hazard = net.res_study_hazard.drop_duplicates(["wind_m_per_s", "probability"])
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
    axes.plot(x, y, color=RED, linewidth=2, label="Chosen")


def elc_matrix(net: Net) -> Figure:
    """Draw the least expected load curtailment (ELC) by size and number."""
    summary = stored_summary(net, "sizing")
    elc_kw = 1000 * net.res_sizing.pivot(index="total_p_mw", columns="n_mers", values="elc_mw")

    figure, axes = canvas("Least expected curtailment (weighted kW)", size=(8, 6))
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

    figure, axes = canvas(f"Cost of one storm with {so_many(summary.n_mers, 'MER')}")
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
        "Sensitivity of the cheapest size", rows=2, columns=2, sharex="col", sharey="row", size=(8, 5)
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


REPORT = RunReport(
    account=account,
    figures={
        "feeder": feeder,
        "fragility": fragility,
        "elc_matrix": elc_matrix,
        "cost_curve": cost_curve,
        "sensitivities": sensitivities,
    },
    chart_names=lambda net: ["elc_matrix", "cost_curve", "sensitivities", "fragility"],
    captioned_scenes=captioned_scenes,
    draw_map=feeder,
    map_file="feeder",
    table_prefixes=("res_study", "res_sizing", "res_prepositioning"),
)
