"""The live parts of many operating points, laid side by side in one pandapower net.

This is what ``snapshot.plain_net`` gives for one point, without the user's labels and the dead parts: copying the
user's net for each point would cost more than the power flow. Both write loads and sources through ``injections``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_mer.ac.injections import MODES, load_columns, source_columns
from pp_mer.ac.operating_point import REGULATING, OperatingPoint
from pp_mer.common.types import Array, Net
from pp_mer.feeder.branches import ENDS, bus_positions
from pp_mer.feeder.electrical import lines_with_reactance, switches_with_impedance
from pp_mer.feeder.scratch import blank_net, copied_rows, net_settings, new_rows
from pp_mer.feeder.view import Feeder
from pp_mer.tables.access import has_rows, values

_SHUNTS = ("shunt", "ward", "xward")


@dataclass(frozen=True)
class StackedTables:
    """What a stack copies from the user's net."""

    vn_kv: Array  # by node
    tables: dict[str, pd.DataFrame]  # of branches and shunts
    shunt_nodes: dict[str, Array]  # by table of shunts: each row's node
    settings: dict[str, Any]


def read_equipment(net: Net) -> StackedTables:
    """Take from a net what its power flow needs."""
    tables = {name: net[name] for name in (*ENDS, *_SHUNTS) if has_rows(net, name)}
    tables["line"] = lines_with_reactance(net)
    tables["switch"] = switches_with_impedance(net)
    return StackedTables(
        vn_kv=np.append(values(net.bus, "vn_kv", np.nan), np.ones(len(net.trafo3w))),
        tables={name: frame.drop(columns=["geo", "name"], errors="ignore") for name, frame in tables.items()},
        shunt_nodes={name: bus_positions(net, name, "bus") for name in _SHUNTS if name in tables},
        settings=net_settings(net),
    )


def _joined(arrays: list[Array]) -> tuple[Array, Array]:
    """Join the points' arrays, and say which point each cell is from."""
    return np.concatenate(arrays), np.repeat(np.arange(len(arrays)), [len(array) for array in arrays])


class Stack:
    """Points in one net. Its buses are their nodes, point by point, and then one for each open end of a branch.

    Attributes
    ----------
    net : pandapowerNet
    nodes : array
        The node that each of the first buses stands for.
    result_rows : array
        For all points' closed branches, the row in the branch's result table.
    """

    def __init__(self, feeder: Feeder, equipment: StackedTables, points: Sequence[OperatingPoint]) -> None:
        self._feeder = feeder
        self._equipment = equipment
        self._points = points
        self.nodes, point_of_node = _joined([point.nodes for point in points])
        self._keys = point_of_node * feeder.n_nodes + self.nodes  # ascending, since each point's nodes are
        self._bus_kv = equipment.vn_kv[self.nodes]
        self._open_ends: list[Array] = []  # for each bus past the nodes: the bus it hangs on, its branch and its end

        self.net = blank_net(equipment.settings)
        self.result_rows = self._add_branches()
        self._add_shunts()
        self._add_loads()
        self._add_sources()
        self.net.bus = new_rows("bus", len(self._bus_kv), vn_kv=self._bus_kv)

    def with_open_ends(self, vm_pu: Array, ratio: Array) -> Array:
        """Extend voltages along ``nodes`` to all buses: an open end follows its branch's other end."""
        hung_on, branch, end = np.vstack(self._open_ends or [np.zeros((0, 3), int)]).T
        gain = np.where(end == 0, ratio[branch], 1 / ratio[branch])
        gain[self._feeder.branches.table[branch] == "trafo3w"] = 1.0
        return np.append(vm_pu, vm_pu[hung_on] * gain)

    def _bus(self, point: Array, node: Array) -> Array:
        """Find the bus of a node in a point, or -1 if it is dead there."""
        key = point * self._feeder.n_nodes + node
        found = np.minimum(np.searchsorted(self._keys, key), len(self._keys) - 1)
        return np.where(self._keys[found] == key, found, -1)

    def _add_branches(self) -> Array:
        """Write the closed branches and the stubs. Return the row that each closed one got."""
        branches = self._feeder.branches
        closed, point_of_closed = _joined([point.closed for point in self._points])
        stubs, point_of_stub = _joined([point.stubs for point in self._points])
        ids = np.append(closed, stubs)
        point_of = np.append(point_of_closed, point_of_stub)
        buses = self._bus(point_of[:, None], branches.ends[ids])
        stub_buses = buses[len(closed) :]
        stub_buses[branches.gap[stubs]] = -1

        new_row = np.zeros(len(ids), int)
        table_of = branches.table[ids]
        for table in ENDS:
            chosen = np.flatnonzero(table_of == table)
            if not len(chosen):
                continue
            if table == "trafo3w":
                new_row[chosen] = self._add_trafo3ws(ids[chosen], point_of[chosen], buses[chosen, 0])
            else:
                self._write_branches(table, ids[chosen], buses[chosen], branches.ends[ids[chosen]])
                new_row[chosen] = np.arange(len(chosen))
        return new_row[: len(closed)]

    def _add_trafo3ws(self, legs: Array, point_of: Array, outer_buses: Array) -> Array:
        """Gather legs into three-winding transformers again. Return the row that each leg went into."""
        branches = self._feeder.branches
        all_legs = branches.of("trafo3w")  # all high-voltage legs, then the medium, then the low
        count = len(self._equipment.tables["trafo3w"])
        point_and_row, new_row = np.unique(point_of * count + branches.row[legs], return_inverse=True)
        rows = point_and_row % count
        winding = (legs - all_legs[0]) // count
        buses = np.full((len(rows), 3), -1)
        buses[new_row, winding] = outer_buses
        end_nodes = branches.ends[all_legs, 0].reshape(3, count).T[rows]
        self._write_branches("trafo3w", all_legs[rows], buses, end_nodes)
        return new_row

    def _write_branches(self, table: str, ids: Array, buses: Array, end_nodes: Array) -> None:
        """Copy the rows of the branches ``ids`` between these buses. An open end, -1, gets a bus of its own."""
        rows = self._feeder.branches.row[ids]
        is_open = buses < 0
        which, end = np.nonzero(is_open)
        self._open_ends.append(np.column_stack([buses.max(axis=1)[which], ids[which], end]))
        buses[is_open] = len(self._bus_kv) + np.arange(is_open.sum())
        self._bus_kv = np.append(self._bus_kv, self._equipment.vn_kv[end_nodes[is_open]])
        columns = dict(zip(ENDS[table], buses.T))
        columns["closed" if table == "switch" else "in_service"] = np.ones(len(rows), bool)
        self.net[table] = copied_rows(self._equipment.tables[table], rows, **columns)

    def _add_shunts(self) -> None:
        every_point = np.arange(len(self._points))[:, None]
        for table, nodes in self._equipment.shunt_nodes.items():
            buses = self._bus(every_point, nodes)
            _, rows = np.nonzero(buses >= 0)
            self.net[table] = copied_rows(self._equipment.tables[table], rows, bus=buses[buses >= 0])

    def _add_loads(self) -> None:
        p_mw = np.concatenate([point.p_mw for point in self._points])
        q_mvar = np.concatenate([point.q_mvar for point in self._points])
        buses = np.flatnonzero((p_mw != 0) | (q_mvar != 0))
        self.net.load = new_rows("load", len(buses), bus=buses, **load_columns(p_mw[buses], q_mvar[buses]))

    def _add_sources(self) -> None:
        for mode in MODES:
            by_point = [[source for source in point.sources if source.mode == mode] for point in self._points]
            sources = [source for of_point in by_point for source in of_point]
            point_of = np.repeat(np.arange(len(by_point)), [len(of_point) for of_point in by_point])
            buses = self._bus(point_of, np.array([source.unit.node for source in sources], int))
            columns = source_columns(mode, sources)
            if mode == REGULATING:  # runpp keeps these only under the option enforce_q_lims
                limits = np.array([source.unit.stated_q_mvar for source in sources], float).reshape(-1, 2)
                columns["min_q_mvar"], columns["max_q_mvar"] = np.where(np.isinf(limits), np.nan, limits).T
            self.net[mode] = new_rows(mode, len(sources), bus=buses, **columns)
