"""What lost load costs, by class of customer and by the length of the outage."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.common.arguments import choice, counted, listing
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.planning.economics import ValueOfLostLoad, voll_at
from pp_mer.recovery.case import RecoveryCase

# In US dollars of 2013 for each MWh, by the hours of the outage: Sullivan et al. (LBNL 2015), as others quote them.
CLASS_COST_PER_MWH = {
    "residential": {1: 3_300.0, 4: 1_600.0, 8: 1_400.0, 16: 1_300.0},
    "small_business": {1: 295_000.0, 4: 214_000.0, 8: 267_000.0, 16: 258_000.0},
    "large_business": {1: 21_800.0, 4: 12_100.0, 8: 12_900.0, 16: 12_700.0},
}
OTHER = "other"  # the class of a load that states none
OTHER_COST_PER_MWH = 10_000.0  # an assumption
_FUNCTION_HOURS = np.geomspace(0.05, 8760.0, 400)  # at which a caller's function is tabulated


@dataclass(frozen=True)
class CostByClass:
    """Turns each load's lost MWh and hours without power, by storm, into the storm's cost."""

    shares: list[Array]  # by class and load: its weight times the class's share of its demand
    curves: list[tuple[Array, Array]]  # by class: hours, and the cost of a MWh. Beyond the ends it stays level

    def per_mwh(self, dark_h: Array) -> Array:
        """Return by load the cost of a MWh that it loses in an outage of so many hours."""
        return np.sum([share * np.interp(dark_h, *curve) for share, curve in zip(self.shares, self.curves)], axis=0)

    def __call__(self, lost_mwh: Array, dark_h: Array) -> Array:
        """Return the cost by storm."""
        return (lost_mwh * self.per_mwh(dark_h)).sum(axis=1)


def is_by_class(voll: Any) -> bool:
    """Tell whether a value of lost load is given as ``{class: value}``."""
    return isinstance(voll, Mapping) and any(isinstance(key, str) for key in voll)


def _curve(voll: ValueOfLostLoad) -> tuple[Array, Array]:
    hours = _FUNCTION_HOURS if callable(voll) else np.ones(1)
    voll_at(voll, 1.0)  # checks it
    if isinstance(voll, Mapping | pd.Series):
        hours = np.sort(np.array(list(voll.keys()), float))
    return hours, np.array([voll_at(voll, float(each)) for each in hours])


def _classes(net: Net, known: list[str]) -> Array:
    """Read ``net.load["customer_class"]``."""
    stated = net.load.get("customer_class", pd.Series(None, net.load.index, object))
    classes = stated.where(stated.notna() & (stated != ""), OTHER).astype(str).to_numpy(object)
    if (wrong := ~np.isin(classes, known)).any():
        raise InputError(
            f"load {counted('row', net.load.index[wrong])}: customer_class is {listing(map(repr, set(classes[wrong])))}, "
            f"but must be one of {listing(map(repr, known))}, or empty."
        )
    return classes


def _notes(costs: Mapping[str, Any], given: Mapping[str, Any], percent: dict[str, float]) -> list[str]:
    cited = [f"{name} ({share:.0f} % of the load)" for name, share in percent.items() if name not in (*given, OTHER)]
    notes = []
    if cited:
        notes.append(
            f"Lost load of the classes {listing(cited)} costs what Sullivan et al. (LBNL 2015) found for outages of 1 to "
            "16 h, in US dollars of 2013, as others quote them. A longer outage keeps the cost per kWh of 16 h."
        )
    if OTHER in percent and OTHER not in given:
        notes.append(
            f'{percent[OTHER]:.0f} % of the load has no load["customer_class"], so its loss is assumed to cost '
            f"{costs[OTHER]:,.0f} US dollars per MWh. Give the classes, or --voll."
        )
    return notes


def read_cost(net: Net, case: RecoveryCase, voll: Any) -> tuple[CostByClass, list[str]]:
    """Price a case's loads. ``voll`` is one value for all, a value for some classes, or None. Return with it notes."""
    if voll is not None and not is_by_class(voll):
        return CostByClass([case.weight], [_curve(voll)]), []
    given = dict(voll or {})
    costs = {**CLASS_COST_PER_MWH, OTHER: OTHER_COST_PER_MWH, **given}
    classes = _classes(net, list(costs))
    for name in set(given) - set(classes):
        choice("A class in voll_per_mwh", name, [*CLASS_COST_PER_MWH, OTHER, *set(classes)])

    demand, n_nodes = case.feeder.demand, case.feeder.n_nodes
    of_demand = np.full(len(demand.node), OTHER, object)
    of_demand[demand.table == "load"] = classes[demand.row[demand.table == "load"]]
    by_class = {name: np.bincount(demand.node, demand.p_mw * (of_demand == name), n_nodes) for name in costs}
    total_mw = np.sum(list(by_class.values()), axis=0)
    shares = {name: mw / np.where(total_mw > 0, total_mw, 1.0) for name, mw in by_class.items()}
    shares[OTHER][total_mw == 0] = 1.0  # a critical load at a bus that has no other demand
    by_load = {name: share[case.loads.node] for name, share in shares.items() if share[case.loads.node].any()}
    load_mw = case.loads.mva.real
    percent = {name: 100 * (share * load_mw).sum() / load_mw.sum() for name, share in by_load.items()}
    cost = CostByClass([case.weight * share for share in by_load.values()], [_curve(costs[name]) for name in by_load])
    return cost, _notes(costs, given, percent)
