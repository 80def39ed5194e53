"""What draws and what feeds power: demand, critical loads, the grid and local generation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pp_mer.common.arguments import counted, listing
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.branches import bus_positions
from pp_mer.feeder.pf_options import CLIPS_SET_POINTS, calculates_angles, pf_option
from pp_mer.tables.access import designated, has_rows, values
from pp_mer.tables.checks import table as checked_table

DEMAND_TABLES = ("load", "motor", "asymmetric_load")
UNIT_TABLES = ("gen", "sgen", "storage", "asymmetric_sgen")
# Units from these tables give a set power, and hold no voltage. A load is among them if it is negative.
STATIC_TABLES = ("sgen", "asymmetric_sgen", *DEMAND_TABLES)
REACTIVE_SHARE = 0.75  # Mvar per MW of a source that states no reactive rating: power factor 0.8
# A grid connection has no limit but those that it states.
_GRID_DEFAULTS = {
    "max_p_mw": np.inf,
    "min_p_mw": -np.inf,
    "min_q_mvar": -np.inf,
    "max_q_mvar": np.inf,
    "sn_mva": np.inf,
    "vm_pu": 1.0,
    "va_degree": 0.0,
}
_ColumnReader = Callable[[str, float | bool], Array]  # a column's name and its default -> its cells


@dataclass(frozen=True)
class Demand:
    """Loads, motors and asymmetric loads in service, with `scaling` applied. A negative one is 0 here: it is a unit."""

    table: Array
    row: Array
    node: Array
    p_mw: Array
    q_mvar: Array


@dataclass(frozen=True)
class Critical:
    """Critical loads. If the net names none, each load stands in for one, with weight 1."""

    given: bool
    table: Array
    element: Array
    node: Array
    p_mw: Array
    weight: Array


class Unit(NamedTuple):
    """A source at a bus. Power is positive when it feeds the net."""

    table: str
    element: int
    node: int
    p_mw: float  # in normal operation
    q_mvar: float
    max_p_mw: float
    min_p_mw: float = 0.0  # of a MER: minus the most that it charges with
    min_q_mvar: float = -np.inf
    max_q_mvar: float = np.inf
    sn_mva: float = np.inf
    forming: bool = False
    vm_pu: float = 1.0
    va_degree: float = 0.0
    stated_q_mvar: tuple[float, float] = (-np.inf, np.inf)  # the range that the net itself states


def _stated_q_range(net: Net, table: str) -> tuple[Array, Array]:
    """Return each row's least and most Mvar, or NaN. A capability curve counts where it does in runpp."""
    frame = net[table]
    low = values(frame, "min_q_mvar", np.nan)
    high = values(frame, "max_q_mvar", np.nan)
    if not (pf_option(net, "enforce_q_lims") and has_rows(net, "q_capability_characteristic")):
        return low, high
    for row in np.flatnonzero(values(frame, "reactive_capability_curve", False)):
        unit = frame.iloc[row]
        try:
            curves = net.q_capability_characteristic.loc[unit["id_q_capability_characteristic"]]
            low[row] = curves["q_min_characteristic"](unit["p_mw"])
            high[row] = curves["q_max_characteristic"](unit["p_mw"])
        except (KeyError, TypeError) as error:
            raise InputError(
                f"{table} row {frame.index[row]}: its curve is not in net.q_capability_characteristic. "
                "Add it, or set reactive_capability_curve to False."
            ) from error
    return low, high


def _within(value: Array, low: Array, high: Array) -> Array:
    """Clip to limits, of which any may be NaN."""
    return np.where(np.isnan(value), np.nan, np.fmin(np.fmax(value, low), high))


def _power(net: Net, table: str) -> tuple[Array, Array]:
    """Return each row's MW and Mvar as a balanced power flow sees them; NaN where they are unknown."""
    frame = net[table]
    if table == "motor":
        p = values(frame, "pn_mech_mw", np.nan) * values(frame, "loading_percent", 100.0)
        p = p / values(frame, "efficiency_percent", 100.0)
        q = p * np.tan(np.arccos(values(frame, "cos_phi", np.nan)))
    elif table.startswith("asymmetric"):
        p = np.sum([values(frame, f"p_{phase}_mw", np.nan) for phase in "abc"], axis=0)
        q = np.sum([values(frame, f"q_{phase}_mvar", 0.0) for phase in "abc"], axis=0)
    else:
        p = values(frame, "p_mw", np.nan)
        q = values(frame, "q_mvar", 0.0 if table == "gen" else np.nan)
    if CLIPS_SET_POINTS and table in ("gen", "sgen") and pf_option(net, "enforce_p_lims"):
        p = _within(p, values(frame, "min_p_mw", np.nan), values(frame, "max_p_mw", np.nan))
    if CLIPS_SET_POINTS and table == "sgen" and pf_option(net, "enforce_q_lims"):
        q = _within(q, *_stated_q_range(net, table))
    scaling = values(frame, "scaling", np.nan)
    return p * scaling, q * scaling


def _rows(net: Net, table: str, active: Array) -> tuple[Array, Array, Array, Array]:
    """Return the rows in service, with their nodes and checked powers."""
    nodes = bus_positions(net, table, "bus")
    rows = np.flatnonzero(values(net[table], "in_service", True) & active[nodes])
    p, q = (power[rows] for power in _power(net, table))
    if (unknown := ~np.isfinite(p + q)).any():
        raise InputError(
            f"{table} {counted('row', net[table].index[rows][unknown])}: the power or its scaling is NaN or infinite. "
            "Give numbers, or take it out of service."
        )
    return rows, nodes[rows], p, q


def read_demand(net: Net, active: Array) -> Demand:
    """Read all that draws power and can be shed."""
    parts = []
    for table in DEMAND_TABLES:
        if table == "load" or has_rows(net, table):
            rows, nodes, p, q = _rows(net, table, active)
            draws = p >= 0
            parts.append((np.full(len(rows), table), rows, nodes, np.where(draws, p, 0.0), np.where(draws, q, 0.0)))
    return Demand(*(np.concatenate(column) for column in zip(*parts)))


def _all_demand_as_critical(net: Net, demand: Demand) -> Critical:
    used = demand.p_mw > 0
    if not used.any():
        raise InputError(
            "The net has no load: net.load has no row in service with p_mw above 0, and net.critical_load is empty. "
            "Set the loads' p_mw, or add critical loads (create_critical_load, or --critical-loads)."
        )
    element = np.zeros(len(used), np.int64)
    for table in np.unique(demand.table):
        in_table = demand.table == table
        element[in_table] = net[table].index[demand.row[in_table]]
    return Critical(False, demand.table[used], element[used], demand.node[used], demand.p_mw[used], np.ones(used.sum()))


def read_critical(net: Net, demand: Demand, active: Array) -> tuple[Critical, list[str]]:
    """Read the critical loads, and note what was assumed about them."""
    if not has_rows(net, "critical_load"):
        return _all_demand_as_critical(net, demand), [
            "No critical loads are given, so every load counts with weight 1."
        ]
    frame = checked_table(net, "critical_load")
    node = net.bus.index.get_indexer(frame["bus"].to_numpy())
    p = frame["p_mw"].to_numpy()
    weight = frame["weight"].to_numpy()
    used = active[node]
    notes = []
    if not used.all():
        notes.append(f"critical_load {counted('row', frame.index[~used])}: left out, since the bus is out of service.")
    if not (p * weight)[used].any():
        raise InputError(
            "critical_load has no row in service with p_mw and weight above 0. Correct it, or empty the table."
        )
    critical_mw = np.bincount(node[used], p[used], len(active))
    demand_mw = np.bincount(demand.node, demand.p_mw, len(active))
    over = np.flatnonzero(critical_mw > demand_mw + 1e-9)
    if len(over):
        buses = designated(net, "bus", net.bus.index[over])
        notes.append(f"Critical load exceeds the demand at {buses}, so the demand is raised to it.")
    table = np.full(used.sum(), "critical_load")
    return Critical(True, table, frame.index.to_numpy()[used], node[used], p[used], weight[used]), notes


def _grids(net: Net, table: str, rows: Array, nodes: Array) -> list[Unit]:
    columns = {key: values(net[table], key, default) for key, default in _GRID_DEFAULTS.items()}
    if not calculates_angles(net):
        columns["va_degree"] = np.zeros(len(net[table]))
    grids = []
    for row, node in zip(rows, nodes):
        stated: dict[str, Any] = {key: cells[row] for key, cells in columns.items()}
        grids.append(Unit(table, int(net[table].index[row]), int(node), p_mw=0.0, q_mvar=0.0, forming=True, **stated))
    return grids


def _storage_range(column: _ColumnReader, p: Array) -> tuple[Array, Array]:
    """Return the least and the most MW that batteries feed. Without a limit, sn_mva or else the set point holds."""
    sn = column("sn_mva", np.nan)
    rating = np.where(np.isnan(sn), np.abs(p), sn)
    discharge = -column("min_p_mw", 0.0)
    charge = column("max_p_mw", 0.0)
    return -np.where(charge > 0, charge, rating), np.where(discharge > 0, discharge, rating)


def _generator_rating(column: _ColumnReader, table: str, p: Array) -> Array:
    """Return the most MW that generators feed. One that cannot be dispatched gives no more than its set point."""
    forming = column("grid_forming", False)
    dispatchable = forming | column("controllable", False) | (table == "gen")
    stated = column("max_p_mw", np.nan)
    # An sgen that is running may be PV, whose sn_mva says nothing about the power at hand.
    rated_by_sn = np.isnan(stated) & forming & ((table == "gen") | (p == 0))
    stated = np.where(rated_by_sn, column("sn_mva", np.nan), stated)
    return np.maximum(np.where(dispatchable & ~np.isnan(stated), stated, p), 0.0)


def _units(net: Net, table: str, rows: Array, nodes: Array, p: Array, q: Array) -> list[Unit]:
    def column(key: str, default: float | bool) -> Array:
        return values(net[table], key, default)[rows]

    if table == "storage":  # pandapower counts a battery's power as a load's
        p = -p
        q = -q
        min_p, max_p = _storage_range(column, p)
        min_q = -column("max_q_mvar", np.nan)
        max_q = -column("min_q_mvar", np.nan)
    else:
        min_p = np.zeros(len(rows))
        max_p = _generator_rating(column, table, p)
        min_q, max_q = (limit[rows] for limit in _stated_q_range(net, table))
    stated_q = zip(
        np.where(np.isnan(min_q), -np.inf, min_q).tolist(), np.where(np.isnan(max_q), np.inf, max_q).tolist()
    )
    # A rating that is assumed, and sn_mva, always allow the set point.
    max_q = np.where(np.isnan(max_q), np.maximum(REACTIVE_SHARE * max_p, q), max_q)
    min_q = np.where(np.isnan(min_q), np.minimum(-max_q, q), min_q)
    sn = column("sn_mva", np.nan)
    sn = np.where(sn > 0, np.maximum(sn, np.hypot(p, q)), np.inf)
    element = net[table].index[rows].to_numpy()
    fields = (element, nodes, p, q, max_p, min_p, min_q, max_q, sn, column("grid_forming", False), column("vm_pu", 1.0))
    by_unit = zip(*(field.tolist() for field in fields))
    return [Unit(table, *cells)._replace(stated_q_mvar=q_range) for cells, q_range in zip(by_unit, stated_q)]


def _negative_loads(net: Net, table: str, active: Array) -> list[Unit]:
    """Read the loads that feed in. Like an sgen, each can be turned down, and holds no island."""
    rows, nodes, p, q = _rows(net, table, active)
    units = []
    for i in np.flatnonzero(p < 0):
        p_mw = -float(p[i])
        q_mvar = -float(q[i])
        q_range: dict[str, Any] = {"min_q_mvar": min(q_mvar, 0.0), "max_q_mvar": max(q_mvar, 0.0)}
        units.append(Unit(table, int(net[table].index[rows[i]]), int(nodes[i]), p_mw, q_mvar, p_mw, **q_range))
    return units


def read_sources(net: Net, active: Array) -> tuple[list[Unit], list[Unit]]:
    """Read the connections to the upstream grid, and the local units."""
    nodes = bus_positions(net, "ext_grid", "bus")
    rows = np.flatnonzero(values(net.ext_grid, "in_service", True) & active[nodes])
    grids = _grids(net, "ext_grid", rows, nodes[rows])
    units = []
    for table in UNIT_TABLES:
        if not has_rows(net, table):
            continue
        rows, nodes, p, q = _rows(net, table, active)
        slack = values(net[table], "slack", False)[rows] & (table == "gen")
        grids += _grids(net, table, rows[slack], nodes[slack])
        units += _units(net, table, rows[~slack], nodes[~slack], p[~slack], q[~slack])
    for table in DEMAND_TABLES:
        if has_rows(net, table):
            units += _negative_loads(net, table, active)
    if not grids:
        idle = (
            f" (out of service, or at a bus that is: rows {listing(net.ext_grid.index)})" if len(net.ext_grid) else ""
        )
        raise InputError(
            f"The net has no source: net.ext_grid has no row in service{idle}, and no gen is a slack. "
            "Add one with pandapower.create_ext_grid, or put one in service."
        )
    return grids, units
