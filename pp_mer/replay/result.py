"""The way into the replay, and all that it tells."""

from collections.abc import Iterable
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_mer.case.case import Case
from pp_mer.case.state import State
from pp_mer.case.steps import SAME_TIME_H, Order
from pp_mer.common.types import Array, Net
from pp_mer.feeder.customers import read_customers
from pp_mer.feeder.damage import Damage
from pp_mer.feeder.view import Feeder
from pp_mer.replay.findings import StepViolation
from pp_mer.replay.protection import Protection
from pp_mer.replay.run import Replay
from pp_mer.replay.snapshot import Snapshot
from pp_mer.replay.travellers import Place
from pp_mer.replay.work import earths_after

SUPPLIES = np.array(["dead", "microgrid", "grid", "shed"], object)
_FULL_SHARE = 0.9999  # what lacks to 1 is a solver's tolerance, not an outage


class FieldSituation(NamedTuple):
    """All that an order has led to by some time. A new order can go on from here."""

    state: State
    earths: frozenset[int]  # links
    stored_mwh: Array  # by unit; NaN where there is no limit
    off_since_h: Array  # by node; NaN where the load is on, or there is none
    cold_excess: Array  # by node; for a load that is off, what was left when it went off
    crews: dict[int, Place]  # by label: after the last of its steps that has begun
    mers: dict[int, Place]
    repaired_h: Array  # by entry of the damage: the end of a repair that has begun, or else as net.damage has it
    under_way: list[int]  # the positions of the steps that have begun, and not ended


def weighted_mw(feeder: Feeder, demand_mw: Array, served_mw: Array) -> float:
    """Weigh what is served. At each bus it goes to the weightiest part of the demand first."""
    critical = feeder.critical
    if not critical.given:
        return float(served_mw.sum())
    nominal_mw = feeder.node_demand[0]
    scale = np.divide(demand_mw, nominal_mw, out=np.zeros(len(demand_mw)), where=nominal_mw > 0)
    critical_mw = critical.p_mw * scale[critical.node]
    node = np.append(critical.node, np.arange(feeder.n_nodes))
    part_mw = np.append(critical_mw, demand_mw - np.bincount(critical.node, critical_mw, feeder.n_nodes))
    weight = np.append(critical.weight, np.ones(feeder.n_nodes))
    order = np.lexsort((-weight, node))
    node, part_mw, weight = node[order], part_mw[order], weight[order]
    before_mw = np.cumsum(part_mw) - part_mw
    ahead_mw = before_mw - before_mw[np.searchsorted(node, node)]  # at the part's own node
    return float(np.clip(served_mw[node] - ahead_mw, 0, np.maximum(part_mw, 0)) @ weight)


def supply_codes(snapshot: Snapshot) -> Array:
    """Say by bus what feeds it, as a position in ``SUPPLIES``."""
    topology = snapshot.topology
    return (topology.live.astype(np.int8) + topology.fed)[: len(snapshot.case.feeder.bus)]


class ReplayResult:
    """The verdict on an order, and its figures. Steps go by their position in the order.

    Attributes
    ----------
    violations : list of StepViolation
        What fails the order, by time.
    replay : Replay
        The states themselves.
    """

    def __init__(self, replay: Replay) -> None:
        self.replay = replay
        self._case = replay.case
        self.end_h = replay.history.end_h
        self._protection = Protection(replay)
        self.further_notes: list[str] = []  # of further checks
        self.violations: list[StepViolation] = []
        self.add_violations(self._protection.too_low())

    def add_violations(self, found: Iterable[StepViolation]) -> None:
        """Count what a further check has found."""
        for position, time_h, violation in found:
            self.replay.findings.add(position, time_h, [violation])
        self.violations = self.replay.findings.violations

    @cached_property
    def warnings(self) -> list[StepViolation]:
        """What rests on an assumption, or on what the order leaves unsaid, by time. It does not fail the order."""
        if not self._case.rules.is_automated:
            for position, time_h, violation in self._protection.unprotected():
                self.replay.findings.add(position, time_h, [violation], fails=False)
        return self.replay.findings.warnings

    @property
    def islands(self) -> pd.DataFrame:
        """Each island and back-feed, with its currents, the range for its breaker, and its earth reference."""
        return self._protection.table

    @property
    def ok(self) -> bool:
        return not self.violations

    @cached_property
    def texts(self) -> list[str]:
        """Each step in words."""
        return [self.replay.text(position) for position in range(len(self.replay.steps))]

    @cached_property
    def _customers(self) -> tuple[Array, list[str]]:
        return read_customers(self.replay.net, self._case.feeder, self._case.timeline.has_demand)

    @cached_property
    def _customer_changes(self) -> Array:
        history = self.replay.history
        changes = np.zeros((2, len(self.replay.steps)))
        for position in range(len(self.replay.steps)):
            before, after = history.before(position).snapshot, history.after(position).snapshot
            if after is not before:
                gained = (after.supplied_share - before.supplied_share) * self._customers[0]
                changes[:, position] = np.maximum(-gained, 0).sum(), np.maximum(gained, 0).sum()
        return changes

    @property
    def customers_off(self) -> Array:
        """The customers who lose power at each step."""
        return self._customer_changes[0]

    @property
    def customers_back(self) -> Array:
        """Those who get it back."""
        return self._customer_changes[1]

    @cached_property
    def service(self) -> pd.DataFrame:
        """The demand, and what is served of it, in each of the replay's intervals. Both are without cold load."""
        feeder = self._case.feeder
        by_snapshot = {}
        for snapshot in {id(each.lasting.snapshot): each.lasting.snapshot for each in self.replay.intervals}.values():
            demand_mw = self._case.timeline.p_mw[snapshot.state.period]
            by_snapshot[id(snapshot)] = {
                "demand_mw": demand_mw.sum(),
                "served_mw": snapshot.served_mw.sum(),
                "weighted_demand_mw": weighted_mw(feeder, demand_mw, demand_mw),
                "weighted_served_mw": weighted_mw(feeder, demand_mw, snapshot.served_mw),
                "customers_out": self._customers[0] @ (1 - snapshot.supplied_share),
            }
        return pd.DataFrame(
            {"start_h": each.start_h, "end_h": each.end_h, **by_snapshot[id(each.lasting.snapshot)]}
            for each in self.replay.intervals
        )

    @cached_property
    def figures(self) -> dict[str, float | None]:
        """The energy served and not served, the customer-hours, and the time until all is served for good."""
        service = self.service
        hours = service["end_h"] - service["start_h"]
        weighted_unserved_mw = service["weighted_demand_mw"] - service["weighted_served_mw"]
        short = service["served_mw"] < _FULL_SHARE * service["demand_mw"]
        return {
            "served_mwh": hours @ service["served_mw"],
            "energy_not_served_mwh": max(hours @ (service["demand_mw"] - service["served_mw"]), 0.0),
            "weighted_energy_not_served_mwh": max(hours @ weighted_unserved_mw, 0.0),
            "customer_hours": hours @ service["customers_out"],
            "time_to_recover_h": None if short.iloc[-1] else max(service["end_h"][short], default=0.0),
        }

    @cached_property
    def supply(self) -> pd.DataFrame:
        """What feeds each bus at 0 h, and each change of that. A live bus is ``shed`` while all its load is off."""
        buses = self._case.feeder.bus
        has_demand = self._case.timeline.has_demand[: len(buses)]
        before = np.full(len(buses), -1)
        nodes, times_h, codes = [], [], []
        for interval in self.replay.intervals:
            snapshot = interval.lasting.snapshot
            now = supply_codes(snapshot)
            now[(now > 0) & has_demand & (snapshot.supplied_share[: len(buses)] == 0)] = len(SUPPLIES) - 1
            changed = np.flatnonzero(now != before)
            nodes.append(changed)
            times_h.append(np.full(len(changed), interval.start_h))
            codes.append(now[changed])
            before = now
        columns = buses[np.concatenate(nodes)], np.concatenate(times_h), SUPPLIES[np.concatenate(codes)]
        return pd.DataFrame(dict(zip(("bus", "time_h", "supply"), columns)))

    @property
    def notes(self) -> list[str]:
        """What the replay assumed, beyond what the case did."""
        replay = self.replay
        notes = list(self._protection.notes) if len(self.islands) or self._protection.notes else []
        if not len(replay.damage):
            notes.append("net.damage is empty, so the plan acts on an intact net.")
        if replay.movements.drives or replay.movements.jobs:
            notes += self._case.travel.notes
        if together := sum(step.with_next for step in replay.steps):
            notes.append(
                f"Steps that go together with the next ({together}) are held to the limits only after that one."
            )
        return notes + self.further_notes

    def situation_at(self, time_h: float) -> FieldSituation:
        """Return how things stand once all steps have taken effect that do so by this time."""
        replay = self.replay
        event = replay.history.last_until(time_h)
        checked = replay.history.events[event].checked
        cold = checked.cold
        now_h = time_h + SAME_TIME_H
        places: dict[str, dict[int, Place]] = {"crew": {}, "mer": {}}
        for (kind, label), route in replay.movements.places.items():
            places[kind][label] = [place for start_h, place in route if start_h <= now_h][-1]
        repaired_h = replay.listed_damage.repaired_h.copy()
        for repair in replay.movements.repairs:
            if replay.steps[repair.position].time_h <= now_h:
                repaired_h[repair.entry] = repair.end_h
        return FieldSituation(
            state=checked.snapshot.state.copy(),
            earths=earths_after(replay.history, replay.steps)[event],
            stored_mwh=replay.stores.at(time_h),
            off_since_h=np.where(cold.has_demand & ~cold.is_on, cold.since_h, np.nan),
            cold_excess=cold.excess_at(time_h),
            crews=places["crew"],
            mers=places["mer"],
            repaired_h=repaired_h,
            under_way=[k for k, step in enumerate(replay.steps) if step.time_h <= now_h < step.effect_h],
        )


def replay_order(
    net: Net, case: Case, damage: Damage, period_h: float, steps: Order, *, start: datetime | None = None
) -> ReplayResult:
    """Carry out steps that are sorted by their start, and judge them. The net is only read.

    The rows of the case's timeline last ``period_h`` each. If the order outlasts them, the last one goes on.
    With the ``start`` of the order, the words give times of day.
    """
    return ReplayResult(Replay(net, case, damage, period_h, steps, start))
