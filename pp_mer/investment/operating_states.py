"""The day that a fault spoils: its periods, and the states of demand and sun in each.

A *step* is one state of one period. Its probability is rho in (1).
"""

import numpy as np
import pandas as pd

from pp_mer.common.arguments import counted, within_limit
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.timeline import Timeline, read_timeline
from pp_mer.feeder.view import Feeder
from pp_mer.scheduling.problem import Horizon
from pp_mer.tables.checks import option, table

_PROBABILITY_TOLERANCE = 1e-3  # lets a table that was typed with three decimals add up to 1


def stated_periods(net: Net) -> int:
    """Count the periods of ``net.operating_state``; without that table, those of the net's options."""
    stated = table(net, "operating_state")
    if stated.empty:
        return option(net, "periods")
    return int(stated["period"].max()) + 1


def read_day(net: Net, periods: int | None, period_h: float | None, states: int | None) -> tuple[Horizon, Array, Array]:
    """Return the horizon, and by step the factor on demand and the factor on PV output.

    With fewer ``periods`` or ``states`` than the net has, neighbours merge and keep their expected energy.
    """
    stated = table(net, "operating_state")
    n_periods = option(net, "periods", periods)
    within_limit("periods", n_periods)
    if stated.empty:
        horizon = Horizon(n_periods, option(net, "period_h", period_h), np.ones(n_periods))
        return horizon, np.ones(n_periods), np.ones(n_periods)

    n_stated = stated_periods(net)
    probability, demand, solar = _state_arrays(stated, n_stated)
    if periods is None:
        n_periods = n_stated
    if n_stated % n_periods:
        raise InputError(f"periods is {n_periods}, but must divide the {n_stated} periods of net.operating_state.")
    hours = option(net, "period_h", period_h)
    if period_h is None:
        hours = hours * n_stated / n_periods  # merged periods last as long as their parts together

    chance = _merged(probability, n_periods, states)
    divisor = np.maximum(chance, 1e-300)  # a state may have no probability
    demand_factor = _merged(probability * demand, n_periods, states) / divisor
    solar_factor = _merged(probability * solar, n_periods, states) / divisor
    return Horizon(n_periods, hours, chance), demand_factor, solar_factor


def _state_arrays(stated: pd.DataFrame, n_periods: int) -> tuple[Array, Array, Array]:
    """Return the probability, the demand factor and the solar factor, each by period and state."""
    by_period = stated.groupby("period")
    totals = by_period["probability"].sum().reindex(range(n_periods), fill_value=0)
    wrong = np.flatnonzero(~np.isclose(totals, 1, atol=_PROBABILITY_TOLERANCE))
    if len(wrong):
        raise InputError(
            f"operating_state: the probabilities of {counted('period', wrong)} do not add up to 1. Correct them."
        )
    n_states = int(by_period.size().max())
    probability, demand, solar = np.zeros((3, n_periods, n_states))
    for period, rows in by_period:
        # A period with fewer states repeats its last one, and the copies share its probability.
        row_of_state = np.minimum(np.arange(n_states), len(rows) - 1)
        copies = np.bincount(row_of_state)[row_of_state]
        states = rows.iloc[row_of_state]
        probability[period] = states["probability"].to_numpy() / (copies * totals[period])
        demand[period] = states["demand_factor"]
        solar[period] = states["solar_factor"]
    return probability, demand, solar


def _merged(values: Array, n_periods: int, n_states: int | None) -> Array:
    """Turn values by period and state into values by step: average merged periods, and add up merged states."""
    stated_states = values.shape[1]
    by_period = values.reshape(n_periods, -1, stated_states).mean(axis=1)
    groups = np.array_split(by_period, min(n_states or stated_states, stated_states), axis=1)
    return np.column_stack([group.sum(axis=1) for group in groups]).ravel()


def find_pv(net: Net, feeder: Feeder) -> Array:
    """Mark the feeder's units that are PV: the sgens whose type or profile says so."""
    if net.sgen.empty:
        return np.zeros(len(feeder.units), bool)
    description = net.sgen.reindex(columns=["type", "profile"]).astype(str).agg(" ".join, axis=1)
    says_pv = description.str.contains("pv|solar|photovolt", case=False).to_numpy(bool)
    pv_sgens = net.sgen.index[says_pv]
    return np.array([unit.table == "sgen" and unit.element in pv_sgens for unit in feeder.units], bool)


def timeline_by_step(
    net: Net, feeder: Feeder, horizon: Horizon, demand_factor: Array, solar_factor: Array, is_pv: Array
) -> Timeline:
    """Repeat the net's demand and generation for each state of a period, and scale them by its factors."""
    by_period = read_timeline(net, feeder, horizon.periods, horizon.period_h)
    generation_factor = np.where(is_pv, solar_factor[:, None], 1.0)
    by_step = {}
    for name, values in vars(by_period).items():
        # All other fields of a timeline are demand.
        factor = generation_factor if name in ("normal_mw", "available_mw") else demand_factor[:, None]
        by_step[name] = np.repeat(values, horizon.states, axis=0) * factor
    return Timeline(**by_step)
