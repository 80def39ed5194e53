"""Charts of a study, a restoration and an investment."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from pp_mer.common.types import Net
from pp_mer.hazard.fragility import Curves
from pp_mer.report.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, canvas, legend, literal
from pp_mer.tables.access import has_rows, names, stored_summary


def fragility(net: Net) -> Figure:
    """Draw the fragility curves; of many, a spread from the weakest to the strongest."""
    curves, (figure, axes) = Curves(net), canvas("Fragility")
    speeds = np.linspace(0, 90, 361)
    chances = np.unique(curves.probability(np.repeat(speeds[:, None], len(curves.rows), axis=1)), axis=1)
    shown = np.argsort(chances.sum(axis=0))[np.unique(np.linspace(0, chances.shape[1] - 1, 25).astype(int))]
    axes.plot(speeds, chances[:, shown], color=BLUE, linewidth=2 if len(shown) < 4 else 0.8)
    if has_rows(net, "res_study_hazard"):
        hazard = net.res_study_hazard.drop_duplicates(["wind_m_per_s", "probability"])
        axes.scatter(hazard["wind_m_per_s"], hazard["probability"], 40, RED, label="The storm studied", zorder=3)
    axes.set(xlabel="Wind speed (m/s)", ylabel="Failure probability", ylim=(0, 1.03))
    legend(figure)
    return figure


def elc_matrix(net: Net) -> Figure:
    """Draw the least ELC by size and number."""
    summary, (figure, axes) = (
        stored_summary(net, "sizing"),
        canvas("Least expected curtailment (weighted kW)", size=(8, 6)),
    )
    matrix = 1000 * net.res_sizing.pivot(index="total_p_mw", columns="n_mers", values="elc_mw")
    axes.imshow(matrix, cmap="Blues", origin="lower", aspect="auto", vmin=0)
    top = matrix.to_numpy().max()
    for (row, column), kw in np.ndenumerate(matrix.to_numpy()) if matrix.size <= 400 else ():
        axes.text(
            column,
            row,
            f"{kw:,.0f}" if top >= 100 else f"{kw:.1f}",
            ha="center",
            va="center",
            fontsize=8,
            color="white" if kw > 0.6 * top else INK,
        )
    x, y = matrix.columns.get_loc(summary.n_mers), int(np.argmin(np.abs(matrix.index - summary.total_p_mw)))
    axes.plot(
        x + 0.48 * np.array([-1, 1, 1, -1, -1]),
        y + 0.48 * np.array([-1, -1, 1, 1, -1]),
        color=RED,
        linewidth=2,
        label="Chosen",
    )
    axes.set_xticks(range(matrix.shape[1]), matrix.columns)
    axes.set_yticks(range(matrix.shape[0]), [f"{size:g}" for size in matrix.index])
    axes.set(xlabel="Number of MERs", ylabel="Total size (MW)")
    legend(figure)
    return figure


def cost_curve(net: Net) -> Figure:
    """Draw the costs against the total size."""
    summary, curve = stored_summary(net, "sizing"), net.res_sizing_cost
    figure, axes = canvas(f"Cost of one storm with {summary.n_mers} MER{'s' * (summary.n_mers > 1)}")
    for column, label, colour in (
        ("outage_cost", "Lost load", ORANGE),
        ("mer_cost", "MERs", GREEN),
        ("total_cost", "Total", BLUE),
    ):
        axes.plot(
            curve["total_p_mw"], curve[column], color=colour, label=label, linewidth=2.5 if label == "Total" else 1.5
        )
    axes.scatter(summary.total_p_mw, summary.total_cost, 70, RED, label="Cheapest size", zorder=3)
    axes.scatter(
        summary.technical_p_mw, summary.technical_cost, 50, INK, marker="x", label="Technical criterion", zorder=4
    )
    axes.set(xlabel="Total size (MW)", ylabel="Cost", ylim=(0, None))
    axes.yaxis.set_major_formatter(EngFormatter())
    legend(figure, 5)
    return figure


def sensitivities(net: Net) -> Figure:
    """Draw the cheapest size and its cost against the outage's duration and the value of lost load."""
    stored_summary(net, "sizing")
    figure, grid = canvas("Sensitivity of the cheapest size", 2, 2, sharex="col", sharey="row", size=(8, 5))
    for (top, bottom), (key, label) in zip(
        grid.T, {"outage_h": "Outage duration (h)", "voll_per_mwh": "Value of lost load per MWh"}.items()
    ):
        rows = net.res_sizing_sensitivity[net.res_sizing_sensitivity["varied"] == key]
        top.plot(rows[key], rows["total_p_mw"], "o-", color=BLUE, markersize=4)
        bottom.plot(rows[key], rows["total_cost"], "o-", color=ORANGE, markersize=4)
        bottom.set_xlabel(label)
    grid[0, 0].set(ylabel="Total size (MW)", ylim=(0, 1.1 * net.res_sizing_sensitivity["total_p_mw"].max() or 1))
    grid[1, 0].set(ylabel="Total cost", ylim=(0, None))
    grid[1, 0].yaxis.set_major_formatter(EngFormatter())
    return figure


def _edges(net: Net) -> np.ndarray:
    summary = stored_summary(net, "restoration")
    return np.arange(summary.periods + 1) * summary.period_h


def recovery(net: Net) -> Figure:
    """Draw the share of demand that is served; for each strategy after a comparison."""
    edges, (figure, axes) = _edges(net), canvas("Recovery")
    curves = (
        net.res_restoration_comparison
        if has_rows(net, "res_restoration_comparison")
        else net.res_restoration.assign(strategy="The plan")
    )
    for name, rows in curves.groupby("strategy", sort=False):
        axes.step(
            edges,
            [*rows["served_percent"], rows["served_percent"].iloc[-1]],
            where="post",
            linewidth=2,
            label=literal(name),
        )
    if len(failing := np.flatnonzero(~net.res_restoration["ac_ok"].astype(bool))):
        axes.scatter(
            (edges[failing] + edges[failing + 1]) / 2,
            net.res_restoration["served_percent"][failing],
            40,
            RED,
            marker="x",
            label="Fails in AC",
            zorder=3,
        )
    axes.set(xlabel="Hours after the damage", ylabel="Demand served (%)", ylim=(0, 103), xlim=(0, edges[-1]))
    legend(figure)
    return figure


def timeline(net: Net) -> Figure:
    """Draw when each MER and crew drives, and where it works."""
    end, trips, jobs = _edges(net)[-1], net.res_restoration_trip, net.res_restoration_crew
    rows = [("mer", label) for label in net.res_restoration_mer["mer"].unique()] + [
        ("crew", label) for label in jobs["crew"].unique()
    ]
    figure, axes = canvas("MERs and crews", size=(8, 1.8 + 0.5 * len(rows)))

    def bar(row: int, start: float, stop: float, colour: str, label: str, text: str = "") -> None:
        if start < min(stop, end):
            box = axes.barh(row, min(stop, end) - start, 0.6, start, color=colour, edgecolor="white", label=label)[0]
            shown = text if len(text) <= 100 * box.get_width() / end else text.rpartition(" ")[2]
            axes.text(
                start + box.get_width() / 2, row, literal(shown), ha="center", va="center", fontsize=7.5, color=INK
            ).set_clip_path(box)

    for trip in trips.itertuples():
        bar(row := rows.index(("mer", trip.mer)), trip.depart_h, trip.arrive_h, PURPLE, "Driving")
        bar(row, trip.arrive_h, trip.connected_h, "#DDDDDD", "Connecting or waiting")
        bar(row, trip.connected_h, trip.disconnected_h, "#8FD3BE", "Connected", names(net, "bus", [trip.to_bus])[0])
    for job in jobs.itertuples():
        bar(row := rows.index(("crew", job.crew)), job.depart_h, job.arrive_h, PURPLE, "Driving")
        bar(row, job.arrive_h, job.finish_h, "#F2CF80", "Repairing", names(net, "line", [job.line])[0])
    axes.set_yticks(range(len(rows)), [literal(names(net, table, [label])[0]) for table, label in rows])
    axes.set(xlabel="Hours after the damage", xlim=(0, end), ylim=(max(len(rows), 1) - 0.5, -0.5))
    legend(figure)
    return figure


def dispatch(net: Net) -> Figure:
    """Draw each MER's output, and the charge or fuel of those that have a limit."""
    edges, fleet = _edges(net), net.res_restoration_mer
    stores = bool(fleet["soc_percent"].notna().any())
    figure, grid = canvas(
        "Output and state of charge" if stores else "Output",
        1 + stores,
        sharex=True,
        squeeze=False,
        size=(8, 3.2 + 2 * stores),
    )
    grid[0, 0].axhline(0, color=GREY, linewidth=0.6)
    for label, rows in fleet.groupby("mer"):
        (line,) = grid[0, 0].step(
            edges, [*rows["p_mw"], rows["p_mw"].iloc[-1]], where="post", label=literal(names(net, "mer", [label])[0])
        )
        if rows["soc_percent"].notna().any():
            full = 100.0 if net.mer.at[label, "type"] == "generator" else net.mer.at[label, "soc_percent"]
            grid[1, 0].plot(edges, [full, *rows["soc_percent"]], color=line.get_color())
            grid[1, 0].set(ylabel="Charge or fuel (%)", ylim=(0, 104))
    grid[0, 0].set(ylabel="Output (MW)", xlim=(0, edges[-1]))
    grid[-1, 0].set_xlabel("Hours after the damage")
    legend(figure)
    return figure


def energy_in_service(net: Net) -> Figure:
    """Draw the energy in service in each fault scenario; for each case after a comparison."""
    summary, (figure, axes) = stored_summary(net, "investment"), canvas("Energy in service", size=(10, 4.5))
    rows, series = net.res_investment_scenario.query("not fresh"), {"in_service_mwh": f"Case {summary.case}"}
    if has_rows(net, "res_investment_comparison"):
        rows, series = (
            net.res_investment_comparison,
            {f"case_{case}_mwh": f"Case {case}" for case in ("I", "II", "III", "IV")},
        )
    places, width = np.arange(len(rows)), 0.8 / len(series)
    for i, (column, label) in enumerate(series.items()):
        axes.bar(places - 0.4 + (i + 0.5) * width, rows[column], width, label=label)
    axes.hlines(
        rows["in_service_before_mwh"], places - 0.45, places + 0.45, INK, linewidth=2, label="Before any action"
    )
    axes.axhline(summary.demand_mwh, color=GREY, linestyle="--", linewidth=1, label="Demand")
    every = max(1, len(rows) // 30)
    axes.set_xticks(places[::every], rows["scenario"][::every])
    axes.set(xlabel="Fault scenario", ylabel="MWh", xlim=(-0.7, len(rows) - 0.3))
    legend(figure, 6)
    return figure
