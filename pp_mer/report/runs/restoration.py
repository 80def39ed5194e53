"""A restoration plan in words. ``schedule`` draws it."""

import itertools
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pp_mer.case.steps import GENERATION_ACTIONS, LOAD_ACTIONS
from pp_mer.common.arguments import counted, listing
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.common.units import clock, energy
from pp_mer.io.opendss.validate import phase_sentences
from pp_mer.report.runs import schedule
from pp_mer.report.runs.base import RunReport
from pp_mer.report.words import GENERAL_ASSUMPTIONS, MOST_AC_PROBLEMS, Account, proof, so_many
from pp_mer.restoration.snapshot import checked_period
from pp_mer.tables.access import designations, has_rows, stored_summary

_RUN = "restoration"
_STEPS_ON_A_PAGE = 30
_LEAST_AC_COST = 5e-5  # less would print as 0.00 %
_IDEAL = (
    "This schedule is an ideal, and no order for crews: it takes all switching to be instant, wherever it is, and "
    "dims any load. For an order that crews can carry out, run `pp-mer order` (pm.run_switching_order)."
)
_WHY_THE_SEARCH_ENDED = {
    "feasible": " The search ended before it proved more.",
    "interrupted": " The search was interrupted.",
}


def _holds(summary: Summary) -> bool:
    return summary.ac_ok and summary.get("phases_ok", True)


def _has_weights(summary: Summary) -> bool:
    return abs(summary.weighted_energy_not_served_mwh - summary.energy_not_served_mwh) > 1e-6


def _proof(summary: Summary) -> str:
    """Say how much better a plan could be, in the energy that is at stake."""
    if summary.get("unserved_gap") is None:  # release 0.1.0 knew only the gap on all that is served
        return proof("In the linear model, it", summary.status, summary.gap)
    bound = energy(max(summary.weighted_energy_not_served_bound_mwh, 0.0))
    gap = f"a gap of {100 * summary.unserved_gap:.1f} %"
    if _has_weights(summary):
        weighted = energy(summary.weighted_energy_not_served_mwh)
        claim = f"With the critical loads' weights that is {weighted}, and no plan leaves less than {bound}: {gap}."
    else:
        claim = f"No plan leaves less than {bound}: {gap}."
    return claim + _WHY_THE_SEARCH_ENDED.get(summary.status, "")


def _comparison(net: Net, summary: Summary) -> list[str]:
    """Say what each of the compared strategies leaves unserved."""
    if not has_rows(net, "res_restoration_comparison"):
        return []
    periods = net.res_restoration
    sentences = []
    for strategy, rows in net.res_restoration_comparison.groupby("strategy", sort=False):
        unserved_mwh = max(periods["demand_mw"].sum() - rows["served_mw"].sum(), 0.0) * summary.period_h
        weighted_mwh = (
            max(periods["weighted_demand_mw"].sum() - rows["weighted_served_mw"].sum(), 0.0) * summary.period_h
        )
        weighted = f" ({energy(weighted_mwh)} weighted)" if _has_weights(summary) else ""
        sentences.append(f"With {strategy}: {energy(unserved_mwh)} unserved{weighted}.")
    return sentences


def _recommendation(net: Net, summary: Summary) -> list[str]:
    if summary.time_to_recover_h is not None:
        outcome = f"All load is back after {summary.time_to_recover_h:g} h."
    else:
        final_percent = net.res_restoration["served_percent"].iloc[-1]
        outcome = f"After {summary.periods * summary.period_h:g} h, {final_percent:.0f} % of the load is back."
    actions = so_many(len(net.res_restoration_action), "action")
    switching = so_many(summary.switch_operations, "switch operation")
    trips = so_many(summary.mer_trips, "MER trip")
    advice = f"The plan has {actions}, with {switching} besides isolating the damage, and {trips}. {outcome}"
    if not _holds(summary):
        advice = f"This plan does not hold in AC: read the verdict before you act on it. It has {actions}. {outcome}"
    served = (
        f"The damage cuts off {summary.lambda_percent:.0f} % of the load. "
        f"The plan serves {energy(summary.served_mwh)} and leaves {energy(summary.energy_not_served_mwh)} unserved."
    )
    return [advice, served, _proof(summary), *_comparison(net, summary)]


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
    return verdict + phase_sentences(net)


def _caveats(net: Net) -> tuple[str, ...]:
    together = net.res_restoration_action.get("with_next", pd.Series()).sum()
    if not together:
        return (_IDEAL,)
    steps = so_many(together, "step")
    return _IDEAL, f"The limits are so tight that {steps} must go together with the next: that takes automation."


def _assumptions(summary: Summary) -> list[str]:
    return [
        f"{summary.periods} periods of {summary.period_h:g} h. "
        "A MER connects, and a line returns, at the start of a period.",
        "Switching takes no time, so a short break while an island changes its source counts for nothing.",
        "A load's served share falls only with new damage, and cold-load pickup is not modelled.",
        *summary.notes,
        *GENERAL_ASSUMPTIONS,
    ]


def _joined(net: Net, steps: list[Any]) -> str:
    """Word steps of one action as one."""
    first = steps[0]
    if len(steps) == 1:
        return str(first.text)
    if all(step.element_type == "switch" and not getattr(step, "with_next", False) for step in steps):
        return f"{first.action.capitalize()} {listing(designations(net, 'switch', [step.element for step in steps]), len(steps))}"
    if first.action not in (*LOAD_ACTIONS, *GENERATION_ACTIONS):
        return ". ".join(step.text for step in steps)
    verb = f"{first.action.capitalize()} "
    return "; ".join([first.text, *(step.text.removeprefix(verb).removeprefix("load ") for step in steps[1:])])


def _in_brief(net: Net, actions: pd.DataFrame) -> pd.DataFrame:
    """Give the steps of one time and action that follow each other one row."""
    runs = itertools.groupby(actions.itertuples(), lambda step: (clock(step.time_h), step.action))
    rows = [(time, _joined(net, list(steps))) for (time, _), steps in runs]
    return pd.DataFrame(rows, columns=["Time", "Action"])


def account(net: Net) -> Account:
    """Tell of a restoration plan."""
    summary = stored_summary(net, "restoration")
    actions = net.res_restoration_action
    every_step = pd.DataFrame({"Time": actions["time_h"].map(clock), "Action": actions["text"]})
    brief = every_step if len(actions) <= _STEPS_ON_A_PAGE else _in_brief(net, actions)
    in_full = every_step.assign(Step=range(1, len(actions) + 1))[["Step", "Time", "Action"]]
    return Account(
        title="Restoration plan",
        recommendation=_recommendation(net, summary),
        table_title="Actions",
        table=brief,
        ac_ok=_holds(summary),
        verdict=_verdict(net, summary),
        assumptions=_assumptions(summary),
        page_tables=(("Step by step", in_full),) if len(brief) < len(every_step) else (),
        caveats=_caveats(net),
    )


def period_map(net: Net, period: int) -> Figure:
    """Draw the feeder in one period of the restoration."""
    return schedule.draw_period(net, checked_period(period, stored_summary(net, "restoration").periods), _RUN)


REPORT = RunReport(
    account=account,
    figures={name: partial(draw, run=_RUN) for name, draw in schedule.CHARTS.items()},
    chart_names=partial(schedule.chart_names, run=_RUN),
    captioned_scenes=partial(schedule.captioned_scenes, run=_RUN),
    draw_map=partial(schedule.peak_output_map, run=_RUN),
    map_file="restoration_feeder",
    table_prefixes=("res_restoration",),
)
