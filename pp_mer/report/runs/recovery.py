"""Played storms in words, on the map and as a curve."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from pp_mer.common.arguments import listing
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.common.units import energy, power
from pp_mer.feeder.view import read_topology
from pp_mer.recovery.ideal.measure import LITRES_PER_MWH
from pp_mer.report.drawing import Drawing, draw
from pp_mer.report.maps import paint
from pp_mer.report.runs.base import RunReport
from pp_mer.report.scene import LINE_STYLES, LineStyle, Scene, bus_marks, fixed_marks
from pp_mer.report.style import BLUE, ORANGE, canvas, legend
from pp_mer.report.words import GENERAL_ASSUMPTIONS, MOST_AC_PROBLEMS, Account, so_many
from pp_mer.tables.access import stored_summary

_FIGURE_NAMES = {
    "customer_hours": "Customer-hours without power",
    "minutes_per_customer": "Minutes per customer",
    "energy_not_served_mwh": "Energy not served, MWh",
    "critical_not_served_mwh": "Of critical load, MWh",
    "time_to_50_percent_h": "Hours until 50 % are back",
    "time_to_90_percent_h": "Hours until 90 % are back",
    "time_to_recover_h": "Hours until all are back",
}
_MOST_FACILITIES = 15  # the result table has them all
_MAP_TITLE = "Expected hours without power"
_DARKER = ("#F2C94C", "#F29A38", "#E0592A", "#B01E3C", "#4F0A45")  # lightness falls, so any colour vision can rank them
_ROUND_STEPS = np.array([1, 2, 3, 4, 5, 6, 8, 10])


# Words


def _decimals(value: float) -> int:
    """Return the decimals that leave a figure about three digits."""
    return int(np.clip(2 - np.floor(np.log10(max(abs(value), 1e-9))), 0, 2))


def _number(value: float) -> str:
    return f"{value:,.{_decimals(value)}f}" if abs(value) >= 0.005 else "0"


def _interval(value: float, error: float) -> str:
    """Write a mean with half its confidence interval, if that is known."""
    if np.isnan(error):
        return _number(value)
    decimals = _decimals(max(abs(value), error))
    return f"{_number(value)} ± {error:,.{decimals}f}" if round(error, decimals) else _number(value)


def _advice(summary: Summary) -> str:
    without = summary.customer_hours_without_mers
    if without == 0:
        return "No customer loses power in any of these storms."
    if not summary.mers:
        return (
            f"With {so_many(summary.crews, 'crew')} and no MERs, a storm costs {_number(without)} customer-hours, "
            f"and the last customer is back after {summary.time_to_recover_h:.1f} h."
        )
    if summary.energy_not_served_mwh >= summary.energy_not_served_without_mers_mwh:
        return (
            f"The fleet saves none of the {_number(without)} customer-hours that a storm costs. "
            "Check that it can reach a station in the parts that are cut off, before the crews are done."
        )
    saved = _interval(summary.customer_hours_saved, summary.customer_hours_saved_error)
    return (
        f"The fleet saves {saved} of the {_number(without)} customer-hours that a storm costs "
        f"({100 * summary.customer_hours_saved / without:.0f} %)."
    )


def _clear_winner(options: pd.DataFrame, saved: str, error: str) -> int | None:
    """Return the addition that saves more by more than the intervals allow, if there is one."""
    first, second = options[saved]
    return int(second > first) if abs(first - second) > np.hypot(*options[error].fillna(0.0)) + 1e-9 else None


def _next_step(net: Net) -> str:
    """Say whether one more crew or one more MER helps more."""
    options = net.res_recovery_option
    titles = options["option"].tolist()
    words = [title[0].lower() + title[1:] for title in titles]
    for_customers = _clear_winner(options, "customer_hours_saved", "customer_hours_error")
    for_load = _clear_winner(options, "weighted_saved_mwh", "weighted_error_mwh")
    if for_customers is not None:
        but = ", but less weighted energy" if for_load == 1 - for_customers else ""
        return f"{titles[for_customers]} saves more customer-hours than {words[1 - for_customers]}{but}."
    if for_load is not None:
        return f"{titles[for_load]} saves more weighted energy than {words[1 - for_load]}."
    return f"These storms show no clear difference between {words[0]} and {words[1]}."


def _recommendation(net: Net, summary: Summary) -> list[str]:
    storms = net.res_recovery_storm
    repairs = storms["probability"] @ storms["repairs"]
    sentences = [
        _advice(summary),
        f"A storm leaves {repairs:.1f} repairs on average. With {so_many(summary.crews, 'crew')}, the last is done "
        f"after {summary.last_repair_h:.1f} h.",
    ]
    if summary.customer_hours_without_mers == 0:
        return sentences
    if "customers" not in net.load or (net.load["customers"] == 1).all():
        sentences.append(
            'Each load counts as one customer here. Give net.load["customers"] or --kw-per-customer for true counts.'
        )
    if summary.mers and len(net.res_recovery_facility):
        sentences.append(
            f"The critical loads lack {energy(summary.critical_not_served_mwh)} with the fleet, and "
            f"{energy(summary.critical_not_served_without_mers_mwh)} without it."
        )
    return [*sentences, _next_step(net)]


def _figure_table(net: Net, summary: Summary) -> pd.DataFrame:
    shown = [name for name in _FIGURE_NAMES if name != "critical_not_served_mwh" or len(net.res_recovery_facility)]
    figures = net.res_recovery.set_index("figure").loc[shown]
    columns = {"without_mers": "Without MERs"}
    if summary.mers:
        columns |= {"with_mers": "With the fleet", "saved": "Saved"}
    cells = {title: list(map(_interval, figures[key], figures[f"{key}_error"])) for key, title in columns.items()}
    return pd.DataFrame({"In one storm": [_FIGURE_NAMES[name] for name in shown], **cells})


def _option_table(net: Net) -> pd.DataFrame:
    options = net.res_recovery_option
    return pd.DataFrame(
        {
            "Addition": options["option"],
            "Customer-hours": list(map(_interval, options["customer_hours_saved"], options["customer_hours_error"])),
            "Weighted MWh": list(map(_interval, options["weighted_saved_mwh"], options["weighted_error_mwh"])),
            "Hours until all are back": list(map(_interval, options["time_saved_h"], options["time_error_h"])),
        }
    )


def _facility_table(net: Net, summary: Summary) -> tuple[str, pd.DataFrame]:
    facilities = net.res_recovery_facility.sort_values(["weight", "dark_without_mers_h"], ascending=False)
    title = "Hours in the dark"
    if len(facilities) > _MOST_FACILITIES:
        title += f": the {_MOST_FACILITIES} weightiest of {len(facilities):,} critical loads"
    rows = facilities.head(_MOST_FACILITIES)
    columns = {
        "Facility": rows["name"].to_numpy(),
        "Load": [power(p_mw) for p_mw in rows["p_mw"]],
        "Without MERs": list(map(_interval, rows["dark_without_mers_h"], rows["dark_without_mers_error_h"])),
    }
    if summary.mers:
        columns["With the fleet"] = list(map(_interval, rows["dark_h"], rows["dark_error_h"]))
    return title, pd.DataFrame(columns)


def _mer_table(net: Net) -> pd.DataFrame:
    mers = net.res_recovery_mer
    return pd.DataFrame(
        {
            "MER": mers["name"],
            "Used in": [f"{100 * chance:.0f} %" for chance in mers["used_probability"]],
            "Runs out in": [f"{100 * chance:.0f} %" for chance in mers["empty_probability"]],
            "Running hours": list(map(_interval, mers["running_h"], mers["running_error_h"])),
            "MWh": list(map(_interval, mers["energy_mwh"], mers["energy_error_mwh"])),
            "Litres of fuel": list(map(_interval, mers["fuel_l"], mers["fuel_error_l"])),
        }
    )


def _more_tables(net: Net, summary: Summary) -> tuple[tuple[str, pd.DataFrame], ...]:
    if summary.customer_hours_without_mers == 0:
        return ()
    storms = net.res_recovery_option["storms"].iloc[0]
    tables = [(f"What one more would save, in {so_many(storms, 'storm')}", _option_table(net))]
    if len(net.res_recovery_facility):
        tables.append(_facility_table(net, summary))
    if summary.mers:
        tables.append(("What each MER does in a storm", _mer_table(net)))
    return tuple(tables)


def _verdict(summary: Summary) -> list[str]:
    if not summary.ac_states:
        return ["Nothing is damaged, so there is no state to check."]
    sampled = so_many(summary.ac_states, "sampled state")
    if summary.ac_ok:
        verdict = [f"pandapower's AC power flow finds no broken limit in {sampled}."]
    else:
        problems = listing(summary.ac_problems, MOST_AC_PROBLEMS)
        verdict = [
            f"pandapower's AC power flow finds broken limits in {len(summary.ac_problems)} of {sampled}: {problems}."
        ]
    if summary.beyond_limits_h > 0:
        verdict.append(
            f"For {summary.beyond_limits_h:.2g} h of a storm on average, no shedding keeps the limits, as when a fixed "
            "tap is too high for the load that is left. The load counts as served then."
        )
    return verdict


def _assumptions(net: Net, summary: Summary) -> list[str]:
    assumptions = [
        f"Figures are means over {summary.storms:,} storms and {summary.customers:,.0f} customers. "
        "± is half the 95 % confidence interval, which covers the sampling and not the assumptions.",
        "All damage is there at hour 0, and is known at once, with its repair time. Switching takes no time.",
        "A load that is served in part counts with that share of its customers.",
    ]
    if net.res_recovery_mer["fuel_l"].any():
        assumptions.append(f"A generator is taken to burn {LITRES_PER_MWH:g} litres of diesel for a MWh.")
    return [*assumptions, *summary.notes, *GENERAL_ASSUMPTIONS]


def account(net: Net) -> Account:
    """Tell of played storms."""
    summary = stored_summary(net, "recovery")
    return Account(
        title="Storm recovery",
        recommendation=_recommendation(net, summary),
        table_title="What a storm costs",
        table=_figure_table(net, summary),
        ac_ok=summary.ac_ok,
        verdict=_verdict(summary),
        assumptions=_assumptions(net, summary),
        more_tables=_more_tables(net, summary),
    )


# The map


def _hours_by_line(net: Net, column: str) -> Array:
    """Give each line the hours of its worse end. A bus with no demand takes those of the nearest that has some."""
    active, branches, _ = read_topology(net)
    results = net.res_recovery_bus
    with_demand = net.bus.index.get_indexer(results["bus"])
    ends = branches.ends[branches.closed].T.astype(np.int32)
    graph = coo_array((np.ones(ends.shape[1]), ends), (len(active), len(active))).tocsr()
    _, _, nearest = dijkstra(graph, directed=False, indices=with_demand, min_only=True, return_predecessors=True)
    hours = np.zeros(len(active))
    hours[with_demand] = results[column]
    hours = np.where(nearest >= 0, hours[np.maximum(nearest, 0)], 0.0)
    return hours[branches.ends[: len(net.line)]].max(axis=1)


def _class_width_h(net: Net) -> float:
    """Return a round number of hours, so that the classes span the map without MERs."""
    width_h = max(net.res_recovery_bus["dark_without_mers_h"].max() / len(_DARKER), 0.01)
    round_h = _ROUND_STEPS * 10 ** np.floor(np.log10(width_h))
    return float(round_h[np.searchsorted(round_h, width_h * (1 - 1e-9))])


def _scene(net: Net, drawing: Drawing, column: str) -> Scene:
    width_h = _class_width_h(net)
    styles = {"open": LINE_STYLES["open"]}
    for rank, colour in enumerate(_DARKER):
        styles[f"dark{rank}"] = LineStyle(f"{rank * width_h:g} to {(rank + 1) * width_h:g} h", colour)
    ranks = np.minimum(_hours_by_line(net, column) // width_h, len(_DARKER) - 1).astype(int)
    kinds = ["open" if is_tie else f"dark{rank}" for is_tie, rank in zip(drawing.tie, ranks)]
    marks = fixed_marks(net, drawing)
    if column == "dark_h" and len(net.res_recovery_mer):
        marks += bus_marks(net, drawing, "mer", net.res_recovery_mer["bus"])
    return Scene(kinds, [], marks, styles)


def captioned_scenes(net: Net, drawing: Drawing) -> list[tuple[str, Scene]]:
    """Return the map with the fleet, if there is one, and then that without."""
    scenes = [(f"{_MAP_TITLE}, without MERs", _scene(net, drawing, "dark_without_mers_h"))]
    if stored_summary(net, "recovery").mers:
        scenes.insert(0, (f"{_MAP_TITLE}, with the fleet", _scene(net, drawing, "dark_h")))
    return scenes


def dark_hours(net: Net) -> Figure:
    """Draw the expected hours without power on the map."""
    stored_summary(net, "recovery")  # raises if there are no results
    drawing = draw(net)
    title, scene = captioned_scenes(net, drawing)[0]
    return paint(title, drawing, scene)


# Charts


def recovery_curve(net: Net) -> Figure:
    """Draw the share of the customers who have power, with the band in which nine storms in ten lie."""
    summary = stored_summary(net, "recovery")
    cases = [(False, "Without MERs", ORANGE)]
    if summary.mers:
        cases.append((True, "With the fleet", BLUE))
    figure, axes = canvas("Recovery after a storm")
    for with_mers, label, colour in cases:
        curve = net.res_recovery_curve[net.res_recovery_curve["with_mers"] == with_mers]
        axes.plot(curve["time_h"], curve["supplied_percent"], color=colour, linewidth=2, label=f"{label}: mean")
        band = curve["time_h"], curve["low_percent"], curve["high_percent"]
        if summary.mers and not with_mers:  # an outline, since two filled bands would blur
            look: dict[str, Any] = {"facecolor": "none", "edgecolor": colour, "linestyle": ":"}
        else:
            look = {"facecolor": colour, "edgecolor": "none", "alpha": 0.18}
        axes.fill_between(*band, label=f"{label}: 9 storms in 10", **look)
    axes.set(xlabel="Hours after the storm", ylabel="Customers with power (%)")
    axes.margins(x=0, y=0.02)
    legend(figure, columns=2)
    return figure


REPORT = RunReport(
    account=account,
    figures={"recovery_curve": recovery_curve, "dark_hours": dark_hours},
    chart_names=lambda net: ["recovery_curve"],
    captioned_scenes=captioned_scenes,
    draw_map=dark_hours,
    map_file="dark_hours",
    table_prefixes=("res_recovery",),
)
