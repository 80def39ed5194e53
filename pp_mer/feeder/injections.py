"""What draws and what feeds power: demand, critical loads, the grid and local generation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pp_mer.common.arguments import counted, listing
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.branches import bus_positions
from pp_mer.tables.access import has_rows, values
from pp_mer.tables.checks import table as checked_table

DEMAND_TABLES = ("load", "motor", "asymmetric_load")
UNIT_TABLES = ("gen", "sgen", "storage", "asymmetric_sgen")
REACTIVE_SHARE = 0.75  # Mvar per MW of a source that states no reactive rating: power factor 0.8


@dataclass(frozen=True)
class Demand:
    """Loads, motors and asymmetric loads in service, with `scaling` applied."""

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
    min_p_mw: float = 0.0
    min_q_mvar: float = -np.inf
    max_q_mvar: float = np.inf
    sn_mva: float = np.inf
    forming: bool = False
    vm_pu: float = 1.0
    va_degree: float = 0.0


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
        p, q = values(frame, "p_mw", np.nan), values(frame, "q_mvar", 0.0 if table == "gen" else np.nan)
    scaling = values(frame, "scaling", np.nan)
    return p * scaling, q * scaling


def _rows(net: Net, table: str, active: Array) -> tuple[Array, Array, Array, Array]:
    """Return the rows in service, with their nodes and checked powers."""
    nodes = bus_positions(net, table, "bus")
    rows = np.flatnonzero(values(net[table], "in_service", True) & active[nodes])
    p, q = (power[rows] for power in _power(net, table))
    problems = {
        "the power or its scaling is NaN or infinite. Give numbers, or take it out of service": ~np.isfinite(p + q)
    }
    if table in DEMAND_TABLES:
        problems["the active power is negative. Model generation as an sgen"] = p < 0
    found = [
        f"{table} {counted('row', net[table].index[rows[bad]])}: {text}." for text, bad in problems.items() if bad.any()
    ]
    if found:
        raise InputError("\n".join(found))
    return rows, nodes[rows], p, q


def read_demand(net: Net, active: Array) -> Demand:
    """Read all that draws power and can be shed."""
    parts = [(table, *_rows(net, table, active)) for table in DEMAND_TABLES if table == "load" or has_rows(net, table)]
    columns = zip(*((np.full(len(rest[0]), table), *rest) for table, *rest in parts))
    return Demand(*map(np.concatenate, columns))


def read_critical(net: Net, demand: Demand, active: Array) -> tuple[Critical, list[str]]:
    """Read the critical loads, and note what was assumed about them."""
    if not has_rows(net, "critical_load"):
        used = demand.p_mw > 0
        if not used.any():
            raise InputError(
                "The net has no load: net.load has no row in service with p_mw above 0, and net.critical_load is empty. "
                "Set the loads' p_mw, or add critical loads (create_critical_load, or --critical-loads)."
            )
        element = np.zeros(len(used), np.int64)
        for table in np.unique(demand.table):
            element[demand.table == table] = net[table].index[demand.row[demand.table == table]]
        stand_in = Critical(
            False, demand.table[used], element[used], demand.node[used], demand.p_mw[used], np.ones(used.sum())
        )
        return stand_in, ["No critical loads are given, so every load counts with weight 1."]
    frame = checked_table(net, "critical_load")
    node = net.bus.index.get_indexer(frame["bus"].to_numpy())
    p, weight, notes = frame["p_mw"].to_numpy(), frame["weight"].to_numpy(), []
    used = active[node]
    if not used.all():
        notes.append(f"critical_load {counted('row', frame.index[~used])}: left out, since the bus is out of service.")
    if not (p * weight)[used].any():
        raise InputError(
            "critical_load has no row in service with p_mw and weight above 0. Correct it, or empty the table."
        )
    needed = np.bincount(node[used], p[used], len(active))
    if (over := np.flatnonzero(needed > np.bincount(demand.node, demand.p_mw, len(active)) + 1e-9)).size:
        notes.append(
            f"Critical load exceeds the demand at {counted('bus', net.bus.index[over])}, so the demand is raised to it."
        )
    kind = np.full(used.sum(), "critical_load")
    return Critical(True, kind, frame.index.to_numpy()[used], node[used], p[used], weight[used]), notes


def _grids(net: Net, table: str, rows: Array, nodes: Array) -> list[Unit]:
    defaults = {"max_p_mw": np.inf, "min_p_mw": -np.inf, "min_q_mvar": -np.inf, "max_q_mvar": np.inf, "sn_mva": np.inf}
    defaults |= {"vm_pu": 1.0, "va_degree": 0.0}
    columns = {key: values(net[table], key, default) for key, default in defaults.items()}
    return [
        Unit(
            table,
            int(net[table].index[row]),
            int(node),
            0.0,
            0.0,
            forming=True,
            **{k: v[row] for k, v in columns.items()},
        )
        for row, node in zip(rows, nodes)
    ]


def _units(net: Net, table: str, rows: Array, nodes: Array, p: Array, q: Array) -> list[Unit]:
    def column(key: str, default: float | bool) -> Array:
        return values(net[table], key, default)[rows]

    forming, sn = column("grid_forming", False), column("sn_mva", np.nan)
    if table == "storage":  # pandapower counts a battery's power as a load's
        p, q = -p, -q
        rating = np.where(np.isnan(sn), np.abs(p), sn)
        most, least = (
            np.where(limit > 0, limit, rating) for limit in (-column("min_p_mw", 0.0), column("max_p_mw", 0.0))
        )
        least, low, high = -least, -column("max_q_mvar", np.nan), -column("min_q_mvar", np.nan)
    else:
        dispatchable = forming | column("controllable", False) | (table == "gen")
        stated = column("max_p_mw", np.nan)
        stated = np.where(np.isnan(stated) & forming & ((table == "gen") | (p == 0)), sn, stated)
        most = np.maximum(np.where(dispatchable & ~np.isnan(stated), stated, p), 0.0)
        least, low, high = np.zeros(len(rows)), column("min_q_mvar", np.nan), column("max_q_mvar", np.nan)
    high = np.where(np.isnan(high), np.maximum(REACTIVE_SHARE * most, q), high)
    low = np.where(np.isnan(low), np.minimum(-high, q), low)
    sn = np.where(sn > 0, np.maximum(sn, np.hypot(p, q)), np.inf)
    columns = net[table].index[rows].to_numpy(), nodes, p, q, most, least, low, high, sn, forming, column("vm_pu", 1.0)
    return [Unit(table, *cells) for cells in zip(*(cells.tolist() for cells in columns))]


def read_sources(net: Net, active: Array) -> tuple[list[Unit], list[Unit]]:
    """Read the connections to the upstream grid, and the local units."""
    nodes = bus_positions(net, "ext_grid", "bus")
    rows = np.flatnonzero(values(net.ext_grid, "in_service", True) & active[nodes])
    grids, units = _grids(net, "ext_grid", rows, nodes[rows]), []
    for table in (table for table in UNIT_TABLES if has_rows(net, table)):
        rows, nodes, p, q = _rows(net, table, active)
        slack = values(net[table], "slack", False)[rows] & (table == "gen")
        grids += _grids(net, table, rows[slack], nodes[slack])
        units += _units(net, table, rows[~slack], nodes[~slack], p[~slack], q[~slack])
    if not grids:
        idle = (
            f" (out of service, or at a bus that is: rows {listing(net.ext_grid.index)})" if len(net.ext_grid) else ""
        )
        raise InputError(
            f"The net has no source: net.ext_grid has no row in service{idle}, and no gen is a slack. "
            "Add one with pandapower.create_ext_grid, or put one in service."
        )
    return grids, units
