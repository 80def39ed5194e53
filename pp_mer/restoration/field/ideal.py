"""What perfect automation could reach with the same repairs: the ideal schedule, and its bound."""

import logging
import math

import numpy as np

from pp_mer.case.steps import SAME_TIME_H
from pp_mer.common.types import Net
from pp_mer.errors import LimitError, SolverError
from pp_mer.optimization.clock import Clock
from pp_mer.optimization.solver import HIGHS
from pp_mer.restoration.field.correction import JudgedOrder
from pp_mer.restoration.field.incident import FieldIncident
from pp_mer.restoration.metrics import resilience
from pp_mer.restoration.results import period_table
from pp_mer.restoration.search import ModelOptions, SearchOptions, find_restoration
from pp_mer.scheduling.solve.goal import Goal, gap_figures
from pp_mer.tables.access import has_rows
from pp_mer.tables.checks import table

logger = logging.getLogger(__name__)

NO_IDEAL: dict[str, float | None] = {"ideal_weighted_mwh": None, "ideal_bound_mwh": None, "ideal_period_h": None}
_MOST_PERIODS = 32
_SHORTEST_PERIOD_H = 0.25
_GAP = 0.1  # of what the ideal leaves unserved
_ENDLESS_H = 1000.0  # at full power: a battery that stands for one that is recharged


def _with_same_repairs(incident: FieldIncident, order: JudgedOrder, period_h: float) -> Net:
    """Return a view of the net in which each element is back when the order has it repaired.

    The schedule counts whole periods. So that this never counts against it, an element fails only from the next
    period on, and is back from the start of the period in which its repair ends. What the order refills never runs out.
    """
    net, damage = incident.net, incident.damage
    repaired_h = order.result.situation_at(order.result.end_h).repaired_h
    failed_h = np.ceil(damage.failed_h / period_h - SAME_TIME_H) * period_h
    back_h = np.maximum(np.floor(repaired_h / period_h + SAME_TIME_H) * period_h, failed_h)
    rows = table(net, "damage").loc[damage.row]
    tables = {
        "damage": rows.assign(failed_h=failed_h, repaired_h=np.where(np.isinf(back_h), np.nan, back_h), repair_h=np.nan)
    }
    if has_rows(net, "mer"):
        mers = table(net, "mer").copy()
        refilled = [step.element for step in order.steps if step.action == "refuel" or step.p_mw < 0]
        is_refilled = mers.index.isin(refilled)
        mers.loc[is_refilled, "fuel_mwh"] = np.nan
        mers.loc[is_refilled & (mers["type"] != "generator"), "max_e_mwh"] = _ENDLESS_H * mers["max_p_mw"]
        mers.loc[is_refilled, "soc_percent"] = 100.0
        tables["mer"] = mers
    return type(net)({**net, **tables})


def ideal_figures(incident: FieldIncident, order: JudgedOrder, clock: Clock) -> dict[str, float | None]:
    """Return the weighted MWh that the ideal schedule leaves unserved, and its bound. They are None if none is found."""
    end_h = order.result.figures["time_to_recover_h"] or order.result.end_h
    period_h = math.ceil(end_h / _MOST_PERIODS / _SHORTEST_PERIOD_H) * _SHORTEST_PERIOD_H
    periods = max(math.floor(end_h / period_h), 1)
    model = ModelOptions(periods, period_h, True, False, "partial", None, "line", None)
    try:
        found = find_restoration(
            _with_same_repairs(incident, order, period_h), model, SearchOptions(Goal(None, _GAP), True, HIGHS), clock
        )
    except (LimitError, SolverError) as error:  # the order stands without it
        logger.info("No ideal schedule: %s", error)
        return NO_IDEAL
    figures = resilience(found.incident.problem, period_table(found.plan))
    served_mwh, unserved_mwh = figures["weighted_served_mwh"] or 0.0, figures["weighted_energy_not_served_mwh"] or 0.0
    bound_mwh = gap_figures(served_mwh, unserved_mwh, found.answer.distance)["weighted_energy_not_served_bound_mwh"]
    if bound_mwh > order.weighted_mwh:  # its whole periods cost more than the field's delays do
        return NO_IDEAL
    is_better = unserved_mwh <= order.weighted_mwh
    return {
        "ideal_weighted_mwh": unserved_mwh if is_better else None,
        "ideal_bound_mwh": bound_mwh,
        "ideal_period_h": period_h,
    }
