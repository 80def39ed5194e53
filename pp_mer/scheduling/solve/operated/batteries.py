"""How much each battery or tank may give in each period, so that its energy lasts."""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.scheduling.problem import Problem, Resource
from pp_mer.scheduling.solve.valuation import drives

_SPARE = 1e-5  # of the energy: kept back, since pandapower's losses differ from the compiled model's by a trifle


def _driven_mwh(source: Resource, node_by_period: Array) -> Array:
    """Return the energy for driving by period. As in the model, a trip takes it in the period before its arrival."""
    assert source.battery is not None
    driven_mwh = np.zeros(len(node_by_period))
    for arrival, hours in drives(source, node_by_period):
        driven_mwh[max(arrival - 1, 0)] += source.battery.travel_mw * hours
    return driven_mwh


def usable_mw_periods(problem: Problem, source: Resource, node_by_period: Array) -> float:
    """Return the sum over the periods of the MW that a battery can give without charging."""
    battery = source.battery
    assert battery is not None
    usable_mwh = battery.initial_mwh - battery.min_mwh - _driven_mwh(source, node_by_period).sum()
    return max(usable_mwh, 0.0) * battery.efficiency * (1 - _SPARE) / problem.horizon.period_h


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
            from_cells_mw = np.where(p_mw[:, i] > 0, p_mw[:, i] / battery.efficiency, p_mw[:, i] * battery.efficiency)
            used_mwh = from_cells_mw * problem.horizon.period_h + _driven_mwh(source, place[:, i])
            energy_mwh[:, i] = battery.initial_mwh - np.cumsum(used_mwh)
    return energy_mwh


def within_capacity(problem: Problem, energy_mwh: Array) -> bool:
    """Tell whether no battery is ever too empty or too full."""
    for source, course_mwh in zip(problem.sources, energy_mwh.T):
        battery = source.battery
        if (
            battery is not None
            and (np.abs(np.clip(course_mwh, battery.min_mwh, battery.max_mwh) - course_mwh) > 1e-9).any()
        ):
            return False
    return True


def affordable(problem: Problem, place: Array, p_mw: Array) -> Array:
    """Cut the batteries' powers, period by period, to what their charge and their capacity allow."""
    period_h = problem.horizon.period_h
    battery_mw = np.zeros(place.shape)
    for i, source in enumerate(problem.sources):
        if (battery := source.battery) is None:
            continue
        driven_mwh = _driven_mwh(source, place[:, i])
        spare_mwh = _SPARE * battery.max_mwh
        energy_mwh = battery.initial_mwh
        for period, wanted_mw in enumerate(p_mw[:, i].tolist()):
            energy_mwh -= driven_mwh[period]
            if wanted_mw > 0:
                usable_mwh = energy_mwh - battery.min_mwh - driven_mwh[period + 1 :].sum() - spare_mwh
                battery_mw[period, i] = np.clip(usable_mwh * battery.efficiency / period_h, 0.0, wanted_mw)
                energy_mwh -= battery_mw[period, i] * period_h / battery.efficiency
            else:
                room_mwh = battery.max_mwh - energy_mwh - spare_mwh
                battery_mw[period, i] = np.clip(-room_mwh / battery.efficiency / period_h, wanted_mw, 0.0)
                energy_mwh -= battery_mw[period, i] * period_h * battery.efficiency
    return battery_mw
