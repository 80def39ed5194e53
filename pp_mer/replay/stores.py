"""The charge and the fuel of each unit through an order."""

from collections.abc import Iterator, Sequence

import numpy as np

from pp_mer.case.energy import EnergyStore
from pp_mer.case.steps import SAME_TIME_H, Order
from pp_mer.common.types import Array
from pp_mer.replay.checks import TOLERANCE
from pp_mer.replay.history import DropOut, History, SteadyInterval


def _mean_mw(interval: SteadyInterval) -> Array:
    """Return what each unit gives on average. The cold load of an island falls evenly from that of its power flow."""
    lasting = interval.lasting
    p_mw = lasting.unit_power()[:, 0]
    snapshot = lasting.snapshot
    if lasting.flow_excess is not None and snapshot.state.formers:
        faded = lasting.flow_excess - lasting.cold.excess_at(interval.start_h + interval.hours / 2)
        island = snapshot.topology.island
        for unit in snapshot.state.formers:
            inside = island == island[snapshot.state.running[unit].node]
            p_mw[unit] -= snapshot.served_mw[inside] @ faded[inside]
    return p_mw


class Stores:
    """Follows the stored energy. With ``burns_at_no_load``, generators burn fuel as the rules say.

    Attributes
    ----------
    stored_mwh : array
        By interval and unit: the charge or fuel at the interval's end; NaN where there is no limit.
    drop_outs : list of DropOut
        When each unit first passes one of its limits.
    """

    def __init__(
        self, history: History, steps: Order, drives: Sequence[tuple[float, int, float]], burns_at_no_load: bool
    ) -> None:
        case = history.case
        self._case = case
        self._intervals = history.intervals
        self._hours = np.array([interval.hours for interval in self._intervals])
        shape = len(self._hours), len(case.index.units)
        self.stored_mwh = np.full(shape, np.nan)
        self._drawn_mw = np.zeros(shape)
        self.drop_outs: list[DropOut] = []
        stores = {unit: source.store for unit, source in enumerate(case.sources) if source.store is not None}
        if not stores:
            return
        p_mw = np.array([_mean_mw(interval) for interval in self._intervals])
        driving_h = self._driving_h(drives)
        for unit, store in stores.items():
            if burns_at_no_load and case.sources[unit].burns_fuel:
                self._drawn_mw[:, unit] = self._fuel_mw(unit, p_mw[:, unit])
            else:
                self._drawn_mw[:, unit] = store.drawn_mwh(p_mw[:, unit], 1.0)
            drawn_mwh = self._drawn_mw[:, unit] * self._hours + store.travel_mw * driving_h[:, unit]
            stored_mwh = store.initial_mwh - np.cumsum(drawn_mwh)
            for k in self._refuelled_in(unit, steps):
                stored_mwh[k:] += store.max_mwh - (stored_mwh[k] + drawn_mwh[k])
            self.stored_mwh[:, unit] = stored_mwh
            self.drop_outs += self._first_drop_out(unit, store)

    def at(self, time_h: float) -> Array:
        """Return what each unit holds at a time."""
        k = self._interval_at(time_h)
        return self.stored_mwh[k] + self._drawn_mw[k] * max(self._intervals[k].end_h - time_h, 0.0)

    def _interval_at(self, time_h: float) -> int:
        starts = [interval.start_h - SAME_TIME_H for interval in self._intervals]
        return int(np.searchsorted(starts, time_h, "right")) - 1

    def _fuel_mw(self, unit: int, p_mw: Array) -> Array:
        rated_mw = self._case.index.units[unit].max_p_mw
        runs = [any(each == unit for each, _ in interval.lasting.snapshot.feeding) for interval in self._intervals]
        return np.array([self._case.rules.fuel_mw(rated_mw, max(each, 0.0)) for each in p_mw.tolist()]) * runs

    def _driving_h(self, drives: Sequence[tuple[float, int, float]]) -> Array:
        """Return by interval and unit the hours of the drives that end in it."""
        driving_h = np.zeros(self.stored_mwh.shape)
        for arrive_h, mer, hours in drives:
            driving_h[self._interval_at(arrive_h), self._case.index.unit_of["mer", mer]] += hours
        return driving_h

    def _refuelled_in(self, unit: int, steps: Order) -> list[int]:
        """List the intervals that a generator begins with a full tank."""
        source = self._case.sources[unit]
        if not source.burns_fuel:
            return []
        own = [step for step in steps if step.action == "refuel" and step.element == source.unit.element]
        return sorted(self._interval_at(step.effect_h) for step in own if step.effect_h <= self._intervals[-1].end_h)

    def _first_drop_out(self, unit: int, store: EnergyStore) -> Iterator[DropOut]:
        """Find when a store passes a limit while its unit is at work."""
        drawn_mw = self._drawn_mw[:, unit]
        stored_mwh = self.stored_mwh[:, unit]
        past_limit_mwh = np.where(drawn_mw > 0, store.min_mwh - stored_mwh, stored_mwh - store.max_mwh)
        failing = (past_limit_mwh > TOLERANCE * store.max_mwh + 1e-9) & (drawn_mw * self._hours != 0)
        for k in np.flatnonzero(failing)[:1]:
            interval = self._intervals[k]
            too_long_h = past_limit_mwh[k] / abs(drawn_mw[k])
            yield DropOut(max(interval.end_h - too_long_h, interval.start_h), unit, drawn_mw[k] > 0)
