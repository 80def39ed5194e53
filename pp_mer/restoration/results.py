"""A plan as the tables ``net.res_restoration`` and ``net.res_restoration_*``."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pp_mer.case.itinerary import CrewJob, MerTrip, tabulate
from pp_mer.common.types import Array, Net
from pp_mer.restoration.inputs import Incident
from pp_mer.restoration.plan import (
    BRANCH_FIELDS,
    BUS_FIELDS,
    MerStatus,
    RestorationPlan,
    SourceOutput,
    served_parts,
)

_SHARE_TOLERANCE = 1e-6  # a load that lacks less is served in full
MER_COLUMNS = ["period", *MerStatus._fields]


def by_period_and_element(key: str, labels: Iterable[int], **columns: Array) -> pd.DataFrame:
    """Stack arrays of (periods, elements) into a row for each period and element."""
    elements = np.array(labels, np.int64)
    n_periods = len(next(iter(columns.values())))
    cells = {"period": np.repeat(np.arange(n_periods), len(elements)), key: np.tile(elements, n_periods)}
    for name, column in columns.items():
        cells[name] = np.asarray(column).ravel()
    return pd.DataFrame(cells)


def _over_periods(plan: RestorationPlan, field: str) -> Array:
    return np.array([getattr(period, field) for period in plan.periods])


def _numbered(rows_by_period: Iterable[Sequence[tuple]], fields: Sequence[str]) -> pd.DataFrame:
    rows = [(number, *row) for number, rows in enumerate(rows_by_period) for row in rows]
    return pd.DataFrame(rows, columns=["period", *fields])


def period_table(plan: RestorationPlan) -> pd.DataFrame:
    """Sum each period up in a row."""
    frame = pd.DataFrame({"start_h": np.arange(len(plan.periods)) * plan.period_h})
    frame["demand_mw"] = _over_periods(plan, "demand_mw").sum(axis=1)
    frame["served_mw"] = _over_periods(plan, "served_mw").sum(axis=1)
    frame["served_percent"] = (100 * frame["served_mw"] / frame["demand_mw"]).fillna(100.0)  # no demand, no outage
    frame["weighted_demand_mw"] = _over_periods(plan, "weighted_demand_mw")
    frame["weighted_served_mw"] = _over_periods(plan, "weighted_served_mw")
    frame["mer_mw"] = [sum((mer.p_mw for mer in period.mers), 0.0) for period in plan.periods]
    frame["min_vm_pu"] = np.fmin.reduce(_over_periods(plan, "vm_pu"), axis=1)
    frame["max_vm_pu"] = np.fmax.reduce(_over_periods(plan, "vm_pu"), axis=1)
    frame["max_loading_percent"] = _over_periods(plan, "max_loading_percent")
    frame["ac_ok"] = [period.ac_problem is None for period in plan.periods]
    frame["ac_problem"] = pd.Series([period.ac_problem for period in plan.periods], dtype=object)
    return frame


def _critical_load_table(incident: Incident, plan: RestorationPlan) -> pd.DataFrame:
    """Tabulate the outage of each critical load, or of each bus's demand if the net names none."""
    loads = incident.problem.loads
    feeder = incident.case.feeder
    demand_mw = incident.case.timeline.p_mw[:, loads.part_node] * loads.part_share
    served_mw = demand_mw * served_parts(plan.periods, loads)
    curtailed = served_mw < demand_mw * (1 - _SHARE_TOLERANCE)
    dark = (served_mw <= 0) & (demand_mw > 0)
    frame = pd.DataFrame(
        {
            "bus": feeder.bus[loads.part_node],
            "weight": loads.part_weight,
            "outage_h": curtailed.sum(axis=0) * plan.period_h,
            "dark_h": dark.sum(axis=0) * plan.period_h,
            "energy_not_served_mwh": (demand_mw - served_mw).sum(axis=0) * plan.period_h,
        }
    )
    if not feeder.critical.given:
        return frame
    is_critical = loads.part_critical >= 0
    return frame[is_critical].set_axis(feeder.critical.element[loads.part_critical[is_critical]])


def detail_tables(net: Net, incident: Incident, plan: RestorationPlan) -> dict[str, pd.DataFrame]:
    """Return the tables ``res_restoration_*`` by the last part of their names. ``incident`` spans the whole plan."""
    by_bus = {field: _over_periods(plan, field) for field in BUS_FIELDS}
    by_branch = {field: _over_periods(plan, field) for field in BRANCH_FIELDS}
    by_line = {field: cells[:, : len(net.line)] for field, cells in by_branch.items()}
    by_trafo = {field: cells[:, len(net.line) :] for field, cells in by_branch.items()}
    return {
        "bus": by_period_and_element("bus", net.bus.index, **by_bus),
        "line": by_period_and_element("line", net.line.index, **by_line),
        "trafo": by_period_and_element("trafo", net.trafo.index, **by_trafo),
        "switch": by_period_and_element("switch", net.switch.index, closed=_over_periods(plan, "switch_closed")),
        "source": _numbered((period.sources for period in plan.periods), SourceOutput._fields),
        "trip": tabulate(plan.trips, MerTrip),
        "mer": _numbered((period.mers for period in plan.periods), MerStatus._fields),
        "crew": tabulate(plan.jobs, CrewJob),
        "critical_load": _critical_load_table(incident, plan),
        "action": plan.order,
    }
