"""What the printed order holds. ``templates/order_sheet.html`` lays it out."""

from collections import defaultdict
from typing import Any, NamedTuple

import pandas as pd

from pp_mer.common.arguments import listing
from pp_mer.common.types import Net
from pp_mer.report.runs.order import words
from pp_mer.report.runs.order.stored import Actor, StoredOrder, capitalised
from pp_mer.report.words import plural
from pp_mer.restoration.field.waits import actor_of


class SheetRow(NamedTuple):
    """One step as it is printed."""

    number: int
    day: str  # the date on which it starts, if the order has one
    start: str
    end: str
    who: str
    text: str
    place: str
    coordinates: str
    rests: list[str]  # for which the crew breaks it off
    after: str  # the steps that must be done before it starts
    complete_after: str  # and before it ends
    is_awaited: bool  # another's step waits for it, so it must be reported
    settings: list[str]  # of the islands and back-feeds that begin with it
    alerts: list[str]
    customers_off: str
    customers_back: str
    progress: str
    is_drive: bool


class CrewSheet(NamedTuple):
    """The pages of one crew or MER."""

    name: str
    rows: list[SheetRow]
    islands: pd.DataFrame


def _awaited(order: StoredOrder, waits: pd.DataFrame) -> str:
    """Name the steps and the repairs by others in some rows of ``res_order_wait``."""
    numbers = waits["after_step"].dropna().astype(int) + 1
    parts = [f"{plural('step', len(numbers))} {listing(numbers, len(numbers))}"] if len(numbers) else []
    damage = order.net.res_order_damage
    for row in damage[damage["damage"].isin(waits["after_damage"])].itertuples():
        parts.append(f"the hand-back of {order.name(row.element_type, row.element)}")
    return ", and ".join(parts)


def _waits(order: StoredOrder) -> dict[tuple[int, bool], str]:
    """Say what each step still waits for, by its position and by whether it may begin before that."""
    waits = order.net.res_order_wait
    done = [step.Index for step in order.steps if order.progress(step) == "done"]
    open_waits = waits[~waits["after_step"].isin(done) & ~waits["step"].isin(done)]
    groups = open_waits.groupby(["step", "may_begin"])
    return {(position, bool(may_begin)): _awaited(order, rows) for (position, may_begin), rows in groups}


def _settings(order: StoredOrder) -> dict[int, list[str]]:
    """Word each breaker's range at the step from which it holds."""
    found = defaultdict(list)
    for row in order.net.res_order_island.dropna(subset="step").itertuples():
        setting = f"Pickup of {row.breaker}: {words.breaker_range(row)}."
        found[int(row.step)].append(f"{setting} Earth reference: {row.earthing}." if row.kind == "island" else setting)
    return found


def _alerts(order: StoredOrder) -> dict[int, list[str]]:
    found = defaultdict(list)
    for mark, findings in (("FAILS", order.net.res_order_problem), ("Warning", order.net.res_order_warning)):
        for row in findings.dropna(subset="step").itertuples():
            found[int(row.step)].append(f"{mark}: {row.text}.")
    return found


def _rows(order: StoredOrder) -> list[SheetRow]:
    waits, settings, alerts = _waits(order), _settings(order), _alerts(order)
    awaited = set(order.net.res_order_wait["after_step"])
    rows = []
    for step in order.steps:
        actor, bus, progress = actor_of(step), order.bus_of(step), order.progress(step)
        row = SheetRow(
            number=step.Index + 1,
            day=f"{order.moment(step.time_h):%A %Y-%m-%d}" if order.start else "",
            start=order.short_time(step.time_h),
            end="" if pd.isna(step.end_h) else order.short_time(step.end_h),
            who=order.actor_name(actor),
            text=step.text,
            place="" if bus is None else order.name("bus", bus),
            coordinates="" if bus is None else order.coordinates(bus),
            rests=[" to ".join(map(order.short_time, rest)) for rest in order.rests_within(step)],
            after=waits.get((step.Index, False), ""),
            complete_after=waits.get((step.Index, True), ""),
            is_awaited=step.Index in awaited and progress != "done",
            settings=settings.get(step.Index, []),
            alerts=alerts.get(step.Index, []),
            customers_off=words.customer_count(step.customers_off),
            customers_back=words.customer_count(step.customers_back),
            progress=progress,
            is_drive=step.action == "drive",
        )
        rows.append(row)
    return rows


def _islands_of(order: StoredOrder, actor: Actor, rows: pd.DataFrame) -> pd.DataFrame:
    islands = order.net.res_order_island
    is_its = (islands["element_type"] == actor[0]) & (islands["element"] == actor[1])
    return rows[is_its.to_numpy()].drop(columns=["Supply", "Breaker"])


def sheet_contents(net: Net) -> dict[str, Any]:
    """Return all that the template needs."""
    order = StoredOrder(net)
    summary = order.summary
    rows, islands = _rows(order), words.island_rows(order)
    damage = [
        (
            capitalised(order.name(row.element_type, row.element)),
            order.short_time(row.failed_h),
            order.actor_name(("crew", int(row.crew))) if pd.notna(row.crew) else "Others" * pd.notna(row.repaired_h),
            order.short_time(row.repaired_h),
        )
        for row in net.res_order_damage.itertuples()
    ]
    return {
        "holds": summary.ac_ok,
        "revision": summary.revision,
        "start": summary.start,
        "revised": None if summary.replanned_from_h is None else order.time(summary.replanned_from_h),
        "caveats": words.caveats(order),
        "outcome": [words.outcome(order), *words.verdict(order)],
        "damage": pd.DataFrame(damage, columns=["Damage", "Fails", "Repaired by", "Repaired"]),
        "rows": rows,
        "islands": islands,
        "assumptions": words.assumptions(order),
        "crews": [
            CrewSheet(order.actor_name(actor), [rows[step.Index] for step in steps], _islands_of(order, actor, islands))
            for actor, steps in order.steps_by_actor.items()
            if steps
        ],
    }
