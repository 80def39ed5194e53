"""From a net and its damage to a stored switching order."""

from typing import NamedTuple

from pp_mer.case.steps import Order
from pp_mer.common.summary import Summary
from pp_mer.common.types import Net, Progress
from pp_mer.dispatcher import search
from pp_mer.dispatcher.dispatcher import Team
from pp_mer.optimization.clock import Clock
from pp_mer.restoration.field import tables
from pp_mer.restoration.field.correction import JudgedOrder, PhaseCheck, judge, write_judged_order
from pp_mer.restoration.field.done import FieldLog, not_among, read_field_log, team_after
from pp_mer.restoration.field.ideal import NO_IDEAL, ideal_figures
from pp_mer.restoration.field.incident import FieldIncident, read_field_incident
from pp_mer.tables.access import has_rows, store_results, stored_summary

EFFORT_PER_SECOND = 0.4  # of the time limit, so that a somewhat slower machine still gives the same order
_SEARCH_SHARE = 0.85  # of the time limit at the most. The replay needs the rest
_IDEAL_SHARE = 0.2
_LEAST_IDEAL_S = 1.0


class OrderRequest(NamedTuple):
    """The arguments of ``run_switching_order``, read and checked."""

    time_limit_s: float
    effort: float
    done: Order | None
    now_h: float | None
    in_hand: Order  # the net's last order
    start: str | None
    with_ideal: bool
    phase_check: PhaseCheck | None


def _team(incident: FieldIncident, log: FieldLog | None) -> Team:
    if log is not None:
        return team_after(incident, log)
    team = incident.dispatcher.team()
    team.face(incident.faults)
    return team


def _or_order_in_hand(incident: FieldIncident, log: FieldLog, request: OrderRequest, found: JudgedOrder) -> JudgedOrder:
    """Keep the rest of the order in hand, if it still holds after the log, and nothing better was found."""
    rest = not_among(request.in_hand, log.steps)
    gone = incident.broken_down
    if not rest or rest[0].time_h < log.now_h - 1e-6 or not incident.knows(rest) or gone["mer"] or gone["crew"]:
        return found
    kept = judge(incident, log, rest, request.phase_check)
    # With news of further damage, an order that ends sooner would only seem to lose less.
    repairs_all = tables.count_work(kept.steps)["repairs"] >= tables.count_work(found.steps)["repairs"]
    return kept if repairs_all and not kept.violations and kept.rank <= found.rank else found


def _status(clock: Clock, request: OrderRequest, *, is_cut_short: bool) -> str:
    if clock.interrupted:
        return "interrupted"
    if request.effort == 0:
        return "quick rule"
    return "time limit" if is_cut_short else "searched"


def write_order(net: Net, request: OrderRequest, report: Progress) -> Summary:
    """Write the order, have it judged, and put it on the net."""
    with Clock().interruptible():
        report("Reading the net, and compiling the dispatcher if this is its first use", 0.0)
        incident = read_field_incident(net, request.done or ())
        log = None if request.done is None else read_field_log(incident, request.done, request.now_h, request.in_hand)
        team = _team(incident, log)
        team.run()

        clock = Clock(request.time_limit_s, report)
        search_clock = clock.part(_SEARCH_SHARE)
        search_clock.report = report
        if log is None and request.effort > 0:
            trials, is_cut_short = search.improve_with_growing_fleet(team, request.effort, search_clock)
        else:  # MERs that are at work already cannot be left out
            trials, is_cut_short = search.improve(team, request.effort, search_clock)[1], search_clock.is_up()
        status = _status(clock, request, is_cut_short=is_cut_short)
        report("Replaying the order in pandapower", 1.0)
        order = write_judged_order(incident, team, log, request.effort, clock, request.phase_check)
        if log is not None:
            order = _or_order_in_hand(incident, log, request, order)
        ideal_s = min(_IDEAL_SHARE * request.time_limit_s, clock.left_s)
        has_ideal = request.with_ideal and ideal_s >= _LEAST_IDEAL_S and order.weighted_mwh > 0
        ideal = ideal_figures(incident, order, clock.part(ideal_s / clock.left_s)) if has_ideal else NO_IDEAL
        return _store(net, incident, request, log, order, {"status": status, "trials": trials, **ideal})


def _store(
    net: Net, incident: FieldIncident, request: OrderRequest, log: FieldLog | None, order: JudgedOrder, search: dict
) -> Summary:
    last = stored_summary(net, "order") if log is not None and has_rows(net, "res_order_summary") else {}
    figures = dict(order.result.figures)
    del figures["served_mwh"]
    summary = Summary(
        **figures,
        ac_ok=not order.violations,
        phases_ok=not order.violations if order.checked_by_phase else None,
        ends_normal=order.ends_normal,
        warnings=len(order.result.warnings),
        **tables.count_work(order.steps),
        steps=len(order.steps),
        end_h=max((step.effect_h for step in order.steps), default=0.0),
        horizon_h=order.result.end_h,
        customers=incident.dispatcher.customers.sum(),
        promised_energy_not_served_mwh=order.promised_mwh,
        **search,
        rules=incident.case.rules.name,
        start=request.start or last.get("start"),
        revision=last.get("revision", 0 if log is None else 1) + 1,
        done_steps=order.done,
        replanned_from_h=None if log is None else log.now_h,
        notes=[*(log.notes if log else []), *tables.assumptions(incident, order)],
    )
    store_results(net, "order", summary, tables.order_table(order), **tables.detail_tables(incident, order))
    return summary
