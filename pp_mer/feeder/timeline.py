"""A feeder's demand and generation in each period."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pp_mer.common.types import Array, Net
from pp_mer.feeder.injections import Unit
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

    def units(self, feeder: Feeder, step: int) -> list[Unit]:
        """Return the units at their set points of one step. Each keeps its power factor."""
        return [
            unit._replace(p_mw=p, q_mvar=unit.q_mvar * p / unit.p_mw if unit.p_mw else unit.q_mvar, max_p_mw=most)
            for unit, p, most in zip(feeder.units, self.normal_mw[step].tolist(), self.available_mw[step].tolist())
        ]


def _period_means(rows: pd.DataFrame, column: str, periods: int, period_h: float) -> pd.DataFrame:
    """Average each element's steps over each period. The first and the last value hold beyond their times."""
    wide = rows.pivot(index="time_h", columns="element", values=column).sort_index().ffill().bfill()
    edges = np.concatenate([[-np.inf], wide.index[1:], [np.inf]])
    starts = np.arange(periods)[:, None] * period_h
    overlap = np.clip(np.minimum(edges[1:], starts + period_h) - np.maximum(edges[:-1], starts), 0, None) / period_h
    return pd.DataFrame(overlap @ wide.to_numpy(), columns=wide.columns)


def read_timeline(net: Net, feeder: Feeder, periods: int, period_h: float) -> Timeline:
    """Apply ``net.power_profile``. An element with no profile stays as the net has it."""
    demand, profiles = feeder.demand, dict(iter(table(net, "power_profile").groupby("element_type")))
    p, q = np.tile(demand.p_mw, (periods, 1)), np.tile(demand.q_mvar, (periods, 1))
    if "load" in profiles:
        labels, scaling = net.load.index[demand.row[demand.table == "load"]], values(net.load, "scaling", 1.0)
        scaling, mine = scaling[demand.row[: len(labels)]], slice(len(labels))
        new_p, new_q = (
            _period_means(profiles["load"], key, periods, period_h).reindex(columns=labels).to_numpy() * scaling
            for key in ("p_mw", "q_mvar")
        )
        ratio = np.divide(demand.q_mvar, demand.p_mw, out=np.zeros(len(demand.p_mw)), where=demand.p_mw > 0)[mine]
        new_q = np.where(np.isnan(new_q), new_p * ratio, new_q)
        p[:, mine], q[:, mine] = (
            np.where(np.isnan(new_p), p[:, mine], new_p),
            np.where(np.isnan(new_p), q[:, mine], new_q),
        )
    node_p, node_q = (
        np.array([np.bincount(demand.node, row, feeder.n_nodes) for row in rows], float) for rows in (p, q)
    )
    node_p += feeder.node_demand[0] - np.bincount(
        demand.node, demand.p_mw, feeder.n_nodes
    )  # critical load beyond the demand
    normal = np.tile(np.array([unit.p_mw for unit in feeder.units], float), (periods, 1))
    available = np.tile(np.array([unit.max_p_mw for unit in feeder.units], float), (periods, 1))
    for name in {"sgen", "gen"} & set(profiles):
        means, scaling = _period_means(profiles[name], "p_mw", periods, period_h), net[name]["scaling"]
        for i, unit in enumerate(feeder.units):
            if unit.table == name and unit.element in means:
                normal[:, i] = available[:, i] = means[unit.element] * scaling[unit.element]
    return Timeline(node_p, node_q, normal, available, p, q)
