"""A switching order in words, for the engineer who must decide whether to issue it."""

from typing import Any

import pandas as pd

from pp_mer.case.steps import SAME_TIME_H
from pp_mer.common.arguments import listing
from pp_mer.common.types import Net
from pp_mer.common.units import clock, energy, power
from pp_mer.io.opendss.orders import PARTLY_CHECKED
from pp_mer.io.opendss.origin import is_from_opendss
from pp_mer.report.runs.order.stored import CLOSING, OPENING, StoredOrder, capitalised
from pp_mer.report.words import GENERAL_ASSUMPTIONS, MOST_AC_PROBLEMS, Account, plural, so_many
from pp_mer.restoration.field.waits import actor_of
from pp_mer.tables.access import has_rows

_MILESTONES = (0.25, 0.5, 0.75, 0.9, 1.0)  # shares of the customers who were out at the worst
_MOST_REPAIRS = 4  # named for one crew; the sheet has them all
_NO_CUSTOMERS = 1e-6
_NO_ENERGY_MWH = 5e-5  # less would print as 0.0 kWh
_HOW_IT_WAS_FOUND = {
    "quick rule": "No search was made. One may find a better order.",
    "searched": "It is the best of {trials:,} orders tried. A better one may exist.",
    "time limit": "It is the best of {trials:,} orders tried before the time limit. A better one may exist.",
    "interrupted": "It is the best of {trials:,} orders tried before the search was interrupted.",
}


def _customers(count: float) -> str:
    return f"{count:,.0f} {plural('customer', round(count))}"


def _by(order: StoredOrder, hours: float) -> str:
    return f"{'at' if order.start else 'after'} {order.time(hours)}"


def _at(order: StoredOrder, finding: Any) -> str:
    """Say where a problem or a warning begins."""
    step = "before the first step" if pd.isna(finding.step) else f"at step {int(finding.step) + 1}"
    return f"{step} ({order.time(finding.time_h)})"


def _problems(order: StoredOrder) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the problems that lie in the field's log, and those still to come."""
    problems, now_h = order.net.res_order_problem, order.summary.replanned_from_h
    if order.summary.ac_ok:
        return problems, problems[:0]
    is_past = problems["time_h"] < (now_h or 0.0) - SAME_TIME_H
    is_past &= not is_past.all()
    return problems[is_past], problems[~is_past]


# Before you act


def _finding_caveats(order: StoredOrder) -> list[str]:
    past, coming = _problems(order)
    caveats = [
        f"Do not issue this order. It fails {_at(order, each)}: {each.text}." for each in coming[:1].itertuples()
    ]
    caveats += [f"What the field has done fails {_at(order, each)}: {each.text}." for each in past[:1].itertuples()]
    for _, rows in order.net.res_order_warning.groupby("cause", sort=False):
        first = next(rows.itertuples())
        more = f" The sheet marks {len(rows) - 1} more like it." if len(rows) > 1 else ""
        caveats.append(f"Warning {_at(order, first)}: {first.text}.{more}")
    return caveats


def _damage_caveats(order: StoredOrder) -> list[str]:
    unrepaired, by_others = [], []
    for row in order.net.res_order_damage.itertuples():
        name = order.name(row.element_type, row.element)
        if pd.isna(row.repaired_h):
            unrepaired.append(name)
        elif pd.isna(row.crew):
            by_others.append(f"{name} at {order.time(row.repaired_h)}")
    caveats = [f"The order does not repair {listing(unrepaired)}."] if unrepaired else []
    if by_others:
        caveats.append(f"Others are taken to hand back {listing(by_others)}. Close onto none before they do.")
    return caveats


def caveats(order: StoredOrder) -> list[str]:
    """List what decides whether to act on the order."""
    net, summary = order.net, order.summary
    found = _finding_caveats(order) + _damage_caveats(order)
    if not summary.ends_normal and net.res_order_damage["repaired_h"].notna().all():
        found.append("The order does not bring the net back to normal: no way was found that keeps its limits.")
    if summary.rules == "ideal":
        found.append(
            'The rules are "ideal", so switching takes no time and needs no crew. This is no order for the field.'
        )
    elif assumed := {
        order.device_of(step)
        for step in order.steps
        if step.action in ("trip", "open", "close") and step.element_type in ("line", "trafo") and pd.notna(step.bus)
    }:
        found.append(
            f"The order relies on {so_many(len(assumed), 'switching device')} that net.switch does not list. "
            "A step names such a device by its line or transformer, and its bus. Check that each is there."
        )
    if not has_rows(net, "crew") and any(actor[0] == "crew" for actor in order.steps_by_actor):
        found.append("No crews are given, so all times are those of one assumed crew.")
    found += [note for note in summary.notes if note.startswith(PARTLY_CHECKED)]
    if summary.phases_ok is None and is_from_opendss(net):
        found.append("The feeder comes from OpenDSS, but the order was not checked by phase.")
    return found


# What it achieves


def outcome(order: StoredOrder) -> str:
    """Say who is out, and when they are back."""
    service, summary = order.net.res_order_service, order.summary
    out = service["customers_out"]
    if out.max() <= _NO_CUSTOMERS:
        return "No customer loses power."
    worst = f"The outage reaches {out.max():,.0f} of {_customers(summary.customers)}."
    if summary.time_to_recover_h is None:
        lacking_mw = max(service["demand_mw"].iloc[-1] - service["served_mw"].iloc[-1], 0.0)
        return f"{worst} The order leaves {_customers(out.iloc[-1])} ({power(lacking_mw)}) without power."
    since_worst = out.loc[out.idxmax() :]
    all_back = (since_worst <= _NO_CUSTOMERS).idxmax()
    again = since_worst.loc[all_back:].max()
    if again <= _NO_CUSTOMERS or out[all_back] > _NO_CUSTOMERS:
        return f"{worst} All are back for good {_by(order, summary.time_to_recover_h)}."
    return (
        f"{worst} All have power {_by(order, service['start_h'][all_back])}. Up to {again:,.0f} at a time go off again, "
        f"and the last are back {_by(order, summary.time_to_recover_h)}."
    )


def _has_weights(order: StoredOrder) -> bool:
    return abs(order.summary.weighted_energy_not_served_mwh - order.summary.energy_not_served_mwh) > 1e-6


def _losses(order: StoredOrder) -> str:
    summary = order.summary
    weighted = f" ({energy(summary.weighted_energy_not_served_mwh)} with the critical loads' weights)"
    until = f"Until {order.time(summary.horizon_h)}, it" if summary.time_to_recover_h is None else "It"
    return (
        f"{until} leaves {energy(summary.energy_not_served_mwh)} unserved{weighted if _has_weights(order) else ''}, "
        f"in {summary.customer_hours:,.0f} customer-hours."
    )


def _ideal(order: StoredOrder) -> list[str]:
    """Give the ideal schedule's bound. It is a bound on that schedule's own problem, and not on orders."""
    summary = order.summary
    if summary.ideal_bound_mwh is None:
        return []
    ideal = f"With perfect automation and the same repairs, in whole periods of {summary.ideal_period_h:g} h"
    if summary.ideal_weighted_mwh is not None and summary.ideal_weighted_mwh < _NO_ENERGY_MWH:
        return [f"{ideal}, an ideal schedule serves all load. Crews cannot switch like that."]
    weighted = " weighted" if _has_weights(order) else ""
    bound = energy(max(summary.ideal_bound_mwh, 0.0))
    best = None if summary.ideal_weighted_mwh is None else energy(summary.ideal_weighted_mwh)
    if summary.ideal_bound_mwh < _NO_ENERGY_MWH:  # such a bound says nothing
        if best is None:
            return []
        leaves = f"the best ideal schedule found leaves {best}{weighted}"
    elif best == bound:
        leaves = f"the best ideal schedule leaves {best}{weighted}"
    else:
        leaves = f"no ideal schedule leaves less than {bound}{weighted}"
        leaves += f", and the best found leaves {best}" if best else ""
    return [f"{ideal}, {leaves}. Crews cannot switch like that."]


def _recommendation(order: StoredOrder) -> list[str]:
    summary = order.summary
    holds = "The order holds" if summary.ac_ok else "The order does not hold"
    warned = f", with {so_many(summary.warnings, 'warning')}" if summary.warnings and summary.ac_ok else ""
    work = (
        f"Its {so_many(summary.steps, 'step')} take {so_many(summary.field_operations, 'operation')} by crews, "
        f"{summary.remote_operations} from the control room, {so_many(summary.repairs, 'repair')} and "
        f"{so_many(summary.islands, 'island')}, and end {_by(order, summary.end_h)}."
    )
    sentences = [f"{holds}{warned}. {outcome(order)}", _losses(order), *_ideal(order), work]
    if summary.replanned_from_h is not None:
        sentences.append(
            f"This is revision {summary.revision}. It goes on from {order.time(summary.replanned_from_h)}, "
            f"after {so_many(summary.done_steps, 'step')} of the field's log."
        )
    return [*sentences, _HOW_IT_WAS_FOUND[summary.status].format(trials=summary.trials)]


def verdict(order: StoredOrder) -> list[str]:
    """Say what the replay found, and how the order leaves the net."""
    summary = order.summary
    if summary.ac_ok:
        steps = "Each step" if summary.replanned_from_h is None else "Each step that is still to do"
        by_phase = ", and phase by phase in OpenDSS" if summary.phases_ok else ""
        if any(note.startswith(PARTLY_CHECKED) for note in summary.notes):
            by_phase = ", and the states that were run in OpenDSS hold by phase"
        sentences = [f"{steps} holds in an AC power flow{by_phase}. The replay finds no unsafe work."]
    else:
        problems = _problems(order)[1].drop_duplicates(["cause", "element_type", "element"])
        sentences = [f"Fails {_at(order, each)}: {each.text}." for each in problems[:MOST_AC_PROBLEMS].itertuples()]
    off_normal: dict[tuple, Any] = {}
    for step in order.by_effect():
        order.note_move(off_normal, step)
    if numbers := sorted(step.Index + 1 for step in off_normal.values() if step.action in (*OPENING, *CLOSING)):
        left = f"{plural('step', len(numbers))} {listing(numbers, 20)}"
        sentences.append(f"The net does not end in its normal state: no later step undoes {left}.")
    return sentences


def assumptions(order: StoredOrder) -> list[str]:
    """List all that the order rests on."""
    balanced = "The net is taken as balanced. " if order.summary.phases_ok is None else ""
    unchecked = "Inrush, earth faults, the grading of relays and the dynamics of synchronising are not checked."
    return [*order.summary.notes, GENERAL_ASSUMPTIONS[0], balanced + unchecked]


# Tables


def _milestone_rows(order: StoredOrder) -> pd.DataFrame:
    """Tabulate when each share of the customers is first back, and from when on no later step undoes that."""
    service = order.net.res_order_service
    out = service["customers_out"]
    out = out.loc[out.idxmax() :]
    worst, never_more = out.iloc[0], out[::-1].cummax()[::-1]
    reached = [out <= max((1 - share) * worst, out.min()) + _NO_CUSTOMERS for share in _MILESTONES]
    rows = []
    for row in dict.fromkeys(each.idxmax() for each in reached):
        if out[row] < worst - _NO_CUSTOMERS:
            for_good_h = service["start_h"][out.index[never_more <= out[row] + _NO_CUSTOMERS]].min()
            back = f"{worst - out[row]:,.0f} ({100 * (1 - out[row] / worst):.0f} %)"
            first = order.short_time(service["start_h"][row])
            rows.append((back, first, power(service["served_mw"][row]), order.short_time(for_good_h)))
    return pd.DataFrame(rows, columns=["Customers back", "First at", "Load served", "For good from"])


def _critical_rows(order: StoredOrder) -> pd.DataFrame:
    net = order.net
    if not has_rows(net, "critical_load"):
        return pd.DataFrame()
    loads = net.critical_load
    own_names = loads["name"].fillna("") if "name" in loads else ""
    rows = loads[["bus"]].assign(name=own_names).merge(net.res_order_bus, on="bus").sort_values("first_restored_h")
    columns = {
        "Load": rows["name"],
        "At": [order.name("bus", bus) for bus in rows["bus"]],
        "First back": rows["first_restored_h"].map(order.short_time),
        "For good": rows["restored_h"].map(order.short_time),
        "Outages": rows["outages"],
        "Hours out": rows["dark_h"].map(clock),
    }
    return pd.DataFrame(columns)


def _crew_rows(order: StoredOrder) -> pd.DataFrame:
    rows = []
    for actor, steps in order.steps_by_actor.items():
        if actor[0] == "crew":
            repairs = [
                f"{order.name(step.element_type, step.element)} by {order.short_time(step.end_h)}"
                for step in steps
                if step.action == "repair"
            ]
            operations = sum(step.action not in ("drive", "repair") for step in steps)
            drives = [step for step in steps if step.action == "drive" and pd.notna(step.end_h)]
            driving_h = sum(step.end_h - step.time_h for step in drives)
            driving_h -= sum(end_h - start_h for step in drives for start_h, end_h in order.rests_within(step))
            done = order.short_time(steps[-1].end_h) if steps else "no work"
            rows.append((order.actor_name(actor), operations, clock(driving_h), listing(repairs, _MOST_REPAIRS), done))
    return pd.DataFrame(rows, columns=["Crew", "Operations", "Driving", "Repairs", "Done"])


def _mer_rows(order: StoredOrder) -> pd.DataFrame:
    rows = []
    for actor, steps in order.steps_by_actor.items():
        if actor[0] == "mer":
            stays = [
                f"{'charges at' if step.p_mw < 0 else 'at'} {order.name('bus', step.bus)} from {order.short_time(step.end_h)}"
                for step in steps
                if step.action == "connect" and pd.notna(step.bus)
            ]
            refuels = sum(step.action == "refuel" for step in steps)
            rows.append((order.actor_name(actor), capitalised("; ".join(stays)) or "Not used", refuels))
    return pd.DataFrame(rows, columns=["MER", "Work", "Refuels"])


def amperes(ka: float) -> str:
    """Write a current."""
    return "unknown" if pd.isna(ka) else f"{1000 * ka:,.{0 if ka >= 0.01 else 1}f} A"


def breaker_range(island: Any) -> str:
    """Write the range for the breaker of a row of ``res_order_island``."""
    if pd.isna(island.least_fault_ka):
        return "Unknown"
    return f"{amperes(island.min_pickup_ka)} to {amperes(island.max_pickup_ka)}" if island.protectable else "NONE WORKS"


def island_rows(order: StoredOrder) -> pd.DataFrame:
    """Tabulate the islands and back-feeds, along ``res_order_island``."""
    rows = [
        (
            "" if pd.isna(row.step) else int(row.step) + 1,
            order.short_time(row.start_h),
            order.short_time(row.end_h),
            f"{'Island of' if row.kind == 'island' else 'Back-feed through'} {order.name(row.element_type, row.element)}",
            row.buses,
            amperes(row.load_ka),
            amperes(row.least_fault_ka),
            capitalised(row.breaker),
            breaker_range(row),
            capitalised(row.earthing),
        )
        for row in order.net.res_order_island.itertuples()
    ]
    header = ["Step", "From", "Until", "Supply", "Buses", "Load", "Least fault", "Breaker", "Pickup", "Earth reference"]
    return pd.DataFrame(rows, columns=header)


def customer_count(count: float) -> str:
    """Write the customers off or back at a step; nothing for none."""
    return f"{count:,.0f}" if count >= 0.5 else ""


def _step_rows(order: StoredOrder) -> pd.DataFrame:
    rows = [
        (
            step.Index + 1,
            order.short_time(step.time_h),
            "" if pd.isna(step.end_h) else order.short_time(step.end_h),
            order.actor_name(actor_of(step)),
            f"{step.text} ({progress})" if (progress := order.progress(step)) else step.text,
            customer_count(step.customers_off),
            customer_count(step.customers_back),
        )
        for step in order.steps
    ]
    return pd.DataFrame(rows, columns=["Step", "Start", "End", "Who", "Operation", "Off", "Back"])


def account(net: Net) -> Account:
    """Tell of a switching order."""
    order = StoredOrder(net)
    tables = {
        "Critical loads that lose power": _critical_rows(order),
        "Crews": _crew_rows(order),
        "MERs": _mer_rows(order),
    }
    return Account(
        title="Switching order",
        caveats=tuple(caveats(order)),
        recommendation=_recommendation(order),
        table_title="Customers back",
        table=_milestone_rows(order),
        ac_ok=order.summary.ac_ok,
        verdict=verdict(order),
        assumptions=assumptions(order),
        more_tables=tuple((title, rows) for title, rows in tables.items() if not rows.empty),
        page_tables=(("Steps", _step_rows(order)), ("Islands and back-feeds", island_rows(order))),
    )
