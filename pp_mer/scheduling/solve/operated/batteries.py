"""How much each battery or tank may give in each period, so that its energy lasts."""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.problem import Problem, Resource
from pp_mer.scheduling.solve.valuation import drives

_SPARE = 1e-5  # of the energy: kept back, since pandapower's losses differ from the compiled model's by a trifle


def _driving_h(source: Resource, node_by_period: Array) -> Array:
    """Return the hours of driving by period. As in the MILP, a trip counts in the period before its arrival."""
    driving_h = np.zeros(len(node_by_period))
    for arrival, hours in drives(source, node_by_period):
        driving_h[max(arrival - 1, 0)] += hours
    return driving_h


def usable_mw_periods(problem: Problem, source: Resource, node_by_period: Array) -> float:
    """Return the sum over the periods of the MW that a battery can give without charging."""
    battery = source.battery
    assert battery is not None
    driven_mwh = battery.drawn_mwh(0.0, 0.0, _driving_h(source, node_by_period).sum())
    return float(battery.deliverable_mwh(battery.initial_mwh - driven_mwh)) * (1 - _SPARE) / problem.horizon.period_h


def _levelled(needed_mw: Array, total_mw: float) -> Array:
    """Share a total out evenly, but to no period more than it needs while another needs more."""
    if needed_mw.sum() <= total_mw:
        in_need = needed_mw > 0
        return needed_mw + in_need * (total_mw - needed_mw.sum()) / max(in_need.sum(), 1)
    ascending = np.sort(needed_mw)
    left_mw = total_mw - np.cumsum(ascending) + ascending  # after the periods that need less are served in full
    level_mw = left_mw / np.arange(len(ascending), 0, -1)
    return np.minimum(needed_mw, level_mw[np.argmax(level_mw <= ascending)])


def spread(problem: Problem, place: Array, needed_mw: Array) -> Array:
    """Spread each battery's energy over the periods that need it. Both arrays are by period and source.

    An even spread suits loads that stay on once they are picked up.
    """
    battery_mw = np.zeros(place.shape)
    for i, source in enumerate(problem.sources):
        if source.battery is not None:
            total_mw = usable_mw_periods(problem, source, place[:, i])
            battery_mw[:, i] = _levelled(np.maximum(needed_mw[:, i], 0.0), total_mw)
    return battery_mw


def stored_energy(problem: Problem, place: Array, p_mw: Array) -> Array:
    """Return the MWh at each period's end, by source; NaN for one with no battery."""
    energy_mwh = np.full(place.shape, np.nan)
    for i, source in enumerate(problem.sources):
        if (battery := source.battery) is not None:
            drawn_mwh = battery.drawn_mwh(p_mw[:, i], problem.horizon.period_h, _driving_h(source, place[:, i]))
            energy_mwh[:, i] = battery.initial_mwh - np.cumsum(drawn_mwh)
    return energy_mwh


def within_capacity(problem: Problem, energy_mwh: Array) -> bool:
    """Tell whether no battery is ever too empty or too full."""
    for source, course_mwh in zip(problem.sources, energy_mwh.T):
        if (battery := source.battery) is not None:
            beyond_mwh = np.maximum(battery.min_mwh - course_mwh, course_mwh - battery.max_mwh)
            if (beyond_mwh > 1e-9).any():
                return False
    return True


def affordable(problem: Problem, place: Array, p_mw: Array) -> Array:
    """Cut the batteries' powers, period by period, to what their charge and their capacity allow."""
    period_h = problem.horizon.period_h
    battery_mw = np.zeros(place.shape)
    for i, source in enumerate(problem.sources):
        if (battery := source.battery) is None:
            continue
        driven_mwh = battery.drawn_mwh(0.0, 0.0, _driving_h(source, place[:, i]))
        spare_mwh = _SPARE * battery.max_mwh
        stored_mwh = battery.initial_mwh
        for period, wanted_mw in enumerate(p_mw[:, i].tolist()):
            stored_mwh -= driven_mwh[period]
            kept_mwh = driven_mwh[period + 1 :].sum() + spare_mwh  # for the drives to come
            most_mw = battery.deliverable_mwh(stored_mwh - kept_mwh) / period_h
            most_charge_mw = battery.absorbable_mwh(stored_mwh + spare_mwh) / period_h
            battery_mw[period, i] = np.clip(wanted_mw, -most_charge_mw, most_mw)
            stored_mwh -= battery.drawn_mwh(battery_mw[period, i], period_h)
    return battery_mw
