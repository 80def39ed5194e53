"""The memory that the compiled model works in, since it allocates none itself."""

from typing import NamedTuple

import numpy as np

from pp_mer.common.types import Array
from pp_mer.feeder.graph import kruskal
from pp_mer.operation import records
from pp_mer.operation.records import Island, Needs, Network, Operation, Simplex

_MOST_ROWS = 400  # limits that one island's dispatch can watch at once
_CONTROLS_PER_SOURCE = 4  # turn down, turn up, give Mvar, take Mvar


class Workspace(NamedTuple):
    """One for each thread."""

    state: Operation
    without_mers: Operation
    island: Island
    simplex: Simplex
    needs: Needs


def _operation(network: Network, sources: Array) -> Operation:
    return Operation(
        node=np.zeros(len(network.node), records.NODE_STATE),
        failed=np.zeros(len(network.branch), bool),
        closed=np.zeros(len(network.branch), bool),
        share=np.zeros(len(network.load)),
        source=sources.copy(),
    )


def needs_room(needs: int, steps: int, mers: int) -> Needs:
    """Make room for so many needs."""
    return Needs(np.zeros(needs, records.NEED), np.zeros(steps, records.STEP), np.zeros(mers, np.int64))


def workspace(network: Network, sources: Array) -> Workspace:
    """Make room for the largest island that the network can have, with these sources."""
    nodes = len(network.node)
    branches = len(network.branch)
    loads = len(network.load)
    # No switching adds a loop, so there are at most those of normal operation, and one for each further grid.
    loops = np.count_nonzero(~kruskal(nodes, network.branch["node"][network.branch["normal"]])[1])
    loops += np.count_nonzero(sources["kind"] == records.GRID)
    controls = loads + _CONTROLS_PER_SOURCE * len(sources) + 2
    rows = min(3 * nodes + 30, _MOST_ROWS)
    count = np.zeros(1, records.COUNTS)
    island = Island(
        count,
        bus=np.zeros(nodes + 1, records.BUS),
        edge=np.zeros(nodes + 1 + loops, records.EDGE),
        position=np.zeros(nodes, np.int64),
        sources=np.zeros(len(sources), np.int64),
        loop_admittance=np.zeros((loops, loops), complex),
        control=np.zeros(controls, records.CONTROL),
        row=np.zeros(rows, records.ROW),
        scratch=np.zeros(nodes + branches, np.int64),
        options=np.zeros(nodes, np.int64),
        tried=np.zeros(branches, bool),
    )
    simplex = Simplex(
        count,
        tableau=np.empty((rows, controls + rows)),
        variable=np.zeros(controls + 2 * rows, records.VARIABLE),
        basic=np.zeros(rows, np.int64),
        column=np.zeros(controls + rows, records.COLUMN),
        heap=np.zeros(controls + rows, records.CANDIDATE),
    )
    needs = needs_room(loads, loads, len(sources))
    return Workspace(_operation(network, sources), _operation(network, sources), island, simplex, needs)
