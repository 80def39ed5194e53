"""A calibration in words, and the records beside the fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.errors import InputError
from pp_mer.hazard.curves import DEFAULT_RATE, REFERENCE_M_PER_S
from pp_mer.hazard.fragility import present_curves
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.maps import paint
from pp_mer.report.runs.base import RunReport
from pp_mer.report.scene import LineStyle, Scene, fixed_marks
from pp_mer.report.style import BLUE, GREY, INK, RED, canvas, legend
from pp_mer.report.words import Account, so_many
from pp_mer.tables.access import stored_summary

_RUN = "calibration"
_PARAMETERS = {
    "rate_per_km": f"Breaks per km at {REFERENCE_M_PER_S:g} m/s",
    "exponent": "Power of the wind",
    "storm_sigma": "Spread between storms",
}
_FIGURE_NAMES = {"damages": "Damages", "peak_share_out": "Peak share out", "customer_hours": "Customer-hours"}
_AXIS_NAMES = {
    "damages": "Damages in 100 km",
    "peak_share_out": "Peak share out (%)",
    "customer_hours": "Hours per customer",
}
_MAP_TITLE = "The lines that wind can break"
_LINE_STYLES = {"fragile": LineStyle("Can break", RED), "spared": LineStyle("Cannot break", GREY)}


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.2g}" if value < 1 else f"{value:.3g}"


def _cell(figure: str, value: float) -> str:
    if figure == "peak_share_out":
        return f"{100 * value:.{int(value < 0.0995)}f} %"
    return f"{value:,.0f}"


def _findings(net: Net, summary: Summary) -> list[str]:
    sentences = []
    if summary.storms:
        inside = net.res_calibration["in_band"]
        predictor = "the default curve predicts" if summary.storms == 1 else "the other storms predict"
        sentences += [
            f"Fitted to {so_many(summary.storms, 'storm')}, a km of line breaks {_number(summary.rate_per_km)} times in the "
            f"median storm of {REFERENCE_M_PER_S:g} m/s: "
            f"{_number(summary.rate_per_km / DEFAULT_RATE['rate_per_km'])} times the default.",
            f"The 90 % band that {predictor} holds {inside.sum()} of {so_many(len(inside), 'recorded figure')}.",
        ]
    if summary.tickets:
        sentences.append(f"Repair times are fitted to {summary.tickets:,} tickets.")
    return [*sentences, "The net now carries the fit. Use the saved net for recover and study."]


def _parameter_table(summary: Summary) -> pd.DataFrame:
    rows = [
        (
            words,
            _number(summary[name]),
            f"{_number(summary.low[name])} to {_number(summary.high[name])}",
            _number(DEFAULT_RATE[name]),
        )
        for name, words in _PARAMETERS.items()
        if summary.storms
    ]
    return pd.DataFrame(rows, columns=["Parameter", "Fitted", "90 % interval", "Default"])


def _storm_table(net: Net) -> pd.DataFrame:
    rows = [
        (
            row.storm,
            f"{row.wind_m_per_s:.0f}",
            _FIGURE_NAMES[row.figure],
            _cell(row.figure, row.recorded),
            _cell(row.figure, row.median),
            f"{_cell(row.figure, row.low)} to {_cell(row.figure, row.high)}" + ("" if row.in_band else ", missed"),
        )
        for row in net.res_calibration.itertuples()
    ]
    return pd.DataFrame(rows, columns=["Storm", "m/s", "Figure", "Recorded", "Predicted", "90 % band"])


def _repair_table(net: Net) -> pd.DataFrame:
    rows = [
        (
            row.kind,
            f"{row.tickets:,}",
            f"{row.mean_h:.1f} ± {row.std_h:.1f}",
            f"{row.median_h:.1f} ({row.recorded_median_h:.1f})",
            f"{row.p90_h:.1f} ({row.recorded_p90_h:.1f})",
        )
        for row in net.res_calibration_repair.itertuples()
    ]
    return pd.DataFrame(rows, columns=["Kind", "Tickets", "Mean ± deviation", "Median", "90th percentile"])


def account(net: Net) -> Account:
    """Tell of a calibration."""
    summary = stored_summary(net, _RUN)
    tables = []
    if summary.storms:
        tables.append(("Each storm, as predicted without it", _storm_table(net)))
    if summary.tickets:
        tables.append(("Hours of work on one break: fitted (and recorded)", _repair_table(net)))
    return Account(
        title="Calibration",
        recommendation=_findings(net, summary),
        table_title="The curve",
        table=_parameter_table(summary),
        ac_ok=not summary.storms,
        verdict=summary.unsettled or ["Tickets say nothing of how many lines a storm breaks."],
        assumptions=summary.notes,
        more_tables=tuple(tables),
        verdict_title="What the records cannot settle",
    )


def _in_axis_units(figure: str, rows: pd.DataFrame) -> pd.DataFrame:
    """Select one figure, in a unit that records of areas of different size share."""
    rows = rows[rows["figure"] == figure]
    scale = {"damages": 100 / rows["km"], "peak_share_out": 100, "customer_hours": 1 / rows["customers"]}[figure]
    columns = rows.columns.intersection(["recorded", "low", "median", "high", "default"])
    return rows.assign(**{column: rows[column] * scale for column in columns})


def _draw_figure(by_wind: Axes, left_out: Axes, figure: str, records: pd.DataFrame, curve: pd.DataFrame) -> None:
    """Draw one figure's records on the fitted band, and against their predictions."""
    size = 28 if len(records) < 50 else 8
    wind = curve["wind_m_per_s"]
    by_wind.fill_between(wind, curve["low"], curve["high"], color=BLUE, alpha=0.18, linewidth=0, label="90 % band")
    by_wind.plot(wind, curve["median"], color=BLUE, linewidth=2, label="Fitted median")
    by_wind.plot(wind, curve["default"], color=INK, linestyle="--", linewidth=1, label="Default median")
    by_wind.scatter(records["wind_m_per_s"], records["recorded"], size, RED, label="Recorded", zorder=3, clip_on=False)
    by_wind.set(title=_AXIS_NAMES[figure], xlabel="Sustained wind (m/s)")

    left_out.vlines(records["recorded"], records["low"], records["high"], color=BLUE, alpha=0.3)
    left_out.scatter(records["recorded"], records["median"], size, BLUE, zorder=3, clip_on=False)
    top = max(records[["recorded", "high"]].max(axis=None), 1.0)
    diagonal = np.append(0, np.geomspace(1e-3, top))
    left_out.plot(diagonal, diagonal, color=GREY, linewidth=1)
    left_out.set(xlabel="Recorded", ylabel="Predicted without that storm")
    if figure != "peak_share_out":  # these span orders of magnitude, and may be 0
        for set_scale in (by_wind.set_yscale, left_out.set_xscale, left_out.set_yscale):
            set_scale("symlog", linthresh=1.0, linscale=0.5)
    by_wind.set_ylim(bottom=0)
    left_out.set(xlim=(0, 1.05 * top), ylim=(0, 1.05 * top))


def fit_chart(net: Net) -> Figure:
    """Draw the records beside the fit, and beside what the other storms predict."""
    if not stored_summary(net, _RUN).storms:
        raise InputError("This calibration had no storms, so there is no curve to draw. Give calibrate some.")
    names = net.res_calibration_curve["figure"].unique()
    size = (max(6.5, 3.8 * len(names)), 7.5)
    figure, axes = canvas("Past storms and the fit", 2, len(names), size, squeeze=False)
    for name, (by_wind, left_out) in zip(names, axes.T):
        records, curve = (_in_axis_units(name, rows) for rows in (net.res_calibration, net.res_calibration_curve))
        _draw_figure(by_wind, left_out, name, records, curve)
    legend(figure)
    return figure


def _scene(net: Net, drawing: Drawing) -> Scene:
    rows = present_curves(net)
    fragile = rows["element"][(rows["element_type"] == "line") & (rows["factor"] > 0)]
    kinds = np.where(net.line.index.isin(fragile), "fragile", "spared").tolist()
    return Scene(kinds, [], fixed_marks(net, drawing), _LINE_STYLES)


def _map(net: Net) -> Figure:
    drawing = draw(net)
    return paint(_MAP_TITLE, drawing, _scene(net, drawing))


REPORT = RunReport(
    account=account,
    figures={"calibration": fit_chart},
    chart_names=lambda net: ["calibration"] if stored_summary(net, _RUN).storms else [],
    captioned_scenes=lambda net, drawing: [(_MAP_TITLE, _scene(net, drawing))],
    draw_map=_map,
    map_file="fragile_lines",
    table_prefixes=("res_calibration",),
)
