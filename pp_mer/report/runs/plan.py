"""The check of an operator's own plan, in words. ``schedule`` draws it."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.common.units import clock, energy, power
from pp_mer.report.runs import schedule
from pp_mer.report.runs.base import RunReport
from pp_mer.report.words import GENERAL_ASSUMPTIONS, MOST_AC_PROBLEMS, Account, so_many
from pp_mer.tables.access import stored_summary

_RUN = "plan"


def _place(net: Net, position: float) -> str:
    """Name a step as a reader counts them, from 1."""
    if pd.isna(position):
        return "before the first step"
    return f"at step {int(position) + 1} ({clock(net.res_plan_step.at[int(position), 'time_h'])})"


def _recommendation(net: Net, summary: Summary) -> list[str]:
    if summary.ok:
        advice = f"The plan holds, through all its {so_many(summary.steps, 'step')}."
    else:
        first = net.res_plan_problem.iloc[0]
        advice = f"The plan fails {_place(net, first['step'])}: {first['text']}."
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
    else:
        verdict = [
            f"Of {so_many(summary.steps, 'step')}, {summary.failed_steps} fail{'s' * (summary.failed_steps == 1)}."
        ]
    # A problem lasts through the steps that follow it, so each is named where it begins.
    problems = net.res_plan_problem.drop_duplicates(["cause", "element_type", "element"])
    for problem in problems.head(MOST_AC_PROBLEMS).itertuples():
        verdict.append(f"First {_place(net, problem.step)}: {problem.text}.")
    states = pd.concat([frame for frame in (net.res_plan, net.res_plan_step) if len(frame)])
    if states["min_vm_pu"].notna().any():
        verdict.append(
            f"Voltages lie between {states['min_vm_pu'].min():.3f} and {states['max_vm_pu'].max():.3f} pu, "
            f"and loading reaches {states['max_loading_percent'].fillna(0).max():.0f} %."
        )
    return verdict


def _step_rows(net: Net) -> pd.DataFrame:
    steps = net.res_plan_step.sort_values("time_h", kind="stable")
    texts = [
        text if pd.isna(problem) else f"{text}. FAILS: {problem}."
        for text, problem in zip(steps["text"], steps["problem"])
    ]
    return pd.DataFrame(
        {
            "Step": steps.index + 1,
            "Time": steps["time_h"].map(clock),
            "Action": texts,
            "Served": steps["served_mw"].map(power),
            "Min pu": ["" if pd.isna(vm_pu) else f"{vm_pu:.3f}" for vm_pu in steps["min_vm_pu"]],
            "Loading": ["" if pd.isna(percent) else f"{percent:.0f} %" for percent in steps["max_loading_percent"]],
        }
    )


def account(net: Net) -> Account:
    """Tell of a checked plan."""
    summary = stored_summary(net, _RUN)
    return Account(
        title="Check of a switching order",
        recommendation=_recommendation(net, summary),
        table_title="Steps",
        table=_step_rows(net),
        ac_ok=summary.ok,
        verdict=_verdict(net, summary),
        assumptions=[
            "Protection has cleared each fault toward the live side. Toward the dead side, a step must isolate it.",
            "Load and PV stay switched on unless a step takes them off. Cold-load pickup is not modelled.",
            *summary.notes,
            *GENERAL_ASSUMPTIONS,
        ],
    )


def _map(net: Net) -> Figure:
    """Draw the first state that fails, or else that in which the MERs feed most."""
    failing = net.res_plan.index[~net.res_plan["ac_ok"].astype(bool)]
    return schedule.draw_period(net, failing[0], _RUN) if len(failing) else schedule.peak_output_map(net, _RUN)


def _chart_names(net: Net) -> list[str]:
    return [f"plan_{name}" for name in schedule.chart_names(net, _RUN)]


REPORT = RunReport(
    account=account,
    figures={f"plan_{name}": partial(draw, run=_RUN) for name, draw in schedule.CHARTS.items()},
    chart_names=_chart_names,
    captioned_scenes=partial(schedule.captioned_scenes, run=_RUN),
    draw_map=_map,
    map_file="plan_feeder",
    table_prefixes=("res_plan",),
)
