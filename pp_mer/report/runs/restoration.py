"""A restoration plan in words, on the map and in charts."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pp_mer.common.arguments import counted
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.common.units import clock, energy
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.maps import paint
from pp_mer.report.runs.base import RunReport
from pp_mer.report.scene import Mark, Scene, bus_marks, fixed_marks
from pp_mer.report.style import GREY, INK, PURPLE, RED, canvas, legend, literal
from pp_mer.report.words import GENERAL_ASSUMPTIONS, MOST_AC_PROBLEMS, Account, proof, so_many
from pp_mer.restoration.snapshot import checked_period, period_rows
from pp_mer.scheduling.problem import SLACK_H
from pp_mer.tables.access import has_rows, names, stored_summary

_LEAST_AC_COST = 5e-5  # less would print as 0.00 %
_TIME_LABEL = "Hours after the damage"
_ACTIVITY_COLOURS = {
    "Driving": PURPLE,
    "Connecting or waiting": "#DDDDDD",
    "Connected": "#8FD3BE",
    "Repairing": "#F2CF80",
}
_LETTERS_ACROSS = 100  # about as many fit across the timeline


# Words


def _recommendation(net: Net, summary: Summary) -> list[str]:
    if summary.time_to_recover_h is not None:
        outcome = f"All load is back after {summary.time_to_recover_h:g} h."
    else:
        final_percent = net.res_restoration["served_percent"].iloc[-1]
        outcome = f"After {summary.periods * summary.period_h:g} h, {final_percent:.0f} % of the load is back."
    actions = so_many(len(net.res_restoration_action), "action")
    switching = so_many(summary.switch_operations, "switch operation")
    trips = so_many(summary.mer_trips, "MER trip")
    advice = f"Follow the {actions} below, with {switching} and {trips}. {outcome}"
    served = (
        f"The damage cuts off {summary.lambda_percent:.0f} % of the load. "
        f"The plan serves {energy(summary.served_mwh)} and leaves {energy(summary.energy_not_served_mwh)} unserved."
    )
    return [advice, served, proof("In the linear model, it", summary.status, summary.gap)]


def _verdict(net: Net, summary: Summary) -> list[str]:
    periods = net.res_restoration
    if summary.ac_ok:
        verdict = [f"All {summary.periods} periods hold in an AC power flow."]
    else:
        verdict = [f"The plan fails in AC in {counted('period', periods.index[~periods['ac_ok']])}."]
    for period, problem in periods["ac_problem"].dropna().head(MOST_AC_PROBLEMS).items():
        verdict.append(f"Period {period}: {problem}.")
    if periods["min_vm_pu"].notna().any():
        verdict.append(
            f"Voltages stay between {periods['min_vm_pu'].min():.3f} and {periods['max_vm_pu'].max():.3f} pu, "
            f"and loading reaches {periods['max_loading_percent'].max():.0f} %."
        )
    if summary.ac_cost >= _LEAST_AC_COST:
        verdict.append(f"Holding in AC costs {100 * summary.ac_cost:.2f} % of what the linear model promised.")
    return verdict


def _assumptions(summary: Summary) -> list[str]:
    return [
        f"{summary.periods} periods of {summary.period_h:g} h. "
        "A MER connects, and a line returns, at the start of a period.",
        "A load's served share never falls, and cold-load pickup is not modelled.",
        *summary.notes,
        *GENERAL_ASSUMPTIONS,
    ]


def account(net: Net) -> Account:
    """Tell of a restoration plan."""
    summary = stored_summary(net, "restoration")
    actions = net.res_restoration_action
    return Account(
        title="Restoration plan",
        recommendation=_recommendation(net, summary),
        table_title="Actions",
        table=pd.DataFrame({"Time": actions["time_h"].map(clock), "Action": actions["text"]}),
        ac_ok=summary.ac_ok,
        verdict=_verdict(net, summary),
        assumptions=_assumptions(summary),
    )


# The map


def _line_kinds(net: Net, period: int) -> list[str]:
    lines = period_rows(net, "line", period)
    # Both ends of a closed line have the same supply, so one end tells.
    supply = period_rows(net, "bus", period)["supply"][net.line["from_bus"]].to_numpy()
    intact_kinds = np.where(lines["closed"], supply, "open")
    return np.where(lines["damaged"], "damaged", intact_kinds).tolist()


def _parked_marks(net: Net, drawing: Drawing, period: int) -> list[Mark]:
    fleet = period_rows(net, "mer", period)
    parked = fleet[fleet["state"] != "driving"]
    if parked.empty:
        return []
    return bus_marks(net, drawing, "mer", parked["bus"], names(net, "mer", parked["mer"]))


def _driving_mark(net: Net, mer: int, route: Array) -> Mark:
    """Mark a MER at the middle point of its route, or between the two middle points."""
    x, y = route[(len(route) - 1) // 2 : len(route) // 2 + 1].mean(axis=0)
    name = names(net, "mer", [mer])[0]
    return Mark("driving", float(x), float(y), label=name, tip=name)


def _scenes(net: Net, drawing: Drawing, periods: list[int]) -> list[Scene]:
    """Show what is live in these periods, and where the MERs are."""
    period_h = stored_summary(net, "restoration").period_h
    trips = net.res_restoration_trip
    routes = drawing.routes(net, trips)
    fixed = fixed_marks(net, drawing)
    if has_rows(net, "mer_station"):
        fixed += bus_marks(net, drawing, "station", net.mer_station["bus"])

    scenes = []
    for period in periods:
        start_h = period * period_h
        departed = trips["depart_h"] < start_h + period_h - SLACK_H
        not_yet_connected = trips["connected_h"] > start_h + SLACK_H
        under_way = np.flatnonzero(departed & not_yet_connected)
        driving = [_driving_mark(net, trips["mer"].iloc[trip], routes[trip]) for trip in under_way]
        marks = fixed + _parked_marks(net, drawing, period) + driving
        scenes.append(Scene(_line_kinds(net, period), [routes[trip] for trip in under_way], marks))
    return scenes


def _period_title(net: Net, period: int) -> str:
    row = net.res_restoration.loc[period]
    return f"Period {period}, from {row['start_h']:g} h: {row['served_percent']:.0f} % served"


def captioned_scenes(net: Net, drawing: Drawing) -> list[tuple[str, Scene]]:
    """Return the state of the net in each period."""
    captions = []
    for period, ac_ok in net.res_restoration["ac_ok"].items():
        captions.append(f"{_period_title(net, period)}, {'holds' if ac_ok else 'fails'} in AC")
    return list(zip(captions, _scenes(net, drawing, net.res_restoration.index.tolist())))


def period_map(net: Net, period: int) -> Figure:
    """Draw the feeder in one period of the restoration."""
    period = checked_period(net, period)
    drawing = draw(net)
    (scene,) = _scenes(net, drawing, [period])
    return paint(_period_title(net, period), drawing, scene)


def peak_output_map(net: Net) -> Figure:
    """Draw the feeder in the period in which the MERs feed most."""
    return period_map(net, int(net.res_restoration["mer_mw"].idxmax()))


# Charts


def _period_edges_h(net: Net) -> Array:
    """Return the start of each period, and the end of the last."""
    summary = stored_summary(net, "restoration")
    return np.arange(summary.periods + 1) * summary.period_h


def _held_to_the_end(by_period: pd.Series) -> list[float]:
    """Repeat the last value, so that a step curve covers the last period too."""
    return [*by_period, by_period.iloc[-1]]


def recovery(net: Net) -> Figure:
    """Draw the share of demand that is served; for each strategy after a comparison."""
    edges_h = _period_edges_h(net)
    periods = net.res_restoration
    if has_rows(net, "res_restoration_comparison"):
        curves = net.res_restoration_comparison
    else:
        curves = periods.assign(strategy="The plan")

    figure, axes = canvas("Recovery")
    for strategy, rows in curves.groupby("strategy", sort=False):
        axes.step(edges_h, _held_to_the_end(rows["served_percent"]), where="post", linewidth=2, label=literal(strategy))
    failing = np.flatnonzero(~periods["ac_ok"].astype(bool))
    if len(failing):
        middle_h = (edges_h[failing] + edges_h[failing + 1]) / 2
        served = periods["served_percent"][failing]
        axes.scatter(middle_h, served, s=40, c=RED, marker="x", label="Fails in AC", zorder=3)
    axes.set(xlabel=_TIME_LABEL, ylabel="Demand served (%)", ylim=(0, 103), xlim=(0, edges_h[-1]))
    legend(figure)
    return figure


def _activity_bar(
    axes: Axes, horizon_h: float, row: int, activity: str, start_h: float, stop_h: float, place: str = ""
) -> None:
    """Draw one activity of a MER or a crew, as far as it falls within the horizon."""
    duration_h = min(stop_h, horizon_h) - start_h
    if duration_h <= 0:
        return
    colour = _ACTIVITY_COLOURS[activity]
    (bar,) = axes.barh(row, duration_h, height=0.6, left=start_h, color=colour, edgecolor="white", label=activity)
    if len(place) > _LETTERS_ACROSS * bar.get_width() / horizon_h:
        place = place.rpartition(" ")[2]  # the last word is mostly the number, which tells most
    middle_h = start_h + bar.get_width() / 2
    text = axes.text(middle_h, row, literal(place), ha="center", va="center", fontsize=7.5, color=INK)
    text.set_clip_path(bar)


def timeline(net: Net) -> Figure:
    """Draw when each MER and crew drives, and where it works."""
    horizon_h = _period_edges_h(net)[-1]
    rows = [("mer", mer) for mer in net.res_restoration_mer["mer"].unique()]
    rows += [("crew", crew) for crew in net.res_restoration_crew["crew"].unique()]

    figure, axes = canvas("MERs and crews", size=(8, 1.8 + 0.5 * len(rows)))
    for trip in net.res_restoration_trip.itertuples():
        row = rows.index(("mer", trip.mer))
        station = names(net, "bus", [trip.to_bus])[0]
        _activity_bar(axes, horizon_h, row, "Driving", trip.depart_h, trip.arrive_h)
        _activity_bar(axes, horizon_h, row, "Connecting or waiting", trip.arrive_h, trip.connected_h)
        _activity_bar(axes, horizon_h, row, "Connected", trip.connected_h, trip.disconnected_h, station)
    for job in net.res_restoration_crew.itertuples():
        row = rows.index(("crew", job.crew))
        line = names(net, "line", [job.line])[0]
        _activity_bar(axes, horizon_h, row, "Driving", job.depart_h, job.arrive_h)
        _activity_bar(axes, horizon_h, row, "Repairing", job.arrive_h, job.finish_h, line)
    axes.set_yticks(range(len(rows)), [literal(names(net, table, [label])[0]) for table, label in rows])
    first_row_on_top = (max(len(rows), 1) - 0.5, -0.5)
    axes.set(xlabel=_TIME_LABEL, xlim=(0, horizon_h), ylim=first_row_on_top)
    legend(figure)
    return figure


def _initial_charge_percent(net: Net, mer: int) -> float:
    if net.mer.at[mer, "type"] == "generator":
        return 100.0  # its fuel is counted from what it sets out with
    return net.mer.at[mer, "soc_percent"]


def dispatch(net: Net) -> Figure:
    """Draw each MER's output, and the charge or fuel of those that have a limit."""
    edges_h = _period_edges_h(net)
    fleet = net.res_restoration_mer
    if fleet["soc_percent"].notna().any():
        figure, _ = canvas("Output and state of charge", rows=2, sharex=True, size=(8, 5.2))
    else:
        figure, _ = canvas("Output", size=(8, 3.2))
    output_axes = figure.axes[0]
    bottom_axes = figure.axes[-1]

    output_axes.axhline(0, color=GREY, linewidth=0.6)
    for mer, rows in fleet.groupby("mer"):
        name = literal(names(net, "mer", [mer])[0])
        (curve,) = output_axes.step(edges_h, _held_to_the_end(rows["p_mw"]), where="post", label=name)
        if rows["soc_percent"].notna().any():
            charge_percent = [_initial_charge_percent(net, mer), *rows["soc_percent"]]
            bottom_axes.plot(edges_h, charge_percent, color=curve.get_color())
            bottom_axes.set(ylabel="Charge or fuel (%)", ylim=(0, 104))
    output_axes.set(ylabel="Output (MW)", xlim=(0, edges_h[-1]))
    bottom_axes.set_xlabel(_TIME_LABEL)
    legend(figure)
    return figure


def chart_names(net: Net) -> list[str]:
    """List the charts that have something to show."""
    if has_rows(net, "res_restoration_trip"):
        return ["recovery", "timeline", "dispatch"]
    if has_rows(net, "res_restoration_crew"):
        return ["recovery", "timeline"]
    return ["recovery"]


REPORT = RunReport(
    account=account,
    figures={"recovery": recovery, "timeline": timeline, "dispatch": dispatch},
    chart_names=chart_names,
    captioned_scenes=captioned_scenes,
    draw_map=peak_output_map,
    map_file="restoration_feeder",
    table_prefixes=("res_restoration",),
)
