"""What connects the buses of a net, and what can be switched."""

from dataclasses import dataclass

import numpy as np

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.tables.access import values

# The columns that name the ends of each kind of branch, in the order in which branches are numbered.
ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "switch": ("bus", "element"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
SWITCHED_AS = {"line": "l", "trafo": "t", "trafo3w": "t3"}


@dataclass(frozen=True)
class Branches:
    """All branches. Lines come first, so a line's position is its number. A trafo3w is three legs to a star node."""

    table: Array
    row: Array  # position in that table
    element: Array  # index label there
    ends: Array  # (branches, 2) nodes
    present: Array  # in service, between buses in service
    closed: Array  # carries power in normal operation
    tie: Array  # open, and may close
    guarded: Array  # (branches, 2): a switch stands at this end
    gap: Array  # (branches, 2): this end comes apart when the branch is open
    operator: Array  # (branches, 2): the position in net.switch of the switch at this end, or -1

    def __len__(self) -> int:
        return len(self.row)

    def of(self, table: str) -> Array:
        """List the branches that come from one table."""
        return np.flatnonzero(self.table == table)


def bus_positions(net: Net, table: str, column: str, rows: Array | slice = slice(None)) -> Array:
    """Find the buses that a column of a pandapower table names."""
    labels = net[table][column].to_numpy()[rows]
    positions = net.bus.index.get_indexer(labels)
    if (missing := positions < 0).any():
        raise InputError(
            f"{table} {counted('row', net[table].index[rows][missing])}: no {counted('bus', labels[missing])} in "
            f"net.bus. Correct {column}, or drop the rows."
        )
    return positions


def _legs(net: Net, table: str, kinds: Array) -> tuple[Array, Array]:
    """Return the rows and the ends of one table's branches."""
    count = len(net[table])
    if table == "trafo3w":
        rows = np.tile(np.arange(count), 3)
        outer = np.concatenate([bus_positions(net, table, column) for column in ENDS[table]])
        return rows, np.column_stack([outer, len(net.bus) + rows])
    rows = np.flatnonzero(kinds == "b") if table == "switch" else np.arange(count)
    return rows, np.column_stack([bus_positions(net, table, column, rows) for column in ENDS[table]])


def _operators(net: Net, table: str, element: Array, ends: Array, switches: Array, shut: Array) -> Array:
    """Find the switch at each end; of several, an open one."""
    operator = np.full(ends.shape, -1)
    if len(switches):
        pairs = zip(
            net.switch["element"].to_numpy()[switches].tolist(), bus_positions(net, "switch", "bus", switches).tolist()
        )
        found = dict(sorted(zip(pairs, switches.tolist()), key=lambda item: not shut[item[1]]))
        for side in (0, 1):
            operator[:, side] = [found.get(key, -1) for key in zip(element.tolist(), ends[:, side].tolist())]
    return operator


def read_branches(net: Net, active: Array, ties: str) -> tuple[Branches, list[str]]:
    """Read the branches between the nodes, of which ``active`` are in service, and note how ties were chosen."""
    kinds, shut = net.switch["et"].to_numpy(), values(net.switch, "closed", True)
    parts = []
    for table in (table for table in ENDS if table == "line" or len(net[table])):
        rows, ends = _legs(net, table, kinds)
        element = net[table].index.to_numpy()[rows].astype(np.int64)
        if table == "switch":
            operator = np.column_stack([rows, rows])
        else:
            operator = _operators(net, table, element, ends, np.flatnonzero(kinds == SWITCHED_AS.get(table)), shut)
        parts.append(
            (np.full(len(rows), table), rows, element, ends, operator, values(net[table], "in_service", True)[rows])
        )
    table_of, row, element, ends, operator, in_service = (np.concatenate(column) for column in zip(*parts))

    opened = ~np.append(shut, True)[operator]
    sound = active[ends].all(axis=1)
    by_switch = opened.any(axis=1) & in_service & sound & np.isin(table_of, ("line", "switch"))
    by_service = (table_of == "line") & ~in_service & sound
    use_lines = ties in ("lines", "all") or (ties == "auto" and not (~shut & np.isin(kinds, ("l", "b"))).any())
    notes = []
    if by_service.any():
        meaning = "ties that may close" if use_lines else "absent"
        notes.append(
            f"Out-of-service lines count as {meaning}: {counted('line', element[by_service])}. See the option `ties`."
        )
    by_service &= use_lines
    closed = in_service & sound & ~opened.any(axis=1)
    guarded = (operator >= 0) | by_service[:, None]
    # Opening a closed branch takes one switch: the first that it has.
    first = guarded & ~np.column_stack([np.zeros(len(row), bool), guarded[:, 0]])
    gap = np.where(closed[:, None], first, opened | ~in_service[:, None] | ~active[ends])
    tie = by_service | (by_switch & (ties in ("auto", "switches", "all")))
    present = in_service & active[ends].any(axis=1)
    return Branches(table_of, row, element, ends, present, closed, tie, guarded, gap, operator), notes
