"""One outage, as the delivered model runs it."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.ac.operating_point import SLACK, OperatingPoint
from pp_mer.ac.snapshot import plain_net
from pp_mer.common.arguments import number
from pp_mer.common.summary import Summary
from pp_mer.common.types import Array, Net
from pp_mer.feeder.outages import named_outages
from pp_mer.feeder.view import Feeder, read_feeder
from pp_mer.operation.arguments import read_fleet
from pp_mer.operation.model import read_model
from pp_mer.operation.operator import Operated, Operator
from pp_mer.tables.access import values

_SUPPLY = np.array(["dead", "microgrid", "grid"], object)  # by the model's DEAD, MICROGRID and FED


class OperatedNet(Summary):
    """What :func:`operate` returns: a summary that can also be turned into a net."""

    def __init__(self, plain: Net, **figures: Any) -> None:
        super().__init__(**figures)
        self._plain = plain

    def snapshot(self) -> Net:
        """Return a plain pandapower net with the switches, loads and sources as operated. ``runpp`` works on it."""
        return copy.deepcopy(self._plain)


def _bus_table(feeder: Feeder, operated: Operated, point: OperatingPoint) -> pd.DataFrame:
    buses = len(feeder.bus)
    served_mw = np.zeros(feeder.n_nodes)
    served_mw[point.nodes] = point.p_mw
    columns = {
        "supply": _SUPPLY[operated.supply],
        "demand_mw": feeder.node_demand[0],
        "served_mw": served_mw,
        "vm_pu": operated.vm_pu,
    }
    return pd.DataFrame({key: cells[:buses] for key, cells in columns.items()}, feeder.bus)


def _source_table(feeder: Feeder, point: OperatingPoint) -> pd.DataFrame:
    rows = [
        (s.unit.table, s.unit.element, feeder.bus[s.unit.node], s.p_mw, s.q_mvar, s.mode == SLACK)
        for s in point.sources
    ]
    return pd.DataFrame(rows, columns=["element_type", "element", "bus", "p_mw", "q_mvar", "slack"])


def _moved_switches(net: Net, plain: Net, to_closed: bool) -> list[int]:
    before = values(net.switch, "closed", True)
    after = values(plain.switch, "closed", True)
    return net.switch.index[(before != after) & (after == to_closed)].tolist()


def _lines(feeder: Feeder, marked: Array) -> list[int]:
    return feeder.branches.element[marked & (feeder.branches.table == "line")].tolist()


def operate(
    net: Net,
    failed_lines: Iterable[int] = (),
    mers: Any = None,
    *,
    failed_trafos: Iterable[int] = (),
    failed_ext_grids: Iterable[int] = (),
    moved: bool = False,
    outage_h: float | None = None,
    isolation: str | None = None,
    ties: str | None = None,
) -> OperatedNet:
    """Switch, dispatch and shed for one outage, within the limits of an AC power flow.

    The heaviest weights are served first, and the demand that is not critical last. The search is a heuristic: the
    state keeps the limits, but is not proven to be the best that does.

    Parameters
    ----------
    net : pandapowerNet
        It is not changed.
    failed_lines, failed_trafos, failed_ext_grids : iterable of int
        Index labels.
    mers : {bus: p_mw}, Series, or a table such as ``net.mer``
        The MERs, in MW. Each gives or takes 0.75 Mvar per MW, unless a table states ``max_q_mvar``.
    moved : bool
        True lets the MERs drive to where they serve most. False keeps them at their buses.
    outage_h : float, optional
        The hours that the outage lasts. A battery or a tank then counts for the MW that it can sustain so long.
        By default the answer is for the first instant, in which all but an empty one give their ratings.
    isolation, ties : str, optional
        Override the net's options; see :func:`set_options`.

    Returns
    -------
    Summary
        ``unserved_mw`` (all load, unweighted) and ``elc_mw`` (critical load, weighted); ``holds``, which is False only
        if no shedding keeps the limits; ``closed_ties`` (lines), ``closed_switches`` and ``opened_switches``; the
        tables ``buses`` and ``sources``; and ``notes``. Its method ``snapshot()`` returns the state as a plain net.
    """
    feeder = read_feeder(net, isolation=isolation, ties=ties)
    breaks = named_outages(net, feeder, failed_lines, failed_trafos, failed_ext_grids)
    if outage_h is not None:
        outage_h = number("outage_h", outage_h, strict=True)
    fleet = read_fleet(net, feeder, mers, moved, outage_h)
    model, _, notes = read_model(net, feeder, outage_h=outage_h)
    operator = Operator(model, fleet, all_load=True)
    operated = operator.operate(breaks)
    point = operator.operating_point()
    plain = plain_net(net, feeder, point, operated.failed, closed=operated.closed)
    return OperatedNet(
        plain,
        unserved_mw=model.loads.mva.real @ (1 - operated.share),
        elc_mw=model.loads.elc_mw @ (1 - operated.share),
        holds=operated.holds,
        closed_ties=_lines(feeder, operated.closed & feeder.branches.tie),
        closed_switches=_moved_switches(net, plain, to_closed=True),
        opened_switches=_moved_switches(net, plain, to_closed=False),
        buses=_bus_table(feeder, operated, point),
        sources=_source_table(feeder, point),
        notes=feeder.notes + notes,
    )
