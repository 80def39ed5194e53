"""The check of an operator's own plan, in words. ``schedule`` draws it."""

from datetime import datetime
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pp_mer.ac.limits import EASED_LIMITS
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.common.units import clock, energy, power
from pp_mer.replay.names import ElementNames
from pp_mer.report.drawing import Drawing
from pp_mer.report.runs import schedule
from pp_mer.report.runs.base import RunReport
from pp_mer.report.scene import Scene
from pp_mer.report.words import GENERAL_ASSUMPTIONS, MOST_AC_PROBLEMS, Account, so_many
from pp_mer.tables.access import has_rows, stored_summary, values

_RUN = "plan"
_MOST_PRINTED_STEPS = 20  # of a longer order, the terminal gets only the steps with a finding
_MOST_SCENES = 60  # of a long order on a large net


def _time(summary: Summary, hours: float) -> str:
    return clock(hours, datetime.fromisoformat(summary.start) if summary.get("start") else None)


def _place(net: Net, summary: Summary, position: float) -> str:
    """Name a step as a reader counts them, from 1."""
    if pd.isna(position):
        return "before the first step"
    return f"at step {int(position) + 1} ({_time(summary, net.res_plan_step.at[int(position), 'time_h'])})"


def _workload(net: Net, summary: Summary) -> list[str]:
    if not summary.get("manual_operations"):
        return []
    work = f"The order names no crews, and takes {so_many(summary.manual_operations, 'operation')} by hand."
    if summary.crews_need_h is None:
        return [f"{work} No crew can do them all: one has no road to it, or no crew for its kind of work."]
    crews = so_many(int(values(net.crew, "in_service", True).sum()), "crew") if has_rows(net, "crew") else "1 crew"
    written_h = max(net.res_plan_step["time_h"].max(), *net.res_plan_crew["finish_h"], 0.0)
    return [
        f"{work} In the written sequence, {crews} would need about {summary.crews_need_h:.1f} h, where the order has "
        f"{written_h:.1f} h. The figures below go by the order's own times."
    ]


def _caveats(net: Net, summary: Summary) -> tuple[str, ...]:
    """Name the first warning of each kind."""
    caveats = []
    if summary.get("warnings"):  # release 0.2.0 had none
        for _, rows in net.res_plan_warning.groupby("cause", sort=False):
            first = rows.iloc[0]
            more = f" {len(rows) - 1} more like it stand in the steps." if len(rows) > 1 else ""
            caveats.append(f"Warning {_place(net, summary, first['step'])}: {first['text']}.{more}")
    return *caveats, *_workload(net, summary)


def _recommendation(net: Net, summary: Summary) -> list[str]:
    if summary.ok:
        warned = f", with {so_many(summary.warnings, 'warning')}" if summary.get("warnings") else ""
        advice = f"The plan holds, through all its {so_many(summary.steps, 'step')}{warned}."
    else:
        first = net.res_plan_problem.iloc[0]
        advice = f"The plan fails {_place(net, summary, first['step'])}: {first['text']}."
    horizon_h = summary.periods * summary.period_h
    if summary.time_to_recover_h is not None:
        outcome = f"All load is back after {round(summary.time_to_recover_h, 2):g} h."
    else:
        outcome = f"By then, {net.res_plan['served_percent'].iloc[-1]:.0f} % of the load is back."
    verb = "it serves" if summary.ok else "if nothing tripped, it would serve"
    unserved = f"{'leaves' if summary.ok else 'leave'} {energy(summary.energy_not_served_mwh)} unserved"
    return [advice, f"In {horizon_h:g} h, {verb} {energy(summary.served_mwh)} and {unserved}. {outcome}"]


def _verdict(net: Net, summary: Summary) -> list[str]:
    if summary.ok:
        verdict = ["Each step, and each change of demand between them, holds in an AC power flow."]
        if summary.get("phases_ok"):
            verdict.append("The states that were run in OpenDSS also hold phase by phase.")
    else:
        verdict = [
            f"Of {so_many(summary.steps, 'step')}, {summary.failed_steps} fail{'s' * (summary.failed_steps == 1)}."
        ]
    # A problem lasts through the steps that follow it, so each is named where it begins.
    problems = net.res_plan_problem.drop_duplicates(["cause", "element_type", "element"])
    for problem in problems.head(MOST_AC_PROBLEMS).itertuples():
        verdict.append(f"First {_place(net, summary, problem.step)}: {problem.text}.")
    states = pd.concat([frame for frame in (net.res_plan, net.res_plan_step) if len(frame)])
    if states["min_vm_pu"].notna().any():
        verdict.append(
            f"Voltages lie between {states['min_vm_pu'].min():.3f} and {states['max_vm_pu'].max():.3f} pu, "
            f"and loading reaches {states['max_loading_percent'].fillna(0).max():.0f} %."
        )
    return verdict + [note for note in summary.notes if note.startswith(EASED_LIMITS)]


def _step_rows(net: Net, summary: Summary) -> pd.DataFrame:
    steps = net.res_plan_step.sort_values("time_h", kind="stable")
    texts = steps["text"]
    for column, mark in (("problem", "FAILS"), ("warning", "Warning")):
        remarks = steps.get(column, [None] * len(steps))
        texts = [
            text if pd.isna(each) else f"{text.rstrip('.')}. {mark}: {each}." for text, each in zip(texts, remarks)
        ]
    timing = {}
    if "end_h" in steps:
        crew_names = ElementNames(net)
        timing["End"] = ["" if pd.isna(end_h) else _time(summary, end_h) for end_h in steps["end_h"]]
        timing["Crew"] = [crew_names.of("crew", int(crew)) if crew >= 0 else "" for crew in steps["crew"]]
    return pd.DataFrame(
        {
            "Step": steps.index + 1,
            "Time": [_time(summary, time_h) for time_h in steps["time_h"]],
            **timing,
            "Action": texts,
            "Served": steps["served_mw"].map(power),
            "Min pu": ["" if pd.isna(vm_pu) else f"{vm_pu:.3f}" for vm_pu in steps["min_vm_pu"]],
            "Loading": ["" if pd.isna(percent) else f"{percent:.0f} %" for percent in steps["max_loading_percent"]],
        }
    )


def _finding_rows(net: Net, steps: pd.DataFrame) -> pd.DataFrame:
    """Select the steps at which a problem or a warning begins."""
    findings = [net[name] for name in ("res_plan_problem", "res_plan_warning") if has_rows(net, name)]
    firsts = [rows.drop_duplicates(["cause", "element_type", "element"]) for rows in findings]
    numbers = [position + 1 for rows in firsts for position in rows["step"]]
    return steps.loc[steps["Step"].isin(numbers), ["Step", "Time", "Action"]]


def _island_rows(net: Net, summary: Summary) -> tuple[tuple[str, pd.DataFrame], ...]:
    if not has_rows(net, "res_plan_island"):
        return ()
    islands = net.res_plan_island
    rows = {
        "From": [_time(summary, start_h) for start_h in islands["start_h"]],
        "Buses": islands["buses"],
        "Protection": [f"{text[0].upper()}{text[1:]}" for text in islands["text"]],
        "Earth reference": islands["earthing"],
    }
    return (("Islands and back-feeds", pd.DataFrame(rows)),)


def _assumptions(net: Net, summary: Summary) -> list[str]:
    assumptions = ["Load and PV stay switched on unless a step takes them off."]
    if not (net.res_plan_step["action"] == "trip").any():
        assumptions.append(
            "The order has no trips, so each fault is taken as cleared at its own ends, toward the live side."
        )
    balanced = "The net is taken as balanced. " if summary.get("phases_ok") is None else ""
    unchecked = (
        f"{balanced}Inrush, earth faults, the grading of relays and the dynamics of synchronising are not checked."
    )
    notes = [note for note in summary.notes if not note.startswith(EASED_LIMITS)]  # the verdict has that one
    return [*assumptions, *notes, GENERAL_ASSUMPTIONS[0], unchecked]


def account(net: Net) -> Account:
    """Tell of a checked plan."""
    summary = stored_summary(net, _RUN)
    steps = _step_rows(net, summary)
    is_long = len(steps) > _MOST_PRINTED_STEPS
    return Account(
        title="Check of a switching order",
        recommendation=_recommendation(net, summary),
        table_title="Where each problem or warning begins" if is_long else "Steps",
        table=_finding_rows(net, steps) if is_long else steps,
        ac_ok=summary.ok,
        verdict=_verdict(net, summary),
        assumptions=_assumptions(net, summary),
        more_tables=_island_rows(net, summary),
        page_tables=(("Steps", steps),) if is_long else (),
        caveats=_caveats(net, summary),
    )


def _map(net: Net) -> Figure:
    """Draw the first state that fails, or else that in which the MERs feed most."""
    failing = net.res_plan.index[~net.res_plan["ac_ok"].astype(bool)]
    return schedule.draw_period(net, failing[0], _RUN) if len(failing) else schedule.peak_output_map(net, _RUN)


def _scenes(net: Net, drawing: Drawing) -> list[tuple[str, Scene]]:
    """Show each period. Of a long order on a large net, show some at even intervals, and the first that fails."""
    if not stored_summary(net, _RUN).get("changes_only"):
        return schedule.captioned_scenes(net, drawing, _RUN)
    evenly = np.linspace(0, len(net.res_plan) - 1, _MOST_SCENES).round().astype(int)
    failing = np.flatnonzero(~net.res_plan["ac_ok"].astype(bool))
    return schedule.captioned_scenes(net, drawing, _RUN, np.union1d(evenly, failing[:1]))


def _chart_names(net: Net) -> list[str]:
    return [f"plan_{name}" for name in schedule.chart_names(net, _RUN)]


REPORT = RunReport(
    account=account,
    figures={f"plan_{name}": partial(draw, run=_RUN) for name, draw in schedule.CHARTS.items()},
    chart_names=_chart_names,
    captioned_scenes=_scenes,
    draw_map=_map,
    map_file="plan_feeder",
    table_prefixes=("res_plan",),
)
