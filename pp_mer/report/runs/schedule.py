"""A plan on the map and in charts: pp_mer's own or the operator's, whose result tables are alike.

``run`` is ``"restoration"`` or ``"plan"``: the word after ``res_`` in the names of those tables.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pp_mer.common.types import Array, Net
from pp_mer.replay.names import ElementNames
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.maps import paint
from pp_mer.report.scene import Mark, Scene, bus_marks, fixed_marks
from pp_mer.report.style import GREY, INK, PURPLE, RED, canvas, legend, literal
from pp_mer.restoration.stored import element_rows_in
from pp_mer.scheduling.problem import SLACK_H
from pp_mer.tables.access import has_rows, names, stored_summary

_FAILS = {"restoration": "fails in AC", "plan": "fails the check"}
_TIME_LABEL = "Hours after the damage"
_ACTIVITY_COLOURS = {
    "Driving": PURPLE,
    "Connecting or waiting": "#DDDDDD",
    "Connected": "#8FD3BE",
    "Repairing": "#F2CF80",
}
_LETTERS_ACROSS = 100  # about as many fit across the timeline


def _period_edges_h(net: Net, run: str) -> Array:
    """Return the start of each period, and the end of the last."""
    summary = stored_summary(net, run)
    return np.append(net[f"res_{run}"]["start_h"], summary.periods * summary.period_h)


# The map


def _in_period(frame: pd.DataFrame, period: int) -> pd.DataFrame:
    return frame[frame["period"] == period]


def _line_kinds(net: Net, run: str, period: int) -> list[str]:
    lines = element_rows_in(net, "line", run, period)
    buses = element_rows_in(net, "bus", run, period).set_index("bus")
    # Both ends of a closed line have the same supply, so one end tells.
    supply = buses["supply"][net.line["from_bus"]].to_numpy()
    intact_kinds = np.where(lines["closed"], supply, "open")
    return np.where(lines["damaged"], "damaged", intact_kinds).tolist()


def _parked_marks(net: Net, run: str, drawing: Drawing, period: int) -> list[Mark]:
    fleet = _in_period(net[f"res_{run}_mer"], period)
    parked = fleet[fleet["state"] != "driving"]
    if parked.empty:
        return []
    return bus_marks(net, drawing, "mer", parked["bus"], names(net, "mer", parked["mer"]))


def _driving_mark(net: Net, mer: int, route: Array) -> Mark:
    """Mark a MER at the middle point of its route, or between the two middle points."""
    x, y = route[(len(route) - 1) // 2 : len(route) // 2 + 1].mean(axis=0)
    name = names(net, "mer", [mer])[0]
    return Mark("driving", float(x), float(y), label=name, tip=name)


def _scenes(net: Net, run: str, drawing: Drawing, periods: list[int]) -> list[Scene]:
    """Show what is live in these periods, and where the MERs are."""
    edges_h = _period_edges_h(net, run)
    trips = net[f"res_{run}_trip"]
    routes = drawing.routes(net, trips)
    fixed = fixed_marks(net, drawing)
    if has_rows(net, "mer_station"):
        fixed += bus_marks(net, drawing, "station", net.mer_station["bus"])

    scenes = []
    for period in periods:
        start_h, end_h = edges_h[period : period + 2]
        departed = trips["depart_h"] < end_h - SLACK_H
        not_yet_connected = trips["connected_h"] > start_h + SLACK_H
        under_way = np.flatnonzero(departed & not_yet_connected)
        driving = [_driving_mark(net, trips["mer"].iloc[trip], routes[trip]) for trip in under_way]
        marks = fixed + _parked_marks(net, run, drawing, period) + driving
        scenes.append(Scene(_line_kinds(net, run, period), [routes[trip] for trip in under_way], marks))
    return scenes


def _period_title(net: Net, run: str, period: int) -> str:
    row = net[f"res_{run}"].loc[period]
    return f"Period {period}, from {round(row['start_h'], 2):g} h: {row['served_percent']:.0f} % served"


def captioned_scenes(
    net: Net, drawing: Drawing, run: str, shown: Array | slice = slice(None)
) -> list[tuple[str, Scene]]:
    """Return the state of the net in each period, or in those at the positions ``shown``."""
    periods = net[f"res_{run}"].iloc[shown]
    captions = []
    for period, ac_ok in periods["ac_ok"].items():
        captions.append(f"{_period_title(net, run, period)}, {'holds in AC' if ac_ok else _FAILS[run]}")
    return list(zip(captions, _scenes(net, run, drawing, periods.index.tolist())))


def draw_period(net: Net, period: int, run: str) -> Figure:
    """Draw the feeder in one period."""
    drawing = draw(net)
    (scene,) = _scenes(net, run, drawing, [period])
    return paint(_period_title(net, run, period), drawing, scene)


def peak_output_map(net: Net, run: str) -> Figure:
    """Draw the feeder in the period in which the MERs feed most."""
    return draw_period(net, int(net[f"res_{run}"]["mer_mw"].idxmax()), run)


# Charts


def _held_to_the_end(by_period: pd.Series) -> list[float]:
    """Repeat the last value, so that a step curve covers the last period too."""
    return [*by_period, by_period.iloc[-1]]


def recovery(net: Net, run: str) -> Figure:
    """Draw the share of demand that is served; for each strategy after a comparison."""
    edges_h = _period_edges_h(net, run)
    periods = net[f"res_{run}"]
    if has_rows(net, f"res_{run}_comparison"):
        curves = net[f"res_{run}_comparison"]
    else:
        curves = periods.assign(strategy="The plan")

    figure, axes = canvas("Recovery")
    for strategy, rows in curves.groupby("strategy", sort=False):
        axes.step(edges_h, _held_to_the_end(rows["served_percent"]), where="post", linewidth=2, label=literal(strategy))
    failing = np.flatnonzero(~periods["ac_ok"].astype(bool))
    if len(failing):
        middle_h = (edges_h[failing] + edges_h[failing + 1]) / 2
        served = periods["served_percent"][failing]
        axes.scatter(middle_h, served, s=40, c=RED, marker="x", label=_FAILS[run].replace("fails", "Fails"), zorder=3)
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


def _repaired_name(net: Net, job: Any) -> str:
    if pd.notna(job.line):
        return names(net, "line", [int(job.line)])[0]
    return names(net, "trafo", [int(net.damage.at[job.damage, "trafo"])])[0]


def timeline(net: Net, run: str) -> Figure:
    """Draw when each MER and crew drives, and where it works."""
    horizon_h = _period_edges_h(net, run)[-1]
    rows = [("mer", mer) for mer in net[f"res_{run}_mer"]["mer"].unique()]
    rows += [("crew", crew) for crew in net[f"res_{run}_crew"]["crew"].unique()]

    figure, axes = canvas("MERs and crews", size=(8, 1.8 + 0.5 * len(rows)))
    for trip in net[f"res_{run}_trip"].itertuples():
        row = rows.index(("mer", trip.mer))
        station = names(net, "bus", [trip.to_bus])[0]
        _activity_bar(axes, horizon_h, row, "Driving", trip.depart_h, trip.arrive_h)
        _activity_bar(axes, horizon_h, row, "Connecting or waiting", trip.arrive_h, trip.connected_h)
        _activity_bar(axes, horizon_h, row, "Connected", trip.connected_h, trip.disconnected_h, station)
    for job in net[f"res_{run}_crew"].itertuples():
        row = rows.index(("crew", job.crew))
        _activity_bar(axes, horizon_h, row, "Driving", job.depart_h, job.arrive_h)
        _activity_bar(axes, horizon_h, row, "Repairing", job.arrive_h, job.finish_h, _repaired_name(net, job))
    axes.set_yticks(range(len(rows)), [literal(ElementNames(net).own(table, label)) for table, label in rows])
    first_row_on_top = (max(len(rows), 1) - 0.5, -0.5)
    axes.set(xlabel=_TIME_LABEL, xlim=(0, horizon_h), ylim=first_row_on_top)
    legend(figure)
    return figure


def _initial_charge_percent(net: Net, mer: int) -> float:
    if net.mer.at[mer, "type"] == "generator":
        return 100.0  # its fuel is counted from what it sets out with
    return net.mer.at[mer, "soc_percent"]


def dispatch(net: Net, run: str) -> Figure:
    """Draw each MER's output, and the charge or fuel of those that have a limit."""
    edges_h = _period_edges_h(net, run)
    fleet = net[f"res_{run}_mer"]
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


CHARTS = {"recovery": recovery, "timeline": timeline, "dispatch": dispatch}


def chart_names(net: Net, run: str) -> list[str]:
    """List the charts that have something to show."""
    if has_rows(net, f"res_{run}_trip"):
        return ["recovery", "timeline", "dispatch"]
    if has_rows(net, f"res_{run}_crew"):
        return ["recovery", "timeline"]
    return ["recovery"]
