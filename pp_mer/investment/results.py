"""The summary and the result tables of one case."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.investment.benefit import ShedComparison, benefit_figures, standard_error
from pp_mer.investment.first_stage import Decision, FirstStage
from pp_mer.investment.proof import most_saved_by_another_purchase
from pp_mer.investment.study import Fault, Study
from pp_mer.investment.validation import Validated
from pp_mer.optimization.gap import relative_gap, status_word

_GAP_TOLERANCE = 1e-6  # a gap that exceeds the one asked for by no more is the solver's rounding
_LEAST_SHED_MWH = 1e-3  # a fault's gap is a share of at least this, so that rounding does not read as 100 %


class RestoredFault(NamedTuple):
    """How one fault is restored with the assets that were chosen."""

    fault: Fault
    fresh: bool  # the choice was made without it
    weighted_shed_mwh: float
    weighted_shed_bound_mwh: float  # no schedule with these assets sheds less
    weighted_shed_without_action_mwh: float
    switching_shed_mwh: float  # weighted, in case I
    switching_bound_mwh: float
    validated: Validated


@dataclass(frozen=True)
class CaseResults:
    """All that a case returns and stores."""

    summary: Summary
    assets: pd.DataFrame  # res_investment
    details: dict[str, pd.DataFrame]  # res_investment_<key>


def case_results(
    net: Net, case: str, stage: FirstStage, decision: Decision, restored: list[RestoredFault], search_time_s: float
) -> CaseResults:
    """Tabulate a decision and the schedules that go with it."""
    study = stage.archive.study
    assets = study.assets.table.drop(columns="unit_cost")
    assets = assets.assign(units=decision.counts, cost=decision.counts * stage.unit_cost)
    details = {
        "scenario": _scenario_table(net, restored),
        "period": _period_table(net, study, restored),
        "dispatch": _dispatch_table(study, restored),
    }
    return CaseResults(_summary(case, stage, decision, assets, restored, search_time_s), assets, details)


def _summary(
    case: str,
    stage: FirstStage,
    decision: Decision,
    assets: pd.DataFrame,
    restored: list[RestoredFault],
    search_time_s: float,
) -> Summary:
    study = stage.archive.study
    price_per_mwh = stage.terms.price_per_mwh
    planned = [each for each in restored if not each.fresh]
    fresh = [each for each in restored if each.fresh]
    investment_cost = float(assets["cost"].sum())
    generators = assets.query("element_type == 'candidate_gen' and units > 0")
    depots = assets.query("element_type == 'mer_depot'")

    notes = list(study.notes)
    failed_in_ac = [each.fault.label for each in planned if each.validated.failed_steps]
    if failed_in_ac:
        notes.append(f"The schedule does not hold in AC for {counted('scenario', failed_in_ac)}. See ac_problem.")

    if not stage.is_exact:
        notes.append(
            "The net is too large to model whole, so what lies far from a fault is lumped, which may hide better "
            "schedules. The bound covers the whole net, and is weaker for it."
        )
    most_saved = most_saved_by_another_purchase(stage, decision)

    return Summary(
        status=status_word(decision.gap <= stage.terms.gap + _GAP_TOLERANCE, decision.interrupted),
        gap=decision.gap,
        case=case,
        total_cost=decision.cost,
        bound=decision.bound,
        purchase_settled=bool(most_saved <= _GAP_TOLERANCE * decision.cost),
        most_saved_by_another_purchase=most_saved,
        investment_cost=investment_cost,
        shedding_cost=decision.cost - investment_cost,
        cost_without_action=_cost_without_action(planned, price_per_mwh),
        generators=[int(index) for index in generators["element"]],
        storage_units={int(index): int(units) for index, units in zip(depots["element"], depots["units"])},
        demand_mwh=restored[0].validated.demand_mwh,
        in_service_mwh=float(_probabilities(planned) @ [each.validated.served_mwh for each in planned]),
        **_fresh_figures(fresh, investment_cost, price_per_mwh),
        **benefit_figures(_comparison(planned), _comparison(fresh), investment_cost, stage.terms),
        ac_ok=not failed_in_ac,
        scenarios=len(planned),
        fresh_scenarios=len(fresh),
        periods=study.horizon.periods,
        period_h=study.horizon.period_h,
        events=stage.terms.events,
        life_years=stage.terms.life_years,
        voll_per_mwh=stage.terms.voll_per_mwh,
        search_time_s=search_time_s,
        notes=notes,
    )


def _probabilities(restored: list[RestoredFault]) -> Array:
    return np.array([each.fault.probability for each in restored])


def _comparison(restored: list[RestoredFault]) -> ShedComparison:
    return ShedComparison(
        probability=_probabilities(restored),
        shed_mwh=np.array([each.weighted_shed_mwh for each in restored]),
        switching_shed_mwh=np.array([each.switching_shed_mwh for each in restored]),
        switching_bound_mwh=np.array([each.switching_bound_mwh for each in restored]),
    )


def _cost_without_action(restored: list[RestoredFault], price_per_mwh: float) -> float:
    """Return the expected cost of lost load if nothing is bought and no switch is moved."""
    return price_per_mwh * sum(each.fault.probability * each.weighted_shed_without_action_mwh for each in restored)


def _fresh_figures(fresh: list[RestoredFault], investment_cost: float, price_per_mwh: float) -> dict[str, Any]:
    """Score the choice on the faults that it never saw. A figure for which there are too few is None."""
    figures: dict[str, Any] = dict.fromkeys(["fresh_total_cost", "fresh_cost_without_action", "fresh_standard_error"])
    probability = _probabilities(fresh)
    shed_mwh = np.array([each.weighted_shed_mwh for each in fresh])
    if fresh:
        figures["fresh_total_cost"] = investment_cost + price_per_mwh * float(probability @ shed_mwh)
        figures["fresh_cost_without_action"] = _cost_without_action(fresh, price_per_mwh)
        figures["fresh_standard_error"] = standard_error(price_per_mwh * shed_mwh, probability)
    return figures


def _labels(index: pd.Index, mask: Array) -> str:
    """List the marked labels as text, since a cell must be a scalar to survive JSON and Excel."""
    return str(index[mask].tolist())


def _failed_lines(net: Net, fault: Fault) -> Array:
    """Mark the lines that a fault breaks. Lines come first among the feeder's branches."""
    return np.isin(np.arange(len(net.line)), fault.broken)


def _scenario_table(net: Net, restored: list[RestoredFault]) -> pd.DataFrame:
    """Make a row for each fault."""
    rows = []
    for each in restored:
        validated = each.validated
        rows.append(
            {
                "scenario": each.fault.label,
                "fresh": each.fresh,
                "probability": each.fault.probability,
                "failed_lines": _labels(net.line.index, _failed_lines(net, each.fault)),
                "in_service_before_mwh": validated.served_before_mwh,
                "in_service_mwh": validated.served_mwh,
                "shed_mwh": max(validated.demand_mwh - validated.served_mwh, 0.0),
                "ac_ok": not validated.failed_steps,
                "ac_problem": validated.first_violation and validated.first_violation.worded(net),
                "weighted_shed_mwh": each.weighted_shed_mwh,
                "weighted_shed_bound_mwh": each.weighted_shed_bound_mwh,
                "gap": relative_gap(each.weighted_shed_bound_mwh, each.weighted_shed_mwh, _LEAST_SHED_MWH),
                "weighted_shed_with_switching_alone_mwh": each.switching_shed_mwh,
            }
        )
    return pd.DataFrame(rows)


def _period_table(net: Net, study: Study, restored: list[RestoredFault]) -> pd.DataFrame:
    """Make a row for each fault and period: what is live, and which lines differ from normal operation."""
    feeder = study.case.feeder
    line_ends = feeder.branches.ends[: len(net.line)]
    rows = []
    for each in restored:
        closed_before = feeder.branches.closed[: len(net.line)] & ~_failed_lines(net, each.fault)
        for period in range(study.horizon.periods):
            live = each.validated.live[period]
            closed = each.validated.closed[period]
            touches_live_bus = live[line_ends].any(axis=1)
            rows.append(
                {
                    "scenario": each.fault.label,
                    "fresh": each.fresh,
                    "period": period,
                    "start_h": period * study.horizon.period_h,
                    "served_mw": each.validated.served_mw[period],
                    "dead_buses": _labels(feeder.bus, ~live),
                    "microgrid_buses": _labels(feeder.bus, live & ~each.validated.grid_fed[period]),
                    "closed_ties": _labels(net.line.index, closed & ~closed_before),
                    "opened_lines": _labels(net.line.index, closed_before & ~closed & touches_live_bus),
                }
            )
    return pd.DataFrame(rows)


def _dispatch_table(study: Study, restored: list[RestoredFault]) -> pd.DataFrame:
    """Make a row for each fault and each storage unit that it sends out."""
    rows = []
    for each in restored:
        for depot, node, first_period, energy_mwh in each.validated.dispatch:
            bus = study.case.feeder.bus[int(node)]
            connected_h = first_period * study.horizon.period_h
            rows.append((each.fault.label, each.fresh, int(depot), bus, connected_h, energy_mwh))
    return pd.DataFrame(rows, columns=["scenario", "fresh", "depot", "bus", "connected_h", "energy_mwh"])
