"""The end of a restoration: its switching order, its result tables and its summary."""

import logging
from dataclasses import replace
from typing import Any

import pandas as pd

from pp_mer.common.arguments import counted
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.gap import status_word
from pp_mer.restoration.actions import action_list
from pp_mer.restoration.ending import ending_notes
from pp_mer.restoration.metrics import resilience
from pp_mer.restoration.phases.check import phase_figures
from pp_mer.restoration.plan import switch_operations
from pp_mer.restoration.replan.joining import past_notes, with_order
from pp_mer.restoration.replan.past import Past
from pp_mer.restoration.results import detail_tables, period_table
from pp_mer.restoration.search import FoundPlan
from pp_mer.scheduling.solve.goal import gap_figures
from pp_mer.tables.access import store_results

logger = logging.getLogger(__name__)


def _ac_notes(by_period: pd.DataFrame) -> list[str]:
    """Name the periods that do not hold in AC, and the first cause."""
    failing = by_period.index[~by_period["ac_ok"]]
    if failing.empty:
        return []
    cause = by_period["ac_problem"][failing[0]]
    return [f"The plan does not hold in AC in {counted('period', failing)}. First: {cause}."]


def store_restoration(
    net: Net, found: FoundPlan, clock: Clock, past: Past | None = None, ties: str | None = None
) -> Summary:
    """Write the switching order, fill the net's result tables, and return the summary."""
    plan, incident, answer, verdict, given_order_served_mwh = found
    notes = ending_notes(net, incident, answer.checked.plan, plan.periods[-1].switch_closed)
    if past is None:
        throughout = incident
        plan = replace(plan, order=action_list(net, incident, plan))
    else:
        throughout, plan = with_order(net, past, incident, plan, ties)
        notes += past_notes(net, past, incident)
    by_period = period_table(plan)
    details = detail_tables(net, throughout, plan)
    notes += [*incident.notes, *answer.notes, *_ac_notes(by_period)]

    served_before_mwh = 0.0 if past is None else past.weighted_served_mwh
    more_figures: dict[str, Any] = {}
    if past is not None:
        more_figures["replanned_from_h"] = past.hours
    if given_order_served_mwh is not None:
        more_figures["given_order_weighted_served_mwh"] = served_before_mwh + given_order_served_mwh
    by_phase: dict[str, Any] = {}
    if verdict is not None:
        by_phase, phase_notes = phase_figures(answer, verdict, served_before_mwh)
        notes += phase_notes

    figures: dict[str, Any] = resilience(throughout.problem, by_period)
    summary = Summary(
        status=status_word(answer.proven, clock.interrupted),
        **gap_figures(figures["weighted_served_mwh"], figures["weighted_energy_not_served_mwh"], answer.distance),
        ac_ok=bool(by_period["ac_ok"].all()),
        ac_cost=answer.ac_cost,
        **figures,
        switch_operations=switch_operations(details["action"]),
        mer_trips=len(plan.trips),
        periods=len(plan.periods),
        period_h=plan.period_h,
        solve_time_s=clock.elapsed_s,
        **by_phase,
        notes=notes,
        **more_figures,
    )
    logger.info(
        "Restoration ends %s, with a gap of %.3g %% of what is unserved", summary.status, 100 * summary.unserved_gap
    )
    store_results(net, "restoration", summary, by_period, **details)
    if verdict is not None:
        verdict.store(net)
    return summary
