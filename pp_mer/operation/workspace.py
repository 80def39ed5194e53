"""The memory that the compiled model works in, since it allocates none itself."""

import numpy as np

from pp_mer.common.types import Array
from pp_mer.operation import records
from pp_mer.operation.records import Deficits, IslandTree, NetArrays, Simplex, StateArrays

_MOST_ROWS = 400  # limits that one island's dispatch can have at once
_CONTROLS_PER_SOURCE = 4  # turn down, turn up, give Mvar, take Mvar


def allocate_state(network: NetArrays, sources: Array) -> StateArrays:
    """Make a state with all switches open, and its own copy of the sources."""
    return StateArrays(
        node=np.zeros(len(network.node), records.NODE_STATE),
        failed=np.zeros(len(network.branch), bool),
        closed=np.zeros(len(network.branch), bool),
        share=np.zeros(len(network.load)),
        source=sources.copy(),
    )


def allocate_island(network: NetArrays, sources: int, loops: int, gens: int) -> IslandTree:
    """Make space for an island of all nodes. Each slack past the first counts among the ``loops``."""
    nodes = len(network.node)
    branches = len(network.branch)
    regulators = gens + len(network.xward)
    return IslandTree(
        count=np.zeros(1, records.COUNTS),
        bus=np.zeros(nodes + 1, records.BUS),
        edge=np.zeros(nodes + 1 + loops, records.EDGE),
        position=np.zeros(nodes, np.int64),
        sources=np.zeros(sources, np.int64),
        loop_admittance=np.zeros((loops, loops), complex),
        regulator=np.zeros(regulators, records.REGULATOR),
        vm_per_mvar=np.zeros((regulators, regulators)),
        control=np.zeros(len(network.load) + _CONTROLS_PER_SOURCE * sources + 2, records.CONTROL),
        row=np.zeros(min(3 * nodes + 30, _MOST_ROWS), records.ROW),
        scratch=np.zeros(nodes + branches, np.int64),
        options=np.zeros(nodes, np.int64),
        tried=np.zeros(branches, bool),
        opened=np.zeros(branches, np.int64),
    )


def allocate_simplex(controls: int, rows: int, count: Array | None = None) -> Simplex:
    """Make space for a linear program. An island shares its ``count`` with it."""
    return Simplex(
        np.zeros(1, records.COUNTS) if count is None else count,
        tableau=np.empty((rows, controls + rows)),
        variable=np.zeros(controls + 2 * rows, records.VARIABLE),
        basic=np.zeros(rows, np.int64),
        column=np.zeros(controls + rows, records.COLUMN),
        heap=np.zeros(controls + rows, records.CANDIDATE),
    )


def allocate_deficits(loads: int, mers: int) -> Deficits:
    """Make space for the deficits of so many loads."""
    return Deficits(np.zeros(loads, records.DEFICIT), np.zeros(loads, records.BLOCK), np.zeros(mers, np.int64))
