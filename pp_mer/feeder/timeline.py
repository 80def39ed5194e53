"""A feeder's demand and generation in each period."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.feeder.injections import Demand, Unit
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import values
from pp_mer.tables.checks import table


@dataclass(frozen=True)
class Timeline:
    """A row for each step."""

    p_mw: Array  # by node
    q_mvar: Array
    normal_mw: Array  # by unit: what it feeds when nothing is wrong
    available_mw: Array  # by unit: the most that it can
    element_mw: Array  # by element of the feeder's demand
    element_mvar: Array

    @property
    def has_demand(self) -> Array:
        """Mark the nodes that draw power in some step."""
        return np.asarray(self.p_mw.any(axis=0) | self.q_mvar.any(axis=0))

    def rows(self, steps: Array) -> "Timeline":
        """Return these steps, in this order."""
        return Timeline(**{name: by_step[steps] for name, by_step in vars(self).items()})

    def units(self, feeder: Feeder, step: int) -> list[Unit]:
        """Return the units at their set points of one step. Each keeps its power factor."""
        units = []
        for unit, p_mw, max_p_mw in zip(feeder.units, self.normal_mw[step].tolist(), self.available_mw[step].tolist()):
            q_mvar = unit.q_mvar * p_mw / unit.p_mw if unit.p_mw else unit.q_mvar
            units.append(unit._replace(p_mw=p_mw, q_mvar=q_mvar, max_p_mw=max_p_mw))
        return units


def _period_means(rows: pd.DataFrame, column: str, periods: int, period_h: float) -> pd.DataFrame:
    """Average each element's steps over each period. The first and the last value hold beyond their times."""
    wide = rows.pivot(index="time_h", columns="element", values=column).sort_index().ffill().bfill()
    edges = np.concatenate([[-np.inf], wide.index[1:], [np.inf]])
    starts = np.arange(periods)[:, None] * period_h
    overlap = np.clip(np.minimum(edges[1:], starts + period_h) - np.maximum(edges[:-1], starts), 0, None) / period_h
    return pd.DataFrame(overlap @ wide.to_numpy(), columns=wide.columns)


def _element_power(
    net: Net, demand: Demand, profile: pd.DataFrame | None, periods: int, period_h: float
) -> tuple[Array, Array]:
    """Return the MW and Mvar of each element of the demand, by period."""
    p = np.tile(demand.p_mw, (periods, 1))
    q = np.tile(demand.q_mvar, (periods, 1))
    if profile is None:
        return p, q
    loads = demand.table == "load"
    rows = demand.row[loads]
    scaling = values(net.load, "scaling", 1.0)[rows]

    def scaled(column: str) -> Array:
        means = _period_means(profile, column, periods, period_h)
        return means.reindex(columns=net.load.index[rows]).to_numpy() * scaling

    profile_p = scaled("p_mw")
    profile_q = scaled("q_mvar")
    mvar_per_mw = np.divide(demand.q_mvar, demand.p_mw, out=np.zeros(len(demand.p_mw)), where=demand.p_mw > 0)
    profile_q = np.where(np.isnan(profile_q), profile_p * mvar_per_mw[loads], profile_q)
    has_profile = ~np.isnan(profile_p)
    p[:, loads] = np.where(has_profile, profile_p, p[:, loads])
    q[:, loads] = np.where(has_profile, profile_q, q[:, loads])
    return p, q


def _unit_power(
    net: Net, units: list[Unit], profiles: dict[str, pd.DataFrame], periods: int, period_h: float
) -> tuple[Array, Array]:
    """Return the normal and the available MW of each unit, by period. A profile sets both."""
    normal = np.tile(np.array([unit.p_mw for unit in units], float), (periods, 1))
    available = np.tile(np.array([unit.max_p_mw for unit in units], float), (periods, 1))
    for name in {"sgen", "gen"} & set(profiles):
        means = _period_means(profiles[name], "p_mw", periods, period_h)
        scaling = net[name]["scaling"]
        for i, unit in enumerate(units):
            if unit.table == name and unit.element in means:
                normal[:, i] = available[:, i] = means[unit.element] * scaling[unit.element]
    if "load" in profiles:  # a profile gives demand, so it ends what a negative load feeds
        with_profile = set(profiles["load"]["element"])
        ended = [i for i, unit in enumerate(units) if unit.table == "load" and unit.element in with_profile]
        normal[:, ended] = available[:, ended] = 0.0
    return normal, available


def _by_node(feeder: Feeder, by_element: Array) -> Array:
    return np.array([np.bincount(feeder.demand.node, row, feeder.n_nodes) for row in by_element], float)


def read_timeline(net: Net, feeder: Feeder, periods: int, period_h: float) -> Timeline:
    """Apply ``net.power_profile``. An element with no profile stays as the net has it."""
    demand = feeder.demand
    profiles = dict(iter(table(net, "power_profile").groupby("element_type")))
    p, q = _element_power(net, demand, profiles.get("load"), periods, period_h)
    normal, available = _unit_power(net, feeder.units, profiles, periods, period_h)
    # Critical load beyond a bus's own demand follows no profile.
    node_mw, _ = feeder.node_demand
    beyond_mw = node_mw - np.bincount(demand.node, demand.p_mw, feeder.n_nodes)
    return Timeline(_by_node(feeder, p) + beyond_mw, _by_node(feeder, q), normal, available, p, q)


def steady_timeline(feeder: Feeder) -> Timeline:
    """Return one step, with the net as it stands and no profile applied."""
    normal = np.array([[unit.p_mw for unit in feeder.units]], float)
    available = np.array([[unit.max_p_mw for unit in feeder.units]], float)
    p_mw, q_mvar = feeder.node_demand
    return Timeline(p_mw[None], q_mvar[None], normal, available, feeder.demand.p_mw[None], feeder.demand.q_mvar[None])
