"""The one way back from a net's result tables to its plan, for a net that was kept, or saved and opened again."""

from typing import Any

import numpy as np
import pandas as pd

from pp_mer.case.itinerary import CrewJob, MerTrip
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.restoration.plan import BRANCH_FIELDS, BUS_FIELDS, MerStatus, PlannedPeriod, RestorationPlan, SourceOutput
from pp_mer.tables.access import stored_summary, values


def _changed_since(element_type: str, run: str) -> InputError:
    call = "validate_plan" if run == "plan" else "run_restoration"
    return InputError(f"net.{element_type} has changed since the plan was made. Call {call} again.")


def element_rows(net: Net, element_type: str, run: str = "restoration") -> pd.DataFrame:
    """Return a result table by period, and within each period in the order that the net's own table has now."""
    frame = net[f"res_{run}_{element_type}"]
    position = net[element_type].index.get_indexer(frame[element_type])
    if (position < 0).any() or len(frame) != len(net[f"res_{run}"]) * len(net[element_type]):
        raise _changed_since(element_type, run)
    return frame.iloc[np.lexsort((position, frame["period"].to_numpy(int)))]


def element_rows_in(net: Net, element_type: str, run: str, period: int) -> pd.DataFrame:
    """Return each element's last row up to a period, in the same order. So the table may list only the changes."""
    frame = net[f"res_{run}_{element_type}"]
    rows = (
        frame[frame["period"] <= period].sort_values("period", kind="stable").drop_duplicates(element_type, keep="last")
    )
    position = net[element_type].index.get_indexer(rows[element_type])
    if (position < 0).any() or len(rows) != len(net[element_type]):
        raise _changed_since(element_type, run)
    return rows.iloc[np.argsort(position)]


def _arrays(net: Net, element_type: str, fields: dict[str, Any]) -> dict[str, Array]:
    """Read columns as arrays of (periods, elements)."""
    shape = len(net.res_restoration), len(net[element_type])
    if element_type == "trafo" and "res_restoration_trafo" not in net:  # in release 0.1.0 none could be damaged
        in_service = np.tile(values(net.trafo, "in_service", True), (shape[0], 1))
        unknown = {"damaged": np.zeros(shape, bool), "loading_percent": np.full(shape, np.nan)}
        return {"closed": in_service, "in_service": in_service, **unknown}
    rows = element_rows(net, element_type)
    return {field: rows[field].to_numpy(dtype).reshape(shape) for field, dtype in fields.items()}


def _records(frame: pd.DataFrame, row_type: Any) -> list[Any]:
    """Read rows with the types that ``row_type`` declares. A file may have turned flags and labels into floats."""
    columns = [frame[field].astype(kind).tolist() for field, kind in row_type.__annotations__.items()]
    return [row_type(*cells) for cells in zip(*columns)]


def _records_by_period(frame: pd.DataFrame, row_type: Any, periods: int) -> list[list[Any]]:
    found: list[list[Any]] = [[] for _ in range(periods)]
    for period, record in zip(frame["period"].astype(int), _records(frame, row_type)):
        found[period].append(record)
    return found


def stored_plan(net: Net) -> RestorationPlan:
    """Read back the plan of the net's last restoration."""
    summary = stored_summary(net, "restoration")
    lines = _arrays(net, "line", BRANCH_FIELDS)
    trafos = _arrays(net, "trafo", BRANCH_FIELDS)
    by_field: dict[str, Any] = {
        **_arrays(net, "bus", BUS_FIELDS),
        **{field: np.hstack([lines[field], trafos[field]]) for field in BRANCH_FIELDS},
        "switch_closed": _arrays(net, "switch", {"closed": bool})["closed"],
        "sources": _records_by_period(net.res_restoration_source, SourceOutput, summary.periods),
        "mers": _records_by_period(net.res_restoration_mer, MerStatus, summary.periods),
        "ac_problem": [None if pd.isna(text) else text for text in net.res_restoration["ac_problem"]],
    }
    for field in ("weighted_demand_mw", "weighted_served_mw", "max_loading_percent"):
        by_field[field] = net.res_restoration[field].to_numpy(float)
    return RestorationPlan(
        period_h=summary.period_h,
        periods=[PlannedPeriod(**dict(zip(by_field, cells))) for cells in zip(*by_field.values())],
        trips=_records(net.res_restoration_trip, MerTrip),
        jobs=_records(net.res_restoration_crew, CrewJob),
        order=net.res_restoration_action,
    )
