"""What connects the buses of a net, and what can be switched."""

from dataclasses import dataclass

import numpy as np

from pp_mer.common.arguments import counted
from pp_mer.common.types import Array, Net
from pp_mer.errors import InputError
from pp_mer.feeder.standby import barred_transformers
from pp_mer.tables.access import designated, values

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
    barred: Array  # open, and kept so since it has fewer than three phases
    open_switches: Array  # how many of its switches are open in normal operation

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
    if not len(switches):
        return operator
    switched = net.switch["element"].to_numpy()[switches].tolist()
    nodes = bus_positions(net, "switch", "bus", switches).tolist()
    switch_at: dict[tuple[int, int], int] = {}
    for i in np.argsort(~shut[switches], kind="stable").tolist():  # the open ones come last, and so prevail
        switch_at[switched[i], nodes[i]] = switches[i]
    for side in (0, 1):
        operator[:, side] = [switch_at.get(end, -1) for end in zip(element.tolist(), ends[:, side].tolist())]
    return operator


def _all_tables(net: Net, kinds: Array, shut: Array) -> list[Array]:
    """Return each branch's table, row, label, ends and switches, and whether it is in service."""
    parts = []
    for table in ENDS:
        if table != "line" and not len(net[table]):
            continue
        rows, ends = _legs(net, table, kinds)
        element = net[table].index.to_numpy()[rows].astype(np.int64)
        if table == "switch":
            operator = np.column_stack([rows, rows])
        else:
            switches = np.flatnonzero(kinds == SWITCHED_AS.get(table))
            operator = _operators(net, table, element, ends, switches, shut)
        in_service = values(net[table], "in_service", True)[rows]
        parts.append((np.full(len(rows), table), rows, element, ends, operator, in_service))
    return [np.concatenate(column) for column in zip(*parts)]


def _lines_are_ties(ties: str, kinds: Array, shut: Array) -> bool:
    """Tell whether out-of-service lines may close. A net with no open switch has no other way to mark its ties."""
    if ties == "auto":
        return not (~shut & np.isin(kinds, ("l", "b"))).any()
    return ties in ("lines", "all")


def read_branches(net: Net, active: Array, ties: str) -> tuple[Branches, list[str]]:
    """Read the branches between the nodes, of which ``active`` are in service, and note how ties were chosen."""
    kinds = net.switch["et"].to_numpy()
    shut = values(net.switch, "closed", True)
    table, row, element, ends, operator, in_service = _all_tables(net, kinds, shut)

    open_end = ~np.append(shut, True)[operator]  # an end with no switch, -1, reads the True at the back
    between_active = active[ends].all(axis=1)
    present = in_service & active[ends].any(axis=1)
    closed = in_service & between_active & ~open_end.any(axis=1)

    switch_tie = in_service & between_active & open_end.any(axis=1)
    switch_tie &= ties in ("auto", "switches", "all")
    standby = switch_tie & np.isin(table, ("trafo", "trafo3w"))
    mismatched, notes = barred_transformers(net, table, element, ends, closed, standby)
    switch_tie &= ~mismatched

    idle_line = (table == "line") & ~in_service & between_active
    use_lines = _lines_are_ties(ties, kinds, shut)
    line_tie = idle_line & use_lines
    if idle_line.any():
        meaning = "ties that may close" if use_lines else "absent"
        lines = designated(net, "line", element[idle_line])
        notes.append(f"Out-of-service lines count as {meaning}: {lines}. See the option `ties`.")

    guarded = (operator >= 0) | line_tie[:, None]
    # Opening a closed branch takes one switch: the first that it has.
    first_switch = guarded.copy()
    first_switch[:, 1] &= ~guarded[:, 0]
    already_apart = open_end | ~in_service[:, None] | ~active[ends]
    gap = np.where(closed[:, None], first_switch, already_apart)
    tie = line_tie | switch_tie
    barred = np.zeros_like(tie)
    open_switches = np.where(table == "switch", open_end[:, 0], open_end.sum(axis=1))
    opened_lines = net.line.index.get_indexer(net.switch["element"].to_numpy()[~shut & (kinds == "l")])
    # A line may have several switches at one end.
    open_switches[: len(net.line)] = np.bincount(opened_lines[opened_lines >= 0], minlength=len(net.line))
    branches = Branches(table, row, element, ends, present, closed, tie, guarded, gap, operator, barred, open_switches)
    return branches, notes
